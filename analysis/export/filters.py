"""The final control filters of a broadband result, as files for a DSP."""

from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from ...scene import InternalModel
from ...scene.acoustics.sampling import USABLE_BAND
from ...scene.base import checks
from ...scene.base.checks import Array
from ...scene.base.files import FilePath
from ...scene.base.notices import warn
from ..results.layout import control_timing, is_broadband
from ..results.parts import (
    has_diverged,
    require,
    restore_dimensions,
    select,
    select_trial,
    single_run,
    whole_filter,
    without_padding,
)
from ..results.provenance import stored_json
from .formats import SUFFIXES, check_filter_count, write_filters
from .retiming import Fit, Sound, Timing, retimed
from .stability import LoopCheck, feedback_settings

_NOTABLE_LOSS = 1.0  # dB; about the least change of level that is heard
_HIGHEST_RATE = 384_000  # Hz; that of the fastest audio converters in common use
_LONGEST_DELAY = 2.0  # s; a run's longest latency and converter delay together
_SPARE_SAMPLES = (0.5, 1, 2, 3, 4, 6, 8, 12, 16, 32)  # of the control rate: the times that a remedy may give a filter
_ASSUMED_RESIDUAL = 1e-3  # of the noise's power, for a result that has lost its spectra


def export_filters(
    results: xr.Dataset,
    path: FilePath,
    *,
    method: str | None = None,
    trial: int | None = None,
    sample_rate: float | None = None,
    delay: float | None = None,
) -> list[Path]:
    """Write one method's final FIR filters, unscaled, with the rate and the delay that they need.

    There is one row per tap, and one column, channel or file per filter: loudspeaker·references + reference. The
    hardware's delay is not part of them. A run rounds that delay up to whole control samples, and the filters make up
    the difference, with some more taps. If there is none, they are the stored `filter`.

    Parameters
    ----------
    results
        From `evaluate_broadband`.
    path
        A .wav file gets 32-bit floats, with the rate and the delay in its comment. A .csv file gets a header line.
        With .txt or .bin, each filter gets a file whose name starts with this one's: one number on a line, or raw
        32-bit floats. For these three, the rate and the delay are in a further file, whose name adds .json.
    method
        The controller's label.
    trial
        By default the first.
    sample_rate
        Of the hardware, in Hz; by default the control rate.
    delay
        Of the hardware from reference to loudspeaker, in seconds. By default it is the run's `latency` plus its
        `converter_delay`. Above the control rate it is the `latency` alone, since the filters then do the
        converters' work of limiting the band.

    Returns
    -------
    list of pathlib.Path
        The files.
    """
    file = Path(path)
    checks.one_of("the suffix of path", file.suffix.lower(), SUFFIXES)
    chosen = single_run(select(one_trial(results, trial), "method", method))
    label = chosen["method"].item()
    if has_diverged(chosen).any():
        raise ValueError(f"{label!r} diverged, so its filters are unsafe to play; choose another")
    _refuse_internal_model(chosen)
    settings = stored_json(chosen, "settings")["settings"]
    control_rate, latency_samples = control_timing(settings)
    simulated = Timing(control_rate, latency_samples / control_rate)
    hardware = _hardware(settings, sample_rate, delay)
    filters = final_filters(chosen)
    check_filter_count(file, filters[..., 0].size)

    is_stable = LoopCheck(chosen, simulated, hardware.rate)
    sound = _sound(chosen, settings)

    def fit_for(delay: float) -> Fit | None:
        return retimed(filters, simulated, Timing(hardware.rate, delay), sound, partial(is_stable, delay=delay))

    fit = fit_for(hardware.delay)
    where = f"at {hardware.rate:g} Hz with a delay of {1000 * hardware.delay:g} ms"
    if fit is None:
        raise ValueError(f"{where}, the filters of {label!r} would howl; {_remedy(fit_for, simulated, hardware)}")
    if fit.loss_db > _NOTABLE_LOSS:
        warn(
            f"{where}, the filters of {label!r} lose about {fit.loss_db:.1f} dB of the run's reduction, since no "
            f"causal filter of moderate gain does the same; {_remedy(fit_for, simulated, hardware)}",
            UserWarning,
        )
    if _is_tracked(chosen, label):
        warn(
            f"{label!r} tracks a head, but the files hold only the filters for its last reported position; "
            "for another position, export a run that ends with the head there",
            UserWarning,
        )
    feedback = feedback_settings(chosen)
    facts = {
        "estimated_loss_db": round(fit.loss_db, 2),
        "loudspeakers": filters.shape[0],
        "references": filters.shape[1],
        "needs_feedback_neutralization": feedback is not None and feedback.get("neutralization") is not None,
    }
    return write_filters(file, fit.filters, hardware, facts)


