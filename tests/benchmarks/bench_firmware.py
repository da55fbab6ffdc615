"""The exported C: against a textbook FxLMS for speed, after the source has moved, and over an hour."""

import subprocess
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np
import rigs
from firmware import SOURCES, Board, Plant, compile_c, through
from measuring import report

from quietzone import control as qc
from quietzone import scene as qs
from quietzone.analysis import evaluate_broadband, export_c, summary

STEPS = {f"{step:g}": qc.FxLMSControl(step_size=step) for step in (0.003, 0.01, 0.03, 0.1, 0.3, 1)}
LARGE_CAR = 1  # it has 12 references, 5 loudspeakers and 8 microphones
PATH_TAPS = 256  # of FxLMS's secondary-path estimate


def free_field(seed):
    generator = np.random.default_rng([seed, 7])
    microphones = qs.MicrophoneArray(0.13 * rigs.directions(generator, 10), snr_db=40)
    loudspeakers = qs.LoudspeakerArray(0.9 * rigs.directions(generator, 6))
    return qs.Scene(qs.Ball(0.1, grid=(4, 4, 4)), microphones, loudspeakers, qs.NoiseSource((-2.5, 0.3, 0)))


def cases():
    """The embedded algorithm was tuned on none of these."""
    for seed in (310, 311, 312):
        yield f"free field {seed}", free_field(seed), qc.TotalKernelControl(), (100, 600), 64
        yield f"cabin {seed}", rigs.cabin(seed), qc.LearnedKernelControl(virtual_microphones="auto"), (40, 300), 256
        yield f"room {seed}", rigs.room(seed), qc.LearnedKernelControl(), (60, 400), 256


def speed():
    results = evaluate_broadband(rigs.road_car(LARGE_CAR), {"a": qc.RemoteMicrophoneControl()}, latency=0.003)
    with tempfile.TemporaryDirectory() as folder:
        export_c(results, folder)
        sources = SOURCES / "speed.c", Path(folder, "quietzone.c")
        compile_c("-std=c99", "-O2", f"-DPATH_TAPS={PATH_TAPS}", "-I", folder, *sources, "-o", Path(folder, "speed"))
        ours, denormal, silent, lms = map(float, subprocess.check_output([Path(folder, "speed")]).split())
    report("one sample of the car, FxLMS / ours", f"{1e6 * lms:.0f} / {1e6 * ours:.1f} µs, {lms / ours:.1f}x", "8x")
    report("on denormal inputs, and on silence, over that on noise", f"{denormal / ours:.2f}, {silent / ours:.2f}", "1")


def after_a_move():
    print("dB in the region, 30 to 40 s after the source jumped: fixed, adapting, least squares, the best FxNLMS")
    for name, scene, controller, band, taps in cases():
        settings = {"signal": qs.BandNoise(*band), "taps": taps, "latency": 0.001, "bound": False}
        with tempfile.TemporaryDirectory() as folder:
            export_c(evaluate_broadband(scene, {"a": controller}, duration=10, **settings), folder)
            methods = {"fixed": qc.CompiledControl(folder, adapts=False), "C": qc.CompiledControl(folder)}
        moved = rigs.astray(scene, int(name[-3:]), deviation=0.2)
        found = evaluate_broadband(moved, methods | {"ls": controller} | STEPS, duration=40, **settings)
        fixed, ours, least_squares, *lms = summary(found).noise_reduction.values
        figures = " ".join(f"{each:5.1f}" for each in (fixed, ours, least_squares, np.nanmin(lms)))
        report(name, figures, "within 8 dB of the third, below the fourth")


def an_hour():
    print("dB in the region under path errors of 1 dB and 5°: the best minute, and the worst after it")
    for name, scene, controller, band, taps in list(cases())[:3]:
        erring = scene.replace(path_estimate=qs.GainPhaseError(gain_db=1, phase_deg=5))
        settings = {"signal": qs.BandNoise(*band), "taps": taps, "latency": 0.001, "bound": False}
        with tempfile.TemporaryDirectory() as folder:
            export_c(evaluate_broadband(erring, {"a": controller}, duration=10, **settings), folder)
            board, plant = Board(folder), Plant(scene)
        noise = plant.noise(3600, band)
        disturbance = through(plant.primary, noise)
        disturbance += 0.01 * disturbance.std() * np.random.default_rng(1).normal(size=disturbance.shape)
        levels = []
        for references, heard in zip(np.split(noise, 60), np.split(disturbance, 60), strict=True):
            played = board.run(references, heard, plant.secondary)
            levels.append(plant.reduction(references, played.drives, board.latency, 10))
        report(name, f"{min(levels):.1f}, {max(levels[np.argmin(levels) :]):.1f}", "within 1 dB")


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for part in (speed, after_a_move, an_hour):
        if part.__name__ in sys.argv or len(sys.argv) == 1:
            part()
