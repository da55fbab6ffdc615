"""What the references can explain, and which of them are needed."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import xarray as xr

from ...scene.base import checks, style
from ...scene.display import fitting, lettering

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_NAMED = 8  # microphones with a colour and a legend entry of their own
_LETTERS_PER_INCH = 13  # of the axes' width, that small tick labels may have; with more they are turned
_MOST_TICKS = 32
_VISIBLE_DB = 0.1  # by which a best set must beat the order to be drawn


def coherence(
    results: xr.DataArray, *, variable: Literal["coherence", "reduction"] = "coherence", ax: "Axes | None" = None
) -> "Axes":
    """The multiple coherence against frequency, for each error microphone and for all together.

    Parameters
    ----------
    results
        From `multiple_coherence`, or a selection of its frequencies and microphones.
    variable
        "reduction" draws the reduction in dB that the coherence allows, which shows values near 1 better.
    ax
        The axes to draw on; by default new ones.

    Returns
    -------
    matplotlib.axes.Axes
        Those that were drawn on.

    Examples
    --------
    >>> from quietzone.analysis import multiple_coherence
    >>> from quietzone.scenarios.examples.paper import scene
    >>> coherence(multiple_coherence(scene, duration=2)).get_ylabel()
    'Multiple coherence'
    """
    checks.one_of("variable", variable, ("coherence", "reduction"))
    is_coherence = isinstance(results, xr.DataArray) and "frequency" in results.dims
    if not is_coherence or not set(results.dims) <= {"frequency", "microphone"} or results.sizes["frequency"] < 2:
        raise ValueError("results is no coherence over several frequencies; give what multiple_coherence returned")
    if "microphone" not in results.dims:
        results = results.expand_dims("microphone")
    results = results.sortby("frequency")
    frequencies = results["frequency"].values

    def drawn(values: xr.DataArray) -> Any:
        return values if variable == "coherence" else 10 * np.log10(1 - values)

    is_own = ax is None
    ax = ax or style.new_axes()
    entries: list[tuple[Any, str]] = []
    count = results.sizes["microphone"]
    for place, number in enumerate(results["microphone"].values):
        look: dict[str, Any] = style.method_style(place)
        if count > _MOST_NAMED:
            look = {"color": style.ink(0.3), **style.PLAIN_LINE}
        look["linewidth"] = style.setting("lines.linewidth", 0.9)
        (line,) = ax.plot(frequencies, drawn(results.isel(microphone=place)), **look)
        if count <= _MOST_NAMED:
            entries.append((line, f"microphone {number}"))
        elif place == 0:
            entries.append((line, "each microphone"))
    if count > 1 and "spectrum" in results.coords:
        powers = 10 ** (results["spectrum"] / 10)
        together = (results * powers).sum("microphone") / powers.sum("microphone")
        (line,) = ax.plot(frequencies, drawn(together), color=style.ink(), **style.PLAIN_LINE)
        entries.append((line, "all together"))
    style.frequency_axis(ax, frequencies[0], frequencies[-1])
    if variable == "coherence":
        ax.set_ylim(-0.02, 1.02)
    label = "Multiple coherence" if variable == "coherence" else "Reduction that the coherence allows (dB)"
    lettering.label_axes(ax, "Frequency (Hz)", label, "What the references explain")
    style.add_grid(ax)
    fitting.fit([ax], entries if count > 1 else [], is_own=is_own, is_outside=True)
    return ax


def ranking(results: xr.Dataset, *, names: Sequence[str] | None = None, ax: "Axes | None" = None) -> "Axes":
    """The reduction as the references are added in their order, with bars for each one alone.

    Parameters
    ----------
    results
        From `rank_references`, or its first few references.
    names
        Of all references, by their index. By default the indices are shown.
    ax
        The axes to draw on; by default new ones.

    Returns
    -------
    matplotlib.axes.Axes
        Those that were drawn on.

    Examples
    --------
    >>> from quietzone.analysis import rank_references
    >>> from quietzone.scenarios.examples.paper import scene
    >>> ranking(rank_references(scene, duration=2, taps=32), names=["source"]).get_ylabel()
    'Reduction at the microphones (dB)'
    """
    if not isinstance(results, xr.Dataset) or "reduction_alone" not in results or "reference" not in results.dims:
        raise ValueError("results is no ranking of references; give what rank_references returned")
    results = results.sortby("sensor_count")
    indices = results["reference"].values
    if names is not None and (isinstance(names, str) or len(names) <= indices.max()):
        raise ValueError(f"names has none for reference {indices.max()}; give a list with a name for each reference")
    labels = [str(index if names is None else names[index]) for index in indices]
    counts = results["sensor_count"].values
    is_own = ax is None
    ax = ax or style.new_axes()
    bars = ax.bar(counts, results["reduction_alone"], color=style.ink(0.25))
    (line,) = ax.plot(counts, results["reduction"], **style.method_style(0, has_markers=True))
    entries: list[tuple[Any, str]] = [(line, "with all before it"), (bars, "alone")]
    if "best_reduction" in results and "set_size" in results.dims:
        best = results["best_reduction"].reindex(set_size=counts).values
        if np.any(best < results["reduction"].values - _VISIBLE_DB):
            entries.append((ax.plot(counts, best, **style.bound_style())[0], "best set of as many"))
    step = math.ceil(len(counts) / _MOST_TICKS)
    letters = len(labels[::step]) * (max(map(len, labels)) + 1)
    is_turned = letters > _LETTERS_PER_INCH * ax.bbox.width / ax.figure.dpi / style.scaled("font.size", 1)
    ax.set_xticks(counts[::step], labels[::step], rotation=90 * is_turned, parse_math=False)
    ax.tick_params(axis="x", labelsize=style.setting("xtick.labelsize", "small"))
    quantity = str(results["reduction"].attrs.get("long_name", "reduction")).capitalize()
    lettering.label_axes(ax, "Reference, the most useful first", f"{quantity} (dB)", "What each reference adds")
    style.add_grid(ax, "y")
    ax.set_axisbelow(style.setting("axes.axisbelow", True))
    fitting.fit([ax], entries, is_own=is_own)
    return ax
