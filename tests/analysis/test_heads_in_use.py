"""Listening files, layouts, exports and warnings allow for a head that moves."""

import numpy as np
import pytest
from advice import HIGH_EFFORT, UNDETERMINED, allow

from quietzone import scene as qs
from quietzone.analysis import (
    ControlWarning,
    evaluate,
    evaluate_broadband,
    export_filters,
    optimize_layout,
    write_audio,
)
from quietzone.analysis.export.auralization import _listener
from quietzone.control import HeadTracking, RemoteMicrophoneControl

pytestmark = allow(HIGH_EFFORT, UNDETERMINED)

HEAD = qs.RigidSphere(0.09)
SIDES = {"left": 1, "right": -1}
STILL = qs.Scene(
    qs.Zones({name: qs.Ball(0.02, center=(0, 0.115 * y, 0), grid=(4, 4, 4)) for name, y in SIDES.items()}),
    qs.MicrophoneArray([(x, 0.2 * y, z) for y in SIDES.values() for x, z in ((-0.05, 0), (0.05, 0.06))], snr_db=40),
    qs.LoudspeakerArray([(-0.3, 0.22, 0), (-0.3, -0.22, 0)]),
    qs.NoiseSource((2, -1, 0.5)),
    acoustics=qs.WithScatterers(qs.FreeField(), HEAD),
    zones_on_head=True,
)
BY = np.array([0.03, 0, 0])
LINE = [(-0.05, 0, 0), (0, 0, 0), (0.05, 0, 0)]
REMOTE = RemoteMicrophoneControl()


def moving(scene=STILL, by=BY, **options):
    return scene.replace(room_changes=qs.RoomChange.moving_head(scene.acoustics, by=by, start=50, **options))


def tracked(positions=LINE, **options):
    return REMOTE.replace(tracking=HeadTracking(positions, **options))


def run(scene, controller=REMOTE, frequency=100):
    return evaluate(scene, {"a": controller}, [frequency], record=[200])


def test_a_listener_goes_with_a_zone_or_with_the_head():
    scene = moving(STILL.replace(zones_on_head=["left"]))
    for point, shift in [((0.003, 0.11, 0), BY), ((0, 0, 0.09), BY), ((0, -0.115, 0), 0), ((0, 0, 0.3), 0)]:
        np.testing.assert_allclose(_listener(scene, point, 100)[0], np.add(point, shift))


def test_the_default_listener_is_an_ear_if_the_centre_is_in_the_head():
    np.testing.assert_allclose(_listener(moving(), None, 100), [(0.03, 0.115, 0)])
    ears = STILL.replace(region=qs.Points([(0, 0.09, 0), (0, -0.09, 0)]))
    np.testing.assert_allclose(_listener(moving(ears), None, 100), [(0.03, 0.09, 0)])


def test_an_export_says_that_it_holds_one_position(tmp_path):
    methods = {"untracked": REMOTE, "tracked": tracked(LINE[1:])}
    results = evaluate_broadband(moving(), methods, signal=qs.BandNoise(100, 300), duration=0.75, taps=16, bound=False)
    export_filters(results, tmp_path / "a.csv", method="untracked")
    with pytest.warns(UserWarning, match="only the filters for its last reported position"):
        export_filters(results, tmp_path / "b.csv", method="tracked")
    assert len(write_audio(results, tmp_path, duration=0.1)) == 3


def test_a_layout_passes_over_what_the_head_covers_at_a_tracked_position():
    covered = [(-0.12, 0, 0), (-0.11, 0.02, 0)]
    free = [(0, -0.5, 0.3), (0, 0.5, 0.3)]

    def chosen(candidates):
        options = {"microphones": 2, "microphone_candidates": candidates, "finalists": 1}
        return sorted(
            map(tuple, optimize_layout(STILL, [100], controller=tracked(LINE[:2]), **options).microphones.positions)
        )

    assert chosen(covered + free) == free
    assert chosen(qs.MicrophoneArray(covered, on_head=True)) == covered
    with pytest.raises(ValueError, match="a head at a tracked position"):
        chosen(covered)


def test_a_louder_run_is_advised_to_track_or_to_track_more_closely():
    with pytest.warns(ControlWarning, match="louder.*follow the head with tracking="):
        run(moving(by=(0.12, 0, 0)), frequency=700)
    with pytest.warns(ControlWarning, match="louder.*under 6.4 cm apart.*900 Hz, in place of 30 cm"):
        run(moving(), tracked([(-0.12, 0, 0), (0.18, 0, 0)]), 900)


@pytest.mark.filterwarnings("ignore:control makes the region louder")
def test_likely_slips_are_pointed_out():
    warm = qs.WithScatterers(qs.FreeField(temperature=35), HEAD)
    two = STILL.replace(acoustics=qs.WithScatterers(qs.FreeField(), [HEAD, HEAD.moved((0, 1.5, 0))]))
    for scene, controller, message in [
        (moving().replace(acoustics=warm), REMOTE, "also swaps the FreeField around it for another"),
        (moving(by=(35, 0, 0)), REMOTE, "a head jumps by 35 m at iteration 50"),
        (moving(two, scatterer=1), tracked(scatterer=0), "tracks scatterer 0, which never moves"),
        (moving(), tracked(delay=151), "the run ends before 'a' is told"),
    ]:
        with pytest.warns(qs.SceneWarning, match=message):
            run(scene, controller)


def test_what_is_meant_gets_no_warning():
    run(moving(STILL.replace(zones_on_head=["left"]), by=(0.01, 0, 0)))
    run(moving(), tracked(delay=150))
    warm = qs.WithScatterers(qs.FreeField(temperature=25), HEAD)
    changes = [qs.RoomChange(warm, iteration=50), *qs.RoomChange.moving_head(warm, by=BY, start=50)]
    run(STILL.replace(room_changes=changes))
