"""What a result comes to, in sentences: the answer, and what should make a reader careful."""

import json
from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr

from ..diagnostics.control_warnings import a_weighted_change
from ..diagnostics.remedies import LOUDER_DB
from ..results.layout import AT_MICROPHONES, is_broadband, swept_parameters
from ..results.parts import final_state
from ..results.provenance import provenances_of
from .summaries import summary
from .tables import MAIN_VARIABLES

# When a caution is given. These were set by hand, and change no result.
_FAR_DB = 6.0  # from the bound
_CLOSE_DB = 3.0  # between two methods that count as nearly as quiet
_COSTLY = 5.0  # times the effort of a method that is nearly as quiet


def answer(results: xr.Dataset) -> str:
    """Which method is quietest, how quiet, how far from the bound, and at what effort."""
    rows = _rows(results)
    ranked = _ranked(rows)
    if not ranked:
        return "No method has a result, since all diverged or are missing."
    best, *others = ranked
    level = best["noise_reduction"]
    lead = f"{best['name']} is the quietest: it" if len(rows) > 1 else best["name"]
    change = f"{_change(best['weighted_reduction'])} under the weighting" if _is_weighted(best) else _change(level)
    text = f"{lead} makes the region {change}"
    if np.isfinite(best.get("gap", np.nan)):
        side = "beyond" if round(best["gap"], 1) < 0 else "from"
        text += f", {abs(best['gap']):.1f} dB {side} the {'best causal filter' if is_broadband(results) else 'bound'}"
    if np.isfinite(best.get("effort", np.nan)):
        text += f", at an effort of {best['effort']:.3g}"
    text += "."
    if _is_weighted(best):
        text += f" Unweighted, the region is {_change(level)}."
    if best.get("a_weighted_rise", 0) > LOUDER_DB:
        what = "a zone up to" if "zone" in results.coords else "the region"
        text += f" {'But it' if level <= 0 else 'It'} makes {what} {best['a_weighted_rise']:.1f} dB(A) louder."
    if others:
        text += f" Next is {others[0]['name']}, {others[0]['score'] - best['score']:.1f} dB behind."
    return text


def cautions(results: xr.Dataset) -> Iterator[str]:
    """Those that follow from the numbers, which is all that a file keeps."""
    if results.attrs.get("scored_at") == AT_MICROPHONES:
        yield f"The region is {AT_MICROPHONES} themselves, so these results say nothing of any other place."
    yield from _measurement_warnings(results)
    last = final_state(results)
    for index, label in enumerate(last["method"].values):
        run = last.isel(method=index)
        levels = run["noise_reduction"].values
        has_failed = np.isposinf(levels)
        if "diverged" in run:
            has_failed = has_failed | (run["diverged"].values > 0)
        if failed := int(has_failed.sum()):
            yield f"{label} diverged in {failed} of {levels.size} runs."
        louder = levels[np.isfinite(levels) & (levels > LOUDER_DB)]
        if louder.size:
            runs = f"{louder.size} of {levels.size} runs"
            yield f"{label} makes the region louder in {runs}, by up to {louder.max():.1f} dB."
        if "zone_reduction" in run:
            yield from _louder_parts(label, run["zone_reduction"], "dB")
        if (change := a_weighted_change(run)) is not None:
            yield from _louder_parts(label, change, "dB(A)")
        if missing := int(np.isnan(levels).sum()):
            yield f"{label} lacks {missing} of {levels.size} runs, so its means cannot be compared with the others'."
        clipped = float(run["clipped"].max()) if "clipped" in run else 0
        if clipped > 0:
            yield f"{label} clips its loudspeakers in up to {100 * clipped:.2g} % of the samples."
    if "bound" in last and np.isneginf(last["bound"]).any():
        yield "There are too few scoring points for a bound."
    ranked = _ranked(_rows(results))
    if not ranked:
        return
    best, *others = ranked
    if _FAR_DB < best.get("gap", 0) < np.inf:
        text = f"No method comes within {_FAR_DB:g} dB of the bound."
        if best.get("microphone_reduction", np.inf) < best["noise_reduction"] - _CLOSE_DB:
            text += " The microphones end quieter than the region, so other places for them may help."
        yield text
    for row in others:
        lead = row["score"] - best["score"]
        if lead < _CLOSE_DB and best.get("effort", 0) > _COSTLY * row.get("effort", 0) > 0:
            times = best["effort"] / row["effort"]
            yield f"{best['name']} spends {times:.0f} times the effort of {row['name']} for {lead:.1f} dB more."
            break


def _measurement_warnings(results: xr.Dataset) -> Iterator[str]:
    """What was wrong with the sweeps that gave the paths, as the stored scene has it."""
    found: list[str] = []

    def collect(stored: dict[str, Any]) -> dict[str, Any]:
        if "checksum" in stored and "sweeps" in stored:
            found.extend(stored["sweeps"]["items"]["warnings"])
        return stored

    for provenance in filter(None, provenances_of(results).values()):
        json.loads(provenance.scene, object_hook=collect)
    return (f"The measured paths came with a warning on {each}." for each in dict.fromkeys(found))


def _louder_parts(label: str, change: xr.DataArray, unit: str) -> Iterator[str]:
    """A sentence on the zones that a method makes louder in any run, or on the region if there are none."""
    change = change.where(np.isfinite(change), -np.inf)
    is_louder = change > LOUDER_DB
    if not is_louder.any():
        return
    what = "the region"
    if "zone" in change.coords:
        names = change["zone"].broadcast_like(change).transpose(*change.dims).values[is_louder.values]
        what = ", ".join(dict.fromkeys(map(str, names)))
    yield f"{label} makes {what} louder by up to {float(change.max()):.1f} {unit}."


def _ranked(rows: list[dict[str, Any]]) -> list[dict[str, Any]]:
    """Those that have a result, the quietest first. Their `score` is weighted if all of them have a weighting."""
    finite = [row for row in rows if np.isfinite(row["noise_reduction"])]
    name = "weighted_reduction" if all(map(_is_weighted, finite)) else "noise_reduction"
    return sorted((row | {"score": row[name]} for row in finite), key=lambda row: row["score"])


def _is_weighted(row: dict[str, Any]) -> bool:
    return bool(np.isfinite(row.get("weighted_reduction", np.nan)))


def _change(level: float) -> str:
    return f"{abs(level):.1f} dB {'quieter' if level <= 0 else 'louder'}"


def _rows(results: xr.Dataset) -> list[dict[str, Any]]:
    """One for each method at each point of a sweep."""
    table = summary(results)
    keys = [*swept_parameters(table), "method"]
    level = table["noise_reduction"].transpose(*keys)
    if (change := a_weighted_change(table)) is not None:
        table["a_weighted_rise"] = change.max("zone") if "zone" in change.dims else change
    columns = {
        name: table[name].broadcast_like(level).transpose(*keys).values
        for name in (*MAIN_VARIABLES, "a_weighted_rise")
        if name in table
    }
    rows = []
    for index in np.ndindex(level.shape):
        *point, method = (table[key].values.tolist()[at] for key, at in zip(keys, index, strict=True))
        where = ", ".join(f"{key} = {value}" for key, value in zip(keys, point, strict=False))
        rows.append(
            {"name": f"{method} ({where})" if where else str(method)}
            | {name: each[index].item() for name, each in columns.items()}
        )
    return rows
