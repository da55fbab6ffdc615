"""The loss budget, against theory and against runs from which a cause has been removed."""

import re
import warnings
from functools import cache

import matplotlib.pyplot as plt
import numpy as np
import pytest
import rigs
import xarray as xr
from figure_flaws import flaws

from quietzone import control as qc
from quietzone import scene as qs
from quietzone.analysis import (
    DivergenceWarning,
    describe_budget,
    evaluate,
    evaluate_broadband,
    load,
    loss_budget,
    plot,
    save,
    summary,
    sweep_broadband,
    write_report,
)
from quietzone.analysis.budget.cost import reason_to_wait
from quietzone.scene.base.values import immutable

# The scenes are built to do badly, and their runs say so.
pytestmark = pytest.mark.filterwarnings(
    "ignore::quietzone.analysis.ControlWarning", "ignore::quietzone.scene.SceneWarning"
)

POINTS = [(0, 0, 0), (0, 0.12, 0), (0.12, 0, 0.1)]
# One loudspeaker can take about 28 dB off these points, and the noise reaches them 5.8 ms after it could.
SCENE = qs.Scene(
    qs.Points(POINTS),
    qs.MicrophoneArray(POINTS, snr_db=60),
    qs.LoudspeakerArray([(-1, 0, 0)]),
    qs.NoiseSource((-3, 0, 0)),
)
ONE_POINT = SCENE.replace(region=qs.Points(POINTS[:1]), microphones=qs.MicrophoneArray(POINTS[:1], snr_db=60))
MPC = qc.MultipointControl()
ASIDE = qs.MicrophoneArray([(-0.2, 0.45, 0)], snr_db=60)


def noisy(snr_db, scene=SCENE):
    return scene.replace(references=qs.DirectReference(snr_db=snr_db))


@cache
def run(scene=SCENE, controller=MPC, **settings):
    return evaluate_broadband(scene, {"method": controller}, **{"duration": 4, "taps": 48, "bound": False} | settings)


def tonal(scene=SCENE, controller=MPC, **settings):
    return evaluate(scene, {"method": controller}, [200, 350], **settings)


def reached(results):
    table = summary(results)
    return table.get("weighted_reduction", table.noise_reduction).item()


def checked(results, **options):
    """The budget of the only method, whose steps add up to what the summary says."""
    budget = loss_budget(results, **options).squeeze("method")
    assert budget.reached.item() == pytest.approx(reached(results), abs=1e-9)
    assert budget.start.item() + budget.sum().item() == pytest.approx(reached(results), abs=1e-9)
    assert (budget >= 0).all()
    return budget


def assert_explains(cause, suffering, cured):
    budget = checked(suffering)
    gain = reached(suffering) - reached(cured)
    assert budget.largest_cause == budget.idxmax("cause") == cause
    assert gain > 6
    assert budget.sel(cause=cause).item() == pytest.approx(gain, abs=1.5)


@pytest.mark.parametrize(
    ("cause", "settings"),
    [
        ("coherence", {"scene": noisy(8)}),
        ("causality", {"latency": 0.012}),
        ("filter length", {"taps": 8}),
        ("bandwidth", {"max_frequency": 300}),
        ("observability", {"scene": SCENE.replace(microphones=ASIDE)}),
        ("limits", {"controller": qc.MultipointControl(effort_penalty=0.3)}),
        ("limits", {"controller": qc.MultipointControl(power_limit=0.05)}),
        ("limits", {"damping": 3.0}),
        ("limits", {"scene": SCENE.replace(loudspeakers=qs.LoudspeakerArray([(-1, 0, 0)], max_level_db=60))}),
        ("convergence", {"controller": qc.MultipointControl(step_size=0.01)}),
    ],
)
@pytest.mark.slow
def test_removing_a_broadband_cause_gains_what_the_budget_said(cause, settings):
    assert_explains(cause, run(**settings), run())


