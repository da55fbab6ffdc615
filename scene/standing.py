"""A scene whose room stands still as it is at one moment of a run."""

from typing import TypeVar

import numpy as np
from scipy.spatial import KDTree

from .acoustics.head_motion import NO_HEAD, HeadMotion, followed, wearers
from .base.checks import Array
from .paths.rig import carried_microphones, microphone_wearers, nominal_transducers
from .paths.transfer_functions import Receivers
from .scene import Scene
from .scoring import head_motion, scored_wearers
from .transducers.arrays import LoudspeakerArray, MicrophoneArray

AnyArray = TypeVar("AnyArray", MicrophoneArray, LoudspeakerArray)


def standing(scene: Scene, iteration: float, **changes: object) -> Scene:
    """With the acoustics of that iteration, and all that heads carry in its place then. `changes` are for `replace`."""
    parts: dict[str, object] = {"acoustics": scene.acoustics_at(iteration), "room_changes": ()}
    motion = head_motion(scene, iteration)
    if motion.moved:
        scoring = scene.scoring_at(iteration)
        references = [
            _carried(scene, each, motion) if isinstance(each, MicrophoneArray) else each for each in scene.references
        ]
        parts |= {
            "region": scoring.region,
            "scoring_points": None if scene.scoring_points is None else scoring.points,
            "microphones": _carried(scene, scene.microphones, motion),
            "loudspeakers": _aimed(scene, scene.loudspeakers),
            "references": references or None,
        }
    return scene.replace(**parts | changes)


def worn_at(scene: Scene, positions: Array, iteration: float) -> Array:
    """Where temporary microphones are by then. Each goes with a head that it is on, or the nearest scored point."""
    return _worn(scene, positions, head_motion(scene, iteration))


def carried_receivers(first: Scene, later: Scene, receivers: Receivers, array: MicrophoneArray) -> Receivers:
    """The microphones of `array` and scored points, from one standing scene to a `later` one.

    A point that a head covers there is put on its surface.
    """
    heads = first.acoustics.rigid_spheres
    motion = HeadMotion(heads, followed(heads, later.acoustics.rigid_spheres))
    microphones, probes = receivers
    if microphones is not None and motion.moved:
        microphones = carried_microphones(microphones, motion, microphone_wearers(first, array))
    if probes is not None and later.acoustics.rigid_spheres:
        probes = _worn(first, probes, motion)
        is_covered = later.acoustics.is_solid(probes)
        if is_covered.any():
            probes[is_covered] = later.acoustics.settled(probes[is_covered], probes[is_covered])
    return Receivers(microphones, probes)


def _worn(scene: Scene, positions: Array, motion: HeadMotion) -> Array:
    on_surface = wearers(motion.start, positions)
    of_nearest = scored_wearers(scene)[KDTree(scene.scored_points).query(positions)[1]]
    return motion.carried(positions, np.where(on_surface != NO_HEAD, on_surface, of_nearest))


def _aimed(scene: Scene, array: AnyArray) -> AnyArray:
    """With its facing spelt out, since the default one would turn after a region that moves."""
    facing = nominal_transducers(scene, array).facing
    return array if facing is None else array.replace(facing=facing)


def _carried(scene: Scene, array: MicrophoneArray, motion: HeadMotion) -> MicrophoneArray:
    worn = microphone_wearers(scene, array)
    facing = nominal_transducers(scene, array).facing
    return array.replace(
        positions=motion.carried(array.positions, worn), facing=None if facing is None else motion.turned(facing, worn)
    )
