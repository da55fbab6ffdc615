"""The layout of a result Dataset."""

import math
from collections.abc import Mapping
from typing import Any

import xarray as xr

from ...scene.base import checks

# The parameters of the sweeps that weigh a layout.
COUNTS = "loudspeaker_count", "microphone_count"
WITHOUT, INTACT = "without", "nothing"

TOGETHER = "sound together"  # the attribute `tones` of results whose noise is a hum
AT_MICROPHONES = "the error microphones"  # the attribute `scored_at` of results whose region is only those
FORMAT_VERSION = 3
SETTINGS = ("scene", "controllers", "settings")
KEYS = ("experiment_key", "bound_key")
CORE_DIMENSIONS = ("method", "frequency", "iteration", "time", "trial")


class DivergenceWarning(UserWarning):
    """Some runs diverged. They are marked in `results.diverged`."""


def with_controller_index(results: xr.Dataset) -> xr.Dataset:
    if "controller" in results.coords and results.controller.ndim == 1 and "controller" not in results.xindexes:
        return results.set_xindex("controller")
    return results


def check_results(results: Any) -> None:
    checks.instance("results", results, xr.Dataset, "the Dataset that evaluate or load returned")
    if "noise_reduction" not in results:
        raise ValueError("results has no noise_reduction; give the Dataset that evaluate or load returned")


def is_broadband(results: xr.Dataset) -> bool:
    return any(name in results.variables for name in ("time", "causal_bound", "spectrum_before", "spectrum_after"))


def control_timing(settings: Mapping[str, Any]) -> tuple[float, int]:
    """The control rate, and the whole latency in its samples, from the settings of a broadband run."""
    rate = settings.get("control_rate") or settings["sample_rate"]
    latency = settings["latency"] + (settings.get("converter_delay") or 0)
    return rate, math.ceil(round(latency * rate, 6))


def swept_parameters(results: xr.Dataset) -> list[str]:
    """The dimensions that a sweep added, or the user in joining results."""
    return [str(name) for name in results["noise_reduction"].dims if name not in CORE_DIMENSIONS]


def has_tones_together(results: xr.Dataset) -> bool:
    """Whether these are tonal runs of a hum, whose frequencies have not been averaged away."""
    return results.attrs.get("tones") == TOGETHER and "frequency" in results.coords and not is_broadband(results)
