"""How much of the noise at the error microphones the references can explain."""

from typing import Any

import numpy as np
import xarray as xr

from ...control.knowledge.weighting import Weighting, power_gains
from ...scene import ExactPath, MeasuredAcoustics, Scene
from ...scene.acoustics.sampling import USABLE_BAND
from ...scene.base import checks
from ...scene.base.checks import Array
from ...scene.base.progress import phase
from ...scene.base.progress_bar import progress_bar
from ...scene.base.threads import one_blas_thread
from ...scene.references.channels import internal_model_channels
from ..diagnostics.coherence_estimator import WINDOWS, CoherenceEstimator, Estimate, least_samples
from ..results.levels import decibels
from .control_off import ControlOff, controlled_share, duration_text, experiment_without_control
from .experiment import BroadbandExperiment

_RESOLUTIONS = (4.0, 8.0, 16.0)  # Hz; the default is the finest of these that leaves enough averages for all windows
_WIRE_RATE = 192_000  # Hz: the highest rate of a run
_LEAST_SEGMENT = 16  # samples
_BLOCK = 2**15  # samples that are analysed at once: enough segments for fast products, in little memory


def multiple_coherence(
    scene: Scene, *, resolution: float | None = None, progress: bool = False, **settings: object
) -> xr.DataArray:
    """The share γ² of each error microphone's noise that the references explain together, with control off.

    No linear feedforward controller can get below 10 log₁₀(1 - γ²) dB. That limit leaves out causality and the
    loudspeakers, which `rank_references` counts. The estimate is corrected for few averages, and its segments grow
    until delay and reverberation no longer lower it, as far as the duration allows.

    Parameters
    ----------
    scene
        With simulated or recorded noise. The channels of an `InternalModel` are left out.
    resolution
        The spacing of the frequencies in Hz: 4 by default, or up to 16 for a short duration.
    progress
        Whether to show a progress bar.
    **settings
        The keywords of `evaluate_broadband`, such as `sample_rate`, `duration`, `signal`, `seed`, `weighting`,
        `min_frequency` and `max_frequency`. Those about controllers and trials have no effect.

    Returns
    -------
    xarray.DataArray
        γ² over (frequency, microphone). Its further coordinates, which read like attributes, are the `reduction` that
        it allows and the disturbance's `spectrum`, both in dB over the same dimensions, and the `overall_reduction` and
        the `a_weighted_reduction` of all microphones together. With a `weighting` there is a `weighted_reduction` too.
        These three also come for each microphone, as in `overall_reduction_by_microphone`. As in a run, they count
        as left over what the control rate cannot hold, and what lies outside a band that is given.

    Examples
    --------
    A reference whose own noise is 10 dB down, and spread over twice the band of the source, allows about 13 dB:

    >>> from quietzone.scenarios.examples.paper import scene
    >>> from quietzone.scene import DirectReference
    >>> coherence = multiple_coherence(scene.replace(references=DirectReference(snr_db=10)), duration=5)
    >>> coherence.dims
    ('frequency', 'microphone')
    >>> round(coherence.overall_reduction.item())
    -13
    """
    # No filter is fitted, so no recording is too short for its taps.
    experiment = experiment_without_control("multiple_coherence", _without_paths(scene), settings | {"taps": 1})
    references = _feedforward_channels(experiment.scene)
    microphones = len(experiment.scene.microphones)
    segment = _segment(experiment, len(references), resolution)
    estimator = CoherenceEstimator(len(references), microphones, experiment.samples, segment)
    channels = [*references, *range(-microphones, 0)]
    with progress_bar(experiment.samples, "sample", is_shown=progress) as bar, one_blas_thread:
        signals = ControlOff(experiment)
        for block in signals.blocks(_BLOCK, bar.update):
            estimator.add(block[:, channels])
        with phase("coherence"):
            estimate = estimator.estimate()
    if estimate is None:
        raise ValueError(
            f"the error microphones are silent for all or most of the {experiment.duration:g} s, which leaves too few "
            "averages; check their channels, or give a longer stretch of steady noise"
        )
    frequencies = np.fft.rfftfreq(segment, 1 / experiment.rate)
    return _labelled(experiment, signals, estimate, frequencies, controlled_share(experiment, settings, frequencies))


