"""The gallery's pages, which are written from the scripts in examples/gallery."""

import ast
import contextlib
import io
import re
import runpy
from pathlib import Path
from typing import Any

from matplotlib import pyplot

ROOT = Path(__file__).parents[1]
SCRIPTS = sorted((ROOT / "examples" / "gallery").glob("*.py"))
PAGES = ROOT / "docs" / "gallery"


def run(script: Path, folder: Path) -> tuple[dict[str, Any], str]:
    """The names that a script leaves, and what it prints. Its picture goes into the `folder`."""
    with contextlib.chdir(folder), contextlib.redirect_stdout(io.StringIO()) as printed:
        names = runpy.run_path(str(script))
    pyplot.close("all")
    return names, printed.getvalue()


def page(script: Path, printed: str) -> str:
    source = script.read_text(encoding="utf-8")
    title, text = (ast.get_docstring(ast.parse(source)) or "").split("\n\n", 1)
    text, code = re.sub(r"(?s)\$\$(.*?)\$\$", r"$$\n\1\n$$", text), source.split('"""\n\n', 1)[1]
    place = f"examples/gallery/{script.name}"
    return (
        f"# {title}\n\n{text}\n\n![{title}](../images/{script.stem}.png)\n\n"
        f"This is [{place}](../../{place}):\n\n```python\n{code}```\n\n"
        f"It prints:\n\n```text\n{printed}```\n"
    )
