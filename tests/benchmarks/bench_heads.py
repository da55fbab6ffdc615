"""A tracked head between its identified positions, against one that stays still, on headrests drawn at random.

The head is identified every 5 cm, with path errors of -40 dB, and goes to a place at least 1.5 cm from all of those.
The tracker errs by 1 mm. The target is the still head's level, or the bound at the new place if that is worse.
"""

import itertools
import warnings

import numpy as np

from quietzone import control as qc
from quietzone import scene as qs
from quietzone.analysis import evaluate, evaluate_broadband

FREQUENCIES = [100, 200, 300, 400, 500]
RIGS = 6
STEPS = (-0.05, 0.0, 0.05)
GRIDS = {
    "line": [(x, 0, 0) for x in STEPS],
    "plane": [(x, y, 0) for x, y in itertools.product(STEPS, STEPS)],
    "space": list(itertools.product(STEPS, repeat=3)),
}
HEAD = qs.RigidSphere(0.09)
SIDES = {"left": 1, "right": -1}
REMOTE = qc.RemoteMicrophoneControl()


def headrest(generator, noise):
    """Two or four loudspeakers, and six or eight microphones, all clear of the head wherever it goes."""

    def beside(count, lowest, highest):
        return [generator.uniform(lowest, highest) * (1, y, 1) for y in SIDES.values() for _ in range(count)]

    acoustics = qs.FreeField()
    direction = generator.standard_normal(3)
    source = qs.NoiseSource(2 * direction / np.linalg.norm(direction))
    if noise == "diffuse":
        source = qs.DiffuseNoise(waves=24)
    elif noise == "cabin":
        size = generator.uniform((2.4, 1.4, 1.2), (3.0, 1.7, 1.4))
        acoustics = qs.ShoeboxRoom(size, size * (0.45, 0.35, 0.65), rt60=0.06)
        source = qs.NoiseSource(generator.uniform((0.9, -0.3, -0.6), (1.2, 0.6, -0.3)))
    zones = {name: qs.Ball(0.025, center=(0, 0.1 * y, 0), grid=(5, 5, 5)) for name, y in SIDES.items()}
    return qs.Scene(
        qs.Points(HEAD.surface([(0, 1, 0), (0, -1, 0)])) if noise == "ears" else qs.Zones(zones),
        qs.MicrophoneArray(beside(generator.integers(3, 5), (-0.12, 0.18, -0.1), (0.08, 0.22, 0.1)), snr_db=40),
        qs.LoudspeakerArray(beside(generator.integers(1, 3), (-0.22, 0.2, -0.08), (-0.14, 0.28, 0.08))),
        source,
        acoustics=qs.WithScatterers(acoustics, HEAD),
        path_estimate=qs.AdditivePathError(-40),
        zones_on_head=True,
    )


def between(generator, grid):
    grid = np.array(grid)
    while True:
        place = generator.uniform(grid.min(axis=0), grid.max(axis=0))
        if np.linalg.norm(grid - place, axis=1).min() > 0.015:
            return place


def tonal(scene):
    def levels(controllers):
        results = evaluate(scene, controllers, FREQUENCIES, iterations="steady")
        return results.noise_reduction.values.reshape(len(controllers), -1), results.bound.values.ravel()

    return levels


def broadband(scene):
    def levels(controllers):
        results = evaluate_broadband(scene, controllers, signal=qs.BandNoise(100, 500), duration=4, interval=1, taps=64)
        return results.noise_reduction.isel(time=-1).values.reshape(-1, 1), results.causal_bound.values.ravel()

    return levels


def row(title, run, noise, grid, rigs=RIGS):
    found = []
    for number in range(rigs):
        generator = np.random.default_rng([number, *title.encode(), len(GRIDS[grid])])
        scene = headrest(generator, noise)
        move = qs.RoomChange.moving_head(scene.acoustics, by=between(generator, GRIDS[grid]), start=2000)
        tracked = REMOTE.replace(tracking=qc.HeadTracking(GRIDS[grid], error=0.001, delay=100))
        (still,), _ = run(scene)({"still": REMOTE})
        (untracked, tracked), bound = run(scene.replace(room_changes=move))({"untracked": REMOTE, "tracked": tracked})
        found.append([still, untracked, tracked, tracked - np.maximum(still, bound)])
    still, untracked, tracked, excess = np.moveaxis(found, 1, 0)
    means = " | ".join(f"{each.mean():.1f}" for each in (still, untracked, tracked))
    print(f"| {title} | {grid} | {means} | {excess.max():.1f} | {np.sum(excess <= 3)} of {excess.size} |", flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print(
        "| Noise | Positions | Still | Untracked | Tracked | Worst over the target | Within 3 dB |\n" + "|---" * 7 + "|"
    )
    for grid in GRIDS:
        row("Diffuse", tonal, "diffuse", grid)
    for grid in GRIDS:
        row("One source", tonal, "source", grid)
    row("One source in a cabin", tonal, "cabin", "plane", rigs=3)
    row("One source, 100 to 500 Hz band", broadband, "source", "line", rigs=3)
    row("One source, scored at two points", tonal, "ears", "line")
