"""The scene: everything that is physically there."""

import bisect
from collections.abc import Sequence
from dataclasses import KW_ONLY
from functools import cached_property, wraps
from typing import Any, Literal, NamedTuple, Self, TypeVar

import numpy as np
from scipy.spatial import KDTree

from .acoustics.free_field import FreeField
from .acoustics.head_motion import followed
from .acoustics.model import Acoustics
from .acoustics.rigid_sphere import RigidSphere
from .base import checks, geometry
from .base.annotations import Checked, Positions, Rows, default
from .base.checks import Array
from .base.randomness import keyed_generator
from .base.values import Value, immutable
from .changes import RoomChange
from .display.notebook import scene_html
from .paths.estimates import ExactPath, PathEstimate
from .paths.feedback import Feedback
from .paths.recorded import placed
from .references.built_in import Reference
from .references.channels import connected_sensors, reference_arrays
from .references.internal_model import InternalModel
from .regions.exterior import Shell
from .regions.shapes import Region
from .regions.zones import Zones, zones_of
from .scoring import Scoring, first_scoring, later_scoring, point_shares
from .sources.coherence import checked_coherence, mixing_matrix
from .sources.primary import Noise, NoiseSource, WaveNoise
from .sources.recorded import RecordedNoise
from .transducers.arrays import LoudspeakerArray, MicrophoneArray
from .validation import check_dimensions, check_scene

T = TypeVar("T")

_FREE_FIELD = FreeField()
_EXACT_PATH = ExactPath()
_EXTERIOR_RADIUS = 1.5  # times the distance of the farthest loudspeaker, by default
_SAME_PLACE = 0.005  # m, a microphone's radius; a scored point so near to a microphone is that microphone
_SOURCE_CLEARANCE = 0.2  # m; an exterior point nearer to a primary source would dominate the level


class _OneArray(tuple[MicrophoneArray, ...]):
    """`references` that repeat `reference_microphones`."""


def _dropping_repeated_references(cls: type[T]) -> type[T]:
    """`dataclasses.replace` hands on a `_OneArray` beside the new `reference_microphones`, which alone count then."""
    initialise = cls.__init__

    @wraps(initialise)
    def __init__(self: T, *arguments: Any, **keywords: Any) -> None:
        if "reference_microphones" in keywords and isinstance(keywords.get("references"), _OneArray):
            keywords["references"] = None
        initialise(self, *arguments, **keywords)

    cls.__init__ = __init__  # type: ignore[method-assign, assignment]
    return cls


class _Scoring(NamedTuple):
    points: Array
    zones: dict[str, Array]


