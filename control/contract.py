"""A controller's limits, path modelling and head tracking reach any adaptive algorithm, or are refused by name."""

import copy
from collections.abc import Callable
from typing import TYPE_CHECKING, TypeVar, cast

import numpy as np

from ..scene.base import checks
from ..scene.base.checks import Array
from ..scene.base.hooks import is_overridden
from ..scene.base.randomness import complex_normal, keyed_generator
from .broadband.broadband_filter import BroadbandFilter
from .broadband.least_squares import refuse_large_least_squares
from .broadband.path_modelling import BroadbandPathModelling
from .broadband.tracking import BroadbandTracking
from .knowledge.broadband import BroadbandKnowledge
from .knowledge.tonal import Knowledge
from .tonal.adaptive_filter import AdaptiveFilter
from .tonal.checked_loop import LOOP_METHODS, checked_hold, drive_rows, update_rows
from .tonal.nlms import NLMSFilter
from .tonal.path_modelling import PathModellingFilter
from .tonal.tracking import TrackingFilter, TrackingNLMSFilter

if TYPE_CHECKING:
    from .controller import Controller

Algorithm = AdaptiveFilter | BroadbandFilter
AnyAlgorithm = TypeVar("AnyAlgorithm", bound=Algorithm)
AnyController = TypeVar("AnyController", bound="Controller")

# A setting is probed for a multiple of the time to the algorithm's first output, plus a margin.
_PROBE_MULTIPLE = 4
_PROBE_MARGIN = 256  # samples
_LONGEST_PROBE = 20_000  # samples to wait for the first output; an algorithm that stays silent is not judged


def start_tonal(
    controller: "Controller", knowledge: Knowledge, build: Callable[["Controller"], AdaptiveFilter], *, is_checked: bool
) -> AdaptiveFilter:
    """A controller's algorithm at one frequency, with its power limit and path modelling.

    `build` gives the algorithm without them. `is_checked` is for a hook without `keeps_contract`.
    """
    checks.instance("knowledge", knowledge, Knowledge, "Knowledge.from_scene(scene, frequency)")
    if controller.tracking is not None:
        return _tracking_tonal(controller, knowledge)
    if controller.path_modelling is None:
        return _limited(controller, "prepare", AdaptiveFilter, build, is_checked)  # type: ignore[type-abstract]
    bare = changed(controller, path_modelling=None)
    modelling = PathModellingFilter(knowledge, bare.prepare, controller.path_modelling, power_limit=bare.power_limit)
    if is_checked:
        algorithm = bare.prepare(knowledge)
        overridden = [name for name in LOOP_METHODS if is_overridden(algorithm, AdaptiveFilter, name)]
        if overridden:
            raise _bypassed(algorithm, overridden[0])
        modelling.filter = algorithm.filter
    return modelling


def start_broadband(
    controller: "Controller",
    knowledge: BroadbandKnowledge,
    build: Callable[["Controller"], BroadbandFilter],
    *,
    is_checked: bool,
) -> BroadbandFilter:
    """`start_tonal` for the time domain."""
    checks.instance("knowledge", knowledge, BroadbandKnowledge, "BroadbandKnowledge.from_scene(scene)")
    if controller.tracking is not None:
        return _tracking_broadband(controller, knowledge)
    # The built-in controllers run on designed weights, except the filtered-x ones, which are quick to prepare.
    has_weights = controller.is_tonal and not is_checked
    if has_weights and knowledge.damping is not None:
        refuse_large_least_squares(knowledge)
    if controller.path_modelling is None:
        return _limited(controller, "prepare_broadband", BroadbandFilter, build, is_checked)  # type: ignore[type-abstract]
    bare = changed(controller, path_modelling=None)
    if not has_weights:
        algorithm = bare.prepare_broadband(knowledge)
        if not algorithm.is_plain:
            raise _bypassed(algorithm, "play")
    settings = controller.path_modelling
    modelling = BroadbandPathModelling(
        knowledge, bare.prepare_broadband, level_db=settings.level_db, duration=settings.duration
    )
    modelling.power_limit = controller.power_limit
    return modelling


def _tracking_tonal(controller: "Controller", knowledge: Knowledge) -> AdaptiveFilter:
    if knowledge.at_head_positions is None:
        raise _not_identified(knowledge)
    bare = changed(controller, tracking=None)
    known = knowledge.at_head_positions.knowledge
    members = [bare.prepare(each) for each in known]
    for name in LOOP_METHODS:
        if is_overridden(members[0], AdaptiveFilter, name):
            raise _not_a_filter(members[0], f"has its own {name}")
    if members[0].auxiliary_power:
        raise _not_a_filter(members[0], "plays auxiliary noise")
    if all(map(TrackingNLMSFilter.serves, members, known)):
        return TrackingNLMSFilter(knowledge, cast(list[NLMSFilter], members))
    tracking = TrackingFilter(knowledge, members)
    tracking.power_limit = members[0].power_limit
    return tracking


