"""A duct against the plane wave, image sums and the theory of pipes."""

import numpy as np
import pytest
from scenes import error_db

from quietzone import scene as qs
from quietzone.analysis import evaluate, evaluate_broadband, summary
from quietzone.control import MultipointControl

DUCT = qs.Duct(size=(6, 0.2, 0.2), origin=(0, 0.1, 0.1))
MPC = {"mpc": MultipointControl()}


def wavenumbers(frequencies):
    return 2 * np.pi * np.asarray(frequencies) / 343


def plane_wave(distance, frequencies):
    k = wavenumbers(frequencies)
    return np.exp(-1j * k * distance) / (2j * k * 0.04)


@pytest.mark.parametrize("frequency", [5, 100, 500, 800])
@pytest.mark.parametrize("x", [0.5, 5.5])
def test_below_cut_on_it_gives_the_plane_wave_both_ways(frequency, x):
    found = DUCT.transfer([(3, 0.1, -0.04)], [(x, -0.1, 0.1), (x, 0.02, 0)], [frequency]).values.ravel()
    assert error_db(found, plane_wave(2.5, [frequency] * 2)) < -60


def test_it_equals_the_sum_of_its_images_also_beside_the_source():
    generator = np.random.default_rng(0)
    duct = qs.Duct((1, 0.3, 0.2), (0, 0, 0), ends=(0.7, -0.5), attenuation=15)
    source = generator.random(3) * duct.size
    receivers = np.vstack([generator.random((3, 3)) * duct.size, (source[0], 0, 0.2), source + 0.001, (0, 0.1, 0.1)])
    frequencies = [100, duct.cut_on_frequency, 2000, 7000]
    exponents = 1j * wavenumbers(frequencies) + 15 * np.log(10) / 20

    def images(axis, count):
        shifts = 2 * duct.size[axis] * np.arange(-count, count + 1)
        return np.concatenate([shifts + source[axis], shifts - source[axis]])

    order = np.arange(-5, 6)
    gains = np.concatenate([(-0.35) ** abs(order), 0.7 ** abs(order - 1) * (-0.5) ** abs(order)])
    positions = np.stack(np.meshgrid(images(0, 5), images(1, 15), images(2, 22), indexing="ij"), axis=-1)
    found = duct.transfer([source], receivers, frequencies).values[..., 0]
    for receiver, transfer in zip(receivers, found.T, strict=True):
        distances = np.linalg.norm(positions - receiver, axis=-1)
        terms = gains[:, None, None] * np.exp(-exponents[:, None, None, None] * distances) / (4 * np.pi * distances)
        assert transfer == pytest.approx(terms.sum(axis=(1, 2, 3)), rel=1e-4)


def test_a_rigid_end_doubles_the_wave_and_a_coefficient_scales_its_echo():
    def at_200_hz(ends):
        return DUCT.replace(ends=ends).transfer([(1, 0, 0)], [(4, 0, 0)], [200]).item()

    direct, from_lower, from_upper = (plane_wave(distance, 200) for distance in (3, 5, 7))
    assert at_200_hz(("rigid", "anechoic")) == pytest.approx(direct + from_lower)
    assert at_200_hz(("anechoic", 0.3j)) == pytest.approx(direct + 0.3j * from_upper)


def test_an_open_end_has_the_end_correction_and_the_radiation_of_an_unflanged_pipe():
    """Levine and Schwinger: the pipe seems 0.6133 a longer, and |R| = 1 - (ka)²/2 at low frequencies."""
    radius = np.sqrt(0.04 / np.pi)
    k = wavenumbers(40)
    total = DUCT.replace(ends=("anechoic", "open")).transfer([(1, 0, 0)], [(4, 0, 0)], [40]).item()
    reflection = (total - plane_wave(3, 40)) / plane_wave(7, 40)
    assert -np.angle(-reflection) / (2 * k * radius) == pytest.approx(0.6133, rel=0.01)
    assert 1 - abs(reflection) == pytest.approx((k * radius) ** 2 / 2, rel=0.02)


