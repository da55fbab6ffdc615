"""Auralisation: a broadband result as sound files."""

import re
from collections.abc import Callable
from pathlib import Path

import numpy as np
import xarray as xr

from ...scene import Hemisphere, Scene
from ...scene.acoustics.sampling import LEAD, USABLE_BAND, resampling_filter
from ...scene.base import checks
from ...scene.base.annotations import Numbers
from ...scene.base.checks import Array
from ...scene.base.convolution import Convolver
from ...scene.base.files import FilePath
from ...scene.base.memory import refuse_past_memory
from ...scene.base.notices import warn
from ...scene.base.progress import counted, phase
from ...scene.base.progress_bar import progress_bar
from ...scene.paths.transfer_functions import Receivers
from ...scene.regions.zones import zones_of
from ...scene.scoring import carried_point
from ..broadband.experiment import BroadbandExperiment
from ..broadband.feedback import FeedbackLoop
from ..broadband.plant import Sources
from ..broadband.stages import Filter, Stages
from ..results.parts import (
    check_trial_label,
    has_diverged,
    single_run,
)
from ..results.provenance import known_provenances
from ..running.records import experiment_of
from .filters import final_filters, one_trial
from .formats import write_wav

_DISTANCE_DECIMALS = 6  # of a metre
_PEAK = 0.9  # of full scale
_LEAST_SAMPLE_RATE = 16_000  # Hz, by default
_WIDE_SAMPLE_RATE = 48_000  # Hz, for recordings
_MAX_LABEL = 60  # characters of a method's label in a file's name
_QUIET_SECONDS = 3  # before the progress bar appears
_WORKING_COPIES = 4  # of one sound, while it is resampled and written


def write_audio(
    results: xr.Dataset,
    folder: FilePath,
    *,
    point: Numbers | None = None,
    duration: float = 5.0,
    trial: int | None = None,
    sample_rate: int | None = None,
    progress: bool = True,
) -> list[Path]:
    """Write what a listener hears without control, and with the final filter of each method that did not diverge.

    All files have one gain, which puts the loudest sample at 0.9 of full scale.

    Parameters
    ----------
    results
        From `evaluate_broadband`.
    folder
        It gets before.wav, and after-METHOD.wav for each method.
    point
        The listener's position in metres; by default the region's centre. If that is inside a head, it is the first
        zone's centre, or else the scored point nearest to that. With a `RecordedNoise` it is the first scored point.
        A `Hemisphere` is heard at its pole, and zones that include one are heard in the first zone.
        The sound is that of the scene at the end of the run,
        so a point that starts on a head, or in a zone that moves with one, is heard where the head has carried it.
    duration
        In seconds.
    trial
        By default the first.
    sample_rate
        Of the files, in Hz; by default that of the scene, and at least 16 kHz, or 48 kHz for a recording that needs it.
    progress
        Whether work of more than a few seconds shows a progress bar.

    Returns
    -------
    list of pathlib.Path
        The files.
    """
    chosen = one_trial(results, trial)
    runs = [single_run(chosen.isel(method=index)) for index in range(chosen.sizes["method"])]
    experiment = _shared_experiment(runs)
    duration = checks.number("duration", duration, at_least=0.01, at_most=600)
    if sample_rate is None:
        sample_rate = _default_rate(experiment)
    sample_rate = checks.whole_number("sample_rate", sample_rate, at_least=100, at_most=192_000)
    scene = experiment.scene
    trial = int(chosen["trial"])
    last = experiment.samples * experiment.factor - 1
    where = _listener(scene, point, last)
    acoustics = scene.acoustics_at(last)
    acoustics.check_receivers(where, "point")
    acoustics.check_apart(scene.loudspeakers.positions, where)
    acoustics.check_apart(scene.source_positions(seed=experiment.seed, trial=trial, iteration=last), where)
    is_kept = np.array([not has_diverged(run).any() for run in runs])
    filters = [final_filters(run) for run, kept in zip(runs, is_kept, strict=True) if kept]
    paths = [Path(folder) / f"{name}.wav" for name in _file_stems(chosen["method"].values)]
    written = [path for path, kept in zip(paths, [True, *is_kept], strict=True) if kept]
    primary_rate = experiment.rate * _primary_factor(experiment)
    _check_memory(experiment.rate, primary_rate, sample_rate, duration, len(written))

    # Resampling looks `LEAD` samples ahead.
    strides = len(range(0, round(duration * experiment.rate) + LEAD, experiment.stride))
    with progress_bar(strides, "block", is_shown=progress, delay=_QUIET_SECONDS) as bar:
        primary, secondaries = _sounds(experiment, trial, where, filters, strides, bar.update)
        count = round(duration * sample_rate)
        before = _resampled(primary, primary_rate, sample_rate)[:count]
        sounds = [before]
        for secondary in counted(secondaries, len(secondaries), "resampling"):
            after = primary + _resampled(secondary, experiment.rate, primary_rate)
            sounds.append(_resampled(after, primary_rate, sample_rate)[:count])
        gain = _PEAK / (max(np.abs(sound).max() for sound in sounds) or 1)
        for path, sound in counted(zip(written, sounds, strict=True), len(written), "writing"):
            write_wav(path, gain * sound, sample_rate, "PCM_24")
    _warn_about_stale_files(folder, written)
    return written


