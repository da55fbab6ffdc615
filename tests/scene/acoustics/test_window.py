"""A window against its limits for small and large openings, the wall's boundary condition and the balance of power."""

import numpy as np
import pytest
from scenes import error_db

from quietzone import scene as qs
from quietzone.analysis import evaluate
from quietzone.control import Knowledge, MultipointControl

WINDOW = qs.Window(width=0.8, height=0.5)
HEAD_ON = np.array([[-1.0, 0, 0]])
SOURCES = np.array([(-3, 0.5, 0.2), (0.02, 0.1, 0.1), (-0.05, 0.4, 0), (0.001, 0.45, 0)])
RECEIVERS = np.array([(3, 1, 0), (0.1, 0.1, 0.1), (-0.1, 0, 0.1), (0.01, -0.1, 0.05), (0.001, 0.7, 0)])


def test_a_small_square_radiates_by_the_capacitance_of_a_plate():
    points = np.array([(3.0, 0, 0), (1, 2, -2)])
    found = qs.Window(0.02, 0.02).plane_wave_array(HEAD_ON, points, np.array([50.0]))
    assert abs(found).ravel() == pytest.approx(0.3668 * 0.02 / 3, rel=1e-3)


@pytest.mark.parametrize("angle_deg", [0, 40])
def test_a_large_one_transmits_the_power_that_falls_on_it(angle_deg):
    far = qs.Hemisphere(200, count=3000)
    cosine, sine = np.cos(np.radians(angle_deg)), np.sin(np.radians(angle_deg))
    field = qs.Window(2, 1.5).plane_wave_array(np.array([[-cosine, sine, 0]]), far.scoring_points, np.array([1000.0]))
    assert np.mean(abs(field) ** 2) * far.volume == pytest.approx(3 * cosine, rel=0.02)
    assert far.scoring_points[abs(field).argmax()] / 200 == pytest.approx((cosine, -sine, 0), abs=0.05)


@pytest.mark.parametrize("window", [WINDOW, qs.Window(2, 0.3)], ids=["squarish", "slit"])
def test_refining_it_changes_little_even_close_to_the_opening(window):
    coarse, fine = (each.transfer(SOURCES, RECEIVERS, [50, 1000]) for each in (window, window.replace(refinement=2)))
    changes = 20 * np.log10(abs(coarse / fine - 1)).max("frequency").values
    assert changes[:-1].max() < -30
    assert changes[-1, :-1].max() < -30
    assert changes[-1, -1] < -20  # both are a millimetre from the plane


def test_the_wall_is_rigid_and_the_field_is_smooth_through_the_opening():
    def at(x, y):
        return WINDOW.transfer(SOURCES[:3], [(x, y, 0.05)], [400]).values.ravel()

    for side in -1, 1:
        assert error_db(at(side * 0.002, 0.7), at(side * 0.0002, 0.7)) < -70
    step = 0.002
    before, within, after = (at(x, -0.2) for x in (-step, 0, step))
    assert within == pytest.approx(qs.FreeField().transfer(SOURCES[:3], [(0, -0.2, 0.05)], [400]).values.ravel())
    assert error_db(after - within, within - before) < -20


def test_a_source_radiates_the_power_that_its_own_pressure_says():
    """The power through both hemispheres is -Im H(r₀, r₀)/k."""
    source, k = np.array([0.15, 0.2, -0.1]), 2 * np.pi * 300 / 343
    own = WINDOW.transfer([source], [np.add(source, (1e-5, 0, 0))], [300]).item()
    halves = [qs.Hemisphere(300, facing=(x, 0, 0), count=1000) for x in (-1, 1)]
    powers = [(abs(WINDOW.transfer([source], each.scoring_points, [300])) ** 2).mean() * each.volume for each in halves]
    assert float(sum(powers)) == pytest.approx(-own.imag / k, rel=2e-3)


