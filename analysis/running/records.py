"""From an experiment to the Dataset that records it, and back."""

import json
from collections.abc import Callable, Mapping
from importlib.metadata import version
from typing import Any

import numpy as np
import xarray as xr

from ...scene.base import checks
from ...scene.base.checks import Array
from ...scene.base.values import decode, encode
from ..results.layout import AT_MICROPHONES, FORMAT_VERSION, TOGETHER, with_controller_index
from ..results.provenance import Provenance, with_keys
from ..results.variables import description
from .comparison import Comparison


def assemble(
    experiment: Comparison, variables: Mapping[str, tuple[tuple[str, ...], Array]], **coordinates: Array
) -> xr.Dataset:
    """A labelled Dataset that carries all that is needed to run it again."""
    scene = experiment.scene
    labels = np.array(list(experiment.controllers), dtype=object)
    coordinates |= {
        "method": labels,
        "trial": np.arange(experiment.trials),
        "loudspeaker": np.arange(len(scene.loudspeakers)),
        "reference": np.arange(scene.reference_count),
    }
    variables = dict(variables)
    if scene.point_sources:
        coordinates["source"] = np.arange(len(scene.point_sources))
        coordinates["axis"] = np.array(list("xyz")[: scene.dimension], dtype=object)
        positions = [scene.source_positions(seed=experiment.seed, trial=n) for n in range(experiment.trials)]
        variables["source_position"] = ("trial", "source", "axis"), np.array(positions)
    settings = experiment._settings()
    del settings["scene"], settings["controllers"]
    results = xr.Dataset(
        {name: (*variable, description(name)) for name, variable in variables.items()},
        {name: (name, values, description(name)) for name, values in coordinates.items()},
        attrs={
            "format": "quietzone",
            "format_version": FORMAT_VERSION,
            "quietzone_version": version("quietzone"),
            "seed": experiment.seed,
            "scene": scene.to_json(),
            "controllers": json.dumps(encode(experiment.controllers)["items"]),
            "settings": json.dumps({"type": type(experiment).__name__, "settings": encode(settings)["items"]}),
        },
    )
    if scene.is_scored_at_microphones:
        results.attrs["scored_at"] = AT_MICROPHONES
    if scene.has_hum:
        results.attrs["tones"] = TOGETHER
    results = with_keys(results)
    results.attrs["experiment_key"] = int(results["experiment_key"].values.flat[0])
    return with_controller_index(results.assign_coords(controller=("method", labels, description("controller"))))


def experiment_of(provenance: Provenance, edit: Callable[[Any], Any] | None = None) -> Comparison:
    """`edit` may change the JSON form first."""
    stored = json.loads(provenance.settings)
    stored["settings"]["scene"] = json.loads(provenance.scene)
    stored["settings"]["controllers"] = {"items": json.loads(provenance.controllers)}
    experiment = decode(stored if edit is None else edit(stored))
    checks.instance("the stored settings", experiment, Comparison, "a result that quietzone wrote")
    return experiment
