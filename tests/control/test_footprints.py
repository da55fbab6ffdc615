"""The memory that broadband controllers ask for before they start, against what they then take."""

import tracemalloc

import numpy as np
import pytest
from scenes import small_scene

from quietzone import control as qc
from quietzone import scene as qs
from quietzone.analysis import evaluate_broadband
from quietzone.control.broadband import footprint, learned
from quietzone.scene.base import memory
from quietzone.scene.base.threads import one_blas_thread

MODELLING = qc.OnlinePathModelling(duration=1)


@pytest.fixture(autouse=True)
def as_in_a_run():
    with one_blas_thread:
        yield


def knowledge_with(references, **settings):
    scene = small_scene(noise=qs.DiffuseNoise(waves=references))
    return qc.BroadbandKnowledge(**vars(qc.BroadbandKnowledge.from_scene(scene)) | settings)


def step_through(algorithm, samples):
    generator = np.random.default_rng(0)
    knowledge = algorithm.knowledge
    while samples > 0:
        count = algorithm.hold
        algorithm.drive(generator.normal(size=(count, knowledge.reference_count)))
        algorithm.update(generator.normal(size=(count, len(knowledge.microphones))))
        samples -= count


@pytest.mark.parametrize(
    ("controller", "references", "settings", "samples"),
    [
        pytest.param(qc.MultipointControl(), 20, {"taps": 32}, 400, id="least squares, many references"),
        pytest.param(qc.MultipointControl(), 2, {"taps": 2048}, 128, id="least squares, many taps"),
        pytest.param(qc.MultipointControl(), 6, {"taps": 8, "block_size": 8192}, 9000, id="least squares, long blocks"),
        pytest.param(qc.MultipointControl(), 20, {"taps": 512, "damping": None}, 512, id="gradient"),
        pytest.param(qc.FxLMSControl(), 20, {"taps": 2048}, 2, id="FxLMS"),
        pytest.param(qc.FxRLSControl(), 2, {"taps": 128}, 2, id="FxRLS"),
        pytest.param(qc.FxLMSControl(path_modelling=MODELLING), 4, {"taps": 4}, 7000, id="path modelling"),
    ],
)
@pytest.mark.slow
def test_the_estimate_covers_the_peak(monkeypatch, controller, references, settings, samples):
    knowledge = knowledge_with(references, **settings)
    step_through(controller.prepare_broadband(knowledge_with(2, taps=4)), 64)  # compiling takes memory too
    asked = []
    monkeypatch.setattr(footprint, "refuse_past_memory", lambda size, *words: asked.append(size))
    tracemalloc.start()
    try:
        prepared = controller.prepare_broadband(knowledge)
        estimate = max(asked)
        step_through(prepared.fork(np.random.default_rng(0)), samples)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    # Only half of the free memory is given out, so an estimate may be somewhat low.
    assert 0.7 < estimate / peak < 3


def test_the_learned_kernels_are_estimated_from_one_of_them(monkeypatch):
    microphones = qs.MicrophoneArray.sphere(32, 0.2)
    knowledge = qc.BroadbandKnowledge.from_scene(small_scene(microphones=microphones), taps=16, max_frequency=300)
    asked = []
    monkeypatch.setattr(learned, "refuse_past_memory", lambda size, *words: asked.append(size))
    tracemalloc.start()
    try:
        band = qc.LearnedKernelControl().prepare_broadband(knowledge)._band
        with_band = tracemalloc.get_traced_memory()[0]
        del band
        held = with_band - tracemalloc.get_traced_memory()[0]
    finally:
        tracemalloc.stop()
    assert 0.7 < asked[0] / held < 3


@pytest.mark.parametrize(
    ("controller", "settings"),
    [
        (qc.MultipointControl(), {}),
        (qc.MultipointControl(), {"damping": None, "taps": 8192}),
        (qc.LearnedKernelControl(), {"max_frequency": 50}),
        (qc.FxLMSControl(), {"taps": 16_384}),
        (qc.FxLMSControl(path_modelling=MODELLING), {"taps": 4}),
    ],
)
def test_a_controller_that_does_not_fit_is_refused(monkeypatch, controller, settings):
    monkeypatch.setattr(memory, "available_memory", lambda: 4e8)
    scene = small_scene(noise=qs.DiffuseNoise(waves=100))
    with pytest.raises(ValueError, match=r"a controller of \d+ × 100 × .* would take .* use fewer"):
        evaluate_broadband(scene, {"large": controller}, duration=0.01, **settings, bound=False)


def test_the_weights_of_a_controller_that_does_not_fit_are_not_designed(monkeypatch):
    monkeypatch.setattr(memory, "available_memory", lambda: 4e8)
    monkeypatch.setattr(qc.BroadbandKnowledge, "by_frequency", lambda *_: pytest.fail("designed"))
    for controller in qc.TotalKernelControl(), qc.LearnedKernelControl():
        with pytest.raises(ValueError, match="would take"):
            controller.prepare_broadband(knowledge_with(100))


def test_a_copy_is_refused_once_others_have_taken_the_memory(monkeypatch):
    prepared = qc.FxLMSControl().prepare_broadband(knowledge_with(20, taps=16_384))
    monkeypatch.setattr(memory, "available_memory", lambda: 1e8)
    with pytest.raises(ValueError, match="fewer controllers at once"):
        prepared.fork(np.random.default_rng(0))
