import dataclasses
import json

import numpy as np
import pytest
from scenes import JITTER, REFERENCE_ROOM, paper_scene, small_scene
from scipy.special import hankel2

from quietzone import scene as qs


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"acoustics": REFERENCE_ROOM, "path_estimate": qs.ModelledPath(qs.FreeField()), "exterior": qs.Shell()},
        {"noise": [qs.PlaneWave((1, 0, 0), signal=qs.Tones([100, 200])), qs.DiffuseNoise(waves=8)]},
        {"noise": qs.NoiseSource((2, 2, 0), perturbation=qs.CartesianJitter(0.1), motion=qs.Move((2, 0, 0), start=5))},
        {"region": qs.Cylinder(0.2, 0.1), "reference_microphones": qs.MicrophoneArray([(-2, 0, 0)], snr_db=20)},
        {"acoustics": qs.FloorPlanRoom([(0, 0), (8, 0), (8, 6), (0, 6)], 3, (4, 3, 1), materials="brickwork")},
    ],
)
def test_scenes_survive_json(changes):
    scene = small_scene(40, JITTER, **changes)
    assert qs.Scene.from_json(scene.to_json()) == scene != small_scene()
    assert len(repr(scene)) < 1200


def test_scenes_are_immutable():
    given = np.array([[0.0, 0, 0]])
    array = qs.MicrophoneArray(given)
    given += 1
    assert not array.positions.any()
    with pytest.raises(ValueError, match="read-only"):
        array.positions[0, 0] = 1
    with pytest.raises(dataclasses.FrozenInstanceError):
        paper_scene().noise = ()


def test_json_builds_only_known_classes():
    with pytest.raises(ValueError, match="define or import it first"):
        qs.Scene.from_json(json.dumps({"type": "pathlib.Path", "settings": {}}))


def test_spherical_jitter_has_the_stated_spread():
    scene = paper_scene(perturbation=JITTER)
    x, y, z = np.array([scene.source_positions(trial=trial)[0] for trial in range(2000)]).T
    radius = np.sqrt(x * x + y * y + z * z)
    spread = radius.std(), np.degrees(np.arctan2(y, -x)).std(), np.degrees(np.arccos(z / radius)).std()
    np.testing.assert_allclose(spread, (0.05, 6, 3), rtol=0.06)


def test_line_source_is_the_hankel_function():
    found = qs.FreeField().transfer([(0, 0)], [(3, 4)], [200])
    assert found.dims == ("frequency", "receiver", "source")
    assert found.item() == pytest.approx(-0.25j * hankel2(0, 2 * np.pi * 200 / 343 * 5))


@pytest.mark.parametrize(("dimension", "tolerance"), [(3, 2e-3), (2, 1e-2)])
def test_impulse_responses_transform_to_the_transfer_function(dimension, tolerance):
    sources, receivers = np.zeros((1, dimension)), np.outer([0.7, 1.234, 5], np.eye(dimension)[0])
    responses = qs.FreeField().impulse_responses(sources, receivers, sample_rate=2000, taps=1000)
    spectra = np.moveaxis(np.fft.rfft(responses.values), -1, 0)[50:401]
    np.testing.assert_allclose(spectra, qs.FreeField().transfer(sources, receivers, range(100, 801, 2)), tolerance)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: qs.MicrophoneArray([(0, np.nan, 0)]), r"positions\[0\] is \(0, nan, 0\); give finite"),
        (lambda: qs.LoudspeakerArray(np.zeros((3, 5))), r"positions has shape \(3, 5\); give"),
        (lambda: qs.MicrophoneArray([(0, 0, 0), (1, 2)]), "positions is"),
        (lambda: qs.Cuboid((1, -1, 1)), r"size is \(1.0, -1.0, 1.0\); give"),
        (lambda: qs.Cuboid((1, 1, 1), grid=(10**4,) * 3), "grid is .* at most"),
        (lambda: paper_scene(noise=qs.NoiseSource((0.1, 0, 0))), r"source 0 at \(0.1, 0, 0\) is inside the region"),
        (lambda: paper_scene(noise=qs.NoiseSource((-0.15, -0.33, -0.05))), "is on microphone 1; move"),
        (lambda: paper_scene(noise=[]), "noise is empty"),
        (lambda: paper_scene(noise=[(1, 2, 3)]), r"noise\[0\] is .* NoiseSource"),
        (lambda: paper_scene(noise=qs.NoiseSource((3, 0))), r"noise\[0\] is 2-D, but the region"),
        (lambda: paper_scene(region=qs.Disc(0.2)), "microphones are 3-D, but the region"),
        (lambda: paper_scene(noise=qs.PlaneWave((1, 0, 0)), acoustics=REFERENCE_ROOM), "only in FreeField"),
        (lambda: qs.FreeField().transfer([(0, 0, 0)], [(1, 0, 0)], [0]), "frequencies contains 0; give"),
        (lambda: qs.FreeField().transfer([(0, 0, 0)], [(0, 0, 0)], [1]), "is on source 0"),
    ],
)
def test_bad_input_is_named(build, message):
    with pytest.raises((ValueError, TypeError), match=message):
        build()
