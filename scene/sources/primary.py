"""Primary sources: the noise that is to be controlled."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import KW_ONLY
from typing import Any

import numpy as np

from ..base import checks, geometry
from ..base.annotations import Checked, Numbers, Point, default
from ..base.checks import Array
from ..base.sound_pressure_level import point_strength, pressure
from ..base.values import Value, immutable
from .hum import ToneLevels, checked_level, shares_of, total_of
from .motion import Move
from .perturbations import Perturbation
from .signals import Signal, Tones


@immutable
class Noise(Value, ABC):
    """`amplitude` scales the sound, not the reference signal. `signal` matters only in broadband runs.

    `level_db`, in place of `amplitude`, is the sound pressure level re 20 µPa: of a point source at 1 m in free
    field, and of waves anywhere. Results then hold levels. A dict of levels by frequency makes it a hum.
    """

    _: KW_ONLY
    amplitude: float = 1.0
    level_db: Checked[float | Mapping[Any, float] | ToneLevels | None, float | ToneLevels | None] = default(None)
    signal: Signal | None = None
    phase_deg: float = 0.0

    def __post_init__(self) -> None:
        self._store(phase_deg=checks.number("phase_deg", self.phase_deg))
        self._store(amplitude=checks.number("amplitude", self.amplitude, above=0))
        checks.instance("signal", self.signal, Signal | None, "a signal such as BandNoise(100, 600)")
        if self.level_db is not None:
            self._store(level_db=checked_level(self.level_db))
            if self.is_hum and self.signal is not None:
                raise ValueError("level_db has a level for each tone, which sets the signal too; give only one")
            if self.amplitude != 1:
                raise ValueError(f"amplitude is {self.amplitude:g}, but level_db sets it too; give only one")

    def _settings(self) -> dict[str, Any]:
        # Left out when unset, so that a source has the JSON that it had in earlier releases.
        unset = {"level_db": None, "phase_deg": 0}
        return {name: each for name, each in super()._settings().items() if name not in unset or each != unset[name]}

    @property
    def strength(self) -> float:
        """The factor on its field."""
        return self.amplitude if self.total_level_db is None else pressure(self.total_level_db)

    @property
    def is_hum(self) -> bool:
        """Whether it has a level for each of some tones."""
        return isinstance(self.level_db, tuple)

    @property
    def total_level_db(self) -> float | None:
        """`level_db`, of all tones together for a hum."""
        return total_of(self.level_db) if isinstance(self.level_db, tuple) else self.level_db

    @property
    def own_signal(self) -> Signal | None:
        """Its `signal`, or the tones of a hum."""
        if not isinstance(self.level_db, tuple):
            return self.signal
        frequencies, shares = shares_of(self.level_db)
        return Tones(frequencies, amplitudes=np.sqrt(2) * shares)

    @property
    def components(self) -> int:
        """The number of independent signals."""
        return 1

    @property
    def sensed_components(self) -> int:
        """How many of those, from the first on, a reference sensor is attached to."""
        return self.components

    @property
    def has_level(self) -> bool:
        """Whether its pressures are in pascals."""
        return self.level_db is not None

    def signals(self, default: Signal) -> list[Signal]:
        """One for each component. Without a `signal` of its own, it plays the `default`."""
        return [self.own_signal or default] * self.components

    @abstractmethod
    def nominal_direction(self, center: Array) -> Array:
        """The unit vector from `center` towards the source, or zeros if there is no such direction."""


@immutable
class NoiseSource(Noise):
    """A point source of noise, or a line source in 2-D.

    Parameters
    ----------
    position
        The nominal one, in metres.
    amplitude
        Scales the sound, and not the reference signal.
    level_db
        In place of `amplitude`: the sound pressure level, re 20 µPa, that it would make at 1 m in free field. Results
        then hold levels. A dict such as {100: 75, 200: 70} makes it a hum, with a level for each tone.
    signal
        What it plays in broadband runs.
    phase_deg
        Advances its signal by this angle at every frequency. It matters among coherent sources, which a scene has with
        `amplitudes="constant"`.
    perturbation
        Draws its true position for each trial, as `CartesianJitter` does.
    motion
        A `Move` during the run.

    Examples
    --------
    >>> from quietzone.scene import Move
    >>> source = NoiseSource((-2.8, 0.3, 0), motion=Move((0, 3, 0), start=1000))
    >>> source.position_at(2000)
    array([0., 3., 0.])
    """

    position: Checked[Numbers, Point]
    _: KW_ONLY
    perturbation: Perturbation | None = None
    motion: Move | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        self._store(position=checks.vector("position", self.position))
        checks.instance("perturbation", self.perturbation, Perturbation | None, "e.g. SphericalJitter(...)")
        checks.instance("motion", self.motion, Move | None, "Move(to, start=...)")
        if self.motion is not None:
            checks.vector("motion.to", self.motion.to, (len(self.position),))
        if self.level_db is not None and len(self.position) == 2:
            raise ValueError("level_db is given, but a line source has no one level at 1 m; give amplitude in 2-D")

    @property
    def strength(self) -> float:
        return self.amplitude if self.total_level_db is None else point_strength(self.total_level_db)

    def nominal_direction(self, center: Array) -> Array:
        return geometry.unit_vectors(self.position - center)

    def position_at(self, iteration: float) -> Array:
        """The unperturbed position."""
        start = np.array(self.position)
        if self.motion is None:
            return start
        return start + self.motion.progress(iteration) * (self.motion.to - start)


@immutable
class WaveNoise(Noise):
    """Plane waves in open air. The reference is taken `distance` metres before the region's centre."""

    _: KW_ONLY
    distance: float = 3.0

    def __post_init__(self) -> None:
        super().__post_init__()
        self._store(distance=checks.number("distance", self.distance, at_least=0))

    @abstractmethod
    def directions(self, dimension: int) -> Array:
        """Unit vectors towards where each wave comes from."""

    def directions_from(self, side: Array | None, dimension: int) -> Array:
        """`directions`, in acoustics whose `open_side` is this."""
        return self.directions(dimension)

    def path_lengths(self, receivers: Array, center: Array, *, side: Array | None = None) -> Array:
        """How far each wave has travelled since its reference was taken, as (receiver, wave)."""
        return self.distance - (receivers - center) @ self.directions_from(side, len(center)).T


