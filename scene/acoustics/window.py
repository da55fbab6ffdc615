"""An open window in a thin rigid wall.

The wall does not disturb the part of a field that is even in x. So with σ = 1 if a receiver r and a source r₀ lie on
the same side, -1 if not, and 0 if either is in the opening,

    H(r, r₀) = G(r, r₀) + σ D(r, r₀)        D = G′(r, r₀) - g(r)ᵀ S⁻¹ g(r₀)

G is the free field, G′ is the same with the two points put on opposite sides, and S and g are those of `aperture.py`.
Without an opening, D would be G′, which gives an image on one side and silence on the other.

D vanishes when either point is in the opening. The basis cannot show that if both points are nearer to it than the
basis resolves. So the value that D gets at the nearest point of the opening is its error there, and it is taken off,
with the weight exp(-κd) for the distance d and the resolution κ. The nearer of the two points counts for more in that.
This correction is the project's own.
"""

import copy
import math
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from typing import ClassVar, NamedTuple, Self

import numpy as np
from scipy.spatial.distance import cdist

from ..base import checks
from ..base.checks import Array, point_text
from ..base.geometry import rectangle_corners, surrounding_box
from ..base.hooks import keeps_contract
from ..base.progress import counted
from ..base.threads import thread_map
from ..base.values import immutable
from .aperture import Aperture
from .free_field import FreeField
from .model import LARGE_OPENING, ON_SURFACE, Acoustics, check_sample_rate, units_remedy
from .sampling import FOLDED, LEAD, Spectra

_POINTS_AT_ONCE = 512
_TINY_LENGTH = 1e-9  # m, which keeps divisions finite


@dataclass(frozen=True)
class Tuning:
    """All are pure numbers."""

    # A side of the half length a gets this many functions for each radian of ka, and the spare ones. Tuned on windows
    # of 0.3 to 2 m: twice as many change the field by about -50 dB.
    orders_per_radian: float = 1.2
    spare_orders: float = 12.0
    # Orders are multiples of this, so that many frequencies share a basis.
    order_step: int = 4
    # The most functions, which a frequency then takes about a second for, and the most along one side.
    most_functions: int = 72**2
    most_orders: int = 160
    # The functions up to which impulse responses take seconds, and from which on they take minutes. Set by hand.
    quick_functions: int = 24**2
    slow_functions: int = 40**2
    # The largest ratio of the sides. Set by hand, to bound the work.
    largest_aspect: float = 20.0
    # κd up to which a point's error is taken off. Derived: its weight is then -80 dB.
    corrected_reach: float = 9.0
    # The power of the two distances' ratio that shares the correction out. Set by hand: the nearer point takes most.
    share_exponent: int = 4
    # The crossings of the opening that sound makes between its edges until it is -60 dB. Tuned on the same windows.
    crossings: float = 5.0


TUNING = Tuning()


class _Points(NamedTuple):
    """Some points, followed by the nearest points of the opening for those that are `near` to it."""

    positions: Array
    gaps: Array  # d, of the points proper
    near: Array

    @classmethod
    def of(cls, points: Array, aperture: Aperture) -> Self:
        nearest = aperture.nearest(points)
        gaps = np.linalg.norm(points - nearest, axis=1) + _TINY_LENGTH
        near = np.flatnonzero(gaps * aperture.resolution < TUNING.corrected_reach)
        return cls(np.vstack([points, nearest[near]]), gaps, near)


class _Incident(NamedTuple):
    """The sound of some sources, at a wavenumber."""

    points: _Points
    projections: Callable[[float], Array]  # g
    across: Callable[[Array, float], Array]  # G′ to some receivers


