"""The frequency weights q(f) of the cost: the user's weighting, and what keeps the other bands from booming.

A weighting w(f) that all but ignores some bands lets the filter make them far louder, for a small gain elsewhere. So
the change of the cost in each third octave b, and in all of them together, is held to a limit:

    1 + ΔJ_b / max(D_b, floor · max D) ≤ 10^(max_rise_db / 10)        1 + Σ ΔJ_b / Σ D_b ≤ total_limit

D_b is the disturbance's power at the microphones in units of the cost, and stands for that in the region. Each limit
has a Lagrange multiplier μ, and with w scaled to a mean of 1 over the disturbance's spectrum,

    q(f) = w(f) + μ_b(f) + μ_total

After each solve, a multiplier grows if its limit is exceeded, and shrinks if there is room. The scheme is this
project's own.

With neither a weighting nor a `max_rise_db`, the limit of `added_sound.py` takes the place of these.
"""

from dataclasses import dataclass

import numpy as np

from ...scene.base.checks import TINY, Array
from ..knowledge.broadband import BroadbandKnowledge
from ..knowledge.weighting import MAX_RISE_DB, power_gains
from .added_sound import AddedSoundLimit
from .frequency_grid import FrequencyGrid


@dataclass(frozen=True)
class Tuning:
    """Fields that name no unit are ratios of powers."""

    # A band with less of the loudest band's power may rise as if it had this much. Set by hand: -30 dB.
    floor: float = 1e-3
    # Set by hand: -1 dB, a margin for the errors of the field estimate.
    total_limit: float = 0.8
    # μ_total at the start and at least. Set by hand: the start is all but unweighted, and so cannot boom.
    first_multiplier: float = 0.3
    least_multiplier: float = 0.02
    # The most that a multiplier gets. Set by hand: it then outweighs the weighting.
    largest_multiplier: float = 30.0
    # The range of the load, which is the left side over the limit, that changes no multiplier. Set by hand.
    settled_load: tuple[float, float] = (0.7, 1.0)
    # The load up to which no further solve is needed. Set by hand: 1 dB.
    tolerated_load: float = 1.26
    # Set by hand: steep, so that an exceeded limit is met within the few rounds of one update.
    growth_exponent: int = 2
    # The least and the largest factor on a multiplier in one round. Set by hand: it rises faster than it falls.
    change: tuple[float, float] = (0.5, 10.0)


TUNING = Tuning()


class BandLimits:
    """The multipliers in this module's header. They carry over from one update to the next."""

    def __init__(self, knowledge: BroadbandKnowledge, grid: FrequencyGrid, *, is_cost_of_region: bool) -> None:
        self._weighting = power_gains(knowledge.weighting, grid.frequencies)
        is_weighted = knowledge.weighting is not None
        is_default = not is_weighted and knowledge.max_rise_db is None
        self._limit = 10 ** ((knowledge.max_rise_db or MAX_RISE_DB) / 10)
        self._grid = grid
        self._multipliers = np.zeros(grid.bands[-1] + 1)
        self._added_sound = AddedSoundLimit(grid, is_cost_of_region=is_cost_of_region) if is_default else None
        self._total_multiplier = TUNING.first_multiplier if is_weighted else 0.0

    def gains(self, disturbance: Array) -> Array:
        """q, given the disturbance's power in each bin."""
        if self._added_sound is not None:
            return 1 + self._added_sound.gains(disturbance)
        return self._scaled_weighting(disturbance) + self._multipliers[self._grid.bands] + self._total_multiplier

    def adjust(self, quadratic_term: Array, linear_term: Array, disturbance: Array) -> tuple[bool, float]:
        """One round, from the two terms of ΔJ and from D, each by bin.

        Returns whether the multipliers were about right, and a gain on the filter that removes any gross excess.
        """
        if self._added_sound is not None:
            return self._added_sound.adjust(quadratic_term + linear_term, disturbance), 1.0
        quadratic, linear, powers = (self._grid.by_band(each) for each in (quadratic_term, linear_term, disturbance))
        floored = np.maximum(powers, TUNING.floor * powers.max()) + TINY
        loads = (1 + (quadratic + linear) / floored) / self._limit
        factors = self._factors(loads)
        bins_per_band = np.maximum(self._grid.by_band(np.ones(len(disturbance))), 1)
        mean_gains = self._grid.by_band(self.gains(disturbance)) / bins_per_band
        # A multiplier starts at 0, so it grows by what multiplies the band's whole q by the factor.
        grown = self._multipliers + (factors - 1) * mean_gains
        self._multipliers = np.where(loads > 1, grown, self._multipliers * factors)
        self._multipliers = np.minimum(self._multipliers, TUNING.largest_multiplier)

        if self._total_multiplier:
            total_load = (1 + np.sum(quadratic + linear) / (powers.sum() + TINY)) / TUNING.total_limit
            multiplier = self._total_multiplier * float(self._factors(total_load))
            self._total_multiplier = float(np.clip(multiplier, TUNING.least_multiplier, TUNING.first_multiplier))

        # The largest g at which g² quadratic + g linear stays within what is allowed.
        allowed = (TUNING.tolerated_load * self._limit - 1) * floored
        gains = 2 * allowed / (linear + np.sqrt(linear**2 + 4 * np.abs(quadratic) * allowed) + TINY)
        return bool(loads.max() < TUNING.tolerated_load), float(min(1, gains.min()))

    def _scaled_weighting(self, disturbance: Array) -> Array:
        return self._weighting * ((disturbance.sum() + TINY) / (self._weighting @ disturbance + TINY))

    @staticmethod
    def _factors(loads: Array) -> Array:
        low, high = TUNING.settled_load
        growing = (loads / low) ** TUNING.growth_exponent
        shrinking = np.minimum(loads / low, 1)
        return np.clip(np.where(loads > high, growing, shrinking), *TUNING.change)
