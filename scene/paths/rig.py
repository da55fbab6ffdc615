"""The transducers of a scene, nominal or with the errors of a trial."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ..acoustics.head_motion import HeadMotion, wearers
from ..base.checks import Array
from ..base.geometry import unit_vectors
from ..base.randomness import keyed_generator
from ..references.channels import connected_sensors
from ..transducers.arrays import LoudspeakerArray, MicrophoneArray
from ..transducers.placed import Transducers
from ..transducers.tolerance import Tolerance

if TYPE_CHECKING:
    from ..scene import Scene

_EXACT = Tolerance()


class Rig(NamedTuple):
    microphones: Transducers
    loudspeakers: Transducers
    references: tuple[Transducers | None, ...]  # the microphones of each reference sensor, if it has any

    @classmethod
    def of(cls, scene: "Scene", *, seed: int = 0, trial: int | None = None) -> "Rig":
        """Without `trial`, the nominal rig."""

        def placed(array: MicrophoneArray | LoudspeakerArray, purpose: str) -> Transducers:
            nominal = nominal_transducers(scene, array)
            if trial is None or array.tolerance is None:
                return nominal
            return _with_errors(scene, nominal, deviations(array), keyed_generator(seed, purpose, trial=trial))

        microphones = placed(scene.microphones, "microphone tolerance")
        loudspeakers = placed(scene.loudspeakers, "loudspeaker tolerance")
        references = tuple(
            None if each.microphones is None else placed(each.microphones, f"reference tolerance{each.key}")
            for each in connected_sensors(scene)
        )
        return cls(microphones, loudspeakers, references)

    def at(self, scene: "Scene", iteration: float) -> "Rig":
        """This rig of the start, once heads have carried its microphones along, errors of position and all."""
        motion = HeadMotion(scene.acoustics.rigid_spheres, scene.heads_at(iteration))
        if not motion.moved:
            return self

        def carried(placed: Transducers, array: MicrophoneArray) -> Transducers:
            return carried_microphones(placed, motion, microphone_wearers(scene, array))

        references = tuple(
            None if placed is None or sensor.microphones is None else carried(placed, sensor.microphones)
            for placed, sensor in zip(self.references, connected_sensors(scene), strict=True)
        )
        return Rig(carried(self.microphones, scene.microphones), self.loudspeakers, references)


def microphone_wearers(scene: "Scene", array: MicrophoneArray) -> Array:
    """The number of the head that carries each."""
    return wearers(scene.acoustics.rigid_spheres, array.positions, array.each("on_head"))


def carried_microphones(placed: Transducers, motion: HeadMotion, worn: Array) -> Transducers:
    return placed._replace(
        positions=motion.carried(placed.positions, worn),
        nominal=None if placed.nominal is None else motion.carried(placed.nominal, worn),
        facing=None if placed.facing is None else motion.turned(placed.facing, worn),
    )


def microphones_at(scene: "Scene", array: MicrophoneArray, iteration: float) -> Array:
    """Their nominal positions at an iteration."""
    motion = HeadMotion(scene.acoustics.rigid_spheres, scene.heads_at(iteration))
    return motion.carried(array.positions, microphone_wearers(scene, array)) if motion.moved else array.positions


def deviations(array: MicrophoneArray | LoudspeakerArray) -> Array:
    """Of each element: gain in nepers, phase in radians, and position in metres."""
    given = [each or _EXACT for each in array.each("tolerance")]
    return np.array([(each.gain_db * np.log(10) / 20, np.radians(each.phase_deg), each.position) for each in given])


def has_tolerances(scene: "Scene") -> bool:
    """Whether the rig differs from trial to trial."""
    return any(array.tolerance is not None and deviations(array).any() for array in scene.arrays.values())


def nominal_transducers(scene: "Scene", array: MicrophoneArray | LoudspeakerArray) -> Transducers:
    """Without the errors of a tolerance. One with no facing faces out of its mounting, or else towards the region."""
    responses = array.each("response") if any(array.each("response")) else None
    directivities = array.each("directivity")
    if not any(directivities):
        return Transducers(array.positions, responses=responses)
    facing = array._facings
    for fallback in scene.acoustics.mounting_normals(array.positions), scene.center - array.positions:
        facing = np.where(facing.any(axis=1, keepdims=True), facing, fallback)
    is_directional = np.array([each is not None for each in directivities])
    lacks_facing = is_directional & ~facing.any(axis=1)
    if lacks_facing.any():
        index = lacks_facing.argmax()
        raise ValueError(f"element {index} of a {type(array).__name__} is at the region's centre; give its facing")
    return Transducers(array.positions, responses=responses, directivities=directivities, facing=unit_vectors(facing))


def _with_errors(scene: "Scene", nominal: Transducers, spreads: Array, generator: np.random.Generator) -> Transducers:
    """`spreads` are the `deviations`. The draws are (element, 5): gain, phase, x, y and z."""
    # All five are drawn for each element in turn, so that one kind of error, or one more element, changes no other.
    draws = generator.standard_normal((len(spreads), 5)) * spreads[:, [0, 1, 2, 2, 2]]
    actual = nominal
    if spreads[:, :2].any():
        actual = actual._replace(errors=draws[:, 0] + 1j * draws[:, 1])
    if spreads[:, 2].any():
        displaced = nominal.positions + draws[:, 2 : 2 + scene.dimension]
        positions = scene.acoustics.settled(nominal.positions, displaced)
        actual = actual._replace(positions=positions, nominal=nominal.positions)
    return actual