def _tracking_broadband(controller: "Controller", knowledge: BroadbandKnowledge) -> BroadbandFilter:
    if knowledge.at_head_positions is None:
        raise _not_identified(knowledge)
    bare = changed(controller, tracking=None)
    members = [bare.prepare_broadband(each) for each in knowledge.at_head_positions.knowledge]
    if not members[0].is_plain:
        raise _not_a_filter(members[0], "has its own play")
    tracking = BroadbandTracking(knowledge, members)
    tracking.power_limit = members[0].power_limit
    return tracking


def _not_identified(knowledge: Knowledge | BroadbandKnowledge) -> ValueError:
    name = type(knowledge).__name__
    return ValueError(f"knowledge has no head positions to track; use {name}.from_scene(..., controller=controller)")


def _not_a_filter(algorithm: Algorithm, finding: str) -> ValueError:
    return ValueError(
        f"tracking interpolates control filters, but {type(algorithm).__name__} {finding}; "
        "let it only adapt its filter, or remove tracking"
    )


def _bypassed(algorithm: Algorithm, method: str) -> ValueError:
    return ValueError(
        f"path_modelling plays the signals itself, so it would pass {type(algorithm).__name__}.{method} by; "
        "override only adapt, or remove path_modelling"
    )


def changed(controller: AnyController, **settings: object) -> AnyController:
    """A copy with other settings. Unlike `replace`, this serves classes with an `__init__` of their own."""
    other = copy.copy(controller)
    other._store(**settings)
    return other


def _limited(
    controller: "Controller",
    hook: str,
    kind: type[AnyAlgorithm],
    build: Callable[["Controller"], AnyAlgorithm],
    is_checked: bool,
) -> AnyAlgorithm:
    """Build the algorithm, check it, and give it the controller's power limit."""
    algorithm = build(controller)
    name = f"{type(controller).__name__}.{hook}"
    checks.instance(f"the result of {name}", algorithm, kind, f"an instance of a subclass of {kind.__name__}")
    if not hasattr(algorithm, "power_limit"):
        raise TypeError(f"{type(algorithm).__name__} is not set up; call super().__init__(knowledge) in its __init__")
    for attribute, value in vars(algorithm).items():
        if not callable(getattr(kind, attribute, None)):
            continue
        # Each trial runs a copy of the algorithm, and a function that is copied still works on the original.
        is_own_method = getattr(value, "__self__", None) is algorithm
        if not is_own_method or kind is BroadbandFilter:
            raise TypeError(f"{name} replaces {attribute} on one object; override it in a subclass")
    if is_checked:
        for setting, off in controller.cost_settings.items():
            if getattr(controller, setting) != off:
                without_setting = build(changed(controller, **{setting: off}))
                _refuse_unused(setting, name, algorithm, without_setting)
    if controller.power_limit is not None:
        algorithm.power_limit = min(controller.power_limit, algorithm.power_limit or np.inf)
    return algorithm


def _refuse_unused(setting: str, name: str, with_setting: Algorithm, without_setting: Algorithm) -> None:
    """Feed both algorithms the same random signals, and refuse the setting if their outputs never differ.

    Only an algorithm knows its own cost, so a setting cannot be added for it. But it must make a difference.
    """
    algorithms = [each.fork(keyed_generator(0, "controller")) for each in (with_setting, without_setting)]
    generator = keyed_generator(0, "penalty probe")
    knowledge = without_setting.knowledge
    done = 0
    end = None  # known once there has been an output
    with np.errstate(all="ignore"):
        while done < (end or _LONGEST_PROBE):
            count = min(*map(hold_of, algorithms), _LONGEST_PROBE)
            signals = complex_normal(generator, count, knowledge.reference_count + len(knowledge.microphones))
            if isinstance(without_setting, BroadbandFilter):
                signals = signals.real
            references, errors = np.hsplit(signals, [knowledge.reference_count])
            drives = [step(each, references, lambda _: errors)[0] for each in algorithms]  # noqa: B023
            if not np.array_equal(drives[0], drives[1]):
                return
            done += count
            if end is None and drives[0].any():
                end = _PROBE_MULTIPLE * done + _PROBE_MARGIN
    if end is not None:
        raise ValueError(
            f"{setting} makes no difference to the algorithm that {name} returns; "
            f"hand self.{setting} to the algorithm and use it there, or remove it"
        )


def hold_of(algorithm: Algorithm) -> int:
    """For how many more samples its filter stays as it is."""
    return algorithm.hold if isinstance(algorithm, BroadbandFilter) else checked_hold(algorithm)


def step(algorithm: Algorithm, references: Array, plant: Callable[[Array], Array]) -> tuple[Array, Array]:
    """Drive and update once. Returns the driving signals, and the error signals that `plant` makes of them."""
    if isinstance(algorithm, BroadbandFilter):
        drives = algorithm.drive(references)
        errors = plant(drives)
        algorithm.update(errors)
    else:
        drives = drive_rows(algorithm, references)
        errors = plant(drives)
        update_rows(algorithm, errors)
    return drives, errors
