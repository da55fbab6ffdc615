"""Simulated takes give back the paths that made them."""

import shutil

import numpy as np
import pytest
import soundfile
from scipy import signal
from sweep_takes import RATE, error_db, record, room_paths, sweep

from quietzone import scene as qs
from quietzone.analysis import evaluate, evaluate_broadband, load, rerun, save
from quietzone.analysis.reporting.findings import cautions
from quietzone.control import MultipointControl
from quietzone.scene import MeasuredAcoustics, SceneWarning, write_sweeps

PATHS = room_paths(seed=5)
SWEEP = sweep()
REPEATED = np.tile(np.pad(SWEEP, (0, 2500)), 3)
MLS = signal.max_len_seq(12)[0] - 0.5
NOISE = 0.2 * np.random.default_rng(0).normal(size=12_000)
LATENCIES = 311.4, 2907


def takes_of(excitation, paths=PATHS, **options):
    usual = {"loopback": -0.7, "noise": 1e-4}
    return [
        record(excitation, paths[:, [source]], **usual | {"latency": LATENCIES[source], "seed": source} | options)
        for source in range(paths.shape[1])
    ]


def measure(takes, excitation, **options):
    usual = {"sources": 2, "receivers": 3, "sample_rate": RATE, "loopback": 3}
    return MeasuredAcoustics.from_sweeps(takes, excitation, **usual | options)


def taps(measured):
    return measured.response_length(measured.sources, measured.receivers, RATE)


EXCITATIONS = {
    "exponential": SWEEP,
    "in silence": np.pad(SWEEP, 3000),
    "repeated": REPEATED,
    "linear": sweep(method="linear"),
    "falling": sweep(2, 3600, 30),
    "one MLS": MLS,
    "periodic MLS": np.tile(MLS, 3),
    "noise": NOISE,
}


@pytest.mark.parametrize("drift", [0, pytest.param(80e-6, marks=pytest.mark.slow)])
@pytest.mark.parametrize("name", EXCITATIONS)
def test_any_excitation_gives_gain_polarity_and_delay_whatever_the_clocks(name, drift):
    measured = measure(takes_of(EXCITATIONS[name], drift=drift), EXCITATIONS[name])
    assert error_db(measured, PATHS) < -50
    np.testing.assert_allclose(measured.quality.drift, 1e6 * drift, atol=2)
    np.testing.assert_allclose(measured.quality.latency * RATE, LATENCIES, atol=0.5)
    assert taps(measured) < 2 * PATHS.shape[-1]


def test_harmonics_are_left_out_and_reported():
    # x + c x² of a sine of amplitude a has a second harmonic of c a/2.
    flat = np.zeros((1, 1, 40))
    flat[..., 20] = 0.5
    low = sweep(2, 30, 1800)
    measured = measure(takes_of(low, flat, square=0.2), low, sources=1, receivers=1, loopback=1)
    assert measured.quality.distortion.item() == pytest.approx(20 * np.log10(0.2 * 0.5 / 2), abs=1)
    assert error_db(measured, flat, (40, 1700)) < -45
    with pytest.warns(SceneWarning, match="distortion: the harmonics reach 1[3-7] %"):
        measure(takes_of(low, flat, square=0.6), low, sources=1, receivers=1, loopback=1)


def test_the_snr_is_that_of_the_path_and_repeats_raise_it():
    linear = sweep(method="linear")
    once = measure(takes_of(linear, noise=3e-3), linear, length=0.18)
    band = np.linspace(40, 3500, 500)
    true = np.fft.rfft(PATHS, RATE)[..., band.astype(int)].transpose(2, 0, 1)
    errors = np.asarray(once.transfer(once.sources, once.receivers, band.astype(int))) - true
    actual = 10 * np.log10(np.sum(np.abs(true) ** 2, axis=0) / np.sum(np.abs(errors) ** 2, axis=0))
    np.testing.assert_allclose(once.quality.snr, actual, atol=1.5)
    repeated = np.tile(np.pad(linear, (0, 2500)), 4)
    often = measure(takes_of(repeated, noise=3e-3), repeated, length=0.18)
    np.testing.assert_allclose(often.quality.snr - once.quality.snr, 6, atol=1)