@pytest.mark.parametrize("direction", [(-0.6, 0.48, 0.64), (0.8, 0, -0.6)])
def test_a_plane_wave_is_that_of_a_far_source(direction):
    direction, frequencies = np.array([direction]), np.array([100.0, 700])
    expected = WINDOW.transfer(1e6 * direction, RECEIVERS, frequencies)
    expected /= qs.FreeField().transfer(1e6 * direction, [(0, 0, 0)], frequencies).values
    assert error_db(WINDOW.plane_wave_array(direction, RECEIVERS, frequencies), expected) < -60


def rig(loudspeakers):
    microphones = qs.MicrophoneArray([(0.5, 0, 0), (-0.5, 0.1, 0)])
    return qs.Scene(qs.Hemisphere(3, count=40), microphones, loudspeakers, qs.DiffuseNoise(waves=8), acoustics=WINDOW)


def secondary_path(loudspeakers):
    return Knowledge.from_scene(rig(loudspeakers), 300).secondary_path


def test_a_piston_on_the_wall_stays_on_its_side_however_it_is_turned():
    at = [(0.001, 0.8, 0)]
    tilted = qs.LoudspeakerArray(at, directivity=qs.Piston(0.02), facing=(1, 1, 0))
    assert secondary_path(tilted) == pytest.approx(secondary_path(qs.LoudspeakerArray(at)), rel=0.02)
    assert WINDOW.settled(np.array(at), np.array([(-0.01, 0.81, 0)])).tolist() == [[0.001, 0.81, 0]]


def test_a_cardioid_in_the_opening_is_the_limit_of_one_before_it():
    within, before = (
        secondary_path(qs.LoudspeakerArray([(x, 0.1, 0)], directivity=qs.FirstOrder(), facing=(1, 0, 0)))
        for x in (0, 0.002)
    )
    assert error_db(within, before) < -30


def test_a_hemisphere_integrates_its_surface():
    region = qs.Hemisphere(2, facing=(0, 0, 3), center=(1, 1, 0))
    points, weights = region.gauss_rule(5.0)
    generator = np.random.default_rng(0)
    for each, shares, tolerance in (
        (points, weights, 1e-9),
        (region.scoring_points, None, 1e-3),
        (region.sample(9999, generator), None, 0.03),
    ):
        assert region.contains(each).all()
        assert np.average(each[:, 2] ** 2, weights=shares) == pytest.approx(4 / 3, rel=tolerance)
    assert weights.sum() == pytest.approx(8 * np.pi)
    assert weights @ np.cos(10 * (points[:, 0] - 1)) == pytest.approx(8 * np.pi * np.sin(20) / 20, abs=1e-4)
    assert not region.contains([(1, 1, 1), (1, 1, -2)]).any()
    assert qs.Hemisphere.from_json(region.to_json()) == region
    assert region.rotated(np.diag([1, -1, -1])).scoring_points[:, 2].max() < 0


def test_samples_of_a_hemisphere_have_their_centroid_halfway_to_the_pole():
    samples = qs.Hemisphere(2, facing=(0, 0, 3), center=(1, 1, 0)).sample(9999, np.random.default_rng(0))
    assert samples.mean(axis=0) == pytest.approx((1, 1, 1), abs=0.05)


@pytest.mark.parametrize(
    ("build", "cause"),
    [
        (lambda: qs.Window(600, 0.6), "give both in metres"),
        (lambda: qs.Window(0.6, 0), "height"),
        (lambda: rig(qs.LoudspeakerArray([(0, 0.5, 0)])), r"loudspeaker 0 at .* is in the wall"),
        (lambda: qs.WithScatterers(WINDOW, qs.RigidSphere(0.09, center=(1, 0, 0))), "does not hold in a Window"),
        (
            lambda: evaluate(rig(qs.LoudspeakerArray([(0, 0.4, 0)])), {"a": MultipointControl()}, [1e4]),
            "band of Window",
        ),
        (lambda: WINDOW.impulse_responses(SOURCES, RECEIVERS, sample_rate=48_000), "lower sample_rate"),
        (lambda: qs.Hemisphere(3, facing=(0, 0, 0)), "facing"),
    ],
)
def test_what_cannot_work_is_named(build, cause):
    with pytest.raises(ValueError, match=cause):
        build()
