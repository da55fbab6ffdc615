"""Running and scoring all controllers on one plant."""

import copy
from collections.abc import Callable, Iterator

import numpy as np

from ...control import AdaptiveFilter, Knowledge
from ...control.knowledge.tonal import knowledge_in_trial
from ...control.tonal.checked_loop import checked_filter
from ...control.tonal.nlms import NLMSFilter, is_plain_nlms
from ...control.tonal.tracking import TrackingNLMSFilter
from ...scene.base.checks import Array
from ...scene.references.channels import reference_arrays
from ..results.levels import DIVERGED_DB, UNBOUNDED_DB, decibels, pressure_level, zone_key
from ..running.job import Piece
from ..running.tracker import Tracker
from .closed_form_nlms import run_closed_form_nlms
from .closed_loop import Outcome, run_closed_loop
from .experiment import Experiment
from .iterated_nlms import run_iterated_nlms
from .plant import Plant, Stage

# A run has diverged too if its loop is unstable enough to amplify some mode this many times over the run. Set by hand,
# so that a mode which is unstable but has hardly grown does not count.
_DIVERGED_GROWTH = 10.0
_ROUNDING = 1e-12  # by which a spectral radius of 1 may be exceeded


def simulate(experiment: Experiment, plant: Plant) -> Piece:
    """The result variables at one frequency, with the trial as the last axis and the method, if any, as the first."""
    scene = experiment.scene
    parts = [plant]
    if scene.path_estimate.is_random or (reference_arrays(scene) and experiment.is_perturbed):
        # The weights or the step size differ, so the trials cannot share their matrices.
        parts = [plant.select(index) for index in range(len(plant.trials))]
    pieces = []
    prepared = None
    with np.errstate(over="ignore", invalid="ignore"):
        for part in parts:
            if prepared is None or scene.path_estimate.is_random:
                prepared = _prepare(experiment, part)
            scores = {
                label: _score(experiment, label, prepared[label], part, outcome)
                for label, outcome in _run(experiment, prepared, part)
            }
            methods = [scores[label] for label in prepared]
            pieces.append({name: np.stack([method[name] for method in methods]) for name in methods[0]})
    piece = {name: np.concatenate([each[name] for each in pieces], axis=-1) for name in pieces[0]}
    energies = [stage.energies["noise_reduction"] for stage in plant.stages]
    bounds = np.array([decibels(energy.rest, energy.uncontrolled) for energy in energies])
    bounds[bounds < UNBOUNDED_DB] = -np.inf
    piece["bound"] = bounds[-1]
    if len(plant.stages) > 1:
        piece["running_bound"] = bounds[_stage_of(plant, experiment.recorded)]
    zones = [zone_key(number) for number in range(len(scene.scored_zones))]
    if zones:
        piece["zone_reduction"] = np.stack([piece.pop(key) for key in zones], axis=-2)
    if scene.has_levels:
        piece |= _levels(experiment, plant, piece, zones)
    return piece


def _levels(experiment: Experiment, plant: Plant, piece: Piece, zones: list[str]) -> Piece:
    """The sound pressure levels without and with control, by zone if there are any."""
    scene = experiment.scene
    if zones:
        keys = zones
        counts = np.array([len(indices) for indices in scene.scored_zones.values()])
        change = piece["zone_reduction"]
    else:
        keys = ["noise_reduction"]
        counts = np.array([len(scene.scored_points)])
        change = piece["noise_reduction"]
    energies = np.array([[stage.energies[key].uncontrolled for key in keys] for stage in plant.stages])
    before = pressure_level(energies / counts[:, None])  # (stage, zone, trial)
    if not zones:
        before = before[:, 0]
    return {"level_before": before[-1], "level_after": before[_stage_of(plant, experiment.recorded)] + change}


def _prepare(experiment: Experiment, plant: Plant) -> dict[str, AdaptiveFilter]:
    return {
        label: controller.prepare(knowledge_of(experiment, plant, label))
        for label, controller in experiment.controllers.items()
    }


def knowledge_of(experiment: Experiment, plant: Plant, label: str) -> Knowledge:
    controller = experiment.controllers[label]
    if controller.tracking is not None:
        return Knowledge.from_scene(
            experiment.scene, plant.frequency, seed=plant.seed, trial=plant.trials[0], controller=controller
        )
    return knowledge_in_trial(
        experiment.scene,
        plant.frequency,
        plant.modelled_path,
        plant.identifications.get(label),
        reference_power=plant.reference_power,
        survey=plant.surveys[label],
        seed=plant.seed,
        trial=plant.trials[0],
    )


def _trackers(experiment: Experiment, plant: Plant, label: str) -> list[Tracker]:
    controller = experiment.controllers[label]
    return [Tracker(controller, experiment.scene, seed=plant.seed, trial=trial) for trial in plant.trials]


def _located(algorithm: TrackingNLMSFilter, tracker: Tracker, iteration: float) -> TrackingNLMSFilter:
    """A copy that has had the readings up to an iteration."""
    located = copy.copy(algorithm)
    tracker.tell(located, iteration)
    return located


