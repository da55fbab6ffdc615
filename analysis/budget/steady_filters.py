"""The filter at which a broadband algorithm would come to rest, given the true spectra in place of its estimates.

An algorithm takes d̂ = e - Ĝ y for the disturbance, and a feedback path F puts the driving signals into its references.
With the filter W in force, and T = (I - F W)⁻¹, it therefore measures

    S_xx ← T S_xx Tᴴ        S_dx ← S_dx Tᴴ + (G - Ĝ) W T S_xx Tᴴ

Solving and measuring alternate for a few rounds, as they do in a run. The loudspeakers then play W T x.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ...control import FxLMSControl
from ...control.broadband.disturbance_spectra import Spectra
from ...control.broadband.fir_weights import band_share
from ...control.broadband.frequency_grid import grid_lengths, lower_edge
from ...control.broadband.learned import LearnedLeastSquaresFilter
from ...control.broadband.least_squares import TUNING, LeastSquaresFilter
from ...control.interpolation.weights import Weights
from ...control.knowledge.broadband import BroadbandKnowledge
from ...scene.base.checks import TINY, Array
from ...scene.base.matrices import adjoint
from ..broadband.channels import MICROPHONES
from .replay import Replay, Signals
from .wiener_filters import delay, on_grid, traces, wiener_filter

# Set by hand: in cars, and against a power limit, twice as many change the level by under 0.2 dB.
_ROUNDS = 8
_SETTLED = 1e-3  # the change of the filter's energy, relative to that energy, at which the rounds end early
_SAME_PATH = 1e-10  # the energy of G - Ĝ, relative to that of G, below which it is rounding
_RUNAWAY = 1e30  # the size of a coefficient past which a filter has diverged


class Cost(NamedTuple):
    """A_yd and A_yy on the FFT of a `Replay`, and the Ĝ that they come with."""

    cross: Array
    secondary: Array
    path: Array  # (M, L, tap)


def controlled_band(replay: Replay) -> Array:
    """The share of the disturbance that the built-in algorithms try to cancel, (frequency, 1, 1)."""
    experiment = replay.experiment
    below = lower_edge(replay.frequencies, experiment.min_frequency) if experiment.min_frequency else 1.0
    return (below * band_share(replay.frequencies, experiment.max_frequency))[:, None, None]


def microphone_cost(replay: Replay, path: Array, effort_penalty: float, *, is_band_limited: bool) -> Cost:
    """The power at the error microphones, for an algorithm whose estimate is `path`."""
    responses = on_grid(path, replay.size)
    band = controlled_band(replay) if is_band_limited else 1.0
    gram = adjoint(responses) @ responses
    penalty = effort_penalty * np.linalg.eigvalsh(gram)[:, -1:, None] * np.eye(gram.shape[1])
    return Cost(band * adjoint(responses), gram + penalty, path)


def designed_cost(replay: Replay, knowledge: BroadbandKnowledge, weights: Sequence[Weights]) -> Cost:
    """From the `weights` at the design frequencies. Above the band, the cost is the sound that is added."""
    shares = band_share(knowledge.frequencies, knowledge.max_frequency)

    def interpolated(matrices: list[Array]) -> Array:
        sampled = np.zeros((len(shares), *matrices[0].shape), complex)
        sampled[: len(matrices)] = matrices
        lead = len(shares) - 1
        taps = np.roll(np.fft.irfft(sampled * shares[:, None, None], axis=0), lead, axis=0)
        return on_grid(np.moveaxis(taps, 0, -1), replay.size) * delay(-lead, replay.size)

    cross = interpolated([each.cross for each in weights])
    secondary = interpolated([each.secondary for each in weights])
    in_band = band_share(replay.frequencies, knowledge.max_frequency)
    cost_per_power = np.median((traces(secondary) / (traces(replay.gram) + TINY))[in_band > 0.5])
    secondary += cost_per_power * (1 - in_band)[:, None, None] * replay.gram
    # Between the design frequencies, A_yy may have negative eigenvalues.
    eigenvalues, modes = np.linalg.eigh(secondary)
    secondary = (modes * np.abs(eigenvalues)[:, None]) @ adjoint(modes)
    if knowledge.min_frequency:
        cross *= lower_edge(replay.frequencies, knowledge.min_frequency)[:, None, None]
    return Cost(cross, secondary, knowledge.secondary_path)


def optimum(replay: Replay, cost: Cost, residual: float, *, signals: Signals | None = None, leak: float = 0) -> Array:
    """The filter of the run's length that minimises the cost, plus `leak` times the energy of its coefficients."""
    signals = signals or replay.signals
    gains = replay.gains
    linear = gains * cost.cross @ signals.cross * replay.advance(replay.size)
    references = signals.references + replay.regularization
    taps = replay.experiment.taps
    return wiener_filter(gains * cost.secondary, linear, references, taps, residual=residual, ridge=leak)


