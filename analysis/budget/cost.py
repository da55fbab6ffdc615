"""Whether a loss budget may be taken unasked, as for a report: only if it is quick, and runs none of the user's code.

Work is counted from the sizes alone, so every machine decides alike.
"""

import json
from collections import Counter
from typing import Any

import xarray as xr

from ...scene.base.values import built_in_class
from ..broadband.experiment import BroadbandExperiment
from ..results.parts import restore_dimensions
from ..results.provenance import known_provenances
from ..running.comparison import Comparison
from ..running.records import experiment_of
from .losses import runs_of

# All are in seconds on one core of a desktop processor, fitted roughly to the scenes of the manual and the gallery.
_ALLOWED = 4.0
_PER_TONAL_PATH = 3e-9  # from a source to a receiver, by way of one image
_PER_BROADBAND_PATH = 8e-8
_PER_SIGNAL_PAIR = 4e-4  # for their cross-spectrum
_PER_TONAL_RUN = 5e-3
_PER_SIMULATED_RUN = 0.2  # of a tonal algorithm that has no closed form
_PER_BROADBAND_RUN = 0.2
_PER_COEFFICIENT = 2e-4  # of a broadband filter, and of its cost at the microphones
_PER_SAMPLE = 2e-7  # of each signal, at the scene's rate


def reason_to_wait(results: xr.Dataset) -> str | None:
    """Why the budget is to be taken only on request, if it is."""
    results = restore_dimensions(results)
    provenances = known_provenances(results)
    for provenance in provenances.values():
        if own := sorted(_own_classes(provenance)):
            return f"it would run the code of {', '.join(own)}"
    runs = runs_of(results)
    slow = "it would take about as long as the run"
    if len(runs) * _PER_TONAL_RUN > _ALLOWED:
        return slow
    seconds = 0.0
    for key, count in Counter(run.key for run in runs).items():
        scenes = len({(run.trial, run.frequency) for run in runs if run.key == key})
        seconds += _seconds(experiment_of(provenances[key]), scenes, count)
        if seconds > _ALLOWED:
            return slow
    return None


def _own_classes(texts: tuple[str, ...]) -> set[str]:
    names = set()

    def note(stored: dict[str, Any]) -> dict[str, Any]:
        if isinstance(stored.get("type"), str) and "settings" in stored:
            names.add(stored["type"])
        return stored

    for text in texts:
        json.loads(text, object_hook=note)
    return {name for name in names if built_in_class(name) is None}


def _seconds(experiment: Comparison, scenes: int, runs: int) -> float:
    """For so many `scenes`, each a trial at one frequency or over the band, and `runs` in them."""
    scene = experiment.scene
    loudspeakers, microphones = len(scene.loudspeakers), len(scene.microphones)
    pairs = (len(scene.scored_points) + microphones) * (loudspeakers + scene.signal_count)
    paths = scenes * pairs * max(model.path_count for model in experiment.models)
    if not isinstance(experiment, BroadbandExperiment):
        is_simulated = any(
            each.predicts_reduction or each.power_limit or each.path_modelling or each.tracking
            for each in experiment.controllers.values()
        )
        return _PER_TONAL_PATH * paths + runs * (_PER_SIMULATED_RUN if is_simulated else _PER_TONAL_RUN)
    signals = _PER_SAMPLE * scenes * scene.signal_count * experiment.samples * experiment.audio_factor
    coefficients = loudspeakers * (scene.reference_count * experiment.taps + microphones**2)
    signals += _PER_SIGNAL_PAIR * scenes * scene.signal_count**2
    return _PER_BROADBAND_PATH * paths + signals + runs * (_PER_BROADBAND_RUN + _PER_COEFFICIENT * coefficients)
