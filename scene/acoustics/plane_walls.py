"""What models share whose air is a box along the axes, with some of its sides at infinity."""

from abc import abstractmethod

import numpy as np

from ..base.checks import Array, point_text
from ..base.geometry import unit_vectors
from ..base.hooks import keeps_contract
from ..base.values import immutable
from .model import ON_SURFACE, Acoustics


@immutable
class BetweenPlanes(Acoustics):
    """Transducers may lie flush in the planes."""

    @property
    @abstractmethod
    def _corners(self) -> tuple[Array, Array]:
        """The least and the greatest coordinates of the air, in the scene."""

    @abstractmethod
    def _outside_text(self) -> str:
        """Where a point outside the air is, and the remedy."""

    def _heights(self, points: Array) -> Array:
        """Above the lower and the upper plane of each axis, as (side, point, axis)."""
        low, high = self._corners
        return np.stack([points - low, high - points])

    def clearance(self, points: Array) -> Array:
        return self._heights(points).min(axis=(0, 2))

    @keeps_contract
    def contains(self, points: Array) -> Array:
        return self.clearance(points) >= -ON_SURFACE

    def check_receivers(self, positions: Array, label: str) -> None:
        if positions.shape[1] != 3:
            raise ValueError(f"{label.format(0)} is 2-D, but a {type(self).__name__} is 3-D; give 3 coordinates")
        is_outside = self.clearance(positions) < -ON_SURFACE
        if is_outside.any():
            index = is_outside.argmax()
            raise ValueError(f"{label.format(index)} at {point_text(positions[index])} is {self._outside_text()}")
        super().check_receivers(positions, label)

    def mounting_normals(self, points: Array) -> Array:
        on_lower, on_upper = np.abs(self._heights(points)) <= ON_SURFACE
        return unit_vectors(on_lower.astype(float) - on_upper)

    def settled(self, nominal: Array, displaced: Array) -> Array:
        is_held = (np.abs(self._heights(nominal)) <= ON_SURFACE).any(axis=0)
        return np.where(is_held, nominal, np.clip(displaced, *self._corners))