def leak_of(replay: Replay, controller: FxLMSControl, cost: Cost) -> float:
    """The ridge that leakage amounts to: the update rests where μ Xᵀe / ‖X‖² = -leakage · w."""
    ridge = controller.leakage / controller.step_size
    if not controller.normalized:
        return ridge * float(replay.gains.max())
    filtered_power = np.mean(replay.gains[:, 0, 0] * traces(cost.secondary) * traces(replay.signals.references))
    return ridge * replay.experiment.taps * float(filtered_power)


def resting_gradient(replay: Replay, cost: Cost, residual: float, leak: float) -> Array:
    """Of an algorithm that descends the `cost`."""
    loop = _Loop(replay, cost.path, replay.signals)
    filters = optimum(replay, cost, residual, leak=leak)
    for _ in range(0 if loop.is_open else _ROUNDS):
        previous = filters
        filters = optimum(replay, cost, residual, signals=loop.measured(filters), leak=leak)
        if _has_ended(previous, filters):
            break
    return filters


def resting_least_squares(
    replay: Replay, algorithm: LeastSquaresFilter, residual: float, *, learns: bool = True
) -> Array:
    """Of the default algorithm, by its own solver, with all of its penalties and limits.

    Unless it `learns`, a learned kernel of the primary noise stays at its prior.
    """
    knowledge = algorithm.knowledge
    signals = replay.signals_on(grid_lengths(knowledge)[2])
    loop = _Loop(replay, knowledge.secondary_path, signals)
    if learns and isinstance(algorithm, LearnedLeastSquaresFilter):
        algorithm.learn(Spectra(*signals))
    no_shrinkage = np.zeros(len(signals.disturbance))
    tolerance = TUNING.solver_tolerance * float(np.clip(residual, *TUNING.residual_range))
    for _ in range(_ROUNDS):
        previous = algorithm.filter
        solution = algorithm.solved(Spectra(*loop.measured(previous)), replay.references, no_shrinkage, tolerance)
        if solution is None:
            break
        algorithm.filter = solution
        if _has_ended(previous, solution, _SETTLED * residual):
            break
    return algorithm.filter


def played(replay: Replay, filters: Array, power_limit: float | None) -> Array:
    """The driving signals, with any feedback, and after the power limit and the loudspeakers' clipping."""
    if replay.feedback is not None:
        size = replay.size
        responses = on_grid(filters, size)
        closed = responses @ _sensitivity(replay, responses, size)
        filters = np.moveaxis(np.fft.irfft(closed, axis=0)[: size // 2], 0, -1)
    drives = replay.drives(filters)
    if power_limit is not None:
        drives *= np.sqrt(power_limit / np.maximum(np.sum(drives**2, axis=1, keepdims=True), power_limit))
    return replay.experiment.clipped(drives)


class _Loop:
    """The equations in this module's header."""

    def __init__(self, replay: Replay, estimate: Array, signals: Signals) -> None:
        self._replay = replay
        self._signals = signals
        self._size = 2 * (len(signals.disturbance) - 1)
        true = on_grid(replay.stage.secondary[MICROPHONES].responses, self._size)
        self._error = true - on_grid(estimate, self._size)
        is_exact = np.vdot(self._error, self._error).real <= _SAME_PATH * np.vdot(true, true).real
        self.is_open = is_exact and replay.feedback is None

    def measured(self, filters: Array) -> Signals:
        references, cross, disturbance = self._signals
        responses = on_grid(filters, self._size)
        if self._replay.feedback is not None:
            sensitivity = _sensitivity(self._replay, responses, self._size)
            references = sensitivity @ references @ adjoint(sensitivity)
            cross = cross @ adjoint(sensitivity)
        latency = delay(self._replay.experiment.latency_samples, self._size)
        return Signals(references, cross + self._error @ (latency * responses) @ references, disturbance)


def _sensitivity(replay: Replay, responses: Array, size: int) -> Array:
    """T, for the filter's `responses` before the latency."""
    assert replay.feedback is not None
    loop = on_grid(replay.feedback, size) @ (delay(replay.experiment.latency_samples, size) * responses)
    return np.linalg.inv(np.eye(loop.shape[1]) - loop)


def _has_ended(previous: Array, filters: Array, settled: float = _SETTLED**2) -> bool:
    if not np.abs(filters).max() < _RUNAWAY:
        return True
    return bool(np.sum((filters - previous) ** 2) <= settled * np.sum(filters**2))
