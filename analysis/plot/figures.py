"""The standard figures for any result, and saving them."""

import json
from collections.abc import Callable, Iterator, Mapping
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from ...scene import Scene
from ...scene.base import style
from ...scene.base.channel_numbers import are_channel_numbers
from ...scene.base.files import FilePath, replacing
from ...scene.base.notices import warn
from ...scene.display.plan import draw_plan
from ..results.layout import COUNTS, INTACT, WITHOUT, is_broadband, swept_parameters
from ..results.parts import require, restore_dimensions
from ..results.provenance import decoded_scene, known_provenances, provenances_of
from .broadband import bands, over_time, spectra
from .chart import Chart
from .counts import by_count, losses
from .curves import TYPICAL_FREQUENCY, by_frequency, convergence, draw_sweep
from .fields import field_before_and_after
from .layouts import layout

_MAX_LAYOUTS = 4
_MAX_LINEAR_ITERATIONS = 20  # recorded ones; more get a logarithmic axis
_MAX_MAP_WORK = 1e7  # paths times loudspeakers; a map of that takes several seconds
_CAPTIONS = {
    "by-frequency": "How quiet the region gets at each frequency. No controller can pass the bound.",
    "convergence": "How fast each method gets there, at one frequency.",
    "over-time": "How the region's level falls during the run.",
    "spectra": "The spectrum in the region at the end of the run, and without control.",
    "by-count": "What more loudspeakers and microphones gain, each number at the places found for it.",
    "losses": "What the loss of each transducer costs.",
    "zones": "How quiet each zone gets.",
    "bands": "Sound levels in third octaves, at the end of the run and without control.",
    "layout": "The rig, seen from above.",
    "field": "The level on a plane through the region, without control and with each method. Blue is quieter.",
}

Drawing = Callable[[], Any]


def standard_figures(results: Mapping[str, xr.Dataset]) -> Iterator[tuple[str, str, Any]]:
    """(file name, caption, axes) for each figure. Results of one kind share their curves, to be compared.

    A figure that needs what a result lacks, such as the user's classes or a dimension, is left out with a warning.
    """
    results = {name: restore_dimensions(result) for name, result in results.items()}
    for owner, kind, draw in _drawings(results):
        name = f"{owner}-{kind}" if owner else kind
        try:
            axes = draw()
        except (ValueError, FileNotFoundError) as error:
            warn(f"the figure {name} is left out: {error}", UserWarning)
        else:
            caption = _CAPTIONS.get(kind, f"How the final reduction depends on {kind.removeprefix('by-')}.")
            yield name, f"{owner}: {caption[0].lower()}{caption[1:]}" if owner else caption, axes


def _drawings(results: dict[str, xr.Dataset]) -> Iterator[tuple[str, str, Drawing]]:
    """(the result's name if it must be told from others, kind, drawing)."""
    plain = {name: result for name, result in results.items() if not swept_parameters(result)}
    tonal = {name: result for name, result in plain.items() if not is_broadband(result)}
    if tonal:
        yield "", "by-frequency", partial(by_frequency, _compared(tonal))
    adapting = {
        name: each for name, each in tonal.items() if each.sizes.get("iteration", 1) > 1 and "frequency" in each.dims
    }
    frequencies = [set(result["frequency"].values) for result in adapting.values()]
    shared = set.intersection(*frequencies) if frequencies else set()
    if shared:
        is_long = max(each.sizes["iteration"] for each in adapting.values()) > _MAX_LINEAR_ITERATIONS
        frequency = _typical(sorted(shared))
        yield "", "convergence", partial(convergence, _compared(adapting), frequency=frequency, log=is_long)
    if broadband := {name: result for name, result in plain.items() if is_broadband(result)}:
        yield "", "over-time", partial(over_time, _compared(broadband))
        yield "", "spectra", partial(spectra, _compared(broadband))
    for name, result in results.items():
        owner = name if len(results) > 1 else ""
        swept = swept_parameters(result)
        if set(swept) == set(COUNTS):
            yield owner, "by-count", partial(by_count, result)
        elif swept == [WITHOUT] and INTACT in result[WITHOUT].values.tolist():
            yield owner, "losses", partial(_losses, result)
        else:
            yield from ((owner, f"by-{each}", partial(_by_one_parameter, result, each)) for each in swept)
        if name in plain and "zone_reduction" in result:
            along = over_time if is_broadband(result) else by_frequency
            yield owner, "zones", partial(along, result, variable="zone_reduction")
        if name in plain and "band_level_after" in result:
            yield owner, "bands", partial(bands, result)
        if _lacks_positions(result):
            continue
        yield owner, "layout", partial(_layouts, result.isel(dict.fromkeys(swept, 0)))
        if name in tonal:
            yield owner, "field", partial(_field, result)


