"""Runs on a user's own recording of the references and the disturbances."""

import pickle
import re
import subprocess
import sys

import matplotlib.pyplot as plt
import numpy as np
import pytest
import recordings
import scipy.signal
import soundfile
import xarray as xr
from recordings import convolved, recorded
from sounds import MPC

from quietzone import control as qc
from quietzone import scene as qs
from quietzone.analysis import (
    describe_budget,
    evaluate,
    evaluate_broadband,
    export_filters,
    load,
    loss_budget,
    multiple_coherence,
    plot,
    pressure_field,
    rank_references,
    rerun,
    save,
    summary,
    sweep_broadband,
    write_audio,
    write_report,
)
from quietzone.analysis.reporting import html_report
from quietzone.analysis.reporting.findings import answer
from quietzone.analysis.reporting.tables import summary_text

SETTINGS = {"taps": 64, "max_frequency": 600}
GEOMETRIC = {"total": qc.TotalKernelControl(), "learned": qc.LearnedKernelControl()}
REMOTE = {"remote": qc.RemoteMicrophoneControl()}


def run(scene, controllers=MPC, **options):
    return evaluate_broadband(scene, controllers, **SETTINGS | options)


def levels(results):
    return summary(results).noise_reduction.values


def test_the_result_is_what_the_final_filter_does_to_the_raw_recording():
    rig = recorded()
    units = np.array([1e-3, 50.0])
    noise = qs.RecordedNoise(rig.references * units + 7, rig.disturbances, 2000)
    found = run(rig.scene(noise, scored=[4, 5]), latency=0.001)
    delayed = np.pad(found.filter.values[0, 0], [(0, 0), (0, 0), (2, 0)])
    secondary = recordings.ROOM.impulse_responses(recordings.LOUDSPEAKERS, recordings.EARS, sample_rate=2000)
    before = rig.disturbances[:, 4:]
    after = before + convolved(secondary, convolved(delayed, rig.references * units))
    expected = 10 * np.log10(np.mean(after[-6000:] ** 2) / np.mean(before[-6000:] ** 2))
    assert expected < -6
    assert levels(found) == pytest.approx([expected], abs=0.3)
    assert found.time[-1] == 12


@pytest.mark.slow
@pytest.mark.parametrize("sample_rate", [2000, 11_025])
def test_a_scene_and_its_own_recording_agree(sample_rate):
    methods = MPC | GEOMETRIC | REMOTE | {"lms": qc.FxLMSControl()}
    methods["virtual"] = qc.LearnedKernelControl(virtual_microphones="auto")
    direct = run(recordings.simulated(recorded(sample_rate)), methods, duration=12)
    found = run(recorded(sample_rate).scene(scored=[4, 5]), methods)
    assert levels(found) == pytest.approx(levels(direct), abs=1)
    assert found.causal_bound.item() == pytest.approx(direct.causal_bound.item(), abs=1)


def test_infrasound_from_the_references_noise_is_not_scored():
    """A path that is 30 dB louder below 15 Hz changes neither the score nor the bound."""
    low_pass = scipy.signal.firwin(801, 8, window=("kaiser", 9), fs=2000)
    responses = np.zeros((1, 2, 801))
    responses[0, 0, 12] = responses[0, 1, 4] = 1
    found = []
    for boost in (0, 30):
        paths = qs.MeasuredAcoustics(responses + [[0], [boost]] * low_pass, 2, 1, 2000, latency=0)
        scene = paths.scene_by_channel(loudspeakers=[1], noise=0, microphones=[0])
        results = run(scene.replace(references=qs.DirectReference(snr_db=20)), taps=16, duration=6)
        found.append([levels(results).item(), results.causal_bound.item()])
    assert found[1] == pytest.approx(found[0], abs=0.3)


@pytest.mark.slow
def test_controllers_without_geometry_need_no_positions():
    methods = MPC | REMOTE | {"lms": qc.FxLMSControl()}
    placed, bare = (
        run(recorded(2000, 4, each).scene(scored=[4, 5]), methods, duration=2, bound=False) for each in (True, False)
    )
    assert levels(bare) == pytest.approx(levels(placed), abs=1e-6)
    assert levels(bare).max() < -3
    with pytest.raises(ValueError, match="no positions"):
        run(recorded(2000, 4, False).scene(), GEOMETRIC)


