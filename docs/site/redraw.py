"""Draw the pictures in docs/figures again, by running the gallery and the tutorial, or the pages that are named."""

import contextlib
import re
import shutil
import sys
import tempfile
from pathlib import Path

import matplotlib.pyplot as plt

DOCS = Path(__file__).resolve().parents[1]
CODE = re.compile(r"^```python\n(.*?)^```", re.DOTALL | re.MULTILINE)
PICTURE = re.compile(r"\]\(figures/([\w-]+\.png)\)")


def redraw(page: Path) -> None:
    """A gallery page saves its own figure. The tutorial shows its figures, one for each picture, in their order."""
    text = page.read_text(encoding="utf-8")
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        exec("".join(CODE.findall(text)), {"__name__": "__main__"})
        if page.stem == "tutorial":
            for number, name in zip(plt.get_fignums(), PICTURE.findall(text), strict=True):
                plt.figure(number).savefig(name)
        for picture in Path(folder).glob("*.png"):
            shutil.copy(picture, DOCS / "figures")
    plt.close("all")


plt.switch_backend("agg")
plt.rcParams["savefig.dpi"] = 120
for page in [DOCS / "tutorial.md", *sorted((DOCS / "gallery").glob("*.md"))]:
    if page.stem in sys.argv[1:] or len(sys.argv) == 1:
        redraw(page)
