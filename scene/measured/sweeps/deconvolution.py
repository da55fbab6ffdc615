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
from .spectra import advanced, octave_powers, ramp, refined_peak


@dataclass(frozen=True)
class Tuning:
    """Set by hand on simulated takes. Those without a unit are ratios of powers."""

    # λ/S in the band. It only guards against exact zeros.
    regularization: float = 1e-8
    # μ, at the least. Less is more exact at the edges of the band, and lets more noise into the response outside it.
    weight_outside: float = 1e-4
    # So μ grows with the share of a path that is noise or comes before time 0, by this factor.
    weight_per_error: float = 10
    # Of the sample rate. Above it the weight falls to μ, since a delay by part of a sample rings there without end.
    highest_fitted: float = 0.475
    # The skirts of the band end where the excitation is this much stronger than at its edges.
    above_skirts: float = 30
    # Of the conjugate gradients: the relative residual, and the most steps.
    tolerance: float = 1e-6
    max_steps: int = 200

    # Seconds between the blocks in which the decay is followed, and the fewest blocks in a period.
    hop: float = 0.016
    min_blocks: int = 64
    # The noise of a band is its median block, unless sound fills half of them and lifts that this far above the
    # lower quartile. Sound is what exceeds the noise by the second factor.
    median_over_quartile: float = 5
    above_floor: float = 3
    # A peak this far above the median block is no noise, whose blocks are at worst distributed exponentially.
    prominence: float = 30
    # A band with less than this share of the strongest block does not set the length.
    weakest_band: float = 1e-5
    # A decay is followed no further than this below its peak.
    dynamic_range: float = 1e-7
    # In the search for the end, a block below the noise outweighs this many above it.
    gap_weight: float = 3
    # An echo after a silence counts if it has this share of the peak.
    echo_share: float = 1e-4
    # The response is this many times as long as its decay can be seen, since it goes on below the noise.
    length_margin: float = 1.15
    # Of the second harmonic's lag. What comes less early than this before time 0 is linear sound that is timed wrongly.
    early_share: float = 0.5
    # A band sets in with its first block of this share of its peak, and counts if it has this share of the strongest.
    band_share: float = 0.1
    strong_band: float = 0.003

    # Of the peak amplitude: where a response sets in, and the least for its direct sound.
    onset_share: float = 0.1
    arrival_share: float = 0.5
    # An onset also is this many times the median magnitude, which is 5.4 standard deviations of noise.
    onset_above_noise: float = 8
    # What follows a peak by this many periods of the band's width is reverberation, and no ringing of a filter.
    ringing_periods: float = 8


TUNING = Tuning()
_MEDIAN_OF_SQUARE = 0.455  # of Gaussian noise, relative to its variance


class Arrival(NamedTuple):
    """In samples from the start of the period."""

    onset: int
    direct: float
    peak: float
    compactness: float  # the share of the energy that a pure delay explains
    reverberation: float  # the share of the energy that comes long after the peak


