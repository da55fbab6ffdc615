"""The algorithm of `learned`, with the field estimate of `virtual_fields`.

The run shows the path error Δ only at the permanent microphones. As much of it as the errors of the measurement can
explain stays there. The rest is a change of the acoustics, which the observation filter O carries on to the temporary
microphones:

    G ← G + [Δ; s O_v Δ],    s = max(0, 1 - σ² / mean |Δ|²)

O_v are the last V rows of O, and σ² is the power that no sound field explains in the measured path.
"""

import numpy as np

from ...scene.base.checks import TINY
from ..interpolation.predicted_cost import PredictedCost
from ..interpolation.virtual_fields import VirtualFields
from ..interpolation.weights import Penalties
from ..knowledge.tonal import Knowledge
from .learned import Solver, SolvingFilter
from .sufficient_statistics import Estimate


class VirtualFilter(SolvingFilter):
    def __init__(self, knowledge: Knowledge, fields: VirtualFields, penalties: Penalties) -> None:
        path = knowledge.secondary_path
        super().__init__(knowledge, penalties, path=path, path_variance=fields.path_variance, volume=fields.volume)
        self._fields = fields

    def _predicted_cost(self, estimate: Estimate, solve: Solver, *, is_fit_due: bool) -> PredictedCost:
        """Its fit is quick enough to make every time."""
        fields = self._fields
        path_error = estimate.path_error
        disturbances = estimate.residual - path_error @ estimate.mean_filter
        powers = np.mean(np.abs(disturbances) ** 2, axis=0)
        noise = float(estimate.residual_variance.sum() / (powers.sum() + TINY))
        observation = fields.observation(disturbances[None], noise=noise)
        filters = observation.filters[0]

        change_share = max(0, 1 - fields.path_variance / (np.mean(np.abs(path_error) ** 2) + TINY))
        carried = change_share * filters[len(path_error) :] @ path_error
        pressures = np.hstack([fields.paths[0] + np.vstack([path_error, carried]), filters @ disturbances])
        missed = np.append(np.zeros(path_error.shape[1]), observation.errors[0] * powers)
        return PredictedCost(pressures.conj().T @ fields.energies[0] @ pressures, np.diag(missed))
