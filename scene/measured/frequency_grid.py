"""Whether transfer functions hold their impulse responses: the grid must be even, and fine enough for the decay.

A grid with a step Δf shows one period T = 1/Δf of a response, and adds all that comes later onto it (time aliasing).
So the response must have died away by T. That is judged on its envelope, the squared magnitude of the inverse
transform of the tapered spectrum. The tests are this project's own.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.fft import ifft, next_fast_len

from ..acoustics.sampling import USABLE_BAND
from ..base.checks import TINY, Array

_OVERSAMPLING = 4  # points of an envelope for each line of the grid
_ROUND_STEPS = (1, 2, 2.5, 5)  # times a power of ten


@dataclass(frozen=True)
class Tuning:
    """All are set by hand. Those without a unit are ratios."""

    # A frequency may miss its place by this share of the highest, since exports round to five digits...
    rounding: float = 1e-4
    # ...and in any case by the first of these shares of a step, but never by more than the second.
    unevenness: tuple[float, float] = (0.02, 0.45)
    # Lines. With fewer, one pulse is as long as half of the period.
    min_lines: int = 16
    # The taper covers this share of the band at each end, and at least so many lines. A wider one would hide the
    # lowest modes, which ring longest, and a narrower one rings itself.
    taper_share: float = 1 / 8
    min_taper_lines: int = 16
    # The most power that the end of the period may have, against the period's mean (-20 dB). An exponential decay
    # meets it at T = 0.6 RT60, where the aliased part is at -35 dB.
    max_tail: float = 0.01
    # The share of the period that counts as its end.
    tail_share: float = 1 / 6
    # A pulse at time 0 has half of its envelope before it. With more than this, sound arrives before it is sent.
    max_early_share: float = 0.6
    # dB. Over the root of the number of lines, so much of the fall along a third of the decay may be chance.
    fluctuation: float = 20
    # dB. A smaller fall does not tell the reverberation time...
    least_fall: float = 1.5
    # ...which is then taken as at least so many seconds, as in a hard-walled room.
    long_reverberation: float = 1.5
    # The period that is advised, in reverberation times. Rooms decay more slowly later than the part that was seen.
    advised_period: float = 1.2


TUNING = Tuning()


class FrequencyGrid(NamedTuple):
    """So many `lines` from `first` on, `step` Hz apart."""

    first: float
    step: float
    lines: int

    @property
    def frequencies(self) -> Array:
        return self.first + self.step * np.arange(self.lines)

    @property
    def period(self) -> float:
        return 1 / self.step

    def taps(self, sample_rate: float) -> int:
        """Of one period."""
        return round(sample_rate * self.period)


def even_grid(frequencies: Array) -> FrequencyGrid:
    """The grid of these frequencies, in any order, or a refusal."""
    ordered = np.sort(frequencies)
    count = len(ordered)
    grid = FrequencyGrid(float(ordered[0]), float(ordered[-1] - ordered[0]) / max(count - 1, 1), count)
    tolerance = np.clip(TUNING.rounding * ordered[-1], *np.multiply(TUNING.unevenness, grid.step))
    if np.abs(ordered - grid.frequencies).max() > tolerance:
        steps = np.diff(ordered)
        least, most = steps.argmin(), steps.argmax()
        raise ValueError(
            f"these are transfer functions on an uneven grid, with a step of {steps[least]:.4g} Hz after "
            f"{ordered[least]:g} Hz and of {steps[most]:.4g} Hz after {ordered[most]:g} Hz; the time domain needs "
            "evenly spaced frequencies, so compute or measure them with one step, or use evaluate"
        )
    if count < TUNING.min_lines:
        raise ValueError(
            f"these are transfer functions at only {count} frequencies, a grid too coarse for the time domain; "
            f"give at least {TUNING.min_lines} that are evenly spaced, with a step of at most 1/RT60, or use evaluate"
        )
    return grid


def usable_lines(frequencies: Array, sample_rate: float) -> tuple[FrequencyGrid, Array]:
    """The lines that responses at this rate can hold, and their indices in `frequencies`."""
    grid = even_grid(frequencies)
    # At 0 Hz a microphone gives only its offset, and a closed room has no solution.
    is_usable = grid.frequencies > 0
    is_usable &= grid.frequencies < min(USABLE_BAND * sample_rate + grid.step, sample_rate / 2)
    kept = grid.frequencies[is_usable]
    if len(kept) < TUNING.min_lines - 1:
        needed = grid.frequencies[TUNING.min_lines - 1]
        raise ValueError(
            f"only {len(kept)} of the transfer functions' frequencies lie below {USABLE_BAND * sample_rate:g} Hz, "
            f"which is the band of a rate of {sample_rate:g} Hz; give a rate of at least "
            f"{math.ceil(needed / USABLE_BAND)} Hz, or transfer functions at more frequencies in that band"
        )
    return FrequencyGrid(float(kept[0]), grid.step, len(kept)), np.argsort(frequencies)[is_usable]


def check_covered(frequencies: Array, lowest: float, highest: float) -> None:
    """Refuse sound from `lowest` to `highest` Hz that reaches outside the grid, by more than half of a step."""
    grid = even_grid(frequencies)
    bottom, top = grid.frequencies[[0, -1]]
    # A grid that starts one step above 0 Hz lacks only the line that is never used.
    is_below = lowest < bottom - grid.step / 2 and bottom > 1.5 * grid.step
    is_above = highest > top + grid.step / 2
    if is_below or is_above:
        limits = {f"min_frequency={bottom:g}": is_below, f"max_frequency={top:g}": is_above}
        raise ValueError(
            f"the sound spans {lowest:g} to {highest:g} Hz, outside the band of the data: these are transfer "
            f"functions from {bottom:g} to {top:g} Hz; give a signal within that band, or transfer functions that "
            f"cover the sound's. For a RecordedNoise, give {' and '.join(key for key in limits if limits[key])}"
        )


def envelopes(transfer: Array, taper: Array) -> Array:
    """Power over one period, (..., point), from (..., line)."""
    size = next_fast_len(_OVERSAMPLING * transfer.shape[-1])
    return np.abs(ifft(transfer * taper / taper.sum(), size, norm="forward")) ** 2


def decay_envelopes(transfer: Array) -> tuple[Array, Array]:
    """The envelopes from time 0 on, and the rest of the period, which holds the taper's ringing before time 0."""
    lines = transfer.shape[-1]
    width = min(max(TUNING.taper_share * lines, TUNING.min_taper_lines), lines / 2)
    from_edge = np.minimum(np.arange(lines), np.arange(lines)[::-1]) + 0.5
    power = envelopes(transfer, np.sin(np.pi / 2 * np.minimum(from_edge / width, 1)) ** 2)
    # A raised cosine over n lines rings for 2/n of the period.
    end = round(power.shape[-1] * (1 - 2 / width))
    return power[..., :end], power[..., end:]


