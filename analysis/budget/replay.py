"""The true system at the end of a broadband trial, in which any fixed filter can be designed and scored."""

from typing import NamedTuple

import numpy as np
from scipy.fft import next_fast_len

from ...control.knowledge.weighting import power_gains
from ...scene.base.checks import TINY, Array
from ...scene.base.convolution import convolved
from ...scene.base.matrices import adjoint
from ...scene.base.memory import refuse_past_memory
from ...scene.base.randomness import keyed_generator
from ..broadband.channels import MICROPHONES, REGION
from ..broadband.experiment import BroadbandExperiment
from ..broadband.metering import HighPass
from ..broadband.spectrum import SpectrumAnalyser
from ..broadband.stages import Stages, added
from ..broadband.stretch import Stretch
from .excerpt import excerpt_of, is_synthetic
from .wiener_filters import delay, on_grid, traces

# A long filter has this many times the run's taps, and at least the duration below or that of the primary paths.
_LONG_FACTOR = 4
_LONG_DURATION = 0.5  # s; set by hand: it resolves 2 Hz
_LONGEST_FOR_PATHS = 4096  # taps; set by hand, to bound the work
_SAMPLES_PER_COEFFICIENT = 4  # that a recording must have for a long filter, which would otherwise fit its noise
# Noise with empty bands can be predicted arbitrarily far ahead, but only by filters with a huge gain in those bands,
# which no algorithm finds. So filters are designed as if the references had white noise there, at this share of their
# power. Tuned on band noise that comes 1 to 14 ms late: it gives about what the default algorithm reaches in seconds.
_EMPTY_BAND_NOISE = 1e-5
_EMPTY = 1e-4  # of the mean density of the weighted primary noise; set by hand, so that such bands hardly count


class Signals(NamedTuple):
    """The spectra that a controller could measure with control off, by frequency."""

    references: Array  # S_xx, (frequency, R, R), with the sensor noise
    cross: Array  # S_dx, (frequency, M, R)
    disturbance: Array  # tr(S_dd)


