from dataclasses import replace

import numpy as np
import pytest
import scipy.linalg
import scipy.signal
import soundfile
import xarray as xr
from advice import LOUDER
from scenes import JITTER, PAPER_METHODS, REFERENCE_ROOM, error_db, paper_scene, small_scene
from sounds import BAND_LIMITED, MPC, NOISE, Samples, run

from quietzone import scene as qs
from quietzone.analysis import (
    ControlWarning,
    DivergenceWarning,
    evaluate,
    evaluate_broadband,
    export_filters,
    load,
    plot,
    save,
    summary,
    write_audio,
)
from quietzone.analysis.broadband.channels import few_channels
from quietzone.analysis.diagnostics.causal_bound import causal_bound
from quietzone.control import (
    BroadbandKnowledge,
    HarmonicControl,
    IndividualKernelControl,
    LearnedKernelControl,
    MultipointControl,
    RemoteMicrophoneControl,
    TotalKernelControl,
)
from quietzone.control.broadband.fir_weights import design_weights
from quietzone.control.knowledge.broadband import knowledge_of_each


@pytest.fixture(scope="module")
def results():
    return run(small_scene(40, JITTER), MPC | {"a/b $": IndividualKernelControl()}, trials=2, latency=0.001)


@pytest.mark.slow
def test_one_tone_settles_at_the_frequency_domain_result():
    found = evaluate_broadband(paper_scene(), PAPER_METHODS, signal=qs.Tones([200]), duration=15)
    expected = evaluate(paper_scene(), PAPER_METHODS, [200])
    np.testing.assert_allclose(found.noise_reduction[:, -1], expected.noise_reduction[:, 0, -1], atol=1)
    assert found.causal_bound.item() == pytest.approx(expected.bound.item(), abs=0.1)


@pytest.mark.slow
def test_individual_interpolation_beats_multipoint_control_by_2_db():
    methods = MPC | {"individual": IndividualKernelControl()}
    table = summary(evaluate_broadband(paper_scene(40), methods, duration=20, interval=5))
    assert table.noise_reduction[1] < table.noise_reduction[0] - 2
    assert abs(table.gap[1]) < 0.5


def test_the_plain_gradient_equals_a_literal_loop():
    references, length, taps, block, latency = qs.MicrophoneArray([(-2.2, 0.3, 0), (-2, 0.6, 0.2)]), 630, 6, 7, 1
    scene, controller = small_scene(reference_microphones=references), IndividualKernelControl(epsilon=1e-3)
    options = {"taps": taps, "block_size": block, "latency": latency / 2000, "damping": None, "response_taps": 40}
    fast = run(scene, {"a": controller}, duration=length / 2000, signal=Samples(NOISE), min_frequency=0, **options)
    settings = {"sample_rate": 2000, "max_frequency": 800, "seed": 0, "trial": 0, "response_taps": 40, "taps": taps}
    weights = design_weights(controller.weights, *knowledge_of_each(scene, [controller], **settings))

    def responses(sources, receivers):
        return scene.acoustics.impulse_responses(sources, receivers, sample_rate=2000, taps=40).values

    def at(filters, signals, n):
        return np.einsum("oit,ti->o", filters[..., : n + 1], signals[n::-1][: filters.shape[-1]])

    def past(n, count):
        return np.array([x[n - i] if n >= i else np.zeros(2) for i in range(count)])

    noise = scene.source_positions()
    to_x, to_d, to_p = (responses(noise, each) for each in (references, scene.microphones, scene.scored_points))
    path, to_region = (responses(scene.loudspeakers, each) for each in (scene.microphones, scene.scored_points))
    s, x, y, e = NOISE[:, None], np.zeros((length, 2)), np.zeros((length, 4)), np.zeros((length, 9))
    w, gradient, level, span, energies = np.zeros((taps, 4, 2)), 0, 0, taps + block, np.zeros((2, length))
    for n in range(length):
        x[n] = at(to_x, s, n)
        y[n] = np.einsum("tlr,tr->l", w, past(n - latency, taps))
        e[n] = at(to_d, s, n) + at(path, y, n)
        energies[:, n] = np.sum(at(to_p, s, n) ** 2), np.sum((at(to_p, s, n) + at(to_region, y, n)) ** 2)
        weighted = at(weights.cross, e, n) + at(weights.correction, y, n)
        gradient = gradient + weighted[:, None] * past(n - latency - weights.delay, taps)[:, None]
        if (n + 1) % block == 0:
            recent = past(n, span - 1)
            peak = np.sum(abs(np.fft.rfft(recent, 2 * span, axis=0)) ** 2, axis=1).max()
            release = np.exp(-block / (10 * (2 * weights.delay + latency + span - 1)))
            level = max(peak * block * taps / span**2 + np.sum(recent**2), release * level)
            w = w - 0.5 * np.sin(np.pi / (4 * weights.delay / block + 2)) / (level + 1e-3 * span) * gradient
            gradient = 0
    assert error_db(fast["filter"][0, 0], np.moveaxis(w, 0, -1)) < -200
    before, after = energies.reshape(2, 10, -1).sum(axis=2)
    np.testing.assert_allclose(fast.noise_reduction[0, :, 0], 10 * np.log10(after / before), atol=1e-5)