@pytest.mark.slow
@pytest.mark.parametrize(
    ("cause", "settings"), [("convergence", {"step_size": 1e-3}), ("limits", {"step_size": 0.1, "leakage": 1e-3})]
)
def test_fxlms_has_a_budget(cause, settings):
    assert_explains(cause, run(controller=qc.FxLMSControl(**settings)), run())


@pytest.mark.parametrize(
    ("cause", "settings"),
    [
        ("coherence", {"scene": noisy(10), "iterations": "steady"}),
        ("observability", {"scene": SCENE.replace(microphones=ASIDE)}),
        ("limits", {"controller": qc.MultipointControl(effort_penalty=0.3)}),
        pytest.param("limits", {"controller": qc.MultipointControl(power_limit=0.03)}, marks=pytest.mark.slow),
        ("convergence", {"iterations": 2}),
    ],
)
def test_removing_a_tonal_cause_gains_what_the_budget_said(cause, settings):
    results = tonal(**settings)
    assert_explains(cause, results, tonal())
    budget = checked(results)
    assert list(budget.cause) == ["coherence", "observability", "limits", "convergence"]
    assert budget.bound.item() == pytest.approx(results.bound.mean().item())


def test_coherence_is_that_of_theory():
    # The noise fills half of the band over which the sensor's noise is spread.
    budget = checked(run(noisy(10, ONE_POINT)))
    assert budget.level.sel(cause="coherence") == pytest.approx(-10 * np.log10(1 + 2 * 10), abs=0.5)
    assert budget.start == budget.bound == -60
    assert checked(tonal(noisy(10, ONE_POINT))).level[0] == pytest.approx(-10 * np.log10(1 + 10))


def test_a_mild_path_error_does_not_move_where_one_channel_comes_to_rest():
    """NLMS rests where the error is zero, whatever gain and phase it takes the path to have."""
    scene = noisy(20, ONE_POINT).replace(path_estimate=qs.GainPhaseError(gain_bias_db=3, phase_bias_deg=30))
    budget = checked(tonal(scene, iterations=2))
    assert budget.level.sel(cause="limits") == pytest.approx(-10 * np.log10(1 + 100), abs=0.1)


def test_shares_are_parts_of_the_power_that_is_left():
    results = evaluate(noisy(10), {"method": MPC}, [200], iterations="steady")
    budget = checked(results)
    # A reference that is 10 dB above its noise misses 1/11 of what the loudspeaker could cancel.
    uncontrollable = 10 ** (results.bound.item() / 10)
    missed = (1 - uncontrollable) / 11
    assert budget.share.values == pytest.approx([missed / (missed + uncontrollable), 0, 0, 0], abs=0.005)


def test_a_deep_and_harmless_cause_is_not_the_largest():
    scene = noisy(17, ONE_POINT)
    results = run(scene, latency=0.012)
    assert_explains("causality", results, run(scene))
    assert reached(results) - reached(run(ONE_POINT, latency=0.012)) < 1.5
    assert "The start is a floor" in describe_budget(loss_budget(results))
    fixed = checked(results, floor=-50)
    assert fixed.start == -50 and fixed.idxmax("cause") == "coherence" and fixed.largest_cause == "causality"


def test_noise_that_comes_a_little_late_is_put_down_to_causality():
    assert checked(run(latency=0.008, duration=6)).largest_cause == "causality"


def test_many_useless_references_do_not_deepen_a_short_recording():
    """Half of the disturbance is in no reference, however many there are."""
    heard, unheard, *useless = np.random.default_rng(0).normal(size=(9, 8000))
    noise = qs.RecordedNoise(np.column_stack([heard, *useless]), np.roll(heard, 20) + unheard, 2000)
    paths = qs.MeasuredAcoustics(np.eye(1, 32, 4)[None], 1, 1, 2000, latency=0)
    scene = paths.scene_by_channel(loudspeakers=[0], microphones=[0], noise=noise)
    budget = checked(run(scene, max_frequency=800))
    assert budget.largest_cause == "coherence"
    np.testing.assert_allclose(budget.level[:3], -3, atol=0.7)


