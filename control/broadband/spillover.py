"""An effort penalty against spillover, for a cost that is only the power at the microphones.

The microphones barely see some combinations of the loudspeakers. Minimising their power drives those hard, and the
sound spills over into the region around them [1]. An effort penalty prevents that, but a fixed one would also limit the
deep reductions that are possible elsewhere. So in each third octave the penalty follows from a rate of exchange:

    minimise  log R + κ log(D + P)

D is the disturbance's power at the microphones and R the residual's. P = β E‖y‖² is the effort, in the same units.
With a the eigenvalues of A_yy,

    β = mean(a) · (1 - mean(a)² / mean(a²))

which is 0 if the microphones see all combinations equally well, as for one loudspeaker. The filter thus gives up κ dB
at the microphones only for 1 dB less of D + P. At the minimum, the gradient is that of the cost with

    A_yy ← A_yy + ε I        ε = κ β R / (D + P)

and ε is taken from the last solve. It vanishes with the residual. The rate of exchange is this project's own.

References
----------
[1] S. J. Elliott, Signal Processing for Active Control, Academic Press, 2001, for effort weighting.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ...scene.base.checks import TINY, Array
from ..interpolation.weights import Weights
from ..knowledge.broadband import BroadbandKnowledge
from .frequency_grid import FrequencyGrid


@dataclass(frozen=True)
class Tuning:
    """The rate of exchange."""

    # κ, in dB per dB. Tuned on five cars: the seats are quietest at 0.5 unweighted and at 1.5 in dB(A). At 1, both are
    # within 0.4 dB of that, and about 0.4 dB and 1.4 dB(A) quieter than at 0.
    exchange_rate: float = 1.0


TUNING = Tuning()


def may_spill_over(knowledge: BroadbandKnowledge, weights: Sequence[Weights]) -> bool:
    """Whether the cost is the power at the microphones, while the region is elsewhere."""
    if knowledge.is_scored_at_microphones:
        return False
    # That cost has A_yd = c Ĝᴴ and A_yy = c ĜᴴĜ, for one c.
    grams = np.array([each.cross @ each.cross.conj().T for each in weights])
    secondary = np.array([each.secondary for each in weights])
    return bool(np.allclose(grams / (np.abs(grams).max() + TINY), secondary / (np.abs(secondary).max() + TINY)))


class SpilloverPenalty:
    """ε in each bin, as the attribute `values`."""

    def __init__(self, grid: FrequencyGrid, secondary: Array) -> None:
        """`secondary` is A_yy, (frequency, L, L)."""
        self._grid = grid
        loudspeakers = secondary.shape[1]
        mean = np.einsum("fll->f", secondary).real / loudspeakers
        mean_square = np.sum(np.abs(secondary) ** 2, axis=(1, 2)) / loudspeakers
        self._effort_scale = mean * np.maximum(1 - mean**2 / (mean_square + TINY), 0)  # β
        self.values = np.zeros(len(secondary))

    def adjust(self, change: Array, effort: Array, disturbance: Array) -> None:
        """From R - D, E‖y‖² and D in each bin."""
        grid = self._grid
        residual = np.maximum(grid.by_band(disturbance + change), 0)
        shares = residual / (grid.by_band(disturbance + self._effort_scale * effort) + TINY)
        self.values = TUNING.exchange_rate * self._effort_scale * shares[grid.bands]
