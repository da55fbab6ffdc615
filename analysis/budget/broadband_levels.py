"""The chain of levels of a broadband run, from the loudspeakers' bound to where its algorithm would come to rest.

Up to the run's taps, the levels belong to the scene. The later ones belong to a method.
"""

import dataclasses
from functools import cached_property, partial

import numpy as np

from ...control import BroadbandFilter, Controller, FxLMSControl
from ...control.broadband.block_gradient import BlockGradientFilter
from ...control.broadband.fir_weights import sampled_weights
from ...control.broadband.learned import LearnedLeastSquaresFilter
from ...control.broadband.least_squares import LeastSquaresFilter
from ...control.contract import changed
from ...control.controller import checked_weights
from ...control.interpolation.weights import Weights
from ...control.knowledge.broadband import BroadbandKnowledge
from ...scene import ExactPath, MeasuredAcoustics, Scene
from ...scene.base.checks import Array
from ..broadband.channels import MICROPHONES
from ..broadband.experiment import BroadbandExperiment
from ..broadband.simulation import known_in_run
from ..broadband.stretch import Stretch
from ..results.levels import decibels
from . import causes
from .causes import Chain
from .non_causal import non_causal_shares
from .replay import Replay
from .steady_filters import (
    Cost,
    controlled_band,
    designed_cost,
    leak_of,
    microphone_cost,
    optimum,
    played,
    resting_gradient,
    resting_least_squares,
)
from .wiener_filters import wiener_filter

_USUAL_DAMPING: float = BroadbandKnowledge.damping or 0.0
# The gains that are tried on a filter which runs into a limit: from 0 to -30 dB, in steps of 3 dB.
_BACK_OFFS = 2 ** (-np.arange(11) / 2)
_AT_EDGE = 1.05  # a band that ends within this factor of the paths' has no room left; set by hand
_NEAR_LIMIT = 0.9  # of the peak at which a loudspeaker clips; one that is held back by its limit touches it
# dB up to which the least-squares algorithm's convergence is misadjustment, the error of estimates from finite data.
# Set by hand, from runs of 6 s that must predict band noise, which lose up to 5.6 dB.
_MISADJUSTMENT = 6.0


