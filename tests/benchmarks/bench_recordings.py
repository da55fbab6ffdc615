"""A long recording of 32 channels at 48 kHz, streamed from one file: the time over that of reading it, and the memory.

Give the minutes as an argument. The default is 2, and an hour needs 11 GB of disk.
"""

import resource
import sys
import tempfile
import time
from pathlib import Path

import numpy as np
import scipy.signal
import soundfile

from quietzone import scene as qs
from quietzone.analysis import evaluate_broadband, summary
from quietzone.control import MultipointControl

RATE, REFERENCES, MICROPHONES, LOUDSPEAKERS = 48_000, 16, 16, 4
LOOP = 10 * RATE  # samples that are repeated, which only the time to write the file depends on


def write(path, minutes):
    generator = np.random.default_rng(0)
    rumble = scipy.signal.butter(2, 300, fs=RATE, output="sos")
    references = scipy.signal.sosfilt(rumble, generator.normal(size=(LOOP, REFERENCES)), axis=0).astype(np.float32)
    mixing = generator.normal(size=(REFERENCES, MICROPHONES)).astype(np.float32) / 4
    samples = np.hstack([references, np.roll(references, RATE // 100, axis=0) @ mixing]) / 2
    with soundfile.SoundFile(path, "w", RATE, samples.shape[1], "PCM_16", format="RF64") as file:
        for _ in range(round(minutes * 60 * RATE / LOOP)):
            file.write(samples)


def timed(name, function, unit=None):
    start = time.perf_counter()
    value = function()
    seconds = time.perf_counter() - start
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3
    print(
        f"{name}: {seconds:.0f} s, {seconds / (unit or seconds):.1f} times the reading; peak {peak:.0f} MB", flush=True
    )
    return value, seconds


def main(minutes):
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder) / "drive.wav"
        write(file, minutes)
        _, reading = timed("reading alone", lambda: sum(map(len, soundfile.blocks(file, 2**14))))
        channels = {"reference_channels": range(REFERENCES), "disturbance_channels": range(REFERENCES, 32)}
        noise, _ = timed("RecordedNoise", lambda: qs.RecordedNoise(file, file, **channels), reading)
        responses = np.random.default_rng(1).normal(size=(MICROPHONES, LOUDSPEAKERS, 64)) * 0.8 ** np.arange(64)
        paths = qs.MeasuredAcoustics(responses, LOUDSPEAKERS, MICROPHONES, 2000)
        scene = paths.scene_by_channel(loudspeakers=range(LOUDSPEAKERS), microphones=range(MICROPHONES), noise=noise)
        results, _ = timed("run", lambda: evaluate_broadband(scene, {"MPC": MultipointControl()}, taps=64), reading)
        print(f"{summary(results).noise_reduction.item():.1f} dB")


if __name__ == "__main__":
    main(float(sys.argv[1]) if len(sys.argv) > 1 else 2)
