"""Running all controllers on one broadband trial."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from ...control import BroadbandFilter, Controller
from ...control.knowledge.broadband import BroadbandKnowledge, knowledge_of_each
from ...scene import Scene
from ...scene.base.randomness import keyed_generator
from ...scene.paths.rig import has_tolerances
from ..running.job import Advance, Piece
from ..running.tracker import Tracker
from .channels import MICROPHONES, REGION
from .closed_loop import ClosedLoop
from .experiment import BroadbandExperiment
from .metering import HighPass, Meter, PauseDetector
from .plant import Disturbance, Sources, filter_of
from .readings import analysed_scores
from .scores import INPUTS, Uncontrolled, refuse_large_bound, scores
from .stages import Filter, Stage, Stages
from .stretch import Stretch, measured_stretch


class Shared(NamedTuple):
    """What is the same in all trials. Each trial makes its own of what is missing."""

    stage: Stage | None = None
    algorithms: list[BroadbandFilter] | None = None


def shared_by_trials(experiment: BroadbandExperiment) -> Shared:
    stages = Stages(experiment, 0)
    Sources(experiment, 0, stages)  # shows a bad signal before the long work
    if has_tolerances(experiment.scene):
        return Shared()
    _ = stages.at(0).primary
    refuse_large_bound(experiment, stages.at(0))
    if experiment.scene.path_estimate.is_random:
        return Shared(stages.at(0))
    return Shared(stages.at(0), _prepared(experiment, 0))


def simulate(experiment: BroadbandExperiment, shared: Shared, trial: int, advance: Advance) -> Piece:
    """The result variables of one trial. `advance` is told how many samples are done."""
    stages = Stages(experiment, trial, shared.stage)
    sources = Sources(experiment, trial, stages)
    with np.errstate(over="ignore", invalid="ignore"):
        _ = stages.at(0).primary  # what is too large is refused before the controllers' design
        refuse_large_bound(experiment, stages.at(0))
        stretch = measured_stretch(experiment, experiment.playbacks(trial))
        loops = []
        algorithms = shared.algorithms or _prepared(experiment, trial)
        for controller, prepared in zip(experiment.controllers.values(), algorithms, strict=True):
            algorithm = prepared.fork(keyed_generator(experiment.seed, "controller", trial=trial))
            tracker = Tracker(controller, experiment.scene, seed=experiment.seed, trial=trial, factor=experiment.factor)
            loops.append(ClosedLoop(experiment, stages, algorithm, stretch, tracker))
        uncontrolled = _run(experiment, stages, trial, sources, loops, stretch, advance)
        return scores(experiment, stages, uncontrolled, loops)


def _prepared(experiment: BroadbandExperiment, trial: int) -> list[BroadbandFilter]:
    controllers = experiment.controllers.values()
    known = known_in_run(experiment, experiment.scene, controllers, trial)
    return [controller.prepare_broadband(each) for controller, each in zip(controllers, known, strict=True)]


def known_in_run(
    experiment: BroadbandExperiment, scene: Scene, controllers: Iterable[Controller], trial: int
) -> Iterator[BroadbandKnowledge]:
    """What each controller knows of a `scene`, with the experiment's settings."""
    return knowledge_of_each(
        scene,
        controllers,
        sample_rate=experiment.rate,
        min_frequency=experiment.min_frequency,
        max_frequency=experiment.max_frequency,
        seed=experiment.seed,
        trial=trial,
        response_taps=experiment.response_taps,
        taps=experiment.taps,
        latency_samples=experiment.latency_samples,
        block_size=experiment.block_size,
        damping=experiment.damping,
        weighting=experiment.weighting,
        max_rise_db=experiment.max_rise_db,
        solve_time=experiment.solve_time,
    )


def _run(
    experiment: BroadbandExperiment,
    stages: Stages,
    trial: int,
    sources: Sources,
    loops: list[ClosedLoop],
    stretch: Stretch,
    advance: Advance,
) -> Uncontrolled:
    """Runs all `loops` on the same signals, stride by stride. Returns the meters of the scene without control."""
    scene = experiment.scene
    factor = experiment.audio_factor

    def primary_path(name: str) -> Filter:
        return stages.switching(lambda stage: filter_of(stage.primary[name], experiment.block_size))

    def upper_band_path(name: str) -> Filter:
        return stages.switching(lambda stage: filter_of(stage.upper[name], experiment.stride), factor=factor)

    names = list(stages.at(0).primary)
    at_microphones = Disturbance(experiment, trial, stages)
    to_scores = {name: primary_path(name) for name in names}
    to_upper_band = {name: upper_band_path(name) for name in names} if experiment.has_upper_band else {}
    analysed = analysed_scores(scene)
    input_meter = Meter(experiment, stretch, recorded=[INPUTS])
    primary_meter = Meter(experiment, stretch, analysed=analysed, recorded=(REGION, MICROPHONES))
    upper_meter = Meter(experiment, stretch, factor=factor, analysed=analysed) if to_upper_band else None
    high_pass = HighPass(experiment, scene.signal_count + len(experiment.sensed_signals))
    pauses = PauseDetector(experiment)

    for start in range(0, experiment.samples, experiment.stride):
        stride = sources.next_stride()
        count = min(experiment.stride, experiment.samples - start)

        # The scores leave out infrasound.
        inputs = high_pass(stride.inputs)
        signals = inputs[:, : scene.signal_count]
        primary = {name: path(signals)[:count] for name, path in to_scores.items()}
        is_pause = pauses.is_pause(start, primary[REGION])
        input_meter.add({INPUTS: inputs[:count]}, is_pause=is_pause)
        before = primary_meter.add(primary, is_pause=is_pause)
        if upper_meter is not None:
            upper = {name: path(stride.upper)[: count * factor] for name, path in to_upper_band.items()}
            upper_meter.add(upper, is_pause=is_pause)

        # The error microphones pick it up all the same.
        disturbance = at_microphones(stride.signals)
        for loop in loops:
            residuals = loop.run(stride.references, disturbance, primary)
            after = loop.meter.add(residuals, is_pause=is_pause)
            loop.detector.update(before, after, loop.algorithm.filter, is_pause=is_pause)
        advance(count)
    return Uncontrolled(input_meter, primary_meter, upper_meter, sources.reference_noise, stretch)