class Replay:
    """Levels are shares of the primary noise's power in the region, on the run's stretch and under its weighting.

    Attributes
    ----------
    primary, secondary
        The paths to the region's channels, (channel, input, tap).
    inputs, references, disturbance, stretch
        The signals that are replayed, each (sample, channel), and the part of them that is scored.
    long_taps
        The length of a filter that counts as unlimited.
    size, frequencies
        Of the FFT on which filters are designed.
    gains
        The weighting's factor on the power, (frequency, 1, 1).
    gram, gradient
        Gᴴ G and Gᴴ S_dx for the region, without the weighting. S_dx is for the references after the latency.
    signals
        At the error microphones, on that FFT.
    regularization
        What is added to S_xx to design a causal filter. It is no part of any score.
    """

    def __init__(self, experiment: BroadbandExperiment, trial: int, stretch: Stretch) -> None:
        self.experiment = experiment
        self.trial = trial
        stages = Stages(experiment, trial)
        self.stage = stage = stages.at(stretch.stop - 1)
        self.feedback = stages.feedback(stretch.stop - 1)
        self.primary = stage.primary[REGION]
        self.secondary = stage.secondary[REGION].responses
        path_taps = max(each.shape[-1] for each in (self.primary, self.secondary, stage.references))
        self.long_taps = self._long_taps(stretch)
        self.size = size = 2 * next_fast_len(path_taps + self.long_taps + experiment.latency_samples, real=True)
        self.frequencies = np.fft.rfftfreq(size, 1 / experiment.rate)
        self.gains = power_gains(experiment.weighting, self.frequencies)[:, None, None]
        self.excerpt = excerpt = excerpt_of(experiment, trial, stages, stretch, size)

        # The stretch is replayed with a lead-in that fills the filters, and what follows for a non-causal one.
        first = max(excerpt.stretch.start - size, 0)
        self.inputs = excerpt.inputs[first : excerpt.stretch.stop + size // 2]
        self.stretch = Stretch(excerpt.stretch.start - first, excerpt.stretch.stop - first)
        channels, sources, _ = self.primary.shape
        memory = 8 * channels * (5 * len(self.inputs) + 3 * size * (sources + experiment.scene.reference_count))
        refuse_past_memory(memory, "the loss budget", "use fewer scoring points, sources or taps")
        self.disturbance = convolved(self.primary, self.inputs[:, :sources])
        self._before = self._power(self.disturbance)
        if not self._before > 0:
            raise ValueError("the primary noise is silent where the run is scored; give a signal that sounds there")
        self.references = convolved(stage.references, self.inputs)
        draws = keyed_generator(experiment.seed, "replayed reference noise").standard_normal(self.references.shape)
        self.references += np.sqrt(excerpt.reference_noise) * HighPass(experiment, draws.shape[1])(draws)

        inputs, _ = excerpt.spectra(size)
        is_scored = self.frequencies[:, None, None] >= experiment.scored_band[0]
        self.sensor_noise = is_scored * np.diag(excerpt.reference_noise)
        self.signals = self._signals(inputs, size, self.sensor_noise)
        path = on_grid(self.secondary, size)
        # Only the channels that the loudspeakers reach matter to a filter.
        reached = on_grid(self.primary[: len(self.secondary)], size)
        cross = reached @ (inputs[:, :sources] @ adjoint(on_grid(stage.references, size)))
        self.gram = adjoint(path) @ path
        self.gradient = adjoint(path) @ cross * self.advance(size)
        density = np.einsum("fcs,fcs->f", reached @ inputs[:, :sources, :sources], reached.conj()).real
        self.regularization = self._regularization(self.gains[:, 0, 0] * density)

    def _regularization(self, density: Array) -> Array:
        emptiness = 1 / (1 + (density / (_EMPTY * density.mean() + TINY)) ** 2)
        powers = np.einsum("frr->fr", self.signals.references).real.mean(axis=0)
        return _EMPTY_BAND_NOISE * emptiness[:, None, None] * np.diag(powers)

    def _long_taps(self, stretch: Stretch) -> int:
        experiment = self.experiment
        for_paths = min(max(self.primary.shape[-1], round(_LONG_DURATION * experiment.rate)), _LONGEST_FOR_PATHS)
        taps = max(_LONG_FACTOR * experiment.taps, for_paths)
        if not is_synthetic(experiment, self.trial):
            taps = min(taps, stretch.stop // (_SAMPLES_PER_COEFFICIENT * experiment.scene.reference_count))
        return max(taps, experiment.taps)

    def advance(self, size: int) -> Array:
        """What the latency makes of a cross-spectrum with the references."""
        return delay(-self.experiment.latency_samples, size)

    def signals_on(self, size: int) -> Signals:
        """As `signals`, on another FFT, and with the sensors' infrasound, which an algorithm gets too."""
        return self._signals(self.excerpt.spectra(size)[0], size, np.diag(self.excerpt.reference_noise))

    def _signals(self, inputs: Array, size: int, sensor_noise: Array) -> Signals:
        mixing = on_grid(self.stage.references, size)
        primary = on_grid(self.stage.primary[MICROPHONES], size)
        sources = primary.shape[2]
        to_references = inputs @ adjoint(mixing)
        return Signals(
            references=mixing @ to_references + sensor_noise,
            cross=primary @ to_references[:, :sources],
            disturbance=traces(primary @ inputs[:, :sources, :sources] @ adjoint(primary)),
        )

    @property
    def upper_share(self) -> float:
        """The share of the primary noise that lies above what the control rate holds."""
        return self.excerpt.upper_power / (self._before + self.excerpt.upper_power)

    def drives(self, filters: Array) -> Array:
        """Of a filter (L, R, tap) behind the latency, as (sample, L)."""
        delayed = np.pad(filters, [(0, 0), (0, 0), (self.experiment.latency_samples, 0)])
        return convolved(delayed, self.references[: self.stretch.stop])

    def share(self, drives: Array) -> float:
        """What these driving signals leave."""
        residual = added(self.disturbance[: len(drives)], convolved(self.secondary, drives))
        share = self._power(residual) / self._before
        return share if np.isfinite(share) else np.inf

    def _power(self, channels: Array) -> float:
        scored = channels[self.stretch.start : self.stretch.stop]
        if self.experiment.weighting is None:
            return float(np.vdot(scored, scored)) / len(scored)
        analyser = SpectrumAnalyser(len(scored), self.experiment.rate)
        analyser.add(scored)
        return analyser.spectrum().under(self.experiment.weighting)
