"""Transfer functions on an even grid in the time domain."""

import re

import numpy as np
import pytest
from scenes import small_scene

from quietzone import scene as qs
from quietzone.analysis import evaluate_broadband, load, rerun, save
from quietzone.control import MultipointControl, TotalKernelControl
from quietzone.scene import MeasuredAcoustics

ROOM = qs.ShoeboxRoom(size=(7.0, 6.4, 2.7), origin=(3.9, 3.0, 1.3), absorption=0.5, max_order=8)
SOURCES = np.array([(1.0, 0.2, 0.1), (-2.5, 0.4, 0.1)])
RECEIVERS = np.array([(0.0, 0.0, 0.0), (0.1, -0.2, 0.1), (-0.2, 0.15, 0.05)])
MPC = {"MPC": MultipointControl()}


def sampled(model, frequencies, sources=SOURCES, receivers=RECEIVERS, **options):
    transfer = model.transfer(sources, receivers, np.maximum(frequencies, 1e-6))
    return MeasuredAcoustics.from_transfer(transfer, sources, receivers, frequencies, **options)


def responses(acoustics, sample_rate=2000):
    return acoustics.impulse_responses(acoustics.sources, acoustics.receivers, sample_rate=sample_rate)


def spectrum(found, frequencies):
    return np.einsum("rst,ft->frs", found.values, np.exp(-2j * np.pi * np.outer(frequencies, found.time)))


def error_db(found, expected):
    """Of the worst path."""
    expected = np.asarray(expected)
    return 10 * np.log10(np.max(np.sum(abs(found - expected) ** 2, axis=0) / np.sum(abs(expected) ** 2, axis=0)))


def modes(frequencies, rt60):
    """Forty modes of one decay time, as (receiver, source, frequency)."""
    generator = np.random.default_rng(0)
    poles = 2j * np.pi * generator.uniform(30, 700, 40) - 3 * np.log(10) / rt60
    s = 2j * np.pi * frequencies[:, None]
    return generator.normal(size=(3, 2, 40)) @ (s / ((s - poles) * (s - poles.conj()))).T


@pytest.mark.parametrize(
    ("first", "last", "step", "rate"),
    [(0, 1000, 4, 2000), (100, 500, 4, 2000), (51, 500, 3.3, 2000), (20, 600, 4, 16_000), (4, 3000, 4, 1000)],
)
def test_the_responses_have_the_transfer_functions_on_the_grid_and_between(first, last, step, rate):
    frequencies = np.arange(first, last + 0.1, step)
    found = responses(sampled(ROOM, frequencies), rate)
    lines = frequencies[(frequencies > 0) & (frequencies <= 0.4 * rate)]
    assert error_db(spectrum(found, lines), ROOM.transfer(SOURCES, RECEIVERS, lines)) < -60
    between = lines[:-1] + step / 2
    assert error_db(spectrum(found, between), ROOM.transfer(SOURCES, RECEIVERS, between)) < -35


def test_a_band_with_sharp_edges_does_not_ring_before_the_sound_arrives():
    far = np.array([(6.86, 0.0, 0.0)])  # 20 ms
    found = responses(sampled(qs.FreeField(), np.arange(100.0, 501, 5), far, RECEIVERS[:1])).squeeze()
    is_near = abs(found.time - 0.02) < 0.004
    # An inverse FFT has 6 % of its energy further away.
    assert (found[~is_near] ** 2).sum() < 1e-3 * (found**2).sum()


def test_a_response_depends_neither_on_the_others_nor_on_the_order_of_the_frequencies():
    frequencies = np.arange(40.0, 600, 4)
    together = responses(sampled(ROOM, frequencies)).values
    shuffled = sampled(ROOM, np.random.default_rng(0).permutation(frequencies))
    alone = shuffled.impulse_responses(SOURCES[1:], RECEIVERS[2:], sample_rate=2000, taps=600).values
    np.testing.assert_allclose(alone[0, 0], np.pad(together[2, 1], (0, 100)), atol=1e-3 * abs(together[2, 1]).max())


@pytest.mark.parametrize("step", [2.5, 5, 10, 20])
def test_a_coarse_grid_is_refused_with_a_step_that_does(step):
    def built(step):
        frequencies = np.arange(20, 700, step)
        return MeasuredAcoustics.from_transfer(modes(frequencies, rt60=1.0), 2, 3, frequencies)

    with pytest.raises(ValueError, match="too coarse") as refusal:
        responses(built(step))
    advised = float(re.search(r"a step of (\S+) Hz or less", str(refusal.value))[1])
    assert advised >= 0.2
    between = np.arange(50.1, 650, 7)
    assert error_db(spectrum(responses(built(advised)), between), np.moveaxis(modes(between, 1.0), -1, 0)) < -30


def test_frequencies_that_an_export_has_rounded_are_still_even():
    exact = np.arange(980, 1020, 0.25)
    transfer = qs.FreeField().transfer(SOURCES, RECEIVERS, exact)
    rounded = MeasuredAcoustics.from_transfer(transfer, 2, 3, [float(f"{each:.5g}") for each in exact])
    assert error_db(spectrum(responses(rounded, 3000), exact[::10]), transfer[::10]) < -30


