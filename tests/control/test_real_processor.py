"""The default broadband algorithm with noisy references, on a processor of finite speed, and under a weighting."""

import dataclasses

import numpy as np
import pytest
import rigs
from scenes import small_scene
from sounds import BAND_LIMITED, MPC, Samples, curve, run

from quietzone import control as qc
from quietzone import scene as qs
from quietzone.analysis import summary

LINE = qs.Scene(
    qs.Ball(0.02, grid=(3, 3, 3)),
    qs.MicrophoneArray([(0, 0, 0)], snr_db=40),
    qs.LoudspeakerArray([(-1, 0, 0)]),
    qs.NoiseSource((-3, 0, 0), level_db=80),
)


def change(results, weighting):
    return (results.level_after - results.level_before).sel(weighting=weighting).values.ravel()


def driven(seconds=3, **settings):
    """The driving signals and the references of a run by hand, and the samples at which the filter changed."""
    knowledge = qc.BroadbandKnowledge.from_scene(LINE, taps=32, max_frequency=600)
    algorithm = qc.MultipointControl().prepare_broadband(dataclasses.replace(knowledge, **settings))
    path = knowledge.secondary_path[0, 0]
    references = BAND_LIMITED[: 2000 * seconds]
    disturbance = np.convolve(references, np.pad(path, (10, 0)))
    drives, changes = np.zeros(0), []
    while len(drives) + algorithm.hold <= len(references):
        block = slice(len(drives), len(drives) + algorithm.hold)
        drives = np.append(drives, algorithm.drive(references[block, None]))
        before = algorithm.filter
        algorithm.update((disturbance[block] + np.convolve(drives, path)[block])[:, None])
        if algorithm.filter is not before:
            changes.append(block.stop)
    return drives, changes, algorithm


@pytest.mark.parametrize("solve_time", [0, 0.05, 0.3])
def test_a_filter_takes_effect_after_the_solve_time_and_solves_do_not_overlap(solve_time):
    drives, changes, _ = driven(solve_time=solve_time)
    assert np.flatnonzero(drives)[0] == changes[0] + 2000 * solve_time
    assert np.diff(changes).min() >= 2000 * solve_time


def test_the_count_of_operations_grows_with_the_work():
    short, long = (driven(seconds)[2] for seconds in (3, 9))
    knowledge = long.knowledge
    assert long.operations - short.operations > 2 * knowledge.secondary_path.size * 12_000


class Switching(qc.Controller):
    """A gain that goes to 1 and then to 3, in crossfades that overlap."""

    def prepare_broadband(self, knowledge):
        class Algorithm(qc.BroadbandFilter):
            blocks = 0

            def adapt(self, references, drives, errors):
                PLAYED.append((references[:, 0].copy(), drives[:, 0].copy()))
                self.blocks += 1
                if self.blocks < 3:
                    filter = np.zeros_like(self.filter)
                    filter[0, 0, 0] = 0.01 * (2 * self.blocks - 1)
                    self.fade_to(filter, delay=70, duration=99)

        return Algorithm(knowledge, block_size=64)


PLAYED = []


@pytest.mark.parametrize("feedback", [None, qs.Feedback()])
def test_a_crossfade_is_a_raised_cosine_also_inside_a_feedback_loop(feedback):
    PLAYED.clear()
    microphone = qs.MicrophoneArray([(-1.3, 0, 0)])
    scene = LINE.replace(references=microphone, feedback=feedback)
    for each in scene, scene.replace(feedback=None):
        run(each, {"a": Switching()}, signal=Samples(BAND_LIMITED), duration=0.256, taps=2, bound=False)
    (references, drives), (plain, _) = (np.hstack(each) for each in (PLAYED[:8], PLAYED[8:]))

    def rise(start):
        return np.sin(np.pi / 2 * np.clip((np.arange(512) - start + 1) / 100, 0, 1)) ** 2

    np.testing.assert_allclose(drives, 0.01 * (rise(134) + 2 * rise(198)) * references, atol=1e-12)
    path = scene.acoustics.impulse_responses(scene.loudspeakers, microphone, sample_rate=2000).values.ravel()
    fed_back = np.convolve(drives, np.append(0, path))[:512] * (feedback is not None)
    np.testing.assert_allclose(references - plain, fed_back, atol=1e-3 * abs(drives).max())


