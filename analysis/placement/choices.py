"""What is to be chosen, and from what, checked before any work."""

from collections.abc import Mapping, Sequence
from typing import Any, Literal, NamedTuple

import numpy as np
from scipy.spatial import KDTree

from ...control.knowledge.head_tracking import HeadTracking, Poses
from ...scene import FreeField, LoudspeakerArray, MicrophoneArray, Region, Scene, WithScatterers
from ...scene.acoustics.scatterers import head_of
from ...scene.base import checks
from ...scene.base.annotations import Numbers, Positions
from ...scene.base.checks import Array, point_text
from ...scene.base.notices import warn
from ...scene.paths.rig import microphone_wearers
from ...scene.readers.recording import SAME_POSITION
from ...scene.references.channels import reference_positions
from .spacing import is_clear, packing

Kind = Literal["loudspeaker", "microphone"]
Spacing = float | Mapping[str, float]

CLEARANCE = 0.01  # m, from any microphone that is placed to any source
_ARRAYS = {"loudspeaker": LoudspeakerArray, "microphone": MicrophoneArray}


class Layout(NamedTuple):
    """Sorted indices into the arrays of both choices."""

    loudspeakers: tuple[int, ...]
    microphones: tuple[int, ...]


class Choice(NamedTuple):
    """`count` elements of an `array`, among them its first `fixed`."""

    kind: Kind
    array: Any
    count: int  # type: ignore[assignment]
    fixed: int
    spacing: float
    is_kept: bool = False  # whether the array is the scene's, to be left as it is

    @property
    def positions(self) -> Array:
        return self.array.positions

    @property
    def is_open(self) -> bool:
        return self.fixed < self.count < len(self.array)

    @property
    def given(self) -> tuple[int, ...]:
        """The elements that every layout has."""
        return tuple(range(self.count if self.count == len(self.array) else self.fixed))

    def is_free(self, chosen: Sequence[int], others: Array) -> Array:
        """Which elements could join the `chosen`, beside transducers of the other kind at `others`."""
        is_free = is_clear(self.positions, self.positions[list(chosen)], self.spacing)
        is_free[list(chosen)] = False
        return is_free & is_clear(self.positions, others, CLEARANCE)

    def _packing(self, others: Array) -> Array:
        free = np.flatnonzero(self.is_free(range(self.fixed), others))
        wanted = self.count - self.fixed
        if not self.spacing:
            return free[:wanted]
        return free[packing(self.positions[free], wanted, self.spacing)]

    def has_room(self, others: Array) -> bool:
        return self.fixed + len(self._packing(others)) == self.count

    def packed(self, others: Array) -> tuple[int, ...]:
        """Any choice that keeps the spacing."""
        found = self._packing(others)
        if self.fixed + len(found) < self.count:
            cause = f"min_spacing is {self.spacing:g} m, and" if self.spacing else "beside the other transducers,"
            remedy = "ask for fewer, lower the spacing," if self.spacing else "ask for fewer,"
            raise ValueError(
                f"{cause} room was found for only {self.fixed + len(found)} of the {self.count} {self.kind}s; "
                f"{remedy} or give more candidates"
            )
        return (*range(self.fixed), *sorted(found.tolist()))

    def with_count(self, count: int) -> "Choice":
        name = f"{self.kind}s"
        if count < self.fixed:
            raise ValueError(f"{name} is {count}, but {self.fixed} are fixed; the number includes those")
        if count > len(self.array):
            with_fixed = ", the fixed ones included" if self.fixed else ""
            in_region = "or in the region " if self.kind == "loudspeaker" else ""
            raise ValueError(
                f"{name} is {count}, but there are only {len(self.array)} usable candidates"
                f"{with_fixed} (those in keep_out, in a scatterer, on a source "
                f"{in_region}and repeated ones do not count); "
                f"ask for fewer, or give more {self.kind}_candidates"
            )
        choice = self._replace(count=count)
        choice.packed(self.positions[:0])  # refuses a count that the spacing has no room for
        return choice


def choice_of(
    scene: Scene,
    kind: Kind,
    *,
    is_counted: bool,
    candidates: Positions | None,
    fixed: Numbers | Positions | None,
    min_spacing: Spacing,
    keep_out: Region | Sequence[Region],
    tracking: HeadTracking | None = None,
) -> Choice:
    """Its count is that of the scene, and still unchecked unless the kind stays as it is."""
    own = scene.arrays[kind]
    spacing = _spacing(min_spacing, kind)
    volumes = _volumes(scene, keep_out)
    if not is_counted and candidates is None:
        if fixed is not None:
            raise ValueError(f"fixed_{kind}s is given, but no {kind} is to be chosen; give {kind}_candidates")
        return Choice(kind, own, len(own), len(own), 0.0, is_kept=True)
    if candidates is None and scene.acoustics.known_positions is not None:
        sources, receivers = scene.acoustics.known_positions
        candidates = sources if kind == "loudspeaker" else receivers
    offered = _like(own, own if candidates is None else candidates, kind, f"{kind}_candidates")
    is_usable = _is_usable(scene, kind, offered.positions, volumes)
    if tracking is not None:
        is_usable &= ~_is_in_tracked_head(scene, offered, tracking)
    _check_covered(scene, kind, offered.positions, is_usable, f"{kind} candidate {{}}")
    for _, repeat in KDTree(offered.positions).query_pairs(SAME_POSITION):
        is_usable[repeat] = False
    kept = _fixed(scene, kind, fixed)
    if kept is None:
        if not is_usable.any():
            in_region = " or in the region" if kind == "loudspeaker" else ""
            or_tracked = "" if tracking is None else " or a head at a tracked position"
            raise ValueError(
                f"none of the {len(offered)} {kind}_candidates is usable: all lie in keep_out, "
                f"in a scatterer{or_tracked}, on a noise source{in_region}; give others"
            )
        return Choice(kind, offered.take(is_usable), len(own), 0, spacing)
    is_usable &= is_clear(offered.positions, kept.positions, SAME_POSITION)
    array = kept + offered.take(is_usable) if is_usable.any() else kept
    return Choice(kind, array, len(own), len(kept), spacing)


