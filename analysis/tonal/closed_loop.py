"""Any adaptive filter in a literal loop: reference in, driving signals out; error in, update."""

from typing import NamedTuple

import numpy as np

from ...control import AdaptiveFilter
from ...control.tonal.checked_loop import (
    LOOP_METHODS,
    checked_filter,
    checked_hold,
    drive_rows,
    played_filter,
    update_rows,
)
from ...scene.base.checks import Array
from ...scene.base.hooks import is_overridden
from ..running.comparison import expected_reduction_of
from ..running.tracker import Tracker
from .excitation import Excitation
from .plant import Plant

_CHUNK = 2000  # iterations whose signals are drawn at once
_OVERFLOW = 1e100  # a driving signal that ends the trial, while its square is still finite


class Outcome(NamedTuple):
    history: Array  # Wᵀ, (trial, mark, reference, loudspeaker)
    auxiliary: Array  # the power of any probing noise, (trial, mark)
    expected: Array  # the reduction that the algorithm itself expects at the end, (trial,)

    @classmethod
    def of_filters(cls, history: Array, prepared: AdaptiveFilter) -> "Outcome":
        return cls(history, np.zeros(history.shape[:2]), np.full(len(history), expected_reduction_of(prepared)))


def run_closed_loop(prepared: AdaptiveFilter, plant: Plant, marks: Array, trackers: list[Tracker]) -> Outcome:
    history = np.full((len(plant.trials), len(marks), *checked_filter(prepared).T.shape), np.nan, complex)
    auxiliary = np.zeros(history.shape[:2])
    expected = np.full(len(history), np.nan)
    for index in range(len(plant.trials)):
        algorithm = prepared.fork(plant.generator("controller", index))
        _run_trial(algorithm, trackers[index], plant, index, marks.tolist(), history[index], auxiliary[index])
        expected[index] = expected_reduction_of(algorithm)
    return Outcome(history, auxiliary, expected)


def _run_trial(
    algorithm: AdaptiveFilter,
    tracker: Tracker,
    plant: Plant,
    index: int,
    marks: list[int],
    history: Array,
    auxiliary: Array,
) -> None:
    """Fills `history` and `auxiliary` at the iterations `marks`, up to any overflow."""
    excitation = Excitation(plant, index)
    stage = plant.stages[0]
    recorded = 0
    # Algorithms that are marked with `keeps_contract` skip the checks of `drive` and `update`, for speed.
    is_checked = is_overridden(algorithm, AdaptiveFilter, "adapt", *LOOP_METHODS)

    def record(through: int) -> None:
        nonlocal recorded
        while recorded < len(marks) and marks[recorded] <= through:
            played = played_filter(algorithm, excitation.probes(stage)) if is_checked else algorithm.filter
            history[recorded] = played.T
            auxiliary[recorded] = algorithm.auxiliary_power
            recorded += 1

    for stage, end in plant.stretches(marks[-1]):
        for start in range(stage.start, end, _CHUNK):
            count = min(_CHUNK, end - start)
            amplitudes, references = excitation.sources(stage, count)
            disturbance = amplitudes @ stage.primary[index].T
            disturbance += plant.sensor_noise[index] * excitation.unit_sensor_noise(*disturbance.shape)
            done = 0
            while done < count:
                hold = checked_hold(algorithm) if is_checked else algorithm.hold
                tracker.tell(algorithm, start + done)
                block = slice(done, int(min(done + hold, count, tracker.next_time - start)))
                # The filter stands still until the block's last update.
                record(start + block.stop - 1)
                drives = drive_rows(algorithm, references[block]) if is_checked else algorithm.play(references[block])
                if not np.abs(drives).max() < _OVERFLOW:
                    return
                errors = disturbance[block] + drives @ stage.secondary.T
                if is_checked:
                    update_rows(algorithm, errors)
                else:
                    algorithm.learn(references[block], drives, errors)
                done = block.stop
    tracker.tell(algorithm, marks[-1])
    record(marks[-1])
