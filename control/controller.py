"""The base of all controllers: a field estimate plus an adaptive algorithm."""

from abc import ABC
from collections.abc import Callable
from dataclasses import KW_ONLY
from functools import partial, wraps
from typing import Any, ClassVar, TypeVar, cast

import numpy as np

from ..scene import Region
from ..scene.base import checks
from ..scene.base.annotations import Checked, default
from ..scene.base.checks import Array
from ..scene.base.hooks import is_marked, is_overridden, keeps_contract
from ..scene.base.values import Value, immutable
from .broadband.block_gradient import BlockGradientFilter
from .broadband.broadband_filter import BroadbandFilter
from .broadband.fir_weights import design_weights, sampled_weights
from .broadband.least_squares import LeastSquaresFilter
from .contract import start_broadband, start_tonal
from .interpolation.weights import SCALED_EPSILON, Penalties, ScaledEpsilon, Weights
from .knowledge.broadband import BroadbandKnowledge
from .knowledge.head_tracking import HeadTracking
from .knowledge.tonal import Knowledge
from .tonal.adaptive_filter import AdaptiveFilter
from .tonal.nlms import NLMSFilter
from .tonal.path_modelling import OnlinePathModelling

_STARTS: dict[str, Callable[..., Any]] = {"prepare": start_tonal, "prepare_broadband": start_broadband}
_HOOKS = ("weights", *_STARTS)
_HERMITIAN_TOLERANCE = 1e-4  # of A_yy's largest entry; lets single precision pass, but not a missing conjugate

Method = TypeVar("Method", bound=Callable[..., Any])


def _with_settings(method: Method, hook: str | None = None) -> Method:
    """Wrap a `prepare` hook, so that the algorithm that it returns gets the power limit, path modelling and tracking.

    Wrapping the hook, rather than its callers, keeps those settings in a user's own loop too.
    """
    name = hook or method.__name__

    @wraps(method)
    def prepare(self: "Controller", knowledge: Any, *arguments: Any, **options: Any) -> Any:
        if isinstance(knowledge, BroadbandKnowledge):
            knowledge = knowledge.surveyed_for(self)

        def build(controller: "Controller") -> Any:
            return method(controller, knowledge, *arguments, **options)

        is_through_super = getattr(type(self), name) is not prepare
        if is_through_super:  # the outermost override applies the settings
            return build(self)
        return _STARTS[name](self, knowledge, build, is_checked=is_overridden(self, Controller, name))

    vars(prepare)["applies_settings"] = prepare
    return cast(Method, keeps_contract(prepare) if is_marked(method) else prepare)


