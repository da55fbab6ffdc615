"""The embedded controller of a broadband result.

Its designed filter W₀ is the run's last one. A shorter one is the nearest to that in the method's cost: it minimises

    Σ_ω tr((W - W₀)ᴴ A_yy (W - W₀) S_xx)

A_yd and A_yy are those at which the least-squares algorithm comes to rest in the run's scene. So they hold the
weighting, the regularisation against errors in Ĝ, and the penalties that keep to the band and to the loudspeakers'
limits.

A learned kernel of the primary noise is left at its prior, since the export cannot fit it again. In three cabins with
virtual microphones, the fitted one was no better while the source stood still, and 7 to 11 dB worse once it had moved.
"""

import dataclasses
import math
from collections.abc import Sequence
from functools import cached_property, partial
from itertools import accumulate
from typing import Any

import numpy as np
import xarray as xr

from ....control import Controller, EmbeddedControl, EmbeddedDesign, MultipointControl
from ....control.broadband.disturbance_spectra import Spectra
from ....control.broadband.least_squares import LeastSquaresFilter
from ....control.contract import changed
from ....control.embedded import parameters, preconditioning
from ....control.embedded.in_the_loop import sensor_channels
from ....control.embedded.supervisor import asymmetric_mean
from ....control.interpolation.weights import Weights
from ....control.knowledge.broadband import BroadbandKnowledge
from ....control.methods.embedded import CompiledControl
from ....scene.base import checks
from ....scene.base.checks import Array
from ....scene.base.convolution import convolved
from ....scene.base.matrices import adjoint
from ....scene.base.notices import warn
from ....scene.base.threads import one_blas_thread
from ....scene.base.values import is_built_in
from ...broadband.feedback import howls
from ...budget.steady_filters import played, resting_least_squares
from ...budget.wiener_filters import delay, on_grid, wiener_filter
from ...results.levels import decibels
from ...running.reruns import Data
from ..filters import final_filters
from .final_run import FinalRun

_LEAST_GRADIENT_TAPS = 4
_NOTABLE_LOSS = 1.0  # dB; about the least change of level that is heard
_REFERENCE_FLOOR = 1e-6  # of each reference's power; set by hand: -60 dB, the deepest that the algorithms go
_HOPS_PER_FRAME = 3  # the least number for which squared Hann windows sum to a constant
# The error ceiling over the highest mean that the designed filter leaves. Set by hand, for noise that swells and fades.
_PEAK_MARGIN = 1.5
_QUIET_QUANTILE = 0.1  # set by hand: in noise like the run's, the ceiling then hardly ever falls


def embedded_controller(
    results: xr.Dataset,
    *,
    method: str | None = None,
    trial: int | None = None,
    adapts: bool = True,
    taps: int | None = None,
    adaptive_taps: int | None = None,
    gradient_taps: int | None = None,
    step_size: float | None = None,
    leakage: float | None = None,
    data: Data | Sequence[Data] | None = None,
) -> EmbeddedControl:
    """The controller that `export_c` writes, as an `EmbeddedControl` to run, sweep and shorten before it is flashed.

    It starts from the method's final filter, and adapts on the method's own cost. Its `design.budget` says what it
    needs of a processor, and `design.reductions` what shorter filters cost. It calls the method's code.

    Parameters
    ----------
    results
        From `evaluate_broadband`. If the method is an `EmbeddedControl` already, its design is kept.
    method
        The controller's label.
    trial
        By default the first.
    adapts
        Without it, the filter is fixed, and all that serves adaptation is left out.
    taps
        Of the designed filter: at most, and by default, those of the run.
    adaptive_taps
        Of the adaptive filter, which corrects the designed one. By default it has as many as that.
    gradient_taps
        Of the filters that the errors pass through. By default they are the shortest that follow the cost well.
    step_size, leakage
        See `EmbeddedControl`.
    data
        The new place of measurements or audio files, as for `rerun`.

    Returns
    -------
    EmbeddedControl
        With the method's `power_limit`.
    """
    lengths = {"taps": taps, "adaptive_taps": adaptive_taps, "gradient_taps": gradient_taps}
    run = FinalRun(results, method, trial, data)
    return controller_of(run, adapts=adapts, lengths=lengths, step_size=step_size, leakage=leakage)


