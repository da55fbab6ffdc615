"""Figures. Each function draws on the axes it is given, or on new ones, and returns them."""

from .broadband import over_time, spectra
from .curves import by_frequency, by_parameter, convergence
from .fields import field, field_before_and_after
from .layouts import layout

__all__ = [
    "by_frequency",
    "by_parameter",
    "convergence",
    "field",
    "field_before_and_after",
    "layout",
    "over_time",
    "spectra",
]
