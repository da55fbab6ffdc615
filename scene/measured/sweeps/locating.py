"""Finding where in a take each source plays.

The take is correlated with the stimulus after both are whitened, so that neither hum nor a resonance dominates. Each
play then is a peak of the correlation's envelope. The peaks are matched with the starts that the excitation states.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import fft
from scipy.ndimage import uniform_filter1d

from ...base.checks import TINY, Array
from .excitation import Drive, Stimulus
from .spectra import smoothed
from .tracks import Track

_BLOCK = 0.01  # s, over which the envelope is averaged: about the direct sound and the first reflections
_LEAST_BLOCKS = 64  # in a stimulus; a short one gets shorter blocks
_STEPS = 4  # of the envelope in a block
_PROMINENCE = 10  # of a play over the envelope around it; noise alone reaches about 5
_WEAKEST = 1e-5  # of the strongest play
_SURPLUS = 0.1  # a play beyond those expected counts if it has this share of their power; less is a click or an echo
_SEPARATION = 0.75  # of the stimulus' length, between plays; the harmonics of a sweep are nearer
_LARGEST_DELAY = 0.15  # s, between the arrivals from two sources: 50 m
_LEAST_RECORDED = 0.1  # of a play; a peak with less of it in the take is the click with which the take starts or ends
_WHITENING_BINS = 32
MOST_DRIFT = 1e-3  # ten times what the crystals of sound cards differ by


class Run(NamedTuple):
    """Drives whose timing among each other is known. They sound about `offset` samples later in the take."""

    drives: dict[int, Drive]  # by source
    offset: int


class _Plays(NamedTuple):
    starts: Array
    powers: Array


def not_found(take: Track, excitation: str) -> ValueError:
    return ValueError(
        f"{excitation} is not in {take.name}, or it is lost in noise; "
        "give the very signal that was played, and check that the loudspeaker sounded"
    )


def scheduled_run(take: Track, drives: dict[int, Drive], rate: float, excitation: str) -> Run:
    """Of an excitation with a channel for each source. A source that cannot be heard keeps its place."""
    plays = {stimulus: _plays(take, stimulus, rate) for stimulus in {each.stimulus for each in drives.values()}}
    first = min(each.start for each in drives.values())
    end = max(each.end for each in drives.values())
    shortest = min(map(len, plays))
    slack = min(_LARGEST_DELAY * rate + MOST_DRIFT * end, shortest / 2)
    offsets = [(plays[each.stimulus].starts[:, None] - each.starts).ravel() for each in drives.values()]
    powers = np.concatenate([np.repeat(plays[each.stimulus].powers, each.count) for each in drives.values()])
    candidates = np.concatenate(offsets)
    if not len(candidates):
        raise not_found(take, excitation)
    agrees = np.abs(candidates[:, None] - candidates) <= slack
    is_inside = (candidates + first > -slack) & (candidates + end < take.frames + slack)
    # The most plays explained, and among equals, a place where the whole excitation fits into the take.
    scores = 2 * agrees.sum(axis=1) + is_inside
    is_best = scores == scores.max()
    best = int(np.argmax(is_best * powers))
    if (is_best & ~agrees[best]).any():
        raise ValueError(
            f"{take.name} holds {sum(len(each.starts) for each in plays.values())} plays where {excitation} has "
            f"{sum(each.count for each in drives.values())}, so it is unclear which source played which; "
            "check that every loudspeaker sounds, and record the whole excitation once, from before it starts"
        )
    return Run(drives, int(np.median(candidates[agrees[best]])))


def runs_in_turn(take: Track, drive: Drive, sources: Sequence[int], rate: float, excitation: str) -> list[Run]:
    """Of a mono excitation that these sources play in turn. A single source gets a run for each time that it plays."""
    plays = _plays(take, drive.stimulus, rate)
    if not len(plays.starts):
        raise not_found(take, excitation)
    expected = len(sources) * drive.count
    weakest = np.sort(plays.powers)[-expected:][0] if len(sources) > 1 else plays.powers.max()
    starts = plays.starts[plays.powers >= _SURPLUS * weakest]
    if len(sources) > 1:
        if len(starts) != expected:
            raise ValueError(
                f"{take.name} holds {len(starts)} plays of the signal in {excitation}, but {len(sources)} sources make "
                f"{expected}; check sources=, and give one take in which each plays once, or one take for each"
            )
        firsts = starts[:: drive.count]
        return [Run({source: drive}, int(first - drive.start)) for source, first in zip(sources, firsts, strict=True)]
    slack = min(_LARGEST_DELAY * rate, len(drive.stimulus) / 2) if drive.count > 1 else _block(drive.stimulus, rate)
    breaks = np.flatnonzero(np.abs(np.diff(starts) - drive.period) > slack + MOST_DRIFT * drive.period) + 1
    return [
        Run({sources[0]: replace(drive, count=len(evenly_spaced))}, int(evenly_spaced[0] - drive.start))
        for evenly_spaced in np.split(starts, breaks)
    ]


def _block(stimulus: Stimulus, rate: float) -> float:
    return max(_STEPS, min(_BLOCK * rate, len(stimulus) / _LEAST_BLOCKS))


def _plays(take: Track, stimulus: Stimulus, rate: float) -> _Plays:
    step = round(_block(stimulus, rate) / _STEPS)
    envelope = _envelope(take, stimulus, step)
    length = len(stimulus) // step
    reach = int(_SEPARATION * length)
    remaining = envelope.copy()
    peaks = []
    while remaining.max() > _WEAKEST * envelope.max():
        peak = int(remaining.argmax())
        nearby = slice(max(0, peak - reach), peak + reach)
        before = envelope[max(0, peak - length // 2) : peak + 1]
        after = envelope[peak : peak + length // 2]
        stands_out = envelope[peak] > _PROMINENCE * max(np.median(before), np.median(after))
        if stands_out and envelope[peak] == envelope[nearby].max():
            peaks.append(peak)
        remaining[nearby] = 0
    found = np.sort(np.array(peaks, int))
    starts = found * step + step // 2 - len(stimulus)
    recorded = np.minimum(starts + len(stimulus), take.frames) - np.maximum(starts, 0)
    is_play = recorded >= _LEAST_RECORDED * len(stimulus)
    return _Plays(starts[is_play], envelope[found][is_play])


def _envelope(take: Track, stimulus: Stimulus, step: int) -> Array:
    """The power of the correlation, summed over the channels, every `step` samples from lag -len(stimulus) on."""
    lags = (take.frames + len(stimulus)) // step * step
    size = fft.next_fast_len(take.frames + len(stimulus), real=True)
    frequencies = fft.rfftfreq(size)
    low, high = stimulus.band
    # Each octave counts alike, so that a subwoofer is found with a full-range sweep, down to one cycle in a block.
    pink = 1 / np.maximum(frequencies, 1 / (_STEPS * step))
    weights = (frequencies >= low) * (frequencies <= high) * np.sqrt(pink / stimulus.power_at(frequencies))
    backwards = np.append(0, stimulus.samples[::-1] - stimulus.samples.mean())
    matched = fft.rfft(backwards, size) * weights
    power = np.zeros(lags // step)
    for samples in take.read(range(take.channels)):
        if np.ptp(samples):
            spectrum = fft.rfft(samples - samples.mean(), size)
            level = smoothed(np.abs(spectrum) ** 2, _WHITENING_BINS)
            correlation = fft.irfft(spectrum * matched / np.sqrt(level + TINY), size)
            power += np.sum(correlation[:lags].reshape(-1, step) ** 2, axis=1)
    return uniform_filter1d(power, _STEPS)
