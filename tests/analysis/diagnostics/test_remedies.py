"""Each warning is true, comes once, and its remedies help when they are followed."""

import re
import warnings

import numpy as np
import pytest
from scenes import small_scene

from quietzone import control as qc
from quietzone import scene as qs
from quietzone.analysis import bound_at_effort, evaluate, evaluate_broadband, summary, sweep, sweep_broadband
from quietzone.analysis.reporting.findings import answer, cautions

MPC = qc.MultipointControl()
SOURCE = qs.NoiseSource((-3, 0, 0), level_db=80)
LINE = qs.Scene(
    qs.Ball(0.02, grid=(3, 3, 3)), qs.MicrophoneArray([(0, 0, 0)]), qs.LoudspeakerArray([(-1, 0, 0)]), SOURCE
)
# The loudspeaker is far nearer to the region than to the microphone that it silences.
ASTRAY = LINE.replace(microphones=qs.MicrophoneArray([(1.5, 0, 0)]), loudspeakers=qs.LoudspeakerArray([(0, 0.3, 0)]))


def told(run, *arguments, **options):
    with warnings.catch_warnings(record=True, action="always") as caught:
        results = run(*arguments, **options)
    return results, [str(each.message) for each in caught]


def tonal(scene, controller=MPC, frequencies=200, **options):
    results, said = told(evaluate, scene, {"a": controller}, frequencies, **options)
    return summary(results), "\n".join(said)


def broadband(scene, controller=MPC, **options):
    results, said = told(evaluate_broadband, scene, {"a": controller}, **{"duration": 3, "taps": 32} | options)
    return summary(results), "\n".join(said)


def settings(text):
    return {name: float(value) for name, value in re.findall(r"give (\w+)=([\d.e+-]*\d)", text)}


def test_a_sweep_warns_once_and_names_its_points():
    def build(x):
        return ASTRAY.replace(microphones=qs.MicrophoneArray([(x, 0, 0)])), {"a": MPC}

    _, said = told(sweep, build, {"x": [0, 1.3, 1.4, 1.5, 1.6, 1.7]}, [200])
    (text,) = (each for each in said if "louder" in each)
    assert re.findall(r"x=([\d.]+)", text) == ["1.3", "1.4", "1.5", "1.6", "1.7"]


def test_a_finding_before_the_run_is_told_once_for_all_points():
    scene = LINE.replace(region=qs.Ball(0.5, grid=(3, 3, 3)))
    _, said = told(sweep, lambda n: (scene, {"a": MPC}), {"n": [1, 2]}, [900], iterations=0)
    assert len(said) == 1
    assert said[0].endswith("or a higher count (at n=1; n=2)")


def test_a_warning_from_the_pieces_comes_once():
    class Wordy(qc.AdaptiveFilter):
        expected_reduction = "much"

        def adapt(self, references, drives, errors):
            pass

    class Own(qc.Controller):
        def prepare(self, knowledge):
            return Wordy(knowledge)

    assert tonal(LINE, Own(), [100, 200], trials=2, iterations=2)[1].count("'much'") == 1


@pytest.mark.parametrize("options", [{}, {"iterations": "steady"}])
def test_tonal_divergence_is_cured_by_each_setting_that_is_named(options):
    scene, bold = small_scene(path_estimate=qs.GainPhaseError(gain_bias_db=-6)), MPC.replace(step_size=1.9)
    named = settings(tonal(scene, bold, **options)[1])
    assert "step_size" in named
    for name, value in named.items():
        assert tonal(scene, bold.replace(**{name: value}), **options)[0].noise_reduction < 0


def test_no_step_size_is_advised_against_a_reversed_path():
    scene = LINE.replace(path_estimate=qs.GainPhaseError(phase_bias_deg=180))
    for _, text in (tonal(scene), broadband(scene, qc.FxLMSControl())):
        assert "improve the secondary-path estimate" in text
        assert "step_size" not in text


def test_a_change_that_reverses_the_path_is_cured_by_the_modelling_that_is_advised():
    """At 200 Hz, the metre from the loudspeaker then takes half a period longer."""
    slower = qs.FreeField(speed_of_sound=1 / (1 / 343 + 1 / 400))
    scene = LINE.replace(room_changes=qs.RoomChange(slower, iteration=1000))
    table, text = tonal(scene, iterations=5000)
    assert table.diverged
    assert "follow the room's changes with path_modelling" in text
    table, _ = tonal(scene, MPC.replace(path_modelling=qc.OnlinePathModelling()), iterations=5000)
    assert table.noise_reduction < -6


def test_too_few_references_are_not_blamed_on_the_microphones():
    near = [(-2.99, 0, 0), (0, 2.99, 0)]
    scene = LINE.replace(
        noise=[SOURCE, SOURCE.replace(position=(0, 3, 0))], reference_microphones=qs.MicrophoneArray(near[:1])
    )
    options = {"iterations": 3000, "trials": 20}
    before, text = tonal(scene, **options)
    assert "microphones" not in text
    assert "as many references" in text
    assert "step_size" in settings(text)
    for name, value in settings(text).items():
        after, _ = tonal(scene, MPC.replace(**{name: value}), **options)
        assert after.noise_reduction < before.noise_reduction - 0.5  # in the mean, which has the good trials too
    assert tonal(scene.replace(reference_microphones=qs.MicrophoneArray(near)), **options)[0].noise_reduction < -10


