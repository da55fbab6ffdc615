"""The limit on added sound and the penalty against spillover meet the conditions that define them."""

import numpy as np
import pytest
from scipy.optimize import minimize

from quietzone import control as qc
from quietzone import scene as qs
from quietzone.control.broadband import added_sound, spillover
from quietzone.control.broadband.frequency_grid import FrequencyGrid
from quietzone.scene.base.weightings import weighting


@pytest.fixture(scope="module")
def grid():
    scene = qs.Scene(
        qs.Points([(0, 0, 0)]),
        qs.MicrophoneArray([(0, 0, 0)]),
        qs.LoudspeakerArray([(-1, 0, 0)]),
        qs.NoiseSource((-3, 0, 0)),
    )
    return FrequencyGrid(qc.BroadbandKnowledge.from_scene(scene, taps=16, max_frequency=600))


@pytest.mark.parametrize("is_cost_of_region", [False, True])
@pytest.mark.parametrize("load", [0.8, 1.25])
def test_a_band_may_rise_by_a_share_of_the_noise_and_a_credit_for_what_others_gain(grid, load, is_cost_of_region):
    """Control removes 90 % of a tone at 100 Hz, and adds sound at 500 Hz. The powers here are A-weighted."""
    allowed = added_sound.TUNING.share + is_cost_of_region * added_sound.TUNING.credit * 0.9
    bins = np.searchsorted(grid.frequencies, [100, 500])
    disturbance, change = np.zeros((2, len(grid.frequencies)))
    disturbance[bins] = [1, 0] / weighting("A", grid.frequencies[bins])
    change[bins] = [-0.9, load * allowed] / weighting("A", grid.frequencies[bins])
    limit = added_sound.AddedSoundLimit(grid, is_cost_of_region=is_cost_of_region)
    limit.adjust(change, disturbance)
    assert (limit.gains(disturbance)[bins] > 0).tolist() == [False, load > 1]


def test_the_spillover_penalty_leads_to_the_minimum_of_its_rate_of_exchange(grid):
    """The third microphone is out of reach, and the second loudspeaker is weak."""
    path = np.array([[1, 0], [0, 0.2], [0, 0]])
    disturbance = np.array([1, 1, 0.7])
    gram, power = path.T @ path, disturbance @ disturbance
    eigenvalues = np.linalg.eigvalsh(gram)
    scale = eigenvalues.mean() * eigenvalues.var() / np.mean(eigenvalues**2)

    def residual(drives):
        return np.sum((disturbance + path @ drives) ** 2)

    def cost(drives):
        return np.log(residual(drives)) + spillover.TUNING.exchange_rate * np.log(power + scale * drives @ drives)

    bins = np.ones(len(grid.frequencies))
    penalty = spillover.SpilloverPenalty(grid, bins[:, None, None] * gram)
    for _ in range(60):
        drives = -np.linalg.solve(gram + penalty.values[100] * np.eye(2), path.T @ disturbance)
        penalty.adjust(bins * (residual(drives) - power), bins * (drives @ drives), bins * power)
    np.testing.assert_allclose(drives, minimize(cost, np.zeros(2)).x, rtol=1e-3)