def test_scored_channels_are_kept_out_of_the_loop():
    rig = recorded(2000, 4)
    other = rig._replace(disturbances=rig.disturbances * [1, 1, 1, 1, -2, 0.5])
    with pytest.warns(UserWarning, match="louder"):
        spoilt = run(other.scene(scored=[4, 5]), bound=False)
    np.testing.assert_allclose(spoilt.filter, run(rig.scene(scored=[4, 5]), bound=False).filter, atol=1e-6)


@pytest.mark.parametrize(
    ("sample_rate", "settings"),
    [(44_100, {}), (51_200, {"sample_rate": 48_000}), (8000, {"sample_rate": 8000, "control_rate": 2000}), (1000, {})],
)
def test_levels_are_those_of_the_whole_recording_at_any_rate(sample_rate, settings):
    """One tone is controlled, and one that lies above the band is left as it is."""
    time = np.arange(3 * sample_rate) / sample_rate
    high = 3000 if sample_rate > 1000 else 430
    hum, whine = np.sin(2 * np.pi * 100 * time), 0.1 * np.sin(2 * np.pi * high * time)
    paths = qs.MeasuredAcoustics(np.eye(1, 64, 8)[None], 1, 1, 4000)
    noise = qs.RecordedNoise(np.cos(2 * np.pi * 100 * time), hum + whine, sample_rate, gain=0.2)
    found = run(paths.scene_by_channel(loudspeakers=[0], microphones=[0], noise=noise), taps=16, **settings)
    expected = 10 * np.log10(0.2**2 * np.array([1.01, 0.01]) / 2 / 4e-10)
    assert found.level_before.sel(weighting="Z").item() == pytest.approx(expected[0], abs=0.02)
    assert found.level_after.sel(weighting="Z").item() == pytest.approx(expected[1], abs=0.1)
    assert found.band_level_after.idxmax("band").item() == pytest.approx(high, rel=0.1)


@pytest.mark.parametrize(("lead", "lowest", "highest"), [(0.004, -100, -20), (-0.004, -1, 0.5)])
def test_resampling_does_not_let_a_controller_hear_the_future(lead, lowest, highest):
    generator = np.random.default_rng(1)
    wide = scipy.signal.sosfilt(scipy.signal.butter(10, 650, fs=16_000, output="sos"), generator.normal(size=70_000))
    hiss = 0.003 * generator.normal(size=64_000)
    noise = qs.RecordedNoise(wide[1000:65_000] + hiss, np.roll(wide, round(lead * 16_000))[1000:65_000], 16_000)
    paths = qs.MeasuredAcoustics(np.eye(1, 64, 2)[None], 1, 1, 2000)
    scene = paths.scene_by_channel(loudspeakers=[0], microphones=[0], noise=noise)
    assert lowest < levels(run(scene, taps=32, max_frequency=800)).item() < highest


@pytest.mark.slow
def test_without_scored_points_results_say_that_they_are_of_the_microphones(tmp_path):
    rig = recorded(2000, 4, False)
    found = run(rig.scene())
    xr.testing.assert_allclose(found.noise_reduction, found.microphone_reduction, atol=1e-3)
    save(found, tmp_path / "a.nc")
    write_report(load(tmp_path / "a.nc"), tmp_path / "a.html")
    assert summary(found).scored_at == "the error microphones"
    assert "scored at the error microphones" in summary_text(found)
    assert "say nothing of any other place" in (tmp_path / "a.html").read_text()
    assert "scored_at" not in run(rig.scene(scored=[5]), bound=False).attrs


def test_multipoint_control_is_not_held_back_where_the_microphones_are_the_region():
    placed, bare = (run(recorded(2000, 4, each).scene(microphones=[0, 1]), bound=False) for each in (True, False))
    elsewhere = run(recorded(2000, 4).scene(microphones=[0, 1], scored=[4]), bound=False)
    assert levels(bare) == pytest.approx(levels(placed), abs=1e-6)
    assert summary(placed).effort > summary(elsewhere).effort


