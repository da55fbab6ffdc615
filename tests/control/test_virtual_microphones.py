import copy
import pickle

import numpy as np
import pytest
import rigs
import xarray as xr

from quietzone import control as qc
from quietzone import scene as qs
from quietzone.analysis import evaluate, evaluate_broadband, load, optimize_layout, rerun, save
from quietzone.control.interpolation.virtual_fields import VirtualFields, fitted_weights
from quietzone.scene.base.randomness import complex_normal

pytestmark = pytest.mark.filterwarnings("ignore::quietzone.analysis.ControlWarning", "ignore:the image sum")

AUTO = qc.LearnedKernelControl(virtual_microphones="auto")
CAR = rigs.car()
CAR = CAR.replace(noise=qs.NoiseSource((0.3, 0.6, 0.4)), acoustics=CAR.acoustics.replace(max_order=12))
BAND = [70, 130, 190]
ALL = {
    "virtual": AUTO,
    "remote": qc.RemoteMicrophoneControl(positions=AUTO.temporary_microphones(CAR.region)),
    "learned": qc.LearnedKernelControl(),
}


def levels(scene, methods=ALL, frequencies=BAND, iterations=400):
    results = evaluate(scene, methods, frequencies, record=[iterations])
    found = results.noise_reduction.mean(["frequency", "iteration", "trial"], skipna=False).values
    return *found, results.bound.mean().item()


def test_a_source_that_stays_is_cancelled_to_the_bound():
    virtual, _, learned, bound = levels(CAR)
    assert virtual < bound + 1 < learned - 5


@pytest.mark.parametrize("estimate", [qs.ExactPath(), qs.AdditivePathError(-40)], ids=repr)
def test_a_source_that_strays_leaves_it_well_ahead(estimate):
    virtual, remote, learned, _ = levels(rigs.astray(CAR, 0).replace(path_estimate=estimate))
    assert virtual < min(remote, learned) - 3


def test_in_free_field_it_keeps_what_the_direction_of_the_source_is_worth():
    """The identified source was on the other side, and so is of no use."""
    scene = qs.Scene(
        qs.Ball(0.2, grid=(5, 5, 5)),
        qs.MicrophoneArray.sphere(10, 0.25, snr_db=40),
        qs.LoudspeakerArray.circular_ring(6, 1.0),
        qs.NoiseSource((-2, 0.3, 0)),
        identification_noise=[qs.NoiseSource((2, 1, 1))],
    )
    virtual, total, _ = levels(scene, {"a": AUTO, "b": qc.TotalKernelControl()}, [400, 600], 3000)
    assert virtual < total - 2


def test_each_condition_of_the_identification_is_recognised():
    """With either source alone, the other is all but unknown."""
    front, rear = CAR.noise[0], qs.NoiseSource((2.4, 1.2, 0.2))
    for noise, other in ((front, rear), (rear, front)):
        both, bound = levels(CAR.replace(noise=noise, identification_noise=[front, rear]), {"a": AUTO})
        wrong, _ = levels(CAR.replace(noise=noise, identification_noise=[other]), {"a": AUTO})
        assert both < bound + 1.5 < wrong - 2


def test_several_sources_and_microphones_with_errors():
    sources = [CAR.noise[0], qs.NoiseSource((2.4, 1.2, 0.2), amplitude=0.5)]
    virtual, remote, learned, bound = levels(rigs.with_tolerance(CAR.replace(noise=sources)))
    assert virtual < min(remote + 0.5, learned - 3, bound + 2)


def test_at_ears_it_is_the_remote_microphone_technique():
    head = qs.RigidSphere(0.09)
    ears = head.surface([(0, 1, 0), (0, -1, 0)])
    scene = qs.Scene(
        qs.Points(ears),
        qs.MicrophoneArray([(-0.15, y, 0.1) for y in (-0.2, -0.07, 0.07, 0.2)], snr_db=40),
        qs.LoudspeakerArray([(-0.14, 0.14, 0)]),
        qs.NoiseSource((2, 1.5, 0)),
        acoustics=qs.WithScatterers(qs.FreeField(), head),
    )
    virtual, bound = levels(scene, {"a": AUTO}, [300, 600])
    assert virtual == pytest.approx(bound, abs=0.02)