def test_the_noise_after_the_decay_is_cut_but_a_low_mode_and_a_late_echo_stay():
    assert taps(measure(takes_of(SWEEP, noise=3e-3, tail=3 * RATE), SWEEP)) < 0.3 * RATE
    times = np.arange(RATE) / RATE
    ringing = np.zeros((3, 1, RATE))
    ringing[..., 20] = 0.5
    ringing[0, 0] += 1e-3 * np.sin(2 * np.pi * 50 * times) * np.exp(-8 * times)
    ringing[1, 0, 6000] = 0.05
    assert error_db(measure(takes_of(SWEEP, ringing), SWEEP, sources=1), ringing) < -40


@pytest.mark.parametrize("repeats", [1, 2])
def test_our_file_measures_all_loudspeakers_in_one_take(tmp_path, repeats):
    options = {"sources": 2, "sample_rate": RATE, "duration": 1, "pause": 0.3, "repeats": repeats, "loopback": True}
    file = write_sweeps(tmp_path / "sweeps.wav", **options)
    played = soundfile.read(file)[0]
    np.testing.assert_array_equal(played[:, 2], played[:, :2].sum(axis=1))
    take = record(played[:, :2], PATHS, latency=999.3, loopback=1, drift=-1.2e-4, square=0.05, noise=1e-4)
    measured = measure(take, file)
    assert error_db(measured, PATHS, (20, 3600)) < -50
    assert measured.quality.repeats.values.tolist() == [repeats] * 2


def test_sources_may_take_turns_with_a_mono_excitation_or_alternate():
    assert error_db(measure(np.vstack(takes_of(SWEEP)), np.column_stack([SWEEP, SWEEP])), PATHS) < -50
    alternating = np.tile(np.kron(np.eye(2), np.pad(SWEEP, (0, 3000))[:, None]), (2, 1))
    assert error_db(measure(record(alternating, PATHS, latency=77.7, loopback=1), alternating), PATHS) < -50


def test_repeats_that_the_player_made_are_averaged():
    looped = measure(takes_of(np.tile(MLS, 4)), MLS)
    by_hand = [np.vstack(each) for each in zip(takes_of(SWEEP), takes_of(SWEEP, latency=700.7, seed=3), strict=True)]
    for measured, repeats in (looped, 4), (measure(by_hand, SWEEP), 2):
        assert error_db(measured, PATHS) < -50
        assert (measured.quality.repeats == repeats).all()


def test_takes_that_stop_with_the_excitation():
    assert error_db(measure([each[: len(NOISE)] for each in takes_of(NOISE, latency=200)], NOISE), PATHS) < -45
    with pytest.warns(SceneWarning, match="does not hold the whole sweep"):
        measured = measure([each[: len(SWEEP)] for each in takes_of(SWEEP, latency=200)], SWEEP)
    assert measured.valid_band[1] < 3200
    assert error_db(measured, PATHS, (40, 1500)) < -40


def test_without_a_loopback_the_delays_within_a_take_are_kept():
    with pytest.warns(SceneWarning, match="but not those between the sources"):
        measured = measure(takes_of(REPEATED, loopback=None, latency=500, drift=5e-5), REPEATED, loopback=None)
    assert error_db(measured, PATHS, delays=500 * (1 + 5e-5) - measured.quality.latency.values * RATE) < -40
    assert "cannot be told from the sound's travel time" in measured.quality.findings
    np.testing.assert_allclose(measured.quality.drift, 50, atol=0.5)


