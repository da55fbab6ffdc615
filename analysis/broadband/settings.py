"""The settings of a broadband run: the one place that gives their names, types, defaults and units.

`evaluate_broadband` and `sweep_broadband` take their keywords from here, `BroadbandExperiment` checks them, and
results store them. The docstring of `evaluate_broadband` says what each means.
"""

import dataclasses
from dataclasses import KW_ONLY
from typing import Annotated, Any, Literal, get_type_hints

import numpy as np

from ...control.knowledge.broadband import SOLVE_TIME
from ...control.knowledge.weighting import Weighting, checked_weighting
from ...scene import BandNoise, Signal
from ...scene.base import checks
from ...scene.base.annotations import Checked, default
from ...scene.base.values import Value, immutable

_BAND_NOISE = BandNoise(100, 600)


class DefaultDuration(float):
    """Its type tells it from a number that the user gave, so that a recording can put its own length in its place."""


@immutable
class BroadbandSettings(Value):
    """A setting with a unit can be swept by its name. The order is part of a result's key, so new ones go last."""

    _: KW_ONLY
    duration: Annotated[float, "s"] = DefaultDuration(30)
    sample_rate: Annotated[float, "Hz"] = 2000.0
    taps: Annotated[int, "1"] = 256
    latency: Annotated[float, "s"] = 0.0
    signal: Signal = _BAND_NOISE
    block_size: Annotated[int, "1"] = 256
    damping: Annotated[float | None, "1"] = 1e-3
    response_taps: Annotated[int | None, "1"] = None
    max_frequency: Annotated[Checked[float | None, float], "Hz"] = default(None)
    interval: Annotated[Checked[float | None, float], "s"] = default(None)
    min_frequency: Annotated[Checked[float | None, float], "Hz"] = default(None)
    control_rate: Annotated[Checked[float | Literal["auto"] | None, float | None], "Hz"] = default("auto")
    converter_delay: Annotated[float | None, "s"] = None
    trials: int = 1
    seed: Annotated[int, "1"] = 0
    bound: bool = True
    weighting: Weighting | None = None
    max_rise_db: Annotated[float | None, "dB"] = None
    solve_time: Annotated[float, "s"] = SOLVE_TIME

    def __post_init__(self) -> None:
        checks.instance("bound", self.bound, bool | np.bool_, "True or False")
        self._store(bound=bool(self.bound))
        self._store(
            weighting=checked_weighting(self.weighting),
            solve_time=checks.number("solve_time", self.solve_time, at_least=0, at_most=60),
        )
        if self.max_rise_db is not None:
            self._store(max_rise_db=checks.number("max_rise_db", self.max_rise_db, above=0, at_most=200))
        super().__post_init__()  # type: ignore[misc]  # that of the experiment's other base

    def _settings(self) -> dict[str, Any]:
        """Settings that release 0.2 lacked are left out at their defaults, so that a result keeps its key."""
        unset = {"bound": True, "weighting": None, "max_rise_db": None, "solve_time": SOLVE_TIME}
        return {name: each for name, each in super()._settings().items() if name not in unset or each != unset[name]}


def setting_units() -> dict[str, str]:
    hints = get_type_hints(BroadbandSettings, include_extras=True)
    fields = dataclasses.fields(BroadbandSettings)
    return {each.name: hints[each.name].__metadata__[0] for each in fields if hasattr(hints[each.name], "__metadata__")}
