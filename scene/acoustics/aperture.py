"""The integral equation for the velocity in a rectangular opening of a thin rigid wall.

With G = exp(-sR)/(4πR) and s = jk, the normal derivative u of the pressure in the opening solves [1]

    ∫ G(r, r′) u(r′) dr′ = p(r) / 2,    for all r in the opening

where p is the incident field. Galerkin's method turns this into S c = g. The velocity is infinite at the edges, as
1/√distance, so along each side the basis functions are Tₘ(η)/(π√(1 - η²)), for Chebyshev's polynomials Tₘ and
-1 ≤ η ≤ 1. Then

    Sₘₙ,ₘ′ₙ′ = ∫∫ Cₘₘ′(v) Cₙₙ′(w) G(√(a²v² + b²w²)) dv dw

for the half sides a and b, where C is the cross-correlation of two basis functions. Functions of unlike parity do not
couple, so there are four small systems.

References
----------
[1] C. J. Bouwkamp, "Diffraction theory", Reports on Progress in Physics 17, 35-100, 1954.
"""

import math
from collections.abc import Iterator
from functools import lru_cache
from itertools import product

import numpy as np
from scipy.special import roots_legendre

from ..base.checks import Array

# Nodes crowd towards a singularity as ξ to this power. Set by hand: S is then right to about -100 dB.
_GRADING = 3
# The distance from the opening, in the widest spacings of its nodes, from which on they resolve 1/R. Derived: to 1e-9.
_NEAR_SPACINGS = 3.3
_SPARE_NODES = 16  # in each rule; set by hand
_LEAST_DISTANCE = 1e-12  # m


def _graded_rule(count: int) -> tuple[Array, Array]:
    """Nodes and weights on (0, 1), for an integrand that is singular at 0."""
    nodes, weights = roots_legendre(count)
    plain = (nodes + 1) / 2
    return plain**_GRADING, weights / 2 * _GRADING * plain ** (_GRADING - 1)


@lru_cache(maxsize=16)
def _correlations(order: int) -> tuple[Array, list[Array]]:
    """Nodes v in (0, 2), and for each parity 2 Cₘₘ′(v) times their weights, as (m · m′, node).

    With η = v/2 + (1 - v/2) cos φ, C is the integral of Tₘ(η) Tₘ′(η - v) / (π² √(2v + (1 - v/2)² sin² φ)) over φ from 0
    to π. Its two halves are each other's transpose.
    """
    lags, lag_weights = (2 * each for each in _graded_rule(3 * order + _SPARE_NODES))
    angles, angle_weights = (np.pi / 2 * each for each in _graded_rule(4 * order + 4 * _SPARE_NODES))
    halves = lags[:, None] / 2
    offsets = (1 - halves) * np.cos(angles)
    weights = angle_weights / np.hypot(2 * np.sqrt(halves), (1 - halves) * np.sin(angles)) / np.pi**2
    ahead, behind = (np.polynomial.chebyshev.chebvander(offsets + sign * halves, order - 1) for sign in (1, -1))
    one_half = (ahead * weights[..., None]).swapaxes(1, 2) @ behind
    weighted = 2 * lag_weights[:, None, None] * (one_half + one_half.swapaxes(1, 2))
    return lags, [weighted[:, parity::2, parity::2].reshape(len(lags), -1).T.copy() for parity in (0, 1)]


