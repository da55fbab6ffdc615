"""Feedback control at the very sample at which the room changes."""

import numpy as np
import pytest

from quietzone import scene as qs
from quietzone.analysis import evaluate_broadband
from quietzone.control import BroadbandFilter, Controller

BLOCK = 64


@pytest.mark.filterwarnings("ignore::quietzone.analysis.ControlWarning")
@pytest.mark.parametrize("offset", [-1, 0, 1])
def test_the_reference_stays_the_estimated_disturbance_if_the_room_changes_at_the_edge_of_a_block(offset):
    blocks, paths = [], []

    class Recorder(BroadbandFilter):
        def adapt(self, references, drives, errors):
            blocks.append(np.hstack([references, drives, errors]))

    class Fixed(Controller):
        def prepare_broadband(self, knowledge):
            paths.append(knowledge.secondary_path[0, 0])
            recorder = Recorder(knowledge, block_size=BLOCK)
            recorder.filter = np.array([[[1.0, -0.5]]])
            return recorder

    change = 3 * BLOCK + offset
    scene = qs.Scene(
        qs.Ball(0.02, grid=(3, 3, 3)),
        qs.MicrophoneArray([(0, 0, 0)]),
        qs.LoudspeakerArray([(1, 0, 0)]),
        qs.NoiseSource((-3, 0, 0)),
        references=qs.InternalModel(),
        room_changes=qs.RoomChange(qs.FreeField(speed_of_sound=380), iteration=change),
    )
    evaluate_broadband(scene, {"fixed": Fixed()}, duration=0.2, taps=2, bound=False)

    references, drives, errors = np.vstack(blocks).T
    estimate = errors - np.convolve(drives, paths[-1])[: len(errors)]
    assert len(errors) > change + BLOCK
    assert references[1:] == pytest.approx(estimate[:-1], abs=1e-6 * errors.std())
