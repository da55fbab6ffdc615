"""Programs written against a release keep working. Nothing in the `release_*` folders is ever edited."""

import json
from pathlib import Path

import interface
import numpy as np
import pytest
from advice import HIGH_EFFORT, LOUDER, UNDETERMINED, allow

from quietzone.analysis import load, summary

RELEASES = sorted(Path(__file__).parent.glob("release_*"))
FIRST, LATEST = RELEASES[0], RELEASES[-1]
# In the release, the default broadband algorithm amplified rounding errors. There, a change of under 1e-12 dB in
# the noise's level moves car-road by up to 0.11 dB.
AMPLIFIED_ROUNDING_DB = dict.fromkeys(["car-road", "bedroom-traffic", "broadband", "broadband-room"], 0.25)
# Levels that `docs/reference/upgrading.md` lists as changed, by file and by their index in the release's levels.
CHANGED_LEVELS = {
    # Broadband multipoint control is held back where it would spill over.
    "bedroom-traffic": {0: -10.089},
    "broadband": {0: -12.011},
    "broadband-room": {0: -6.839},
    # The learned kernel trusts its own kernels more where the secondary path bears them out.
    "car": {2: -12.890},
    "layout-car-before": {0: -12.869},
    "room-rt60": {14: -22.546, 19: -23.678, 24: -24.839},
}
POSITIONAL = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD")
# Defaults that were corrected, as (parameter, released default, present default).
CORRECTED = {("sample_rate", "16000", "None")}  # of write_audio: still 16 kHz, unless the scene has more


def breaks(released, present):
    """Why a call that fitted the `released` parameters may not fit the `present` ones."""
    by_name = {name: (at, kind, default) for at, (name, kind, default) in enumerate(present)}
    kinds = {kind for _, kind, _ in present}
    for at, (name, kind, default) in enumerate(released):
        if kind.startswith("VAR"):
            if kind not in kinds:
                yield f"it no longer takes further arguments as {name}"
        elif name not in by_name:
            yield f"{name} is gone"
        elif kind in POSITIONAL and by_name[name][:2] != (at, kind):
            yield f"{name} has moved"
        elif default not in (None, now := by_name[name][2]) and (name, default, now) not in CORRECTED:
            yield f"{name} has another default"
    for name, kind, default in present:
        if name not in [each[0] for each in released] and not kind.startswith("VAR"):
            if default is None:
                yield f"{name} is new, and required"
            elif kind != "KEYWORD_ONLY":
                yield f"{name} is new, and not keyword-only"


@pytest.mark.parametrize("release", RELEASES, ids=lambda release: release.name)
def test_released_names_and_signatures_still_work(release):
    released = json.loads((release / "interface.json").read_text())
    present = interface.describe()
    assert [name for name in released if name not in present] == []
    called = {name: parameters for name, parameters in released.items() if parameters is not None}
    assert [(name, why) for name in called for why in breaks(called[name], present[name])] == []


@pytest.mark.parametrize(
    ("present", "why"),
    [
        ([["b", "KEYWORD_ONLY", "1"]], "a is gone"),
        ([["a", "KEYWORD_ONLY", None], ["b", "KEYWORD_ONLY", "1"]], "a has moved"),
        ([["a", "POSITIONAL_OR_KEYWORD", None], ["b", "KEYWORD_ONLY", "2"]], "b has another default"),
        (
            [["a", "POSITIONAL_OR_KEYWORD", None], ["b", "KEYWORD_ONLY", "1"], ["c", "KEYWORD_ONLY", None]],
            "c is new, and required",
        ),
    ],
)
def test_a_break_is_noticed(present, why):
    assert list(breaks([["a", "POSITIONAL_OR_KEYWORD", None], ["b", "KEYWORD_ONLY", "1"]], present)) == [why]


def test_the_latest_release_has_the_scenarios_of_all():
    """So running its copies serves the earlier releases too."""
    for file in (file for release in RELEASES for file in release.glob("scenarios/*.py")):
        assert file.read_bytes() == (LATEST / "scenarios" / file.name).read_bytes()


def marks_of(name):
    """The run of a scenario may be shared with the test of the built-in one, so it allows no more warnings."""
    marks = [] if name == "koyama2021" else [pytest.mark.slow]
    if name == "headrest":  # the released one's zones stay where its head moves
        marks.append(pytest.mark.filterwarnings("ignore:a scatterer covers"))
    return marks if name == "layout" else [*marks, allow(LOUDER, HIGH_EFFORT, UNDETERMINED)]


@pytest.mark.parametrize(
    "name", [pytest.param(file.stem, marks=marks_of(file.stem)) for file in sorted((LATEST / "scenarios").glob("*.py"))]
)
def test_copied_scenarios_run_and_give_the_released_numbers(name, scenario_output):
    folder = scenario_output(LATEST / "scenarios" / f"{name}.py")
    # Without its Leq, a broadband result is summed up as the releases did it.
    tables = {file.stem: summary(load(file).drop_vars("leq_end", errors="ignore")) for file in folder.glob("*.nc")}
    assert tables
    latest, first = (json.loads((release / "levels.json").read_text()) for release in (LATEST, FIRST))
    for stem, table in tables.items():
        tolerance = AMPLIFIED_ROUNDING_DB.get(stem, 0.01)
        expected = [CHANGED_LEVELS.get(stem, {}).get(index, level) for index, level in enumerate(latest[stem])]
        assert table.noise_reduction.values.ravel() == pytest.approx(expected, abs=tolerance), stem
        if stem in first:
            compare_with_the_first_release(stem, table, np.array(first[stem]))


def compare_with_the_first_release(name, table, released):
    found = table.noise_reduction.values.ravel()
    if name.startswith("broadband"):
        # The algorithm differs. Multipoint control gets to its own optimum, which is not the region's.
        assert (found < released + np.where(table.controller == "MPC", 0.5, 0.05)).all()
        return
    # The learned kernel's numbers were corrected. They may be better than they were, but not worse.
    is_learned = np.resize(["Learned" in label for label in table.controller.values], len(found))
    assert found[~is_learned] == pytest.approx(released[~is_learned], abs=0.01)
    assert (found[is_learned] < released[is_learned] + 0.05).all()
