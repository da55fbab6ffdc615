"""The signals of a broadband trial: the primary noise, its references, and the sensor noise."""

from collections import Counter
from collections.abc import Iterator
from functools import partial
from itertools import chain
from typing import NamedTuple

import numpy as np

from ...scene import ReferenceSensor
from ...scene.base.checks import Array
from ...scene.base.convolution import Convolver
from ...scene.base.randomness import keyed_generator
from ...scene.references.channels import connected_sensors, internal_model_channels
from ...scene.references.internal_model import LOOP_DELAY
from ...scene.sources.playback import Playback
from ...scene.sources.signals import blocks_of
from .channels import MICROPHONES
from .experiment import BroadbandExperiment
from .rates import Bands, split_blocks
from .recorded_bands import recorded_bands
from .stages import Filter, Stages


class SensorNoise:
    """White noise at `ratio` times the mean power so far, so that no later sound sets the present level."""

    def __init__(self, ratio: float, generator: np.random.Generator) -> None:
        self._ratio = ratio
        self._generator = generator
        self._energy = 0.0
        self._count = 0
        self.power = 0.0

    def add_to(self, block: Array) -> Array:
        if self._ratio == 0:
            return block
        energies = self._energy + np.cumsum(np.mean(block**2, axis=1))
        powers = self._ratio * energies / (self._count + 1 + np.arange(len(block)))
        self._energy = energies[-1]
        self._count += len(block)
        self.power = powers[-1]
        return block + np.sqrt(powers)[:, None] * self._generator.standard_normal(block.shape)


class Disturbance:
    """d at the error microphones, with their sensor noise. All that are made for one trial give the same samples."""

    def __init__(self, experiment: BroadbandExperiment, trial: int, stages: Stages) -> None:
        self._path = stages.switching(lambda stage: filter_of(stage.primary[MICROPHONES], experiment.block_size))
        generator = keyed_generator(experiment.seed, "sensor noise", trial=trial)
        self.noise = SensorNoise(experiment.scene.microphones.noise_ratio, generator)

    def __call__(self, signals: Array) -> Array:
        return self.noise.add_to(self._path(signals))


class _InternalModelChannels:
    """The part of e - Ĝy that the loudspeakers have no share in. The `FeedbackLoop` adds (G - Ĝ)y."""

    def __init__(self, channels: slice, disturbance: Disturbance) -> None:
        self.channels = channels
        self.disturbance = disturbance
        self._waiting = np.zeros((LOOP_DELAY, channels.stop - channels.start))

    def __call__(self, signals: Array) -> Array:
        line = np.vstack([self._waiting, self.disturbance(signals)])
        self._waiting = line[len(signals) :]
        return line[: len(signals)]


class Stride(NamedTuple):
    """Each is (sample, channel)."""

    signals: Array
    inputs: Array  # of the reference paths: the signals, and then what sensors such as tachometers make themselves
    references: Array
    upper: Array  # at the experiment's `audio_rate`: what `signals` lack, if the control rate is lower
    whole: Array  # at the `audio_rate`; like `upper`, it has the inputs of `Stage.wideband_primary`