def test_multipoint_control_weights_the_error_by_the_reversed_path():
    weights = design_weights(MultipointControl().weights, BroadbandKnowledge.from_scene(small_scene()))
    path = qs.FreeField().transfer(small_scene().loudspeakers, small_scene().microphones, [100, 333, 700]).values
    turns = np.exp(-2j * np.pi * np.outer(np.arange(-weights.delay, weights.delay), [100, 333, 700]) / 2000)
    found, adjoint = (weights.cross @ turns).T, path.conj()
    assert error_db(found / np.linalg.norm(found), adjoint / np.linalg.norm(adjoint)) < -60


def test_future_input_never_changes_past_output():
    knowledge, outputs = (
        replace(BroadbandKnowledge.from_scene(small_scene(), taps=16, latency_samples=3), block_size=64),
        [],
    )
    for signal in (NOISE[:1024], np.append(NOISE[:900], 50 * NOISE[-124:])):
        adaptive, drives = MultipointControl().prepare_broadband(knowledge), []
        for block in signal.reshape(-1, 64, 1):
            drives.append(adaptive.drive(block))
            adaptive.update(np.tile(block, 9))
        outputs.append(np.vstack(drives))
    assert np.flatnonzero((outputs[0] != outputs[1]).any(axis=1))[0] == 903
    signals = BAND_LIMITED, np.append(BAND_LIMITED[:7000], 9 * NOISE)
    first, second = (run(signal=Samples(each), duration=5).noise_reduction.values.ravel() for each in signals)
    np.testing.assert_allclose(first[:7], second[:7], atol=1e-9)
    assert first[7] != second[7]


def test_too_much_latency_is_warned_about_and_collapses(results):
    with pytest.warns(qs.SceneWarning, match="latency of 30 ms is longer than the acoustic lead"):
        late = run(latency=0.03)
    assert late.noise_reduction[0, -1] > -1 > -6 > results.noise_reduction[0, -1].max()
    assert late.causal_bound > -1


@pytest.mark.parametrize("quiet", [0, 1e-8, 1e-3])
def test_silence_does_not_blow_up_the_filter(quiet):
    gains = np.repeat([quiet, 1, quiet, 1, quiet], 4000)
    found = run(small_scene(20), signal=Samples(gains * BAND_LIMITED))
    assert not found.diverged.any()
    assert found.noise_reduction[0, 7] < -3
    assert abs(found["filter"]).max() < 2 * abs(run(small_scene(20))["filter"]).max()
    assert not run(signal=Samples([0.0]), duration=1)["filter"].any()


