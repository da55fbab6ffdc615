"""Point layouts and rigid rotations."""

from typing import Any

import numpy as np

from . import checks
from .checks import Array

_GOLDEN_ANGLE = np.pi * (3 - np.sqrt(5))
_DRAWING_MARGIN = 0.15  # of the longest side


def square_border(count: int, side: float, stagger: float, offset: float) -> Array:
    """Equal steps along a square's border, anticlockwise from `offset` steps after the corner (-, -)."""
    # Rounding keeps a point that lies on a corner from slipping onto the previous edge.
    edge, along = np.divmod(np.round(4 * (np.arange(count) + offset) / count, 12) % 4, 1)
    normals = np.array([(0, -1), (1, 0), (0, 1), (-1, 0)])[edge.astype(int)]
    tangents = np.stack([-normals[:, 1], normals[:, 0]], axis=1)
    reach = side / 2 + stagger * (np.arange(count) % 2)
    return np.round(normals * reach[:, None] + tangents * side * (along[:, None] - 0.5), 11)


def circle_directions(count: int, offset: float = 0.0) -> Array:
    angles = 2 * np.pi * (np.arange(count) + offset) / count
    return np.stack([np.cos(angles), np.sin(angles)], axis=1)


def even_directions(count: int, dimension: int) -> Array:
    """Evenly spread unit vectors: equal angles in 2-D, a Fibonacci lattice in 3-D."""
    if dimension == 2:
        return circle_directions(count)
    heights = 1 - (2 * np.arange(count) + 1) / count
    angles = _GOLDEN_ANGLE * np.arange(count)
    radii = np.sqrt(1 - heights**2)
    return np.stack([radii * np.cos(angles), radii * np.sin(angles), heights], axis=1)


def hemisphere_directions(count: int, pole: Array) -> Array:
    """As `even_directions`, on the side of a 3-D vector."""
    heights = 1 - (np.arange(count) + 0.5) / count
    return about_pole(pole, heights, _GOLDEN_ANGLE * np.arange(count))


def about_pole(pole: Array, heights: Array, angles: Array) -> Array:
    """Unit vectors with these components along a 3-D vector, and these angles around it."""
    pole = unit_vectors(pole)
    first = unit_vectors(np.cross(pole, np.eye(3)[np.abs(pole).argmin()]))
    radii = np.sqrt(1 - heights**2)
    local = np.column_stack([radii * np.cos(angles), radii * np.sin(angles), heights])
    return local @ np.array([first, np.cross(pole, first), pole])


def surrounding_box(points: Array) -> tuple[Array, Array]:
    """The least and the greatest corner of a box that holds the points, with a margin for a drawing."""
    margin = _DRAWING_MARGIN * np.ptp(points, axis=0).max()
    return points.min(axis=0) - margin, points.max(axis=0) + margin


def rectangle_corners(low: Any, high: Any, *, axis: int, at: float) -> Array:
    """In order round the section of a box by the plane in which one coordinate is `at`."""
    first, second = (each for each in range(3) if each != axis)
    corners = np.full((4, 3), float(at))
    corners[:, first] = low[first], high[first], high[first], low[first]
    corners[:, second] = low[second], low[second], high[second], high[second]
    return corners


def product_points(axes: Any) -> Array:
    """All combinations of the coordinates on each axis, as (n, len(axes))."""
    return np.stack([axis.ravel() for axis in np.meshgrid(*axes, indexing="ij")], axis=1)


def grid_points(size: Any, counts: Any) -> Array:
    """A regular grid about the origin, faces included. An axis with one point has it in the middle."""
    return product_points(
        np.linspace(-length / 2, length / 2, count) if count > 1 else [0.0]
        for length, count in zip(size, counts, strict=True)
    )


def grid_counts(name: str, counts: Any, dimension: int, *, at_most: int) -> tuple[int, ...]:
    checked = tuple(checks.whole_number(name, count) for count in checks.vector(name, counts, (dimension,)))
    total = np.prod(checked, dtype=float)
    if total > at_most:
        raise ValueError(f"{name} is {checked}, which makes {total:,.0f} points; give at most {at_most:,}")
    return checked


def farthest_first(points: Array, count: int, *, spacing: float = 0.0) -> Array:
    """Indices of up to `count` points, each the farthest from those before, for as long as that is `spacing`."""
    gaps = np.linalg.norm(points - points.mean(axis=0), axis=1)
    chosen: list[int] = []
    while len(chosen) < count and (not chosen or gaps.max() >= spacing):
        chosen.append(int(np.round(gaps, 9).argmax()))
        distances = np.linalg.norm(points - points[chosen[-1]], axis=1)
        gaps = np.minimum(gaps, distances) if len(chosen) > 1 else distances
        gaps[chosen[-1]] = -1
    return np.array(chosen, int)


def unit_vectors(vectors: Array) -> Array:
    """Rows scaled to length 1. Zero rows stay zero."""
    lengths = np.linalg.norm(vectors, axis=-1, keepdims=True)
    return vectors / np.where(lengths > 0, lengths, 1)


def rotation_matrix(rotation: Any, dimension: int) -> Array:
    """A checked matrix from a matrix or a `scipy.spatial.transform.Rotation`."""
    remedy = f"give a {dimension} x {dimension} rotation matrix, or in 3-D a scipy Rotation"
    given = rotation.as_matrix() if hasattr(rotation, "as_matrix") else rotation
    matrix = checks.real_array("rotation", given, remedy)
    identity = np.eye(dimension)
    if matrix.shape != identity.shape or not np.allclose(matrix @ matrix.T, identity, rtol=0, atol=1e-9):
        raise ValueError(f"rotation is {checks.brief(matrix)}; {remedy}")
    matrix.flags.writeable = False
    return matrix
