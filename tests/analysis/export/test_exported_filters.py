"""Exported filters, played on hardware with the rate and the delay that their files state."""

import json
import re
import warnings
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import soundfile

from quietzone import scene as qs
from quietzone.analysis import ControlWarning, evaluate_broadband, export_filters, load
from quietzone.analysis.export.retiming import Sound, Timing, retimed
from quietzone.control import MultipointControl
from quietzone.scene.base import memory

ROOM = qs.ShoeboxRoom((7, 5, 3), (3.6, 2.3, 1.4), rt60=0.2, max_order=3)
BAND = np.arange(100, 400, 3.0)
NAMES = [f"loudspeaker{number}_reference0" for number in range(4)]


def rig(distance=3.0, **parts):
    microphones = qs.MicrophoneArray.sphere(6, 0.1, snr_db=40)
    loudspeakers = qs.LoudspeakerArray.square_ring(4, 1.5)
    noise = qs.NoiseSource((-distance, 0.1, 0))
    return qs.Scene(qs.Ball(0.1, grid=(3, 3, 3)), microphones, loudspeakers, noise, **parts)


@cache
def run(scene, **settings):
    settings = {"signal": qs.BandNoise(100, 400), "duration": 3, "taps": 64} | settings
    with warnings.catch_warnings():
        # Some runs are short of time on purpose.
        warnings.simplefilter("ignore", ControlWarning)
        warnings.filterwarnings("ignore", ".*latency")
        return evaluate_broadband(scene, {"MPC": MultipointControl()}, **settings)


def stored(results):
    return results.filter.squeeze().transpose("tap", "loudspeaker").values


def exported(results, folder, **options):
    (path,) = export_filters(results, folder / "filters.wav", **options)
    with soundfile.SoundFile(path) as file:
        facts = json.loads(file.comment)
        assert file.samplerate == facts["sample_rate_hz"]
        return file.read(), facts


def response(taps, rate, delay, frequencies=BAND):
    return np.exp(-2j * np.pi * frequencies[:, None] * (np.arange(len(taps)) / rate + delay)) @ taps


def replayed(scene, taps, rate, delay, frequencies=BAND):
    noise, paths = (
        scene.acoustics.transfer(each, scene.scored_points, frequencies).values
        for each in (scene.source_positions(), scene.loudspeakers.positions)
    )
    left = noise + paths @ response(taps, rate, delay, frequencies)[..., None]
    return 10 * np.log10(np.sum(abs(left) ** 2) / np.sum(abs(noise) ** 2))


def gains_db(taps):
    return 10 * np.log10(np.sum(abs(np.fft.rfft(taps, 2**16, axis=0)) ** 2, axis=1))


@pytest.mark.parametrize("rate", [2000, 44_100])
@pytest.mark.parametrize(
    ("scene", "latency"),
    [(rig(), 0.0006), (rig(1.5), 0.00075), (rig(acoustics=ROOM), 0.0007)],
    ids=["free field", "tight", "room"],
)
@pytest.mark.slow
def test_filters_give_the_runs_reduction_with_the_stated_latency(scene, latency, rate, tmp_path):
    results = run(scene, latency=latency)
    taps, facts = exported(results, tmp_path, sample_rate=rate)
    assert (facts["sample_rate_hz"], facts["delay_s"], facts["taps"]) == (rate, latency, len(taps))
    expected = replayed(scene, stored(results), 2000, 0.001)
    assert replayed(scene, stored(results), 2000, latency) > expected + 2
    assert replayed(scene, taps, rate, latency) == pytest.approx(expected, abs=0.5)
    gains = gains_db(taps) - gains_db(stored(results)).max()
    assert gains.max() < 10.5
    assert (gains[np.fft.rfftfreq(2**16, 1 / rate) > 1000] < -39).all()


