"""Simulated takes of a sweep measurement, whose true paths are known."""

import numpy as np
from scipy import signal

RATE = 8000


def sweep(duration=1.0, low=30, high=3600, method="logarithmic", rate=RATE):
    times = np.arange(round(duration * rate)) / rate
    return 0.5 * signal.chirp(times, low, duration, high, method, phi=-90) * signal.windows.tukey(len(times), 0.02)


def room_paths(seed=0, receivers=3, sources=2, decay=0.15, rate=RATE):
    """(receiver, source, time): a direct sound of either sign, and reverberation that falls 60 dB in `decay` s."""
    generator = np.random.default_rng(seed)
    taps = round(1.2 * decay * rate)
    paths = np.zeros((receivers, sources, taps))
    for path in paths.reshape(-1, taps):
        delay = generator.integers(rate // 800, rate // 130)
        tail = np.arange(taps - delay)
        path[delay:] = generator.normal(size=len(tail)) * 10 ** (-3 * tail / (decay * rate)) * 2 / np.sqrt(rate)
        path[delay] = generator.choice([-1, 1]) * generator.uniform(0.2, 0.4)
    return paths


def record(drives, paths, *, latency=0.0, noise=1e-5, square=0.0, drift=0.0, loopback=None, tail=2000, seed=0):
    """(time, channel) for drives (time, source). `loopback` is the gain of a last channel; `latency` is in samples."""
    drives = drives.reshape(len(drives), -1)
    sounds = drives
    if square:
        # A loudspeaker distorts after the converter, so its harmonics do not alias.
        fine = signal.resample(drives, 2 * len(drives))
        sounds = drives + square * signal.resample(fine**2, len(drives))
    channels = [signal.fftconvolve(sounds, row.T, axes=0).sum(axis=1) for row in paths]
    if loopback:
        channels.append(np.pad(loopback * drives.sum(axis=1), (0, paths.shape[-1] - 1)))
    take = np.pad(np.array(channels), [(0, 0), (int(latency), tail)])
    if drift or latency % 1:
        # The Fourier series of the take, evaluated on the recorder's clock.
        size = take.shape[1]
        spectrum = np.fft.rfft(take) * np.exp(-2j * np.pi * np.fft.rfftfreq(size) * (latency % 1))
        spectrum[:, 0] /= 2
        take = 2 / size * signal.czt(spectrum, size, np.exp(2j * np.pi / size / (1 + drift))).real
    return take.T + noise * np.random.default_rng(seed).normal(size=take.T.shape)


def error_db(measured, paths, band=(40, 3200), delays=0.0):
    """Of the worst path, relative to its energy in the band. The true paths are taken `delays` samples later."""
    rate = measured.sample_rate
    frequencies = np.geomspace(*band, 300)
    found = measured.transfer(measured.sources, measured.receivers, frequencies)
    angles = 2 * np.pi * frequencies / rate
    true = np.einsum("rst,ft->frs", paths, np.exp(-1j * np.outer(angles, np.arange(paths.shape[-1]))))
    true = true * np.exp(-1j * angles[:, None, None] * delays)
    return 10 * np.log10(
        np.max(np.sum(np.abs(np.asarray(found) - true) ** 2, axis=0) / np.sum(np.abs(true) ** 2, axis=0))
    )
