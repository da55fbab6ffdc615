"""A quick model of the control that a layout gives, which scores all candidates for one place at once.

The model is this project's own. It holds for each case (a frequency in a snapshot), rig and primary signal.

Cost
----
In the orthonormal basis of `RegionFields`, G holds the secondary paths of the L chosen loudspeakers and d the primary
field. With the price p of effort, driving signals y cost

    J = ‖G y + d‖² + p ‖y‖² = ‖r‖²,    r = S y + [d; 0],    S = [G; √p I].

With u the power of the primary noise that the references cannot predict, and sums over the primary signals,

    level = 10 log₁₀((Σ J + u) / (Σ ‖d‖² + u)).

Controller
----------
It does not know [G, d], but an estimate F = [F_y, F_d], and minimises ‖F_y y + F_d‖² + ρ ‖y‖²:

    y = -A⁻¹ F_yᴴ F_d,    A = F_yᴴ F_y + ρ I,    ρ = effort penalty × the largest eigenvalue of F_yᴴ F_y.

Estimate
--------
E holds the pressures at the M chosen microphones, with the columns of [G, d]. K is the uniform kernel between the
microphones, and Z the kernel from them to the region. Kernel interpolation, Z (K + λI)⁻¹ E, is written as Φ V:

    K + λI = C Cᵀ,    V = C⁻¹ E,    Φ = Z C⁻ᵀ.

The rows of V are innovations: in a diffuse field they are uncorrelated and of unit power. So the share 1 - ‖Φ‖² of
that field stays undetermined (Frobenius norm), and the estimate charges it evenly to the innovations:

    Fᴴ F = Vᴴ (ΦᵀΦ + σ² I) V,    σ² = (1 - ‖Φ‖²) / M.

Multipoint control is the case K = I, Φ = 0, σ² = 1. Without microphones F = [G, d], which gives the bound.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ...control import Kernel
from ...scene.base.checks import TINY, Array
from ...scene.base.matrices import adjoint
from .paths import RegionFields


@dataclass(frozen=True)
class Tuning:
    """The constants of the quick model. None has a unit."""

    # λ, relative to the kernel's peak. Taken from the paper.
    regularization: float = 1e-3
    # The least effort penalty. Set by hand, so that A can be inverted where loudspeakers outnumber microphones.
    least_penalty: float = 1e-10
    # The least undetermined share 1 - ‖Φ‖². Set by hand, so that rounding leaves ΦᵀΦ + σ² I positive definite.
    least_undetermined_share: float = 1e-9
    # The least ratio of energies in a level. Set by hand: -100 dB, so that one exact null cannot decide a mean in dB.
    least_energy_ratio: float = 1e-10


TUNING = Tuning()

_SILENT_RIDGE = 1e-100  # keeps A invertible, and its inverse far from overflow, if all paths are zero
_CACHED_LOUDSPEAKERS, _CACHED_MICROPHONES = 100, 150  # rows kept between steps; more than a usual layout has


class MicrophoneResponses(NamedTuple):
    """The pressures at all microphone candidates."""

    pressures: Array  # (case, rig, microphone, column)
    positions: Array | None  # None for a controller that minimises the pressures themselves
    wavenumbers: Array  # (case,)


class _Interpolation(NamedTuple):
    """From some microphones to the region. Axes are (case, 1, ...)."""

    whitening: Array  # C⁻¹, (microphone, microphone)
    shapes: Array  # Φ, (shape, microphone): the field that each innovation stands for
    error_variance: Array  # σ², (1, 1)


class _Extension(NamedTuple):
    """What each microphone candidate would add to an `_Interpolation`. Axes are (case, 1, ...).

    k is the candidate's kernel to the chosen microphones, and z its kernel to the region.
    """

    regression: Array  # b = C⁻¹ k, (microphone, candidate): predicts its pressure from the innovations
    variance: Array  # q = 1 + λ - ‖b‖², (1, candidate): of the error of that prediction
    shapes: Array  # φ = (z - Φ b) / √q, (shape, candidate): the new column of Φ


class _Control(NamedTuple):
    """The controller's solution. Axes are (case, rig, ...)."""

    ridge: Array  # ρ, (1, 1)
    inverse: Array  # A⁻¹, (loudspeaker, loudspeaker)
    drives: Array  # y, (loudspeaker, primary column)
    secondary: Array  # S, (shape + loudspeaker, loudspeaker)
    residual: Array  # r, (shape + loudspeaker, primary column)


