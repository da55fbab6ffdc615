"""What a head carries along is where a scene that was built with the head in that place has it."""

import numpy as np
import pytest
import soundfile
from advice import HIGH_EFFORT, LOUDER, UNDETERMINED, allow

from quietzone import scene as qs
from quietzone.analysis import evaluate, evaluate_broadband, load, plot, quiet_zone_size, rerun, save, write_audio
from quietzone.analysis.placement.conditions import snapshots
from quietzone.analysis.placement.paths import Paths
from quietzone.control import MultipointControl
from quietzone.scene.paths.rig import Rig
from quietzone.scene.standing import standing

pytestmark = [
    allow(LOUDER, HIGH_EFFORT, UNDETERMINED),
    pytest.mark.filterwarnings("ignore:the 2 loudspeakers could silence"),
]

HEAD = qs.RigidSphere(0.09)
OFFSET = np.array([0.04, 0.015, 0.0])
ANGLE = np.radians(20)
TURN = np.array([[np.cos(ANGLE), -np.sin(ANGLE), 0], [np.sin(ANGLE), np.cos(ANGLE), 0], [0, 0, 1]])
EARS = np.array([(0, 0.09, 0), (0, -0.09, 0)])
WORN = np.array([(0.02, 0.11, 0.02), (0.02, -0.11, 0.02)])
FIXED = np.array([(-0.15, 0.08, -0.1), (-0.15, -0.08, -0.1)])
MPC = {"MPC": MultipointControl()}


def headrest(region, *, head=HEAD, microphones=None, **options):
    return qs.Scene(
        region,
        microphones or qs.MicrophoneArray(FIXED),
        qs.LoudspeakerArray([(-0.14, 0.2, 0), (-0.14, -0.2, 0)]),
        qs.NoiseSource((2, 1.5, 0.3), level_db=80),
        acoustics=qs.WithScatterers(qs.FreeField(), head),
        **options,
    )


def moving(scene, start=500, by=OFFSET, turn_deg=20, **options):
    changes = qs.RoomChange.moving_head(scene.acoustics, by=by, turn_deg=turn_deg, start=start, **options)
    return scene.replace(room_changes=changes)


def built(turn, offset):
    """Zones and microphones of every kind, placed by hand."""

    def placed(points):
        return np.asarray(points) @ turn.T + offset

    zones = {
        "left": qs.Cuboid((0.04, 0.04, 0.02), center=placed((0, 0.1, 0)), rotation=turn, grid=(2, 3, 2)),
        "right": qs.Points(placed(EARS[1:])),
        "lap": qs.Points([(0.3, 0, -0.4)]),
    }
    microphones = qs.MicrophoneArray(np.vstack([placed(WORN), FIXED]), on_head=[True, True, False, False])
    head = qs.RigidSphere(0.09, center=offset)
    return headrest(qs.Zones(zones), head=head, microphones=microphones, zones_on_head="left")


BEFORE = built(np.eye(3), np.zeros(3))
AFTER = built(TURN, OFFSET)


@pytest.mark.slow
def test_a_tonal_run_ends_as_in_a_fresh_scene():
    found, fresh = (evaluate(each, MPC, [200, 500], iterations="steady") for each in (moving(BEFORE), AFTER))
    # The controller keeps its first estimate of the path, so only what it has no part in is equal.
    for name in ("bound", "level_before"):
        np.testing.assert_allclose(found[name], fresh[name], atol=1e-6)
    square = [each.replace(microphones=each.microphones.take([0, 1])) for each in (moving(BEFORE), AFTER)]
    found, fresh = (evaluate(each, MPC, [200, 500], iterations="steady") for each in square)
    for name in ("noise_reduction", "zone_reduction", "level_after", "filter"):
        np.testing.assert_allclose(found[name], fresh[name], atol=1e-6)
    np.testing.assert_allclose(quiet_zone_size(found), quiet_zone_size(fresh), atol=1e-6)
    maps = [plot.field(each, frequency=500) for each in (found, fresh)]
    np.testing.assert_allclose(maps[0].get_xlim(), maps[1].get_xlim())
    np.testing.assert_allclose(*(each.collections[0].get_array().filled(0) for each in maps), atol=1e-4)


def test_ears_on_the_surface_follow_unasked_and_count_before_the_move():
    still = headrest(qs.Points(EARS))
    scene = moving(still, by=(0, 0.01, 0), turn_deg=0)
    found, expected = (evaluate(each, MPC, [600], record=[499, 1000]).noise_reduction for each in (scene, still))
    assert found.sel(iteration=499).item() == pytest.approx(expected.sel(iteration=499).item())
    np.testing.assert_allclose(scene.scoring_at(500).points, np.add(EARS, (0, 0.01, 0)))
    as_scoring_points = moving(headrest(qs.Ball(0.1), scoring_points=EARS))
    np.testing.assert_allclose(standing(as_scoring_points, 500).scored_points, EARS @ TURN.T + OFFSET)


def test_a_broadband_run_and_its_sound_end_as_in_a_fresh_scene(tmp_path):
    settings = {"signal": qs.BandNoise(100, 400), "duration": 1, "interval": 0.25, "taps": 32}
    found, fresh, still = (evaluate_broadband(each, MPC, **settings) for each in (moving(BEFORE), AFTER, BEFORE))
    np.testing.assert_allclose(found.causal_bound, fresh.causal_bound, atol=0.05)
    np.testing.assert_allclose(found.noise_power[0], still.noise_power[0], rtol=1e-3)
    np.testing.assert_allclose(found.noise_power[1:], fresh.noise_power[1:], rtol=1e-3)
    sounds = []
    for name, results, ear in (("found", found, EARS[1]), ("fresh", fresh, TURN @ EARS[1] + OFFSET)):
        before = soundfile.read(write_audio(results, tmp_path / name, point=ear, duration=0.2)[0])[0]
        sounds.append(before / np.linalg.norm(before))
    np.testing.assert_allclose(*sounds, atol=1e-5)


