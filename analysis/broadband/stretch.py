"""The stretch of a run over which all of its levels are taken."""

from collections.abc import Sequence
from itertools import islice
from typing import NamedTuple

import numpy as np

from ...scene.sources.playback import Playback
from ...scene.sources.signals import blocks_of
from .experiment import BroadbandExperiment

_SILENT = 1e-6  # of a signal's mean power over the run: -60 dB, the decay by which reverberation is said to end
_STEPS = 256  # into which the run is cut to find where the signals end
_LEAST_STEP = 16  # samples, for a variance


class Stretch(NamedTuple):
    """In samples at the control rate."""

    start: int
    stop: int


def measured_stretch(experiment: BroadbandExperiment, playbacks: Sequence[Playback]) -> Stretch:
    """The last quarter of the run, or of what the signals played if all have ended before that."""
    stop = experiment.samples
    if (recorded := experiment.scene.recorded_noise) is not None:
        end = round(recorded._sounding_time * experiment.rate)
    elif any(each.is_steady for each in playbacks):
        end = stop
    else:
        end = max(_end_of(each, experiment) for each in playbacks)
    if 0 < end <= stop - stop // 4:
        stop = max(end, 4)
    return Stretch(stop - stop // 4, stop)


def _end_of(playback: Playback, experiment: BroadbandExperiment) -> int:
    """The control sample after which only silence follows in the run."""
    step = max(_LEAST_STEP, experiment.samples // _STEPS)
    blocks = blocks_of(playback.chunks(experiment.sample_rate), step * experiment.factor)
    # Variances, since the pauses of a recording that has lost its offset are constant, and not zero.
    energies = np.array([np.var(each) for each in islice(blocks, -(-experiment.samples // step))])
    sounding = np.flatnonzero(energies > _SILENT * energies.mean())
    return step * (int(sounding[-1]) + 1) if len(sounding) else 0
