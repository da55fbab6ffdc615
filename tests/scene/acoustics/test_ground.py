"""Ground against an image source, Sommerfeld's integral and far sources."""

import numpy as np
import pytest
from scenes import error_db
from scipy.special import jv

from quietzone import scene as qs
from quietzone.analysis import evaluate, pressure_field
from quietzone.control import MultipointControl

GRASS = qs.Ground(flow_resistivity=200_000)
POINTS = np.array([(0.3, 0.1, 0), (1, -2, 1.5), (-0.5, 0.2, 0.4)])


def test_rigid_ground_is_the_source_and_its_image():
    both = qs.FreeField().transfer([(4, 1, 0.7), (4, 1, -0.7)], POINTS, [50, 900]).sum("source")
    assert error_db(qs.Ground().transfer([(4, 1, 0.7)], POINTS, [50, 900])[..., 0], both) < -200


def sommerfeld(frequency, resistivity, distance, source_height, height):
    """On a path that passes above the branch point and the pole."""
    k = 2 * np.pi * frequency / 343
    ratio = (frequency / resistivity) ** -0.632
    admittance = 1 / (1 + 0.070 * ratio - 0.107j * ratio)  # as Miki gives it, in SI units
    along = np.linspace(0, 2 * k + 25 / (source_height + height), 40_001)
    radial = along + 1j * min(1 / distance, 0.3 * k) * np.sin(np.pi / 2 * np.minimum(along / k, 2))
    vertical = np.sqrt(radial**2 - k**2 + 0j)
    reflection = (vertical - 1j * k * admittance) / (vertical + 1j * k * admittance)
    spectrum = reflection * np.exp(-vertical * (source_height + height)) * jv(0, radial * distance) * radial / vertical
    direct = np.hypot(distance, source_height - height)
    return (np.exp(-1j * k * direct) / direct + np.trapezoid(spectrum, radial)) / (4 * np.pi)


@pytest.mark.parametrize("resistivity", [20_000, 200_000, 2_000_000])
def test_soft_ground_agrees_with_the_sommerfeld_integral(resistivity):
    ground = qs.Ground(flow_resistivity=resistivity)
    for frequency in 50, 200, 1000:
        for distance, source_height, height in (1, 0.3, 0), (3, 1, 1.5), (30, 0.5, 1.2):
            found = ground.transfer([(0, 0, source_height)], [(distance, 0, height)], [frequency]).item()
            ratio = found / sommerfeld(frequency, resistivity, distance, source_height, height)
            assert abs(np.log(ratio)) < 0.5 / 8.686, "0.5 dB, or as much of the phase"


@pytest.mark.parametrize("ground", [qs.Ground(), GRASS], ids=["rigid", "soft"])
@pytest.mark.parametrize("head", [[], [qs.RigidSphere(0.09, center=(-0.5, 0.32, 0.4))]], ids=["alone", "with a head"])
def test_a_plane_wave_is_that_of_a_far_source(ground, head):
    acoustics = qs.WithScatterers(ground, head) if head else ground
    direction, far, frequencies = np.array([[-0.6, 0.48, 0.64]]), 1e5, np.array([100.0, 700])
    expected = acoustics.transfer(far * direction, POINTS, frequencies)
    expected /= qs.FreeField().transfer(far * direction, [(0, 0, 0)], frequencies).values
    assert error_db(acoustics.plane_wave_array(direction, POINTS, frequencies), expected) < -60


def rig(noise, ground=GRASS):
    return qs.Scene(
        qs.Ball(0.1, center=(0, 0, 1.5), grid=(3, 3, 3)),
        qs.MicrophoneArray.sphere(4, 0.12).moved((0, 0, 1.5)),
        qs.LoudspeakerArray([(-1, 0, 1.5), (0, 1, 0)]),
        noise,
        acoustics=ground,
    )


@pytest.mark.filterwarnings("ignore::quietzone.analysis.ControlWarning")
def test_diffuse_noise_comes_from_above_and_doubles_its_pressure_on_rigid_ground():
    results = evaluate(rig(qs.DiffuseNoise(waves=400), qs.Ground()), {"mpc": MultipointControl()}, [300], record=[1])
    heights = np.array([0, 0.2, 0.5])
    powers = (abs(pressure_field(results, [(3, 0, z) for z in heights])) ** 2).sum("signal").values.ravel()
    assert powers == pytest.approx(2 * (1 + np.sinc(4 * 300 * heights / 343)), rel=0.01)  # Waterhouse's pattern


@pytest.mark.parametrize(
    ("build", "cause"),
    [
        (lambda: qs.Ground(flow_resistivity=200), "not kPa"),
        (lambda: rig(qs.NoiseSource((3, 0, -0.1))), r"noise source 0 at .* is below the ground"),
        (lambda: rig(qs.PlaneWave((-1, 0, -0.1))), r"noise\[0\] arrives from .* below the ground"),
        (lambda: rig(qs.PlaneWave((-1, 0, 0))), "runs along soft ground"),
        (lambda: GRASS.transfer([(0, 1)], [(1, 1)], [100]), "is 2-D"),
    ],
)
def test_what_cannot_work_is_named(build, cause):
    with pytest.raises(ValueError, match=cause):
        build()
