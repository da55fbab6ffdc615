"""The examples in the README and the manual run, and print what they say."""

import re
import runpy
import shlex
import warnings
from importlib.metadata import metadata
from pathlib import Path
from types import SimpleNamespace

import pytest
import yaml
from docutils import nodes

from quietzone.analysis import ControlWarning
from quietzone.scenarios.cli import main

ROOT = Path(__file__).parents[1]
GALLERY = sorted((ROOT / "docs/gallery").glob("*.md"))
PAGES = [ROOT / "README.md", *sorted(set((ROOT / "docs").rglob("*.md")) - set(GALLERY))]
LONG_PAGES = "tutorial layout controllers broadband broadband-noise command-line long-runs calibration"
SLOW = [*GALLERY, *(page for page in PAGES if page.stem in LONG_PAGES.split())]
EXAMPLE = re.compile(r"^```(python|console)\n(.*?)^```\n(?:\n```text\n(.*?)^```\n)?", re.DOTALL | re.MULTILINE)
DECIMAL = re.compile(r"(-?\d+\.\d+)")


def page_id(page):
    return page.relative_to(ROOT).as_posix()


def examples(page):
    return EXAMPLE.findall(page.read_text(encoding="utf-8"))


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(encoding="utf-8").lower(), re.MULTILINE)
    return [re.sub(r"[^\w -]", "", each).replace(" ", "-") for each in headings]


def same_output(printed, shown):
    """Decimals may differ by one unit in the last place, since a value can lie on a rounding boundary."""
    found, expected = DECIMAL.split(printed), DECIMAL.split(shown)
    if [text.split() for text in found[::2]] != [text.split() for text in expected[::2]]:
        return False
    pairs = zip(found[1::2], expected[1::2], strict=True)
    return all(abs(float(a) - float(b)) < 1.5 * 10 ** -len(b.partition(".")[2]) for a, b in pairs)


@pytest.mark.filterwarnings("error:::__main__")
@pytest.mark.parametrize(
    "page",
    [pytest.param(each, marks=[pytest.mark.slow] * (each in SLOW)) for each in filter(examples, PAGES + GALLERY)],
    ids=page_id,
)
def test_examples_print_what_the_page_shows(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "__main__"}
    for language, code, shown in examples(page):
        if language == "console":
            for line in code.splitlines():
                # The command prints its advice on the published scenario, where multipoint control fails.
                with warnings.catch_warnings(action="ignore", category=ControlWarning):
                    assert main(shlex.split(line.removeprefix("$ quietzone "))) == 0, line
            capsys.readouterr()
        else:
            exec(compile(code, page.name, "exec"), names)
            printed = capsys.readouterr().out
            assert same_output(printed, shown), printed
    assert page not in GALLERY or (tmp_path / f"{page.stem}.png").exists()


@pytest.mark.parametrize("page", PAGES + GALLERY, ids=page_id)
def test_links_lead_somewhere(page):
    listing = ROOT / "docs/gallery.md" if page in GALLERY else PAGES[0]
    assert f"({page.relative_to(listing.parent)})" in listing.read_text("utf-8") or page.stem in ("README", "index")
    for target, heading in re.findall(r"\]\(([\w./-]+)(?:#([\w-]+))?\)", page.read_text(encoding="utf-8")):
        assert (page.parent / target).is_file(), target
        if heading:
            assert heading in anchors(page.parent / target), f"{target}#{heading}"


@pytest.mark.parametrize("page", PAGES + GALLERY, ids=page_id)
def test_mpc_is_spelled_out_where_it_is_used(page):
    text = " ".join(page.read_text(encoding="utf-8").split())
    assert "MPC" not in text or "multipoint pressure control" in text.lower()


def test_the_citation_and_the_licence_agree_with_the_package():
    citation, package = yaml.safe_load((ROOT / "CITATION.cff").read_text()), metadata("quietzone")
    assert (citation["version"], citation["license"]) == (package["Version"], package["License-Expression"])
    assert citation["authors"] == [{"name": package["Author"]}]
    assert package["Author"] in (ROOT / "LICENSE").read_text()


def test_every_cited_work_is_in_the_bibliography():
    listed = re.findall(r"^- \*\*(.+?)\.\*\*", (ROOT / "docs/theory/bibliography.md").read_text("utf-8"), re.MULTILINE)
    text = " ".join(" ".join(page.read_text(encoding="utf-8").split()) for page in PAGES + GALLERY)
    cited = set(re.findall(r"\[([^]]+ \d{4})\]\([\w./]*bibliography\.md\)", text))
    assert cited and cited <= set(listed)
    assert listed == sorted(listed)


@pytest.fixture(scope="module")
def typesetter():
    return runpy.run_path(str(ROOT / "docs/site/formulas.py"))


@pytest.mark.parametrize(
    ("latex", "expected"),
    [(r"\frac{a}{b", ["unbalanced braces"]), (r"\fract{a}", [r"the unknown command \fract"]), (r"\{ \hat{a}", [])],
)
def test_the_site_finds_faulty_formulas(typesetter, latex, expected):
    assert typesetter["faults"](latex) == expected


def test_a_displayed_sum_is_taller_than_one_in_the_text(typesetter):
    writer = SimpleNamespace(body=[])
    for visit, node in (("visit_inline", nodes.math), ("visit_block", nodes.math_block)):
        with pytest.raises(nodes.SkipNode):
            typesetter[visit](writer, node(text=r"\sum_i a_i"))
    inline, block = (float(re.search(r'height="([\d.]+)"', each)[1]) for each in writer.body)
    assert block > 1.3 * inline
