"""The true system at one frequency, which only the simulation sees."""

from collections.abc import Iterator
from itertools import groupby
from typing import NamedTuple

import numpy as np

from ...control.knowledge.identification import Identification, identify
from ...control.knowledge.survey import Survey
from ...control.knowledge.tonal import survey_for
from ...scene import Acoustics, Scene
from ...scene.base.checks import Array
from ...scene.base.randomness import keyed_generator
from ...scene.paths.rig import Rig
from ...scene.paths.transfer_functions import (
    PrimaryFields,
    Receivers,
    ReferenceFields,
    reference_powers,
    rig_for_estimate,
    transfer_to,
)
from ...scene.references.channels import noise_deviations
from ...scene.scoring import Scoring
from ..results.levels import zone_key
from .energy import Energy, squared_norms
from .experiment import Experiment


class Stage(NamedTuple):
    """A stretch of iterations in which the paths are constant.

    For the source amplitudes s and the driving signals y, the errors are e = primary·s + secondary·y and the references
    are x = mixing·s, both before sensor noise.
    """

    start: int
    secondary: Array  # (microphone, loudspeaker)
    primary: Array  # (trial, microphone, signal)
    mixing: Array  # (trial, reference, signal)
    energies: dict[str, Energy]  # by the name of the result variable

    def select(self, trials: slice) -> "Stage":
        energies = {name: energy.select(trials) for name, energy in self.energies.items()}
        return Stage(self.start, self.secondary, self.primary[trials], self.mixing[trials], energies)


class Plant(NamedTuple):
    """A block of trials at one frequency."""

    frequency: float
    trials: range
    seed: int
    random_amplitudes: bool
    stages: list[Stage]
    sensor_noise: Array  # (trial,) standard deviations
    reference_noise: Array  # (trial, reference) standard deviations
    modelled_path: Array  # where the controller's estimate starts from
    reference_power: float  # nominal
    identifications: dict[str, Identification]  # by controller label
    surveys: dict[str, Survey | None]

    def select(self, index: int) -> "Plant":
        """One trial of the block."""
        one = slice(index, index + 1)
        return self._replace(
            trials=self.trials[one],
            stages=[stage.select(one) for stage in self.stages],
            sensor_noise=self.sensor_noise[one],
            reference_noise=self.reference_noise[one],
        )

    def generator(self, purpose: str, index: int) -> np.random.Generator:
        return keyed_generator(self.seed, purpose, frequency=self.frequency, trial=self.trials[index])

    def stretches(self, iterations: int) -> Iterator[tuple[Stage, int]]:
        """Each stage that has updates, with the iteration at which it ends."""
        ends = [stage.start for stage in self.stages[1:]] + [iterations]
        return ((stage, end) for stage, end in zip(self.stages, ends, strict=True) if end > stage.start)


