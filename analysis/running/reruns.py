"""Repeating a result from the settings that it carries."""

import math
from collections.abc import Sequence
from functools import partial

import numpy as np
import xarray as xr

from ...scene.base.checks import Array
from ..results.layout import KEYS, SETTINGS, swept_parameters, with_controller_index
from ..results.levels import UNBOUNDED_DB
from ..results.parts import restore_dimensions
from ..results.provenance import Provenance, has_own_bound, known_provenances, with_keys
from ..results.variables import VARIABLES, description, shared_by_methods
from .comparison import Comparison
from .job import job_for
from .records import experiment_of
from .relocation import Data, listed, relocated
from .runner import run_experiments
from .sweeps import join_points


def rerun(results: xr.Dataset, *, data: Data | Sequence[Data] | None = None, progress: bool = False) -> xr.Dataset:
    """Run the whole experiment that gave some results again.

    Parameters
    ----------
    results
        Of joined ones, each part is run with its own settings, and put in its place.
    data
        The new place of measurements or audio files, or the measurements or the `RecordedNoise` themselves, or a list
        of such. By default they are read from where they were. They must have the recorded checksum.
    progress
        Whether to show a progress bar.

    Returns
    -------
    xarray.Dataset
        The new results.
    """
    provenances = known_provenances(results)
    experiments = {key: stored_experiment(each, data) for key, each in provenances.items()}
    restored = restore_dimensions(results)
    for key, experiment in experiments.items():
        _refuse_other_labels(restored, key, experiment)
    runs = dict(zip(experiments, run_experiments(list(experiments.values()), progress=progress), strict=True))
    swept = {name: restored[name].variable for name in swept_parameters(restored)}
    if points := _points(restored, runs):
        return join_points(points, swept) if swept else _under_key(points[0], *provenances)
    return _in_place(restored, runs)


def stored_experiment(provenance: Provenance, data: Data | Sequence[Data] | None) -> Comparison:
    """With its measurements and audio files from the new place `data`, if there is one."""
    return experiment_of(provenance, partial(relocated, given=listed(data)))


def _under_key(run: xr.Dataset, key: int) -> xr.Dataset:
    """It is the same experiment, even if its data has moved or this version writes more settings."""
    return run.assign(experiment_key=xr.full_like(run["experiment_key"], key)).assign_attrs(experiment_key=key)


def _own_labels(results: xr.Dataset, key: int, name: str) -> Array:
    """The labels along a dimension at which one experiment has values."""
    held = results["noise_reduction"].notnull()
    if "experiment_key" in results:
        held = held & (results["experiment_key"].round() == key)
    return results[name].values[held.any([dim for dim in held.dims if dim != name]).values]


def _refuse_other_labels(results: xr.Dataset, key: int, experiment: Comparison) -> None:
    known = job_for(experiment).coordinates() | {"trial": np.arange(experiment.trials)}
    for name in ("frequency", "iteration", "time", "trial"):
        if name in results["noise_reduction"].dims and not np.isin(results[name].values, known[name]).all():
            unknown = np.setdiff1d(_own_labels(results, key, name), known[name])
            if unknown.size:
                raise ValueError(
                    f"results has the {name} {unknown[0]}, which its stored settings lack, as after relabelling, "
                    "interpolating or joining with compat='override'; rerun each part as it was"
                )


def _points(results: xr.Dataset, runs: dict[int, xr.Dataset]) -> list[xr.Dataset] | None:
    """The run at each point, if the results are one experiment or a sweep."""
    swept = swept_parameters(results)
    if "experiment_key" not in results:
        if len(runs) != math.prod(results.sizes[name] for name in swept):
            raise ValueError(
                "results has lost its experiment_key, which says where each part belongs; give all variables"
            )
        if swept:
            results = with_keys(results)
        else:
            return list(runs.values())
    keys = results["experiment_key"].round()
    if not set(swept) <= set(keys.dims):
        raise ValueError("results was joined in a way that kept the settings of only one part; rerun each on its own")
    inner = [dim for dim in keys.dims if dim not in swept]
    lowest = keys.min(inner).transpose(*swept).values.ravel()
    highest = keys.max(inner).transpose(*swept).values.ravel()
    if not (lowest == highest).all():
        return None
    points = [runs[int(key)] for key in lowest]
    return points if all(point.indexes["method"].equals(points[0].indexes["method"]) for point in points) else None


