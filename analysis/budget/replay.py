"""The true system at the end of a broadband trial, in which any fixed filter can be designed and scored."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.fft import next_fast_len

from ...control.knowledge.weighting import power_gains
from ...scene.base.checks import TINY, Array
from ...scene.base.convolution import convolved
from ...scene.base.memory import refuse_past_memory
from ...scene.base.randomness import keyed_generator
from ..broadband.channels import MICROPHONES, REGION
from ..broadband.experiment import BroadbandExperiment
from ..broadband.spectrum import SpectrumAnalyser
from ..broadband.stages import Stages, added
from ..broadband.stretch import Stretch
from .excerpt import excerpt_of, is_synthetic
from .wiener_filters import adjoint, delay, equalizing_gains, on_grid, traces

# A long filter has this many times the run's taps, and at least the duration below or that of the primary paths.
_LONG_FACTOR = 4
_LONG_DURATION = 0.5  # s; set by hand: it resolves 2 Hz
_LONGEST_FOR_PATHS = 4096  # taps; set by hand, to bound the work
_SAMPLES_PER_COEFFICIENT = 4  # that a recording must have for a long filter, which would otherwise fit its noise
_RIDGE = 1e-12  # of a matrix's trace, so that a singular one can be inverted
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
        self._primary = stage.primary[REGION]
        self._secondary = stage.secondary[REGION].responses
        path_taps = max(each.shape[-1] for each in (self._primary, self._secondary, stage.references))
        self.long_taps = self._long_taps(stretch)
        self.size = size = 2 * next_fast_len(path_taps + self.long_taps + experiment.latency_samples, real=True)
        self.frequencies = np.fft.rfftfreq(size, 1 / experiment.rate)
        self.gains = power_gains(experiment.weighting, self.frequencies)[:, None, None]
        self._excerpt = excerpt = excerpt_of(experiment, trial, stages, stretch, size)

        # The stretch is replayed with a lead-in that fills the filters, and what follows for a non-causal one.
        first = max(excerpt.stretch.start - size, 0)
        self._inputs = excerpt.inputs[first : excerpt.stretch.stop + size // 2]
        self._stretch = Stretch(excerpt.stretch.start - first, excerpt.stretch.stop - first)
        channels, sources, _ = self._primary.shape
        memory = 8 * channels * (5 * len(self._inputs) + 3 * size * (sources + experiment.scene.reference_count))
        refuse_past_memory(memory, "the loss budget", "use fewer scoring points, sources or taps")
        self._disturbance = convolved(self._primary, self._inputs[:, :sources])
        self._before = self._power(self._disturbance, self._stretch)
        if not self._before > 0:
            raise ValueError("the primary noise is silent where the run is scored; give a signal that sounds there")
        self.references = convolved(stage.references, self._inputs)
        draws = keyed_generator(experiment.seed, "replayed reference noise").standard_normal(self.references.shape)
        self.references += np.sqrt(excerpt.reference_noise) * draws

        inputs, self._averages = excerpt.spectra(size)
        self.signals = self._signals(inputs, size)
        self._path = on_grid(self._secondary, size)
        # Only the channels that the loudspeakers reach matter to a filter.
        reached = on_grid(self._primary[: len(self._secondary)], size)
        self._cross = reached @ inputs[:, :sources] @ adjoint(on_grid(stage.references, size))
        self.gram = adjoint(self._path) @ self._path
        self.gradient = adjoint(self._path) @ self._cross * self.advance(size)
        self._projected_sources = adjoint(self._path) @ reached
        self._source_spectra = inputs[:, :sources, :sources]
        self.regularization = self._regularization(reached)

    def _regularization(self, primary: Array) -> Array:
        density = self.gains[:, 0, 0] * np.einsum("fcs,fcs->f", primary @ self._source_spectra, primary.conj()).real
        emptiness = 1 / (1 + (density / (_EMPTY * density.mean() + TINY)) ** 2)
        powers = np.einsum("frr->fr", self.signals.references).real.mean(axis=0)
        return _EMPTY_BAND_NOISE * emptiness[:, None, None] * np.diag(powers)

    def _long_taps(self, stretch: Stretch) -> int:
        experiment = self.experiment
        for_paths = min(max(self._primary.shape[-1], round(_LONG_DURATION * experiment.rate)), _LONGEST_FOR_PATHS)
        taps = max(_LONG_FACTOR * experiment.taps, for_paths)
        if not is_synthetic(experiment, self.trial):
            taps = min(taps, stretch.stop // (_SAMPLES_PER_COEFFICIENT * experiment.scene.reference_count))
        return max(taps, experiment.taps)

    def advance(self, size: int) -> Array:
        """What the latency makes of a cross-spectrum with the references."""
        return delay(-self.experiment.latency_samples, size)

    def signals_on(self, size: int) -> Signals:
        """As `signals`, on another FFT."""
        return self._signals(self._excerpt.spectra(size)[0], size)

    def _signals(self, inputs: Array, size: int) -> Signals:
        mixing = on_grid(self.stage.references, size)
        primary = on_grid(self.stage.primary[MICROPHONES], size)
        sources = primary.shape[2]
        to_references = inputs @ adjoint(mixing)
        return Signals(
            references=mixing @ to_references + np.diag(self._excerpt.reference_noise),
            cross=primary @ to_references[:, :sources],
            disturbance=traces(primary @ inputs[:, :sources, :sources] @ adjoint(primary)),
        )

    @property
    def upper_share(self) -> float:
        """The share of the primary noise that lies above what the control rate holds."""
        return self._excerpt.upper_power / (self._before + self._excerpt.upper_power)

    @cached_property
    def bound(self) -> float:
        """What no driving signals can remove: in each bin of one long FFT, the part of d outside the range of G."""
        start, stop = self._stretch
        # A window on the disturbance would mix neighbouring frequencies, whose ranges differ.
        signals = self._inputs[max(0, min(start, stop - self.size)) : stop, : self._primary.shape[1]]
        size = 2 * next_fast_len((len(signals) + self._primary.shape[-1]) // 2 + 1, real=True)
        transforms = np.fft.rfft(signals * _faded(len(signals), self.size // 2)[:, None], size, axis=0)
        gains = power_gains(self.experiment.weighting, np.fft.rfftfreq(size, 1 / self.experiment.rate))
        loudspeakers = self._secondary.shape[1]
        gram = np.zeros((len(gains), loudspeakers, loudspeakers), complex)
        gradient = np.zeros((len(gains), loudspeakers, 1), complex)
        total = np.zeros(len(gains))
        for channel, primary in enumerate(self._primary):
            disturbance = np.einsum("sf,fs->f", np.fft.rfft(primary, size), transforms)
            total += np.abs(disturbance) ** 2
            if channel < len(self._secondary):
                path = on_grid(self._secondary[channel : channel + 1], size)
                gram += adjoint(path) * path
                gradient += adjoint(path) * disturbance[:, None, None]
        removed = traces(adjoint(gradient) @ np.linalg.solve(_loaded(gram), gradient))
        return max(float(gains @ (total - removed) / (gains @ total + TINY)), 0.0)

    @cached_property
    def unexplained(self) -> float:
        """What the loudspeakers could remove, but no filter of the references can, not even a non-causal one.

        There are two estimates, and each errs only upwards: that from the spectra if the references lead by a good
        part of a frame, and that from a filter if the filter rings for longer than a frame.
        """
        scales = equalizing_gains(self.signals.references)
        references = _loaded(self.signals.references * scales * scales[:, None])
        predictor = adjoint(np.linalg.solve(references, adjoint(self._cross * scales))) * scales  # S_dx S_xx⁻¹
        return min(self._unexplained_by_spectra(predictor), self._unexplained_by_filter(predictor))

    def _unexplained_by_spectra(self, predictor: Array) -> float:
        projected = self._projected_sources
        whole = projected @ self._source_spectra @ adjoint(projected)
        explained = adjoint(self._path) @ predictor @ (adjoint(self._cross) @ self._path)
        left = traces(np.linalg.solve(_loaded(self.gram), whole - explained))
        removable = traces(np.linalg.solve(_loaded(self.gram), whole))
        gains = self.gains[:, 0, 0]
        share = max(float(gains @ left / (gains @ removable + TINY)), 0.0)
        # Each reference explains the share 1 / averages by chance.
        not_by_chance = 1 - predictor.shape[2] / self._averages
        return (1 - self.bound) * min(share / not_by_chance, 1.0) if not_by_chance > 0 else 1 - self.bound

    def _unexplained_by_filter(self, predictor: Array) -> float:
        lead = self.size // 2
        start, stop = self._stretch
        # Where the signals end with the run, the stretch is moved back, to leave a future.
        missing = max(stop + lead - len(self._inputs), 0)
        stretch = Stretch(max(start - missing, 0), stop - missing)
        if stretch.stop <= stretch.start:
            return 1.0
        responses = -np.linalg.solve(_loaded(self.gram), adjoint(self._path) @ predictor)
        taps = np.moveaxis(np.fft.irfft(responses * delay(lead, self.size), axis=0), 0, -1)
        secondary = convolved(self._secondary, convolved(taps, self.references))[lead:]
        residual = added(self._disturbance[: len(secondary)], secondary)
        share = self._power(residual, stretch) / (self._power(self._disturbance, stretch) + TINY)
        return max(share - self.bound, 0.0)

    def drives(self, filters: Array) -> Array:
        """Of a filter (L, R, tap) behind the latency, as (sample, L)."""
        delayed = np.pad(filters, [(0, 0), (0, 0), (self.experiment.latency_samples, 0)])
        return convolved(delayed, self.references[: self._stretch.stop])

    def share(self, drives: Array) -> float:
        """What these driving signals leave."""
        residual = added(self._disturbance[: len(drives)], convolved(self._secondary, drives))
        share = self._power(residual, self._stretch) / self._before
        return share if np.isfinite(share) else np.inf

    def _power(self, channels: Array, stretch: Stretch) -> float:
        scored = channels[stretch.start : stretch.stop]
        if self.experiment.weighting is None:
            return float(np.vdot(scored, scored)) / len(scored)
        analyser = SpectrumAnalyser(len(scored), self.experiment.rate)
        analyser.add(scored)
        return analyser.spectrum().under(self.experiment.weighting)


def _loaded(matrices: Array) -> Array:
    return matrices + (_RIDGE * traces(matrices) + TINY)[:, None, None] * np.eye(matrices.shape[1])


def _faded(length: int, fade: int) -> Array:
    """A window that is flat but for its ends, so that the moments of a stretch count nearly alike."""
    fade = min(fade, length // 2)
    ramp = np.sin(np.pi / 2 * (np.arange(fade) + 0.5) / max(fade, 1)) ** 2
    return np.concatenate([ramp, np.ones(length - 2 * fade), ramp[::-1]])
