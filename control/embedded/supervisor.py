"""When the embedded controller mutes. `c/quietzone.c` has the same steps.

A loud error may be the controller's own doing, or speech, music or a rougher road. Only switching off tells them apart.
All means forget exponentially. Let r be the sensors' power over that of the design, from a mean that rises fast. The
ceiling is

    c = max(`error_ceiling` · clip(r, 0.01, 1), 2 · background)

1. The loudspeakers pause if the mean of min(‖e‖² / c, 4) passes 1. The minimum lets a door slam. They pause sooner if
   the mean of ‖e‖² passes c while that of ‖y‖² is ten times the design's, as in a howl.
2. They also pause if the mean of ‖y‖² is ten times the design's, and thirty times what the inputs account for. That
   happens when the loop is open, as with a dead microphone or an amplifier that is off.
3. Once the echo has died away, the highest mean of ‖e‖² in the pause is the level without control. Each pause in a row
   is longer than the last, so that it outlasts the gaps in speech.
4. If that level is still near c, and the cause was not that of step 2, it becomes the background, and control goes on
   as it was.
5. Otherwise the controller was to blame, and it starts again from the designed filter. The second time in a row, that
   filter no longer fits the noise, so a controller that adapts drops it and starts from silence. The third time, it
   stays muted.

The scheme is this project's own.
"""

from enum import IntEnum

from ...scene.base.checks import Array
from .parameters import Parameters


class Status(IntEnum):
    RUNNING = 0
    PAUSED = 1
    ERROR_GREW = 2
    NOT_FINITE = 3


def asymmetric_mean(mean: float, power: float, rising: float, falling: float) -> float:
    """One step of a mean in which the newest sample has one weight if it is higher, and another if not."""
    return mean + (rising if power > mean else falling) * (power - mean)


class Supervisor:
    """The steps in this module's header.

    Attributes
    ----------
    failures
        The number of pauses in a row for which the controller was to blame.
    """

    def __init__(self, parameters: Parameters) -> None:
        self.status = Status.RUNNING
        self.failures = 0
        self._parameters = parameters
        self._sensor_power = 0.0
        self._error_power = 0.0
        self._drive_power = 0.0
        self._persistence = 0.0
        self._background = 0.0
        self._paused_power = 0.0
        self._is_overdriven = False
        self._samples = 0  # since the pause began or ended

    def note_sensors(self, sensors: Array) -> None:
        power = float(sensors @ sensors)
        self._sensor_power = asymmetric_mean(
            self._sensor_power, power, self._parameters.attack, self._parameters.slow_smoothing
        )

    def observe(self, errors: Array, drives: Array) -> bool:
        """Take one sample of e and of y. Returns whether the controller must start again from its design."""
        parameters = self._parameters
        error_power = float(errors @ errors)
        sensor_ratio = self._sensor_power / parameters.sensor_power  # r
        share = min(max(sensor_ratio, parameters.least_ceiling), 1)
        ceiling = max(share * parameters.error_ceiling, parameters.ceiling_margin * self._background)
        if self.status == Status.RUNNING:
            self._watch(error_power, float(drives @ drives), sensor_ratio, ceiling)
        elif self.status == Status.PAUSED:
            return self._pause(error_power, ceiling)
        return False

    def _watch(self, error_power: float, drive_power: float, sensor_ratio: float, ceiling: float) -> None:
        parameters = self._parameters
        self._error_power += parameters.smoothing * (error_power - self._error_power)
        self._drive_power += parameters.smoothing * (drive_power - self._drive_power)
        loudness = min(error_power / ceiling, parameters.most_per_sample)
        self._persistence += parameters.slow_smoothing * (loudness - self._persistence)
        if parameters.ceiling_margin * self._error_power < self._background:
            self._background -= parameters.forgetting * self._background
        if self._samples < parameters.memory_samples:
            self._samples += 1
        else:
            self.failures = 0

        drives_are_high = self._drive_power > parameters.howl_power
        input_ratio = max(sensor_ratio, self._error_power / parameters.residual_power)
        self._is_overdriven = drives_are_high and self._drive_power > parameters.overdrive_power * input_ratio
        howls = drives_are_high and self._error_power > ceiling
        if self._is_overdriven or howls or self._persistence > 1:
            self.status = Status.PAUSED
            self._samples = 0
            self._error_power = 0.0
            self._paused_power = 0.0

    def _pause(self, error_power: float, ceiling: float) -> bool:
        parameters = self._parameters
        self._samples += 1
        listened = self._samples - parameters.echo_samples
        if listened > 0:
            self._error_power += error_power / parameters.echo_samples
            if listened % parameters.echo_samples == 0:
                self._paused_power = max(self._paused_power, self._error_power)
                self._error_power = 0.0
        if self._samples < 2 * parameters.echo_samples * (self.failures + 1):
            return False
        was_to_blame = self._is_overdriven or self._paused_power < parameters.still_loud * ceiling
        if was_to_blame:
            self.failures += 1
        else:
            self.failures = 0
            self._background = self._paused_power
        self.status = Status.ERROR_GREW if self.failures == parameters.most_failures else Status.RUNNING
        self._samples = 0
        self._drive_power = 0.0
        self._persistence = 0.0
        return was_to_blame
