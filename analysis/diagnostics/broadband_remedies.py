"""Remedies for broadband runs. A second run would take too long, so they follow from the algorithm and the scene."""

import math
from collections.abc import Mapping

import xarray as xr

from ...control import Controller, FxLMSControl, FxRLSControl
from ...control.methods.embedded import ProcessorControl
from ...scene import ExactPath, GainPhaseError, Scene
from ...scene.base.hooks import is_overridden
from .remedies import LOUDER_DB, Adviser, Run

_APART_DB = 1.0  # by which the microphones must end quieter than the region for their places to be blamed
_DESIGN_AGAIN = "design it again, from a run in this scene and with these settings"


class BroadbandAdviser(Adviser):
    def __init__(
        self,
        scene: Scene,
        controllers: Mapping[str, Controller],
        results: xr.Dataset,
        *,
        damping: float | None,
        last_iteration: float,
        highest_frequency: float,
    ) -> None:
        super().__init__(scene, controllers, results, last_iteration=last_iteration)
        self._damping = damping
        self._highest_frequency = highest_frequency

    def highest_frequency(self, run: Run) -> float:
        return self._highest_frequency

    def for_divergence(self, run: Run) -> list[str]:
        if isinstance(self.controllers[run.label], ProcessorControl):
            return [_DESIGN_AGAIN]
        feedback = self.scene.feedback
        if feedback is not None and feedback.neutralization is None:
            return ["neutralise the feedback with Feedback(neutralization=...)"]
        remedies = self.path_remedies(run)
        if feedback is not None and type(feedback.neutralization) is not ExactPath:
            remedies.append("improve the feedback's neutralization")
        if "clipped" in self.results and run.of(self.results["clipped"]) > 0 and not remedies:
            remedies.append("keep the loudspeakers from clipping with a power_limit")
        # With a path of the wrong sign, every step leads uphill, however careful it is.
        return remedies if self._is_path_reversed else self._steadier(run) + remedies

    def path_remedies(self, run: Run) -> list[str]:
        if self.scene.has_internal_model and type(self.scene.path_estimate) is ExactPath:
            return []  # path_modelling, the remedy for a changing room, does not work in its loop
        return super().path_remedies(run)

    def for_louder(self, run: Run) -> list[str]:
        controller = self.controllers[run.label]
        if isinstance(controller, ProcessorControl):
            return [_DESIGN_AGAIN]
        level = run.of(self.results["noise_reduction"])
        if controller.path_modelling is not None:
            return ["lower the level_db of path_modelling, or run for longer than its noise plays"]
        if self.loudest(run) <= LOUDER_DB:
            return self._for_added_noise(run)
        if self._is_weighted and run.of(self.results["weighted_reduction"]) < 0:
            return ["leave the weighting out, or give a curve that counts the louder bands for more"]
        if level < 0:
            return self._penalty(run)  # one zone pays for the others
        if run.of(self.results["microphone_reduction"]) < min(level - _APART_DB, 0):
            return [self.microphone_remedy(run, "the region"), *self._penalty(run)]
        return self.for_divergence(run) or self._penalty(run)

    def _for_added_noise(self, run: Run) -> list[str]:
        """Louder only in dB(A): an unweighted cost gives up the higher bands, where the sensors' noise is played."""
        if "clipped" in self.results and run.of(self.results["clipped"]) > 0:
            return ["give loudspeakers with a higher max_level_db, since they clip"]
        controller = self.controllers[run.label]
        if is_overridden(controller, Controller, "prepare_broadband"):
            return []
        if not self._is_weighted:
            return ['give weighting="A"']
        return ["lower step_size"] if isinstance(controller, FxLMSControl) else []

    @property
    def _is_weighted(self) -> bool:
        return "weighted_reduction" in self.results

    def _steadier(self, run: Run) -> list[str]:
        """The settings that make this run's algorithm more careful."""
        controller = self.controllers[run.label]
        if is_overridden(controller, Controller, "prepare_broadband"):
            return []  # nothing is known of a user's own
        if isinstance(controller, FxRLSControl):
            remedies = ["give forgetting=1"] if controller.forgetting < 1 else []
            remedies += [] if controller.modified else ["give modified=True"]
            return remedies or ["raise regularization"]
        if isinstance(controller, FxLMSControl):
            return ["lower step_size"] + ([] if controller.normalized else ["give normalized=True"])
        if self._damping is None:
            return ["lower step_size", *(self._penalty(run) if self.has_path_error else [])]
        # Feedback control that is tuned to where a tone was amplifies it where it is now.
        sooner = ["lower solve_time if the noise changes"] if self.scene.has_internal_model else []
        return ["raise damping", *self._penalty(run), *sooner]

    def _penalty(self, run: Run) -> list[str]:
        controller = self.controllers[run.label]
        if isinstance(controller, FxLMSControl):
            return ["raise leakage"]
        if isinstance(controller, FxRLSControl) or is_overridden(controller, Controller, "prepare_broadband"):
            return []
        return ["raise effort_penalty"]

    @property
    def _is_path_reversed(self) -> bool:
        estimate = self.scene.path_estimate
        return isinstance(estimate, GainPhaseError) and math.cos(math.radians(estimate.phase_bias_deg)) < 0
