"""The embedded controller at work: in the simulator, and as C in a plant that is written apart from it."""

import numpy as np
import pytest
import rigs
from firmware import ERROR_GREW, NOT_FINITE, PAUSED, RUNNING, Board, Plant, level, needs_compiler, through
from scenes import error_db, small_scene
from sounds import curve, run

from quietzone import control as qc
from quietzone import scene as qs
from quietzone.analysis import embedded_controller, export_c, load, quiet_zone_size, rerun, save, summary
from quietzone.control.embedded.algorithm import EmbeddedAlgorithm

SETTINGS = {"duration": 4, "taps": 48, "latency": 0.001, "bound": False}
TOTAL = {"total": qc.TotalKernelControl()}
SCENE = small_scene(40)
PLANT = Plant(SCENE)
ABOVE = SCENE.replace(microphones=qs.MicrophoneArray(np.add(SCENE.microphones.positions[:4], (0, 0, 0.2)), snr_db=40))


def moved(scene, by):
    return scene.replace(noise=scene.noise[0].replace(position=np.add(scene.noise[0].position, by)))


def from_zeros(controller):
    return controller.replace(design=controller.design.replace(filter=0 * controller.design.filter))


def final(results):
    return summary(results).noise_reduction.values


@pytest.fixture(scope="module")
def results():
    return run(SCENE, TOTAL, **SETTINGS)


@pytest.fixture(scope="module")
def folder(results, tmp_path_factory):
    return export_c(results, tmp_path_factory.mktemp("firmware"))[0].parent


@pytest.fixture
def board(folder):
    return Board(folder)


def twin(controller, references, disturbance, secondary):
    """The Python form in a plain loop. Returns its driving signals and its statuses."""
    algorithm = EmbeddedAlgorithm(controller.design, controller._parameters(), controller.power_limit)
    late = np.pad(secondary, [(0, 0), (0, 0), (controller.design.latency_samples, 0)])
    errors = np.pad(disturbance, [(0, late.shape[-1]), (0, 0)])
    drives, statuses = [], []
    for n, sample in enumerate(references):
        drives.append(algorithm.output(sample))
        statuses.append(algorithm.status)
        errors[n : n + late.shape[-1]] += (drives[-1] @ late).T
        algorithm.adapt(errors[n])
    return np.array(drives), np.array(statuses)


@needs_compiler
def test_the_c_equals_the_python_form_over_ten_seconds_of_adapting(results, board):
    plant = Plant(moved(SCENE, (0, 0.4, 0)))
    noise = plant.noise(10)
    played = plant.run(board, noise)
    expected, _ = twin(embedded_controller(results), noise, through(plant.primary, noise), plant.secondary)
    assert error_db(played.drives, expected) < -80
    board.start()
    assert error_db(plant.run(board, noise, mode="output").drives, expected) > -20


@needs_compiler
def test_the_fixed_filter_gives_the_simulated_score_in_another_plant(results, board):
    noise = PLANT.noise(10)
    played = PLANT.run(board, noise, mode="output")
    assert PLANT.reduction(noise, played.drives, board.latency, 9) == pytest.approx(final(results).item(), abs=0.5)
    assert PLANT.reduction(noise, played.drives, board.latency + 1, 9) > -5


@needs_compiler
def test_it_fades_in_to_the_simulated_filter(results, board):
    noise = PLANT.noise(1)
    whole = through(results["filter"].values[0, 0], noise)
    fade = np.minimum(np.arange(1, 2001) / 500, 1)[:, None]
    assert error_db(PLANT.run(board, noise, mode="monitor").drives, fade * whole) < -100


@needs_compiler
@pytest.mark.parametrize(
    ("band", "by"), [((100, 600), (0.1, 0.4, 0)), ((200, 300), (0.7, 0, 0))], ids=["wide", "narrow and inverted"]
)
def test_after_the_source_has_moved_it_comes_near_least_squares(tmp_path, band, by):
    settings = SETTINGS | {"signal": qs.BandNoise(*band)}
    export_c(run(SCENE, TOTAL, **settings), tmp_path)
    there, board = moved(SCENE, by), Board(tmp_path)
    plant = Plant(there)
    noise = plant.noise(40, band)
    reached = plant.reduction(noise, plant.run(board, noise).drives, board.latency, 5)
    assert reached < final(run(there, TOTAL, **settings)).item() + 3


