"""The default broadband algorithm."""

from dataclasses import replace

import numpy as np
import pytest
import rigs
import scipy.linalg
import scipy.signal
from scenes import REFERENCE_ROOM, error_db, paper_scene, small_scene
from sounds import BAND_LIMITED, KINDS, MPC, Samples, curve, run

from quietzone import control as qc
from quietzone import scene as qs
from quietzone.analysis import summary
from quietzone.control.broadband.primary_path import PrimaryPathModel
from quietzone.control.broadband.system_identification import fitted_responses

ERRORS = qs.GainPhaseError(gain_db=1, phase_deg=5)
REGIONAL = {
    "total": qc.TotalKernelControl(),
    "individual": qc.IndividualKernelControl(),
    "learned": qc.LearnedKernelControl(),
    "harmonic": qc.HarmonicControl(),
    "remote": qc.RemoteMicrophoneControl(),
}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*diverged")
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("scene", [small_scene(40), rigs.cabin(200)])
def test_it_is_ahead_of_the_best_filtered_x_lms(scene, kind):
    steps = {f"{step}": qc.FxLMSControl(step_size=step) for step in (0.01, 0.1, 1)}
    found = run(scene, MPC | steps, signal=KINDS[kind], duration=5, interval=1, taps=128)
    means = found.microphone_reduction.values[:, 1:, 0].mean(axis=1)
    assert not found.diverged[0]
    assert means[0] < np.nanmin(means[1:]) + 1


def test_it_comes_to_the_least_squares_filter_at_the_microphones():
    """Where the microphones are the scoring points, the bound is for the very cost that it minimises."""
    scene = small_scene()
    found = run(scene.replace(region=qs.Points(scene.microphones.positions)), taps=16, damping=1e-8, interval=5)
    assert summary(found).gap.item() == pytest.approx(0, abs=0.2)


@pytest.mark.parametrize("block_size", [8, 100, 1024])
def test_the_block_size_hardly_matters(block_size):
    usual, other = (curve(run(duration=3, interval=1, block_size=size))[-1] for size in (256, block_size))
    assert other == pytest.approx(usual, abs=0.3)


@pytest.mark.parametrize("scale", [1e-6, 1e5])
def test_the_scale_of_the_noise_does_not_matter(scale):
    plain, scaled = (run(signal=Samples(each * BAND_LIMITED), duration=2)["filter"] for each in (1, scale))
    assert error_db(scaled, plain) < -40


def test_a_small_step_or_a_large_epsilon_is_slower():
    methods = MPC | {"step": qc.MultipointControl(step_size=0.01), "epsilon": qc.MultipointControl(epsilon=50)}
    first, *others = run(controllers=methods, duration=2, interval=1).noise_reduction.values[:, 1, 0]
    assert first < min(others) - 6


def test_a_pause_does_not_erase_what_it_has_learned():
    gains = np.repeat([1, 1e-4, 1e-4, 1e-4, 1], 4000)
    found = curve(run(small_scene(20), signal=Samples(gains * BAND_LIMITED), interval=0.1))
    assert found[80] < found[10:20].mean() + 3 < found[0] - 3


@pytest.mark.slow
def test_a_wrong_path_does_not_make_it_drift():
    scene = paper_scene(region=qs.Cuboid((0.6, 0.6, 0.1), grid=(9, 9, 3)), path_estimate=ERRORS)
    found = run(scene, {"total": REGIONAL["total"]}, duration=170, interval=10)
    assert curve(found)[-1] < curve(found).min() + 0.5 < -10
    assert found.effort[0, -1] < 1.5 * found.effort[0, 1]


@pytest.mark.slow
def test_every_method_holds_for_ten_minutes_under_path_errors():
    scene = rigs.cabin(201).replace(path_estimate=ERRORS)
    found = run(scene, MPC | REGIONAL, signal=qs.BandNoise(40, 250), duration=600, interval=30, taps=128)
    levels = found.noise_reduction.values[..., 0]
    assert not found.diverged.any()
    assert (levels[:, -1] < levels.min(axis=1) + 1).all()


@pytest.mark.slow
def test_the_reference_room_is_quiet_in_five_seconds():
    """Version 0.1 reached -13.89 and -14.17 dB after a minute."""
    methods = {name: REGIONAL[name] for name in ("total", "learned")}
    options = {"duration": 60, "taps": 512, "response_taps": 512, "latency": 0.001}
    levels = run(paper_scene(40, acoustics=REFERENCE_ROOM), methods, **options).noise_reduction.values[..., 0]
    assert (levels[:, 4] < np.array([-13.89, -14.17]) + 1).all()
    assert (levels[:, -1] < [-13.89, -14.17]).all()