def _is_tracked(run: xr.Dataset, label: str) -> bool:
    controllers = dict(stored_json(run, "controllers"))
    # A method that was renamed since may be any of them.
    possible = [controllers[label]] if label in controllers else controllers.values()
    return all(each.get("settings", {}).get("tracking") is not None for each in possible)


def _refuse_internal_model(run: xr.Dataset) -> None:
    # From the JSON, since the rest of the scene may be of classes that are not at hand.
    sensors = stored_json(run, "scene")["settings"].get("references") or []
    if any(each["type"] == InternalModel.__name__ for each in sensors):
        raise ValueError(
            "the run has an InternalModel, so its filters work only in a loop with the same secondary-path estimate, "
            "and could howl as plain FIR filters; build that loop from results['filter'] and the secondary_path of "
            "BroadbandKnowledge.from_scene, or export a run without it"
        )


def _hardware(settings: Mapping[str, Any], sample_rate: float | None, delay: float | None) -> Timing:
    control_rate = control_timing(settings)[0]
    rate = control_rate
    if sample_rate is not None:
        rate = checks.number("sample_rate", sample_rate, above=0, at_most=_HIGHEST_RATE)
    least = min(settings["max_frequency"] / USABLE_BAND, control_rate)
    if rate < least:
        raise ValueError(
            f"sample_rate is {rate:g} Hz, too low for control up to {settings['max_frequency']:g} Hz; "
            f"give at least {least:g}"
        )
    if delay is None:
        converters = 0 if rate > control_rate else settings.get("converter_delay") or 0
        delay = settings["latency"] + converters
    return Timing(float(rate), checks.number("delay", delay, at_least=0, at_most=_LONGEST_DELAY))


def _sound(run: xr.Dataset, settings: Mapping[str, Any]) -> Sound:
    """The run's spectra. If they are cut or gone, noise that fills the controlled band stands in."""
    band = settings.get("min_frequency") or 0.0, settings["max_frequency"]
    if all(name in run and run[name].dims == ("frequency",) for name in ("spectrum_before", "spectrum_after")):
        spectra = run[["spectrum_before", "spectrum_after"]].dropna("frequency").sortby("frequency")
        frequencies = spectra["frequency"].values
        before = 10 ** (spectra["spectrum_before"].values / 10)
        after = 10 ** (spectra["spectrum_after"].values / 10)
        is_whole = len(frequencies) > 1 and frequencies[0] <= band[0] and frequencies[-1] >= band[1]
        if is_whole and before[frequencies <= band[1]].any():
            return Sound(frequencies, before, after, band)
    return Sound(np.array(band), np.ones(2), np.full(2, _ASSUMED_RESIDUAL), band)


def _remedy(fit_for: Callable[[float], Fit | None], simulated: Timing, hardware: Timing) -> str:
    """One that has been tried on these filters."""
    if hardware.rate == simulated.rate:
        exact = f"give delay={simulated.delay:.10g}"
        if hardware.delay < simulated.delay:
            return f"{exact}, and add the missing {1000 * (simulated.delay - hardware.delay):.4g} ms to the hardware"
        return f"run again with latency={hardware.delay:g}, or {exact} if the hardware can be that fast"
    for samples in _SPARE_SAMPLES:
        spare = samples / simulated.rate
        delay = float(f"{simulated.delay - spare:.6g}")
        fit = fit_for(delay) if delay < hardware.delay else None
        if fit is not None and fit.loss_db <= _NOTABLE_LOSS / 2:
            again = (
                f"run again with latency={hardware.delay:g} and converter_delay={spare:.6g}, "
                f"and export with delay={hardware.delay:g}, which leaves the filters time to limit the band"
            )
            return again if delay < 0 else f"give delay={delay:g} if the hardware can be that fast, or {again}"
    return f"leave out sample_rate, or run again with sample_rate={hardware.rate:g} and control_rate=None"


def one_trial(results: xr.Dataset, trial: int | None) -> xr.Dataset:
    results = restore_dimensions(results)
    if not is_broadband(results):
        raise ValueError("results is not broadband; give the Dataset that evaluate_broadband returned")
    require(results, "diverged")
    return select_trial(results, trial)


def final_filters(run: xr.Dataset) -> Array:
    """Of one run, as (loudspeaker, reference, tap)."""
    stored = without_padding(run[["filter"]])
    taps = stored_json(run, "settings")["settings"]["taps"]
    loudspeakers = len(stored_json(run, "scene")["settings"]["loudspeakers"]["settings"]["positions"])
    references = int(stored["reference"].max()) + 1 if "reference" in stored.coords else 1
    filters = whole_filter(run, {"loudspeaker": loudspeakers, "reference": references, "tap": taps})
    if np.isnan(filters).any():
        raise ValueError(
            f"{str(run['method'].item())!r} has no FIR filter, as when it is masked or its algorithm has its own "
            "play; choose other methods"
        )
    return filters