class Sources:
    """Successive strides of the noise signals of one trial, and of the references that they give."""

    def __init__(self, experiment: BroadbandExperiment, trial: int, stages: Stages) -> None:
        scene = experiment.scene
        signals = experiment.signals
        rate = experiment.sample_rate
        generator = partial(keyed_generator, experiment.seed, trial=trial)
        playbacks = experiment.playbacks(trial)
        if scene.recorded_noise is None:
            self._bands = _played_bands(experiment, playbacks)
        else:
            self._bands = _read_ahead(recorded_bands(experiment, scene.recorded_noise))

        self._sensors = connected_sensors(scene)
        self._sensed = []
        readers: Counter[int] = Counter()
        for number, index in experiment.sensed_signals:
            purpose = f"sensor {index}, reader {readers[index]}" if readers[index] else f"sensor {index}"
            readers[index] += 1
            samples = playbacks[index].chunks(rate)  # the same draws once more
            chunks = self._sensors[number].sensor.chunks(signals[index], samples, rate, generator(purpose))
            assert chunks is not None
            self._sensed.append(_in_strides(experiment, _checked_chunks(chunks, self._sensors[number].sensor)))
        self._to_references = stages.switching(lambda stage: filter_of(stage.references, experiment.block_size))
        self._sensor_noises = [
            SensorNoise(each.noise_ratio, generator(f"reference noise{each.key}")) for each in self._sensors
        ]
        self._internal_model = None
        if (channels := internal_model_channels(scene)) is not None:
            self._internal_model = _InternalModelChannels(channels, Disturbance(experiment, trial, stages))

    @property
    def reference_noise(self) -> Array:
        """The present power of each reference's sensor noise."""
        counts = [each.channel_count for each in self._sensors]
        powers = np.repeat([noise.power for noise in self._sensor_noises], counts)
        if self._internal_model is not None:
            powers[self._internal_model.channels] = self._internal_model.disturbance.noise.power
        return powers

    def next_stride(self) -> Stride:
        signals, upper, whole, sampled = next(self._bands)
        sensed = [next(stream) for stream in self._sensed]
        inputs = np.column_stack([signals, *(each.lower for each in sensed)])
        clean = self._to_references(np.column_stack([sampled, *(each.sampled for each in sensed)]))
        pairs = zip(self._sensors, self._sensor_noises, strict=True)
        references = np.hstack([noise.add_to(clean[:, sensor.channels]) for sensor, noise in pairs])
        if self._internal_model is not None:
            references[:, self._internal_model.channels] = self._internal_model(signals)
        return Stride(signals, inputs, references, upper, whole)


def _played_bands(experiment: BroadbandExperiment, playbacks: list[Playback]) -> Iterator[Bands]:
    """Of each stride, as (sample, signal)."""
    rate, oversampling = experiment.sample_rate, experiment.oversampling
    streams = [_in_strides(experiment, each.chunks(rate, oversampling), oversampling) for each in playbacks]
    gains = np.ones(len(playbacks))
    if experiment.scene.has_levels:  # a source's level is that of a signal of unit power
        gains = np.array([(each.power or 1) ** -0.5 for each in experiment.signals])
    by_band = (zip(*strides, strict=True) for strides in zip(*streams, strict=True))
    return (Bands(*(np.column_stack(band) * gains for band in bands)) for bands in by_band)


def _checked_chunks(chunks: Iterator[Array], sensor: ReferenceSensor) -> Iterator[Array]:
    for chunk in chunks:
        if np.ndim(chunk) != 1 or np.iscomplexobj(chunk) or not np.isfinite(chunk).all():
            name = f"{type(sensor).__name__}.chunks"
            raise ValueError(f"{name} gave NaN, complex values or several channels; yield finite, real 1-D arrays")
        yield chunk


def _in_strides(experiment: BroadbandExperiment, chunks: Iterator[Array], oversampling: int = 1) -> Iterator[Bands]:
    """The bands of each stride. `oversampling` is that of the chunks."""
    factor = experiment.factor * oversampling
    if factor > 1:
        stream = split_blocks(chunks, experiment.stride, factor, experiment.scored_band[1] / experiment.rate)
    else:
        stream = (Bands(each, each[:0], each, each) for each in blocks_of(chunks, experiment.stride))
    return _read_ahead(stream)


def _read_ahead(stream: Iterator[Bands]) -> Iterator[Bands]:
    """Reading one stride ahead shows a bad signal before the long set-up of a run."""
    return chain(iter([next(stream)]), stream)


def filter_of(responses: Array, block_size: int) -> Filter:
    if responses.shape[-1] > 1:
        return Convolver(responses, block_size)
    # Without an FFT's rounding, silence stays silence.
    return lambda inputs: inputs @ responses[..., 0].T
