"""Results that users have sliced, masked, averaged and joined."""

import csv
import io
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr
from scenes import JITTER, small_scene

from quietzone import scene as qs
from quietzone.analysis import (
    evaluate,
    evaluate_broadband,
    export_filters,
    load,
    plot,
    rerun,
    save,
    scene_of,
    summary,
    sweep,
    write_audio,
    write_report,
)
from quietzone.analysis.reporting.tables import summary_csv, summary_text
from quietzone.analysis.running.reruns import largest_differences
from quietzone.control import MultipointControl, TotalKernelControl

pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning", "ignore:the (figure|methods lack)")

NEAR = small_scene(30, JITTER)
FAR = NEAR.replace(loudspeakers=qs.LoudspeakerArray.circular_ring(5, 1.6))
METHODS = {"a": MultipointControl(), "b": TotalKernelControl()}
OTHER = {"c": MultipointControl()}
OVERRIDE = {"data_vars": "minimal", "coords": "minimal", "compat": "override", "join": "outer"}


def run(scene=NEAR, methods=METHODS, frequencies=(200, 300), **options):
    return evaluate(scene, methods, frequencies, **{"record": [0, 5, 40], "trials": 2} | options)


@pytest.fixture(scope="module")
def parts():
    return {
        "first": run(),
        "method": run(FAR, OTHER, record=[0, 5, 90]),
        "frequency": run(FAR, frequencies=[250]),
        "trial": run(seed=1),
        "case": run(FAR),
    }


def concat(parts, dim, **options):
    return xr.concat([parts["first"], parts[dim]], dim, **{"join": "outer", "data_vars": "all"} | options)


def field_level(results, **choice):
    return plot.field(results, width=0.3, **choice).collections[0].get_array()


@pytest.mark.parametrize("options", [{}, OVERRIDE])
def test_each_part_keeps_its_scene_its_bound_and_its_end(parts, tmp_path, options):
    joined = concat(parts, "method", **options)
    assert (scene_of(joined.sel(controller="a")), scene_of(joined.sel(controller="c"))) == (NEAR, FAR)
    with pytest.raises(ValueError, match="differ in their scene"):
        scene_of(joined)
    table, own = summary(joined), summary(parts["method"])
    np.testing.assert_allclose(
        table.noise_reduction, [*summary(parts["first"]).noise_reduction, own.noise_reduction[0]]
    )
    for each in table, summary(joined.sel(controller="c")), summary(joined.where(joined.noise_reduction < 9)):
        np.testing.assert_allclose(each.gap[-1], np.nan if options else own.gap[0])
    np.testing.assert_allclose(*(field_level(each, method="c", frequency=200) for each in (joined, parts["method"])))
    assert len(plot.field_before_and_after(joined, frequency=200, width=0.1)) == 5
    legend = [text.get_text() for text in plot.by_frequency(joined).get_legend().texts]
    assert legend[3:] == ["bound for a, b"] + ["bound for c"] * (not options)


@pytest.mark.slow
def test_another_process_has_the_parts_that_save_wrote_and_says_when_it_has_not(parts, tmp_path):
    joined = concat(parts, "method")
    save(joined, tmp_path / "saved.nc")
    joined.to_netcdf(tmp_path / "raw.nc", auto_complex=True)
    assert load(tmp_path / "raw.nc")["filter"].equals(joined["filter"])
    code = """
from quietzone.analysis import load, scene_of
for name in "raw.nc", "saved.nc":
    try:
        print(len(scene_of(load(name).sel(controller="c")).loudspeakers))
    except ValueError as error:
        print(error)
"""
    lines = subprocess.check_output([sys.executable, "-c", code], cwd=tmp_path, text=True).splitlines()
    assert lines[0].startswith("the settings of a part of results are missing")
    assert lines[1] == "5"


@pytest.mark.parametrize("dim", ["method", "frequency", "trial", "case"])
def test_joined_results_repeat_part_by_part(parts, dim):
    joined = concat(parts, dim)
    blank = joined.assign(noise_reduction=joined.noise_reduction * 0)
    np.testing.assert_allclose(rerun(blank).noise_reduction, joined.noise_reduction)


def random_step(results, generator):
    dims = list(results.noise_reduction.dims)
    dim = dims[generator.integers(len(dims))] if dims else None
    kind = generator.choice(["one", "drop", "some", "reverse", "mean", "mask", "mask cells", "transpose", "variables"])
    if dim is None or kind == "transpose":
        return "transpose", results.transpose(*list(results.dims)[::-1])
    at = int(generator.integers(results.sizes[dim]))
    keep = xr.DataArray(np.arange(results.sizes[dim]) <= at, dims=dim)
    steps = {
        "one": lambda: results.isel({dim: at}),
        "drop": lambda: results.isel({dim: at}, drop=True),
        "some": lambda: results.isel({dim: slice(at, None)}),
        "reverse": lambda: results.isel({dim: slice(None, None, -1)}),
        "mean": lambda: results.mean(dim),
        "mask": lambda: results.where(keep),
        "mask cells": lambda: results.where(results.noise_reduction > results.noise_reduction.min()),
        "variables": lambda: results.drop_vars(["filter", "bound", "effort"][at % 3], errors="ignore"),
    }
    return f"{kind} {dim}", steps[kind]()


