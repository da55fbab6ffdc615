"""Paths from sweeps: their error on simulated takes, their memory, and their band levels on real recordings.

The optional argument is a folder with Impulcifer's demo recordings, as excitation.wav, one-loudspeaker.wav and
two-in-turn.wav.
"""

import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np
import soundfile
from measuring import in_fresh_process, report
from scipy import fft
from sweep_takes import error_db, record, room_paths

from quietzone.scene import MeasuredAcoustics, SceneWarning, write_sweeps

THIRD_OCTAVES = 1000 * 2 ** (np.arange(-15, 14) / 3)  # 31 Hz to 20 kHz


def simulated(folder):
    for rate in 8000, 48_000:
        errors = []
        for seed in range(100, 104):
            generator = np.random.default_rng(seed)
            paths = room_paths(seed, receivers=4, decay=generator.uniform(0.1, 0.5), rate=rate)
            file = write_sweeps(folder / "sweep.wav", sample_rate=rate, duration=2, pause=0.7)
            played = soundfile.read(file)[0]
            options = {"noise": 5e-4, "square": 0.2, "loopback": 0.5, "drift": generator.uniform(-1e-4, 1e-4)}
            takes = [
                record(played, paths[:, [source]], latency=generator.uniform(0, rate), seed=seed + source, **options)
                for source in range(2)
            ]
            measured = MeasuredAcoustics.from_sweeps(takes, file, sources=2, receivers=4, loopback=4)
            errors.append(error_db(measured, paths, (20, min(20_000, 0.45 * rate))))
        report(f"Worst of 32 simulated paths at {rate} Hz", f"{max(errors):.1f} dB", "-40 dB")


def write_large(folder):
    played = soundfile.read(write_sweeps(folder / "sweep.wav"))[0]
    for source in range(2):
        paths = room_paths(source, receivers=32, sources=1, decay=0.4, rate=48_000)
        soundfile.write(folder / f"{source}.wav", record(played, paths, loopback=1, noise=1e-4) / 2, 48_000, "PCM_24")


def read_large(folder):
    takes = [folder / "0.wav", folder / "1.wav"]
    MeasuredAcoustics.from_sweeps(takes, folder / "sweep.wav", sources=2, receivers=32, loopback=32)


def band_levels(response, rate):
    size = 2**19
    power = np.abs(fft.rfft(response, size)) ** 2
    octaves = np.log2(np.maximum(fft.rfftfreq(size, 1 / rate), 1e-3)[:, None] / THIRD_OCTAVES)
    return 10 * np.log10(power @ (np.abs(octaves) < 1 / 6))


def real(folder):
    """The plain deconvolution divides the spectra, and keeps from 10 ms before each peak to 1 s after it."""
    played, rate = soundfile.read(folder / "excitation.wav")
    for name, sources in ("one-loudspeaker.wav", 1), ("two-in-turn.wav", 2):
        take = soundfile.read(folder / name)[0]
        size = len(take) + len(played)
        plain = fft.irfft(fft.rfft(take, size) / fft.rfft(played, size), size)
        with warnings.catch_warnings(action="ignore", category=SceneWarning):
            measured = MeasuredAcoustics.from_sweeps(
                folder / name, folder / "excitation.wav", sources=sources, receivers=1
            )
        responses = measured.impulse_responses(measured.sources, measured.receivers, sample_rate=rate).values[0]
        for source, response in enumerate(responses):
            start = source * len(take) // sources
            peak = start + np.abs(plain[start : start + len(take) // sources]).argmax()
            gaps = band_levels(response, rate) - band_levels(plain[peak - rate // 100 : peak + rate], rate)
            worst = np.abs(gaps).argmax()
            value = f"{abs(gaps[worst]):.2f} dB at {THIRD_OCTAVES[worst]:.0f} Hz"
            report(f"{name}, source {source}: largest gap in a third octave", value, "0.3 dB")


if __name__ == "__main__":
    if len(sys.argv) > 1:
        real(Path(sys.argv[1]))
    with tempfile.TemporaryDirectory() as scratch:
        simulated(Path(scratch))
        in_fresh_process(write_large, Path(scratch))
        report(
            "Memory for 2 takes of 33 channels at 48 kHz", f"{in_fresh_process(read_large, Path(scratch))[1]:.2f} GB"
        )
