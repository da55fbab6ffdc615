"""A `RecordedNoise` in the bands of `rates.py`, with all channels read at once."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from ...scene import RecordedNoise
from ...scene.sources.resampling import Output, Queue, resampled
from .experiment import BroadbandExperiment
from .rates import Bands, lower_gain, sampling_gain, upper_gain


def recorded_bands(experiment: BroadbandExperiment, noise: RecordedNoise) -> Iterator[Bands]:
    """Of each stride, as (sample, signal) at unit power. `upper` and `whole` hold only the disturbances."""
    size = experiment.stride
    powers = noise.powers
    gains = np.where(powers > 0, powers, 1) ** -0.5
    blocks = (block * gains for block in noise._blocks())
    microphones = slice(noise.reference_count, None)
    if experiment.plays_recording_as_it_is:
        queue = Queue(blocks)
        while True:
            block = queue.take(size)
            block = np.pad(block, [(0, size - len(block)), (0, 0)])
            yield Bands(block, block[:0, microphones], block[:, microphones], block)

    factor = experiment.audio_factor
    top = min(experiment.scored_band[1] / experiment.rate, factor / 2)
    outputs = [
        Output(1, lower_gain),
        Output(factor, partial(upper_gain, top=top), microphones),
        Output(factor, np.ones_like, microphones),
        Output(1, sampling_gain),
    ]
    frames = resampled(blocks, noise.sample_rate, experiment.rate, outputs)
    waiting = next(frames)
    lengths = [size * each.factor for each in outputs]
    while True:
        while len(waiting[0]) < size:
            waiting = [np.concatenate(pair) for pair in zip(waiting, next(frames), strict=True)]
        yield Bands(*(each[:length] for each, length in zip(waiting, lengths, strict=True)))
        waiting = [each[length:] for each, length in zip(waiting, lengths, strict=True)]
