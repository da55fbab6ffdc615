"""Reading a result that users have sliced, masked, averaged or joined."""

from collections.abc import Callable, Hashable
from typing import Any

import numpy as np
import xarray as xr

from ...scene.base import checks
from ...scene.base.checks import Array
from .intermittence import pooled
from .layout import CORE_DIMENSIONS, KEYS, SETTINGS, check_results, is_broadband, swept_parameters
from .provenance import has_own_bound, provenances_of
from .variables import VARIABLES, curves, names_along, over_stretch, scores, shared_by_methods

_UNNAMED = "(unnamed)"
_SAME_TIME = 1e-9  # s; a mean over trials may round


def with_plain_types(results: xr.Dataset) -> xr.Dataset:
    """Masking turns booleans into objects, and stacking makes an index that nothing else reads."""
    if any(len(index.names) > 1 for index in results.indexes.values()):
        results = results.unstack()
    if "diverged" in results and results["diverged"].dtype == object:
        results = results.assign(diverged=results["diverged"].astype(float))
    return results


def restore_dimensions(results: xr.Dataset) -> xr.Dataset:
    """Undo scalar selections. A dimension that has lost its labels stays away, except for `method`."""
    check_results(results)
    results = with_plain_types(results)
    if "time" in results.coords and "iteration" in results.coords:
        raise ValueError("results joins tonal and broadband runs; keep them apart, as a dict of named results")
    if results["noise_reduction"].size == 0:
        raise ValueError(f"results is empty, with the sizes {dict(results['noise_reduction'].sizes)}; select more")
    if "method" not in results.coords and "method" not in results.dims:
        results = results.assign_coords(
            method=results["controller"].variable if "controller" in results.coords else _UNNAMED
        )
    for name in CORE_DIMENSIONS:
        if name in results.dims or name not in results.coords:
            continue
        if results[name].ndim == 0:
            having = [key for key in names_along(name, is_broadband=is_broadband(results)) if key in results]
            expanded = {key: results[key].variable.set_dims((name, *results[key].dims)) for key in having}
            label = results[name].variable.set_dims(name)
            results = results.drop_vars(name).assign(expanded).assign_coords({name: label})
        elif name == "method" and results[name].ndim == 1:
            (along,) = results[name].dims
            if along not in CORE_DIMENSIONS:
                results = results.swap_dims({along: name})
    if "method" not in results["noise_reduction"].dims:
        raise ValueError("results has another method at each point, as after idxmin; read it with xarray itself")
    return results.drop_vars("controller", errors="ignore")


def require(results: xr.Dataset, *names: str) -> None:
    for name in names:
        if name in CORE_DIMENSIONS and name not in results.dims:
            raise ValueError(
                f"results has no {name} left, as after a mean over it; choose with .sel({name}=...) instead"
            )
        if name not in CORE_DIMENSIONS and name not in results.variables:
            raise ValueError(f"results has no {name}; give it with all of its variables")


def without_padding(results: xr.Dataset) -> xr.Dataset:
    """Without the labels that only other parts of a sweep or of joined results have."""
    for name, dims in (
        ("noise_reduction", ["time"]),
        ("spectrum_before", ["frequency"]),
        ("filter", ["loudspeaker", "reference", "tap"]),
    ):
        for dim in dims:
            if name in results and dim in results[name].dims and results[name].notnull().any():
                results = results.dropna(dim, how="all", subset=[name])
    return results


def select(results: xr.Dataset, name: str, value: Any) -> xr.Dataset:
    """One label of a dimension, or its only one for `value=None`. An error lists the labels that there are."""
    require(results, name)
    labels = results[name].values.tolist()
    if value is None and len(labels) == 1:
        value = labels[0]
    if value is None:
        raise ValueError(f"{name} is not given, but the results have several; give one of {checks.brief(labels)}")
    if value not in labels:
        raise ValueError(f"{name} is {value!r}; give one of {checks.brief(labels)}")
    if labels.count(value) > 1:
        raise ValueError(f"results has the {name} {value!r} {labels.count(value)} times; choose with .isel({name}=...)")
    return results.isel({name: labels.index(value)})


def select_trial(results: xr.Dataset, trial: int | None) -> xr.Dataset:
    """By default the first."""
    require(results, "trial")
    return results.isel(trial=0) if trial is None else select(results, "trial", trial)


