"""A controller that is told where the head is does about as well as one whose head stays still."""

import itertools

import numpy as np
import pytest
from advice import HIGH_EFFORT, LOUDER, UNDETERMINED, allow

from quietzone import control as qc
from quietzone import scene as qs
from quietzone.analysis import evaluate, evaluate_broadband, load, rerun, save
from quietzone.control.interpolation.head_positions import position_shares
from quietzone.control.knowledge.head_tracking import readings

pytestmark = allow(LOUDER, HIGH_EFFORT, UNDETERMINED)

HEAD = qs.RigidSphere(0.09)
SIDES = {"left": 1, "right": -1}
STILL = qs.Scene(
    qs.Zones({name: qs.Ball(0.02, center=(0, 0.115 * y, 0), grid=(3, 3, 3)) for name, y in SIDES.items()}),
    qs.MicrophoneArray([(x, 0.2 * y, z) for y in SIDES.values() for x, z in ((-0.05, 0), (0.05, 0.06))], snr_db=40),
    qs.LoudspeakerArray([(-0.18, 0.22, 0), (-0.18, -0.22, 0)]),
    qs.NoiseSource((2, -1, 0.5)),
    acoustics=qs.WithScatterers(qs.FreeField(), HEAD),
    zones_on_head=True,
)
LINE = [(-0.06, 0, 0), (0, 0, 0), (0.06, 0, 0)]
TRACKING = qc.HeadTracking(LINE)
REMOTE = qc.RemoteMicrophoneControl()
TRACKED = REMOTE.replace(tracking=TRACKING)


def moving(by=(0.035, 0, 0), start=200, scene=STILL, **options):
    return scene.replace(room_changes=qs.RoomChange.moving_head(scene.acoustics, by=by, start=start, **options))


def levels(scene, *controllers, **options):
    labelled = {str(number): each for number, each in enumerate(controllers)}
    options = options or {"iterations": "steady"}
    return evaluate(scene, labelled, [500], **options).noise_reduction.squeeze().values


@pytest.mark.parametrize("dimensions", [1, 2, 3])
def test_shares_follow_the_phase_of_a_wave(dimensions):
    positions = np.array(list(itertools.product((-0.05, 0, 0.05), repeat=dimensions)))
    wave = 2 * np.pi * 500 / 343 * np.ones(dimensions) / np.sqrt(dimensions)
    known = np.exp(1j * positions @ wave)
    place = np.full(dimensions, 0.025)
    # Linear interpolation would err by 1 - cos(kh/2), which is 0.026.
    assert abs(position_shares(positions, place) @ known - np.exp(1j * place @ wave)) < 0.016
    outside = position_shares(positions, np.full(dimensions, 0.2))
    assert abs(outside @ known - known[-1]) < 0.003


def test_between_its_positions_it_is_as_quiet_as_a_still_head():
    untracked, tracked = levels(moving(), REMOTE, TRACKED)
    assert tracked < levels(STILL, REMOTE) + 1
    assert tracked < untracked - 6


def test_at_an_identified_position_it_equals_a_rig_that_was_built_there():
    offset = np.array(LINE[2])
    ears = np.array([(0, 0.1, 0), (0, -0.1, 0)])
    fresh = STILL.replace(
        region=STILL.region.moved(offset), acoustics=qs.WithScatterers(qs.FreeField(), HEAD.moved(offset))
    )
    found = levels(moving(offset), TRACKED.replace(positions=ears))
    assert found == pytest.approx(levels(fresh, REMOTE.replace(positions=ears + offset)), abs=0.1)


def test_a_turn_is_tracked_between_turned_heads():
    scene = moving((0, 0, 0), turn_deg=20)
    turning = REMOTE.replace(tracking=qc.HeadTracking([HEAD.turned(angle) for angle in (-35, 0, 35)]))
    with pytest.warns(qs.SceneWarning, match="the head is turned 20° from the positions that '1'"):
        tracked, blind = levels(scene, turning, TRACKED)
    assert tracked < levels(STILL, REMOTE) + 2
    assert tracked < blind - 6


def test_the_move_is_known_only_after_the_delay_and_the_loop_reaches_the_steady_state():
    late = REMOTE.replace(tracking=TRACKING.replace(delay=100))
    # A power limit that never binds takes the general route, with a call to each algorithm.
    found = levels(moving(), REMOTE, late, late.replace(power_limit=1e9), record=[199, 299, 300, 400])
    untracked, tracked, general = found
    np.testing.assert_allclose(tracked[:2], untracked[:2], atol=0.3)
    np.testing.assert_allclose(tracked[2:], levels(moving(), late), atol=0.7)
    np.testing.assert_allclose(general, tracked, atol=1e-6)