@_dropping_repeated_references
@immutable
class Scene(Value):
    """A region, the microphones and loudspeakers that should make it quiet, the primary noise and the acoustics.

    Parameters
    ----------
    region
        A `Region`, such as a `Ball`, or `Zones`.
    microphones, loudspeakers
        A `MicrophoneArray` and a `LoudspeakerArray`.
    acoustics
        How sound travels: `FreeField` by default, a room such as `ShoeboxRoom`, a `Duct`, a `Window`,
        `Ground`, or `MeasuredAcoustics`.
    noise
        One primary source or a list of them, or a `RecordedNoise`.
    references
        Where the reference signals of feedforward control come from: a `MicrophoneArray`, a `Tachometer`, any
        `ReferenceSensor`, or a list of these, whose channels follow each other. By default they come straight from
        the sources. `InternalModel()` gives feedback control, or hybrid control in a list with others.
    reference_microphones
        Another way to give one `MicrophoneArray` as the `references`.
    feedback
        A `Feedback`, if the loudspeakers' sound reaches the reference microphones. By default it does not.
    path_estimate
        How the controllers' estimate of the secondary path differs from the true one.
    amplitudes
        "constant" (a tone of amplitude 1) or "random" (complex Gaussian, new at each iteration).
        The default is constant for one source and random for several, which makes them incoherent. In broadband runs,
        "constant" puts the sources that play equal signals in phase.
    coherence
        The magnitude-squared coherence between the sources, at every frequency: one number from 0 to 1 for all pairs,
        or a symmetric matrix with a row for each source. Each source keeps its level.
    identification_noise
        The conditions in which controllers with temporary microphones are identified: a list, of which each entry is
        a source or a list of them. By default the only condition is `noise`.
    scoring_points
        Points in the region that replace its grid.
    exterior
        A `Shell` on which results also report the sound level.
    room_changes
        A `RoomChange`, or a list of them, that happen during a run.
    zones_on_head
        What moves with the nearest head: True for the whole region, the names of some zones, or False for nothing.
        By default, `Points` on a head's surface do.
    assumed_speed_of_sound
        What controllers take it to be, in m/s; by default, the true one at the start.

    Examples
    --------
    >>> from quietzone.scene import Ball, LoudspeakerArray, MicrophoneArray, NoiseSource, ShoeboxRoom
    >>> ring = LoudspeakerArray.circular_ring(6, 1.0)
    >>> scene = Scene(Ball(0.1), MicrophoneArray.sphere(8, 0.15), ring, NoiseSource((-2, 0, 0)))
    >>> in_a_room = scene.replace(acoustics=ShoeboxRoom((6, 5, 3), (3, 2, 1), rt60=0.3))
    >>> Scene.from_json(in_a_room.to_json()) == in_a_room
    True
    """

    region: Region
    microphones: MicrophoneArray
    loudspeakers: LoudspeakerArray
    noise: Checked[Noise | Sequence[Noise], tuple[NoiseSource | WaveNoise | RecordedNoise, ...]]
    _: KW_ONLY
    acoustics: Acoustics = _FREE_FIELD
    references: Checked[Reference | Sequence[Reference] | None, tuple[Reference, ...]] = default(None)
    reference_microphones: MicrophoneArray | None = None
    path_estimate: PathEstimate = _EXACT_PATH
    amplitudes: Literal["constant", "random"] | None = None
    scoring_points: Checked[Positions | None, Array | None] = default(None)
    exterior: Shell | None = None
    room_changes: Checked[RoomChange | Sequence[RoomChange], tuple[RoomChange, ...]] = default(())
    assumed_speed_of_sound: float | None = None
    feedback: Feedback | None = None
    coherence: Checked[float | Rows | None, float | Array | None] = default(None)
    identification_noise: Checked[Sequence[Noise | Sequence[Noise]] | None, tuple[tuple[Noise, ...], ...] | None] = (
        default(None)
    )
    zones_on_head: Checked[bool | str | Sequence[str] | None, bool | tuple[str, ...] | None] = default(None)

    def __post_init__(self) -> None:
        for name, kind, remedy in (
            ("region", Region, "a region such as Cuboid(size=(0.6, 0.6, 0.1))"),
            ("microphones", MicrophoneArray, "a MicrophoneArray(positions)"),
            ("loudspeakers", LoudspeakerArray, "a LoudspeakerArray(positions)"),
            ("acoustics", Acoustics, "a model such as FreeField()"),
            ("reference_microphones", MicrophoneArray | None, "a MicrophoneArray(positions), or None"),
            ("path_estimate", PathEstimate, "an estimate such as AdditivePathError(-30)"),
            ("exterior", Shell | None, "a Shell(), or None"),
            ("feedback", Feedback | None, "a Feedback(), or None"),
        ):
            checks.instance(name, getattr(self, name), kind, remedy)
        checks.one_of("amplitudes", self.amplitudes, (None, "constant", "random"))
        changes = _several("room_changes", self.room_changes, RoomChange, "RoomChange(room, iteration=...)")
        self._store(
            noise=_several("noise", self.noise, Noise, "a source such as NoiseSource((-2.8, 0.3, 0))"),
            room_changes=tuple(sorted(changes, key=lambda change: change.iteration)),
        )
        if not self.noise:
            raise ValueError("noise is empty; give at least one source, such as NoiseSource((-2.8, 0.3, 0))")
        self._check_recorded_noise()
        self._store_references()
        if self.coherence is not None:
            if self.amplitudes == "constant":
                raise ValueError("amplitudes is 'constant', which is a coherence of 1; give only one of the two")
            self._store(coherence=checked_coherence(self.coherence, self.noise))
        if self.assumed_speed_of_sound is not None:
            speed = checks.number("assumed_speed_of_sound", self.assumed_speed_of_sound, above=0)
            self._store(assumed_speed_of_sound=speed)
        if len({source.level_db is None for source in self.noise}) > 1:
            raise ValueError("only some noise sources have a level_db; give it to all, or to none")
        if self.scoring_points is not None:
            self._store(scoring_points=checks.positions("scoring_points", self.scoring_points))
        self._store_zones_on_head()
        check_dimensions(self)
        if self.recorded_noise is not None:
            self._store(noise=(placed(self, self.recorded_noise),))
        check_scene(self)
        if self.identification_noise is not None:
            self._store_identification_noise(self.identification_noise)

    def _check_recorded_noise(self) -> None:
        if not any(isinstance(each, RecordedNoise) for each in self.noise):
            return
        if len(self.noise) > 1:
            raise ValueError("noise has a RecordedNoise beside others, but a recording holds all the noise; give one")
        for name in ("amplitudes", "coherence", "exterior"):
            if getattr(self, name) is not None:
                raise ValueError(f"{name} is given, but a RecordedNoise is only what was recorded; leave it out")

    def _store_identification_noise(self, given: Sequence[Any]) -> None:
        example = "a list of conditions, such as [engine, [front_wheel, rear_wheel]]"
        checks.instance("identification_noise", given, list | tuple, example)
        name = "identification_noise[{}]"
        conditions = tuple(_several(name.format(at), each, Noise, "a source") for at, each in enumerate(given))
        if not (conditions and all(conditions)):
            raise ValueError(f"identification_noise is empty, or has an empty condition; give {example}")
        self._store(identification_noise=conditions)
        try:
            _ = self.identification_scenes
        except ValueError as error:
            raise ValueError(f"in identification_noise: {error}") from error

    def _store_zones_on_head(self) -> None:
        said: Any = self.zones_on_head
        if said is None or isinstance(said, bool):
            return
        names = _several("zones_on_head", said, str, "True, False, or the names of zones")
        if not isinstance(self.region, Zones):
            raise ValueError("zones_on_head names zones, but the region has none; give True for the whole region")
        for name in names:
            checks.one_of("a name in zones_on_head", name, tuple(self.region.parts))
        self._store(zones_on_head=names)

    def _store_references(self) -> None:
        example = "a MicrophoneArray(positions), a Tachometer() or a ReferenceSensor"
        if isinstance(self.references, list) and not self.references:
            raise ValueError(f"references is empty; give {example}, or None for the sources' own signals")
        given = () if self.references is None else self.references
        has_none = not any(source.sensed_components for source in self.noise)
        if has_none and not given and self.reference_microphones is None:
            given = (InternalModel(),)
        self._store(references=_several("references", given, Reference, example))
        self._reconcile_microphones()
        self._check_internal_model()
        has_microphones = bool(reference_arrays(self))
        if self.feedback is not None and not has_microphones:
            raise ValueError("feedback needs microphones to reach; give some as references, or leave it out")

    def _check_internal_model(self) -> None:
        models = [each for each in self.references if isinstance(each, InternalModel)]
        if len(models) > 1:
            raise ValueError("references has several InternalModels, which give the same signals; keep one")
        if models and type(models[0]) is not InternalModel:
            name = type(models[0]).__name__
            raise ValueError(f"{name} derives from InternalModel, whose channels are fixed; give InternalModel()")

    def _reconcile_microphones(self) -> None:
        """One array of microphones stands under both names, so that the two spellings give the same scene."""
        if self.reference_microphones is not None:
            if self.references not in ((), (self.reference_microphones,)):
                raise ValueError("references and reference_microphones are both given; put all sensors in references")
            self._store(references=_OneArray([self.reference_microphones]))
        elif len(self.references) == 1 and isinstance(self.references[0], MicrophoneArray):
            self._store(reference_microphones=self.references[0], references=_OneArray([self.references[0]]))

    def replace(self, **changes: object) -> Self:
        """A copy with some arguments changed. `references` and `reference_microphones` take each other's place."""
        replaced: dict[str, object] = {}
        if "references" in changes or "reference_microphones" in changes:
            replaced = {"references": None, "reference_microphones": None}
        if isinstance(given := changes.get("references"), _OneArray):
            changes["references"] = tuple(given)
        return super().replace(**replaced | changes)

    def _settings(self) -> dict[str, Any]:
        # Left out when unset, so that a scene has the JSON, and so the key, that it had in earlier releases.
        optional = (
            "assumed_speed_of_sound",
            "coherence",
            "feedback",
            "identification_noise",
            "references",
            "zones_on_head",
        )
        listed = self.references if self.reference_microphones is None else ()
        settings = super()._settings() | {"references": listed or None}
        return {name: each for name, each in settings.items() if each is not None or name not in optional}

    def __repr__(self) -> str:
        shown = [line for line in self._shown() if line != "room_changes=()"]
        return "Scene(\n" + "".join(f"    {line},\n" for line in shown) + ")"

    def _repr_html_(self) -> str:
        return scene_html(self)

    @property
    def dimension(self) -> int:
        """2 or 3."""
        return self.region.dimension

    @property
    def center(self) -> Array:
        """Of the region, in metres."""
        return np.array(self.region.center)

    @property
    def scored_points(self) -> Array:
        """Where noise reduction is scored: `scoring_points` if given, or else the region's grid.

        These are the points at the start, less those inside a scatterer. `scoring_at` gives them for later.
        """
        return self._scoring.points

    @property
    def scored_zones(self) -> dict[str, Array]:
        """For each zone, its indices into `scored_points`. A plain region has none."""
        return self._scoring.zones

    @property
    def scoring_shares(self) -> Array | None:
        """How much each of `scored_points` counts, with a mean of 1. None if there are no zones."""
        return point_shares(self.region, self.scored_zones, len(self.scored_points))

    def scoring_at(self, iteration: float) -> Scoring:
        """The `region`, and the scored `points`, `zones` and `shares`, at an iteration.

        Heads have carried their zones along by then, and the points that a scatterer covers are left out.
        """
        has_changed = any(change.iteration <= iteration for change in self.room_changes)
        return later_scoring(self, iteration) if has_changed else first_scoring(self)

    def heads_at(self, iteration: float) -> tuple[RigidSphere, ...]:
        """The rigid spheres of `acoustics`, each as it is placed and turned at an iteration."""
        return self._heads[bisect.bisect_right(self.room_changes, iteration, key=lambda change: change.iteration)]

    @cached_property
    def _heads(self) -> list[tuple[RigidSphere, ...]]:
        """At the start, and after each change."""
        heads = [self.acoustics.rigid_spheres]
        for change in self.room_changes:
            heads.append(followed(heads[-1], change.acoustics.rigid_spheres))
        return heads

    @cached_property
    def _scoring(self) -> _Scoring:
        zones = zones_of(self.region)
        if self.scoring_points is None and isinstance(self.region, Zones):
            grids = [zone.scoring_points for zone in zones.values()]
            points = np.vstack(grids)
            owners = np.repeat(np.arange(len(grids)), [len(grid) for grid in grids])
            members = [owners == index for index in range(len(grids))]
        else:
            points = self.region.scoring_points if self.scoring_points is None else self.scoring_points
            members = [zone.contains(points) for name, zone in zones.items() if name]
        is_kept = ~self.acoustics.is_solid(points)
        points = points[is_kept]
        points.flags.writeable = False
        indices = {name: np.flatnonzero(each[is_kept]) for name, each in zip(zones, members, strict=False)}
        return _Scoring(points, indices)

    def is_ever_solid(self, points: Array) -> Array:
        """Whether each point is inside a scatterer at some time."""
        models = self.acoustics, *(change.acoustics for change in self.room_changes)
        return np.any([model.is_solid(points) for model in models], axis=0)

    @property
    def arrays(self) -> dict[str, MicrophoneArray | LoudspeakerArray]:
        """By what one of their elements is called."""
        return {"microphone": self.microphones, "loudspeaker": self.loudspeakers, **reference_arrays(self)}

    @property
    def has_hum(self) -> bool:
        """Whether a source has a level for each of some tones. The frequencies of a tonal run then sound together."""
        return any(source.is_hum for source in self.noise)

    @property
    def has_levels(self) -> bool:
        """Whether pressures are in pascals."""
        return self.noise[0].has_level

    @property
    def has_positions(self) -> bool:
        """False for paths that were measured without them."""
        return self.acoustics.has_positions

    @property
    def point_sources(self) -> list[NoiseSource]:
        """The primary sources that are not waves."""
        return [source for source in self.noise if isinstance(source, NoiseSource)]

    @property
    def recorded_noise(self) -> RecordedNoise | None:
        """The `noise`, if it is a recording."""
        return self.noise[0] if isinstance(self.noise[0], RecordedNoise) else None

    @property
    def is_scored_at_microphones(self) -> bool:
        """Whether every scored point is an error microphone, so that results say nothing of any other place."""
        return bool(KDTree(self.microphones.positions).query(self.scored_points)[0].max() < _SAME_PLACE)

    @property
    def signal_count(self) -> int:
        """The number of signals of the primary noise: one for each source, or for each of its waves."""
        return sum(source.components for source in self.noise)

    @property
    def reference_count(self) -> int:
        """The number of reference signals."""
        return connected_sensors(self)[-1].channels.stop

    @property
    def has_internal_model(self) -> bool:
        """Whether control is by feedback, alone or beside feedforward."""
        return any(isinstance(each, InternalModel) for each in self.references)

    @property
    def has_random_amplitudes(self) -> bool:
        """Whether the sources get a new amplitude at each iteration."""
        return self.signal_count > 1 if self.amplitudes is None else self.amplitudes == "random"

    @property
    def is_coherent(self) -> bool:
        """Whether there are several sources, whose pressures add rather than their powers."""
        return self.signal_count > 1 and not self.has_random_amplitudes

    @property
    def source_mixing(self) -> Array | None:
        """The matrix that makes the sources' signals from independent ones. None without a `coherence`."""
        return None if self.coherence is None else mixing_matrix(self.coherence, self.noise)

    @property
    def identification_scenes(self) -> list["Scene"]:
        """The scene in each condition of its `identification_noise`, or else itself."""
        if self.identification_noise is None:
            return [self]
        unset = {"identification_noise": None, "references": None, "feedback": None}
        # How the scene's own sources are related holds for a condition with as many.
        of_other_sources = unset | {"amplitudes": None, "coherence": None}
        return [
            self.replace(noise=each, **(unset if len(each) == len(self.noise) else of_other_sources))
            for each in self.identification_noise
        ]

    @property
    def change_iterations(self) -> list[int]:
        """The iterations at which a source moves or the room changes."""
        hops = {hop for source in self.point_sources if source.motion for hop in source.motion.hops}
        return sorted(hops | {change.iteration for change in self.room_changes})

    def acoustics_at(self, iteration: float) -> Acoustics:
        """The true acoustics at an iteration, after any `room_changes`."""
        passed = [change.acoustics for change in self.room_changes if change.iteration <= iteration]
        return passed[-1] if passed else self.acoustics

    def source_positions(self, *, seed: int = 0, trial: int | None = None, iteration: float = 0) -> Array:
        """The true position of each point source in a trial, or without `trial` the unperturbed one."""
        positions = np.empty((len(self.point_sources), self.dimension))
        for index, source in enumerate(self.point_sources):
            positions[index] = source.position_at(iteration)
            if trial is not None and source.perturbation is not None:
                generator = keyed_generator(seed, f"perturbation {index}", trial=trial)
                nominal = np.array(source.position)
                positions[index] += source.perturbation.draw(nominal, self.center, generator) - nominal
        return positions

    @property
    def exterior_points(self) -> Array | None:
        """The points of the `exterior` shell."""
        if self.exterior is None:
            return None
        farthest = np.linalg.norm(self.loudspeakers.positions - self.center, axis=1).max()
        radius = self.exterior.radius or _EXTERIOR_RADIUS * farthest
        if radius <= farthest:
            raise ValueError(f"the exterior radius is {radius:g} m; give more than {farthest:.3g} m")
        points = self.center + radius * geometry.even_directions(self.exterior.count, self.dimension)
        to_sources = np.linalg.norm(points[:, None] - self.source_positions(), axis=2)
        usable = (to_sources > _SOURCE_CLEARANCE).all(axis=1)
        for acoustics in (self.acoustics, *(change.acoustics for change in self.room_changes)):
            usable &= acoustics.contains(points)
        if not usable.any():
            raise ValueError(
                f"the acoustics cover no point of the exterior shell at {radius:.3g} m; "
                "give a smaller radius, or exterior=None"
            )
        return points[usable]


def _several(name: str, value: Any, kind: Any, remedy: str) -> tuple[Any, ...]:
    items = tuple(value) if isinstance(value, list | tuple) else (value,)
    for index, item in enumerate(items):
        checks.instance(f"{name}[{index}]", item, kind, remedy)
    return items
