"""The learned kernels count for more where the secondary path bears them out, and invent nothing at a flat array."""

import numpy as np
import pytest
import rigs
from advice import HIGH_EFFORT, UNDETERMINED, allow
from scenes import REFERENCE_ROOM, error_db, final_gap, paper_scene

from quietzone import control as qc
from quietzone import scene as qs
from quietzone.analysis import evaluate
from quietzone.control.interpolation.kernel_family import KernelFamily
from quietzone.control.interpolation.learned_fields import LearnedFields
from quietzone.control.interpolation.mixtures import Mixture
from quietzone.scene.base.randomness import complex_normal

LEARNED = {"Learned": qc.LearnedKernelControl()}
RING = qs.MicrophoneArray.circular_ring(20, 0.33, stagger=0.04, snr_db=40)


def fields_of(scene, frequency):
    knowledge = qc.Knowledge.from_scene(scene, frequency)
    return LearnedFields(knowledge, qs.Gauss(), qc.Kernel(), nearby=knowledge.secondary_path[None])


@pytest.mark.parametrize("count", [9, 150])  # the larger array has a reduced basis
def test_the_log_likelihood_is_that_of_a_gaussian_at_its_likeliest_level(count):
    generator = np.random.default_rng(0)
    microphones = 0.2 * rigs.directions(generator, count)
    pressures = complex_normal(generator, count, 1)
    family = KernelFamily(qc.Kernel(), microphones, np.zeros((1, 3)), wavenumber=3.0)
    model = Mixture(family, microphones[:0]).posterior(np.array([5.0, 1e-6]), np.ones(1))
    distances = np.linalg.norm(microphones[:, None] - microphones, axis=2)
    covariance = np.sinc(3 * distances / np.pi) + 0.01 * np.eye(count)
    level = np.vdot(pressures, np.linalg.solve(covariance, pressures)).real / count
    assert model.log_likelihood(pressures, 0.01) == pytest.approx(-np.linalg.slogdet(level * covariance)[1], abs=1e-3)


def test_only_direct_sound_at_exact_microphones_raises_the_odds():
    assert fields_of(rigs.surrounded(104), 150).odds > 10
    assert fields_of(rigs.with_tolerance(rigs.surrounded(104)), 150).odds == 1
    assert [fields_of(rigs.car(), frequency).odds for frequency in (50, 150, 250)] == [1, 1, 1]


@allow(HIGH_EFFORT)
def test_forty_microphones_all_round_come_near_the_bound():
    results = evaluate(rigs.surrounded(102), LEARNED, [150, 200, 300], record=[3000])
    assert final_gap(results).mean() < 3.4  # 4.5 dB at even odds


@allow(HIGH_EFFORT, UNDETERMINED)
def test_a_flat_ring_that_the_loudspeakers_can_silence_is_not_taken_for_the_region():
    scene = paper_scene(40, acoustics=REFERENCE_ROOM, microphones=RING)
    assert final_gap(evaluate(scene, LEARNED, [100, 200], record=[1000])).mean() < 4  # 7.1 dB at even odds


@pytest.mark.parametrize(("is_fitted", "gap"), [(False, 12.2), (True, 7)])  # 13.1 and 8.9 dB at even odds
def test_the_broadband_weights_gain_likewise(is_fitted, gap):
    scene = rigs.surrounded(102)
    sources = np.vstack([scene.loudspeakers.positions, scene.source_positions()])
    at_microphones, in_region = (
        scene.acoustics.transfer_array(sources, each, np.array([200.0]))[0]
        for each in (scene.microphones.positions, scene.scored_points)
    )
    disturbance = at_microphones[:, -1:]
    cross, secondary = fields_of(scene, 200).nearby_weights(disturbance if is_fitted else None)
    drives = -np.linalg.solve(secondary[0], cross[0] @ disturbance)
    best = -np.linalg.lstsq(in_region[:, :-1], in_region[:, -1])[0]
    left, least = (np.linalg.norm(in_region @ np.append(each, 1)) for each in (drives, best))
    assert 20 * np.log10(left / least) < gap


@pytest.mark.parametrize("height", [1.5, -1.5])
@pytest.mark.parametrize("is_nominal", [False, True])
def test_a_flat_ring_takes_the_side_of_a_source_only_from_its_nominal_direction(height, is_nominal):
    source = np.array([[-2.0, 0.5, height]])
    scene = paper_scene(microphones=RING, noise=qs.NoiseSource(source[0] if is_nominal else (2.8, 0, 0)))
    points, _ = qs.Gauss().rule(scene.region, 2 * np.pi * 400 / 343)
    heard, true, mirrored = (
        scene.acoustics.transfer_array(source, each, np.array([400.0]))[0]
        for each in (RING.positions, points, points * (1, 1, -1))
    )
    (model,) = fields_of(scene, 400).primary_models(heard, np.zeros(1))
    assert error_db(model.in_region(heard), true if is_nominal else (true + mirrored) / 2) < -30
