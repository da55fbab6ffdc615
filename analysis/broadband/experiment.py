"""The settings of a time-domain comparison, checked before any work."""

import math
from dataclasses import KW_ONLY
from functools import cached_property
from typing import Any, Self

import numpy as np

from ...scene import Acoustics, Duct, RecordedNoise, Signal, Window
from ...scene.acoustics.sampling import USABLE_BAND
from ...scene.base import checks
from ...scene.base.checks import Array
from ...scene.base.hooks import is_overridden
from ...scene.base.sound_pressure_level import AUDIBLE_BAND
from ...scene.base.values import immutable
from ...scene.base.weightings import third_octaves
from ...scene.paths.impulse_responses import Responses
from ...scene.paths.rig import Rig
from ...scene.references.channels import (
    SensedSignal,
    sensed_signals,
    with_own_sensors,
)
from ...scene.sources.playback import Playback, check_partly_coherent, playbacks, recorded_top
from ..results.layout import control_timing
from ..running.comparison import Comparison
from . import rates
from .settings import BroadbandSettings, DefaultDuration

_MAX_TAPS = 16_384
_MAX_TAIL = 16_384  # samples
_SPECTRUM_SEGMENT = 512  # samples
_LEAST_STRIDE = 2048  # samples; enough to hide the overhead of scoring a stride
_INFRASOUND = 20.0  # Hz
_USUAL_RATE = 4000.0  # Hz; the highest at which a duct or a window is usually controlled
_SPARE_LENGTHS = 4  # of the filter, that a recording needs beyond one sample for each unknown; set by hand


