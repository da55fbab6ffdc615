"""Physical sanity checks on a scene, in the user's terms."""

import math
from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np
from scipy.spatial import KDTree

from .acoustics.ground import Ground
from .acoustics.head_motion import NO_HEAD, HeadMotion, followed
from .acoustics.model import MIN_DISTANCE, Acoustics, check_declarations
from .acoustics.scatterers import WithScatterers
from .base.checks import Array, point_text
from .base.notices import warn
from .base.randomness import keyed_generator
from .paths.recorded import recorded_columns
from .paths.rig import Rig, deviations, microphones_at
from .references.channels import reference_arrays, reference_positions
from .regions.hemisphere import Hemisphere
from .regions.shapes import Region
from .regions.zones import zones_of
from .scoring import head_motion, scored_wearers, zone_indices
from .sources.primary import DiffuseNoise, NoiseSource, PlaneWave, WaveNoise

if TYPE_CHECKING:
    from .scene import Scene

# Lengths in metres past which another unit is likely.
_LARGE_REGION = 25  # its outer radius
_LARGE_ROOM = 100  # its shortest side
_SMALL_ARRAY = 0.003  # its longest side
_FAR = {"microphone": 10, "loudspeaker": 50, "reference microphone": 300, "noise source": 300}  # from the region

# The spacing of scoring points that are no grid is this quantile of the gaps around so many random points.
_SPACING_QUANTILE = 0.98
_SPACING_SAMPLES = 2000

_AT_THE_HEAD = 0.1  # m; a zone that is all within this of a head's surface is likely meant for its ears
_LONGEST_JUMP = 1.0  # m; a seated listener cannot get so far, so another unit is likely
_NAMED_POINTS = 3  # in a warning
_MORE_POINTS = "move or enlarge it, or give it a finer grid"


def check_scene(scene: "Scene") -> None:
    if scene.scoring_points is not None:
        is_outside = ~scene.region.contains(scene.scoring_points)
        if is_outside.any():
            index = is_outside.argmax()
            where = point_text(scene.scoring_points[index])
            raise ValueError(f"scoring_points[{index}] at {where} is outside the region; leave it out")
    models = [scene.acoustics, *(change.acoustics for change in scene.room_changes)]
    for acoustics in (*models, scene.path_estimate.model(scene.acoustics)):
        check_declarations(acoustics)
    _check_heads(scene)
    _check_hemispheres(scene)
    for acoustics in (*models, scene.path_estimate.model(scene.acoustics)):
        _check_transducers(scene, acoustics, is_true=any(acoustics is each for each in models))
    for iteration, acoustics in zip([0, *(each.iteration for each in scene.room_changes)], models, strict=True):
        when = f" (from iteration {iteration})" if head_motion(scene, iteration).moved else ""
        points = _checked_scored_points(scene, iteration, when)
        _check_waves(scene, acoustics)
        # Of changes at one iteration, only the last ever holds.
        if acoustics is not scene.acoustics_at(iteration) and when:
            continue
        for name, positions in _microphones(scene, iteration).items():
            acoustics.check_receivers(positions, name + " {}" + when)
        acoustics.check_receivers(points, "the region's scoring point {}" + when)
        _check_sources(scene, acoustics, scene.loudspeakers.positions, "loudspeaker {}" + when, iteration)
    modelled = scene.path_estimate.model(scene.acoustics)
    modelled.check_receivers(scene.microphones.positions, "in path_estimate, microphone {}")
    modelled.check_sources(scene.loudspeakers.positions, "in path_estimate, loudspeaker {}")
    check_noise_positions(scene, seed=0, trial=None)
    _check_recorded_noise(scene)
    # Both raise if they cannot be made.
    _ = scene.exterior_points
    Rig.of(scene)


def _check_recorded_noise(scene: "Scene") -> None:
    noise = scene.recorded_noise
    if noise is None:
        return
    for name, array in ({"microphone": scene.microphones} | reference_arrays(scene)).items():
        for setting in ("response", "directivity", "tolerance"):
            if any(array.each(setting)):
                raise ValueError(f"the {name}s have a {setting}, but the recording holds the real one; leave it out")
    for iteration in [0, *scene.change_iterations]:
        for name, positions in _microphones(scene, iteration).items():
            recorded_columns(noise, positions, f"the {name}")
        scored = recorded_columns(noise, scene.scoring_at(iteration).points, "the scoring point")
        out_of_loop = np.setdiff1d(scored, recorded_columns(noise, _microphones(scene, iteration)["microphone"]))
        silent = out_of_loop[noise._is_dead[out_of_loop]]
        if silent.size:
            channel = noise._disturbances[silent[0] - noise.reference_count]
            raise ValueError(
                f"channel {channel} of the disturbances is scored, but has no sound, so control could only make it "
                "louder; check that microphone, or leave it out of the scored ones"
            )


