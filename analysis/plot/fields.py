"""Maps of the sound level before and after control."""

from collections import ChainMap
from collections.abc import Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr
from scipy.spatial import KDTree

from ...scene.base import checks, style
from ...scene.base.checks import Array
from ...scene.base.geometry import product_points
from ...scene.display import fitting, legends, lettering
from ...scene.display.plan import Plane, draw_bodies, draw_region, draw_wall_section, plane_axes, wall_label
from ...scene.scoring import Scoring
from ..results.final_state import FinalState, final_filter
from ..results.levels import decibels
from ..results.parts import has_diverged, select, select_trial, single_run
from .curves import named
from .names import DisplayNames, Labels, labels_in

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_QUIETEST, _LOUDEST = -40, 15  # dB, the ends of the colour scale
_CONTOUR_DB = -10
_POINTS_PER_WAVELENGTH = 12
_FEWEST_POINTS, _MOST_POINTS = 80, 400  # along a side of the map
_LAYER = 0.01  # m; measured points this much farther from the plane than the nearest are drawn too
_MAP_SIDE = 3.3  # inches, of each of several maps with its labels
_SMALL_MAP = 17  # font sizes of a figure's width for each map; with less there is no room to repeat their scales
_BESIDE_MAPS, _ABOVE_MAP, _BELOW_MAPS = 6, 3, 11  # font sizes that labels, titles and keys take
_NO_CONTROL = "no control"
_LABEL = "dB re the region without control"


