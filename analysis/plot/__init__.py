"""Figures. Each function draws on the axes it is given, or on new ones, and returns them.

They follow matplotlib's rcParams, and fit the size that the figure has when they are called.
"""

from ...scene.base.signatures import shorten_signatures as _shorten_signatures
from .broadband import bands, over_time, spectra
from .budget import loss_budget
from .counts import by_count, losses
from .curves import by_frequency, by_parameter, convergence, quiet_zone
from .efforts import by_effort
from .fields import field, field_before_and_after
from .layouts import layout, layout_3d
from .references import coherence, ranking

__all__ = [
    "bands",
    "by_count",
    "by_effort",
    "by_frequency",
    "by_parameter",
    "coherence",
    "convergence",
    "field",
    "field_before_and_after",
    "layout",
    "layout_3d",
    "loss_budget",
    "losses",
    "over_time",
    "quiet_zone",
    "ranking",
    "spectra",
]

_shorten_signatures(globals(), __all__)
