"""The multiple coherence against theory, for known signal-to-noise ratios."""

import re
import tracemalloc

import matplotlib.pyplot as plt
import numpy as np
import pytest
import scipy.signal
import xarray as xr
from figure_flaws import flaws

from quietzone import scene as qs
from quietzone.analysis import multiple_coherence, plot

RATE = 2000
IN_BAND = slice(40, 760)


def recorded(references, disturbances, sample_rate=RATE):
    count = disturbances.shape[1]
    responses = np.zeros((count, 1, 16))
    responses[..., 2] = 1
    noise = qs.RecordedNoise(references=references, disturbances=disturbances, sample_rate=sample_rate)
    paths = qs.MeasuredAcoustics(responses, 1, count, sample_rate)
    return paths.scene_by_channel(loudspeakers=[0], microphones=list(range(count)), noise=noise)


def simulated(**changes):
    microphones = qs.MicrophoneArray([(0, 0, 0), (0, 0.1, 0)])
    loudspeakers = qs.LoudspeakerArray([(-0.5, 0, 0)])
    return qs.Scene(qs.Points([(0, 0.05, 0)]), microphones, loudspeakers, qs.NoiseSource((-3, 0, 0))).replace(**changes)


def white(seconds, channels, seed=0, rate=RATE):
    return np.random.default_rng(seed).normal(size=(round(seconds * rate), channels))


def mixed(references, coherences, seed=1):
    """Disturbances of which the references explain these shares."""
    coherent = np.roll(references.sum(axis=1, keepdims=True), 5) / np.sqrt(references.shape[1])
    noise = np.random.default_rng(seed).normal(size=(len(references), len(coherences)))
    return np.sqrt(coherences) * coherent + np.sqrt(1 - np.array(coherences)) * noise


def decibels(share):
    return 10 * np.log10(share)


@pytest.mark.parametrize(("references", "seconds"), [(1, 20), (1, 4), (6, 4), (16, 5)])
def test_known_coherences_come_out_even_with_few_averages(references, seconds):
    signals = white(seconds, references)
    truth = np.repeat([0, 0.5, 0.9, 0.99], 3)
    found = multiple_coherence(recorded(signals, mixed(signals, truth)), sample_rate=RATE)
    assert found.dims == ("frequency", "microphone")
    assert 0 <= found.min() <= found.max() <= 1
    # Welch's estimate for 16 references gives 0.42 in place of 0, and 2.4 dB too much.
    means = found.sel(frequency=IN_BAND).mean("frequency").values
    assert decibels(1 - means) == pytest.approx(decibels(1 - truth), abs=0.5)
    assert means.reshape(4, 3).mean(axis=1) == pytest.approx(truth[::3], abs=0.025)
    assert found.overall_reduction_by_microphone.values == pytest.approx(decibels(1 - truth), abs=0.5)
    assert found.overall_reduction.item() == pytest.approx(decibels(1 - truth.mean()), abs=0.2)


@pytest.mark.parametrize("snr_db", [0, 10, 25])
def test_a_simulated_scene_gives_what_its_sensor_noise_allows(snr_db):
    scene = simulated(references=[qs.DirectReference(snr_db=snr_db)] * 2)
    found = multiple_coherence(scene, duration=15, signal=qs.BandNoise(100, 600))
    # The sensor noise spreads over twice the source's band, and two sensors halve it again.
    expected = -decibels(1 + 4 * 10 ** (snr_db / 10))
    assert decibels(1 - found.sel(frequency=slice(120, 580)).mean()) == pytest.approx(expected, abs=0.3)
    assert found.reduction.sel(frequency=slice(120, 580)).mean() == pytest.approx(expected, abs=0.3)
    assert found.overall_reduction.item() == pytest.approx(expected, abs=0.3)


@pytest.mark.parametrize(("rt60", "delay"), [(0.5, 0.01), (0.005, 0.15)])
def test_reverberation_and_delay_do_not_lower_it(rt60, delay):
    taps = round(rt60 * RATE)
    responses = white(rt60, 2, seed=2) * 10 ** (-3 * np.arange(taps) / taps)[:, None]
    responses = np.pad(responses, [(round(delay * RATE), 0), (0, 0)])
    sources = white(31, 2)
    disturbance = scipy.signal.oaconvolve(sources, responses, axes=0).sum(axis=1, keepdims=True)
    references = sources + 0.1 * white(31, 2, seed=3)
    found = multiple_coherence(recorded(references[RATE:], disturbance[RATE : 31 * RATE]))
    # Welch's estimate at this resolution gives 5 dB or less.
    assert found.overall_reduction.item() == pytest.approx(-decibels(101), abs=0.6)


