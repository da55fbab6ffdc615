"""The filters Φ, H and Γ of `algorithm.py`, from the cost and the references' spectra.

Whitening
---------
The prediction-error filter P of a spectral matrix A is the causal filter with P₀ = I that minimises Σ_ω tr(Pᴴ A P).
With E its error, H = P E^-½ is of minimum phase, and Hᴴ A H tends to I as its order grows [1]. H is that filter for
A_yy, and Φᵀ is that for S_xxᵀ. Both matrices first get a floor, so that what hardly matters is not amplified to take up
the step.

The gradient's filters
----------------------
On hardware, the latency Δ is part of the secondary path. So with Ĝ_Δ = Ĝ exp(-jωΔ), and A_yd advanced by Δ, the
filters for e and y are

    Γ_e = [κ Hᴴ A_yd]        Γ_y = [κ Hᴴ A_yy - Γ_e Ĝ_Δ + Λ H⁻¹]

They are not causal, so they are delayed by D, and [·] fits them to a few lags. The fit is weighted by the disturbance's
spectrum w(ω), since a small error where the noise is loud would move the optimum everywhere. κ sets the largest
eigenvalue of Hᴴ A_yy H to `largest_gain`. The response from u to the gradient is then

    K = (Γ_e Ĝ_Δ + Γ_y) H

Slow adaptation is stable if K + ρI has a positive definite Hermitian part. The fit leaves ripples, which make that
negative for the weak modes of the loudspeakers. Λ(ω) is the least effort penalty that lifts them again, and acts only
on those modes and frequencies. It is the Lagrange multiplier of that constraint, found by accelerated projected
ascent [2]:

    Λ ← the positive part of Λ - (K + Kᴴ) / 2

What is still negative after that is made up for by the leakage ρ.

References
----------
[1] P. Whittle, "On the fitting of multivariate autoregressions, and the approximate canonical factorization of a
    spectral density matrix", Biometrika 50, 129-134, 1963.
[2] A. Beck and M. Teboulle, "A fast iterative shrinkage-thresholding algorithm for linear inverse problems", SIAM J.
    Imaging Sciences 2(1), 183-202, 2009.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_factor, cho_solve, toeplitz

from ...scene.base.checks import TINY, Array
from ...scene.base.matrices import adjoint
from ..broadband.toeplitz import predictors
from ..interpolation.weights import Weights


@dataclass(frozen=True)
class Tuning:
    """Fields that name no unit are ratios."""

    # The floors of S_xx that a design chooses from, over each reference's mean power. Set by hand: the first flattens
    # 30 dB of colour, and the last none.
    reference_floors: tuple[float, ...] = (1e-3, 1e-2, 1e-1, 1.0, 1e3)
    # The floor of A_yy, over the median of its largest eigenvalue. Set by hand: modes 30 dB down adapt at half speed.
    cost_floor: float = 1e-3
    # s, the length of Φ. Set by hand: it resolves about 60 Hz, and costs an eighth of a filter of 256 taps at 2 kHz.
    whitening_duration: float = 0.016
    # The length of H, over that of the adaptive filter. Set by hand: it must resolve the modes that the filter does.
    equalizer_share: float = 0.5
    # The largest eigenvalue of K. Derived: a tone then stays stable for phase errors up to arccos(0.4) = 66°.
    largest_gain: float = 0.8
    # The least w(ω), over the mean of the disturbance's spectrum. Set by hand: the noise may move to other bands.
    least_weight: float = 0.1
    # By default Γ is the shortest that meets the next two. The rms error of K, over its rms. Set by hand.
    response_error: float = 0.05
    # The power of the gradient's error, over that which the residual stands for. Derived: it costs about 0.4 dB.
    bias: float = 0.1
    # The least share of the noise that the residual counts as. Set by hand: -30 dB, deeper than real rigs get.
    least_residual: float = 1e-3
    # The steps that find Λ. Tuned on free field and cabins: they take the least eigenvalue from -0.1 to about -0.002.
    loading_steps: int = 40
    # ρ over the most negative eigenvalue. Set by hand: a margin for dips between the bins.
    leakage_margin: float = 1.2


TUNING = Tuning()

_LENGTH_RATIO = 2**0.25  # between the lengths of Γ that are tried
_SHORTEST = 16  # taps of Γ
MOST_GRADIENT_TAPS = 4096  # set by hand, to bound the work


class OperatingPoint(NamedTuple):
    """Cross-spectral matrices, as (frequency, channel, channel), and how well the designed filter does."""

    disturbance: Array  # of d
    errors_and_drives: Array  # of [e; y], while the designed filter plays
    residual: float  # the share of the noise that it leaves


class GradientFilters(NamedTuple):
    taps: Array  # [Γ_e, Γ_y], (L, M + L, tap)
    delay: int  # D
    least_leakage: float
    bias: float  # the share of the noise that the errors of Γ add, once the adaptation has come to rest


def whitening_filter(references: Array, floor: float, taps: int) -> Array:
    """Φ, (R, R, tap), from S_xx as (frequency, R, R). White noise of unit power has the spectrum 1.

    The whitened references are scaled to a summed power of R.
    """
    powers = np.einsum("frr->r", references).real / len(references)
    # A silent reference is scaled like the loudest, so that it does no harm if it comes to life.
    scales = np.where(powers > TINY, powers, powers.max()) ** -0.5
    scaled = references * scales * scales[:, None] + floor * np.eye(len(scales))
    whitening = _inverse_factor(scaled.swapaxes(1, 2), taps).swapaxes(0, 1) * scales[:, None]
    responses = _spectra(whitening, 2 * (len(references) - 1))
    return whitening * math.sqrt(len(scales) / _power(responses, references))


def equalizing_filter(secondary: Array, adaptive_taps: int) -> Array:
    """H, (L, L, tap), from A_yy as (frequency, L, L)."""
    floor = TUNING.cost_floor * np.median(np.linalg.eigvalsh(secondary)[:, -1])
    taps = math.ceil(TUNING.equalizer_share * adaptive_taps)
    return _inverse_factor(secondary + floor * np.eye(secondary.shape[1]), taps)


def _inverse_factor(spectra: Array, taps: int) -> Array:
    """P E^-½, as (channel, channel, tap)."""
    lags = np.fft.irfft(spectra, axis=0)[: min(taps, len(spectra) - 1)]
    blocks, error = predictors(lags)[0]
    powers, modes = np.linalg.eigh(error)
    return np.moveaxis(blocks @ (modes / np.sqrt(powers)) @ modes.T, 0, -1)


def gradient_filters(
    cost: Weights, path: Array, equalizer: Array, operation: OperatingPoint, taps: int | None
) -> GradientFilters:
    """Γ, with `taps` or as short as it can be. A_yd, A_yy and the `path` Ĝ_Δ have the bins of an FFT as first axis."""
    gradient = _Gradient(cost, path, equalizer, operation)
    fit = gradient.shortest_fit() if taps is None else gradient.fit_with(taps)
    from_errors, from_drives = gradient.loaded(fit)
    least = np.linalg.eigvalsh(_hermitian_part(gradient.response(from_errors, from_drives))).min()
    filters = np.fft.irfft(np.concatenate([from_errors, from_drives], axis=2), axis=0)[fit.lags]
    leakage = TUNING.leakage_margin * max(-float(least), 0)
    return GradientFilters(
        np.moveaxis(filters, 0, -1), -int(fit.lags[0]), leakage, gradient.bias(from_errors, from_drives)
    )


class _Fit:
    """[·]: the filters on these `lags` that are nearest to given ones, in least squares under the `weights` w(ω)."""

    def __init__(self, lags: Array, weights: Array) -> None:
        self.lags = lags
        self._weights = weights
        self._normal_matrix = cho_factor(toeplitz(np.fft.irfft(weights[:, 0, 0])[: len(lags)]))

    def __call__(self, spectra: Array) -> Array:
        correlations = np.fft.irfft(self._weights * spectra, axis=0)
        right = correlations[self.lags]
        taps = np.zeros_like(correlations)
        taps[self.lags] = cho_solve(self._normal_matrix, right.reshape(len(right), -1)).reshape(right.shape)
        return np.fft.rfft(taps, axis=0)


class _Gradient:
    """The equations in this module's header. All filters are (frequency, output, input), without the delay D."""

    def __init__(self, cost: Weights, path: Array, equalizer: Array, operation: OperatingPoint) -> None:
        self._size = 2 * (len(path) - 1)
        self._path = path
        self._operation = operation
        self._equalizer = _spectra(equalizer, self._size)
        equalizer_adjoint = adjoint(self._equalizer)
        gain = TUNING.largest_gain / np.linalg.eigvalsh(equalizer_adjoint @ cost.secondary @ self._equalizer).max()  # κ
        self._cross = gain * equalizer_adjoint @ cost.cross
        self._secondary = gain * equalizer_adjoint @ cost.secondary
        self._uncut = np.concatenate([self._cross, self._secondary - self._cross @ path], axis=2)

        powers = np.einsum("fmm->f", operation.disturbance).real
        self._weights = (powers / (powers.mean() + TINY) + TUNING.least_weight)[:, None, None]
        # Each lag counts by what it adds to K.
        inputs = np.concatenate([path @ self._equalizer, self._equalizer], axis=1)  # from u to e and y
        input_powers = np.mean(np.abs(inputs) ** 2, axis=(0, 2))
        self._energies = np.einsum("tlk,k->t", np.fft.irfft(self._uncut, axis=0) ** 2, input_powers)

    def fit_with(self, taps: int) -> _Fit:
        """On the lags with the most energy. They hold lag 0, so that D is not negative."""
        taps = min(taps, self._size)
        candidates = np.arange(1 - taps, taps)
        start = np.convolve(self._energies[candidates], np.ones(taps), "valid").argmax()
        return _Fit(candidates[start : start + taps], self._weights)

    def shortest_fit(self) -> _Fit:
        longest = min(self._size, MOST_GRADIENT_TAPS)
        fit = self.fit_with(_SHORTEST)
        while len(fit.lags) < longest and not self._is_close(*self._unloaded(fit)):
            fit = self.fit_with(min(math.ceil(_LENGTH_RATIO * len(fit.lags)), longest))
        return fit

    def _is_close(self, from_errors: Array, from_drives: Array) -> bool:
        """Whether K is nearly as it should be, and the gradient at the designed filter too."""
        ideal = self._secondary @ self._equalizer
        response_error = np.linalg.norm(self.response(from_errors, from_drives) - ideal) / np.linalg.norm(ideal)
        most_bias = TUNING.bias * max(self._operation.residual, TUNING.least_residual)
        return bool(response_error <= TUNING.response_error and self.bias(from_errors, from_drives) <= most_bias)

    def bias(self, from_errors: Array, from_drives: Array) -> float:
        """The power of the gradient's error at the designed filter, over that of the gradient with control off."""
        errors = np.concatenate([from_errors, from_drives], axis=2) - self._uncut
        uncontrolled = _power(self._cross, self._operation.disturbance)
        return _power(errors, self._operation.errors_and_drives) / (uncontrolled + TINY)

    def response(self, from_errors: Array, from_drives: Array) -> Array:
        """K."""
        return (from_errors @ self._path + from_drives) @ self._equalizer

    def loaded(self, fit: _Fit) -> tuple[Array, Array]:
        """Γ_e and Γ_y."""
        from_errors, unloaded = self._unloaded(fit)
        inverse = np.linalg.inv(self._equalizer) / self._weights
        loading = previous = np.zeros_like(unloaded)  # w Λ
        for step in range(TUNING.loading_steps):
            ahead = loading + step / (step + 3) * (loading - previous)
            response = self.response(from_errors, unloaded + fit(ahead @ inverse))
            eigenvalues, modes = np.linalg.eigh(ahead - self._weights * _hermitian_part(response))
            previous = loading
            loading = (modes * np.maximum(eigenvalues, 0)[:, None]) @ adjoint(modes)
        return from_errors, unloaded + fit(loading @ inverse)

    def _unloaded(self, fit: _Fit) -> tuple[Array, Array]:
        """Γ_e and Γ_y, for Λ = 0."""
        from_errors = fit(self._cross)
        return from_errors, fit(self._secondary - from_errors @ self._path)


def _power(filters: Array, spectra: Array) -> float:
    """Of their outputs, for inputs with these cross-spectral matrices."""
    return float(np.vdot(filters, filters @ spectra).real) / len(spectra)


def _hermitian_part(matrices: Array) -> Array:
    return (matrices + adjoint(matrices)) / 2


def _spectra(filters: Array, size: int) -> Array:
    """From (output, input, tap) to (frequency, output, input)."""
    return np.moveaxis(np.fft.rfft(filters, size), -1, 0)
