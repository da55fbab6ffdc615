"""A scene in three dimensions."""

import itertools
import warnings
from typing import Any

import numpy as np
from scipy.spatial import ConvexHull, QhullError

from ...scene import Ball, Points, Region, Scene, Window
from ...scene.base import style
from ...scene.base.checks import Array
from ...scene.base.geometry import even_directions, rectangle_corners
from ...scene.display import fitting, legends
from ...scene.display.plan import markers, noise_paths, rig_points, wall_label
from ...scene.regions.zones import zones_of

_SPHERE = even_directions(400, 3)
_MOST_STEMS = 24  # for one kind of marker; more would hide the scene
_MOST_MOVES = 8  # of the axes, to bring their labels onto the figure
_ZONE_COLORS = style.ORANGE, style.PURPLE, style.SKY, "#999933", "#332288", "#8C510A"


def draw_solid(scene: Scene, ax: Any) -> None:
    from matplotlib.patches import Patch

    # Matplotlib sorts whole artists by depth, which would hide microphones in a zone. So the order is fixed.
    ax.computed_zorder = False
    entries: list[tuple[Any, str]] = []
    walls = _wall_outlines(scene)
    shown = [scene.scored_points, *walls]
    zones = zones_of(scene.region)
    # Zones are named in the legend, since from some side any label in the picture hides something.
    is_named = len(zones) <= len(_ZONE_COLORS)
    for index, (name, zone) in enumerate(zones.items()):
        color = _ZONE_COLORS[index if is_named else 0]
        shown.append(_draw_zone(ax, zone, color))
        if is_named:
            entries.append((Patch(color=color, alpha=0.45), name or "Region"))
        elif index == 0:
            entries.append((Patch(color=color, alpha=0.45), "Zones"))
    spheres = scene.acoustics.rigid_spheres
    for sphere in spheres:
        shown.append(sphere.surface(_SPHERE))
        _draw_hull(ax, shown[-1], "0.85", alpha=1, zorder=2)
    if spheres:
        entries.append((Patch(color="0.6"), "Scatterers"))
    for label, positions, look in markers(scene):
        entries.append((ax.scatter(*positions.T, depthshade=False, zorder=5, **look), label))
        shown.append(positions)
    arrows = {}
    for name, (tail, head) in noise_paths(scene):
        arrows[name] = ax.quiver(
            *tail, *(head - tail), color=style.VERMILION, linewidth=style.line_width(1), arrow_length_ratio=0.2
        )
        shown.append(np.array([tail, head]))
    entries += [(arrow, name) for name, arrow in arrows.items()]
    outline = {"color": style.ink(0.65), "linewidth": style.line_width(1), **style.PLAIN_LINE}
    lines = [ax.plot(*np.vstack([each, each[:1]]).T, zorder=1, **outline)[0] for each in walls]
    if lines:
        entries.append((lines[0], wall_label(scene.acoustics)))
    _frame(ax, np.vstack(shown), has_floor=bool(walls))
    for _, positions, look in markers(scene):
        if len(positions) <= _MOST_STEMS:
            # A stem down to the floor tells height from depth.
            feet = np.column_stack([positions[:, :2], np.full(len(positions), ax.get_zlim()[0])])
            stems = np.stack([positions, feet, np.nan * feet], axis=1).reshape(-1, 3)
            ax.plot(
                *stems.T, color=look["color"], linewidth=style.line_width(0.6), alpha=0.35, zorder=1, **style.PLAIN_LINE
            )
    legends.make_legend(ax, entries, loc="upper left", bbox_to_anchor=(1.1, 0.9))
    if ax.figure.figure.axes == [ax]:
        _fit(ax, entries)
        _thin_ticks(ax)


def _wall_outlines(scene: Scene) -> list[Array]:
    acoustics = scene.acoustics
    outlines = acoustics.outlines_around(rig_points(scene))
    if not isinstance(acoustics, Window):
        return outlines
    # The seams between the pieces of its wall would look like a slit.
    corners = np.vstack(outlines)
    whole = rectangle_corners(corners.min(axis=0), corners.max(axis=0), axis=0, at=0.0)
    return [whole, *acoustics.opening_outlines()]


def _fit(ax: Any, entries: legends.Entries) -> None:
    """Layout engines do not see the labels of 3-D axes, so in a small figure these are placed here."""
    from matplotlib.transforms import Bbox

    figure = ax.figure.figure
    labels = _label_boxes(ax)
    legend = ax.get_legend().get_window_extent()
    whole = Bbox.union([*labels, legend])
    if figure.bbox.contains(*whole.p0) and figure.bbox.contains(*whole.p1) and not legend.count_overlaps(labels):
        return
    figure.set_layout_engine("none")
    share = min(legends.place_at_foot(ax, entries), 0.7)
    fitting.keep_whole(figure, 1)
    room = Bbox([(0, share), (1, 1)])
    ax.set_position(room)
    for _ in range(_MOST_MOVES):
        if not fitting.move_within(ax, Bbox.union([ax.bbox, *_label_boxes(ax)]), room.transformed(figure.transFigure)):
            break


