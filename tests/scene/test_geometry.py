import numpy as np
import plain
import pytest
from scenes import paper_scene
from scipy.special import j1, spherical_jn

from quietzone.scene import Ball, Cuboid, Cylinder, Disc, LoudspeakerArray, MicrophoneArray, MonteCarlo, Rectangle


def test_rings_and_scoring_points_are_the_papers():
    scene = paper_scene()
    np.testing.assert_array_equal(scene.microphones.positions, plain.MICROPHONES)
    np.testing.assert_array_equal(scene.loudspeakers.positions, plain.LOUDSPEAKERS)
    np.testing.assert_allclose(scene.scored_points, plain.SCORED, atol=1e-15)


def test_ring_offset_zero_starts_at_the_corner():
    ring = LoudspeakerArray.square_ring(4, 2.0, heights=None, offset=0)
    assert ring.positions.tolist() == [[-1, -1], [1, -1], [1, 1], [-1, 1]]


def test_arrays_join_and_move():
    sphere, grid = MicrophoneArray.sphere(50, 0.4, snr_db=30), MicrophoneArray.grid((3, 2, 1), (1, 2, 0), snr_db=30)
    joined = (sphere + grid).moved((0, 0, 1))
    assert (len(joined), joined.snr_db) == (56, 30)
    np.testing.assert_allclose(np.linalg.norm(joined.positions[:50] - (0, 0, 1), axis=1), 0.4)
    assert joined.positions[-1].tolist() == [0.5, 1, 1]
    with pytest.raises(ValueError, match="snr_db"):
        sphere + grid.replace(snr_db=None)


def mean_of_wave(region, q):
    """The mean of exp(j q·r) over a region at the origin, in closed form."""
    if isinstance(region, Cuboid | Rectangle):
        return np.prod(np.sinc(q * region.size / (2 * np.pi)))
    if isinstance(region, Ball):
        phase = np.linalg.norm(q) * region.radius
        return 3 * spherical_jn(1, phase) / phase
    phase = np.linalg.norm(q[:2]) * region.radius
    return 2 * j1(phase) / phase * (np.sinc(q[2] * region.height / (2 * np.pi)) if len(q) == 3 else 1)


REGIONS = [
    Cuboid((0.6, 0.4, 0.1)),
    Cuboid((1, 1, 0)),
    Ball(0.3),
    Cylinder(0.3, 0.5),
    Cylinder(0.3, 0),
    Rectangle((1, 0.5)),
    Disc(0.5),
]


@pytest.mark.parametrize("region", REGIONS, ids=repr)
@pytest.mark.parametrize("wavenumber", [1, 11, 40])
def test_gauss_rule_integrates_the_product_of_two_waves(region, wavenumber):
    points, weights = region.gauss_rule(wavenumber)
    assert weights.sum() == pytest.approx(region.volume)
    for direction in np.random.default_rng(0).normal(size=(10, region.dimension)):
        q = 2 * wavenumber * direction / np.linalg.norm(direction)
        assert weights @ np.exp(1j * points @ q) / region.volume == pytest.approx(mean_of_wave(region, q), abs=1e-5)


@pytest.mark.parametrize("region", REGIONS, ids=repr)
def test_monte_carlo_is_uniform_and_seeded(region):
    points, weights = MonteCarlo(20_000, seed=3).rule(region, 1)
    q = np.full(region.dimension, 3.0)
    assert region.contains(points).all()
    assert weights @ np.cos(points @ q) / region.volume == pytest.approx(mean_of_wave(region, q), abs=0.015)
    np.testing.assert_array_equal(points, MonteCarlo(20_000, seed=3).rule(region, 5)[0])
    assert not np.array_equal(points, MonteCarlo(20_000, seed=4).rule(region, 1)[0])