def _check_heads(scene: "Scene") -> None:
    if scene.acoustics.rigid_spheres:
        if scene.dimension != 3:
            scene.acoustics.check_receivers(scene.microphones.positions, "microphone {}")
        return
    arrays = scene.microphones, *reference_arrays(scene).values()
    if scene.zones_on_head or any(any(array.each("on_head")) for array in arrays):
        name = "zones_on_head" if scene.zones_on_head else "on_head"
        raise ValueError(f"{name} is given, but the acoustics have no head; add one with WithScatterers, or omit it")


def _check_hemispheres(scene: "Scene") -> None:
    """By default one faces +x, as for a window, which puts half of it under the ground."""
    ground = _room(scene.acoustics)
    if not isinstance(ground, Ground) or scene.dimension != 3:
        return
    buried = scene.scored_points[~ground.contains(scene.scored_points)]
    for name, zone in zones_of(scene.region).items():
        if isinstance(zone, Hemisphere) and len(buried) and zone.contains(buried).any():
            raise ValueError(
                f"{_zone_text(name)} is a Hemisphere that reaches below the ground, which is the plane z = 0; "
                "give it facing=(0, 0, 1), and a center that is not below the ground"
            )


def _zone_text(name: str) -> str:
    return f"the zone {name!r}" if name else "the region"


def _checked_scored_points(scene: "Scene", iteration: int, when: str) -> Array:
    scoring = scene.scoring_at(iteration)
    for name, points in (scoring.zones or {"": scoring.points}).items():
        if not len(points):
            remedy = "let it follow the head, with zones_on_head, or enlarge it" if when else _MORE_POINTS
            raise ValueError(
                f"{_zone_text(name)} has no scoring point{when}, as when it lies inside a scatterer or holds none of "
                f"scoring_points; {remedy}"
            )
    return scoring.points


def warn_about_heads(scene: "Scene", last_iteration: float) -> None:
    """Of scored points that a scatterer covers during a run, and of zones at the ears that a head leaves behind."""
    iterations = [change.iteration for change in scene.room_changes if change.iteration <= last_iteration]
    if not iterations:
        return
    _warn_about_moves(scene, last_iteration)
    is_covered = np.array([~scene.scoring_at(each).kept for each in iterations])  # (change, point)
    moved = {number for each in iterations for number in head_motion(scene, each).moved}
    stays = scored_wearers(scene) == NO_HEAD
    covered = []
    left = []
    for name, indices in zone_indices(scene).items():
        points = scene.scored_points[indices]
        lost = is_covered[:, indices]
        if lost.any():
            covered.append(_covered_text(name, points, lost, iterations))
        elif scene.zones_on_head is None and stays[indices].all():
            heads = [scene.acoustics.rigid_spheres[number] for number in moved]
            if any(head._heights(points).max() < _AT_THE_HEAD for head in heads):
                left.append(_zone_text(name))
    if covered:
        remedy = "if they are a head's ears, give zones_on_head=True" if moved else "move them, or the scatterer"
        warn(f"a scatterer covers {', and '.join(covered)}; they are not scored while it does; {remedy}")
    if left:
        warn(
            f"a head moves, but the score stays behind in {' and '.join(left)} beside it; give zones_on_head=True "
            "to score where the ears are, or False if the place is meant"
        )


def _warn_about_moves(scene: "Scene", last_iteration: float) -> None:
    """Of the first move that is too long, and of the first that changes the room as well."""
    jumps = []
    swaps = []
    heads = scene.acoustics.rigid_spheres
    room = _room(scene.acoustics)
    for change in scene.room_changes:
        motion = HeadMotion(heads, followed(heads, change.acoustics.rigid_spheres))
        new_room = _room(change.acoustics)
        if motion.moved and change.iteration <= last_iteration:
            distance = max(math.dist(one.center, other.center) for one, other in zip(*motion, strict=True))
            if distance > _LONGEST_JUMP:
                jumps.append(f"a head jumps by {distance:.3g} m at iteration {change.iteration}")
            if new_room != room:
                other = "another" if type(new_room) is type(room) else "a"
                swaps.append(
                    f"the change at iteration {change.iteration} moves a head, and also swaps the "
                    f"{type(room).__name__} around it for {other} {type(new_room).__name__}"
                )
        heads, room = motion.now, new_room
    if jumps:
        warn(f"{jumps[0]}; give the move in metres, or in several steps if it is meant")
    if swaps:
        warn(
            f"{swaps[0]}; a RoomChange holds the whole acoustics, so call moving_head again with the present ones, "
            "or give the room and the head a change each if both are meant"
        )