def test_what_the_references_explain_by_chance_is_allowed_for():
    """Half of the disturbance is in no reference. With so few averages, chance would add about 1 dB."""
    heard, unheard, *useless = np.random.default_rng(0).normal(size=(9, 12_000))
    noise = qs.RecordedNoise(np.column_stack([heard, *useless]), np.roll(heard, 6) + unheard, 2000)
    paths = qs.MeasuredAcoustics(np.eye(1, 32, 4)[None], 1, 1, 2000, latency=0)
    scene = paths.scene_by_channel(loudspeakers=[0], microphones=[0], noise=noise)
    budget = checked(run(scene, duration=6, taps=24, max_frequency=800))
    assert budget.level.sel(cause="coherence") == pytest.approx(10 * np.log10(0.5), abs=0.65)


def test_sound_above_the_control_rate_stays_and_is_named():
    results = run(sample_rate=24_000, signal=qs.BandNoise(100, 4000), weighting="A", duration=2, bound=True)
    budget = checked(results)
    assert budget.level.sel(cause="filter length") == pytest.approx(results.causal_bound.item(), abs=0.3)
    assert "above what the control rate holds" in describe_budget(budget)


@pytest.mark.slow
def test_feedback_control_pays_for_its_robustness():
    scene = SCENE.replace(references=qs.InternalModel(), loudspeakers=qs.LoudspeakerArray([(-0.6, 0, 0)]))
    budget = checked(run(scene, signal=qs.BandNoise(100, 200), taps=64, duration=6))
    assert budget.largest_cause == "limits" and "max_rise_db" in budget.remedy.item()


@pytest.mark.slow
def test_virtual_microphones_gain_what_observability_costs_in_a_car():
    methods = {"direct": qc.LearnedKernelControl(), "virtual": qc.RemoteMicrophoneControl()}
    settings = {"sample_rate": 1000, "signal": qs.BandNoise(50, 250), "max_frequency": 300, "taps": 128}
    # With a clean reference the virtual microphones go so deep that the later causes are no longer small.
    scene = rigs.car().replace(references=qs.DirectReference(snr_db=20))
    results = evaluate_broadband(scene, methods, duration=8, **settings)
    direct, virtual = loss_budget(results)
    assert direct.largest_cause == "observability"
    gained = direct.sel(cause="observability") - virtual.sel(cause="observability")
    assert gained > 5
    assert gained == pytest.approx(direct.reached - virtual.reached, abs=1.5)


def test_a_run_that_diverged_has_the_steps_before_that():
    with pytest.warns(DivergenceWarning):
        results = tonal(noisy(20).replace(path_estimate=qs.GainPhaseError(phase_bias_deg=120)), iterations=500)
    budget = loss_budget(results).squeeze()
    assert budget.largest_cause == "limits" and "paths" in budget.remedy.item()
    assert np.isposinf(budget.sel(cause="limits")) and np.isfinite(budget.sel(cause="coherence"))
    assert "diverged" in describe_budget(budget)
    plt.close(plot.loss_budget(budget).figure)


def test_sweeps_trials_slices_and_files(tmp_path):
    results = sweep_broadband(
        lambda snr_db: (noisy(snr_db), {"MPC": MPC}), {"snr_db": [5, 15]}, duration=2, taps=32, trials=2
    )
    budget = loss_budget(results)
    assert budget.dims == ("snr_db", "method", "cause")
    np.testing.assert_allclose(budget.start + budget.sum("cause"), summary(results).noise_reduction)
    save(results, tmp_path / "a.nc")
    part = load(tmp_path / "a.nc").sel(snr_db=15, controller="MPC")
    by_trial = [checked(part.sel(trial=trial)).level for trial in (0, 1)]
    np.testing.assert_allclose(np.mean(by_trial, axis=0), budget.level[1, 0], atol=1e-6)
    early = checked(part.isel(trial=0, time=[0]))
    assert early.sel(cause="convergence") > 3
    assert "snr_db = 15" in describe_budget(budget)