class Path(NamedTuple):
    """The ratios are of energies."""

    response: Array
    snr: float
    distortion: float  # NaN unless the stimulus is a sweep
    early: float  # what comes just before time 0, and so is lost
    dispersion: float  # samples between the quartiles of the octave bands' onsets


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
        # The SNR is judged without the skirts of the band, where the excitation fades.
        self._judged = self._in_band * ramp(self._smooth_power / least, 1, TUNING.above_skirts)
        self._weights = self._in_band * power / self._smooth_power
        self._weights[0] = 0
        self._weight_lags = fft.irfft(self._weights, size)
        # Soft edges, which ring only briefly, for looking at a response. The ramps span an octave if the band allows.
        low, high = stimulus.band
        width = min(2, (high / max(low, TINY)) ** (1 / 3))
        rise = max(low * (width - 1), min(1 / (2 * self._hop), (high - low) / 3))
        self._taper = ramp(frequencies, low, low + rise) * ramp(frequencies, high, high / width**0.5)

    def _band_weights(self, frequencies: Array) -> Array:
        low, high = self._stimulus.band
        return (frequencies >= low) * (frequencies <= high) * ramp(frequencies, 0.5, TUNING.highest_fitted)

    def tapered(self, spectrum: Array) -> Array:
        """The response over the whole period, with soft band edges, from the spectrum of the recording."""
        return fft.irfft(spectrum * self._inverse * self._taper, self.size)

    def played(self, response: Array, time_zero: float) -> Array:
        """The period that a response would give."""
        return fft.irfft(advanced(fft.rfft(response, self.size) * self._spectrum, self.size, -time_zero), self.size)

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
        of_delay = 2 * np.vdot(delay, transfer).real ** 2 / np.sum(self._taper**2) / self.size
        noise = np.median(response**2) / _MEDIAN_OF_SQUARE * len(sizes)
        compactness = of_delay / max(np.sum(sizes**2) - noise, of_delay)
        reverberation = self._reverberation(spectrum, round(peak_lag), reach)
        return Arrival(int(lags[onset]), direct_lag, peak_lag, float(compactness), reverberation)

    def _reverberation(self, spectrum: Array, peak: int, reach: int) -> float:
        """In the middle of the band, since coupling capacitors and converters ring at its edges."""
        low, high = self._stimulus.band
        middle = ramp(np.abs(fft.rfftfreq(self.size) - (low + high) / 2), (high - low) / 2, 0)
        powers = np.roll(fft.irfft(spectrum * self._inverse * middle, self.size) ** 2, -peak)
        ringing = round(TUNING.ringing_periods / (high - low))
        late = np.arange(ringing, reach)
        # There is as much noise before the peak as after it.
        excess = powers[late].sum() - powers[-late].sum()
        return float(excess / powers[np.arange(-reach, reach)].sum())

    def path(self, spectrum: Array, taps: int | None, most_taps: int) -> Path | None:
        """From the spectrum of a period that starts at time 0. None if it holds only noise.

        Without `taps`, it ends with its decay.
        """
        powers = octave_powers(self.tapered(spectrum), self._hop)
        decay = self._decay_length(powers)
        if decay is None:
            return None
        taps = min(taps or decay, most_taps)
        path = self._fitted_path(spectrum, powers, taps, decay, TUNING.weight_outside)
        weight = min(1, TUNING.weight_per_error * (1 / path.snr + path.early))
        if weight > TUNING.weight_per_error * TUNING.weight_outside:
            path = self._fitted_path(spectrum, powers, taps, decay, weight)
        return path if path.snr > 1 else None

    def _fitted_path(self, spectrum: Array, powers: Array, taps: int, decay: int, weight_outside: float) -> Path:
        response = self._causal_fit(spectrum * self._inverse, taps, weight_outside)
        transfer = fft.rfft(response, self.size)
        energy = 2 * np.sum(np.abs(self._judged * transfer) ** 2) / self.size
        # What the response does not explain, with the stimulus' phase undone: each harmonic of a sweep is a pulse.
        residual = (spectrum - transfer * self._spectrum) * np.exp(-1j * np.angle(self._spectrum))
        residual[0] = 0
        error = fft.irfft(residual * self._judged / np.sqrt(self._smooth_power), self.size) ** 2
        blocks = error[: self.size // self._hop * self._hop].reshape(-1, self._hop).mean(axis=1)
        noise = np.median(blocks[min(taps // self._hop, len(blocks) // 2) :])
        early = (blocks[-1] + error[-self._hop :].mean()) / 2 - TUNING.above_floor * noise
        return Path(
            response,
            snr=energy / max(noise * taps, np.finfo(float).eps * energy),
            distortion=self._distortion(residual, transfer, max(taps, decay)),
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
        total = powers.sum(axis=0)
        ends = []
        for band in powers:
            peak = int(band[:blocks].argmax())
            if band[peak] <= max(TUNING.prominence * np.median(band), TUNING.weakest_band * total.max()):
                continue
            noise = min(np.median(band), TUNING.median_over_quartile * np.quantile(band, 0.25))
            floor = max(TUNING.above_floor * noise, TUNING.dynamic_range * band[peak])
            # One quiet gap is not yet the end: that is where the blocks above the floor lead those below by the most.
            lead = np.cumsum(np.where(band[peak:blocks] > floor, 1, -TUNING.gap_weight))
            ends.append(peak + int(lead.argmax()))
        if not ends:
            return None
        # A late echo counts too, as long as it cannot be a harmonic.
        least_echo = max(TUNING.prominence * np.median(total), TUNING.echo_share * total[:blocks].max())
        ends.extend(np.flatnonzero(total[: min(quiet, blocks)] > least_echo).tolist())
        return min(longest, int(TUNING.length_margin * (max(ends) + 1) * self._hop))

    def _causal_fit(self, transfer: Array, taps: int, weight_outside: float) -> Array:
        size = fft.next_fast_len(2 * taps, real=True)
        column = np.zeros(size)
        column[:taps] = self._weight_lags[:taps]
        column[size - taps + 1 :] = self._weight_lags[1:taps][::-1]
        column[0] += weight_outside

        def filtering(gains: Array) -> LinearOperator:
            return LinearOperator(
                (taps, taps), lambda h: fft.irfft(fft.rfft(h, size) * gains, size)[:taps], dtype=float
            )

        # The preconditioner inverts the weight as a response of this length resolves it.
        triangle = np.maximum(1 - np.abs(fft.fftfreq(size, 1 / size)) / taps, 0)
        resolved = fft.rfft(column * triangle).real
        target = fft.irfft((self._weights + weight_outside) * transfer, self.size)[:taps]
        normal = filtering(fft.rfft(column).real)
        return cg(normal, target, rtol=TUNING.tolerance, maxiter=TUNING.max_steps, M=filtering(1 / resolved))[0]

    def _distortion(self, residual: Array, transfer: Array, end: int) -> float:
        """The energy of the harmonics in the recording over that of the linear sound, or the least that would show.

        Linear sound that the response leaves out is no harmonic: its decay up to `end`, and what comes before time 0.
        """
        if not self._stimulus.is_sweep:
            return np.nan
        is_harmonic = fft.rfftfreq(self.size) > self._stimulus.band[0]
        powers = octave_powers(fft.irfft(residual * is_harmonic, self.size), self._hop)
        floors = np.median(powers, axis=1, keepdims=True)
        early = max(1, int(TUNING.early_share * abs(self._stimulus.harmonic_lag(2)) / self._hop))
        excess = np.where(powers > TUNING.prominence * floors, powers - floors, 0)[:, end // self._hop + 1 : -early]
        linear = 2 * np.sum(np.abs(transfer * self._spectrum) ** 2) / self.size
        return float(max(excess.sum(), floors.sum()) / linear)

    def _dispersion(self, powers: Array) -> float:
        centred = np.roll(powers, powers.shape[1] // 2, axis=1)
        peaks = centred.max(axis=1)
        is_strong = (peaks >= TUNING.strong_band * peaks.max()) & (
            peaks > TUNING.prominence * np.median(centred, axis=1)
        )
        if not is_strong.any():
            return 0.0
        onsets = np.argmax(centred >= TUNING.band_share * peaks[:, None], axis=1)[is_strong]
        return float(np.ptp(np.quantile(onsets, [0.25, 0.75])) * self._hop)
