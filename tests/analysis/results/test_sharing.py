import gc
import html.parser
import warnings
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from scenes import JITTER, REFERENCE_ROOM, small_scene

from quietzone.analysis import evaluate, evaluate_broadband, load, rerun, save, scene_of, summary, sweep
from quietzone.analysis.running.reruns import largest_differences
from quietzone.control import LearnedKernelControl, MultipointControl
from quietzone.scenarios.cli import main
from quietzone.scene import MeasuredAcoustics, export_sofa

LABEL = "=<script>$x^{$ & co"
METHODS = {LABEL: MultipointControl(), "learned": LearnedKernelControl()}
TESTS = Path(__file__).parents[2]


@pytest.fixture(scope="module")
def examples():
    scene, mpc = small_scene(30, JITTER, acoustics=REFERENCE_ROOM.replace(max_order=3)), {LABEL: METHODS[LABEL]}
    return {
        "tonal": evaluate(scene, METHODS, [200, 300], iterations=60, trials=2, seed=5),
        "swept": sweep(lambda snr: (small_scene(snr), mpc), {"snr": [10, 20]}, [200], iterations=30),
        "broadband": evaluate_broadband(scene, mpc, duration=2, taps=16),
    }


def test_results_repeat_from_their_files(examples, tmp_path):
    for results in examples.values():
        save(results, tmp_path / "a.nc")
        xr.testing.assert_identical(rerun(load(tmp_path / "a.nc")), results)


def test_rerun_reports_a_difference(examples, tmp_path, capsys):
    changed = examples["tonal"].sel(frequency=[300], controller="learned").copy(deep=True)
    changed.noise_reduction[0, 3, 1] += 0.25
    save(changed, tmp_path / "a.nc")
    assert main(["rerun", str(tmp_path / "a.nc")]) == 1
    printed = capsys.readouterr().out
    assert "in noise_reduction: 0.25 dB" in printed
    assert "in bound: 0 dB" in printed


def test_rerun_says_what_measured_data_is_missing(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    export_sofa(small_scene(), "lab.sofa")
    measured = MeasuredAcoustics.from_sofa("lab.sofa")
    save(evaluate(small_scene(acoustics=measured), METHODS, [200], iterations=20), "a.nc")
    Path("lab.sofa").rename("moved.sofa")
    assert main(["rerun", "a.nc"]) == 1
    assert f"{measured.checksum} are missing: {tmp_path / 'lab.sofa'} does not exist" in capsys.readouterr().err
    assert main(["rerun", "a.nc", "--data", "moved.sofa"]) == 0
    with warnings.catch_warnings():
        warnings.filterwarnings("always", "the figure .* is left out")
        assert main(["report", "a.nc"]) == 0
    assert "warning: the figure field is left out" in capsys.readouterr().err
    export_sofa(small_scene(), "lab.sofa", sample_rate=3000)
    assert main(["rerun", "a.nc"]) == 1
    assert "holds other data" in capsys.readouterr().err

    layout = measured.sources, measured.receivers
    arrays = measured.impulse_responses(*layout, sample_rate=4000), *layout, 4000
    results = evaluate(small_scene(acoustics=MeasuredAcoustics(*arrays)), METHODS, [200], iterations=20)
    gc.collect()
    with pytest.raises(FileNotFoundError, match="given as arrays"):
        rerun(results)
    xr.testing.assert_equal(rerun(results, data=measured), results)


def test_measurements_in_memory_are_rerun_with_the_gain_and_latency_of_the_result():
    responses = np.zeros((3, 2, 64))
    responses[[0, 1, 2], 0, [12, 13, 14]] = 0.5
    responses[:, 1, 30] = 1
    raw = MeasuredAcoustics(responses, 2, 3, 2000, latency=0)
    calibrated = raw.replace(gain=3, latency=0.004)
    scene = calibrated.scene_by_channel(loudspeakers=[0], noise=1, microphones=[0], scored=[1, 2])
    results = evaluate(scene, {"MPC": MultipointControl(effort_penalty=0.1)}, [200], iterations="steady")
    xr.testing.assert_identical(rerun(results, data=raw), results)


def test_the_report_is_self_contained_and_keeps_labels_as_text(examples, tmp_path):
    for name, results in examples.items():
        save(results, tmp_path / f"{name}<i>.nc")
    assert main(["report", *map(str, tmp_path.glob("*.nc")), "--out", str(tmp_path / "a.html")]) == 0
    tags, texts, parser = [], [], html.parser.HTMLParser()
    parser.handle_starttag = lambda tag, attributes: tags.append((tag, dict(attributes)))
    parser.handle_data = lambda text: texts.append(text.strip())
    parser.feed((tmp_path / "a.html").read_text(encoding="utf-8"))
    assert not {"script", "link", "i"} & {tag for tag, _ in tags}
    assert {attributes["src"][:14] for tag, attributes in tags if tag == "img"} == {"data:image/png"}
    assert LABEL in texts
    assert f"{summary(examples['tonal']).noise_reduction[0].item():.2f}" in texts
    assert main(["report", str(tmp_path / "tonal<i>.nc"), "--out", str(tmp_path / "tonal<i>.nc")]) == 1


@pytest.mark.parametrize("version", [1, 2, 3])
@pytest.mark.parametrize("name", ["tonal", "swept", "broadband"])
def test_files_of_every_format_version_open_whole(name, version):
    """These files are never written again: they stand for the ones that users have."""
    results = load(path := TESTS / f"format_{version}" / f"{name}.nc")
    with xr.open_dataset(path) as raw:
        assert raw.format_version == version
        assert raw.attrs == results.attrs
        for key, variable in raw.drop_vars("part", errors="ignore").variables.items():
            expected = variable.values @ [1, 1j] if "part" in variable.dims else variable.values
            np.testing.assert_array_equal(results[key], expected)
            assert results[key].attrs == variable.attrs
    first = results.isel(beta=0) if name == "swept" else results
    assert len(scene_of(first).loudspeakers) == 4
    differences = largest_differences(results, rerun(results))
    # Those runs had a slower rule, so only what no rule touches comes out the same.
    compared = ("causal_bound", "source_position") if name == "broadband" else differences
    assert max(differences[each] for each in compared) < 1e-3


def test_joined_files():
    """Version 1 kept the settings of the first part alone, and version 2 keeps all."""
    old, new = (load(TESTS / f"format_{version}" / "joined.nc") for version in (1, 2))
    assert len(scene_of(old.sel(controller="near")).loudspeakers) == 4
    with pytest.raises(ValueError, match="settings of a part of results are missing"):
        scene_of(old.sel(controller="far"))
    assert len(scene_of(new.sel(controller="far")).loudspeakers) == 5
    assert max(largest_differences(new, rerun(new)).values()) < 1e-3
    xr.testing.assert_allclose(summary(old), summary(new))
    xr.testing.assert_allclose(summary(load(TESTS / "format_3" / "joined.nc")), summary(new))


@pytest.mark.parametrize("version", [1, 2])
def test_broadband_files_without_a_leq_keep_their_summary(version):
    results = load(TESTS / f"format_{version}" / "broadband.nc")
    last = results.noise_reduction.isel(time=-1).mean("trial")
    np.testing.assert_allclose(summary(results).noise_reduction, last)
    assert "leq_noise_reduction" in rerun(results)
