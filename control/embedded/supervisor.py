"""When the embedded controller mutes. `c/quietzone.c` has the same steps.

A loud error may be the controller's own doing, or speech, music or a rougher road. Only switching off tells them apart.
So with the ceiling c = max(`error_ceiling`, 2 · background), and means that forget exponentially:

1. The loudspeakers pause if the mean of min(‖e‖² / c, 4) passes 1. The minimum lets a door slam. They pause sooner if
   the mean of ‖e‖² passes c while that of ‖y‖² is ten times the design's, as in a howl.
2. The mean of ‖e‖² over the second half of the pause is the level without control.
3. If that is still near c, it becomes the background, and control goes on as it was.
4. Otherwise the controller was to blame, and it starts again from the designed filter. The second time in a row, that
   filter no longer fits the noise, so a controller that adapts drops it and starts from silence. The third time, it
   stays muted.

The scheme is this project's own.
"""

from enum import IntEnum

from .parameters import Parameters


class Status(IntEnum):
    RUNNING = 0
    PAUSED = 1
    ERROR_GREW = 2
    NOT_FINITE = 3


class Supervisor:
    """The steps in this module's header."""

    def __init__(self, parameters: Parameters) -> None:
        self.status = Status.RUNNING
        self._parameters = parameters
        self._error_power = 0.0
        self._drive_power = 0.0
        self._persistence = 0.0
        self._background = 0.0
        self._paused_power = 0.0
        self._samples = 0  # since the pause began or ended
        self.failures = 0

    def observe(self, error_power: float, drive_power: float) -> bool:
        """Take ‖e‖² and ‖y‖² of one sample. Returns whether the controller must start again from its design."""
        ceiling = max(self._parameters.error_ceiling, self._parameters.ceiling_margin * self._background)
        if self.status == Status.RUNNING:
            self._watch(error_power, drive_power, ceiling)
        elif self.status == Status.PAUSED:
            return self._pause(error_power, ceiling)
        return False

    def _watch(self, error_power: float, drive_power: float, ceiling: float) -> None:
        parameters = self._parameters
        self._error_power += parameters.smoothing * (error_power - self._error_power)
        self._drive_power += parameters.smoothing * (drive_power - self._drive_power)
        loudness = min(error_power / ceiling, parameters.most_per_sample)
        self._persistence += parameters.smoothing * (loudness - self._persistence)
        if parameters.ceiling_margin * self._error_power < self._background:
            self._background -= parameters.forgetting * self._background
        if self._samples < parameters.memory_samples:
            self._samples += 1
        else:
            self.failures = 0
        howls = self._error_power > ceiling and self._drive_power > parameters.howl_power
        if howls or self._persistence > 1:
            self.status = Status.PAUSED
            self._samples = 0
            self._paused_power = 0.0

    def _pause(self, error_power: float, ceiling: float) -> bool:
        half = self._parameters.pause_samples // 2
        self._samples += 1
        if self._samples > half:
            self._paused_power += error_power / half
        if self._samples < 2 * half:
            return False
        was_to_blame = self._paused_power < self._parameters.still_loud * ceiling
        if was_to_blame:
            self.failures += 1
        else:
            self.failures = 0
            self._background = self._paused_power
        self.status = Status.ERROR_GREW if self.failures == self._parameters.most_failures else Status.RUNNING
        self._samples = 0
        self._error_power = 0.0
        self._drive_power = 0.0
        self._persistence = 0.0
        return was_to_blame