class BroadbandLevels:
    """Of one trial. All levels are shares of the primary noise's power, until `chain` gives them in dB."""

    def __init__(self, experiment: BroadbandExperiment, trial: int, stretch: Stretch) -> None:
        self._experiment = experiment
        self._replay = replay = Replay(experiment, trial, stretch)
        bound, non_causal = non_causal_shares(replay)
        causal = self._best_in_region(replay.long_taps, non_causal)
        self._shared = [bound, non_causal, causal, self._best_in_region(experiment.taps, causal)]

    def chain(self, controller: Controller) -> Chain:
        # A controller that models its paths, or tracks a head, is taken to know them.
        knows_paths = controller.path_modelling is not None or controller.tracking is not None
        bare = changed(controller, path_modelling=None, tracking=None)
        known = self._true_knowledge(bare) if knows_paths else self._knowledge(bare, self._experiment.scene)
        algorithm, weights = _prepared(bare, known)
        is_band_limited = isinstance(algorithm, LeastSquaresFilter | BlockGradientFilter)
        in_band = self._in_band if is_band_limited else self._shared[-1]
        limits = self._limit_remedies(controller)
        resting = None
        if limits or is_band_limited or known.peak_limits is not None:
            resting, drives = self._resting(bare, algorithm, in_band)
            if known.peak_limits is not None and (np.abs(drives) > _NEAR_LIMIT * known.peak_limits).any():
                limits.append("use loudspeakers with a higher max_level_db")

        free = changed(bare, **causes.active_settings(bare))
        true = self._unlimited(self._true_knowledge(free))
        without_limits = np.inf
        if limits and isinstance(algorithm, LeastSquaresFilter):
            algorithm, weights = _prepared(free, true)
            assert isinstance(algorithm, LeastSquaresFilter)
            without_limits = self._share(resting_least_squares(self._replay, algorithm, in_band))
        cost = designed_cost(self._replay, true, weights) if weights else self._cost(free, algorithm, true)
        # The usual regularisation often does better in the region than the bare optimum of an estimated cost.
        observed = min(without_limits, self._share(optimum(self._replay, cost, in_band)))

        shares = np.array([*self._shared, in_band, observed, observed if resting is None else resting])
        upper = self._replay.upper_share
        levels = decibels(shares * (1 - upper) + upper, np.ones(1))
        misadjustment = _MISADJUSTMENT if isinstance(algorithm, LeastSquaresFilter) else 0.0
        return Chain(levels.tolist(), self._remedies(controller, limits, algorithm), upper, misadjustment)

    def _share(self, filters: Array) -> float:
        return self._replay.share(self._replay.drives(filters))

    def _best_in_region(self, taps: int, residual: float, band: Array | float = 1.0) -> float:
        replay = self._replay
        quadratic = replay.gains * replay.gram
        linear = replay.gains * band * replay.gradient
        references = replay.signals.references + replay.regularization
        return self._share(wiener_filter(quadratic, linear, references, taps, residual=residual))

    @cached_property
    def _in_band(self) -> float:
        return self._best_in_region(self._experiment.taps, self._shared[-1], controlled_band(self._replay))

    def _knowledge(self, controller: Controller, scene: Scene) -> BroadbandKnowledge:
        return next(known_in_run(self._experiment, scene, [controller], self._replay.trial))

    def _true_knowledge(self, controller: Controller) -> BroadbandKnowledge:
        """With the secondary path as it is at the end."""
        scene = self._experiment.scene
        known = self._knowledge(controller, scene.replace(path_estimate=ExactPath()))
        taps = known.secondary_path.shape[-1]
        path = self._replay.stage.secondary[MICROPHONES].responses[..., :taps]
        return dataclasses.replace(known, secondary_path=np.pad(path, [(0, 0), (0, 0), (0, taps - path.shape[-1])]))

    @staticmethod
    def _unlimited(known: BroadbandKnowledge) -> BroadbandKnowledge:
        damping = known.damping and min(known.damping, _USUAL_DAMPING)
        return dataclasses.replace(known, peak_limits=None, damping=damping)

    def _cost(self, controller: Controller, algorithm: BroadbandFilter, known: BroadbandKnowledge) -> Cost:
        """The method's own, or the power at the microphones for one that states none."""
        if isinstance(algorithm, LearnedLeastSquaresFilter):
            return designed_cost(self._replay, known, algorithm.weights())
        if type(controller).weights is Controller.weights:
            is_band_limited = isinstance(algorithm, LeastSquaresFilter | BlockGradientFilter)
            penalty = controller.effort_penalty
            return microphone_cost(self._replay, known.secondary_path, penalty, is_band_limited=is_band_limited)
        known = known.surveyed_for(controller)
        return designed_cost(self._replay, known, sampled_weights(partial(checked_weights, controller), known))

    def _resting(self, controller: Controller, algorithm: BroadbandFilter, residual: float) -> tuple[float, Array]:
        """The share that it leaves, and its driving signals before any back-off."""
        replay = self._replay
        if isinstance(algorithm, LeastSquaresFilter):
            filters = resting_least_squares(replay, algorithm, residual)
            drives = played(replay, filters, controller.power_limit)
            return replay.share(drives), drives
        cost = self._cost(controller, algorithm, algorithm.knowledge)
        leak = leak_of(replay, controller, cost) if isinstance(controller, FxLMSControl) else 0.0
        filters = resting_gradient(replay, cost, residual, leak)
        is_limited = controller.power_limit is not None or algorithm.knowledge.peak_limits is not None
        gains = _BACK_OFFS if is_limited else [1.0]
        share = min(replay.share(played(replay, gain * filters, controller.power_limit)) for gain in gains)
        return share, played(replay, filters, controller.power_limit)

    def _limit_remedies(self, controller: Controller) -> list[str]:
        """One for each limit that the user has set, except for clipping, which may be far off."""
        experiment = self._experiment
        remedies = causes.limit_remedies(experiment.scene, controller)
        if experiment.scene.feedback is not None:
            remedies.append("lessen or neutralise the feedback to the references")
        if isinstance(controller, FxLMSControl) and controller.leakage:
            remedies.append("lower leakage")
        if (experiment.damping or 0) > _USUAL_DAMPING and controller.is_tonal:
            remedies.append("lower damping")
        return remedies

    def _remedies(self, controller: Controller, limits: list[str], algorithm: BroadbandFilter) -> dict[str, str]:
        experiment = self._experiment
        scene = experiment.scene
        sooner = ["move the reference sensors nearer to the sources", "move the loudspeakers nearer to the region"]
        if scene.has_internal_model:
            sooner[0] = "add reference sensors that hear the noise early"
        if experiment.latency_samples:
            sooner.insert(0, f"lower the latency of {1000 * experiment.latency_samples / experiment.rate:.3g} ms")
        longer = ["run for longer", "try another step_size", "use the default least-squares algorithm"]
        if isinstance(algorithm, LeastSquaresFilter):
            longer = ["run for longer", "lower step_size, to average for longer", "use fewer taps or references"]
            if "lower damping" not in limits:
                limits = [*limits, "lower damping if the paths are known well"]
            if experiment.weighting or experiment.max_rise_db or scene.has_internal_model:
                limits = [*limits, "raise max_rise_db"]
        return {
            causes.COHERENCE: causes.coherence_remedy(scene),
            causes.CAUSALITY: causes.any_of(sooner),
            causes.FILTER_LENGTH: (
                f"raise taps from {experiment.taps} towards {self._replay.long_taps} in steps, "
                "and run for longer, since more taps converge more slowly"
            ),
            causes.BANDWIDTH: _bandwidth_remedy(experiment),
            causes.OBSERVABILITY: causes.observability_remedy(scene, controller),
            causes.LIMITS: causes.any_of(limits or ["use the default least-squares algorithm"]),
            causes.CONVERGENCE: causes.any_of(longer),
        }


def _bandwidth_remedy(experiment: BroadbandExperiment) -> str:
    """The controlled band can be widened only as far as measured paths are known."""
    band = f"the controlled band of {experiment.min_frequency:g} to {experiment.max_frequency:g} Hz"
    settings = ["min_frequency", "max_frequency"]
    acoustics = experiment.scene.acoustics
    if isinstance(acoustics, MeasuredAcoustics):
        lowest, highest = acoustics.valid_band
        if experiment.min_frequency <= lowest * _AT_EDGE:
            settings.remove("min_frequency")
        if experiment.max_frequency >= highest / _AT_EDGE:
            settings.remove("max_frequency")
    if not settings:
        return f"measure or compute the paths over a wider band, since they end with {band}"
    return f"widen {band}, with {' and '.join(settings)}"


def _prepared(controller: Controller, known: BroadbandKnowledge) -> tuple[BroadbandFilter, list[Weights]]:
    """The algorithm. The default one comes with its weights, which would take as long again to sample."""
    if known.damping is None or type(controller).prepare_broadband is not Controller.prepare_broadband:
        return controller.prepare_broadband(known), []
    known = known.surveyed_for(controller)
    weights = sampled_weights(partial(checked_weights, controller), known)
    algorithm = LeastSquaresFilter(known, weights, step_size=controller.step_size, epsilon=controller.epsilon)
    algorithm.power_limit = controller.power_limit
    return algorithm, weights
