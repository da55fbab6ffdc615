"""The built-in scenarios, at full size."""

import pytest
import soundfile
from advice import HIGH_EFFORT, LOUDER, UNDETERMINED, allow
from scenes import PAPER_METHODS, final_gap, table

from quietzone.analysis import load, scene_of, summary
from quietzone.scene import MicrophoneArray


def results(name, scenario_output):
    return load(scenario_output(name) / f"{name}.nc")


@allow(LOUDER, HIGH_EFFORT, UNDETERMINED)
@pytest.mark.parametrize(
    ("name", "reference"), [("paper", "free_field"), pytest.param("room", "room", marks=pytest.mark.slow)]
)
def test_the_papers_methods_end_at_the_reference_means(name, reference, scenario_output):
    found = summary(results(name, scenario_output)).noise_reduction.values[:4]
    expected = table(f"{reference}_noise_reduction").query("iteration == 12_000")[list(PAPER_METHODS)].mean()
    assert found == pytest.approx(expected.values, abs=0.3)
    assert len(list(scenario_output(name).glob("*.png"))) == 4


@allow(LOUDER, HIGH_EFFORT, UNDETERMINED)
@pytest.mark.slow
def test_the_papers_beta_loses_in_every_room_of_the_sweep(scenario_output):
    gap = final_gap(results("room-rt60", scenario_output)).mean(["frequency", "trial"])
    assert gap.sizes["rt60"] == 5
    assert (gap.sel(controller="Individual β=10") > gap.sel(controller="Total β=0")).all()


@allow(LOUDER, HIGH_EFFORT, UNDETERMINED)
@pytest.mark.slow
def test_the_learned_kernel_is_the_best_of_all_methods(scenario_output):
    gap = final_gap(results("all-methods", scenario_output))
    assert gap.min() > 0
    assert (gap.mean(["frequency", "trial"]).idxmin("method") == "Learned").all()


@allow(LOUDER, HIGH_EFFORT, UNDETERMINED)
@pytest.mark.slow
@pytest.mark.parametrize("name", ["broadband", "broadband-room"])
def test_individual_interpolation_sounds_quieter_than_multipoint_control(name, scenario_output):
    levels = summary(results(name, scenario_output)).noise_reduction
    assert levels.sel(controller="Individual β=10") < levels.sel(controller="MPC") - 2
    before, after = (
        soundfile.read(scenario_output(name) / f"{name}-audio/{each}.wav")[0] for each in ("before", "after-Total_β=0")
    )
    assert after.std() < before.std() / 3


@pytest.mark.slow
@pytest.mark.filterwarnings("error", "ignore::quietzone.analysis.ControlWarning")
@pytest.mark.parametrize(("name", "pictures"), [("car", 4), ("headrest", 4), ("bedroom", 4)])
def test_real_rigs_get_quieter_in_every_zone(name, pictures, scenario_output):
    table = summary(results(name, scenario_output))
    assert (table.level_after < table.level_before - 5).all()
    assert len(list(scenario_output(name).glob("*.png"))) == pictures


@pytest.mark.slow
@pytest.mark.filterwarnings("error", "ignore::quietzone.analysis.ControlWarning", "ignore:1 of 1 runs diverged")
@pytest.mark.parametrize(
    ("name", "result", "pictures"),
    [("duct", "duct-neutralized", 4), ("window", "window-traffic", 4), ("transformer", "transformer", 3)],
)
def test_a_duct_a_window_and_a_transformer_get_quieter_in_dba(name, result, pictures, scenario_output):
    folder = scenario_output(name)
    table = summary(load(folder / f"{result}.nc")).sel(weighting="A")
    assert (table.level_after < table.level_before - 10).all()
    assert len(list(folder.glob("*.png"))) == pictures
    assert name != "duct" or load(folder / "duct-feedback.nc").diverged.all()


@pytest.mark.slow
@pytest.mark.filterwarnings("error")
def test_better_layouts_are_quieter_where_their_design_did_not_look(scenario_output):
    folder = scenario_output("layout")
    for name, gain in ("room", 10), ("car", 3):
        before, after = (load(folder / f"layout-{name}-{each}.nc") for each in ("before", "after"))
        assert summary(after).noise_reduction < summary(before).noise_reduction - gain
        written = MicrophoneArray.from_file(folder / f"layout-{name}-microphones.csv")
        assert (written.positions == scene_of(after).microphones.positions).all()