def _run(experiment: Experiment, prepared: dict[str, AdaptiveFilter], plant: Plant) -> Iterator[tuple[str, Outcome]]:
    """Each method's run, by the fastest route that is exact for it."""
    marks = experiment.marks
    constant_reference = not plant.random_amplitudes and not plant.reference_noise.any()
    routes: dict[Callable[..., Array], dict[str, NLMSFilter]] = {}
    for label, algorithm in prepared.items():
        if experiment.is_steady and isinstance(algorithm, TrackingNLMSFilter):
            trackers = _trackers(experiment, plant, label)
            filters = [
                _steady_state(_located(algorithm, tracker, np.inf), plant.select(index))
                for index, tracker in enumerate(trackers)
            ]
            yield label, Outcome.of_filters(np.concatenate(filters), algorithm)
        elif experiment.is_steady:
            if not is_plain_nlms(algorithm):
                raise ValueError(f"{label!r} has no closed-form steady state; give a number of iterations")
            yield label, Outcome.of_filters(_steady_state(algorithm, plant), algorithm)
        elif not is_plain_nlms(algorithm) or checked_filter(algorithm).any():  # the fast routes start from W = 0
            yield label, run_closed_loop(algorithm, plant, marks, _trackers(experiment, plant, label))
        else:
            is_time_invariant = constant_reference and algorithm.power_limit is None
            route = run_closed_form_nlms if is_time_invariant else run_iterated_nlms
            routes.setdefault(route, {})[label] = algorithm
    for route, methods in routes.items():
        for label, history in zip(methods, route(list(methods.values()), plant, marks), strict=True):
            yield label, Outcome.of_filters(history, methods[label])


def _steady_state(algorithm: NLMSFilter | TrackingNLMSFilter, plant: Plant) -> Array:
    """Wᵀ as (trial, 1, reference, loudspeaker), for the part of the disturbance that the references predict.

    With d = P s and x = C s + N z, for unit s and z, that part is P [I 0] [C N]⁺ x.
    """
    stage = plant.stages[-1]
    filters = []
    for primary, mixing, noise in zip(stage.primary, stage.mixing, plant.reference_noise, strict=True):
        inverse = np.linalg.pinv(np.hstack([mixing, np.diag(noise)]))[: mixing.shape[1]]
        filters.append(algorithm.steady_state(primary @ inverse, secondary_path=stage.secondary).T)
    return np.array(filters)[:, None]


def _stage_of(plant: Plant, iterations: Array) -> Array:
    return np.searchsorted([stage.start for stage in plant.stages], iterations, side="right") - 1


def _score(experiment: Experiment, label: str, algorithm: AdaptiveFilter, plant: Plant, outcome: Outcome) -> Piece:
    history, auxiliary, expected = outcome
    levels = {name: np.empty(history.shape[:2]) for name in plant.stages[0].energies}
    edges = np.searchsorted(_stage_of(plant, experiment.marks), range(len(plant.stages) + 1))
    for stage, first, last in zip(plant.stages, edges, edges[1:], strict=False):
        if last == first:
            continue
        due = slice(first, last)
        for name, energy in stage.energies.items():
            after = energy.controlled(history[:, due], stage.mixing, plant.reference_noise, auxiliary[:, due])
            levels[name][:, due] = after if name == "effort" else decibels(after, energy.uncontrolled[:, None])
    is_uncontrolled = levels["effort"] == 0
    for level in levels.values():
        level[~np.isfinite(level)] = np.nan
        level[is_uncontrolled] = 0
    quieter = np.minimum(levels["noise_reduction"][:, -1], levels["microphone_reduction"][:, -1])
    piece: Piece = {name: level[:, : len(experiment.recorded)].T for name, level in levels.items()}
    piece["filter"] = history[:, -1].T
    piece["expected_reduction"] = expected
    stage = plant.stages[-1]
    efforts = stage.energies["noise_reduction"].efforts(history[:, -1], stage.mixing, plant.reference_noise)
    piece["spent_effort"], piece["needed_effort"] = efforts.T
    has_grown = ~(quieter < DIVERGED_DB)  # also where a level is NaN
    if isinstance(algorithm, TrackingNLMSFilter):
        trackers = _trackers(experiment, plant, label)
        has_grown |= [_is_tracking_unstable(experiment, algorithm, plant, each) for each in trackers]
    piece["diverged"] = has_grown | _is_unstable(experiment, algorithm, plant)
    return piece


def _is_unstable(experiment: Experiment, algorithm: AdaptiveFilter, plant: Plant) -> bool:
    """Whether plain NLMS diverges in the last stage, though its levels may not show that yet.

    The error of the driving signals is multiplied by T = I - a (A_yy + A_yd (G - Ĝ)) in each update; see
    `closed_form_nlms`. With the spectral radius ρ of T, the test is ρⁿ > `_DIVERGED_GROWTH` for the stage's n updates.
    """
    stage = plant.stages[-1]
    if not is_plain_nlms(algorithm) or algorithm.power_limit is not None:
        return False
    if np.array_equal(stage.secondary, algorithm.knowledge.secondary_path) and not experiment.is_steady:
        return False
    reference_power = float(np.linalg.norm(stage.mixing[0]) ** 2)
    step = algorithm.step(reference_power) * reference_power
    radius = np.abs(1 - step * np.linalg.eigvals(algorithm.loop_matrix(stage.secondary))).max()
    return _grows(radius, experiment.marks[-1] - stage.start, stage)


def _is_tracking_unstable(
    experiment: Experiment, algorithm: TrackingNLMSFilter, plant: Plant, tracker: Tracker
) -> bool:
    """The same test, for the time since both the last change of the scene and the tracker's last reading."""
    stage = plant.stages[-1]
    last = experiment.marks[-1]
    located = _located(algorithm, tracker, last)
    radius = located.growth(stage.secondary, float(np.linalg.norm(stage.mixing[0]) ** 2))
    return _grows(radius, last - max(stage.start, tracker.last_time), stage)


def _grows(radius: float, iterations: float, stage: Stage) -> bool:
    if radius <= 1 + _ROUNDING:
        return False
    # Several independent references share the step between them.
    updates = iterations / min(stage.mixing.shape[1:])
    return bool(updates * np.log(radius) > np.log(_DIVERGED_GROWTH))
