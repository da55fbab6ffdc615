"""The embedded algorithm: preconditioned filtered-error NLMS around a designed filter. `c/quietzone.c` is its C form.

Output
------
With ∗ for convolution, x the references after feedback neutralisation and W₀ the designed filter,

    ν = Φ∗x        u = V∗ν        y = limit(fade · (W₀∗x + H∗u))

Φ whitens the references, and H is the causal inverse of a spectral factor of A_yy (`preconditioning.py`). Only V
adapts. It starts at zero, so the controller starts as the designed filter, and a leak in V is a leak towards that
filter. Since both preconditioners lie in the signal path, they speed adaptation up without moving its optimum [1].

Adaptation
----------
The gradient of the method's cost with respect to u is, D samples late,

    g = Γ∗[e; y] = Hᴴ (A_yd∗e + (A_yy - A_yd Ĝ)∗y)

It is filtered once for each loudspeaker, whatever the number of references. With ν_D the last I vectors ν as they were
D samples ago, and u_D the u of that time,

    V ← V - μ s (g + c + ρ u_D) ν_Dᵀ / N        c = V ν_D - u_D

    N ← max((ε + ‖ν_D‖² + γ ‖g‖²) (1 + mean ‖c‖² / mean ‖g‖²), λ N)

- c is what g would have gained had the present V been playing, since Hᴴ A_yy H ≈ I. It takes the delay out of the
  loop [2]. So the step need not shrink with D.
- ρ is the leakage. One tap of V also decays in each sample, at the same mean rate, for what the references leave
  unexcited.
- The term in γ shrinks the step while other sound reaches the microphones, as in the sum method of [3].
- With a few tones, V can change much within D samples. In modes that the microphones hardly hear, c could then feed on
  itself. So the step shrinks as c outgrows g.
- N follows the peaks, and falls slowly, so that the step does not swing with each period.
- s = max(0, 1 - mean ‖y_unlimited - y‖² / (`most_excess` · mean ‖y_unlimited‖²)) stops the adaptation while the limits
  cut much off, so that V does not wind up. It is 0 too until Γ holds nothing of a fade or of a gap in the errors.

References
----------
[1] S. J. Elliott, "Optimal controllers and adaptive controllers for multichannel feedforward control of stochastic
    disturbances", IEEE Trans. Signal Process. 48(4), 1053-1060, 2000.
[2] A. P. Berkhoff and G. Nijsse, "A rapidly converging filtered-error algorithm for multichannel active noise control",
    Int. J. Adapt. Control Signal Process. 21(7), 556-569, 2007.
[3] J. E. Greenberg, "Modified LMS algorithms for speech processing with an adaptive noise canceller", IEEE Trans.
    Speech Audio Process. 6(4), 338-351, 1998.
"""

import math

import numpy as np

from ...scene.base.checks import TINY, Array
from .design import LARGEST, EmbeddedDesign
from .parameters import Parameters
from .supervisor import Status, Supervisor


class DelayLine:
    """The last `length` samples of some channels. Each is stored twice, so that any window is in one piece."""

    def __init__(self, length: int, channels: int) -> None:
        self._samples = np.zeros((2 * length, channels))
        self._length = length
        self._newest = 0

    def push(self, sample: Array) -> None:
        self._newest = (self._newest - 1) % self._length
        self._samples[self._newest] = sample
        self._samples[self._newest + self._length] = sample

    def window(self, taps: int, delay: int = 0) -> Array:
        """Flat, by age and then by channel."""
        first = self._newest + delay
        return self._samples[first : first + taps].reshape(-1)


class Fir:
    """A matrix of FIR filters, whose rows are laid out like the window of a `DelayLine`."""

    def __init__(self, taps: Array) -> None:
        self.taps = int(taps.shape[-1])
        self.rows = np.array(taps.swapaxes(1, 2), order="C").reshape(len(taps), -1)

    def __call__(self, line: DelayLine, delay: int = 0) -> Array:
        return self.rows @ line.window(self.taps, delay)


