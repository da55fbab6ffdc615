"""The sound field as data, and the size of the quiet zone."""

import numpy as np
import xarray as xr

from ...scene import Hemisphere
from ...scene.base import checks, geometry
from ...scene.base.annotations import Frequencies, Numbers, Positions
from ...scene.base.checks import Array
from ...scene.base.memory import refuse_past_memory
from ...scene.base.notices import warn
from ...scene.regions.zones import zones_of
from .final_state import Group, Runs
from .levels import decibels

_RADII = 0.001 * 1.1 ** np.arange(96)  # m: from 1 mm out to 8.6 m, in steps of 10 %
_RADII_AT_ONCE = 12
_RAYS = {2: 48, 3: 98}  # directions, by the scene's dimension
_SAME_FIELD = 1e-6  # relative difference
# A sliver is cut at a multiple of the reach that most rays stay within. Set by hand: a 5 : 1 ellipsoid stays whole.
_BULK = 0.9
_SLIVER_REACH = 2.5
_NO_ZONE = (
    "a Hemisphere scores radiated power, and its centre is among the sources, so it has no quiet zone to measure; "
    "give a listener's position as around"
)


def pressure_field(
    results: xr.Dataset,
    points: Positions,
    *,
    method: str | None = None,
    frequency: Frequencies | None = None,
    trial: int | None = None,
) -> xr.DataArray:
    """The complex rms pressure under a method's final filter, or without control.

    In a broadband result, it is the field of a tone through the final FIR filters, unclipped.

    Parameters
    ----------
    results
        Of a run or a sweep.
    points
        (n, 3), in metres.
    method
        The controller's label, or None for no control.
    frequency, trial
        Only these; by default all.

    Returns
    -------
    xarray.DataArray
        Over (frequency, trial, point), after the dims of a sweep, in pascals if the sources have a `level_db`. Several
        incoherent signals add a last dim `signal`, over which the powers add.
    """
    points = checks.positions("points", points)
    runs = Runs(results, method=method, frequency=frequency, trial=trial)
    groups = list(runs.groups())
    scenes = [group.state.scene for group in groups]
    channels = max(len(scene.loudspeakers) + 2 * (scene.signal_count + scene.reference_count) for scene in scenes)
    refuse_past_memory(16.0 * len(points) * channels * np.prod(runs.shape), "the field", "ask for fewer points")
    fields = {}
    for state, places, frequencies, filters in groups:
        state.check_points(checks.positions("points", points, (state.scene.dimension,)), "point {}")
        distinct, index = np.unique(frequencies, return_inverse=True)
        paths = state.paths(points, distinct)
        for place, at, each in zip(places, index, filters, strict=True):
            own = paths.at(at)
            fields[place] = own.primary if method is None else own.pressures(each)
    axis = runs.dims.index("method")
    values = np.full((*runs.shape, len(points), max(each.shape[1] for each in fields.values())), np.nan, complex)
    for place, field in fields.items():
        values[place] = np.pad(field, [(0, 0), (0, values.shape[-1] - field.shape[1])])
    labelled = xr.DataArray(
        _shared_by_methods(values, axis),
        {dim: labels for dim, labels in runs.coordinates.items() if dim != "method"},
        (*runs.dims[:axis], *runs.dims[axis + 1 :], "point", "signal"),
        "pressure",
        {"units": "Pa" if all(scene.has_levels for scene in scenes) else "1", "long_name": "complex rms pressure"},
    ).assign_coords({name: ("point", each, {"units": "m"}) for name, each in zip("xyz", points.T, strict=False)})
    return labelled.squeeze("signal") if labelled.sizes["signal"] == 1 else labelled


def _shared_by_methods(values: Array, axis: int) -> Array:
    shared, *others = np.moveaxis(values, axis, 0)
    for other in others:
        if (np.abs(other - shared) > _SAME_FIELD * np.abs(shared)).any():
            raise ValueError("results joins methods whose primary noise differs; choose one part first, with .sel")
        shared = np.where(np.isnan(shared), other, shared)
    return shared


