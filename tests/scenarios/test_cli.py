import os
import signal
import subprocess
import sys
import time
import tomllib
from contextlib import contextmanager
from pathlib import Path

import pytest
import xarray as xr

from quietzone.analysis import load
from quietzone.scenarios.cli import main

COMMAND = str(Path(sys.executable).with_name("quietzone"))
SCENARIO = """
import os, time
from quietzone.control import MultipointControl
from quietzone.scene import *

class Waiting(MultipointControl):
    def weights(self, knowledge):
        while knowledge.frequency > 350 and os.path.exists("wait"):
            time.sleep(0.05)
        return super().weights(knowledge)

def run(study):
    microphones = MicrophoneArray.sphere(8, 0.2, snr_db=20)
    scene = Scene(Ball(0.1), microphones, LoudspeakerArray.sphere(4, 1), NoiseSource((3, 0, 0)))
    study.evaluate("mine", scene, {"=a<b>": Waiting()}, range(100, 501, 50), iterations=100, trials=2)
"""


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "mine.py").write_text(SCENARIO)
    return tmp_path


@pytest.mark.parametrize("argument", ["list", "--help", "--version"])
def test_quick_commands_do_not_import_the_numerical_stack(argument):
    done = subprocess.run([sys.executable, "-X", "importtime", COMMAND, argument], capture_output=True, text=True)
    assert done.returncode == 0
    assert "quietzone.scenarios.catalogue" in done.stderr
    assert "numpy" not in done.stderr


@pytest.mark.slow
def test_the_package_gives_its_parts_and_its_version(tmp_path):
    code = "import quietzone as q; print(q.__version__, q.scene.Scene.__name__, q.control.Kernel(), q.analysis.plot)"
    version = tomllib.loads((Path(__file__).parents[2] / "pyproject.toml").read_text())["project"]["version"]
    assert subprocess.check_output([sys.executable, "-c", code], cwd=tmp_path, text=True).startswith(f"{version} Scene")
    assert subprocess.check_output([COMMAND, "--version"], text=True) == f"quietzone {version}\n"


@pytest.mark.slow
def test_run_show_and_plot(folder, capsys):
    assert main(["run", "mine.py", "--out", "a"]) == 0
    subprocess.run([COMMAND, "run", "mine.py", "--out", "b", "--workers", "2"], check=True)
    xr.testing.assert_identical(load("a/mine.nc"), load("b/mine.nc"))
    assert "=a<b>" in capsys.readouterr().out
    assert main(["show", "a/mine.nc", "--csv"]) == 0
    assert capsys.readouterr().out.splitlines()[1].startswith("'=a<b>,-")
    assert main(["plot", "a/mine.nc", "b/mine.nc", "--out", "figures"]) == 0
    assert {"by-frequency.png", "convergence.png", "a-mine-field.png"} <= {f.name for f in folder.glob("figures/*")}


@contextmanager
def running_until_pieces(folder, count, *flags):
    # A shell starts background jobs with Ctrl-C ignored, and children inherit that.
    options = {"start_new_session": True, "preexec_fn": lambda: signal.signal(signal.SIGINT, signal.SIG_DFL)}
    with subprocess.Popen([COMMAND, "run", "mine.py", *flags], stderr=subprocess.PIPE, text=True, **options) as running:
        try:
            deadline = time.monotonic() + 200
            while len(list(folder.glob("results/.mine.pieces/*/[0-9]*.npz"))) < count:
                assert running.poll() is None and time.monotonic() < deadline
                time.sleep(0.05)
            yield running
        finally:
            running.kill()


@pytest.mark.slow
@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGKILL])
def test_an_interrupted_run_resumes_and_a_second_run_is_refused(folder, capsys, stop):
    (folder / "wait").touch()
    with running_until_pieces(folder, 3) as running:
        assert main(["run", "mine.py"]) == 1
        assert "another run is writing" in capsys.readouterr().err
        running.send_signal(stop)
        assert "Traceback" not in running.communicate(timeout=60)[1]
    assert not (folder / "results/mine.nc").exists()
    (folder / "wait").unlink()
    assert main(["run", "mine.py"]) == main(["run", "mine.py", "--out", "fresh"]) == 0
    xr.testing.assert_identical(load("results/mine.nc"), load("fresh/mine.nc"))
    assert not (folder / "results/.mine.pieces").exists()


@pytest.mark.slow
def test_ctrl_c_ends_workers_without_a_traceback(folder):
    (folder / "wait").touch()
    with running_until_pieces(folder, 1, "--workers", "2") as running:
        os.killpg(running.pid, signal.SIGINT)
        errors = running.communicate(timeout=100)[1]
    assert (running.returncode, "Traceback" in errors) == (130, False)


def test_an_earlier_result_is_kept_if_it_differs(folder):
    assert main(["run", "mine.py"]) == main(["run", "mine.py"]) == 0
    (folder / "mine.py").write_text(SCENARIO.replace("trials=2", "trials=1"))
    assert main(["run", "mine.py"]) == 0
    trials = {file.name: load(file).sizes["trial"] for file in folder.glob("results/*.nc")}
    assert trials == {"mine.nc": 1, "mine.earlier-1.nc": 2}


def test_protected_output_is_found_before_the_work(folder, capsys):
    (folder / "results").mkdir()
    (folder / "results/mine.nc").touch(0o444)
    assert main(["run", "mine.py"]) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert "write-protected" in line


@pytest.mark.slow
def test_a_console_that_lacks_a_letter(folder):
    (folder / "mine.py").write_text(SCENARIO.replace("=a<b>", "β"), encoding="utf-8")
    assert b"\\u03b2" in subprocess.check_output(
        [COMMAND, "run", "mine.py"], env=os.environ | {"PYTHONIOENCODING": "cp1252"}
    )


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["run", "papr"], "papr is neither a scenario nor a file"),
        (["run", "bad.py"], "bad.py, line 2: radius is -1"),
        (["run", "mine.py", "--out", "bad.py"], "give a folder"),
        (["show", "mine.py"], "not a quietzone result"),
        (["plot", "absent.nc"], "does not exist"),
        (["copy", "paper", "mine.py"], "exists already"),
    ],
)
def test_errors_are_one_line(folder, capsys, arguments, message):
    (folder / "bad.py").write_text("from quietzone.scene import Ball\nBall(-1)\n")
    assert main(arguments) == 1
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line


SWEPT = """
def run(study):
    microphones = MicrophoneArray.sphere(8, 0.2, snr_db=20)
    scene = Scene(Ball(0.1), microphones, LoudspeakerArray.sphere(4, 1), NoiseSource((3, 0, 0)))
    def build(kind):
        return scene, {"a": Waiting() if kind == "waiting" else MultipointControl()}
    study.sweep_broadband("mine", build, {"kind": ["plain", "waiting"]}, duration=1, taps=16, trials=2)
"""


@pytest.mark.slow
def test_a_killed_broadband_sweep_resumes(folder):
    (folder / "mine.py").write_text(SCENARIO + SWEPT)
    (folder / "wait").touch()
    with running_until_pieces(folder, 2) as running:
        running.kill()
    (folder / "wait").unlink()
    assert main(["run", "mine.py"]) == main(["run", "mine.py", "--out", "fresh"]) == 0
    xr.testing.assert_identical(load("results/mine.nc"), load("fresh/mine.nc"))
