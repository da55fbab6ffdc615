"""The channels that are scored: a few mixes of the points that, at every instant, hold the same summed power.

A field in a compact region has few degrees of freedom, so a small share of the channels is enough.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...scene import Scene
from ...scene.base.checks import Array
from ...scene.base.randomness import keyed_generator
from ...scene.paths.impulse_responses import NEGLECTED, Responses
from ...scene.paths.transfer_functions import Receivers
from ..results.levels import zone_key

MICROPHONES, REGION = "microphone_reduction", "noise_reduction"
EFFORT = "effort"
_SAMPLED_POINTS = 12  # that stand for a score in the upper band, which costs much more per point
_GOLDEN_STEP = 0.618034  # (√5 - 1) / 2
_BLOCK = 32  # random vectors by which the range finder's basis grows


class Mixed(NamedTuple):
    """The secondary paths, to the channels of an orthonormal `basis` of (point, channel), if there is one."""

    responses: Array
    basis: Array | None

    def project(self, primary: Array) -> Array:
        """The primary paths to the same channels, and then to more for what no loudspeaker can make."""
        if self.basis is None:
            return primary
        flat = primary.reshape(len(primary), -1)
        inside = self.basis.T @ flat
        outside = _compressed(flat - self.basis @ inside, NEGLECTED * np.vdot(flat, flat))[1]
        return np.vstack([inside, outside]).reshape(-1, *primary.shape[1:])


def few_channels(secondary: Array) -> Mixed:
    """The secondary paths (point, loudspeaker, tap), mixed down to channels that keep nearly all of their energy."""
    flat = secondary.reshape(len(secondary), -1)
    if not flat.any():
        return Mixed(secondary, None)
    basis, kept = _compressed(flat, NEGLECTED * np.vdot(flat, flat))
    return Mixed(kept.reshape(-1, *secondary.shape[1:]), basis)


def _compressed(rows: Array, negligible: float) -> tuple[Array, Array]:
    """An orthonormal Q, and B = Qᵀ A, with ‖A‖² - ‖B‖² ≤ `negligible` for the matrix A of `rows`.

    A randomised range finder adds the range of A Ω to Q, for blocks of Gaussian vectors Ω, until that holds. The
    eigenvectors of B Bᵀ then give the principal channels, of which the weakest are dropped while it still holds.

    References
    ----------
    N. Halko, P. G. Martinsson and J. A. Tropp, "Finding structure with randomness: probabilistic algorithms for
    constructing approximate matrix decompositions", SIAM Review 53(2), 2011.
    """
    generator = keyed_generator(0, "scoring channels")
    basis = np.empty((len(rows), 0))
    kept = rows[:0]
    total = float(np.vdot(rows, rows))
    while len(kept) < len(rows) and total - float(np.vdot(kept, kept)) > negligible:
        sample = rows @ generator.standard_normal((rows.shape[1], _BLOCK))
        added = np.linalg.qr(np.hstack([basis, sample]))[0][:, basis.shape[1] :]
        basis = np.hstack([basis, added])
        kept = np.vstack([kept, added.T @ rows])
    energies, eigenvectors = np.linalg.eigh(kept @ kept.T)
    already_lost = max(total - energies.sum(), 0)
    principal = eigenvectors[:, np.cumsum(energies) > negligible - already_lost]
    return basis @ principal, principal.T @ kept


def by_score(scene: Scene, responses: Responses, to: Callable[[Receivers], Array]) -> dict[str, Array]:
    """Responses `to` the points of each score, by the name of its variable."""
    scoring = scene.scoring_at(responses.iteration)
    region = to(Receivers(probes=scoring.points))
    shares = scoring.powers
    groups = {
        MICROPHONES: to(Receivers(responses.rig.microphones)),
        REGION: region if shares is None else np.sqrt(shares)[:, None, None] * region,
    }
    for number, (name, indices) in enumerate(scoring.zones.items()):
        groups[zone_key(number)] = scoring.zone_gains[name] * region[indices]
    if (exterior := scene.exterior_points) is not None:
        groups["exterior_level"] = to(Receivers(probes=exterior))
    return groups


def sampled_by_score(scene: Scene, responses: Responses, to: Callable[[Receivers], Array]) -> dict[str, Array]:
    """The primary paths `to` a few points of each score, scaled to the summed power of all."""

    def sampled(points: Array, shares: Array | None = None) -> Array:
        shares = np.ones(len(points)) if shares is None else shares
        if len(points) <= _SAMPLED_POINTS:
            return to(Receivers(probes=points)) * np.sqrt(shares)[:, None, None]
        # Steps of the golden ratio do not fall in with the rows of a grid.
        quantiles = (np.arange(_SAMPLED_POINTS) * _GOLDEN_STEP + 0.5) % 1
        chosen = np.searchsorted(np.cumsum(shares) / shares.sum(), quantiles)
        return to(Receivers(probes=points[chosen])) * np.sqrt(shares.sum() / _SAMPLED_POINTS)

    scoring = scene.scoring_at(responses.iteration)
    groups = {
        MICROPHONES: sampled(responses.rig.microphones.positions),
        REGION: sampled(scoring.points, scoring.powers),
    }
    for number, (name, indices) in enumerate(scoring.zones.items()):
        groups[zone_key(number)] = scoring.zone_gains[name] * sampled(scoring.points[indices])
    if (exterior := scene.exterior_points) is not None:
        groups["exterior_level"] = sampled(exterior)
    return groups
