"""Virtual microphones against the best other method, on rigs that they were not tuned on.

Give the path of `office.npz`, from the RS-MNMF data set, to add the measured office.
"""

import sys
import warnings

import numpy as np
import rigs

from quietzone import control as qc
from quietzone import scene as qs
from quietzone.analysis import evaluate
from quietzone.control.interpolation.temporary_positions import temporary_positions

COUNTS = 4, 12, 30  # for each zone
GROUPS = {
    "20 cabins": (rigs.cabin, range(500, 520), range(30, 251, 44)),
    "15 rooms": (rigs.room, range(500, 515), range(50, 501, 90)),
}
PATHS = {"exact": qs.ExactPath(), "-40 dB": qs.AdditivePathError(-40)}


def levels(scene, frequencies, temporary):
    """For each set of positions: Total, Learned, Remote, Virtual and the bound, in dB."""
    methods = {"Total": qc.TotalKernelControl(), "Learned": qc.LearnedKernelControl()}
    for index, positions in enumerate(temporary):
        methods[f"Remote {index}"] = qc.RemoteMicrophoneControl(positions=positions)
        methods[f"Virtual {index}"] = qc.LearnedKernelControl(virtual_microphones=positions)
    results = evaluate(scene, methods, frequencies, record=[12_000])
    found = results.noise_reduction.mean(["frequency", "iteration", "trial"], skipna=False).values
    return [[*found[:2], *pair, results.bound.mean().item()] for pair in found[2:].reshape(-1, 2)]


def row(labels, found):
    """`found` is (rig, method)."""
    leads = found[:, :3].min(axis=1) - found[:, 3]
    cells = [f"{each:.1f}" for each in (*found.mean(axis=0), leads.mean(), leads.min())]
    print("|", " | ".join([*map(str, labels), *cells]), "|", flush=True)


def simulated():
    for name, (build, seeds, band) in GROUPS.items():
        for source in ("still", "astray"):
            for paths, estimate in PATHS.items():
                found = []
                for seed in seeds:
                    scene = build(seed).replace(path_estimate=estimate)
                    scene = rigs.astray(scene, seed) if source == "astray" else scene
                    found.append(levels(scene, band, [temporary_positions(scene.region, each) for each in COUNTS]))
                for count, of_count in zip(COUNTS, np.swapaxes(found, 0, 1), strict=True):
                    row([name, source, paths, count], of_count)


def office(file):
    """Its 32 receivers stand on a line. Those that were neither kind of microphone are scored."""
    names = {name: name for name in ("sources", "receivers", "sample_rate")}
    measured = qs.MeasuredAcoustics.from_file(file, variable="responses", axes=("receiver", "source", "time"), **names)
    for count in (4, 6, 8):
        permanent = np.linspace(0, 31, count).round().astype(int)
        others = np.setdiff1d(range(32), permanent)
        temporary = others[1::3]
        scene = qs.Scene(
            qs.Cuboid((0.01, 0.93, 0), center=(0, 0.465, 0)),
            qs.MicrophoneArray(measured.receivers[permanent], snr_db=40),
            qs.LoudspeakerArray(measured.sources[:5]),
            qs.NoiseSource(measured.sources[5]),
        )
        scene = measured.nearest_scene(scene)
        scene = scene.replace(scoring_points=measured.receivers[np.setdiff1d(others, temporary)])
        found = levels(scene, range(200, 1001, 50), [measured.receivers[temporary]])
        row(["office", f"{count} microphones", "measured", len(temporary)], np.array(found))


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print("| Rigs | Source | Paths | Temporary | Total | Learned | Remote | Virtual | Bound | Mean lead | Least lead |")
    for file in sys.argv[1:]:
        office(file)
    simulated()