def test_references_that_hold_nothing_give_nothing():
    useless = qs.MicrophoneArray([(-2.9, 0.01 * index, 0) for index in range(8)], snr_db=-40)
    found = run(LINE.replace(references=useless), duration=3, taps=256, interval=0.1, bound=False)
    assert abs(curve(found)).max() < 0.5
    assert abs(summary(found).noise_reduction.item()) < 0.15


def test_noisy_references_give_what_their_coherence_allows():
    """White noise at an SNR of 10 dB is 13 dB down in a band of half the width: 1 / (1 + 20) is left."""
    found = run(LINE.replace(references=qs.DirectReference(snr_db=10)), duration=6, bound=False)
    assert summary(found).noise_reduction.item() == pytest.approx(-10 * np.log10(21), abs=1)
    above = (10 ** (found.band_level_after.sel(band=slice(800, None)) / 10)).sum()
    assert 10 * np.log10(above) < found.level_after.sel(weighting="Z") - 10


@pytest.mark.filterwarnings("ignore:the latency", "ignore:control makes")
def test_rumble_is_not_traded_for_hiss():
    """The reference is too late and noisy, so the unweighted optimum plays its noise far above the rumble."""
    scene = LINE.replace(references=qs.DirectReference(snr_db=30))
    options = {"signal": qs.RoadNoise(high=150), "latency": 0.01, "duration": 8, "taps": 64, "bound": False}
    limited, free = (run(scene, max_rise_db=each, **options) for each in (None, 60))
    assert change(free, "A") > 3
    assert change(limited, "A") < 0
    assert change(limited, "Z") < change(free, "Z") / 2 < -1


def test_what_the_microphones_barely_see_is_not_driven_hard():
    """Two close microphones take two close loudspeakers for one. Cancelling both takes an effort that spills over."""
    microphones = [(0, -0.1, 0), (0, 0.1, 0)]
    scene = qs.Scene(
        qs.Ball(0.3, grid=(4, 4, 4)),
        qs.MicrophoneArray(microphones),
        qs.LoudspeakerArray([(-1, -0.1, 0), (-1, 0.1, 0)]),
        qs.NoiseSource((-3, 1.5, 0)),
        references=qs.DirectReference(snr_db=5),
    )
    options = {"signal": qs.BandNoise(100, 400), "duration": 6, "taps": 32, "damping": 1e-6, "bound": False}
    around, at_microphones = (run(each, **options) for each in (scene, scene.replace(region=qs.Points(microphones))))
    assert around.effort[0, -1] < at_microphones.effort[0, -1] / 2
    assert around.leq_microphone_reduction < at_microphones.leq_microphone_reduction + 3


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:the latency")
@pytest.mark.parametrize("seed", [100, 101, 102])
def test_multipoint_control_makes_no_seat_louder_in_dba(seed):
    assert change(run(rigs.road_car(seed), duration=4, taps=128, latency=0.003, bound=False), "A").max() < 0.5


def test_references_may_come_as_early_as_the_filter_is_long():
    early = LINE.replace(references=qs.Accelerometers(lead=0.1, snr_db=30))
    assert curve(run(early, duration=3, taps=256, bound=False))[-1] < -28
    with pytest.warns(UserWarning, match=r"come 106 ms early.* give over 148 more taps"):
        run(early, duration=1, taps=64, bound=False)


@pytest.mark.filterwarnings("ignore:the latency", "ignore:control makes")
def test_references_that_come_too_late_do_not_make_the_start_loud():
    sources = [qs.NoiseSource((-3, y, 0), level_db=80) for y in (-1, 0, 1, 2)]
    late = run(LINE.replace(noise=sources), latency=0.03, taps=128, duration=1.5, interval=0.1, bound=False)
    assert curve(late).max() < 2.5  # 6 dB without the prior on the spectra