def _listener(scene: Scene, point: Numbers | None, last: int) -> Array:
    """Its position at the `last` iteration, as one row."""
    if point is not None:
        return carried_point(scene, np.array([checks.vector("point", point, (scene.dimension,))]), last)
    final = scene.scoring_at(last)
    if scene.recorded_noise is not None:
        return final.points[:1]
    zones = zones_of(final.region)
    name, first_zone = next(iter(zones.items()))
    # A hemisphere's centre is among the sources, and draws the zones' common centre towards them.
    middle = first_zone.pole if isinstance(first_zone, Hemisphere) else np.array(first_zone.center)
    has_hemisphere = any(isinstance(zone, Hemisphere) for zone in zones.values())
    choices = [middle] if has_hemisphere else [np.array(final.region.center), middle]
    for choice in choices:
        if not scene.acoustics_at(last).is_solid(choice[None])[0]:
            return choice[None]
    points = final.points[final.zones[name]] if name else final.points
    # Rounded, so that of two ears the first is taken, wherever the head is.
    distances = np.linalg.norm(points - middle, axis=1).round(_DISTANCE_DECIMALS)
    return points[[distances.argmin()]]


def _default_rate(experiment: BroadbandExperiment) -> int:
    is_wide = experiment.oversampling > 1 and experiment.audio_rate > _LEAST_SAMPLE_RATE
    return max(_WIDE_SAMPLE_RATE if is_wide else _LEAST_SAMPLE_RATE, round(experiment.sample_rate))


def _file_stems(methods: Array) -> list[str]:
    """Without control, and then for each method. They are numbered if a file system could confuse them."""
    labels = [re.sub(r"[^\w=.+-]+", "_", str(label))[:_MAX_LABEL] for label in methods]
    if len({label.casefold() for label in labels}) < len(labels):
        labels = [f"{number}-{label}" for number, label in enumerate(labels, start=1)]
    return ["before", *(f"after-{label}" for label in labels)]


def _warn_about_stale_files(folder: FilePath, written: list[Path]) -> None:
    present = {path.name for path in Path(folder).expanduser().glob("after-*.wav")}
    stale = sorted(present - {path.name for path in written})
    if stale:
        warn(
            f"{folder} still holds {', '.join(stale)} from an earlier run, which this one did not write, "
            "as the method diverged or is absent; remove them, or use another folder",
            UserWarning,
        )


