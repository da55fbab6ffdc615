"""The adaptive algorithm of `LearnedKernelControl` at one frequency. It is this project's own.

It takes no gradient steps. It collects blocks of the residual r = e - Ḡ y, with the Ḡ of `LearnedFields`, and then:

1. Tests whether the scene has changed. If so, it drops the earlier samples.
2. Estimates the primary path and the path error Δ = G - Ḡ from all samples, as in `sufficient_statistics`.
3. Fits a kernel to the primary field, and predicts the region's energy J(W), as in `learned_fields`.
4. Sets the filter W, (L, R), to the minimum of

       J(W) + V tr((W - W̄)ᴴ Σ* (W - W̄)) + the controller's penalties.

V is the region's volume, W̄ the mean filter so far, and Σ, (L, L), the covariance of a row of Δ. So an uncertain path
costs energy only away from the filters that have been tried. Steps 2 to 4 grow rarer while the scene stands still.

References
----------
G. C. Chow, "Tests of equality between sets of coefficients in two linear regressions", Econometrica 28(3), 591-605,
1960.
"""

import statistics
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ...scene.base.checks import TINY, Array
from ...scene.base.hooks import keeps_contract
from ..interpolation.learned_fields import LearnedFields
from ..interpolation.mixtures import Posterior
from ..interpolation.predicted_cost import PredictedCost, energy, mixing_weight, optimal_filter
from ..interpolation.weights import Penalties, Weights
from ..knowledge.tonal import Knowledge
from .adaptive_filter import AdaptiveFilter
from .sufficient_statistics import Estimate, Regression, SufficientStatistics


@dataclass(frozen=True)
class Tuning:
    """All set by hand."""

    # A block is this share of the samples since the last change, so that two fit between solves.
    block_share: float = 0.25
    # In samples. It bounds the delay until a change of the scene is detected.
    longest_block: int = 48
    # Chow's statistic, over its expected value, that counts as a change: high, as a false alarm drops all samples.
    change_threshold: float = 10.0
    # The blocks over which the sensor noise's power is a median, so that a few with a change in them do not count.
    noise_blocks: int = 255
    # The factor by which the samples grow between solves for the filter, which keeps their number logarithmic.
    solve_growth: float = 1.5
    # The same between fits of the primary field's kernel, which take longer.
    kernel_growth: float = 8.0
    # The fewest samples between those fits, so that a source that keeps moving does not cost one at every block.
    kernel_interval: int = 16


TUNING = Tuning()

Solver = Callable[[PredictedCost], Array]

# Without sensor noise, these keep rounding errors from counting as a change.
_NOISE_FLOOR = 1e-10  # of the residual's power
_STATISTIC_FLOOR = 1e-12  # of the energy that a fit explains


