"""The expected energy in the region by two field estimates, mixed according to the error that each expects.

The loudspeakers and the references each have a field, so the total field is linear in [y; x] = Z x, with Z = [W; I].
For references with the covariance R_x, its expected energy is

    J(W) = tr(Zᴴ (Q + E) Z R_x).

Q is the energy of the estimated fields, and E that of their errors. Both are (L + R, L + R), for L loudspeakers and
R references. Two such predictions, 1 and 2, are mixed as α (Q₁ + E₁) + (1 - α)(Q₂ + E₂), with the mixing weight

    α = b ε₂ / (ε₁ + b ε₂),    εᵢ = tr(Zᴴ Eᵢ Z)

at the W that minimises the mixed cost. Each εᵢ is only its own model's opinion, so the odds b say how far the data
favour the first model. This inverse-variance weighting of two costs is this project's own.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ...scene.base.checks import TINY, Array
from .weights import Weights


@dataclass(frozen=True)
class Tuning:
    """Both set by hand. The mixing weight and the filter depend on each other, so they are found in turn."""

    # The first mixing weight, which favours neither prediction.
    initial_weight: float = 0.5
    # How often it is updated. They are few, since each takes one solution for the filter.
    updates: int = 2


TUNING = Tuning()

_EIGENVALUE_FLOOR = 1e-13  # of A_yy's largest eigenvalue, near its rounding errors
# The ridges that are tried for an effort limit, in units of that eigenvalue. They are about 2 % apart.
_RIDGES = np.geomspace(_EIGENVALUE_FLOOR, 1e6, 2000)


class PredictedCost(NamedTuple):
    """Energies as quadratic forms in [W; I], so with the loudspeakers first and then the references."""

    estimated: Array  # Q
    error: Array  # E

    def mixed(self, other: "PredictedCost", weight: float) -> "PredictedCost":
        """With the mixing `weight` for this one, and the rest for the `other`."""
        return PredictedCost(
            estimated=weight * self.estimated + (1 - weight) * other.estimated,
            error=weight * self.error + (1 - weight) * other.error,
        )

    def weights(self, loudspeakers: int) -> Weights:
        """The cost matrices with the references in place of the disturbance, so `cross` is (L, R)."""
        total = (self.estimated + self.error)[:loudspeakers]
        return Weights(total[:, loudspeakers:], total[:, :loudspeakers])


def energy(form: Array, filter: Array, covariance: Array | None = None) -> float:
    """tr(Zᴴ form Z R_x) for references with this `covariance`, by default independent ones of unit power."""
    stacked = np.vstack([filter, np.eye(filter.shape[1])])
    weighted = stacked if covariance is None else stacked @ covariance
    return max(float(np.vdot(stacked, form @ weighted).real), TINY)


def mixing_weight(
    individual: PredictedCost, shared: PredictedCost, solve: Callable[[PredictedCost], Array], *, odds: float = 1.0
) -> float:
    """α, the weight of the `individual` prediction, which has the `odds` b. `solve` gives a cost's best filter."""
    weight = TUNING.initial_weight
    for _ in range(TUNING.updates):
        filter = solve(individual.mixed(shared, weight))
        individual_error = energy(individual.error, filter)
        shared_error = odds * energy(shared.error, filter)
        weight = shared_error / (individual_error + shared_error)
    return weight


def optimal_filter(weights: Weights, effort_limit: float | None = None) -> Array:
    """W = -(A_yy + ρI)⁻¹ `cross`, (L, R), with the least ridge ρ that keeps ‖W‖² within the limit."""
    powers, modes = np.linalg.eigh(weights.secondary)
    powers = np.maximum(powers, _EIGENVALUE_FLOOR * powers[-1] + TINY)
    targets = modes.conj().T @ weights.cross
    ridge = 0.0
    if effort_limit is not None:
        ridges = np.append(0, powers[-1] * _RIDGES)
        efforts = (powers + ridges[:, None]) ** -2 @ np.sum(np.abs(targets) ** 2, axis=1)
        # The effort falls as the ridge grows, so this is the first ridge within the limit, or else the last.
        ridge = ridges[np.count_nonzero(efforts[:-1] > effort_limit)]
    return -modes @ (targets / (powers + ridge)[:, None])
