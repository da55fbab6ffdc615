"""What export_c writes, and what it refuses."""

import json
import os
import re
import shutil
import subprocess
import sys
import warnings

import numpy as np
import pytest
from firmware import SOURCES, WARNINGS, Board, compile_c, needs_compiler
from scenes import small_scene
from sounds import run

from quietzone import control as qc
from quietzone import scene as qs
from quietzone.analysis import embedded_controller, export_c, load, save, summary
from quietzone.analysis.export.firmware.c_text import with_prefix
from quietzone.scenarios.cli import main

SHORT = {"duration": 2, "taps": 32, "latency": 0.001, "bound": False}


@pytest.fixture(scope="module")
def results():
    return run(**SHORT)


@pytest.fixture(scope="module")
def hybrid():
    """With all that the source can leave out: feedback, an internal model, and both kinds of limit."""
    scene = small_scene(40)
    scene = scene.replace(
        references=[qs.MicrophoneArray([(-2.2, 0.4, 0.1)], snr_db=40), qs.InternalModel()],
        feedback=qs.Feedback(neutralization=qs.ExactPath()),
        noise=scene.noise[0].replace(level_db=70),
        loudspeakers=scene.loudspeakers.replace(max_level_db=80),
    )
    return run(scene, {"mpc": qc.MultipointControl(power_limit=10)}, **SHORT)


@pytest.fixture(scope="module")
def exports(results, hybrid, tmp_path_factory):
    folder = tmp_path_factory.mktemp("exports")
    export_c(results, folder / "plain")
    export_c(results, folder / "fixed", adapts=False, prefix="anc")
    export_c(hybrid, folder / "hybrid")
    return folder


def selftest(folder, program, *flags):
    sources = folder / "selftest/selftest.c", folder / "quietzone.c"
    compile_c(*flags, *WARNINGS, "-I", folder, *sources, "-lm", "-o", program)
    return subprocess.run([program], capture_output=True, text=True, check=False)


BUILDS = {
    "C99": ["-std=c99", "-O2", "-Wconversion", "-Wdouble-promotion", "-Wshadow"],
    "C++": ["-x", "c++", "-O1"],
    "sanitizers": ["-std=c99", "-O1", "-fsanitize=address,undefined", "-fno-sanitize-recover=all"],
    "fast-math": ["-std=gnu11", "-O3", "-ffast-math"],
}


@needs_compiler
@pytest.mark.parametrize("name", ["plain", "fixed", "hybrid"])
@pytest.mark.parametrize("build", [pytest.param(each, marks=[pytest.mark.slow] * (each != "C99")) for each in BUILDS])
def test_it_compiles_without_warnings_and_passes_its_self_test(exports, tmp_path, name, build):
    done = selftest(exports / name, tmp_path / "selftest", *BUILDS[build])
    assert (done.returncode, done.stdout, done.stderr) == (0, "Self-test passed\n", "")


@pytest.mark.cortex_m
@pytest.mark.parametrize("name", ["plain", "hybrid"])
def test_the_self_test_passes_on_an_emulated_cortex_m7(exports, tmp_path, name):
    folder, board, program = exports / name, SOURCES / "cortex_m7", tmp_path / "selftest.elf"
    core = "-mcpu=cortex-m7 -mthumb -mfloat-abi=hard -mfpu=fpv5-sp-d16 --specs=rdimon.specs"
    sources = board / "startup.c", folder / "quietzone.c", folder / "selftest/selftest.c"
    flags = "-std=c99", "-O2", *WARNINGS, *core.split(), "-T", board / "memory.ld", "-I", folder
    subprocess.run(["arm-none-eabi-gcc", *flags, *sources, "-lm", "-o", program], check=True)
    emulator = "qemu-system-arm -M mps2-an500 -nographic -monitor none -serial none -nic none -semihosting -kernel"
    done = subprocess.run([*emulator.split(), program], capture_output=True, text=True, timeout=120, check=False)
    assert done.returncode == 0
    assert "Self-test passed" in done.stdout + done.stderr


