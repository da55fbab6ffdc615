"""Greedy selection with swaps: a local search, which need not find the best layout.

ℓ(X) is the level in dB that the quick model gives a layout X. The model also predicts ℓ̂(X + c) for all candidates c
at once, by an update that is nearly exact. Only candidates that keep the spacing are taken.

1. `filled`: add the c with the least ℓ̂(X + c), until the layout is whole.
2. `improved`: for each element e in turn, compute ℓ(X - e + c) for the few c with the least ℓ̂(X - e + c), and take
   the best if it gains enough. Repeat this sweep until one gains little.
3. `perturbed`: move some elements to random places and improve again, to leave a local optimum.
4. `refined`: a best-first search on the level L(X) of the real controller. An X′ that is one swap from an evaluated
   X is queued at L(X) + γ (ℓ̂(X′) - ℓ̂(X)), and the lowest in the queue are evaluated next.

This combination of steps is the project's own. The reference surveys other methods of placement.

References
----------
S. Koyama, G. Chardon and L. Daudet, "Optimizing Source and Sensor Placement for Sound Field Control: An Overview",
IEEE/ACM Transactions on Audio, Speech and Language Processing, 2020, doi:10.1109/TASLP.2020.2964958.
"""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass

import numpy as np

from ...scene.base.checks import Array
from .choices import Choice, Layout
from .model import LayoutModel


@dataclass(frozen=True)
class Tuning:
    """The constants of the search.

    Each was set by hand. The search as a whole was tuned on the two rooms and the car that
    docs/reference/other-benchmarks.md marks with a star; there is no record of what any one value gains there.
    """

    # Candidates whose exact level is computed for one place, since the prediction may misorder the best few.
    verified_candidates: int = 3
    # Elements of one kind. With more, one changes so little that only the best prediction is verified.
    few_elements: int = 12
    # Sweeps over all elements, at most. It bounds the time.
    max_sweeps: int = 4
    # dB that a swap must gain: far above rounding, so that equivalent layouts are not swapped.
    least_swap_gain_db: float = 0.002
    # dB per element that a sweep must gain for another to follow: about 0.1 dB for a dozen elements.
    least_sweep_gain_db: float = 0.008
    # A perturbation moves one in this many free elements, so that most of a good layout stays.
    perturbed_one_in: int = 3
    # The refinement spends one in this many of its evaluations on the model's best layouts, and the rest on swaps.
    ranked_one_in: int = 4
    # Layouts that are evaluated side by side. It is fixed, so that the result does not depend on the cores.
    batch_size: int = 4
    # Swaps that are queued for each place of an evaluated layout.
    neighbours: int = 12
    # γ, without a unit: the share of a predicted change that the real controller is expected to show.
    # It is below 1, since the model only resembles the controller.
    prediction_weight: float = 0.3


TUNING = Tuning()

# Levels are compared to this many decimals of a dB, so that the candidates' order decides between mirror images.
DECIMALS = 6

Side = int  # an index into a `Layout`, and into a pair of choices
LOUDSPEAKERS, MICROPHONES = 0, 1


