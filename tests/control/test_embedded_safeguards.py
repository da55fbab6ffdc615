"""The embedded controller's safeguards, in both forms, on plain signals and designs that can be followed by hand."""

from functools import partial

import numpy as np
import pytest
from firmware import ERROR_GREW, PAUSED, RUNNING, Board, Played, level, needs_compiler
from sounds import curve, run

from quietzone import control as qc
from quietzone import scene as qs
from quietzone.analysis.export.firmware import c_text
from quietzone.control.embedded.algorithm import EmbeddedAlgorithm


def plain_design(filter, rate=200, **fields):
    """For one microphone, whose signal has unit power with control off."""
    loudspeakers, references, _ = np.shape(filter)
    levels = {"reference_rms": [1] * references, "error_rms": [1], "drive_rms": [1] * loudspeakers, "error_ceiling": 2}
    levels |= {"residual_power": 1, "sensor_power": 0}  # the ceiling then does not follow the sensors
    return qc.EmbeddedDesign(rate, 0, filter, **levels | fields)


@pytest.fixture(params=["python", pytest.param("c", marks=needs_compiler)])
def open_loop(request, tmp_path):
    """Starts a design in either form, and gives a function that plays signals into it. No loudspeaker is heard."""

    def in_python(controller):
        algorithm = EmbeddedAlgorithm(controller.design, controller._parameters(), controller.power_limit)

        def play(references, errors, mode="adapt"):
            drives, statuses = [], []
            for reference, error in zip(references, errors, strict=True):
                drives.append(algorithm.output(reference))
                statuses.append(algorithm.status)
                if mode != "output":
                    getattr(algorithm, mode)(error)
            return Played(np.array(drives), errors, np.array(statuses))

        return play

    def in_c(controller):
        for name in ("quietzone.c", "quietzone.h"):
            (tmp_path / name).write_text(c_text.shipped(name))
        (tmp_path / "quietzone_design.h").write_text(c_text.design_header(controller))
        (tmp_path / "quietzone_coefficients.h").write_text(c_text.coefficients_header(controller))
        return partial(Board(tmp_path).run, secondary=np.zeros((1, controller.design.loudspeakers, 1)))

    start = in_python if request.param == "python" else in_c
    return lambda design: start(qc.EmbeddedControl(design, adapts=design.adapts))


def steps(*parts, rate=200):
    """One channel, from pairs of a magnitude and its seconds. The sign alternates, so that it has no offset."""
    magnitudes = np.concatenate([np.full(round(seconds * rate), float(value)) for value, seconds in parts])
    return (magnitudes * (-1) ** np.arange(len(magnitudes)))[:, None]


def test_an_echo_in_the_first_half_of_a_pause_does_not_clear_the_controller(open_loop):
    """Each pause begins about 0.12 s into the loud part."""
    errors = steps(*3 * [(3, 0.35), (1, 2)])
    statuses = open_loop(plain_design([[[1]]]))(0 * errors + 1, errors).statuses
    assert list(statuses[np.flatnonzero(np.diff(statuses)) + 1]) == [PAUSED, RUNNING] * 2 + [PAUSED, ERROR_GREW]


def test_the_ceiling_comes_down_again_after_other_sound(open_loop):
    play = open_loop(plain_design([[[1]]], rate=20))

    def pauses_after(quiet_seconds):
        errors = steps((0, quiet_seconds), (3, 2), rate=20)
        return PAUSED in play(0 * errors + 1, errors).statuses

    assert [pauses_after(seconds) for seconds in (0, 5, 150)] == [True, False, True]


@pytest.mark.parametrize(("gain", "pauses"), [(3, False), (3.4, True)])
def test_a_bang_counts_as_a_howl_from_ten_times_the_designed_driving_power(open_loop, gain, pauses):
    errors = steps((0, 2), (20, 0.02), (0, 0.1))
    play = open_loop(plain_design([[[0.01]]], drive_rms=[0.01]))
    assert (PAUSED in play(np.full_like(errors, gain), errors).statuses) == pauses


def test_each_loudspeaker_clips_at_its_own_limit_on_both_sides(open_loop):
    references = steps((0, 0.25), (5, 0.01))
    played = open_loop(plain_design(np.ones((3, 1, 1)), peak_limits=(2, 0.5, 8)))(references, 0 * references)
    assert played.drives[-2:].tolist() == [[2, 0.5, 5], [-2, -0.5, -5]]


def test_sensors_keep_their_places_on_both_sides_of_the_internal_model(open_loop):
    sensors, errors = np.hsplit(np.random.default_rng(0).uniform(-1, 1, (100, 3)), [2])
    played = open_loop(plain_design(np.eye(3)[..., None], internal_model=1))(sensors, errors)
    offsets = np.cumsum(errors) / np.arange(1, 101)
    expected = np.column_stack([sensors[50:, 0], (errors[:, 0] - offsets)[49:-1], sensors[50:, 1]])
    assert played.drives[50:] == pytest.approx(expected, abs=1e-6)


def test_after_a_gap_in_the_errors_it_adapts_only_once_the_gradient_filter_has_refilled(open_loop):
    gradient = np.zeros((1, 2, 8))
    gradient[0, 0, 0] = 1
    adaptation = {"whitening": [[[1]]], "equalizer": [[[1]]], "gradient": gradient, "adaptive_taps": 1}
    play = open_loop(plain_design([[[0]]], whitened_power=1, gradient_power=1, **adaptation))
    ones = np.ones((100, 1))
    play(ones, 0 * ones)
    play(ones[:5], ones[:5], mode="output")
    # Eight samples fill the filter, and the step in the ninth is heard in the tenth.
    assert np.flatnonzero(play(ones, ones).drives)[0] == 9


def test_in_a_run_the_python_form_stops_adapting_at_its_power_limit():
    scene = qs.Scene(
        qs.Points([(0, 0, 0)]),
        qs.MicrophoneArray([(0, 0, 0)]),
        qs.LoudspeakerArray([(-1, 0, 0)]),
        qs.NoiseSource((0, 1, 0)),
    )
    adaptation = {"whitening": [[[1]]], "equalizer": [[[1]]], "gradient": [[[1], [0]]], "adaptive_taps": 1}
    design = plain_design([[[-1]]], rate=2000, whitened_power=1, gradient_power=1, **adaptation)
    methods = {"limited": qc.EmbeddedControl(design, power_limit=0.25)}
    limited = run(scene, methods, duration=1, signal=qs.Tones(100), bound=False)
    # The designed filter would cancel the tone, whose peak is 1, but the drive clips at 0.5.
    tone = np.sin(np.linspace(0, 2 * np.pi, 1000, endpoint=False))
    assert curve(limited)[-1] == pytest.approx(level(tone - np.clip(tone, -0.5, 0.5), tone), abs=0.2)