def test_a_direct_sound_that_comes_round_is_refused():
    far = np.array([(20.0, 0.0, 0.0)])  # 58 ms would look like 8 ms
    with pytest.raises(ValueError, match=r"too coarse.* sound takes 58.3 ms.* a step of 5 Hz"):
        responses(sampled(qs.FreeField(), np.arange(20.0, 800, 20), far, RECEIVERS[:1], convention="exp(+jwt)"))


@pytest.mark.parametrize("model", [qs.FreeField(), ROOM])
def test_the_other_time_dependence_is_named_and_converted(model):
    frequencies = np.arange(40.0, 600, 4)
    other = model.transfer(SOURCES, RECEIVERS, frequencies).conj()
    with pytest.raises(ValueError, match=r'backwards in time.*convention="exp\(-iwt\)"'):
        responses(MeasuredAcoustics.from_transfer(other, 2, 3, frequencies))
    converted = MeasuredAcoustics.from_transfer(other, 2, 3, frequencies, convention="exp(-iwt)", gain=2)
    assert error_db(spectrum(responses(converted), frequencies), 2 * other.conj()) < -60


def test_latency_and_noise_are_cut_by_numbers():
    frequencies = np.arange(40.0, 600, 1)
    true = qs.FreeField().transfer(SOURCES, RECEIVERS, frequencies)
    noise = np.random.default_rng(0).normal(size=(*true.shape, 2)) @ [0.15, 0.15j]
    late = true * (1 + noise) * np.exp(-2j * np.pi * true.frequency * 0.03)
    measured = MeasuredAcoustics.from_transfer(late, 2, 3, frequencies, latency=0.03)
    with pytest.raises(ValueError, match="cut it with length="):
        responses(measured)
    assert error_db(spectrum(responses(measured.replace(length=0.02)), frequencies), true) < -20
    with pytest.raises(ValueError, match="give each in seconds"):
        measured.trimmed()


def scene_from_transfer(frequencies, model=ROOM):
    scene = small_scene(acoustics=model, region=qs.Cuboid(size=(0.3, 0.24, 0), grid=(3, 3, 1)))
    sources = np.vstack([scene.loudspeakers.positions, scene.source_positions()])
    receivers = np.vstack([scene.microphones.positions, scene.scored_points])
    return scene, scene.replace(acoustics=sampled(model, frequencies, sources, receivers))


@pytest.mark.parametrize(
    ("frequencies", "message"),
    [
        (np.arange(200.0, 801, 4), "spans 100 to 400 Hz.* from 200 to 800 Hz"),
        (np.arange(20.0, 301, 4), "spans 100 to 400 Hz.* from 20 to 300 Hz"),
        (np.geomspace(50, 800, 100), "uneven grid"),
        (np.delete(np.arange(20.0, 800, 4), 50), "uneven grid.* of 8 Hz after 216 Hz"),
        (np.arange(100.0, 401, 100), "only 4 frequencies"),
    ],
)
def test_a_run_that_the_grid_cannot_serve_is_refused(frequencies, message):
    _, scene = scene_from_transfer(frequencies, qs.FreeField())
    with pytest.raises(ValueError, match=message):
        evaluate_broadband(scene, MPC, signal=qs.BandNoise(100, 400), duration=1)


# With 8 ms, the loudspeakers' sound comes later than the noise.
@pytest.mark.parametrize("latency", [0, 0.008])
def test_a_room_and_its_transfer_functions_agree_in_a_run(latency, tmp_path):
    settings = {"signal": qs.BandNoise(100, 400), "duration": 3, "taps": 64, "latency": latency}
    direct, scene = scene_from_transfer(np.arange(80.0, 451, 4))
    expected, found = (evaluate_broadband(each, MPC, **settings) for each in (direct, scene))
    np.testing.assert_allclose(found.noise_reduction, expected.noise_reduction, atol=0.3)
    if latency:
        save(found, tmp_path / "a.nc")
        np.testing.assert_allclose(rerun(load(tmp_path / "a.nc")).noise_reduction, found.noise_reduction, atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("rates", [{}, {"sample_rate": 8000, "control_rate": 1000, "max_frequency": 300}])
def test_they_agree_for_a_kernel_method_and_above_the_control_band(rates):
    settings = {"signal": qs.BandNoise(100, 500), "duration": 3, "taps": 64} | rates
    scenes = scene_from_transfer(np.arange(100.0, 501, 4))
    expected, found = (evaluate_broadband(each, {"Kernel": TotalKernelControl()}, **settings) for each in scenes)
    np.testing.assert_allclose(found.noise_reduction, expected.noise_reduction, atol=0.5)


def test_a_recording_is_controlled_in_the_band_of_the_grid():
    from scipy.signal import butter, sosfilt

    sound = sosfilt(
        butter(8, [150, 350], "bandpass", fs=2000, output="sos"), np.random.default_rng(0).normal(size=6000)
    )
    noise = qs.RecordedNoise(references=sound[20:, None], disturbances=sound[:-20, None], sample_rate=2000)
    paths = sampled(qs.FreeField(), np.arange(50.0, 501, 10), SOURCES[:1], RECEIVERS[:1])
    scene = paths.scene_by_channel(loudspeakers=[0], microphones=[0], noise=noise)
    with pytest.raises(ValueError, match="give min_frequency=50 and max_frequency=500"):
        evaluate_broadband(scene, MPC, taps=32)
    results = evaluate_broadband(scene, MPC, taps=32, min_frequency=50, max_frequency=500)
    assert results.noise_reduction.squeeze()[-1] < -15
