"""Remedies for tonal runs. One frequency and trial are cheap, so each setting is tried on them before it is offered."""

from collections.abc import Callable, Iterable, Mapping
from typing import NamedTuple

import numpy as np
import xarray as xr

from ...control import Controller, LearnedKernelControl
from ...control.contract import changed
from ...scene import Scene
from ...scene.base.hooks import is_overridden
from .remedies import LOUDER_DB, Adviser, Run

_HELPS_DB = 1.0  # by which a remedy must lower the level; the least that a listener notices
_STEP_DIVISORS = 4, 40
_PENALTIES = 1e-5, 1e-4, 1e-3, 1e-2, 1e-1, 1.0, 10.0
_LARGE_PENALTY = 1e-2  # smaller ones only trim the effort, and hardly change the field
_SAVED_EFFORT = 0.5  # the share of the effort that a penalty may leave
_COST_DB = 3.0  # of reduction, that saving it may cost


class Retried(NamedTuple):
    """The end of a run. All is infinite if it diverged or was refused."""

    level: float = np.inf  # dB, in the region
    loudest: float = np.inf  # dB, in the zone that fares worst
    effort: float = np.inf


Retry = Callable[[Run, Controller], Retried]
"""Runs another controller at the frequency, and with the random draws, of a run."""


class TonalAdviser(Adviser):
    def __init__(self, scene: Scene, controllers: Mapping[str, Controller], results: xr.Dataset, retry: Retry) -> None:
        super().__init__(scene, controllers, results, last_iteration=float(results["iteration"][-1]))
        self._retry = retry

    def highest_frequency(self, run: Run) -> float:
        return float(self.results["frequency"].values[run.frequency])

    def for_divergence(self, run: Run) -> list[str]:
        return self._settings(run, lambda found: found.level < LOUDER_DB) + self.path_remedies(run)

    def for_louder(self, run: Run) -> list[str]:
        level = self.loudest(run)
        remedies = self._settings(run, lambda found: found.loudest < max(level - _HELPS_DB, LOUDER_DB))
        modelling = self.controllers[run.label].path_modelling
        if modelling is not None and self.results["iteration"][-1] <= modelling.duration:
            return [*remedies, "run past the duration of path_modelling, whose noise is still playing"]
        if run.of(self.results["microphone_reduction"]) < level - _HELPS_DB:
            where = "that zone" if "zone" in self.results.dims else "the region"
            remedies.append(self.microphone_remedy(run, where))
        elif self.lacks_references and self.scene.has_random_amplitudes:
            remedies.append("give as many references as there are independent sources")
        else:
            remedies += self.path_remedies(run)
        if self.results.sizes["frequency"] > 1:
            remedies.append("leave those frequencies alone")
        return remedies

    def for_effort(self, run: Run) -> list[str]:
        level = run.of(self.results["noise_reduction"])
        effort = run.of(self.results["effort"])
        # A run that stops early has its own small penalty, so the least that tells differs from run to run.
        for penalty in self._penalties(run, 0):
            found = self._with(run, effort_penalty=penalty)
            if found.effort < _SAVED_EFFORT * effort:
                is_cheap = found.level < min(level + _COST_DB, 0)
                cost = "" if is_cheap else f" at a cost of {found.level - level:.0f} dB"
                at = self.results["frequency"].values[run.frequency]
                saving = f"which leaves {100 * found.effort / effort:.2g} % of the effort at {at:g} Hz{cost}"
                return [f"give effort_penalty={penalty:g}, {saving}"] if np.isfinite(found.level) else []
        return []

    def virtual_sensing_level(self, run: Run) -> float:
        """What the learned kernel with virtual microphones reaches in the place of a run's method."""
        return self._retry(run, LearnedKernelControl(virtual_microphones="auto")).level

    def _settings(self, run: Run, helps: Callable[[Retried], bool]) -> list[str]:
        """The mildest step size and the mildest penalty that help."""
        step_size = self.controllers[run.label].step_size
        candidates: dict[str, Iterable[float]] = {
            "step_size": [float(f"{step_size / divisor:.1g}") for divisor in _STEP_DIVISORS],
            "effort_penalty": self._penalties(run, _LARGE_PENALTY),
        }
        if np.isinf(self.results["iteration"][-1]) and not run.of(self.results["diverged"]):
            del candidates["step_size"]  # no steady state depends on it
        remedies = []
        for name, values in candidates.items():
            value = next((each for each in values if helps(self._with(run, **{name: each}))), None)
            if value is not None:
                remedies.append(f"give {name}={value:g}")
        return remedies

    def _penalties(self, run: Run, least: float) -> list[float]:
        present = self.controllers[run.label].effort_penalty
        return [each for each in _PENALTIES if each > present and each >= least]

    def _with(self, run: Run, **settings: float) -> Retried:
        controller = self.controllers[run.label]
        if is_overridden(controller, Controller, "prepare"):
            return Retried()  # a user's own algorithm may keep records, so it is not run unasked
        return self._retry(run, changed(controller, **settings))
