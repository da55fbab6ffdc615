"""The lines of one or more results, on one axes or on a panel for each zone."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import xarray as xr

from ...scene.base import checks, style
from ...scene.base.checks import Array
from ...scene.display import fitting, lettering
from ...scene.display.lettering import joined
from ..results.layout import KEYS
from ..results.parts import has_diverged
from .names import DisplayNames, Labels, labels_in

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    Panels = Axes | Sequence[Axes] | Array

_MOST_MARKERS = 20  # on one line
_SAME_DB = 1e-6  # bounds that agree this well are drawn once
_ROW_HEIGHT = 2.2  # inches that each row of panels gets, unless the user has set a figure size
_INFINITY_LOOK: dict[str, Any] = {"marker": "^", "linestyle": "none"}
_WHOLE_REGION = "Region"  # the panel of a result without zones, beside others that have some


class _Curve(NamedTuple):
    zone: str | None
    result: str  # its display name and a colon, if there are several
    name: str
    values: xr.DataArray

    @property
    def label(self) -> str:
        return joined(self.result, self.name)


class Chart:
    """Collects curves, and then draws them. With a name for `infinity`, such values are marked on the top edge."""

    def __init__(
        self,
        ax: "Panels | None",
        along: str,
        variable: str,
        *,
        bars: bool = False,
        labels: Labels | None = None,
        infinity: str | None = None,
    ) -> None:
        self._given = None if ax is None else list(np.ravel(np.asarray(ax)))
        self._along = along
        self._variable = variable
        self._bars = bars
        self._infinity = infinity
        self._display = DisplayNames(labels)
        self._known: list[str] = []
        self._curves: list[_Curve] = []
        self._references: list[_Curve] = []
        self._common_references: list[_Curve] = []

    def add(self, name: str, result: xr.Dataset, bound: xr.DataArray | None, *, bound_name: str = "bound") -> None:
        drawable = [str(key) for key, values in result.items() if {"method", self._along} <= set(values.dims)]
        checks.one_of(
            "variable", self._variable, tuple(key for key in drawable if key not in ("filter", "diverged", *KEYS))
        )
        if result[self._along].dtype.kind in "iuf":
            result = result.sortby(self._along)
        if self._variable == "level_after" and "weighting" in result.coords and self._along != "weighting":
            result = _in_one_weighting(result)
        if self._variable.endswith("level_after"):
            bound = result.get(self._variable.replace("after", "before"))
            bound_name = "no control"
        elif self._variable not in ("noise_reduction", "weighted_reduction", "spectrum_after"):
            bound = None
        self._known += [name, *labels_in(result), *([] if bound is None else [bound_name])]
        prefix = joined(self._display(name), ": ") if name else ""
        if "zone" not in result[self._variable].dims or self._along == "zone":
            self._add_zone(None, prefix, result, bound, bound_name)
            return
        for index, zone in enumerate(result["zone"].values):
            part = None if bound is None else bound.isel(zone=index, missing_dims="ignore")
            self._add_zone(str(zone), prefix, result.isel(zone=index), part, bound_name)

    def _add_zone(
        self, zone: str | None, prefix: str, result: xr.Dataset, bound: xr.DataArray | None, bound_name: str
    ) -> None:
        for index, label in enumerate(result["method"].values):
            run = result.isel(method=index)
            values = run[self._variable]
            diverged = has_diverged(run)
            if diverged.any():
                # Where a run has overflowed, the mean of the others would look good.
                values = values.where(values.notnull() | ~diverged, np.inf)
            note = ""
            if diverged.all():
                note = " (diverged)"
            elif diverged.any():
                note = " (diverged in part)"
            self._curves.append(_Curve(zone, prefix, joined(self._display(label), note), values))
        if bound is not None:
            for owners, values in _distinct_bounds(bound.broadcast_like(result[self._along])):
                listed = [part for owner in owners for part in (", ", self._display(owner))]
                name = joined(self._display(bound_name), " for " if owners else "", *listed[1:])
                self._references.append(_Curve(zone, prefix, name, values))

    @property
    def variable(self) -> str:
        return self._variable

    def add_reference(self, label: str, values: xr.DataArray) -> None:
        """One that holds in every zone."""
        self._known.append(label)
        self._common_references.append(_Curve(None, "", self._display(label), values))

    def finish(self, title: str, frame: "Callable[[Axes], object] | None" = None) -> "Axes":
        """`frame` sets scales and limits, which the legend's place depends on."""
        self._display.check_any_of(self._known)
        zones = list(dict.fromkeys(curve.zone for curve in self._curves))
        is_own = self._given is None
        axes = _new_panels(len(zones)) if self._given is None else self._given
        if len(axes) not in (1, len(zones)):
            raise ValueError(f"ax has {len(axes)} items; give one, or one for each zone, which makes {len(zones)}")
        trials = max(curve.values.sizes.get("trial", 1) for curve in self._curves)
        if trials > 1:
            title += f", mean ± standard deviation of {trials} trials"
        entries = self._draw_apart(axes, zones) if len(axes) == len(zones) else self._draw_together(axes[0], zones)
        if self._infinity is not None and any(np.isposinf(curve.values).any() for curve in self._curves):
            (key,) = axes[0].plot([], [], color=style.ink(0.5), **_INFINITY_LOOK)
            entries.append((key, self._infinity))
        titles = [self._zone_name(zone) for zone in zones] if len(axes) > 1 else [title]
        if len(zones) == 1 and zones[0] is not None:
            titles = [joined(self._zone_name(zones[0]), ": ", title)]
        for ax, heading in zip(axes, titles, strict=True):
            self._frame(ax, heading, frame)
        if is_own and len(axes) > 1:
            fitting.label_outer(axes)
            lettering.write(axes[0].figure.suptitle("", fontsize=style.setting("figure.titlesize", "medium")), title)
        fitting.fit(axes, entries, is_own=is_own)
        first: Axes = axes[0]
        return first

    def _zone_name(self, zone: str | None) -> str:
        return _WHOLE_REGION if zone is None else self._display(zone)

    def _frame(self, ax: "Axes", title: str, frame: "Callable[[Axes], object] | None") -> None:
        values = self._curves[0].values
        lettering.label_axes(ax, _axis_label(values[self._along]), _axis_label(values), title)
        if self._variable == "effort":
            ax.set_yscale("log", nonpositive="mask")
        elif not self._variable.endswith("_after") and ax.get_ylim()[1] > 60:
            # A run that diverged would flatten all the others.
            lowest = min(each.dataLim.y0 for each in ax.get_shared_y_axes().get_siblings(ax))
            ax.set_ylim(min(0, lowest) - 3, 30)
        if values[self._along].dtype.kind not in "iufb":
            for tick in ax.get_xticklabels():
                tick.set_parse_math(False)
        if frame is not None:
            frame(ax)
        style.add_grid(ax)

    def _draw_apart(self, axes: "Sequence[Axes]", zones: list[str | None]) -> list[tuple[Any, str]]:
        """A method looks the same on every panel, so that one legend serves them all."""
        drawn = sum(line.get_gid() == "method" for line in axes[0].lines)
        methods: dict[tuple[str, int], tuple[Any, str]] = {}
        references: dict[tuple[str, int], tuple[Any, str]] = {}
        for ax, zone in zip(axes, zones, strict=True):
            for key, curve in _keyed([each for each in self._curves if each.zone == zone]):
                line = self._draw_method(ax, curve, curve.label, drawn + [*methods, key].index(key))
                methods.setdefault(key, (line, curve.label))
            for key, curve in _keyed(self._references_in(zone) + self._common_references):
                line = self._draw_reference(ax, curve, curve.label, _reference_style([*references, key].index(key)))
                references.setdefault(key, (line, curve.label))
        return [*methods.values(), *references.values()]

    def _draw_together(self, ax: "Axes", zones: list[str | None]) -> list[tuple[Any, str]]:
        """Colour tells the method and dashes the zone, so that the legend names each once."""
        from matplotlib.lines import Line2D

        drawn = sum(line.get_gid() == "method" for line in ax.lines)
        colors: dict[tuple[str, int], tuple[Any, str]] = {}
        zone_keys: list[tuple[Any, str]] = []
        for place, zone in enumerate(zones):
            name = self._zone_name(zone)
            for key, curve in _keyed([each for each in self._curves if each.zone == zone]):
                color = style.method_style(drawn + [*colors, key].index(key))["color"]
                colors.setdefault(key, (color, curve.label))
                line = self._draw_method(ax, curve, joined(curve.result, name, ": ", curve.name), place, color=color)
            look = style.method_style(place, has_markers=line.get_marker() != "None")
            look["color"] = style.ink(0.5)
            zone_keys.append((Line2D([], [], **look), name))
        for place, zone in enumerate(zones):
            for index, (key, curve) in enumerate(_keyed(self._references_in(zone))):
                color = colors.setdefault(key, (_reference_style(index)["color"], curve.label))[0]
                label = joined(curve.result, self._zone_name(zone), ": ", curve.name)
                self._draw_reference(ax, curve, label, style.method_style(place) | {"color": color})
        common = [
            (self._draw_reference(ax, curve, curve.label, style.bound_style()), curve.label)
            for curve in self._common_references
        ]
        return [*((Line2D([], [], color=color), label) for color, label in colors.values()), *common, *zone_keys]

    def _references_in(self, zone: str | None) -> list[_Curve]:
        """Results that are compared often share their bound, which is then drawn once."""
        references = [each for each in self._references if each.zone == zone]
        if len(references) < 2:
            return references
        first = references[0]
        is_shared = all(
            each.name == first.name
            and each.values.shape == first.values.shape
            and np.array_equal(each.values[self._along], first.values[self._along])
            and np.allclose(each.values, first.values, rtol=0, atol=_SAME_DB, equal_nan=True)
            for each in references
        )
        return [first._replace(result="")] if is_shared else references

    def _draw_reference(self, ax: "Axes", curve: _Curve, label: str, look: dict[str, Any]) -> Any:
        values = _held(curve.values, self._along)
        (line,) = ax.plot(_positions(values[self._along]), _mean(values), label=label, **look)
        line.set_marker("_" if values.sizes[self._along] == 1 else "")
        return line

    def _draw_method(self, ax: "Axes", curve: _Curve, label: str, index: int, **changes: Any) -> Any:
        values = _held(curve.values, self._along)
        x = _positions(values[self._along])
        mean = _mean(values)
        has_gaps = bool(np.isinf(mean).any()) and self._along not in ("iteration", "time")
        is_infinite = np.isposinf(mean.values)
        mean = mean.where(np.isfinite(mean))
        look = style.method_style(index, has_markers=len(x) <= _MOST_MARKERS or has_gaps) | changes
        (line,) = ax.plot(x, mean, label=label, gid="method", **look)
        if self._infinity is not None and is_infinite.any():
            places = np.asarray(x)[is_infinite]
            on_top_edge: dict[str, Any] = {"transform": ax.get_xaxis_transform(), "clip_on": False}
            ax.plot(places, np.ones(len(places)), color=look["color"], gid="infinity", **on_top_edge, **_INFINITY_LOOK)
        if values.sizes.get("trial", 1) > 1:
            deviation = np.sqrt(_mean((values - mean) ** 2).values)
            if self._bars:
                sizes = {"elinewidth": style.line_width(0.8), "capsize": style.setting("errorbar.capsize", 1.5)}
                ax.errorbar(x, mean, deviation, fmt="none", ecolor=look["color"], **sizes)
            else:
                ax.fill_between(x, mean - deviation, mean + deviation, color=look["color"], alpha=0.18, lw=0)
        return line


