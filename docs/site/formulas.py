"""A Sphinx extension that typesets formulas as SVG outlines, which need no script, font or network.

Browsers can show MathML, but without a mathematical font they lose bold Greek letters and large operators.
"""

import re
from typing import Any
from xml.etree import ElementTree

import ziamath
from docutils import nodes
from latex2mathml.converter import convert
from sphinx.application import Sphinx
from sphinx.util import logging
from ziamath.tex import tex2mml

_LOGGER = logging.getLogger(__name__)
_WIDE_HAT, _HAT = "<mo>&#x00302;", '<mo stretchy="false">&#710;'  # the converter stretches every hat
_SIZE = 17.5  # px; this font's letters are then as tall as those of the text at 16 px


def faults(latex: str) -> list[str]:
    """What the converter would typeset wrongly without a word. It passes unknown commands through as text."""
    braces = re.sub(r"\\.", "", latex)
    if braces.count("{") != braces.count("}"):
        return ["unbalanced braces"]
    return [f"the unknown command {each}" for each in re.findall(r"\\[A-Za-z]+", convert(latex))]


def _svg(node: nodes.Element, *, is_inline: bool) -> str:
    latex = " ".join(node.astext().split())
    for fault in faults(latex):
        _LOGGER.warning("the formula has %s", fault, location=node)
    mathml = tex2mml(latex, inline=is_inline).replace(_WIDE_HAT, _HAT)
    svg = ziamath.Math(mathml, size=_SIZE).svgxml()
    # The baseline is at y = 0, so the bottom of the view box is the depth below it.
    _, top, _, height = map(float, svg.attrib["viewBox"].split())
    svg.attrib |= {
        "role": "img",
        "aria-label": latex,
        "class": "math",
        "style": f"vertical-align:{-top - height:.2f}px",
    }
    return ElementTree.tostring(svg, encoding="unicode")


def visit_inline(writer: Any, node: nodes.math) -> None:
    writer.body.append(_svg(node, is_inline=True))
    raise nodes.SkipNode


def visit_block(writer: Any, node: nodes.math_block) -> None:
    writer.body.append(f'<div class="formula">{_svg(node, is_inline=False)}</div>')
    raise nodes.SkipNode


def setup(app: Sphinx) -> dict[str, bool]:
    ziamath.config.math.color = "currentColor"  # follows the light and the dark theme
    ziamath.config.svg2 = False  # its symbols' ids would repeat on a page
    ziamath.config.precision = 2
    app.add_html_math_renderer("svg", (visit_inline, None), (visit_block, None))
    return {"parallel_read_safe": True}
