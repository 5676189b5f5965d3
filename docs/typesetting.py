"""A Sphinx extension that draws equations as SVG, so that a page needs no script or network."""

import html
import re
from xml.etree import ElementTree

import ziamath
from docutils import nodes
from sphinx.application import Sphinx
from sphinx.writers.html5 import HTML5Translator

EM = 16
"""The size of the surrounding text, in the units of the drawings."""


def _svg(latex: str, *, inline: bool) -> str:
    tight = re.sub(r"([(\[])(-|\\mp)", r"\1{\2}", latex)  # or a sign is spaced as an operator
    drawing = ziamath.Latex(tight, size=1.1 * EM, inline=inline, color="currentColor")
    root = drawing.svgxml()
    _, top, width, height = map(float, root.attrib["viewBox"].split())
    style = f"width: {width / EM:.3f}em; height: {height / EM:.3f}em; "
    root.set("style", style + f"vertical-align: {-(top + height) / EM:.3f}em")
    label = f'role="img" aria-label="{html.escape(latex)}"'
    return f"<span {label}>{ElementTree.tostring(root, encoding='unicode')}</span>"


def _inline(writer: HTML5Translator, node: nodes.math) -> None:
    writer.body.append(_svg(node.astext(), inline=True))
    raise nodes.SkipNode


def _displayed(writer: HTML5Translator, node: nodes.math_block) -> None:
    writer.body.append(f'<div class="math"><p>{_svg(node.astext(), inline=False)}</p></div>')
    raise nodes.SkipNode


def setup(app: Sphinx) -> None:
    ziamath.config.svg2 = False  # its shared symbols would clash between the drawings on a page
    ziamath.config.precision = 2
    app.add_html_math_renderer("svg", (_inline, None), (_displayed, None))
