"""`quietzone sweeps` and `quietzone assess`, on the files that the owner of a simulated rig would have."""

import re
import shutil

import numpy as np
import pytest
import soundfile
from recordings import LOUDSPEAKERS, RECEIVERS, ROOM, recorded, simulated
from sweep_takes import record

from quietzone import scene as qs
from quietzone.analysis import evaluate_broadband, load, summary
from quietzone.control import MultipointControl, RemoteMicrophoneControl
from quietzone.scenarios import assessment
from quietzone.scenarios.cli import main

RATE = 4000
SWEEPS = "sweeps sweeps.wav --loudspeakers 3 --loopback --sample-rate 4000 --duration 1 --pause 0.3"
# The recording holds the ears, a useless sensor, the microphones, and then the two good sensors.
ASSESS = "assess drive.wav --references 2,7-8 --microphones 3-6 --scored 0,1 --taps 96 --latency 0"
PATHS = "--takes take.wav --excitation sweeps.wav --loopback 6"


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    folder = tmp_path_factory.mktemp("rig")
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        assert main(SWEEPS.split()) == 0
    played, _ = soundfile.read(folder / "sweeps.wav")
    paths = ROOM.impulse_responses(LOUDSPEAKERS, np.roll(RECEIVERS, 2, axis=0), sample_rate=RATE).values
    take = record(played[:, :3], paths, latency=777.3, square=0.02, loopback=0.6)
    soundfile.write(folder / "take.wav", take, RATE, "FLOAT")
    rig = recorded(RATE)
    useless = np.random.default_rng(1).normal(size=len(rig.references))
    channels = [rig.disturbances[:, 4:], useless, rig.disturbances[:, :4], rig.references]
    soundfile.write(folder / "drive.wav", np.column_stack(channels), RATE, "FLOAT")
    return folder


@pytest.fixture
def folder(files, tmp_path, monkeypatch):
    shutil.copytree(files, tmp_path / "rig")
    monkeypatch.chdir(tmp_path / "rig")
    return tmp_path / "rig"


@pytest.mark.slow
def test_sweeps_and_a_recording_give_what_the_simulated_scene_does_and_a_report(folder, capsys):
    assert main(f"{ASSESS} {PATHS}".split()) == 0
    printed = capsys.readouterr()
    assert not printed.err
    assert re.search(r"With references (7, 8|8, 7), a causal filter", printed.out)
    assert "the largest cause is" in printed.out
    page = (folder / "results/report.html").read_text()
    for heading in ("Loss budget", "References", "Measured paths"):
        assert f"<h2>{heading}</h2>" in page

    controllers = {"Multipoint": MultipointControl(), "Remote microphones": RemoteMicrophoneControl()}
    settings = {"sample_rate": 2000, "taps": 96, "duration": 12, "max_frequency": 800}
    direct = summary(evaluate_broadband(simulated(recorded(RATE)), controllers, **settings)).noise_reduction
    assert direct.max() < -6
    np.testing.assert_allclose(summary(load("results/results.nc")).noise_reduction, direct, atol=1)

    for name, place in {"drive.wav": "noise", "take.wav": "paths", "sweeps.wav": "paths"}.items():
        (folder / place).mkdir(exist_ok=True)
        (folder / name).rename(folder / place / name)
    assert main(["rerun", "results/results.nc", "--data", "paths", "--data", "noise"]) == 0


