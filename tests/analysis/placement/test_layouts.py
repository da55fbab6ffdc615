"""Choosing a layout."""

import itertools

import numpy as np
import pytest
import rigs
from designs import all_layouts, arguments, jittered, level, placed, small_case, trim
from scenes import small_scene
from scipy.spatial.distance import cdist, pdist

from quietzone import scene as qs
from quietzone.analysis import optimize_layout
from quietzone.analysis.placement import designer, layouts
from quietzone.analysis.placement.spacing import packing
from quietzone.control import MultipointControl
from quietzone.scene.base.threads import one_core

pytestmark = pytest.mark.filterwarnings("error")
RING, SPHERE = qs.LoudspeakerArray.circular_ring(24, 1.0), qs.MicrophoneArray.sphere(30, 0.25)
BOTH = {"loudspeaker_candidates": RING, "microphone_candidates": SPHERE}
ROOM = qs.ShoeboxRoom((6, 5, 3), (3, 2.4, 1.2), absorption=0.5, max_order=2)
BAND = [200, 400]


def quick(scene, frequencies=BAND, **options):
    return optimize_layout(scene, frequencies, **{"finalists": 1} | options)


def measured(sources, receivers):
    transfer = ROOM.transfer(sources, receivers, BAND)
    return qs.MeasuredAcoustics.from_transfer(transfer, sources, receivers, BAND)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [101, 103, 105])
def test_small_cases_are_within_half_a_decibel_of_exhaustive_search(seed):
    scene, frequencies, wanted = small_case(seed)
    levels = [level(each, frequencies, iterations=500) for each in all_layouts(scene, wanted)]
    found = optimize_layout(scene, frequencies, progress=False, **arguments(wanted))
    assert level(found, frequencies, iterations=500) < min(levels) + 0.5 < np.median(levels)


@pytest.mark.parametrize("seed", range(110, 116))
def test_the_search_alone_finds_the_best_layout_for_multipoint_control(seed):
    scene, frequencies, wanted = small_case(seed)
    scene, plain = scene.replace(acoustics=qs.FreeField()), MultipointControl(effort_penalty=1e-4)

    def plain_level(each):
        sources = np.vstack([each.loudspeakers.positions, each.source_positions()])
        heard, true = (
            each.acoustics.transfer(sources, at, frequencies).values for at in (each.microphones, each.scored_points)
        )
        gram = heard[..., :-1].conj().swapaxes(1, 2) @ heard
        ridge = 1e-4 * np.linalg.norm(gram[..., :-1], 2, axis=(1, 2))[:, None, None] * np.eye(len(sources) - 1)
        left = true[..., -1:] - true[..., :-1] @ np.linalg.solve(gram[..., :-1] + ridge, gram[..., -1:])
        return np.mean(20 * np.log10(np.linalg.norm(left, axis=(1, 2)) / np.linalg.norm(true[..., -1], axis=1)))

    found = quick(scene, frequencies, controller=plain, source_spread=0, **arguments(wanted))
    assert plain_level(found) < min(map(plain_level, all_layouts(scene, wanted))) + 0.5


@pytest.mark.slow
def test_a_car_gains_from_its_microphones_alone():
    scene = rigs.with_tolerance(rigs.cabin(200))
    scene = scene.replace(acoustics=scene.acoustics.replace(max_order=12))
    better = quick(scene, rigs.CABIN_BAND, microphone_candidates=trim(scene))
    assert better.loudspeakers == scene.loudspeakers
    assert (better.microphones.snr_db, better.microphones.tolerance) == (40, scene.microphones.tolerance)
    before, after = (level(jittered(each, 0.01), [60, 120, 180, 240], trials=2) for each in (scene, better))
    assert after < before - 4


def azimuths(scene):
    x, y, _ = scene.loudspeakers.positions.T
    return sorted(np.degrees(np.arctan2(y, x)).round() % 360)


