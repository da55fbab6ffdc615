"""A running controller in the time domain."""

import copy
from abc import ABC, abstractmethod
from typing import Any, Self, final

import numpy as np
from numpy.lib.stride_tricks import as_strided

from ...scene.base import checks
from ...scene.base.checks import Array
from ...scene.base.hooks import is_overridden
from ..knowledge.broadband import BroadbandKnowledge
from .crossfade import Crossfade, advanced
from .footprint import REAL, Footprint


class BroadbandFilter(ABC):
    """A causal FIR controller that runs, y(n) = Σᵢ Wᵢ x(n - i): `drive(references)`, `update(errors)`, and so on.

    A new adaptive algorithm implements `adapt`. The references that it sees are already late by the latency.

    Parameters
    ----------
    knowledge
        The `BroadbandKnowledge` that `Controller.prepare_broadband` was given.
    block_size
        The number of samples that each call of `adapt` gets.
    history
        How far back `past` can look: by default the lengths of the filter and of Ĝ together.

    Attributes
    ----------
    filter
        The control filters W, (loudspeaker, reference, tap). They start at zero.
    scales_to_power_limit
        Whether `filter` is scaled down after a block that ran into the power limit, so that it does not wind up. An
        algorithm that keeps to the limit by itself sets this to False.
    expected_reduction
        As for `AdaptiveFilter`.
    operations
        The floating-point operations that `adapt` and any own `play` have taken so far, if the algorithm counts them.
        Results then state its operations per second.
    crossfades
        The changes that `fade_to` has begun, and that are still under way.
    """

    scales_to_power_limit = True
    expected_reduction: Any = None
    operations: float | None = None
    crossfades: tuple[Crossfade, ...] = ()
    _footprint = Footprint()

    def __init__(self, knowledge: BroadbandKnowledge, *, block_size: int = 1, history: int | None = None) -> None:
        checks.instance("knowledge", knowledge, BroadbandKnowledge, "BroadbandKnowledge.from_scene(scene)")
        self.knowledge = knowledge
        self.power_limit: float | None = None
        self._block_size = checks.whole_number("block_size", block_size)
        if history is None:
            history = knowledge.taps + knowledge.secondary_path.shape[-1]
        self._history = max(knowledge.taps, checks.whole_number("history", history))
        kept = self._history + knowledge.latency_samples + self._block_size - 1
        self._has_own_play = is_overridden(self, BroadbandFilter, "play")
        self._reserve(filter_footprint(knowledge, kept, at_once=1 if self._has_own_play else self._block_size))
        self.filter: Array = np.zeros((len(knowledge.loudspeakers), knowledge.reference_count, knowledge.taps))
        self._references = np.zeros((kept, knowledge.reference_count))
        self._drives: list[Array] = []
        self._errors: list[Array] = []
        self._current_samples = 0  # that `play` or `adapt` has in hand
        self._samples_to_go = self._block_size  # until the block is complete
        self._limiter_gain = 1.0  # the least that the power limit applied in this block
        self._is_playing = False

    def _reserve(self, footprint: Footprint) -> None:
        """Before arrays are made: add them to what the algorithm needs, and refuse it if that is too much."""
        self._footprint = self._footprint.beside(footprint)
        self._footprint.refuse_past_memory(self.knowledge)

    def __init_subclass__(cls, **options: object) -> None:
        super().__init_subclass__(**options)
        for name, hook in (("drive", "play"), ("update", "adapt"), ("past", "adapt"), ("hold", "__init__")):
            if getattr(cls, name) is not getattr(BroadbandFilter, name):
                raise TypeError(f"{cls.__name__} overrides {name}, which keeps the loop causal; override {hook}")

    @property
    @final
    def hold(self) -> int:
        """The most samples that the next `drive` takes."""
        # One at a time, an own `play` cannot see the future.
        return 1 if self._has_own_play else self._samples_to_go

    @property
    def is_plain(self) -> bool:
        """Whether the next block is the references through `filter`, and nothing else."""
        return not self._has_own_play

    @property
    def has_failed(self) -> bool:
        """Whether it has given up, as by muting itself for good. Its run then counts as diverged."""
        return False

    @final
    def drive(self, references: Array) -> Array:
        """Driving signals (n, L) for the newest references (n, R), where n is at most `hold`."""
        if len(self._drives) > len(self._errors):
            raise RuntimeError("drive needs the errors that the last one gave rise to; call update first")
        references = np.asarray(references, dtype=float)
        if references.shape[1:] != self._references.shape[1:] or not 0 < len(references) <= self.hold:
            shape = f"(n, {self._references.shape[1]}), with n from 1 to hold = {self.hold}"
            raise ValueError(f"references has shape {references.shape}; give {shape}")
        self._references = np.concatenate([self._references[len(references) :], references])
        self._current_samples = len(references)
        self._is_playing = True
        drives = np.asarray(self.play(self.past(1)[..., 0]))
        self._is_playing = False
        if self.crossfades:
            self.crossfades = advanced(self.crossfades, len(references))
        expected = self._current_samples, len(self.knowledge.loudspeakers)
        if drives.shape != expected or np.iscomplexobj(drives):
            name = f"{type(self).__name__}.play"
            raise ValueError(f"{name} gave {drives.dtype} of shape {drives.shape}; return real values, {expected}")
        if self.power_limit is not None:
            gains = np.sqrt(self.power_limit / np.maximum(np.sum(drives**2, axis=1), self.power_limit))
            drives = drives * gains[:, None]
            self._limiter_gain = min(self._limiter_gain, gains.min())
        self._drives.append(drives.copy())
        return drives

    @final
    def update(self, errors: Array) -> None:
        """Take the microphone signals (n, M) that the last `drive` gave rise to."""
        if len(self._drives) == len(self._errors):
            raise RuntimeError("update needs the driving signals that caused the errors; call drive first")
        expected = self._current_samples, len(self.knowledge.microphones)
        if np.shape(errors) != expected:
            raise ValueError(f"errors has shape {np.shape(errors)}; give {expected}")
        self._errors.append(np.array(errors, dtype=float))
        self._samples_to_go -= self._current_samples
        if self._samples_to_go == 0:
            drives = np.concatenate(self._drives)
            errors = np.concatenate(self._errors)
            if self._limiter_gain < 1 and self.scales_to_power_limit:
                self.filter = self._limiter_gain * self.filter
            self._drives = []
            self._errors = []
            self._limiter_gain = 1.0
            self._current_samples = len(drives)
            self._samples_to_go = self._block_size

            shape = self.filter.shape
            self.adapt(self.past(1)[..., 0], drives, errors)
            if np.shape(self.filter) != shape:
                name = f"{type(self).__name__}.adapt"
                raise ValueError(f"{name} gave filter the shape {np.shape(self.filter)}; keep it {shape}")

    @final
    def past(self, count: int) -> Array:
        """x(n - i) for i below `count`, as (n, R, i), for the samples n that `play` or `adapt` has in hand."""
        if not 0 < count <= self._history:
            raise ValueError(f"count is {count}, but history is {self._history}; pass history= to __init__")
        first = len(self._references) - self.knowledge.latency_samples - self._current_samples
        if count > first + 1:
            raise ValueError(f"count is {count}, but a block this long leaves {first + 1}; pass history= to __init__")
        sample_stride, channel_stride = self._references.strides
        strides = sample_stride, channel_stride, -sample_stride
        shape = self._current_samples, self._references.shape[1], count
        return as_strided(self._references[first:], shape, strides, writeable=False)

    def play(self, references: Array) -> Array:
        """y as (n, L). If this is overridden, results score what it plays, and hold no `filter`."""
        # A direct sum, not an FFT, so that not even rounding carries the future into the past.
        delay_line = np.ascontiguousarray(self.past(self.knowledge.taps)).reshape(self._current_samples, -1)
        if not self.crossfades:
            return delay_line @ self.filter.reshape(len(self.filter), -1).T
        filters = np.stack([self.filter, *(each.difference for each in self.crossfades)])
        outputs = delay_line @ filters.reshape(-1, delay_line.shape[1]).T
        newest, *differences = np.hsplit(outputs, len(filters))
        for each, difference in zip(self.crossfades, differences, strict=True):
            newest = newest + each.next_shares(len(newest))[:, None] * difference
        return newest

    @final
    def fade_to(self, filter: Array, *, delay: int = 0, duration: int = 0) -> None:
        """In `adapt`: set `filter`, but play the old one for `delay` more samples, and then fade over for `duration`.

        The delay stands for the time that computing takes, and the fade avoids a click.
        """
        delay = checks.whole_number("delay", delay, at_least=0)
        duration = checks.whole_number("duration", duration, at_least=0)
        if np.shape(filter) != self.filter.shape:
            raise ValueError(f"filter has the shape {np.shape(filter)}; give {self.filter.shape}")
        if delay or duration:
            self.crossfades += (Crossfade.between(self.filter, filter, delay=delay, duration=duration),)
        self.filter = filter

    @abstractmethod
    def adapt(self, references: Array, drives: Array, errors: Array) -> None:
        """Change `filter`, given x (n, R), y (n, L) and e (n, M), where n is the `block_size`."""

    @final
    def received(self, count: int | None = None) -> Array:
        """For `adapt`: the last `count` references as they arrived, before the latency, as (sample, R).

        By default it gives all that are kept. The disturbance may reach the microphones before `past` shows its
        cause, so a model of the primary path needs these.
        """
        if self._is_playing:
            raise RuntimeError("received would let play skip the latency; use past, or call it in adapt")
        kept = len(self._references)
        count = kept if count is None else checks.whole_number("count", count, at_most=kept)
        return self._references[-count:].copy()

    @final
    def set_next_block(self, samples: int) -> None:
        """In `__init__` or `adapt`: have the next `adapt` come after this many samples, in place of `block_size`.

        Up to `block_size` always fits. A longer block needs as much more `history`.
        """
        if self._drives:
            raise RuntimeError("a block is under way; call set_next_block in __init__ or adapt")
        most = len(self._references) - self.knowledge.latency_samples - self.knowledge.taps + 1
        samples = checks.whole_number("the samples of set_next_block", samples)
        if samples > most:
            raise ValueError(f"set_next_block is given {samples} samples, but at most {most} fit; raise block_size")
        self._samples_to_go = samples

    def resume(self, references: Array) -> None:
        """Start in a primary noise that is already going, as after path modelling, given what was `received`."""
        count = min(len(references), len(self._references))
        self._references[-count:] = references[-count:]

    def fork(self, generator: np.random.Generator) -> Self:
        """An independent copy for another trial, which takes any randomness from `generator`."""
        # Again, since other controllers have taken their share by now.
        self._footprint.refuse_past_memory(self.knowledge, copies=1)
        return copy.deepcopy(self, {id(self.knowledge): self.knowledge})


def filter_footprint(knowledge: BroadbandKnowledge, kept: int, *, at_once: int) -> Footprint:
    """Of a filter that has `kept` samples of the references, and plays some samples `at_once`."""
    filters = len(knowledge.loudspeakers) * knowledge.taps
    delay_line = at_once * knowledge.taps
    per_reference = REAL * knowledge.reference_count
    return Footprint(per_reference * (filters + kept), per_reference * (delay_line + 2 * filters + kept))
