"""What an excitation holds: which signal each source plays, when, how often, and over which band."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import fft

from ...base.checks import TINY, Array
from .spectra import smoothed
from .tracks import Track

_SILENCE = 2e-4  # of the peak; above the dither of a 16-bit file
_SAME = 1e-4  # the energy of the difference between two signals that count as one, relative to theirs
_LEAST_SAMPLES = 100  # of a signal; a shorter period is that of a tone
_BAND_RANGE = 0.01  # the band ends 20 dB below the strongest part, per hertz and per octave alike
_LEAST_BANDWIDTH = 1.2  # as a ratio of frequencies; anything narrower is a tone
# A sweep plays each frequency at one time. The scatter of its group delay is near 0, and that of noise is near 0.3.
_SWEEP_SCATTER = 0.1  # of the signal's length
_NOISE_BINS = 16  # to either side; they smooth the random dips out of the spectrum of noise


@dataclass(frozen=True, eq=False)
class Stimulus:
    """One sweep, or one period of noise, without silence around it. Frequencies are fractions of the sample rate."""

    samples: Array

    def __len__(self) -> int:
        return len(self.samples)

    @cached_property
    def _size(self) -> int:
        return fft.next_fast_len(2 * len(self), real=True)

    @cached_property
    def _group_delay(self) -> tuple[Array, float]:
        """When each frequency is played, in samples, and the scatter about that."""
        spectrum = fft.rfft(self.samples, self._size)
        timed = fft.rfft(self.samples * np.arange(len(self)), self._size)
        power = np.abs(spectrum) ** 2
        delays = smoothed((timed * spectrum.conj()).real, _NOISE_BINS) / (smoothed(power, _NOISE_BINS) + TINY)
        scatter = np.sqrt(np.sum(np.abs(timed - delays * spectrum) ** 2) / power.sum())
        return delays, float(scatter)

    @property
    def is_sweep(self) -> bool:
        return self._group_delay[1] < _SWEEP_SCATTER * len(self)

    @cached_property
    def _power(self) -> Array:
        power = np.abs(fft.rfft(self.samples, self._size)) ** 2
        if not self.is_sweep:
            power = np.abs(fft.rfft(self.samples - self.samples.mean(), self._size)) ** 2
        return smoothed(power, 1 if self.is_sweep else _NOISE_BINS)

    def power_at(self, frequencies: Array) -> Array:
        """The smoothed energy spectrum."""
        return np.interp(frequencies, fft.rfftfreq(self._size), self._power) + TINY

    def least_power_at(self, frequencies: Array) -> Array:
        """The least that counts as excitation."""
        per_octave = np.max(self._power * fft.rfftfreq(self._size))
        return _BAND_RANGE * np.minimum(self._power.max(), per_octave / np.maximum(frequencies, 1 / self._size))

    @cached_property
    def band(self) -> tuple[float, float]:
        frequencies = fft.rfftfreq(self._size)
        excited = frequencies[self._power >= self.least_power_at(frequencies)]
        return float(excited[0]), float(excited[-1])

    def times_of(self, frequencies: Array) -> Array:
        """The samples at which a sweep plays them."""
        return np.interp(frequencies, fft.rfftfreq(self._size), self._group_delay[0])

    def harmonic_lag(self, order: int) -> float:
        """Where deconvolution puts a harmonic of the middle of the band, in samples. Negative if the sweep rises."""
        low, high = self.band
        frequency = max(high / 2, min(order * low, high))
        fundamental, harmonic = self.times_of(np.array([max(frequency / order, low), frequency]))
        return float(fundamental - harmonic)


@dataclass(frozen=True)
class Drive:
    """What one source plays: `count` times the stimulus, `period` samples apart, from sample `start` on."""

    stimulus: Stimulus
    start: int
    period: int
    count: int

    @property
    def starts(self) -> Array:
        return self.start + self.period * np.arange(self.count)

    @property
    def end(self) -> int:
        return int(self.starts[-1]) + len(self.stimulus)


def drives_in(excitation: Track) -> list[Drive]:
    """One for each channel that sounds. Copies of a mono signal, and a channel for a loopback, are left out."""
    drives: list[Drive] = []
    for samples in excitation.read(range(excitation.channels)):
        if samples.any():
            drives.append(_drive(samples, excitation.name, [each.stimulus for each in drives]))
    if not drives:
        raise ValueError(f"{excitation.name} is silent; give the signal that was played")
    first = drives[0]
    if all(each.stimulus is first.stimulus and (each.start, each.end) == (first.start, first.end) for each in drives):
        return [first]
    in_turn = [each for each in drives if sum(_overlap(each, other) for other in drives) < max(len(drives), 3)]
    if len(in_turn) < len(drives) - 1 or any(sum(_overlap(each, other) for other in in_turn) > 1 for each in in_turn):
        raise ValueError(
            f"the channels of {excitation.name} sound at the same time, so their paths cannot be told apart; "
            "play one loudspeaker after another, as in the file of write_sweeps"
        )
    return in_turn


def _overlap(one: Drive, other: Drive) -> bool:
    gaps = other.starts[:, None] - one.starts
    return bool(((gaps < len(one.stimulus)) & (-gaps < len(other.stimulus))).any())


def _drive(samples: Array, name: str, known: list[Stimulus]) -> Drive:
    sounding = np.flatnonzero(np.abs(samples) > _SILENCE * np.abs(samples).max())
    start = int(sounding[0])
    played = samples[start : sounding[-1] + 1]
    period = _period(played)
    once = played[: sounding[sounding < start + period][-1] + 1 - start].copy()
    stimulus = next((each for each in known if _are_same(each.samples, once)), Stimulus(once))
    if len(once) < _LEAST_SAMPLES or stimulus.band[1] < _LEAST_BANDWIDTH * stimulus.band[0]:
        raise ValueError(f"{name} is a tone or a click; give a sweep, an MLS or noise, as it was played")
    drive = Drive(stimulus, start, period, round(played @ played / (once @ once)))
    # A signal that is played once repeats with the file, if a player loops it.
    return drive if drive.count > 1 else replace(drive, period=len(samples))


def _period(played: Array) -> int:
    """After how many samples the signal repeats, or else its length."""
    size = fft.next_fast_len(2 * len(played), real=True)
    correlation = fft.irfft(np.abs(fft.rfft(played - played.mean(), size)) ** 2, size)[: len(played)]
    past_main_lobe = int(np.argmax(correlation < 0))
    period = past_main_lobe + int(correlation[past_main_lobe:].argmax())
    repeats = period > 0 and correlation[period] > correlation[0] / 3  # two plays give 1/2, and more give more
    return period if repeats and _are_same(played[period:], played[:-period]) else len(played)


def _are_same(one: Array, other: Array) -> bool:
    return len(one) == len(other) and bool(np.sum((one - other) ** 2) <= _SAME * np.sum(one**2))
