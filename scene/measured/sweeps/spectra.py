"""Small tools of spectral analysis that the steps of a sweep measurement share."""

import numpy as np
from scipy import fft

from ...base.checks import Array

_SMOOTHING = 0.01  # of the frequency, to either side; narrow, so that the edges of a band stay in place
_OVERSAMPLING = 8  # of the search for a peak, so that it starts on the right cycle of a high frequency
_NEWTON_STEPS = 4


def smoothed(power: Array, least_bins: int) -> Array:
    """A running mean over frequency, at least `least_bins` to either side."""
    bins = np.arange(len(power))
    reach = np.maximum(least_bins, (_SMOOTHING * bins).astype(int))
    low = np.maximum(bins - reach, 0)
    high = np.minimum(bins + reach + 1, len(power))
    # Summed from the top, where sound is weakest, so that rounding does not swamp it.
    sums = np.append(np.cumsum(power[::-1])[::-1], 0)
    return (sums[low] - sums[high]) / (high - low)


def ramp(values: Array, start: float, end: float) -> Array:
    """A raised cosine from 0 at `start` to 1 at `end`."""
    return np.sin(np.pi / 2 * np.clip((values - start) / (end - start), 0, 1)) ** 2


def advanced(spectrum: Array, size: int, samples: float) -> Array:
    """The spectrum of the same periodic signal, `samples` earlier."""
    return spectrum * np.exp(2j * np.pi * fft.rfftfreq(size) * samples)


def refined_peak(spectrum: Array, size: int, lag: int) -> float:
    """Where a periodic signal has the extreme that is near `lag`, to a fraction of a sample, by Newton's method."""
    angles = 2 * np.pi * fft.rfftfreq(size)
    place = float(lag)
    for _ in range(_NEWTON_STEPS):
        turned = spectrum * np.exp(1j * angles * place)
        slope = -angles @ turned.imag
        curvature = -(angles**2) @ turned.real
        if curvature:
            place -= np.clip(slope / curvature, -0.5, 0.5)
    return place


def peak_lag(cross_spectrum: Array, size: int, reach: int) -> float:
    """The lag in samples, within `reach` of 0, at which a cross-correlation is largest in magnitude."""
    fine = fft.irfft(cross_spectrum, _OVERSAMPLING * size)
    lags = np.arange(-_OVERSAMPLING * reach, _OVERSAMPLING * reach + 1)
    coarse = lags[np.abs(fine[lags % len(fine)]).argmax()] / _OVERSAMPLING
    return coarse + refined_peak(advanced(cross_spectrum, size, coarse), size, 0)


def octave_powers(signal: Array, hop: int) -> Array:
    """(band, block): the energy of a periodic signal in octave bands, in Hann blocks centred `hop` samples apart."""
    wrapped = np.concatenate([signal[-hop:], signal, signal[:hop]])
    blocks = np.lib.stride_tricks.sliding_window_view(wrapped, 2 * hop)[::hop][: len(signal) // hop]
    window = np.sin(np.pi * np.arange(2 * hop) / (2 * hop)) ** 2
    power = np.abs(fft.rfft(blocks * window)) ** 2 / np.sum(window**2)
    edges = [0, *(2**octave for octave in range(1, int(np.log2(hop))))]
    return np.add.reduceat(power, edges, axis=1).T