@immutable
class Window(Acoustics):
    """A rectangular opening, centred on the origin, in a thin rigid wall at x = 0, with open air on both sides.

    Outside is x < 0, which is where diffuse noise comes from. The level of a wave is that of the incident sound alone.
    Transducers may stand in the opening or on its edge. On the wall, put them a millimetre to their side.

    Parameters
    ----------
    width, height
        Along y and z, in metres.
    refinement
        A factor on the number of functions along each side that make up the velocity in the opening. Raise it to
        check a result. It lowers the `valid_band`.
    speed_of_sound, temperature
        In m/s, or set by the air's temperature in °C.

    References
    ----------
    C. J. Bouwkamp, "Diffraction theory", Reports on Progress in Physics 17, 35-100, 1954.

    Examples
    --------
    >>> through = Window(width=0.6, height=0.6).transfer([(-3, 0, 0)], [(2, 0, 0)], [100, 400])
    >>> abs(through.values.ravel()).round(4)
    array([0.003 , 0.0056])
    """

    shares_work_across_frequencies: ClassVar[bool] = True
    admits_scatterers: ClassVar[bool] = False

    width: float
    height: float
    _: KW_ONLY
    refinement: float = 1.0

    def __post_init__(self) -> None:
        super().__post_init__()
        self._store(
            width=checks.number("width", self.width, above=0),
            height=checks.number("height", self.height, above=0),
            refinement=checks.number("refinement", self.refinement, at_least=0.5, at_most=2.5),
        )
        if self._half_sides.max() > TUNING.largest_aspect * self._half_sides.min():
            raise ValueError(
                f"the window is {self.width:g} x {self.height:g} m, but one side may be at most "
                f"{TUNING.largest_aspect:g} times the other; give both in metres"
            )

    @property
    def _half_sides(self) -> Array:
        return np.array([self.width, self.height]) / 2

    def _wanted_orders(self, wavenumber: float) -> Array:
        # The long side of a slit needs more, to resolve its ends.
        spare = TUNING.spare_orders * np.sqrt(self._half_sides / self._half_sides.min())
        return self.refinement * (TUNING.orders_per_radian * wavenumber * self._half_sides + spare)

    def _orders(self, wavenumber: float) -> tuple[int, int]:
        along_y, along_z = TUNING.order_step * np.ceil(self._wanted_orders(wavenumber) / TUNING.order_step)
        return int(along_y), int(along_z)

    @property
    def valid_band(self) -> tuple[float, float]:
        return 0.0, self._highest_frequency(TUNING.most_functions)

    @property
    def _remedy_for_units(self) -> str | None:
        if max(self.width, self.height) < LARGE_OPENING:
            return None
        return units_remedy(self, (self.width, self.height))

    @property
    def _quick_rate(self) -> float:
        # Spare functions alone may pass the limit, but the extension needs an octave in which the window is large.
        one_wavelength_across = self.speed_of_sound / math.sqrt(self.width * self.height)  # Hz
        return 2 * max(self._highest_frequency(TUNING.quick_functions), math.ceil(2 * one_wavelength_across))

    @property
    def _slow_rate(self) -> float:
        """The sample rate in Hz from which on impulse responses take minutes."""
        return 2 * self._highest_frequency(TUNING.slow_functions)

    def _highest_frequency(self, functions: int) -> float:
        """In Hz, that so many functions resolve."""
        # The orders are linear in the wavenumber.
        least = self._wanted_orders(0)
        slopes = self._wanted_orders(1) - least
        by_functions = np.roots([slopes.prod(), slopes @ least[::-1], least.prod() - functions]).max()
        wavenumber = min(by_functions, np.min((TUNING.most_orders - least) / slopes))
        return float(math.floor(wavenumber * self.speed_of_sound / (2 * math.pi)))

    def _is_beside_opening(self, points: Array) -> Array:
        return np.max(np.abs(points[:, 1:]) - self._half_sides, axis=1) > ON_SURFACE

    def clearance(self, points: Array) -> Array:
        to_edge = np.maximum((self._half_sides - np.abs(points[:, 1:])).min(axis=1), 0)
        return np.hypot(points[:, 0], to_edge)

    @keeps_contract
    def contains(self, points: Array) -> Array:
        return (np.abs(points[:, 0]) > ON_SURFACE) | ~self._is_beside_opening(points)

    def check_receivers(self, positions: Array, label: str) -> None:
        if positions.shape[1] != 3:
            raise ValueError(f"{label.format(0)} is 2-D, but a Window is 3-D; give 3 coordinates")
        is_in_wall = ~Window.contains(self, positions)
        if is_in_wall.any():
            index = is_in_wall.argmax()
            raise ValueError(
                f"{label.format(index)} at {point_text(positions[index])} is in the wall, which has air on both "
                "sides; move it a millimetre to the side that it is on, or into the opening"
            )
        super().check_receivers(positions, label)

    def settled(self, nominal: Array, displaced: Array) -> Array:
        has_crossed = self._is_beside_opening(nominal) & (nominal[:, 0] * displaced[:, 0] <= 0)
        return np.column_stack([np.where(has_crossed, nominal[:, 0], displaced[:, 0]), displaced[:, 1:]])

    def anchored(self, points: Array, anchors: Array) -> Self:
        """A point of a transducer on the wall may lie in it or behind it, and then stands for its mirror image."""
        on_wall = self._is_beside_opening(anchors)
        sides = {
            point.tobytes(): np.sign(anchor[0]) for point, anchor in zip(points[on_wall], anchors[on_wall], strict=True)
        }
        other = copy.copy(self)
        other._store(_sides=vars(self).get("_sides", {}) | sides)
        return other

    def _on_their_sides(self, points: Array) -> Array:
        sides = vars(self).get("_sides")
        if not sides:
            return points
        moved = points.copy()
        for point, original in zip(moved, points, strict=True):
            if (side := sides.get(original.tobytes())) is not None:
                point[0] = side * max(abs(point[0]), _TINY_LENGTH)
        return moved

    @keeps_contract
    def transfer_array(self, sources: Array, receivers: Array, frequencies: Array) -> Array:
        sources = self._on_their_sides(sources)
        receivers = self._on_their_sides(receivers)
        direct = FreeField(speed_of_sound=self.speed_of_sound).transfer_array(sources, receivers, frequencies)
        return direct + self._diffracted(sources, receivers, frequencies)

    def _diffracted(self, sources: Array, receivers: Array, frequencies: Array) -> Array:
        """σ D."""
        sides = np.outer(np.sign(receivers[:, 0]), np.sign(sources[:, 0]))
        if not sides.any():
            return np.zeros((len(frequencies), *sides.shape))
        return sides * self._odd_part(lambda aperture: _from_points(sources, aperture), receivers, frequencies)

    def plane_wave_array(self, directions: Array, receivers: Array, frequencies: Array) -> Array:
        sides = np.outer(np.sign(receivers[:, 0]), np.sign(directions[:, 0]))
        odd_part = self._odd_part(lambda aperture: _from_waves(directions, aperture), receivers, frequencies)
        return super().plane_wave_array(directions, receivers, frequencies) + sides * odd_part

    def _odd_part(self, incident_for: Callable[[Aperture], _Incident], receivers: Array, frequencies: Array) -> Array:
        """D, as (frequency, receiver, source)."""
        wavenumbers = 2 * np.pi * frequencies / self.speed_of_sound
        orders = [self._orders(each) for each in wavenumbers]
        fields: dict[int, Array] = {}
        for shared in counted(dict.fromkeys(orders), len(set(orders)), "window"):
            aperture = Aperture(self._half_sides, shared)
            indices = [index for index, each in enumerate(orders) if each == shared]
            found = _odd_part_in_basis(aperture, incident_for(aperture), receivers, wavenumbers[indices])
            fields.update(zip(indices, found, strict=True))
        return np.array([fields[index] for index in range(len(orders))])

    def response_length(self, sources: Array, receivers: Array, sample_rate: float) -> int:
        check_sample_rate(self, sample_rate)
        longest_way = np.linalg.norm(sources, axis=1).max() + np.linalg.norm(receivers, axis=1).max()
        return max(math.ceil((longest_way / self.speed_of_sound + self._ringing) * sample_rate) + 2 * LEAD, FOLDED)

    @property
    def _ringing(self) -> float:
        """In seconds."""
        return TUNING.crossings * math.hypot(self.width, self.height) / self.speed_of_sound

    @keeps_contract
    def response_array(self, sources: Array, receivers: Array, sample_rate: float, taps: int) -> Array:
        sources = self._on_their_sides(sources)
        receivers = self._on_their_sides(receivers)
        length = self.response_length(sources, receivers, sample_rate)
        spectra = Spectra(length, sample_rate)
        # The direct sound goes the same way, since behind the wall the two parts nearly cancel.
        whole = spectra.responses(
            Window.transfer_array(self, sources, receivers, spectra.frequencies), min(length, taps)
        )
        return np.pad(whole, [(0, 0), (0, 0), (0, taps - whole.shape[-1])])

    @property
    def carries_plane_waves(self) -> bool:
        return True

    @property
    def open_side(self) -> Array:
        return np.array([-1.0, 0.0, 0.0])

    def plane_wave_tail(self, receivers: Array) -> float:
        return 2 * float(np.linalg.norm(receivers, axis=1).max()) / self.speed_of_sound + self._ringing

    @property
    def path_count(self) -> float:
        return 300  # set by hand: a pair takes about as long as so many images

    def outlines_around(self, points: Array) -> list[Array]:
        """Four pieces, around the opening."""
        half_width, half_height = self._half_sides
        low, high = surrounding_box(np.vstack([points, *self.opening_outlines()]))
        pieces = [
            ((low[1], low[2]), (-half_width, high[2])),
            ((half_width, low[2]), (high[1], high[2])),
            ((-half_width, low[2]), (half_width, -half_height)),
            ((-half_width, half_height), (half_width, high[2])),
        ]
        return [rectangle_corners((0, *first), (0, *last), axis=0, at=0.0) for first, last in pieces]

    def opening_outlines(self) -> list[Array]:
        return [rectangle_corners((0, *-self._half_sides), (0, *self._half_sides), axis=0, at=0.0)]


