"""How many transducers are needed, and what each is worth."""

import math
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import xarray as xr

from ...scene.base import checks, style
from ...scene.display import fitting, lettering
from ..results.layout import COUNTS, INTACT, WITHOUT
from ..results.parts import final_state, restore_dimensions, select
from .names import DisplayNames, Labels, labels_in

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_TICKS = 28


def by_count(
    results: xr.Dataset, *, along: Literal["loudspeakers", "microphones"] | None = None, ax: "Axes | None" = None
) -> "Axes":
    """The reduction against the number of one kind of transducer, with a line for each number of the other.

    Parameters
    ----------
    results
        From `sweep_counts`. Its means over frequencies and trials are drawn.
    along
        The kind on the horizontal axis; by default the one with more numbers.
    ax
        The axes to draw on; by default new ones.

    Returns
    -------
    matplotlib.axes.Axes
        Those that were drawn on.
    """
    checks.one_of("along", along, (None, "loudspeakers", "microphones"))
    means = _means(results, COUNTS, "sweep_counts", None)
    is_turned = along == "microphones" or (along is None and means.sizes[COUNTS[1]] > means.sizes[COUNTS[0]])
    across, other = COUNTS[::-1] if is_turned else COUNTS
    means = means.sortby(list(COUNTS)).transpose(other, across)
    is_own = ax is None
    ax = ax or style.new_axes()
    entries: list[tuple[Any, str]] = []
    for index, count in enumerate(means[other].values.tolist()):
        look = style.method_style(index, has_markers=True)
        (line,) = ax.plot(means[across], means["noise_reduction"][index], **look)
        noun = other.removesuffix("_count")
        entries.append((line, f"1 {noun}" if count == 1 else f"{count} {noun}s"))
    if "bound" in means:
        bounds = means["bound"].where(np.isfinite(means["bound"]))
        # Microphones cannot pass the bound of the loudspeakers that were chosen with them.
        for index, bound in enumerate(bounds if is_turned else [bounds.min(other)]):
            color = {"color": style.method_style(index)["color"]} if is_turned and len(bounds) > 1 else {}
            ax.plot(means[across], bound, **style.bound_style() | color)
        entries.append((ax.plot([], [], **style.bound_style())[0], "bound"))
    ax.set_xticks(means[across].values[:: _tick_step(means.sizes[across])])
    kind = across.removesuffix("_count").capitalize()
    lettering.label_axes(ax, f"{kind}s", "Regional noise reduction (dB)", "The layout found for each size")
    style.add_grid(ax)
    fitting.fit([ax], entries, is_own=is_own, is_outside=True)
    return ax


def losses(
    results: xr.Dataset, *, method: str | None = None, labels: Labels | None = None, ax: "Axes | None" = None
) -> "Axes":
    """How much louder the region gets without each loudspeaker and each microphone.

    Parameters
    ----------
    results
        From `sweep_losses`. Its means over frequencies and trials are drawn.
    method
        The label of the controller, if there are several.
    labels
        Display names by the label of a controller. Mathtext works in them.
    ax
        The axes to draw on; by default new ones.

    Returns
    -------
    matplotlib.axes.Axes
        Those that were drawn on.
    """
    levels = _means(results, (WITHOUT,), "sweep_losses", method)["noise_reduction"]
    display = DisplayNames(labels)
    display.check_any_of(labels_in(restore_dimensions(results)))
    intact = select(levels.to_dataset(), WITHOUT, INTACT)["noise_reduction"].item()
    costs = levels.drop_sel({WITHOUT: INTACT}) - intact
    kinds, numbers = np.reshape([label.split() for label in costs[WITHOUT].values], (-1, 2)).T
    places = np.arange(len(kinds))
    places[kinds != kinds[:1]] += 1  # a gap between the two kinds
    is_own = ax is None
    ax = ax or style.new_axes()
    entries: list[tuple[Any, str]] = []
    is_numbered = np.zeros(len(kinds), bool)
    for kind, color in (
        ("loudspeaker", style.cycled_color(0, style.GREEN)),
        ("microphone", style.cycled_color(1, style.BLUE)),
    ):
        own = np.flatnonzero(kinds == kind)
        if own.size:
            values = costs.values[own]
            bars = ax.bar(places[own], np.where(np.isfinite(values), values, np.nan), color=color)
            entries.append((bars, f"Without one {kind}"))
            is_numbered[own[:: _tick_step(len(kinds))]] = True
    for place in places[np.isposinf(costs.values)]:
        ax.annotate("diverged", (place, 0), rotation=90, ha="center", va="bottom", fontsize="small")
    ax.set_xticks(places[is_numbered], numbers[is_numbered])
    ax.tick_params(axis="x", labelsize=style.setting("xtick.labelsize", "small"))
    ax.axhline(0, color=style.ink(0.7), linewidth=style.line_width(0.8), **style.PLAIN_LINE)
    title = lettering.joined(display(levels["method"].item()), f", from {intact:.1f} dB with all")
    lettering.label_axes(ax, "Index in its array", "Louder by (dB)", title)
    style.add_grid(ax, "y")
    ax.set_axisbelow(style.setting("axes.axisbelow", True))
    fitting.fit([ax], entries, is_own=is_own)
    return ax


def _tick_step(count: int) -> int:
    return math.ceil(count / _MOST_TICKS)


def _means(results: xr.Dataset, dims: tuple[str, ...], maker: str, method: str | None) -> xr.Dataset:
    results = restore_dimensions(results)
    if not all(dim in results.coords for dim in dims):
        raise ValueError(f"results has no {' and '.join(dims)}; give what {maker} returned")
    last = final_state(results.expand_dims([dim for dim in dims if dim not in results.dims]))
    last = select(last, "method", method)
    kept = last[[name for name in ("noise_reduction", "bound") if name in last]]
    return kept.mean([dim for dim in ("frequency", "trial") if dim in kept.dims], skipna=False)