def build_plants(experiment: Experiment, frequencies: Array, trials: range) -> list[Plant]:
    """One for each frequency."""
    scene = experiment.scene
    seed = experiment.seed
    rig = Rig.of(scene, seed=seed, trial=trials[0])  # with tolerances, each trial is a block of its own
    stages: list[list[Stage]] = [[] for _ in frequencies]
    for acoustics, group in groupby(experiment.stage_starts, scene.acoustics_at):
        starts = list(group)
        placements = np.array(
            [[scene.source_positions(seed=seed, trial=trial, iteration=at) for trial in trials] for at in starts]
        )
        fields = _Fields(
            scene, rig.at(scene, starts[0]), scene.scoring_at(starts[0]), acoustics, placements, frequencies
        )
        for index, at_frequency in enumerate(stages):
            at_frequency += [fields.stage(index, placement, start) for placement, start in enumerate(starts)]

    model = scene.path_estimate.model(scene.acoustics)
    if model is scene.acoustics:
        modelled = [at_frequency[0].secondary for at_frequency in stages]
    else:
        nominal = rig_for_estimate(scene, rig)
        modelled = list(transfer_to(model, nominal.loudspeakers, Receivers(nominal.microphones), frequencies))
    recordings = {}
    for label, controller in experiment.controllers.items():
        temporary = controller.temporary_microphones(scene.region)
        if temporary is not None:
            recordings[label] = identify(scene, rig, temporary, frequencies, seed)
    surveys = {label: survey_for(controller, scene, rig) for label, controller in experiment.controllers.items()}
    powers = reference_powers(scene, frequencies)
    return [
        Plant(
            frequency=float(frequency),
            trials=trials,
            seed=seed,
            random_amplitudes=scene.has_random_amplitudes,
            stages=stages[index],
            sensor_noise=_noise_deviation(stages[index][0].primary, scene.microphones.noise_ratio),
            reference_noise=noise_deviations(scene, stages[index][0].mixing),
            modelled_path=modelled[index],
            reference_power=powers[index],
            identifications={label: recorded[index] for label, recorded in recordings.items()},
            surveys=surveys,
        )
        for index, frequency in enumerate(frequencies)
    ]


def _noise_deviation(primary: Array, noise_ratio: float) -> Array:
    """Of the sensor noise in each trial, whose power is `noise_ratio` times the mean power of the disturbance."""
    return np.sqrt(noise_ratio * squared_norms(primary) / primary.shape[1])


class _Fields:
    """All transfer functions through one acoustics model."""

    def __init__(
        self, scene: Scene, rig: Rig, scoring: Scoring, acoustics: Acoustics, placements: Array, frequencies: Array
    ) -> None:
        self._scene = scene
        self._scoring = scoring
        receivers = {"inside": Receivers(rig.microphones, scoring.points)}
        if (exterior := scene.exterior_points) is not None:
            receivers["exterior"] = Receivers(probes=exterior)
        self._secondary = {
            name: transfer_to(acoustics, rig.loudspeakers, each, frequencies) for name, each in receivers.items()
        }
        self._primary = {
            name: PrimaryFields(scene, acoustics, placements, each, frequencies) for name, each in receivers.items()
        }
        self._references = ReferenceFields(scene, rig, acoustics, placements, frequencies)

    def stage(self, index: int, placement: int, start: int) -> Stage:
        """At the frequency `index`, with the sources at one of the placements."""
        scene = self._scene
        primary = {name: fields.at(index, placement) for name, fields in self._primary.items()}
        primary["reference"] = self._references.at(index, placement)
        if not scene.has_random_amplitudes and scene.signal_count > 1:
            # Constant sources are coherent: together they are one signal.
            primary = {name: field.sum(axis=2, keepdims=True) for name, field in primary.items()}
        trials, _, signals = primary["inside"].shape

        # The receivers inside are the microphones, and then the scored points.
        count = len(scene.microphones)
        secondary_path, secondary_field = np.split(self._secondary["inside"][index], [count])
        primary_path, primary_field = np.split(primary["inside"], [count], axis=1)
        shares = self._scoring.powers
        if shares is None:
            region = Energy.of(secondary_field, primary_field)
        else:
            gains = np.sqrt(shares)[:, None]
            region = Energy.of(gains * secondary_field, gains * primary_field)
        energies = {
            "noise_reduction": region,
            "microphone_reduction": Energy.of(secondary_path, primary_path),
            "effort": Energy.of_driving_signals(secondary_path.shape[1], trials, signals),
        }
        if "exterior" in primary:
            energies["exterior_level"] = Energy.of(self._secondary["exterior"][index], primary["exterior"])
        for number, (name, indices) in enumerate(self._scoring.zones.items()):
            gain = self._scoring.zone_gains[name]
            energies[zone_key(number)] = Energy.of(gain * secondary_field[indices], gain * primary_field[:, indices])
        return Stage(start, secondary_path.copy(), primary_path.copy(), primary["reference"], energies)