def test_published_primary_and_secondary_paths_need_only_error_microphones():
    responses = np.zeros((1, 2, 64))
    responses[0, 0, 20] = responses[0, 1, 5] = 1
    scene = qs.MeasuredAcoustics(responses, 2, 1, 2000).scene_by_channel(loudspeakers=[1], noise=0, microphones=[0])
    assert levels(run(scene, duration=3)) < -30
    with pytest.warns(qs.SceneWarning, match="could silence all"):
        assert evaluate(scene, MPC, [200]).scored_at == "the error microphones"


def test_without_references_control_is_by_feedback():
    hum = np.sin(2 * np.pi * 120 * np.arange(16_000) / 4000) + 0.01 * np.random.default_rng(0).normal(size=16_000)
    paths = qs.MeasuredAcoustics(np.eye(1, 64, 4)[None], 1, 1, 2000)
    noise = qs.RecordedNoise(disturbances=hum, sample_rate=4000)
    scene = paths.scene_by_channel(loudspeakers=[0], microphones=[0], noise=noise)
    assert scene.has_internal_model
    assert levels(run(scene)) == pytest.approx([10 * np.log10(2e-4)], abs=2)


def test_recorded_microphones_can_be_the_references():
    rig = recorded(2000, 4)
    from_channels = rig.scene(qs.RecordedNoise(disturbances=rig.disturbances, sample_rate=2000, gain=4), references=[5])
    as_recorded = rig.scene(qs.RecordedNoise(rig.disturbances[:, 5], rig.disturbances, 2000, gain=4))
    np.testing.assert_allclose(run(from_channels).filter, run(as_recorded).filter, atol=1e-9)


def test_a_silent_end_is_not_scored():
    rig = recorded(2000, 4)
    padded = (np.pad(each - each.mean(axis=0), [(0, 8000), (0, 0)]) for each in (rig.references, rig.disturbances))
    found = run(rig.scene(qs.RecordedNoise(*padded, 2000)), bound=False)
    assert found.leq_end.item() == pytest.approx(4, abs=0.3)


def test_start_and_duration_choose_a_part():
    rig = recorded()
    later = run(rig.scene(rig.noise(start=8)), duration=2)
    cut = run(rig.scene(qs.RecordedNoise(rig.references[16_000:], rig.disturbances[16_000:], 2000)), duration=2)
    assert levels(later) == pytest.approx(levels(cut), abs=0.05)
    assert later.noise_power.values == pytest.approx(cut.noise_power.values, rel=1e-3)


@pytest.mark.slow
def test_results_of_files_are_rerun_elsewhere(tmp_path):
    rig = recorded(11_025, 3)
    both = np.hstack([rig.disturbances, rig.references]) / 10
    soundfile.write(tmp_path / "drive.wav", both, 11_025, "PCM_24")
    np.save(
        tmp_path / "paths.npy", rig.paths.impulse_responses(rig.paths.sources, rig.paths.receivers, sample_rate=4000)
    )
    paths = qs.MeasuredAcoustics.from_file(tmp_path / "paths.npy", sources=3, receivers=6, sample_rate=4000)
    file = tmp_path / "drive.wav"
    noise = qs.RecordedNoise(file, file, reference_channels=[6, 7], disturbance_channels=range(6))
    found = run(rig._replace(paths=paths).scene(noise))
    assert levels(found) == pytest.approx(levels(run(rig.scene())), abs=0.05)
    save(found, tmp_path / "a.nc")
    (tmp_path / "moved").mkdir()
    for name in ("drive.wav", "paths.npy"):
        (tmp_path / name).rename(tmp_path / "moved" / name)
    with pytest.raises(FileNotFoundError, match="missing"):
        rerun(found)
    code = "import sys; from quietzone.scenarios.cli import main; sys.exit(main())"
    subprocess.run([sys.executable, "-c", code, "rerun", "a.nc", "--data", "moved"], cwd=tmp_path, check=True)


