"""Single steps of the default broadband algorithm, each against a direct calculation."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.signal
from scenes import small_scene

from quietzone import control as qc
from quietzone import scene as qs
from quietzone.control.broadband import frequency_grid, predictability
from quietzone.control.broadband.disturbance_spectra import Spectra
from quietzone.control.broadband.fir_weights import sampled_weights
from quietzone.control.broadband.frequency_grid import FrequencyGrid
from quietzone.control.broadband.operation_counts import OperationCounts
from quietzone.control.broadband.wiener import NormalEquations, WienerProblem
from quietzone.control.interpolation.weights import Weights
from quietzone.control.knowledge.weighting import power_gains

LINE = qs.Scene(
    qs.Ball(0.02, grid=(3, 3, 3)),
    qs.MicrophoneArray([(0, 0, 0)]),
    qs.LoudspeakerArray([(-1, 0, 0)]),
    qs.NoiseSource((-3, 0, 0)),
)


def adjoint(matrices):
    return matrices.conj().swapaxes(-1, -2)


def power(spectra):
    return np.sum(abs(spectra) ** 2, axis=(1, 2))


def spectra_of(references, disturbance):
    """From FFTs as (frequency, channel, frame)."""
    return Spectra(references @ adjoint(references), disturbance @ adjoint(references), power(disturbance))


def random_equations(path, reference_count, taps):
    """For the power at the microphones, with the FFTs of the references and the disturbance."""
    generator = np.random.default_rng(0)
    bins, microphones, _ = path.shape
    references, disturbance = (
        np.fft.rfft(generator.normal(size=(2 * bins - 2, channels, 5)), axis=0)
        for channels in (reference_count, microphones)
    )
    problem = WienerProblem(Weights(adjoint(path), adjoint(path) @ path), taps)
    equations = NormalEquations(problem, spectra_of(references, disturbance), np.zeros(bins), np.ones(bins))
    return equations, references, disturbance


def test_above_the_band_the_cost_is_the_sound_that_point_sources_add():
    scene = small_scene()
    knowledge = replace(qc.BroadbandKnowledge.from_scene(scene, taps=16, max_frequency=300), damping=None)
    grid = FrequencyGrid(knowledge)
    secondary = grid.weights(sampled_weights(qc.MultipointControl().weights, knowledge)).secondary
    distances = np.linalg.norm(scene.microphones.positions[:, None] - scene.loudspeakers.positions, axis=-1)
    drives = np.exp(2j * np.pi * np.random.default_rng(0).random((4, 20)))

    def cost_and_powers(frequency):
        """Of each column of the drives: the cost, and the power at the microphones if coherent and if not."""
        index = np.searchsorted(grid.frequencies, frequency)
        path = np.exp(-2j * np.pi * grid.frequencies[index] * distances / scene.acoustics.speed_of_sound) / distances
        cost = np.sum(drives.conj() * (secondary[index] @ drives), axis=0).real
        return cost, np.sum(abs(path @ drives) ** 2, axis=0), np.sum(distances**-2)

    cost, coherent, _ = cost_and_powers(150)
    cost_per_power = cost.sum() / coherent.sum()
    for frequency in 450, 600:
        cost, coherent, incoherent = cost_and_powers(frequency)
        added = coherent + frequency_grid.TUNING.incoherent_share * incoherent
        # The small penalty on effort is the same for all these drives.
        excess = (cost / cost_per_power - added) / added.mean()
        assert np.ptp(excess) < 0.02
        assert 0 < excess.mean() < 0.1


@pytest.mark.parametrize("share", [0, 0.3, 0.6])
def test_coherence_by_chance_does_not_count_as_explained(share):
    """In 40 frames, four references seem to explain a seventh of any noise. The correction errs on the safe side."""
    taps, frames = 64, 40
    grid = FrequencyGrid(qc.BroadbandKnowledge.from_scene(LINE, taps=taps))
    samples = grid.frame + (frames - 1) * grid.hop
    signals = np.random.default_rng(1).normal(size=(5, samples))
    signals[4] = np.sqrt(share) * signals[0] + np.sqrt(1 - share) * signals[4]
    options = {"nperseg": grid.frame, "noverlap": grid.frame - grid.hop, "nfft": grid.size, "boundary": None}
    ffts = scipy.signal.stft(signals, **options)[2].swapaxes(0, 1)

    sums = spectra_of(ffts[:, :4], ffts[:, 4:])
    ridges = predictability.Predictability(grid, taps).ridges(*sums, frames=frames, samples=samples)
    explained = 1 / (1 + ridges * samples / (predictability.TUNING.caution * taps))
    assert share - 0.2 < np.median(explained) < share + 0.03


def test_the_terms_of_the_cost_sum_to_the_change_in_power():
    generator = np.random.default_rng(2)
    path = np.fft.rfft(generator.normal(size=(6, 4, 3)), 64, axis=0)
    filters = 0.1 * generator.normal(size=(3, 2, 8))
    equations, references, disturbance = random_equations(path, reference_count=2, taps=8)
    sound = path @ np.moveaxis(np.fft.rfft(filters, 64), -1, 0) @ references

    quadratic, linear, _ = equations.cost_terms(filters)
    assert quadratic == pytest.approx(power(sound))
    assert quadratic + linear == pytest.approx(power(disturbance + sound) - power(disturbance), rel=1e-5)


def test_the_operations_of_the_iterations_cover_the_ffts_that_they_take(monkeypatch):
    """With one channel, the products in each bin add only about a seventh to the FFTs."""
    knowledge = qc.BroadbandKnowledge.from_scene(LINE, taps=1024)
    grid = FrequencyGrid(knowledge)
    path = np.fft.rfft(np.random.default_rng(3).normal(size=(200, 1, 1)), grid.size, axis=0)
    equations, *_ = random_equations(path, reference_count=1, taps=knowledge.taps)
    lengths = []

    def noting(transform):
        def noted(*arguments, **options):
            result = transform(*arguments, **options)
            lengths.append(2 * (len(result) - 1) if np.iscomplexobj(result) else len(result))
            return result

        return noted

    for name in "rfft", "irfft":
        monkeypatch.setattr(np.fft, name, noting(getattr(np.fft, name)))
    ones = np.ones(len(path))
    equations.solve(np.zeros((1, 1, knowledge.taps)), np.zeros(1), ones, ones, tolerance=0)

    of_ffts = np.sum(2.5 * np.array(lengths) * np.log2(lengths))
    counts = OperationCounts(knowledge)
    assert equations.iterations > 20
    assert 0.95 < (counts.of_solve(equations.iterations) - counts.of_solve(0)) / of_ffts < 1.3


def test_a_curve_weights_the_power_by_its_own_decibels():
    gains = power_gains(qs.ResponseCurve([100, 400], [70, 90]), np.array([100.0, 200.0, 400.0]))
    assert gains / gains[0] == pytest.approx([1, 10, 100], rel=1e-3)


class Still(qc.BroadbandFilter):
    def adapt(self, references, drives, errors):
        pass


@pytest.mark.parametrize("block_size", [1, 2, 3, 8])
def test_a_crossfade_runs_to_its_end_in_blocks_of_any_size(block_size):
    algorithm = Still(qc.BroadbandKnowledge.from_scene(LINE, taps=1), block_size=block_size)
    algorithm.fade_to(np.ones((1, 1, 1)), delay=4, duration=5)
    drives = []
    for _ in range(24 // block_size):
        drives.extend(algorithm.drive(np.ones((block_size, 1))).ravel())
        algorithm.update(np.zeros((block_size, 1)))
    phases = np.pi * np.clip((np.arange(24) - 3) / 6, 0, 1)
    assert drives == pytest.approx((1 - np.cos(phases)) / 2, abs=1e-12)
    assert not algorithm.crossfades
