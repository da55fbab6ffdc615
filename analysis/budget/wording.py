"""A loss budget in words."""

from collections.abc import Iterator

import numpy as np
import xarray as xr

from ...scene.base import checks
from ...scene.base.notices import printable
from .steps import DEEPEST_DB, NEGLIGIBLE_DB

_MOSTLY = 0.5  # of the residual's power
_UNITS = {"Z": "dB", "A": "dB(A)", "C": "dB(C)", "own": "weighted dB"}
_NEEDED = ("method", "cause", "level", "share", "bound", "start", "reached", "largest_cause", "remedy", "upper_band")


def describe_budget(budget: xr.DataArray) -> str:
    """A loss budget as a table, with each method's largest cause and its remedy.

    Parameters
    ----------
    budget
        From `loss_budget`, or some of its methods.

    Returns
    -------
    str
        Lines to print.

    Examples
    --------
    >>> from quietzone.analysis import evaluate, loss_budget
    >>> from quietzone.control import MultipointControl
    >>> from quietzone.scenarios.examples.paper import scene
    >>> budget = loss_budget(evaluate(scene, {"MPC": MultipointControl()}, [400]))
    >>> "observability" in describe_budget(budget)
    True
    """
    columns = [[printable(cell) for cell in column] for column in table_columns(budget)]
    widths = [max(map(len, column)) for column in columns]
    lines = []
    for heading, *cells in zip(*columns, strict=True):
        numbers = (cell.rjust(width) for cell, width in zip(cells, widths[1:], strict=True))
        lines.append("  ".join([heading.ljust(widths[0]), *numbers]))
    return "\n".join([*lines, "", *map(printable, conclusions(budget))])


def named_rows(budget: xr.DataArray) -> Iterator[tuple[str, str, xr.DataArray]]:
    """The method, the point of any sweep in brackets, and the losses by cause. Masked methods are left out."""
    checks.instance("budget", budget, xr.DataArray, "what loss_budget(results) returned")
    if "cause" not in budget.dims or not all(name in budget.coords for name in _NEEDED):
        raise ValueError("budget lacks its causes or levels; give what loss_budget returned, or some of its methods")
    dims = [dim for dim in budget.dims if dim != "cause"]
    for place in np.ndindex(*(budget.sizes[dim] for dim in dims)):
        row = budget.isel(dict(zip(dims, place, strict=True)))
        point = ", ".join(f"{dim} = {row[dim].item()}" for dim in dims if dim != "method" and dim in row.coords)
        if row.notnull().any():
            yield str(row["method"].item()), f" ({point})" if point else "", row


def table_columns(budget: xr.DataArray) -> list[list[str]]:
    """The headings, and then a column for each method. Each starts with its own heading."""
    columns = []
    for method, point, row in named_rows(budget):
        steps = [f"{each:+.1f}" for each in row.values]
        columns.append([method + point, f"{row['start'].item():.1f}", *steps, f"{row['reached'].item():.1f}"])
    return [[unit_of(budget), "start", *map(str, budget["cause"].values), "reached"], *columns]


def unit_of(budget: xr.DataArray) -> str:
    """Decibels, with the weighting of the runs."""
    rows = (row for _, _, row in named_rows(budget) if "level_weighting" in row.coords)
    weightings = {row["level_weighting"].item() for row in rows} or {"Z"}
    if len(weightings) > 1:
        return "dB, each under its weighting"
    return _UNITS[weightings.pop()]


def conclusions(budget: xr.DataArray) -> Iterator[str]:
    """A few sentences for each method."""
    for method, point, row in named_rows(budget):
        yield f"{method}{point}: " + " ".join(_sentences(row))


def starts_at_floor(row: xr.DataArray) -> bool:
    hides_some_runs = row["bound"] > _unfloored_bound(row) + NEGLIGIBLE_DB
    return bool(row["start"] > row["bound"] or row["bound"] <= DEEPEST_DB or hides_some_runs)


def _unfloored_bound(row: xr.DataArray) -> float:
    """The floored one stands in if the budget lacks that coordinate."""
    return float(row.coords.get("unfloored_bound", row["bound"]))


def _sentences(row: xr.DataArray) -> Iterator[str]:
    cause, remedy, bound, reached = (row[name].item() for name in ("largest_cause", "remedy", "bound", "reached"))
    unfloored = _unfloored_bound(row)
    unit = unit_of(row)
    if cause not in row["cause"].values:
        yield "nothing is lost." if cause == "none" else f"the largest cause is {cause}. Remedy: {remedy}."
    elif np.isposinf(reached):
        yield f"it diverged, and the largest cause is {cause}. Remedy: {remedy}."
    else:
        yield f"the largest cause is {cause}, at {row.sel(cause=cause).item():.1f} {unit}. Remedy: {remedy}."
    if not np.isfinite(reached):
        return
    if starts_at_floor(row):
        depth = f"to {unfloored:.1f} {unit}" if bound > DEEPEST_DB and np.isfinite(unfloored) else "deeper"
        yield f"The start is a floor: the loudspeakers could go {depth}."
    residual = 10 ** (reached / 10)
    if row["upper_band"].item() > _MOSTLY * residual:
        yield (
            "Most of what is left lies above what the control rate holds; "
            "raise max_frequency, with a sample_rate that holds it."
        )
    elif bound > DEEPEST_DB and 10 ** (unfloored / 10) > _MOSTLY * residual:
        yield "Most of what is left is beyond these loudspeakers; add some, move them, or make the region smaller."
