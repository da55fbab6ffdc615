"""The learned kernel against the better of MPC and Total, on rigs that it was not tuned on."""

import warnings

import numpy as np
import rigs

from quietzone import control as qc
from quietzone.analysis import evaluate, summary

METHODS = {
    "MPC": qc.MultipointControl(),
    "Total": qc.TotalKernelControl(),
    "Learned": qc.LearnedKernelControl(),
    "Calibrated": qc.LearnedKernelControl(calibration=qc.SelfCalibration()),
    "Remote": qc.RemoteMicrophoneControl(),
}
GROUPS = {
    "the car": ([rigs.car()], rigs.CABIN_BAND),
    "30 cabins": ([rigs.cabin(seed) for seed in range(100, 130)], rigs.CABIN_BAND),
    "30 rooms": ([rigs.room(seed) for seed in range(100, 130)], rigs.ROOM_BAND),
    "10 rooms, 40 microphones all round": ([rigs.surrounded(seed) for seed in range(100, 110)], rigs.ROOM_BAND),
    "10 rooms, one flat ring": ([rigs.flat_ring(seed) for seed in range(100, 110)], rigs.ROOM_BAND),
    "15 cabins, with tolerances": (
        [rigs.with_tolerance(rigs.cabin(seed)) for seed in range(130, 145)],
        rigs.CABIN_BAND,
    ),
    "15 rooms, with tolerances": ([rigs.with_tolerance(rigs.room(seed)) for seed in range(130, 145)], rigs.ROOM_BAND),
}

warnings.simplefilter("ignore")
print("| Rigs |", " | ".join(METHODS), "| Bound | Mean lead | Least lead | Behind in |\n|" + "---|" * 10)
for name, (scenes, band) in GROUPS.items():
    runs = [evaluate(scene, METHODS, band, record=[12_000]) for scene in scenes]
    levels = np.array([[*summary(run).noise_reduction.values, run.bound.mean()] for run in runs])
    leads = levels[:, :2].min(axis=1) - levels[:, 2]
    cells = [f"{each:.1f}" for each in (*levels.mean(axis=0), leads.mean(), leads.min())]
    print(f"| {name} |", " | ".join(cells), f"| {np.count_nonzero(leads < 0)} |", flush=True)