def _lacks_positions(result: xr.Dataset) -> bool:
    """From the stored settings, so that neither the user's classes nor their data are needed."""
    scenes = [json.loads(each.scene)["settings"] for each in provenances_of(result).values() if each is not None]
    stored = (scene["microphones"]["settings"].get("positions") for scene in scenes)
    return any(each is not None and are_channel_numbers(np.array(each)) for each in stored)


def _by_one_parameter(result: xr.Dataset, parameter: str) -> Any:
    others = {other: 0 for other in swept_parameters(result) if other != parameter}
    fixed = "".join(f", {other} = {result[other].values[0]}" for other in others)
    return draw_sweep(Chart(None, parameter, "noise_reduction", bars=True), result.isel(others), fixed)


def _losses(result: xr.Dataset) -> Any:
    count = result.sizes["method"]
    axes = np.ravel(style.new_axes(rows=count, size=_stacked_size(count, 1.2 + 3 * count)))
    return [losses(result.isel(method=[index]), ax=ax) for index, ax in enumerate(axes)]


def _stacked_size(rows: int, height: float) -> tuple[float, float]:
    """In inches. A figure size that the user has set holds for each row."""
    width, row_height = style.figure_size((style.FIGURE_SIZE[0], height / rows))
    return width, rows * row_height


def _scenes(result: xr.Dataset) -> list[Scene]:
    texts = dict.fromkeys(provenance.scene for provenance in known_provenances(result).values())
    return [decoded_scene(json.loads(text)) for text in texts]


def _layouts(result: xr.Dataset) -> Any:
    scenes = _scenes(result)
    if len(scenes) == 1:
        return layout(scenes[0])
    shown = scenes[:_MAX_LAYOUTS]
    axes = style.new_axes(rows=len(shown), size=_stacked_size(len(shown), 4 * len(shown)))
    for number, (scene, ax) in enumerate(zip(shown, axes, strict=True), 1):
        draw_plan(scene, "xy", ax, title=f"Scene {number} of {len(scenes)}, from above")
    return axes


def _field(result: xr.Dataset) -> Any:
    require(result, "frequency")
    work = sum(scene.acoustics_at(np.inf).path_count * len(scene.loudspeakers) for scene in _scenes(result))
    if work > _MAX_MAP_WORK:
        raise ValueError("its room would have to be simulated again, which takes long; draw it with plot.field")
    return field_before_and_after(result, frequency=_typical(result["frequency"]))


def _compared(results: dict[str, xr.Dataset]) -> Any:
    return results if len(results) > 1 else next(iter(results.values()))


def _typical(frequencies: Any) -> float:
    return min(np.ravel(frequencies).tolist(), key=lambda frequency: abs(frequency - TYPICAL_FREQUENCY))


def png_bytes(axes: Any) -> bytes:
    """The figure that holds `axes`, which is then closed."""
    import matplotlib.pyplot as plt

    figure = np.ravel(axes)[0].figure
    try:
        return style.png_bytes(figure)
    finally:
        plt.close(figure)


def save_figure(axes: Any, path: FilePath) -> None:
    with replacing(path) as scratch:
        scratch.write_bytes(png_bytes(axes))
