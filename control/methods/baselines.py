"""Methods that kernel interpolation is compared against."""

import math
from dataclasses import KW_ONLY

import numpy as np
from scipy.special import eval_chebyt, eval_legendre, jv, spherical_jn

from ...scene import Region
from ...scene.base import checks
from ...scene.base.annotations import Checked, Positions, default
from ...scene.base.checks import TINY, Array
from ...scene.base.geometry import unit_vectors
from ...scene.base.values import immutable
from ..controller import Controller
from ..interpolation.weights import Weights
from ..knowledge.tonal import Knowledge
from .paper import RegionalControl

_TEMPORARY_SPACING = 0.1  # m, between the default virtual microphones; under a fifth of a wavelength at 600 Hz


@immutable
class HarmonicControl(RegionalControl):
    """Fit spherical harmonics (circular ones in 2-D) about the region's centre to the total field.

    The row B(r) holds the interior solutions j_n(kr) Y_nm of the Helmholtz equation up to some order, and the matrix B
    holds those rows at the error microphones. A ridge fit of the coefficients gives::

        û(r) = z(r)ᵀ e,    z(r)ᵀ = B(r) (BᴴB + λI)⁻¹ Bᴴ

    The harmonics Y_nm have a mean square of 1. The cost matrices follow from z as in `TotalKernelControl`.

    Parameters
    ----------
    extra_orders
        Added to the order ⌈kR⌉, where R reaches the farthest microphone or point of the region.
    regularization
        The ridge λ on the coefficients.
    integration
        The quadrature rule over the region: `Gauss()` or `MonteCarlo(samples)`.
    calibration
        A `SelfCalibration`, which corrects the microphones' errors first.
    step_size, epsilon, effort_penalty, radiation_penalty, power_limit, path_modelling, tracking
        See `Controller`.
    """

    _: KW_ONLY
    extra_orders: int = 0

    def __post_init__(self) -> None:
        super().__post_init__()
        self._store(extra_orders=checks.whole_number("extra_orders", self.extra_orders, at_least=0, at_most=200))

    def weights(self, knowledge: Knowledge) -> Weights:
        k = knowledge.wavenumber
        region = knowledge.region
        points, volumes = self.integration.rule(region, k)
        microphones = k * (knowledge.microphones - region.center)
        largest_kr = max(k * region.outer_radius, np.linalg.norm(microphones, axis=1).max())
        order = math.ceil(largest_kr) + self.extra_orders
        # B(r) (BᴴB + λI)⁻¹ Bᴴ = B(r) Bᴴ (B Bᴴ + λI)⁻¹, which needs only products of the basis B.
        gram = _basis_products(microphones, microphones, order) + self.regularization * np.eye(len(microphones))
        to_points = _basis_products(microphones, k * (points - region.center), order)
        interpolator = np.linalg.solve(gram, to_points).T
        return Weights.from_fields(interpolator, interpolator @ knowledge.secondary_path, volumes)


def _basis_products(first: Array, second: Array, order: int) -> Array:
    """B(a) B(b)ᴴ up to `order`, as (first, second), for positions scaled by k.

    By the addition theorem, with the angle γ between a and b, it is Σ_n (2n + 1) j_n(|a|) j_n(|b|) P_n(cos γ).
    In 2-D it is J_0(|a|) J_0(|b|) + 2 Σ_(n>0) J_n(|a|) J_n(|b|) cos nγ.
    """
    cosines = np.clip(unit_vectors(first) @ unit_vectors(second).T, -1, 1)
    total = np.zeros((len(first), len(second)))
    radii = np.linalg.norm(first, axis=1)[:, None], np.linalg.norm(second, axis=1)
    for n in range(order + 1):
        if first.shape[1] == 3:
            total += (2 * n + 1) * spherical_jn(n, radii[0]) * spherical_jn(n, radii[1]) * eval_legendre(n, cosines)
        else:
            total += (2 if n else 1) * jv(n, radii[0]) * jv(n, radii[1]) * eval_chebyt(n, cosines)
    return total


@immutable
class RemoteMicrophoneControl(Controller):
    """The remote-microphone technique, which minimises the estimated power at virtual microphones.

    Temporary microphones stand at the V virtual positions during an identification stage, and are gone by the time of
    control. That stage gives their secondary path Ĝ_v, (V, L), and the disturbances' cross-spectral matrices: C_mm,
    (M, M), between the error microphones, and C_vm, (V, M), from those to the virtual ones. The observation filter O
    is the regularised least-squares predictor of the virtual disturbance::

        O = C_vm (C_mm + λ·mean(diag C_mm)·I)⁻¹
        J = ‖O (e - Ĝ y) + Ĝ_v y‖²
        A_yd = Ĝ_vᴴ O,    A_yy = Ĝ_vᴴ Ĝ_v

    Parameters
    ----------
    positions
        (n, 3), in metres. By default a grid over the region, with points at most 0.1 m apart and up to 11 per axis.
    regularization
        λ.
    step_size, epsilon, effort_penalty, radiation_penalty, power_limit, path_modelling, tracking
        See `Controller`.

    References
    ----------
    A. Roure and A. Albarrazin, "The remote microphone technique for active noise control", Proc. Active 99,
    1233-1244, 1999.

    D. Moreau, B. Cazzolato, A. Zander and C. Petersen, "A review of virtual sensing algorithms for active noise
    control", Algorithms 1(2), 69-99, 2008, section 2.3.
    """

    _: KW_ONLY
    positions: Checked[Positions | None, Array | None] = default(None)
    regularization: float = 1e-3

    def __post_init__(self) -> None:
        super().__post_init__()
        self._store(regularization=checks.number("regularization", self.regularization, above=0))
        if self.positions is not None:
            self._store(positions=checks.positions("positions", self.positions))

    def temporary_microphones(self, region: Region) -> Array:
        if self.positions is not None:
            return self.positions
        return region.coarse_points(_TEMPORARY_SPACING)

    def weights(self, knowledge: Knowledge) -> Weights:
        if knowledge.identification is None:
            raise ValueError("knowledge has no identification; use Knowledge.from_scene(..., controller=controller)")
        path, covariance, cross_covariance = knowledge.identification
        ridge = self.regularization * covariance.diagonal().real.mean() + TINY
        observation = np.linalg.solve(covariance.T + ridge * np.eye(len(covariance)), cross_covariance.T).T
        return Weights.from_fields(observation, path, np.ones(len(path)))
