import numpy as np
import pytest
import soundfile
import xarray as xr
from scenes import JITTER, small_scene

from quietzone.analysis import (
    evaluate_broadband,
    export_filters,
    load,
    plot,
    rerun,
    save,
    summary,
    sweep_broadband,
    write_audio,
    write_report,
)
from quietzone.control import MultipointControl
from quietzone.scene import LoudspeakerArray, SceneWarning

MPC = {"mpc": MultipointControl()}
SETTINGS = {"duration": 1, "taps": 16, "trials": 2}


def build(count=4):
    return small_scene(30, JITTER, loudspeakers=LoudspeakerArray.circular_ring(count, 1.0)), MPC


@pytest.mark.parametrize(
    ("name", "values"), [("count", [3, 5]), ("taps", [8, 16]), ("duration", [0.5, 1]), ("sample_rate", [1600, 2000])]
)
@pytest.mark.slow
def test_each_point_is_an_evaluation_for_every_reader(name, values, tmp_path):
    fixed = {key: value for key, value in SETTINGS.items() if key != name}
    results = sweep_broadband(build, {name: values}, **fixed)
    first = {name: values[0]}
    alone = evaluate_broadband(*build(3), **fixed) if name == "count" else evaluate_broadband(*build(), **fixed | first)
    for key, expected in summary(alone).items():
        np.testing.assert_array_equal(summary(results)[key].sel(first), expected)
    assert plot.by_parameter(results).lines[0].get_ydata()[0] == summary(alone).noise_reduction.item()
    for draw in (plot.over_time, plot.spectra):
        np.testing.assert_array_equal(*(draw(each).lines[0].get_xydata() for each in (results.sel(first), alone)))
    for folder, each in (("point", results.sel(first)), ("alone", alone)):
        export_filters(each, tmp_path / folder / "filters.wav")
        write_audio(each, tmp_path / folder, duration=0.1)
    for file in ("filters.wav", "after-mpc.wav"):
        np.testing.assert_equal(*(soundfile.read(tmp_path / folder / file) for folder in ("point", "alone")))
    save(results, tmp_path / "a.nc")
    xr.testing.assert_identical(rerun(load(tmp_path / "a.nc")), results)
    write_report(results, tmp_path / "a.html")


def test_a_swept_setting_counts_even_if_build_takes_it():
    with pytest.warns(SceneWarning, match="latency of 20 ms"):
        results = sweep_broadband(lambda latency: build(), {"latency": [0, 0.02]}, **SETTINGS)
    assert results.latency.units == "s"
    assert (results.causal_bound[0] < results.causal_bound[1] - 10).all()
    with pytest.raises(ValueError, match="taps is both swept and given"):
        sweep_broadband(build, {"taps": [8]}, **SETTINGS)
