"""Write docs/tutorial.ipynb from docs/tutorial.md, so that the two never differ."""

import base64
import re
from pathlib import Path

import nbformat
from nbformat import v4

DOCS = Path(__file__).resolve().parents[1]
CODE = re.compile(r"^```python\n(.*?)\n```$", re.DOTALL | re.MULTILINE)
# What the code prints and draws, which a notebook shows by itself.
OUTPUT = re.compile(r"^```text\n.*?^```\n|^!\[[^\n]*\]\(figures/[\w-]+\.png\)\n", re.DOTALL | re.MULTILINE)
DIAGRAM = "block-diagram.svg"


def _prose_cell(text: str) -> nbformat.NotebookNode:
    cell = v4.new_markdown_cell(text.replace(f"figures/{DIAGRAM}", f"attachment:{DIAGRAM}"))
    if DIAGRAM in text:
        # Attached, so that the notebook is whole wherever it is saved.
        drawing = base64.b64encode((DOCS / "figures" / DIAGRAM).read_bytes()).decode()
        cell.attachments = {DIAGRAM: {"image/svg+xml": drawing}}
    return cell


def tutorial_notebook() -> nbformat.NotebookNode:
    text = OUTPUT.sub("", (DOCS / "tutorial.md").read_text(encoding="utf-8"))
    cells = []
    for index, part in enumerate(CODE.split(text)):
        is_code = index % 2 == 1
        cell = v4.new_code_cell(part) if is_code else _prose_cell(part.strip())
        cell.id = f"cell-{index}"  # a random one would change the file at every run
        cells.append(cell)
    kernel = {"name": "python3", "display_name": "Python 3", "language": "python"}
    return v4.new_notebook(cells=cells, metadata={"kernelspec": kernel})


if __name__ == "__main__":
    nbformat.write(tutorial_notebook(), DOCS / "tutorial.ipynb")