def test_distances_or_a_known_latency_settle_the_timing():
    sources, receivers = [(0, 0, 0), (0.3, 2, 0)], [(1, 0, 0), (1.5, 0.4, 0), (2.2, 1, 0.3)]
    free = qs.FreeField().impulse_responses(sources, receivers, sample_rate=RATE).values
    placed = measure(takes_of(SWEEP, free, loopback=None), SWEEP, sources=sources, receivers=receivers, loopback=None)
    assert error_db(placed, free) < -40
    assert placed.quality.timing.values.tolist() == ["distances"] * 2
    with pytest.warns(SceneWarning, match="disagree with the distances|before time 0"):
        wrong = np.multiply(receivers, 3)[::-1]
        measure(takes_of(SWEEP, free, loopback=None), SWEEP, sources=sources, receivers=wrong, loopback=None)
    together = takes_of(SWEEP, loopback=None, latency=300)
    assert error_db(measure(together, SWEEP, loopback=None, latency=300 / RATE), PATHS) < -50
    with pytest.raises(ValueError, match="leave latency= out"):
        measure(together, SWEEP, loopback=None, latency=0.5)


def scene_of(measured, low=None, high=None):
    scene = measured.scene_by_channel(loudspeakers=[0], noise=1, microphones=[0], scored=[1, 2])
    return scene if low is None else scene.replace(noise=scene.noise[0].replace(signal=qs.BandNoise(low, high)))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::quietzone.analysis.ControlWarning")
def test_a_narrow_sweep_holds_in_its_band_and_runs_beyond_it_are_told():
    narrow = sweep(2, 100, 500)
    measured = measure(takes_of(narrow), narrow)
    assert error_db(measured, PATHS, (110, 480)) < -45
    assert measured.valid_band == pytest.approx((100, 500), rel=0.15)
    assert np.sum(measured.responses.recording.responses**2) < np.sum(PATHS**2)
    controllers = {"MPC": MultipointControl()}
    with pytest.raises(ValueError, match="700 Hz is outside the band of the excitation"):
        evaluate(scene_of(measured), controllers, [200, 700], iterations="steady")
    settings = {"sample_rate": 2000, "duration": 0.5, "taps": 16}
    evaluate_broadband(scene_of(measured, 150, 400), controllers, **settings)
    with pytest.warns(SceneWarning, match="known only in the band of the excitation"):
        evaluate_broadband(scene_of(measured, 150, 700), controllers, **settings)


def test_clipping_dead_channels_and_noise_are_named():
    takes = takes_of(SWEEP)
    takes[1][:, 0] = np.clip(takes[1][:, 0], -0.15, 0.15)
    takes[0][:, 2] = 0
    takes[1][:, 2] = 1e-3 * np.random.default_rng(1).normal(size=len(takes[1]))
    takes[0][:, 1] += 0.04 * np.random.default_rng(2).normal(size=len(takes[0]))
    with pytest.warns(SceneWarning) as caught:
        quality = measure(takes, SWEEP).quality
    dead, clipping, noise = (str(each.message) for each in caught)
    assert "no trace of the excitation at receiver 2," in dead
    assert "clipped from source 1 to receiver 0," in clipping
    assert "from source 0 to receiver 1" in noise
    assert quality.clipped[0, 1] == pytest.approx(np.sum(np.abs(takes[1][:, 0]) == 0.15), rel=0.05)
    assert quality.dead.sum() == 2


def test_clean_takes_raise_no_alarm():
    delays = np.zeros((3, 2, 40))
    delays[..., 3] = 0.5
    delays[1, :, 30] = -1, 1
    for excitation in SWEEP, MLS:
        assert error_db(measure(takes_of(excitation, delays, noise=0, tail=0, latency=0), excitation), delays) < -50
    quiet = measure([np.round(300 * each).astype(np.int16) + 20 for each in takes_of(SWEEP)], SWEEP)
    assert error_db(quiet, PATHS * 300 / 2**15) < -40


