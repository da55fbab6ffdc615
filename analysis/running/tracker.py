"""The head tracker of a run: checking it, and handing its readings to an algorithm in time."""

import math
from collections import deque

import numpy as np

from ...control import AdaptiveFilter, BroadbandFilter, Controller
from ...control.broadband.tracking import BroadbandTracking
from ...control.interpolation.head_positions import nearest_in_hull
from ...control.knowledge.head_tracking import Poses, measurements, readings, tracked_head, wears_microphones
from ...control.knowledge.primary_paths import has_tachometer
from ...control.tonal.tracking import TrackingFilter
from ...scene import Scene
from ...scene.acoustics.scatterers import head_of
from ...scene.base.checks import point_text
from ...scene.base.notices import warn
from ...scene.paths.rig import Rig
from ...scene.scoring import head_motion

_NOTABLY_OUTSIDE = 0.005  # m; at 500 Hz, a head this far from where it is taken to be limits the reduction to 25 dB


class Tracker:
    """The readings of one trial. It has none for a controller without tracking.

    Time counts in the algorithm's samples, each of which is `factor` iterations of the scene.
    """

    def __init__(self, controller: Controller, scene: Scene, *, seed: int, trial: int, factor: int = 1) -> None:
        found = [] if controller.tracking is None else readings(controller.tracking, scene, seed=seed, trial=trial)
        self._waiting = deque((math.ceil(iteration / factor), head) for iteration, head in found)
        self.last_time = 0  # of the last reading that was told

    @property
    def next_time(self) -> float:
        """Of the next reading."""
        return self._waiting[0][0] if self._waiting else math.inf

    def tell(self, algorithm: AdaptiveFilter | BroadbandFilter, time: float) -> None:
        """Give it the newest reading that has arrived by this time, if it has not had that."""
        head = None
        while self._waiting and self._waiting[0][0] <= time:
            self.last_time, head = self._waiting.popleft()
        if head is not None:
            assert isinstance(algorithm, TrackingFilter | BroadbandTracking)
            algorithm.locate(head)


def check_tracking(label: str, controller: Controller, scene: Scene) -> None:
    """Refuse, before any work, a head that is absent or cannot be at one of the positions."""
    if controller.tracking is None:
        return
    try:
        list(measurements(controller, scene, Rig.of(scene), seed=0))
    except ValueError as error:
        raise ValueError(f"{label!r} has tracking, but {error}") from None


def warn_about_missed_moves(label: str, controller: Controller, scene: Scene, last_iteration: float) -> None:
    """Of a tracker that reports no move, although a head moves."""
    tracking = controller.tracking
    if tracking is None:
        return
    moments = [each.iteration for each in scene.room_changes if each.iteration <= last_iteration]
    number = head_of(scene.acoustics, tracking.scatterer)
    moved = {each: head_motion(scene, each).moved for each in moments}
    first = next((each for each in moments if number in moved[each]), None)
    others = [each for numbers in moved.values() for each in numbers]
    if first is None and others:
        warn(
            f"{label!r} tracks scatterer {number}, which never moves, while scatterer {others[0]} does; "
            f"if that is the listener's head, give HeadTracking its positions and scatterer={others[0]}"
        )
    elif first is not None and first + tracking.delay > last_iteration:
        warn(
            f"the head moves at iteration {first}, but with delay={tracking.delay} the run ends before {label!r} "
            "is told; run for longer, or give a shorter delay, which counts iterations or samples"
        )


def warn_about_worn_microphones(label: str, controller: Controller, scene: Scene, last_iteration: float) -> None:
    """Of an identification that cannot tell what they will hear at another position."""
    if controller.tracking is None:
        return
    number = head_of(scene.acoustics, controller.tracking.scatterer)
    moments = [each.iteration for each in scene.room_changes if each.iteration <= last_iteration]
    if not wears_microphones(scene, number) or not any(number in head_motion(scene, each).moved for each in moments):
        return
    if any(each.noise != scene.noise for each in scene.identification_scenes):
        cause = "identification_noise is not the noise of the run"
    elif has_tachometer(scene):
        cause = "a tachometer has no fixed path to the noise"
    else:
        return
    warn(
        f"the head wears microphones, and {cause}, so {label!r} has to converge anew after each move, and may "
        "meanwhile do worse than without tracking; fix the microphones to the seat if that matters"
    )


def warn_about_range(label: str, controller: Controller, scene: Scene, last_iteration: float) -> None:
    """Of a head that leaves the positions at which the controller was identified."""
    tracking = controller.tracking
    if tracking is None:
        return
    poses = Poses.of(tracking, tracked_head(tracking, scene))
    identified = poses.coordinates
    for iteration in (0, *(each.iteration for each in scene.room_changes if each.iteration <= last_iteration)):
        head = tracked_head(tracking, scene, iteration)
        pose = poses.coordinates_of(head)
        shift, turn = np.linalg.norm(np.reshape(pose - nearest_in_hull(identified, pose), (2, 3)), axis=1)
        if math.hypot(shift, turn) > _NOTABLY_OUTSIDE:
            if shift > turn:
                finding = f"is at {point_text(head.center)}, {1000 * shift:.0f} mm outside"
                remedy = "add positions around it"
            else:
                finding = f"is turned {math.degrees(turn / head.radius):.0f}° from"
                remedy = "give turned heads among the positions, as in head.turned(30)"
            warn(
                f"from iteration {iteration} the head {finding} the positions that {label!r} tracks, "
                f"so the nearest place among them stands in; {remedy}"
            )
            return