class Aperture:
    """The basis for an opening with these `half_sides`, and with so many functions along each, an even number.

    A projection g is (point, m, n).
    """

    def __init__(self, half_sides: Array, orders: tuple[int, int]) -> None:
        self.half_sides = half_sides
        self.orders = orders
        # The Gauss-Chebyshev rule. The orders exceed ka, so it resolves a basis function times a wave.
        angles = [np.pi * (np.arange(count) + 0.5) / count for count in (3 * each // 2 + 4 for each in orders)]
        self.nodes = [half * np.cos(each) for half, each in zip(half_sides, angles, strict=True)]
        self._rules = [
            np.cos(np.outer(each, range(order))) / len(each) for each, order in zip(angles, orders, strict=True)
        ]
        self._near = _NEAR_SPACINGS * max(
            np.pi * half / len(each) for half, each in zip(half_sides, angles, strict=True)
        )

    @property
    def resolution(self) -> float:
        """The highest wavenumber that the basis holds everywhere, in rad/m."""
        return float(np.min(self.orders / self.half_sides))

    def nearest(self, points: Array) -> Array:
        """The point of the opening that is nearest to each."""
        return np.column_stack([np.zeros(len(points)), np.clip(points[:, 1:], -self.half_sides, self.half_sides)])

    def projected(self, field: Array) -> Array:
        """g of a field that is given at the `nodes`, as (point, y, z)."""
        return self._rules[0].T @ field @ self._rules[1]

    def distances(self, points: Array) -> Array:
        """To the `nodes`, as (point, y, z)."""
        return _distances(points, *self.nodes)

    def static_projections(self, points: Array) -> Array:
        """g of 1/(4πR). That is all of G which the nodes may not resolve, and it serves all frequencies."""
        projections = self.projected(1 / (4 * np.pi * self.distances(points)))
        nearest = self.nearest(points)
        rules = [_graded_rule(math.ceil(1.5 * order) + _SPARE_NODES) for order in self.orders]
        for index in np.flatnonzero(np.linalg.norm(points - nearest, axis=1) < self._near):
            along_y, along_z = (self._split_rule(axis, nearest[index, 1 + axis], *rules[axis]) for axis in (0, 1))
            field = 1 / (4 * np.pi * _distances(points[[index]], along_y[0], along_z[0])[0])
            projections[index] = along_y[1].T @ field @ along_z[1]
        return projections

    def _split_rule(self, axis: int, at: float, nodes: Array, weights: Array) -> tuple[Array, Array]:
        """Positions that crowd towards `at` from both sides, and the basis times their weights."""
        split = math.acos(at / self.half_sides[axis])
        spans = np.array([[-split], [np.pi - split]])
        angles = (split + spans * nodes).ravel()
        basis = np.cos(np.outer(angles, range(self.orders[axis])))
        return self.half_sides[axis] * np.cos(angles), (np.abs(spans) * weights / np.pi).reshape(-1, 1) * basis

    def dynamic_projections(self, distances: Array, wavenumber: float) -> Array:
        """g of G - 1/(4πR), from the `distances`."""
        half_phases = wavenumber / 2 * distances
        scaled = np.sin(half_phases) / (-2 * np.pi * distances)
        return self.projected(scaled * np.sin(half_phases)) + 1j * self.projected(scaled * np.cos(half_phases))

    def solved(self, projections: Array, wavenumber: float) -> Array:
        """S⁻¹ g."""
        solution = np.empty_like(projections)
        for (in_y, in_z), matrix in self._blocks(wavenumber):
            right = projections[:, in_y::2, in_z::2]
            flat = np.linalg.solve(matrix, right.reshape(len(right), -1).T)
            solution[:, in_y::2, in_z::2] = flat.T.reshape(right.shape)
        return solution

    def _blocks(self, wavenumber: float) -> Iterator[tuple[tuple[int, int], Array]]:
        """S, for each parity along y and z."""
        (lags_y, along_y), (lags_z, along_z) = map(_correlations, self.orders)
        distances = np.hypot(self.half_sides[0] * lags_y[:, None], self.half_sides[1] * lags_z)
        kernel = np.exp(-1j * wavenumber * distances) / (4 * np.pi * distances)
        rows, columns = (order // 2 for order in self.orders)
        for in_y, in_z in product((0, 1), repeat=2):
            real, imaginary = (
                along_y[in_y] @ part @ along_z[in_z].T for part in (kernel.real.copy(), kernel.imag.copy())
            )
            matrix = (real + 1j * imaginary).reshape(rows, rows, columns, columns).swapaxes(1, 2)
            yield (in_y, in_z), matrix.reshape(rows * columns, -1)


def _distances(points: Array, along_y: Array, along_z: Array) -> Array:
    x, y, z = points.T[:, :, None, None]
    return np.maximum(np.sqrt(x**2 + (y - along_y[:, None]) ** 2 + (z - along_z) ** 2), _LEAST_DISTANCE)
