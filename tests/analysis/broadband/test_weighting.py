"""Runs under a frequency weighting, and the operations that controllers take."""

import numpy as np
import pytest
import scipy.signal
import xarray as xr
from scenes import small_scene

from quietzone import scene as qs
from quietzone.analysis import evaluate_broadband, load, plot, save, summary, sweep_broadband
from quietzone.analysis.reporting.findings import answer
from quietzone.analysis.reporting.tables import summary_text
from quietzone.control import BroadbandFilter, BroadbandKnowledge, FxLMSControl, FxRLSControl, MultipointControl
from quietzone.control.knowledge.weighting import Fit, power_gains, weighting_filter

RATE = 2000
TONES = np.array([60.0, 410.0])
CURVE = qs.ResponseCurve([100, 300], [70, 90])
LMS = {"lms": FxLMSControl()}
# One tap cannot cancel both tones, so what it does depends on the weighting.
ONE_TAP = {"taps": 1, "duration": 2, "signal": qs.Tones(TONES)}
SOURCE, LOUDSPEAKER = 2.0, 1.1  # m from the microphone

pytestmark = pytest.mark.filterwarnings("ignore:control makes the region louder")


def line(**source):
    return qs.Scene(
        qs.Cuboid(size=(0.002, 0.002, 0.002), grid=(2, 2, 2)),
        qs.MicrophoneArray([(0, 0, 0)]),
        qs.LoudspeakerArray([(LOUDSPEAKER, 0, 0)]),
        [qs.NoiseSource((SOURCE, 0, 0), **source)],
    )


def best_single_tap(weighting):
    """In dB. The residual of each tone is 1 + w exp(jφ), for the phase φ between the two paths."""
    phases = 2 * np.pi * TONES * (SOURCE - LOUDSPEAKER) / line().acoustics.speed_of_sound
    mean_cosine = np.average(np.cos(phases), weights=power_gains(weighting, TONES))
    return 10 * np.log10(1 - mean_cosine**2)


@pytest.fixture(scope="module")
def weighted():
    return evaluate_broadband(line(level_db=70), LMS, weighting="A", **ONE_TAP)


@pytest.fixture(scope="module")
def plain():
    return evaluate_broadband(line(level_db=70), {"plain": FxLMSControl()}, **ONE_TAP)


