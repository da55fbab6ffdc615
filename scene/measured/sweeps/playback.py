"""The part of a take in which one source plays, on the player's clock, with its repeats averaged."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import fft
from scipy.ndimage import map_coordinates

from ...base.checks import Array
from .excitation import Drive
from .tracks import Track

_MARGIN = 256  # samples to either side of what is resampled, in which the ringing of the cut fades
_SPLINE_ORDER = 5  # on a signal that is oversampled twice, its error is below -60 dB up to 0.4 of the sample rate


@dataclass(frozen=True)
class Playback:
    """Sample n of the excitation's time is sample `offset + n (1 + drift)` of the take."""

    take: Track
    drive: Drive
    offset: float
    drift: float
    size: int  # of a period: the stimulus and the decay after it
    spacing: Array | None = None  # the repeats' starts after the first, in samples of the take, if they are uneven

    @property
    def repeat_starts(self) -> Array:
        """In samples of the take, after `start`."""
        evenly = (self.drive.starts - self.drive.start) * (1 + self.drift)
        return evenly if self.spacing is None else self.spacing

    @property
    def start(self) -> int:
        """The sample of the take with which the first period starts."""
        return math.floor(self.offset + self.drive.start * (1 + self.drift))

    @property
    def fraction(self) -> float:
        """How many samples after that the stimulus starts, from 0 to 1."""
        return self.offset + self.drive.start * (1 + self.drift) - self.start

    @property
    def recorded(self) -> int:
        """The samples from `start` to the end of the take."""
        return self.take.frames - self.start

    def periods(self, channels: Sequence[int]) -> Iterator[tuple[Array, Array]]:
        """For each channel: (repeat, time), with NaN outside the take, and the samples as they were recorded."""
        places = self.start + self.repeat_starts[:, None] + np.arange(self.size) * (1 + self.drift)
        is_inside = (places >= 0) & (places <= self.take.frames - 1)
        first = max(0, self.start - _MARGIN)
        last = min(self.take.frames, math.ceil(places.max()) + _MARGIN)
        places = places[is_inside] - first
        is_between_samples = (places % 1).any()
        for samples in self.take.read(channels, first, last):
            periods = np.full(is_inside.shape, np.nan)
            periods[is_inside] = _interpolated(samples, places) if is_between_samples else samples[places.astype(int)]
            yield periods, samples


def averaged(periods: Array, *, skipped: int = 0) -> Array:
    """The mean of the repeats, without the `skipped` first samples if others stand in. NaN where none was recorded."""
    is_known = ~np.isnan(periods)
    is_known[0, :skipped] &= ~is_known[1:, :skipped].any(axis=0)
    counts = is_known.sum(axis=0)
    return np.where(counts, np.sum(periods, axis=0, where=is_known) / np.maximum(counts, 1), np.nan)


def spectrum_of(period: Array) -> Array:
    """What was not recorded counts as silence, at the converter's offset."""
    is_known = ~np.isnan(period)
    return fft.rfft(np.where(is_known, period, np.median(period[is_known]) if not is_known.all() else 0))


def _interpolated(samples: Array, places: Array) -> Array:
    size = fft.next_fast_len(len(samples) + _MARGIN, real=True)
    oversampled = 2 * fft.irfft(fft.rfft(samples - samples.mean(), size), 2 * size)
    return samples.mean() + map_coordinates(oversampled, [2 * places], order=_SPLINE_ORDER, mode="grid-wrap")
