"""Warnings about settings of a broadband run that keep a controller from working, or that none of them uses."""

from collections.abc import Iterable

import xarray as xr

from ...control import Controller, FxLMSControl, FxRLSControl
from ...scene.base.hooks import is_overridden
from ...scene.base.notices import warn

_SOLVES_BEFORE_CONTROL = 2  # in solve times: the first only tests the model


def warn_about_late_start(controllers: Iterable[Controller], results: xr.Dataset, *, solve_time: float) -> None:
    """For a run with the least-squares algorithm. A run of under a second is plainly short, whatever its solves."""
    start = _SOLVES_BEFORE_CONTROL * solve_time
    scored_from = float(results["leq_start"].min())
    has_default = any(not is_overridden(each, Controller, "prepare_broadband") for each in controllers)
    if has_default and start > max(scored_from, 1.0):
        warn(
            f"with a solve_time of {solve_time:g} s, control begins only after about {start:g} s, while the levels are "
            f"taken from {scored_from:g} s on; give a longer duration, or a shorter solve_time"
        )


def warn_about_unused_limit(controllers: Iterable[Controller], *, damping: float | None) -> None:
    """For a run with a `max_rise_db`."""
    if damping is None or all(isinstance(each, FxLMSControl | FxRLSControl) for each in controllers):
        warn(
            "max_rise_db is given, but only the least-squares algorithm keeps to it, and no built-in method of this "
            "run uses that; leave it out, or use a method such as MultipointControl with the default damping"
        )
