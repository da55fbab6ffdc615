"""The causes of a loss budget in their order, and what would remove each."""

from typing import NamedTuple

from ...control import Controller
from ...scene import ExactPath, Scene

COHERENCE = "coherence"
CAUSALITY = "causality"
FILTER_LENGTH = "filter length"
BANDWIDTH = "bandwidth"
OBSERVABILITY = "observability"
LIMITS = "limits"
CONVERGENCE = "convergence"

BROADBAND_CAUSES = (COHERENCE, CAUSALITY, FILTER_LENGTH, BANDWIDTH, OBSERVABILITY, LIMITS, CONVERGENCE)
TONAL_CAUSES = (COHERENCE, OBSERVABILITY, LIMITS, CONVERGENCE)

# The settings of a controller that trade reduction for something else, each with the value that turns it off.
LIMITING_SETTINGS = {"effort_penalty": 0.0, "radiation_penalty": 0.0, "power_limit": None}


class Chain(NamedTuple):
    """What is found for one run."""

    levels: list[float]  # dB: the bound, and the level after each cause but the last
    remedies: dict[str, str]  # by cause
    upper_band: float = 0.0  # the share of the primary noise's power that lies above what the control rate holds
    misadjustment: float = 0.0  # dB of convergence up to which it is taken to scale with the residual


def active_settings(controller: Controller) -> dict[str, float | None]:
    """The `LIMITING_SETTINGS` that are on, each with the value that turns it off."""
    return {name: off for name, off in LIMITING_SETTINGS.items() if getattr(controller, name) != off}


def limit_remedies(scene: Scene, controller: Controller) -> list[str]:
    """For the limits that tonal and broadband runs share."""
    remedies = [
        "raise power_limit" if name == "power_limit" else f"lower {name}" for name in active_settings(controller)
    ]
    if controller.path_modelling is None and not isinstance(scene.path_estimate, ExactPath):
        remedies.append("measure the secondary paths more exactly")
    if controller.path_modelling is None and scene.room_changes:
        remedies.append("follow the changing paths with path_modelling or tracking")
    return remedies


def coherence_remedy(scene: Scene) -> str:
    if scene.has_internal_model:
        return "use error microphones with less noise, or add reference sensors at the sources"
    return "add reference sensors at the sources that they miss, or use sensors with less noise"


def observability_remedy(scene: Scene, controller: Controller) -> str:
    if controller.temporary_microphones(scene.region) is not None:
        if scene.room_changes and controller.tracking is None:
            return "identify the virtual microphones again after a change, or follow a moving head with tracking"
        return "add error microphones near the region, or spread the virtual microphones over all of it"
    return "put error microphones nearer to the region and on all sides of it, or use virtual microphones"


def any_of(remedies: list[str]) -> str:
    return ", or ".join(remedies)