def test_it_can_track_a_head():
    acoustics = qs.WithScatterers(qs.FreeField(), qs.RigidSphere(0.09))
    scene = qs.Scene(
        qs.Zones({f"{y}": qs.Ball(0.02, center=(0, 0.11 * y, 0), grid=(4, 4, 4)) for y in (-1, 1)}),
        qs.MicrophoneArray([(x, y, 0.05) for y in (-0.18, 0.18) for x in (-0.05, 0.05)], snr_db=40),
        qs.LoudspeakerArray([(-0.16, y, 0) for y in (-0.2, 0.2)]),
        qs.NoiseSource((2, 1.5, 0)),
        acoustics=acoustics,
        zones_on_head=True,
        room_changes=qs.RoomChange.moving_head(acoustics, by=(0.04, 0, 0), start=100),
    )
    tracking = qc.HeadTracking([(-0.03, 0, 0), (0.02, 0, 0), (0.07, 0, 0)], error=0.001)
    tracked, untracked, bound = levels(scene, {"a": AUTO.replace(tracking=tracking), "b": AUTO}, [300])
    assert tracked < bound + 1.5 < untracked - 3


def test_zones_count_by_their_weights():
    seats = {"near": CAR.region, "far": CAR.region.moved((0.7, 0.7, 0))}
    for weights in ({"near": 1, "far": 0.05}, {"near": 0, "far": 1}):
        virtual, bound = levels(CAR.replace(region=qs.Zones(seats, weights=weights)), {"a": AUTO}, [130, 190])
        assert virtual == pytest.approx(bound, abs=1)


def test_it_follows_a_change_of_the_room():
    warm = qs.RoomChange(CAR.acoustics.replace(speed_of_sound=347), iteration=100)
    virtual, remote, *_ = levels(CAR.replace(room_changes=warm), iterations=2000)
    assert virtual < remote - 1


def test_errors_in_the_paths_are_estimated_from_the_paths():
    scene = CAR.replace(microphones=qs.MicrophoneArray.sphere(16, 0.15).moved(CAR.region.center))
    for level in (-30, -50):
        knowledge = qc.Knowledge.from_scene(
            scene.replace(path_estimate=qs.AdditivePathError(level)), 80, controller=AUTO
        )
        variance = VirtualFields([knowledge], qs.Gauss(), qc.Kernel()).path_variance
        assert 10 * np.log10(variance / np.mean(abs(knowledge.secondary_path) ** 2)) == pytest.approx(level, abs=4)


def test_the_fit_finds_the_weights_that_made_the_data():
    generator = np.random.default_rng(0)
    roots = complex_normal(generator, 40, 2, 8, 3) / np.sqrt(3)
    parts = np.concatenate([roots @ roots.conj().swapaxes(2, 3), np.broadcast_to(np.eye(8), (40, 1, 8, 8))], axis=1)
    truth = np.array([0.9, 0.09, 0.01])
    pressures = np.linalg.cholesky(np.einsum("i,fimn->fmn", truth, parts)) @ complex_normal(generator, 40, 8, 30)
    found = fitted_weights(parts, pressures, np.ones(3), np.zeros(3), np.ones(40))
    np.testing.assert_allclose(found, truth, rtol=0.2)


def test_the_result_does_not_depend_on_the_scale():
    stray = rigs.astray(CAR, 0)
    loud = stray.replace(noise=stray.noise[0].replace(amplitude=1e4))
    assert levels(loud, {"a": AUTO}, [130]) == pytest.approx(levels(stray, {"a": AUTO}, [130]), abs=0.01)


def test_in_the_time_domain_it_learns_a_source_that_has_strayed():
    options = {"signal": qs.BandNoise(40, 200), "sample_rate": 600, "duration": 4, "taps": 64, "bound": False}
    results = evaluate_broadband(rigs.astray(CAR, 0), ALL, **options)
    virtual, remote, learned = results.leq_noise_reduction.values.ravel()
    assert virtual < min(remote, learned) - 2


