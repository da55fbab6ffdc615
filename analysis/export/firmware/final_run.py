"""One broadband run as it ended: its filter, its true paths, and its signals with control off."""

from collections.abc import Sequence
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from ....control import Controller
from ....control.contract import changed
from ....control.knowledge.broadband import BroadbandKnowledge
from ....scene import ExactPath
from ....scene.base.checks import Array
from ...broadband.channels import MICROPHONES
from ...broadband.experiment import BroadbandExperiment
from ...broadband.plant import Disturbance, Sources
from ...broadband.simulation import known_in_run
from ...broadband.stages import Stages
from ...broadband.stretch import measured_stretch
from ...budget.replay import Replay
from ...results.parts import has_diverged, select, single_run
from ...results.provenance import known_provenances, stored_json
from ...running.records import experiment_of
from ...running.relocation import listed, relocated
from ...running.reruns import Data
from ..filters import one_trial

_MOST_KEPT = 2**16  # samples; set by hand: half a minute at 2 kHz, which gives levels to 0.1 dB


class Uncontrolled(NamedTuple):
    """As a controller gets them, with sensor noise and infrasound. Each is (sample, channel)."""

    references: Array
    disturbance: Array


class FinalRun:
    """Of one method and one trial.

    Attributes
    ----------
    stored
        Its part of the results.
    label, controller, experiment, trial
        What ran.
    """

    def __init__(
        self, results: xr.Dataset, method: str | None, trial: int | None, data: Data | Sequence[Data] | None
    ) -> None:
        self.stored = stored = single_run(select(one_trial(results, trial), "method", method))
        self.label = str(stored["method"].item())
        if has_diverged(stored).any():
            raise ValueError(f"{self.label!r} diverged, so its controller is unsafe to play; choose another")
        stored_json(stored, "settings")  # refuses a mix of experiments
        (provenance,) = known_provenances(stored).values()
        experiment = experiment_of(provenance, partial(self._edited, data=data))
        assert isinstance(experiment, BroadbandExperiment)
        self.experiment = experiment
        self.controller: Controller = next(iter(experiment.controllers.values()))
        self.trial = int(stored["trial"].item())
        if self.trial not in range(experiment.trials):
            raise ValueError(f"the stored settings have no trial {self.trial}; export before relabelling")
        self._stretch = measured_stretch(experiment, experiment.playbacks(self.trial))

    def _edited(self, stored: dict[str, Any], data: Data | Sequence[Data] | None) -> Any:
        """Without the other methods, whose classes need not be at hand."""
        controllers = stored["settings"]["controllers"]["items"]
        if len(controllers) > 1:
            if self.label not in controllers:
                raise ValueError(f"the stored settings have no method {self.label!r}; export before relabelling")
            stored["settings"]["controllers"]["items"] = {self.label: controllers[self.label]}
        return relocated(stored, given=listed(data))

    @cached_property
    def replay(self) -> Replay:
        return Replay(self.experiment, self.trial, self._stretch)

    @property
    def secondary_path(self) -> Array:
        """The true G, as (M, L, tap)."""
        return self.replay.stage.secondary[MICROPHONES].responses

    @cached_property
    def knowledge(self) -> BroadbandKnowledge:
        """What the controller knew. One that models its paths is taken to have found them."""
        scene = self.experiment.scene
        if self.controller.path_modelling is not None:
            scene = scene.replace(path_estimate=ExactPath())
        bare = changed(self.controller, path_modelling=None, tracking=None)
        return next(known_in_run(self.experiment, scene, [bare], self.trial))

    @cached_property
    def uncontrolled(self) -> Uncontrolled:
        """At the end of the run."""
        experiment = self.experiment
        stages = Stages(experiment, self.trial)
        sources = Sources(experiment, self.trial, stages)
        at_microphones = Disturbance(experiment, self.trial, stages)
        stop = self._stretch.stop
        first = max(stop - _MOST_KEPT, 0)
        references, disturbance = [], []
        for time in range(0, stop, experiment.stride):
            stride = sources.next_stride()
            heard = at_microphones(stride.signals)
            if time + experiment.stride > first:
                kept = slice(max(first - time, 0), stop - time)
                references.append(stride.references[kept])
                disturbance.append(heard[kept])
        return Uncontrolled(np.vstack(references), np.vstack(disturbance))