@pytest.mark.slow
def test_the_tracker_errs_as_stated():
    tracking = TRACKING.replace(error=0.003)
    centers = [readings(tracking, moving(), seed=0, trial=trial)[-1].head.center for trial in range(200)]
    assert np.std(np.subtract(centers, (0.035, 0, 0))) == pytest.approx(0.003, rel=0.15)
    exact, rough = levels(
        moving(), TRACKED, REMOTE.replace(tracking=TRACKING.replace(error=0.02)), trials=8, iterations="steady"
    )
    assert rough.mean() > exact.mean() + 1


def test_each_position_is_measured_with_errors_of_its_own():
    def paths(scene):
        known = qc.Knowledge.from_scene(scene, 500, controller=TRACKED).at_head_positions.knowledge
        return np.array([each.secondary_path for each in known])

    exact = paths(STILL)
    errors = (paths(STILL.replace(path_estimate=qs.AdditivePathError(-20))) - exact) / np.std(exact)
    assert 0.05 < np.std(errors) < 0.2
    assert np.std(errors[0] - errors[1]) > 0.05
    modelled = paths(STILL.replace(path_estimate=qs.ModelledPath(qs.WithScatterers(qs.FreeField(), HEAD))))
    np.testing.assert_allclose(modelled, exact)
    assert np.abs(paths(STILL.replace(path_estimate=qs.ModelledPath(qs.FreeField()))) - exact).min() > 0


def test_outside_its_positions_it_takes_the_nearest_and_says_so():
    only_there = REMOTE.replace(tracking=qc.HeadTracking(LINE[2:]))
    with pytest.warns(qs.SceneWarning, match="mm outside the positions"):
        found, nearest = levels(moving((0.09, 0, 0)), TRACKED, only_there)
    assert found == pytest.approx(nearest, abs=0.2)


@pytest.mark.slow
@pytest.mark.parametrize("controller", [REMOTE, qc.TotalKernelControl(), qc.LearnedKernelControl()], ids=type)
def test_broadband_control_follows_the_head(controller):
    settings = {"signal": qs.BandNoise(100, 500), "duration": 2, "interval": 0.25, "taps": 48, "bound": False}
    offset = np.array([0.035, 0, 0])
    fresh = STILL.replace(
        region=STILL.region.moved(offset), acoustics=qs.WithScatterers(qs.FreeField(), HEAD.moved(offset))
    )
    methods = {"untracked": controller, "tracked": controller.replace(tracking=TRACKING.replace(delay=500))}
    untracked, tracked = evaluate_broadband(moving(start=2500), methods, **settings).noise_reduction.squeeze().values
    there = evaluate_broadband(fresh, {"fresh": controller}, **settings).noise_reduction.squeeze().values
    np.testing.assert_allclose(tracked[4:6], untracked[4:6], atol=0.7)
    assert tracked[-1] == pytest.approx(there[-1], abs=1.5)
    if controller is REMOTE:
        assert tracked[-1] < untracked[-1] - 4


@pytest.mark.slow
def test_the_learned_kernel_is_tracked_saved_and_rerun(tmp_path):
    methods = {"Learned": qc.LearnedKernelControl(tracking=qc.HeadTracking([HEAD, HEAD.moved((0.05, 0, 0)).turned(2)]))}
    results = evaluate(moving(), methods, [200], record=[600], trials=2)
    save(results, tmp_path / "run.nc")
    np.testing.assert_array_equal(rerun(load(tmp_path / "run.nc")).noise_reduction, results.noise_reduction)
    assert (results.noise_reduction < -3).all()


def test_what_cannot_be_tracked_is_refused():
    assert "tracking" not in REMOTE.to_json()
    for build, message in [
        (lambda: qc.HeadTracking([(0, 0, 0), (0, 0, 0)]), "positions 0 and 1 are the same"),
        (lambda: qc.HeadTracking(LINE, delay=0.05), "seconds times the sample rate"),
        (lambda: TRACKED.replace(path_modelling=qc.OnlinePathModelling()), "only one of the two"),
        (lambda: levels(STILL.replace(acoustics=qs.FreeField(), zones_on_head=None), TRACKED), "have no head"),
        (lambda: levels(STILL, REMOTE.replace(tracking=qc.HeadTracking([(0, 0.15, 0)]))), "tracked position 0"),
        (lambda: evaluate_broadband(STILL.replace(references=qs.InternalModel()), {"a": TRACKED}), "InternalModel"),
        (lambda: TRACKED.prepare(qc.Knowledge.from_scene(STILL, 500)), "controller=controller"),
    ]:
        with pytest.raises(ValueError, match=message):
            build()