@pytest.mark.parametrize(
    ("order", "options"),
    [
        ([0, 1, 2, 3, 4, 5, 6], "--loopback 6"),  # the microphones alone
        ([6, 0, 1, 2, 3, 4, 5], "--loopback 0"),
        ([0, 1, 6, 2, 3, 4, 5, 7, 7], "--loopback 2"),  # the recording's inputs, with one of them rewired
        ([6, 0, 1, 7, 2, 3, 4, 5, 7, 7], "--loopback 0"),  # and with one more
        ([5, 4, 3, 2, 1, 0, 7, 6], "--loopback 7 --take-channels 3,2,1,0,5,4"),
    ],
)
def test_each_microphone_gets_its_own_path_however_the_take_is_laid_out(folder, monkeypatch, order, options):
    take = np.pad(soundfile.read("take.wav")[0], [(0, 0), (0, 1)])
    soundfile.write("take.wav", take[:, order], RATE, "FLOAT")
    scenes = []

    def stop(scene, **settings):
        scenes.append(scene)
        raise RuntimeError("far enough")

    monkeypatch.setattr(assessment, "multiple_coherence", stop)
    assert main(f"{ASSESS} --takes take.wav --excitation sweeps.wav {options}".split()) == 1
    paths = scenes[0].acoustics
    found = paths.transfer(paths.sources, paths.receivers, [100, 250])
    true = ROOM.transfer(LOUDSPEAKERS, RECEIVERS, [100, 250])
    assert np.linalg.norm(found - true) < 0.03 * np.linalg.norm(true)


def test_the_noise_is_in_pascals_and_begins_at_the_start_that_is_given(folder, monkeypatch):
    scenes = []

    def stop(scene, **settings):
        scenes.append(scene)
        raise RuntimeError("far enough")

    monkeypatch.setattr(assessment, "multiple_coherence", stop)
    assert main(f"{ASSESS} {PATHS} --gain 0.2 --start 10".split()) == 1
    results = evaluate_broadband(scenes[0], {"MPC": MultipointControl()}, taps=16, bound=False)
    assert results.time[-1] == 2
    scored = slice(round(RATE * (10 + results.leq_start.item())), round(RATE * (10 + results.leq_end.item())))
    pascals = 0.2 * soundfile.read("drive.wav")[0][scored, :2]
    expected = 20 * np.log10(pascals.std() / 2e-5)
    assert results.level_before.sel(weighting="Z").item() == pytest.approx(expected, abs=0.1)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--microphones 3,9", "--microphones names channel 9, but the recording has 9"),
        ("--max-frequency 1500", "give a --sample-rate of at least 3750"),
        ("--scored 6", "channel 6 is in --microphones and in --scored"),
        ("--microphones 3-5", "fit neither the 5 microphones nor the recording's 9 channels"),
        ("--loopback 7", "--loopback is 7, but take.wav has 7 channels"),
        ("--take-channels 0-4", "channels names 5, but there are 6 receivers"),
        ("--take-channels 1-6", "channel 6 is both the loopback and a receiver"),
        ("--take-channels 0-4,7", "channels names 7, but .* has 7 channels"),
        ("--excitation none.wav", "none.wav"),
        ("--out drive.wav", "which is a file"),
    ],
)
def test_a_mistake_is_one_line_that_names_it(folder, capsys, options, message):
    assert main(f"{ASSESS} {PATHS} {options}".split()) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert re.search(message, line)


@pytest.mark.parametrize("channels", ["6-3", "a", "1,,2", "0-99999999", "1-"])
def test_channels_that_cannot_be_read_are_refused(capsys, channels):
    with pytest.raises(SystemExit):
        main(f"{ASSESS} {PATHS} --microphones {channels}".split())
    assert "argument --microphones" in capsys.readouterr().err


def test_sweeps_are_those_of_the_function_and_never_replace_a_file(folder, capsys):
    qs.write_sweeps("same.wav", sources=3, loopback=True, sample_rate=RATE, duration=1, pause=0.3)
    assert main(["sweeps", "sweeps.wav"]) == 1
    assert "exists already" in capsys.readouterr().err
    np.testing.assert_array_equal(soundfile.read("sweeps.wav")[0], soundfile.read("same.wav")[0])


def test_the_settings_that_remedies_name_reach_the_run(folder, monkeypatch):
    calls = []

    def stop(study, name, scene, controllers, **settings):
        calls.append((controllers["Multipoint"].step_size, settings["damping"], settings["max_rise_db"]))
        raise RuntimeError("far enough")

    monkeypatch.setattr(assessment.Study, "evaluate_broadband", stop)
    options = "--microphones 3-6 --scored 0,1 --step-size 0.1 --damping 0.01 --max-rise-db 6"
    assert main(f"assess drive.wav {options} {PATHS}".split()) == 1
    assert calls == [(0.1, 0.01, 6)]
