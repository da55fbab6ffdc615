"""A head tracker: where a controller is identified, and what it is told of the head during a run."""

import copy
from collections.abc import Callable, Iterator, Sequence
from dataclasses import KW_ONLY
from typing import TYPE_CHECKING, Any, Generic, NamedTuple, TypeVar

import numpy as np
from scipy.spatial.distance import pdist, squareform

from ...scene import ModelledPath, RigidSphere, RoomChange, Scene
from ...scene.acoustics.scatterers import head_of, with_sphere
from ...scene.base import checks
from ...scene.base.annotations import Checked, Positions
from ...scene.base.checks import Array, point_text
from ...scene.base.randomness import keyed_generator
from ...scene.base.values import Value, immutable
from ...scene.paths.rig import Rig, microphone_wearers
from ...scene.references.channels import reference_arrays
from ...scene.standing import standing, worn_at

if TYPE_CHECKING:
    from ..controller import Controller

Known = TypeVar("Known")

_SAME_POSITION = 1e-4  # m
_MOST_POSITIONS = 1000
_MOST_ERROR = 1.0  # m; a larger one is likely in another unit


@immutable
class HeadTracking(Value):
    """A controller is identified at a few positions of a head, and is told during the run where the head is.

    At each position it gets its own secondary-path estimate and identification stage, with their own errors. It runs
    one adaptive algorithm for each, and plays their filters interpolated to the reported position. Outside the convex
    hull of the positions, it takes the nearest point of that hull.

    Parameters
    ----------
    positions
        Of the head's centre, (n, 3), in metres: on a line, in a plane or in space. For a head that turns too, a list
        of `RigidSphere`, such as `head.moved(offset).turned(20)`.
    error
        The tracker's standard deviation along each axis, in metres. It is drawn anew each time that the head moves.
        Its error of angle moves the head's surface by as much.
    delay
        The iterations until a move is reported; in broadband runs, samples.
    scatterer
        The head's number, if the acoustics have several spheres.

    Examples
    --------
    >>> from quietzone.control import RemoteMicrophoneControl
    >>> tracking = HeadTracking([(-0.05, 0, 0), (0, 0, 0), (0.05, 0, 0)], error=0.002, delay=100)
    >>> controller = RemoteMicrophoneControl(tracking=tracking)
    """

    positions: Checked[Positions | Sequence[RigidSphere], Array | tuple[RigidSphere, ...]]
    _: KW_ONLY
    error: float = 0.0
    delay: int = 0
    scatterer: int | None = None

    def __post_init__(self) -> None:
        given: Any = self.positions
        if isinstance(given, list | tuple) and given and all(isinstance(each, RigidSphere) for each in given):
            self._store(positions=tuple(given))
        else:
            self._store(positions=checks.positions("positions", given, (3,)))
        checks.whole_number("the number of positions", len(self.positions), at_most=_MOST_POSITIONS)
        if isinstance(self.delay, float) and self.delay % 1 > 0:
            raise ValueError(f"delay is {self.delay:g}; give whole iterations, or seconds times the sample rate")
        self._store(
            error=checks.number("error", self.error, at_least=0, below=_MOST_ERROR),
            delay=checks.whole_number("delay", self.delay, at_least=0),
        )
        if self.scatterer is not None:
            self._store(scatterer=checks.whole_number("scatterer", self.scatterer, at_least=0))
        poses = Poses.of(self, RigidSphere(1.0)).coordinates
        is_same = np.triu(squareform(pdist(poses)) < _SAME_POSITION, 1)
        if is_same.any():
            first, second = np.argwhere(is_same)[0]
            raise ValueError(f"positions {first} and {second} are the same; give each once")


class Poses(NamedTuple):
    """The head at each identified position.

    A pose has six coordinates in metres: the centre, and the rotation vector from the first pose times the radius.
    That is how far the turn moves the surface, so shifts and turns count alike.
    """

    heads: tuple[RigidSphere, ...]

    @classmethod
    def of(cls, tracking: HeadTracking, head: RigidSphere) -> "Poses":
        if isinstance(tracking.positions, tuple):
            return cls(tracking.positions)
        return cls(tuple(head.replace(center=each) for each in tracking.positions))

    @property
    def coordinates(self) -> Array:
        return np.array([self.coordinates_of(each) for each in self.heads])

    def coordinates_of(self, head: RigidSphere) -> Array:
        from scipy.spatial.transform import Rotation

        turn = Rotation.from_matrix(head._axes @ self.heads[0]._axes.T).as_rotvec()
        return np.append(head.center, head.radius * turn)


class AtHeadPositions(NamedTuple, Generic[Known]):
    """What a tracking controller knows: the `poses`, its `knowledge` at each, and the `head` at the start.

    If the head wears microphones, there are also the `primary_paths` from the references to the error microphones.
    """

    poses: Poses
    knowledge: tuple[Known, ...]
    head: RigidSphere
    primary_paths: tuple[Array, ...] | None = None


