"""Microphone and loudspeaker arrays."""

import numbers
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY
from pathlib import Path
from typing import Any, ClassVar, Self, TypedDict, Unpack

import numpy as np

from ..acoustics.model import Acoustics
from ..base import checks, geometry
from ..base.annotations import Checked, Numbers, Positions, Rotation, default
from ..base.channel_numbers import are_channel_numbers
from ..base.checks import Array
from ..base.files import FilePath, replacing
from ..base.sound_pressure_level import point_strength
from ..base.values import Value, immutable
from ..readers.positions import read_positions
from ..regions.shapes import Region
from . import surfaces
from .directivity import Directivity
from .frequency_response import FrequencyResponse
from .tolerance import Tolerance

MAX_ELEMENTS = 100_000


class ArrayOptions(TypedDict, total=False):
    snr_db: float | None
    on_head: bool | Sequence[bool | None] | None
    tolerance: Tolerance | Sequence[Tolerance | None] | None
    response: FrequencyResponse | Sequence[FrequencyResponse | None] | None
    directivity: Directivity | Sequence[Directivity | None] | None
    facing: Numbers | Positions | None
    max_level_db: float | Sequence[float | None] | None


@immutable
class _PositionArray(Value):
    """The builders pass further keywords, such as `snr_db`, on to the class."""

    # What may be given once for all elements, or as a list with one for each.
    _PER_ELEMENT: ClassVar[dict[str, tuple[Any, str]]] = {
        "tolerance": (Tolerance, "Tolerance(gain_db=1)"),
        "response": (FrequencyResponse, "Driver(60) or a ResponseCurve"),
        "directivity": (Directivity, "FirstOrder(0.5) or Piston(0.08)"),
    }

    positions: Checked[Positions, Array]
    _: KW_ONLY
    tolerance: Tolerance | Sequence[Tolerance | None] | None = None
    response: FrequencyResponse | Sequence[FrequencyResponse | None] | None = None
    directivity: Directivity | Sequence[Directivity | None] | None = None
    facing: Checked[Numbers | Positions | None, Array | None] = default(None)

    def __post_init__(self) -> None:
        self._store(positions=checks.positions("positions", self.positions))
        for name, (kind, example) in self._PER_ELEMENT.items():
            given = getattr(self, name)
            if isinstance(given, list | tuple | np.ndarray):
                given = tuple(given)
                self._store(**{name: given})
                self._check_count(name, len(given))
            items = given if isinstance(given, tuple) else (given,)
            for item in items:
                checks.instance(name, item, kind | None, f"{example}, or a list with one for each element")
        if self.facing is not None:
            is_one = np.ndim(self.facing) == 1
            facing = checks.positions("facing", [self.facing] if is_one else self.facing, (self.dimension,))
            if self.directivity is None or not facing.any():
                raise ValueError("facing needs a directivity, and a direction such as (1, 0, 0); give both")
            self._check_count("facing", len(self) if is_one else len(facing))
            self._store(facing=facing[0] if is_one else facing)

    def _check_count(self, name: str, count: int) -> None:
        if count != len(self):
            raise ValueError(f"{name} has {count} entries for {len(self)} elements; give one for each, or one for all")

    def each(self, name: str) -> tuple[Any, ...]:
        """A setting such as "tolerance", for each element."""
        given = getattr(self, name)
        return given if isinstance(given, tuple) else (given,) * len(self)

    @property
    def _facings(self) -> Array:
        """Zeros stand for the default."""
        return np.broadcast_to(0.0 if self.facing is None else self.facing, self.positions.shape)

    def _settings(self) -> dict[str, Any]:
        optional = (*self._PER_ELEMENT, "facing")
        return {name: each for name, each in super()._settings().items() if each is not None or name not in optional}

    def __len__(self) -> int:
        return len(self.positions)

    @property
    def dimension(self) -> int:
        """2 or 3."""
        return self.positions.shape[1]

    @classmethod
    def _with_options(cls, positions: Array, options: Mapping[str, Any]) -> Self:
        return cls(positions, **options)

    @classmethod
    def square_ring(
        cls,
        count: int,
        side: float,
        *,
        heights: float | Numbers | None = (0.0,),
        stagger: float = 0.0,
        offset: float = 0.5,
        **options: Unpack[ArrayOptions],
    ) -> Self:
        """`count` elements per height along a square's border; `heights=None` makes it 2-D.

        They run anticlockwise in equal steps, starting `offset` steps after the corner (-, -).
        Every second one moves `stagger` metres outwards.
        """
        ring = geometry.square_border(
            _count(count),
            checks.number("side", side, above=0),
            checks.number("stagger", stagger),
            checks.number("offset", offset),
        )
        return cls._with_options(_at_heights(ring, heights), options)

    @classmethod
    def circular_ring(
        cls,
        count: int,
        radius: float,
        *,
        heights: float | Numbers | None = (0.0,),
        stagger: float = 0.0,
        offset: float = 0.0,
        **options: Unpack[ArrayOptions],
    ) -> Self:
        """As `square_ring`, on a circle, starting `offset` steps after the +x axis."""
        directions = geometry.circle_directions(_count(count), checks.number("offset", offset))
        return cls._with_options(_at_heights(_staggered(directions, radius, stagger), heights), options)

    @classmethod
    def sphere(cls, count: int, radius: float, *, stagger: float = 0.0, **options: Unpack[ArrayOptions]) -> Self:
        """`count` elements spread evenly over a sphere, every second one `stagger` metres further out."""
        return cls._with_options(_staggered(geometry.even_directions(_count(count), 3), radius, stagger), options)

    @classmethod
    def grid(cls, counts: Numbers, size: Numbers, **options: Unpack[ArrayOptions]) -> Self:
        """A regular grid with `counts` elements along sides of length `size`, faces included."""
        lengths = checks.vector("size", size)
        checked = geometry.grid_counts("counts", counts, len(lengths), at_most=MAX_ELEMENTS)
        return cls._with_options(geometry.grid_points(lengths, checked), options)

    @classmethod
    def on_walls(
        cls,
        room: Acoustics,
        spacing: float,
        *,
        walls: str | Sequence[str] | None = None,
        inset: float = 0.0,
        **options: Unpack[ArrayOptions],
    ) -> Self:
        """A grid on the surfaces of a `room`, at most `spacing` metres apart, and `inset` metres into the air.

        `walls` chooses among "ceiling", "floor", "walls" (the upright ones) and the room's own names, such as "west".
        """
        return cls._with_options(surfaces.wall_points(room, spacing, walls, inset), options)

    @classmethod
    def on_rectangle(
        cls,
        corner: Numbers,
        first_side: Numbers,
        second_side: Numbers | None = None,
        *,
        spacing: float,
        **options: Unpack[ArrayOptions],
    ) -> Self:
        """A grid at most `spacing` metres apart, on the rectangle whose sides run from `corner` as two vectors.

        With one side it is a line, such as a pillar. The positions are the centres of equal cells.
        """
        return cls._with_options(surfaces.rectangle_points(corner, first_side, second_side, spacing), options)

    @classmethod
    def around(cls, region: Region, distance: float, *, spacing: float, **options: Unpack[ArrayOptions]) -> Self:
        """Positions on all sides of a `region`, `distance` metres outside it and at least `spacing` apart."""
        return cls._with_options(surfaces.points_around(region, distance, spacing), options)

    @classmethod
    def from_file(
        cls,
        path: FilePath,
        *,
        unit: str | None = None,
        decimal: str | None = None,
        columns: Sequence[str] | None = None,
        sheet: str | None = None,
        **options: Unpack[ArrayOptions],
    ) -> Self:
        """Positions from a text table, a pasted array, an .xlsx or .npy file, or an Acoular geometry.

        `unit` (such as "mm") serves a file that states none, and `decimal` ("." or ",") one that is ambiguous.
        `columns` names each column in order, as in ("channel", "x", "y") or ("azimuth_deg", "elevation_deg",
        "radius"). `sheet` chooses among those of a workbook.
        """
        return cls._with_options(
            read_positions(path, unit=unit, decimal=decimal, columns=columns, sheet=sheet), options
        )

    def to_file(self, path: FilePath) -> None:
        """Write the positions as a CSV table in metres, which `from_file` reads back exactly."""
        if Path(path).suffix.lower() not in (".csv", ".txt"):
            raise ValueError(f"the table's path is {path}; give a name that ends in .csv")
        if are_channel_numbers(self.positions):
            raise ValueError("these paths have no positions; their channels are array.positions[:, 0]")
        rows = [[f"{axis} (m)" for axis in "xyz"[: self.dimension]]]
        rows += [[np.format_float_positional(each + 0.0, trim="0") for each in row] for row in self.positions]
        with replacing(path) as scratch:
            scratch.write_text("".join(",".join(row) + "\n" for row in rows), encoding="utf-8")

    def take(self, indices: Numbers) -> Self:
        """The elements at some `indices`, or where a mask is true, each with its own settings."""
        given = np.atleast_1d(np.asarray(indices))
        if given.dtype == bool and given.shape == (len(self),):
            given = np.flatnonzero(given)
        if given.ndim != 1 or not given.size:
            raise ValueError(f"indices is {checks.brief(indices)}, which chooses nothing; give a list such as [0, 2]")
        limits = {"at_least": -len(self), "at_most": len(self) - 1}
        chosen = [checks.whole_number("an index", each, **limits) for each in given.tolist()]
        own: dict[str, Any] = {"positions": self.positions[chosen]}
        for name in self._PER_ELEMENT:
            each = getattr(self, name)
            if isinstance(each, tuple):
                own[name] = tuple(each[index] for index in chosen)
        if self.facing is not None and self.facing.ndim == 2:
            own["facing"] = self.facing[chosen] if self.facing[chosen].any() else None
        return self.replace(**own)

    def spread(self, count: int) -> Self:
        """`count` of the elements, evenly spread: each is the farthest from those before."""
        count = checks.whole_number("count", count, at_most=len(self))
        return self.take(np.sort(geometry.farthest_first(self.positions, count)))

    def moved(self, offset: Numbers) -> Self:
        """The array shifted by `offset`, in metres."""
        return self.replace(positions=self.positions + checks.vector("offset", offset, (self.dimension,)))

    def rotated(self, rotation: Rotation) -> Self:
        """The array turned about the scene's origin."""
        turn = geometry.rotation_matrix(rotation, self.dimension).T
        return self.replace(positions=self.positions @ turn, facing=None if self.facing is None else self.facing @ turn)

    def __add__(self, other: Self) -> Self:
        """Both arrays as one."""
        checks.instance("the array to join", other, type(self), f"another {type(self).__name__}")
        if other.dimension != self.dimension:
            raise ValueError("one array is 2-D and the other 3-D; join arrays of the same dimension")
        joined: dict[str, Any] = {"positions": np.vstack([self.positions, other.positions]), "facing": None}
        for name in self._PER_ELEMENT:
            both = self.each(name) + other.each(name)
            joined[name] = both[0] if all(each is both[0] or each == both[0] for each in both) else both
        if self.facing is not None or other.facing is not None:
            joined["facing"] = np.vstack([self._facings, other._facings])
        if other.replace(**joined) != self.replace(**joined):
            raise ValueError(f"{self} and {other} differ in snr_db; make it equal with .replace(snr_db=...)")
        return self.replace(**joined)


