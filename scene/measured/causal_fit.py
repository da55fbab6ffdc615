"""Causal impulse responses from transfer functions that are known on an even grid, and only in a band.

An inverse FFT would take the spectrum as zero outside the band. Its sharp edges ring before the sound arrives, which
lets a reference hear the future, and cutting that off at time 0 changes the spectrum in the band. Instead, the
spectrum outside the band is left free. Each response is g + h.

g is a pulse at the response's peak, with the mean gain of the highest octave. It carries the path on above the band,
exactly so in free field. A path that fell silent there would let a controller predict the noise with a gain outside
the band that costs it nothing.

h fits what g leaves of the given values, Hₖ. Of all responses that start at time 0, it is the one that minimises

    Σₙ hₙ²/wₙ + Σₖ |Hₖ - Σₙ hₙ exp(-jωₖn)|²/λ,

where w is the path's own envelope: it is small before the sound arrives and after it has decayed. This is the
posterior mean of a Gaussian process. With c(ω) = Σₙ wₙ exp(-jωn), the solution is

    hₙ = wₙ Re Σₖ aₖ exp(jωₖn),   where   Σₖ [c(ωₘ - ωₖ) aₖ + c(ωₘ + ωₖ) aₖ*]/2 + λaₘ = Hₘ.

On an even grid both sums are convolutions, so conjugate gradients solve for a with FFTs. The same operator with 1/w in
place of w is its inverse but for the band's edges, and serves as the preconditioner.
"""

from dataclasses import dataclass

import numpy as np
from scipy.fft import fft, ifft, next_fast_len

from ..acoustics.sampling import delayed_impulses
from ..base.checks import TINY, Array
from .frequency_grid import FrequencyGrid, decay_envelopes, envelopes

_VALUES_AT_ONCE = 2**17


@dataclass(frozen=True)
class Tuning:
    """All are pure numbers, set by hand on free fields and shoebox rooms."""

    # The least of w, against its peak. Less gives cleaner silences, for more iterations.
    floor: float = 1e-6
    # λ, against c(0). It keeps the gain outside the band moderate for paths of a sample or two.
    regularization: float = 1e-7
    # β of the Kaiser taper that shows where a response sets in. Its side lobes are near the floor.
    onset_beta: float = 8
    # The rise is raised to this power, since the taper makes it slower than the band does.
    onset_power: float = 2
    # Of the residual, against the transfer function (-80 dB).
    tolerance: float = 1e-4
    # Most paths take under 50, but a few hundred if the grid starts at a fraction of a step above 0 Hz.
    max_iterations: int = 3000


TUNING = Tuning()