def _in_place(results: xr.Dataset, runs: dict[int, xr.Dataset]) -> xr.Dataset:
    """The values of `runs` in the layout of `results`."""
    keys = results["experiment_key"].variable.round()
    repeated = results.copy()
    for name in (str(name) for name in results if name not in (*SETTINGS, *KEYS)):
        stored = results[name].variable
        filled = stored.copy(data=np.full(stored.shape, np.nan, np.result_type(stored.dtype, float)))
        for key, run in runs.items():
            if name in run:
                is_own = (keys == key).any([dim for dim in keys.dims if dim not in stored.dims])
                filled = filled.where(filled.notnull() | ~is_own, _at_labels(run[name], results[name]))
        if any(name in run for run in runs.values()):
            repeated[name] = filled.astype(bool) if stored.dtype == bool else filled
    repeated.attrs = results.attrs | {"quietzone_version": next(iter(runs.values())).attrs["quietzone_version"]}
    return with_controller_index(
        repeated.assign_coords(controller=("method", results["method"].values, description("controller")))
    )


def _at_labels(whole: xr.DataArray, stored: xr.DataArray) -> xr.Variable:
    """`whole` at the labels of `stored`, which may repeat, or be ones that it lacks."""
    values = whole.variable.astype(np.result_type(whole.dtype, float))
    for dim in whole.dims:
        if whole.sizes[dim] == 1 and (dim == "method" or dim not in stored.coords):
            values = values.isel({dim: 0})  # it can only be this one, whatever it is called now
        elif dim not in stored.coords:
            raise ValueError(f"results has no {dim} left, as after a mean over it, so it cannot be compared run by run")
        else:
            labels = stored[dim].variable
            positions = whole.get_index(dim).get_indexer(labels.values.ravel())
            index = xr.Variable(labels.dims, positions.reshape(labels.shape))
            if dim == "method" and (index < 0).all():
                raise ValueError(
                    f"results lacks the methods {whole['method'].values.tolist()}, as after relabelling them"
                )
            values = values.isel({dim: index}).where(index >= 0)
    return values


def largest_differences(stored: xr.Dataset, repeated: xr.Dataset) -> dict[str, float]:
    """By variable, over what `stored` holds. NaN on one side only counts as infinitely different, unless masked.

    `effort` and `filter` are compared relative to their largest value.
    """
    stored, repeated = restore_dimensions(stored), restore_dimensions(repeated)
    is_laid_out = all(
        stored.get_index(dim).equals(repeated.get_index(dim)) for dim in repeated.dims if dim in stored.dims
    )
    is_own = has_own_bound(stored)
    differences = {}
    for name in (str(name) for name in stored if name in repeated and name not in (*SETTINGS, *KEYS)):
        old = stored[name].variable
        is_direct = is_laid_out and set(repeated[name].dims) == set(old.dims)
        new = repeated[name].variable if is_direct else _at_labels(repeated[name], stored[name])
        before = old.values.astype(complex)
        after = new.set_dims(old.sizes).values.astype(complex)
        is_same = (before == after) | (np.isnan(before) & (np.isnan(after) | _is_masked(stored, old)))
        if name in shared_by_methods() and not np.all(is_own):
            has_owner = is_own.variable.any([dim for dim in is_own.dims if dim not in old.dims])
            is_same |= ~has_owner.set_dims(old.sizes).values
        if "bound" in name:
            is_same |= (before.real < UNBOUNDED_DB) & (after.real < UNBOUNDED_DB)
        gaps = np.nan_to_num(np.abs(before[~is_same] - after[~is_same]), nan=np.inf, posinf=np.inf)
        is_relative = name in VARIABLES and VARIABLES[name].is_compared_relatively
        scale = np.abs(before[np.isfinite(before)]).max(initial=0) if is_relative else 1
        differences[name] = float(gaps.max(initial=0) / (scale or 1))
    return differences


def _is_masked(results: xr.Dataset, variable: xr.Variable) -> Array:
    """Which values of a variable belong to masked runs. All may, if it lacks a dimension of the mask."""
    if "experiment_key" not in results:
        return np.zeros(variable.shape, bool)
    is_masked = results["experiment_key"].variable.isnull()
    if set(is_masked.dims) <= set(variable.dims):
        return is_masked.set_dims(variable.sizes).values
    return np.full(variable.shape, bool(is_masked.any()))