def check_decay(grid: FrequencyGrid, transfer: Array, *, travel_time: float, length: float | None) -> None:
    """Refuse (receiver, source, line) whose responses do not lie within the period.

    Each source is judged on all its receivers together, so that one weak and noisy path does not decide.
    `travel_time` is that of the longest direct path, which must not come round as a short one.
    A `length` in seconds that ends within the period says that what follows is noise.
    """
    decay, early = (each.sum(axis=0) for each in decay_envelopes(transfer))
    comes_round = travel_time > (1 - TUNING.tail_share) * grid.period
    is_early = _is_early(decay, early).any()
    rings = (_tail(decay) > TUNING.max_tail) & (length is None or length >= grid.period)
    if not (comes_round or is_early or rings.any()):
        return
    if not comes_round and _is_reversed(decay, early):
        raise ValueError(
            "the impulse responses of these transfer functions run backwards in time, so they have the other time "
            'dependence; give convention="exp(-iwt)" if they were computed with that, and else "exp(+jwt)". '
            f"If they only arrive that late, give a step of {_round_step(grid.step / 2):g} Hz or less"
        )

    decay_times = [_reverberation_time(grid, each, early.shape[-1]) for each in decay[rings]]
    needed = max(2 * grid.period, 2 * travel_time, TUNING.advised_period * max(decay_times, default=0))
    remedy = f"give transfer functions with a step of {_round_step(1 / needed):g} Hz or less"
    too_coarse = (
        f"the frequency grid is too coarse for the time domain: its {grid.step:.4g} Hz between lines hold "
        f"{1000 * grid.period:.4g} ms of the impulse responses"
    )
    if comes_round:
        raise ValueError(f"{too_coarse}, but sound takes {1000 * travel_time:.3g} ms along the longest path; {remedy}")
    if is_early:
        raise ValueError(
            "the sound of these transfer functions arrives before it is sent, or so late that their grid is too "
            f"coarse; refer them to the source's own signal and take off no more latency than they have, or {remedy}"
        )
    raise ValueError(
        f"{too_coarse}, and by then they have not decayed, so their end would wrap round to their start; {remedy}, "
        "or of 1/RT60 if you know that. If what is left is a measurement's noise, cut it with length=, in seconds"
    )


def _tail(decay: Array) -> Array:
    end = decay[..., -round(TUNING.tail_share * decay.shape[-1]) :]
    return end.mean(axis=-1) / (decay.mean(axis=-1) + TINY)


def _is_early(decay: Array, early: Array) -> Array:
    return early.sum(axis=-1) > TUNING.max_early_share * (decay.sum(axis=-1) + early.sum(axis=-1))


def _is_reversed(decay: Array, early: Array) -> bool:
    """Whether the responses would decay if time ran the other way."""
    backwards = np.roll(np.concatenate([decay, early], axis=-1)[..., ::-1], 1, axis=-1)
    decay, early = np.split(backwards, [decay.shape[-1]], axis=-1)
    return not _is_early(decay, early).any() and bool((_tail(decay) <= TUNING.max_tail).all())


def _reverberation_time(grid: FrequencyGrid, decay: Array, early_points: int) -> float:
    """In seconds, and rather too long. Aliasing leaves the slope of an exponential decay as it is."""
    # The first third holds the direct sound and the first reflections.
    _, middle, last = np.array_split(decay, 3)
    fall = 10 * math.log10(np.median(middle) / np.median(last))
    sure_fall = fall - TUNING.fluctuation / math.sqrt(grid.lines)
    duration = grid.period * len(middle) / (len(decay) + early_points)
    if sure_fall < TUNING.least_fall:
        return max(60 / TUNING.least_fall * duration, TUNING.long_reverberation)
    return 60 / sure_fall * duration


def _round_step(step: float) -> float:
    """The largest round number that is no more than this."""
    power = 10.0 ** math.floor(math.log10(step))
    return max(each * power for each in _ROUND_STEPS if each * power <= step * (1 + 1e-9))
