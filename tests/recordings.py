"""A small rig as its owner would have it: measured paths, and a recording with control off. Made with SciPy alone."""

from functools import cache
from typing import NamedTuple

import numpy as np
import scipy.signal
from sounds import Samples

from quietzone import scene as qs

ROOM = qs.ShoeboxRoom((2.6, 1.5, 1.2), (0, 0, 0), rt60=0.08, max_order=4)
LOUDSPEAKERS = np.array([(1.0, 0.05, 0.7), (1.5, 1.45, 0.6), (1.7, 0.3, 1.1)])
MICROPHONES = np.array([(1.1, 0.3, 1.0), (1.35, 0.3, 0.8), (1.1, 0.55, 0.8), (1.35, 0.55, 1.0)])
EARS = np.array([(1.2, 0.36, 0.9), (1.23, 0.5, 0.9)])
RECEIVERS = np.vstack([MICROPHONES, EARS])
SOURCES = np.array([(0.1, 0.3, 0.3), (0.15, 1.2, 0.4)])
BAND = 60, 300
SNR_DB = 25


class Rig(NamedTuple):
    paths: qs.MeasuredAcoustics
    references: np.ndarray
    disturbances: np.ndarray
    sample_rate: int
    signals: np.ndarray  # of the sources

    def noise(self, **options):
        return qs.RecordedNoise(self.references, self.disturbances, self.sample_rate, **options)

    def scene(self, noise=None, **options):
        channels = {"loudspeakers": [0, 1, 2], "microphones": [0, 1, 2, 3]}
        return self.paths.scene_by_channel(noise=noise or self.noise(), **channels | options)


def simulated(rig):
    """The scene that was recorded, with the same signals, for runs at 2 kHz."""
    signals = scipy.signal.resample_poly(rig.signals, 2000, rig.sample_rate, window=("kaiser", 10))
    return qs.Scene(
        qs.Points(EARS),
        qs.MicrophoneArray(MICROPHONES),
        qs.LoudspeakerArray(LOUDSPEAKERS),
        [qs.NoiseSource(at, signal=Samples(each)) for at, each in zip(SOURCES, signals.T, strict=True)],
        acoustics=ROOM,
        references=qs.DirectReference(snr_db=SNR_DB),
    )


def convolved(responses, signals):
    """(receiver, source, tap) with (time, source)."""
    outputs = [scipy.signal.oaconvolve(each.T, signals, axes=0).sum(axis=1) for each in responses]
    return np.column_stack(outputs)[: len(signals)]


@cache
def recorded(sample_rate=2000, duration=12, has_positions=True):
    generator = np.random.default_rng(5)
    count = round(duration * sample_rate)
    band_pass = scipy.signal.firwin(sample_rate // 2 + 1, BAND, pass_zero=False, fs=sample_rate)[:, None]
    signals = scipy.signal.oaconvolve(generator.normal(size=(count + sample_rate, 2)), band_pass, axes=0)
    signals = signals[: count + sample_rate] / signals.std()
    disturbances = convolved(ROOM.impulse_responses(SOURCES, RECEIVERS, sample_rate=sample_rate), signals)
    # As dense as that of the simulated scene at 2 kHz.
    hiss = 10 ** (-SNR_DB / 20) * np.sqrt(sample_rate / 2000) * generator.normal(size=signals.shape)
    responses = ROOM.impulse_responses(LOUDSPEAKERS, RECEIVERS, sample_rate=4000)
    layout = (LOUDSPEAKERS, RECEIVERS) if has_positions else (3, 6)
    paths = qs.MeasuredAcoustics(responses, *layout, 4000, latency=0)
    return Rig(paths, (signals + hiss)[-count:], disturbances[-count:], sample_rate, signals[-count:])