class LayoutModel:
    """Levels are means in dB over all cases, rigs and draws. Loudspeakers and microphones are lists of indices.

    The last `primary_columns` columns of the fields are primary noise. `price` is p, as (case,).
    """

    def __init__(
        self,
        region: RegionFields,
        responses: MicrophoneResponses | None,
        primary_columns: int,
        penalty: float,
        price: Array,
    ) -> None:
        self._region = region
        self._responses = responses
        self._penalty = max(penalty, TUNING.least_penalty)
        self._price = price[:, None, None, None]
        self._fields = region.fields[:, None]
        self._kernels = region.kernels[:, None]
        self._primary = list(range(region.fields.shape[2]))[-primary_columns:]
        self._candidates = slice(self._primary[0])  # the loudspeakers' columns
        # F is then the true field whatever the layout, so its inner products can be kept.
        self._is_bound = responses is None and region.own_rows is None
        self._candidate_powers = _powers(self._fields[..., self._candidates])
        self._overlaps = lru_cache(_CACHED_LOUDSPEAKERS + primary_columns)(self._new_overlaps)
        self._kernel_row = lru_cache(_CACHED_MICROPHONES)(self._new_kernel_row)

    def level(self, loudspeakers: Sequence[int], microphones: Sequence[int]) -> float:
        columns = [*loudspeakers, *self._primary]
        true = self._true_fields(columns, microphones)
        control = self._control(self._estimated_fields(columns, microphones), true, len(loudspeakers))
        return float(self._levels(_powers(control.residual), true).item())

    def with_each_loudspeaker(self, loudspeakers: Sequence[int], microphones: Sequence[int]) -> Array:
        """The level with each candidate added, as (candidate,), with ρ held at that of the chosen ones.

        A candidate adds a column f to F_y and g to G. By block elimination it plays x, and y becomes y - t x:

            t = A⁻¹ F_yᴴ f,    s = ‖f‖² - fᴴ F_y t + ρ,    x = -fᴴ (F_y y + F_d) / s.

        The residual r then moves along h = [g - G t; -√p t; √p], so

            ΔJ = 2 Re(x* hᴴ r) + |x|² ‖h‖²,
            ‖h‖² = ‖g‖² + p + Re tᴴ (SᴴS t - 2 Gᴴ g),    hᴴ r = gᴴ (G y + d) - tᴴ Sᴴ r.
        """
        columns = [*loudspeakers, *self._primary]
        count = len(loudspeakers)
        all_estimated = self._estimated_fields(slice(None), microphones)
        all_true = self._true_fields(slice(None), microphones)
        estimated = all_estimated[..., columns]
        true = all_true[..., columns]
        control = self._control(estimated, true, count)

        # Fᴴ f and [G, d]ᴴ g as (column, candidate), and ‖f‖² and ‖g‖² as (1, candidate).
        if self._is_bound:
            estimated_overlaps = true_overlaps = np.stack(list(map(self._overlaps, columns)), axis=-2)
            estimated_powers = true_powers = self._candidate_powers
        else:
            estimated_overlaps = adjoint(estimated) @ all_estimated[..., self._candidates]
            estimated_powers = _powers(all_estimated[..., self._candidates])
            true_overlaps = adjoint(true) @ all_true[..., self._candidates]
            true_powers = _powers(all_true[..., self._candidates])

        with_secondary, with_primary = np.split(estimated_overlaps, [count], axis=-2)
        projection = control.inverse @ with_secondary  # t
        ridge = control.ridge if count else self._penalty * estimated_powers
        schur = np.maximum(estimated_powers - _products(with_secondary, projection).real, 0) + ridge + TINY  # s
        drives = -adjoint(with_primary + adjoint(control.drives) @ with_secondary)
        drives /= schur.swapaxes(-1, -2)  # x, (candidate, primary column)

        with_secondary, with_primary = np.split(true_overlaps, [count], axis=-2)
        gram = adjoint(control.secondary) @ control.secondary
        gradient = adjoint(control.secondary) @ control.residual
        curvature = true_powers + self._price + _products(projection, gram @ projection - 2 * with_secondary).real
        slope = adjoint(with_primary) + adjoint(with_secondary) @ control.drives - adjoint(projection) @ gradient
        change = 2 * (drives.conj() * slope).real + np.abs(drives) ** 2 * curvature.swapaxes(-1, -2)
        return self._levels(_powers(control.residual) + change, true)

    def with_each_microphone(self, loudspeakers: Sequence[int], microphones: Sequence[int]) -> Array:
        """The level with each candidate added, as (candidate,), with ρ and σ² held at those of the chosen ones.

        A candidate with the pressures e adds a row n to V, and the column φ of `_Extension` to Φ. With

            n = (e - bᵀ V) / √q,    a = φᵀ Φ V,    w = ‖φ‖² + σ²,

        FᴴF grows by aᴴ n + nᴴ a + w nᴴ n. So A grows by U B Uᴴ, where B = [[0, 1], [1, w]] and U = [aᴴ, nᴴ], cut to
        the loudspeakers' entries. Woodbury's identity leaves a 2 × 2 system for each candidate:

            (I + B Uᴴ A⁻¹ U) c = -B [a; n] [y; 1],    Δy = A⁻¹ U c,    ΔJ = 2 Re(Δyᴴ Sᴴ r) + ‖S Δy‖².
        """
        assert self._responses is not None
        columns = [*loudspeakers, *self._primary]
        count = len(loudspeakers)
        interpolation = self._interpolation(microphones)
        pressures = self._responses.pressures[..., columns]
        innovations = interpolation.whitening @ pressures[..., list(microphones), :]
        true = self._true_fields(columns, microphones)
        control = self._control(_weighted(interpolation, innovations), true, count)

        # From here on the axes are (case, rig, candidate, ...), and the names are those of the equations.
        extension = self._extension(interpolation, microphones)
        predicted = _real_times(extension.regression.swapaxes(-1, -2), innovations)
        n = (pressures - predicted) / np.sqrt(extension.variance.swapaxes(-1, -2))
        a = _real_times(extension.shapes.swapaxes(-1, -2), _real_times(interpolation.shapes, innovations))
        w = (_powers(extension.shapes) + interpolation.error_variance).swapaxes(-1, -2)

        # The two rows of Uᴴ A⁻¹, and the entries of Uᴴ A⁻¹ U.
        a_step = a[..., :count] @ control.inverse
        n_step = n[..., :count] @ control.inverse
        aa = _row_products(a_step, a[..., :count])
        an = _row_products(a_step, n[..., :count])
        na = _row_products(n_step, a[..., :count])
        nn = _row_products(n_step, n[..., :count])

        a_residual = a[..., :count] @ control.drives + a[..., count:]
        n_residual = n[..., :count] @ control.drives + n[..., count:]
        c_a, c_n = _negated_solution(
            (1 + na, nn),
            (aa + w * na, 1 + an + w * nn),
            (n_residual, a_residual + w * n_residual),
        )

        gram = adjoint(control.secondary) @ control.secondary
        gradient = adjoint(control.secondary) @ control.residual
        a_gram = a_step @ gram
        n_gram = n_step @ gram
        change = (
            c_a.conj() * (2 * a_step @ gradient + _row_products(a_gram, a_step) * c_a)
            + c_n.conj() * (2 * n_step @ gradient + _row_products(n_gram, n_step) * c_n)
            + 2 * c_a.conj() * _row_products(a_gram, n_step) * c_n
        ).real
        return self._levels(_powers(control.residual) + change, true)

    def undetermined_with_each(self, microphones: Sequence[int]) -> Array:
        """With each candidate added, the share 1 - ‖Φ‖² - ‖φ‖² of a diffuse field that stays undetermined, in dB."""
        interpolation = self._interpolation(microphones)
        extension = self._extension(interpolation, microphones)
        share = _undetermined_share(interpolation.shapes) - _powers(extension.shapes)
        return 10 * np.log10(np.maximum(share, TUNING.least_energy_ratio)).mean(axis=(0, 1, 2))

    def _new_overlaps(self, column: int) -> Array:
        """The inner products of one true field with each loudspeaker's, as (case, 1, candidate)."""
        return (adjoint(self._fields[..., [column]]) @ self._fields)[..., 0, self._candidates]

    def _new_kernel_row(self, microphone: int) -> Array:
        """One row of K + λI over all candidates, as (case, candidate)."""
        assert self._responses is not None
        _, positions, wavenumbers = self._responses
        row = np.zeros((len(wavenumbers), self._kernels.shape[-1]))
        if positions is not None:
            row[:] = [Kernel().correlation(positions[[microphone]], positions, each)[0].real for each in wavenumbers]
        row[:, microphone] = 1 + TUNING.regularization
        return row

    def _kernel_rows(self, microphones: Sequence[int]) -> Array:
        """(case, 1, microphone, candidate)."""
        rows = np.empty((len(self._kernels), 1, len(microphones), self._kernels.shape[-1]))
        for index, microphone in enumerate(microphones):
            rows[:, 0, index] = self._kernel_row(microphone)
        return rows

    def _interpolation(self, microphones: Sequence[int]) -> _Interpolation:
        assert self._responses is not None
        gram = self._kernel_rows(microphones)[..., list(microphones)]
        whitening = np.linalg.inv(np.linalg.cholesky(gram))
        shapes = self._kernels[..., list(microphones)] @ whitening.swapaxes(-1, -2)
        if self._responses.positions is None:
            return _Interpolation(whitening, shapes[..., :0, :], np.ones_like(self._price))
        return _Interpolation(whitening, shapes, _undetermined_share(shapes) / max(len(microphones), 1))

    def _extension(self, interpolation: _Interpolation, microphones: Sequence[int]) -> _Extension:
        regression = interpolation.whitening @ self._kernel_rows(microphones)
        variance = np.maximum(1 + TUNING.regularization - _powers(regression), TUNING.regularization)
        kernels = self._kernels[..., : interpolation.shapes.shape[-2], :]  # no rows for multipoint control
        shapes = (kernels - interpolation.shapes @ regression) / np.sqrt(variance)
        return _Extension(regression, variance, shapes)

    def _estimated_fields(self, columns: list[int] | slice, microphones: Sequence[int]) -> Array:
        """F, as (case, rig, row, column)."""
        if self._responses is None:
            return self._fields[..., columns]
        interpolation = self._interpolation(microphones)
        pressures = self._responses.pressures[:, :, list(microphones)][..., columns]
        return _weighted(interpolation, _real_times(interpolation.whitening, pressures))

    def _true_fields(self, columns: list[int] | slice, microphones: Sequence[int]) -> Array:
        """[G, d] as (case, 1, shape, column), without the measured points that have become microphones."""
        fields = self._fields[..., columns]
        if self._region.own_rows is None:
            return fields
        rows = self._region.own_rows[list(microphones)]
        return np.delete(fields, rows[rows >= 0], axis=-2)

    def _control(self, estimated: Array, true: Array, count: int) -> _Control:
        """The first `count` columns of both are loudspeakers."""
        identity = np.eye(count)
        products = adjoint(estimated[..., :count]) @ estimated
        gram = products[..., :count]
        ridge = self._penalty * np.linalg.eigvalsh(gram).max(axis=-1, initial=0)[..., None, None]
        inverse = np.linalg.inv(gram + (ridge + _SILENT_RIDGE) * identity)
        drives = -inverse @ products[..., count:]
        root_price = np.sqrt(self._price)
        secondary = np.concatenate([true[..., :count], root_price * identity], axis=-2)
        residual = np.concatenate([true[..., count:] + true[..., :count] @ drives, root_price * drives], axis=-2)
        return _Control(ridge, inverse, drives, secondary, residual)

    def _levels(self, costs: Array, true: Array) -> Array:
        """From J as (case, rig, candidate, primary column) to mean levels as (candidate,)."""
        unpredictable = self._region.unpredictable[:, None, None]
        draws = unpredictable.shape[-1]

        def by_draw(energies: Array) -> Array:
            return energies.reshape(*energies.shape[:3], draws, -1).sum(axis=-1) + unpredictable + TINY

        uncontrolled = _powers(true[..., -len(self._primary) :])
        ratios = np.maximum(by_draw(costs) / by_draw(uncontrolled), TUNING.least_energy_ratio)
        return 10 * np.log10(ratios).mean(axis=(0, 1, 3))