@pytest.mark.parametrize(
    "controller", [qc.RemoteMicrophoneControl(), qc.IndividualKernelControl()], ids=["remote", "individual"]
)
def test_from_zeros_it_adapts_on_the_methods_own_cost(controller):
    own = run(ABOVE, {"own": controller, "mpc": qc.MultipointControl()}, **SETTINGS)
    expected, multipoint = final(own)
    (reached,) = final(run(ABOVE, {"zeros": from_zeros(embedded_controller(own, method="own"))}, **SETTINGS))
    assert abs(reached - expected) < 2
    assert abs(reached - multipoint) > 4


@pytest.mark.filterwarnings("ignore:control makes the region louder")
def test_it_minimises_the_weighted_level():
    """One loudspeaker and one tap can serve only one of two tones."""
    scene = qs.Scene(
        qs.Points([(0, 0, 0)]),
        qs.MicrophoneArray([(0, 0, 0)]),
        qs.LoudspeakerArray([(-1, 0, 0)]),
        qs.NoiseSource((-1.343, 0, 0), signal=qs.Mix([qs.Tones(100), qs.Tones(500)], levels_db=(0, -5))),
    )
    settings = SETTINGS | {"taps": 1, "latency": 0, "max_rise_db": 60}
    levels = {}
    for weighting in ("Z", "A"):
        designed = embedded_controller(run(scene, {"mpc": qc.MultipointControl()}, weighting=weighting, **settings))
        adapted = run(scene, {"zeros": from_zeros(designed)}, weighting="A", **settings | {"max_rise_db": None})
        levels[weighting] = adapted.weighted_reduction.item()
    assert levels["A"] < designed.design.reductions["simulated"] + 1 < -3
    assert levels["Z"] > 2


def test_loud_rumble_does_not_draw_a_weighted_filter_off_its_optimum():
    settings = SETTINGS | {"weighting": "A", "signal": qs.RoadNoise()}
    designed = run(ABOVE, {"remote": qc.RemoteMicrophoneControl()}, **settings)
    adapted = run(ABOVE, {"embedded": embedded_controller(designed)}, **settings)
    assert adapted.weighted_reduction.item() < designed.weighted_reduction.item() + 1


@needs_compiler
@pytest.mark.slow
def test_virtual_microphones_hold_up_in_a_cabin_when_the_source_moves(tmp_path):
    scene, methods = rigs.cabin(6), {"virtual": qc.LearnedKernelControl(virtual_microphones="auto")}
    export_c(run(scene, methods, signal=qs.BandNoise(40, 300), **SETTINGS | {"taps": 192}), tmp_path)
    plant, board = (
        Plant(scene.replace(noise=qs.NoiseSource(rigs.astray(scene, 1, 0.2).noise[0].motion.to))),
        Board(tmp_path),
    )
    noise = plant.noise(15, (40, 300))
    assert plant.reduction(noise, plant.run(board, noise).drives, board.latency, 4) < -14


def test_a_leak_pulls_towards_the_designed_filter(results):
    there = moved(SCENE, (0, 0.3, 0))
    controller = embedded_controller(results)
    methods = {
        "fixed": controller.replace(adapts=False),
        "leaky": controller.replace(leakage=0.6),
        "tight": controller,
    }
    fixed, leaky, tight = final(run(there, methods, **SETTINGS))
    assert fixed - 10 < leaky < fixed - 3
    assert tight < leaky - 3
    assert final(run(SCENE, {"leaky": methods["leaky"]}, **SETTINGS)) < final(results) + 0.5


def test_the_cut_of_the_gradient_needs_hardly_any_leakage(results):
    assert embedded_controller(results).design.least_leakage < 0.005
    assert embedded_controller(results, gradient_taps=64).design.lengths["gradient"] == 64


@needs_compiler
@pytest.mark.parametrize("value", [np.nan, np.inf, -1e20])
@pytest.mark.parametrize("signal", ["reference", "error"])
def test_an_input_that_is_not_finite_mutes_until_the_next_start(board, value, signal):
    noise = PLANT.noise(1)
    inputs = {"reference": noise.copy(), "error": through(PLANT.primary, noise)}
    inputs[signal][1000, -1] = value
    played = board.run(*inputs.values(), PLANT.secondary)
    assert played.drives[999].all()
    assert np.isfinite(played.drives).all()
    assert not played.drives[1001:].any()
    assert set(played.statuses[1001:]) == {NOT_FINITE}
    assert np.isfinite(board.state.view(np.float32)).all()
    board.start()
    assert PLANT.run(board, noise).drives[-1].all()


