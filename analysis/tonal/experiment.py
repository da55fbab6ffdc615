"""The settings of a frequency-domain comparison, checked before any work."""

import math
from dataclasses import KW_ONLY
from typing import Any

import numpy as np

from ...scene.base import checks
from ...scene.base.annotations import Checked, Frequencies
from ...scene.base.checks import Array
from ...scene.base.values import immutable
from ...scene.paths.recorded import refuse_tonal_use
from ...scene.paths.transfer_functions import refuse_silent_frequencies
from ...scene.references.channels import refuse_tonal_feedback_control
from ..running.comparison import Comparison

DEFAULT_ITERATIONS = 12_000
MAX_ITERATIONS = 10**9
_MAX_RECORDED = 10**7
_DEFAULT_RECORDED = 200  # about so many iterations are kept


@immutable
class Experiment(Comparison):
    """A frequency-domain comparison. `iterations` is "steady" for the closed-form steady state."""

    _: KW_ONLY
    frequencies: Checked[Frequencies, Array]
    iterations: Any = None
    record: Any = None

    def __post_init__(self) -> None:
        super().__post_init__()
        refuse_tonal_use(self.scene)
        refuse_tonal_feedback_control(self.scene)
        if self.scene.feedback is not None:
            raise ValueError("the scene has feedback, which needs time to howl; use evaluate_broadband, or remove it")
        frequencies = checks.frequencies(self.frequencies)
        values, counts = np.unique(frequencies, return_counts=True)
        if counts.max() > 1:
            raise ValueError(f"frequencies contains {values[counts.argmax()]:g} twice; give each once")
        refuse_silent_frequencies(self.scene, frequencies)
        self.scene.path_estimate.model(self.scene.acoustics).check_frequencies(frequencies)
        for iteration in (0, *(change.iteration for change in self.scene.room_changes)):
            self.scene.acoustics_at(iteration).check_frequencies(frequencies)
        self._store(frequencies=frequencies)
        self._store_iterations()
        self._refuse_ignored_hooks(is_broadband=False, last_iteration=self.marks[-1])

    def _store_iterations(self) -> None:
        if self.is_steady:
            if self.record is not None:
                raise ValueError("record is given, but iterations='steady' has only one state; leave it out")
            return
        record = None if self.record is None else _checked_record(self.record)
        iterations = self.iterations
        if iterations is None:
            iterations = DEFAULT_ITERATIONS if record is None else record[-1]
        iterations = checks.whole_number("iterations", iterations, at_least=0, at_most=MAX_ITERATIONS)
        if record is not None and record[-1] > iterations:
            raise ValueError(f"record contains {record[-1]}, past iterations={iterations}; raise iterations")
        if record is None:
            record = default_record(iterations)
        self._store(iterations=iterations, record=record)

    @property
    def is_steady(self) -> bool:
        return isinstance(self.iterations, str) and self.iterations == "steady"

    @property
    def recorded(self) -> Array:
        return np.array([math.inf]) if self.is_steady else self.record

    @property
    def marks(self) -> Array:
        """The iterations at which the filter is needed: the recorded ones and the last."""
        return self.recorded if self.is_steady else np.union1d(self.record, [self.iterations])

    @property
    def stage_starts(self) -> list[int]:
        """The first iteration of each stretch in which the scene stands still."""
        last = self.marks[-1]
        return [0, *(iteration for iteration in self.scene.change_iterations if iteration <= last)]


def _checked_record(record: Any) -> Array:
    remedy = "give whole iteration numbers from 0 on, such as [0, 10, 100]"
    if isinstance(record, range) and len(record) > _MAX_RECORDED:
        raise ValueError(f"record has {len(record):,} iterations; keep at most {_MAX_RECORDED:,}")
    values = np.atleast_1d(checks.real_array("record", record, remedy))
    valid = (values >= 0) & (values <= MAX_ITERATIONS) & (values == np.round(values))
    if values.ndim != 1 or values.size == 0 or not valid.all():
        raise ValueError(f"record is {checks.brief(record)}; {remedy}")
    return np.unique(values.astype(np.int64))


def default_record(iterations: int) -> Array:
    """About 200 round numbers that draw a smooth curve on a linear and on a log axis."""
    if iterations <= 250:
        return np.arange(iterations + 1)
    steps = [digit * 10**power for power in range(10) for digit in (1, 2, 5)]

    def up_to(widest: int) -> Array:
        kept = [0]
        while kept[-1] < iterations:
            # A step starts at ten times its size, which is a multiple of it, so all numbers stay round.
            allowed = min(widest, max(1, kept[-1] // 10))
            kept.append(kept[-1] + max(step for step in steps if step <= allowed))
        return np.minimum(kept, iterations)

    candidates = (up_to(step) for step in steps if iterations / 400 <= step <= iterations / 25)
    return min(candidates, key=lambda record: abs(len(record) - _DEFAULT_RECORDED))