def test_misplaced_microphones_are_not_blamed_on_the_step_size():
    before, text = tonal(ASTRAY)
    assert "move the microphones" in text
    assert list(settings(text)) == ["effort_penalty"]
    assert tonal(ASTRAY, MPC.replace(**settings(text)))[0].noise_reduction < before.noise_reduction - 1
    assert tonal(ASTRAY.replace(microphones=LINE.microphones))[0].noise_reduction < -10


def test_the_advised_penalty_saves_effort_whatever_the_present_one_is():
    frame = qs.LoudspeakerArray.square_ring(12, 0.6, heights=(0,)).rotated([[0, 0, 1], [0, 1, 0], [-1, 0, 0]])
    microphones = qs.MicrophoneArray.grid((1, 4, 4), size=(0, 1, 1), snr_db=40).moved((0.9, 0, 0))
    microphones = microphones.replace(tolerance=qs.Tolerance(gain_db=1))  # exact ones leave nothing to warn about
    region = qs.Cuboid((1, 1, 0.5), center=(1.5, 0, 0), grid=(7, 7, 4))
    scene = qs.Scene(region, microphones, frame, qs.PlaneWave((-0.5, 0.866, 0)))
    controller = qc.LearnedKernelControl(effort_penalty=1e-3)
    before, text = tonal(scene, controller, 125, iterations=500)
    assert tonal(scene, controller.replace(**settings(text)), 125, iterations=500)[0].effort < before.effort / 2
    promised = float(re.search(r'virtual_microphones="auto"\), which reaches (\S+) dB', text)[1])
    virtual, _ = tonal(scene, qc.LearnedKernelControl(virtual_microphones="auto"), 125, iterations=500)
    assert virtual.noise_reduction.item() == pytest.approx(promised, abs=0.1)


def test_the_advised_power_limit_ends_the_overdrive():
    scene = LINE.replace(loudspeakers=qs.LoudspeakerArray([(-1, 0, 0)], max_level_db=60))
    table, text = tonal(scene, MPC.replace(**settings(tonal(scene)[1])))
    assert text == ""
    assert table.effort > 0.8 * scene.loudspeakers.limits[0] ** 2


def test_an_infinite_bound_is_warned_of_for_a_region_of_points_too():
    ears = [(0, 0.1, 0), (0, -0.1, 0)]
    scene = LINE.replace(region=qs.Points(ears), loudspeakers=qs.LoudspeakerArray([(-1, 0.3, 0), (-1, -0.3, 0)]))
    results, said = told(evaluate, scene, {"a": MPC}, 200, iterations=100)
    assert any("the bound is -inf, and" in each for each in said)
    assert bound_at_effort(results, results.effort.max().item() / 2) > -20
    assert np.isfinite(tonal(scene.replace(region=qs.Points([*ears, (0.1, 0, 0)])))[0].gap)


def test_a_zone_that_pays_for_the_others_is_named():
    zones = {"near": qs.Ball(0.02, grid=(3, 3, 3)), "far": qs.Ball(0.02, center=(0, 2.3, 0), grid=(3, 3, 3))}
    scene = LINE.replace(region=qs.Zones(zones))
    results, said = told(evaluate, scene, {"a": MPC}, 200)
    assert summary(results).noise_reduction < 0 < 0.5 < summary(results).zone_reduction.sel(zone="far")
    assert "in 'far')" in said[0]
    assert any(each.startswith("a makes far louder") for each in cautions(results))


@pytest.mark.parametrize(
    ("controller", "options", "remedy", "cured"),
    [
        (qc.FxLMSControl(step_size=1), {"signal": qs.Tones([120])}, "lower step_size", {"step_size": 0.02}),
        (qc.FxRLSControl(forgetting=0.9), {"signal": qs.Tones([120])}, "give forgetting=1", {"forgetting": 1}),
    ],
)
def test_the_baselines_are_told_of_their_own_settings(controller, options, remedy, cured):
    table, text = broadband(LINE, controller, **options)
    assert table.diverged
    assert text.endswith(f"for 'a', {remedy}")
    assert broadband(LINE, controller.replace(**cured), **options)[0].noise_reduction < -6


def test_the_default_algorithm_is_steadied_by_each_remedy():
    scene = small_scene(40, path_estimate=qs.GainPhaseError(gain_bias_db=-18))
    table, text = broadband(scene, duration=8)
    assert table.diverged
    assert text.endswith("raise damping, or raise effort_penalty, or improve the secondary-path estimate")
    assert broadband(scene, damping=1, duration=8)[0].noise_reduction < 0
    assert broadband(scene, MPC.replace(effort_penalty=1), duration=8)[0].noise_reduction < 0
    assert broadband(scene.replace(path_estimate=qs.ExactPath()))[0].noise_reduction < 0