@needs_compiler
def test_a_reversed_loudspeaker_cable_mutes_it_as_in_python(results, board):
    noise = PLANT.noise(7)
    disturbance = through(PLANT.primary, noise)
    played = PLANT.run(board, noise, gain=-1)
    starts = np.flatnonzero(np.diff(played.statuses)) + 1
    assert list(played.statuses[starts]) == [PAUSED, RUNNING, PAUSED, RUNNING, PAUSED, ERROR_GREW]
    assert not played.drives[played.statuses != RUNNING].any()
    assert max(map(level, np.split(played.errors, 70), np.split(disturbance, 70))) < 12
    expected, statuses = twin(embedded_controller(results), noise, disturbance, -PLANT.secondary)
    assert np.array_equal(played.statuses, statuses)
    assert error_db(played.drives, expected) < -80


@needs_compiler
def test_a_designed_filter_that_does_harm_is_dropped_only_if_it_can_adapt(results, tmp_path):
    export_c(results, tmp_path, step_size=0.01)
    board, noise = Board(tmp_path), PLANT.noise(40)
    disturbance = through(PLANT.primary, noise)
    adapted = board.run(-noise, disturbance, PLANT.secondary)
    assert np.count_nonzero(np.diff(adapted.statuses)) == 4
    assert level(adapted.errors[-4000:], disturbance[-4000:]) < -10
    board.start()
    assert board.run(-noise, disturbance, PLANT.secondary, mode="monitor").statuses[-1] == ERROR_GREW


@needs_compiler
@pytest.mark.parametrize(("loudness", "offset"), [(0.1, 0), (1, 1)], ids=["in quiet noise", "with an offset"])
def test_a_fixed_filter_of_the_wrong_sign_mutes(board, loudness, offset):
    played = PLANT.run(board, loudness * PLANT.noise(10), gain=-1, added=offset, mode="monitor")
    assert played.statuses[-1] == ERROR_GREW


@needs_compiler
def test_it_does_not_wind_up_while_the_amplifier_is_off(board):
    noise = PLANT.noise(30)
    designed = PLANT.run(board, noise[:4000]).drives[1000:].std()
    played = PLANT.run(board, noise, gain=0)
    assert max(each.std() for each in np.split(played.drives, 120)) < 12 * designed
    assert played.statuses[-1] == ERROR_GREW


@needs_compiler
def test_noise_that_is_far_louder_or_quieter_causes_no_pause(board):
    noise = PLANT.noise(12) * np.repeat([0.03, 1, 0, 1, 2, 4, 8, 16, 1, 0.1, 0.01, 1], 2000)[:, None]
    assert not PLANT.run(board, noise).statuses.any()


@needs_compiler
def test_bursts_of_other_sound_do_not_mute_it_for_good(board):
    noise = PLANT.noise(20)
    is_on = (np.arange(len(noise)) % 2000 < 600)[:, None]
    played = PLANT.run(board, noise, added=3 * is_on * through(PLANT.primary, PLANT.noise(20, seed=1)))
    assert not played.statuses[20_000:].any()


@needs_compiler
@pytest.mark.parametrize("fundamental", [40, 50])
def test_a_design_for_tones_stays_stable_at_another_speed(tmp_path, fundamental):
    scene = SCENE.replace(
        microphones=qs.MicrophoneArray.sphere(4, 0.12), loudspeakers=qs.LoudspeakerArray.square_ring(4, 1.5)
    )
    export_c(
        run(scene, {"mpc": qc.MultipointControl()}, signal=qs.Tones([100, 200]), **SETTINGS), tmp_path, step_size=1
    )
    phases = 2 * np.pi * fundamental * np.arange(120_000)[:, None] / 2000
    hiss = 2e-4 * np.random.default_rng(0).normal(size=(len(phases), 4))
    played = Plant(scene).run(Board(tmp_path), np.cos(phases) + np.cos(2 * phases), added=hiss)
    assert not played.statuses.any()
    assert played.drives[-8000:].std() < 1.5 * played.drives[8000:16_000].std()