def test_penalties_keep_the_limits_for_less_than_scaling_down_costs():
    limited = {"ours": qc.MultipointControl(power_limit=0.05), "lms": qc.FxLMSControl(power_limit=0.05)}
    ours, lms = run(controllers=limited, duration=4, interval=2).noise_reduction.values[:, -1, 0]
    assert ours < lms - 0.5
    scene = small_scene(40)
    weak = scene.replace(
        noise=scene.noise[0].replace(level_db=80), loudspeakers=scene.loudspeakers.replace(max_level_db=67)
    )
    found = run(weak, duration=20, interval=5)
    assert 0.01 < found.clipped.item() < 0.25
    assert curve(found)[-1] < -9
    assert found.effort[0, -1] < 1.3 * found.effort[0, 1]


class Misinformed(qc.LearnedKernelControl):
    def prepare_broadband(self, knowledge):
        return super().prepare_broadband(replace(knowledge, noise_directions=knowledge.noise_directions[:, ::-1]))


class AtEveryBin(qc.LearnedKernelControl):
    def weights(self, knowledge):
        return super().weights(replace(knowledge, noise_directions=knowledge.noise_directions[:, ::-1]))


@pytest.mark.slow
def test_the_learned_kernel_finds_where_the_noise_comes_from():
    scene = rigs.room(4).replace(acoustics=qs.FreeField())
    methods = {"told": qc.LearnedKernelControl(), "learning": Misinformed(), "fixed": AtEveryBin()}
    told, learning, fixed = summary(run(scene, methods, signal=qs.BandNoise(80, 500), duration=4)).noise_reduction
    assert told < -20
    assert learning < min(-17, fixed - 8)


def test_kernels_from_a_few_frequencies_give_the_weights_of_all():
    knowledge = qc.BroadbandKnowledge.from_scene(rigs.car(), max_frequency=300)
    controller = qc.LearnedKernelControl(effort_penalty=1e-3)
    shared = controller.prepare_broadband(knowledge)._band.weights()
    for own, blended in list(zip(knowledge.by_frequency(), shared, strict=False))[30:180:25]:
        exact = controller.weights(own).penalized(1e-3)
        assert error_db(np.hstack(blended), np.hstack(exact)) < -12


def test_the_primary_model_is_the_exact_fit_however_the_samples_arrive():
    generator = np.random.default_rng(2)
    model = PrimaryPathModel(replace(qc.BroadbandKnowledge.from_scene(small_scene()), reference_count=2))
    references, true = (
        np.pad(generator.normal(size=(1500, 2)), [(model.taps, 0), (0, 0)]),
        generator.normal(size=(9, 2, 30)),
    )
    noise = scipy.signal.fftconvolve(true, references.T[None], axes=2).sum(axis=1).T[: len(references)]
    for start, stop in ((0, 1), (1, 700), (700, 1400), (1400, 1500)):
        model.fit(references[: model.taps + stop], noise[model.taps + start : model.taps + stop])
    assert error_db(model.responses.T.reshape(9, 2, -1)[..., :30], true) < -80


def test_fitted_responses_are_the_dense_least_squares_solution():
    generator, taps = np.random.default_rng(3), 8
    inputs, outputs = (
        scipy.signal.lfilter([1, 0.9], 1, generator.normal(size=(400, 3)), axis=0),
        generator.normal(size=(400, 2)),
    )
    rows = np.hstack([scipy.linalg.toeplitz(each[taps:], each[taps:0:-1]) for each in inputs.T])
    expected, left = scipy.linalg.lstsq(rows, outputs[taps:])[:2]
    found, share = fitted_responses(inputs, outputs, taps)
    assert error_db(found, expected.T.reshape(2, 3, taps)) < -80
    assert share == pytest.approx(left.sum() / np.sum(outputs[taps:] ** 2))


def test_rounding_errors_do_not_grow():
    """With long filters in a room the solves stay unfinished, which is where they would."""
    room = qs.ShoeboxRoom((5, 3.5, 2.5), (3, 1.5, 0.7), rt60=0.2)
    source = small_scene().noise[0]
    first, second = (
        run(small_scene(40, acoustics=room, noise=source.replace(amplitude=each)), duration=2, taps=128)
        for each in (1, 1 + 1e-13)
    )
    np.testing.assert_allclose(curve(first), curve(second), atol=1e-7)
