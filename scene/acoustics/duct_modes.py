"""The field of a point source in an endless rectangular duct with rigid walls.

The duct spans 0 ≤ y ≤ a and 0 ≤ z ≤ b, with the area S = ab. With s = jk, the field at the axial distance x is [1]

    G = Σₘₙ ψₘₙ(y, z) ψₘₙ(y₀, z₀) exp(-γₘₙ x) / (2γₘₙ)        γₘₙ² = (mπ/a)² + (nπ/b)² + s²

for the modes ψₘₙ = √(εₘεₙ/S) cos(mπy/a) cos(nπz/b), with ε₀ = 1 and all other ε = 2. Near the source, ever more
evanescent modes count, and in its own cross-section the sum does not converge. Ewald's method [2] moves that part into
a sum over the images in the walls, at the distances R:

    G = Σₘₙ ψₘₙ ψₘₙ₀ f(γₘₙ, x) / (4γₘₙ) + Σ f(s, R)′ / (8πR)

    f(γ, x) = exp(γx) erfc(γ/2E + xE) + exp(-γx) erfc(γ/2E - xE)
    f(s, R)′ = exp(sR) erfc(RE + s/2E) + exp(-sR) erfc(RE - s/2E)

This is exact for any E, and both sums fall like Gaussians.

References
----------
[1] P. M. Morse and K. U. Ingard, Theoretical Acoustics, McGraw-Hill, 1968, chapter 9.
[2] C. M. Linton, "Lattice sums for the Helmholtz equation", SIAM Review 52(4), 630-674, 2010.
"""

import math
from collections.abc import Callable

import numpy as np
from scipy.special import erfc, erfcx

from ..base.checks import Array
from ..base.geometry import product_points

_EXPONENT = 18.0  # terms below exp(-18), or -156 dB, are left out
_LEAST_SPLITTING = 3.0  # E √S; set by hand, for about 60 modes and 8 images
_LARGEST_RATIO = 4.0  # |s| / E; the two sums cancel by exp(|s|²/4E²), which costs under two digits
_VALUES_AT_ONCE = 2**20


def splitting_for(section: Array, wavenumbers: Array) -> Array:
    """E for each wavenumber. It goes by octaves, so that many frequencies share their modes and images."""
    least = _LEAST_SPLITTING / math.sqrt(section.prod())
    return least * 2 ** np.ceil(np.log2(np.maximum(wavenumbers / (_LARGEST_RATIO * least), 1)))


class DuctModes:
    """For pairs of points, given by their (y, z) as `first` and `second`, each (pair, 2).

    All methods take s as (frequency,), with |s| up to `_LARGEST_RATIO` times the `splitting` E, and give
    (frequency, pair). Plain sums over the modes hold from the axial distance `shortest` on.
    """

    def __init__(self, section: Array, first: Array, second: Array, splitting: float, shortest: float) -> None:
        self._splitting = splitting
        wavenumber = _LARGEST_RATIO * splitting
        highest = math.hypot(wavenumber, max(2 * splitting * math.sqrt(_EXPONENT), _EXPONENT / shortest))
        orders = product_points(np.arange(int(highest * side / np.pi) + 1) for side in section)
        across = orders * np.pi / section
        is_kept = np.linalg.norm(across, axis=1) <= highest
        self._squared_cut_ons = np.sum(across[is_kept] ** 2, axis=1)
        shapes = np.cos(first[:, None] * across[is_kept]) * np.cos(second[:, None] * across[is_kept])
        self._shapes = np.prod(np.where(orders[is_kept], 2, 1) * shapes, axis=2) / section.prod()  # ψψ₀, (pair, mode)

        self._reach = math.sqrt(_EXPONENT + _LARGEST_RATIO**2 / 4) / splitting  # of the images
        offsets = []
        for axis, side in enumerate(section):
            periods = math.ceil(self._reach / (2 * side))
            shifts = 2 * side * np.arange(-periods - 1, periods + 1)
            offsets.append(np.hstack([(first[:, axis] + sign * second[:, axis])[:, None] + shifts for sign in (-1, 1)]))
        self._image_offsets = offsets  # along y and along z, each (pair, image)

    def summed(self, s: Array, distances: Array, along: Callable[[Array, Array, slice], Array]) -> Array:
        """Σ ψψ₀ along(γ, distances, frequencies), with γ as (frequency, 1, mode) and distances as (n, 1, ...)."""
        distinct, index = np.unique(distances, axis=0, return_inverse=True)
        field = np.empty((len(s), len(distances)), complex)
        at_once = max(_VALUES_AT_ONCE // self._shapes.size, 1)
        for start in range(0, len(s), at_once):
            rows = slice(start, start + at_once)
            exponents = np.sqrt(self._squared_cut_ons + s[rows, None, None] ** 2)
            terms = along(exponents, distinct[:, None], rows)
            field[rows] = np.einsum("fpm,pm->fp", terms[:, index.ravel()], self._shapes)
        return field

    def endless(self, s: Array, distances: Array) -> Array:
        """G, at these axial distances of the pairs."""
        field = self.summed(s, distances, lambda exponents, x, _: self._smoothed(exponents, x))
        near = np.flatnonzero(distances < self._reach)
        along_y, along_z = (each[near] ** 2 for each in self._image_offsets)
        radii = np.sqrt(distances[near, None, None] ** 2 + along_y[:, :, None] + along_z[:, None])
        is_counted = radii < self._reach
        pairs = near[np.nonzero(is_counted)[0]]
        radii = radii[is_counted]
        at_once = max(_VALUES_AT_ONCE // max(len(radii), 1), 1)
        for start in range(0, len(s), at_once):
            rows = slice(start, start + at_once)
            np.add.at(field[rows].T, pairs, self._screened(s[rows], radii[:, None]))
        return field

    def _smoothed(self, exponents: Array, distances: Array) -> Array:
        """f(γ, x) / 4γ, for distances in rising order."""
        terms = 2 * np.exp(-exponents * distances)
        # Farther away, the two erfc are 0 and 2.
        count = int(np.searchsorted(distances[:, 0], self._reach))
        half = exponents / (2 * self._splitting)
        scaled = distances[:count] * self._splitting
        terms[:, :count] *= erfc(half - scaled) / 2
        terms[:, :count] += erfcx(half + scaled) * np.exp(-(half**2) - scaled**2)
        return terms / (4 * exponents)

    def _screened(self, s: Array, radii: Array) -> Array:
        """f(s, R)′ / 8πR."""
        half = s / (2 * self._splitting)
        scaled = radii * self._splitting
        return (erfcx(scaled + half) + erfcx(scaled - half)) * np.exp(-(half**2) - scaled**2) / (8 * np.pi * radii)