def test_a_loud_event_that_raises_the_sensors_noise_is_no_drift():
    bump = np.where(np.arange(16_000) // 600 == 10, 10, 1)[:, None]
    signal = Samples(np.resize(BAND_LIMITED, 16_000) * bump.ravel())
    found = run(LINE.replace(references=qs.DirectReference(snr_db=30)), signal=signal, duration=8, taps=32, bound=False)
    assert curve(found)[-1] > curve(found).min() + 3
    assert not found.diverged.any()


def test_a_quiet_source_shakes_an_accelerometer_less():
    """The second source is 40 dB down, and so is all that it adds to the reference and to the disturbance."""
    sources = [LINE.noise[0], qs.NoiseSource((0, 3, 0), level_db=40)]
    scene = LINE.replace(noise=sources, references=qs.Accelerometers([[1, -1]]))
    assert run(scene, duration=2, taps=32).causal_bound.item() < -30


def test_settings_that_leave_a_controller_idle_are_named():
    with pytest.warns(UserWarning, match="control begins only after about 2 s"):
        run(LINE, duration=2, taps=16, solve_time=1, bound=False)
    with pytest.warns(UserWarning, match="only the least-squares algorithm keeps to it"):
        run(LINE, {"a": qc.FxLMSControl()}, duration=1, taps=16, max_rise_db=1, bound=False)
    with pytest.warns(UserWarning, match="the latency of 20 ms.* add a reference sensor"):
        run(LINE.replace(references=qs.InternalModel()), duration=2, taps=16, latency=0.02, bound=False)


def test_a_path_that_outlasts_the_model_is_still_learnt():
    """The sound takes 0.15 s, and the model of three references ends after 0.09 s, so only the coherence shows it."""
    three = qs.Accelerometers([[1.0]] * 3)
    far = LINE.replace(noise=qs.NoiseSource((-52, 0, 0), level_db=80), references=three)
    assert curve(run(far, duration=12, taps=400, bound=False))[-1] < -3


@pytest.mark.filterwarnings("ignore:the latency")
def test_sound_above_the_band_is_not_amplified():
    found = run(LINE, signal=qs.BandNoise(50, 750), max_frequency=300, latency=0.006, duration=4, bound=False)
    rise = (found.band_level_after - found.band_level_before).squeeze()
    assert rise.sel(band=slice(400, 630)).max() < 1


def test_a_weighting_spends_few_taps_on_the_tone_that_counts():
    """Two taps can cancel either tone, but not both."""
    options = {"signal": qs.Tones([40, 500], amplitudes=[3, 1]), "taps": 2, "duration": 8, "bound": False}
    treble = qs.ResponseCurve([100, 300], [-40, 0])
    flat, weighted, own = (
        run(LINE.replace(noise=LINE.noise[0].replace(position=(-1.9, 0, 0))), weighting=each, **options)
        for each in ("Z", "A", treble)
    )
    assert change(flat, "Z") < change(weighted, "Z") < 0
    assert max(change(weighted, "A"), change(own, "A")) < change(flat, "A") - 3


@pytest.mark.filterwarnings("ignore:control makes", "ignore:the latency")
def test_no_third_octave_rises_past_the_limit():
    """Without enough lead, control must predict, and what it gains at 400 Hz it loses elsewhere."""
    narrow = qs.ResponseCurve([300, 340, 460, 500], [-60, 0, 0, -60])
    options = {"signal": qs.BandNoise(100, 700), "latency": 0.008, "duration": 16, "taps": 32, "bound": False}
    rises = []
    for each in 1, 60:
        found = run(LINE, weighting=narrow, max_rise_db=each, **options)
        rises.append((found.band_level_after - found.band_level_before).sel(band=slice(125, 630)).max().item())
    assert rises[0] < 1 < rises[1]


@pytest.mark.parametrize(
    ("setting", "message"),
    [({"weighting": "B"}, "weighting"), ({"solve_time": -1}, "solve_time"), ({"max_rise_db": 0}, "max_rise_db")],
)
def test_bad_settings_are_refused(setting, message):
    with pytest.raises(ValueError, match=message):
        run(small_scene(), MPC, **setting)


@pytest.mark.slow
def test_a_car_gets_quieter_in_dba_from_the_first_sample():
    car, remote = rigs.road_car(50), {"remote": qc.RemoteMicrophoneControl()}
    options = {"duration": 10, "taps": 128, "latency": 0.003, "interval": 0.1, "bound": False}
    flat, weighted = (run(car, remote, weighting=each, **options) for each in (None, "A"))
    assert max(curve(flat).max(), curve(weighted).max()) < 1.5
    assert (change(flat, "A") < 0).all()
    assert (change(weighted, "A") < change(flat, "A") - 2).all()
    assert (change(weighted, "Z") < 0).all()
