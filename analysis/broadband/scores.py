"""The result variables of a broadband trial, from its meters."""

from functools import partial
from typing import NamedTuple

import numpy as np

from ...control import BroadbandFilter
from ...control.knowledge.weighting import Fit, through_filter, weighting_filter
from ...scene.base.checks import Array
from ...scene.base.convolution import convolved
from ...scene.base.hooks import is_overridden
from ...scene.base.randomness import keyed_generator
from ..diagnostics.causal_bound import causal_bound, cost_of
from ..results.levels import decibels
from ..running.comparison import expected_reduction_of
from ..running.job import Piece
from .channels import MICROPHONES, REGION
from .closed_loop import ClosedLoop
from .experiment import BroadbandExperiment
from .feedback import howls
from .metering import Meter
from .readings import readings
from .stages import Stage, Stages, added
from .stretch import Stretch

INPUTS = "inputs"

# The bound's weighting is within 0.02 dB of the meter's, down to about 50 dB below its peak. Set by hand.
_WEIGHTING_FIT = Fit(tolerance=0.005, floor=1e-8, lowest=0.0, longest=1.0)


class Uncontrolled(NamedTuple):
    inputs: Meter  # of the reference paths, under the name INPUTS
    primary: Meter  # the primary noise, by score
    upper: Meter | None  # the primary noise above the control rate's band, which no method touches
    reference_noise: Array  # the power in each reference
    stretch: Stretch


def scores(
    experiment: BroadbandExperiment, stages: Stages, uncontrolled: Uncontrolled, loops: list[ClosedLoop]
) -> Piece:
    meters = [loop.meter for loop in loops]
    start, stop = uncontrolled.stretch
    return readings(experiment, uncontrolled.primary, meters, uncontrolled.upper) | {
        "leq_start": np.full(len(loops), start / experiment.rate),
        "leq_end": np.full(len(loops), stop / experiment.rate),
        "clipped": np.array([loop.clipped_samples / experiment.samples for loop in loops]),
        "filter": np.array([_final_filter(loop.algorithm) for loop in loops]),
        "expected_reduction": np.array([expected_reduction_of(loop.algorithm) for loop in loops]),
        "operations": np.array([_operations_per_second(experiment, loop.algorithm) for loop in loops]),
        "diverged": np.array([_has_failed(experiment, stages, uncontrolled, loop) for loop in loops]),
        "causal_bound": np.array(_bound(experiment, stages.last, uncontrolled)),
    }


def _final_filter(algorithm: BroadbandFilter) -> Array:
    """NaN for one with its own `play`, whose `filter` need not be what it plays."""
    has_own_play = is_overridden(algorithm, BroadbandFilter, "play")
    return np.full_like(algorithm.filter, np.nan) if has_own_play else algorithm.filter


def _operations_per_second(experiment: BroadbandExperiment, algorithm: BroadbandFilter) -> float:
    """Of playing and of adapting. NaN for an algorithm that does not count its own."""
    if algorithm.operations is None:
        return np.nan
    has_own_play = is_overridden(algorithm, BroadbandFilter, "play")
    playing = 0 if has_own_play else 2 * algorithm.filter.size  # a product and a sum for each tap
    return float(experiment.rate * (playing + algorithm.operations / experiment.samples))


def _bound(experiment: BroadbandExperiment, stage: Stage, uncontrolled: Uncontrolled) -> float:
    """The causal bound in dB on the last stretch, under any weighting. Any upper band counts as uncontrolled."""
    if not experiment.bound:
        return np.nan
    signals = uncontrolled.inputs.tail(INPUTS)
    primary, secondary = _weighted_paths(experiment, stage)
    bound = causal_bound(
        np.pad(primary, [(0, 0), (0, signals.shape[1] - primary.shape[1]), (0, 0)]),
        secondary,
        stage.references,
        signals,
        reference_noise=uncontrolled.reference_noise,
        taps=experiment.taps,
        latency=experiment.latency_samples,
        run_work=_run_work(experiment),
        lowest=experiment.scored_band[0] / experiment.rate,
        is_recorded=experiment.scene.recorded_noise is not None,
    )
    if uncontrolled.upper is None:
        return bound
    weighting = experiment.weighting
    lower, upper = (
        meter.mean_squares[REGION] if weighting is None else meter.spectrum(REGION).under(weighting)
        for meter in (uncontrolled.primary, uncontrolled.upper)
    )
    return float(decibels(np.array(10 ** (bound / 10) * lower + upper), np.array(lower + upper)))