def test_a_gradient_that_is_too_short_states_what_it_costs(results):
    with pytest.warns(match=r"with 16 gradient_taps, adapting costs 'total' about \d+ dB"):
        controller = embedded_controller(results, gradient_taps=16)
    reached = final(run(SCENE, {"short": controller}, **SETTINGS)).item()
    assert reached == pytest.approx(controller.design.reductions["adapted"], abs=2)


def test_another_latency_is_named_and_a_run_without_a_filter_has_no_quiet_zone(results):
    with pytest.warns() as told:
        late = run(
            SCENE, {"fixed": embedded_controller(results, adapts=False)}, **SETTINGS | {"latency": 0.002, "duration": 1}
        )
    assert "designed for a latency of 2 samples, but the run has 4" in str(told[0].message)
    assert "design it again" in str(told[-1].message)
    assert quiet_zone_size(late, frequency=200).isnull().all()


def test_a_run_in_which_it_mutes_counts_as_diverged(results):
    controller = embedded_controller(results, adapts=False)
    reversed_ = controller.replace(design=controller.design.replace(filter=-controller.design.filter))
    with pytest.warns(match="diverged"):
        assert run(SCENE, {"reversed": reversed_}, **SETTINGS | {"duration": 6}).diverged.item()


@needs_compiler
@pytest.mark.parametrize(("seconds", "gain", "pauses"), [(0.05, 20, 0), (10, 3, 1)], ids=["door", "music"])
def test_other_sound_does_not_mute_it_for_good(board, seconds, gain, pauses):
    noise = PLANT.noise(24)
    other = np.zeros((len(noise), board.microphones))
    count = round(2000 * seconds)
    other[4000 : 4000 + count] = gain * through(PLANT.primary, PLANT.noise(10, seed=1))[-count:]
    played = PLANT.run(board, noise, added=other)
    assert np.count_nonzero(np.diff(played.statuses) > 0) == pauses
    during = slice(0, 4000 + count + 1000)
    assert PLANT.reduction(noise[during], played.drives[during], board.latency, 0.4) < -5
    assert PLANT.reduction(noise, played.drives, board.latency, 4) < -15


@needs_compiler
@pytest.mark.parametrize("limit", ["power", "peak"])
def test_it_keeps_to_the_limits_without_winding_up(tmp_path, limit):
    scene, controller = SCENE.replace(noise=SCENE.noise[0].replace(level_db=70)), qc.TotalKernelControl()
    if limit == "peak":
        scene = scene.replace(loudspeakers=scene.loudspeakers.replace(max_level_db=75))
    else:
        controller = controller.replace(power_limit=1.5)
    results = run(scene, {"limited": controller}, **SETTINGS)
    export_c(results, tmp_path)
    board, noise = Board(tmp_path), PLANT.noise(23)
    noise[4000:44_000] *= 10
    disturbance = scene.noise[0].strength * through(PLANT.primary, noise)
    played = board.run(noise, disturbance, PLANT.secondary)
    if limit == "peak":
        assert (abs(played.drives) / scene.loudspeakers.peak_limits).max() == pytest.approx(1, abs=1e-6)
    else:
        assert np.sum(played.drives**2, axis=1).max() == pytest.approx(1.5, rel=1e-5)
    before, after = (level(played.errors[each], disturbance[each]) for each in (slice(2000, 4000), slice(44_400, None)))
    assert after < before + 3 < -10
    expected, _ = twin(embedded_controller(results), noise[:8000], disturbance[:8000], PLANT.secondary)
    assert error_db(played.drives[:8000], expected) < -80


@needs_compiler
def test_fading_signals_leave_no_denormal_number(board):
    noise = PLANT.noise(40)
    noise *= np.minimum(1, 10.0 ** (2 - np.arange(len(noise)) / 1600))[:, None]
    tiny = np.finfo(np.float32).tiny
    counters = None
    for part in np.split(noise, 20):
        played = Plant(moved(SCENE, (0, 0.3, 0))).run(board, part)
        state = abs(board.state.view(np.float32))
        counters = (state > 0) & (state < tiny)  # the struct's integers look denormal
        assert np.count_nonzero(counters) <= 14
        assert board.state.view(np.int32)[counters].max() <= 120_000
        assert not ((played.drives != 0) & (abs(played.drives) < tiny)).any()