@needs_compiler
@pytest.mark.parametrize(
    ("old", "new", "status"),
    [("row[lane] -= scale", "row[lane] -= 0.99f * scale", 1), ("if (!is_finite) supervisor", "if (0) supervisor", 2)],
)
def test_the_self_test_fails_on_a_wrong_build(exports, tmp_path, old, new, status):
    folder = shutil.copytree(exports / "plain", tmp_path / "copy")
    source = folder / "quietzone.c"
    source.write_text(source.read_text().replace(old, new))
    assert selftest(folder, tmp_path / "selftest").returncode == status


@needs_compiler
@pytest.mark.skipif(not shutil.which("nm"), reason="there is no nm")
def test_it_has_no_variables_of_its_own_and_allocates_nothing(exports, tmp_path):
    compile_c("-std=c99", "-O2", "-fno-stack-protector", "-c", exports / "hybrid/quietzone.c", "-o", tmp_path / "q.o")
    listed = subprocess.run(["nm", tmp_path / "q.o"], capture_output=True, text=True, check=True).stdout
    symbols = [(kind, name.lstrip("_")) for kind, name in re.findall(r" (\w) (\S+)$", listed, re.MULTILINE)]
    assert not [name for kind, name in symbols if kind in "bBdDC"]
    assert {name for kind, name in symbols if kind == "U"} <= {"memcpy", "memmove", "memset", "sqrtf"}
    assert {name for kind, name in symbols if kind == "T"} == {"qz_init", "qz_output", "qz_adapt", "qz_monitor"}


@needs_compiler
@pytest.mark.parametrize("name", ["plain", "hybrid"])
def test_the_budget_is_what_the_source_takes(exports, tmp_path, name):
    folder = shutil.copytree(exports / name, tmp_path / "copy")
    facts = json.loads((folder / "quietzone.json").read_text())
    board = Board(folder)
    assert (facts["ram_bytes"], facts["latency_samples"], facts["sample_rate"]) == (board.state_bytes, 2, 2000)
    lengths = re.findall(r"static const float \w+\[(\d+)\]", (folder / "quietzone_coefficients.h").read_text())
    assert facts["flash_bytes"] == 4 * sum(map(int, lengths))
    assert f"| {facts['multiply_accumulates']:,} |" in (folder / "README.md").read_text()

    # Count the products of the two loops that do nearly all the work.
    source = (folder / "quietzone.c").read_text()
    source = source.replace("    float total = 0;\n", "    float total = 0;\n    products += count;\n")
    source = source.replace("float scale)\n{\n", "float scale)\n{\n    products += ADAPTIVE_WIDTH;\n")
    once = "static qz_controller c; float x[64] = {0}; qz_output(&c, x, x + 32); qz_adapt(&c, x);"
    counting = f'#include <stdio.h>\nint products;\n{source}int main(void) {{ {once} printf("%d", products); }}'
    (folder / "count.c").write_text(counting)
    compile_c(folder / "count.c", "-lm", "-o", folder / "count")
    assert int(subprocess.check_output([folder / "count"])) == pytest.approx(facts["multiply_accumulates"], rel=0.01)


@needs_compiler
def test_two_prefixes_serve_in_one_program(exports, tmp_path):
    program = tmp_path / "both.c"
    program.write_text(
        '#include "plain/quietzone.h"\n#include "fixed/quietzone.h"\n'
        "static qz_controller one; static anc_controller other;\n"
        "int main(void) { qz_init(&one); anc_init(&other); return QZ_ADAPTS - ANC_ADAPTS - 1; }\n"
    )
    sources = exports / "plain/quietzone.c", exports / "fixed/quietzone.c"
    compile_c(*WARNINGS, "-I", exports, program, *sources, "-o", tmp_path / "both")
    assert subprocess.run([tmp_path / "both"], check=False).returncode == 0