def test_joined_results_keep_their_own_scenes():
    parts = [tonal(noisy(snr_db)).assign_coords(method=[f"{snr_db} dB"]) for snr_db in (10, 20)]
    joined = xr.concat([each.drop_vars("controller") for each in parts], "method", data_vars="minimal")
    np.testing.assert_allclose(loss_budget(joined), np.concatenate([loss_budget(each) for each in parts]))


def test_bad_input_is_refused():
    with pytest.raises(ValueError, match="no trial left"):
        loss_budget(run().mean("trial", keep_attrs=True))
    with pytest.raises(ValueError, match="relabelling"):
        loss_budget(tonal().assign_coords(frequency=[1.0, 2.0]))
    with pytest.raises(ValueError, match="floor"):
        loss_budget(run(), floor=40)
    with pytest.raises(TypeError, match="loss_budget"):
        describe_budget(run())


class Idle(qc.BroadbandFilter):
    def adapt(self, references, drives, errors):
        pass


@immutable
class OwnControl(qc.Controller):
    def prepare_broadband(self, knowledge):
        warnings.warn("own code ran", RuntimeWarning, stacklevel=1)
        return Idle(knowledge, block_size=256)


def text_of(results, path, **options):
    write_report(results, path / "a.html", **options)
    return re.sub("<[^>]*>", " ", (path / "a.html").read_text("utf-8"))


@pytest.mark.slow
def test_a_report_runs_own_code_only_on_request(tmp_path):
    with pytest.warns(RuntimeWarning, match="own code ran"):
        results = run(controller=OwnControl())
    assert re.search(r"left out: it would run the code of \S*OwnControl", text_of(results, tmp_path))
    with pytest.warns(RuntimeWarning, match="own code ran"):
        assert "the largest cause is convergence" in text_of(results, tmp_path, budget=True)


@pytest.mark.slow
def test_a_report_has_the_budget_or_says_why_not(tmp_path):
    results = run(taps=8)
    assert "raise taps from 8" in text_of(results, tmp_path)
    assert "left out: results has the trial 7" in text_of(results.assign_coords(trial=[7]), tmp_path, budget=True)
    assert "about as long as the run" in reason_to_wait(run(taps=8, duration=0.2, trials=30))


def test_the_plot_draws_each_step_from_where_the_last_ended():
    budget = loss_budget(run(noisy(8), taps=14))
    ax = plot.loss_budget(budget, labels={"method": "MPC"})
    bars = ax.containers[0]
    np.testing.assert_allclose([bar.get_width() for bar in bars], budget[0], atol=1e-9)
    np.testing.assert_allclose([bar.get_x() for bar in bars], budget.start[0].item() + budget[0].cumsum() - budget[0])
    assert not flaws(ax.figure)
    plt.close(ax.figure)


def test_the_words_give_the_bound_of_the_results_where_only_some_frequencies_pass_the_floor():
    scene = qs.Scene(
        qs.Cuboid((0.5, 0.2, 0.2), center=(4, 0, 0), grid=(5, 3, 3)),
        qs.MicrophoneArray([(3.5, 0.1, 0)], snr_db=30),
        qs.LoudspeakerArray([(3, 0.1, 0)]),
        qs.NoiseSource((0.5, 0.05, 0.03)),
        acoustics=qs.Duct((6, 0.2, 0.2)),
    )
    results = evaluate(scene, {"MPC": qc.MultipointControl()}, [400, 950], iterations="steady")
    bound = results.bound.mean().item()
    budget = loss_budget(results)
    assert budget.bound.item() > bound + 10
    assert budget.unfloored_bound.item() == pytest.approx(bound, abs=0.01)
    assert f"the loudspeakers could go to {bound:.1f} dB." in describe_budget(budget)