@needs_compiler
@pytest.mark.parametrize("latency", [0, 0.001])
def test_it_neutralises_feedback_itself(tmp_path, latency):
    sensor = [(-1.5, 0.1, 0)]
    scene = SCENE.replace(references=qs.MicrophoneArray(sensor), feedback=qs.Feedback(neutralization=qs.ExactPath()))
    settings = SETTINGS | {"latency": latency, "signal": qs.BandNoise(100, 400)}
    results = run(scene, TOTAL, **settings)
    export_c(results, tmp_path)
    board, noise = Board(tmp_path), PLANT.noise(6, (100, 400))
    to_sensor, feedback = (
        scene.acoustics.impulse_responses(each, sensor, sample_rate=2000).values
        for each in (scene.source_positions(), scene.loudspeakers.positions)
    )
    played = board.run(through(to_sensor, noise), through(PLANT.primary, noise), PLANT.secondary, feedback=feedback)
    assert PLANT.reduction(noise, played.drives, board.latency, 4) == pytest.approx(final(results).item(), abs=1)
    methods = {"c": qc.CompiledControl(tmp_path, adapts=False)}
    assert final(run(scene, methods, **settings)) == pytest.approx(final(results), abs=0.5)


@needs_compiler
@pytest.mark.parametrize("latency", [0, 0.001])
def test_it_holds_the_internal_model_itself(tmp_path, latency):
    scene = SCENE.replace(references=qs.InternalModel(), microphones=qs.MicrophoneArray([(0, 0, 0)], snr_db=30))
    settings = SETTINGS | {"latency": latency, "signal": qs.BandNoise(190, 210), "duration": 8}
    results = run(scene, {"mpc": qc.MultipointControl()}, **settings)
    export_c(results, tmp_path)
    board, plant = Board(tmp_path), Plant(scene)
    disturbance = through(plant.primary, plant.noise(8, (190, 210)))
    played = board.run(disturbance[:, :0], disturbance, plant.secondary, mode="monitor")
    expected = curve(results, "microphone_reduction")[-2:].mean()
    assert level(played.errors[4000:], disturbance[4000:]) < expected + 2 < -10
    methods = {"c": qc.CompiledControl(tmp_path), "python": embedded_controller(results)}
    c, python = run(scene, methods, **settings).microphone_reduction.values[..., 0]
    assert c == pytest.approx(python, abs=0.01)
    assert c[-2:].mean() < expected + 2
    board.start()
    offset = board.run(disturbance[:, :0], disturbance + 1, plant.secondary, mode="monitor")
    assert error_db(offset.drives[4000:], played.drives[4000:]) < -40
    board.start()
    board.run(disturbance[:2000, :0], disturbance[:2000], plant.secondary, mode="monitor")
    dead_microphone = board.run(disturbance[:, :0], 0 * disturbance, 0 * plant.secondary, mode="monitor")
    assert dead_microphone.drives.std() < 12 * played.drives.std()
    board.start()
    assert not board.run(disturbance[:, :0], disturbance, plant.secondary, mode="output").drives.any()


def test_its_results_save_rerun_and_state_its_operations(results, tmp_path):
    controller = embedded_controller(results)
    save(run(SCENE, {"embedded": controller}, **SETTINGS | {"duration": 1, "taps": 8}), tmp_path / "embedded.nc")
    stored = load(tmp_path / "embedded.nc")
    assert np.array_equal(rerun(stored).noise_reduction, stored.noise_reduction)
    assert stored.operations.item() == pytest.approx(2 * 2000 * controller.design.budget["multiply_accumulates"])
    assert embedded_controller(stored, step_size=0.1) == controller.replace(step_size=0.1)


@needs_compiler
@pytest.mark.slow
def test_ten_minutes_under_path_errors_stay_near_the_best(tmp_path):
    scene = rigs.cabin(201).replace(path_estimate=qs.GainPhaseError(gain_db=1, phase_deg=5))
    export_c(run(scene, TOTAL, signal=qs.BandNoise(40, 300), **SETTINGS | {"taps": 128}), tmp_path)
    board, plant = Board(tmp_path), Plant(scene)
    noise = plant.noise(30, (40, 300))
    disturbance = through(plant.primary, np.vstack([noise, noise]))[len(noise) :]
    levels = [
        plant.reduction(noise, board.run(noise, disturbance, plant.secondary).drives, board.latency, 5)
        for _ in range(20)
    ]
    assert levels[-1] < min(levels) + 1 < -3