def test_results_of_arrays_are_rerun_swept_heard_and_exported(tmp_path):
    rig = recorded(11_025, 3)
    scene = rig.scene(scored=[5])
    found = run(pickle.loads(pickle.dumps(scene)))
    xr.testing.assert_equal(rerun(found, data=[rig.paths, rig.noise()]), found)
    swept = sweep_broadband(lambda: (scene, MPC), {"taps": [16, 64]}, max_frequency=600)
    assert levels(swept.sel(taps=64)) == pytest.approx(levels(found))
    export_filters(found, tmp_path / "filters.csv")
    before, after = (soundfile.read(each)[0] for each in write_audio(found, tmp_path, duration=3, sample_rate=11_025))
    assert np.corrcoef(before, rig.disturbances[:, 5])[0, 1] > 0.9999
    assert 10 * np.log10(np.var(after[-8000:]) / np.var(before[-8000:])) == pytest.approx(levels(found).item(), abs=0.5)
    with pytest.raises(ValueError, match="known only at its receivers"):
        pressure_field(found, recordings.EARS, frequency=100)


@pytest.mark.parametrize(
    ("act", "message"),
    [
        (lambda rig: run(rig.scene(), duration=5), "lasts only 4 s"),
        (lambda rig: run(rig.scene(), taps=2048), "too short for 2048 taps"),
        (lambda rig: evaluate(rig.scene(), MPC, [100]), "serves evaluate_broadband"),
        (lambda rig: rig.scene(rig.noise(disturbance_channels=[0, 1, 2])), "3 channels, but the scene has 4 micro"),
        (lambda rig: rig.scene().replace(noise=[rig.noise(), rig.noise()]), "holds all the noise"),
        (lambda rig: rig.scene().replace(exterior=qs.Shell()), "exterior is given"),
        (
            lambda rig: rig.scene(rig.noise(disturbance_channels=range(4))).replace(region=qs.Points(recordings.EARS)),
            "not recorded at the scoring point",
        ),
        (
            lambda rig: rig.scene().replace(
                microphones=qs.MicrophoneArray(recordings.MICROPHONES, tolerance=qs.Tolerance(gain_db=1))
            ),
            "holds the real one",
        ),
    ],
)
def test_what_a_recording_cannot_give_is_refused(act, message):
    with pytest.raises(ValueError, match=message):
        act(recorded(2000, 4))


def delayed_noise(*, lead=20, hiss=0.03, seconds=2, units=1.0, **options):
    """Two sources at 2 kHz, which two sensors hear `lead` samples before three microphones, with an echo."""
    generator = np.random.default_rng(0)
    band_pass = scipy.signal.butter(4, (40, 400), "bandpass", fs=2000, output="sos")
    sources = scipy.signal.sosfilt(band_pass, generator.normal(size=(2000 * seconds + 200, 2)), axis=0)
    sources /= sources.std()
    heard = np.roll(sources, lead, axis=0) @ [[1, 0.3, 0.7], [0.4, -1, -0.3]] + np.roll(sources[:, :1], 12, axis=0)
    sensors = sources + hiss * generator.normal(size=sources.shape)
    return qs.RecordedNoise(sensors[200:] * units, heard[200:], 2000, **options)


def two_by_two(noise, path_gain=1.0, **options):
    responses = np.array([[1, 0.3], [0.3, 1], [0.6, 0.5]])[..., None] * np.eye(1, 16, 4)
    paths = qs.MeasuredAcoustics(responses, 2, 3, 2000, gain=path_gain)
    return paths.scene_by_channel(loudspeakers=[0, 1], microphones=[0, 1], noise=noise, **options)


@pytest.mark.parametrize("path_gain", [1, 20])
def test_a_calibration_changes_the_levels_but_neither_filters_nor_effort(path_gain):
    methods = MPC | REMOTE | {"lms": qc.FxLMSControl()}
    scenes = two_by_two(delayed_noise(), scored=[2]), two_by_two(delayed_noise(gain=20), path_gain, scored=[2])
    raw, calibrated = (run(each, methods, taps=24, duration=1, bound=False) for each in scenes)
    np.testing.assert_allclose(calibrated.filter, raw.filter, atol=1e-3)
    np.testing.assert_allclose(calibrated.effort, raw.effort, rtol=1e-3)
    np.testing.assert_allclose(calibrated.level_after - raw.level_after, 20 * np.log10(20), atol=0.01)