def causal_responses(grid: FrequencyGrid, transfer: Array, sample_rate: float, taps: int) -> Array:
    """(..., tap) from (..., line), for up to one period. All lines lie between 0 Hz and the Nyquist frequency."""
    paths = transfer.reshape(-1, grid.lines)
    responses = np.zeros((len(paths), taps))
    sizes = np.abs(paths).max(axis=1, keepdims=True)
    live = np.flatnonzero(sizes)
    step = max(1, _VALUES_AT_ONCE // grid.taps(sample_rate))
    for start in range(0, len(live), step):
        some = live[start : start + step]
        responses[some] = sizes[some] * _fitted(grid, paths[some] / sizes[some], sample_rate)[:, :taps]
    return responses.reshape(*transfer.shape[:-1], taps)


def _fitted(grid: FrequencyGrid, transfer: Array, sample_rate: float) -> Array:
    from scipy.signal import zoom_fft

    times = np.arange(grid.taps(sample_rate)) / sample_rate
    onsets = envelopes(transfer, np.kaiser(grid.lines, TUNING.onset_beta))
    pulses = _pulses(grid, transfer, onsets, sample_rate)
    left = transfer - zoom_fft(pulses, [grid.first, grid.first + grid.lines * grid.step], grid.lines, fs=sample_rate)
    weights = _weights(transfer, onsets, times / grid.period)
    regularization = TUNING.regularization * weights.sum(axis=1, keepdims=True)
    # λ acts like this much more weight on every tap.
    added_weight = 2 * regularization / len(times)
    covariance = _Covariance(grid, weights, sample_rate)
    preconditioner = _Covariance(grid, 1 / (weights + added_weight), sample_rate)
    limits = TUNING.tolerance**2 * _inner(transfer, transfer)
    amplitudes = _solved(covariance, regularization, preconditioner, left, limits)
    # Σₖ aₖ exp(jωₖn) is the conjugate of a Fourier transform over k, and has its real part.
    span = len(times) / sample_rate / grid.period
    waves = zoom_fft(amplitudes.conj(), [0, span], len(times), fs=1) * np.exp(-2j * np.pi * grid.first * times)
    return pulses + weights * waves.real


def _pulses(grid: FrequencyGrid, transfer: Array, onsets: Array, sample_rate: float) -> Array:
    """g, as (path, tap)."""
    points = onsets.shape[1]
    peaks = onsets.argmax(axis=1)
    # A parabola through three levels finds the peak between the points.
    before, at, after = np.log(np.take_along_axis(onsets, (peaks[:, None] + [-1, 0, 1]) % points, axis=1) + TINY).T
    delays = (peaks + (after - before) / (2 * (2 * at - before - after) + TINY)) / points
    # A peak at the very end of the period is one just before time 0.
    delays = np.where(delays > 1 - 1 / grid.lines, 0, np.maximum(delays, 0)) * grid.period
    is_high = grid.frequencies >= grid.frequencies[-1] / 2
    aligned = transfer[:, is_high] * np.exp(2j * np.pi * np.outer(delays, grid.frequencies[is_high]))
    gains = np.copysign(np.sqrt(np.mean(np.abs(aligned) ** 2, axis=1)), aligned.real.sum(axis=1))
    return gains[:, None] * delayed_impulses(delays * sample_rate, grid.taps(sample_rate))


def _weights(transfer: Array, onsets: Array, times: Array) -> Array:
    """w at `times`, in periods. It rises as the response sets in, and from then on only falls."""
    decay, early = decay_envelopes(transfer)
    falling = np.maximum.accumulate(decay[:, ::-1], axis=1)[:, ::-1]
    falling = np.pad(falling, [(0, 0), (0, early.shape[1])], mode="edge")
    rising = np.maximum.accumulate(onsets, axis=1)
    shapes = (rising / (rising[:, -1:] + TINY)) ** TUNING.onset_power * falling / (falling[:, :1] + TINY)
    points = np.arange(shapes.shape[1]) / shapes.shape[1]
    return np.array([np.interp(times, points, shape) for shape in shapes]) + TUNING.floor


class _Covariance:
    """Maps a to Σₖ [c(ωₘ - ωₖ) aₖ + c(ωₘ + ωₖ) aₖ*]/2, for each path's weights."""

    def __init__(self, grid: FrequencyGrid, weights: Array, sample_rate: float) -> None:
        from scipy.signal import zoom_fft

        self._lines = grid.lines
        count = 2 * grid.lines - 1
        self._size = next_fast_len(count)

        def kernel(lowest: float) -> Array:
            values = zoom_fft(weights, [lowest, lowest + count * grid.step], count, fs=sample_rate)
            return fft(values / 2, self._size)

        # The differences start below 0; this delay puts the result for the first line first.
        shift = np.exp(2j * np.pi * (grid.lines - 1) * np.arange(self._size) / self._size)
        self._differences = kernel((1 - grid.lines) * grid.step) * shift
        self._sums = kernel(2 * grid.first)

    def __call__(self, amplitudes: Array, paths: Array) -> Array:
        spectra = fft(amplitudes, self._size)
        return ifft(self._differences[paths] * spectra + self._sums[paths] * spectra.conj())[:, : self._lines]


def _solved(
    covariance: _Covariance, regularization: Array, preconditioner: _Covariance, transfer: Array, limits: Array
) -> Array:
    """Preconditioned conjugate gradients. Each path stops at its own limit, so that none depends on the others."""
    amplitudes = np.zeros_like(transfer)
    paths = np.arange(len(transfer))
    residual = transfer
    direction = np.zeros_like(transfer)
    last_size: Array = np.ones((len(paths), 1))
    for _ in range(TUNING.max_iterations):
        gradient = preconditioner(residual, paths)
        size = _inner(residual, gradient)
        direction = gradient + size / last_size * direction
        change = covariance(direction, paths) + regularization[paths] * direction
        step = size / (_inner(direction, change) + TINY)
        amplitudes[paths] += step * direction
        residual = residual - step * change
        goes_on = (_inner(residual, residual) > limits[paths]).ravel()
        paths, residual, direction, last_size = (each[goes_on] for each in (paths, residual, direction, size))
        if not len(paths):
            break
    return amplitudes


def _inner(first: Array, second: Array) -> Array:
    """Of complex rows as real vectors, since the operator is linear only over those."""
    return np.vecdot(first, second).real[:, None]