@immutable
class MicrophoneArray(_PositionArray):
    """Microphones. The builders pass keywords on to the class.

    Parameters
    ----------
    positions
        (n, 3) or (n, 2), in metres.
    snr_db
        Sets their sensor noise against the mean power of the primary noise at these microphones. By default
        they have none.
    tolerance, response, directivity, facing
        As for `LoudspeakerArray`.
    on_head
        Whether they move with the nearest head: one value for all, or a list with one for each. By default those on
        a head's surface do.

    Examples
    --------
    >>> MicrophoneArray.circular_ring(4, 0.2, snr_db=40).moved((0, 0, 1)).positions[0]
    array([0.2, 0. , 1. ])
    """

    _PER_ELEMENT: ClassVar[dict[str, tuple[Any, str]]] = _PositionArray._PER_ELEMENT | {
        "on_head": (bool | np.bool_, "True or False")
    }

    _: KW_ONLY
    snr_db: float | None = None
    on_head: bool | Sequence[bool | None] | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.snr_db is not None:
            self._store(snr_db=checks.number("snr_db", self.snr_db, at_least=-100, at_most=400))

    @property
    def noise_ratio(self) -> float:
        """Sensor noise power over signal power."""
        return 0.0 if self.snr_db is None else 10 ** (-self.snr_db / 10)


