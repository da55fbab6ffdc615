"""The ranking of references against an exhaustive search by plain least squares, and against physics."""

import itertools
import re

import matplotlib.pyplot as plt
import numpy as np
import pytest
import scipy.linalg
import scipy.signal
import xarray as xr
from figure_flaws import flaws

from quietzone import scene as qs
from quietzone.analysis import evaluate_broadband, multiple_coherence, plot, rank_references
from quietzone.analysis.reporting.rig_sections import ranking_text
from quietzone.control import MultipointControl

RATE = 2000
DELAY = np.array([[[0, 0, 1.0, 0]]])  # a secondary path of two samples


def recorded(references, disturbances, secondary=DELAY):
    microphones, loudspeakers, _ = secondary.shape
    noise = qs.RecordedNoise(references=references, disturbances=disturbances, sample_rate=RATE)
    paths = qs.MeasuredAcoustics(np.pad(secondary, [(0, 0), (0, 0), (0, 16)]), loudspeakers, microphones, RATE)
    return paths.scene_by_channel(loudspeakers=range(loudspeakers), microphones=range(microphones), noise=noise)


def duct(**changes):
    """The noise passes x = -2 m about 6 ms before it reaches the microphone."""
    microphones = qs.MicrophoneArray([(0, 0, 0)])
    loudspeakers = qs.LoudspeakerArray([(-0.4, 0.1, 0)])
    return qs.Scene(qs.Points([(0, 0, 0)]), microphones, loudspeakers, qs.NoiseSource((-4, 0, 0))).replace(**changes)


def white(channels, seed=0, seconds=8):
    return np.random.default_rng(seed).normal(size=(seconds * RATE, channels))


def late(signals, samples=10):
    return np.roll(signals, samples, axis=0)


def through(responses, signals):
    """(output, input, tap) with (time, input)."""
    outputs = [scipy.signal.fftconvolve(each.T, signals, axes=0).sum(axis=1) for each in responses]
    return np.column_stack(outputs)[: len(signals)]


def exhaustive(references, disturbances, secondary, taps, latency):
    """The level of every subset: filtered references as regressors, fitted to one half and judged on the other."""
    loudspeakers = secondary.shape[1]
    columns = []
    for reference, loudspeaker in itertools.product(references.T, range(loudspeakers)):
        filtered = through(secondary[:, [loudspeaker]], reference[:, None])
        columns += [late(filtered, latency + tap)[100:].ravel() for tap in range(taps)]
    fitted, judged = np.array_split(np.column_stack([*columns, disturbances[100:].ravel()]), 2)
    fitted, judged = fitted.T @ fitted, judged.T @ judged
    owners = np.repeat(range(references.shape[1]), loudspeakers * taps)
    levels = {}
    for size in range(1, references.shape[1] + 1):
        for subset in itertools.combinations(range(references.shape[1]), size):
            used = np.flatnonzero(np.isin(owners, subset))
            weights = np.zeros(len(fitted))
            weights[used] = -scipy.linalg.solve(fitted[np.ix_(used, used)], fitted[used, -1], assume_a="pos")
            weights[-1] = 1
            levels[frozenset(subset)] = 10 * np.log10(weights @ judged @ weights / judged[-1, -1])
    return levels


def random_rig(seed, count):
    """Three sources, which each sensor picks up with its own mix, delay and noise."""
    generator = np.random.default_rng(seed)
    decay = np.exp(-np.arange(6) / 2)
    sources = scipy.signal.lfilter([1, -1], [1, -1.2, 0.4], white(3, seed, seconds=16), axis=0)
    primary = np.pad(generator.normal(size=(2, 3, 6)) * decay, [(0, 0), (0, 0), (9, 0)])
    secondary = np.pad(generator.normal(size=(2, 2, 6)) * decay / 3, [(0, 0), (0, 0), (2, 0)])
    secondary[..., 1] = np.eye(2)
    clean = sources @ generator.normal(size=(3, count))
    references = np.column_stack([late(each, generator.integers(10)) for each in clean.T])
    references += 10 ** generator.uniform(-1.5, 0, count) * white(count, seed + 100, seconds=16)
    return references, through(primary, sources), secondary