@immutable
class BroadbandExperiment(BroadbandSettings, Comparison):
    """The arguments of `evaluate_broadband`."""

    _: KW_ONLY
    has_sensors: bool = False  # whether a reference is not its signal; stored for those who read the filters

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.instance("signal", self.signal, Signal, "a signal such as BandNoise(100, 600)")
        self._store(sample_rate=checks.number("sample_rate", self.sample_rate, above=0, at_most=192_000))
        is_rate_chosen = not isinstance(self.control_rate, str)
        self._store_band()
        rate = self.rate
        self._store(taps=checks.whole_number("taps", self.taps, at_most=_MAX_TAPS))
        if self.scene.recorded_noise is not None:
            self._fit_to_recording(self.scene.recorded_noise)
        duration = checks.number("duration", self.duration, at_least=16 / rate, at_most=1e10 / rate)
        interval = min(1.0, duration / 10) if self.interval is None else self.interval
        self._store(
            duration=duration,
            block_size=checks.whole_number("block_size", self.block_size, at_most=_MAX_TAPS),
            latency=checks.number("latency", self.latency, at_least=0, at_most=1),
            interval=checks.number("interval", interval, at_least=1 / rate, at_most=duration),
        )
        if self.damping is not None:
            self._store(damping=checks.number("damping", self.damping, at_least=1e-8))
        if self.response_taps is not None:
            self._store(response_taps=checks.whole_number("response_taps", self.response_taps))
        self._store(scene=with_own_sensors(self.scene, self.signal, self.sample_rate))
        self._store(has_sensors=bool(self.sensed_signals))
        self._refuse_ignored_hooks(is_broadband=True, last_iteration=self.samples * self.factor)
        self._check_models()
        if not is_rate_chosen:
            self._refuse_slow_window()
        if self.scene.source_mixing is not None:
            check_partly_coherent(self.signals, self.scene.source_mixing)
        self._refuse_modelling_in_the_loop()

    def _fit_to_recording(self, noise: RecordedNoise) -> None:
        """It is never looped, since a controller would then be scored on samples that it had learned."""
        references = self.scene.reference_count
        needed = (references + _SPARE_LENGTHS) * self.taps / self.rate
        if noise.duration < needed:
            raise ValueError(
                f"the recording lasts {noise.duration:.3g} s, which is too short for {self.taps} taps from each of "
                f"{references} references; give at least {needed:.3g} s, or fewer taps"
            )
        whole = math.floor(round(noise.duration * self.rate, 6)) / self.rate
        asked = whole if isinstance(self.duration, DefaultDuration) else checks.number("duration", self.duration)
        if asked > whole + 1 / self.rate:
            raise ValueError(
                f"duration is {asked:g} s, but the recording lasts only {noise.duration:g} s; leave it out to use all"
            )
        self._store(duration=min(asked, whole))

    def _refuse_modelling_in_the_loop(self) -> None:
        for label, controller in self.controllers.items():
            if self.scene.has_internal_model and controller.path_modelling is not None:
                raise ValueError(
                    f"{label!r} has path_modelling, but an InternalModel keeps the scene's path_estimate, and its "
                    "references would hold the modelling noise; leave out one of the two"
                )
            if self.scene.has_internal_model and controller.tracking is not None:
                raise ValueError(
                    f"{label!r} has tracking, but an InternalModel keeps the secondary path of the head's first "
                    "position; use feedforward references, or leave out tracking"
                )

    def _check_models(self) -> None:
        lowest = max(min(each.lowest_frequency for each in self.signals), self.min_frequency)
        highest = min(max(each.highest_frequency for each in self.signals), USABLE_BAND * self.sample_rate)
        if self.scene.recorded_noise is not None:
            highest = min(highest, self.max_frequency)  # the models then carry only the loudspeakers' sound
        for model in self.models:
            self._refuse_rate_past_band(model, highest)
            model.check_band(lowest, highest)
            if is_overridden(model, Acoustics, "check_frequencies"):
                model.check_frequencies(np.array([self.max_frequency]))

    def _refuse_rate_past_band(self, model: Acoustics, highest: float) -> None:
        """A file cannot be given a narrower band as other signals can, but it plays at any sample rate."""
        top = model.valid_band[1]
        if not isinstance(model, Duct | Window) or min(highest, self._recorded_top) <= top:
            return
        if model._remedy_for_units:
            return  # its own check names that cause
        most = math.floor(top / USABLE_BAND)
        working = self.rate if self.rate <= most else min(most, _USUAL_RATE)
        raise ValueError(
            f"at a sample_rate of {self.sample_rate:,g} Hz the recording is simulated up to {highest:,g} Hz, but this "
            f"{type(model).__name__} holds only up to {top:,g} Hz; give sample_rate={working:.10g} and no "
            "control_rate, since what the recording has above that band still counts in the levels"
        )

    def _refuse_slow_window(self) -> None:
        """Its paths are solved up to half the control rate, however little of that band is controlled."""
        for model in self.models:
            if isinstance(model, Window) and self.rate > max(model._slow_rate, _USUAL_RATE):
                lower = self.sample_rate / math.ceil(self.sample_rate / _USUAL_RATE)
                raise ValueError(
                    f"control at {self.rate:,g} Hz would take minutes for the paths through this Window; "
                    f"give control_rate={lower:.10g}, or control_rate={self.rate:.10g} to wait for them"
                )

    @classmethod
    def _from_settings(cls, **stored: Any) -> Self:
        # Results that hold no control rate were controlled at the scene's own.
        stored.setdefault("control_rate", None)
        return cls(**stored)

    def _store_band(self) -> None:
        """With the control rate, since each has a default that follows from the other."""
        full = self.sample_rate
        rate: Any = self.control_rate
        highest: Any = self.max_frequency
        signal_top = max(signal.highest_frequency for signal in self.signals)
        if isinstance(rate, str):
            checks.one_of("control_rate, if it is no number,", rate, ("auto",))
            rate = None
            if full > rates.HIGHEST_PLAIN_RATE:
                if highest is None:
                    highest = rates.default_band(signal_top)
                highest = checks.number("max_frequency", highest, above=0)
                rate = rates.lowest_control_rate(full, highest)
        rate = full if rate is None else checks.number("control_rate", rate, at_least=full / 1000, at_most=full)
        factor = full / rate
        if abs(factor - round(factor)) > 1e-6:
            raise ValueError(
                f"control_rate is {rate:g} Hz; give a whole fraction of the sample rate, "
                f"such as {full / round(factor):.10g}"
            )
        if highest is None:
            highest = min(USABLE_BAND * rate, max(rates.TUNING.least_band, signal_top))
        highest = checks.number("max_frequency", highest, above=0, at_most=USABLE_BAND * rate)
        lowest: float | None = self.min_frequency
        if lowest is None:
            has_audible_band = min(signal_top, highest) > 1.5 * _INFRASOUND
            lowest = _INFRASOUND if has_audible_band else 0.0
        delay = self.converter_delay
        if delay is None and rate < full:
            delay = rates.converter_delay(full, rate, highest)
        self._store(
            control_rate=None if rate == full else rate,
            max_frequency=highest,
            min_frequency=checks.number("min_frequency", lowest, at_least=0, below=highest),
            converter_delay=None if delay is None else checks.number("converter_delay", delay, at_least=0, at_most=1),
        )

    def responses(self, trial: int, *, iteration: int = 0, sample_rate: float | None = None) -> Responses:
        """By default at the control rate. An `iteration` is a sample at the scene's rate."""
        scene = self.scene
        rate = sample_rate or self.rate
        placement = scene.source_positions(seed=self.seed, trial=trial, iteration=iteration)
        taps = None if self.response_taps is None else round(self.response_taps * rate / self.rate)
        rig = Rig.of(scene, seed=self.seed, trial=trial)
        return Responses(scene, rig, placement, rate, taps, iteration=iteration)

    def playbacks(self, trial: int) -> list[Playback]:
        """One for each of the `signals`."""
        scene = self.scene
        return playbacks(
            scene.noise,
            self.signal,
            is_coherent=scene.is_coherent,
            mixing=scene.source_mixing,
            seed=self.seed,
            trial=trial,
        )

    @property
    def rate(self) -> float:
        """That of the control, at which all counts of samples and taps are meant."""
        return self.control_rate or self.sample_rate

    @property
    def factor(self) -> int:
        """The scene's samples per control sample."""
        return round(self.sample_rate / self.rate)

    @property
    def oversampling(self) -> int:
        """The samples of the primary noise per sample of the scene: more than 1 for recordings that reach higher."""
        return max(1, math.ceil(self._recorded_top / (USABLE_BAND * self.sample_rate)))

    @cached_property
    def _recorded_top(self) -> float:
        if self.plays_recording_as_it_is:
            return 0.0
        return max(recorded_top(source.signals(self.signal)[0]) for source in self.scene.noise)

    @property
    def plays_files(self) -> bool:
        """Whether any source plays a recording, whose band does not depend on the sample rate."""
        return self._recorded_top > 0

    @property
    def plays_recording_as_it_is(self) -> bool:
        """Whether the noise is a `RecordedNoise` at the control rate, which needs no band split."""
        recorded = self.scene.recorded_noise
        return recorded is not None and recorded.sample_rate == self.sample_rate == self.rate

    @property
    def audio_factor(self) -> int:
        """The samples of the primary noise per control sample."""
        return self.factor * self.oversampling

    @property
    def audio_rate(self) -> float:
        """The rate that holds all of the primary noise."""
        return self.sample_rate * self.oversampling

    @property
    def has_upper_band(self) -> bool:
        """Whether the primary noise reaches past what the control rate holds."""
        is_wide = any(each.highest_frequency > USABLE_BAND * self.rate for each in self.signals)
        return self.audio_factor > 1 and is_wide

    @property
    def scored_band(self) -> tuple[float, float]:
        """In Hz: the audible band, and what is controlled outside it."""
        return min(AUDIBLE_BAND[0], self.min_frequency), max(AUDIBLE_BAND[1], self.max_frequency)

    @property
    def third_octaves(self) -> tuple[Array, Array]:
        """Their nominal centres and their edges."""
        lowest, highest = self.scored_band
        return third_octaves(highest, lowest)

    def clipped(self, drives: Array) -> Array:
        """What the loudspeakers play for driving signals (sample, loudspeaker)."""
        limits = self._peak_limits
        return drives if limits is None else np.clip(drives, -limits, limits)

    @cached_property
    def _peak_limits(self) -> Array | None:
        return self.scene.loudspeakers.peak_limits

    @property
    def signals(self) -> list[Signal]:
        """One for each source, or for each of its waves."""
        return [signal for source in self.scene.noise for signal in source.signals(self.signal)]

    @property
    def sensed_signals(self) -> list[SensedSignal]:
        """The inputs that reference sensors make themselves."""
        return sensed_signals(self.scene, self.signals, self.sample_rate)

    @property
    def samples(self) -> int:
        return round(self.duration * self.rate)

    @property
    def latency_samples(self) -> int:
        return control_timing(vars(self))[1]

    @property
    def stride(self) -> int:
        """The samples, in whole blocks, that are made and scored at once."""
        return self.block_size * math.ceil(_LEAST_STRIDE / self.block_size)

    @property
    def interval_count(self) -> int:
        return round(self.duration / self.interval)

    @property
    def interval_ends(self) -> Array:
        """In samples."""
        return np.linspace(0, self.samples, self.interval_count + 1)[1:].round().astype(np.int64)

    @property
    def tail(self) -> int:
        """The number of samples at the end on which the bound is taken, and drift is looked for."""
        return min(self.samples // 4, _MAX_TAIL)

    @property
    def segment(self) -> int:
        return min(self.tail, _SPECTRUM_SEGMENT)

    @property
    def spectrum_frequencies(self) -> Array:
        factor = self.audio_factor if self.has_upper_band else 1
        return np.fft.rfftfreq(self.segment * factor, 1 / (self.rate * factor))