def test_a_silent_loudspeaker_keeps_its_place_and_changed_repeats_are_named():
    drives = np.kron(np.eye(2), np.pad(SWEEP, (0, 3000))[:, None])
    with pytest.warns(SceneWarning, match="no trace of the excitation from source 0,"):
        measure(record(drives, PATHS * [[0], [1]], loopback=1), drives)
    swapped = record(drives, PATHS, loopback=1)
    with pytest.warns(SceneWarning, match="repeats: those of source 0"):
        measure(swapped, drives.sum(axis=1), sources=1)


def test_pyfar_signals_bring_their_rate():
    pyfar = pytest.importorskip("pyfar")
    takes = [pyfar.Signal(each.T, RATE) for each in takes_of(SWEEP)]
    assert error_db(measure(takes, pyfar.Signal(SWEEP, RATE), sample_rate=None), PATHS) < -50


@pytest.mark.filterwarnings("ignore::quietzone.analysis.ControlWarning")
def test_results_rerun_from_the_files_and_keep_the_warnings(tmp_path):
    folder = tmp_path / "lab"
    folder.mkdir()
    for name, samples in zip("abx", [*takes_of(SWEEP, loopback=None), SWEEP], strict=True):
        soundfile.write(folder / f"{name}.wav", samples, RATE, "PCM_24")
    with pytest.warns(SceneWarning, match="timing"):
        measured = MeasuredAcoustics.from_sweeps(
            [folder / "a.wav", folder / "b.wav"], folder / "x.wav", sources=2, receivers=3
        )
    results = evaluate(scene_of(measured), {"MPC": MultipointControl()}, [200], iterations="steady")
    save(results, tmp_path / "results.nc")
    moved = shutil.move(folder, tmp_path / "moved")
    loaded = load(tmp_path / "results.nc")
    assert any("cannot be told from the sound's travel time" in each for each in cautions(loaded))
    np.testing.assert_allclose(rerun(loaded, data=moved).noise_reduction, results.noise_reduction)
    soundfile.write(moved / "x.wav", SWEEP / 2, RATE, "PCM_24")
    with pytest.raises(ValueError, match="holds other data"):
        rerun(loaded, data=moved)


def test_bad_input_names_its_cause(tmp_path):
    takes = takes_of(SWEEP)
    bare = takes_of(SWEEP, loopback=None, latency=6000, tail=8000)
    broken = takes[1].copy()
    broken[77, 2] = np.nan
    soundfile.write(tmp_path / "fast.wav", SWEEP, 2 * RATE)
    hiss = np.random.default_rng(0).normal(size=(20_000, 4))
    unwired = [np.column_stack([each, np.zeros(len(each))]) for each in bare]
    cases = [
        ("3 takes for 2 sources", [*takes, takes[0]], SWEEP, {}),
        ("has 4 channels, but 3 receivers need 3.*loopback=", takes, SWEEP, {"loopback": None}),
        ("loopback already takes the latency off", takes, SWEEP, {"latency": 0.01}),
        ("loopback is 4", takes, SWEEP, {"loopback": 4}),
        ("does not hold a copy of the excitation", unwired, SWEEP, {}),
        ("NaN or infinity at sample 77 of channel 2", [takes[0], broken], SWEEP, {}),
        ("its transpose", [each.T for each in takes], SWEEP, {}),
        ("sample rates differ", takes, tmp_path / "fast.wav", {}),
        (r"not in takes\[1\]", [takes[0], hiss], SWEEP, {}),
        (r"not in takes\[0\]", takes, NOISE, {}),
        (r"not in takes\[0\]", bare, sweep(1.3), {"loopback": None}),
        ("lacks 0.[34]", [each[:5500] for each in takes_of(SWEEP, latency=300)], SWEEP, {}),
        ("is silent", takes, 0 * SWEEP, {}),
        ("is a tone", takes, np.sin(0.3 * np.arange(8000)), {}),
        ("sound at the same time", takes[0], np.column_stack([SWEEP, SWEEP[::-1]]), {}),
        ("holds 1 plays.*2 sources make 2", takes[0], SWEEP, {}),
        ("2 plays of the excitation that sound different", np.vstack(takes), SWEEP, {"sources": 1}),
    ]
    for message, given, excitation, options in cases:
        with pytest.raises(ValueError, match=message):
            measure(given, excitation, **options)
    with pytest.raises(TypeError, match="give sample_rate="):
        measure(takes, SWEEP, sample_rate=None)
    for name, options in ("a.mp3", {}), ("a.wav", {"high": 30_000}), ("a.wav", {"amplitude": 2}):
        with pytest.raises(ValueError, match="give"):
            write_sweeps(tmp_path / name, **options)