class EmbeddedAlgorithm:
    """Call `output` once for each sample, and then `adapt` or `monitor`."""

    def __init__(self, design: EmbeddedDesign, parameters: Parameters, power_limit: float | None) -> None:
        self._design = design
        self._parameters = parameters
        self._power_limit = power_limit
        self._peak_limits = None if design.peak_limits is None else np.array(design.peak_limits)
        self._filter = Fir(design.filter)
        self._feedback = None if design.feedback is None else Fir(design.feedback)
        self._references = DelayLine(self._filter.taps + design.lengths["whitening"], design.filter.shape[1])
        self._drives = DelayLine(design.feedback_delay + design.lengths["feedback"], design.loudspeakers)
        self._errors = np.zeros(design.microphones)
        self._offsets = np.zeros(design.microphones)
        self._offset_samples = 0
        self._has_errors = False  # for the last output
        self._supervisor = Supervisor(parameters)
        self._adaptation = _Adaptation(design, parameters) if design.adapts else None
        self._faded_samples = 0
        self._design_gain = 1.0

    @property
    def status(self) -> Status:
        return self._supervisor.status

    def output(self, sensors: Array) -> Array:
        """The driving signals, which reach the loudspeakers after the latency."""
        sensors = self._finite(sensors)
        self._supervisor.note_sensors(sensors)
        self._references.push(self._neutralized(sensors))
        self._has_errors = False
        is_running = self.status == Status.RUNNING
        self._faded_samples = min(self._faded_samples + 1, self._parameters.fade_samples) if is_running else 0
        fade = self._faded_samples / self._parameters.fade_samples
        wanted = self._design_gain * self._filter(self._references)
        if self._adaptation is not None:
            wanted += self._adaptation.output(self._references)
        wanted = self._finite(fade * wanted)
        drives = self._limited(wanted)
        self._drives.push(drives)
        if self._adaptation is not None:
            self._adaptation.note_output(wanted, drives, is_fading=fade < 1)
        return drives

    def monitor(self, errors: Array) -> None:
        """Take the error signals, for the supervisor and any internal model."""
        self._errors = self._without_offsets(self._finite(errors))
        self._has_errors = True
        must_restart = self._supervisor.observe(self._errors, self._drives.window(1))
        if must_restart and self._adaptation is not None:
            self._adaptation.restart()

    def adapt(self, errors: Array) -> None:
        """As `monitor`, and take one step."""
        self.monitor(errors)
        if self._adaptation is None:
            return
        if self._supervisor.failures >= self._parameters.design_failures:
            self._design_gain = 0.0
        self._adaptation.step(self._errors, self._drives.window(1))

    def _finite(self, values: Array) -> Array:
        if np.abs(values).max(initial=0) < LARGEST:
            return values
        self._supervisor.status = Status.NOT_FINITE
        return np.zeros(len(values))

    def _without_offsets(self, errors: Array) -> Array:
        # At first the offsets are the plain mean of all samples, so that a large one is gone at once.
        self._offset_samples = min(self._offset_samples + 1, self._parameters.offset_samples)
        self._offsets += (errors - self._offsets) / self._offset_samples
        return errors - self._offsets

    def _neutralized(self, sensors: Array) -> Array:
        references = sensors
        if (first := self._design.internal_model) is not None:
            references = np.concatenate([sensors[:first], self._errors, sensors[first:]])
        if self._feedback is None:
            return references
        # The newest driving signal is already one sample old.
        references = references - self._feedback(self._drives, self._design.feedback_delay - 1)
        if first is not None and not self._has_errors:
            # Without the errors, the model alone would close a loop, which could howl.
            references[first : first + len(self._errors)] = 0
        return references

    def _limited(self, drives: Array) -> Array:
        if self._power_limit is not None:
            drives = drives * math.sqrt(self._power_limit / max(float(drives @ drives), self._power_limit))
        if self._peak_limits is not None:
            drives = np.clip(drives, -self._peak_limits, self._peak_limits)
        return drives


