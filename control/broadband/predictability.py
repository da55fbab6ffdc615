"""How much of the disturbance the references have been shown to explain, at each frequency.

A filter that is fitted to few samples also fits their chance, and then adds sound. The solver therefore shrinks its
estimate of the primary path towards zero (`wiener.py`), by the relative ridge

    η(f) = c · I / N · U(f) / E(f)

for I taps and N samples. E and U are the explained and the unexplained power of the disturbance d̂. With c = 1 this
makes the estimate the posterior mean for a Gaussian path of the power E. Where nothing is explained, nothing is played.

E must not come from the fit itself, which would explain some of anything. It is the larger of two estimates:

1. From samples that the primary-path model had not seen. With D and Q the spectra of d̂ and of its prediction P̂∗x,

       E = max(0, Σ Re QᴴD)² / Σ QᴴQ

   The sums run over neighbouring bins and, with fast forgetting, over the updates.

2. From the multiple coherence γ² of n frames of R references, less its bias b = `frames_per_average` · R / n [1]:

       E = (γ² - b) / (1 - b) · Σ DᴴD

   This takes some seconds, and serves paths that are longer than the model.

The scheme is this project's own.

References
----------
[1] J. S. Bendat and A. G. Piersol, Random Data: Analysis and Measurement Procedures, 4th ed., Wiley, 2010, for the bias
    of coherence estimates.
"""

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import convolve1d

from ...scene.base.checks import TINY, Array
from .frequency_grid import FrequencyGrid


@dataclass(frozen=True)
class Tuning:
    """Fields that name no unit are ratios."""

    # The width over which spectra are summed, in Hz. Set by hand: a few bins of the shortest block.
    smoothing: float = 30.0
    # The weight that an update leaves to the earlier predictions. Set by hand: the model has improved since.
    forgetting: float = 0.25
    # Hann frames that overlap by two thirds give one independent average in 1.45. Set by hand, with a margin on that.
    frames_per_average: float = 2.5
    # The bias up to which the coherence counts. Set by hand: the correction then at most doubles its scatter.
    largest_bias: float = 0.5
    # The least E / Σ DᴴD. Set by hand: -60 dB, which keeps η finite.
    least_share: float = 1e-6
    # c. Tuned on road cars: with 1, useless references make the first second 0.8 dB louder, and with 3 only 0.1 dB.
    caution: float = 3.0


TUNING = Tuning()

_RIDGE = 1e-9  # of the trace of S_xx, which is singular for coherent references


class Predictability:
    """The sums in this module's header."""

    def __init__(self, grid: FrequencyGrid, taps: int) -> None:
        self._grid = grid
        self._taps = taps
        self._width = round(TUNING.smoothing / grid.frequencies[1]) | 1  # bins; odd, so that it is centred
        self._sums = np.zeros((3, len(grid.frequencies)))  # DᴴD, Re QᴴD and QᴴQ

    @property
    def has_evidence(self) -> bool:
        """Whether any prediction has been tested."""
        return bool(self._sums[2].any())

    def observe(self, disturbance: Array, prediction: Array, activity: float) -> None:
        """Take in unseen samples, (sample, M). The `activity`, from 0 in a pause to 1, paces the forgetting."""
        self._sums *= TUNING.forgetting**activity
        frames = -(-len(disturbance) // self._grid.frame)
        for pair in np.array_split(np.stack([disturbance, prediction]), frames, axis=1):
            window = np.hanning(pair.shape[1] + 2)[1:-1, None]
            true, predicted = np.fft.rfft(pair * window, self._grid.size, axis=1)
            self._sums += [_products(true, true), _products(predicted, true), _products(predicted, predicted)]

    def ridges(self, references: Array, cross: Array, disturbance: Array, *, frames: float, samples: float) -> Array:
        """η, from the sums S_xx, S_dx and tr(S_dd) over so many `frames`, and from N."""
        power, correlation, predicted_power = self._smoothed(self._sums)
        explained = np.maximum(correlation, 0) ** 2 / (np.abs(power * predicted_power) + TINY)
        bias = TUNING.frames_per_average * references.shape[1] / (frames + TINY)
        if bias < TUNING.largest_bias:
            coherence = self._smoothed(_coherent_power(references, cross)) / (self._smoothed(disturbance) + TINY)
            explained = np.maximum(explained, (coherence - bias) / (1 - bias))
        explained = np.clip(explained, TUNING.least_share, 1)
        return TUNING.caution * self._taps / samples * (1 - explained) / explained

    def _smoothed(self, spectra: Array) -> Array:
        # A direct sum, since a running one would leave the rounding errors of loud bins in the quiet ones.
        return np.asarray(convolve1d(spectra, np.ones(self._width), axis=-1))


def _products(first: Array, second: Array) -> Array:
    """Re aᴴb in each bin."""
    return np.sum(first.real * second.real + first.imag * second.imag, axis=-1)


def _coherent_power(references: Array, cross: Array) -> Array:
    """tr(S_dx S_xx⁻¹ S_dxᴴ) in each bin."""
    powers = np.einsum("frr->fr", references).real
    loading = _RIDGE * (powers + _RIDGE * powers.max()) + TINY
    adjoint = cross.conj().swapaxes(1, 2)
    solved = np.linalg.solve(references + loading[..., None] * np.eye(powers.shape[1]), adjoint)
    return _products(adjoint.reshape(len(cross), -1), solved.reshape(len(cross), -1))
