"""Heads and other rigid spheres in a sound field, by single scattering.

The field is that without the spheres, plus two parts for each sphere, both from `sphere_series`: the scattered direct
sound, by the series for a point source, and the scattered reflections, whose incident field is the room's minus the
free field, sampled inside the sphere.
"""

import copy
import math
from collections.abc import Callable, Sequence
from itertools import combinations
from typing import Any, ClassVar, Self

import numpy as np

from ..base import checks
from ..base.annotations import Checked
from ..base.checks import Array, point_text
from ..base.geometry import unit_vectors
from ..base.hooks import is_overridden, keeps_contract
from ..base.notices import warn
from ..base.values import immutable
from .air import USUAL_SPEED
from .free_field import FreeField
from .ground import Ground
from .model import Acoustics, responses_of, transfer_of
from .rigid_sphere import RigidSphere
from .sampling import LEAD, USABLE_BAND, Spectra
from .sphere_series import SampledScattering, scattered_from_points

_SURFACE = 1e-4  # m; this far inside still counts as on the surface
_TIERS = np.array([1, 2.5, 5, 10, 20, 40])  # of ka; a frequency's own tier sets the order, so others cannot change it
_MAX_KA = 1000  # in free field
_FAR = 1e6  # m, from where a point source's wave is plane
_NOTABLE_ECHO = 0.1  # of the incident amplitude: neglected multiple scattering above -20 dB gives a warning
_CREEPING_PATH = 14  # radii; a response leaves room for waves that creep about twice around the sphere
_RECEIVERS_AT_ONCE = 128