def test_divergence_is_flagged_and_a_power_limit_holds():
    scene = small_scene(path_estimate=qs.GainPhaseError(phase_bias_deg=180))
    with pytest.warns(DivergenceWarning, match="1 of 2"), pytest.warns(ControlWarning, match=LOUDER):
        found = run(scene, MPC | {"limited": MultipointControl(power_limit=0.01)}, duration=20)
    assert found.diverged.values.ravel().tolist() == [True, False]
    assert found.effort[1].max() <= 0.01


FLAT = qs.Scene(
    qs.Disc(0.2),
    qs.MicrophoneArray.circular_ring(8, 0.2, heights=None, stagger=0.03),
    qs.LoudspeakerArray.circular_ring(8, 1, heights=None),
    qs.NoiseSource((-3, 0.2)),
)


@pytest.mark.parametrize(
    ("scene", "controller"),
    [
        (small_scene(40), HarmonicControl(extra_orders=2)),
        (small_scene(40), RemoteMicrophoneControl()),
        (small_scene(40), LearnedKernelControl()),
        (
            small_scene(40, acoustics=REFERENCE_ROOM.replace(max_order=2), exterior=qs.Shell()),
            IndividualKernelControl(),
        ),
        (small_scene(path_estimate=qs.AdditivePathError(-30)), IndividualKernelControl()),
        (small_scene(reference_microphones=qs.MicrophoneArray([(-2.4, 0.4, 0)], snr_db=40)), IndividualKernelControl()),
        (small_scene(noise=[qs.PlaneWave((1, 0.2, 0)), qs.NoiseSource((0, 3, 0))]), IndividualKernelControl()),
    ],
)
@pytest.mark.slow
def test_other_methods_and_scenes_come_near_the_causal_bound(scene, controller):
    table = summary(run(scene, {"a": controller}, duration=20, interval=5))
    assert table.noise_reduction < -3
    assert -0.3 < table.gap < 0.3 * abs(table.noise_reduction)


def test_a_2d_scene_settles_at_the_frequency_domain_result():
    methods = {"a": TotalKernelControl()}
    found, expected = run(FLAT, methods, signal=qs.Tones([500]), duration=20), evaluate(FLAT, methods, [500])
    assert found.noise_reduction[0, -1].item() == pytest.approx(expected.noise_reduction[0, 0, -1].item(), abs=1)


def test_causal_bound_is_the_dense_least_squares_solution():
    generator, taps, latency = np.random.default_rng(1), 5, 2
    primary, secondary, mixing = (generator.normal(size=shape) for shape in ((6, 2, 14), (6, 3, 4), (2, 2, 3)))
    signals = generator.normal(size=(200, 2))
    faded = np.pad(signals.T * np.hanning(202)[1:-1], [(0, 0), (0, 40)])

    def through(responses, inputs):
        return np.array([sum(np.convolve(h, u)[:240] for h, u in zip(row, inputs, strict=True)) for row in responses])

    target = through(primary, faded).ravel()
    columns = [
        through(secondary[:, [speaker]], [np.roll(reference, latency + tap)]).ravel()
        for speaker in range(3)
        for reference in through(mixing, faded)
        for tap in range(taps)
    ]
    expected = 10 * np.log10(scipy.linalg.lstsq(np.transpose(columns), target)[1] / (target @ target))
    found = causal_bound(
        primary, secondary, mixing, signals, reference_noise=np.zeros(len(mixing)), taps=taps, latency=latency
    )
    assert found == pytest.approx(expected, abs=1e-6)


@pytest.mark.slow
def test_few_channels_hold_the_energy_of_all_points():
    scene = paper_scene()
    paths = [
        qs.FreeField().impulse_responses(sources, scene.scored_points, sample_rate=2000, taps=48).values
        for sources in (scene.source_positions(), scene.loudspeakers)
    ]
    mixed = few_channels(paths[1])
    primary = mixed.project(paths[0])
    secondary = np.pad(mixed.responses, [(0, len(primary) - len(mixed.responses)), (0, 0), (0, 0)])
    whole, few = (np.hstack(each).reshape(len(each[0]), -1) for each in (paths, (primary, secondary)))
    assert len(few) < 200
    assert error_db(few.T @ few, whole.T @ whole) < -140


