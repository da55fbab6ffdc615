"""The multiple coherence of each disturbance with all references, without the biases of Welch's estimate.

In each bin, let d hold a disturbance's spectra in K Hann segments that overlap by half, and the p columns of Z those of
the regressors. With P the projection on Z, the plain estimate of the incoherent share is

    1 - γ² = ‖d - P d‖² / ‖d‖².

Few averages make that too small, since the fit takes up some of the incoherent noise too. If C is the covariance of
that noise between the segments, the expected share that the fit leaves of it is

    ν = 1 - tr(P C) / tr(C),    with    tr(P C) = tr((Zᴴ Z)⁺ Zᴴ C Z),

and the estimate is divided by ν. For steady noise without overlap ν = 1 - p / K. Here C is tridiagonal, for the
overlap, and follows the disturbances' level from segment to segment, for noise that comes and goes. Silent and
collinear references add nothing to P, and so cost nothing.

Leakage makes it too large: sound that is delayed by τ meets the window w at w(t + τ), but its reference at w(t). A Hann
window shifted by any τ is a mix of 1, cos(2πt/N) and sin(2πt/N), except over τ at one end. So with the references under
these three windows as regressors, the leakage of segments of N samples falls from 13 (τ/N)² to about 50 (τ/N)⁵.

Longer segments and more windows leak less, and scatter more. Several such estimates are made at once, and pooled to
one resolution. The one with the least scatter is taken, of those that no other shows to leak.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.optimize import isotonic_regression

from ...scene.base.checks import Array
from ...scene.base.matrices import adjoint
from ...scene.base.memory import refuse_past_memory

WINDOWS = 3
_OVERLAP_CORRELATION = 1 / 6  # of white noise's spectra in two Hann segments that overlap by half
_NOISE_BANDWIDTH = 35 / 18  # bins of a Hann spectrum for each independent one, when many are pooled: Σw⁴ N / (Σw²)²
_COLLINEAR = 1e-12  # of the largest eigenvalue; what lies below is rounding
_RESOLVED = 1e-12  # the least incoherent share, likewise

# These are set by hand.
_SPARE_AVERAGES = 6  # beyond two for each regressor, which leave ν near ½
_LEAST_FREEDOM = 0.2  # ν, below which a few loud segments have decided the fit
_LONGEST = 64  # segments' length over that of the resolution: 16 s by default
_MOST_BYTES = 3e8  # for the sums of all lengths
_NEGLIGIBLE_SCATTER = 0.003  # of a coherence near 0; where longer segments keep to it, shorter ones are not tried
_SIGNIFICANT = 4.0  # standard deviations
_TESTED_WIDTHS = (8, 64, 2**30)  # bins over which leakage is looked for: a resonance, a band, and all
_UNSHARED_VARIANCE = 0.2  # share of an estimate's variance that another one, with other segments, does not have
_BINS_AT_ONCE = 64  # few, to save memory


class Estimate(NamedTuple):
    """The arrays are (bin, microphone), in the bins of the resolution."""

    powers: Array  # of the disturbances; their sum over the bins is the mean square
    incoherent: Array  # 1 - γ², which scatter may take above 1
    segment: int  # samples
    averages: int
    pooled_averages: int  # times the bins that are pooled into one
    variance: float  # of `incoherent`, relative to its square, for a given disturbance

    @property
    def coherence(self) -> Array:
        """γ², from 0 to 1.

        The scatter of ‖d‖² lowers a ratio over n averages by γ² (1 - γ²) / n, which is added again.

        To cut the negative values off would raise the mean again. So among the bins that do not differ from 0
        significantly, they are set off against their neighbours, by making the running sum monotonic.
        """
        coherence = 1 - self.incoherent
        coherence += np.maximum(coherence, 0) * self.incoherent / self.pooled_averages
        for column in coherence.T:
            is_weak = column < _SIGNIFICANT * math.sqrt(self.variance)
            sums = np.cumsum(np.append(0, column[is_weak]))
            monotonic = np.clip(isotonic_regression(sums).x, 0, max(sums[-1], 0))
            column[is_weak] = np.diff(monotonic)
        return np.clip(coherence, 0, 1)


def least_samples(regressors: int, segment: int) -> int:
    """For enough averages."""
    return (2 * regressors + _SPARE_AVERAGES + 1) * segment // 2


class CoherenceEstimator:
    """For `samples` in all, which come in blocks. `segment` is even, and sets the resolution."""

    def __init__(self, references: int, microphones: int, samples: int, segment: int) -> None:
        self._segment = segment

        def windows(length: int) -> int:
            return sum(least_samples(count * references, length) <= samples for count in range(1, WINDOWS + 1))

        def size(length: int) -> float:
            regressors = windows(length) * references
            return 16 * (length / 2 + 1) * regressors * (2 * regressors + microphones)

        def is_precise(length: int) -> bool:
            variance = WINDOWS * references * length * segment / (2 * samples) ** 2
            return windows(length) == WINDOWS and variance < _NEGLIGIBLE_SCATTER**2

        refuse_past_memory(size(segment), "the cross-spectra", "use a coarser resolution, or fewer references")
        lengths = [segment]
        while (longer := 2 * lengths[-1]) <= _LONGEST * segment and least_samples(references, longer) <= samples:
            tried = [longer] if is_precise(longer) else [*lengths, longer]
            if sum(map(size, tried)) > _MOST_BYTES:
                break
            lengths = tried
        self._sums = [_CrossSpectra(references, microphones, length, windows(length)) for length in lengths]

    def add(self, samples: Array) -> None:
        """The next (sample, channel): the references, then the disturbances."""
        for sums in self._sums:
            sums.add(samples)

    def estimate(self) -> Estimate | None:
        """None if the disturbances sound in too few segments."""
        estimates = [each for sums in self._sums for each in sums.estimates(self._segment)]
        estimates.sort(key=lambda each: each.variance)
        for place, estimate in enumerate(estimates):
            if not any(_leaks(estimate, other) for other in estimates[place + 1 :]):
                return estimate
        return None


def _leaks(estimate: Estimate, other: Estimate) -> bool:
    """Whether the `other`, which scatters more, finds significantly less incoherent noise in some band."""
    variance = _NOISE_BANDWIDTH * (other.variance + _UNSHARED_VARIANCE / estimate.pooled_averages)
    # The mean of a logarithm lies lower by half the variance.
    excess = np.log(estimate.incoherent / other.incoherent).mean(axis=1) - (other.variance - estimate.variance) / 2
    for width in _TESTED_WIDTHS:
        starts = np.arange(0, len(excess), width)
        counts = np.diff(starts, append=len(excess))
        if np.any(np.add.reduceat(excess, starts) > _SIGNIFICANT * np.sqrt(counts * variance)):
            return True
    return False


class _CrossSpectra:
    """The sums over segments of one length, with the references under up to three windows."""

    def __init__(self, references: int, microphones: int, length: int, windows: int) -> None:
        bins = length // 2 + 1
        regressors = windows * references
        phases = 2 * np.pi * np.arange(length) / length
        self._windows = np.array([(1 - np.cos(phases)) / 2, np.sin(phases), np.cos(phases)])[:windows]
        self._references = references
        self._length = length
        self._waiting = np.empty((0, references + microphones))
        self._averages = 0
        self._gram = np.zeros((bins, regressors, regressors), complex)  # Zᴴ Z
        self._noise_gram = np.zeros_like(self._gram)  # its Hermitian part is Zᴴ C Z
        self._noise_trace = 0.0  # tr C
        self._cross = np.zeros((bins, regressors, microphones), complex)  # Zᴴ d
        self._energies = np.zeros((bins, microphones))  # ‖d‖²
        self._last = np.zeros((bins, 1, regressors), complex)  # the last row of Z, times its segment's amplitude

    def add(self, samples: Array) -> None:
        hop = self._length // 2
        self._waiting = np.concatenate([self._waiting, samples])
        if len(self._waiting) < self._length:
            return
        segments = sliding_window_view(self._waiting, self._length, axis=0)[::hop]  # (segment, channel, sample)
        self._waiting = self._waiting[len(segments) * hop :].copy()
        references = np.hstack([np.fft.rfft(segments[:, : self._references] * each) for each in self._windows])
        disturbances = np.fft.rfft(segments[:, self._references :] * self._windows[0])
        energies = np.abs(disturbances) ** 2
        amplitudes = np.sqrt(energies.sum(axis=(1, 2)))[:, None]
        self._averages += len(segments)
        self._energies += energies.sum(axis=0).T
        self._noise_trace += energies.sum()
        # A hop of half a segment turns the phase of every other bin by π.
        correlations = _OVERLAP_CORRELATION * (-1.0) ** np.arange(hop + 1)[:, None, None]
        for bins in self._bin_groups():
            rows = np.ascontiguousarray(np.moveaxis(references[..., bins], -1, 0))  # Z
            transposed = adjoint(rows)
            scaled = amplitudes * rows
            previous = np.hstack([self._last[bins], scaled[:, :-1]])
            self._last[bins] = scaled[:, -1:]
            self._gram[bins] += transposed @ rows
            self._noise_gram[bins] += transposed @ (amplitudes * (scaled + 2 * correlations[bins] * previous))
            self._cross[bins] += transposed @ np.ascontiguousarray(np.moveaxis(disturbances[..., bins], -1, 0))

    def estimates(self, segment: int) -> Iterator[Estimate]:
        """With the first window, the first two, and so on, at the resolution of this `segment` length."""
        if self._noise_trace == 0:
            return
        factor = self._length // segment
        energies = _pooled(self._energies, factor)
        powers = 2 * energies / (self._averages * self._length * np.sum(self._windows[0] ** 2))
        for regressors in range(self._references, self._gram.shape[1] + 1, self._references):
            fits = [self._fit(bins, regressors) for bins in self._bin_groups()]
            residuals, freedoms = (np.concatenate(each) for each in zip(*fits, strict=True))
            freedom = float(np.median(freedoms))
            if freedom < _LEAST_FREEDOM:
                continue
            unbiased = _pooled(residuals / np.maximum(freedoms, _LEAST_FREEDOM / 2)[:, None], factor)
            incoherent = np.divide(unbiased, energies, out=np.ones_like(energies), where=energies > 0)
            pooled = self._averages * factor
            variance = max(1 / freedom - 1, _RESOLVED) / pooled
            yield Estimate(powers, np.maximum(incoherent, _RESOLVED), self._length, self._averages, pooled, variance)

    def _fit(self, bins: slice, regressors: int) -> tuple[Array, Array]:
        """‖d - P d‖² and ν, for the first `regressors`."""
        gram = self._gram[bins, :regressors, :regressors]
        # On one scale, so that no sensor's gain decides what counts as rounding.
        norms = np.sqrt(np.einsum("fii->fi", gram).real)
        scales = np.divide(1, norms, out=np.zeros_like(norms), where=norms > 0)
        eigenvalues, vectors = np.linalg.eigh(gram * scales[:, :, None] * scales[:, None, :])
        is_kept = eigenvalues > _COLLINEAR * eigenvalues[:, -1:]
        whitening = scales[:, :, None] * vectors / np.sqrt(np.where(is_kept, eigenvalues, np.inf))[:, None, :]
        explained = np.sum(np.abs(adjoint(whitening) @ self._cross[bins, :regressors]) ** 2, axis=1)
        noise_gram = self._noise_gram[bins, :regressors, :regressors]
        absorbed = np.sum(whitening.conj() * (noise_gram @ whitening), axis=(1, 2)).real  # tr(P C)
        return np.maximum(self._energies[bins] - explained, 0), 1 - absorbed / self._noise_trace

    def _bin_groups(self) -> list[slice]:
        return [slice(start, start + _BINS_AT_ONCE) for start in range(0, len(self._gram), _BINS_AT_ONCE)]


def _pooled(energies: Array, factor: int) -> Array:
    """To every `factor`-th bin. Each bin is shared between the two nearest, so the sum stays."""
    triangle = 1 - np.abs(np.arange(1 - factor, factor)) / factor
    padded = np.pad(energies, [(factor - 1, factor - 1), (0, 0)])
    return np.asarray(sliding_window_view(padded, len(triangle), axis=0)[::factor] @ triangle)
