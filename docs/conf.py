"""Sphinx's settings for the site, which `scripts/docs` builds.

The pages are plain Markdown. The front page and the navigation are both made from the README.
"""

import re
import sys
from importlib import metadata
from pathlib import Path

from sphinx.application import Sphinx

DOCS = Path(__file__).parent
sys.path.append(str(DOCS))

project = "meanfield"
release = metadata.version(project)
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "typesetting"]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
default_role = "code"
autodoc_member_order = "bysource"
autodoc_typehints = "description"
autodoc_typehints_description_target = "documented_params"
autodoc_inherit_docstrings = False
napoleon_use_ivar = True
maximum_signature_line_length = 90
toc_object_entries_show_parents = "hide"
html_theme = "furo"
html_title = f"{project} {release}"
html_math_renderer = "svg"
html_show_copyright = False
html_copy_source = False


def _contents(pages: list[str], caption: str = "") -> str:
    options = ":hidden:\n" + (f":caption: {caption}\n" if caption else "")
    return "\n```{toctree}\n" + options + "\n" + "\n".join(pages) + "\n```\n"


def _add_navigation(app: Sphinx, name: str, source: list[str]) -> None:
    if name == "index":
        readme = (DOCS.parent / "README.md").read_text(encoding="utf-8")
        source[0] = re.sub(r"\]\((?!http|#)", "](../", readme).replace("](../docs/", "](")
        for caption, table in re.findall(r"(?m)^\| \*\*(.*)\*\* \|.*\n((?:\| \[.*\n)+)", source[0]):
            source[0] += _contents(re.findall(r"(?m)^\| \[.*?\]\((.*?)\)", table), caption)
    elif name.endswith("/README"):
        source[0] += _contents(re.findall(r"\]\((\w+\.md)\)", source[0]))
    else:
        source[0] = source[0].replace("](../README.md#", "](index.md#")


def setup(app: Sphinx) -> None:
    app.connect("source-read", _add_navigation)
