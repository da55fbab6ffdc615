"""Step 3 of the least-squares algorithm: FIR filters from the references to the disturbance.

Let x(n) be the last K samples of all R references, as one vector, and P the responses, (R·K, M). The sufficient
statistics, each multiplied by the forgetting factor before new samples are added, are

    Φ = Σ x xᵀ        Θ = Σ x d̂ᵀ        E = Σ ‖d̂‖² / M        N = Σ 1

The fit is ridge regression. It is the posterior mean for independent Gaussian taps with the variances V, a diagonal
matrix, and white measurement noise of variance σ² = ν E / N:

    (Φ + σ² V⁻¹) P̂ = Θ

It is solved as (V^½ Φ V^½ + σ² I) Z = V^½ Θ, with P̂ = V^½ Z. No window is used, so the fit is exact as soon as the
data determine it. The prior variance of tap i of reference r is

    V(r, i) = smoothed mean over the microphones of P̂(r, i)² + (κ · envelope(i) + ν² / K) · E / (R Σ x_r²)

The envelope is flat while the sound may be on its way, and then falls as the energy decay curve of Ĝ does, since both
paths are in one room. The first term, from the previous fit, gathers the prior where the response has been found. That
carries the model on to frequencies which have not yet been excited, as in a run-up. The term in ν lets the model find a
response that arrives later than the envelope expects, for as long as it explains little.

The share ν of the disturbance that the references do not explain comes from the residual, with a correction for the
R·K degrees of freedom that were fitted:

    ν = (1 - (⟨P̂, Θ⟩ + σ² ‖Z‖²) / (M E)) / (1 - R K / N)

With few samples the fit leaves no residual, whatever the truth. Until then ν is at least the share ν₀ that the last fit
left unexplained in the samples that came after it.

The prior is this project's own.
"""

from dataclasses import dataclass

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.linalg import cho_factor, cho_solve
from scipy.ndimage import uniform_filter1d

from ...scene.base.checks import TINY, Array
from ...scene.base.compiling import compiled
from ...scene.base.convolution import convolved
from ..knowledge.broadband import BroadbandKnowledge


@dataclass(frozen=True)
class Tuning:
    """The length and the prior of the model. Fields that name no unit are ratios."""

    # The longest time from a reference to the microphones, in s. Set by hand: sound travels 10 m in it.
    travel_time: float = 0.03
    # The level of the energy decay curve at which the model ends. Set by hand: -50 dB.
    decay_floor: float = 1e-5
    # The least length of the model, in travel times. Set by hand, for a primary path that outlasts a short Ĝ.
    shortest_length: int = 3
    # The most coefficients R·K for one microphone. Set by hand: the work of a fit grows as their cube.
    most_coefficients: int = 1024
    # The R·K up to which the model spans the whole control filter. Set by hand: an eighth of that work.
    spare_coefficients: int = 512
    # Width of the moving average over the previous fit, in taps. Set by hand: it bridges the zero crossings.
    smoothing_taps: int = 9
    # κ once there is a previous fit; before that it is 1. Set by hand: small, but new arrivals stay possible.
    envelope_weight: float = 0.1
    # ν before the first fit. Set by hand: -30 dB.
    initial_unexplained_share: float = 1e-3
    # The least ν. Set by hand: -70 dB, so that the prior still acts on signals without measurement noise.
    least_unexplained_share: float = 1e-7
    # The least value of 1 - R K / N. Set by hand: it would be negative with fewer samples than coefficients.
    least_free_share: float = 0.25
    # N / R K below which ν₀ counts. Set by hand: the residual says little until there are samples to spare.
    determined: float = 2.0


TUNING = Tuning()

# Of the strongest reference's, so that a silent one has a finite prior. Set by hand, as the floor in `wiener.py` is.
_LEAST_REFERENCE_ENERGY = 1e-18
_LEAST_RIDGE = 1e-11  # of the trace, so that rounding cannot stop the Cholesky factorisation