def _without_paths(scene: Scene) -> Scene:
    """The coherence of a recording uses no measured path, so plain wires stand in, which hold in any band."""
    if not isinstance(scene, Scene) or scene.recorded_noise is None:
        return scene
    measured = scene.acoustics
    if not isinstance(measured, MeasuredAcoustics):
        return scene
    impulses = np.ones((len(measured.receivers), len(measured.sources), 1))
    wires = MeasuredAcoustics(impulses, measured.sources, measured.receivers, _WIRE_RATE, latency=0)
    return scene.replace(acoustics=wires, room_changes=(), path_estimate=ExactPath(), feedback=None)


def _feedforward_channels(scene: Scene) -> list[int]:
    channels = list(range(scene.reference_count))
    if (internal := internal_model_channels(scene)) is not None:
        del channels[internal]
    if not channels:
        raise ValueError(
            "the only references are those of an InternalModel, which are the disturbances themselves and so fully "
            "coherent; add feedforward references, or use rank_references, which counts their delay"
        )
    return channels


def _segment(experiment: BroadbandExperiment, references: int, resolution: float | None) -> int:
    """The even number of samples that gives the resolution."""
    rate = experiment.rate
    tried: tuple[float, ...] = _RESOLUTIONS
    if resolution is not None:
        tried = (checks.number("resolution, in Hz,", resolution, above=0, at_most=rate / _LEAST_SEGMENT),)
    segments = [max(2 * round(rate / each / 2), _LEAST_SEGMENT) for each in tried]
    for segment in segments:
        if least_samples(WINDOWS * references, segment) <= experiment.samples:
            return segment
    if least_samples(references, segments[-1]) <= experiment.samples:
        return segments[-1]
    needed = duration_text(least_samples(references, segments[-1]), rate)
    raise ValueError(
        f"{experiment.duration:g} s give too few averages for the coherence with {references} "
        f"reference{'s' * (references != 1)} at a resolution of {tried[-1]:g} Hz; give a duration of at least "
        f"{needed}, or a coarser resolution"
    )


def _labelled(
    experiment: BroadbandExperiment, signals: ControlOff, estimate: Estimate, frequencies: Array, controlled: Array
) -> xr.DataArray:
    dims = ("frequency", "microphone")
    coherence = estimate.coherence
    densities = estimate.powers / frequencies[1]
    coordinates: dict[str, Any] = {
        "frequency": ("frequency", frequencies, {"long_name": "frequency", "units": "Hz"}),
        "microphone": np.arange(coherence.shape[1]),
        "reduction": (dims, decibels(1 - coherence, np.ones(1)), _in_decibels("reduction that the coherence allows")),
        "spectrum": (dims, decibels(densities, np.ones(1)), _in_decibels("power spectral density of the disturbance")),
    }
    weightings: dict[str, Weighting | None] = {"overall_reduction": None, "a_weighted_reduction": "A"}
    if experiment.weighting is not None:
        weightings["weighted_reduction"] = experiment.weighting
    removable = controlled[:, None] * (1 - estimate.incoherent)
    for name, weighting in weightings.items():
        powers = power_gains(weighting, frequencies)[:, None] * estimate.powers
        upper = signals.upper_powers(weighting)
        before = powers.sum(axis=0) + upper
        after = np.sum(powers * (1 - removable), axis=0) + upper
        described = _in_decibels(name.replace("a_w", "A-w").replace("_", " "))
        coordinates[name] = ((), np.minimum(decibels(after.sum(), before.sum()), 0), described)
        coordinates[f"{name}_by_microphone"] = ("microphone", np.minimum(decibels(after, before), 0), described)
    upper_power = signals.upper_powers(None).sum()
    attributes = {
        "long_name": "multiple coherence",
        "units": "1",
        "segment_duration": estimate.segment / experiment.rate,
        "averages": estimate.averages,
        "upper_band_share": float(upper_power / (upper_power + estimate.powers.sum())),
    }
    labelled = xr.DataArray(coherence, coordinates, dims, name="coherence", attrs=attributes)
    lowest = max(experiment.scored_band[0], frequencies[1])
    return labelled.sel(frequency=slice(lowest, USABLE_BAND * experiment.rate))


def _in_decibels(name: str) -> dict[str, str]:
    return {"long_name": name, "units": "dB"}
