"""How many transducers are needed, and what each is worth."""

import itertools
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, Literal, TypedDict, Unpack

import numpy as np
import xarray as xr

from ...control import Controller
from ...scene import Region, Scene
from ...scene.base import checks
from ...scene.base.annotations import Frequencies, Numbers, Positions
from ..results.layout import COUNTS, INTACT, WITHOUT
from ..running.runner import run_experiments
from ..running.sweeps import Build, Parameters, run_sweep
from ..tonal import job  # noqa: F401  (registers the domain with the runner)
from ..tonal.experiment import DEFAULT_ITERATIONS, Experiment
from .choices import Spacing
from .evaluator import trials_differ
from .layouts import best_scenes
from .problem import Request, checked_problem

_TRIALS = 8  # by default, if they differ


class _DesignOptions(TypedDict, total=False):
    min_spacing: Spacing
    keep_out: Region | Sequence[Region]
    controller: Controller | None
    band: bool | None
    source_spread: float


def sweep_counts(
    scene: Scene,
    frequencies: Frequencies,
    *,
    loudspeakers: int | Numbers | None = None,
    loudspeaker_candidates: Positions | None = None,
    microphones: int | Numbers | None = None,
    microphone_candidates: Positions | None = None,
    fixed_loudspeakers: Numbers | Positions | None = None,
    fixed_microphones: Numbers | Positions | None = None,
    finalists: int | None = 1,
    trials: int | None = None,
    seed: int = 0,
    progress: bool = True,
    **options: Unpack[_DesignOptions],
) -> xr.Dataset:
    """The reduction with a designed layout for each number of loudspeakers and of microphones.

    Parameters
    ----------
    loudspeakers, microphones
        The numbers to try. Every combination is designed, and then run by the controller.
    trials
        Of each run, on draws that the design did not see. By default 8, or 1 if they would not differ.
    scene, frequencies, loudspeaker_candidates, microphone_candidates, fixed_loudspeakers, fixed_microphones
        As for `optimize_layout`.
    finalists, seed, progress, **options
        Likewise, with `min_spacing`, `keep_out`, `controller`, `band` and `source_spread` as options.

    Returns
    -------
    xarray.Dataset
        A sweep over `loudspeaker_count` and `microphone_count`, for `plot.by_count`. `scene_of` gives the layout
        of one combination.
    """
    requests = (
        Request(_listed("loudspeakers", loudspeakers), loudspeaker_candidates, fixed_loudspeakers),
        Request(_listed("microphones", microphones), microphone_candidates, fixed_microphones),
    )
    problem = checked_problem(scene, frequencies, requests, finalists=finalists, seed=seed, **options)
    axes = [request.counts or [choice.count] for request, choice in zip(requests, problem.choices, strict=True)]
    pairs = list(itertools.product(axes[0], axes[1]))
    controllers = {type(problem.controller).__name__: problem.controller}
    # Built only to refuse bad arguments before the search.
    Experiment(scene, controllers, frequencies=frequencies, trials=1 if trials is None else trials)
    scenes = dict(zip(pairs, best_scenes(problem, pairs, progress=progress), strict=True))
    return _swept(
        lambda **counts: (scenes[tuple(counts.values())], controllers),  # type: ignore[index]
        dict(zip(COUNTS, axes, strict=True)),
        frequencies,
        trials=_trials(scenes[pairs[0]], trials),
        seed=seed,
        progress=progress,
    )


def sweep_losses(
    scene: Scene,
    controllers: Mapping[str, Controller],
    frequencies: Frequencies,
    *,
    of: Literal["loudspeakers", "microphones"] | None = None,
    trials: int | None = None,
    seed: int = 0,
    progress: bool = False,
) -> xr.Dataset:
    """The reduction without each loudspeaker and each microphone in turn, by controllers that know it is gone.

    Parameters
    ----------
    of
        Only one kind; by default both. The last one of a kind is never taken.
    trials
        By default 8, or 1 if they would not differ.
    scene, controllers, frequencies, seed, progress
        As for `evaluate`.

    Returns
    -------
    xarray.Dataset
        A sweep over `without`, whose labels are "nothing", "loudspeaker 0" and so on, for `plot.losses`.
    """
    checks.instance("scene", scene, Scene, "a Scene(...)")
    checks.one_of("of", of, (None, "loudspeakers", "microphones"))
    scenes = {INTACT: scene}
    for kind in ("loudspeaker", "microphone") if of is None else (of.removesuffix("s"),):
        array = scene.arrays[kind]
        if len(array) < 2:
            continue
        for lost in range(len(array)):
            # Errors are drawn by place in the array. With the last one in the gap, all others keep theirs.
            kept = [len(array) - 1 if index == lost else index for index in range(len(array) - 1)]
            parts = {f"{kind}s": array.take(kept if trials_differ(scene) else sorted(kept))}
            scenes[f"{kind} {lost}"] = scene.replace(**parts)
    if len(scenes) == 1:
        raise ValueError(f"the scene has no {of or 'transducers'} to spare; give it two or more of a kind")
    return _swept(
        lambda without: (scenes[without], controllers),
        {WITHOUT: list(scenes)},
        frequencies,
        trials=_trials(scene, trials),
        seed=seed,
        progress=progress,
    )


def _listed(name: str, given: Any) -> list[int] | None:
    if given is None:
        return None
    counts = sorted({checks.whole_number(name, each) for each in np.ravel(given).tolist()})
    if not counts:
        raise ValueError(f"{name} is empty; give the numbers to try, such as [2, 4, 8]")
    return counts


def _trials(scene: Scene, given: int | None) -> int:
    if given is not None:
        return given
    return _TRIALS if trials_differ(scene) else 1


def _swept(
    build: Build, parameters: Parameters, frequencies: Frequencies, *, progress: bool, trials: int, seed: int
) -> xr.Dataset:
    """Some of these rigs are poor on purpose, so none gets advice."""
    return run_sweep(
        build,
        parameters,
        partial(Experiment, frequencies=frequencies, record=[DEFAULT_ITERATIONS], trials=trials, seed=seed),
        partial(run_experiments, progress=progress, is_reviewed=False),
        units=None,
    )
