"""What the experiments of both domains share."""

import numbers
from collections.abc import Mapping
from dataclasses import KW_ONLY
from typing import Any

import numpy as np

from ...control import AdaptiveFilter, BroadbandFilter, Controller
from ...control.knowledge.nominal_geometry import nominal_region
from ...scene import Acoustics, NoiseSource, Scene, validation
from ...scene.acoustics.rooms.cut_off import warn_about_cut
from ...scene.base import checks
from ...scene.base.checks import Array
from ...scene.base.hooks import is_overridden, refuse_one_sided
from ...scene.base.memory import refuse_past_memory
from ...scene.base.notices import warn
from ...scene.base.values import Value, immutable
from ...scene.paths.estimates import PathEstimate
from .temporary_microphones import warn_about_distant_microphones
from .tracker import check_tracking, warn_about_missed_moves, warn_about_range, warn_about_worn_microphones

MAX_TRIALS = 2**32 - 1
_PROBES = 200  # iterations at which a scene is checked for changes that it has not announced
_LAST_PROBED_ITERATION = 1e9  # stands for the steady state


@immutable
class Comparison(Value):
    """Controllers in a scene, over seeded trials. Result files name the subclasses, so their names stay."""

    scene: Scene
    controllers: Any
    _: KW_ONLY
    trials: int = 1
    seed: int = 0

    def __post_init__(self) -> None:
        checks.instance("scene", self.scene, Scene, "a Scene(...)")
        example = 'a dict of labelled controllers, such as {"MPC": MultipointControl()}'
        checks.instance("controllers", self.controllers, Mapping, example)
        if not self.controllers:
            raise ValueError(f"controllers is empty; give {example}")
        for label, controller in self.controllers.items():
            if not isinstance(label, str) or not label or "\0" in label:
                raise ValueError(f"controllers has the label {label!r}; give non-empty text without NUL")
            checks.instance(f"controllers[{label!r}]", controller, Controller, "e.g. MultipointControl()")
            check_tracking(label, controller, self.scene)
        self._store(
            controllers=dict(self.controllers),
            trials=checks.whole_number("trials", self.trials, at_most=MAX_TRIALS),
            seed=checks.whole_number("seed", self.seed, at_least=0, at_most=2**63 - 1),
        )

    @property
    def models(self) -> list[Acoustics]:
        """The true acoustics, those that they change to, and the controllers' secondary-path model."""
        scene = self.scene
        changed = [change.acoustics for change in scene.room_changes]
        return [scene.acoustics, *changed, scene.path_estimate.model(scene.acoustics)]

    @property
    def is_perturbed(self) -> bool:
        scene = self.scene
        has_perturbation = any(source.perturbation for source in scene.point_sources)
        return has_perturbation or is_overridden(scene, Scene, "source_positions")

    def _refuse_ignored_hooks(self, *, is_broadband: bool, last_iteration: float) -> None:
        scene = self.scene
        for controller in self.controllers.values():
            refuse_one_sided(
                controller, Controller, tonal=("prepare",), broadband=("prepare_broadband",), is_broadband=is_broadband
            )
        for model in self.models:
            refuse_one_sided(
                model,
                Acoustics,
                tonal=("transfer_array", "transfer"),
                broadband=("response_array", "impulse_responses"),
                is_broadband=is_broadband,
            )
        if not is_broadband:
            refuse_one_sided(
                scene.path_estimate,
                PathEstimate,
                tonal=("distort",),
                broadband=("distorted_spectra",),
                is_broadband=False,
            )
        has_own_motion = any(is_overridden(source, NoiseSource, "position_at") for source in scene.point_sources)
        if has_own_motion or is_overridden(scene, Scene, "source_positions", "acoustics_at"):
            self._refuse_unannounced_changes(last_iteration)

    def _refuse_unannounced_changes(self, last_iteration: float) -> None:
        """A run looks at the scene only where `change_iterations` says that it changes."""
        scene = self.scene
        starts = [0, *scene.change_iterations]
        last = max(min(last_iteration, _LAST_PROBED_ITERATION), 1)
        for iteration in np.unique(np.geomspace(1, last, _PROBES).round()).astype(int).tolist():
            start = max(each for each in starts if each <= iteration)
            then, now = (scene.source_positions(iteration=each) for each in (start, iteration))
            if not np.array_equal(then, now) or scene.acoustics_at(start) != scene.acoustics_at(iteration):
                raise ValueError(
                    f"an own position_at, source_positions or acoustics_at changes the scene by iteration {iteration}, "
                    "which the run would miss; announce the changes, with motion=Move(...) or room_changes="
                )

    def warn_about_models(self, highest_frequency: float, *, is_broadband: bool) -> None:
        for model in {id(model): model for model in self.models}.values():
            model.warn_about_data(highest_frequency, is_broadband=is_broadband)
        if self.scene.noise[0].level_db is not None and not self.scene.acoustics.has_level_scale:
            warn(
                "level_db takes the measured responses to be on the scale 1/(4πr), which few measurements are; "
                "calibrate them with gain=, or the levels in dB are off by as much"
            )
        for label, controller in self.controllers.items():
            warn_about_distant_microphones(label, controller, self.scene)

    def warn_about_rooms(self, frequencies: Array) -> None:
        """Of the true ones only, since a controller's model may be as crude as the user likes."""
        for model in (self.scene.acoustics, *(change.acoustics for change in self.scene.room_changes)):
            warn_about_cut(model, frequencies)

    def warn_about_heads(self, last_iteration: float) -> None:
        validation.warn_about_heads(self.scene, last_iteration)
        for label, controller in self.controllers.items():
            warn_about_missed_moves(label, controller, self.scene, last_iteration)
            warn_about_worn_microphones(label, controller, self.scene, last_iteration)
            warn_about_range(label, controller, self.scene, last_iteration)

    def refuse_oversized(self, highest_frequency: float) -> None:
        scene = self.scene
        wavenumber = 2 * np.pi * highest_frequency / scene.acoustics.speed_of_sound
        for controller in self.controllers.values():
            controller.check_size(nominal_region(scene), len(scene.microphones), wavenumber)
        fields = (len(scene.scored_points) + len(scene.microphones)) * (len(scene.loudspeakers) + scene.signal_count)
        size = 64 * (fields + len(scene.loudspeakers) ** 2)  # bytes, for four complex copies
        refuse_past_memory(size, "the fields at one frequency", "use fewer loudspeakers or scoring points")

    def check_trials(self) -> None:
        """Refuse a perturbation that puts a source where it cannot be."""
        if not self.is_perturbed:
            return
        for trial in range(self.trials):
            validation.check_noise_positions(self.scene, seed=self.seed, trial=trial)


def expected_reduction_of(algorithm: AdaptiveFilter | BroadbandFilter) -> float:
    """In dB, or NaN if the algorithm states none."""
    stated = algorithm.expected_reduction
    if stated is None:
        return np.nan
    if not isinstance(stated, numbers.Real):
        warn(
            f"{type(algorithm).__name__}.expected_reduction is {checks.brief(stated)}, so results leave it out; "
            "make it an attribute or a property that holds one real number, in dB",
            UserWarning,
        )
        return np.nan
    return float(stated)