@immutable
class LoudspeakerArray(_PositionArray):
    """Point sources, or line sources in 2-D. They may lie flush in a wall.

    Each keyword takes one value for all, or a list with one for each. The builders pass keywords on to the class.

    Parameters
    ----------
    positions
        (n, 3) or (n, 2), in metres.
    tolerance
        A `Tolerance`, by which each differs from its nominal sensitivity and position in a trial.
    response
        A `Driver` or a `ResponseCurve`.
    directivity, facing
        A `FirstOrder` pattern or a `Piston`, and the direction that it faces. By default, or for a row of
        zeros, that is out of the surface that it lies on, or else towards the region's centre.
    max_level_db
        The level of the loudest sine that it plays without clipping, in dB re 20 µPa at 1 m. It holds in the
        passband of its `response`, whatever that curve's scale, and follows the curve elsewhere.

    Examples
    --------
    >>> ring = LoudspeakerArray.square_ring(8, side=2.0, heights=(-0.1, 0.1), max_level_db=100)
    >>> len(ring + LoudspeakerArray([(0, 0, 1)]))
    17
    """

    _PER_ELEMENT: ClassVar[dict[str, tuple[Any, str]]] = _PositionArray._PER_ELEMENT | {
        "max_level_db": (numbers.Real, "a level such as 100")
    }

    _: KW_ONLY
    max_level_db: float | Sequence[float | None] | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        levels = [each if each is None else checks.level("max_level_db", each) for each in self.each("max_level_db")]
        self._store(max_level_db=tuple(levels) if isinstance(self.max_level_db, tuple) else levels[0])

    @property
    def limits(self) -> Array | None:
        """The largest rms value of a sine that drives each, or None if none has a limit."""
        if self.max_level_db is None:
            return None
        limits = np.full(len(self), np.inf)
        for index, (level, response) in enumerate(zip(self.each("max_level_db"), self.each("response"), strict=True)):
            if level is not None:
                # The level is that of the sound, so a more sensitive loudspeaker reaches it with less drive.
                limits[index] = point_strength(level if response is None else level - response.passband_db)
        return limits

    @property
    def peak_limits(self) -> Array | None:
        """The driving signal at which each clips."""
        return None if self.limits is None else np.sqrt(2) * self.limits


def _count(count: int) -> int:
    return checks.whole_number("count", count, at_most=MAX_ELEMENTS)


def _staggered(directions: Array, radius: float, stagger: float) -> Array:
    outwards = checks.number("stagger", stagger) * (np.arange(len(directions)) % 2)
    return directions * (checks.number("radius", radius, above=0) + outwards)[:, None]


def _at_heights(ring: Array, heights: Any) -> Array:
    if heights is None:
        return ring
    remedy = "give one or more heights in metres, or None for a 2-D ring"
    levels = np.atleast_1d(checks.real_array("heights", heights, remedy))
    if levels.ndim != 1 or levels.size == 0 or not np.isfinite(levels).all():
        raise ValueError(f"heights is {checks.brief(heights)}; {remedy}")
    return np.column_stack([np.tile(ring, (len(levels), 1)), np.repeat(levels, len(ring))])