def _room(acoustics: Acoustics) -> Acoustics:
    return acoustics.acoustics if isinstance(acoustics, WithScatterers) else acoustics


def _covered_text(name: str, points: Array, is_covered: Array, iterations: list[int]) -> str:
    """`is_covered` is (change, point)."""
    lost = points[is_covered.any(axis=0)]
    places = ", ".join(map(point_text, lost[:_NAMED_POINTS]))
    if len(lost) > _NAMED_POINTS:
        places += ", ..."
    first = iterations[is_covered.any(axis=1).argmax()]
    return f"{len(lost)} of the {len(points)} scoring points of {_zone_text(name)} from iteration {first}, at {places}"


def _check_transducers(scene: "Scene", acoustics: Acoustics, *, is_true: bool) -> None:
    if acoustics.is_continuous:
        return
    for name, array in scene.arrays.items():
        if any(array.each("directivity")):
            problem = "a directivity"
            remedy = "they hold that of the real ones already"
        elif is_true and deviations(array)[:, 2].any():
            problem = "a tolerance of position"
            remedy = "those of gain and phase work"
        else:
            continue
        raise ValueError(f"the {name}s have {problem}, which measured responses cannot give; leave it out, as {remedy}")


def check_noise_positions(scene: "Scene", *, seed: int, trial: int | None) -> None:
    """Refuse a source that a perturbation or a move takes where it cannot be."""
    if not scene.point_sources:
        return
    for iteration in [0, *scene.change_iterations]:
        label = "noise source {}"
        if trial is not None:
            label += f", as perturbed in trial {trial},"
        if iteration:
            label += f" (from iteration {iteration})"
        positions = scene.source_positions(seed=seed, trial=trial, iteration=iteration)
        acoustics = scene.acoustics_at(iteration)
        try:
            _check_sources(scene, acoustics, positions, label, iteration)
        except ValueError as error:
            if trial is None or not acoustics.is_continuous:
                raise
            # The unperturbed source has passed, so the usual remedy would blame the wrong thing.
            finding, _, _ = str(error).partition("; ")
            remedy = "give it a smaller perturbation, or move it so that its perturbation cannot take it there"
            raise ValueError(f"{finding}; {remedy}") from None


def warn_about_scale(scene: "Scene", frequency: float) -> None:
    """Lengths that are likely in another unit, and scoring that is too coarse for the highest `frequency`."""
    if not scene.has_positions:
        return
    finding = next(_unlikely_lengths(scene), None)
    if finding is not None:
        warn(f"{finding}; check that all lengths are in metres")
        return
    spacing, zone = _widest_spacing(scene)
    wavelength = scene.acoustics.speed_of_sound / frequency
    if spacing <= wavelength / 2:
        return
    if isinstance(zone, Hemisphere):
        # Its spacing was scaled down to the loudspeakers, and is no distance that the user could find.
        finding = f"{_neighbour_distance(scene, zone):.2g} m apart, too far for the lobes of the radiated sound"
    else:
        finding = f"{spacing:.2g} m apart, over half the wavelength"
    warn(
        f"scoring points are {finding} at {frequency:g} Hz, "
        "so the score may miss loud spots; give the region a finer grid, or a higher count"
    )


def _neighbour_distance(scene: "Scene", zone: Region) -> float:
    """The mean way from a scoring point of the zone to the next, or the zone's width if it has only one."""
    points = scene.scored_points[zone.contains(scene.scored_points)]
    if len(points) < 2:
        return 2 * zone.outer_radius
    distances, _ = KDTree(points).query(points, k=2)
    return float(distances[:, 1].mean())


def _unlikely_lengths(scene: "Scene") -> Iterator[str]:
    radius = scene.region.outer_radius
    if radius > _LARGE_REGION:
        yield f"the region is {2 * radius:,.0f} m across"
    for name, positions in (
        ("microphone", scene.microphones.positions),
        ("loudspeaker", scene.loudspeakers.positions),
        ("reference microphone", reference_positions(scene)),
        ("noise source", scene.source_positions()),
    ):
        distances = np.linalg.norm(positions - scene.center, axis=1)
        is_far = distances > _FAR[name] + 2 * radius
        if is_far.any():
            index = is_far.argmax()
            yield f"{name} {index} is {distances[index]:,.0f} m from the region"
        if len(positions) > 2 and name != "noise source":
            span = np.ptp(positions, axis=0).max()
            if span < _SMALL_ARRAY:
                yield f"all {name}s lie within {1000 * span:.2g} mm"
    walls = scene.acoustics.wall_outlines()
    if walls:
        sides = np.ptp(np.vstack(walls), axis=0)
        if sides.min() > _LARGE_ROOM:
            yield f"the room is {' x '.join(f'{side:,.0f}' for side in sides)} m"


