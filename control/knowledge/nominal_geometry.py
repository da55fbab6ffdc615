"""The nominal geometry of a rig, which controllers of both domains have."""

from dataclasses import dataclass
from typing import Any, TypeVar, dataclass_transform

import numpy as np

from ...scene import Region, Scene
from ...scene.base import checks
from ...scene.base.annotations import Checked, Positions, Rows
from ...scene.base.checks import Array
from ...scene.base.geometry import unit_vectors
from ...scene.regions.points import UnplacedPoints
from .survey import Survey

Known = TypeVar("Known")


@dataclass_transform(eq_default=False, kw_only_default=True)
def known(cls: type[Known]) -> type[Known]:
    """A frozen dataclass that takes keywords only."""
    return dataclass(frozen=True, eq=False, kw_only=True)(cls)


@known
class NominalGeometry:
    """The nominal positions of the transducers and directions of the primary sources. The true ones may differ."""

    speed_of_sound: float
    region: Region
    microphones: Checked[Positions, Array]
    loudspeakers: Checked[Positions, Array]
    noise_directions: Checked[Rows, Array]
    reference_count: int = 1
    reference_power: float = 1.0
    survey: Survey | None = None
    is_scored_at_microphones: bool = False

    def __post_init__(self) -> None:
        for name in ("microphones", "loudspeakers", "noise_directions"):
            given = getattr(self, name)
            is_unknown = isinstance(self.region, UnplacedPoints) and np.isnan(given).all()
            if not is_unknown:
                object.__setattr__(self, name, checks.positions(name, given, (self.region.dimension,)))

    @property
    def loudspeaker_directions(self) -> Array:
        """Unit vectors from the region's centre towards each loudspeaker."""
        return unit_vectors(self.loudspeakers - self.region.center)

    def _checked_path(self, given: Array, kind: type, *, ndim: int) -> Array:
        # A private copy, since a view would carry the true field at other points along as its base.
        path: Array = np.array(given, dtype=kind)
        pairs = len(self.microphones), len(self.loudspeakers)
        if path.ndim != ndim or path.shape[:2] != pairs or not np.isfinite(path).all():
            shape = f"{pairs[0]}, {pairs[1]}" + (", taps" if ndim == 3 else "")
            raise ValueError(f"secondary_path has shape {path.shape}; give finite values of shape ({shape})")
        path.flags.writeable = False
        return path


def assumed_speed(scene: Scene) -> float:
    return float(scene.assumed_speed_of_sound or scene.acoustics.speed_of_sound)


def nominal_region(scene: Scene) -> Region:
    return scene.region if scene.has_positions else UnplacedPoints(scene.region.scoring_points)


def nominal_positions(scene: Scene, positions: Array) -> Array:
    """NaN if nobody knows them, so that a method that uses them cannot seem to work."""
    return positions if scene.has_positions else np.full(positions.shape, np.nan)


def nominal_geometry(scene: Scene) -> dict[str, Any]:
    """The arguments of `NominalGeometry`."""
    directions = np.array([source.nominal_direction(scene.center) for source in scene.noise])
    return {
        "speed_of_sound": assumed_speed(scene),
        "region": nominal_region(scene),
        "microphones": nominal_positions(scene, scene.microphones.positions),
        "loudspeakers": nominal_positions(scene, scene.loudspeakers.positions),
        "noise_directions": nominal_positions(scene, directions),
        "reference_count": scene.reference_count,
        "is_scored_at_microphones": scene.is_scored_at_microphones,
    }