@pytest.mark.parametrize(("seed", "count"), [(1, 4), (2, 5), (3, 5), pytest.param(4, 8, marks=pytest.mark.slow)])
def test_it_agrees_with_exhaustive_search(seed, count):
    rig = random_rig(seed, count)
    levels = exhaustive(*rig, taps=16, latency=2)
    found = rank_references(recorded(*rig), sample_rate=RATE, taps=16, latency=0.001)
    order = found.reference.values.tolist()
    assert sorted(order) == list(range(count))

    def curve(order):
        return np.array([levels[frozenset(order[:size])] for size in range(1, count + 1)])

    assert found.reduction.values == pytest.approx(curve(order), abs=0.4)
    assert found.reduction_alone.values == pytest.approx([levels[frozenset([each])] for each in order], abs=0.4)
    assert curve(order).mean() < min(curve(each).mean() for each in itertools.permutations(order)) + 0.25
    for size in found.set_size.values:
        best = min(level for subset, level in levels.items() if len(subset) == size)
        chosen = found.reference.values[found.best_set.sel(set_size=size).values]
        assert levels[frozenset(chosen.tolist())] == pytest.approx(best, abs=0.2)


def test_known_shares_give_known_levels_and_useless_sensors_nothing():
    sources = white(4)
    disturbance = late(sources @ np.sqrt([[0.09], [0.6], [0.3], [0.01]]))
    references = np.column_stack([white(1, seed=1), sources[:, :3]])
    found = rank_references(recorded(references, disturbance), taps=32)
    assert found.reference.values.tolist() == [2, 3, 1, 0]
    assert found.sensor_count.values.tolist() == [1, 2, 3, 4]
    assert found.reduction.values == pytest.approx(10 * np.log10([0.4, 0.1, 0.01, 0.01]), abs=0.4)
    assert -0.005 < found.added_reduction.sel(reference=0) < 0.1
    assert -0.005 < found.reduction_alone.sel(reference=0) < 0.1


def test_the_sentence_names_the_sensors_that_matter_and_what_they_reach_together():
    sources = white(3)
    disturbance = late(sources @ np.sqrt([[0.3], [0.6], [0.1]]))
    references = np.column_stack([white(1, seed=1), sources[:, :2]])
    text = ranking_text(rank_references(recorded(references, disturbance), taps=16))
    level = re.match(r"With references 2, 1, a causal filter reaches (\S+) dB there\. The others add no more", text)[1]
    assert float(level) == pytest.approx(10 * np.log10(0.1), abs=0.4)


def test_long_filters_on_few_samples_show_no_gain_from_unrelated_noise():
    found = rank_references(recorded(white(3, seconds=2), white(1, seed=1, seconds=2)), taps=256)
    assert found.reduction.min() > 0  # on the fitted samples it would be -1 dB


def test_a_clean_sensor_that_is_late_loses_against_a_noisy_one_that_is_early():
    beside, upstream = qs.MicrophoneArray([(-0.1, 0, 0)], snr_db=40), qs.MicrophoneArray([(-3, 0, 0)], snr_db=10)
    settings = {"duration": 5, "taps": 32, "latency": 0.003, "signal": qs.BandNoise(50, 750)}
    alone = [multiple_coherence(duct(references=each), **settings).overall_reduction for each in (beside, upstream)]
    assert alone[0] < alone[1] - 20
    found = rank_references(duct(references=[beside, upstream]), **settings)
    assert found.reference.values.tolist() == [1, 0]
    assert found.reduction_alone.sel(reference=1) == pytest.approx(alone[1].item(), abs=0.7)


@pytest.mark.parametrize(("latency", "first"), [(0.0015, 0), (0.002, 1)])
def test_one_sample_of_latency_decides(latency, first):
    source = white(1)
    references = np.column_stack([late(source, 5), source + 0.5 * white(1, seed=1)])
    assert rank_references(recorded(references, late(source)), taps=16, latency=latency).reference[0] == first


def test_copies_and_silence_add_nothing_and_gains_do_not_matter():
    references, disturbances, secondary = random_rig(1, 3)
    plain = rank_references(recorded(references, disturbances, secondary), taps=16)
    scaled = rank_references(recorded(references * [1e-8, -1, 1e6], disturbances, secondary), taps=16)
    xr.testing.assert_allclose(scaled, plain, atol=1e-3)

    best = references[:, plain.reference.values[0]]
    with pytest.warns(qs.SceneWarning, match="no sound"):
        scene = recorded(np.column_stack([references, 7 * best, 0 * best]), disturbances, secondary)
    more = rank_references(scene, taps=16)
    assert more.reference.values[:3].tolist() == plain.reference.values.tolist()
    assert more.added_reduction.values[3:].tolist() == [0, 0]