def _weighted(interpolation: _Interpolation, innovations: Array) -> Array:
    """F = Rᵀ V, where R Rᵀ = ΦᵀΦ + σ² I. It has one row for each microphone."""
    _, shapes, error_variance = interpolation
    weights = shapes.swapaxes(-1, -2) @ shapes + error_variance * np.eye(innovations.shape[-2])
    return _real_times(np.linalg.cholesky(weights).swapaxes(-1, -2), innovations)


def _undetermined_share(shapes: Array) -> Array:
    """1 - ‖Φ‖²."""
    return np.maximum(1 - np.sum(shapes**2, axis=(-1, -2), keepdims=True), TUNING.least_undetermined_share)


def _negated_solution(
    top: tuple[Array, Array], bottom: tuple[Array, Array], right: tuple[Array, Array]
) -> tuple[Array, Array]:
    """The c of many 2 × 2 systems [top; bottom] c = -right, by Cramer's rule."""
    determinant = top[0] * bottom[1] - top[1] * bottom[0]
    first = (top[1] * right[1] - bottom[1] * right[0]) / determinant
    second = (bottom[0] * right[0] - top[0] * right[1]) / determinant
    return first, second


def _products(first: Array, second: Array) -> Array:
    """firstᴴ second for each pair of columns, as a row."""
    return np.einsum("...ij,...ij->...j", first.conj(), second)[..., None, :]


def _row_products(first: Array, second: Array) -> Array:
    """first secondᴴ for each pair of rows, as a column."""
    return np.einsum("...ij,...ij->...i", first, second.conj())[..., None]


def _powers(columns: Array) -> Array:
    """The squared norm of each column, as a row."""
    parts = (columns.real, columns.imag) if np.iscomplexobj(columns) else (columns,)
    return np.sum([np.einsum("...ij,...ij->...j", each, each) for each in parts], axis=0)[..., None, :]


def _real_times(real: Array, values: Array) -> Array:
    """`real @ values` at half the cost of a complex product."""
    return (real @ np.ascontiguousarray(values).view(float)).view(complex)