def has_diverged(results: xr.Dataset) -> xr.DataArray:
    """By run. A mean over runs has diverged if any of them has."""
    if "diverged" not in results:
        return xr.DataArray(False)
    diverged = results["diverged"] > 0
    return diverged.any([name for name in ("iteration", "time") if name in diverged.dims])


def last_state(results: xr.Dataset) -> xr.Dataset:
    """Each experiment at the last iteration or time that it has, since joined ones may end at different points."""
    along = "time" if is_broadband(results) else "iteration"
    if along not in results["noise_reduction"].dims:
        return results
    if not results[along].to_index().is_monotonic_increasing:
        results = results.sortby(along)
    held = results["noise_reduction"].notnull().variable
    count = held.sizes[along]
    runs = {dim: size for dim, size in held.sizes.items() if dim != along}
    held_backwards = held.transpose(..., along).values[..., ::-1]
    # A run that diverged may have overflowed early, so it says nothing about the end.
    shows_end = held_backwards.any(axis=-1) & ~has_diverged(results).variable.set_dims(runs).values
    ends = np.where(shows_end, count - 1 - held_backwards.argmax(axis=-1), -1)
    _, groups = np.unique(_experiment_numbers(results, along, runs, ends), return_inverse=True)
    groups = groups.reshape(ends.shape)
    latest = np.full(groups.max() + 1, -1)
    np.maximum.at(latest, groups, ends)
    latest[latest < 0] = latest.max() if latest.max() >= 0 else count - 1
    index = xr.Variable(list(runs), latest[groups])
    for dim in runs:
        if (index == index.isel({dim: 0})).all():
            index = index.isel({dim: 0})
    return results.isel({along: index})


def _experiment_numbers(results: xr.Dataset, along: str, runs: dict[Hashable, int], ends: Any) -> Any:
    """For each run, a number that only the runs of its experiment share."""
    if "experiment_key" in results and set(results["experiment_key"].dims) <= {along, *runs}:
        keys = results["experiment_key"].variable
        if along in keys.dims:
            keys = keys.isel({along: xr.Variable(list(runs), ends)})
        return keys.fillna(-1).set_dims(runs).values
    swept = swept_parameters(results)
    shape = [results.sizes[dim] for dim in swept]
    return xr.Variable(swept, np.arange(np.prod(shape)).reshape(shape)).set_dims(runs).values


def with_own_bounds(results: xr.Dataset) -> xr.Dataset:
    """NaN for a bound, or a spectrum without control, that belongs to another part's scene."""
    is_own = has_own_bound(results)
    if np.all(is_own):
        return results
    return results.assign({name: results[name].where(is_own) for name in shared_by_methods() if name in results})


def causal_bounds(results: xr.Dataset) -> dict[str, xr.DataArray]:
    """The `causal_bound` as `bound` for the runs without a weighting, and as `weighted_bound` for those with one.

    The first limits `noise_reduction` and the second `weighted_reduction`. Neither says anything of the other score.
    """
    if "causal_bound" not in results:
        return {}
    bound = results["causal_bound"]
    if "weighted_reduction" not in results:
        was_dropped = any(each is not None and each.is_weighted for each in provenances_of(results).values())
        return {} if was_dropped else {"bound": bound}
    is_weighted, is_present = (
        results[name].notnull().any([dim for dim in results[name].dims if dim == "time"])
        for name in ("weighted_reduction", "noise_reduction")
    )
    return {"bound": bound.where(is_present & ~is_weighted), "weighted_bound": bound.where(is_weighted)}


