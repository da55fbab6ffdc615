"""The pieces that the sections of a report are made of. Text is escaped here."""

import base64
from html import escape
from typing import Any

from ..plot.figures import png_bytes

Column = tuple[str, ...]  # its heading, and then its cells


def figure(axes: Any, text: str) -> list[str]:
    image = base64.b64encode(png_bytes(axes)).decode()
    return [
        f'<figure><img alt="{escape(text)}" src="data:image/png;base64,{image}">',
        f"<figcaption>{escape(text)}</figcaption></figure>",
    ]


def table(labels: list[Column], numbers: list[Column]) -> str:
    lines = []
    for row in range(len(labels[0])):
        tag = "td" if row else "th"
        cells = [f"<{tag}>{escape(column[row])}" for column in labels]
        cells += [f'<{tag} class="number">{escape(column[row])}' for column in numbers]
        lines.append("<tr>" + "".join(cells))
    return "\n".join(['<div class="wide"><table>', *lines, "</table></div>"])
