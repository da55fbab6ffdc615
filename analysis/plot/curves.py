"""Curves of one method each, against iteration, frequency or a swept parameter."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Literal

import numpy as np
import xarray as xr

from ...scene.base import checks
from ...scene.base.annotations import Numbers
from ..results.fields import quiet_zone_size
from ..results.layout import is_broadband, swept_parameters
from ..results.parts import (
    final_state,
    require,
    restore_dimensions,
    select,
    state_text,
    with_own_bounds,
    without_padding,
)
from ..results.provenance import scene_of
from .chart import Chart
from .names import Labels

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from .chart import Panels

Results = xr.Dataset | Mapping[str, xr.Dataset]
"""One result, or several by name to compare them."""

TYPICAL_FREQUENCY = 200  # Hz; a figure of one frequency takes the nearest by default


def convergence(
    results: Results,
    *,
    frequency: float | None = None,
    variable: str = "noise_reduction",
    log: bool = False,
    labels: Labels | None = None,
    ax: "Panels | None" = None,
) -> "Axes":
    """The reduction against iteration. Lines are means over trials, and bands ± one standard deviation.

    Parameters
    ----------
    results
        From `evaluate`, or a dict of named ones.
    frequency
        In Hz; by default the nearest to 200.
    variable
        What to draw, such as "microphone_reduction" or "effort".
    log
        Whether the iteration axis is logarithmic.
    labels
        Display names by the label of a controller, a zone or a result. Mathtext works in them.
    ax
        The axes to draw on, or a list with one for each zone; by default new ones, with a panel for each zone.

    Returns
    -------
    matplotlib.axes.Axes
        Those that were drawn on. Of several panels it is the first, and its `figure.axes` has all.
    """
    chart = Chart(ax, "iteration", variable, labels=labels)
    for name, result in named(results, broadband=False).items():
        require(result, "frequency", "iteration")
        if frequency is None:
            frequency = float(result["frequency"][np.abs(result["frequency"].values - TYPICAL_FREQUENCY).argmin()])
        chosen = select(result, "frequency", frequency)
        iterations = chosen["iteration"].values
        if np.isinf(iterations).all():
            raise ValueError("results holds a steady state, with no convergence; give evaluate some iterations")
        is_shown = np.isfinite(iterations)
        if log:
            is_shown &= iterations > 0
        chosen = with_own_bounds(chosen.isel(iteration=is_shown))
        bound = chosen.get("bound")
        if "running_bound" in chosen:
            bound = chosen["running_bound"] if bound is None else chosen["running_bound"].fillna(bound)
        chart.add(name, chosen, bound)
    return chart.finish(f"{frequency:g} Hz", lambda ax: ax.set_xscale("log") if log else None)


def by_frequency(
    results: Results,
    *,
    iteration: int | None = None,
    variable: str = "noise_reduction",
    spread: Literal["band", "bars"] = "band",
    labels: Labels | None = None,
    ax: "Panels | None" = None,
) -> "Axes":
    """The reduction against frequency, with the bound. A line has a gap where any trial diverged.

    Parameters
    ----------
    results
        From `evaluate`, or a dict of named ones.
    iteration
        By default the last.
    variable
        What to draw, such as "microphone_reduction" or "effort".
    spread
        Lines are means over trials. One standard deviation is drawn as a "band" or as error "bars".
    labels
        Display names by the label of a controller, a zone or a result. Mathtext works in them.
    ax
        The axes to draw on, or a list with one for each zone; by default new ones, with a panel for each zone.

    Returns
    -------
    matplotlib.axes.Axes
        Those that were drawn on. Of several panels it is the first, and its `figure.axes` has all.

    Examples
    --------
    >>> from quietzone.analysis import evaluate
    >>> from quietzone.control import MultipointControl
    >>> from quietzone.scenarios.examples.paper import scene
    >>> by_frequency(evaluate(scene, {"MPC": MultipointControl()}, range(100, 601, 100))).get_xlabel()
    'Frequency (Hz)'
    """
    checks.one_of("spread", spread, ("band", "bars"))
    chart = Chart(ax, "frequency", variable, bars=spread == "bars", labels=labels)
    states = []
    for name, result in named(results, broadband=False).items():
        require(result, "frequency")
        last = final_state(result if iteration is None else select(result, "iteration", iteration))
        chart.add(name, last, last.get("bound"))
        states.append(state_text(last))
    return chart.finish(" / ".join(dict.fromkeys(states)))


def by_parameter(
    results: xr.Dataset,
    *,
    parameter: str | None = None,
    variable: str = "noise_reduction",
    labels: Labels | None = None,
    ax: "Panels | None" = None,
) -> "Axes":
    """A sweep's final state against its parameter. Tonal results show the mean over frequencies.

    Parameters
    ----------
    results
        A sweep of one parameter. Fix any others with `.sel`.
    parameter
        Its name, as a check.
    variable
        What to draw, such as "microphone_reduction" or "effort".
    labels
        Display names by the label of a controller, a zone or a result. Mathtext works in them.
    ax
        The axes to draw on, or a list with one for each zone; by default new ones, with a panel for each zone.

    Returns
    -------
    matplotlib.axes.Axes
        Those that were drawn on. Of several panels it is the first, and its `figure.axes` has all.
    """
    swept = swept_parameters(restore_dimensions(results))
    if len(swept) != 1 or parameter not in (None, *swept):
        raise ValueError(f"results sweeps {swept}; give a sweep, and fix all but one parameter with .sel")
    return draw_sweep(Chart(ax, swept[0], variable, bars=True, labels=labels), results)


def draw_sweep(chart: Chart, results: xr.Dataset, note: str = "") -> "Axes":
    """`note` ends the title."""
    last = final_state(results)
    if is_broadband(results):
        bound = last.get("weighted_bound" if chart.variable == "weighted_reduction" else "bound")
        chart.add("", last, bound, bound_name="best causal filter")
        return chart.finish(state_text(last) + note)
    mean = last.mean("frequency", keep_attrs=True) if "frequency" in last.dims else last
    chart.add("", mean, mean.get("bound"))
    return chart.finish(f"{state_text(last)}, mean over frequencies{note}")


def quiet_zone(
    results: xr.Dataset,
    *,
    reduction_db: float = 10.0,
    around: Numbers | None = None,
    labels: Labels | None = None,
    ax: "Panels | None" = None,
) -> "Axes":
    """`quiet_zone_size` in metres against frequency, beside the tenth of a wavelength that one loudspeaker gives.

    A triangle on the top edge marks a size that is infinite in any trial.

    Parameters
    ----------
    results
        From `evaluate`.
    reduction_db, around
        As for `quiet_zone_size`.
    labels
        Display names by the label of a controller, a zone or a result. Mathtext works in them.
    ax
        The axes to draw on, or a list with one for each zone; by default new ones, with a panel for each zone.

    Returns
    -------
    matplotlib.axes.Axes
        Those that were drawn on. Of several panels it is the first, and its `figure.axes` has all.
    """
    (result,) = named(results, broadband=False).values()
    sizes = quiet_zone_size(result, reduction_db=reduction_db, around=around)
    chart = Chart(ax, "frequency", "quiet_zone_size", labels=labels, infinity="no end found")
    chart.add("", sizes.drop_vars("controller").to_dataset(), None)
    chart.add_reference("λ/10", scene_of(result).acoustics.speed_of_sound / 10 / sizes["frequency"].sortby("frequency"))
    return chart.finish("Quiet zone", lambda ax: ax.set_ylim(bottom=0))


def named(results: Results, *, broadband: bool) -> dict[str, xr.Dataset]:
    # A Dataset is a Mapping too.
    several = results if isinstance(results, Mapping) and not isinstance(results, xr.Dataset) else {"": results}
    restored = {str(name): without_padding(restore_dimensions(result)) for name, result in several.items()}
    if not restored:
        raise ValueError("results is empty; give a Dataset, or a dict of named ones")
    for key, result in restored.items():
        restored[key] = result = result.squeeze([name for name in swept_parameters(result) if result.sizes[name] == 1])
        if swept := swept_parameters(result):
            raise ValueError(f"results is a sweep; use by_parameter, or choose with results.sel({swept[0]}=...)")
        if broadband and not is_broadband(result):
            raise ValueError("results is not broadband; draw it with by_frequency or convergence")
        if is_broadband(result) and not broadband:
            raise ValueError("results is broadband; draw it with over_time or spectra")
    return restored
