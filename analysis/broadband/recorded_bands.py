"""A `RecordedNoise` in the bands of `rates.py`, with all channels read at once."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from ...scene import RecordedNoise
from ...scene.base.checks import Array
from ...scene.sources.resampling import Output, Queue, resampled
from .experiment import BroadbandExperiment
from .rates import Bands, lower_gain, sampling_gain, upper_gain


def recorded_bands(experiment: BroadbandExperiment, noise: RecordedNoise) -> Iterator[Bands]:
    """Of each stride, as (sample, signal). At the audio rate only the disturbances are needed, so the rest are 0."""
    size = experiment.stride
    if experiment.plays_recording_as_it_is:
        queue = Queue(noise._blocks())
        while True:
            block = queue.take(size)
            block = np.pad(block, [(0, size - len(block)), (0, 0)])
            yield Bands(block, block[:0], block, block)

    factor = experiment.audio_factor
    microphones = slice(noise.reference_count, None)
    top = min(experiment.scored_band[1] / experiment.rate, factor / 2)
    outputs = [
        Output(1, lower_gain),
        Output(factor, partial(upper_gain, top=top), microphones),
        Output(factor, np.ones_like, microphones),
        Output(1, sampling_gain),
    ]
    waiting: list[list[Array]] = [[] for _ in outputs]
    for pieces in resampled(noise._blocks(), noise.sample_rate, experiment.rate, outputs):
        waiting = [[*held, piece] for held, piece in zip(waiting, pieces, strict=True)]
        while sum(map(len, waiting[0])) >= size:
            bands = []
            for held, output in zip(waiting, outputs, strict=True):
                samples = np.concatenate(held)
                band = np.zeros((size * output.factor, noise.components))
                band[:, output.channels] = samples[: len(band)]
                held[:] = [samples[len(band) :]]
                bands.append(band)
            yield Bands(*bands)
