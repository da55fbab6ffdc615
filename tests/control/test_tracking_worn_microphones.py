"""With microphones on the head, the filter for a new position is ready when the head gets there."""

import numpy as np
import pytest
from advice import HIGH_EFFORT, LOUDER, UNDETERMINED, allow

from quietzone import control as qc
from quietzone import scene as qs
from quietzone.analysis import evaluate, evaluate_broadband

pytestmark = allow(LOUDER, HIGH_EFFORT, UNDETERMINED)

HEAD = qs.RigidSphere(0.09)
SIDES = {"left": 1, "right": -1}
PLACES = [(x, 0.13 * y, 0.04) for y in SIDES.values() for x in (-0.04, 0.04)]
WORN = qs.Scene(
    qs.Zones({name: qs.Ball(0.02, center=(0, 0.115 * y, 0), grid=(3, 3, 3)) for name, y in SIDES.items()}),
    qs.MicrophoneArray(PLACES, on_head=True, snr_db=40),
    qs.LoudspeakerArray([(-0.18, 0.22, 0), (-0.18, -0.22, 0)]),
    qs.NoiseSource((-2, -1, 0.5)),
    acoustics=qs.WithScatterers(qs.FreeField(), HEAD),
    zones_on_head=True,
)
WORN_REFERENCE = WORN.replace(
    microphones=qs.MicrophoneArray(np.multiply(PLACES, 1.5), snr_db=40),
    references=qs.MicrophoneArray([(-0.3, -0.1, 0.2)], on_head=True),
)
TRACKED = qc.RemoteMicrophoneControl(tracking=qc.HeadTracking([(-0.05, 0, 0), (0, 0, 0), (0.05, 0, 0)]))


def moving(scene, start):
    return scene.replace(room_changes=qs.RoomChange.moving_head(scene.acoustics, by=(0.035, 0, 0), start=start))


@pytest.mark.parametrize("scene", [WORN, WORN_REFERENCE], ids=["error", "reference"])
def test_a_tone_needs_no_new_convergence(scene):
    # A power limit that never binds takes the general route, with a call to each algorithm.
    methods = {"together": TRACKED, "general": TRACKED.replace(power_limit=1e9)}
    together, general = evaluate(moving(scene, 200), methods, [400], record=[200, 400]).noise_reduction.squeeze().values
    steady = evaluate(moving(scene, 200), {"a": TRACKED}, [400], iterations="steady").noise_reduction.item()
    assert steady < -15
    np.testing.assert_allclose(together, steady, atol=1.5)
    np.testing.assert_allclose(general, together, atol=1e-6)


@pytest.mark.parametrize("scene", [WORN, pytest.param(WORN_REFERENCE, marks=pytest.mark.slow)])
def test_a_band_needs_no_new_convergence(scene):
    settings = {"signal": qs.BandNoise(100, 500), "duration": 2, "interval": 0.25, "taps": 32, "bound": False}
    levels = evaluate_broadband(moving(scene, 2560), {"a": TRACKED}, **settings).noise_reduction.squeeze().values
    assert levels[4] < -15
    assert levels[6] < levels[4] + 2


def test_the_primary_path_is_that_of_the_noise_in_the_identification():
    def recorded(scene):
        return qc.Knowledge.from_scene(scene, 400, controller=TRACKED).at_head_positions.primary_paths

    other = qs.NoiseSource((1, 2, 0))
    expected = WORN.acoustics.transfer([other.position], PLACES, 400).values[0]
    np.testing.assert_allclose(recorded(WORN.replace(identification_noise=[other]))[1], expected, rtol=0.01)
    assert recorded(WORN.replace(identification_noise=[[other, WORN.noise[0]]])) is None
    assert recorded(WORN_REFERENCE.replace(references=None)) is None


def test_an_identification_in_other_noise_is_pointed_out():
    scene = moving(WORN.replace(identification_noise=[qs.NoiseSource((1, 2, 0))]), 10)
    with pytest.warns(qs.SceneWarning, match="has to converge anew after each move"):
        evaluate(scene, {"a": TRACKED}, [400], record=[20])