def controller_of(
    run: FinalRun, *, adapts: bool, lengths: dict[str, int | None], step_size: float | None, leakage: float | None
) -> EmbeddedControl:
    checks.instance("adapts", adapts, bool, "True or False")
    settings: dict[str, Any] = {"step_size": step_size, "leakage": leakage}
    settings = {name: value for name, value in settings.items() if value is not None}
    given = {name: each for name, each in lengths.items() if each is not None}
    if not adapts and (unused := sorted({*settings, *given} - {"taps"})):
        raise ValueError(f"{unused[0]} is for adaptation, but adapts is False; leave one of them out")
    controller = run.controller
    if isinstance(controller, CompiledControl):
        raise ValueError(f"{run.label!r} is C code already, in {controller.folder!r}; export the method it came from")
    if isinstance(controller, EmbeddedControl):
        if given:
            raise ValueError(f"{run.label!r} has its design; give {min(given)} with the result that it was made from")
        design = controller.design if adapts and controller.adapts else _without_adaptation(controller.design)
        return controller.replace(design=design, adapts=design.adapts, **settings)
    if adapts:
        _refuse_without_c_form(run)
    with one_blas_thread:
        design = _Designer(run, **given).design(adapts=adapts)
    return EmbeddedControl(design, adapts=adapts, power_limit=controller.power_limit, **settings)


def _without_adaptation(design: EmbeddedDesign) -> EmbeddedDesign:
    return design.replace(whitening=None, equalizer=None, gradient=None, adaptive_taps=0, gradient_delay=0)


def _has_own_algorithm(controller: Controller) -> bool:
    # Each subclass has its own wrapper of the hook, so the classes' attributes do not tell.
    hook = type(controller).prepare_broadband
    while hasattr(hook, "__wrapped__"):
        hook = hook.__wrapped__
    return not any(is_built_in(each) and hook.__module__ == each.__module__ for each in type(controller).__mro__)


def _refuse_without_c_form(run: FinalRun) -> None:
    remedy = "give adapts=False to export its final filter as a fixed one"
    if _has_own_algorithm(run.controller):
        final_filters(run.stored)  # the remedy needs one
        name = type(run.controller).__name__
        raise ValueError(f"{run.label!r} adapts with the algorithm of {name}, which has no C form; {remedy}")
    if run.controller.tracking is not None:
        raise ValueError(f"{run.label!r} tracks a head, which has no C form; {remedy}, for the head's last position")


