"""Takes and their excitation in, a `Recording` of impulse responses out."""

import hashlib
from typing import Any

import numpy as np
from scipy.spatial.distance import cdist

from ...base import checks
from ...base.channel_numbers import are_channel_numbers
from ...base.checks import Array
from ...readers.recording import Recording, refuse_past_limit
from .excitation import Drive, drives_in
from .locating import Run, runs_in_turn, scheduled_run
from .measurement import Measurement
from .quality import Quality
from .tracks import Track, common_rate

# Of their energy. Set by hand: two takes of one loudspeaker differ by less, and two loudspeakers by more.
_SAME_PATHS = 1e-3


def read_sweeps(
    path: list[Any],
    *,
    takes: int,
    sources: Array,
    receivers: Array,
    sample_rate: float | None,
    loopback: int | None,
    latency: float | None,
    length: float | None,
    speed_of_sound: float,
    channels: list[int] | None = None,
) -> tuple[Recording, str]:
    """`path` lists the `takes`, and then the excitations.

    The checksum is that of the samples and the settings, since the last digits of a deconvolution vary by machine.
    """
    recorded = [Track(each, f"takes[{index}]" if takes > 1 else "the take") for index, each in enumerate(path[:takes])]
    played = [Track(each, "the excitation") for each in path[takes:]]
    rate = common_rate(recorded + played, sample_rate)
    # An empty recording checks the positions before any work is done.
    empty, layout = Recording(np.zeros((len(receivers), len(sources), 1)), sources, receivers, rate).checked("takes")
    _check_counts(recorded, played, len(sources))
    chosen = "" if channels is None else f" {channels}"
    if channels is None:
        channels, loopback = _receiver_channels(recorded, len(receivers), loopback)
    else:
        channels, loopback = _chosen_channels(recorded, len(receivers), channels, loopback)
    travel_times = None
    if not are_channel_numbers(empty.sources):
        travel_times = cdist(empty.receivers, empty.sources) / speed_of_sound * rate
    skipped = None if latency is None or loopback is not None else round(latency * rate)
    taps = None if length is None else max(1, round((length + (latency or 0)) * rate) - (skipped or 0))
    digest = hashlib.sha256(f"{layout} {loopback} {skipped} {taps} {speed_of_sound:.6f}{chosen}".encode())
    checksums = [track.checksum() for track in recorded + played]
    digest.update(b"".join(checksums))

    quality = Quality(len(receivers), len(sources))
    measurement = Measurement(rate, channels, loopback, travel_times, skipped, taps, quality)
    drives = [drives_in(each) for each in played]
    _refuse_repeated_take(recorded, checksums[:takes], drives)
    runs_apart = 0
    for index, take in enumerate(recorded):
        which = index % len(played)
        playing = [index] if takes > 1 else list(range(len(sources)))
        runs = _runs(take, drives[which], playing, len(sources), rate, played[which].name)
        measurement.add(take, runs, played[which].name)
        runs_apart += len({tuple(run.drives) for run in runs})
    if quality.band[0] >= quality.band[1]:
        raise ValueError("the excitations have no band in common; play the same band from all sources")
    responses = _gathered(measurement)
    _tell_of_equal_sources(quality, responses)
    _tell_of_timing(quality, runs_apart)
    quality.conclude()
    delays = np.full(quality.dead.shape, float(skipped or 0))
    return empty._replace(responses=responses, delays=delays, quality=quality), digest.hexdigest()


def _check_counts(takes: list[Track], excitations: list[Track], sources: int) -> None:
    if len(takes) not in (1, sources):
        raise ValueError(
            f"there are {len(takes)} takes for {sources} sources; give one take for each source, with a channel for "
            "each receiver, or a single take in which they play in turn"
        )
    if len(excitations) not in (1, len(takes)):
        raise ValueError(f"there are {len(excitations)} excitations for {len(takes)} takes; give one, or one for each")


def _refuse_repeated_take(takes: list[Track], checksums: list[bytes], drives: list[list[Drive]]) -> None:
    """One take serves two sources only if they played different signals in it."""
    first_use: dict[tuple[bytes, bytes], int] = {}
    for source, (take, checksum) in enumerate(zip(takes, checksums, strict=True)):
        played = drives[source % len(drives)]
        stimulus = played[source % len(played)].stimulus
        earlier = first_use.setdefault((checksum, stimulus.samples.tobytes()), source)
        if earlier != source:
            raise ValueError(
                f"{take.name}, for source {source}, holds the same samples as the take for source {earlier}; "
                "give each source its own take, or give only one if they play in turn in it"
            )