def test_tones_are_cancelled_at_a_convolvers_rate(tmp_path):
    tones = np.array([123.0, 377.0])
    results = run(rig(), signal=qs.Tones(tones), taps=8, latency=0.0006)
    taps, _ = exported(results, tmp_path, sample_rate=16_000)
    expected = replayed(rig(), stored(results), 2000, 0.001, tones)
    assert replayed(rig(), taps, 16_000, 0.0006, tones) == pytest.approx(expected, abs=0.5)


def test_whole_samples_give_the_stored_filter_exactly(tmp_path):
    results = run(rig(), latency=0.0006)
    for delay, zeros in ((0.001, 0), (0, 2)):
        path, _ = export_filters(results, tmp_path / "filters.csv", delay=delay)
        found = np.loadtxt(path, delimiter=",", skiprows=1)
        np.testing.assert_array_equal(found, np.pad(stored(results), [(zeros, 0), (0, 0)]))


@pytest.mark.parametrize(("rate", "delay"), [(None, 0.0014), (1600, 0.0014), (48_000, 0.0003)])
def test_the_converters_belong_to_the_hardware_unless_the_filters_do_their_work(rate, delay, tmp_path):
    results = run(rig(), sample_rate=48_000, latency=0.0003, converter_delay=0.0011)
    taps, facts = exported(results, tmp_path, sample_rate=rate)
    assert facts["delay_s"] == pytest.approx(delay)
    expected = replayed(rig(), stored(results), 2000, 0.0015)
    assert replayed(rig(), taps, rate or 2000, delay) == pytest.approx(expected, abs=0.3)


@pytest.mark.slow
def test_a_poor_fit_is_told_with_its_loss_and_remedies_that_work(tmp_path):
    scene = rig(1.2)
    results = run(scene, latency=0.0014)
    expected = replayed(scene, stored(results), 2000, 0.0015)
    with pytest.warns(UserWarning, match="lose about") as caught:
        taps, facts = exported(results, tmp_path, sample_rate=16_000)
    assert facts["estimated_loss_db"] == pytest.approx(replayed(scene, taps, 16_000, 0.0014) - expected, abs=4)

    advice = re.search(r"give delay=(\S+) .* converter_delay=(\S+),", str(caught[0].message))
    delay, converters = map(float, advice.groups())
    taps, _ = exported(results, tmp_path, sample_rate=16_000, delay=delay)
    assert replayed(scene, taps, 16_000, delay) < expected + 1
    again = run(scene, latency=0.0014, converter_delay=converters)
    taps, _ = exported(again, tmp_path, sample_rate=16_000, delay=0.0014)
    rounded = np.ceil((0.0014 + converters) * 2000) / 2000
    assert replayed(scene, taps, 16_000, 0.0014) < replayed(scene, stored(again), 2000, rounded) + 1


def test_every_format_holds_the_same_filters_and_states_their_timing(tmp_path):
    results = run(rig(), latency=0.0006)
    taps, facts = exported(results, tmp_path)
    table, described = export_filters(results, tmp_path / "a.csv")
    assert json.loads(described.read_text()) == facts | {"files": ["a.csv"]}
    assert list(pd.read_csv(table).columns) == NAMES
    np.testing.assert_allclose(pd.read_csv(table).to_numpy(), taps, atol=1e-6)
    readers = {
        "txt": lambda file: [float(line) for line in file.read_text().splitlines()],
        "bin": lambda file: np.fromfile(file, "<f4"),
    }
    for suffix, read in readers.items():
        *files, described = export_filters(results, tmp_path / f"a.{suffix}")
        names = [f"a_{name}_2000Hz_0.6ms.{suffix}" for name in NAMES]
        assert [file.name for file in files] == names
        assert json.loads(described.read_text()) == facts | {"files": names}
        np.testing.assert_allclose(np.transpose([read(file) for file in files]), taps, atol=1e-6)


def test_a_result_without_its_spectra_still_gives_right_filters(tmp_path):
    results = run(rig(), latency=0.0006)
    expected = replayed(rig(), stored(results), 2000, 0.001)
    for part in (results.drop_dims("frequency"), results.sel(frequency=slice(200, 210)), results.isel(frequency=9)):
        assert replayed(rig(), exported(part, tmp_path)[0], 2000, 0.0006) == pytest.approx(expected, abs=0.3)


