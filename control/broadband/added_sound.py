"""A limit on the sound that control adds, so that it does not trade rumble for hiss.

An unweighted cost is ruled by the lowest frequencies. To predict those a little better, its optimum raises the gain in
higher bands, and so plays the references' sensor noise where the ear is most sensitive. With ΔJ the change of the cost,
D the disturbance's power and A the power gain of the A-weighting, each summed over a third octave b, the limit is

    Σ_b max(0, (A ΔJ)_b) ≤ share · Σ_b (A D)_b + credit · Σ_b max(0, -(A ΔJ)_b)

So the A-weighted level rises by no more than 10 log₁₀(1 + share). The credit is for what the other bands gain. It is 0
if the cost tells only of the microphones, since the region may not share that gain.

The limit has one Lagrange multiplier μ. With A scaled to a mean of 1 over the disturbance's spectrum, it adds

    μ ρ_b A(f)

to the frequency weights q of `band_limits.py`. ρ_b, from 0 to 1, is a running mean of whether the band has risen. Where
the filter can be optimal at every frequency at once, no band rises, and μ stays 0. The scheme is this project's own.
"""

from dataclasses import dataclass

import numpy as np

from ...scene.base.checks import TINY, Array
from ...scene.base.weightings import weighting
from .frequency_grid import FrequencyGrid


@dataclass(frozen=True)
class Tuning:
    """All fields are ratios."""

    # Set by hand: -10 dB, which is a rise of 0.4 dB.
    share: float = 0.1
    # Tuned on road cars: the limit then gains up to 1.3 dB(A) for 0.3 dB unweighted. With 0, it costs up to 1.2 dB.
    credit: float = 0.15
    # The least μ that is not 0, and the largest. Set by hand: from hardly any effect to a purely A-weighted cost.
    multiplier_range: tuple[float, float] = (0.01, 100.0)
    # μ is multiplied by the load, which is the left side over the right, to this power. Set by hand: the added sound
    # falls about as 1 / √μ, so a little below 2 does not overshoot.
    growth_exponent: float = 1.5
    # The least and the largest factor on μ in one round. Set by hand: it rises faster than it falls.
    change: tuple[float, float] = (0.5, 5.0)
    # The load up to which no further solve is needed. Set by hand: the next update does the rest.
    tolerated_load: float = 2.0
    # The weight of the last solve in ρ. Set by hand, so that a band near 0 dB does not switch to and fro.
    smoothing: float = 0.5


TUNING = Tuning()


class AddedSoundLimit:
    """μ and ρ, which carry over from one update to the next."""

    def __init__(self, grid: FrequencyGrid, *, is_cost_of_region: bool) -> None:
        self._credit = TUNING.credit if is_cost_of_region else 0.0
        self._grid = grid
        self._weighting = weighting("A", grid.frequencies)
        self._multiplier = 0.0
        self._has_risen = np.zeros(len(grid.frequencies))

    def gains(self, disturbance: Array) -> Array:
        """What it adds to q, given the disturbance's power in each bin."""
        scale = disturbance.sum() / (self._weighting @ disturbance + TINY)
        return self._multiplier * self._has_risen * (scale * self._weighting)

    def adjust(self, change: Array, disturbance: Array) -> bool:
        """One round, from ΔJ and D in each bin. Returns whether the limit was about met."""
        by_band = self._grid.by_band(self._weighting * change)
        added = np.maximum(by_band, 0).sum()
        gained = added - by_band.sum()
        load = added / (TUNING.share * self._weighting @ disturbance + self._credit * gained + TINY)
        rises = by_band[self._grid.bands] > 0
        self._has_risen += TUNING.smoothing * (rises - self._has_risen)

        least, largest = TUNING.multiplier_range
        factor = np.clip(min(load, TUNING.change[1]) ** TUNING.growth_exponent, *TUNING.change)
        if load > 1:
            self._multiplier = min(max(self._multiplier, least) * factor, largest)
        elif self._multiplier > least:
            self._multiplier *= factor
        else:
            self._multiplier = 0.0
        return bool(load < TUNING.tolerated_load)
