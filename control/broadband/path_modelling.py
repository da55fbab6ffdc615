"""Modelling the secondary path during a broadband run, with auxiliary noise.

As in [1], the loudspeakers play white noise that is independent of the references. There, an LMS filter models the path
while control goes on. Here, control pauses, and the primary and secondary paths are fitted together by least squares
(`system_identification.py`), so that the disturbance is part of the model and not of its error:

    e = P̂∗x + Ĝ∗y

The sequence, which is this project's own, is:

1. Silence for K samples, the length of the responses. The last block gives the disturbance's power p_d at a microphone.
2. Auxiliary noise, for `duration` samples and at least `samples_per_unknown` · K (R + L). With the `level_db` a, and
   the old estimate Ĝ, each loudspeaker plays the variance

       σ² = 10^(a / 10) p_d M / ‖Ĝ‖²

3. Silence for K samples, while the echoes die, and then the fit. If that is poor, but clearly better than the one
   before, K is doubled and step 2 goes on.
4. The controller's own adaptive algorithm runs with the new Ĝ, until `ModelMonitor` rejects it. Then step 1 follows.

References
----------
[1] L. J. Eriksson and M. C. Allie, "Use of random noise for on-line transducer modeling in an adaptive active
    attenuation system", J. Acoust. Soc. Am. 85(2), 797-802, 1989.
"""

import copy
import dataclasses
import math
from collections.abc import Callable
from typing import Self

import numpy as np

from ...scene.base.checks import TINY, Array
from ...scene.base.convolution import SampleConvolver
from ...scene.base.hooks import keeps_contract
from ...scene.base.randomness import keyed_generator
from ..knowledge.broadband import BroadbandKnowledge
from .broadband_filter import BroadbandFilter
from .footprint import COMPLEX, REAL, Footprint
from .primary_path import TUNING as PRIMARY_PATH_TUNING
from .system_identification import fitted_responses


@dataclasses.dataclass(frozen=True)
class Tuning:
    """The auxiliary noise, the fit and the test of the model. Fields that name no unit are ratios of powers."""

    # Added to the length of the responses, in s. Derived: the time that the primary-path model allows for.
    travel_time: float = PRIMARY_PATH_TUNING.travel_time
    # The longest response before that, in s, unless Ĝ is longer. Set by hand: the reverberation of a living room.
    longest_response: float = 0.5
    # Samples of auxiliary noise for each coefficient of a microphone. Set by hand: a few times the least possible.
    samples_per_unknown: int = 4
    # The unexplained share at which a fit is good enough. Set by hand: -30 dB.
    good_fit: float = 1e-3
    # K is doubled only while the unexplained share falls below this times the last. Set by hand: 1.5 dB better.
    least_improvement: float = 0.7
    # The most of the `power_limit` that the auxiliary noise takes. Set by hand, to leave room for its peaks.
    power_limit_share: float = 0.5
    # The measured power, over that expected, above which the auxiliary noise is turned down. Set by hand: 3 dB.
    too_loud: float = 2.0
    # The least factor on its amplitude in one block. Set by hand: -10 dB, since echoes show the change late.
    least_level_change: float = 0.3

    # Time constant of the monitor's powers, in s. Set by hand: short beside `persistence`.
    smoothing_time: float = 0.1
    # The expected model error, over the fit's residual. Set by hand: new samples fit worse than those that were fitted.
    generalization: float = 2.0
    # The least expected model error, over p_d. Set by hand: -60 dB, for signals without measurement noise.
    least_model_error: float = 1e-6
    # The model error, over that expected, which is a mismatch. Set by hand: 9 dB.
    mismatch: float = 8.0
    # The estimated disturbance, over p_d, from which on the residual counts towards r_min. Set by hand: -3 dB.
    least_activity: float = 0.5
    # The r over r_min at which control is poor. Set by hand: 6 dB.
    degradation: float = 4.0
    # The r below which control is never poor. Set by hand: 10 dB of attenuation. With a wrong Ĝ, a regularised
    # filter can keep 8 dB for some seconds before it drifts.
    acceptable_residual: float = 0.1
    # The r at which control is diverging. Set by hand: 6 dB above no control.
    divergence: float = 4.0
    # How long a mismatch with poor control may last, in s. Set by hand: adaptation recovers from a moved source itself.
    persistence: float = 1.0
    # The solves for which it waits on top of that. Set by hand: about as many as that recovery takes.
    recovery_solves: int = 6


TUNING = Tuning()

_SPARE_HISTORY = 2048  # samples of the references, beyond the filters' lengths, that a new algorithm may resume from