class Search:
    """`levels` holds the model's level of every whole layout that was looked at."""

    def __init__(
        self, model: LayoutModel, choices: tuple[Choice, Choice], advance: Callable[[], object] = lambda: None
    ) -> None:
        self._model = model
        self._choices = choices
        self._advance = advance
        self.levels: dict[Layout, float] = {}

    def level(self, layout: Layout) -> float:
        if layout not in self.levels:
            self.levels[layout] = self._model.level(*layout)
        return self.levels[layout]

    def rounded_level(self, layout: Layout) -> float:
        return round(self.level(layout), DECIMALS)

    def predicted_levels(self, layout: Layout, side: Side) -> Array:
        """ℓ̂ with each candidate of one side added, as (candidate,)."""
        if side == MICROPHONES:
            return self._model.with_each_microphone(*layout)
        return self._model.with_each_loudspeaker(*layout)

    def filled(self, layout: Layout, side: Side, scores: Callable[[Layout], Array]) -> Layout:
        """With the candidate of the lowest score added until the side is whole."""
        choice = self._choices[side]
        while len(layout[side]) < choice.count:
            best = self._best(layout, side, scores(layout), 1)
            if not best:
                # The spacing leaves no room this way.
                return _with(layout, side, choice.packed(self._others(layout, side)))
            layout = _with(layout, side, (*layout[side], *best))
            self._advance()
        return layout

    def improved(self, layout: Layout, sides: list[Side]) -> Layout:
        """Each element in turn is swapped for a better one, until that gains little."""
        for _ in range(TUNING.max_sweeps):
            before = self.level(layout)
            for side in sides:
                for element in layout[side][self._choices[side].fixed :]:
                    layout = self._swapped(layout, side, element)
                    self._advance()
            elements = sum(len(layout[side]) for side in sides)
            if before - self.level(layout) < TUNING.least_sweep_gain_db * elements:
                break
        return layout

    def perturbed(self, layout: Layout, side: Side, generator: np.random.Generator) -> Layout:
        """Some elements of one side go to random places, and swaps follow."""
        choice = self._choices[side]
        free = generator.permutation(layout[side][choice.fixed :]).tolist()
        moved = math.ceil(len(free) / TUNING.perturbed_one_in)
        rest = _with(layout, side, (*range(choice.fixed), *free[moved:]))
        refilled = self.filled(rest, side, lambda _: generator.random(len(choice.array)))
        return self.improved(refilled, [side])

    def refined(self, ranked: list[Layout], evaluate: Callable[[list[Layout]], Iterable[float]], budget: int) -> Layout:
        """The best of `budget` layouts by `evaluate`: the first of the `ranked`, and then swaps of the best so far."""
        evaluated: dict[Layout, float] = {}
        queue: dict[Layout, float] = {}
        expanded: set[Layout] = set()
        first_count = max(TUNING.batch_size, budget // TUNING.ranked_one_in)
        batch = ranked[: min(first_count, budget)]
        while batch:
            evaluated |= zip(batch, np.round(list(evaluate(batch)), DECIMALS), strict=True)
            if len(evaluated) >= budget:
                break
            # Queue the neighbours of the best layout that is left, and of further ones while nothing waits.
            for layout in sorted(evaluated, key=evaluated.__getitem__):
                if layout in expanded:
                    continue
                expanded.add(layout)
                for neighbour, change in self._neighbours(layout).items():
                    expected = round(evaluated[layout] + TUNING.prediction_weight * change, DECIMALS)
                    queue[neighbour] = min(queue.get(neighbour, np.inf), expected)
                if queue.keys() - evaluated.keys():
                    break
            waiting = sorted((each for each in queue if each not in evaluated), key=queue.__getitem__)
            batch = waiting[: min(TUNING.batch_size, budget - len(evaluated))]
        return min(evaluated, key=evaluated.__getitem__)

    def _neighbours(self, layout: Layout) -> dict[Layout, float]:
        """Layouts that are one swap away, with the predicted change of the level."""
        found: dict[Layout, float] = {}
        for side, choice in enumerate(self._choices):
            if choice.is_open:
                for element in layout[side][choice.fixed :]:
                    found |= self._swaps(layout, side, element, TUNING.neighbours)
        return found

    def _swaps(self, layout: Layout, side: Side, element: int, count: int) -> dict[Layout, float]:
        """The `count` most promising layouts with `element` replaced, and the predicted change of the level."""
        rest = _with(layout, side, tuple(each for each in layout[side] if each != element))
        levels = self.predicted_levels(rest, side)
        changes = levels - levels[element]
        changes[element] = np.inf
        best = self._best(rest, side, changes, count)
        return {_with(rest, side, (*rest[side], each)): changes[each] for each in best}

    def _swapped(self, layout: Layout, side: Side, element: int) -> Layout:
        verified = TUNING.verified_candidates if len(layout[side]) <= TUNING.few_elements else 1
        best = min(self._swaps(layout, side, element, verified), key=self.rounded_level, default=layout)
        return best if self.level(best) < self.level(layout) - TUNING.least_swap_gain_db else layout

    def _others(self, layout: Layout, side: Side) -> Array:
        """The positions of the transducers of the other kind."""
        return self._choices[1 - side].positions[list(layout[1 - side])]

    def _best(self, layout: Layout, side: Side, scores: Array, count: int) -> list[int]:
        """The `count` candidates with the lowest scores, of those that could join the layout."""
        is_free = self._choices[side].is_free(layout[side], self._others(layout, side))
        free = np.flatnonzero(is_free & (scores < np.inf))
        order = np.argsort(scores[free].round(DECIMALS), kind="stable")
        return free[order[:count]].tolist()


def _with(layout: Layout, side: Side, elements: tuple[int, ...]) -> Layout:
    return layout._replace(**{layout._fields[side]: tuple(sorted(elements))})
