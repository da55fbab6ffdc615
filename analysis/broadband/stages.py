"""The stretches of a run in which the scene stands still, and convolution that follows them."""

import bisect
import copy
import math
from collections import deque
from collections.abc import Callable, Mapping
from functools import cached_property, lru_cache, partial

import numpy as np

from ...scene.base.checks import Array
from ...scene.base.convolution import Convolver
from ...scene.paths.band_extension import extended, modelled_rate, quick_rate
from ...scene.paths.transfer_functions import Receivers
from .channels import MICROPHONES, Mixed, by_score, few_channels, sampled_by_score
from .experiment import BroadbandExperiment

_MEMORY = 4.0  # s of past input that a new stage's responses are applied to; longer than most reverberation
_CACHED_FEEDBACK_PATHS = 2
_CACHED_ROOMS = 4
_CACHED_MOVES = 64  # these share the secondary paths of their room, so they are small

Filter = Callable[[Array], Array]


class Stage:
    """The responses from an `iteration` on. Each is made when it is first needed."""

    def __init__(self, experiment: BroadbandExperiment, trial: int, iteration: int, room: "Stage | None") -> None:
        """`room` is an earlier stage with the same loudspeakers in the same acoustics."""
        self._experiment = experiment
        self._trial = trial
        self._iteration = iteration
        self._room = room
        self.responses = experiment.responses(trial, iteration=iteration)
        self._convolvers: dict[str, Convolver] = {}

    @cached_property
    def secondary(self) -> Mapping[str, Mixed]:
        if self._room is not None:
            return self._room.secondary
        groups = by_score(self._experiment.scene, self.responses, self.responses.secondary)
        return {name: Mixed(each, None) if name == MICROPHONES else few_channels(each) for name, each in groups.items()}

    def convolver(self, name: str) -> Convolver:
        """Of the loudspeakers to one score, for each method and trial to fork."""
        if self._room is not None:
            return self._room.convolver(name)
        if name not in self._convolvers:
            self._convolvers[name] = Convolver(self.secondary[name].responses, self._experiment.block_size)
        return self._convolvers[name]

    @cached_property
    def primary(self) -> Mapping[str, Array]:
        groups = by_score(self._experiment.scene, self.responses, self.responses.primary)
        return {name: self.secondary[name].project(each) for name, each in groups.items()}

    @cached_property
    def references(self) -> Array:
        """From the noise signals, and then from the experiment's `sensed_signals`."""
        return self.responses.references(self._experiment.sensed_signals)

    def wideband_primary(self, receivers: Receivers, sample_rate: float) -> Array:
        """The primary paths at a rate that may be higher than the control rate, or than the model allows."""
        experiment = self._experiment
        if (recorded := experiment.scene.recorded_noise) is not None:
            paths = experiment.responses(self._trial, sample_rate=sample_rate).primary(receivers)
            return paths[:, recorded.reference_count :]  # at such rates the references would only take memory
        acoustics = experiment.scene.acoustics_at(self._iteration)
        modelled = modelled_rate(acoustics, experiment.sample_rate, sample_rate)
        if experiment.plays_files:
            modelled = min(modelled, quick_rate(acoustics, experiment.rate))
        responses = experiment.responses(self._trial, iteration=self._iteration, sample_rate=modelled)
        return extended(responses.primary(receivers), modelled, sample_rate)

    @cached_property
    def upper(self) -> Mapping[str, Array]:
        """The primary paths for the band above what the control rate holds, at the `audio_rate`."""
        paths_to = partial(self.wideband_primary, sample_rate=self._experiment.audio_rate)
        return sampled_by_score(self._experiment.scene, self.responses, paths_to)