class _Adaptation:
    """V, and all that serves only to adapt it."""

    def __init__(self, design: EmbeddedDesign, parameters: Parameters) -> None:
        assert design.whitening is not None and design.equalizer is not None and design.gradient is not None
        loudspeakers, references, _ = design.filter.shape
        self._parameters = parameters
        self._delay = design.gradient_delay
        self._whitening = Fir(design.whitening)
        self._equalizer = Fir(design.equalizer)
        self._gradient = Fir(design.gradient)
        self._adaptive = Fir(np.zeros((loudspeakers, references, design.adaptive_taps)))
        self._whitened = DelayLine(self._delay + self._adaptive.taps, references)
        self._corrections = DelayLine(design.correction_history, loudspeakers)
        self._errors_and_drives = DelayLine(self._gradient.taps, design.gradient.shape[1])
        self._normalizer = 0.0  # N
        self._gradient_power = 0.0
        self._compensation_power = 0.0
        self._wanted_power = 0.0
        self._excess_power = 0.0
        self._leaking_tap = 0
        self._unsettled_samples = 0
        self._awaits_errors = False

    def output(self, references: DelayLine) -> Array:
        """H∗u."""
        self._whitened.push(self._whitening(references))
        self._corrections.push(self._adaptive(self._whitened))
        return self._equalizer(self._corrections)

    def note_output(self, wanted: Array, drives: Array, *, is_fading: bool) -> None:
        smoothing = self._parameters.limit_smoothing
        excess = wanted - drives
        self._wanted_power += smoothing * (float(wanted @ wanted) - self._wanted_power)
        self._excess_power += smoothing * (float(excess @ excess) - self._excess_power)
        if is_fading or self._awaits_errors:
            self._unsettled_samples = self._parameters.settling_samples
        self._awaits_errors = True

    def restart(self) -> None:
        self._adaptive.rows[:] = 0

    def step(self, errors: Array, drives: Array) -> None:
        parameters = self._parameters
        adaptive = self._adaptive
        self._awaits_errors = False
        self._errors_and_drives.push(np.concatenate([errors, drives]))
        gradient = self._gradient(self._errors_and_drives)

        whitened = self._whitened.window(adaptive.taps, self._delay)
        played = self._corrections.window(1, self._delay)
        compensation = adaptive.rows @ whitened - played  # c
        self._normalize(float(whitened @ whitened), float(gradient @ gradient), float(compensation @ compensation))
        step = parameters.step_size * self._step_share() / self._normalizer
        adaptive.rows -= np.outer(step * (gradient + compensation + parameters.leakage * played), whitened)

        by_tap = adaptive.rows.reshape(len(drives), adaptive.taps, -1)
        by_tap[:, self._leaking_tap] *= parameters.retention
        self._leaking_tap = (self._leaking_tap + 1) % adaptive.taps

    def _normalize(self, reference_energy: float, gradient_power: float, compensation_power: float) -> None:
        parameters = self._parameters
        self._gradient_power += parameters.smoothing * (gradient_power - self._gradient_power)
        self._compensation_power += parameters.smoothing * (compensation_power - self._compensation_power)
        energy = parameters.least_energy + reference_energy + parameters.gradient_weight * gradient_power
        ratio = min(self._compensation_power / (self._gradient_power + TINY), parameters.most_compensation)
        self._normalizer = max(energy * (1 + ratio), (1 - parameters.smoothing) * self._normalizer)

    def _step_share(self) -> float:
        """s."""
        if self._unsettled_samples:
            self._unsettled_samples -= 1
            return 0.0
        return max(0.0, 1 - self._excess_power / (self._parameters.most_excess * self._wanted_power + TINY))
