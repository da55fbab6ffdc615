import dataclasses

import numpy as np
import plain
import pytest
from scenes import PAPER_METHODS, REFERENCE_ROOM, error_db, paper_scene, small_scene

from quietzone.analysis import evaluate
from quietzone.control import (
    Controller,
    IndividualKernelControl,
    Knowledge,
    MultipointControl,
    TotalKernelControl,
    Weights,
)
from quietzone.scene import AdditivePathError, FreeField, GainPhaseError, ModelledPath


@pytest.mark.parametrize("method", PAPER_METHODS)
def test_weights_equal_the_plain_transcription(method):
    knowledge = Knowledge.from_scene(paper_scene(), 450)
    expected = plain.weights(method, knowledge.wavenumber, knowledge.secondary_path, plain.gauss_rule())
    assert max(map(error_db, PAPER_METHODS[method].weights(knowledge), expected)) < -80


def test_individual_with_one_shared_kernel_is_total():
    knowledge = Knowledge.from_scene(small_scene(), 300)
    in_line = dataclasses.replace(knowledge, loudspeakers=np.outer([1, 2, 3, 4], knowledge.noise_directions))
    for known, beta in ((knowledge, 0), (in_line, 4)):
        pair = (kind(beta=beta).weights(known) for kind in (IndividualKernelControl, TotalKernelControl))
        assert max(map(error_db, *pair)) < -180


def test_loudspeaker_beta_sets_only_the_loudspeakers():
    knowledge = Knowledge.from_scene(small_scene(), 300)
    mixed, uniform = (IndividualKernelControl(beta=beta, loudspeaker_beta=0).weights(knowledge) for beta in (10, 0))
    np.testing.assert_allclose(mixed.secondary, uniform.secondary)
    assert error_db(mixed.cross, uniform.cross) > -40


def test_large_beta_does_not_overflow():
    results = evaluate(paper_scene(), {"sharp": IndividualKernelControl(beta=2000)}, [200], record=[100])
    assert results.noise_reduction.item() < -3


def test_stepping_by_hand_gives_the_filter_of_evaluate():
    scene, controller = small_scene(), IndividualKernelControl()
    adaptive = controller.prepare(Knowledge.from_scene(scene, 300))
    path = scene.acoustics.transfer(scene.loudspeakers, scene.microphones, 300).values[0]
    noise = scene.acoustics.transfer(scene.source_positions(), scene.microphones, 300).values.ravel()
    for _ in range(50):
        adaptive.update(noise + path @ adaptive.drive([1]))
    expected = evaluate(scene, {"a": controller}, [300], record=[50])["filter"]
    np.testing.assert_allclose(adaptive.filter, expected[0, 0, 0], rtol=1e-10)
    with pytest.raises(RuntimeError, match="call drive first"):
        adaptive.update(noise)


def test_knowledge_holds_nothing_of_the_true_scene():
    believed = {"path_estimate": ModelledPath(FreeField())}
    in_room = paper_scene(acoustics=REFERENCE_ROOM, **believed)
    farther = paper_scene(noise=in_room.noise[0].replace(position=2 * plain.SOURCE), **believed)
    np.testing.assert_equal(*(vars(Knowledge.from_scene(scene, 200)) for scene in (in_room, farther)))


def test_path_errors_have_the_stated_size():
    def estimate(**changes):
        return Knowledge.from_scene(paper_scene(**changes), 200).secondary_path

    assert error_db(estimate(path_estimate=AdditivePathError(-30)), estimate()) == pytest.approx(-30, abs=0.5)
    ratio = estimate(path_estimate=GainPhaseError(gain_db=1, phase_deg=5)) / estimate()
    assert (np.std(20 * np.log10(abs(ratio))), np.angle(ratio, deg=True).std()) == pytest.approx((1, 5), rel=0.1)


@pytest.mark.parametrize("step_size", [0, 2, -1, np.nan])
def test_step_size_is_checked(step_size):
    with pytest.raises(ValueError, match=f"step_size is {step_size}; give a finite number above 0 and below 2"):
        MultipointControl(step_size=step_size)


def test_a_users_weights_are_checked():
    class Transposed(Controller):
        def weights(self, knowledge):
            return Weights(knowledge.secondary_path, np.eye(4))

    with pytest.raises(ValueError, match=r"Transposed.weights gave shapes \(9, 4\)"):
        evaluate(small_scene(), {"a": Transposed()}, [200])