@pytest.mark.parametrize(
    ("controller", "name", "value"), [(MPC, "effort_penalty", 10), (qc.FxLMSControl(), "leakage", 0.03)]
)
def test_a_louder_broadband_run_is_offered_the_penalty_that_its_controller_has(controller, name, value):
    before, text = broadband(ASTRAY, controller)
    assert text.endswith(f"raise {name}")
    assert broadband(ASTRAY, controller.replace(**{name: value}))[0].noise_reduction < before.noise_reduction - 3


def test_latency_is_blamed_at_the_points_that_it_spoils_and_each_remedy_helps():
    scene = LINE.replace(
        reference_microphones=qs.MicrophoneArray([(-2.5, 0, 0)]), noise=SOURCE.replace(position=(-6, 0, 0))
    )
    late = scene.replace(loudspeakers=qs.LoudspeakerArray([(-2.2, 0.1, 0)]))
    _, (text,) = told(sweep_broadband, lambda: (late, {"a": MPC}), {"latency": [0, 0.005]}, duration=3, taps=32)
    assert text.endswith("(at latency=0.005)")
    assert all(each in text for each in ("lower the latency", "move the loudspeakers", "move the reference"))
    before = broadband(late, latency=0.005)[0].noise_reduction
    for cured, latency in (
        (late, 0),
        (late.replace(loudspeakers=qs.LoudspeakerArray([(-0.5, 0, 0)])), 0.005),
        (late.replace(reference_microphones=qs.MicrophoneArray([(-5.9, 0, 0)])), 0.005),
    ):
        assert broadband(cured, latency=latency)[0].noise_reduction < before - 6


def test_latency_is_not_blamed_for_noise_that_can_be_predicted():
    options = {"signal": qs.EngineRunUp(1500, 1500, tachometer=qs.Tachometer()), "latency": 0.02, "taps": 64}
    table, text = broadband(LINE, **options)
    assert table.noise_reduction < -15
    assert text == ""
    assert "latency" not in broadband(ASTRAY, **options)[1]  # poor, but for another reason


def test_a_reference_at_the_source_is_not_told_to_move():
    text = broadband(LINE, latency=0.03)[1]
    assert text.endswith("dB; lower the latency to under 5.83 ms")  # two metres at 343 m/s


@pytest.mark.slow
def test_a_rise_in_dba_is_told_by_zone_and_a_weighting_eases_it():
    seats = [(x, y, 0.9) for x in (1.15, 2.15) for y in (0.38, 1.12)]
    wheels = np.array([(x, y, 0.1) for x in (0.1, 2.7) for y in (0.1, 1.4)])
    sensors = [w + each for w in wheels for each in ((0.03, 0, 0.03), (0, 0.03 * np.sign(0.75 - w[1]), 0.08))]
    doors = [(x, y, 0.3) for x in (0.8, 1.8) for y in (0, 1.5)]
    car = qs.Scene(
        qs.Zones({f"seat {i}": qs.Ball(0.1, center=at, grid=(4, 4, 4)) for i, at in enumerate(seats)}),
        qs.MicrophoneArray([(x + 0.13, y + d, z) for x, y, z in seats for d in (-0.09, 0.09)], snr_db=40),
        qs.LoudspeakerArray([*doors, (2.8, 0.75, 0.7)], response=qs.Driver(50)),
        [qs.NoiseSource(each, level_db=70, signal=qs.RoadNoise(high=400)) for each in wheels],
        reference_microphones=qs.MicrophoneArray(sensors, snr_db=30),
        acoustics=qs.ShoeboxRoom((2.8, 1.5, 1.2), (0, 0, 0), rt60=0.08),
    )
    settings = {"duration": 4, "taps": 128, "latency": 0.003, "bound": False}
    (flat, said), (weighted, _) = (
        told(evaluate_broadband, car, {"a": MPC}, **settings, **each)
        for each in ({"max_rise_db": 60}, {"weighting": "A"})
    )
    rise, eased = ((each.level_after - each.level_before).sel(weighting="A").max().item() for each in (flat, weighted))
    (text,) = (each for each in said if "louder" in each)
    assert f"{rise:.1f} dB(A), in 'seat " in text
    assert "for 'a', give weighting=\"A\"" in text
    assert eased < rise - 3


def test_a_report_says_when_the_quietest_is_louder_in_dba():
    results = evaluate_broadband(LINE, {"a": MPC}, duration=1, taps=32)
    assert "dB(A)" not in answer(results) + "".join(cautions(results))
    results["level_after"].loc[{"weighting": "A"}] = results.level_before.sel(weighting="A").item() + 4
    assert answer(results).endswith("But it makes the region 4.0 dB(A) louder.")
    assert "a makes the region louder by up to 4.0 dB(A)." in cautions(results)
    assert "dB(A)" not in answer(results.sel(weighting="Z"))
