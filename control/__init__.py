"""What a controller computes: kernels, field estimates and update rules."""

from .adaptive_filter import AdaptiveFilter
from .controller import Controller
from .interpolation import interpolate
from .kernels import Kernel
from .knowledge import Knowledge
from .paper_methods import IndividualKernelControl, MultipointControl, TotalKernelControl
from .path_modelling import OnlinePathModelling
from .weights import Weights

__all__ = [
    "AdaptiveFilter",
    "Controller",
    "IndividualKernelControl",
    "Kernel",
    "Knowledge",
    "MultipointControl",
    "OnlinePathModelling",
    "TotalKernelControl",
    "Weights",
    "interpolate",
]