class Measurement(NamedTuple):
    """With the head at one position: the scene, the true rig, and the controller with its microphones worn there."""

    scene: Scene
    rig: Rig
    controller: "Controller"
    seed: int


class Reading(NamedTuple):
    """From this iteration on, the tracker reports this head."""

    iteration: int
    head: RigidSphere


def tracked_head(tracking: HeadTracking, scene: Scene, iteration: float = 0) -> RigidSphere:
    return scene.heads_at(iteration)[head_of(scene.acoustics, tracking.scatterer)]


def readings(tracking: HeadTracking, scene: Scene, *, seed: int, trial: int) -> list[Reading]:
    """One for the start, and one for each move of the head."""
    generator = keyed_generator(seed, "head tracker", trial=trial)
    found = []
    last = None
    for iteration in sorted({0, *(change.iteration for change in scene.room_changes)}):
        head = tracked_head(tracking, scene, iteration)
        if head == last:
            continue
        last = head
        shift, turn = tracking.error * generator.standard_normal((2, 3))
        reported = head.moved(shift)
        if turn.any():
            reported = reported.turned(np.degrees(np.linalg.norm(turn) / head.radius), axis=turn)
        found.append(Reading(iteration + tracking.delay if iteration else 0, reported))
    return found


def measurements(controller: "Controller", scene: Scene, rig: Rig, seed: int) -> Iterator[Measurement]:
    """One for each position of a tracking controller. The noise, and the rest of the room, are as at the start."""
    tracking = controller.tracking
    assert tracking is not None
    temporary = controller.temporary_microphones(scene.region)
    # Each measurement has errors of its own.
    seeds = keyed_generator(seed, "head positions").integers(2**63, size=len(tracking.positions))
    for index, head in enumerate(Poses.of(tracking, tracked_head(tracking, scene)).heads):
        try:
            moving, still = _with_head(scene, head_of(scene.acoustics, tracking.scatterer), head)
        except ValueError as error:
            cause = str(error).replace(" (from iteration 1)", "")
            raise ValueError(f"with the head at tracked position {index}, {point_text(head.center)}: {cause}") from None
        wearer = copy.copy(controller)
        wearer._store(tracking=None)
        if temporary is not None:
            worn = worn_at(moving, checks.positions("the temporary microphones", temporary, (3,)), 1)
            wearer._store(temporary_microphones=lambda region, worn=worn: worn)
        yield Measurement(still, rig.at(moving, 1), wearer, int(seeds[index]))


def at_head_positions(
    scene: Scene,
    rig: Rig,
    controller: "Controller",
    seed: int,
    measure: Callable[..., Known],
    record: Callable[[Scene, Rig, int], Array | None],
) -> AtHeadPositions[Known]:
    """`measure` gives the knowledge from the fields of a `Measurement`, and `record` gives a primary path."""
    tracking = controller.tracking
    assert tracking is not None
    head = tracked_head(tracking, scene)
    stages = list(measurements(controller, scene, rig, seed))
    known = tuple(measure(*each) for each in stages)
    paths = []
    if wears_microphones(scene, head_of(scene.acoustics, tracking.scatterer)):
        paths = [path for each in stages if (path := record(each.scene, each.rig, each.seed)) is not None]
    return AtHeadPositions(Poses.of(tracking, head), known, head, tuple(paths) or None)


def wears_microphones(scene: Scene, number: int) -> bool:
    arrays = scene.microphones, *reference_arrays(scene).values()
    return any(number in microphone_wearers(scene, each) for each in arrays)


def _with_head(scene: Scene, number: int, head: RigidSphere) -> tuple[Scene, Scene]:
    """A scene in which the head goes there at iteration 1, and one in which it has always been there."""
    first = scene.acoustics.rigid_spheres[number]
    if head.radius != first.radius:
        raise ValueError(f"its radius is {head.radius:g} m, not {first.radius:g} m; give the scene's head, moved")
    change = RoomChange(with_sphere(scene.acoustics, number, head), iteration=1)
    moving = scene.replace(room_changes=change, exterior=None)
    estimate = scene.path_estimate
    if isinstance(estimate, ModelledPath) and estimate.acoustics.rigid_spheres:
        # The model's own head, which may differ from the true one, is shifted as far.
        spheres = estimate.acoustics.rigid_spheres
        own = int(np.argmin([np.linalg.norm(np.subtract(each.center, first.center)) for each in spheres]))
        if np.linalg.norm(np.subtract(spheres[own].center, first.center)) < first.radius:
            shifted = spheres[own].moved(np.subtract(head.center, first.center))
            estimate = estimate.replace(acoustics=with_sphere(estimate.acoustics, own, shifted))
    return moving, standing(moving, 1, path_estimate=estimate)