class SolvingFilter(AdaptiveFilter, ABC):
    """Steps 1, 2 and 4. A subclass gives the field estimate of step 3.

    `path` is Ḡ, `path_variance` the first σ_Δ², and `correction` a calibration's matrix for the error signals.
    """

    def __init__(
        self,
        knowledge: Knowledge,
        penalties: Penalties,
        *,
        path: Array,
        path_variance: float,
        volume: float,
        correction: Array | None = None,
    ) -> None:
        super().__init__(knowledge)
        self._path = path
        self._volume = volume
        self._penalties = penalties
        self._correction = correction

        # One sample more than there are references leaves something to measure the sensor noise with.
        self._shortest_block = knowledge.reference_count + 1
        self.hold = self._shortest_block
        self._pending_rows: list[Array] = []
        self._noise_powers: deque[float] = deque(maxlen=TUNING.noise_blocks)
        self._path_variance = path_variance  # σ_Δ²
        self._kernel_age = 0  # samples since the primary field's kernel was fitted
        self._drop_samples()

        self._path_power = float(np.mean(np.abs(knowledge.secondary_path) ** 2))
        self._earlier: Regression | None = None  # the blocks since the filter last changed
        self._filter_step: Array | None = None  # the filter's last change, until one block has run with it
        self._drift = 0.0  # Chow's statistic at the last block without a filter step
        self._has_moved = False  # whether such a block has ever shown a change

        self._cost: PredictedCost | None = None

    @abstractmethod
    def _predicted_cost(self, estimate: Estimate, solve: Solver, *, is_fit_due: bool) -> PredictedCost:
        """Step 3. `solve` gives the filter for a cost. A slow fit of the kernel need only be made when it is due."""

    def _drop_samples(self) -> None:
        loudspeakers, references = self.filter.shape
        self._statistics = SufficientStatistics(references, loudspeakers)
        # Both are counts of samples.
        self._next_solve = 0.0
        self._next_kernel_fit = 0.0

    @property
    def expected_reduction(self) -> float:
        """The change of the region's energy in dB that the algorithm predicts for its filter."""
        if self._cost is None or self._earlier is None:
            return 0.0
        total = self._cost.estimated + self._cost.error
        covariance = self._earlier.gram.conj()
        after = energy(total, self.filter, covariance)
        before = energy(total, np.zeros_like(self.filter), covariance)
        return float(10 * np.log10(after / before))

    @keeps_contract
    def adapt(self, references: Array, drives: Array, errors: Array) -> None:
        if self._correction is not None:
            errors = errors @ self._correction.T
        residuals = errors - drives @ self._path.T
        self._pending_rows.append(np.concatenate([references, drives, residuals], axis=1))
        self.hold -= len(references)
        if self.hold == 0:
            rows = np.concatenate(self._pending_rows)
            self._pending_rows = []
            self._take_block(rows)
            length = min(int(TUNING.block_share * self._statistics.count), TUNING.longest_block)
            self.hold = max(self._shortest_block, length)

    def _take_block(self, rows: Array) -> None:
        """Rows of [x, y, r], all with one filter."""
        block, _ = self._regression(rows)
        # Over a few samples only, so that a moving source does not pass for sensor noise.
        last_rows = rows[-self._shortest_block :]
        ending, noise_power = self._regression(last_rows)
        self._noise_powers.append(noise_power)
        self._kernel_age += len(rows)
        filter_step = self._filter_step
        self._filter_step = None

        joined = block if self._earlier is None else self._earlier.joined(block)
        if self._earlier is not None and self._detect_change(self._earlier, block, joined, filter_step):
            # The change may have come in the middle of the block, so only its end is kept.
            self._drop_samples()
            self._statistics.add(last_rows)
            self._earlier = ending
        else:
            self._statistics.add(rows)
            self._earlier = joined if filter_step is None else block

        # Each filter stays for two blocks or more, which tells a moving source from a path error.
        if filter_step is None and self._statistics.count >= self._next_solve:
            self._solve()

    def _regression(self, rows: Array) -> tuple[Regression, float]:
        """The fit of r to x over some rows, and the sensor noise's power: what it leaves per degree of freedom."""
        loudspeakers, reference_count = self.filter.shape
        references = rows[:, :reference_count]
        residuals = rows[:, reference_count + loudspeakers :]
        adjoint = references.conj().T
        fit = Regression.of(adjoint @ references, adjoint @ residuals)
        total = float(np.vdot(residuals, residuals).real)
        degrees_of_freedom = (len(rows) - reference_count) * residuals.shape[1]
        noise_power = (total - fit.explained) / degrees_of_freedom
        return fit, max(noise_power, _NOISE_FLOOR * total / residuals.size, TINY)

    @property
    def _noise_power(self) -> float:
        """σ², of the sensor noise."""
        return statistics.median_low(self._noise_powers)

    def _detect_change(
        self, earlier: Regression, block: Regression, joined: Regression, filter_step: Array | None
    ) -> bool:
        """Chow's test: whether separate fits to the earlier samples and the block explain much more than a joint one.

        The statistic q is that extra energy per microphone. Sensor noise alone gives it the mean R σ². In place of a
        quantile of the F distribution there is a fixed threshold τ, so the scene has changed if q > τ R σ².

        A filter step δW changes the residual too, by Δ δW x. With its excitation s = Σ ‖δW x‖² over the block, the
        limit becomes τ (R σ² + σ_Δ² s). If q is past that, and a path error could be the cause, σ_Δ² is raised to q/s.
        """
        reference_count, microphones = block.cross.shape
        threshold = TUNING.change_threshold
        statistic = (earlier.explained + block.explained - joined.explained) / microphones
        expected = reference_count * self._noise_power + _STATISTIC_FLOOR * joined.explained
        if filter_step is None:
            has_changed = statistic > threshold * expected
            self._drift = statistic
            self._has_moved = self._has_moved or has_changed
            return has_changed

        excitation = float(np.vdot(filter_step.T, block.gram @ filter_step.T).real)
        if statistic <= threshold * (expected + self._path_variance * excitation):
            return False
        is_like_drift = statistic <= threshold * self._drift
        exceeds_any_path_error = statistic > threshold * self._path_power * excitation
        if is_like_drift or exceeds_any_path_error:
            return True
        self._path_variance = statistic / excitation
        # A scene that has changed before may have done so again.
        return self._has_moved

    def _solve(self) -> None:
        count = self._statistics.count
        estimate = self._statistics.estimate(self._noise_power, self._path_variance)
        self._path_variance = estimate.path_variance
        self._next_solve = TUNING.solve_growth * count
        is_fit_due = count >= self._next_kernel_fit and self._kernel_age >= TUNING.kernel_interval
        is_fit_due = is_fit_due or self._cost is None
        if is_fit_due:
            self._kernel_age = 0
            self._next_kernel_fit = TUNING.kernel_growth * count
        solved = self._optimal_filter(estimate, is_fit_due)
        self._filter_step = solved - self.filter
        self.filter = solved

    def _optimal_filter(self, estimate: Estimate, is_fit_due: bool) -> Array:
        """Step 4. It keeps the cost, for `expected_reduction`."""
        path_penalty = self._volume * estimate.path_covariance.conj()  # V Σ*
        effort_limit = None
        if self.power_limit is not None and self.peak_reference_power != 0:
            effort_limit = self.power_limit / self.peak_reference_power

        def solve(cost: PredictedCost) -> Array:
            cross, secondary = cost.weights(len(path_penalty))
            weights = Weights(cross - path_penalty @ estimate.mean_filter, secondary + path_penalty)
            return optimal_filter(self._penalties.added_to(weights), effort_limit)

        self._cost = self._predicted_cost(estimate, solve, is_fit_due=is_fit_due)
        return solve(self._cost)