def test_results_save_load_and_plot(results, tmp_path):
    assert results.noise_reduction.dims == ("method", "time", "trial")
    save(results, tmp_path / "a.nc")
    xr.testing.assert_identical(load(tmp_path / "a.nc"), results)
    np.testing.assert_allclose(plot.over_time(results).lines[0].get_ydata(), results.noise_reduction[0].mean("trial"))
    plot.spectra(results).figure.canvas.draw()
    distance = np.linalg.norm(results.source_position[0])
    power = (10 ** (results.spectrum_before[:, 0] / 10)).integrate("frequency")
    assert power == pytest.approx((4 * np.pi * distance) ** -2, rel=0.1)


def test_audio_has_one_gain_and_matches_the_exported_filters(results, tmp_path):
    scene, point = small_scene(), [(0.05, 0, 0)]
    paths = write_audio(results, tmp_path, point=point[0], duration=4, sample_rate=2000)
    assert [path.name for path in paths] == ["before.wav", "after-mpc.wav", "after-a_b_.wav"]
    before, after, other = (soundfile.read(path)[0] for path in paths)
    assert abs(np.array([before, after, other])).max() == pytest.approx(0.9, abs=1e-6)

    export_filters(results, tmp_path / "w.csv", method="mpc")
    export_filters(results, tmp_path / "w.wav", method="mpc")
    filters = np.loadtxt(tmp_path / "w.csv", delimiter=",", skiprows=1)
    np.testing.assert_allclose(soundfile.read(tmp_path / "w.wav")[0], filters, atol=1e-7)
    band, spectrum = np.arange(110, 591, 10), np.fft.rfft(np.pad(filters, [(2, 0), (0, 0)]), 2000, axis=0)
    noise = scene.acoustics.transfer(results.source_position[0], point, band).values.ravel()
    gain = (
        1 + np.sum(scene.acoustics.transfer(scene.loudspeakers, point, band).values[:, 0] * spectrum[band], 1) / noise
    )
    heard = scipy.signal.csd(before, after, nperseg=2000)[1] / scipy.signal.welch(before, nperseg=2000)[1]
    assert error_db(heard[band], gain) < -30


@pytest.mark.parametrize(
    ("rate", "subtype", "channels"), [(44_100, "PCM_16", 2), (8000, "PCM_U8", 1), (1500, "FLOAT", 3)]
)
def test_audio_files_of_any_kind(tmp_path, rate, subtype, channels):
    times = np.arange(2 * rate) / rate
    sound = 0.4 * np.sin(2 * np.pi * 250 * times) + 0.4 * np.sin(2 * np.pi * 1700 * times) * (rate > 4000)
    soundfile.write(tmp_path / "a.wav", np.tile(sound[:, None], channels), rate, subtype)
    signal = qs.AudioFile(tmp_path / "a.wav")
    samples = next(signal.chunks(2000, None))
    assert error_db(samples[200:-200], 2**0.5 * np.sin(np.pi / 4 * np.arange(4000))[200:-200]) < -35
    # The upper tone, which has half of the power, is left as it is.
    reduction = run(signal=signal, duration=4).noise_reduction[0, -1].item()
    assert reduction == pytest.approx(-3, abs=0.05) if rate > 4000 else reduction < -10


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"sample_rate": 1000}, "high is 600 Hz.* sample_rate of at least 1500"),
        ({"latency": -1}, "latency is -1"),
        ({"signal": Samples([np.nan])}, "NaN"),
        ({"duration": 1e6, "interval": 1e-3, "trials": 1000}, "the result would take"),
        ({"control_rate": 700}, "control_rate is 700 Hz; give a whole fraction of the sample rate, such as 666.66"),
        ({"control_rate": "low"}, "control_rate, if it is no number,"),
        ({"min_frequency": 900}, "min_frequency is 900"),
    ],
)
def test_bad_arguments_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        run(**options)
