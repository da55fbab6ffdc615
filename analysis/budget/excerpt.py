"""The signals of a broadband trial once more: their spectra, to design filters with, and the stretch that scores them.

A filter with p coefficients that is fitted to N samples scores too well on those samples, by the share p / N, and too
badly on any others, by as much. So the spectra are taken from the N₀ samples outside the scored stretch with a weight
of 1, and from the N₁ inside it with a weight α. To first order, the error of the score on the stretch is then

    p (N₀ + α² N₁) / (N₀ + α N₁)² - 2 α p / (N₀ + α N₁)

which is 0 for α = 1 / (1 + √(1 + N₁ / N₀)), a little below 1/2. Steady synthetic signals are also played on past the
end of the run. The references' sensor noise enters as its expectation. The choice of α is this project's own.
"""

import math
from typing import NamedTuple

import numpy as np

from ...control.knowledge.weighting import power_gains
from ...scene import BandNoise, Mix, RoadNoise, Signal, Tones
from ...scene.base.checks import Array
from ...scene.base.memory import refuse_past_memory
from ..broadband.channels import REGION
from ..broadband.experiment import BroadbandExperiment
from ..broadband.metering import HighPass
from ..broadband.plant import Sources, filter_of
from ..broadband.spectrum import SpectrumAnalyser
from ..broadband.stages import Stages
from ..broadband.stretch import Stretch

# Both in samples, and set by hand to bound the memory: one and four minutes at 2 kHz.
_MOST_SCORED = 2**17
_MOST_KEPT = 2**19
# Frame lengths for which synthetic signals are played, at least. Set by hand: about 100 averages.
_SYNTHETIC_FRAMES = 32
_HOPS_PER_FRAME = 3  # the least number for which squared Hann windows sum to a constant
_FRAMES_AT_ONCE = 32  # few, to save memory


class Excerpt(NamedTuple):
    """The end of a trial's signals, at the control rate."""

    inputs: Array  # (sample, input): the sources' signals without infrasound, then those that sensors make
    stretch: Stretch  # within `inputs`
    reference_noise: Array  # the power in each reference
    upper_power: float  # in the region and under the weighting: of the noise above what the control rate holds

    def spectra(self, size: int, *, longest_frame: int | None = None) -> tuple[Array, float]:
        """The inputs' cross-spectral matrix on an FFT of `size`, (frequency, input, input), and its averages.

        White noise of unit power has the spectrum 1. The averages are the equivalent number of independent frames.
        """
        count, width = self.inputs.shape
        refuse_past_memory(24 * size * width**2, "the loss budget's spectra", "use fewer sources, waves or taps")
        length = min(size, count // 2, longest_frame or size)
        window = np.hanning(length + 2)[1:-1]
        starts = np.arange(count - length, -1, -max(1, length // _HOPS_PER_FRAME))
        weights = np.array([self._sample_weights(start, length) @ window**2 for start in starts])
        weights /= weights.sum()
        spectra = np.zeros((size // 2 + 1, width, width), complex)
        for first in range(0, len(starts), _FRAMES_AT_ONCE):
            chosen = slice(first, first + _FRAMES_AT_ONCE)
            frames = self.inputs[starts[chosen] + np.arange(length)[:, None]] * window[:, None, None]
            transforms = np.fft.rfft(frames, size, axis=0) * np.sqrt(weights[chosen])[:, None]
            spectra += transforms.swapaxes(1, 2) @ transforms.conj()
        # Hann frames that overlap by two thirds count for about two thirds of a frame each.
        averages = max(1.0, 2 / 3 / float(weights @ weights))
        return spectra / (window @ window), averages

    def _sample_weights(self, start: int, length: int) -> Array:
        inside = self.stretch.stop - self.stretch.start
        outside = max(len(self.inputs) - inside, 1)
        samples = np.arange(start, start + length)
        is_scored = (samples >= self.stretch.start) & (samples < self.stretch.stop)
        return np.where(is_scored, 1 / (1 + math.sqrt(1 + inside / outside)), 1.0)


def is_synthetic(experiment: BroadbandExperiment, trial: int) -> bool:
    """Whether all signals go on as they were for as long as is wanted."""
    return all(each.is_steady and _is_stationary(each.signal) for each in experiment.playbacks(trial))


def _is_stationary(signal: Signal) -> bool:
    if isinstance(signal, Mix):
        return all(map(_is_stationary, signal.signals))
    return type(signal) in (BandNoise, RoadNoise, Tones)


def excerpt_of(experiment: BroadbandExperiment, trial: int, stages: Stages, stretch: Stretch, frame: int) -> Excerpt:
    """For the `stretch` of a run, and spectra with frames of this length."""
    stop = stretch.stop
    start = max(stretch.start, stop - _MOST_SCORED)
    end = max(stop + frame, _SYNTHETIC_FRAMES * frame) if is_synthetic(experiment, trial) else stop
    first = max(0, min(end - _MOST_KEPT, start - frame))
    width = experiment.scene.signal_count + len(experiment.sensed_signals)
    refuse_past_memory(16 * (end - first) * width, "the loss budget's signals", "use fewer sources or waves")

    sources = Sources(experiment, trial, stages)
    high_pass = HighPass(experiment, width)
    upper = _UpperBand(experiment, stages, Stretch(start, stop), frame) if experiment.has_upper_band else None
    inputs = np.empty((end - first, width))
    for time in range(0, end, experiment.stride):
        stride = sources.next_stride()
        kept = high_pass(stride.inputs)[max(first - time, 0) : end - time]
        place = max(time - first, 0)
        inputs[place : place + len(kept)] = kept
        if time < stop:
            reference_noise = sources.reference_noise
            if upper is not None:
                upper.add(time, stride.upper)
    upper_power = 0.0 if upper is None else upper.power()
    return Excerpt(inputs, Stretch(start - first, stop - first), reference_noise, upper_power)


class _UpperBand:
    """Measures, as the run does, the primary noise that no method touches."""

    def __init__(self, experiment: BroadbandExperiment, stages: Stages, stretch: Stretch, decay: int) -> None:
        self._experiment = experiment
        self._stretch = stretch
        self._first = stretch.start - decay - experiment.stride
        self._path = filter_of(stages.at(stretch.stop - 1).upper[REGION], experiment.stride)
        length = (stretch.stop - stretch.start) * experiment.audio_factor
        self._analyser = SpectrumAnalyser(length, experiment.audio_rate)

    def add(self, time: int, signals: Array) -> None:
        if time >= self._first:
            start, stop = (max(each - time, 0) * self._experiment.audio_factor for each in self._stretch)
            scored = self._path(signals)[start:stop]
            if len(scored):
                self._analyser.add(scored)

    def power(self) -> float:
        spectrum = self._analyser.spectrum()
        return float(spectrum.powers @ power_gains(self._experiment.weighting, spectrum.frequencies))