def _thin_ticks(ax: Any) -> None:
    """Fewer numbers fit along short axes, and none where two axes meet."""
    from matplotlib.ticker import FixedLocator

    _label_boxes(ax)
    taken: list[Any] = []
    for axis in ax.zaxis, ax.yaxis, ax.xaxis:
        ticks = _shown_ticks(axis)
        boxes = [tick.label1.get_window_extent().padded(0.5) for tick in ticks]
        free = [at for at, box in enumerate(boxes) if not box.count_overlaps(taken)]
        step = 1
        while any(boxes[one].overlaps(boxes[other]) for one, other in itertools.pairwise(free[::step])):
            step += 1
        taken += [boxes[at] for at in free[::step]]
        if len(free[::step]) < len(ticks):
            axis.set_major_locator(FixedLocator([ticks[at].get_loc() for at in free[::step]]))


def _label_boxes(ax: Any) -> list[Any]:
    """Only drawing places them."""
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # a layout engine may find no room yet
        ax.figure.figure.draw_without_rendering()
    axes = ax.xaxis, ax.yaxis, ax.zaxis
    texts = [*(axis.label for axis in axes), *(tick.label1 for axis in axes for tick in _shown_ticks(axis))]
    return [text.get_window_extent() for text in texts]


def _shown_ticks(axis: Any) -> list[Any]:
    low, high = axis.get_view_interval()
    slack = 1e-9 * (high - low)
    return [tick for tick in axis.get_major_ticks() if low - slack <= tick.get_loc() <= high + slack]


def _draw_zone(ax: Any, zone: Region, color: str) -> Array:
    """It gives points that span the zone."""
    points = zone.center + zone.radius * _SPHERE if type(zone) is Ball else zone.lattice((25, 25, 25))
    if isinstance(zone, Points):
        ax.scatter(*points.T, s=style.marker_area(70), color=color, alpha=0.7, depthshade=False, zorder=3)
    elif np.linalg.matrix_rank(points - points[0], tol=1e-6) < 2:
        ax.plot(*points[[0, -1]].T, color=color, alpha=0.6, linewidth=6, solid_capstyle="round", zorder=3)
    else:
        _draw_hull(ax, points, color, alpha=0.22, zorder=3)
    return points


def _draw_hull(ax: Any, points: Array, color: str, **look: Any) -> None:
    from matplotlib.colors import to_rgb
    from mpl_toolkits.mplot3d.art3d import Poly3DCollection

    try:
        hull = ConvexHull(points)
        faces = points[hull.simplices]
        light = 0.85 + 0.15 * hull.equations[:, :3] @ (-0.3, -0.5, 0.8)  # brighter towards a lamp above
    except QhullError:  # it is flat
        offsets = points - points[0]
        _, _, directions = np.linalg.svd(offsets, full_matrices=False)
        outline = ConvexHull(offsets @ directions[:2].T).vertices
        faces = np.tile(points[outline], (2, 1, 1))
        light = np.ones(2)
    ax.add_collection3d(Poly3DCollection(faces, facecolors=np.outer(light, to_rgb(color)), linewidths=0, **look))


def _frame(ax: Any, points: Array, *, has_floor: bool) -> None:
    """One scale on all axes."""
    from matplotlib.ticker import MaxNLocator

    low, high = points.min(axis=0), points.max(axis=0)
    sides = np.maximum((high - low) * (1 if has_floor else 1.1), 0.25 * (high - low).max())
    for name, axis, middle, side in zip("xyz", (ax.xaxis, ax.yaxis, ax.zaxis), (low + high) / 2, sides, strict=True):
        ax.set(**{f"{name}lim": (middle - side / 2, middle + side / 2), f"{name}label": f"{name} (m)"})
        axis.set_major_locator(MaxNLocator(max(2, round(6 * side / sides.max())), steps=[1, 2, 5, 10]))
        axis.set_pane_color((0.95, 0.95, 0.95, 1) if name == "z" else (1, 1, 1, 0))
    # Matplotlib pads a label by a share of the other sides, which in a slim scene leaves it on the ticks.
    for axis, across in (ax.xaxis, sides[1:]), (ax.yaxis, sides[::2]):
        axis.labelpad = min(9 * sides.max() / np.linalg.norm(across), 20)
    ax.set_box_aspect(sides, zoom=0.92)
    ax.tick_params(labelsize=style.setting("xtick.labelsize", "small"))
    ax.grid(not has_floor and style.setting("axes3d.grid"))
