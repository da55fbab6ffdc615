"""Places in a region for a few temporary microphones.

They are chosen one at a time, each where it most lowers the summed posterior variance of a diffuse field at the
region's points. With C the posterior covariance so far, a microphone at point j lowers that by ‖C_j‖² / (C_jj + σ²),
and then C ← C - C_j C_jᵀ / (C_jj + σ²).

References
----------
D. A. Cohn, Z. Ghahramani and M. I. Jordan, "Active learning with statistical models", J. Artif. Intell. Res. 4,
129-145, 1996.
"""

from dataclasses import dataclass

import numpy as np

from ...scene import Region
from ...scene.base.checks import TINY, Array
from ...scene.base.geometry import farthest_first
from ...scene.regions.zones import zones_of
from .kernels import Kernel


@dataclass(frozen=True)
class Tuning:
    # Microphones in each zone. Set by hand: the 9 harmonics up to the second order, and 3 to tell errors from sound.
    count: int = 12
    # The wavenumber times the zone's radius for which they are placed. Derived: about where those harmonics end.
    helmholtz_number: float = 1.5
    # σ², relative to the field's power. Set by hand: errors of 1 %.
    noise: float = 1e-4
    # The most points of a zone that are considered. Set by hand, to bound the work.
    candidates: int = 300


TUNING = Tuning()

_DIGITS = 6  # to which gains are compared, so that rounding does not choose between symmetric places


def temporary_positions(region: Region, count: int = TUNING.count) -> Array:
    """So many of the scoring points of each zone."""
    return np.unique(np.vstack([_in_zone(zone, count) for zone in zones_of(region).values()]), axis=0)


def _in_zone(zone: Region, count: int) -> Array:
    points = zone.scoring_points
    if len(points) <= count:
        return points
    if len(points) > TUNING.candidates:
        points = points[farthest_first(points, TUNING.candidates)]
    covariance = Kernel().correlation(points, points, TUNING.helmholtz_number / (zone.outer_radius + TINY)).real
    chosen: list[int] = []
    for _ in range(count):
        variances = covariance.diagonal() + TUNING.noise
        gains = np.sum(covariance**2, axis=0) / variances
        gains[chosen] = 0
        best = int(np.round(gains / gains.max(), _DIGITS).argmax())
        chosen.append(best)
        covariance = covariance - np.outer(covariance[best], covariance[best]) / variances[best]
    return points[chosen]