def test_with_measured_responses_auto_takes_measured_points():
    inside = CAR.region.center + np.random.default_rng(0).uniform(-0.065, 0.065, (30, 3))
    sources = np.vstack([CAR.loudspeakers.positions, CAR.source_positions()])
    receivers = np.vstack([CAR.microphones.positions, inside])
    responses = CAR.acoustics.impulse_responses(sources, receivers, sample_rate=1000)
    wanted = CAR.replace(identification_noise=[qs.NoiseSource((0.32, 0.6, 0.4))])
    scene = qs.MeasuredAcoustics(responses, sources, receivers, 1000).nearest_scene(wanted)
    assert scene.identification_noise == (scene.noise,)
    virtual, learned, bound = levels(scene, {"a": AUTO, "b": ALL["learned"]})
    assert virtual < bound + 4 < learned


def test_microphones_far_from_the_region_are_named():
    with pytest.warns(qs.SceneWarning, match="temporary microphone of 'a' is 0.9.* m from the region"):
        levels(CAR, {"a": AUTO.replace(virtual_microphones=[(2.25, 0.4, 0.9)])}, [70], 20)


def test_auto_spreads_a_dozen_over_each_zone():
    ball = qs.Ball(0.12, grid=(9, 9, 9))
    positions = AUTO.temporary_microphones(qs.Zones({"a": ball, "b": ball.moved((1, 0, 0))}))
    first = positions[ball.contains(positions)]
    assert (len(first), len(positions)) == (12, 24)
    assert np.ptp(first, axis=0).min() > ball.radius


def test_results_and_knowledge_can_be_stored(tmp_path):
    scene = CAR.replace(identification_noise=[CAR.noise[0], [CAR.noise[0], qs.NoiseSource((2, 1, 0.2))]])
    methods = {"auto": AUTO, "given": AUTO.replace(virtual_microphones=CAR.region.scoring_points[::9])}
    results = evaluate(scene, methods, [100], iterations=20)
    save(results, tmp_path / "a.nc")
    xr.testing.assert_allclose(rerun(load(tmp_path / "a.nc")).noise_reduction, results.noise_reduction)
    assert "virtual" not in qc.LearnedKernelControl().to_json()
    identification = qc.Knowledge.from_scene(scene, 100, controller=AUTO).identification
    path, _, _ = identification
    for each in (pickle.loads(pickle.dumps(identification)), copy.deepcopy(identification)):
        assert each.recordings.covariances.shape == (2, 8 + len(path), 8)


@pytest.mark.slow
def test_a_layout_can_be_designed_for_it():
    generator = np.random.default_rng(0)
    candidates = generator.uniform((0.3, 0.05, 0.1), (2.5, 1.45, 0.5), (20, 3))
    options = {"loudspeakers": 4, "loudspeaker_candidates": candidates, "finalists": 4, "progress": False}
    designed = optimize_layout(CAR, BAND, controller=AUTO, **options)
    assert levels(designed, {"a": AUTO})[0] < levels(CAR, {"a": AUTO})[0] - 2


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: AUTO.replace(virtual_microphones="ears"), "auto"),
        (lambda: AUTO.replace(virtual_microphones=[1, 2, 3, 4]), "virtual_microphones"),
        (lambda: AUTO.replace(calibration=qc.SelfCalibration()), "leave calibration out"),
        (lambda: levels(CAR, {"a": AUTO.replace(virtual_microphones=[(9, 9, 9)])}), "temporary microphone 0"),
        (lambda: levels(CAR, {"a": AUTO.replace(virtual_microphones=[(0.3, 0.6, 0.4)])}), "0 at .* on a noise source"),
        (lambda: AUTO.weights(qc.Knowledge.from_scene(CAR, 100)), "controller=controller"),
        (lambda: CAR.replace(identification_noise=[]), "is empty"),
        (lambda: CAR.replace(identification_noise=CAR.noise[0]), "a list of conditions"),
        (lambda: CAR.replace(identification_noise=[qs.NoiseSource((9, 9, 9))]), "in identification_noise: "),
    ],
)
@pytest.mark.filterwarnings("ignore:the nearest temporary")
def test_mistakes_are_named(build, message):
    with pytest.raises((ValueError, TypeError), match=message):
        build()
