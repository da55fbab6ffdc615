"""The interface that all acoustics models share."""

import inspect
import math
from abc import ABC, abstractmethod
from dataclasses import KW_ONLY
from typing import Any, ClassVar, Self

import numpy as np
import xarray as xr
from scipy.spatial import KDTree

from ..base import checks
from ..base.annotations import Frequencies, Positions
from ..base.checks import Array, point_text
from ..base.hooks import is_overridden
from ..base.memory import refuse_past_memory
from ..base.values import Value, immutable
from ..readers.recording import SAME_POSITION
from .air import USUAL_SPEED, SpeedFromTemperature, speed_in_air
from .rigid_sphere import RigidSphere
from .sampling import USABLE_BAND

MIN_DISTANCE = 1e-6  # m
ON_SURFACE = 1e-4  # m; nearer than this to a surface counts as on it
_SCATTERING = 0.03  # s that a plane wave may take on its way round any obstacles
_OFF_SURFACE = 1e-3  # m; the step into the air with which a flush transducer's position is tested
_HALVINGS = 10  # of a displacement that leads out of the model
LARGE_OPENING = 10.0  # m; a wider duct or window is likely given in another unit
SAME_FREQUENCY = 1e-6  # relative; files are often in single precision


@immutable
class Acoustics(Value, ABC):
    """A model of sound propagation, in the exp(+jωt) convention that matches `numpy.fft`.

    A new model implements `transfer_array`; for broadband runs also `response_array` and
    `response_length`. They get checked arrays, and return plain ones. It declares its limits by overriding
    `valid_band` and `contains`.

    Parameters
    ----------
    speed_of_sound
        In m/s.
    temperature
        Of the air in °C, which sets the speed of sound instead.
    """

    # Whether many frequencies cost little more than one, so that they should be asked for together.
    shares_work_across_frequencies: ClassVar[bool] = False

    # Whether it knows the field between given positions too, as directivity and scattering need.
    is_continuous: ClassVar[bool] = True

    # Whether what a sphere scatters may go straight to all receivers, as `WithScatterers` assumes.
    admits_scatterers: ClassVar[bool] = True

    _: KW_ONLY
    speed_of_sound: float = USUAL_SPEED
    temperature: float | None = None

    def __post_init__(self) -> None:
        speed = USUAL_SPEED if isinstance(self.speed_of_sound, SpeedFromTemperature) else self.speed_of_sound
        speed = checks.number("speed_of_sound", speed, above=0)
        if self.temperature is not None:
            if speed != USUAL_SPEED:
                raise ValueError(f"speed_of_sound is {speed:g}, but temperature sets it too; give only one")
            speed = speed_in_air(self.temperature)
            self._store(temperature=float(self.temperature))
        self._store(speed_of_sound=speed)

    def _settings(self) -> dict[str, Any]:
        unset = "temperature" if self.temperature is None else "speed_of_sound"
        return {name: value for name, value in super()._settings().items() if name != unset}

    def at_temperature(self, temperature: float) -> Self:
        """The same place with air of `temperature` °C."""
        return self.replace(speed_of_sound=USUAL_SPEED, temperature=temperature)

    def transfer(self, sources: Positions, receivers: Positions, frequencies: Frequencies) -> xr.DataArray:
        """The complex pressure per unit source strength.

        Parameters
        ----------
        sources, receivers
            (n, 3) or (n, 2), in metres.
        frequencies
            In Hz.

        Returns
        -------
        xarray.DataArray
            Over (frequency, receiver, source), in 1/m.
        """
        sources, receivers = self._checked_positions(sources, receivers)
        frequencies = checks.frequencies(frequencies)
        self.check_frequencies(frequencies)
        size = 16 * len(frequencies) * len(receivers) * len(sources)
        refuse_past_memory(size, "the transfer functions", "ask for fewer frequencies, sources or receivers")
        return xr.DataArray(
            self.transfer_array(sources, receivers, frequencies),
            dims=("frequency", "receiver", "source"),
            coords={"frequency": ("frequency", frequencies, {"units": "Hz", "long_name": "frequency"})},
            name="transfer",
            attrs={"units": _units(sources), "long_name": "transfer function"},
        )

    def impulse_responses(
        self, sources: Positions, receivers: Positions, *, sample_rate: float, taps: int | None = None
    ) -> xr.DataArray:
        """Responses whose time 0 is the moment of emission. Their FFT equals `transfer` up to 0.4 of the sample rate.

        Parameters
        ----------
        sources, receivers
            (n, 3) or (n, 2), in metres.
        sample_rate
            In Hz.
        taps
            By default the whole response.

        Returns
        -------
        xarray.DataArray
            Over (receiver, source, time), in 1/m.
        """
        sources, receivers = self._checked_positions(sources, receivers)
        sample_rate = checks.number("sample_rate", sample_rate, above=0)
        if taps is None:
            taps = self.response_length(sources, receivers, sample_rate)
        taps = checks.whole_number("taps", taps)
        size = 8 * taps * len(receivers) * len(sources)
        refuse_past_memory(size, "the impulse responses", "ask for fewer taps, sources or receivers")
        return xr.DataArray(
            self.response_array(sources, receivers, sample_rate, taps),
            dims=("receiver", "source", "time"),
            coords={"time": ("time", np.arange(taps) / sample_rate, {"units": "s", "long_name": "time"})},
            name="impulse_response",
            attrs={"units": _units(sources), "long_name": "impulse response", "sample_rate": sample_rate},
        )

    @abstractmethod
    def transfer_array(self, sources: Array, receivers: Array, frequencies: Array) -> Array:
        """(frequency, receiver, source)."""

    def response_array(self, sources: Array, receivers: Array, sample_rate: float, taps: int) -> Array:
        """(receiver, source, tap)."""
        raise ValueError(f"{type(self).__name__} has no impulse responses; implement its response_array")

    def response_length(self, sources: Array, receivers: Array, sample_rate: float) -> int:
        """The number of taps that hold the whole response."""
        raise ValueError(f"{type(self).__name__} has no impulse responses; implement its response_length")

    @property
    def valid_band(self) -> tuple[float, float]:
        """The lowest and the highest frequency in Hz at which the model holds."""
        return 0.0, math.inf

    @property
    def _quick_rate(self) -> float:
        """The sample rate in Hz above which impulse responses are too much work for sound that is not controlled."""
        return math.inf

    @property
    def _remedy_for_units(self) -> str | None:
        """The remedy for a band that ends too low, if the model's size is likely not in metres."""
        return None

    @property
    def known_frequencies(self) -> Array | None:
        """In Hz, for a model that has transfer functions only at these."""
        return None

    @property
    def known_positions(self) -> tuple[Array, Array] | None:
        """Those of the sources and of the receivers, for a model that has the field only between these."""
        return None

    @property
    def has_positions(self) -> bool:
        """False if coordinates only number the channels, so that nothing may be plotted or interpolated."""
        return True

    @property
    def _is_in_pascals(self) -> bool:
        """False for paths that are still in the units of the microphones' converters."""
        return self.has_level_scale

    @property
    def has_level_scale(self) -> bool:
        """Whether a point source is known to give 1/(4πr) in free field, as `level_db` assumes."""
        return True

    @property
    def is_free_field(self) -> bool:
        """Whether nothing reflects or scatters sound."""
        return False

    @property
    def rigid_spheres(self) -> tuple[RigidSphere, ...]:
        """Its scatterers, for plots."""
        return ()

    @property
    def wall_names(self) -> tuple[str, ...]:
        """A name for each of `wall_outlines`, if they have any."""
        return ()

    def clearance(self, points: Array) -> Array:
        """The distance in metres from each point to the nearest wall; negative outside."""
        return np.full(len(points), np.inf)

    @property
    def path_count(self) -> float:
        """About how many paths join a source to a receiver, as a measure of the work."""
        return 1

    def contains(self, points: Array) -> Array:
        """Whether the model knows the field at each point. Transducers and sources elsewhere are refused."""
        return np.ones(len(points), bool)

    def check_receivers(self, positions: Array, label: str) -> None:
        """Refuse positions that the model does not cover. `label.format(index)` names one."""
        if self.known_positions is not None:
            self._refuse_uncovered(positions, label, ~_is_among(positions, self.known_positions[1]), "known_positions")
        self._refuse_uncovered(positions, label, self._is_left_out(positions), "contains")

    def check_sources(self, positions: Array, label: str) -> None:
        """As `check_receivers`, for sources."""
        if self.known_positions is None:
            self.check_receivers(positions, label)
        else:
            self._refuse_uncovered(positions, label, ~_is_among(positions, self.known_positions[0]), "known_positions")

    def _is_left_out(self, positions: Array) -> Array:
        """By an own `contains`. The built-in ones are enforced by their models' checks."""
        if not is_overridden(self, Acoustics, "contains"):
            return np.zeros(len(positions), bool)
        # Transducers may lie flush in a surface, which is no part of the air.
        is_inside = np.asarray(self.contains(positions + _OFF_SURFACE * self.mounting_normals(positions)), bool)
        if is_inside.shape != (len(positions),):
            raise ValueError(
                f"{type(self).__name__}.contains gave shape {is_inside.shape} for {len(positions)} points; "
                "return one boolean for each point, as .all(axis=1) does"
            )
        return ~is_inside

    def _refuse_uncovered(self, positions: Array, label: str, is_outside: Array, declaration: str) -> None:
        if is_outside.any():
            index = is_outside.argmax()
            raise ValueError(
                f"{label.format(index)} at {point_text(positions[index])} is outside what "
                f"{type(self).__name__}.{declaration} covers; move it inside"
            )

    def check_frequencies(self, frequencies: Array) -> None:
        """Refuse frequencies that are outside the model's `valid_band`, or not among its `known_frequencies`."""
        name = type(self).__name__
        lowest, highest = self.valid_band
        is_outside = (frequencies < lowest) | (frequencies > highest)
        if is_outside.any():
            remedy = self._remedy_for_units or f"give frequencies from {lowest:,g} to {highest:,g} Hz"
            raise ValueError(
                f"frequencies contains {frequencies[is_outside][0]:,g} Hz, outside the band of {name}; {remedy}"
            )
        if self.known_frequencies is not None:
            gaps, _ = KDTree(np.reshape(self.known_frequencies, (-1, 1))).query(frequencies[:, None])
            is_unknown = gaps > SAME_FREQUENCY * frequencies
            if is_unknown.any():
                raise ValueError(f"{name} lacks {frequencies[is_unknown][0]:g} Hz; choose from its known_frequencies")

    def check_band(self, lowest: float, highest: float) -> None:
        """Refuse broadband sound from `lowest` to `highest` Hz, if that reaches outside the model's `valid_band`."""
        bottom, top = self.valid_band
        if lowest < bottom or highest > top:
            remedy = self._remedy_for_units or f"give signals from {bottom:,g} to {top:,g} Hz"
            raise ValueError(
                f"the sound spans {lowest:,g} to {highest:,g} Hz, outside the band of {type(self).__name__}; {remedy}"
            )

    def is_solid(self, points: Array) -> Array:
        """Whether each point lies inside a body, such as a head, where nothing is scored."""
        return np.zeros(len(points), bool)

    def mounting_normals(self, points: Array) -> Array:
        """For each point on a surface, the unit vector from it into the air. Zeros for the others."""
        return np.zeros_like(points)

    def settled(self, nominal: Array, displaced: Array) -> Array:
        """Where transducers end up that are `displaced`: still in the air, and on any surface that holds them."""
        settled = displaced
        for _ in range(_HALVINGS):
            is_outside = self._is_left_out(settled)[:, None]
            if not is_outside.any():
                return settled
            settled = np.where(is_outside, (nominal + settled) / 2, settled)
        return np.where(self._is_left_out(settled)[:, None], nominal, settled)

    def anchored(self, points: Array, anchors: Array) -> Self:
        """The model in which each of `points` belongs to a transducer at its anchor, and sees the same images."""
        return self

    @property
    def carries_plane_waves(self) -> bool:
        """Whether `PlaneWave` and `DiffuseNoise` can exist in it."""
        return False

    @property
    def open_side(self) -> Array | None:
        """The unit vector towards the half-space that diffuse noise comes from. None if it comes from all round."""
        return None

    def check_directions(self, directions: Array, label: str) -> None:
        """Refuse plane waves that cannot arrive from these `directions`. The `label` names their source."""

    def plane_wave_tail(self, receivers: Array) -> float:
        """The seconds for which sound still reaches the receivers, after a plane wave has passed them."""
        return _SCATTERING if is_overridden(self, Acoustics, "plane_wave_array") else 0.0

    def plane_wave_array(self, directions: Array, receivers: Array, frequencies: Array) -> Array:
        """(frequency, receiver, wave) for waves that come from `directions`, and are 1 at the origin."""
        wavenumbers = 2 * np.pi * frequencies / self.speed_of_sound
        return np.exp(1j * wavenumbers[:, None, None] * (receivers @ directions.T))

    def warn_about_data(self, highest_frequency: float, *, is_broadband: bool) -> None:
        """Say, before a run, what in the model may make its results mislead."""

    def with_displaced_sources(self, nominal: Array, placements: Array) -> Self:
        """The model in which sources keep their directivity when they move from `nominal` to `placements`."""
        return self

    def for_probes(self) -> Self:
        """The model in which every receiver is omnidirectional, even where a directional microphone is."""
        return self

    def wall_outlines(self) -> list[Array]:
        """The corners of each wall in scene coordinates, for plots."""
        return []

    def outlines_around(self, points: Array) -> list[Array]:
        """As `wall_outlines`, with endless or very long walls cut to the size of a drawing of these points."""
        return self.wall_outlines()

    def opening_outlines(self) -> list[Array]:
        """The corners of each opening in an endless wall, for plots."""
        return []

    def _checked_positions(self, sources: Positions, receivers: Positions) -> tuple[Array, Array]:
        sources = checks.positions("sources", sources)
        receivers = checks.positions("receivers", receivers, (sources.shape[1],))
        self.check_sources(sources, "source {}")
        self.check_receivers(receivers, "receiver {}")
        self.check_apart(sources, receivers)
        return sources, receivers

    def check_apart(self, sources: Array, receivers: Array) -> None:
        """Refuse a receiver that lies on a source."""
        distances, nearest = KDTree(sources).query(receivers)
        coincides = distances < MIN_DISTANCE
        if coincides.any():
            index = coincides.argmax()
            raise ValueError(
                f"receiver {index} at {point_text(receivers[index])} is on source {nearest[index]}, "
                "where the pressure is infinite; move one of them"
            )


