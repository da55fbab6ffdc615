"""A scene projected onto a plane."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
from scipy.spatial import ConvexHull, QhullError

from ..acoustics.duct import Duct
from ..acoustics.model import Acoustics
from ..base import checks, style
from ..base.checks import Array
from ..base.geometry import circle_directions
from ..references.channels import reference_positions
from ..regions.hemisphere import Hemisphere
from ..regions.points import Points
from ..regions.shapes import Region
from ..regions.zones import Zones
from ..sources.primary import NoiseSource, PlaneWave, WaveNoise
from . import fitting, lettering

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from ..scene import Scene

Plane = Literal["xy", "xz", "yz"]

_ARC_POINTS = 180


def draw_plan(scene: "Scene", plane: str, ax: "Axes | None", *, title: str | None = None) -> "Axes":
    axes = plane_axes(scene, plane)
    is_own = ax is None
    ax = ax or style.new_axes()
    entries: list[tuple[Any, str]] = [
        (draw_region(ax, scene.region, axes), "Zones" if scene.scored_zones else "Region")
    ]
    bodies = draw_bodies(ax, scene.acoustics, axes)
    if bodies:
        entries.append((bodies[0], "Scatterers"))
    names = _name_zones(ax, scene, axes)
    entries += [(ax.scatter(*at[:, axes].T, zorder=3, **look), label) for label, at, look in markers(scene)]
    entries += _draw_moves_and_waves(ax, scene, axes)
    entries += _draw_walls(ax, scene, axes)
    ax.set_aspect("equal", adjustable="datalim")
    ax.margins(0.08)
    style.add_grid(ax)
    title = title or ("Layout, from above" if plane == "xy" else "Layout, from the side")
    lettering.label_axes(ax, f"{plane[0]} (m)", f"{plane[1]} (m)", title)
    fitting.fit([ax], entries, is_own=is_own, is_outside=True)
    fitting.keep_apart(ax, names)
    return ax


def rig_points(scene: "Scene") -> Array:
    """Points that span all that a drawing shows, but for the walls."""
    placed = [positions for _, positions, _ in markers(scene)]
    return np.vstack([scene.scored_points, *placed, *(path for _, path in noise_paths(scene))])


def _draw_walls(ax: "Axes", scene: "Scene", axes: list[int]) -> list[tuple[Any, str]]:
    """Their outlines. An endless wall is shown where the plane through the origin cuts it, or else by its openings."""
    acoustics = scene.acoustics
    outlines = acoustics.outlines_around(rig_points(scene))
    label = "Walls"
    if outlines and not acoustics.wall_outlines():
        everywhere = np.array([[-np.inf, np.inf]] * 2)
        if section := _draw_section(ax, outlines, axes, np.zeros(3), everywhere):
            return [(section, wall_label(acoustics))]
        outlines = acoustics.opening_outlines()
        label = "Opening"
    if isinstance(acoustics, Duct):
        # The rim of a wall that is seen face on would close the ends.
        outlines = [corners for corners in outlines if np.ptp(corners[:, axes], axis=0).min() == 0]
    lines = [
        ax.plot(*np.vstack([corners, corners[:1]])[:, axes].T, color=style.ink(0.75), **style.PLAIN_LINE)[0]
        for corners in outlines
    ]
    return [(lines[0], label)] if lines else []


def wall_label(acoustics: Acoustics) -> str:
    is_open_above = acoustics.open_side is not None and acoustics.open_side[2] == 1
    return "Ground" if is_open_above else "Walls"


def _name_zones(ax: "Axes", scene: "Scene", axes: list[int]) -> list[Any]:
    """Zones that hide each other share one label."""
    if not isinstance(scene.region, Zones):
        return []
    names: dict[tuple[float, float, int], list[str]] = {}
    for name, zone in scene.region.parts.items():
        x, y = zone.lattice((3,) * zone.dimension)[:, axes].T
        side = -1 if y.mean() < scene.center[axes[1]] + 1e-9 else 1
        edge = max(side * y)
        reach = 0.6 * max(np.ptp(x), np.ptp(y))
        # The label goes past the microphones that stand at that edge.
        across, beyond = (scene.microphones.positions[:, axes] * (1, side) - (x.mean(), edge)).T
        edge += beyond.max(initial=0, where=(np.abs(across) < reach) & (beyond < reach))
        names.setdefault((round(x.mean(), 2), round(side * edge, 2), side), []).append(name)
    texts = []
    for (x, y, side), shared in names.items():
        place: dict[str, Any] = {"xytext": (0, 5 * side), "ha": "center", "va": "bottom" if side > 0 else "top"}
        label = lettering.wrapped(", ".join(shared), 24)
        text = ax.annotate("", (x, y), textcoords="offset points", fontsize="small", zorder=4, **place)
        texts.append(lettering.write(text, label))
    return texts


def noise_paths(scene: "Scene") -> Iterator[tuple[str, Array]]:
    """(name, [tail, head]) for each move of a source and each wave."""
    farthest = np.linalg.norm(scene.loudspeakers.positions - scene.center, axis=1).max()
    reach = 1.3 * max(farthest, scene.region.outer_radius / 2)  # a hemisphere lies round the loudspeakers
    for source in scene.noise:
        if isinstance(source, WaveNoise):
            name = "Plane wave" if isinstance(source, PlaneWave) else "Diffuse noise"
            ends = reach * np.array([[1.3], [1]])
            directions = source.directions_from(scene.acoustics.open_side, scene.dimension)
            yield from ((name, scene.center + ends * each) for each in directions)
        elif isinstance(source, NoiseSource) and source.motion is not None:
            yield "Move of a source", np.array([source.position, source.motion.to])


def markers(scene: "Scene") -> Iterator[tuple[str, Array, dict[str, Any]]]:
    """(label, positions, look) for each kind of transducer and for the sources."""
    for name, positions, marker, color, size in (
        ("Microphones", scene.microphones.positions, "o", style.BLUE, 22 if len(scene.microphones) <= 24 else 8),
        ("Loudspeakers", scene.loudspeakers.positions, "s", style.GREEN, 36),
        ("Reference microphones", reference_positions(scene), "^", style.PURPLE, 30),
        ("Noise sources", scene.source_positions(), "*", style.VERMILION, 150),
    ):
        if len(positions):
            yield (
                f"{name} ({len(positions)})",
                positions,
                {"s": style.marker_area(size), "marker": marker, "color": color, "label": name},
            )


def _draw_moves_and_waves(ax: "Axes", scene: "Scene", axes: list[int]) -> list[tuple[Any, str]]:
    entries = {}
    for label, path in noise_paths(scene):
        tail, head = path[:, axes]
        (entries[label],) = ax.plot(
            *path[:, axes].T, color=style.VERMILION, linewidth=style.line_width(1), **style.PLAIN_LINE
        )
        ax.annotate(
            "",
            head,
            tail,
            arrowprops={"arrowstyle": "->", "color": style.VERMILION, "shrinkB": 0, "lw": style.line_width(1)},
        )
    return [(line, label) for label, line in entries.items()]


def plane_axes(scene: "Scene", plane: str) -> list[int]:
    if not scene.has_positions:
        raise ValueError("these paths have no positions, so there is nothing to draw; draw curves of the results")
    checks.one_of("plane", plane, ("xy", "xz", "yz") if scene.dimension == 3 else ("xy",))
    return ["xyz".index(letter) for letter in plane]


def draw_bodies(ax: "Axes", acoustics: Acoustics, axes: list[int], *, through: Array | None = None) -> list[Any]:
    """The shadow of each scatterer, or its section by the plane `through` a point."""
    from matplotlib.patches import Circle

    bodies = []
    for sphere in acoustics.rigid_spheres:
        depth = 0 if through is None else np.delete(sphere.center - through, axes)[0]
        if abs(depth) < sphere.radius:
            x, y = np.take(sphere.center, axes)
            radius = np.sqrt(sphere.radius**2 - depth**2)
            bodies.append(ax.add_patch(Circle((x, y), radius, fc="0.75", ec="0.3", lw=style.line_width(0.8), zorder=2)))
    return bodies


def draw_wall_section(ax: "Axes", acoustics: Acoustics, axes: list[int], through: Array, ends: Array) -> Any:
    """Where the walls cut the plane `through` a point. It gives a line, if any lies within the `ends` of both axes."""
    corners = np.tile(through, (2, 1))
    corners[:, axes] = ends.T
    return _draw_section(ax, acoustics.outlines_around(corners), axes, through, ends)


def _draw_section(ax: "Axes", outlines: list[Array], axes: list[int], through: Array, ends: Array) -> Any:
    shown = None
    for corners in outlines:
        heights = np.delete(corners - through, axes, axis=1)[:, 0] - 1e-9
        following = np.roll(corners, -1, axis=0)
        rises = np.roll(heights, -1) - heights
        cut = np.flatnonzero(heights * (heights + rises) < 0)
        fractions = -heights[cut] / rises[cut]  # of the way along each edge that is cut
        points = (corners[cut] + fractions[:, None] * (following - corners)[cut])[:, axes]
        if len(points):
            points = points[np.argsort(points[:, np.ptp(points, axis=0).argmax()])]
        for pair in points.reshape(-1, 2, 2):
            if ((pair.min(axis=0) <= ends[:, 1]) & (ends[:, 0] <= pair.max(axis=0))).all():
                (shown,) = ax.plot(*pair.T, color="0.25", linewidth=style.line_width(2.2), **style.PLAIN_LINE)
    return shown


def draw_region(ax: "Axes", region: Region, axes: list[int], *, over_map: bool = False) -> Any:
    """The region's shadow, or on a map its outline."""
    color = "0.15" if over_map else style.ORANGE
    if isinstance(region, Zones):
        artists = [draw_region(ax, zone, axes, over_map=over_map) for zone in region.parts.values()]
        return artists[-1]
    if isinstance(region, Points):
        x, y = region.positions[:, axes].T
        look: dict[str, Any] = {"fc": "none", "path_effects": _halo()} if over_map else {"fc": color}
        return ax.scatter(x, y, s=style.marker_area(70), ec=color, alpha=0.7, **look)
    if isinstance(region, Hemisphere):
        return _draw_hemisphere(ax, region, axes, over_map=over_map)
    points = region.lattice((201, 201) if region.dimension == 2 else (61, 61, 61))[:, axes]
    try:
        corners = points[ConvexHull(points).vertices]
    except QhullError:  # a line, or a flat region seen edge on
        if not over_map:
            return ax.plot(*points[[0, -1]].T, color=color, alpha=0.6, linewidth=6, solid_capstyle="round")[0]
        corners = points[[0, -1]]
    if over_map:
        return _draw_dashed(ax, np.vstack([corners, corners[:1]]))
    return ax.fill(*corners.T, color=color, alpha=0.45)[0]


def _draw_hemisphere(ax: "Axes", region: Hemisphere, axes: list[int], *, over_map: bool) -> Any:
    """Its section through the centre, since it is only a surface."""
    around = np.tile(region.center, (_ARC_POINTS + 1, 1))
    around[:, axes] += region.radius * circle_directions(_ARC_POINTS)[np.arange(_ARC_POINTS + 1) % _ARC_POINTS]
    arc = np.where(region.contains(around)[:, None], around, np.nan)[:, axes]
    if over_map:
        return _draw_dashed(ax, arc)
    return ax.plot(*arc.T, color=style.ORANGE, alpha=0.6, linewidth=style.line_width(4), **style.PLAIN_LINE)[0]


def _draw_dashed(ax: "Axes", points: Array) -> Any:
    """An outline on a map."""
    width = style.line_width(1)
    return ax.plot(*points.T, color="0.15", linewidth=width, linestyle="--", marker="", path_effects=_halo())[0]


def _halo() -> list[Any]:
    """A light edge, without which a dark line vanishes on the dark colours of a map."""
    from matplotlib.patheffects import withStroke

    return [withStroke(linewidth=style.line_width(2.6), foreground="white", alpha=0.85)]
