"""The summary as text, for a terminal, a spreadsheet or a report."""

import csv
import io
import json
import re
from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr

from ...scene.base.notices import printable
from ..results.layout import AT_MICROPHONES, has_tones_together, is_broadband, swept_parameters
from ..results.parts import final_state, state_text
from ..results.provenance import provenances_of
from ..results.variables import VARIABLES
from .summaries import summary

MAIN_VARIABLES = ("noise_reduction", "weighted_reduction", "gap", "microphone_reduction", "effort")
MAIN_HEADINGS = tuple(VARIABLES[name].heading for name in MAIN_VARIABLES)


def summary_rows(results: xr.Dataset) -> list[list[Any]]:
    """A row of headings, then rows of labels and numbers."""
    table = summary(results)
    keys = [*swept_parameters(table), "method"]
    level = table["noise_reduction"].transpose(*keys)
    named = list(_columns(table, quotes_zones=False))
    if len({heading for heading, _ in named}) < len(named):
        named = list(_columns(table, quotes_zones=True))
    columns = {heading: values.broadcast_like(level).transpose(*keys).values for heading, values in named}
    rows: list[list[Any]] = [[*keys, *columns]]
    for index in np.ndindex(level.shape):
        labels = [table[key].values.tolist()[at] for key, at in zip(keys, index, strict=True)]
        rows.append([*labels, *(values[index].item() for values in columns.values())])
    return rows


def _columns(table: xr.Dataset, *, quotes_zones: bool) -> Iterator[tuple[str, xr.DataArray]]:
    """Zones get a column each. Levels are A-weighted, where there is a choice.

    `quotes_zones` is for names, such as "region", that would give a zone the heading of another column.
    """
    for name, values in table.items():
        heading = VARIABLES[str(name)].heading or str(name)
        if "weighting" in values.coords and str(name).startswith("level"):
            if "weighting" in values.dims and "weighting" not in table["noise_reduction"].dims:
                values = values.sel(weighting="A") if "A" in values["weighting"] else values.isel(weighting=0)
            if values["weighting"].ndim == 0:
                heading = heading.replace("dB", f"dB{values['weighting'].item()}")
        if "zone" in values.dims and "zone" not in table["noise_reduction"].dims:
            for index, zone in enumerate(values["zone"].values):
                label = f"zone {str(zone)!r}" if quotes_zones else zone
                yield f"{label} {heading.removeprefix('zone ')}", values.isel(zone=index, drop=True)
        else:
            yield heading, values


def formatted_rows(results: xr.Dataset) -> list[list[str]]:
    headings, *rows = summary_rows(results)
    labels = headings.index("method") + 1

    def cell(at: int, row: list[Any]) -> str:
        value = row[at]
        if not isinstance(value, float):
            return str(value)
        if at < labels:
            return f"{value:g}"
        if value == np.inf:
            return "diverged" if row[labels] == np.inf else "unbounded"
        if np.isnan(value):
            return "-"
        return f"{value:.2f}" if "(dB" in headings[at] else f"{value:.3g}"

    return [headings, *([cell(at, row) for at in range(len(row))] for row in rows)]


def caption(results: xr.Dataset) -> str:
    """What the summary averages over, and where it is scored if that is no region."""
    where = f"; scored at {AT_MICROPHONES}" if results.attrs.get("scored_at") == AT_MICROPHONES else ""
    scale = "; without a gain, levels are uncalibrated unless the recording is in pascals"
    totals = "; the levels are totals of the tones" if has_tones_together(results) else ""
    return _averages(results) + totals + where + (scale if _lacks_calibration(results) else "")


def recording_of(scene: dict[str, Any]) -> dict[str, Any] | None:
    """The settings of a stored scene's `RecordedNoise`, if it has one."""
    match scene["settings"].get("noise"):
        case [{"type": "RecordedNoise", "settings": dict(settings)}]:
            return settings
    return None


def _lacks_calibration(results: xr.Dataset) -> bool:
    recordings = (recording_of(json.loads(each.scene)) for each in provenances_of(results).values() if each)
    return any(each is not None and each.get("gain", 1) == 1 for each in recordings)


def _averages(results: xr.Dataset) -> str:
    last = final_state(results)
    if "trial" not in last.dims:
        trials = "trials that were averaged or dropped before"
    elif last.sizes["trial"] > 1:
        trials = f"{last.sizes['trial']} trials"
    else:
        trials = "1 trial"
    if is_broadband(results):
        under = " under the weighting" if "weighted_reduction" in last else ""
        return f"{state_text(last)}, mean of {trials}; the bound is the best causal filter{under}"
    if "frequency" not in last.dims:
        return f"{state_text(last)}, mean of {trials}"
    frequencies = last["frequency"].values
    if len(frequencies) > 1:
        band = f"{frequencies.min():g}-{frequencies.max():g} Hz ({len(frequencies)} frequencies)"
    else:
        band = f"{frequencies[0]:g} Hz"
    return f"{state_text(last)}, mean over {band} and {trials}"


def summary_text(results: xr.Dataset) -> str:
    rows = [list(map(printable, row)) for row in formatted_rows(results)]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    labels = rows[0].index("method") + 1
    lines = [
        "  ".join(cell.ljust(widths[at]) if at < labels else cell.rjust(widths[at]) for at, cell in enumerate(row))
        for row in rows
    ]
    return "\n".join([caption(results), *lines])


def summary_csv(results: xr.Dataset) -> str:
    """Text that a spreadsheet would run as a formula gets a leading apostrophe."""

    def cell(value: Any) -> str:
        if isinstance(value, int | float):
            return "" if np.isnan(value) else f"{value:.6g}"
        text = str(value)
        is_formula = text.lstrip().startswith(tuple("=+-@")) or text.startswith(("\t", "\r"))
        # A spreadsheet may split at a semicolon or a tab, and a terminal obeys control characters.
        text = re.sub(r";(?=\s*[=+\-@])", ";'", printable(text))
        return f"'{text}" if is_formula else text

    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(map(cell, row) for row in summary_rows(results))
    return text.getvalue()