@pytest.mark.parametrize("prefix", ["", "9a", "_x", "a__b", "a-b", "é", "x" * 21])
def test_a_prefix_that_is_no_name_in_c_is_refused(results, tmp_path, prefix):
    with pytest.raises(ValueError, match="prefix"):
        export_c(results, tmp_path, prefix=prefix, adapts=False)
    assert not list(tmp_path.iterdir())


def test_a_prefix_that_would_clash_is_refused():
    with pytest.raises(ValueError, match="control_filter would name two things"):
        with_prefix({"a.c": "int qz_filter, control_filter;"}, "control")


@needs_compiler
def test_a_label_stays_text(tmp_path):
    label = "qz_a */ #error ??/\n\\ /* ü"
    export_c(run(controllers={label: qc.MultipointControl()}, **SHORT), tmp_path, adapts=False, prefix="anc")
    assert selftest(tmp_path, tmp_path / "test", "-std=c99").returncode == 0
    assert "qz_a <U+002A><U+002F> #error" in (tmp_path / "quietzone_design.h").read_text()
    assert json.loads((tmp_path / "quietzone.json").read_text())["method"] == label


def test_only_an_untouched_export_is_replaced(results, tmp_path):
    def contents():
        return {each: each.read_bytes() for each in tmp_path.rglob("*") if each.is_file()}

    (tmp_path / "main.c").write_text("mine")
    with pytest.raises(FileExistsError, match=r"holds other work \('main.c'\)"):
        export_c(results, tmp_path, adapts=False)
    with pytest.raises(NotADirectoryError, match="is a file"):
        export_c(results, tmp_path / "main.c")
    (tmp_path / "main.c").unlink()

    written = export_c(results, tmp_path, adapts=False)
    assert set(written) == set(contents())
    (tmp_path / "main.c").write_text("mine")
    export_c(results, tmp_path, adapts=False, prefix="anc")
    assert "anc_init" in (tmp_path / "quietzone.h").read_text()
    (tmp_path / "quietzone.c").write_text("edited")
    before = contents()
    with pytest.raises(FileExistsError, match=r"quietzone\.c has been edited"):
        export_c(results, tmp_path, adapts=False)
    assert contents() == before


def test_a_run_that_diverged_is_refused(tmp_path):
    with pytest.warns(match="diverged"):
        diverged = run(controllers={"lms": qc.FxLMSControl(step_size=1e4, normalized=False)}, **SHORT)
    with pytest.raises(ValueError, match="'lms' diverged"):
        export_c(diverged, tmp_path / "out")
    assert not list(tmp_path.iterdir())


class Constant(qc.BroadbandFilter):
    def adapt(self, references, drives, errors):
        self.filter = np.full_like(self.filter, 1e-3)


class OwnAlgorithm(qc.Controller):
    def prepare_broadband(self, knowledge):
        return Constant(knowledge, block_size=256)


class OwnCost(qc.Controller):
    def weights(self, knowledge):
        path = knowledge.secondary_path[:5]
        return qc.Weights(np.pad(path.conj().T, [(0, 0), (0, 4)]), path.conj().T @ path)


def test_an_own_algorithm_has_no_c_form_but_its_filter_and_an_own_cost_have():
    own = run(controllers={"algorithm": OwnAlgorithm(), "cost": OwnCost()}, **SHORT)
    with pytest.raises(ValueError, match=r"OwnAlgorithm, which has no C form; give adapts=False"):
        embedded_controller(own, method="algorithm")
    assert embedded_controller(own, method="algorithm", adapts=False).design.filter == pytest.approx(1e-3)
    gradient = embedded_controller(own, method="cost").design.gradient
    assert gradient[:, :5].any()
    assert not gradient[:, 5:9].any()
    with pytest.raises(ValueError, match="method"):
        embedded_controller(own)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"taps": 33}, "taps"),
        ({"taps": 0}, "taps"),
        ({"adaptive_taps": 10**9}, "adaptive_taps"),
        ({"gradient_taps": 2}, "gradient_taps"),
        ({"adapts": False, "step_size": 0.1}, "step_size is for adaptation"),
        ({"trial": 1}, "trial"),
        ({"leakage": 2}, "leakage"),
    ],
)
def test_bad_options_are_named(results, options, cause):
    with pytest.raises(ValueError, match=cause):
        embedded_controller(results, **options)


