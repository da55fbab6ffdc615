"""One path from one period of a recording.

The recording y holds the stimulus x, filtered by the path, and its decay. With N-point transforms, and S the smoothed
energy spectrum of x, regularised division gives

    G = Y X* / (|X|² + λ),

where λ is negligible in the band of x, and grows as S falls outside it. The harmonics of a rising sweep land before
time 0, which is the end of the period, and the noise spreads evenly over the period.

G rings before time 0 because its band is limited, and cutting that off would spoil the band. So the response is the h
with taps only from time 0 to the end of the decay that minimises

    Σ over frequency of V |H - G|²,  V = |X|²/S + μ in the band, and μ outside it.

The normal equations are Toeplitz, and are solved by conjugate gradients. The weight also keeps the random dips in the
spectrum of a noise stimulus from amplifying the background noise.

References
----------
A. Farina, "Simultaneous measurement of impulse response and distortion with a swept-sine technique", 108th AES
Convention, 2000: the harmonics of an exponential sweep precede the linear response.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import fft
from scipy.sparse.linalg import LinearOperator, cg

from ...base.checks import TINY, Array
from .excitation import Stimulus
from .spectra import octave_powers, ramp, refined_peak


@dataclass(frozen=True)
class Tuning:
    """Set by hand on simulated takes. Those without a unit are ratios of powers."""

    # λ/S in the band. It only guards against exact zeros.
    regularization: float = 1e-8
    # μ. Less is more exact at the edges of the band, and lets more noise into the response outside it.
    weight_outside: float = 1e-4
    # Of the sample rate. Above it the weight falls to μ, since a delay by part of a sample rings there without end.
    highest_fitted: float = 0.475
    # Of the conjugate gradients: the relative residual, and the most steps.
    tolerance: float = 1e-6
    max_steps: int = 200

    # Seconds between the blocks in which the decay is followed, and the fewest blocks in a period.
    hop: float = 0.016
    min_blocks: int = 64
    # The noise floor of a band is this quantile of its blocks, and sound is what exceeds it by this factor.
    floor_quantile: float = 0.25
    above_floor: float = 4
    # A peak this far above the median block is no noise, whose blocks are at worst distributed exponentially.
    prominence: float = 30
    # A decay is followed no further than this below its peak.
    dynamic_range: float = 1e-7
    # The response is this many times as long as its decay can be seen, since it goes on below the noise.
    length_margin: float = 1.1
    # A band sets in with its first block of this share of its peak, and counts if it has this share of the strongest.
    band_share: float = 0.1
    strong_band: float = 0.003

    # Of the peak amplitude: where a response sets in, and the least for its direct sound.
    onset_share: float = 0.1
    arrival_share: float = 0.5
    # An onset also is this many times the median magnitude, which is 5.4 standard deviations of noise.
    onset_above_noise: float = 8


TUNING = Tuning()


class Arrival(NamedTuple):
    """In samples from the start of the period."""

    onset: int
    direct: float
    peak: float
    compactness: float  # the share of the energy that a pure delay explains


class Path(NamedTuple):
    """The ratios are of energies."""

    response: Array
    snr: float
    distortion: float  # NaN unless the stimulus is a sweep
    early: float  # what comes just before time 0, and so is lost
    dispersion: float  # samples by which the onsets of the octave bands typically differ


class Deconvolver:
    """For periods of `size` samples."""

    def __init__(self, stimulus: Stimulus, size: int, rate: float) -> None:
        self.size = size
        self._stimulus = stimulus
        self._hop = max(4, min(round(TUNING.hop * rate), size // TUNING.min_blocks))
        self._spectrum = fft.rfft(stimulus.samples, size)
        frequencies = fft.rfftfreq(size)
        power = np.abs(self._spectrum) ** 2
        self._smooth_power = stimulus.power_at(frequencies)
        least = stimulus.least_power_at(frequencies)
        shortfall = np.maximum(1 - self._smooth_power / least, 0)
        regularization = TUNING.regularization * self._smooth_power + least * shortfall**2
        self._inverse = self._spectrum.conj() / (power + regularization)
        self._inverse[0] = 0  # an offset of the converter is no sound
        self._in_band = self._band_weights(frequencies)
        self._weights = self._in_band * power / self._smooth_power + TUNING.weight_outside
        self._weights[0] = TUNING.weight_outside
        self._weight_lags = fft.irfft(self._weights, size)
        # Soft edges, which ring only briefly, for looking at a response. The ramps span up to an octave.
        low, high = stimulus.band
        width = min(2, (high / max(low, TINY)) ** (1 / 3))
        self._taper = ramp(frequencies, low, low * width + 1 / size) * ramp(frequencies, high, high / width**0.5)

    def _band_weights(self, frequencies: Array) -> Array:
        low, high = self._stimulus.band
        return (frequencies >= low) * (frequencies <= high) * ramp(frequencies, 0.5, TUNING.highest_fitted)

    def tapered(self, spectrum: Array) -> Array:
        """The response over the whole period, with soft band edges, from the spectrum of the recording."""
        return fft.irfft(spectrum * self._inverse * self._taper, self.size)

    def played(self, response: Array) -> Array:
        """The period that a response would give."""
        return fft.irfft(fft.rfft(response, self.size) * self._spectrum, self.size)

    def arrival(self, spectrum: Array, expected: int, reach: int) -> Arrival | None:
        """When the sound arrives, within `reach` samples of where it is expected. None if there is only noise."""
        response = self.tapered(spectrum)
        lags = expected + np.arange(-reach, reach)
        sizes = np.abs(response[lags % self.size])
        above_noise = TUNING.onset_above_noise * np.median(np.abs(response))
        if sizes.max() <= above_noise:
            return None
        onset = np.argmax(sizes >= max(TUNING.onset_share * sizes.max(), above_noise))
        is_crest = sizes >= np.append(sizes[1:], 0)
        direct = np.argmax(is_crest & (sizes >= max(TUNING.arrival_share * sizes.max(), above_noise)))
        transfer = fft.rfft(response)
        direct_lag, peak_lag = (refined_peak(transfer, self.size, lags[each]) for each in (direct, sizes.argmax()))
        delay = self._taper * np.exp(-2j * np.pi * fft.rfftfreq(self.size) * peak_lag)
        compactness = np.vdot(delay, transfer).real ** 2 / (np.sum(self._taper**2) * np.sum(np.abs(transfer) ** 2))
        return Arrival(int(lags[onset]), direct_lag, peak_lag, float(compactness))

    def path(self, spectrum: Array, taps: int | None = None) -> Path | None:
        """From the spectrum of a period that starts at time 0. None if it holds only noise."""
        powers = octave_powers(self.tapered(spectrum), self._hop)
        decay = self._decay_length(powers)
        if decay is None:
            return None
        taps = min(taps or decay, self.size)
        response = self._causal_fit(spectrum * self._inverse, taps)
        transfer = fft.rfft(response, self.size)
        energy = 2 * np.sum(self._in_band * np.abs(transfer) ** 2) / self.size
        # What the response does not explain, with the stimulus' phase undone: each harmonic of a sweep is a pulse.
        residual = (spectrum - transfer * self._spectrum) * np.exp(-1j * np.angle(self._spectrum))
        residual[0] = 0
        error = fft.irfft(residual * self._in_band / np.sqrt(self._smooth_power), self.size) ** 2
        blocks = error[: self.size // self._hop * self._hop].reshape(-1, self._hop).mean(axis=1)
        noise = np.median(blocks[min(taps // self._hop, len(blocks) // 2) :])
        early = (blocks[-1] + error[-self._hop :].mean()) / 2 - TUNING.above_floor * noise
        return Path(
            response,
            snr=energy / max(noise * taps, np.finfo(float).eps * energy),
            distortion=self._distortion(residual, transfer, taps),
            early=max(early, 0) * self._hop / energy,
            dispersion=self._dispersion(powers),
        )

    def _longest(self) -> int:
        """The most taps that stay clear of the harmonics, and of what wraps around from before time 0."""
        clear = 0.9 * self.size
        if self._stimulus.is_sweep:
            second = self._stimulus.harmonic_lag(2)
            clear = min(clear, 0.9 * second if second > 0 else self.size + self._stimulus.harmonic_lag(5))
        return max(int(clear), 2 * self._hop)

    def _decay_length(self, powers: Array) -> int | None:
        """In samples, until the last octave band has sunk into its noise. Low room modes outlast the rest."""
        longest = self._longest()
        blocks = longest // self._hop
        quiet = (self.size - len(self._stimulus)) // self._hop if self._stimulus.is_sweep else blocks
        lowest = TUNING.dynamic_range**2 * powers.max()
        ends = []
        for band in (*powers, powers.sum(axis=0)):
            peak = int(band[:blocks].argmax())
            prominent = max(TUNING.prominence * np.median(band), lowest)
            if band[peak] <= prominent or band[peak] < TUNING.dynamic_range**0.5 * powers.max() / len(powers):
                continue
            floor = max(TUNING.above_floor * np.quantile(band, TUNING.floor_quantile), TUNING.dynamic_range * band[peak])
            # One quiet gap is not yet the end: that is where the blocks above the floor lead those below by the most.
            lead = np.cumsum(np.where(band[peak:blocks] > floor, 1, -1))
            ends.append(peak + int(lead.argmax()))
            # A late echo counts too, as long as it cannot be a harmonic.
            ends.extend(np.flatnonzero(band[: min(quiet, blocks)] > max(prominent, TUNING.prominence * floor))[-1:])
        if not ends:
            return None
        return min(longest, int(TUNING.length_margin * (max(ends) + 1) * self._hop))

    def _causal_fit(self, transfer: Array, taps: int) -> Array:
        size = fft.next_fast_len(2 * taps, real=True)
        column = np.zeros(size)
        column[:taps] = self._weight_lags[:taps]
        column[size - taps + 1 :] = self._weight_lags[1:taps][::-1]

        def filtering(gains: Array) -> LinearOperator:
            return LinearOperator((taps, taps), lambda h: fft.irfft(fft.rfft(h, size) * gains, size)[:taps], dtype=float)

        # The preconditioner inverts the weight as a response of this length resolves it.
        triangle = np.maximum(1 - np.abs(fft.fftfreq(size, 1 / size)) / taps, 0)
        resolved = fft.rfft(column * triangle).real
        target = fft.irfft(self._weights * transfer, self.size)[:taps]
        normal = filtering(fft.rfft(column).real)
        return cg(normal, target, rtol=TUNING.tolerance, maxiter=TUNING.max_steps, M=filtering(1 / resolved))[0]

    def _distortion(self, residual: Array, transfer: Array, taps: int) -> float:
        """The energy of the harmonics in the recording over that of the linear sound, or the least that would show."""
        if not self._stimulus.is_sweep:
            return np.nan
        powers = octave_powers(fft.irfft(residual, self.size), self._hop)
        floors = np.median(powers, axis=1, keepdims=True)
        excess = np.where(powers > TUNING.prominence * floors, powers - floors, 0)[:, taps // self._hop + 1 : -1]
        linear = 2 * np.sum(np.abs(transfer * self._spectrum) ** 2) / self.size
        return float(max(excess.sum(), floors.sum()) / linear)

    def _dispersion(self, powers: Array) -> float:
        centred = np.roll(powers, powers.shape[1] // 2, axis=1)
        peaks = centred.max(axis=1)
        is_strong = (peaks >= TUNING.strong_band * peaks.max()) & (peaks > TUNING.prominence * np.median(centred, axis=1))
        if not is_strong.any():
            return 0.0
        onsets = np.argmax(centred >= TUNING.band_share * peaks[:, None], axis=1)[is_strong]
        return float(np.median(np.abs(onsets - np.median(onsets))) * self._hop)