class ModelMonitor:
    """Tests whether the fitted paths still hold.

    It smooths the powers of the model error e - P̂∗x - Ĝ∗y, of e and of x. The present power of the disturbance is
    taken as p = p_d · max(1, power of x over its power in the fit). The relative residual is r = power of e / p, and
    r_min is its least value so far without a mismatch.

        mismatch:  model error > mismatch · expected model error · p / p_d
        poor:      r > max(degradation · r_min, acceptable_residual)

    The model is rejected once both have held for longer than they have not, by `persistence` and some solves. It is
    rejected at once if there is a mismatch and r > divergence.

    Parameters
    ----------
    model
        Gives P̂∗x + Ĝ∗y for the inputs: x beside y, (sample, R + L).
    fit_error, disturbance_power, reference_power
        The mean squares of the fit's residual, of the disturbance, and of the references in the fit.
    """

    def __init__(
        self,
        knowledge: BroadbandKnowledge,
        model: SampleConvolver,
        *,
        fit_error: float,
        disturbance_power: float,
        reference_power: float,
    ) -> None:
        self._sample_rate = knowledge.sample_rate
        self._reference_count = knowledge.reference_count
        self._model = model
        self._disturbance_power = disturbance_power
        self._primary_gain = disturbance_power / (reference_power + TINY)
        self._expected_error = max(TUNING.generalization * fit_error, TUNING.least_model_error * disturbance_power)
        self._powers = np.zeros(3)  # of the model error, of e and of x
        self._least_residual = np.inf  # r_min
        self._failing_time = 0.0  # s
        self._persistence = TUNING.persistence + TUNING.recovery_solves * knowledge.solve_time

    def accepts(self, inputs: Array, errors: Array) -> bool:
        """Take the next block, and say whether the model still holds."""
        seconds = len(errors) / self._sample_rate
        signals = errors - self._model(inputs), errors, inputs[:, : self._reference_count]
        block_powers = [np.mean(each**2) for each in signals]
        self._powers += min(1, seconds / TUNING.smoothing_time) * (block_powers - self._powers)
        model_error, error_power, reference_power = self._powers

        from_references = self._primary_gain * reference_power
        disturbance_power = max(from_references, self._disturbance_power) + TINY
        residual = error_power / disturbance_power
        expected_error = self._expected_error * disturbance_power / (self._disturbance_power + TINY)
        is_mismatched = model_error > TUNING.mismatch * expected_error
        is_active = from_references > TUNING.least_activity * self._disturbance_power
        if is_active and not is_mismatched:
            self._least_residual = min(self._least_residual, residual)

        is_poor = residual > max(TUNING.degradation * self._least_residual, TUNING.acceptable_residual)
        is_failing = is_mismatched and is_poor
        self._failing_time = max(0.0, self._failing_time + (seconds if is_failing else -seconds))
        is_diverging = is_mismatched and residual > TUNING.divergence
        return self._failing_time < self._persistence and not is_diverging