def field(
    results: xr.Dataset,
    *,
    method: str | None = None,
    frequency: float | None = None,
    trial: int | None = None,
    plane: Plane = "xy",
    width: float | None = None,
    labels: Labels | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """A map of the level on a plane through the region's centre, in dB re the region's mean without control.

    A line encloses where control lowers the level by 10 dB. Transducers are projected onto the plane. Measured scenes
    are drawn at their scoring points.

    Parameters
    ----------
    results
        From `evaluate`.
    method
        The label of the controller whose final filter plays, or None for no control.
    frequency
        In Hz, if there are several.
    trial
        By default the first.
    plane
        "xy", "xz" or "yz".
    width
        The side of the map in metres; by default about one and a half times the region's.
    labels
        Display names by the label of a controller. Mathtext works in them.
    ax
        The axes to draw on; by default new ones.

    Returns
    -------
    matplotlib.axes.Axes
        Those that were drawn on.
    """
    chosen = _chosen(results, frequency, trial)
    display = DisplayNames(labels)
    display.check_any_of([*labels_in(chosen), _NO_CONTROL])
    run = None if method is None else single_run(select(chosen, "method", method))
    level_map = _LevelMap(chosen if run is None else run, plane, width)
    levels = level_map.levels(run)
    is_own = ax is None
    ax = ax or style.new_axes(size=style.figure_size((6, 5.6)), is_map=True)
    _add_keys([ax], [level_map.draw(ax, levels, run, display)], is_own=is_own)
    return ax


def field_before_and_after(
    results: xr.Dataset,
    *,
    methods: str | Sequence[str] | None = None,
    frequency: float | None = None,
    trial: int | None = None,
    plane: Plane = "xy",
    width: float | None = None,
    labels: Labels | None = None,
    axes: "Sequence[Axes] | Array | None" = None,
) -> Array:
    """`field` without control and with each method, on one colour scale.

    Parameters
    ----------
    results, frequency, trial, plane, width, labels
        As for `field`.
    methods
        A label or a list of them; by default all.
    axes
        One for each map; by default new ones.

    Returns
    -------
    numpy.ndarray
        The axes.
    """
    chosen = _chosen(results, frequency, trial)
    display = DisplayNames(labels)
    display.check_any_of([*labels_in(chosen), _NO_CONTROL])
    if methods is None:
        runs = [single_run(chosen.isel(method=index)) for index in range(chosen.sizes["method"])]
        runs = [run for run in runs if run["filter"].notnull().any() or has_diverged(run).any()] or runs
    else:
        wanted = [methods] if isinstance(methods, str) else methods
        runs = [single_run(select(chosen, "method", each)) for each in wanted]
    # Joined results may hold several scenes, each with its own primary noise.
    maps: dict[Any, _LevelMap] = {}
    shown: list[tuple[_LevelMap, xr.Dataset | None]] = [] if runs else [(_LevelMap(chosen, plane, width), None)]
    for run in runs:
        key = FinalState(run).key
        if key not in maps:
            maps[key] = _LevelMap(run, plane, width)
            shown.append((maps[key], None))
        shown.append((maps[key], run))
    levels = [level_map.levels(run) for level_map, run in shown]
    is_own = axes is None
    if axes is None:
        axes = _new_maps(len(shown))
    axes = np.ravel(np.asarray(axes))
    if len(axes) != len(shown):
        raise ValueError(f"axes has {len(axes)} items; give {len(shown)}: one without control, one per method")
    drawn = [
        level_map.draw(ax, each, run, display) for ax, each, (level_map, run) in zip(axes, levels, shown, strict=True)
    ]
    if is_own and len(maps) == 1 and _are_small(list(axes)):
        fitting.label_outer(list(axes))
    _add_keys(list(axes), drawn, is_own=is_own)
    return axes


def _new_maps(count: int) -> Array:
    """As wide as the user's figure size says, and as tall as so many square maps then need."""
    rows, columns = fitting.panel_grid(count, style.figure_size((3 * _MAP_SIDE + 1, 0))[0])
    width, height = style.figure_size((_MAP_SIDE * columns + 1, _MAP_SIDE * rows + 0.7))
    if style.is_set("figure.figsize"):
        font = style.setting("font.size") / 72
        side = min((width - _BESIDE_MAPS * font) / columns, _MAP_SIDE)
        height = max(height, rows * (side + _ABOVE_MAP * font) + _BELOW_MAPS * font)
    grid = np.ravel(style.new_axes(columns, rows=rows, size=(width, height), is_map=True))
    for unused in grid[count:]:
        unused.remove()
    return grid[:count]


def _are_small(axes: list[Any]) -> bool:
    """Whether these maps share a width as narrow as a column."""
    columns = axes[0].get_gridspec().ncols
    return columns > 1 and 72 * axes[0].figure.get_figwidth() / columns < _SMALL_MAP * style.setting("font.size")


def _add_keys(axes: list["Axes"], drawn: list[tuple[Any, dict[str, Any]]], *, is_own: bool) -> None:
    """One legend and one colour bar, which is as tall as a map since it hangs on one, or lies below small maps."""
    rightmost = max(axes, key=lambda ax: round(ax.get_position(original=True).x1, 3))
    place: dict[str, Any]
    are_all = fitting.are_all_panels(axes)
    if are_all and _are_small(axes):
        place = {"ax": axes, "location": "bottom", "aspect": 30, "pad": 0.02}
    else:
        place = {"cax": rightmost.inset_axes((1.04, 0, 0.05, 1), label=fitting.COLOUR_BAR)}
    rightmost.figure.colorbar(drawn[0][0], label=_LABEL, extend="both", ticks=range(_QUIETEST, _LOUDEST, 10), **place)
    entries = [(handle, label) for label, handle in ChainMap(*(marks for _, marks in reversed(drawn))).items()]
    if is_own:
        fitting.fit_around(axes, partial(legends.place_on_figure, axes[0].figure, entries), is_own=True)
    elif are_all:
        fitting.fit_around(axes, partial(fitting.legend_under_panels, axes[0], entries), is_own=False)
    else:
        fitting.fit_around(axes, partial(fitting.legend_below, axes, entries), is_own=False)


def _colors() -> dict[str, Any]:
    """Blue is quieter, red is louder, and 0 dB is neutral, on one linear scale."""
    from matplotlib import colormaps
    from matplotlib.colors import ListedColormap

    levels = np.linspace(_QUIETEST, _LOUDEST, 4 * (_LOUDEST - _QUIETEST) + 1)
    shades = colormaps["RdBu_r"](np.interp(levels, (_QUIETEST, 0, _LOUDEST), (0, 0.5, 0.85)))
    return {"vmin": _QUIETEST, "vmax": _LOUDEST, "cmap": ListedColormap(shades)}


def _chosen(results: xr.Dataset, frequency: float | None, trial: int | None) -> xr.Dataset:
    return select_trial(select(named(results, broadband=False)[""], "frequency", frequency), trial)


class _LevelMap:
    def __init__(self, results: xr.Dataset, plane: str, width: float | None) -> None:
        self._state = state = FinalState(results)
        self._scene = scene = state.scene
        self._scoring = scoring = state.scoring
        self._center = center = np.array(scoring.region.center)
        self._plane = plane
        self._axes = plane_axes(scene, plane)
        self._frequency = float(results["frequency"])
        reach = 1.4 * max(scoring.region.outer_radius, 0.05)
        half = reach if width is None else checks.number("width", width, above=0) / 2
        wanted = 2 * _POINTS_PER_WAVELENGTH * half * self._frequency / state.acoustics.speed_of_sound
        count = int(np.clip(wanted, _FEWEST_POINTS, _MOST_POINTS))
        self._ticks = [center[axis] + np.linspace(-half, half, count) for axis in self._axes]
        points = np.tile(center, (count**2, 1))
        points[:, self._axes] = product_points(self._ticks)
        self._known = state.is_in_air(points)
        self._is_grid = state.acoustics.is_continuous and self._known.any()
        self._points = points[self._known] if self._is_grid else _nearest_layer(scoring, self._axes)
        self._paths = state.paths(np.vstack([self._points, scoring.points]), np.array([self._frequency]))
        scored = np.sum(np.abs(self._paths.primary[0, len(self._points) :]) ** 2, axis=1)
        self._uncontrolled = np.average(scored, weights=scoring.shares)

    def levels(self, run: xr.Dataset | None) -> Array:
        pressures = self._paths.primary
        if run is not None:
            if run["filter"].isnull().all() and not has_diverged(run).any():
                raise ValueError(
                    f"{run['method'].item()!r} is masked or absent at this frequency and trial; choose others"
                )
            pressures = self._paths.pressures(final_filter(run, self._state, self._frequency))
        with np.errstate(over="ignore", invalid="ignore"):
            return decibels(np.sum(np.abs(pressures[0, : len(self._points)]) ** 2, axis=1), self._uncontrolled)

    def _on_grid(self, levels: Array) -> Array:
        grid = np.full(len(self._known), np.nan)
        grid[self._known] = levels
        return grid.reshape(len(self._ticks[0]), -1).T

    def draw(
        self, ax: "Axes", levels: Array, run: xr.Dataset | None, display: DisplayNames
    ) -> tuple[Any, dict[str, Any]]:
        """The image, and what lies over it by name."""
        scene = self._scene
        marks: dict[str, Any] = {}
        image: Any
        if self._is_grid:
            image = ax.pcolormesh(*self._ticks, self._on_grid(levels), rasterized=True, **_colors())
            change = levels - self.levels(None)
            if (change < _CONTOUR_DB).any() and (change > _CONTOUR_DB).any():
                grid = self._on_grid(change)
                thin = style.line_width(0.8)
                ax.contour(*self._ticks, grid, [_CONTOUR_DB], colors="k", linewidths=thin, linestyles="-")
                (marks[f"{-_CONTOUR_DB} dB quieter"],) = ax.plot([], [], color="k", linewidth=thin, **style.PLAIN_LINE)
            ends = np.array([ticks[[0, -1]] for ticks in self._ticks])
        else:
            points = self._points[:, self._axes]
            shown = np.vstack([points, self._state.nominal_microphones[:, self._axes]])
            half = 0.58 * max(np.ptp(shown, axis=0).max(), 0.05)
            ends = (shown.min(axis=0) + shown.max(axis=0))[:, None] / 2 + (-half, half)
            gap = np.median(KDTree(points).query(points, 2)[0][:, 1])
            side = np.clip(80 * gap / half, 2, 14)  # in points, so that neighbours nearly touch on a small map
            image = ax.scatter(
                points[:, 0], points[:, 1], c=levels, s=side**2, marker="s", ec="0.7", lw=0.2, **_colors()
            )
        ax.set_facecolor("0.85" if self._is_grid else "white")
        marks["Zones" if scene.scored_zones else "Region"] = draw_region(
            ax, self._scoring.region, self._axes, over_map=True
        )
        for body in draw_bodies(ax, self._state.acoustics, self._axes, through=self._center):
            marks["Scatterers"] = body
        if wall := draw_wall_section(ax, self._state.acoustics, self._axes, self._center, ends):
            marks[wall_label(self._state.acoustics)] = wall
        for name, positions, marker, size in (
            ("Microphones", self._state.nominal_microphones, "o", 12),
            ("Loudspeakers", scene.loudspeakers.positions, "s", 36),
            ("Noise sources", self._state.placement, "*", 110),
        ):
            points = positions[:, self._axes]
            is_inside = ((ends[:, 0] <= points) & (points <= ends[:, 1])).all(axis=1)
            points = points[is_inside]
            if len(points):
                marks[name] = ax.scatter(
                    points[:, 0],
                    points[:, 1],
                    s=style.marker_area(size),
                    marker=marker,
                    c="w",
                    ec="k",
                    lw=style.line_width(0.6),
                    zorder=3,
                )
        ax.set(aspect="equal", xlim=ends[0], ylim=ends[1])
        ax.locator_params(nbins=5)
        if run is None:
            name = display(_NO_CONTROL, otherwise="No control")
        else:
            name = lettering.joined(display(run["method"].item()), " (diverged)" if has_diverged(run).any() else "")
        title = lettering.joined(name, f", {self._frequency:g} Hz")
        lettering.label_axes(ax, f"{self._plane[0]} (m)", f"{self._plane[1]} (m)", title)
        return image, marks


def _nearest_layer(scoring: Scoring, axes: list[int]) -> Array:
    """The scoring points that lie closest to the plane."""
    points = scoring.points
    depths = np.abs(np.delete(points - scoring.region.center, axes, axis=1)).sum(axis=1)
    return points[depths <= depths.min() + _LAYER]