class _Designer:
    """The steps from a run to its `EmbeddedDesign`."""

    def __init__(
        self, run: FinalRun, taps: int | None = None, adaptive_taps: int | None = None, gradient_taps: int | None = None
    ) -> None:
        self._run = run
        self._simulated = final_filters(run.stored)
        most = self._simulated.shape[-1]
        self._taps = most if taps is None else checks.whole_number("taps", taps, at_most=most)
        self._adaptive_taps = self._taps
        if adaptive_taps is not None:
            self._adaptive_taps = checks.whole_number("adaptive_taps", adaptive_taps, at_most=most)
        if gradient_taps is not None:
            limits = {"at_least": _LEAST_GRADIENT_TAPS, "at_most": preconditioning.MOST_GRADIENT_TAPS}
            gradient_taps = checks.whole_number("gradient_taps", gradient_taps, **limits)
        self._gradient_taps = gradient_taps

    def design(self, *, adapts: bool) -> EmbeddedDesign:
        run = self._run
        knowledge = run.knowledge
        designed = self._shortened()
        simulated_db = self._simulated_reduction
        designed_db = simulated_db if designed is self._simulated else self._reduction(designed)
        reductions = {"simulated": simulated_db, "designed": designed_db}
        references, disturbance = run.uncontrolled
        latency = knowledge.latency_samples
        drives = run.experiment.clipped(convolved(designed, references))
        residual = disturbance + convolved(np.pad(run.secondary_path, [(0, 0), (0, 0), (latency, 0)]), drives)
        adaptation: dict[str, Any] = {}
        if adapts:
            adaptation, bias, from_zeros = self._adaptation(np.hstack([residual, drives]))
            adapted = 10 * math.log10(10 ** (reductions["designed"] / 10) + bias)
            reductions |= {"adapted": adapted, "from_zeros": from_zeros}
        self._warn(reductions, adapts)
        return EmbeddedDesign(
            sample_rate=knowledge.sample_rate,
            latency_samples=latency,
            filter=designed,
            reference_rms=_rms(references),
            error_rms=_rms(disturbance),
            drive_rms=_rms(drives),
            error_ceiling=_error_ceiling(disturbance, residual, knowledge.sample_rate),
            residual_power=_power(residual),
            sensor_power=_sensor_power(references[:, sensor_channels(knowledge)], knowledge.sample_rate),
            peak_limits=None if knowledge.peak_limits is None else tuple(knowledge.peak_limits),
            feedback=_feedback_filter(knowledge),
            internal_model=None if knowledge.internal_model is None else knowledge.internal_model.start,
            reductions=reductions,
            **adaptation,
        )

    @cached_property
    def _simulated_reduction(self) -> float:
        return self._reduction(self._simulated)

    @property
    def _residual(self) -> float:
        """The share of the noise that the run's filter leaves, which sets the precision of the solvers."""
        return 10 ** (self._simulated_reduction / 10)

    @cached_property
    def _cost(self) -> tuple[Weights, Spectra]:
        """On the FFT of the least-squares algorithm, with the true spectra there."""
        run = self._run
        controller = changed(run.controller, path_modelling=None, tracking=None)
        if not controller.is_tonal or _has_own_algorithm(controller):
            controller = MultipointControl(power_limit=controller.power_limit)
        damping = run.knowledge.damping or BroadbandKnowledge.damping
        algorithm = controller.prepare_broadband(dataclasses.replace(run.knowledge, damping=damping))
        assert isinstance(algorithm, LeastSquaresFilter)
        resting_least_squares(run.replay, algorithm, self._residual, learns=False)
        spectra = Spectra(*run.replay.signals_on(algorithm.fft_size))
        return algorithm.present_cost(spectra), spectra

    @property
    def _size(self) -> int:
        """Of that FFT."""
        return 2 * (len(self._cost[0].cross) - 1)

    def _shortened(self) -> Array:
        if self._taps == self._simulated.shape[-1]:
            return self._simulated
        cost, spectra = self._cost
        references = spectra.references + _floor_of(spectra.references)
        linear = -cost.secondary @ on_grid(self._simulated, self._size) @ references
        shortened = wiener_filter(cost.secondary, linear, references, self._taps, residual=self._residual)
        feedback = self._run.replay.feedback
        if feedback is not None and howls(feedback, shortened, self._run.experiment.latency_samples):
            raise ValueError(f"with {self._taps} taps, {self._run.label!r} would howl; run it again with that many")
        return shortened

    def _adaptation(self, errors_and_drives: Array) -> tuple[dict[str, Any], float, float]:
        """The design's fields for adaptation, the bias of its gradient, and the reduction that it could reach alone."""
        knowledge = self._run.knowledge
        references, disturbance = self._run.uncontrolled
        cost, _ = self._cost
        equalizer = preconditioning.equalizing_filter(cost.secondary, self._adaptive_taps)
        path = on_grid(knowledge.secondary_path, self._size) * delay(knowledge.latency_samples, self._size)
        operation = preconditioning.OperatingPoint(
            _spectra(disturbance, self._size), _spectra(errors_and_drives, self._size), self._residual
        )
        gradient = preconditioning.gradient_filters(cost, path, equalizer, operation, self._gradient_taps)
        whitening, reduction = self._whitening(equalizer, gradient.least_leakage)
        from_errors = gradient.taps[:, : disturbance.shape[1]]
        fields = {
            "whitening": whitening,
            "equalizer": equalizer,
            "gradient": gradient.taps,
            "adaptive_taps": self._adaptive_taps,
            "gradient_delay": gradient.delay,
            "least_leakage": gradient.least_leakage,
            "whitened_power": _power(convolved(whitening, references)),
            "gradient_power": _power(convolved(from_errors, disturbance)),
        }
        return fields, gradient.bias, reduction

    def _whitening(self, equalizer: Array, least_leakage: float) -> tuple[Array, float]:
        """The strongest Φ that costs little of the reduction, and that reduction.

        V must undo Φ wherever the noise is. For a narrow band, that can take more taps than V has.
        """
        tuning = preconditioning.TUNING
        spectra = _spectra(self._run.uncontrolled.references, self._size)
        taps = min(math.ceil(tuning.whitening_duration * self._run.knowledge.sample_rate), self._taps)

        def tried(floor: float) -> tuple[Array, float]:
            whitening = preconditioning.whitening_filter(spectra, floor, taps)
            optimum = self._adaptive_optimum(whitening, equalizer, least_leakage)
            # It was designed without any feedback, for which the adaptation would make up.
            return whitening, self._level(self._run.experiment.clipped(self._run.replay.drives(optimum)))

        *floors, highest = tuning.reference_floors
        unwhitened = tried(highest)
        return next((each for each in map(tried, floors) if each[1] < unwhitened[1] + _NOTABLE_LOSS), unwhitened)

    def _adaptive_optimum(self, whitening_taps: Array, equalizer_taps: Array, least_leakage: float) -> Array:
        """H∗V∗Φ for the V at which the adaptation would rest, were W₀ zero."""
        cost, spectra = self._cost
        whitening = on_grid(whitening_taps, self._size)
        equalizer = on_grid(equalizer_taps, self._size)
        quadratic = adjoint(equalizer) @ cost.secondary @ equalizer
        largest = np.linalg.eigvalsh(quadratic).max()
        leakage = (EmbeddedControl.leakage + least_leakage) / preconditioning.TUNING.largest_gain
        quadratic += leakage * largest * np.eye(quadratic.shape[1])
        linear = adjoint(equalizer) @ cost.cross @ spectra.cross @ adjoint(whitening)
        references = whitening @ spectra.references @ adjoint(whitening)
        references += _floor_of(references)
        adaptive = wiener_filter(quadratic, linear, references, self._adaptive_taps, residual=self._residual)
        whole = np.fft.irfft(equalizer @ on_grid(adaptive, self._size) @ whitening, axis=0)
        length = self._adaptive_taps + whitening_taps.shape[-1] + equalizer_taps.shape[-1]
        return np.moveaxis(whole[:length], 0, -1)

    def _reduction(self, filters: Array) -> float:
        return self._level(played(self._run.replay, filters, self._run.controller.power_limit))

    def _level(self, drives: Array) -> float:
        """The reduction in dB, as the run scores it."""
        replay = self._run.replay
        share = replay.share(drives)
        return float(decibels(np.array(share * (1 - replay.upper_share) + replay.upper_share), np.array(1.0)))

    def _warn(self, reductions: dict[str, float], adapts: bool) -> None:
        label = self._run.label
        if (loss := reductions["designed"] - reductions["simulated"]) > _NOTABLE_LOSS:
            warn(f"with {self._taps} taps, {label!r} loses {loss:.1f} dB of the run's reduction", UserWarning)
        if self._gradient_taps and (loss := reductions["adapted"] - reductions["designed"]) > _NOTABLE_LOSS:
            warn(
                f"with {self._gradient_taps} gradient_taps, adapting costs {label!r} about {loss:.0f} dB; give more",
                UserWarning,
            )
        if self._run.controller.path_modelling is not None and (
            adapts or self._run.knowledge.feedback_path is not None
        ):
            warn(
                f"{label!r} models its secondary paths as it runs, but the export holds the paths at the start, "
                "and keeps them; export again if they change",
                UserWarning,
            )


