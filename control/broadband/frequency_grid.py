"""Step 5 of the least-squares algorithm: its FFT, and the controller's cost in each bin.

Robustness to errors in Ĝ
-------------------------
The disturbance estimate is d̂ = d + (G - Ĝ) y, and in one bin the optimum is y = -(A_yy + δI)⁻¹ A_yd d̂. So from one
solve to the next, y feeds back through

    H = (A_yy + δI)⁻¹ A_yd (G - Ĝ)

and cannot grow without bound if the gain of H is below 1. Let the entries of G - Ĝ be independent, with the variance
σ_m² at microphone m, and let A_yy = Σ_l a_l q_l q_lᴴ. For any y of unit norm,

    E ‖H y‖² = Σ_l s_l / (a_l + δ)²        s_l = Σ_m |q_lᴴ A_yd|_m² σ_m²

In each bin, δ is the least value that keeps this within `loop_gain`². The variances are

    σ_m² = ρ · variance_per_damping · damping · mean over the loudspeakers of |Ĝ_ml|²

where ρ ≤ 1 allows for a Ĝ that is evidently better than that: see `_error_evidence`.

Above the band
--------------
The field estimate does not hold there, and `fir_weights.py` fades it out by a weight b(f). Whatever the loudspeakers
play still adds sound, up to half the control rate, and the references' sensor noise is in it. That sound is taken to be
what the microphones get, and κ times what they would get from incoherent loudspeakers:

    A_yy ← A_yy + (1 - b) c (ĜᴴĜ + κ diag ĜᴴĜ)

c turns power at the microphones into units of the cost. It is the median of tr(A_yy) / tr(ĜᴴĜ) in the band.

Below the band
--------------
A weight k(f) rises from 0 to 1 below `min_frequency`. The cost that the solver gets is

    A_yd ← k exp(jωΔ) A_yd        a_l ← k (a_l + δ) + (1 - k) clip(a_l, least_effort · ā, ā)

with Δ the latency, and ā the median of ‖A_yy‖₂ up to `max_frequency`. So below the band, only control effort is
penalised.

The choice of δ is this project's own.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.fft import next_fast_len
from scipy.special import erfc

from ...scene.base.checks import TINY, Array
from ...scene.base.weightings import third_octaves
from ..interpolation.weights import Weights
from ..knowledge.broadband import BroadbandKnowledge
from .fir_weights import band_share, weight_filters


@dataclass(frozen=True)
class Tuning:
    """The frames, the regularisation and the lower edge of the band. Fields that name no unit are ratios."""

    # The least length of a frame, in s. Set by hand: it resolves 2 Hz.
    frame_duration: float = 0.5
    # The same, in lengths of the control filter. Set by hand, so that a frame resolves more than the filter does.
    frame_in_filters: int = 2
    # Frame length over hop. Derived: the least number for which squared Hann windows sum to a constant.
    hops_per_frame: int = 3

    # The rms gain of H that is allowed. Set by hand: about a third of the limit of stability, as the errors are random.
    loop_gain: float = 0.35
    # Relative variance of Ĝ's errors, per unit of `damping`. Derived: the default damping of 0.001 stands for errors
    # of 1 dB and 5°, and 0.115² + 0.087² ≈ 0.02.
    variance_per_damping: float = 20.0
    # ρ over the error variance that Ĝ could hide. Set by hand: ρ is 1 from a third of the default variance on.
    evidence_gain: float = 150.0
    # The least ρ. Set by hand: errors that are alike for all entries leave no trace in the singular values.
    least_evidence: float = 0.05
    # The frequency from which on Ĝ is examined for that, in Hz. Set by hand: the default lower end of the band.
    lowest_examined: float = 20.0

    # k(f) = erfc(edge_offset - f / (edge_width · min_frequency)) / 2. Both set by hand: k is 1e-8 at 0 Hz, 1/2 at
    # 0.6 `min_frequency`, and 0.9999 at `min_frequency`.
    edge_offset: float = 4.0
    edge_width: float = 0.15
    # The least effort penalty below the band, over ā. Set by hand: -25 dB, so that no mode is free of cost.
    least_effort: float = 0.003
    # κ, since what cancels at the microphones above the band does not cancel elsewhere. Tuned on road cars: 2 is
    # 1 dB(A) quieter than 0.5, at the same unweighted level.
    incoherent_share: float = 2.0


TUNING = Tuning()

# The search for δ starts between these multiples of ā and of the largest a_l. Its steps find it to within 0.01 %.
_LEAST_REGULARIZATION = 1e-9
_MOST_REGULARIZATION = 1e3
_BISECTIONS = 20
# These keep divisions finite: for a zero cost, a band that starts at 0 Hz, and a square Ĝ.
_LEAST_NORM = 1e-30
_LEAST_EDGE_WIDTH = 1e-9  # Hz
_LEAST_SINGULAR_POWER = 1e-9


class FrequencyGrid:
    """An FFT so long that a frame, after the control filter and Ĝ, hardly wraps round.

    Attributes
    ----------
    frame, hop, size
        The length of a frame, the step between frames, and the length of the FFT, in samples.
    frequencies
        Of the bins, in Hz.
    bands
        The third octave of each bin, counted from the infrasound as 0.
    relative_error_variance
        What `damping` says of the errors in an estimated path, relative to its power.
    """

    def __init__(self, knowledge: BroadbandKnowledge) -> None:
        self._knowledge = knowledge
        self.hop, self.frame, self.size = grid_lengths(knowledge)
        self.frequencies = np.fft.rfftfreq(self.size, 1 / knowledge.sample_rate)
        self.bands = np.searchsorted(third_octaves(self.frequencies[-1])[1][:-1], self.frequencies)

        self.relative_error_variance = TUNING.variance_per_damping * (knowledge.damping or 0)
        path = self._fft(knowledge.secondary_path)
        path_powers = np.mean(np.abs(path) ** 2, axis=2)
        self._error_variances = self._error_evidence(path) * self.relative_error_variance * path_powers  # σ_m²

        gram = path.conj().swapaxes(1, 2) @ path
        self._path_powers = np.einsum("fll->f", gram).real
        incoherent = np.einsum("fll->fl", gram)[..., None] * np.eye(gram.shape[1])
        above_band = 1 - band_share(self.frequencies, knowledge.max_frequency)
        self._added_sound = above_band[:, None, None] * (gram + TUNING.incoherent_share * incoherent)

    def __deepcopy__(self, memo: object) -> "FrequencyGrid":
        """It never changes, so trials share it."""
        return self

    def weights(self, sampled: Sequence[Weights]) -> Weights:
        """A_yd, (frequency, L, M), and A_yy, (frequency, L, L), from their values at the design frequencies."""
        knowledge = self._knowledge
        j_omega = 2j * np.pi * np.fft.rfftfreq(self.size)[:, None, None]
        modelling_delay = len(knowledge.frequencies) - 1
        advance = np.exp(j_omega * modelling_delay)
        cross_filters, secondary_filters = weight_filters(sampled, knowledge)
        cross = self._fft(cross_filters) * advance
        secondary = self._fft(secondary_filters) * advance

        secondary = secondary + self.cost_per_power(secondary) * self._added_sound

        eigenvalues, modes = np.linalg.eigh(secondary)
        eigenvalues = np.maximum(eigenvalues, 0)
        adjoint_modes = modes.conj().swapaxes(1, 2)
        typical_norm = max(np.median(eigenvalues[self.frequencies <= knowledge.max_frequency, -1]), _LEAST_NORM)
        sensitivities = np.einsum("flm,fm->fl", np.abs(adjoint_modes @ cross) ** 2, self._error_variances)
        in_band = eigenvalues + _least_regularization(eigenvalues, sensitivities, _LEAST_REGULARIZATION * typical_norm)

        # Rooms have so much gain below the band that, with no upper limit, it could take up all the taps.
        below_band = np.clip(eigenvalues, TUNING.least_effort * typical_norm, typical_norm)
        band_weight = lower_edge(self.frequencies[:, None], knowledge.min_frequency)
        eigenvalues = band_weight * in_band + (1 - band_weight) * below_band
        cross = cross * (band_weight[..., None] * np.exp(j_omega * knowledge.latency_samples))
        return Weights(np.ascontiguousarray(cross), (modes * eigenvalues[:, None]) @ adjoint_modes)

    def by_band(self, values: Array) -> Array:
        """The sum of the bins in each of the `bands`."""
        return np.bincount(self.bands, values)

    def cost_per_power(self, secondary: Array) -> float:
        """c, from A_yy as (frequency, L, L)."""
        knowledge = self._knowledge
        first, last = np.searchsorted(self.frequencies, [knowledge.min_frequency, knowledge.max_frequency])
        in_band = slice(min(first, last), last + 1)
        ratios = np.einsum("fll->f", secondary[in_band]).real / (self._path_powers[in_band] + TINY)
        return float(np.median(ratios))

    def _fft(self, filters: Array) -> Array:
        """From (output, input, tap) to (frequency, output, input)."""
        return np.moveaxis(np.fft.rfft(filters, self.size), -1, 0)

    def _error_evidence(self, path: Array) -> float:
        """ρ, from Ĝ as (frequency, M, L).

        Independent errors of variance v lift the least singular value of an M × L matrix to about √v |√M - √L|. So
        if, with columns of unit mean square, it is smaller than that anywhere in the band, the errors are below v.
        """
        highest = self._knowledge.max_frequency
        lowest = min(TUNING.lowest_examined, highest / 2)
        first, last = np.searchsorted(self.frequencies, [lowest, highest])
        in_band = path[first : last + 1]
        normalized = in_band / np.sqrt(np.mean(np.abs(in_band) ** 2, axis=1, keepdims=True) + TINY)
        least_singular_value = np.linalg.svd(normalized, compute_uv=False)[:, -1].min()
        microphones, loudspeakers = path.shape[1:]
        lift = max((math.sqrt(microphones) - math.sqrt(loudspeakers)) ** 2, _LEAST_SINGULAR_POWER)
        possible_variance = least_singular_value**2 / lift
        return float(np.clip(TUNING.evidence_gain * possible_variance, TUNING.least_evidence, 1))


def lower_edge(frequencies: Array, lowest: float) -> Array:
    """k(f): 0 far below the controlled band, and 1 in it."""
    return erfc(TUNING.edge_offset - frequencies / (TUNING.edge_width * lowest + _LEAST_EDGE_WIDTH)) / 2


def grid_lengths(knowledge: BroadbandKnowledge) -> tuple[int, int, int]:
    """The `hop`, `frame` and `size` of a `FrequencyGrid`."""
    shortest_frame = max(TUNING.frame_duration * knowledge.sample_rate, TUNING.frame_in_filters * knowledge.taps)
    hop = math.ceil(shortest_frame / TUNING.hops_per_frame)
    frame = TUNING.hops_per_frame * hop
    span = frame + knowledge.taps + knowledge.latency_samples + knowledge.secondary_path.shape[-1] // 2
    return hop, frame, 2 * next_fast_len(max(len(knowledge.frequencies) - 1, math.ceil(span / 2)), real=True)


def _least_regularization(eigenvalues: Array, sensitivities: Array, least: float) -> Array:
    """δ, (frequency, 1), by bisection of its logarithm, from a_l and s_l as (frequency, L)."""
    shape = len(eigenvalues), 1
    low = np.full(shape, least)
    high = np.full(shape, _MOST_REGULARIZATION * eigenvalues.max() + least)
    for _ in range(_BISECTIONS):
        middle = np.sqrt(low * high)
        squared_gain = np.sum(sensitivities / (eigenvalues + middle) ** 2, axis=1, keepdims=True)
        is_too_small = squared_gain > TUNING.loop_gain**2
        low = np.where(is_too_small, middle, low)
        high = np.where(is_too_small, high, middle)
    return high
