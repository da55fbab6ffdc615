"""Warnings about runs that diverged, or gave a poor result."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import xarray as xr

from ...scene.base.checks import Array
from ...scene.base.notices import warn
from ..results.layout import DivergenceWarning, is_broadband
from ..results.variables import over_stretch
from .remedies import LOUDER_DB, Adviser, Run, advice
from .tonal_remedies import TonalAdviser


@dataclass(frozen=True)
class EffortTuning:
    # The ratio of the spent effort to that which would do for one decibel less, past which to warn. Set by hand.
    excess_ratio: float = 5.0
    # dB: only runs that end below this count. Set by hand: short of it, the last decibel is much of the reduction.
    useful_level_db: float = -3.0


TUNING = EffortTuning()


class ControlWarning(UserWarning):
    """A method makes the region louder or spends far more effort than it needs, or the region is poorly observable."""


def final_levels(results: xr.Dataset, name: str) -> Array:
    """Of one experiment, as (method, any frequency, trial). NaN where a run diverged, which has its own warning."""
    last = results[over_stretch(name)].values if is_broadband(results) else results[name].isel(iteration=-1).values
    return np.where(results["diverged"].values, np.nan, last)


def a_weighted_change(results: xr.Dataset) -> xr.DataArray | None:
    """The level with control less that without, in dB(A), by zone if there are any. None without such levels."""
    if "level_before" not in results or "level_after" not in results or "weighting" not in results.coords:
        return None
    change = results["level_after"] - results["level_before"]
    if "weighting" in change.dims:
        return change.sel(weighting="A", drop=True) if "A" in change["weighting"].values else None
    return change if change["weighting"] == "A" else None


def _worst(label: str, values: Array) -> Run:
    """The run with the largest of a method's values, (any frequency, trial)."""
    *frequency, trial = map(int, np.unravel_index(np.nanargmax(values), values.shape))
    return Run(label, trial, *frequency)


def warn_about_divergence(adviser: Adviser) -> None:
    results = adviser.results
    diverged = results["diverged"].values
    failed = {label: each for label, each in zip(adviser.controllers, diverged, strict=True) if each.any()}
    if failed:
        listed = ", ".join(f"{label!r}: {each.sum()}" for label, each in failed.items())
        drifted = " or drifted" if is_broadband(results) else ""
        finding = f"{diverged.sum()} of {diverged.size} runs diverged{drifted} ({listed}) and are marked in 'diverged'"
        runs = [_worst(label, each) for label, each in failed.items()]
        warn(lambda: finding + advice(runs, adviser.for_divergence), DivergenceWarning)


def _rises(results: xr.Dataset) -> Iterator[tuple[str, Array, list[str]]]:
    """Each measure of the change in level: its unit, its values as (method, any frequency, trial, zone), and zones."""
    zones = results["zone"].values.tolist() if "zone" in results.dims else []
    yield "dB", final_levels(results, "noise_reduction")[..., None], []
    if zones:
        by_zone = [final_levels(results.isel(zone=index), "zone_reduction") for index in range(len(zones))]
        yield "dB", np.stack(by_zone, axis=-1), zones
    if (change := a_weighted_change(results)) is not None:
        values = change.where(~results["diverged"]).transpose("method", "trial", ...).values
        yield "dB(A)", values if zones else values[..., None], zones


def warn_about_louder(adviser: Adviser) -> None:
    """The whole region or any zone, in dB or in dB(A)."""
    results = adviser.results
    found = []
    runs: dict[str, Run] = {}
    for unit, rises, zones in _rises(results):
        for label, by_zone in zip(adviser.controllers, rises, strict=True):
            levels = np.fmax.reduce(by_zone, axis=-1)
            is_louder = levels > LOUDER_DB
            if not is_louder.any() or (zones and unit == "dB" and label in runs):
                continue
            run = _worst(label, levels)
            runs.setdefault(label, run)
            where = "" if run.frequency is None else f", at {results['frequency'].values[run.frequency]:g} Hz"
            if zones:
                louder_zones = (by_zone > LOUDER_DB).reshape(-1, len(zones)).any(axis=0)
                where += ", in " + ", ".join(repr(zones[index]) for index in np.flatnonzero(louder_zones))
            count = f"{is_louder.sum()} of {levels.size} runs"
            found.append(f"{label!r} in {count} (by up to {np.nanmax(levels):.1f} {unit}{where})")
    if found:
        finding = f"control makes the region louder: {', '.join(found)}"
        warn(lambda: finding + advice(runs.values(), adviser.louder_remedies), ControlWarning)


def warn_about_effort(adviser: TonalAdviser) -> None:
    results = adviser.results
    found = []
    runs = []
    final = final_levels(results, "noise_reduction")
    for index, label in enumerate(adviser.controllers):
        spent = results["spent_effort"].values[index]
        needed = results["needed_effort"].values[index]
        is_counted = (final[index] < TUNING.useful_level_db) & (needed > 0)
        if not is_counted.any():
            continue
        # One costly frequency can hide the excess at the others from the ratio of the sums.
        ratio_of_sums = spent[is_counted].sum() / needed[is_counted].sum()
        geometric_mean = np.exp(np.log(spent[is_counted] / needed[is_counted]).mean())
        excess = max(ratio_of_sums, geometric_mean)
        if excess > TUNING.excess_ratio:
            found.append(f"{label!r} spends {excess:.0f} times the effort")
            runs.append(_worst(label, np.where(is_counted, spent - needed, np.nan)))
    if found:
        finding = f"{' and '.join(found)} that would do for one decibel less"
        warn(lambda: f"{finding}{advice(runs, adviser.for_effort)}; see plot.by_effort", ControlWarning)
