"""What may cure a run that went badly. Each kind of run has its own way to find out."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping
from typing import NamedTuple

import xarray as xr

from ...control import Controller
from ...control.interpolation.head_positions import spacing
from ...control.knowledge.head_tracking import Poses, tracked_head
from ...scene import Duct, ExactPath, Scene
from ...scene.paths.rig import has_tolerances

LOUDER_DB = 0.5  # a final level above this counts as louder, in warnings and in reports
_TRACKED_SPACING = 1 / 6  # wavelengths; with positions so far apart, interpolation limits the reduction to about 15 dB


class Run(NamedTuple):
    """One run of an experiment, by its method's label and its positions along the other dimensions."""

    label: str
    trial: int
    frequency: int | None = None

    def of(self, values: xr.DataArray) -> float:
        """Its value, at the last iteration or time if there are several, and in the zone where it is largest."""
        method = values["method"].values.tolist().index(self.label)
        place = {"method": method, "trial": self.trial, "iteration": -1, "time": -1}
        if self.frequency is not None:
            place["frequency"] = self.frequency
        return float(values.isel(place, missing_dims="ignore").max())


class Adviser(ABC):
    """Each method gives remedies in the imperative, such as "lower step_size to 0.05", and may give none."""

    def __init__(
        self, scene: Scene, controllers: Mapping[str, Controller], results: xr.Dataset, *, last_iteration: float
    ) -> None:
        self.scene = scene
        self.last_iteration = last_iteration
        self.controllers = controllers
        self.results = results

    @abstractmethod
    def for_divergence(self, run: Run) -> list[str]: ...

    @abstractmethod
    def for_louder(self, run: Run) -> list[str]: ...

    @abstractmethod
    def highest_frequency(self, run: Run) -> float:
        """Of the noise that is controlled, in Hz."""

    def loudest(self, run: Run) -> float:
        """The change in dB in the region, or in the zone that fares worst."""
        return run.of(self.results["zone_reduction" if "zone_reduction" in self.results else "noise_reduction"])

    @property
    def has_path_error(self) -> bool:
        """Whether the controllers' secondary path may differ from the true one."""
        scene = self.scene
        return type(scene.path_estimate) is not ExactPath or bool(scene.room_changes) or has_tolerances(scene)

    @property
    def lacks_references(self) -> bool:
        return self.scene.recorded_noise is None and self.scene.reference_count < self.scene.signal_count

    def head_remedies(self, run: Run) -> list[str]:
        """For a head that moves untracked, or is tracked between positions that are too far apart."""
        scene = self.scene
        controller = self.controllers[run.label]
        tracking = controller.tracking
        if tracking is None:
            moments = [each.iteration for each in scene.room_changes if each.iteration <= self.last_iteration]
            has_moved = any(scene.heads_at(each) != scene.heads_at(0) for each in moments)
            if not has_moved or controller.path_modelling is not None or scene.has_internal_model:
                return []
            return ["follow the head with tracking=HeadTracking(positions), or the paths with path_modelling"]
        apart = spacing(Poses.of(tracking, tracked_head(tracking, scene)).coordinates)
        frequency = self.highest_frequency(run)
        most = _TRACKED_SPACING * scene.acoustics.speed_of_sound / frequency
        if apart <= most:
            return []
        return [
            f"track the head at positions under {100 * most:.2g} cm apart, a sixth of the wavelength at "
            f"{frequency:.0f} Hz, in place of {100 * apart:.3g} cm"
        ]

    def microphone_remedy(self, run: Run, where: str) -> str:
        """For microphones that end quieter than the place `where` the score is taken."""
        duct = self.scene.acoustics
        if isinstance(duct, Duct) and self.highest_frequency(run) > duct.cut_on_frequency:
            # Cross modes do not die away along the duct, so nearer microphones would miss them too.
            return (
                f"stay below the duct's cut-on frequency of {duct.cut_on_frequency:.0f} Hz, or give a loudspeaker and "
                "a microphone for each mode, since cross modes travel above it"
            )
        return f"move the microphones nearer to {where}, since they end quieter than it"

    def louder_remedies(self, run: Run) -> list[str]:
        """Those of `for_louder`, after any for a head that moves, which explains other findings too."""
        return list(dict.fromkeys([*self.head_remedies(run), *self.for_louder(run)]))

    def path_remedies(self, run: Run) -> list[str]:
        if type(self.scene.path_estimate) is not ExactPath:
            return [*self.head_remedies(run), "improve the secondary-path estimate"]
        if remedies := self.head_remedies(run):
            return remedies
        controller = self.controllers[run.label]
        if controller.tracking is not None:
            return ["track the head at more positions, or with less error and delay"]
        if self.scene.room_changes and controller.path_modelling is None:
            return ["follow the room's changes with path_modelling"]
        return []


def advice(runs: Iterable[Run], remedies_for: Callable[[Run], list[str]]) -> str:
    """The end of a message: for the method of each run, its remedies."""
    labels: dict[str, list[str]] = {}
    for run in runs:
        if remedies := remedies_for(run):
            labels.setdefault(", or ".join(remedies), []).append(repr(run.label))
    return "".join(f"; for {' and '.join(names)}, {text}" for text, names in labels.items())