@pytest.mark.parametrize("version", [1, 2])
def test_released_results_are_exported_for_any_delay(version, tmp_path):
    results = load(Path(__file__).parents[2] / f"format_{version}" / "broadband.nc").isel(method=[0])
    whole, facts = exported(results, tmp_path)
    rate, delay = facts["sample_rate_hz"], facts["delay_s"]
    taps, _ = exported(results, tmp_path, delay=delay + 0.3 / rate)
    expected = response(whole, rate, delay, BAND[10:])
    assert np.linalg.norm(response(taps, rate, delay + 0.3 / rate, BAND[10:]) - expected) < 0.05 * np.linalg.norm(
        expected
    )


@pytest.mark.parametrize("rate", [2000, 16_000])
@pytest.mark.slow
def test_feedback_is_checked_and_its_neutralisation_is_asked_for(rate, tmp_path):
    feedback = qs.Feedback(neutralization=qs.GainPhaseError(gain_db=1, phase_deg=5))
    scene = rig(references=qs.MicrophoneArray([(-2.7, 0.1, 0)], snr_db=50), feedback=feedback)
    results = run(scene, latency=0.0006)
    taps, facts = exported(results, tmp_path, sample_rate=rate)
    assert facts["needs_feedback_neutralization"]
    expected = response(stored(results), 2000, 0.001)
    assert np.linalg.norm(response(taps, rate, 0.0006) - expected) < 0.02 * np.linalg.norm(expected)
    with pytest.raises(ValueError, match="would howl"):
        exported(results.assign(filter=1000 * results.filter), tmp_path, sample_rate=rate)


def test_filters_that_would_howl_are_not_returned():
    sound = Sound(np.array([100.0, 600.0]), np.ones(2), np.full(2, 1e-3), (100, 600))
    arguments = np.ones((1, 1, 1)), Timing(2000, 0.001), Timing(2000, 0.00075), sound
    free = retimed(*arguments, lambda taps: True)
    limit = gains_db(free.filters.reshape(-1, 1)).max() - 0.1
    held = retimed(*arguments, lambda taps: gains_db(taps.reshape(-1, 1)).max() < limit)
    assert held.loss_db > free.loss_db
    assert retimed(*arguments, lambda taps: False) is None


def test_loud_noise_above_the_controlled_band_does_not_hide_a_loss_in_it():
    """A filter of unit gain leaves -30 dB in the band. Late hardware adds its error to that."""
    frequencies = np.arange(0, 4000, 2.0)
    is_in_band, hiss = (frequencies >= 100) & (frequencies <= 600), frequencies > 2000
    sound = Sound(frequencies, 1.0 * is_in_band + hiss, 1e-3 * is_in_band + hiss, (100, 600))
    fit = retimed(np.ones((1, 1, 1)), Timing(2000, 0.001), Timing(2000, 0.002), sound, lambda taps: True)
    band = frequencies[is_in_band]
    errors = response(fit.filters.ravel(), 2000, 0.002, band) - response(np.ones(1), 2000, 0.001, band)
    loss_db = 10 * np.log10(1 + np.mean(abs(errors) ** 2) / 1e-3)
    assert loss_db > 6
    assert fit.loss_db == pytest.approx(loss_db, abs=1)


def test_impossible_hardware_is_refused_before_any_file_is_written(tmp_path, monkeypatch):
    results = run(rig(), latency=0.0006)
    with pytest.raises(ValueError, match="give at least 1500"):
        exported(results, tmp_path, sample_rate=1000)
    with pytest.raises(ValueError, match="delay"):
        exported(results, tmp_path, delay=-0.001)
    monkeypatch.setattr(memory, "available_memory", lambda: 1e8)
    with pytest.raises(ValueError, match="lower sample_rate"):
        exported(results, tmp_path, sample_rate=384_000)
    assert not list(tmp_path.iterdir())
