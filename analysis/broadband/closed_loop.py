"""One controller in the true scene."""

import math
from collections.abc import Mapping
from functools import partial
from itertools import pairwise

import numpy as np

from ...control import BroadbandFilter
from ...control.broadband.crossfade import advanced
from ...scene.base.checks import Array
from ...scene.base.convolution import Convolver, SampleConvolver
from ...scene.references.internal_model import LOOP_DELAY
from ..running.tracker import Tracker
from .channels import EFFORT, MICROPHONES, REGION
from .divergence import DivergenceDetector
from .experiment import BroadbandExperiment
from .feedback import FeedbackLoop
from .metering import HighPass, Meter
from .readings import analysed_scores
from .stages import Stage, Stages, added
from .stretch import Stretch

_OVERFLOW = 1e60  # driving signals past this become NaN, while their squares are still finite


class ClosedLoop:
    """An adaptive algorithm in the loop e = d + G y, and what is measured of it."""

    def __init__(
        self,
        experiment: BroadbandExperiment,
        stages: Stages,
        algorithm: BroadbandFilter,
        stretch: Stretch,
        tracker: Tracker,
    ) -> None:
        self.algorithm = algorithm
        self.meter = Meter(
            experiment, stretch, analysed=analysed_scores(experiment.scene), recorded=(REGION, MICROPHONES)
        )
        self.detector = DivergenceDetector()
        self.clipped_samples = 0
        self._experiment = experiment
        self._stages = stages
        self._tracker = tracker
        self._time = 0
        size = experiment.block_size

        def to_score(name: str, stage: Stage) -> Convolver:
            return stage.convolver(name).fork()

        self._to_scores = {
            name: stages.switching(partial(to_score, name), is_secondary=True) for name in stages.at(0).secondary
        }
        piece = math.gcd(algorithm.hold, size) if algorithm.hold > 1 else size
        self._secondary_path = stages.switching(
            lambda stage: SampleConvolver(stage.secondary[MICROPHONES].responses, piece), is_secondary=True
        )
        self._high_pass = HighPass(experiment, len(algorithm.filter))
        has_loop = experiment.scene.feedback is not None or stages.feedback(0) is not None
        self._feedback = FeedbackLoop(experiment) if has_loop else None
        # An internal model reads the error signals, so its loop must change with the room at the very same sample.
        self._loop_delay = LOOP_DELAY if experiment.scene.has_internal_model else 0
        self._loop_changes = [start + LOOP_DELAY for start in stages.room_starts[1:]] if self._loop_delay else []

    def run(self, references: Array, disturbance: Array, primary: Mapping[str, Array]) -> dict[str, Array]:
        """One stride, with all signals as (sample, channel).

        `disturbance` is d at the error microphones with their sensor noise, and `primary` is the primary noise of each
        score. Returns each score's residual, and the driving signals as the effort.
        """
        count = len(primary[MICROPHONES])
        unclipped = self._adapt(references, disturbance, count)
        drives = self._experiment.clipped(unclipped)
        is_clipped = (abs(unclipped) > abs(drives)).any(axis=1)
        self.clipped_samples += int(np.count_nonzero(is_clipped))
        in_band = self._high_pass(drives)
        residuals = {name: added(primary[name], path(in_band)[:count]) for name, path in self._to_scores.items()}
        return residuals | {EFFORT: drives[:count]}

    def _adapt(self, references: Array, disturbance: Array, count: int) -> Array:
        """The driving signals before clipping. A block that ends past the run's `count` samples gives no update."""
        unclipped = np.zeros((len(references), len(self.algorithm.filter)))
        start = 0
        while start < count:
            stop = min(start + self._hold, len(references))
            block = slice(start, stop)
            drives = self._drive(references[block], self._time + start)
            unclipped[block] = drives if np.abs(drives).max() < _OVERFLOW else np.nan
            if stop <= count:
                played = self._experiment.clipped(unclipped[block])
                self._tracker.tell(self.algorithm, self._time + stop)
                self.algorithm.update(disturbance[block] + self._secondary_path(played))
            start = stop
        self._time += len(references)
        return unclipped

    @property
    def _hold(self) -> int:
        """With feedback, the references can be worked out ahead only for an algorithm that just filters them."""
        return self.algorithm.hold if self._feedback is None or self.algorithm.is_plain else 1

    def _drive(self, references: Array, time: int) -> Array:
        algorithm = self.algorithm
        if self._feedback is None:
            return algorithm.drive(references)
        end = time + len(references)
        pieces = []
        for start, stop in pairwise([time, *(each for each in self._loop_changes if time < each < end), end]):
            path = self._stages.feedback(max(start - self._loop_delay, 0))
            if path is None:
                path = np.zeros((references.shape[1], len(algorithm.filter), 2))
            crossfades = advanced(algorithm.crossfades, start - time)
            piece = references[start - time : stop - time]
            pieces.append(self._feedback.run(piece, path, algorithm.filter, algorithm.power_limit, crossfades)[0])
        drives = algorithm.drive(np.concatenate(pieces))
        self._feedback.correct(self._experiment.clipped(drives[-1]))
        return drives