@immutable
class WithScatterers(Acoustics):
    """Other acoustics, with rigid spheres in them.

    Each sphere scatters the direct sound and all reflections, by the exact series. What it scatters goes straight to
    the receivers: its echoes off walls and off other spheres are neglected, and a run warns where they are not small.
    Microphones may lie on a surface. Points inside a sphere are not scored.

    Parameters
    ----------
    acoustics
        Free field or a simulated room.
    scatterers
        A `RigidSphere`, or a list of them.
    speed_of_sound, temperature
        They are those of `acoustics`; give them there.
    """

    shares_work_across_frequencies: ClassVar[bool] = True

    acoustics: Acoustics
    scatterers: Checked[RigidSphere | Sequence[RigidSphere], tuple[RigidSphere, ...]]

    def __post_init__(self) -> None:
        inner = self.acoustics
        checks.instance("acoustics", inner, Acoustics, "a model such as FreeField()")
        given: Any = self.scatterers
        spheres = tuple(given) if isinstance(given, list | tuple) else (given,)
        for index, sphere in enumerate(spheres):
            checks.instance(f"scatterers[{index}]", sphere, RigidSphere, "a RigidSphere(0.09, center=...)")
        if isinstance(inner, WithScatterers):
            spheres = inner.scatterers + spheres
            inner = inner.acoustics
        if not inner.is_continuous:
            raise ValueError(
                f"{type(inner).__name__} knows the field only where it was measured, so WithScatterers cannot add "
                "a sphere; measure with the head in place"
            )
        if not inner.admits_scatterers:
            raise ValueError(
                f"WithScatterers sends what a sphere scatters straight to all receivers, which does not hold in a "
                f"{type(inner).__name__}; leave the sphere out"
            )
        self._refuse_own_air(inner)
        for (first, one), (second, other) in combinations(enumerate(spheres), 2):
            if math.dist(one.center, other.center) < one.radius + other.radius - _SURFACE:
                raise ValueError(f"scatterers {first} and {second} overlap; move them apart, or make them smaller")
        for index, sphere in enumerate(spheres):
            inner.check_receivers(np.array([sphere.center]), f"the centre of scatterer {index}")
            if _to_walls(inner, sphere) < sphere.radius - _SURFACE:
                obstacle = "a wall; move it"
                if isinstance(inner, Ground):
                    obstacle = (
                        f"the ground, which is the plane z = 0; give its center a z of {sphere.radius:g} m or more"
                    )
                raise ValueError(f"scatterer {index} at {point_text(sphere.center)} reaches into {obstacle}")
        self._store(
            acoustics=inner, scatterers=spheres, speed_of_sound=inner.speed_of_sound, temperature=inner.temperature
        )

    def _refuse_own_air(self, inner: Acoustics) -> None:
        is_same_speed = self.speed_of_sound in (USUAL_SPEED, inner.speed_of_sound)
        if self.temperature not in (None, inner.temperature) or not is_same_speed:
            raise ValueError("WithScatterers has the air of its acoustics; give temperature or speed_of_sound to those")

    def replace(self, **changes: object) -> Self:
        air = {name: changes.pop(name) for name in ("speed_of_sound", "temperature") if name in changes}
        parts: dict[str, Any] = {"acoustics": self.acoustics, "scatterers": self.scatterers} | changes
        if air:
            parts["acoustics"] = parts["acoustics"].replace(**air)
        return type(self)(**parts)

    def _settings(self) -> dict[str, Any]:
        return {"acoustics": self.acoustics, "scatterers": self.scatterers}

    def _around(self, inner: Acoustics) -> Self:
        if inner is self.acoustics:
            return self
        other = copy.copy(self)
        other._store(acoustics=inner)
        return other

    @property
    def _has_echoes(self) -> bool:
        return not self.acoustics.is_free_field

    @keeps_contract
    def transfer_array(self, sources: Array, receivers: Array, frequencies: Array) -> Array:
        def echoes_at(probes: Array, frequencies: Array) -> Array:
            total = transfer_of(self.acoustics.for_probes(), sources, probes, frequencies)
            return total - self._free_field.transfer_array(sources, probes, frequencies)

        field = np.array(transfer_of(self.acoustics, sources, receivers, frequencies), complex)
        wavenumbers = 2 * np.pi * frequencies / self.speed_of_sound
        for sphere in self.scatterers:
            field += scattered_from_points(
                sphere.radius, sources - sphere.center, receivers - sphere.center, wavenumbers
            )
            if self._has_echoes:
                field += self._scattered_echoes(sphere, echoes_at, receivers, frequencies, len(sources))
        return field

    def _scattered_echoes(
        self,
        sphere: RigidSphere,
        echoes_at: Callable[[Array, Array], Array],
        receivers: Array,
        frequencies: Array,
        count: int,
    ) -> Array:
        """(frequency, receiver, source), of `count` fields that are given by `echoes_at(points, frequencies)`."""
        field = np.empty((len(frequencies), len(receivers), count), complex)
        wavenumbers = 2 * np.pi * frequencies / self.speed_of_sound
        tiers = np.searchsorted(_TIERS, wavenumbers * sphere.radius)
        for tier in np.unique(tiers):
            in_tier = tiers == tier
            scattering = SampledScattering(sphere.radius, _TIERS[tier])
            echoes = echoes_at(scattering.probes + sphere.center, frequencies[in_tier])
            field[in_tier] = scattering.scattered(echoes, receivers - sphere.center, wavenumbers[in_tier])
        return field

    @keeps_contract
    def response_array(self, sources: Array, receivers: Array, sample_rate: float, taps: int) -> Array:
        nyquist = np.array([sample_rate / 2])
        self._check_size(nyquist)
        if is_overridden(self.acoustics, Acoustics, "check_frequencies"):
            self.acoustics.check_frequencies(nyquist)
        responses = np.array(responses_of(self.acoustics, sources, receivers, sample_rate, taps))
        for sphere in self.scatterers:
            span = self._scattered_length(sphere, sources, receivers, sample_rate)
            short = Spectra(span, sample_rate)
            long = Spectra(taps + span, sample_rate)
            offsets = receivers - sphere.center
            to_wavenumber = 2 * np.pi / self.speed_of_sound
            direct = scattered_from_points(
                sphere.radius, sources - sphere.center, offsets, to_wavenumber * short.frequencies
            )
            responses[..., :span] += short.responses(direct, min(span, taps))
            if self._has_echoes:
                scattering = SampledScattering(sphere.radius, to_wavenumber * USABLE_BAND * sample_rate * sphere.radius)
                arguments = sources, scattering.probes + sphere.center, sample_rate, taps + 2 * LEAD
                echoes = long.of(
                    responses_of(self.acoustics.for_probes(), *arguments) - self._free_field.response_array(*arguments)
                )
                for start in range(0, len(receivers), _RECEIVERS_AT_ONCE):
                    rows = slice(start, start + _RECEIVERS_AT_ONCE)
                    responses[rows] += long.responses(
                        scattering.scattered(echoes, offsets[rows], to_wavenumber * long.frequencies), taps
                    )
        return responses

    def response_length(self, sources: Array, receivers: Array, sample_rate: float) -> int:
        lengths = [self._scattered_length(each, sources, receivers, sample_rate) for each in self.scatterers]
        return max([self.acoustics.response_length(sources, receivers, sample_rate), *lengths])

    def _scattered_length(self, sphere: RigidSphere, sources: Array, receivers: Array, sample_rate: float) -> int:
        creeping = _CREEPING_PATH * sphere.radius
        longest_path = sphere._heights(sources).max() + sphere._heights(receivers).max() + creeping
        return math.ceil(longest_path / self.speed_of_sound * sample_rate) + 3 * LEAD

    @property
    def _free_field(self) -> FreeField:
        return FreeField(speed_of_sound=float(self.speed_of_sound))

    @property
    def carries_plane_waves(self) -> bool:
        return self.acoustics.carries_plane_waves

    @property
    def open_side(self) -> Array | None:
        return self.acoustics.open_side

    def check_directions(self, directions: Array, label: str) -> None:
        self.acoustics.check_directions(directions, label)

    def plane_wave_tail(self, receivers: Array) -> float:
        centers = [sphere.center for sphere in self.scatterers]
        return super().plane_wave_tail(receivers) + self.acoustics.plane_wave_tail(np.vstack([receivers, *centers]))

    def plane_wave_array(self, directions: Array, receivers: Array, frequencies: Array) -> Array:
        def echoes_at(probes: Array, frequencies: Array) -> Array:
            total = self.acoustics.plane_wave_array(directions, probes, frequencies)
            return total - self._free_field.plane_wave_array(directions, probes, frequencies)

        field = self.acoustics.plane_wave_array(directions, receivers, frequencies)
        wavenumbers = 2 * np.pi * frequencies / self.speed_of_sound
        for sphere in self.scatterers:
            at_center = self._free_field.plane_wave_array(directions, np.array([sphere.center]), frequencies)
            far = 4 * np.pi * _FAR * np.exp(1j * wavenumbers * _FAR)[:, None, None]
            wave = scattered_from_points(sphere.radius, _FAR * directions, receivers - sphere.center, wavenumbers)
            field += at_center * far * wave
            if is_overridden(self.acoustics, Acoustics, "plane_wave_array"):
                field += self._scattered_echoes(sphere, echoes_at, receivers, frequencies, len(directions))
        return field

    def is_solid(self, points: Array) -> Array:
        solid = self.acoustics.is_solid(points)
        if points.shape[1] != 3:
            return solid
        for sphere in self.scatterers:
            solid = solid | (sphere._heights(points) < -_SURFACE)
        return solid

    @keeps_contract
    def contains(self, points: Array) -> Array:
        return self.acoustics.contains(points) & ~self.is_solid(points)

    def check_receivers(self, positions: Array, label: str) -> None:
        self._check_outside(positions, label)
        self.acoustics.check_receivers(positions, label)
        super().check_receivers(positions, label)

    def check_sources(self, positions: Array, label: str) -> None:
        self._check_outside(positions, label)
        self.acoustics.check_sources(positions, label)
        super().check_receivers(positions, label)

    def _check_outside(self, positions: Array, label: str) -> None:
        if positions.shape[1] != 3:
            raise ValueError(f"{label.format(0)} is 2-D, but spheres are 3-D; give 3 coordinates")
        for number, sphere in enumerate(self.scatterers):
            is_inside = sphere._heights(positions) < -_SURFACE
            if is_inside.any():
                index = is_inside.argmax()
                raise ValueError(
                    f"{label.format(index)} at {point_text(positions[index])} is inside scatterer {number}, the sphere "
                    f"of {sphere.radius:g} m at {point_text(sphere.center)}; move it onto its surface or further out"
                )

    @property
    def valid_band(self) -> tuple[float, float]:
        lowest, highest = self.acoustics.valid_band
        for sphere in self.scatterers:
            highest = min(highest, self._largest_ka * self.speed_of_sound / (2 * np.pi * sphere.radius))
        return lowest, highest

    @property
    def _largest_ka(self) -> float:
        return _TIERS[-1] if self._has_echoes else _MAX_KA

    @property
    def has_level_scale(self) -> bool:
        return self.acoustics.has_level_scale

    @property
    def rigid_spheres(self) -> tuple[RigidSphere, ...]:
        return self.scatterers

    @property
    def wall_names(self) -> tuple[str, ...]:
        return self.acoustics.wall_names

    def clearance(self, points: Array) -> Array:
        return self.acoustics.clearance(points)

    @keeps_contract
    def check_frequencies(self, frequencies: Array) -> None:
        self._check_size(frequencies)
        self.acoustics.check_frequencies(frequencies)
        super().check_frequencies(frequencies)

    def check_band(self, lowest: float, highest: float) -> None:
        self.acoustics.check_band(lowest, highest)

    def _check_size(self, frequencies: Array) -> None:
        largest = max((sphere.radius for sphere in self.scatterers), default=0)
        limit = self._largest_ka
        ka = 2 * np.pi * frequencies.max() / self.speed_of_sound * largest
        if ka > limit:
            raise ValueError(
                f"at {frequencies.max():g} Hz a sphere of {largest:g} m has ka = {ka:.0f}, past the limit of "
                f"{limit:g}; lower the frequency or the sample rate, or check that its radius is in metres"
            )

    def warn_about_data(self, highest_frequency: float, *, is_broadband: bool) -> None:
        self.acoustics.warn_about_data(highest_frequency, is_broadband=is_broadband)
        for index, sphere in enumerate(self.scatterers):
            ka = 2 * np.pi * highest_frequency / self.speed_of_sound * sphere.radius
            distances = {"a wall": 2 * _to_walls(self.acoustics, sphere)}  # to the sphere's image
            distances |= {
                f"scatterer {number}": math.dist(sphere.center, each.center)
                for number, each in enumerate(self.scatterers)
                if number != index
            }
            nearest = min(distances, key=distances.__getitem__)
            # At a distance r, the backscattered amplitude is 5/6 (ka)² a/r for ka ≪ 1, and a/(2r) for ka ≫ 1.
            echo = sphere.radius * min(5 / 6 * ka**2, 0.5) / distances[nearest]
            if echo > _NOTABLE_ECHO:
                warn(
                    f"scatterer {index} is so near {nearest} that sound between them, which is neglected, may reach "
                    f"{20 * math.log10(echo):.0f} dB at {highest_frequency:g} Hz; move it, or stay at lower frequencies"
                )

    def mounting_normals(self, points: Array) -> Array:
        normals = self.acoustics.mounting_normals(points)
        for sphere in self.scatterers:
            is_on = sphere._heights(points) <= _SURFACE
            normals[is_on] = unit_vectors(points[is_on] - sphere.center)
        return normals

    def settled(self, nominal: Array, displaced: Array) -> Array:
        settled = self.acoustics.settled(nominal, displaced).copy()
        for sphere in self.scatterers:
            is_mounted = sphere._heights(nominal) <= _SURFACE
            is_on = is_mounted | (sphere._heights(settled) < 0)
            if is_on.any():
                settled[is_on] = sphere._towards(settled[is_on] - sphere.center)
        return settled

    @property
    def path_count(self) -> float:
        return self.acoustics.path_count * (1 + len(self.scatterers))

    def anchored(self, points: Array, anchors: Array) -> Self:
        return self._around(self.acoustics.anchored(points, anchors))

    def with_displaced_sources(self, nominal: Array, placements: Array) -> Self:
        return self._around(self.acoustics.with_displaced_sources(nominal, placements))

    def for_probes(self) -> Self:
        return self._around(self.acoustics.for_probes())

    def wall_outlines(self) -> list[Array]:
        return self.acoustics.wall_outlines()

    def outlines_around(self, points: Array) -> list[Array]:
        return self.acoustics.outlines_around(points)


def with_sphere(acoustics: Acoustics, number: int, sphere: RigidSphere) -> Acoustics:
    """The acoustics with another sphere in place of one of theirs."""
    if not isinstance(acoustics, WithScatterers):
        raise ValueError(f"the head of a {type(acoustics).__name__} cannot be moved; add it with WithScatterers")
    spheres = list(acoustics.scatterers)
    spheres[number] = sphere
    return acoustics.replace(scatterers=spheres)


def head_of(acoustics: Acoustics, scatterer: int | None) -> int:
    """The number of the sphere that is meant. None stands for the only one."""
    count = len(acoustics.rigid_spheres)
    if not count:
        raise ValueError("the acoustics have no head; add one, as in WithScatterers(acoustics, RigidSphere(0.09))")
    if scatterer is None and count > 1:
        raise ValueError(f"the acoustics have {count} spheres; say which is the head, as in scatterer=0")
    return checks.whole_number("scatterer", scatterer or 0, at_least=0, at_most=count - 1)


def _to_walls(acoustics: Acoustics, sphere: RigidSphere) -> float:
    return float(acoustics.clearance(np.array([sphere.center]))[0])