def test_references_in_very_different_units_control_alike():
    alike, apart = (run(two_by_two(delayed_noise(units=each)), taps=24, bound=False) for each in (1, [1e3, 1e-6]))
    assert levels(alike) < -15
    assert levels(apart) == pytest.approx(levels(alike), abs=0.1)


def with_paths_from(lowest, highest, noise):
    """Transfer functions in that band, in Hz."""
    frequencies = np.arange(lowest, highest + 1, 10.0)
    transfer = np.array([[1, 0.3], [0.3, 1], [0.6, 0.5]])[..., None] * np.exp(-2j * np.pi * frequencies * 0.002)
    paths = qs.MeasuredAcoustics.from_transfer(transfer, 2, 3, frequencies)
    return paths.scene_by_channel(loudspeakers=[0, 1], microphones=[0, 1], noise=noise)


def test_the_coherence_of_a_recording_does_not_depend_on_the_paths():
    narrow = multiple_coherence(with_paths_from(50, 500, delayed_noise()))
    xr.testing.assert_allclose(narrow, multiple_coherence(two_by_two(delayed_noise())))
    assert narrow.overall_reduction < -20


def test_a_silent_scored_channel_is_refused_by_name():
    rig = recorded(2000, 4)
    with pytest.warns(qs.SceneWarning, match="no sound in channel 5"):
        noise = qs.RecordedNoise(rig.references, rig.disturbances * [1, 1, 1, 1, 1, 0], 2000)
    rig.scene(noise, scored=[4])
    with pytest.raises(ValueError, match="channel 5 of the disturbances is scored, but has no sound"):
        rig.scene(noise, scored=[4, 5])


def test_references_keep_their_numbers_when_some_are_left_out():
    sensors = np.random.default_rng(0).normal(size=(4000, 4))
    noise = qs.RecordedNoise(sensors, np.roll(sensors[:, [1, 1, 1]], 8, axis=0) + 0.1 * sensors[:, :1], 2000)
    scene = two_by_two(noise, references=[3, 1])
    ranked = rank_references(scene, taps=8).reference.values
    assert ranked.tolist() == [1, 3]
    for each in (noise, scene.recorded_noise):
        assert each.with_references(ranked[:1]).powers[0] == pytest.approx(sensors[:, 1].var())


def test_a_run_that_passes_the_bound_is_said_to():
    found = run(two_by_two(delayed_noise()), taps=24, duration=1)
    for gap, words in ((2, "2.0 dB from the best"), (-2, "2.0 dB beyond the best")):
        found["causal_bound"].values[:] = levels(found) - gap
        assert words in answer(found)


def test_a_report_describes_a_recording_and_says_if_it_is_uncalibrated(tmp_path, monkeypatch):
    monkeypatch.setattr(html_report, "standard_figures", lambda named: [])
    raw, calibrated = (run(two_by_two(delayed_noise(gain=each)), taps=8, duration=0.5) for each in (1, 20))
    assert "uncalibrated" not in summary_text(calibrated)
    write_report(raw, tmp_path / "a.html", budget=False)
    page = (tmp_path / "a.html").read_text()
    assert "levels are uncalibrated" in page
    assert "Band noise" not in page
    assert page.lower().count("the bound is the best") == 1


def test_a_budget_is_labelled_with_its_weighting_and_at_its_levels():
    scene = two_by_two(delayed_noise())
    budget = loss_budget(run(scene, taps=24, duration=1, weighting="A", bound=False))
    assert describe_budget(budget).startswith("dB(A) ")
    ax = plot.loss_budget(budget)
    assert "dB(A)" in ax.get_xlabel()
    assert [ax.texts[-2].xy[0], ax.texts[-1].xy[0]] == [budget.start.item(), budget.reached.item()]
    plt.close(ax.figure)


@pytest.mark.parametrize(
    ("highest", "remedy"), [(300, "^measure or compute the paths over a wider band"), (600, "Hz, with max_frequency$")]
)
def test_a_budget_does_not_widen_the_band_past_the_paths(highest, remedy):
    scene = with_paths_from(100, highest, delayed_noise())
    found = run(scene, taps=32, min_frequency=100, max_frequency=300, bound=False)
    assert re.search(remedy, loss_budget(found).remedy.item())