def quiet_zone_size(
    results: xr.Dataset,
    *,
    method: str | None = None,
    frequency: Frequencies | None = None,
    trial: int | None = None,
    reduction_db: float = 10.0,
    around: Numbers | None = None,
    along: Numbers | None = None,
) -> xr.DataArray:
    """How far across the space is that the final filter makes quiet.

    The space reaches from a centre, in each direction, to where the reduction first falls short, or a surface stands.
    Its size is the diameter of the sphere of equal volume (a disc in 2-D), and 0 if the centre is not quiet.

    In the open, thin slivers of quiet can run on far behind the zone, and would outweigh it. So there, no direction
    counts for more than 2.5 times the reach that nine in ten stay within. A width `along` a direction is never cut.

    Parameters
    ----------
    results
        Of a run or a sweep.
    method, frequency, trial
        Only these; by default all.
    reduction_db
        How much quieter counts as quiet.
    around
        The centre, in metres; by default that of the region, or of each zone, where a head has carried it.
        A `Hemisphere` needs it, and without it has NaN among other zones.
    along
        A direction, in which to take the width instead.

    Returns
    -------
    xarray.DataArray
        In metres, over (method, frequency, trial), after the dims of a sweep and before any `zone`. Infinity means
        that the quiet has not ended 8.6 m from the centre, where the search stops: in a tenth of the directions or
        more, or in either sense of `along`.
    """
    threshold = -checks.number("reduction_db", reduction_db, above=0)
    runs = Runs(results, method=method, frequency=frequency, trial=trial)
    sizes: dict[str, Array] = {}
    unmeasured: set[str] = set()
    for group in runs.groups():
        scene = group.state.scene
        if not group.state.acoustics.is_continuous:
            raise ValueError(
                "measured responses give the field only at their receivers, so they have no quiet zone to "
                "measure; use pressure_field at those"
            )
        rays = geometry.even_directions(_RAYS[scene.dimension], scene.dimension)
        if along is not None:
            direction = checks.vector("along", along, (scene.dimension,))
            if not any(direction):
                raise ValueError(f"along is {direction}; give a direction such as (1, 0, 0)")
            rays = geometry.unit_vectors(np.outer([1, -1], direction))
        zones = zones_of(group.state.scoring.region)
        centers = {name: zone.center for name, zone in zones.items()}
        if "zone" in results.coords and scene.scored_zones:
            centers = {name: centers[name] for name in np.ravel(results["zone"]).tolist() if name in centers}
        if around is not None:
            centers = {"": checks.vector("around", around, (scene.dimension,))}
            if not group.state.acoustics.is_solid(np.array([centers[""]]))[0]:
                group.state.check_points(np.array([centers[""]]), "around")
        hemispheres = [name for name in centers if around is None and isinstance(zones[name], Hemisphere)]
        if hemispheres and len(hemispheres) == len(centers):
            raise ValueError(_NO_ZONE)
        unmeasured.update(hemispheres)
        power = scene.dimension if along is None else 1
        for name, center in centers.items():
            values = sizes.setdefault(name, np.full(runs.shape, np.nan))
            if name in hemispheres:
                continue
            # A sphere of radius R has R^power along every ray.
            extents = _quiet_extents(group, np.array(center), rays, threshold, power)
            is_in_the_open = group.state.is_in_air(center + _RADII[-1] * rays).any()
            if along is None and is_in_the_open:
                extents = np.array([_without_slivers(each, power) for each in extents])
            found = 2 * extents.mean(axis=1) ** (1 / power)
            found[[np.isnan(each).all() for each in group.filters]] = np.nan  # as of an algorithm with its own `play`
            values[tuple(np.transpose(group.places))] = found
    if unmeasured:
        warn(f"the size is NaN for {', '.join(sorted(unmeasured))}: {_NO_ZONE}", UserWarning)
    attributes = {"units": "m", "long_name": f"size of the {reduction_db:g} dB quiet zone"}
    coordinates = runs.coordinates | {"zone": xr.Variable("zone", np.array(list(sizes), dtype=object))}
    labelled = xr.DataArray(
        np.stack(list(sizes.values()), axis=-1), coordinates, (*runs.dims, "zone"), "quiet_zone_size", attributes
    )
    labelled = labelled.assign_coords(controller=("method", labelled["method"].values)).set_xindex("controller")
    return labelled.squeeze("zone", drop=True) if list(sizes) == [""] else labelled


def _without_slivers(extents: Array, power: int) -> Array:
    """Of one run. A ray stands for a wide cone, so one that happens to follow a sliver would decide the volume."""
    if not extents.any():
        return extents
    bulk = np.quantile(extents[extents > 0], _BULK, method="higher")
    return np.asarray(np.minimum(extents, _SLIVER_REACH**power * bulk))


def _quiet_extents(group: Group, center: Array, rays: Array, threshold: float, power: int) -> Array:
    """∫ d(r^power) over the quiet part of each ray, as (run, ray). It is infinite if no end is found.

    A ray ends where the level first exceeds the `threshold`, in dB. A body around the centre, such as a head, adds
    nothing and does not end it.
    """
    state = group.state
    total = np.zeros((len(group.places), len(rays)))
    is_open = np.array([[np.isfinite(each).all()] * len(rays) for each in group.filters])
    inner_level = np.full(total.shape, np.nan)
    inner = 0.0
    is_within = np.repeat(state.acoustics.is_solid(center[None]), len(rays))
    for start in range(0, len(_RADII), _RADII_AT_ONCE):
        radii = _RADII[start : start + _RADII_AT_ONCE]
        points = (center + radii[:, None, None] * rays).reshape(-1, len(center))
        is_solid = state.acoustics.is_solid(points).reshape(len(radii), -1)
        wanted = state.is_in_air(points) & np.tile(is_open.any(axis=0), len(radii))
        levels = _reductions(group, points, wanted, np.asarray(is_open.any(axis=1))).reshape(len(total), len(radii), -1)
        for outer, level, solid in zip(radii, levels.swapaxes(0, 1), is_solid, strict=True):
            with np.errstate(invalid="ignore", divide="ignore"):
                # Near a null the amplitude grows about linearly, so that is what is interpolated.
                low, high, edge = (10 ** (each / 20) for each in (inner_level, level, threshold))
                crossing = np.nan_to_num((edge - low) / (high - low)).clip(0, 1)
            is_quiet = level <= threshold
            end = inner + np.where(is_quiet, 1, crossing) * (outer - inner)
            total += np.where(is_open & ~solid, end**power - inner**power, 0)
            is_within &= solid
            is_open &= is_within | is_quiet
            inner_level = level
            inner = outer
        if not is_open.any():
            break
    return np.where(is_open, np.inf, total)


def _reductions(group: Group, points: Array, wanted: Array, is_running: Array) -> Array:
    """(run, point) in dB, and NaN where that is not wanted."""
    levels = np.full((len(is_running), len(points)), np.nan)
    if wanted.any():
        distinct, index = np.unique(group.frequencies[is_running], return_inverse=True)
        paths = group.state.paths(points[wanted], distinct)
        for run, at in zip(np.flatnonzero(is_running), index, strict=True):
            own = paths.at(at)
            with np.errstate(over="ignore"):
                after = np.sum(np.abs(own.pressures(group.filters[run])) ** 2, axis=1)
                before = np.sum(np.abs(own.primary) ** 2, axis=1)
                levels[run, wanted] = decibels(after, before)
    return levels