def _receiver_channels(takes: list[Track], receivers: int, loopback: int | None) -> tuple[list[int], int | None]:
    """And the loopback's, counted from the first."""
    needed = receivers + (loopback is not None)
    for take in takes:
        if take.channels != needed:
            meant = f"{receivers} receivers" + (" and the loopback" if loopback is not None else "")
            hint = ", or name a loopback with loopback=" if loopback is None and take.channels == needed + 1 else ""
            raise ValueError(
                f"{take.name} has {take.channels} channels, but {meant} need {needed}; check receivers={hint}, "
                "or name the receivers' channels="
            )
    if loopback is not None:
        loopback = checks.whole_number("loopback", loopback, at_least=-needed, at_most=needed - 1) % needed
    return [channel for channel in range(needed) if channel != loopback], loopback


def _chosen_channels(
    takes: list[Track], receivers: int, channels: list[int], loopback: int | None
) -> tuple[list[int], int | None]:
    """Those of the receivers and the loopback's, counted from the first, among any number of others."""
    if len(channels) != receivers:
        raise ValueError(f"channels names {len(channels)}, but there are {receivers} receivers; give one for each")
    count = takes[0].channels
    for take in takes:
        if take.channels != count:
            raise ValueError(
                f"{take.name} has {take.channels} channels, but {takes[0].name} has {count}; "
                "give takes from the same inputs"
            )
    if max(channels) >= count:
        raise ValueError(f"channels names {max(channels)}, but {takes[0].name} has {count} channels; count from 0")
    if loopback is not None:
        loopback = checks.whole_number("loopback", loopback, at_least=-count, at_most=count - 1) % count
        if loopback in channels:
            raise ValueError(f"channel {loopback} is both the loopback and a receiver; leave it out of channels")
    return channels, loopback


def _runs(take: Track, drives: list[Drive], playing: list[int], sources: int, rate: float, name: str) -> list[Run]:
    if len(drives) not in (1, sources):
        raise ValueError(
            f"{name} has {len(drives)} channels that sound in turn, but there are {sources} sources; "
            "give a mono excitation, or one with a channel for each source"
        )
    if len(drives) > 1 and len(playing) > 1:
        return [scheduled_run(take, dict(enumerate(drives)), rate, name)]
    return runs_in_turn(take, drives[playing[0] % len(drives)], playing, rate, name)


def _tell_of_equal_sources(quality: Quality, responses: Array) -> None:
    products = sum(row @ row.T for row in responses)  # (source, source), over all receivers
    energies = np.diag(products)
    sums = energies + energies[:, None]
    is_equal = np.triu(sums - 2 * products < _SAME_PATHS * sums, 1)
    for first, second in np.argwhere(is_equal):
        quality.warn(
            f"sources: {first} and {second} have the same paths; check that each was played through its own loudspeaker"
        )


def _tell_of_timing(quality: Quality, runs_apart: int) -> None:
    """`runs_apart` is the number of stretches that each had a latency of their own."""
    if "distances" in quality.timing:
        quality.note(
            "timing: without a loopback, the direct sound was set to arrive after its distance; any delay within a "
            "loudspeaker cannot be known, and is left out"
        )
    if "unknown" in quality.timing:
        if runs_apart > 1:
            kept = "the delays between the receivers are kept, but not those between the sources, and each source's"
        else:
            kept = "the delays between all paths are kept, and the"
        quality.warn(
            f"timing: without a loopback or positions, the latency cannot be told from the sound's travel time; {kept} "
            "first arrival is put just after time 0, so causality and the phase of the paths are unknown; record a "
            "loopback and give loopback=, or give from_sweeps the positions in Python"
        )


def _gathered(measurement: Measurement) -> Array:
    """(receiver, source, time), as long as the longest."""
    if not measurement.responses:
        raise ValueError("no receiver picked up the excitation; check the microphones, and that a loudspeaker sounded")
    shape = *measurement.quality.dead.shape, max(map(len, measurement.responses.values()))
    refuse_past_limit("the measurement", shape)
    responses = np.zeros(shape)
    while measurement.responses:
        path, response = measurement.responses.popitem()
        responses[path][: len(response)] = response
    return responses