def test_a_shorter_filter_states_what_it_loses(results):
    whole = embedded_controller(results, adapts=False)
    with pytest.warns(match=r"with 8 taps, 'mpc' loses \d+\.\d dB"):
        short = embedded_controller(results, adapts=False, taps=8)
    cut = whole.replace(design=whole.design.replace(filter=whole.design.filter[..., :8]))
    with warnings.catch_warnings(action="ignore"):
        levels = summary(run(controllers={"whole": whole, "short": short, "cut": cut}, **SHORT)).noise_reduction.values
    assert levels[:2] == pytest.approx([short.design.reductions[each] for each in ("simulated", "designed")], abs=0.5)
    assert levels[1] < levels[2] - 0.5
    assert short.design.budget["multiply_accumulates"] == 4 * 8


def test_the_command_exports_a_saved_result_and_prints_its_budget(results, exports, tmp_path, capsys):
    save(results, tmp_path / "run.nc")
    assert main(["export", str(tmp_path / "run.nc"), "--out", str(tmp_path / "c"), "--fixed", "--prefix", "anc"]) == 0
    assert re.search(r"Multiply-accumulates per sample +128\n", capsys.readouterr().out)
    for name in ("quietzone.c", "quietzone_design.h", "quietzone_coefficients.h"):
        assert (tmp_path / "c" / name).read_bytes() == (exports / "fixed" / name).read_bytes()


def test_only_compiled_control_needs_a_compiler(results, tmp_path, monkeypatch):
    monkeypatch.setenv("CC", "no-such-compiler")
    export_c(results, tmp_path, adapts=False, prefix="uncompiled")
    with pytest.raises(RuntimeError, match="needs a C compiler"):
        run(controllers={"c": qc.CompiledControl(tmp_path)}, **SHORT)


@needs_compiler
def test_edited_source_runs_but_never_on_a_results_word(exports, tmp_path):
    folder = shutil.copytree(exports / "fixed", tmp_path / "edited")
    source = folder / "quietzone.c"
    original = source.read_text()
    source.write_text(original.replace("float gain = 1.0f;", "float gain = 0.5f;"))
    halved = run(controllers={"c": qc.CompiledControl(folder)}, **SHORT)
    assert summary(halved).noise_reduction.item() == pytest.approx(-6, abs=0.3)

    save(halved, tmp_path / "halved.nc")
    compiler = tmp_path / "compiler"
    compiler.write_text(f"#!/bin/sh\ntouch {tmp_path / 'compiled'}\n")
    compiler.chmod(0o755)
    command = [sys.executable, "-c", "import sys; from quietzone.scenarios.cli import main; sys.exit(main())"]
    environment = os.environ | {"CC": str(compiler)}
    done = subprocess.run([*command, "rerun", tmp_path / "halved.nc"], env=environment, capture_output=True, text=True)
    assert "code is never run on a file's word" in done.stderr
    assert not (tmp_path / "compiled").exists()
    with pytest.raises(ValueError, match="is C code already"):
        export_c(load(tmp_path / "halved.nc"), tmp_path / "again")

    source.write_text(original + "oops")
    with pytest.raises(RuntimeError, match=r"(?s)does not compile.*quietzone\.c:\d+"):
        run(controllers={"c": qc.CompiledControl(folder)}, **SHORT)


def test_another_rig_or_rate_is_refused(results):
    fixed = {"fixed": embedded_controller(results, adapts=False)}
    scene = small_scene(40)
    with pytest.raises(ValueError, match="made for 9 microphones, but the scene has 3"):
        run(scene.replace(microphones=qs.MicrophoneArray(scene.microphones.positions[:3])), fixed, **SHORT)
    with pytest.raises(ValueError, match="runs at 2000 Hz, but the run controls at 4000 Hz"):
        run(scene, fixed, sample_rate=4000, **SHORT)