@pytest.mark.parametrize("is_broadband", [False, True])
def test_a_covered_point_counts_until_it_is_covered_and_is_named(is_broadband):
    points = [(0, 0.1, 0), (0, -0.1, 0)]

    def levels(scene):
        if is_broadband:
            results = evaluate_broadband(scene, MPC, duration=0.5, interval=0.25, taps=16, bound=False)
            return results.noise_power.values.ravel()
        return evaluate(scene, MPC, [300], record=[0, 500]).level_after.values.ravel()[:1]

    still = headrest(qs.Zones({"ears": qs.Points(points)}))
    scene = moving(still, by=(0, 0.02, 0), turn_deg=0)
    with pytest.warns(
        qs.SceneWarning, match=r"1 of the 2 scoring points of the zone 'ears' from iteration 500, at \(0, 0.1"
    ):
        found = levels(scene)
        last = evaluate(scene, MPC, [300], record=[500]).level_before
    fresh = headrest(qs.Zones({"ears": qs.Points(points[1:])}), head=HEAD.moved((0, 0.02, 0)))
    assert found[0] == pytest.approx(levels(still)[0], rel=1e-3)
    assert last.item() == pytest.approx(evaluate(fresh, MPC, [300], record=[0]).level_before.item())
    if is_broadband:
        assert found[1] == pytest.approx(levels(fresh)[1], rel=1e-3)


def test_a_zone_that_is_left_behind_is_pointed_out():
    scene = moving(headrest(qs.Points(WORN)), by=(-0.03, 0, 0), turn_deg=0)
    with pytest.warns(qs.SceneWarning, match="the score stays behind"):
        evaluate(scene, MPC, [300], record=[500])
    evaluate(scene, MPC, [300], record=[499])
    evaluate(scene.replace(zones_on_head=False), MPC, [300], record=[500])


def test_each_head_carries_its_own_ears_in_whatever_order_they_are_listed():
    other = HEAD.moved((0, 0.8, 0))
    ears = np.vstack([EARS, np.add(EARS, other.center)])
    change = qs.RoomChange(qs.WithScatterers(qs.FreeField(), [other.moved(OFFSET), HEAD]), iteration=10)
    scene = headrest(qs.Points(ears), head=[HEAD, other], room_changes=change)
    np.testing.assert_allclose(scene.scoring_at(10).points, ears + np.outer([0, 0, 1, 1], OFFSET))


def test_worn_microphones_keep_their_errors_and_turn_their_facing():
    options = {"tolerance": qs.Tolerance(position=0.002), "directivity": qs.FirstOrder(0.5), "facing": (1, 0, 0)}
    worn = qs.MicrophoneArray(WORN, on_head=True, **options)
    scene = moving(headrest(qs.Points(EARS), microphones=worn, references=qs.MicrophoneArray([(0, 0, 0.09)])))
    first = Rig.of(scene, trial=0)
    last = first.at(scene, 500)
    np.testing.assert_allclose(last.microphones.positions, first.microphones.positions @ TURN.T + OFFSET)
    np.testing.assert_allclose(last.microphones.facing, [TURN[:, 0]] * 2)
    np.testing.assert_allclose(last.references[0].positions, [np.add(OFFSET, (0, 0, 0.09))])


def test_a_layout_is_designed_for_the_ears_where_they_go():
    scene = moving(headrest(qs.Points(EARS)), by=(0.3, 0, 0), turn_deg=0)
    first, last = snapshots(scene)
    paths = Paths([first, last], np.array([300.0]), scene.microphones, 1, 0.0, 0)
    energies = np.sum(np.abs(paths.in_region(scene.loudspeakers).fields[1, :, :2]) ** 2, axis=0)
    expected = last.acoustics.transfer(scene.loudspeakers, np.add(EARS, (0.3, 0, 0)), 300).values[0]
    np.testing.assert_allclose(energies, np.mean(np.abs(expected) ** 2, axis=0), rtol=1e-3)


@pytest.mark.slow
def test_a_gradual_move_is_saved_and_rerun(tmp_path):
    scene = moving(BEFORE, start=100, stop=300, steps=2)
    assert scene.heads_at(200)[0].center == pytest.approx(OFFSET / 2)
    np.testing.assert_allclose(scene.heads_at(300)[0].surface(EARS), EARS @ TURN.T + OFFSET)
    results = evaluate(scene, MPC, [300], iterations=400)
    save(results, tmp_path / "run.nc")
    np.testing.assert_array_equal(rerun(load(tmp_path / "run.nc")).zone_reduction, results.zone_reduction)
    assert "on_head" not in headrest(qs.Points(EARS)).to_json()
    assert "rotation" not in HEAD.to_json()


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: BEFORE.replace(zones_on_head="nose"), "a name in zones_on_head"),
        (lambda: headrest(qs.Points(EARS), zones_on_head="left"), "the region has none"),
        (lambda: BEFORE.replace(acoustics=qs.FreeField()), "the acoustics have no head"),
        (lambda: moving(BEFORE, by=(-0.1, 0.15, 0)), r"loudspeaker 0 \(from iteration 500\)"),
        (lambda: moving(headrest(qs.Points(WORN[:1])), by=(0, 0.05, 0)), "let it follow the head"),
        (lambda: moving(headrest(qs.Points(EARS), head=[HEAD, HEAD.moved((0, 1, 0))])), "say which is the head"),
    ],
)
def test_what_cannot_follow_is_refused(build, message):
    with pytest.raises(ValueError, match=message):
        build()