def _floor_of(references: Array) -> Array:
    """What is added to S_xx to design a filter, which would otherwise have any gain where the references are silent."""
    powers = np.einsum("frr->r", references).real / len(references)
    return _REFERENCE_FLOOR * np.diag(powers)


def _spectra(signals: Array, size: int) -> Array:
    """Welch's cross-spectral matrix on an FFT of `size`. White noise of unit power has the spectrum 1."""
    length = min(size // 2, len(signals))
    window = np.hanning(length + 2)[1:-1, None]
    starts = range(0, len(signals) - length + 1, max(length // _HOPS_PER_FRAME, 1))
    frames = np.stack([np.fft.rfft(signals[start : start + length] * window, size, axis=0) for start in starts], axis=2)
    return frames @ adjoint(frames) / (len(starts) * np.sum(window**2))


def _feedback_filter(knowledge: BroadbandKnowledge) -> Array | None:
    """From driving signals that are max(latency, 1) old. An internal model gets its errors one sample late."""
    if knowledge.feedback_path is None or knowledge.internal_model is None or not knowledge.latency_samples:
        return knowledge.feedback_path
    filters = np.pad(knowledge.feedback_path, [(0, 0), (0, 0), (0, 1)])
    filters[knowledge.internal_model] = np.roll(filters[knowledge.internal_model], 1, axis=-1)
    return filters


def _error_ceiling(disturbance: Array, residual: Array, sample_rate: float) -> float:
    """Above the level with control off, and above all that the designed filter leaves."""
    from scipy.signal import lfilter

    weight = 1 / max(parameters.TUNING.averaging * sample_rate, 1)
    means = lfilter([weight], [1, weight - 1], np.sum(residual**2, axis=1))
    return max(parameters.TUNING.ceiling_margin * _power(disturbance), _PEAK_MARGIN * float(means.max()))


def _sensor_power(sensors: Array, sample_rate: float) -> float:
    """What the supervisor's mean of their power nearly always exceeds."""
    tuning = parameters.TUNING
    rising, falling = (1 / math.ceil(each * sample_rate) for each in (tuning.attack, tuning.slow_averaging))
    powers = np.sum(sensors**2, axis=1).tolist()
    means = accumulate(powers, partial(asymmetric_mean, rising=rising, falling=falling))
    return float(np.quantile(list(means), _QUIET_QUANTILE))


def _power(signals: Array) -> float:
    return float(np.vdot(signals, signals)) / len(signals)


def _rms(signals: Array) -> tuple[float, ...]:
    return tuple(np.sqrt(np.mean(signals**2, axis=0)).tolist())