def _widest_spacing(scene: "Scene") -> tuple[float, Region]:
    """With the zone that has it."""

    def within(region: Region) -> float:
        if scene.scoring_points is None and region.grid is not None:
            return max(length / max(count - 1, 1) for length, count in zip(region.extent, region.grid, strict=True))
        # Twice the way to the nearest scoring point, along the worst axis.
        points = region.sample(_SPACING_SAMPLES, keyed_generator(0, "spacing"))
        gaps = KDTree(scene.scored_points).query(points, p=np.inf)[0]
        spacing = 2 * float(np.quantile(np.where(scene.acoustics.is_solid(points), 0, gaps), _SPACING_QUANTILE))
        if isinstance(region, Hemisphere):
            # Far away, the field changes with the angle only as fast as it does around the loudspeakers.
            reach = np.linalg.norm(scene.loudspeakers.positions - region.center, axis=1).max()
            spacing *= min(reach / region.radius, 1)
        return spacing

    spacings = [(within(zone), zone) for zone in zones_of(scene.region).values()]
    return max(spacings, key=lambda each: each[0])


def _microphones(scene: "Scene", iteration: int = 0) -> dict[str, Array]:
    arrays = {"microphone": scene.microphones} | reference_arrays(scene)
    return {name: microphones_at(scene, array, iteration) for name, array in arrays.items()}


def check_dimensions(scene: "Scene") -> None:
    parts = {f"{name}s are": positions.shape[1] for name, positions in _microphones(scene).items()}
    parts["loudspeakers are"] = scene.loudspeakers.dimension
    if scene.scoring_points is not None:
        parts["scoring_points are"] = scene.scoring_points.shape[1]
    for index, source in enumerate(scene.noise):
        if isinstance(source, NoiseSource):
            parts[f"noise[{index}] is"] = len(source.position)
        elif isinstance(source, PlaneWave):
            parts[f"noise[{index}] is"] = len(source.arrives_from)
    for name, dimension in parts.items():
        if dimension != scene.dimension:
            raise ValueError(
                f"{name} {dimension}-D, but the region ({type(scene.region).__name__}) is "
                f"{scene.dimension}-D; give every position {scene.dimension} coordinates "
                "(rings are 2-D with heights=None)"
            )


def _check_waves(scene: "Scene", acoustics: Acoustics) -> None:
    for index, source in enumerate(scene.noise):
        if not isinstance(source, WaveNoise):
            continue
        if not acoustics.carries_plane_waves:
            raise ValueError(
                f"noise[{index}] is a {type(source).__name__}, which exists only in FreeField, above Ground or at a "
                f"Window; in a {type(_room(acoustics)).__name__}, use NoiseSource"
            )
        directions = source.directions_from(scene.acoustics.open_side, scene.dimension)
        acoustics.check_directions(directions, f"noise[{index}]")
        if isinstance(source, DiffuseNoise) and scene.amplitudes == "constant":
            raise ValueError("amplitudes is 'constant', but DiffuseNoise is incoherent; give 'random'")


def _check_sources(scene: "Scene", acoustics: Acoustics, positions: Array, label: str, iteration: int) -> None:
    for name, microphones in _microphones(scene, iteration).items():
        distances, nearest = KDTree(microphones).query(positions)
        is_too_near = distances < MIN_DISTANCE
        if is_too_near.any():
            index = is_too_near.argmax()
            raise ValueError(
                f"{label.format(index)} at {point_text(positions[index])} is on {name} {nearest[index]}; "
                "move one of them"
            )
    acoustics.check_sources(positions, label)
    region = scene.scoring_at(iteration).region if head_motion(scene, iteration).moved else scene.region
    is_inside = region.contains(positions)
    if is_inside.any():
        index = is_inside.argmax()
        if scene.region.outer_radius > _LARGE_REGION:
            remedy = "check that the region's size is in metres"
        else:
            remedy = "move it outside, since the region must be free of sources"
        raise ValueError(f"{label.format(index)} at {point_text(positions[index])} is inside the region; {remedy}")
