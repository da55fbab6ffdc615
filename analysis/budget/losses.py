"""The loss budget of a result: a chain of levels for each of its runs, and their means."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from ...scene.base import checks
from ...scene.base.checks import Array
from ...scene.base.threads import one_blas_thread
from ..broadband.experiment import BroadbandExperiment
from ..broadband.stretch import Stretch, measured_stretch
from ..results.layout import is_broadband, swept_parameters
from ..results.parts import final_state, require, restore_dimensions
from ..results.provenance import known_provenances
from ..results.variables import description
from ..running.comparison import Comparison
from ..running.reruns import Data, stored_experiment
from ..tonal.experiment import Experiment
from .broadband_levels import BroadbandLevels
from .causes import BROADBAND_CAUSES, CONVERGENCE, TONAL_CAUSES, Chain
from .steps import DEEPEST_DB, NEGLIGIBLE_DB, largest_cause, ordered, shares_of, steps_of, with_raised_floor
from .tonal_levels import TonalLevels

_DIVERGED = "lower step_size, add an effort_penalty or damping, or measure the paths more exactly"


class Run(NamedTuple):
    """One method in one trial, and in a tonal result at one frequency."""

    row: tuple[int, ...]  # its place along the swept parameters and the methods
    key: int  # of its experiment
    label: str
    trial: int
    frequency: float
    end: float  # the time or the iteration at which the result leaves it
    reached: float  # dB


def loss_budget(
    results: xr.Dataset, *, floor: float | None = None, data: Data | Sequence[Data] | None = None
) -> xr.DataArray:
    """Where the decibels go, between the best that the loudspeakers could do and what each method reached.

    The causes are taken in turn: coherence, causality, filter length, bandwidth, observability, limits and
    convergence. Each step is what the best filter loses when that cause joins the earlier ones. Tonal runs have no
    causality, filter length or bandwidth. It takes about as long as the run, and calls the controllers' code.

    Parameters
    ----------
    results
        Of a run or a sweep, also after slicing, joining, saving and loading.
    floor
        In dB: the budget starts no deeper. By default it is -60 dB, and is raised where a deep and harmless cause
        would otherwise take a larger step than the cause that adds the most power to the residual.
    data
        The new place of measurements or audio files, as for `rerun`.

    Returns
    -------
    xarray.DataArray
        Losses in dB over (method, cause), after the dims of a sweep, as means over frequencies and trials. They add up
        to `reached` less `start`. Those two are coordinates by method, as are `bound`, `largest_cause` and `remedy`.
        By method and cause, `level` is the level after that cause, and `share` is its part of the residual's power.
        A floor above -60 dB changes neither these two nor `bound`. All are under the run's weighting, which
        `level_weighting` names. In `bound`, each frequency and trial stops at the deepest floor, and in
        `unfloored_bound` none does.

    Examples
    --------
    >>> from quietzone.analysis import evaluate
    >>> from quietzone.control import MultipointControl
    >>> from quietzone.scenarios.examples.paper import scene
    >>> budget = loss_budget(evaluate(scene, {"MPC": MultipointControl()}, [400]))
    >>> budget.largest_cause.item()
    'observability'
    """
    if floor is not None:
        floor = checks.number("floor", floor, below=0)
    results = restore_dimensions(results)
    runs = runs_of(results)
    provenances = known_provenances(results)
    experiments = {key: stored_experiment(provenances[key], data) for key in {run.key for run in runs}}
    rows: dict[tuple[int, ...], list[tuple[Run, Chain]]] = defaultdict(list)
    with one_blas_thread, np.errstate(over="ignore", invalid="ignore"):
        for run, chain in _chains(runs, experiments):
            rows[run.row].append((run, chain))
    weightings = {key: _weighting_name(each) for key, each in experiments.items()}
    return _labelled(results, rows, floor, weightings)


def _weighting_name(experiment: Comparison) -> str:
    weighting = experiment.weighting if isinstance(experiment, BroadbandExperiment) else None
    if weighting is None:
        return "Z"
    return weighting if isinstance(weighting, str) else "own"


def runs_of(results: xr.Dataset) -> list[Run]:
    """Those that are not masked, with the levels of the summary."""
    along = "time" if is_broadband(results) else "iteration"
    own = ("trial",) if is_broadband(results) else ("frequency", "trial")
    require(results, *own, along)
    provenances = known_provenances(results)
    if len(provenances) > 1:
        require(results, "experiment_key")
    keys = results["experiment_key"] if "experiment_key" in results else xr.DataArray(next(iter(provenances)))
    last = final_state(results)
    dims = (*swept_parameters(results), "method", *own)
    template = last["noise_reduction"].transpose(*dims).variable

    def by_run(values: xr.DataArray) -> Array:
        return values.variable.set_dims(template.sizes).transpose(*dims).values

    keys_by_run = by_run(keys.max(along) if along in keys.dims else keys)
    ends = by_run(last[along])
    runs = []
    for place in np.ndindex(template.shape):
        reached = float(template.values[place])
        if np.isnan(reached) or np.isnan(keys_by_run[place]):
            continue
        key = round(float(keys_by_run[place]))
        if provenances[key].is_weighted and np.isfinite(reached):
            reached = float(by_run(last["weighted_reduction"])[place]) if "weighted_reduction" in last else np.nan
            if np.isnan(reached):
                raise ValueError(
                    "results lacks the weighted_reduction of its run, as after a cut in time; give the whole run"
                )
        labels = {dim: results[dim].values[at] for dim, at in zip(dims, place, strict=True) if dim in (*own, "method")}
        runs.append(
            Run(
                row=place[: -len(own)],
                key=key,
                label=str(labels["method"]),
                trial=labels["trial"].item(),
                frequency=float(labels.get("frequency", 0)),
                end=float(ends[place]),
                reached=reached,
            )
        )
    if not runs:
        raise ValueError("all of these runs are masked or absent; choose others")
    return runs


def _chains(runs: list[Run], experiments: dict[int, Comparison]) -> Iterator[tuple[Run, Chain]]:
    """Runs that end in the same scene share the work on it."""
    groups: dict[tuple[int, int, float], list[Run]] = defaultdict(list)
    for run in runs:
        groups[run.key, run.trial, run.end].append(run)
    for (key, trial, end), group in groups.items():
        experiment = experiments[key]
        if trial not in range(experiment.trials):
            raise _relabelled("trial", trial)
        labels = [_own_label(experiment, run.label) for run in group]
        if isinstance(experiment, BroadbandExperiment):
            broadband = BroadbandLevels(experiment, trial, _scored_stretch(experiment, trial, end))
            chains = [broadband.chain(experiment.controllers[label]) for label in labels]
        else:
            assert isinstance(experiment, Experiment)
            frequencies = np.unique([run.frequency for run in group])
            if (unknown := np.setdiff1d(frequencies, experiment.frequencies)).size:
                raise _relabelled("frequency", unknown[0].item())
            tonal = TonalLevels(experiment, trial, frequencies, end)
            chains = [tonal.chain(label, run.frequency) for label, run in zip(labels, group, strict=True)]
        yield from zip(group, chains, strict=True)


def _own_label(experiment: Comparison, label: str) -> str:
    if label in experiment.controllers:
        return label
    if len(experiment.controllers) > 1:
        raise _relabelled("method", label)
    return str(next(iter(experiment.controllers)))  # it can only be this one, whatever it is called now


def _relabelled(name: str, label: object) -> ValueError:
    return ValueError(
        f"results has the {name} {label!r}, which its stored settings lack, as after relabelling; "
        "take the budget first, and relabel that"
    )


def _scored_stretch(experiment: BroadbandExperiment, trial: int, end: float) -> Stretch:
    """That of the run, or the last interval of a result that was cut short at the time `end`."""
    stretch = measured_stretch(experiment, experiment.playbacks(trial))
    stop = round(end * experiment.rate)
    if stop >= stretch.stop:
        return stretch
    return Stretch(max(stop - round(experiment.interval * experiment.rate), 0), stop)


def _row(found: list[tuple[Run, Chain]], names: tuple[str, ...], floor: float | None) -> dict[str, Any]:
    """The budget of one method at one point of a sweep."""
    deepest = DEEPEST_DB if floor is None else min(floor, DEEPEST_DB)
    by_run = [np.array([*chain.levels, run.reached]) for run, chain in found]
    levels = np.mean([ordered(each, deepest) for each in by_run], axis=0)
    largest = largest_cause(levels, found[0][1].misadjustment)
    shown = with_raised_floor(levels, largest) if floor is None else np.maximum(levels, min(floor, levels[-1]))
    steps = steps_of(shown)
    cause, remedy = "none", "nothing is lost"
    if steps_of(levels)[largest] >= NEGLIGIBLE_DB:
        cause = names[largest]
        remedy = found[0][1].remedies[cause]
    if cause == CONVERGENCE and np.isposinf(steps[-1]):
        remedy = _DIVERGED
    return {
        "loss": steps,
        "level": levels[1:],
        "share": shares_of(levels),
        "bound": levels[0],
        "unfloored_bound": np.mean([ordered(each, -np.inf)[0] for each in by_run]),
        "start": shown[0],
        "reached": levels[-1],
        "largest_cause": cause,
        "remedy": remedy,
        "upper_band": np.mean([chain.upper_band for _, chain in found]),
    }


# The units and the long name of the budget and of its coordinates. Those without units are text.
_BY_CAUSE = {
    "loss": ("dB", "loss"),
    "level": ("dB", "regional noise reduction with this cause and the earlier ones"),
    "share": ("1", "share of the residual's power that the cause adds"),
}
_BY_METHOD = {
    "bound": ("dB", "best regional noise reduction of any driving signals, down to the deepest floor"),
    "unfloored_bound": ("dB", "best regional noise reduction of any driving signals, however deep"),
    "start": ("dB", "level at which the budget starts: the bound, or the floor"),
    "reached": ("dB", "regional noise reduction that the run reached"),
    "largest_cause": ("", "cause that adds the most power to the residual"),
    "remedy": ("", "remedy for the largest cause"),
    "level_weighting": ("", "weighting of all levels: Z for none, A, C, or own"),
    "upper_band": ("1", "share of the primary noise's power above what the control rate holds"),
}


def _labelled(
    results: xr.Dataset,
    rows: dict[tuple[int, ...], list[tuple[Run, Chain]]],
    floor: float | None,
    weightings: dict[int, str],
) -> xr.DataArray:
    names = BROADBAND_CAUSES if is_broadband(results) else TONAL_CAUSES
    dims = (*swept_parameters(results), "method")
    shape = tuple(results.sizes[dim] for dim in dims)
    budgets = {place: _row(found, names, floor) for place, found in rows.items()}
    for place, found in rows.items():
        first_run, _ = found[0]
        budgets[place]["level_weighting"] = weightings[first_run.key]
    variables = {}
    for name, (units, long_name) in (_BY_CAUSE | _BY_METHOD).items():
        extra = {"cause": len(names)} if name in _BY_CAUSE else {}
        values = np.full((*shape, *extra.values()), np.nan) if units else np.full(shape, "", object)
        for place, budget in budgets.items():
            values[place] = budget[name]
        attributes = {"units": units, "long_name": long_name} if units else {"long_name": long_name}
        variables[name] = xr.Variable((*dims, *extra), values, attributes)
    losses = variables.pop("loss")
    labels = {dim: results[dim].variable for dim in dims if dim in results.coords}
    labels["cause"] = xr.Variable("cause", np.array(names, dtype=object), {"long_name": "cause"})
    labels["controller"] = xr.Variable("method", results["method"].values, description("controller"))
    return xr.DataArray(losses, labels | variables, name="loss_budget").set_xindex("controller")