@immutable
class Controller(Value, ABC):
    """The settings of a feedforward controller, which is a field estimate plus an adaptive algorithm.

    A control filter W turns the reference signals x into the loudspeakers' driving signals y. The error microphones
    pick up the disturbance d, which is the primary noise there, and y through the secondary path G::

        y = W x,    e = d + G y

    The error signals e serve only to adapt W. The field estimate gives the cost matrices A_yd and A_yy of `Weights`.
    At one frequency, with the secondary-path estimate Ĝ, the default algorithm is normalised LMS (NLMS)::

        W ← W - μ / (‖A_yy‖₂ ‖x‖² + ε) · [A_yd e + (A_yy - A_yd Ĝ) y] xᴴ

    A new field estimate implements `weights`, and a new adaptive algorithm `prepare` or `prepare_broadband`.

    Parameters
    ----------
    step_size
        μ, between 0 and 2.
    epsilon
        ε, which keeps the step finite when the reference is silent. By default it is 0.001, but at most twice
        ‖A_yy‖₂ times the references' power, so that it never stalls a quiet or small scene. A number is taken as given.
    effort_penalty
        Adds effort_penalty·‖A_yy‖₂·‖y‖² to the cost, which trades reduction for less loudspeaker power.
    radiation_penalty
        The same with the radiated power yᴴ R y for ‖y‖², which keeps the surroundings quieter.
    power_limit
        A hard limit on ‖y‖², the summed power of the driving signals, at every sample.
    path_modelling
        An `OnlinePathModelling`, to measure the secondary path during the run.
    tracking
        A `HeadTracking`, to follow a head that moves.

    Attributes
    ----------
    cost_settings
        The settings that change the cost, each with the value that turns it off. An algorithm that ignores one is
        refused.
    largest_step_size
        The limit of `step_size`, or None if it has none.
    is_tonal
        Whether it runs at single frequencies, and not only in the time domain.
    predicts_reduction
        Whether tonal results hold `expected_reduction` even if no run has come to a prediction.

    References
    ----------
    K. Arikawa, S. Koyama and H. Saruwatari, "Spatial active noise control based on individual kernel interpolation of
    primary and secondary sound fields", arXiv:2202.04807, 2022.
    """

    cost_settings: ClassVar[dict[str, Any]] = {"effort_penalty": 0.0, "radiation_penalty": 0.0}
    largest_step_size: ClassVar[float | None] = 2
    is_tonal: ClassVar[bool] = True
    predicts_reduction: ClassVar[bool] = False

    _: KW_ONLY
    step_size: float = 0.5
    epsilon: Checked[float | None, float] = default(SCALED_EPSILON)
    effort_penalty: float = 0.0
    radiation_penalty: float = 0.0
    power_limit: float | None = None
    path_modelling: OnlinePathModelling | None = None
    tracking: HeadTracking | None = None

    def __init_subclass__(cls, **options: object) -> None:
        super().__init_subclass__(**options)
        for hook in _STARTS:
            method = getattr(cls, hook)
            # By identity, since a user's decorator would copy a plain mark from the method that it wraps.
            if getattr(method, "applies_settings", None) is not method:
                setattr(cls, hook, _with_settings(method, hook))

    def __post_init__(self) -> None:
        if all(getattr(type(self), hook) is getattr(Controller, hook) for hook in _HOOKS):
            raise TypeError(f"{type(self).__name__} is no method yet; implement one of {', '.join(_HOOKS)}")
        is_scaled = self.epsilon is None or isinstance(self.epsilon, ScaledEpsilon)
        self._store(
            step_size=checks.number("step_size", self.step_size, above=0, below=self.largest_step_size),
            epsilon=SCALED_EPSILON if is_scaled else checks.number("epsilon", self.epsilon, above=0),
            effort_penalty=checks.number("effort_penalty", self.effort_penalty, at_least=0),
            radiation_penalty=checks.number("radiation_penalty", self.radiation_penalty, at_least=0),
        )
        if self.power_limit is not None:
            self._store(power_limit=checks.number("power_limit", self.power_limit, above=0))
        checks.instance("path_modelling", self.path_modelling, OnlinePathModelling | None, "OnlinePathModelling()")
        checks.instance("tracking", self.tracking, HeadTracking | None, "HeadTracking(positions)")
        if self.tracking is not None and self.path_modelling is not None:
            raise ValueError(
                "path_modelling measures the paths for wherever the head is, and tracking takes them from its "
                "positions; give only one of the two"
            )

    def _settings(self) -> dict[str, Any]:
        # Left out when unset, so that a controller has the JSON that it had in earlier releases.
        settings = {name: each for name, each in super()._settings().items() if each is not None or name != "tracking"}
        return settings | ({"epsilon": None} if isinstance(self.epsilon, ScaledEpsilon) else {})

    def _shown(self) -> list[str]:
        return [each for each in super()._shown() if each != "epsilon=None"]

    def weights(self, knowledge: Knowledge) -> Weights:
        """The cost matrices A_yd and A_yy at one frequency, whose cost the built-in algorithms minimise."""
        raise TypeError(f"{type(self).__name__} has no weights, which the built-in algorithms need; implement them")

    def check_size(self, region: Region, microphones: int, wavenumber: float) -> None:
        """Refuse, before any work, a run that is too large for this method. The wavenumber is the run's highest."""

    def survey_frequencies(self, microphones: Array, speed_of_sound: float) -> Array | None:
        """The frequencies in Hz at which it needs Ĝ besides its own. Those paths arrive in `knowledge.survey`."""
        return None

    def temporary_microphones(self, region: Region) -> Array | None:
        """Positions for an identification stage, whose recordings arrive in `knowledge.identification`."""
        return None

    @_with_settings
    def prepare(self, knowledge: Knowledge) -> AdaptiveFilter:
        """The controller ready to run at one frequency. The limit and path modelling are added to any override."""
        weights = checked_weights(self, knowledge)
        return NLMSFilter(knowledge, weights, step_size=self.step_size, epsilon=self.epsilon)

    @_with_settings
    def prepare_broadband(self, knowledge: BroadbandKnowledge) -> BroadbandFilter:
        """The controller ready to run in the time domain. The power limit is added to any override."""
        weights_at = partial(checked_weights, self)
        steps = {"step_size": self.step_size, "epsilon": self.epsilon}
        if knowledge.damping is None:
            return BlockGradientFilter(knowledge, design_weights(weights_at, knowledge), **steps)
        return LeastSquaresFilter(knowledge, sampled_weights(weights_at, knowledge), **steps)


def checked_weights(controller: Controller, knowledge: Knowledge) -> Weights:
    """The controller's cost matrices with its penalties, checked since users write their own."""
    name = f"{type(controller).__name__}.weights"
    returned = controller.weights(knowledge)
    checks.instance(f"the result of {name}", returned, tuple, "Weights(cross, secondary)")
    cross, secondary = (np.asarray(matrix, dtype=complex) for matrix in returned)
    microphones, loudspeakers = knowledge.secondary_path.shape
    expected = (loudspeakers, microphones), (loudspeakers, loudspeakers)
    if (cross.shape, secondary.shape) != expected:
        raise ValueError(f"{name} gave shapes {cross.shape} and {secondary.shape}; return shapes {expected}")
    if not (np.isfinite(cross).all() and np.isfinite(secondary).all()):
        is_unplaced = np.isnan(knowledge.microphones).any()
        remedy = "these paths have no positions, so it cannot use any" if is_unplaced else "return finite matrices"
        raise ValueError(f"{name} gave NaN or infinity at {knowledge.frequency:g} Hz; {remedy}")
    hermitian = (secondary + secondary.conj().T) / 2
    if np.abs(secondary - hermitian).max() > _HERMITIAN_TOLERANCE * np.abs(secondary).max():
        raise ValueError(f"{name} gave an A_yy that is not Hermitian; check for a missing conjugate")
    kind = type(returned) if isinstance(returned, Weights) else Weights
    return penalties(controller, knowledge).added_to(kind._make((cross, hermitian)))


def penalties(controller: Controller, knowledge: Knowledge) -> Penalties:
    """The controller's penalties. Only that on radiation needs the loudspeakers' positions."""
    radiation = controller.radiation_penalty * knowledge.radiation_matrix if controller.radiation_penalty else None
    return Penalties(controller.effort_penalty, radiation)
