"""What a controller computes: kernels, field estimates and update rules."""

from .adaptive_filter import AdaptiveFilter
from .baselines import HarmonicControl, RemoteMicrophoneControl
from .controller import Controller
from .interpolation import interpolate
from .kernels import Kernel
from .knowledge import Knowledge
from .learned import LearnedKernelControl
from .paper_methods import IndividualKernelControl, MultipointControl, TotalKernelControl
from .path_modelling import OnlinePathModelling
from .weights import Weights

__all__ = [
    "AdaptiveFilter",
    "Controller",
    "HarmonicControl",
    "IndividualKernelControl",
    "Kernel",
    "Knowledge",
    "LearnedKernelControl",
    "MultipointControl",
    "OnlinePathModelling",
    "RemoteMicrophoneControl",
    "TotalKernelControl",
    "Weights",
    "interpolate",
]
