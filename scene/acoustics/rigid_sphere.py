"""A rigid sphere, such as a head."""

from collections.abc import Sequence
from dataclasses import KW_ONLY
from typing import Any, Self

import numpy as np

from ..base import checks
from ..base.annotations import Checked, Numbers, Point, Rotation, default
from ..base.checks import Array
from ..base.geometry import rotation_matrix, unit_vectors
from ..base.values import Value, immutable


@immutable
class RigidSphere(Value):
    """A hard sphere, for `WithScatterers`.

    Parameters
    ----------
    radius
        In metres. An adult's head is about 0.09.
    center
        In metres.
    rotation
        A matrix, or a SciPy `Rotation`, that says how it is turned. That moves the ears, but changes no sound.
    """

    radius: float
    _: KW_ONLY
    center: Checked[Numbers, Point] = default((0.0, 0.0, 0.0))
    rotation: Checked[Rotation | None, Array | None] = default(None)

    def __post_init__(self) -> None:
        radius = checks.number("radius", self.radius, above=0)
        self._store(radius=radius, center=checks.vector("center", self.center, (3,)))
        if self.rotation is not None:
            self._store(rotation=rotation_matrix(self.rotation, 3))

    def _settings(self) -> dict[str, Any]:
        return {name: each for name, each in super()._settings().items() if each is not None or name != "rotation"}

    def surface(self, directions: Sequence[Numbers] | Array) -> Array:
        """The points on it in these directions from its centre, such as two ears for [(0, 1, 0), (0, -1, 0)].

        The directions turn with the sphere.
        """
        return self._towards(checks.positions("directions", directions, (3,)) @ self._axes.T)

    def moved(self, offset: Numbers) -> Self:
        """The sphere shifted by `offset`, in metres."""
        return self.replace(center=np.add(self.center, checks.vector("offset", offset, (3,))))

    def turned(self, angle_deg: float, *, axis: Numbers = (0, 0, 1)) -> Self:
        """The sphere turned anticlockwise about an `axis` through its centre. By default, a head looks to its left."""
        from scipy.spatial import transform

        direction = np.array(checks.vector("axis", axis, (3,)))
        if not direction.any():
            raise ValueError("axis is (0, 0, 0); give a direction such as (0, 0, 1)")
        angle = np.radians(checks.number("angle_deg", angle_deg))
        if angle == 0:
            return self
        turn = transform.Rotation.from_rotvec(angle * unit_vectors(direction)).as_matrix()
        return self.replace(rotation=turn @ self._axes)

    @property
    def _axes(self) -> Array:
        return np.eye(3) if self.rotation is None else self.rotation

    def _towards(self, directions: Array) -> Array:
        """As `surface`, for directions in the room."""
        return self.center + self.radius * unit_vectors(directions)

    def _heights(self, points: Array) -> Array:
        """The distance of each point from the surface; negative inside."""
        return np.linalg.norm(points - self.center, axis=1) - self.radius