@pytest.mark.parametrize("others", [2, 7])
def test_sensors_that_help_only_together_come_first(others):
    source, interference = white(2).T
    mediocre = source[:, None] + 2 * white(others, seed=1)
    references = np.column_stack([mediocre, source + 30 * interference, interference])
    found = rank_references(recorded(references, late(source + 0.03 * white(1, seed=2)[:, 0])[:, None]), taps=12)
    assert set(found.reference.values[:2]) == {others, others + 1}
    assert found.reduction[1] < -25
    assert found.best_reduction.sel(set_size=1) < -0.7 < found.reduction[0]


@pytest.mark.parametrize(("settings", "first"), [({}, 0), ({"weighting": "A"}, 1), ({"min_frequency": 300}, 1)])
def test_the_weighting_and_the_band_decide(settings, first):
    rumble = qs.NoiseSource((-4, 0, 0), amplitude=2, signal=qs.BandNoise(50, 100))
    whine = qs.NoiseSource((0, -4, 0), signal=qs.BandNoise(400, 600))
    scene = duct(noise=[rumble, whine], references=qs.DirectReference(snr_db=30))
    assert rank_references(scene, duration=4, taps=32, **settings).reference[0] == first


def test_sound_above_the_control_rate_stays_under_the_same_weighting():
    scene = duct(references=qs.DirectReference(snr_db=40))
    signal = qs.Mix([qs.Tones(200), qs.Tones(2000)], levels_db=(0, -20))
    settings = {"sample_rate": 8000, "control_rate": 1000, "duration": 4, "taps": 16, "weighting": "A"}
    # The A-weighting is -10.9 dB at 200 Hz, and 1.2 dB at 2 kHz.
    lower, upper = 10 ** (np.array([-10.9, -20 + 1.2]) / 10)
    found = rank_references(scene, signal=signal, **settings)
    assert found.reduction.item() == pytest.approx(10 * np.log10(upper / (lower + upper)), abs=0.3)


def test_all_references_reach_the_causal_bound_of_a_run():
    scene = duct(references=qs.MicrophoneArray([(-1, 0, 0), (-2, 0, 0)], snr_db=15))
    settings = {"duration": 10, "taps": 32, "latency": 0.002, "weighting": "A"}
    bound = evaluate_broadband(scene, {"multipoint": MultipointControl()}, **settings).causal_bound.item()
    assert rank_references(scene, **settings).reduction[-1] == pytest.approx(bound, abs=0.6)


def test_a_run_up_is_judged_at_the_speeds_that_were_fitted():
    scene = duct(references=[qs.DirectReference(snr_db=0), qs.DirectReference(snr_db=30)])
    found = rank_references(scene, duration=10, signal=qs.EngineRunUp(1500, 4000, duration=10))
    assert found.reference[0] == 1
    assert found.reduction[0] < -20


def test_a_short_duration_is_refused_with_one_that_does():
    with pytest.raises(ValueError, match="too short") as refusal:
        rank_references(recorded(white(2)[:500], white(1, seed=1)[:500]), taps=128)
    needed = round(RATE * float(re.search(r"at least ([\d.]+) s", str(refusal.value))[1]))
    assert rank_references(recorded(white(2)[:needed], white(1, seed=1)[:needed]), taps=128).sizes["reference"] == 2


def test_bad_input_is_refused():
    with pytest.raises(TypeError, match=r"rank_references\(\) got an unexpected keyword argument 'tap'"):
        rank_references(duct(), tap=16)
    with pytest.raises(ValueError, match="taps"):
        rank_references(duct(), taps=0)
    with pytest.raises(ValueError, match="give what rank_references returned"):
        plot.ranking(xr.Dataset())


def test_it_shows_progress_and_is_drawn(capsys):
    scene = duct(references=[qs.DirectReference(snr_db=each) for each in (0, 20, 10)])
    found = rank_references(scene, duration=2, taps=32, progress=True)
    assert "100%" in capsys.readouterr().err
    ax = plot.ranking(found, names=["poor", "good", "fair"])
    assert [each.get_text() for each in ax.get_xticklabels()] == ["good", "fair", "poor"]
    assert ax.lines[0].get_ydata() == pytest.approx(found.reduction.values)
    assert flaws(ax.figure) == []
    with pytest.raises(ValueError, match="a name for each reference"):
        plot.ranking(found, names=["poor"])
    plt.close("all")