def answered(function):
    """The answer, or None for a refusal in the product's own words."""
    try:
        return function()
    except ValueError as error:
        frame = error.__traceback__
        while frame.tb_next:
            frame = frame.tb_next
        assert frame.tb_frame.f_globals["__name__"].startswith("quietzone"), error
        assert any(word in str(error) for word in (";", "as after")), error
    finally:
        plt.close("all")


@pytest.fixture(scope="module")
def starts(parts):
    def noise(scene, methods, taps):
        return evaluate_broadband(scene, methods, duration=0.3, taps=taps, interval=0.1, trials=2)

    broadband = noise(NEAR, METHODS, 8)
    return [
        parts["first"],
        *(concat(parts, dim) for dim in ("method", "frequency", "trial", "case")),
        concat(parts, "method", **OVERRIDE),
        sweep(lambda far: (FAR if far else NEAR, METHODS), {"far": [0, 1]}, [200, 300], record=[0, 9], trials=2),
        broadband,
        xr.concat([broadband, noise(FAR, OTHER, 4)], "method", join="outer", data_vars="all"),
    ]


@pytest.mark.parametrize("seed", [pytest.param(seed, marks=[pytest.mark.slow] * (seed > 5)) for seed in range(27)])
def test_after_any_chain_every_reader_is_right_or_says_what_is_missing(starts, tmp_path, seed):
    generator, results, chain = np.random.default_rng(seed), starts[seed % len(starts)], []
    for _ in range(generator.integers(1, 4)):
        step, results = random_step(results, generator)
        chain.append(step)
    print(chain)
    save(results, tmp_path / "a.nc")
    loaded = load(tmp_path / "a.nc")
    np.testing.assert_array_equal(loaded.noise_reduction, results.noise_reduction)
    if (table := answered(lambda: summary(results))) is not None:
        np.testing.assert_allclose(summary(loaded).noise_reduction, table.noise_reduction)
        is_mixed = any(step.startswith("mean") for step in chain)
        assert is_mixed or "gap" not in table or "time" in results.coords or not (table.gap < -1e-9).any()
        summary_text(results), summary_csv(results)
    for draw in (plot.by_frequency, plot.convergence, plot.by_parameter, plot.over_time, plot.spectra):
        answered(lambda draw=draw: draw(results))
    answered(lambda: plot.field(results, method="a", frequency=200, width=0.1))
    answered(lambda: export_filters(results, tmp_path / "a.csv", method="a"))
    answered(lambda: write_audio(results, tmp_path, duration=0.01))
    if seed % 3 == seed // 9:
        answered(lambda: write_report(results, tmp_path / "a.html"))
    if (differences := answered(lambda: largest_differences(loaded, rerun(loaded)))) is not None:
        assert any(step.startswith("mean") for step in chain) or max(differences.values()) < 1e-6


def test_a_method_that_diverged_anywhere_is_never_the_best(parts):
    results = parts["first"].copy(deep=True)
    best = int(summary(results).noise_reduction.argmin("method"))
    results.diverged[best, 1, 0] = True
    for each in results, results.mean("trial"), results.where(results.iteration < 40), results.isel(iteration=1):
        table = summary(each)
        assert table.noise_reduction[best] == table.gap[best] == table.effort[best] == np.inf
        assert np.isfinite(table.noise_reduction[1 - best])
        assert (table.diverged[best], table.diverged[1 - best]) == (1, 0)
    assert summary_text(results).splitlines()[2 + best].split()[1] == "diverged"
    assert np.isnan(plot.by_frequency(results).lines[best].get_ydata()).tolist() == [False, True]


def test_masked_runs_are_counted(parts):
    masked = parts["first"].where((parts["first"].method == "a") | (parts["first"].frequency == 200))
    with pytest.warns(UserWarning, match="lack different runs"):
        table = summary(masked)
    assert table.missing.values.tolist() == [0, 2]
    assert table.noise_reduction[1] == summary(parts["first"].sel(frequency=200)).noise_reduction[1]


def test_too_few_scoring_points_leave_the_bound_unbounded():
    with pytest.warns(qs.SceneWarning, match="could silence all 3 scoring points"):
        results = run(small_scene(scoring_points=0.04 * np.eye(3)))
    assert np.isneginf(results.bound).all()
    assert "unbounded" in summary_text(results)


def test_saving_from_several_threads(parts, tmp_path):
    def work(number):
        save(parts["first"], tmp_path / f"{number}.nc")
        return load(tmp_path / f"{number}.nc").identical(parts["first"])

    with ThreadPoolExecutor(4) as pool:
        assert all(pool.map(work, range(24)))


def test_labels_stay_text_in_csv():
    text = summary_csv(run(methods=dict.fromkeys(["a\r=1+1", "b;=1", "\x1b[2J", "-1"], MultipointControl())))
    assert [row[0] for row in csv.reader(io.StringIO(text, newline=""))][1:] == ["a\\r=1+1", "b;'=1", "\\x1b[2J", "'-1"]


def test_audio_of_an_earlier_run_is_pointed_out(starts, tmp_path):
    results = starts[-2].copy(deep=True)
    write_audio(results, tmp_path, duration=0.05)
    results.diverged[0] = True
    with pytest.warns(UserWarning, match="still holds after-a.wav"):
        assert [path.name for path in write_audio(results, tmp_path, duration=0.05)] == ["before.wav", "after-b.wav"]