def check_declarations(acoustics: Acoustics) -> None:
    """A method in place of a property would count as True, whatever it returns."""
    name = type(acoustics).__name__
    for declaration, member in vars(Acoustics).items():
        if isinstance(member, property) and inspect.isfunction(getattr(type(acoustics), declaration)):
            raise TypeError(f"{name}.{declaration} is a method; put @property above it")
    band = acoustics.valid_band
    if np.shape(band) != (2,) or not 0 <= band[0] <= band[1]:
        raise ValueError(f"{name}.valid_band is {checks.brief(band)}; give (lowest, highest) in Hz")


def units_remedy(acoustics: Acoustics, sides: tuple[float, ...]) -> str:
    """For a model with these `sides`, which are too large to be likely in metres."""
    size = " x ".join(f"{each:g}" for each in sides)
    return f"at {size} m it holds only up to {acoustics.valid_band[1]:,g} Hz, so check that its size is in metres"


def check_sample_rate(acoustics: Acoustics, sample_rate: float) -> None:
    """Refuse impulse responses whose usable band reaches past the model's `valid_band`."""
    highest = acoustics.valid_band[1] / USABLE_BAND
    if sample_rate > highest:
        remedy = acoustics._remedy_for_units or "give a lower sample_rate, or a lower control_rate"
        raise ValueError(
            f"this {type(acoustics).__name__} has impulse responses at up to {highest:,.0f} Hz, not at "
            f"{sample_rate:,g} Hz; {remedy}"
        )


def _is_among(positions: Array, known: Array) -> Array:
    distances, _ = KDTree(known).query(positions)
    return distances <= SAME_POSITION


def transfer_of(acoustics: Acoustics, sources: Array, receivers: Array, frequencies: Array) -> Array:
    """`transfer_array`, or the user's own `transfer` if there is one."""
    if is_overridden(acoustics, Acoustics, "transfer"):
        return np.asarray(acoustics.transfer(sources, receivers, frequencies))
    return acoustics.transfer_array(sources, receivers, frequencies)


def responses_of(acoustics: Acoustics, sources: Array, receivers: Array, sample_rate: float, taps: int) -> Array:
    """`response_array`, or the user's own `impulse_responses` if there is one."""
    if is_overridden(acoustics, Acoustics, "impulse_responses"):
        return np.asarray(acoustics.impulse_responses(sources, receivers, sample_rate=sample_rate, taps=taps))
    return acoustics.response_array(sources, receivers, sample_rate, taps)


def _units(sources: Array) -> str:
    return "1/m" if sources.shape[1] == 3 else "1"