def final_state(results: xr.Dataset) -> xr.Dataset:
    """The last recorded state, with its `bound` or `weighted_bound`, and with infinity for runs that diverged.

    Broadband scores are the meter's Leq. Results that were cut before its stretch ends, or that are older than it, give
    their last interval, or in unsteady primary noise their second half.
    """
    results = restore_dimensions(results)
    diverged = has_diverged(results)
    last = with_own_bounds(last_state(results))
    bounds = causal_bounds(last)
    powers = with_own_bounds(results)["noise_power"] if "noise_power" in results else None
    if powers is not None and "time" in powers.dims:
        for name in curves():
            if name in results and set(powers.dims) <= set(results[name].dims):
                whole = pooled(results[name], powers, is_level=VARIABLES[name].units == "dB")
                last[name] = last[name].where(whole.isnull(), whole)
    if "leq_end" in last and "time" in last.coords:
        for name in curves():
            if name in last and over_stretch(name) in last:
                is_measured = holds_stretch(last) & last[name].notnull()
                last[name] = last[name].where(~is_measured, last[over_stretch(name)])
        # The levels are those of the stretch, and would contradict the scores of an earlier time.
        is_cut_short = ~holds_stretch(last) & last["leq_end"].notnull() & ~diverged
        for name in ("level_before", "level_after", "weighted_reduction"):
            if name in last and is_cut_short.any():
                last[name] = last[name].where(~is_cut_short)
    last = last.drop_vars([*SETTINGS, *KEYS, "filter"], errors="ignore")
    if "running_bound" in last:
        running = last["running_bound"]
        last["bound"] = running.fillna(last["bound"]) if "bound" in last else running
    last = last.assign(bounds)
    if "diverged" in last:
        last["diverged"] = last["diverged"].copy(data=last["diverged"].values > 0) | diverged
        for name in scores():
            if name in last:
                last[name] = last[name].where(~diverged, np.inf)
    return last


def holds_stretch(last: xr.Dataset) -> xr.DataArray:
    """By run, whether a `last_state` lies at or after the end of the stretch over which the levels were taken."""
    if "leq_end" not in last or "time" not in last.coords:
        return xr.DataArray(False)
    return last["time"] >= last["leq_end"] - _SAME_TIME


def state_text(last: xr.Dataset) -> str:
    """When a `final_state` was reached."""
    if "time" not in last.coords and "iteration" not in last.coords:
        return "At no one iteration or time"
    if (
        "leq_start" in last
        and holds_stretch(last).any()
        and (holds_stretch(last) | last["noise_reduction"].isnull()).all()
    ):
        return f"Leq from {_span(last['leq_start'], 'g', 'or')} to {_span(last['leq_end'], 'g', 'or')} s"
    if is_broadband(last):
        return f"After {_span(last['time'], 'g')} s"
    if np.isinf(last["iteration"]).all():
        return "In the steady state"
    return f"After {_span(last['iteration'], ',.0f')} iterations"


def _span(values: xr.DataArray, number_format: str, link: str = "to") -> str:
    low, high = (format(float(each), number_format) for each in (values.min(), values.max()))
    return low if low == high else f"{low} {link} {high}"


def single_run(results: xr.Dataset) -> xr.Dataset:
    """The final filter and the provenance of a result whose method, trial and any frequency are chosen."""
    require(results, "filter")
    if swept := [name for name in swept_parameters(results) if results.sizes[name] > 1]:
        raise ValueError(f"results is a sweep; choose one value first, with results.sel({swept[0]}=...)")
    run = results.squeeze(swept_parameters(results))
    for along in {"iteration", "time"} & set(run["filter"].dims):
        held = run["filter"].notnull().any([dim for dim in run["filter"].dims if dim != along]).values
        run = run.isel({along: int(np.argmax(np.where(held, run[along].values, -1)))})
    return run


def whole_filter(run: xr.Dataset, sizes: dict[str, int]) -> Any:
    """The filter of a `single_run` as an array with these dimensions, all of which it must have in full."""
    stored = run["filter"]
    for dim, size in sizes.items():
        if dim in stored.coords and dim not in stored.dims:
            stored = stored.expand_dims(dim)
        if dim not in stored.dims or not set(range(size)) <= set(stored[dim].values.tolist()):
            raise ValueError(f"results lacks the filter of some {dim}s; give it with all of them")
        stored = stored.drop_duplicates(dim).sel({dim: np.arange(size)})
    return stored.transpose(*sizes).values


def check_trial_label(run: xr.Dataset, trials: int, positions_in: Callable[[int], Array]) -> None:
    """A trial's label seeds its draws, so it must still be the one that the run had."""
    label = run["trial"].item()
    is_own = label in range(trials)
    if is_own and "source_position" in run and {"source", "axis"} <= set(run["source_position"].dims):
        stored = run["source_position"].transpose(..., "source", "axis").values
        drawn = positions_in(int(label))
        is_own = stored.shape[-2:] != drawn.shape or not (abs(stored - drawn) > 1e-9).any()
    if not is_own:
        raise ValueError(
            f"trial {label!r} is not the one that its experiment drew under that number, as after "
            "relabelling trials or joining with compat='override'; give that part on its own"
        )
