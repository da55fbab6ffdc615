"""Step 6 of the least-squares algorithm: the causal FIR filter that minimises the cost, given the spectra.

In each bin, W is (L, R), A_yy (L, L), A_yd (L, M), S_xx (R, R) and S_dx (M, R). The cost is

    J(W) = Σ_ω tr(Wᴴ (A_yy + B) W S_xx) + φ tr(W Λ Wᴴ) + 2 Re tr(Wᴴ A_yd S_dx)

B is the diagonal matrix of effort penalties, and φ(ω) ≥ 1: both come from `constraint_penalties.py`. Λ acts as white
noise in the references, and keeps W small where they have no power. It is diagonal, with

    Λ_r = ridge · mean over ω of tr(A_yy) S_xx[r, r]

A_yy and A_yd include the frequency weights q(ω) of `band_limits.py`. S_dx is the estimate after shrinkage by the ridge
η(ω) of `predictability.py`, with all references on one scale:

    S_dx ← S_dx (S_xx + η tr(S_xx) I)⁻¹ S_xx

For a filter of I taps, with [·]₊ the lags 0 to I - 1 of the inverse FFT, the normal equations are

    [(A_yy + B) W S_xx + φ W Λ]₊ = -[A_yd S_dx]₊

They are block Toeplitz, so a product with their matrix takes two FFTs. They are solved by conjugate gradients with a
circulant preconditioner [1], from the previous filter, for W Λ^½, which puts all references on one scale and makes Λ
the identity. The preconditioner is the solution without the constraint of causality. With a_l the eigenvalues of
A_yy + B and s_r those of S_xx, both under a Fejér lag window, it divides the component (l, r) in their eigenvectors by

    a_l s_r + preconditioner_ridge + φ

References
----------
[1] R. H. Chan and M. K. Ng, "Conjugate gradient methods for Toeplitz systems", SIAM Review 38(3), 427-482, 1996.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.fft import next_fast_len

from ...scene.base.checks import Array
from ..interpolation.weights import Weights
from .disturbance_spectra import Spectra


@dataclass(frozen=True)
class Tuning:
    """The regularisation and the stopping test of the solver."""

    # Λ over the mean power of a filtered reference, a ratio. Set by hand: -60 dB, beyond any likely attenuation.
    ridge: float = 1e-6
    # In units of Λ. Set by hand: with less, the first iterations are spent on components that hardly matter.
    preconditioner_ridge: float = 300.0
    # Iterations in one solve. The next goes on from where it stops. Tuned on road cars: 40 gain only 0.2 dB.
    most_iterations: int = 24
    # The length of the preconditioner's FFT, in lengths of the filter. Derived: it holds the lags of the Fejér window.
    short_fft: int = 2
    # Negligible iterations in a row that end a solve. Set by hand: the gain is uneven, so one alone says little.
    stalled_iterations: int = 8


TUNING = Tuning()

_SILENT = 1e-250  # a ridge below which the references count as zero, before its products underflow
# Of the strongest reference's, so that a silent one is not scaled without bound. Set by hand: sensors in different
# units may be 1e9 apart in amplitude, and rounding errors lie far below that.
_LEAST_RIDGE = 1e-18
_LEAST_PATH_RIDGE = 1e-9  # the least η, since S_xx is singular for coherent references


class CostTerms(NamedTuple):
    """In each bin. The sum of the first two is the change of the cost."""

    quadratic: Array  # tr(Wᴴ A_yy W S_xx)
    linear: Array  # 2 Re tr(Wᴴ A_yd S_dx)
    effort: Array  # tr(Wᴴ W S_xx)


class WienerProblem:
    """The cost's side of the normal equations, for `weights` with frequency as their first axis."""

    def __init__(self, weights: Weights, taps: int) -> None:
        self.weights = weights
        self.taps = taps
        self.size = 2 * (len(weights.cross) - 1)
        self.short_size = min(self.size, 2 * next_fast_len(TUNING.short_fft * taps // 2 + 1, real=True))
        self.traces = np.trace(weights.secondary, axis1=1, axis2=2).real

    def __deepcopy__(self, memo: object) -> "WienerProblem":
        """It never changes, so trials share it."""
        return self

    @cached_property
    def plain_modes(self) -> tuple[Array, Array]:
        """The eigenvalues and eigenvectors of the smoothed A_yy, which serve every solve that has no penalty."""
        return _eigen(self.smoothed(self.weights.secondary))

    def smoothed(self, spectra: Array) -> Array:
        """Under a Fejér lag window, which leaves what a filter of this length resolves, on the preconditioner's FFT."""
        lags = np.arange(1 - self.taps, self.taps)
        window = 1 - np.abs(lags) / self.taps
        correlations = np.zeros((self.short_size, *spectra.shape[1:]))
        correlations[lags] = np.fft.irfft(spectra, axis=0)[lags] * window[:, None, None]
        return np.fft.rfft(correlations, axis=0)


class NormalEquations:
    """Those in this module's header, for one estimate of the spectra and of η.

    Attributes
    ----------
    is_silent
        Whether the references are too weak to solve for.
    iterations
        Of all solves so far.
    """

    def __init__(self, problem: WienerProblem, spectra: Spectra, path_ridges: Array, gains: Array) -> None:
        """`gains` are the frequency weights q to start from, which set the scale of the references."""
        self._problem = problem
        self.iterations = 0
        self._reference_powers = np.einsum("frr->fr", spectra.references).real
        ridge = TUNING.ridge * np.mean((gains * problem.traces)[:, None] * self._reference_powers, axis=0)  # Λ
        self.is_silent = not ridge.max() > _SILENT
        if self.is_silent:
            return
        self._scales = 1 / np.sqrt(np.maximum(ridge, _LEAST_RIDGE * ridge.max()))  # Λ^-½
        self._references = spectra.references * (self._scales * self._scales[:, None])
        self._reference_eigenvalues, self._reference_modes = _eigen(problem.smoothed(self._references))
        self._gradient = _shrunk(problem.weights.cross @ (spectra.cross * self._scales), self._references, path_ridges)

    def solve(
        self,
        start: Array,
        efforts: Array,
        ridge_factors: Array,
        gains: Array,
        *,
        tolerance: float,
        spillover: Array | None = None,
    ) -> Array:
        """The filter, (L, R, I), from a `start` of that shape.

        `efforts`, (L,), is the diagonal of B, relative to the mean of q tr(A_yy) weighted by the references' power.
        `ridge_factors` and `gains` are φ and q, and `spillover` is the ε of `spillover.py`, each (frequency,).
        The `tolerance` is that of `_conjugate_gradients`.
        """
        problem = self._problem
        taps = problem.taps
        secondary = self.penalized(efforts, gains, spillover)
        ridge_factors = ridge_factors[:, None, None]

        is_plain = np.array_equal(secondary, problem.weights.secondary)
        eigenvalues, modes = problem.plain_modes if is_plain else _eigen(problem.smoothed(secondary))
        adjoint_modes = np.ascontiguousarray(modes.conj().swapaxes(1, 2))
        adjoint_reference_modes = np.ascontiguousarray(self._reference_modes.conj().swapaxes(1, 2))
        products = eigenvalues[..., None] * self._reference_eigenvalues[:, None]
        inverses = 1 / (products + TUNING.preconditioner_ridge + problem.smoothed(ridge_factors).real)

        def causal_part(responses: Array) -> Array:
            return np.fft.irfft(responses, axis=0)[:taps]

        def multiply(filters: Array) -> Array:
            self.iterations += 1
            responses = np.fft.rfft(filters, problem.size, axis=0)
            return causal_part(secondary @ _times(responses, self._references) + ridge_factors * responses)

        def precondition(residual: Array) -> Array:
            modal = _times(adjoint_modes @ np.fft.rfft(residual, problem.short_size, axis=0), self._reference_modes)
            return causal_part(_times(modes @ (modal * inverses), adjoint_reference_modes))

        right = -causal_part(gains[:, None, None] * self._gradient)
        solution = _conjugate_gradients(multiply, precondition, right, self._scaled(start), tolerance)
        return np.ascontiguousarray(np.moveaxis(solution * self._scales, 0, -1))

    def penalized(self, efforts: Array, gains: Array, spillover: Array | None) -> Array:
        """q (A_yy + εI) + B, for the arguments of `solve`."""
        problem = self._problem
        efforts = efforts * np.average(gains * problem.traces, weights=self._reference_powers.sum(axis=1))
        secondary = gains[:, None, None] * problem.weights.secondary + np.diag(efforts)
        if spillover is not None:
            secondary += (gains * spillover)[:, None, None] * np.eye(len(efforts))
        return secondary

    def ridge_as_effort(self, ridge_factors: Array) -> Array:
        """The effort penalty in each bin that does about what φ adds to the ridge. With one reference it is exact."""
        return (ridge_factors - 1) / (np.einsum("frr->f", self._references).real / len(self._scales) + 1)

    def cost_terms(self, filters: Array) -> CostTerms:
        """Without the weights q and the penalties."""
        problem = self._problem
        responses = np.fft.rfft(self._scaled(filters), problem.size, axis=0)
        drives = _times(responses, self._references)  # W S_xx
        conjugate = responses.conj()
        return CostTerms(
            quadratic=np.einsum("flr,flr->f", conjugate, problem.weights.secondary @ drives).real,
            linear=2 * np.einsum("flr,flr->f", conjugate, self._gradient).real,
            effort=np.einsum("flr,flr->f", conjugate, drives).real,
        )

    def _scaled(self, filters: Array) -> Array:
        """W Λ^½, as (I, L, R)."""
        return np.moveaxis(filters, -1, 0) / self._scales


def _shrunk(cross: Array, references: Array, path_ridges: Array) -> Array:
    """`cross` times (S_xx + η tr(S_xx) I)⁻¹ S_xx in each bin."""
    ridges = (path_ridges + _LEAST_PATH_RIDGE) * np.einsum("frr->f", references).real + _SILENT
    loaded = references + ridges[:, None, None] * np.eye(references.shape[1])
    return np.linalg.solve(loaded, cross.conj().swapaxes(1, 2)).conj().swapaxes(1, 2) @ references


def _conjugate_gradients(
    multiply: Callable[[Array], Array],
    precondition: Callable[[Array], Array],
    right: Array,
    start: Array,
    tolerance: float,
) -> Array:
    """Solve T w = b, which minimises J = wᵀT w - 2 bᵀw.

    With r the residual and z the preconditioned residual, each direction is

        p = z - Σₖ pₖ (zᵀT pₖ) / (pₖᵀT pₖ)

    over all earlier ones. In exact arithmetic only the last term is not zero. With that term alone, however, rounding
    errors grow from one iteration to the next, until they decide where an unfinished solve ends.

    The step α = rᵀp / pᵀT p lowers J by α rᵀp. It is negligible if that is less than `tolerance` times the whole
    reduction so far, -J = wᵀ(b + r).
    """
    solution = start
    residual = right - multiply(solution)
    directions = np.empty((TUNING.most_iterations, right.size))  # pₖ
    scaled_products = np.empty_like(directions)  # T pₖ / pₖᵀT pₖ
    stalled = 0
    for done in range(TUNING.most_iterations):
        preconditioned = precondition(residual).ravel()
        directions[done] = preconditioned - (scaled_products[:done] @ preconditioned) @ directions[:done]
        direction = directions[done].reshape(right.shape)
        product = multiply(direction)
        curvature = np.vdot(direction, product)
        if not curvature > 0:
            break
        scaled_products[done] = product.ravel() / curvature
        slope = np.vdot(residual, direction)
        step = slope / curvature
        solution = solution + step * direction
        residual = residual - step * product

        is_negligible = step * slope < tolerance * np.vdot(solution, right + residual)
        stalled = stalled + 1 if is_negligible else 0
        if stalled == TUNING.stalled_iterations:
            break
    return solution


def _eigen(matrices: Array) -> tuple[Array, Array]:
    """Eigenvalues and eigenvectors of positive semi-definite matrices."""
    eigenvalues, modes = np.linalg.eigh(matrices)
    return np.maximum(eigenvalues, 0), modes


def _times(first: Array, second: Array) -> Array:
    """first @ second, which NumPy does slowly for stacks of 1 × 1."""
    return first * second if second.shape[1] == 1 else first @ second
