"""The causal bound of large problems: its value, its cost, and doing without it."""

import json
import tracemalloc

import numpy as np
import pytest
import scipy.linalg
import scipy.signal
from scenes import small_scene

from quietzone import analysis as qa
from quietzone import control as qc
from quietzone import scene as qs
from quietzone.analysis.diagnostics import bound_cost
from quietzone.analysis.diagnostics.causal_bound import causal_bound, cost_of
from quietzone.scene.base import memory, progress

MPC = {"MPC": qc.MultipointControl()}


def problem(seed, *, channels, loudspeakers, references, signals, samples=600, path_taps=10):
    """Random decaying paths, and noise that lacks the top of the band."""
    generator = np.random.default_rng(seed)

    def paths(outputs, inputs, taps):
        return generator.normal(size=(outputs, inputs, taps)) * np.exp(-4 * np.arange(taps) / taps)

    noise = scipy.signal.lfilter(*scipy.signal.butter(2, 0.5), generator.normal(size=(samples, signals)), axis=0)
    primary = paths(channels, signals, 3 * path_taps)
    return primary, paths(channels, loudspeakers, path_taps), paths(references, signals, 4), noise


def dense_bound(primary, secondary, mixing, signals, *, reference_noise, taps, latency):
    """Least squares with one column for each coefficient. The sensor noise adds rows whose target is zero."""
    length = len(signals) + 100
    window = np.hanning(len(signals) + 2)[1:-1]
    faded = np.pad(signals.T * window, [(0, 0), (0, 100)])

    def through(responses, inputs):
        return np.array([sum(map(np.convolve, row, inputs))[:length] for row in responses])

    deviations = np.sqrt(reference_noise * (window @ window))
    columns = []
    for speaker in range(secondary.shape[1]):
        path = secondary[:, [speaker]]
        for index, reference in enumerate(through(mixing, faded)):
            for tap in range(taps):
                hiss = np.zeros((len(mixing), len(path), path.shape[-1] + taps))
                hiss[index, :, tap : tap + path.shape[-1]] = deviations[index] * path[:, 0]
                columns.append(np.append(through(path, [np.roll(reference, latency + tap)]), hiss))
    matrix = np.transpose(columns)
    target = through(primary, faded).ravel()
    target = np.pad(target, (0, len(matrix) - len(target)))
    residual = target - matrix @ scipy.linalg.lstsq(matrix, target, cond=1e-7)[0]
    return 10 * np.log10(residual @ residual / (target @ target))


@pytest.mark.parametrize(
    ("loudspeakers", "references", "signals", "noise", "taps"),
    [(3, 3, 3, 0, 16), (2, 5, 2, 0, 15), (2, 5, 2, 1e-2, 16), (1, 4, 6, 0, 20), (5, 1, 2, 0, 20), (3, 3, 3, 0, 1)],
)
def test_iterations_find_the_dense_least_squares_solution(monkeypatch, loudspeakers, references, signals, noise, taps):
    monkeypatch.setattr(bound_cost, "_DIRECT_WORK", 0)
    paths = problem(1, channels=4, loudspeakers=loudspeakers, references=references, signals=signals)
    settings = {"reference_noise": np.full(references, noise), "taps": taps, "latency": 2}
    assert causal_bound(*paths, **settings) == pytest.approx(dense_bound(*paths, **settings), abs=0.02)


@pytest.mark.parametrize("silent", ["primary", "secondary", "mixing"])
def test_nothing_is_gained_with_a_silent_path(monkeypatch, silent):
    monkeypatch.setattr(bound_cost, "_DIRECT_WORK", 0)
    paths = problem(1, channels=4, loudspeakers=2, references=2, signals=2)
    paths[["primary", "secondary", "mixing"].index(silent)][:] = 0
    assert causal_bound(*paths, reference_noise=np.zeros(2), taps=8, latency=0) == pytest.approx(0, abs=1e-9)


def test_a_bound_that_runs_out_of_work_is_withheld_or_nearly_right(monkeypatch):
    paths = problem(2, channels=3, loudspeakers=3, references=8, signals=3, samples=2000)
    settings = {"reference_noise": np.zeros(8), "taps": 64, "latency": 0}
    right = causal_bound(*paths, **settings)
    monkeypatch.setattr(bound_cost, "_DIRECT_WORK", 0)
    monkeypatch.setattr(bound_cost, "_FREE_WORK", 0)
    found = np.array([causal_bound(*paths, **settings, run_work=work) for work in np.geomspace(1e6, 1e9, 12)])
    assert np.isnan(found[0])
    assert found[-1] == pytest.approx(right, abs=0.05)
    assert np.nanmax(found) < right + 0.5


