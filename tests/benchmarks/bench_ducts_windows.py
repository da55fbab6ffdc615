"""Whole calls with a window of 1 m and with a duct."""

import warnings

import numpy as np
from measuring import in_fresh_process, report, seconds

from quietzone import scene as qs
from quietzone.analysis import evaluate, evaluate_broadband
from quietzone.control import MultipointControl
from quietzone.scenarios.examples import duct

METHODS = {"MPC": MultipointControl()}
ACROSS = np.linspace(-0.375, 0.375, 4)


def window():
    return qs.Scene(
        qs.Hemisphere(5, count=400),
        qs.MicrophoneArray([(0.5, 1.5 * y, 1.5 * z) for y in ACROSS for z in ACROSS], snr_db=40),
        qs.LoudspeakerArray([(0.02, y, z) for y in ACROSS for z in ACROSS]),
        qs.NoiseSource((-5, 1, 0)),
        acoustics=qs.Window(1, 1),
    )


def window_tones():
    with warnings.catch_warnings(action="ignore"):
        return seconds(lambda: evaluate(window(), METHODS, np.linspace(20, 1000, 50)))


def window_noise():
    with warnings.catch_warnings(action="ignore"):
        return seconds(lambda: evaluate_broadband(window(), METHODS, duration=10, taps=64))


def duct_noise():
    return seconds(lambda: evaluate_broadband(duct.neutralized, METHODS, duration=10))


if __name__ == "__main__":
    for name, call, target in (
        ("window, 16 loudspeakers, 50 frequencies up to 1 kHz", window_tones, "10 s, 1 GB"),
        ("the same, 10 s of noise", window_noise, ""),
        ("the duct scenario, 10 s of noise", duct_noise, ""),
    ):
        report(name, "{:.1f} s, {:.2f} GB".format(*in_fresh_process(call)), target)