def _spacing(given: Spacing, kind: Kind) -> float:
    if not isinstance(given, Mapping):
        return checks.number("min_spacing", given, at_least=0)
    for name in given:
        checks.one_of("a key of min_spacing", name, ("loudspeakers", "microphones"))
    return checks.number(f"min_spacing['{kind}s']", given.get(f"{kind}s", 0), at_least=0)


def _volumes(scene: Scene, keep_out: Region | Sequence[Region]) -> list[Region]:
    volumes: list[Any] = list(keep_out) if isinstance(keep_out, list | tuple) else [keep_out]
    for volume in volumes:
        checks.instance("keep_out", volume, Region, "a region such as Cuboid(size, center=...), or a list of them")
        if volume.dimension != scene.dimension:
            raise ValueError(f"keep_out is {volume.dimension}-D, but the scene is {scene.dimension}-D; make them alike")
    return volumes


def _like(own: Any, given: Any, kind: Kind, name: str) -> Any:
    """An array that has what the scene's elements all share, unless it says otherwise."""
    if isinstance(given, tuple(_ARRAYS.values())):
        checks.instance(name, given, _ARRAYS[kind], f"a {_ARRAYS[kind].__name__}, or plain positions")
    positions = checks.positions(name, given, (own.dimension,))
    array: Any = given if isinstance(given, _ARRAYS[kind]) else _ARRAYS[kind](positions)
    shared = {}
    settings = list(own._PER_ELEMENT)
    if kind == "microphone":
        settings.append("snr_db")
    for setting in settings:
        if getattr(array, setting) is None:
            first, *others = own.each(setting)
            if any(each != first for each in others):
                warn(f"the scene's {kind}s differ in {setting}, so {name} get none; give them their own")
            else:
                shared[setting] = first
    return array.replace(**shared)


def _fixed(scene: Scene, kind: Kind, fixed: Any) -> Any:
    if fixed is None or np.size(getattr(fixed, "positions", fixed)) == 0:
        return None
    own = scene.arrays[kind]
    name = f"fixed_{kind}s"
    if np.ndim(getattr(fixed, "positions", fixed)) < 2:
        indices = [
            checks.whole_number(f"an index in {name}", each, at_least=0, at_most=len(own) - 1)
            for each in np.ravel(fixed).tolist()
        ]
        kept = own.take(indices)
    else:
        kept = _like(own, fixed, kind, name)
        _check_covered(scene, kind, kept.positions, np.ones(len(kept), bool), f"fixed {kind} {{}}")
        is_unusable = ~_is_usable(scene, kind, kept.positions, [])
        if is_unusable.any():
            index = int(is_unusable.argmax())
            where = point_text(kept.positions[index])
            raise ValueError(f"fixed {kind} {index} at {where} is in the region or on a source; move it")
    if repeats := KDTree(kept.positions).query_pairs(SAME_POSITION):
        index, _ = next(iter(repeats))
        raise ValueError(f"{name} has {point_text(kept.positions[index])} twice; give each once")
    return kept


def _is_usable(scene: Scene, kind: Kind, positions: Array, volumes: list[Region]) -> Array:
    moments = [0, *scene.change_iterations]
    taken = [scene.source_positions(iteration=each) for each in moments]
    taken.append(reference_positions(scene))
    is_usable = ~scene.is_ever_solid(positions) & is_clear(positions, np.vstack(taken), CLEARANCE)
    if kind == "loudspeaker":
        volumes = [*volumes, scene.region]
    for volume in volumes:
        is_usable &= ~volume.contains(positions)
    return is_usable


def _is_in_tracked_head(scene: Scene, array: MicrophoneArray | LoudspeakerArray, tracking: HeadTracking) -> Array:
    """Whether the head covers each element at some position of the identification. What it wears goes along."""
    number = head_of(scene.acoustics, tracking.scatterer)
    heads = Poses.of(tracking, scene.acoustics.rigid_spheres[number]).heads
    is_covered = np.any([WithScatterers(FreeField(), each).is_solid(array.positions) for each in heads], axis=0)
    if isinstance(array, MicrophoneArray):
        is_covered &= microphone_wearers(scene, array) != number
    return is_covered


def _check_covered(scene: Scene, kind: Kind, positions: Array, is_used: Array, label: str) -> None:
    if not is_used.any():
        return
    # Those that are not used become a copy of one that is, so that an error has the user's own number.
    first = int(is_used.argmax())
    stand_ins = np.where(is_used[:, None], positions, positions[first])
    models = (
        scene.acoustics,
        scene.path_estimate.model(scene.acoustics),
        *(each.acoustics for each in scene.room_changes),
    )
    for model in models:
        check = model.check_sources if kind == "loudspeaker" else model.check_receivers
        check(positions[first : first + 1], label.format(first))
        check(stand_ins, label)