class BroadbandPathModelling(BroadbandFilter):
    """The sequence in this module's header. `prepare` makes the adaptive algorithm for each new Ĝ."""

    scales_to_power_limit = False

    def __init__(
        self,
        knowledge: BroadbandKnowledge,
        prepare: Callable[[BroadbandKnowledge], BroadbandFilter],
        *,
        level_db: float,
        duration: int,
    ) -> None:
        longest = max(knowledge.secondary_path.shape[-1], round(TUNING.longest_response * knowledge.sample_rate))
        history = knowledge.taps + 2 * longest + _SPARE_HISTORY
        super().__init__(knowledge, block_size=knowledge.block_size, history=history)
        self._prepare = prepare
        self._level_db = level_db
        self._duration = duration
        self._travel_taps = round(TUNING.travel_time * knowledge.sample_rate)
        self._most_taps = longest + self._travel_taps
        self._generator = keyed_generator(0, "controller")
        self._disturbance_power = 0.0  # p_d
        self._restart()
        self._reserve(self._fit_footprint())

    def _fit_footprint(self) -> Footprint:
        """Of the recording and the fit, for the present K."""
        microphones, loudspeakers, _ = self.knowledge.secondary_path.shape
        inputs = self.knowledge.reference_count + loudspeakers
        samples = max(self._duration, TUNING.samples_per_unknown * self._taps * inputs) + 2 * self._taps
        signals = REAL * samples * (8 * inputs + 8 * microphones)  # the recording, and its copies and spectra
        return Footprint(working=signals + COMPLEX * self._taps * inputs * (2 * inputs + 6 * microphones))

    def fork(self, generator: np.random.Generator) -> Self:
        forked = super().fork(generator)
        forked._generator = copy.deepcopy(generator)
        return forked

    @property
    def is_plain(self) -> bool:
        return self._auxiliary_rms == 0

    @property
    def expected_reduction(self) -> float | None:
        """That of the algorithm that it runs."""
        return None if self._inner is None else self._inner.expected_reduction

    def _restart(self) -> None:
        self._inner: BroadbandFilter | None = None
        self.filter = 0 * self.filter
        self.crossfades = ()
        self.set_next_block(self.knowledge.block_size)
        self._recording: list[Array] = []  # blocks of x, y and e, side by side
        self._taps = self.knowledge.secondary_path.shape[-1] + self._travel_taps  # K
        self._auxiliary_rms = 0.0  # σ, or 0 while no auxiliary noise plays
        self._auxiliary_samples = 0
        self._silent_samples = 0
        self._last_unexplained_share = np.inf

    @keeps_contract
    def play(self, references: Array) -> Array:
        if self._auxiliary_rms:
            return self._auxiliary_rms * self._generator.standard_normal((len(references), len(self.filter)))
        return super().play(references)

    def adapt(self, references: Array, drives: Array, errors: Array) -> None:
        # The model takes the references before the latency, since the disturbance may be ahead of the delayed ones.
        newest = self.received(len(errors))
        limits = self.knowledge.peak_limits
        clipped = drives if limits is None else np.clip(drives, -limits, limits)
        inputs = np.hstack([newest, clipped])
        if self._inner is None:
            self._recording.append(np.hstack([inputs, errors]))
            if self._auxiliary_rms:
                self._during_auxiliary_noise(inputs, errors)
            else:
                self._during_silence(inputs, errors)
        elif self._monitor.accepts(inputs, errors):
            self._inner.filter = self.filter
            self._inner.drive(newest)
            self._inner.update(errors)
            self.filter = self._inner.filter
            self.crossfades = self._inner.crossfades
            self.set_next_block(self._inner.hold)
        else:
            self._restart()

    @property
    def _wanted_power(self) -> float:
        """Of the auxiliary noise at a microphone."""
        return 10 ** (self._level_db / 10) * self._disturbance_power

    def _during_silence(self, inputs: Array, errors: Array) -> None:
        """Steps 1 and 3."""
        self._silent_samples += len(errors)
        if self._silent_samples < self._taps:
            return
        if self._auxiliary_samples == 0:
            self._start_auxiliary_noise(errors)
        else:
            self._fit(*np.hsplit(np.concatenate(self._recording), [inputs.shape[1]]))

    def _start_auxiliary_noise(self, errors: Array) -> None:
        self._disturbance_power = float(np.mean(errors**2))
        blocks = math.ceil(self._taps / len(errors))
        self._recording = self._recording[-blocks:]
        variance = self._wanted_power * errors.shape[1] / np.sum(self.knowledge.secondary_path**2)
        if self.power_limit:
            variance = min(variance, TUNING.power_limit_share * self.power_limit / len(self.filter))
        self._auxiliary_rms = math.sqrt(variance)

    def _during_auxiliary_noise(self, inputs: Array, errors: Array) -> None:
        """Step 2."""
        self._auxiliary_samples += len(errors)
        # The level was set through the old estimate, which may be far too weak.
        power = float(np.mean(errors**2))
        is_too_loud = power > TUNING.too_loud * (self._disturbance_power + self._wanted_power)
        if is_too_loud and self._auxiliary_samples < self._most_taps:
            change = math.sqrt(self._wanted_power / (power - self._disturbance_power))
            self._auxiliary_rms *= max(change, TUNING.least_level_change)

        unknowns = self._taps * inputs.shape[1]
        if self._auxiliary_samples >= max(self._duration, TUNING.samples_per_unknown * unknowns):
            self._last_auxiliary_rms = self._auxiliary_rms
            self._auxiliary_rms = 0.0
            self._silent_samples = 0

    def _fit(self, inputs: Array, errors: Array) -> None:
        """Fit to the whole recording. Then start control, or go back to step 2 for longer responses."""
        responses, unexplained_share = fitted_responses(inputs, errors, self._taps)
        is_poor = unexplained_share > TUNING.good_fit
        is_improving = unexplained_share < TUNING.least_improvement * self._last_unexplained_share
        if is_poor and is_improving and self._taps < self._most_taps:
            self._taps = min(2 * self._taps, self._most_taps)
            self._fit_footprint().refuse_past_memory(self.knowledge)
            self._last_unexplained_share = unexplained_share
            self._auxiliary_rms = self._last_auxiliary_rms
            return

        knowledge = self.knowledge
        # Recordings from temporary microphones go with the length that the path had.
        length = self._taps if knowledge.identification is None else knowledge.secondary_path.shape[-1]
        path = responses[:, knowledge.reference_count :, :length]
        prepared = self._prepare(dataclasses.replace(knowledge, secondary_path=path, survey=None))
        self._inner = prepared.fork(self._generator.spawn(1)[0])
        self._inner.resume(self.received())
        self.set_next_block(self._inner.hold)

        common_block = math.gcd(self._inner.hold, knowledge.block_size)
        model = SampleConvolver(responses, common_block if common_block > 1 else knowledge.block_size)
        # Fill its delay line, with a whole number of blocks.
        padding = -self._taps % knowledge.block_size
        model(np.pad(inputs[-self._taps :], [(padding, 0), (0, 0)]))
        self._monitor: ModelMonitor = ModelMonitor(
            knowledge,
            model,
            fit_error=unexplained_share * np.mean(errors**2),
            disturbance_power=self._disturbance_power,
            reference_power=np.mean(inputs[:, : knowledge.reference_count] ** 2),
        )
        self._recording = []