def test_hundreds_of_references_get_a_bound_only_in_a_long_run():
    paths = problem(0, channels=4, loudspeakers=4, references=200, signals=200)
    assert np.isnan(causal_bound(*paths, reference_noise=np.zeros(200), taps=256, latency=0))
    assert cost_of(*paths[:3], 15_000, taps=256, latency=0, run_work=4e11).is_affordable


def test_forty_references_get_a_bound_in_a_few_iterations():
    told = []
    scene = small_scene(noise=qs.DiffuseNoise(waves=40))
    with progress.listening(told.append):
        results = qa.evaluate_broadband(scene, {"FxLMS": qc.FxLMSControl()}, duration=0.5)
    assert results.causal_bound < results.noise_reduction.min() - 3
    assert 5 < sum(words.startswith("causal bound") for words in told) < 100


@pytest.mark.parametrize(
    ("sizes", "taps"),
    [
        ({"channels": 4, "loudspeakers": 2, "references": 40, "signals": 40}, 128),
        ({"channels": 30, "loudspeakers": 16, "references": 1, "signals": 1}, 1024),
        ({"channels": 8, "loudspeakers": 6, "references": 6, "signals": 6}, 64),
        ({"channels": 60, "loudspeakers": 2, "references": 2, "signals": 8, "samples": 16_000}, 16),
        ({"channels": 20, "loudspeakers": 4, "references": 6, "signals": 20, "path_taps": 1000}, 400),
    ],
)
def test_the_estimate_of_memory_covers_the_peak(sizes, taps):
    *paths, signals = problem(0, **sizes)
    tracemalloc.start()
    try:
        causal_bound(*paths, signals, reference_noise=np.full(sizes["references"], 0.1), taps=taps, latency=0)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    estimate = cost_of(*paths, len(signals), taps=taps, latency=0, run_work=0).memory
    assert 0.7 < estimate / peak < 3


def test_a_bound_that_does_not_fit_is_refused_and_the_remedy_works(monkeypatch):
    monkeypatch.setattr(memory, "available_memory", lambda: 2e8)
    experiment = small_scene(noise=qs.DiffuseNoise(waves=90)), {"FxLMS": qc.FxLMSControl()}
    with pytest.raises(ValueError, match=r"the causal bound would take .* bound=False"):
        qa.evaluate_broadband(*experiment, duration=0.05)
    qa.evaluate_broadband(*experiment, duration=0.05, bound=False)


def test_switching_it_off_changes_nothing_else(tmp_path):
    usual, without = (qa.evaluate_broadband(small_scene(), MPC, duration=1, taps=16, bound=on) for on in (True, False))
    assert usual.causal_bound < 0
    assert "bound" not in json.loads(usual.attrs["settings"])["settings"]
    assert without.causal_bound.isnull().all()
    np.testing.assert_array_equal(without.noise_reduction, usual.noise_reduction)

    qa.save(without, tmp_path / "without.nc")
    loaded = qa.load(tmp_path / "without.nc")
    assert qa.rerun(loaded).causal_bound.isnull().all()
    assert qa.summary(loaded).noise_reduction < 0
    qa.plot.over_time(loaded)
    qa.write_report(loaded, tmp_path / "without.html")
    with pytest.raises(TypeError, match="True or False"):
        qa.evaluate_broadband(small_scene(), MPC, bound="no")


@pytest.mark.parametrize(("lead", "is_direct"), [(10, True), (25, True), (25, False)])
def test_the_bound_of_a_recording_is_that_of_plain_least_squares_whatever_the_lead(monkeypatch, lead, is_direct):
    if not is_direct:
        monkeypatch.setattr(bound_cost, "_DIRECT_WORK", 0)
    generator = np.random.default_rng(0)
    source = scipy.signal.lfilter(*scipy.signal.butter(4, 0.4), generator.normal(size=2100))
    reference = source + 1e-3 * generator.normal(size=2100)
    disturbance = np.roll(source, lead) - 0.7 * np.roll(source, 5)
    signals = np.column_stack([reference, disturbance])[100:]
    mixing, primary = np.eye(2)[:, None, :, None]
    settings = {"reference_noise": np.zeros(1), "taps": 32, "latency": 1, "is_recorded": True}
    found = causal_bound(primary, np.eye(1, 4, 2)[None], mixing, signals, **settings)

    columns = np.column_stack([np.roll(reference, 3 + tap) for tap in range(32)])[100:]
    left = np.linalg.lstsq(columns, disturbance[100:])[1].item()
    expected = 10 * np.log10(left / np.sum(disturbance[100:] ** 2))
    assert expected < -50
    assert found == pytest.approx(expected, abs=0.7)
