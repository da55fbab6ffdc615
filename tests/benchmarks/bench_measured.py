"""A synthetic folder with the shape of MeshRIR's 32-source set. It needs 3.7 GB of disk."""

import tempfile
from pathlib import Path

import numpy as np
from measuring import in_fresh_process, report, seconds
from scenes import FREQUENCIES, PAPER_METHODS

from quietzone import scene as qs
from quietzone.analysis import evaluate, evaluate_broadband

TICKS = np.linspace(-0.5, 0.5, 21)
RECEIVERS = np.array([(x, y, 0) for x in TICKS for y in TICKS])
SOURCES = qs.LoudspeakerArray.square_ring(16, 2.0, heights=(-0.2, 0.2)).positions


def write(folder):
    np.save(folder / "pos_mic.npy", RECEIVERS)
    np.save(folder / "pos_src.npy", SOURCES)
    for index, receiver in enumerate(RECEIVERS):
        responses = qs.FreeField().impulse_responses(SOURCES, [receiver], sample_rate=48_000, taps=1024).values[0]
        np.save(folder / f"ir_{index}.npy", np.pad(responses, ((0, 0), (0, 32_768 - 1024))))


def measured_scene(folder):
    wanted = qs.Scene(
        region=qs.Cuboid((1.0, 1.0, 0.0)),
        microphones=qs.MicrophoneArray.square_ring(40, 1.0, heights=0.0),
        loudspeakers=qs.LoudspeakerArray(SOURCES[1:]),
        noise=qs.NoiseSource(SOURCES[0]),
    )
    return qs.MeasuredAcoustics.from_meshrir(folder).nearest_scene(wanted)


def tonal(folder):
    return seconds(lambda: evaluate(measured_scene(folder), PAPER_METHODS, FREQUENCIES))


def broadband(folder):
    return seconds(lambda: evaluate_broadband(measured_scene(folder), {"mpc": PAPER_METHODS["mpc"]}, taps=128))


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        write(Path(folder))
        for name, run in (("4 methods at 51 frequencies", tonal), ("30 s of broadband control", broadband)):
            time, peak = in_fresh_process(run, folder)
            report(f"read and run {name}: time, peak memory", f"{time:.0f} s, {peak:.2f} GB", "1 GB")
