"""What is scored at one moment of a run, in which heads may carry zones along or cover points."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from .acoustics.head_motion import NO_HEAD, HeadMotion, wearers
from .base.checks import Array
from .regions.points import Points
from .regions.shapes import Region
from .regions.zones import Zones, zones_of

if TYPE_CHECKING:
    from .scene import Scene

_SAME_POINT = 1e-5  # m


class Scoring(NamedTuple):
    """The scene's `region`, `scored_points`, `scored_zones` and `scoring_shares` at one moment.

    Attributes
    ----------
    kept
        For each of the points at the start, whether it is still in the air, and so among `points`.
    zone_gains
        By zone: the factor on its pressures with which their summed power is that of as many points as at the start.
    """

    region: Region
    points: Array
    zones: dict[str, Array]
    shares: Array | None
    kept: Array
    zone_gains: dict[str, float]

    @property
    def powers(self) -> Array | None:
        """The factor on each point's power in the region's sum. None if all are 1."""
        if self.kept.all():
            return self.shares
        shares = np.ones(len(self.points)) if self.shares is None else self.shares
        return shares / self.kept.mean()


def point_shares(region: Region, zones: dict[str, Array], count: int) -> Array | None:
    if not isinstance(region, Zones):
        return None
    shares = np.zeros(count)
    for indices, fraction in zip(zones.values(), region.fractions, strict=True):
        shares[indices] += fraction * count / max(len(indices), 1)
    return shares


def first_scoring(scene: "Scene") -> Scoring:
    points, zones = scene.scored_points, scene.scored_zones
    kept = np.ones(len(points), bool)
    return Scoring(scene.region, points, zones, scene.scoring_shares, kept, dict.fromkeys(zones, 1.0))


def later_scoring(scene: "Scene", iteration: float) -> Scoring:
    motion = head_motion(scene, iteration)
    region = scene.region
    points = scene.scored_points
    if motion.moved:
        parts = {name: _carried_zone(scene, name, motion) for name in zones_of(region)}
        region = region.replace(parts=parts) if isinstance(region, Zones) else parts[""]
        points = motion.carried(points, scored_wearers(scene))
    kept = ~scene.acoustics_at(iteration).is_solid(points)
    new_indices = np.cumsum(kept) - 1
    zones = {name: new_indices[indices[kept[indices]]] for name, indices in scene.scored_zones.items()}
    gains = {name: (len(scene.scored_zones[name]) / max(len(indices), 1)) ** 0.5 for name, indices in zones.items()}
    return Scoring(region, points[kept], zones, point_shares(region, zones, int(kept.sum())), kept, gains)


def head_motion(scene: "Scene", iteration: float) -> HeadMotion:
    return HeadMotion(scene.acoustics.rigid_spheres, scene.heads_at(iteration))


def zone_indices(scene: "Scene") -> dict[str, Array]:
    """As `scored_zones`, with a plain region as one zone without a name."""
    return scene.scored_zones or {"": np.arange(len(scene.scored_points))}


def is_said_on_head(scene: "Scene", name: str) -> bool | None:
    """What `zones_on_head` says of a zone, if anything."""
    said = scene.zones_on_head
    if isinstance(said, tuple):
        return True if name in said else None
    return said


def scored_wearers(scene: "Scene") -> Array:
    """The number of the head that carries each of the `scored_points`."""
    found = np.full(len(scene.scored_points), NO_HEAD)
    for name, indices in zone_indices(scene).items():
        found[indices] = _zone_wearers(scene, name, scene.scored_points[indices])
    return found


def carried_point(scene: "Scene", point: Array, iteration: float) -> Array:
    """Where a point, as one row, is by then. It goes with a zone that it starts in, or with a head that it is on."""
    found = wearers(scene.acoustics.rigid_spheres, point)
    for name, zone in zones_of(scene.region).items():
        is_scored = np.linalg.norm(scene.scored_points[zone_indices(scene)[name]] - point, axis=1).min() < _SAME_POINT
        if is_scored or zone.contains(point)[0]:
            of_zone = _zone_wearers(scene, name, point)
            if of_zone[0] != NO_HEAD or is_said_on_head(scene, name) is False:
                found = of_zone
                break
    return head_motion(scene, iteration).carried(point, found)


def _zone_wearers(scene: "Scene", name: str, points: Array) -> Array:
    """For `points` of a zone. Each of `Points` goes its own way, and a shape moves as a whole."""
    heads = scene.acoustics.rigid_spheres
    zone = zones_of(scene.region)[name]
    said = is_said_on_head(scene, name)
    if isinstance(zone, Points):
        return wearers(heads, points, [said] * len(points))
    if said is not None:
        return np.repeat(wearers(heads, np.array([zone.center]), [said]), len(points))
    # A shape that is scored only on one head's surface, through `scoring_points`, stands for its ears.
    found = np.unique(wearers(heads, scene.scored_points[zone_indices(scene)[name]]))
    return np.full(len(points), found[0] if len(found) == 1 else NO_HEAD)


def _carried_zone(scene: "Scene", name: str, motion: HeadMotion) -> Region:
    zone = zones_of(scene.region)[name]
    if isinstance(zone, Points):
        return zone.replace(positions=motion.carried(zone.positions, _zone_wearers(scene, name, zone.positions)))
    number = _zone_wearers(scene, name, np.array([zone.center]))[0]
    if number not in motion.moved:
        return zone
    about_origin = zone.moved(np.negative(motion.start[number].center))
    return about_origin.rotated(motion.turn(number)).moved(motion.now[number].center)
