"""Step 4 of the least-squares algorithm: the spectra of the references and the disturbance.

As in Welch's method [1], products of FFTs are summed over overlapping Hann-windowed frames. But the window is applied
only to what the primary-path model P̂ leaves unexplained. With X the FFT of a frame of x, and V that of d̂ - P̂∗x,

    S_xx ← λ S_xx + Σ X Xᴴ        S_dx ← λ S_dx + Σ (P̂X + V) Xᴴ

tr(S_dd) is summed likewise. So leakage from the window biases only the small residual, and S_dx S_xx⁻¹ is accurate
after few frames.

Forgetting
----------
An update with n new samples multiplies these sums, and those of the model, by

    λ = exp(-min(1, q / q₀) · n / min(T, c N + n)) / divisor

T is the memory and N the number of samples remembered, so the first samples, which met a poor model, fade early.
q is the references' power in the new samples over that in the remembered ones, so a pause erases nothing. The divisor
comes from change detection.

The newest frame
----------------
A Hann frame gives its last samples almost no weight. So the result also holds a frame X₀ that ends at the newest
sample, under a window that falls steeply. It is not added to the sums:

    w S_xx + X₀X₀ᴴ        w S_dx + P̂ X₀X₀ᴴ

w is 1 unless the references' spectrum has changed, as in a run-up. With s₀ and s the traces of X₀X₀ᴴ and S_xx,
smoothed over frequency, the test is on their Bhattacharyya coefficient:

    Σ √(s₀ s) / √(Σ s₀ · Σ s) < least_similarity

Then w = min(1, past_share · Σ s₀ / Σ s), so that the filter's taps are spent on the present sound.

The first frames
----------------
A few frames have peaks and gaps by chance. A filter that must predict would rely on those, and add sound when they are
gone. So the result also holds the mean S̄ of S_xx over neighbouring bins, as a prior of other noise like this:

    S_xx + γ S̄        S_dx + γ P̂ S̄        γ = min(1, R I / N)²

for R references and I taps. Where the references come in time, this leaves the optimum as it is. The peaks of a
spectrum that changes after the start are real, so that gets no prior.

All but Welch's averaging is this project's own.

References
----------
[1] P. D. Welch, "The use of fast Fourier transform for the estimation of power spectra: a method based on time
    averaging over short, modified periodograms", IEEE Trans. Audio Electroacoust. 15(2), 70-73, 1967.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.ndimage import convolve1d, uniform_filter1d

from ...scene.base.checks import TINY, Array
from ..knowledge.broadband import BroadbandKnowledge
from .frequency_grid import FrequencyGrid
from .predictability import Predictability
from .primary_path import PrimaryPathModel


@dataclass(frozen=True)
class Tuning:
    """The forgetting, and the test for a changed spectrum. Fields that name no unit are ratios."""

    # q₀: the relative power below which forgetting slows down. Set by hand: -6 dB, below ordinary fluctuation.
    full_forgetting_power: float = 0.25
    # c: the longest time constant, over the samples remembered. Set by hand: above 1, so that the memory can grow.
    memory_growth: float = 2.0
    # The relative power q below which the sound is a pause, and so no change of spectrum. Set by hand: -20 dB.
    pause_power: float = 0.01
    # The share of the newest frame over which its window falls. Set by hand: a steeper fall would leak more.
    fall_share: float = 1 / 16
    # Width of the smoothing, in units of 1 / frame length. Set by hand: a little over the Hann main lobe's 4.
    smoothing_bins: int = 5
    # The Bhattacharyya coefficient below which the spectrum has changed. Set by hand: one frame of stationary noise,
    # so smoothed, comes close to 1.
    least_similarity: float = 0.8
    # The power that the past then keeps, over that of the newest frame. Set by hand: -20 dB.
    past_share: float = 0.01
    # The width over which S̄ is the mean, in Hz. Tuned on a car with 3 to 30 ms of latency: 30 lets the start rise
    # by 2.4 dB, and 80 by 0.5 dB, but it slows the first second by 2 dB where the references come in time.
    prior_width: float = 50.0
    # The γ below which the prior is left out. Set by hand, to save work: -30 dB.
    least_prior: float = 1e-3
    # The samples, over R I, in which a changed spectrum may be chance. Set by hand: γ has then fallen to a quarter.
    start_length: int = 2


TUNING = Tuning()


class Spectra(NamedTuple):
    """Sums over frames, with no normalisation: the Wiener filter does not depend on their common scale."""

    references: Array  # S_xx, (frequency, R, R)
    cross: Array  # S_dx, (frequency, M, R)
    disturbance: Array  # tr(S_dd), (frequency,)


class SpectrumEstimator:
    """Buffers the signals, and at each `update` fits the primary-path `model` and adds to the spectra.

    Attributes
    ----------
    pending_samples
        The number of samples since the last `update`.
    has_spectrum_changed
        What the test in this module's header found at the last `update`.
    """

    def __init__(self, knowledge: BroadbandKnowledge, grid: FrequencyGrid) -> None:
        self.model = PrimaryPathModel(knowledge)
        self.pending_samples = 0
        self.has_spectrum_changed = False
        self._grid = grid
        self._unframed_samples = 0  # since the end of the last Hann frame
        self._reference_energy = 0.0
        self._samples = 0  # with no forgetting

        microphones = len(knowledge.microphones)
        references = knowledge.reference_count
        # In each list, the first array is the history as of the last update, and the pending blocks follow.
        self._references = [np.zeros((grid.frame + self.model.taps, references))]
        self._disturbance = [np.zeros((grid.frame, microphones))]
        self._delay_line = np.zeros((self.model.taps - 1, references))
        self._sums = Spectra(
            references=np.zeros((len(grid.frequencies), references, references), complex),
            cross=np.zeros((len(grid.frequencies), microphones, references), complex),
            disturbance=np.zeros(len(grid.frequencies)),
        )
        self._coefficients = references * knowledge.taps
        self._frames = 0.0  # in the sums
        self._predictability = Predictability(grid, knowledge.taps)

        self._hann_window = _sine_squared(grid.frame / 2, grid.frame)[:, None]
        fall = max(int(TUNING.fall_share * grid.frame), 1)
        rise = grid.frame - fall
        self._newest_window = np.append(_sine_squared(rise, rise), _sine_squared(fall, fall)[::-1])[:, None]

    def resume(self, references: Array) -> None:
        """Take the references from before the first sample. Their disturbance is unknown, so no frame holds them."""
        length = len(self._references[0])
        history = np.concatenate([self._references[0], references])[-length:]
        self._references = [history]
        self._delay_line = history[length - len(self._delay_line) :]
        self._unframed_samples = self._grid.hop - self._grid.frame

    def add(self, references: Array, disturbance: Array, stride: int) -> Array:
        """Buffer x, (n, R), and d̂, (n, M). Returns the model's regressors for every `stride` of these samples."""
        self._references.append(np.array(references))
        self._disturbance.append(disturbance)
        self.pending_samples += len(disturbance)
        line = np.concatenate([self._delay_line, references])
        self._delay_line = line[len(references) :]
        return self.model.regressors(line, len(references), stride)

    @property
    def last_frame(self) -> Array:
        """The references, (frame, R), as of the last `update`."""
        return self._references[0][-self._grid.frame :]

    def update(self, memory: float, forgetting_divisor: float) -> Spectra | None:
        """Take in the pending samples, with a `memory` T in samples. Returns None while nothing can be predicted."""
        model = self.model
        frame = self._grid.frame
        new = self.pending_samples
        references = np.concatenate(self._references)
        disturbance = np.concatenate(self._disturbance)
        self._references = [references[-frame - model.taps :]]
        self._disturbance = [disturbance[-frame:]]
        self.pending_samples = 0
        self._unframed_samples += new
        if not references.any():
            self._unframed_samples = 0
            return None

        energy = float(np.sum(references[-new:] ** 2))
        relative_power = 1.0
        if self._reference_energy:
            relative_power = energy / new * model.effective_samples / self._reference_energy
        activity = min(1, relative_power / TUNING.full_forgetting_power)
        time_constant = min(memory, TUNING.memory_growth * model.effective_samples + new)
        self._forget(math.exp(-activity * new / time_constant) / forgetting_divisor)
        self._reference_energy += energy
        self._samples += new

        unseen_share = None
        if model.responses.any():
            prediction = model.predicted(references, new)
            self._predictability.observe(disturbance[-new:], prediction, activity)
            unseen_share = np.sum((disturbance[-new:] - prediction) ** 2) / (np.sum(disturbance[-new:] ** 2) + TINY)
        model.fit(references, disturbance[-new:], unseen_share)
        primary_path = model.frequency_responses(self._grid.size)
        self._add_frames(references, disturbance, primary_path)

        newest_spectrum = self._fft(references[-frame:] * self._newest_window)
        newest = _outer(newest_spectrum, newest_spectrum)
        present = self._smoothed_power(newest)  # s₀
        past = self._smoothed_power(self._sums.references)  # s
        similarity = float(np.sqrt(present * past).sum() / np.sqrt(present.sum() * past.sum() + TINY))
        is_pause = relative_power < TUNING.pause_power
        self.has_spectrum_changed = similarity < TUNING.least_similarity and not is_pause
        weight = 1.0
        if self.has_spectrum_changed:
            weight = min(1.0, TUNING.past_share * present.sum() / (past.sum() + TINY))
        if not self._predictability.has_evidence:
            return None
        newest_disturbance = np.einsum("fmr,fr->fm", primary_path, newest_spectrum)
        spectra = Spectra(
            references=weight * self._sums.references + newest,
            cross=weight * self._sums.cross + _outer(newest_disturbance, newest_spectrum),
            disturbance=weight * self._sums.disturbance + np.sum(np.abs(newest_disturbance) ** 2, axis=1),
        )
        return self._with_prior(spectra, primary_path)

    def _with_prior(self, spectra: Spectra, primary_path: Array) -> Spectra:
        share = min(1, self._coefficients / self.model.effective_samples) ** 2  # γ
        has_started = self._samples > TUNING.start_length * self._coefficients
        if share < TUNING.least_prior or (has_started and self.has_spectrum_changed):
            return spectra
        width = round(TUNING.prior_width / self._grid.frequencies[1]) | 1
        # A direct sum, since a running one would leave the rounding errors of loud bins in the quiet ones.
        references = convolve1d(spectra.references, np.full(width, share / width), axis=0)
        cross = primary_path @ references
        disturbance = np.einsum("fmr,fmr->f", cross, primary_path.conj()).real
        return Spectra(spectra.references + references, spectra.cross + cross, spectra.disturbance + disturbance)

    def path_ridges(self) -> Array:
        """η of `predictability.py`, as of the last `update`."""
        return self._predictability.ridges(*self._sums, frames=self._frames, samples=self.model.effective_samples)

    def _forget(self, factor: float) -> None:
        self.model.forget(factor)
        self._reference_energy *= factor
        self._frames *= factor
        for spectrum in self._sums:
            spectrum *= factor

    def _fft(self, frame: Array) -> Array:
        return np.fft.rfft(frame, self._grid.size, axis=0)

    def _add_frames(self, references: Array, disturbance: Array, primary_path: Array) -> None:
        """Add every Hann frame that the new samples complete."""
        frame, hop = self._grid.frame, self._grid.hop
        if self._unframed_samples < hop:
            return
        span = self._unframed_samples - hop + frame
        self._unframed_samples %= hop
        residual = disturbance[-span:] - self.model.predicted(references, span)
        references = references[-span:]

        starts = range(0, span - frame + 1, hop)

        def spectra_of(signals: Array) -> Array:
            """As (frequency, channel, frame)."""
            return self._fft(
                np.stack([signals[start : start + frame] * self._hann_window for start in starts], axis=-1)
            )

        reference_spectra = spectra_of(references)
        disturbance_spectra = primary_path @ reference_spectra + spectra_of(residual)
        adjoint = reference_spectra.conj().swapaxes(1, 2)
        self._sums = Spectra(
            references=self._sums.references + reference_spectra @ adjoint,
            cross=self._sums.cross + disturbance_spectra @ adjoint,
            disturbance=self._sums.disturbance + np.sum(np.abs(disturbance_spectra) ** 2, axis=(1, 2)),
        )
        self._frames += len(starts)

    def _smoothed_power(self, spectra: Array) -> Array:
        width = TUNING.smoothing_bins * self._grid.size // self._grid.frame
        return np.maximum(uniform_filter1d(np.einsum("frr->f", spectra).real, width), 0)


def _sine_squared(rise: float, count: int) -> Array:
    """`count` samples of a sin² curve that goes from 0 to 1 in `rise` samples."""
    return np.sin(np.pi / 2 * (np.arange(count) + 0.5) / rise) ** 2


def _outer(first: Array, second: Array) -> Array:
    """a bᴴ at each frequency."""
    return first[:, :, None] * second.conj()[:, None]