class Stages:
    """Of one trial. `first` may come from another trial, with the same rig; its sources too, unless they are perturbed.

    Attributes
    ----------
    starts
        In samples at the control rate.
    """

    def __init__(self, experiment: BroadbandExperiment, trial: int, first: Stage | None = None) -> None:
        self._experiment = experiment
        self._trial = trial
        scene = experiment.scene
        # Of changes that fall on one sample, the last counts.
        changes = {math.ceil(each / experiment.factor): each for each in (0, *scene.change_iterations)}
        self._iterations = {start: each for start, each in changes.items() if start < experiment.samples}
        self.starts = list(self._iterations)
        rooms = {0, *(math.ceil(change.iteration / experiment.factor) for change in scene.room_changes)}
        self.room_starts = [start for start in self.starts if start in rooms]
        if first is None or experiment.is_perturbed:
            first = Stage(experiment, trial, 0, first)
        self._first = first
        self._feedback = lru_cache(_CACHED_FEEDBACK_PATHS)(
            lambda start: self.at(start).responses.feedback(seed=experiment.seed, trial=trial)
        )
        self._rooms = lru_cache(_CACHED_ROOMS)(self._new_stage)
        self._moves = lru_cache(_CACHED_MOVES)(self._new_stage)

    def _new_stage(self, start: int) -> Stage:
        room_start = last_before(self.room_starts, start)
        room = None if room_start == start else self.at(room_start)
        return Stage(self._experiment, self._trial, self._iterations[start], room)

    def at(self, sample: int) -> Stage:
        start = last_before(self.starts, sample)
        if start == 0:
            return self._first
        return self._rooms(start) if start in self.room_starts else self._moves(start)

    def feedback(self, sample: int) -> Array | None:
        return self._feedback(last_before(self.room_starts, sample))

    @property
    def last(self) -> Stage:
        return self.at(self.starts[-1])

    def at_the_end(self) -> "Stages":
        """The last stage, as if it had always held."""
        ended = copy.copy(self)
        ended._first = self.last
        ended.starts = [0]
        ended.room_starts = [0]
        ended._feedback = lru_cache(1)(lambda _: self.feedback(self.starts[-1]))
        return ended

    def switching(self, make: Callable[[Stage], Filter], *, is_secondary: bool = False, factor: int = 1) -> Filter:
        """The filter that is made for each stage, in its time. Moving sources leave a secondary one as it is."""
        starts = self.room_starts if is_secondary else self.starts
        if len(starts) == 1:
            return make(self._first)
        memory = round(_MEMORY * self._experiment.rate * factor)
        return _Switching(lambda start: make(self.at(start // factor)), [each * factor for each in starts], memory)


class _Switching:
    """At each start, the output becomes what it would be had the new responses always held."""

    def __init__(self, make: Callable[[int], Filter], starts: list[int], memory: int) -> None:
        self._make = make
        self._starts = starts
        self._memory = memory
        self._filter = make(0)
        self._time = 0
        self._past: deque[Array] = deque()
        self._kept = 0  # samples in `_past`

    def __call__(self, samples: Array) -> Array:
        output = self._filter(samples)
        end = self._time + len(samples)
        first = bisect.bisect_left(self._starts, max(self._time, 1))
        last = bisect.bisect_left(self._starts, end)
        for start in self._starts[first:last]:
            self._filter = self._make(start)
            later = self._filter(np.concatenate([*self._past, samples]))[start - end :]
            output = joined([output[: start - self._time], later])
        self._past.append(np.array(samples))
        self._time = end
        self._kept += len(samples)
        while self._kept - len(self._past[0]) >= self._memory:
            self._kept -= len(self._past.popleft())
        return output


def last_before(starts: list[int], sample: int) -> int:
    return starts[bisect.bisect_right(starts, sample) - 1]


def joined(blocks: list[Array]) -> Array:
    """One after the other, with silence in the channels that only some have."""
    width = max(each.shape[1] for each in blocks)
    return np.concatenate([np.pad(each, [(0, 0), (0, width - each.shape[1])]) for each in blocks])


def added(primary: Array, secondary: Array) -> Array:
    """The residual, (sample, channel). The primary noise may have more channels than the secondary field."""
    total = primary.copy()
    total[:, : secondary.shape[1]] += secondary
    return total
