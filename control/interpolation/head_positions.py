"""Interpolation between the head positions at which a controller was identified.

A quantity f that is known at the positions q₁ … q_N is estimated at q as Σᵢ aᵢ(q) f(qᵢ). The shares aᵢ are those of
ordinary kriging, the best linear estimate of a Gaussian process with an unknown mean:

    [K + ν I   1] [a]   [k(q)]
    [  1ᵀ      0] [m] = [  1 ]        k(q)ᵢ = exp(-‖q - qᵢ‖² / 2ℓ²)        Kᵢⱼ = k(qⱼ)ᵢ

A path's phase turns by up to half a radian in 5 cm at 500 Hz. A straight line between two positions cuts that arc
short. With ℓ well above the spacing, kriging fits curves through further positions too, and so follows the arc. It
needs no grid, so the positions may lie on a line, in a plane or in space. Curves are no guide past the last position,
so q is first moved to the nearest point of the positions' convex hull.
"""

from dataclasses import dataclass

import numpy as np
from scipy.optimize import nnls
from scipy.sparse.csgraph import minimum_spanning_tree
from scipy.spatial.distance import cdist

from ...scene.base.checks import Array


@dataclass(frozen=True)
class Tuning:
    """The Gaussian process. `bench_heads.py` reports on other rigs than those that it was tuned on."""

    # The least ℓ, in m. Tuned on one headrest in free field, with one source and with diffuse noise: 0.1 suits 500 Hz
    # best and 0.2 suits 200 Hz. With positions 5 cm apart, 0.15 is within 3 dB of both, at -32 dB and -46 dB.
    length: float = 0.15
    # The least ℓ over the widest gap between neighbours. Set by hand, so that sparse positions are still joined.
    length_per_gap: float = 2.0
    # ν, a ratio of powers. Tuned there too: less amplifies the errors of close positions, and more smooths the curves.
    nugget: float = 1e-6


TUNING = Tuning()

_MOST_STEPS = 100  # of the solver for each position; it usually needs fewer than 3


def nearest_in_hull(positions: Array, position: Array) -> Array:
    """The point of the convex hull of `positions`, (N, coordinate), that is nearest to `position`."""
    system = np.vstack([(positions - position).T, np.ones(len(positions))])
    target = np.append(np.zeros(len(position)), 1.0)
    # With x = t a and Σ a = 1, ‖system x - target‖² is t² ‖Σ aᵢ qᵢ - q‖² + (t - 1)², so the best a is that of the hull.
    shares = nnls(system, target, maxiter=_MOST_STEPS * len(positions))[0]
    return shares @ positions / shares.sum()


def spacing(positions: Array) -> float:
    """The longest step that is needed to get from any of the positions to any other."""
    return float(minimum_spanning_tree(cdist(positions, positions)).max())


def position_shares(positions: Array, position: Array) -> Array:
    """The shares a, (N,), which add up to 1. Some may be negative."""
    count = len(positions)
    distances = cdist(positions, positions)
    widest_gap = np.sort(distances, axis=1)[:, min(1, count - 1)].max()
    length = max(TUNING.length, TUNING.length_per_gap * widest_gap)

    def kernel(distance: Array) -> Array:
        return np.exp(-0.5 * (distance / length) ** 2)

    system = np.ones((count + 1, count + 1))
    system[:count, :count] = kernel(distances) + TUNING.nugget * np.eye(count)
    system[count, count] = 0
    to_position = np.linalg.norm(positions - nearest_in_hull(positions, position), axis=1)
    return np.linalg.solve(system, np.append(kernel(to_position), 1))[:count]