@pytest.mark.parametrize(
    "noise",
    [
        [qs.NoiseSource((-3, 0, 0)), qs.NoiseSource((0, 3, 0))],
        [qs.PlaneWave((-1, 0, 0)), qs.PlaneWave((0, 1, 0))],
        qs.NoiseSource((-3, 0, 0), motion=qs.Move((0, 3, 0), start=100)),
    ],
    ids=["two sources", "two waves", "one that moves"],
)
def test_each_direction_of_the_noise_gets_a_loudspeaker(noise):
    scene = small_scene(noise=noise, microphones=SPHERE)
    assert azimuths(optimize_layout(scene, [500], loudspeakers=2, loudspeaker_candidates=RING, finalists=4)) == [
        90,
        180,
    ]


def test_the_zone_that_counts_gets_the_microphones():
    parts = {"left": qs.Ball(0.08, center=(0, 0.4, 0)), "right": qs.Ball(0.08, center=(0, -0.4, 0))}
    spots = qs.MicrophoneArray.around(qs.Zones(parts), 0.05, spacing=0.1)
    for ignored, side in ("left", -1), ("right", 1):
        scene = small_scene(region=qs.Zones(parts, weights={ignored: 0}))
        found = quick(scene, microphones=8, microphone_candidates=spots).microphones
        assert np.count_nonzero(side * found.positions[:, 1] > 0) >= 6


@pytest.mark.slow
def test_a_loudspeaker_on_the_nominal_source_is_not_trusted():
    scene = small_scene(noise=qs.NoiseSource((-1.2, 0, 0)), microphones=SPHERE)
    spots = RING + qs.LoudspeakerArray(
        [(-1.2 + 0.012 * x, 0.012 * y, 0) for x, y in ((1, 0), (-1, 0), (0, 1), (0, -1))]
    )
    exact, robust = (
        quick(scene, loudspeakers=3, loudspeaker_candidates=spots, source_spread=spread) for spread in (0, 0.2)
    )
    assert level(jittered(robust, 0.2), BAND, trials=12) < level(jittered(exact, 0.2), BAND, trials=12) - 1


@pytest.mark.slow
def test_good_microphones_are_preferred_to_poor_ones_beside_them():
    poor = SPHERE.moved((0, 0, 0.002)).replace(tolerance=qs.Tolerance(gain_db=6, phase_deg=40))
    found = quick(small_scene(), microphone_candidates=poor + SPHERE).microphones
    assert sum(each is None for each in found.each("tolerance")) >= 8


@pytest.mark.parametrize(("phase_deg", "is_preferred"), [(4.5, True), (9.5, False)])
def test_a_radian_of_phase_tolerance_costs_as_much_as_a_neper_of_gain(phase_deg, is_preferred):
    """Either is a relative error of that size in the pressure at the region's centre, so 1 dB is worth 6.6°."""
    phase, gain = qs.Tolerance(phase_deg=phase_deg), qs.Tolerance(gain_db=1)
    candidates = qs.MicrophoneArray([(0, 0, 0), (0, 0, 1e-4)], tolerance=[phase, gain])
    found = quick(small_scene(), microphones=10, fixed_microphones=range(9), microphone_candidates=candidates)
    assert found.microphones.each("tolerance")[-1] == (phase if is_preferred else gain)


def test_a_higher_price_buys_less_effort():
    scene, spots = small_scene(microphones=SPHERE), qs.LoudspeakerArray([(-0.7, 0, 0), (-2.4, 0.39, 0.1), (0, 0.6, 0)])
    cheap, dear = (
        quick(scene, loudspeakers=1, loudspeaker_candidates=spots, controller=MultipointControl(effort_penalty=price))
        for price in (1e-6, 1)
    )
    assert (cheap.loudspeakers, dear.loudspeakers) == (spots.take([1]), spots.take([0]))


@pytest.mark.parametrize("seed", range(6))
@pytest.mark.slow
def test_every_limit_holds(seed):
    generator, scene = np.random.default_rng(seed), small_scene(40)
    wall = qs.Ball(0.5, center=rigs.directions(generator, 1)[0] * 0.7)
    spacing = {"loudspeakers": generator.uniform(0.2, 0.6), "microphones": generator.uniform(0.05, 0.2)}
    limits = {"min_spacing": spacing, "keep_out": wall, "fixed_loudspeakers": [2], "fixed_microphones": [(0, 0, 0.5)]}
    found = quick(scene, loudspeakers=5, microphones=6, finalists=1 + seed % 2 * 5, seed=seed, **BOTH, **limits)
    assert found.loudspeakers.take([0]) == scene.loudspeakers.take([2])
    assert found.microphones.take([0]) == qs.MicrophoneArray([(0, 0, 0.5)], snr_db=40)
    for kind, count, offered in ("loudspeakers", 5, RING), ("microphones", 6, SPHERE):
        positions = getattr(found, kind).positions
        assert len(positions) == count and pdist(positions).min() >= spacing[kind]
        assert not wall.contains(positions[1:]).any()
        assert not cdist(positions[1:], offered.positions).min(axis=1).any()


