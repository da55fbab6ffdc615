"""The loss budget as a waterfall: a row for each cause, and in it a bar for each method."""

from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr

from ...scene.base import style
from ...scene.base.checks import Array
from ...scene.display import fitting, lettering
from ..budget import losses
from ..budget.steps import NEGLIGIBLE_DB
from ..budget.wording import named_rows, starts_at_floor, unit_of
from .names import DisplayNames, Labels

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MOST_METHODS = 12  # in a row; more could not be told apart
_ROW_FILL = 0.8  # of the distance between rows
_BAR_HEIGHT = 0.17  # inches, which a number needs
_FRAME_HEIGHT = 1.2  # inches, for the title, the axis and the legend
_NUMBER_ROOM = 0.22  # of the range of levels, beside the bars


def loss_budget(budget: xr.DataArray | xr.Dataset, *, labels: Labels | None = None, ax: "Axes | None" = None) -> "Axes":
    """The steps from the start of a loss budget to the level that each method reached. The largest is in bold.

    Parameters
    ----------
    budget
        From `quietzone.analysis.loss_budget`, or results to take it of.
    labels
        Display names by the label of a controller. Mathtext works in them.
    ax
        The axes to draw on; by default new ones.

    Returns
    -------
    matplotlib.axes.Axes
        Those that were drawn on.
    """
    if isinstance(budget, xr.Dataset):
        budget = losses.loss_budget(budget)
    rows = list(named_rows(budget))
    if not 0 < len(rows) <= MOST_METHODS:
        raise ValueError(f"budget has {len(rows)} methods and points; choose 1 to {MOST_METHODS}, with .sel")
    display = DisplayNames(labels)
    display.check_any_of(method for method, _, _ in rows)
    names = ["start", *map(str, budget["cause"].values), "reached"]
    is_own = ax is None
    if ax is None:
        width, least_height = style.FIGURE_SIZE
        height = _FRAME_HEIGHT + len(names) * len(rows) * _BAR_HEIGHT / _ROW_FILL
        ax = style.new_axes(size=style.figure_size((width, max(height, least_height))))

    thickness = _ROW_FILL / len(rows)
    entries: list[tuple[Any, str]] = []
    for index, (method, point, row) in enumerate(rows):
        places = np.arange(len(names)) + (index - (len(rows) - 1) / 2) * thickness
        bars = _draw_steps(ax, row, places, thickness, style.method_style(index)["color"])
        entries.append((bars, lettering.joined(display(method), point)))

    levels = np.concatenate([[0], *(_levels(row) for _, _, row in rows)])
    lowest, highest = levels[np.isfinite(levels)].min(), levels[np.isfinite(levels)].max()
    room = _NUMBER_ROOM * max(highest - lowest, 1)
    ax.set(xlim=(lowest - room / 4, highest + room), ylim=(len(names) - 0.5, -0.5))
    ax.set_yticks(range(len(names)), names)
    for between in np.arange(len(names) - 1) + 0.5:
        ax.axhline(between, color=style.ink(0.15), linewidth=style.line_width(0.5), **style.PLAIN_LINE)
    lettering.label_axes(ax, f"Regional noise reduction ({unit_of(budget)})", "", "Where the decibels go")
    style.add_grid(ax, "x")
    ax.set_axisbelow(style.setting("axes.axisbelow", True))
    fitting.fit([ax], entries, is_own=is_own, is_outside=True)
    _thin_out_numbers(ax)
    return ax


def _thin_out_numbers(ax: "Axes") -> None:
    """In a low figure, a number that would overlap another is left out. Those of the largest causes come first."""
    ax.figure.figure.draw_without_rendering()  # the whole figure, if the axes are in a subfigure
    kept: list[Any] = []
    for number in sorted(ax.texts, key=lambda each: each.get_fontweight() != "bold"):
        box = number.get_window_extent()
        if any(box.overlaps(other) for other in kept):
            number.remove()
        else:
            kept.append(box)


def _levels(row: xr.DataArray) -> Array:
    """The start, and the level after each cause, as the floor leaves them."""
    start = row["start"].item()
    return np.append(start, np.maximum(row["level"].values, start))


def _draw_steps(ax: "Axes", row: xr.DataArray, places: Array, thickness: float, color: Any) -> Any:
    """Returns the bars of the causes."""

    def write(words: str, level: float, place: float, *, is_bold: bool = False) -> None:
        ax.annotate(
            words,
            (level, place),
            (3, 0),
            textcoords="offset points",
            va="center",
            fontsize="small",
            fontweight="bold" if is_bold else "normal",
        )

    levels = _levels(row)
    steps = np.nan_to_num(row.values, posinf=0)
    last_finite = levels[np.isfinite(levels)][-1]
    ends = np.where(np.isfinite(levels[1:]), levels[1:], last_finite)
    bars = ax.barh(places[1:-1], steps, thickness, ends - steps, color=color)
    # Each level is carried down to the row that starts from it.
    ax.vlines(levels, places[:-1], places[1:], color=color, linewidth=style.line_width(0.6))
    for cause, loss, end, place in zip(row["cause"].values, row.values, ends, places[1:-1], strict=True):
        if loss >= NEGLIGIBLE_DB:
            words = f"+{loss:.1f}" if np.isfinite(loss) else "diverged"
            write(words, end, place, is_bold=cause == row["largest_cause"].item())
    note = " (floor)" if starts_at_floor(row) else ""
    for level, place, suffix in ((levels[0], places[0], note), (row["reached"].item(), places[-1], "")):
        if np.isfinite(level):
            ax.barh(place, level, thickness, color=color, alpha=0.35)
            write(f"{level:.1f}".replace("-", "\N{MINUS SIGN}") + suffix, level, place)
    return bars
