"""Running time-domain experiments."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY
from functools import partial
from typing import TYPE_CHECKING, Any, ParamSpec

import xarray as xr

from ...control import Controller
from ...scene import Scene
from ...scene.base.files import FilePath
from ...scene.base.values import immutable
from ..running.comparison import Comparison
from ..running.runner import run_experiments
from ..running.sweeps import Build, Parameters, run_sweep
from . import job  # noqa: F401  (registers the domain with the runner)
from .experiment import BroadbandExperiment
from .settings import BroadbandSettings, setting_units

if TYPE_CHECKING:
    from distributed import Client

Arguments = ParamSpec("Arguments")

_SETTINGS = inspect.signature(BroadbandSettings).parameters


@immutable
class _RunArguments(BroadbandSettings):
    _: KW_ONLY
    progress: bool = False
    checkpoint: FilePath | None = None
    client: "Client | None" = None


@immutable
class _EvaluateArguments(_RunArguments):
    scene: Scene
    controllers: Mapping[str, Controller]


@immutable
class _SweepArguments(_RunArguments):
    build: Build
    parameters: Parameters
    _: KW_ONLY
    units: Mapping[str, str] | None = None


def _typed_as(
    arguments: Callable[Arguments, object],
) -> Callable[[Callable[..., xr.Dataset]], Callable[Arguments, xr.Dataset]]:
    """Tell type checkers that a function takes the `arguments` of a class."""
    return lambda function: function


def _with_listed_settings(function: Callable[..., xr.Dataset]) -> Callable[..., xr.Dataset]:
    """Show each setting in place of `**settings`, for `help` and the manual."""
    signature = inspect.signature(function)
    own = [each for each in signature.parameters.values() if each.kind is not each.VAR_KEYWORD]
    positional = [each for each in own if each.kind is not each.KEYWORD_ONLY]
    settings = _SETTINGS.values()
    vars(function)["__signature__"] = signature.replace(parameters=[*positional, *settings, *own[len(positional) :]])
    return function


@_typed_as(_EvaluateArguments)
@_with_listed_settings
def evaluate_broadband(
    scene: Scene,
    controllers: Mapping[str, Controller],
    *,
    progress: bool = False,
    checkpoint: FilePath | None = None,
    client: "Client | None" = None,
    **settings: object,
) -> xr.Dataset:
    """Run each controller in the time domain, as a causal FIR filter.

    Parameters
    ----------
    scene, controllers
        As in `evaluate`.
    duration
        In seconds. For a `RecordedNoise` it is by default the whole recording.
    sample_rate
        Of the scene, in Hz.
    taps
        The length of the control filters.
    latency
        Seconds from reference to loudspeaker, rounded up to whole samples.
    signal
        What a source plays if it has no `signal` of its own.
    block_size
        The most samples that pass before the built-in algorithms use the error signals. It adds no latency.
    damping
        The uncertainty of the secondary path, and no acoustic damping. The default allows for errors of about 1 dB and
        5°, and four times as much for twice those. `None` gives the plain gradient in place of least squares.
    response_taps
        Cuts the impulse responses to this length; by default, where 80 dB of their energy has decayed.
    min_frequency
        Sound below this is neither controlled nor scored: 20 Hz by default, unless the signals have nothing else.
    max_frequency
        The top of the controlled band in Hz, by default that of the signals, or 0.4 of the control rate.
    control_rate
        The rate of the controllers, a whole fraction of `sample_rate`, at which taps and blocks count. With "auto" it
        is the sample rate up to 16 kHz, and above that the lowest that holds the band. `None` never lowers it.
    converter_delay
        Seconds that are added to the latency; by default, at a lowered rate, those of two elliptic filters.
    interval
        Seconds per score: 1 by default, or a tenth of a shorter run.
    bound
        False leaves out the work for the `causal_bound`, which is then NaN.
    weighting
        "A", "C" or a `ResponseCurve`: the controllers minimise the level under it. By default it is flat.
    max_rise_db
        How far the default algorithm lets any third octave rise: 3 dB with a weighting or an `InternalModel`. Without
        either, it limits only the A-weighted sum of what it adds, unless this is given.
    solve_time
        Seconds from the data of a solve until its filter takes effect. No other solve starts meanwhile.
    trials, seed, progress, checkpoint, client
        As in `evaluate`. Each trial is one piece.

    Returns
    -------
    xarray.Dataset
        With `noise_reduction` and `microphone_reduction` in dB and `effort` over (method, time, trial),
        `spectrum_before` and `spectrum_after`, the `causal_bound`, the final `filter` and a `diverged` flag.

    Examples
    --------
    >>> from quietzone.control import MultipointControl
    >>> from quietzone.scenarios.examples.paper import scene
    >>> results = evaluate_broadband(scene, {"MPC": MultipointControl()}, duration=2, taps=64)
    >>> results.noise_reduction.dims
    ('method', 'time', 'trial')
    """
    experiment = _experiment("evaluate_broadband", scene, controllers, **settings)
    (results,) = run_experiments([experiment], progress=progress, checkpoint=checkpoint, client=client)
    return results


@_typed_as(_SweepArguments)
def sweep_broadband(
    build: Build,
    parameters: Parameters,
    *,
    units: Mapping[str, str] | None = None,
    progress: bool = False,
    checkpoint: FilePath | None = None,
    client: "Client | None" = None,
    **settings: object,
) -> xr.Dataset:
    """`evaluate_broadband` for every combination of some parameters.

    Parameters
    ----------
    build, units, progress, checkpoint, client
        As in `sweep`.
    parameters
        A dict of lists. One with the name of a setting, as in {"taps": [64, 256]}, sets it, and `build` need not take
        it.
    **settings
        The keywords of `evaluate_broadband`.

    Returns
    -------
    xarray.Dataset
        That of `evaluate_broadband`, with a dimension for each parameter.
    """
    for name in settings:
        if isinstance(parameters, Mapping) and name in parameters:
            raise ValueError(f"{name} is both swept and given as a keyword; leave one out")
    if isinstance(parameters, Mapping) and "trials" in parameters:
        raise ValueError("trials cannot be swept; run the most, and choose some with .isel(trial=...)")
    if isinstance(parameters, Mapping) and "weighting" in parameters:
        raise ValueError("a weighting cannot be swept, since it changes what the results hold; run each on its own")
    swept_units = setting_units()
    return run_sweep(
        build,
        parameters,
        partial(_experiment, "sweep_broadband", **settings),
        partial(run_experiments, progress=progress, checkpoint=checkpoint, client=client),
        units={**swept_units, **(units or {})},
        settings=swept_units,
    )


def _experiment(caller: str, scene: Scene, controllers: Mapping[str, Controller], /, **settings: Any) -> Comparison:
    for name in settings:
        if name not in _SETTINGS:
            raise TypeError(f"{caller}() got an unexpected keyword argument {name!r}")
    return BroadbandExperiment(scene, controllers, **settings)