def _projector(points: Array, aperture: Aperture) -> Callable[[float], Array]:
    """g of point sources, at any wavenumber."""
    static = aperture.static_projections(points)
    distances = aperture.distances(points)
    return lambda wavenumber: static + aperture.dynamic_projections(distances, wavenumber)


def _on_side(points: Array, side: int) -> Array:
    return np.column_stack([side * np.abs(points[:, 0]), points[:, 1:]])


def _from_points(sources: Array, aperture: Aperture) -> _Incident:
    points = _Points.of(sources, aperture)

    def across(receivers: Array, wavenumber: float) -> Array:
        distances = cdist(_on_side(receivers, 1), _on_side(points.positions, -1)) + _TINY_LENGTH**2
        return np.exp(-1j * wavenumber * distances) / (4 * np.pi * distances)

    return _Incident(points, _projector(points.positions, aperture), across)


def _from_waves(directions: Array, aperture: Aperture) -> _Incident:
    _, towards_y, towards_z = directions.T[:, :, None, None]
    leads = towards_y * aperture.nodes[0][:, None] + towards_z * aperture.nodes[1]
    return _Incident(
        _Points(directions, np.full(len(directions), np.inf), np.empty(0, int)),
        lambda wavenumber: aperture.projected(np.exp(1j * wavenumber * leads)),
        lambda receivers, wavenumber: np.exp(1j * wavenumber * _on_side(receivers, 1) @ _on_side(directions, -1).T),
    )


