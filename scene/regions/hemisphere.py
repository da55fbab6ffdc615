"""A region that is the surface of a hemisphere, on which the mean energy stands for the radiated power."""

import math
from dataclasses import KW_ONLY, field
from typing import Any

import numpy as np

from ..base import checks, geometry
from ..base.annotations import Checked, Numbers, Point, default
from ..base.checks import Array
from ..base.values import immutable
from .shapes import MAX_POINTS, Region, line_rule

_TOLERANCE = 1e-5  # m, as for measured positions


@immutable
class Hemisphere(Region):
    """The curved surface of a hemisphere around the sources, such as a window or a machine on the ground.

    Far from them, the mean squared pressure on it is proportional to the sound power that passes through. So
    `noise_reduction` is the change of that power. The sound power level is the sound pressure level plus
    10 log₁₀(`volume` / 1 m²), within 0.2 dB.

    Parameters
    ----------
    radius
        In metres. Make it several times the size of what radiates, and more than a wavelength.
    facing
        The direction from the centre to its pole: +x by default, for a `Window`. Give (0, 0, 1) over `Ground`.
    count
        The number of scoring points, which stand for equal areas.
    center, rotation
        See `Region`.

    Examples
    --------
    >>> Hemisphere(5, count=100).scoring_points.shape
    (100, 3)
    """

    radius: float
    _: KW_ONLY
    facing: Checked[Numbers, Point] = default((1.0, 0.0, 0.0))
    count: int = 200
    grid: Checked[Numbers | None, tuple[int, ...]] = field(init=False, default=default(None))

    def __post_init__(self) -> None:
        self._store(
            radius=checks.number("radius", self.radius, above=0),
            facing=checks.vector("facing", self.facing, (3,)),
            count=checks.whole_number("count", self.count, at_most=MAX_POINTS),
        )
        if not any(self.facing):
            raise ValueError(f"facing is {self.facing}; give a direction such as (1, 0, 0)")
        super().__post_init__()
        self._store(grid=None)

    def _settings(self) -> dict[str, Any]:
        return {name: each for name, each in super()._settings().items() if name != "grid"}

    @property
    def extent(self) -> tuple[float, ...]:
        return (2 * self.radius,) * 3

    @property
    def volume(self) -> float:
        """Its area, in m²."""
        return 2 * math.pi * self.radius**2

    @property
    def outer_radius(self) -> float:
        return self.radius

    @property
    def pole(self) -> Array:
        """The middle of its surface, in metres."""
        return self._place(self.radius * geometry.unit_vectors(np.array(self.facing)))

    @property
    def scoring_points(self) -> Array:
        return self._evenly(self.count)

    def lattice(self, counts: Numbers) -> Array:
        return self._evenly(int(np.max(np.asarray(counts))) ** 2)

    def sample(self, count: int, generator: np.random.Generator) -> Array:
        heights, turns = generator.random((2, count))
        return self._place(self._at(heights, 2 * np.pi * turns))

    def _evenly(self, count: int) -> Array:
        local = self.radius * geometry.hemisphere_directions(count, np.array(self.facing))
        return self._place(local[self._kept(local)])

    def _at(self, heights: Array, angles: Array) -> Array:
        return self.radius * geometry.about_pole(np.array(self.facing), heights, angles)

    def _holds(self, local: Array) -> Array:
        is_on_sphere = np.abs(np.linalg.norm(local, axis=1) - self.radius) <= _TOLERANCE
        return is_on_sphere & (local @ geometry.unit_vectors(np.array(self.facing)) >= -_TOLERANCE)

    def _gauss(self, wavenumber: float) -> tuple[Array, Array]:
        """Gauss-Legendre in the angle from the pole, and equal steps around it."""
        arcs, arc_weights = line_rule(self.radius * np.pi / 2, wavenumber)
        polar = arcs[:, 0] / self.radius + np.pi / 4
        steps = 2 * len(line_rule(2 * self.radius, wavenumber)[1])
        checks.whole_number("the points of the hemisphere's Gauss rule", steps * len(polar), at_most=MAX_POINTS)
        heights, angles = geometry.product_points([np.cos(polar), 2 * np.pi * np.arange(steps) / steps]).T
        ring_areas = 2 * np.pi * self.radius * np.sin(polar) * arc_weights
        return self._at(heights, angles), np.repeat(ring_areas / steps, steps)