def _new_panels(count: int) -> list[Any]:
    """They share both scales, so that zones can be compared."""
    width, height = style.FIGURE_SIZE
    rows, columns = fitting.panel_grid(count, style.figure_size()[0])
    size = style.figure_size((width, max(height, 1 + _ROW_HEIGHT * rows)))
    grid = np.ravel(style.new_axes(columns, rows=rows, size=size, sharex=True, sharey=True))
    for unused in grid[count:]:
        unused.remove()
    return list(grid[:count])


def _keyed(curves: list[_Curve]) -> list[tuple[tuple[str, int], _Curve]]:
    """Each with its label and a count, since two may have the same."""
    labels = [curve.label for curve in curves]
    return [((curve.label, labels[:at].count(curve.label)), curve) for at, curve in enumerate(curves)]


def _reference_style(index: int) -> dict[str, Any]:
    return {"color": style.ink(1 - 0.45 * (index % 2)), "linestyle": (0, (1, 1.65 + 2 * (index // 2)))}


def _in_one_weighting(result: xr.Dataset) -> xr.Dataset:
    """A-weighted, unless the user has chosen another. The level's name and unit say which."""
    if "weighting" in result.dims:
        weightings = result["weighting"].values.tolist()
        result = result.isel(weighting=weightings.index("A") if "A" in weightings else 0)
    letter = result["weighting"].item()
    if letter == "Z":
        return result
    described = {"long_name": f"{letter}-weighted sound pressure level", "units": f"dB{letter} re 20 uPa"}
    return result.assign(level_after=result["level_after"].assign_attrs(described))


def _distinct_bounds(bound: xr.DataArray) -> list[tuple[list[str], xr.DataArray]]:
    """Joined results may have one for each method. Those that agree are drawn once, and name methods unless all do."""
    bound = bound.where(np.isfinite(bound))
    if "method" not in bound.dims:
        return [([], bound)] if bound.notnull().any() else []
    groups: list[tuple[list[str], xr.DataArray]] = []
    for index, label in enumerate(bound["method"].values):
        own = bound.isel(method=index, drop=True)
        if own.isnull().all():
            continue
        for at, (labels, values) in enumerate(groups):
            if not (abs(own - values) > _SAME_DB).any():
                groups[at] = [*labels, str(label)], values.fillna(own)
                break
        else:
            groups.append(([str(label)], own))
    is_shared = len(groups) == 1 and len(groups[0][0]) == bound.sizes["method"]
    return [([] if is_shared else labels, values) for labels, values in groups]


def _held(values: xr.DataArray, along: str) -> xr.DataArray:
    """Without the labels that only other parts have, which would break the line."""
    return values.dropna(along, how="all")


def _positions(labels: xr.DataArray) -> Any:
    return labels.values if labels.dtype.kind in "iufb" else [str(label) for label in labels.values]


def _mean(values: xr.DataArray) -> xr.DataArray:
    return values.mean("trial") if "trial" in values.dims else values


def _axis_label(values: xr.DataArray) -> str:
    name = str(values.attrs.get("long_name", values.name))
    units = values.attrs.get("units", "1")
    # A swept parameter keeps the user's spelling.
    if name != values.name or name in ("iteration", "frequency", "time"):
        name = name[0].upper() + name[1:]
    return name if units == "1" else f"{name} ({units.replace('uPa', 'µPa')})"
