"""Ordering sensors so that the first few do as well as any few can.

Forward selection adds the sensor that lowers the level most. It overlooks sensors that help only together, such as one
that hears the noise with an interference and one that hears the interference alone. So backward elimination follows,
from the fewest of those sensors that do about as well as all. Of few sensors, every subset is tried instead.

The best subsets need not lie inside each other. The order is that with the lowest sum of levels over the numbers of
sensors, among the subsets that were tried. The order of forward selection stays unless it is clearly worse.
"""

from collections.abc import Callable
from itertools import combinations

Subset = frozenset[int]

# These are set by hand.
_EXHAUSTIVE = 6  # sensors, which have 63 subsets
_SAME_DB = 1e-3  # levels that differ by less count as equal, so that rounding does not decide the order
_NEGLIGIBLE_DB = 0.02  # once no sensor adds more, nor all together anything, the others keep their last order
_ENOUGH_DB = 1.0  # likewise, from where backward elimination starts
_CLEARLY_DB = 1.0  # in the sum of levels


class SubsetSearch:
    """`level` gives the residual of a subset in dB, and is asked once for each."""

    def __init__(self, count: int, level: Callable[[Subset], float]) -> None:
        self._all = frozenset(range(count))
        self._level = level
        self.levels: dict[Subset, float] = {frozenset(): 0.0}

    def order(self) -> list[int]:
        count = len(self._all)
        if count <= _EXHAUSTIVE:
            for size in range(1, count + 1):
                for subset in combinations(range(count), size):
                    self._tried(frozenset(subset))
        forward = self._forward()
        levels = self.levels_of(forward)
        enough = next(size for size, level in enumerate(levels, 1) if level <= min(levels) + _ENOUGH_DB)
        self._backward(frozenset(forward[:enough]))
        best = self._best_order()
        return best if sum(self.levels_of(best)) < sum(levels) - _CLEARLY_DB else forward

    def levels_of(self, order: list[int]) -> list[float]:
        """With the first sensor, the first two, and so on."""
        return [self._tried(frozenset(order[:size])) for size in range(1, len(order) + 1)]

    def best_subset(self, size: int) -> Subset:
        return min((each for each in self.levels if len(each) == size), key=self._rounded)

    def _tried(self, subset: Subset) -> float:
        if subset not in self.levels:
            self.levels[subset] = self._level(subset)
        return self.levels[subset]

    def _rounded(self, subset: Subset) -> int:
        return round(self._tried(subset) / _SAME_DB)

    def _forward(self) -> list[int]:
        order: list[int] = []
        others = sorted(self._all)
        while others:
            chosen = frozenset(order)
            others.sort(key=lambda index: (self._rounded(chosen | {index}), index))
            order.append(others.pop(0))
            level = self._tried(frozenset(order))
            is_saturated = level > self._tried(chosen) - _NEGLIGIBLE_DB and level < self._tried(self._all)
            if is_saturated and len(self._all) > _EXHAUSTIVE:
                break
        return order + others

    def _backward(self, subset: Subset) -> None:
        while subset:
            subset = min((subset - {index} for index in sorted(subset)), key=self._rounded)

    def _best_order(self) -> list[int]:
        """By dynamic programming, from the small subsets to the large."""
        best: dict[Subset, tuple[int, list[int]]] = {frozenset(): (0, [])}  # the sum of levels, and its order
        for subset in sorted(self.levels, key=len):
            ways = [(best[subset - {last}], last) for last in subset if subset - {last} in best]
            if ways:
                (total, order), last = min(ways)
                best[subset] = total + self._rounded(subset), [*order, last]
        return best[self._all][1]
