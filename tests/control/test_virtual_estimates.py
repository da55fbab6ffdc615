"""What virtual microphones predict of a field is what the field does."""

import numpy as np
import pytest

from quietzone import control as qc
from quietzone import scene as qs
from quietzone.control.broadband.disturbance_spectra import Spectra
from quietzone.control.broadband.virtual import VirtualBand
from quietzone.control.interpolation.virtual_fields import VirtualFields
from quietzone.control.interpolation.weights import Penalties
from quietzone.scene.base.randomness import complex_normal

MICROPHONES = qs.MicrophoneArray.sphere(8, 0.15, snr_db=60)
EARS = np.array([(0, 0.08, 0), (0, -0.08, 0)])
EVERYWHERE = np.vstack([MICROPHONES.positions, EARS])
SCENE = qs.Scene(
    qs.Points(EARS),
    MICROPHONES,
    qs.LoudspeakerArray([(-0.8, 0.7, 0), (-0.8, -0.7, 0)]),
    qs.NoiseSource((2, 1.5, 0.3)),
)
VIRTUAL = qc.LearnedKernelControl(virtual_microphones=EARS)


def fields_of(bins):
    return VirtualFields(bins, qs.Gauss(), qc.Kernel())


def plane_waves(points, knowledge, count, seed):
    """Of unit amplitude and from random directions, as (point, wave)."""
    directions = np.random.default_rng(seed).standard_normal((3, count))
    return np.exp(1j * knowledge.wavenumber * points @ (directions / np.linalg.norm(directions, axis=0)))


def test_the_expected_energy_includes_what_lies_unseen_between_the_microphones():
    """A plane wave has the energy of the region's volume, although ten microphones resolve only a part of it."""
    scene = SCENE.replace(region=qs.Ball(0.2, grid=(3, 3, 3)), loudspeakers=qs.LoudspeakerArray.sphere(16, 5))
    knowledge = qc.Knowledge.from_scene(scene, 1200, controller=VIRTUAL)
    waves = plane_waves(EVERYWHERE, knowledge, 500, seed=0)
    energies = np.einsum("mw,mn,nw->w", waves.conj(), fields_of([knowledge]).energies[0], waves).real
    assert energies.mean() / (4 / 3 * np.pi * 0.2**3) == pytest.approx(1, abs=0.15)


def test_the_observation_misses_as_much_of_a_diffuse_field_as_it_expects_to():
    """Only one source was identified, so the diffuse field is new."""
    knowledge = qc.Knowledge.from_scene(SCENE, 1300, controller=VIRTUAL)
    fields = fields_of([knowledge])
    present = plane_waves(EVERYWHERE, knowledge, 2000, seed=1)
    observation = fields.observation(present[None, :8])
    missed = np.mean(abs(observation.filters[0, 8:] @ present[:8] - present[8:]) ** 2)
    assert observation.errors[0] / fields.volume == pytest.approx(missed, rel=0.2)


def test_a_change_of_the_loudspeakers_since_the_identification_is_carried_to_the_ears():
    knowledge = qc.Knowledge.from_scene(SCENE, 200, controller=VIRTUAL)
    primary, secondary = (
        SCENE.acoustics.transfer(each, EVERYWHERE, 200).values[0]
        for each in (SCENE.source_positions(), SCENE.loudspeakers)
    )
    secondary = secondary * [0.7 * np.exp(0.3j), 1.2 * np.exp(-0.3j)]
    algorithm = VIRTUAL.prepare(knowledge)
    generator = np.random.default_rng(0)
    for _ in range(25):
        references = complex_normal(generator, algorithm.hold, 1)
        pressures = references @ primary.T + algorithm.drive(references) @ secondary.T
        algorithm.update(pressures[:, :8] + 1e-4 * abs(primary).mean() * complex_normal(generator, len(references), 8))
    residual = (primary + secondary @ algorithm.filter)[8:]
    assert 20 * np.log10(np.linalg.norm(residual) / np.linalg.norm(primary[8:])) < -18


def test_over_a_band_the_same_sound_gives_the_same_cost_however_the_references_mix_it():
    frequencies = np.arange(5) * 100.0
    bins = [qc.Knowledge.from_scene(SCENE, max(each, 1), controller=VIRTUAL) for each in frequencies]
    paths = SCENE.acoustics.transfer([(2, 1.5, 0.3), (0, -2, 1)], MICROPHONES, np.maximum(frequencies, 1)).values
    band = VirtualBand(bins, fields_of, [Penalties(0.0, None)] * 5)

    def cross_weights():
        return np.array([each.cross for each in band.weights()])

    def learned(mixing):
        """From two independent sources s of unit power, and the references x = mixing · s."""
        references = np.broadcast_to(mixing @ mixing.conj().T, (5, 2, 2))
        assert band.learn(Spectra(references, paths @ mixing.conj().T, np.sum(abs(paths) ** 2, (1, 2))), frequencies)
        return cross_weights()

    prior = cross_weights()
    direct, mixed = learned(np.eye(2)), learned(np.array([[3, 1j], [0.2, 0.5]]))
    assert np.linalg.norm(mixed - direct) < 1e-4 * np.linalg.norm(direct - prior)