class LearnedFilter(SolvingFilter):
    """With the field estimate of `learned_fields`."""

    def __init__(
        self, knowledge: Knowledge, fields: LearnedFields, penalties: Penalties, correction: Array | None
    ) -> None:
        super().__init__(
            knowledge,
            penalties,
            path=fields.path,
            path_variance=fields.path_variance,
            volume=fields.volume,
            correction=correction,
        )
        self._fields = fields
        self._primary_models: list[Posterior] = []

    def _predicted_cost(self, estimate: Estimate, solve: Solver, *, is_fit_due: bool) -> PredictedCost:
        if is_fit_due:
            self._primary_models = self._fields.primary_models(estimate.residual, estimate.residual_variance)
        individual, shared = self._predicted_costs(estimate)
        return individual.mixed(shared, mixing_weight(individual, shared, solve, odds=self._fields.odds))

    def _predicted_costs(self, estimate: Estimate) -> tuple[PredictedCost, PredictedCost]:
        """The individual and the shared prediction, with the path Ḡ + Δ and the primary path D = r̄ - Δ W̄.

        The rough part Ĝ - Ḡ is either an error of Ĝ or really there, as the noise floor of a measured response is.
        If it is there, it shows in Δ as far as the filter steps have probed it. Its real share is the least-squares
        coefficient of that in Δ. Only the rest of Δ is a sound field, and is interpolated into the region.
        """
        fields = self._fields
        unprobed = estimate.path_covariance.T / max(estimate.path_variance, TINY)
        probed_rough = fields.rough_path - fields.rough_path @ unprobed
        coefficient = np.vdot(probed_rough, estimate.path_error).real / (np.linalg.norm(probed_rough) ** 2 + TINY)
        real_share = np.clip(coefficient, 0, 1)
        smooth_error = estimate.path_error - real_share * probed_rough
        path_error = smooth_error + real_share * fields.rough_path
        error_field = fields.correction(smooth_error)

        residual_fields = []
        primary_variances = []
        for model, column in zip(self._primary_models, estimate.residual.T[..., None], strict=True):
            residual_fields.append(model.in_region(column))
            relative_power = model.products(column).real.item()
            primary_variances.append((model.variance + model.noise * fields.volume) * relative_power)
        primary_path = estimate.residual - path_error @ estimate.mean_filter
        primary_field = np.hstack(residual_fields) - error_field @ estimate.mean_filter
        return fields.predicted_costs(
            np.hstack([fields.path + path_error, primary_path]),
            np.hstack([fields.secondary + error_field, primary_field]),
            np.append(fields.hidden_variances + real_share * fields.rough_variances, primary_variances),
        )
