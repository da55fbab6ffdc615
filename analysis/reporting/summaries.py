"""One row of figures per method."""

import numpy as np
import xarray as xr

from ...scene.base.notices import warn
from ...scene.base.weightings import WEIGHTINGS, weighting
from ...scene.sources.hum import is_same_tone
from ..results.layout import has_tones_together, swept_parameters, with_controller_index
from ..results.parts import final_state
from ..results.variables import VARIABLES, description


def summary(results: xr.Dataset) -> xr.Dataset:
    """Means over frequencies and trials at the last recorded state, by method.

    Parameters
    ----------
    results
        Of a run or a sweep, also after slicing, masking or joining.

    Returns
    -------
    xarray.Dataset
        Decibels are averaged as decibels, and any zones stay apart. `gap` is the distance from the bound, which under
        a weighting is that of `weighted_reduction`. A method that diverged in any run has infinity for its means, and
        `diverged` counts those runs. If runs are masked, or absent from joined results, `missing` counts them.
        The levels of a hum are totals over its tones, with the dimension `weighting`. A tone that joined results hold
        several times counts once in them, with its mean power.

    Examples
    --------
    >>> from quietzone.analysis import evaluate
    >>> from quietzone.control import MultipointControl
    >>> from quietzone.scenarios.examples.paper import scene
    >>> summary(evaluate(scene, {"MPC": MultipointControl()}, [200, 400])).gap.values.round()
    array([8.])
    """
    last = final_state(results)
    level = last["noise_reduction"]
    if "bound" in last:
        gap = level - last["bound"]
        if "weighted_bound" in last:
            gap = gap.fillna(last["weighted_reduction"] - last["weighted_bound"])
        last["gap"] = gap.assign_attrs(description("gap"))
    averaged = [name for name in ("frequency", "trial") if name in level.dims]
    table = xr.Dataset(attrs={name: text for name, text in results.attrs.items() if name == "scored_at"})
    for name, variable in VARIABLES.items():
        if variable.heading is not None and name in last.data_vars and name not in ("diverged", "missing"):
            table[name] = last[name].mean([dim for dim in averaged if dim in last[name].dims], keep_attrs=True)
    if has_tones_together(results):
        for name in {"level_before", "level_after"} & set(table):
            total = _total_level(last[name])
            table[name] = total.mean("trial", keep_attrs=True) if "trial" in total.dims else total
    if "gap" in table:
        # Over fewer runs than the level, it would not be the gap of that level.
        lacks_gap = last["gap"].isnull() & np.isfinite(level)
        table["gap"] = table["gap"].where(~lacks_gap.any(averaged))
    if "diverged" in last:
        table["diverged"] = last["diverged"].broadcast_like(level).sum(averaged).assign_attrs(results["diverged"].attrs)
    missing = level.isnull()
    if missing.any():
        table["missing"] = missing.sum(averaged).assign_attrs(description("missing"))
        is_present = ~missing.all(averaged)
        some_lack = (missing & is_present).any("method")
        some_have = ~missing.all("method")
        if (some_lack & some_have).any():
            warn(
                "the methods lack different runs, so their means cannot be compared; see 'missing', "
                "and select the frequencies and trials that all have",
                UserWarning,
            )
    table = table.transpose(*swept_parameters(table), "method", ...)
    return with_controller_index(
        table.assign_coords(controller=("method", table["method"].values, description("controller")))
    )


def _total_level(levels: xr.DataArray) -> xr.DataArray:
    """Of all tones together, under each weighting. It is NaN if one of them is."""
    frequencies = levels["frequency"]
    gains = xr.DataArray(
        [weighting(name, frequencies.values) for name in WEIGHTINGS],
        {
            "weighting": ("weighting", np.array(WEIGHTINGS, dtype=object), description("weighting")),
            "frequency": frequencies,
        },
    )
    # Joined results may hold a tone several times, but it sounds only once.
    repeats = xr.Variable("frequency", is_same_tone(frequencies.values, frequencies.values).sum(axis=1))
    powers = (10 ** (levels / 10) * gains / repeats).sum("frequency", skipna=False)
    return powers.copy(data=10 * np.log10(powers.values)).assign_attrs(levels.attrs)