def _odd_part_in_basis(aperture: Aperture, incident: _Incident, receivers: Array, wavenumbers: Array) -> Array:
    """D in one basis, as (frequency, receiver, source)."""
    solutions = list(thread_map(lambda each: aperture.solved(incident.projections(each), each), wavenumbers))

    def of_piece(start: int) -> Array:
        points = _Points.of(receivers[start : start + _POINTS_AT_ONCE], aperture)
        projections = _projector(points.positions, aperture)

        def at(index: int) -> Array:
            radiated = np.tensordot(projections(wavenumbers[index]), solutions[index], axes=([1, 2], [1, 2]))
            field = incident.across(points.positions, wavenumbers[index]) - radiated
            return _corrected(field, points, incident.points, aperture.resolution)

        return np.array(list(thread_map(at, range(len(wavenumbers)))))

    return np.concatenate([of_piece(start) for start in range(0, len(receivers), _POINTS_AT_ONCE)], axis=1)


def _corrected(field: Array, receivers: _Points, sources: _Points, resolution: float) -> Array:
    """D between the points proper, from that between all `positions`."""
    rows, columns = len(receivers.gaps), len(sources.gaps)
    shares = 1 / (1 + (receivers.gaps[:, None] / sources.gaps) ** TUNING.share_exponent)  # of the receivers
    of_receivers = shares * np.exp(-resolution * receivers.gaps)[:, None]
    of_sources = (1 - shares) * np.exp(-resolution * sources.gaps)
    corrected = field[:rows, :columns].copy()
    corrected[receivers.near] -= of_receivers[receivers.near] * field[rows:, :columns]
    corrected[:, sources.near] -= of_sources[:, sources.near] * field[:rows, columns:]
    return corrected
