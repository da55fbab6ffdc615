"""From a chain of levels to the steps of a budget.

Decibels mislead at depth: a cause that lifts -60 to -30 dB takes a step of 30 dB, and yet is harmless if a later one
lifts -30 to -10 dB. So the largest cause is the one that adds the most power to the residual,

    share(k) = (10^(L(k) / 10) - 10^(L(k - 1) / 10)) / 10^(reached / 10)

No later step can be larger in dB than its step. The floor keeps the earlier ones smaller too.

Misadjustment is the exception. It multiplies the residual that the other causes leave, and so hides none of them.
"""

import numpy as np

from ...scene.base.checks import Array

# dB. Set by hand: the broadband algorithms are regularised at this depth, and no real rig comes near it.
DEEPEST_DB = -60.0
# The most that an earlier step may have of the largest cause's. Set by hand: visibly less.
_EARLIER_STEP = 0.8
# dB: a step below this is within the precision of the levels, and so is never named as the largest.
NEGLIGIBLE_DB = 0.1


def ordered(levels: Array, floor: float) -> Array:
    """The levels of one run, which end with the one that it reached, made to rise from the floor on.

    A filter that gets by under more causes is also open to a controller that suffers from fewer. So each level is the
    lowest of itself and all later ones.
    """
    lifted = np.append(np.maximum(np.nan_to_num(levels[:-1], nan=np.inf, posinf=np.inf), floor), levels[-1])
    return np.minimum.accumulate(lifted[::-1])[::-1]


def steps_of(levels: Array) -> Array:
    """In dB. Once a level is infinite, nothing more is lost."""
    with np.errstate(invalid="ignore"):
        return np.where(np.isposinf(levels[:-1]), 0.0, np.diff(levels))


def shares_of(levels: Array) -> Array:
    """What each cause adds to the residual's power, over that power."""
    if np.isposinf(levels[-1]):
        return np.isposinf(steps_of(levels)).astype(float)
    return np.diff(10 ** ((levels - levels[-1]) / 10))


def largest_cause(levels: Array, misadjustment: float) -> int:
    """Its index. A last step of up to `misadjustment` dB competes in dB, and not in power."""
    steps = steps_of(levels)
    shares = shares_of(levels)
    earlier = int(shares[:-1].argmax())
    if steps[-1] <= min(misadjustment, steps[earlier]):
        return earlier
    return int(shares.argmax())


def with_raised_floor(levels: Array, largest: int) -> Array:
    """From the lowest floor at which the steps before the `largest` cause's are all smaller than that."""
    steps = steps_of(levels)
    most = _EARLIER_STEP * steps[largest]
    too_large = np.flatnonzero(steps[:largest] > most)
    if not too_large.size or steps[largest] < NEGLIGIBLE_DB:
        return levels
    return np.maximum(levels, levels[too_large[-1] + 1] - most)