def _shared_experiment(runs: list[xr.Dataset]) -> BroadbandExperiment:
    """One before.wav stands for all methods, so they must share their primary noise and paths."""
    origins = {key: origin for run in runs for key, origin in known_provenances(run).items()}
    experiments = [experiment_of(origin) for origin in origins.values()]
    first = experiments[0]
    assert isinstance(first, BroadbandExperiment)
    for name in (
        "scene",
        "seed",
        "sample_rate",
        "control_rate",
        "signal",
        "latency",
        "converter_delay",
        "response_taps",
    ):
        if any(getattr(each, name) != getattr(first, name) for each in experiments):
            raise ValueError(f"results joins experiments that differ in their {name}; choose one part first, with .sel")
    trials = max(each.trials for each in experiments)
    check_trial_label(runs[0], trials, lambda trial: first.scene.source_positions(seed=first.seed, trial=trial))
    return first


def _primary_factor(experiment: BroadbandExperiment) -> int:
    """The fewest samples per control sample that hold the noise, since a path's cost grows steeply with its rate."""
    highest = max(signal.highest_frequency for signal in experiment.signals)
    most = experiment.audio_factor
    divisors = (each for each in range(1, most) if most % each == 0)
    return next((each for each in divisors if highest <= USABLE_BAND * each * experiment.rate), most)


def _check_memory(control_rate: float, primary_rate: float, file_rate: float, duration: float, files: int) -> None:
    """The files share one gain, so all are held at once."""
    per_second = files * (control_rate + file_rate) + _WORKING_COPIES * max(primary_rate, file_rate)
    remedy = "give a shorter duration or a lower sample_rate, or choose fewer methods with .sel"
    refuse_past_memory(8 * duration * per_second, f"{files} sounds of {duration:g} s", remedy)


def _resampled(sound: Array, old_rate: float, new_rate: float) -> Array:
    from scipy.signal import resample_poly

    up, down, window = resampling_filter(old_rate, new_rate)
    return np.asarray(resample_poly(sound, up, down, window=window))


def _sounds(
    experiment: BroadbandExperiment,
    trial: int,
    point: Array,
    filters: list[Array],
    strides: int,
    advance: Callable[[], object],
) -> tuple[Array, Array]:
    """For the scene as it stands at the end: the noise, and the loudspeakers' sound as (method, sample).

    That is at the control rate, and the noise is at `_primary_factor` times it.
    """
    size = experiment.block_size
    factor = _primary_factor(experiment)
    listener = Receivers(probes=point)
    with phase("paths to the listener"):
        stages = Stages(experiment, trial).at_the_end()
        sources = Sources(experiment, trial, stages)
        primary_path = Convolver(stages.last.wideband_primary(listener, experiment.rate * factor), size * factor)
        secondary_path = Convolver(stages.last.responses.secondary(listener), size)
        feedback_path = stages.feedback(0)

    def fixed_controller(filter: Array) -> Filter:
        """From the references to what the loudspeakers play."""
        if feedback_path is not None:
            loop = FeedbackLoop(experiment)
            return lambda references: loop.run(references, feedback_path, filter, None)[1]
        delayed_filter = Convolver(np.pad(filter, [(0, 0), (0, 0), (experiment.latency_samples, 0)]), size)
        return lambda references: experiment.clipped(delayed_filter(references))

    chains = [(fixed_controller(each), secondary_path.fork()) for each in filters]
    primary = np.empty((strides, experiment.stride * factor))
    secondaries = np.empty((len(filters), strides, experiment.stride))
    for index in range(strides):
        stride = sources.next_stride()
        # The noise has nothing that could alias at this rate.
        primary[index] = primary_path(stride.whole[:: experiment.audio_factor // factor])[:, 0]
        for secondary, (controller, path) in zip(secondaries, chains, strict=True):
            secondary[index] = path(controller(stride.references))[:, 0]
        advance()
    return primary.ravel(), secondaries.reshape(len(filters), strides * experiment.stride)
