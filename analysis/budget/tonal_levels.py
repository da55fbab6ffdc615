"""The chain of levels of a tonal run, at one frequency and in one trial.

With the source amplitudes s and the sensor noise z, all of unit power, the references are x = C s + N z. The part of a
field P s that they predict is P [I 0] [C N]⁺ x, and each level is that of a filter for this part:

    coherence        W = -G_r⁺ P_r [I 0] [C N]⁺                         r for the region
    observability    W = -A_yy⁺ A_yd P [I 0] [C N]⁺                     with the true G, and no penalties
    limits           W = -(A_yy + A_yd (G - Ĝ))⁺ A_yd P [I 0] [C N]⁺    with the run's own

The last is where NLMS comes to rest. Any other algorithm, and one with a power limit, is run again for longer.
"""

import dataclasses

import numpy as np

from ...control import Controller, Knowledge
from ...control.contract import changed
from ...control.controller import checked_weights
from ...control.interpolation.weights import Weights
from ...control.tonal.nlms import is_plain_nlms
from ...scene import ExactPath
from ...scene.base.checks import Array
from ..results.levels import decibels
from ..tonal.experiment import DEFAULT_ITERATIONS, Experiment
from ..tonal.plant import Plant, build_plants
from ..tonal.simulation import knowledge_of, simulate
from . import causes
from .causes import Chain

_RANK_TOLERANCE = 1e-14  # of the largest singular value; below it is rounding
_REGION = "noise_reduction"


class TonalLevels:
    """Of one trial, at some frequencies, in the scene as it stands at an iteration."""

    def __init__(self, experiment: Experiment, trial: int, frequencies: Array, iteration: float) -> None:
        self._experiment = experiment
        scene = experiment.scene
        trials = range(trial, trial + 1)
        self._plants = _plants_at(experiment, frequencies, trials, iteration)
        self._exact = experiment.replace(scene=scene.replace(path_estimate=ExactPath()))
        self._exact_plants = self._plants
        if not isinstance(scene.path_estimate, ExactPath):
            self._exact_plants = _plants_at(self._exact, frequencies, trials, iteration)

    def chain(self, label: str, frequency: float) -> Chain:
        controller = self._experiment.controllers[label]
        plant = self._plants[frequency]
        stage = plant.stages[-1]
        region = stage.energies[_REGION]
        bound = float(decibels(region.rest, region.uncontrolled)[0])
        best_drives = -np.linalg.pinv(region.factor.T) @ region.target[0].T

        limits = causes.limit_remedies(self._experiment.scene, controller)
        if controller.path_modelling is not None:
            limits.append("lower the level_db of path_modelling, or shorten its duration")
        free = changed(controller, path_modelling=None, **causes.active_settings(controller))
        observed = self._observed(label, free, self._exact_plants[frequency]._replace(modelled_path=stage.secondary))
        resting = self._resting(label, controller, plant) if limits else observed
        remedies = {
            causes.COHERENCE: causes.coherence_remedy(self._experiment.scene),
            causes.OBSERVABILITY: causes.observability_remedy(self._experiment.scene, controller),
            causes.LIMITS: causes.any_of(limits),
            causes.CONVERGENCE: "run for more iterations, or try another step_size: a smaller one if sensors are noisy",
        }
        return Chain([bound, _level(plant, best_drives), observed, resting], remedies)

    def _observed(self, label: str, controller: Controller, plant: Plant) -> float:
        """Of a controller without limits, which knows the true path."""
        experiment = self._exact.replace(controllers={label: controller})
        known = knowledge_of(experiment, plant, label)
        if is_plain_nlms(algorithm := controller.prepare(known)):
            return _resting_nlms(plant, algorithm.weights, known)
        path = plant.stages[-1].secondary
        known = dataclasses.replace(known, secondary_path=path)
        weights = Weights(path.conj().T, path.conj().T @ path)
        if type(controller).weights is not Controller.weights:
            weights = checked_weights(controller, known)
        # An algorithm may learn a better cost than the one that it states.
        return min(_resting_nlms(plant, weights, known), _after_long_run(experiment, plant))

    def _resting(self, label: str, controller: Controller, plant: Plant) -> float:
        experiment = self._experiment.replace(controllers={label: controller})
        known = knowledge_of(experiment, plant, label)
        algorithm = controller.prepare(known)
        if not is_plain_nlms(algorithm) or algorithm.power_limit is not None:
            return _after_long_run(experiment, plant)
        eigenvalues = np.linalg.eigvals(algorithm.loop_matrix(plant.stages[-1].secondary))
        if eigenvalues.real.min() < -_RANK_TOLERANCE * algorithm.norm:
            return np.inf  # it drifts away from its resting point, at any step size
        return _resting_nlms(plant, algorithm.weights, known)


def _plants_at(experiment: Experiment, frequencies: Array, trials: range, iteration: float) -> dict[float, Plant]:
    """Without the stages that begin after the iteration."""
    return {
        plant.frequency: plant._replace(stages=[each for each in plant.stages if each.start <= iteration])
        for plant in build_plants(experiment, frequencies, trials)
    }


def _level(plant: Plant, drives: Array) -> float:
    """In dB, of the filter that comes nearest to these driving signals, (loudspeaker, signal)."""
    stage = plant.stages[-1]
    mixing = stage.mixing[0]
    predictor = np.linalg.pinv(np.hstack([mixing, np.diag(plant.reference_noise[0])]))[: mixing.shape[1]]
    filters = np.ascontiguousarray((drives @ predictor).T)[None, None]
    region = stage.energies[_REGION]
    after = region.controlled(filters, stage.mixing, plant.reference_noise, np.zeros((1, 1)))
    return float(decibels(after[0], region.uncontrolled)[0])


def _resting_nlms(plant: Plant, weights: Weights, known: Knowledge) -> float:
    stage = plant.stages[-1]
    loop = weights.secondary + weights.cross @ (stage.secondary - known.secondary_path)
    return _level(plant, -np.linalg.lstsq(loop, weights.cross @ stage.primary[0], rcond=_RANK_TOLERANCE)[0])


def _after_long_run(experiment: Experiment, plant: Plant) -> float:
    """In dB: with the last stage going on for as long as the whole run, and at least for as long as a default one."""
    if not experiment.is_steady:
        iterations = plant.stages[-1].start + max(experiment.iterations, DEFAULT_ITERATIONS)
        experiment = experiment.replace(iterations=iterations, record=[iterations])
    piece = simulate(experiment, plant)
    return np.inf if piece["diverged"].any() else float(piece[_REGION].item())
