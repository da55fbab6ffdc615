"""What a controller computes: kernels, field estimates and adaptive algorithms."""

from ..scene.base.hooks import keeps_contract
from ..scene.base.signatures import shorten_signatures as _shorten_signatures
from .broadband.broadband_filter import BroadbandFilter
from .calibration.self_calibration import SelfCalibration
from .checking import check_controller
from .controller import Controller
from .embedded.design import EmbeddedDesign
from .interpolation.kernels import Kernel
from .interpolation.ridge_regression import interpolate
from .interpolation.weights import Weights
from .knowledge.broadband import BroadbandKnowledge
from .knowledge.head_tracking import HeadTracking
from .knowledge.survey import Survey
from .knowledge.tonal import Knowledge
from .methods.baselines import HarmonicControl, RemoteMicrophoneControl
from .methods.embedded import CompiledControl, EmbeddedControl
from .methods.filtered_x import FxLMSControl, FxRLSControl
from .methods.learned import LearnedKernelControl
from .methods.paper import IndividualKernelControl, MultipointControl, TotalKernelControl
from .tonal.adaptive_filter import AdaptiveFilter
from .tonal.path_modelling import OnlinePathModelling

__all__ = [
    "AdaptiveFilter",
    "BroadbandFilter",
    "BroadbandKnowledge",
    "CompiledControl",
    "Controller",
    "EmbeddedControl",
    "EmbeddedDesign",
    "FxLMSControl",
    "FxRLSControl",
    "HarmonicControl",
    "HeadTracking",
    "IndividualKernelControl",
    "Kernel",
    "Knowledge",
    "LearnedKernelControl",
    "MultipointControl",
    "OnlinePathModelling",
    "RemoteMicrophoneControl",
    "SelfCalibration",
    "Survey",
    "TotalKernelControl",
    "Weights",
    "check_controller",
    "interpolate",
    "keeps_contract",
]

_shorten_signatures(globals(), __all__)