@immutable
class PlaneWave(WaveNoise):
    """A plane wave, in free field, above `Ground` or at a `Window`.

    Parameters
    ----------
    arrives_from
        A vector from the region towards where it comes from.
    amplitude, signal, phase_deg
        As for `NoiseSource`.
    level_db
        In place of `amplitude`: its sound pressure level, re 20 µPa, or a dict of them by tone.
    distance
        How many metres before the region's centre the reference is taken.
    """

    arrives_from: Checked[Numbers, Point]

    def __post_init__(self) -> None:
        super().__post_init__()
        self._store(arrives_from=checks.vector("arrives_from", self.arrives_from))
        if not any(self.arrives_from):
            raise ValueError(f"arrives_from is {self.arrives_from}; give a direction such as (-1, 0, 0)")

    def directions(self, dimension: int) -> Array:
        return geometry.unit_vectors(np.array([self.arrives_from]))

    def nominal_direction(self, center: Array) -> Array:
        return self.directions(len(center))[0]


@immutable
class DiffuseNoise(WaveNoise):
    """Incoherent plane waves from evenly spread directions.

    They come from all round in free field, from above `Ground`, and from outside a `Window`.

    Parameters
    ----------
    waves
        How many. Each has a reference signal of its own.
    amplitude, level_db, signal, phase_deg, distance
        As for `PlaneWave`. The level is that of all waves together.
    """

    _: KW_ONLY
    waves: int = 64

    def __post_init__(self) -> None:
        super().__post_init__()
        self._store(waves=checks.whole_number("waves", self.waves, at_least=2, at_most=2000))

    @property
    def components(self) -> int:
        return self.waves

    def directions(self, dimension: int) -> Array:
        return geometry.even_directions(self.waves, dimension)

    def directions_from(self, side: Array | None, dimension: int) -> Array:
        return self.directions(dimension) if side is None else geometry.hemisphere_directions(self.waves, side)

    def nominal_direction(self, center: Array) -> Array:
        return np.zeros(len(center))