@pytest.mark.parametrize("rate", [2000, 16000])
@pytest.mark.parametrize("weighting", ["A", "C", CURVE])
def test_the_filter_has_the_gain_and_the_least_delay(weighting, rate):
    taps = weighting_filter(weighting, rate, Fit(tolerance=0.005, floor=1e-8, lowest=0, longest=1))
    frequencies = np.geomspace(25, 0.45 * rate, 50)
    gains = abs(scipy.signal.freqz(taps, worN=frequencies, fs=rate)[1]) ** 2
    assert np.ptp(10 * np.log10(gains / power_gains(weighting, frequencies))) < 0.05
    assert np.sum(taps[: rate // 500] ** 2) > 0.9 * np.sum(taps**2)


@pytest.mark.parametrize("weighting", ["A", "C", CURVE])
@pytest.mark.slow
def test_the_bound_and_each_algorithm_reach_the_weighted_optimum(weighting):
    controllers = {"lms": FxLMSControl(step_size=0.002), "rls": FxRLSControl()}
    controllers["gradient"] = MultipointControl(step_size=1)
    results = evaluate_broadband(line(), controllers, weighting=weighting, damping=None, **ONE_TAP | {"duration": 4})
    best = best_single_tap(weighting)
    assert results.causal_bound.item() == pytest.approx(best, abs=0.05)
    assert results.weighted_reduction.values == pytest.approx(best, abs=0.1)


def test_the_optimum_depends_on_the_weighting(plain):
    assert plain.causal_bound.item() == pytest.approx(best_single_tap(None), abs=0.05)
    assert best_single_tap("A") < best_single_tap(None) - 3
    assert "weighted_reduction" not in plain


def test_the_upper_band_counts_under_the_weighting():
    tones = np.array([100.0, 3000.0])
    settings = {"sample_rate": 16000, "control_rate": RATE, "signal": qs.Tones(tones), "duration": 2, "taps": 4}
    results = evaluate_broadband(line(), {"rls": FxRLSControl()}, weighting="C", **settings)
    gains = power_gains("C", tones)
    left = 10 * np.log10(gains[1] / gains.sum())
    assert results.causal_bound.item() == pytest.approx(left, abs=0.05)
    assert results.weighted_reduction.item() == pytest.approx(left, abs=0.05)


def test_the_weighted_reduction_is_that_of_the_levels(weighted):
    change = (weighted.level_after - weighted.level_before).sel(weighting="A")
    assert weighted.weighted_reduction.item() == pytest.approx(change.item(), abs=1e-6)


def test_gaps_and_sentences_compare_like_with_like(weighted, plain, tmp_path):
    gaps = [(weighted.weighted_reduction - weighted.causal_bound).item()]
    gaps.append((plain.leq_noise_reduction - plain.causal_bound).item())
    save(weighted, tmp_path / "weighted.nc")
    assert summary(load(tmp_path / "weighted.nc")).gap.item() == pytest.approx(gaps[0])
    joined = xr.concat([weighted, plain], "method", data_vars="all")
    assert summary(joined).gap.values == pytest.approx(gaps)
    assert "weighted (dB)" in summary_text(weighted)
    assert f"{abs(weighted.weighted_reduction.item()):.1f} dB" in answer(weighted).split("under the weighting")[0]
    assert summary(weighted.sel(time=slice(0, 1))).gap.isnull().all()
    assert "gap" not in summary(weighted.drop_vars("weighted_reduction"))


def test_a_weighted_bound_is_drawn_only_beside_a_weighted_score(weighted, plain):
    def has_bound(ax, results):
        bound = float(results.causal_bound.values.flat[0])
        return any(np.isclose(np.asarray(each.get_ydata(), float), bound, atol=1e-9).any() for each in ax.lines)

    assert has_bound(plot.over_time(plain), plain)
    assert not has_bound(plot.over_time(weighted), weighted)
    swept = sweep_broadband(lambda: (line(), LMS), {"seed": [0, 1]}, weighting="A", **ONE_TAP)
    assert has_bound(plot.by_parameter(swept, variable="weighted_reduction"), swept)
    assert not has_bound(plot.by_parameter(swept), swept)


@pytest.mark.filterwarnings("ignore:max_rise_db is given")
def test_the_bound_key_follows_the_weighting_alone(weighted, plain):
    other = evaluate_broadband(line(level_db=70), LMS, weighting="A", solve_time=0.3, max_rise_db=5, **ONE_TAP)
    assert other.bound_key.item() == weighted.bound_key.item() != plain.bound_key.item()


class Idle(BroadbandFilter):
    def adapt(self, references, drives, errors):
        if self.operations is not None:
            self.operations += 7


class Silent(MultipointControl):
    def prepare_broadband(self, knowledge):
        return Idle(knowledge)


class Counting(MultipointControl):
    def prepare_broadband(self, knowledge):
        algorithm = Idle(knowledge)
        algorithm.operations = 0
        return algorithm


def test_operations_are_those_of_playing_and_adapting():
    scene = small_scene()
    controllers = LMS | {"rls": FxRLSControl(), "gradient": MultipointControl(), "own": Counting(), "none": Silent()}
    results = evaluate_broadband(scene, controllers, duration=0.512, taps=16, damping=None, bound=False)
    lms, rls, gradient, own, none = results.operations.values[:, 0] / RATE
    microphones, loudspeakers, path_taps = BroadbandKnowledge.from_scene(scene).secondary_path.shape
    filters = loudspeakers * scene.reference_count
    size = 16 * filters
    assert own == pytest.approx(2 * size + 7)
    assert np.isnan(none)
    assert lms == pytest.approx(2 * microphones * filters * path_taps + (4 * microphones + 5) * size)
    assert 4 * microphones * size**2 < rls < 6 * microphones * size**2
    assert 4 * size < gradient < lms
    assert "operations" not in summary(results)