def _weighted_paths(experiment: BroadbandExperiment, stage: Stage) -> tuple[Array, Array]:
    """The primary and the secondary path to the region, each through the filter of any weighting."""
    primary, secondary = stage.primary[REGION], stage.secondary[REGION].responses
    if experiment.weighting is None:
        return primary, secondary
    taps = weighting_filter(experiment.weighting, experiment.rate, _WEIGHTING_FIT)
    return through_filter(primary, taps), through_filter(secondary, taps)


def refuse_large_bound(experiment: BroadbandExperiment, stage: Stage) -> None:
    """For use before the run, which would be lost if the bound ran out of memory after it."""
    if experiment.bound:
        primary, secondary = _weighted_paths(experiment, stage)
        cost = cost_of(
            primary,
            secondary,
            stage.references,
            experiment.tail,
            taps=experiment.taps,
            latency=experiment.latency_samples,
            run_work=_run_work(experiment),
        )
        cost.refuse_past_memory()


def _run_work(experiment: BroadbandExperiment) -> float:
    """The operations that FxLMS would take. It stands for any controller, since the bound must not depend on them."""
    scene = experiment.scene
    filtered_references = len(scene.microphones) * len(scene.loudspeakers) * scene.reference_count * experiment.taps
    return 4.0 * filtered_references * experiment.samples


def _has_failed(experiment: BroadbandExperiment, stages: Stages, uncontrolled: Uncontrolled, loop: ClosedLoop) -> bool:
    """Whether the run diverged, or its final filter is not finite, howls or has drifted."""
    if loop.detector.has_diverged or loop.algorithm.has_failed:
        return True
    if is_overridden(loop.algorithm, BroadbandFilter, "play"):
        return False  # the other tests are of its filter, which need not be what it plays
    filter = loop.algorithm.filter
    if not np.isfinite(filter).all():
        return True
    feedback_path = stages.feedback(experiment.samples)
    if feedback_path is not None and howls(feedback_path, filter, experiment.latency_samples):
        return True
    if stages.starts[-1] > experiment.samples - experiment.tail:
        return False  # the last stretch is of several scenes, which no one filter fits
    # The first half only fills the filters.
    half = experiment.tail // 2
    before = {name: _power(uncontrolled.primary.tail(name)[half:]) for name in (REGION, MICROPHONES)}
    after = {name: _power(loop.meter.tail(name)[half:]) for name in (REGION, MICROPHONES)}
    return loop.detector.has_drifted(before, after, partial(_replayed, experiment, stages.last, uncontrolled))


def _replayed(
    experiment: BroadbandExperiment, stage: Stage, uncontrolled: Uncontrolled, filter: Array
) -> dict[str, float]:
    """The powers in the second half of the last stretch, had this filter played, with the references' sensor noise."""
    references = convolved(stage.references, uncontrolled.inputs.tail(INPUTS))
    draws = keyed_generator(experiment.seed, "replayed reference noise").standard_normal(references.shape)
    references += np.sqrt(uncontrolled.reference_noise) * draws
    delayed_filter = np.pad(filter, [(0, 0), (0, 0), (experiment.latency_samples, 0)])
    drives = experiment.clipped(convolved(delayed_filter, references))
    powers = {}
    for name in (REGION, MICROPHONES):
        residual = added(uncontrolled.primary.tail(name), convolved(stage.secondary[name].responses, drives))
        powers[name] = _power(residual[len(drives) // 2 :])
    return powers


def _power(channels: Array) -> float:
    return float(np.vdot(channels, channels)) / len(channels)
