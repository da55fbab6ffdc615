"""Scenes and reference tables that many tests share."""

import numpy as np
import pandas as pd
from plain import REFERENCE

from quietzone.control import IndividualKernelControl, MultipointControl, TotalKernelControl
from quietzone.scene import (
    Cuboid,
    LoudspeakerArray,
    MicrophoneArray,
    NoiseSource,
    Perturbation,
    Scene,
    ShoeboxRoom,
    SphericalJitter,
)

FREQUENCIES = range(100, 601, 10)
JITTER = SphericalJitter(radius=0.05, azimuth_deg=6, zenith_deg=3)
REFERENCE_ROOM = ShoeboxRoom(size=(7.0, 6.4, 2.7), origin=(3.9, 3.0, 1.3), absorption=0.6, max_order=27)
PAPER_METHODS = {
    "mpc": MultipointControl(),
    "total_beta0": TotalKernelControl(),
    "total_beta2": TotalKernelControl(beta=2),
    "individual_beta10": IndividualKernelControl(beta=10),
}


class Misled(Perturbation):
    """The source is really at (-2.8, 0.3, 0), wherever the controller was told it is."""

    def draw(self, position, center, generator):
        return np.array([-2.8, 0.3, 0.0])


def paper_scene(snr_db=None, perturbation=None, **changes):
    return Scene(
        region=Cuboid(size=(0.6, 0.6, 0.1), center=(0, 0, 0), grid=(17, 17, 5)),
        microphones=MicrophoneArray.square_ring(24, side=0.6, heights=(-0.05, 0.05), stagger=0.03, snr_db=snr_db),
        loudspeakers=LoudspeakerArray.square_ring(8, side=2.0, heights=(-0.1, 0.1)),
        noise=[NoiseSource((-2.8, 0.3, 0.0), perturbation=perturbation)],
    ).replace(**changes)


def small_scene(snr_db=None, perturbation=None, **changes):
    """No symmetry, and unequal counts, so that a transposed matrix cannot pass."""
    generator = np.random.default_rng(1)
    return Scene(
        region=Cuboid(size=(0.3, 0.24, 0.1), grid=(5, 4, 3)),
        microphones=MicrophoneArray(generator.uniform(-0.2, 0.2, (9, 3)), snr_db=snr_db),
        loudspeakers=LoudspeakerArray(
            LoudspeakerArray.circular_ring(4, 1.0).positions + generator.normal(0, 0.1, (4, 3))
        ),
        noise=[NoiseSource((-2.5, 0.4, 0.1), perturbation=perturbation)],
    ).replace(**changes)


def table(name):
    return pd.read_csv(REFERENCE / f"{name}.csv")


def worst_difference(results, name):
    """The largest difference in dB from a noise reduction table, the bound included."""
    expected = table(name).set_index(["frequency", "iteration"]).to_xarray()
    found = results.isel(trial=0).sel(frequency=expected.frequency, iteration=expected.iteration)
    pairs = [(found.noise_reduction.sel(controller=method), expected[method]) for method in PAPER_METHODS]
    return max(float(abs(a - b).max(skipna=False)) for a, b in [*pairs, (found.bound, expected.bound)])


def error_db(found, expected):
    found, expected = np.asarray(found), np.asarray(expected)
    return 20 * np.log10(np.linalg.norm(found - expected) / np.linalg.norm(expected) + 1e-30)


def final_gap(results):
    return (results.noise_reduction - results.bound).isel(iteration=-1)
