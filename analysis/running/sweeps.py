"""Sweeping any parameter, in either domain."""

import itertools
import math
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from ...control import Controller
from ...scene import Scene
from ...scene.base import checks
from ...scene.base.annotations import parameters_of
from ...scene.base.checks import Array
from ...scene.base.notices import printable
from ..results.layout import SETTINGS, with_controller_index
from ..results.variables import description, reserved_names
from .comparison import Comparison
from .job import job_for

MAX_POINTS = 10_000

Build = Callable[..., tuple[Scene, Mapping[str, Controller]]]
Parameters = Mapping[str, Sequence[float] | Sequence[str] | Array]


def run_sweep(
    build: Build,
    parameters: Parameters,
    experiment: Callable[..., Comparison],
    run: Callable[..., list[xr.Dataset]],
    *,
    units: Mapping[str, str] | None,
    settings: Collection[str] = (),
) -> xr.Dataset:
    """A parameter among `settings` is a keyword of `experiment`, and `build` gets it only if it asks for it."""
    checks.instance("build", build, Callable, "a function that returns (scene, controllers)")
    axes = _checked_axes(parameters)
    experiments = []
    points = []
    unasked = {name for name in axes if name in settings and not _takes(build, name)}
    for values in itertools.product(*axes.values()):
        point = dict(zip(axes, values, strict=True))
        points.append(", ".join(f"{name}={printable(value)}" for name, value in point.items()))
        built = build(**{name: value for name, value in point.items() if name not in unasked})
        if not isinstance(built, tuple) or len(built) != 2:
            raise TypeError(f"build returned {checks.brief(built)}; return (scene, controllers)")
        experiments.append(experiment(*built, **{name: value for name, value in point.items() if name in settings}))
        first = list(experiments[0].controllers)
        labels = list(experiments[-1].controllers)
        if labels != first:
            raise ValueError(f"build returned the labels {first} and then {labels}; keep them the same")
    for job in map(job_for, experiments):
        if taken := set(axes) & {*job.variables(), *job.sizes()}:
            raise ValueError(f"the parameter name {min(taken)!r} is taken by the results of this scene; choose another")
    coordinates = {
        name: xr.Variable(name, values, {"units": (units or {}).get(name, "1"), "long_name": name})
        for name, values in axes.items()
    }
    return join_points(run(experiments, points=points), coordinates)


def _takes(function: Build, name: str) -> bool:
    taken = parameters_of(function)
    return name in taken or any(each.kind is each.VAR_KEYWORD for each in taken.values())


def join_points(points: list[xr.Dataset], coordinates: Mapping[str, xr.Variable]) -> xr.Dataset:
    """Results in the order of `itertools.product`, as one Dataset. Smaller arrays are padded with NaN."""
    controller = points[0]["controller"].variable.to_base_variable()
    joined = [
        point.drop_vars("controller").assign({name: ((), point.attrs[name], description(name)) for name in SETTINGS})
        for point in points
    ]
    for name, coordinate in reversed(list(coordinates.items())):
        groups = (joined[start : start + len(coordinate)] for start in range(0, len(joined), len(coordinate)))
        joined = [xr.concat(group, name, data_vars="all", join="outer") for group in groups]
    results = joined[0].assign_coords({**coordinates, "controller": controller})
    # Fixed-width text would take four bytes a character, padded to the longest scene.
    results = results.assign({name: results[name].astype(object) for name in SETTINGS})
    results.attrs = {
        name: value
        for name, value in points[0].attrs.items()
        if name not in (*SETTINGS, "experiment_key") and all(point.attrs.get(name) == value for point in points)
    }
    return with_controller_index(results)


def _checked_axes(parameters: Parameters) -> dict[str, list[Any]]:
    example = 'a dict of names and values, such as {"beta": [0, 2, 10]}'
    checks.instance("parameters", parameters, Mapping, example)
    if not parameters:
        raise ValueError(f"parameters is empty; give {example}")
    for name, given in parameters.items():
        if not isinstance(name, str) or not name.isidentifier() or name in reserved_names():
            raise ValueError(f"the parameter name {name!r} is taken or not an identifier; choose another")
        if isinstance(given, str) or not isinstance(given, Sequence | np.ndarray):
            raise TypeError(f"parameters[{name!r}] is {checks.brief(given)}; give a list of values")
    count = math.prod(map(len, parameters.values()))
    if count > MAX_POINTS:
        raise ValueError(f"parameters has {count:,} combinations; give at most {MAX_POINTS:,}")
    axes = {}
    for name, given in parameters.items():
        values: list[Any] = given.tolist() if isinstance(given, np.ndarray) else list(given)
        text = all(isinstance(value, str) for value in values)
        numeric = all(isinstance(value, int | float | np.integer | np.floating) for value in values)
        if not values or not (text or numeric) or len(set(values)) < len(values):
            raise ValueError(
                f"parameters[{name!r}] is {checks.brief(given)}; give distinct numbers, or distinct names "
                "that build looks up"
            )
        axes[name] = values
    return axes
