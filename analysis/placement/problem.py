"""What a user asks of a design, checked, and the scene that a layout makes of it."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from ...control import Controller, LearnedKernelControl, MultipointControl
from ...scene import Region, Scene
from ...scene.base import checks
from ...scene.base.annotations import Frequencies, Numbers, Positions
from ...scene.base.checks import Array
from ...scene.base.notices import warn
from ...scene.base.randomness import keyed_generator
from ...scene.paths.transfer_functions import refuse_silent_frequencies
from ...scene.readers.recording import SAME_POSITION
from .choices import CLEARANCE, Choice, Kind, Layout, Spacing, choice_of
from .spacing import is_clear

EFFORT_PENALTY = 1e-4  # of the default controller
SOURCE_SPREAD = 0.03  # m
# By default, frequencies stand for a band if they are this many, in equal steps, and there are many layouts.
_FEWEST_IN_BAND, _MOST_IN_BAND = 4, 16
_MANY_LAYOUTS = 1e6
_KINDS: tuple[Kind, Kind] = "loudspeaker", "microphone"


class Request(NamedTuple):
    """The arguments about one kind of transducer. Each of `counts` is to be designed for."""

    counts: list[int] | None
    candidates: Positions | None
    fixed: Numbers | Positions | None


class PlacementProblem(NamedTuple):
    """The checked arguments of a design."""

    scene: Scene
    frequencies: Array
    choices: tuple[Choice, Choice]  # with the largest counts
    controller: Controller
    band: bool | None
    source_spread: float
    finalists: int | None
    seed: int

    @property
    def is_for_band(self) -> bool:
        """Among many layouts, some suit just the given frequencies by luck."""
        if self.band is not None:
            return self.band
        steps = np.diff(np.sort(self.frequencies))
        layouts = math.prod(math.comb(len(each.array) - each.fixed, each.count - each.fixed) for each in self.choices)
        if layouts <= _MANY_LAYOUTS or not _FEWEST_IN_BAND <= len(self.frequencies) <= _MOST_IN_BAND:
            return False
        return np.allclose(steps, steps[0])

    def own_layout(self, choices: tuple[Choice, Choice]) -> Layout | None:
        """The scene's, if it is one of those to choose from."""
        sides = []
        for choice in choices:
            gaps, indices = KDTree(choice.positions).query(self.scene.arrays[choice.kind].positions)
            chosen = tuple(sorted(set(indices.tolist())))
            if gaps.max() > SAME_POSITION or len(chosen) != choice.count or not set(choice.given) <= set(chosen):
                return None
            for at in range(choice.fixed, choice.count):
                if not choice.is_free(chosen[:at], choice.positions[:0])[chosen[at]]:
                    return None
            sides.append(chosen)
        is_apart = is_clear(self.scene.microphones.positions, self.scene.loudspeakers.positions, CLEARANCE).all()
        return Layout(*sides) if is_apart else None

    def scene_with(self, layout: Layout) -> Scene:
        """Without the exterior, which follows the loudspeakers and may not fit."""
        scene = self.scene
        loudspeakers, microphones = (each.array.take(chosen) for each, chosen in zip(self.choices, layout, strict=True))
        points = scene.scoring_points
        if _takes_points(scene, self.choices[1]):
            points = scene.scored_points[is_clear(scene.scored_points, microphones.positions, SAME_POSITION)]
        return scene.replace(loudspeakers=loudspeakers, microphones=microphones, scoring_points=points, exterior=None)

    def finished(self, layout: Layout) -> Scene:
        placed = self.scene_with(layout)
        try:
            return placed.replace(exterior=self.scene.exterior)
        except ValueError as error:
            warn(f"the new scene has no exterior, since {error}")
            return placed


def checked_problem(
    scene: Scene,
    frequencies: Frequencies,
    requests: tuple[Request, Request],
    *,
    min_spacing: Spacing = 0.0,
    keep_out: Region | Sequence[Region] = (),
    controller: Controller | None = None,
    band: bool | None = None,
    source_spread: float = SOURCE_SPREAD,
    finalists: int | None = None,
    seed: int = 0,
) -> PlacementProblem:
    checks.instance("scene", scene, Scene, "a Scene(...)")
    if all(request.counts is None and request.candidates is None for request in requests):
        raise ValueError("nothing is to be chosen; give loudspeaker_candidates, microphone_candidates or both")
    if controller is None:
        default = LearnedKernelControl if scene.has_positions else MultipointControl
        controller = default(effort_penalty=EFFORT_PENALTY)
    checks.instance("controller", controller, Controller, "one such as LearnedKernelControl(effort_penalty=1e-4)")
    checks.one_of("band", band, (None, True, False))
    if scene.has_hum:
        if band:
            raise ValueError("band is True, but a hum has nothing between its tones; leave it out")
        refuse_silent_frequencies(scene, checks.frequencies(frequencies))
        band = False
    choices = []
    for kind, request in zip(_KINDS, requests, strict=True):
        choice = choice_of(
            scene,
            kind,
            is_counted=request.counts is not None,
            candidates=request.candidates,
            fixed=request.fixed,
            min_spacing=min_spacing,
            keep_out=keep_out,
            tracking=controller.tracking,
        )
        counts = [checks.whole_number(f"{kind}s", each) for each in request.counts or [choice.count]]
        if kind == "microphone" and _takes_points(scene, choice):
            scene = _with_freed_points(scene)
            choice = _sparing_small_zones(scene, choice._replace(count=max(counts)))
        choice.with_count(min(counts))  # only to check it
        choices.append(choice.with_count(max(counts)))
    # Its own seed keeps a later `evaluate` from being scored on the draws that were designed for.
    generator = keyed_generator(checks.whole_number("seed", seed, at_least=0, at_most=2**63 - 1), "layout")
    return PlacementProblem(
        scene,
        checks.frequencies(frequencies),
        (choices[0], choices[1]),
        controller,
        band,
        checks.number("source_spread, in metres,", source_spread, at_least=0, at_most=10),
        finalists if finalists is None else checks.whole_number("finalists", finalists),
        int(generator.integers(2**62)),
    )


def _takes_points(scene: Scene, microphones: Choice) -> bool:
    """Whether measured points may become microphones, and then cannot be scored."""
    return not scene.acoustics.is_continuous and not microphones.is_kept


def _with_freed_points(scene: Scene) -> Scene:
    """The measured points of the region that the old microphones leave can be scored."""
    own = scene.microphones.positions
    freed = own[scene.region.contains(own) & is_clear(own, scene.scored_points, SAME_POSITION)]
    return scene.replace(scoring_points=np.vstack([scene.scored_points, freed]))


def _sparing_small_zones(scene: Scene, microphones: Choice) -> Choice:
    """Where the microphones could take all points of a zone, as with two ears, they get none."""
    is_kept = np.ones(len(microphones.array), bool)
    for indices in scene.scored_zones.values() or [np.arange(len(scene.scored_points))]:
        is_outside = is_clear(microphones.positions, scene.scored_points[indices], SAME_POSITION)
        if len(indices) <= min(microphones.count, int(np.sum(~is_outside))):
            is_kept[microphones.fixed :] &= is_outside[microphones.fixed :]
    if not is_kept.any():
        raise ValueError(f"{microphones.count} microphones would leave no measured point to score; ask for fewer")
    return microphones._replace(array=microphones.array.take(is_kept))