def test_resonances_and_the_cut_on_stay_finite_and_decay_in_a_second():
    closed = DUCT.replace(ends="rigid")
    resonance = abs(closed.transfer([(0, 0, 0)], [(6, 0, 0)], [343 / 12]).item())
    loss = np.log(1000) / 343  # per metre
    assert resonance == pytest.approx(1 / (wavenumbers(343 / 12) * 0.04 * np.sinh(6 * loss)), rel=0.01)
    assert DUCT.cut_on_frequency == 857.5
    assert qs.Duct((6, 0.2, 0.5)).cut_on_frequency == 343
    assert abs(DUCT.transfer([(1, 0.1, 0)], [(2, 0.1, 0)], [857.5]).item()) < 50


def rig(duct=DUCT):
    return qs.Scene(
        qs.Cuboid((1, 0.2, 0.2), center=(5.2, 0, 0), grid=(9, 3, 3)),
        qs.MicrophoneArray([(4.4, 0.1, 0.03)]),
        qs.LoudspeakerArray([(2.5, 0.1, 0.05)]),
        qs.NoiseSource((0.5, -0.07, 0.02)),
        acoustics=duct,
    )


@pytest.mark.filterwarnings("ignore::quietzone.analysis.ControlWarning", "ignore:.*the bound is -inf")
def test_one_loudspeaker_silences_all_that_is_downstream_only_below_cut_on():
    results = evaluate(rig(), MPC, [50, 300, 700, 950, 1100], iterations="steady")
    assert results.noise_reduction.values.ravel()[:3].max() < -60
    assert results.bound.values.ravel()[3:].min() > -10


def test_broadband_noise_below_cut_on_is_silenced():
    results = evaluate_broadband(rig(), MPC, signal=qs.BandNoise(50, 500), duration=4, taps=64, latency=0.001)
    assert summary(results).noise_reduction.item() < -40


def test_transducers_stay_in_their_walls_and_face_inwards():
    in_the_walls = np.array([(1, 0.1, 0), (2, 0, -0.1), (3, 0, 0.09)])
    assert DUCT.mounting_normals(in_the_walls).tolist() == [[0, -1, 0], [0, 0, 1], [0, 0, 0]]
    settled = DUCT.settled(in_the_walls, in_the_walls + 0.02)
    assert settled == pytest.approx(np.array([(1.02, 0.1, 0.02), (2.02, 0.02, -0.1), (3.02, 0.02, 0.1)]))
    candidates = qs.LoudspeakerArray.on_walls(DUCT, 0.5, walls="north", inset=0)
    assert set(candidates.positions[:, 1]) == {0.1}


@pytest.mark.parametrize(
    ("ends", "wall", "x"), [(("rigid", "open"), "west", 0), (("anechoic", "rigid"), "east", 6)], ids=["west", "east"]
)
def test_a_rigid_end_is_a_wall_with_the_name_of_its_side(ends, wall, x):
    duct = DUCT.replace(ends=ends)
    assert set(duct.wall_names) == {"south", "north", "floor", "ceiling", wall}
    assert set(qs.LoudspeakerArray.on_walls(duct, 0.1, walls=wall, inset=0).positions[:, 0]) == {x}


@pytest.mark.parametrize(
    ("build", "cause"),
    [
        (lambda: qs.Duct((6, 0.2, 0)), "above 0 m"),
        (lambda: qs.Duct((6, 200, 200)), "all in metres"),
        (lambda: qs.Duct((6, 0.2, 0.2), ends="closed"), "ends has 'closed'"),
        (lambda: qs.Duct((6, 0.2, 0.2), ends=(0.5, 1.1)), "ends has 1.1"),
        (lambda: qs.Duct((6, 0.2, 0.2), attenuation=-1), "attenuation"),
        (lambda: rig(qs.Duct((5, 0.2, 0.2))), r"scoring point \d+ at .* is outside the duct, which spans"),
        (lambda: rig().replace(noise=qs.PlaneWave((-1, 0, 0))), "in a Duct, use NoiseSource"),
        (lambda: qs.WithScatterers(DUCT, qs.RigidSphere(0.02, center=(1, 0, 0))), "does not hold in a Duct"),
        (lambda: evaluate(rig(), MPC, [12_000]), "outside the band of Duct"),
        (lambda: evaluate_broadband(rig(DUCT.replace(ends=0.5j)), MPC), "not causal"),
        (lambda: DUCT.impulse_responses([(1, 0, 0)], [(2, 0, 0)], sample_rate=48_000), "lower sample_rate"),
    ],
)
def test_what_cannot_work_is_named(build, cause):
    with pytest.raises(ValueError, match=cause):
        build()