def test_noise_that_comes_in_bursts_is_not_taken_for_many_averages():
    level = np.where(np.arange(20 * RATE) // (2 * RATE) % 5 == 1, 1, 0.03)[:, None]
    found = multiple_coherence(recorded(level * white(20, 8), level * white(20, 2, seed=1)))
    assert found.mean() < 0.04  # Welch's estimate gives 0.24


def test_a_tone_keeps_its_coherence_among_incoherent_noise():
    tone = np.sin(2 * np.pi * 200 * np.arange(10 * RATE) / RATE)[:, None]
    found = multiple_coherence(recorded(tone + 0.01 * white(10, 1), tone + 0.1 * white(10, 1, seed=1)))
    assert found.sel(frequency=200).item() > 0.999
    assert found.sel(frequency=slice(240, 760)).mean() < 0.01


def test_silent_collinear_and_scaled_references_change_nothing():
    signals = white(20, 2)
    disturbances = mixed(signals, [0.9])
    plain = multiple_coherence(recorded(signals, disturbances))
    awkward = signals @ np.array([[1e-9, 0, 0, 3, 1], [0, 1e7, 0, 0, -2]])
    with pytest.warns(qs.SceneWarning, match="no sound"):
        scene = recorded(awkward, disturbances)
    assert multiple_coherence(scene).values == pytest.approx(plain.values, abs=1e-6)


def test_weightings_and_bands_count_the_right_noise():
    frequencies = np.fft.rfftfreq(20 * RATE, 1 / RATE)

    def band(low, high, seed):
        is_inside = (low <= frequencies) & (frequencies < high)
        return np.fft.irfft(np.fft.rfft(white(20, 1, seed), axis=0) * is_inside[:, None], axis=0)

    # Equal powers at 100 Hz and at 500 Hz, where A-weighting gives -19.1 dB and -3.2 dB.
    low, high = band(90, 110, 0), band(490, 510, 1)
    low, high = low / low.std(), high / high.std()
    scene = recorded(high + 1e-3 * white(20, 1, 2), low + high)
    found = multiple_coherence(scene, weighting="C")
    assert found.overall_reduction.item() == pytest.approx(-3, abs=0.2)
    assert found.a_weighted_reduction.item() == pytest.approx(-decibels(1 + 10**1.59), abs=0.5)
    assert found.weighted_reduction.item() == pytest.approx(-3.2, abs=0.2)
    assert multiple_coherence(scene, max_frequency=300).overall_reduction.item() == pytest.approx(0, abs=0.1)


@pytest.mark.parametrize("resolution", [4, 20])
def test_the_spectrum_is_the_power_in_one_hertz_at_any_resolution(resolution):
    deviations = np.array([0.2, 3])
    found = multiple_coherence(recorded(white(10, 1), deviations * white(10, 2, seed=1)), resolution=resolution)
    densities = (10 ** (found.spectrum.sel(frequency=IN_BAND) / 10)).mean("frequency").values
    assert densities == pytest.approx(deviations**2 / (RATE / 2), rel=0.05)


def test_noise_above_the_control_rate_is_left_over():
    signal = white(5, 1, rate=8000)
    found = multiple_coherence(recorded(signal, signal, 8000), sample_rate=2000)
    assert found.sel(frequency=IN_BAND).min() > 0.999
    assert found.upper_band_share == pytest.approx(1 - 810 / 3980, abs=0.02)
    assert found.overall_reduction.item() == pytest.approx(decibels(found.upper_band_share), abs=0.02)


def test_too_few_averages_are_refused_with_the_duration_that_does():
    scene = simulated(references=[qs.DirectReference(snr_db=10)] * 8)
    with pytest.raises(ValueError, match="too few averages") as refusal:
        multiple_coherence(scene, duration=1, resolution=4)
    needed = float(re.search(r"at least ([\d.]+) s", str(refusal.value))[1])
    assert np.diff(multiple_coherence(scene, duration=needed, resolution=4).frequency) == pytest.approx(4)
    assert np.diff(multiple_coherence(scene, duration=1).frequency).min() > 15


def test_bad_input_is_refused():
    with pytest.raises(TypeError, match=r"multiple_coherence\(\) got an unexpected keyword argument 'rate'"):
        multiple_coherence(simulated(), rate=2000)
    with pytest.raises(ValueError, match="resolution"):
        multiple_coherence(simulated(), resolution=0)
    with pytest.raises(ValueError, match="InternalModel"):
        multiple_coherence(simulated(references=qs.InternalModel()))
    with pytest.raises(ValueError, match="give what multiple_coherence returned"):
        plot.coherence(xr.Dataset())


def test_an_internal_model_is_left_out():
    sensor = qs.DirectReference(snr_db=0)
    both = multiple_coherence(simulated(references=[qs.InternalModel(), sensor]), duration=3)
    assert both.values == pytest.approx(multiple_coherence(simulated(references=sensor), duration=3).values, abs=1e-4)


def test_it_takes_the_settings_of_a_run_shows_progress_and_is_drawn(capsys):
    settings = {"duration": 3, "taps": 64, "latency": 0.002, "solve_time": 0.05, "seed": 3, "progress": True}
    found = multiple_coherence(simulated(references=qs.DirectReference(snr_db=10)), **settings)
    assert "100%" in capsys.readouterr().err
    ax = plot.coherence(found, variable="reduction")
    assert ax.lines[1].get_ydata() == pytest.approx(found.reduction.sel(microphone=1).values)
    assert flaws(ax.figure) == []
    assert len(plot.coherence(found.sel(microphone=0)).lines) == 1
    plt.close("all")


@pytest.mark.slow
def test_memory_does_not_grow_with_the_duration():
    scene = simulated(references=qs.DirectReference(snr_db=10))
    multiple_coherence(scene, duration=3)
    tracemalloc.start()
    multiple_coherence(scene, duration=1800)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 40e6  # the signals alone take 86 MB
