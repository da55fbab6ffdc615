"""A Sphinx extension that typesets formulas as MathML, which browsers show without scripts or a network."""

import re
from typing import Any

from docutils import nodes
from latex2mathml.converter import convert
from sphinx.application import Sphinx
from sphinx.util import logging

_LOGGER = logging.getLogger(__name__)


def _mathml(node: nodes.Element, display: str) -> str:
    markup = convert(node.astext(), display=display)
    # The converter passes a command that it does not know through as text.
    for command in re.findall(r"\\[A-Za-z]+", markup):
        _LOGGER.warning("the formula has the unknown command %s", command, location=node)
    return markup


def visit_inline(writer: Any, node: nodes.math) -> None:
    writer.body.append(_mathml(node, "inline"))
    raise nodes.SkipNode


def visit_block(writer: Any, node: nodes.math_block) -> None:
    writer.body.append(f'<div class="formula">{_mathml(node, "block")}</div>')
    raise nodes.SkipNode


def setup(app: Sphinx) -> dict[str, bool]:
    app.add_html_math_renderer("mathml", (visit_inline, None), (visit_block, None))
    return {"parallel_read_safe": True}