def test_a_spacing_that_only_just_fits_is_met():
    line = qs.LoudspeakerArray([(-1, 0.1 * step, 0) for step in range(-4, 5)])
    found = quick(small_scene(), loudspeakers=3, loudspeaker_candidates=line, min_spacing=0.4)
    assert found.loudspeakers == line.take([0, 4, 8])


@pytest.mark.parametrize("seed", range(8))
def test_a_spacing_is_refused_only_if_no_choice_keeps_it(seed):
    points = np.random.default_rng(seed).random((13, 2))
    fits = (n for n in range(13, 1, -1) for some in itertools.combinations(points, n) if pdist(some).min() >= 0.33)
    assert len(packing(points, 13, 0.33)) == next(fits)


@pytest.mark.slow
def test_both_kinds_can_share_the_walls():
    spots = qs.LoudspeakerArray.on_walls(ROOM, 1.5).positions
    found = quick(small_scene(acoustics=ROOM), loudspeaker_candidates=spots, microphone_candidates=spots, finalists=2)
    assert cdist(found.loudspeakers.positions, found.microphones.positions).min() > 0.5


@pytest.mark.slow
def test_real_transducers_a_head_and_two_dimensions():
    head = qs.WithScatterers(qs.FreeField(), qs.RigidSphere(0.09))
    cardioids = RING.replace(directivity=qs.FirstOrder(0.5), response=qs.Driver(80))
    spots = SPHERE + qs.MicrophoneArray([(0, 0, 0)])
    found = quick(
        small_scene(acoustics=head, microphones=SPHERE.spread(9)),
        loudspeaker_candidates=cardioids,
        microphone_candidates=spots,
    )
    assert found.loudspeakers.directivity == qs.FirstOrder(0.5) and level(found, [300]) < -12
    rings = qs.MicrophoneArray.circular_ring(12, 0.3, heights=None), RING.circular_ring(12, 1, heights=None)
    flat = qs.Scene(qs.Disc(0.2), *rings, qs.NoiseSource((-3, 0)))
    assert quick(flat, loudspeakers=1).loudspeakers.positions[0] == pytest.approx((-1, 0))


@pytest.mark.slow
def test_a_shortlist_of_many_loudspeakers_beats_an_even_spread_of_as_many(monkeypatch):
    monkeypatch.setattr(designer, "TUNING", designer.Tuning(shortlist_length=30))
    scene, spots = small_scene(microphones=SPHERE), qs.LoudspeakerArray.sphere(250, 1.0)
    listed, even = (level(quick(scene, loudspeaker_candidates=each), BAND) for each in (spots, spots.spread(30)))
    assert listed < even - 1


@pytest.mark.slow
def test_measured_positions_are_the_candidates_and_microphones_are_not_scored():
    wanted = small_scene(40)
    receivers = wanted.region.scoring_points
    data = measured(np.vstack([RING.positions, wanted.source_positions()]), receivers)
    scene = data.nearest_scene(placed(wanted, loudspeakers=RING.positions[:4], microphones=receivers[:9]))
    found = quick(scene, loudspeakers=4, microphones=8, finalists=4)
    assert len(found.scored_points) == len(receivers) - 8
    assert cdist(found.scored_points, found.microphones.positions).min() > 0.01
    assert level(found, BAND) < level(scene, BAND) - 5
    assert quick(scene, loudspeakers=4).scored_points.tolist() == scene.scored_points.tolist()


