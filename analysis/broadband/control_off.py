"""What the references and the error microphones pick up with control off, from a simulation or a recording."""

import inspect
import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from ...control import MultipointControl
from ...control.knowledge.weighting import Weighting, power_gains
from ...scene import Scene
from ...scene.base.checks import Array
from ...scene.paths.transfer_functions import Receivers
from ..running.job import Advance
from .experiment import BroadbandExperiment
from .metering import HighPass
from .plant import Disturbance, Sources, filter_of
from .rates import TUNING
from .settings import BroadbandSettings
from .stages import Filter, Stages

_TRIAL = 0
_FIRST_BIN = 1e-3  # Hz, in place of 0
_FOR_RUNS_ONLY = ("checkpoint", "client")  # keywords of `evaluate_broadband` that are no settings


def experiment_without_control(caller: str, scene: Scene, settings: dict[str, Any]) -> BroadbandExperiment:
    """It takes every keyword of `evaluate_broadband`, so that one dict serves all calls."""
    known = inspect.signature(BroadbandSettings).parameters
    for name in settings:
        if name not in known and name not in _FOR_RUNS_ONLY:
            raise TypeError(f"{caller}() got an unexpected keyword argument {name!r}")
    kept = {name: each for name, each in settings.items() if name in known}
    # An experiment needs a controller. This one asks nothing of the scene, and never runs.
    return BroadbandExperiment(scene, {"unused": MultipointControl()}, **kept)


def controlled_share(experiment: BroadbandExperiment, settings: dict[str, Any], frequencies: Array) -> Array:
    """1 in the band that the `settings` ask for. Outside it fades to 0, as the controllers' cost does.

    Without limits of the user's, all that the control rate holds may be cancelled, as for the causal bound.
    """
    lowest = 0.0 if settings.get("min_frequency") is None else experiment.min_frequency
    highest = np.inf if settings.get("max_frequency") is None else experiment.max_frequency
    ratios = np.maximum(lowest / np.maximum(frequencies, _FIRST_BIN), frequencies / highest)
    faded = np.clip((ratios - 1) / (TUNING.fade - 1), 0, 1)
    return np.asarray((1 + np.cos(np.pi * faded)) / 2)


def duration_text(samples: int, rate: float) -> str:
    """Rounded up, so that the duration which a message names is enough."""
    return f"{math.ceil(10 * samples / rate) / 10:g} s"


class ControlOff:
    """The signals of a run's first trial. A scene that changes is taken as it ends, as for the causal bound."""

    def __init__(self, experiment: BroadbandExperiment) -> None:
        self._experiment = experiment
        self._stages = Stages(experiment, _TRIAL).at_the_end()
        self.stage = self._stages.last
        self._upper_energies = np.zeros((1, len(experiment.scene.microphones)))  # (frequency, microphone)

    def blocks(self, size: int, advance: Advance) -> Iterator[Array]:
        """(sample, channel) without infrasound: the references, then the disturbances. The last may be shorter."""
        waiting: list[Array] = []
        count = 0
        for stride in self._strides(advance):
            waiting.append(stride)
            count += len(stride)
            while count >= size:
                samples = np.concatenate(waiting)
                waiting = [samples[size:].copy()]
                count -= size
                yield samples[:size]
        if count:
            yield np.concatenate(waiting)

    def upper_powers(self, weighting: Weighting | None) -> Array:
        """Each microphone's mean square above what the control rate holds, once all `blocks` have been read."""
        experiment = self._experiment
        frequencies = np.linspace(0, experiment.audio_rate / 2, len(self._upper_energies))
        samples = experiment.samples * experiment.audio_factor
        return np.asarray(power_gains(weighting, frequencies) @ self._upper_energies / samples)

    def _strides(self, advance: Advance) -> Iterator[Array]:
        experiment = self._experiment
        scene = experiment.scene
        sources = Sources(experiment, _TRIAL, self._stages)
        at_microphones = Disturbance(experiment, _TRIAL, self._stages)
        high_pass = HighPass(experiment, scene.reference_count + len(scene.microphones))
        upper_path = self._upper_path() if experiment.has_upper_band else None
        for start in range(0, experiment.samples, experiment.stride):
            stride = sources.next_stride()
            count = min(experiment.stride, experiment.samples - start)
            if upper_path is not None:
                self._add_upper(upper_path(stride.upper), count * experiment.audio_factor)
            yield high_pass(np.hstack([stride.references, at_microphones(stride.signals)]))[:count]
            advance(count)

    def _upper_path(self) -> Filter:
        microphones = Receivers(probes=self.stage.responses.rig.microphones.positions)
        paths = self.stage.wideband_primary(microphones, self._experiment.audio_rate)
        return filter_of(paths, self._experiment.stride)

    def _add_upper(self, samples: Array, count: int) -> None:
        spectra = np.fft.rfft(samples[:count], len(samples), axis=0)
        self._upper_energies = self._upper_energies + 2 * np.abs(spectra) ** 2 / len(samples)
