"""Heads that move, and the points that they carry along.

A head goes from the centre c₀ and the orientation R₀ to c and R. A point r that it carries goes to

    c + R R₀ᵀ (r - c₀).
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.spatial.distance import cdist

from ..base.checks import Array
from .rigid_sphere import RigidSphere

NO_HEAD = -1  # in place of a head's number, for a point that stays where it is
_ON_SURFACE = 1e-3  # m; positions of ears are often rounded to millimetres
_OTHER_SPHERE = 1e9  # m², the cost of taking a sphere of another radius for the same one

Heads = tuple[RigidSphere, ...]


def followed(heads: Heads, spheres: Heads) -> Heads:
    """Where each of the `heads` is among the `spheres` of changed acoustics, whatever their order.

    They are paired by radius, and then by the least squared distances. A head that is gone keeps its last place.
    """
    if not heads or not spheres:
        return heads
    distances = cdist([each.center for each in heads], [each.center for each in spheres], "sqeuclidean")
    is_other = np.not_equal.outer([each.radius for each in heads], [each.radius for each in spheres])
    found = list(heads)
    for head, sphere in zip(*linear_sum_assignment(np.where(is_other, _OTHER_SPHERE, distances)), strict=True):
        if not is_other[head, sphere]:
            found[head] = spheres[sphere]
    return tuple(found)


def wearers(heads: Heads, points: Array, on_head: Sequence[bool | None] | None = None) -> Array:
    """The number of the head that carries each point, or `NO_HEAD`.

    `on_head` says for each point whether the nearest head does. Where it is None, that holds on the head's surface.
    """
    if not heads:
        return np.full(len(points), NO_HEAD)
    heights = np.array([head._heights(points) for head in heads])
    is_worn = heights.min(axis=0) <= _ON_SURFACE
    if on_head is not None:
        is_worn = np.array([found if said is None else said for said, found in zip(on_head, is_worn, strict=True)])
    return np.where(is_worn, heights.argmin(axis=0), NO_HEAD)


class HeadMotion(NamedTuple):
    """The heads at the start of a run, and at some later time."""

    start: Heads
    now: Heads

    @property
    def moved(self) -> list[int]:
        """The numbers of the heads that have shifted or turned."""
        return [number for number, (one, other) in enumerate(zip(self.start, self.now, strict=True)) if one != other]

    def turn(self, number: int) -> Array:
        """R R₀ᵀ."""
        return self.now[number]._axes @ self.start[number]._axes.T

    def carried(self, points: Array, wearers: Array) -> Array:
        points = np.array(points)
        for number in self.moved:
            offsets = points[wearers == number] - self.start[number].center
            points[wearers == number] = self.now[number].center + offsets @ self.turn(number).T
        return points

    def turned(self, directions: Array, wearers: Array) -> Array:
        directions = np.array(directions)
        for number in self.moved:
            directions[wearers == number] = directions[wearers == number] @ self.turn(number).T
        return directions