@pytest.mark.slow
def test_paths_without_positions_keep_their_two_ears():
    sources, receivers = (
        np.vstack([RING.positions, (-2.5, 0, 0)]),
        np.vstack([(0, 0.1, 0), (0, -0.1, 0), SPHERE.positions]),
    )
    data = qs.MeasuredAcoustics.from_transfer(ROOM.transfer(sources, receivers, BAND), 25, 32, BAND)
    scene = data.scene_by_channel(loudspeakers=[0, 1], noise=24, microphones=[2, 3, 4], scored=[0, 1])
    found = quick(scene, loudspeakers=2, microphones=3)
    assert found.scored_points.tolist() == scene.scored_points.tolist()
    assert level(found, BAND, MultipointControl()) < level(scene, BAND, MultipointControl()) - 5


@pytest.mark.slow
def test_the_same_call_gives_the_same_layout_on_one_core():
    scene, state = jittered(small_scene(40), 0.1), np.random.get_state()[1].copy()  # noqa: NPY002
    first = quick(scene, finalists=5, **BOTH)
    with one_core():
        assert quick(scene, finalists=5, **BOTH) == first
    assert (np.random.get_state()[1] == state).all()  # noqa: NPY002


@pytest.mark.slow
def test_only_a_long_search_shows_progress(capsys, monkeypatch):
    monkeypatch.setattr(layouts, "_QUIET_SECONDS", 1000)
    quick(small_scene(), **BOTH)
    assert capsys.readouterr().err == ""
    monkeypatch.setattr(layouts, "_QUIET_SECONDS", 0)
    quick(small_scene(), **BOTH)
    assert "100%" in capsys.readouterr().err


def test_an_exterior_that_no_longer_fits_does_not_cost_the_layout():
    with pytest.warns(qs.SceneWarning, match="no exterior"):
        found = quick(small_scene(exterior=qs.Shell(radius=1.5)), loudspeaker_candidates=2 * RING.positions)
    assert len(found.loudspeakers) == 4


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "nothing is to be chosen"),
        ({"loudspeakers": 25, **BOTH}, "only 24 usable candidates"),
        ({"microphones": 31, "microphone_candidates": SPHERE + SPHERE}, "only 30 usable"),
        ({"loudspeakers": 0}, "at least 1"),
        ({"keep_out": qs.Ball(2), **BOTH}, "none of the 24 loudspeaker_candidates"),
        ({"loudspeaker_candidates": RING + qs.LoudspeakerArray([(0, 0, 9)])}, "candidate 24 .* outside the room"),
        ({"microphone_candidates": 1000 * RING.positions}, "candidate 0 .* millimetres"),
        ({"loudspeakers": 7, "min_spacing": {"loudspeakers": 0.99}, **BOTH}, "only 6 of the 7 loudspeakers"),
        ({"min_spacing": {"mics": 1}, **BOTH}, "'microphones'"),
        ({"loudspeakers": 1, "fixed_loudspeakers": [0, 1]}, "2 are fixed"),
        ({"loudspeakers": 2, "fixed_loudspeakers": [4]}, "from 0 to 3"),
        ({"loudspeakers": 2, "fixed_loudspeakers": [1, 1]}, "twice"),
        ({"loudspeakers": 2, "fixed_microphones": [1]}, "no microphone is to be chosen"),
        ({"loudspeaker_candidates": SPHERE}, "give a LoudspeakerArray"),
        ({"loudspeaker_candidates": [(1, 1), (2, 2)]}, r"shape \(n, 3\)"),
        (
            {"loudspeakers": 20, "loudspeaker_candidates": RING, "microphone_candidates": RING.positions},
            "leave no room",
        ),
        ({"frequencies": range(1, 100_000), "microphone_candidates": SPHERE.sphere(50_000, 0.5)}, "fewer candidates"),
    ],
)
def test_bad_requests_name_their_cause(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        quick(small_scene(acoustics=ROOM), **options)


@pytest.mark.slow
def test_a_band_is_quiet_between_its_frequencies_and_tones_are_quiet_at_them():
    scene = small_scene(acoustics=ROOM.replace(absorption=0.2, max_order=8), microphones=SPHERE)
    tones, between = [200, 300, 400], np.arange(207, 400, 10)
    for_tones, for_band = (
        quick(scene, tones, loudspeaker_candidates=RING.sphere(100, 1.0), band=band) for band in (False, True)
    )
    assert level(for_tones, tones) < level(for_band, tones) - 1
    assert level(for_band, between) < level(for_tones, between)