def in_turn(repeats=1, **options):
    """An excitation with a channel for each source, and its take. Each sweep and its pause last 11,000 samples."""
    drives = np.kron(np.eye(2), np.tile(np.pad(SWEEP, (0, 3000)), repeats)[:, None])
    return drives, record(drives, PATHS, **{"latency": 300, "loopback": 1, "noise": 1e-4, "tail": 0} | options)


def test_a_late_recorder_loses_a_repeat_or_is_told_the_true_count(tmp_path):
    options = {"sources": 2, "sample_rate": RATE, "duration": 1.5, "pause": 0.5}
    played = soundfile.read(write_sweeps(tmp_path / "sweeps.wav", **options))[0]
    take = record(played, PATHS, latency=777, loopback=1, noise=1e-4, tail=0)[: len(played) + 1177]
    measured = measure(take[9000:], played)
    assert measured.quality.repeats.values.tolist() == [1, 2]
    assert error_db(measured, PATHS) < -50
    with pytest.raises(ValueError, match=r"holds 3 plays where the excitation has 4.*from before it starts"):
        measure(take[18_000:], played)


def test_crosstalk_is_no_loopback_but_a_filtered_and_noisy_cable_is():
    (take,) = takes_of(SWEEP, PATHS[:, :1])
    hiss = np.random.default_rng(1).normal(size=len(take))
    coupled = signal.sosfilt(signal.butter(1, 20, "highpass", fs=RATE, output="sos"), take[:, 3])
    measured = measure(np.column_stack([take[:, :3], coupled + 0.03 * hiss]), SWEEP, sources=1)
    assert measured.quality.latency.item() * RATE == pytest.approx(LATENCIES[0], abs=0.1)
    with pytest.raises(ValueError, match=r"channel 3 .* crosstalk"):
        measure(np.column_stack([take[:, :3], 3e-3 * take[:, 0] + 1e-4 * hiss]), SWEEP, sources=1)


def test_a_drift_too_large_to_correct_is_blamed_on_the_clocks():
    with pytest.raises(ValueError, match=r"clock differs from the player's by \+(199|200)\d ppm"):
        measure(takes_of(REPEATED, PATHS[:, :1], drift=2e-3), REPEATED, sources=1)


@pytest.mark.parametrize("lost", [1, 16])
def test_samples_lost_between_two_loudspeakers_are_corrected_by_the_loopback(lost):
    drives, take = in_turn()
    with pytest.warns(SceneWarning, match=f"jumps by -{lost}.0 samples before source 1"):
        measured = measure(np.delete(take, slice(11_000, 11_000 + lost), axis=0), drives)
    assert error_db(measured, PATHS) < -50


def test_one_loudspeaker_does_not_pass_for_two():
    takes = takes_of(SWEEP, PATHS[:, [0, 0]])
    with pytest.warns(SceneWarning, match="0 and 1 have the same paths"):
        measure(takes, SWEEP)
    with pytest.raises(ValueError, match="for source 1, holds the same samples as the take for source 0"):
        measure([takes[0], takes[0]], SWEEP)


def test_linear_sound_that_is_cut_off_is_no_distortion():
    (take,) = takes_of(SWEEP, PATHS[:, :1])
    assert measure(take, SWEEP, sources=1, length=0.01).quality.distortion.max() < -40
    take[:, 3] = np.roll(take[:, 3], 45)
    with pytest.warns(SceneWarning, match="before time 0"):
        assert measure(take, SWEEP, sources=1).quality.distortion.max() < -30
