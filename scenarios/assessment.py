"""From sweeps and a recording with control off to a report: what `quietzone assess` does."""

import sys
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import xarray as xr

from ..analysis import describe_budget, loss_budget, multiple_coherence, rank_references, write_report
from ..analysis.reporting.rig_sections import coherence_text, ranking_text
from ..control import Controller, MultipointControl, RemoteMicrophoneControl
from ..scene import MeasuredAcoustics, RecordedNoise, Scene
from ..scene.acoustics.sampling import USABLE_BAND
from ..scene.base.files import check_writable
from ..scene.measured.sweeps.excitation import drives_in
from ..scene.measured.sweeps.tracks import Track
from .study import Study


@dataclass(frozen=True, kw_only=True)
class Recordings:
    """A user's files, and what their channels are. The fields are named after the command's options."""

    noise: list[Path]
    references: list[int]
    microphones: list[int]
    scored: list[int]
    gain: float
    start: float
    takes: list[Path]
    excitation: Path
    take_channels: list[int] | None
    loopback: int | None
    loudspeakers: int | None

    @property
    def receivers(self) -> list[int]:
        """The channels of the noise recording that hold microphones: the error microphones, and then the scored."""
        return self.microphones + self.scored


def assess(recordings: Recordings, settings: dict[str, Any], folder: Path) -> None:
    """Print each finding as it comes, and write results.nc and report.html.

    `settings` are those of a broadband run, and any `step_size` of the controllers.
    """
    report = folder / "report.html"
    check_writable(report)
    _check_band(settings)
    settings = dict(settings)
    tuning = {"step_size": settings.pop("step_size")} if "step_size" in settings else {}
    controllers: dict[str, Controller] = {"Multipoint": MultipointControl(**tuning)}
    if recordings.scored:
        controllers["Remote microphones"] = RemoteMicrophoneControl(**tuning)
    noise = _noise(recordings)
    paths = _paths(recordings, noise)
    scene = _scene(recordings, paths, noise)
    progress = sys.stderr.isatty()
    coherence = ranking = None
    if recordings.references:
        coherence = multiple_coherence(scene, progress=progress, **settings)
        coherence = coherence.assign_coords(microphone=recordings.microphones)
        print(coherence_text(coherence), flush=True)
        ranking = _by_channel(rank_references(scene, progress=progress, **settings), recordings.references)
        print(ranking_text(ranking), end="\n\n", flush=True)
    with Study(folder) as study:
        results = study.evaluate_broadband("results", scene, controllers, progress=progress, **settings)
        budget = loss_budget(results)
        print(describe_budget(budget), end="\n\n", flush=True)
        write_report(results, report, budget=budget, coherence=coherence, ranking=ranking, quality=paths.quality)
    print(f"Wrote {report}")


def _check_band(settings: dict[str, Any]) -> None:
    highest, rate = settings.get("max_frequency", 0), settings["sample_rate"]
    if highest > USABLE_BAND * rate > 0:
        raise ValueError(
            f"--max-frequency is {highest:g} Hz, but a rate of {rate:g} Hz holds only {USABLE_BAND * rate:g}; "
            f"give a --sample-rate of at least {highest / USABLE_BAND:g}"
        )


def _noise(recordings: Recordings) -> RecordedNoise:
    count = sum(Track(file, "the recording").channels for file in recordings.noise)
    named: dict[int, str] = {}
    for option in ("references", "microphones", "scored"):
        for channel in getattr(recordings, option):
            if channel >= count:
                raise ValueError(f"--{option} names channel {channel}, but the recording has {count}; count from 0")
            if channel in named:
                raise ValueError(f"channel {channel} is in --{named[channel]} and in --{option}; name each once")
            named[channel] = option
    return RecordedNoise(
        recordings.noise if recordings.references else None,
        recordings.noise,
        reference_channels=recordings.references or None,
        disturbance_channels=recordings.receivers,
        gain=recordings.gain,
        start=recordings.start,
    )


def _paths(recordings: Recordings, noise: RecordedNoise) -> MeasuredAcoustics:
    loudspeakers = recordings.loudspeakers
    if loudspeakers is None and len(recordings.takes) > 1:
        loudspeakers = len(recordings.takes)
    elif loudspeakers is None:
        loudspeakers = len(drives_in(Track(recordings.excitation, "the excitation")))
    return MeasuredAcoustics.from_sweeps(
        recordings.takes,
        recordings.excitation,
        sources=loudspeakers,
        receivers=len(recordings.receivers),
        loopback=recordings.loopback,
        channels=recordings.take_channels or _usual_take_channels(recordings, noise.disturbances.channels),
    )


def _usual_take_channels(recordings: Recordings, noise_channels: int) -> list[int]:
    """Takes hold either the microphones alone, by rising channel, or all the channels of the noise recording."""
    take = Track(recordings.takes[0], "the take")
    receivers = recordings.receivers
    loopback = recordings.loopback
    if loopback is not None and loopback >= take.channels:
        raise ValueError(f"--loopback is {loopback}, but {take.name} has {take.channels} channels; count from 0")
    others = [channel for channel in range(take.channels) if channel != loopback]
    if take.channels == noise_channels and loopback not in receivers:
        return receivers
    if len(others) == len(receivers):
        return [others[sorted(receivers).index(channel)] for channel in receivers]
    if len(others) == noise_channels:
        return [others[channel] for channel in receivers]
    raise ValueError(
        f"{take.name} has {take.channels} channels, which fit neither the {len(receivers)} microphones nor the "
        f"recording's {noise_channels} channels; give --loopback if there is one, or --take-channels"
    )


def _scene(recordings: Recordings, paths: MeasuredAcoustics, noise: RecordedNoise) -> Scene:
    microphones = len(recordings.microphones)
    return paths.scene_by_channel(
        loudspeakers=range(len(paths.sources)),
        microphones=range(microphones),
        scored=range(microphones, len(recordings.receivers)) if recordings.scored else None,
        noise=noise,
    )


def _by_channel(ranking: xr.Dataset, channels: list[int]) -> xr.Dataset:
    """With each reference labelled by its channel in the recording, which is how the user named it."""
    return ranking.assign_coords(reference=[channels[index] for index in ranking["reference"].values])
