"""From candidates to a good layout of some size, by a local search.

1. The paths of all candidates are computed once. Of very many loudspeakers, only a shortlist gets its paths to the
   microphone candidates.
2. The search of `search.py` runs on the quick model of `model.py`, from several starts.
3. The best of the layouts that it met are refined with the real controller.

Work is counted in scores, each of one candidate in one case. It is never timed, so every machine finds the same layout.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from ...control import MultipointControl
from ...scene import Scene
from ...scene.base import geometry
from ...scene.base.checks import Array
from ...scene.base.progress import phase
from ...scene.base.randomness import keyed_generator
from ...scene.base.threads import thread_map
from . import conditions
from .choices import Choice, Layout
from .evaluator import Evaluator
from .model import LayoutModel, MicrophoneResponses
from .paths import Paths
from .problem import PlacementProblem
from .search import DECIMALS, LOUDSPEAKERS, MICROPHONES, Search, Side
from .search import TUNING as SEARCH_TUNING


@dataclass(frozen=True)
class Tuning:
    """How a design spends its time.

    Each value was set by hand, as a trade of time against the level that is reached. The search as a whole was tuned
    on the two rooms and the car that docs/reference/other-benchmarks.md marks with a star.
    """

    # Draws of the primary sources' positions. It is even, since they come in opposite pairs.
    draws: int = 16
    # Loudspeakers on the shortlist, unless `shortlist_per_loudspeaker` times the wanted number is more.
    shortlist_length: int = 256
    shortlist_per_loudspeaker: int = 4
    # Scores for one sweep of all starts together, which sets the number of starts.
    search_work: float = 3e5
    # Scores that take as long as the overhead of one step.
    step_work: int = 200
    # Starts, at most. Only small problems get that many.
    max_starts: int = 48
    # Starts whose microphones are chosen to determine the field, and not at random.
    informed_starts: int = 2
    # Frequencies that stand for a band, unless `band_work` allows fewer.
    band_frequencies: int = 32
    # Candidates (a microphone once for each rig) times cases, for a band.
    band_work: int = 20_000
    # Scores for one sweep of all perturbations together, which sets their number.
    perturbation_work: float = 5e5
    # Perturbations of the loudspeakers of the first start, at most.
    max_perturbations: int = 8
    # In outer radii of the region. Microphones within it share one computation with the region's points; those
    # farther out would keep a room from summing its images once for all receivers.
    joint_reach: float = 1.5


TUNING = Tuning()

Choices = tuple[Choice, Choice]
Advance = Callable[[int], object]


class Designer:
    """Holds the candidates' paths, which serve every count up to those of the problem."""

    def __init__(self, problem: PlacementProblem) -> None:
        """It refuses what cannot be done, and leaves the work to `prepare`."""
        self._problem = problem
        loudspeakers, microphones = problem.choices
        snapshots = conditions.snapshots(problem.scene)
        self._evaluator = Evaluator(snapshots, problem.controller, problem.frequencies, problem.seed)
        self._frequencies = problem.frequencies
        if problem.is_for_band:
            candidates = len(loudspeakers.array) + conditions.rig_count(microphones.array) * len(microphones.array)
            count = min(TUNING.band_frequencies, TUNING.band_work // (len(snapshots) * candidates))
            self._frequencies = conditions.band_frequencies(snapshots, problem.frequencies, count)
        self._paths = Paths(
            snapshots, self._frequencies, microphones.array, TUNING.draws, problem.source_spread, problem.seed
        )
        longest = max(TUNING.shortlist_length, TUNING.shortlist_per_loudspeaker * loudspeakers.count)
        self._shortlisted = min(len(loudspeakers.array), longest)
        self._paths.refuse_oversized(len(loudspeakers.array), self._shortlisted, loudspeakers.count + microphones.count)

    def prepare(self) -> None:
        """Compute the paths, and the price of effort: the penalty times the median candidate's ‖g‖² in each case."""
        paths = self._paths
        problem = self._problem
        loudspeakers, microphones = problem.choices
        candidates = len(loudspeakers.array)
        reach = np.linalg.norm(microphones.positions - problem.scene.center, axis=1).max()
        is_joint = self._shortlisted == candidates and reach < TUNING.joint_reach * problem.scene.region.outer_radius
        pressures: list[Array] | None = [] if is_joint else None
        self._region = paths.in_region(loudspeakers.array, pressures)
        energies = np.sum(np.abs(self._region.fields[..., :candidates]) ** 2, axis=1)
        self._prices = problem.controller.effort_penalty * np.median(energies, axis=1)
        if self._shortlisted < candidates:
            with phase("shortlist"):
                kept = self._shortlist()
            primary = np.arange(candidates, self._region.fields.shape[2])
            self._region = self._region._replace(fields=self._region.fields[..., np.append(kept, primary)])
            loudspeakers = loudspeakers._replace(array=loudspeakers.array.take(kept))
            self._problem = problem._replace(choices=(loudspeakers, microphones))
        interpolates = problem.scene.has_positions and not isinstance(problem.controller, MultipointControl)
        positions = microphones.positions if interpolates else None
        self._responses = MicrophoneResponses(
            paths.at_microphones(loudspeakers.array, pressures), positions, paths.wavenumbers
        )

    def steps(self, counts: tuple[int, int]) -> int:
        """How far `best` advances."""
        return sum(counts) * (self._starts(counts) * (1 + SEARCH_TUNING.max_sweeps) + self._finalists(counts))

    def best(self, counts: tuple[int, int], advance: Advance) -> Scene:
        problem = self._problem
        loudspeakers, microphones = problem.choices
        choices = loudspeakers._replace(count=counts[0]), microphones._replace(count=counts[1])
        model = self._model(self._responses)
        finalists = self._finalists(counts)
        levels: dict[Layout, float] = {}
        with phase("search"):
            for found in thread_map(partial(self._searched, model, choices, advance), range(self._starts(counts))):
                levels |= found
        ranked = sorted(levels, key=lambda layout: round(levels[layout], DECIMALS))
        if not ranked:
            raise ValueError(
                f"the {counts[0]} loudspeakers leave no room for {counts[1]} microphones, since both kinds have the "
                "same candidates; ask for fewer, or give more candidates"
            )
        if finalists > 1 and problem.controller.temporary_microphones(problem.scene.region) is not None:
            ranked = list(dict.fromkeys([ranked[0], *self._for_virtual_sensing(model, choices), *ranked]))
        own = problem.own_layout(choices)
        if own is not None and finalists > 1:
            ranked = list(dict.fromkeys([ranked[0], own, *ranked]))
        prices = self._given_prices()

        def evaluated(layout: Layout) -> float:
            level = self._evaluator.level(problem.scene_with(layout), prices)
            advance(sum(counts))
            return level

        best = ranked[0]
        with phase("finalists"):
            if finalists > 1:
                best = Search(model, choices).refined(ranked, partial(thread_map, evaluated), finalists)
        return problem.finished(best)

    def _given_prices(self) -> Array:
        """The price of effort at the frequencies that the user gave, as (snapshot, frequency)."""
        order = np.argsort(self._frequencies)
        by_snapshot = self._prices.reshape(-1, len(order))[:, order]
        return np.array([np.interp(self._problem.frequencies, self._frequencies[order], each) for each in by_snapshot])

    def _finalists(self, counts: tuple[int, int]) -> int:
        return self._problem.finalists or self._evaluator.affordable(*counts)

    def _starts(self, counts: tuple[int, int]) -> int:
        loudspeakers, microphones = self._problem.choices
        cases = self._paths.cases * conditions.rig_count(microphones.array)
        loudspeaker_work = (counts[0] - loudspeakers.fixed) * (TUNING.step_work + cases * self._shortlisted)
        microphone_work = (counts[1] - microphones.fixed) * (TUNING.step_work + cases * len(microphones.array))
        sweep_work = loudspeaker_work + microphone_work
        if sweep_work == 0:
            return 1
        return int(np.clip(TUNING.search_work / sweep_work, 1, TUNING.max_starts))

    def _model(self, responses: MicrophoneResponses | None) -> LayoutModel:
        columns = self._paths.draws * self._paths.signals
        return LayoutModel(self._region, responses, columns, self._problem.controller.effort_penalty, self._prices)

    def _by_bound(self, choices: Choices) -> tuple[Search, Layout]:
        """Loudspeakers from a local search on the bound, which needs no microphones."""
        loudspeakers = choices[LOUDSPEAKERS]
        search = Search(self._model(None), choices)
        given = Layout(*(each.given for each in choices))
        layout = search.filled(given, LOUDSPEAKERS, partial(search.predicted_levels, side=LOUDSPEAKERS))
        if not loudspeakers.is_open:
            return search, layout
        layout = search.improved(layout, [LOUDSPEAKERS])
        generator = keyed_generator(self._problem.seed, "shakes")
        sweep_work = loudspeakers.count * (TUNING.step_work + self._paths.cases * len(loudspeakers.array))
        for _ in range(int(min(TUNING.perturbation_work / sweep_work, TUNING.max_perturbations))):
            layout = min(layout, search.perturbed(layout, LOUDSPEAKERS, generator), key=search.rounded_level)
        return search, layout

    def _for_virtual_sensing(self, model: LayoutModel, choices: Choices) -> list[Layout]:
        """The loudspeakers of `_by_bound`, and microphones chosen to suit them, if there is room for any.

        The quick model favours loudspeakers whose fields the microphones determine, but these are measured.
        """
        _, layout = self._by_bound(choices)
        loudspeakers, microphones = choices
        if not microphones.has_room(loudspeakers.positions[list(layout.loudspeakers)]):
            return []
        search = Search(model, choices)
        layout = search.filled(layout, MICROPHONES, partial(search.predicted_levels, side=MICROPHONES))
        return [search.improved(layout, [MICROPHONES]) if microphones.is_open else layout]

    def _shortlist(self) -> Array:
        """Half are the loudspeakers of `_by_bound` and their best substitutes.

        An even spread fills the rest, in case real microphones favour others.
        """
        loudspeakers, microphones = self._problem.choices
        search, layout = self._by_bound(self._problem.choices)
        levels = []  # (place, candidate)
        for element in layout.loudspeakers:
            rest = layout._replace(loudspeakers=tuple(sorted(set(layout.loudspeakers) - {element})))
            levels.append(search.predicted_levels(rest, LOUDSPEAKERS).round(DECIMALS))
        substitutes = np.argsort(levels, axis=1, kind="stable").T.ravel().tolist()
        favoured = list(dict.fromkeys([*layout.loudspeakers, *substitutes]))[: self._shortlisted // 2]
        spread = geometry.farthest_first(loudspeakers.positions, self._shortlisted).tolist()
        packed = loudspeakers.packed(microphones.positions[list(layout.microphones)])
        return np.sort(list(dict.fromkeys([*packed, *favoured, *spread]))[: self._shortlisted])

    def _searched(self, model: LayoutModel, choices: Choices, advance: Advance, start: int) -> dict[Layout, float]:
        """The levels of all layouts that one start meets.

        The first start has the loudspeakers of `_by_bound`, and the first few have microphones that are picked
        greedily to determine the field. All else starts at random.
        """
        loudspeakers, microphones = choices
        steps = [1] * (loudspeakers.count + microphones.count) * (1 + SEARCH_TUNING.max_sweeps)
        search = Search(model, choices, lambda: advance(steps.pop()))
        generator = keyed_generator(self._problem.seed, "start", trial=start)

        def at_random(side: Side) -> Callable[[Layout], Array]:
            return lambda _: generator.random(len(choices[side].array))

        def undetermined(layout: Layout) -> Array:
            return model.undetermined_with_each(layout.microphones)

        if start == 0:
            _, layout = self._by_bound(choices)
        else:
            layout = search.filled(Layout(loudspeakers.given, microphones.given), LOUDSPEAKERS, at_random(LOUDSPEAKERS))
        if microphones.has_room(loudspeakers.positions[list(layout.loudspeakers)]):
            is_informed = start < TUNING.informed_starts and self._responses.positions is not None
            layout = search.filled(layout, MICROPHONES, undetermined if is_informed else at_random(MICROPHONES))
            search.improved(layout, [side for side in (MICROPHONES, LOUDSPEAKERS) if choices[side].is_open])
        if start == 0 and (own := self._problem.own_layout(choices)) is not None:
            search.level(own)
        advance(len(steps))
        return search.levels
