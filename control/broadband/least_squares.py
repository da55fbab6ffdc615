"""The default broadband algorithm: estimate the disturbance's spectra, and solve for the causal Wiener filter.

Signals
-------
There are R references x, L driving signals y and M error signals e. With ∗ for convolution,

    y(n) = Σᵢ Wᵢ x(n - Δ - i),  0 ≤ i < I        e = d + G∗y

where W is the control filter, (L, R, I), Δ the latency, d the disturbance and G the secondary path. The controller
knows an estimate Ĝ. At each frequency, its field estimate gives the cost yᴴ A_yy y + 2 Re(yᴴ A_yd d), which for
multipoint control is ‖d + Ĝy‖² less a constant: A_yy = ĜᴴĜ and A_yd = Ĝᴴ.

The steps
---------
1. Disturbance estimate (this file), after every block. With y clipped as the loudspeakers clip it,

       d̂ = e - Ĝ∗y

   With Ĝ = G this does not depend on W, so past samples stay valid when W changes. The references arrive Δ samples
   late, so d̂ is delayed by Δ too, which keeps the path between them causal. From here on, x and d̂ are the delayed
   signals, and step 5 makes up for the delay.

2. Change detection (`change_detection.py`), after every block. The error with which the model of step 3 predicts d̂
   decides whether steps 3 to 7 run at once, and whether the forgetting factor λ is lowered. Otherwise they run when
   the new samples are half as many as those remembered, and at least every `longest_interval`. They never start
   within the `solve_time` of the last solve.

3. Primary-path model (`primary_path.py`). FIR filters P̂ from x to d̂, by regularised least squares over all samples,
   of which the older ones are weighted down by λ at each update:

       P̂ = argmin Σₙ weight(n) ‖d̂(n) - (P∗x)(n)‖² + prior

4. Spectra (`disturbance_spectra.py`). With X and V the FFTs of windowed frames of x and of the residual d̂ - P̂∗x,

       S_xx ← λ S_xx + Σ X Xᴴ        S_dx ← λ S_dx + Σ (P̂X + V) Xᴴ

5. Cost in each FFT bin (`frequency_grid.py`), computed once. A_yd is multiplied by exp(jωΔ). A_yy gains a
   regularisation δI, which keeps the algorithm stable when Ĝ ≠ G. Above the band, the cost is the sound that the
   loudspeakers add, and below it only control effort is penalised.

6. Wiener normal equations (`wiener.py`). Putting y = Wx into the cost and summing over the frames and bins gives

       J(W) = Σ_ω tr(Wᴴ A_yy W S_xx) + 2 Re tr(Wᴴ A_yd S_dx)

   Its gradient with respect to the I causal taps vanishes at the W° for which

       [(A_yy + B) W° S_xx + φ W° Λ + A_yd S_dx]₊ = 0

   where [·]₊ keeps the lags 0 to I - 1 of the inverse FFT, and Λ is a small diagonal regularisation. The effort
   penalties B and the factor φ(ω) are raised, and the equations solved again, until W° keeps to the limits on power,
   clipping and acoustic feedback (`constraint_penalties.py`). A gain g ≤ 1 removes any excess that is left.

   Before the solve, S_dx is shrunk towards zero by as much as the evidence for it lacks (`predictability.py`). Both
   terms of J are multiplied by the weights q(ω) of `band_limits.py`, which hold the weighting and limit the sound that
   is added. A cost that is only the power at the microphones gains the effort penalty of `spillover.py`.

7. Update (this file). With μ the `step_size`, and p the mean of ‖x‖² over the last frame,

       W ← W + α (g W° - W)        α = min(1, 2μ) · p / (p + ε)

   The default ε counts as 0, so with μ ≥ 0.5 the filter is replaced by the solution. The new filter takes effect
   `solve_time` after the last sample that went into it, in a crossfade (`crossfade.py`).

`learned.py` adds one step before step 6: it fits A_yy and A_yd again to the spectra. Each file holds the tuning
constants of its own step.

The causal Wiener filter as the optimum of feedforward control, and the estimate in step 1, are standard [1]. The way in
which they are made into an adaptive algorithm here is this project's own.

References
----------
[1] S. J. Elliott, Signal Processing for Active Control, Academic Press, 2001.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ...scene.base.checks import Array
from ...scene.base.convolution import Convolver
from ..interpolation.weights import ScaledEpsilon, Weights
from ..knowledge.broadband import BroadbandKnowledge
from .band_limits import BandLimits
from .broadband_filter import BroadbandFilter, filter_footprint
from .change_detection import ChangeDetector
from .constraint_penalties import ConstraintPenalties
from .disturbance_spectra import Spectra, SpectrumEstimator
from .fir_weights import weights_footprint
from .footprint import COMPLEX, REAL, Footprint
from .frequency_grid import FrequencyGrid, grid_lengths
from .operation_counts import OperationCounts
from .primary_path import model_taps
from .spillover import SpilloverPenalty, may_spill_over
from .wiener import NormalEquations, WienerProblem


@dataclass(frozen=True)
class Tuning:
    """When the filter is solved for, and how exactly. Fields that name no unit are ratios."""

    # Time constant of the forgetting at a step size of 1, in s. Set by hand: about ten frames of the spectra.
    memory: float = 5.0
    # The step size from which on the whole step is taken. Set by hand, so that the default step size takes it.
    full_step_size: float = 0.5
    # Block length during a transient, in samples. Set by hand: 32 ms at 2 kHz, between reaction time and work.
    short_block: int = 64
    # The fewest new samples for a solve. Set by hand, so that a small block size does not multiply the work.
    shortest_interval: int = 32
    # The longest time between solves, in s. Set by hand, to save work in the steady state; it is below `memory`.
    longest_interval: float = 2.0
    # New samples over remembered samples at which a solve is due. Set by hand: the intervals grow geometrically.
    interval_share: float = 0.5
    # The most solves in one update, while the constraint penalties settle. Set by hand, to bound the work.
    most_penalty_rounds: int = 6
    # An iteration of the solver is negligible if it gains less than this share of the residual power. Set by hand:
    # it is about 0.001 dB.
    solver_tolerance: float = 3e-4
    # The range within which the residual power is taken for that, as ‖e‖²/‖d̂‖². Set by hand: -60 to -10 dB.
    residual_range: tuple[float, float] = (1e-6, 0.1)
    # The length of the crossfade to a new filter, in s. Set by hand: about a period of the lowest controlled sound.
    fade: float = 0.03


TUNING = Tuning()

_DIVERGED = 1e50  # amplitude beyond which products of the signals could overflow


class LeastSquaresFilter(BroadbandFilter):
    """Runs the steps in this module's header."""

    scales_to_power_limit = False
    operations: float = 0.0

    def __init__(
        self, knowledge: BroadbandKnowledge, weights: Sequence[Weights], *, step_size: float, epsilon: float
    ) -> None:
        super().__init__(knowledge, block_size=knowledge.block_size)
        self._reserve(_footprint(knowledge))
        self._short_block = _short_block(knowledge.block_size)
        self.set_next_block(self._short_block)

        self._secondary_path = Convolver(knowledge.secondary_path, self._short_block)
        self._delay_line = np.zeros((knowledge.latency_samples, len(knowledge.microphones)))
        self._grid = FrequencyGrid(knowledge)
        self._estimator = SpectrumEstimator(knowledge, self._grid)
        self._detector = ChangeDetector(self._estimator.model.responses)
        self._problem = WienerProblem(self._grid.weights(weights), knowledge.taps)
        self._penalties = ConstraintPenalties(knowledge, self._grid)
        self._counts = OperationCounts(knowledge)
        spills_over = may_spill_over(knowledge, weights)
        self._band_limits = BandLimits(knowledge, self._grid, is_cost_of_region=not spills_over)
        self._spillover = SpilloverPenalty(self._grid, self._problem.weights.secondary) if spills_over else None
        self._solve_samples = math.ceil(round(knowledge.solve_time * knowledge.sample_rate, 6))
        self._busy_samples = self._solve_samples // 2  # after the last update
        self._fade_samples = round(TUNING.fade * knowledge.sample_rate)

        self._memory = TUNING.memory / step_size * knowledge.sample_rate  # samples
        self._step = min(1.0, step_size / TUNING.full_step_size)
        self._epsilon = 0.0 if isinstance(epsilon, ScaledEpsilon) else epsilon

    def resume(self, references: Array) -> None:
        super().resume(references)
        self._estimator.resume(references[: len(references) - self.knowledge.latency_samples])

    def adapt(self, references: Array, drives: Array, errors: Array) -> None:
        estimator = self._estimator
        model = estimator.model

        # Step 1.
        disturbance = self._estimate_disturbance(drives, errors)
        if not np.abs(disturbance).max() < _DIVERGED:
            return

        # Step 2. Some samples of a long block are enough. An odd stride is less likely to lock to a period.
        stride = max(1, len(disturbance) // TUNING.short_block) | 1
        regressors = estimator.add(references, disturbance, stride)
        self._detector.observe(regressors, disturbance[::stride], errors[::stride], weight=stride)
        self.operations += self._counts.of_block(len(disturbance), len(regressors))
        is_transient = (
            model.effective_samples == 0
            or estimator.has_spectrum_changed
            or self._detector.is_prediction_poor(model.unexplained_share)
        )
        if is_transient:
            self.set_next_block(self._short_block)
        if estimator.pending_samples < max(self._solve_interval(is_transient), self._busy_samples):
            return

        # Steps 3 and 4.
        self.operations += self._counts.of_estimate(estimator.pending_samples)
        spectra = estimator.update(self._memory, self._detector.forgetting_divisor())
        residual_share = np.clip(self._detector.residual_share(), *TUNING.residual_range)
        self._detector.restart(model.responses)

        # An update that only fits the model takes at most half the time of a solve.
        self._busy_samples = self._solve_samples // 2 if spectra is None else self._solve_samples
        if spectra is not None:
            self._update_filter(spectra, tolerance=TUNING.solver_tolerance * residual_share)

    def _estimate_disturbance(self, drives: Array, errors: Array) -> Array:
        """d̂ = e - Ĝ∗y, delayed by the latency, as (sample, M)."""
        limits = self.knowledge.peak_limits
        clipped = drives if limits is None else np.clip(drives, -limits, limits)
        line = np.concatenate([self._delay_line, errors - self._secondary_path(clipped)])
        self._delay_line = line[len(errors) :]
        return line[: len(errors)]

    def _solve_interval(self, is_transient: bool) -> float:
        """The number of new samples at which a solve is due."""
        if is_transient:
            return TUNING.shortest_interval
        longest = TUNING.longest_interval * self.knowledge.sample_rate
        growing = TUNING.interval_share * self._estimator.model.effective_samples
        return max(TUNING.shortest_interval, min(longest, growing))

    def _update_filter(self, spectra: Spectra, tolerance: float) -> None:
        """Steps 6 and 7."""
        references = self._estimator.last_frame
        solution = self.solved(spectra, references, self._estimator.path_ridges(), tolerance)
        if solution is None:
            return
        step = self._step
        if self._epsilon:
            power = np.mean(np.sum(references**2, axis=1))
            step = step * power / (power + self._epsilon)
        updated = self.filter + step * (solution - self.filter)
        self.fade_to(updated, delay=self._solve_samples, duration=self._fade_samples)

    def solved(self, spectra: Spectra, references: Array, path_ridges: Array, tolerance: float) -> Array | None:
        """Step 6: g W°, for a frame of `references` and the ridges η. None if the references are silent."""
        penalties = self._penalties
        limits = self._band_limits
        disturbance = self._grid.cost_per_power(self._problem.weights.secondary) * spectra.disturbance
        equations = NormalEquations(self._problem, spectra, path_ridges, limits.gains(disturbance))
        if equations.is_silent:
            return None
        optimum = self.filter
        for _ in range(TUNING.most_penalty_rounds):
            gains = limits.gains(disturbance)
            spillover = None if self._spillover is None else self._spillover.values
            optimum = equations.solve(
                optimum, penalties.efforts, penalties.ridge_factors, gains, tolerance=tolerance, spillover=spillover
            )
            terms = equations.cost_terms(optimum)
            if self._spillover is not None:
                self._spillover.adjust(terms.quadratic + terms.linear, terms.effort, disturbance)
            are_penalties_settled, penalty_gain = penalties.adjust(optimum, references, self.power_limit)
            are_bands_settled, band_gain = limits.adjust(terms.quadratic, terms.linear, disturbance)
            gain = min(penalty_gain, band_gain)
            if are_penalties_settled and are_bands_settled:
                break
        self.operations += self._counts.of_solve(equations.iterations)
        return gain * optimum

    @property
    def fft_size(self) -> int:
        """Of the spectra that it solves on."""
        return self._grid.size

    def present_cost(self, spectra: Spectra) -> Weights:
        """A_yd and A_yy in each bin, with the weights and the penalties that the solves so far have arrived at."""
        weights = self._problem.weights
        gains = self._band_limits.gains(self._grid.cost_per_power(weights.secondary) * spectra.disturbance)
        equations = NormalEquations(self._problem, spectra, np.zeros(len(gains)), gains)
        spillover = None if self._spillover is None else self._spillover.values
        secondary = equations.penalized(self._penalties.efforts, gains, spillover)
        secondary += equations.ridge_as_effort(self._penalties.ridge_factors)[:, None, None] * np.eye(len(self.filter))
        return Weights(gains[:, None, None] * weights.cross, secondary)


def refuse_large_least_squares(knowledge: BroadbandKnowledge) -> None:
    """For use before the weights are designed, which can take minutes."""
    of_filter = filter_footprint(knowledge, knowledge.taps + knowledge.block_size, at_once=knowledge.block_size)
    of_filter.beside(_footprint(knowledge)).refuse_past_memory(knowledge)


def _footprint(knowledge: BroadbandKnowledge) -> Footprint:
    """The factors count the arrays of each shape that exist at one time."""
    microphones, loudspeakers, _ = knowledge.secondary_path.shape
    references = knowledge.reference_count
    bins = grid_lengths(knowledge)[2] // 2 + 1
    spectra = COMPLEX * bins * references  # of one row of S_xx, S_dx or W
    coefficients = references * model_taps(knowledge)
    pending = TUNING.longest_interval * knowledge.sample_rate + knowledge.block_size  # samples
    signals = REAL * pending * (references + microphones)

    held = spectra * (references + microphones) + REAL * coefficients**2 + signals
    fitting = REAL * coefficients * (pending + 2 * coefficients) + signals
    solving = spectra * (6 * references + 5 * microphones + 8 * loudspeakers)
    return Footprint(held, max(fitting, solving) + weights_footprint(knowledge, bins).working)


def _short_block(block_size: int) -> int:
    """The least divisor of `block_size` from `TUNING.short_block` up, so that one convolver serves both lengths."""
    shortest = min(block_size, TUNING.short_block)
    return next(length for length in range(shortest, block_size + 1) if block_size % length == 0)