class PrimaryPathModel:
    """The fit in this module's header.

    Attributes
    ----------
    taps
        K.
    responses
        P̂, (R · K, M). A fit replaces this array, and does not write into it.
    effective_samples
        N: the number of samples that it remembers.
    unexplained_share
        ν.
    """

    def __init__(self, knowledge: BroadbandKnowledge) -> None:
        self._reference_count = knowledge.reference_count
        self.taps = model_taps(knowledge)
        envelope = _prior_envelope(knowledge)[: self.taps]
        self._envelope = np.pad(envelope, (0, self.taps - len(envelope)))

        size = self._reference_count * self.taps
        self._gram = np.zeros((size, size))  # Φ
        self._cross = np.zeros((size, len(knowledge.microphones)))  # Θ
        self._energy = 0.0  # E
        self.effective_samples = 0.0
        self.responses = np.zeros_like(self._cross)
        self.unexplained_share = TUNING.initial_unexplained_share

    def regressors(self, references: Array, count: int, stride: int = 1) -> Array:
        """The vectors x(n) as rows, for every `stride` of the last `count` samples of `references`, (sample, R)."""
        first = len(references) - count - self.taps + 1
        lines = sliding_window_view(references[first:], self.taps, axis=0)
        return np.ascontiguousarray(lines[::stride, :, ::-1]).reshape(-1, len(self._gram))

    def predicted(self, references: Array, count: int) -> Array:
        """P̂∗x in the last `count` samples, (count, M)."""
        return convolved(self._impulse_responses(), references[1 - count - self.taps :])[-count:]

    def frequency_responses(self, size: int) -> Array:
        """P̂ in the bins of an FFT of this size, (frequency, M, R)."""
        return np.fft.rfft(self._impulse_responses(), size).transpose(2, 0, 1)

    def forget(self, factor: float) -> None:
        self._gram *= factor
        self._cross *= factor
        self._energy *= factor
        self.effective_samples *= factor

    def fit(self, references: Array, disturbance: Array, unseen_share: float | None = None) -> None:
        """Fit to all earlier samples and to this `disturbance`, which ends where the `references` do.

        `unseen_share` is ν₀ of the last fit on these samples.
        """
        self._accumulate(references, disturbance)
        reference_energies = self._gram.diagonal()[:: self.taps]
        if not (self._energy > 0 and reference_energies.any()):
            return

        deviations = np.sqrt(self._prior_variances(reference_energies)).reshape(-1, 1)  # V^½
        system = deviations * self._gram * deviations.T
        share = self.unexplained_share
        if unseen_share is not None and self.effective_samples < TUNING.determined * len(system):
            share = max(share, min(unseen_share, 1))
        noise_variance = share * self._energy / self.effective_samples
        ridge = max(noise_variance, _LEAST_RIDGE * system.trace())
        system.flat[:: len(system) + 1] += ridge
        cholesky = cho_factor(system.T, overwrite_a=True, check_finite=False)
        scaled = cho_solve(cholesky, deviations * self._cross, check_finite=False)  # Z
        self.responses = deviations * scaled

        explained = (np.vdot(self.responses, self._cross) + ridge * np.vdot(scaled, scaled)) / disturbance.shape[1]
        free_share = max(1 - len(system) / self.effective_samples, TUNING.least_free_share)
        unexplained = (1 - explained / self._energy) / free_share
        self.unexplained_share = float(np.clip(unexplained, TUNING.least_unexplained_share, 1))

    def _impulse_responses(self) -> Array:
        """P̂ as (M, R, K)."""
        return self.responses.T.reshape(-1, self._reference_count, self.taps)

    def _accumulate(self, references: Array, disturbance: Array) -> None:
        count = len(disturbance)
        regressors = self.regressors(references, count)
        preceding = self.regressors(references[:-count], 1)[0]
        first_rows = regressors[:, :: self.taps].T @ regressors
        _add_gram(self._gram, first_rows, preceding, regressors[-1], self.taps)
        self._cross += regressors.T @ disturbance
        self._energy += float(np.mean(disturbance**2)) * count
        self.effective_samples += count

    def _prior_variances(self, reference_energies: Array) -> Array:
        """V, as (R, K). Each reference is expected to explain the same share of E, whatever its scale."""
        energies = np.maximum(reference_energies, _LEAST_REFERENCE_ENERGY * reference_energies.max())
        tap_powers = np.mean(self.responses**2, axis=1).reshape(len(energies), self.taps)
        from_last_fit = uniform_filter1d(tap_powers, TUNING.smoothing_taps, axis=1)
        weight = TUNING.envelope_weight if from_last_fit.any() else 1
        shares = weight * self._envelope + self.unexplained_share**2 / self.taps
        return np.maximum(from_last_fit, 0) + shares * self._energy / energies[:, None] / self._reference_count


def model_taps(knowledge: BroadbandKnowledge) -> int:
    """K."""
    references = knowledge.reference_count
    expected = min(len(_prior_envelope(knowledge)), TUNING.most_coefficients // references)
    reachable = min(knowledge.latency_samples + knowledge.taps, TUNING.spare_coefficients // references)
    return max(1, expected, reachable)


def _prior_envelope(knowledge: BroadbandKnowledge) -> Array:
    """The share of the response's energy that is expected at each tap."""
    travel_taps = round(TUNING.travel_time * knowledge.sample_rate)
    tap_energies = np.sum(knowledge.secondary_path**2, axis=(0, 1))
    decay_curve = np.cumsum(tap_energies[::-1])[::-1] + TINY
    decay = decay_curve[decay_curve > TUNING.decay_floor * decay_curve[0]] / decay_curve[0]
    envelope = np.append(np.ones(travel_taps), decay)
    missing = max(0, TUNING.shortest_length * travel_taps - len(envelope))
    envelope = np.pad(envelope, (0, missing), constant_values=TUNING.decay_floor)
    return envelope / envelope.sum()


@compiled()
def _add_gram(gram: Array, first_rows: Array, preceding: Array, last: Array, taps: int) -> None:
    """Add C = Σ x(n) x(n)ᵀ over a block to `gram`, given only its `first_rows`: those of tap 0 of each reference.

    One step down a diagonal shifts the sum by a sample, so it gains one product and loses another. With a the vector
    x(n) `preceding` the block, and b the `last` one in it,

        C[i, j] = C[i - 1, j - 1] + a[i - 1] a[j - 1] - b[i - 1] b[j - 1]

    wherever neither i nor j is a tap 0. Those columns follow from symmetry.
    """
    above = np.empty(len(gram))
    row = np.empty(len(gram))
    for index in range(len(gram)):
        if index % taps == 0:
            row[:] = first_rows[index // taps]
        else:
            row[1:] = above[:-1] + preceding[index - 1] * preceding[:-1] - last[index - 1] * last[:-1]
            row[::taps] = first_rows[:, index]
        gram[index] += row
        above, row = row, above
