"""The steps for each run of a take: correct the clock, set time 0, and deconvolve each path."""

import math
from dataclasses import dataclass, replace

import numpy as np

from ...base.checks import Array
from .deconvolution import Arrival, Deconvolver, Path
from .drift import drift_of_loopback, drift_of_repeats, early_responses, shift_between, whole_repeats
from .excitation import Drive, Stimulus
from .locating import MOST_DRIFT, Run, not_found
from .playback import Playback, averaged, spectrum_of
from .quality import Quality, clipped_samples, paths_text
from .spectra import advanced, ramp
from .tracks import Track

_LONGEST_DECAY = 8.0  # s after a stimulus; that of a cathedral
_SEARCHED = 0.2  # s to either side of the strongest arrival, for those at the other receivers: 70 m
_GUARD = 0.002  # s before time 0 at which a period starts, for the ringing of the converters
_MOST_MISSING = 0.1  # of a stimulus, at the ends of a take; a sound card's latency may cut off that much
_DRIFT_PASSES = 2  # the first estimate is made on responses that the drift has smeared
_DIAGNOSED_DRIFT = 0.02  # up to which a drift that is too large to correct is still named; set by hand
_FILLING_PASSES = 40  # each shrinks the error by about the share of the period that is missing
_SETTLED = 1.02  # the least gain in SNR that is worth another
# The share of a loopback that a pure delay explains: a cable is near 1, and a microphone in a room far below.
_PLAIN_LOOPBACK = 0.7
_NO_LOOPBACK = 0.3
_REVERBERANT = 0.01  # of a loopback's energy; set by hand: a cable has next to none, and a dry room several times this
_LEAST_JUMP = 0.5  # samples between two sources in the loopback: half of the least that a recorder can lose
_LEAD = 0.001  # s kept before the earliest onset, where time 0 is unknown
_LEAD_CYCLES = 2  # and at least this many periods of the highest frequency
_AGREEMENT = 0.001  # s, between the latencies that two distances imply: 34 cm
_EARLY = 0.01  # of a path's energy, before time 0
_DISPERSION = 0.06  # s; no room delays its octave bands so differently, but the wrong sweep does
_DIFFERENT = 0.1  # of their energy, between two plays that cannot be of the same source
_LAST_SAMPLES = 4  # of a take, which show whether it stops short
_FADE = 0.02  # s, at the end of a take that stops while the sweep still sounds
_SAME_CLOCKS = f"that the clocks of player and recorder agree within {1e6 * MOST_DRIFT:.0f} ppm"


@dataclass
class Measurement:
    """What all takes share. It gathers `responses` by (receiver, source), and their `quality`."""

    rate: float
    channels: list[int]  # of the receivers, in a take
    loopback: int | None
    travel_times: Array | None  # (receiver, source) in samples
    latency: int | None  # samples, if the takes are known to start with the excitation
    taps: int | None
    quality: Quality

    def __post_init__(self) -> None:
        self.responses: dict[tuple[int, int], Array] = {}

    def add(self, take: Track, runs: list[Run], excitation: str) -> None:
        sounding = [run.offset + start for run in runs for drive in run.drives.values() for start in drive.starts]
        placed = [self._playbacks(take, run, np.array(sounding)) for run in runs]
        if len(runs) > 1 and runs[0].drives.keys() == runs[1].drives.keys():
            (source,) = runs[0].drives
            placed = [{source: self._joined([each[source] for each in placed])}]
        for playbacks in placed:
            playbacks = self._on_one_clock(playbacks)
            for source, playback in self._timed(playbacks, excitation).items():
                self._add_source(source, playback, excitation)

    def _playbacks(self, take: Track, run: Run, sounding: Array) -> dict[int, Playback]:
        """With periods that start somewhat before the sound arrives. `sounding` has the starts of all plays."""
        playbacks = {}
        for source, drive in run.drives.items():
            start = run.offset + drive.start
            length = len(drive.stimulus)
            missing = max(-start - (drive.count - 1) * drive.period, start + length - take.frames)
            if missing > _MOST_MISSING * length:
                raise ValueError(
                    f"{take.name} lacks {missing / self.rate:.2g} s of the excitation of source {source}; "
                    "give the very signal that was played, and record from before it starts until it has died away"
                )
            # Noise needs room for its decay even where that was not recorded.
            end = take.frames if drive.stimulus.is_sweep else max(take.frames, start + 2 * length)
            room = drive.period if drive.count > 1 else end - start
            until_next = (sounding[sounding > start] - start).min(initial=room)
            size = int(np.clip(until_next, length, length + _LONGEST_DECAY * self.rate))
            playbacks[source] = Playback(take, drive, run.offset, 0.0, size)
        return playbacks

    def _for_search(self, playback: Playback) -> tuple[Playback, Deconvolver, int]:
        """Periods that start earlier, their deconvolver, and the sample in them at which the sound is expected."""
        lead = min(round(_SEARCHED * self.rate), playback.size // 4)
        size = max(playback.size, len(playback.drive.stimulus) + lead)
        if playback.drive.count > 1:
            size = min(size, playback.drive.period)
        earlier = replace(playback, offset=playback.offset - lead * (1 + playback.drift), size=size)
        return earlier, Deconvolver(playback.drive.stimulus, size, self.rate), lead

    def _joined(self, runs: list[Playback]) -> Playback:
        """The plays of one source at intervals that the excitation does not state, aligned by their responses."""
        size = min(each.size for each in runs)
        responses = []
        for each in runs:
            earlier, deconvolver, lead = self._for_search(replace(each, drive=replace(each.drive, count=1), size=size))
            responses.append(early_responses(earlier, deconvolver, self.channels, lead, self.rate)[0])
        shifts, differences = np.transpose([shift_between(responses[0], other, size) for other in responses])
        first = runs[0]
        if differences.max() > _DIFFERENT:
            raise ValueError(
                f"{first.take.name} holds {len(runs)} plays of the excitation that sound different, but is meant for "
                f"one source; if {len(runs)} loudspeakers played in turn, give it as the only take, and count them all"
            )
        if any(each.drive.count > 1 for each in runs):
            self.quality.note(f"the repeats in {first.take.name} are interrupted, and only the longest run was used")
            return max(runs, key=lambda each: each.drive.count)
        spacing = np.array([each.offset - first.offset for each in runs]) + shifts
        return replace(first, size=size, spacing=spacing)

    def _on_one_clock(self, playbacks: dict[int, Playback]) -> dict[int, Playback]:
        is_known = False
        for _ in range(_DRIFT_PASSES):
            estimates = [each for each in map(self._remaining_drift, playbacks.values()) if each is not None]
            if not estimates:
                break
            is_known = True
            remaining = float(np.median([each for each in estimates if each] or [0]))
            # The middle of the run stays where it was found.
            middle = np.mean([each.drive.starts.mean() for each in playbacks.values()])
            playbacks = {
                source: replace(each, drift=each.drift + remaining, offset=each.offset - remaining * middle)
                for source, each in playbacks.items()
            }
            if not remaining:
                break
        for source, playback in playbacks.items():
            self.quality.drift[source] = 1e6 * playback.drift if is_known else np.nan
        return playbacks

    def _remaining_drift(self, playback: Playback) -> float | None:
        if playback.drive.count == 1 and self.loopback is None:
            return None
        earlier, deconvolver, lead = self._for_search(playback)
        has_loopback = self.loopback is not None and self._arrivals(playback, [self.loopback])[0] is not None
        channels = [self.loopback] if self.loopback is not None and has_loopback else self.channels
        drift = drift_of_repeats(earlier, deconvolver, channels, lead, self.rate)
        return drift_of_loopback(earlier, channels[0], lead) if drift is None and has_loopback else drift

    def _arrivals(self, playback: Playback, channels: list[int]) -> list[Arrival | None]:
        """In samples after the playback's offset."""
        earlier, deconvolver, lead = self._for_search(playback)
        arrivals = []
        for periods, _ in earlier.periods(channels):
            spectrum = advanced(spectrum_of(averaged(periods)), earlier.size, earlier.fraction + lead)
            arrivals.append(deconvolver.arrival(spectrum, 0, lead))
        return arrivals

    def _timed(self, playbacks: dict[int, Playback], excitation: str) -> dict[int, Playback]:
        """With the offset at time 0, the moment at which the source emits."""
        first = next(iter(playbacks.values()))
        if self.loopback is not None:
            return self._placed(playbacks, "loopback", self._loopback_arrivals(playbacks, self.loopback))
        if self.latency is not None:
            timing, shift = "given", self._given_latency(first, self.latency)
        else:
            arrivals = {
                (receiver, source): arrival
                for source, playback in playbacks.items()
                for receiver, arrival in enumerate(self._arrivals(playback, self.channels))
                if arrival is not None
            }
            if not arrivals:
                raise not_found(first.take, excitation)
            if self.travel_times is not None:
                excess = [arrival.direct - self.travel_times[path] for path, arrival in arrivals.items()]
                timing, shift = "distances", self._shared_excess(np.array(excess), first.take)
            else:
                lead = max(_LEAD * self.rate, _LEAD_CYCLES / first.drive.stimulus.band[1])
                onset = first.offset + min(arrival.onset for arrival in arrivals.values())
                timing, shift = "unknown", math.floor(onset - lead) - first.offset
        return self._placed(playbacks, timing, dict.fromkeys(playbacks, shift))

    def _placed(self, playbacks: dict[int, Playback], timing: str, shifts: dict[int, float]) -> dict[int, Playback]:
        """With each source's offset later by its shift, in samples of the excitation."""
        first = next(iter(playbacks.values()))
        placed = {}
        for source, playback in playbacks.items():
            placed[source] = replace(playback, offset=first.offset + shifts[source] * (1 + first.drift))
            self.quality.timing[source] = timing
            self.quality.latency[source] = placed[source].offset / self.rate
        return placed

    def _given_latency(self, playback: Playback, latency: int) -> float:
        wait = playback.offset - latency
        if not -_LEAD * self.rate - playback.size / 64 < wait < playback.size / 2:
            raise ValueError(
                f"latency is {latency / self.rate:g} s, but the sound in {playback.take.name} comes "
                f"{playback.offset / self.rate:.3g} s later than in the excitation; leave latency= out, unless every "
                "take starts at the moment at which the excitation does"
            )
        return -wait / (1 + playback.drift)

    def _loopback_arrivals(self, playbacks: dict[int, Playback], channel: int) -> dict[int, float]:
        """By source. One source's signal in the loopback is enough to time a run, but more show lost samples."""
        in_order = sorted(playbacks, key=lambda source: playbacks[source].drive.start)
        arrivals = {source: self._arrivals(playbacks[source], [channel])[0] for source in in_order}
        best = self._best_loopback(playbacks, list(arrivals.values()), channel)
        peaks = {source: each.peak for source, each in arrivals.items() if each is not None and _is_cable(each)}
        if not peaks or np.ptp(list(peaks.values())) < _LEAST_JUMP:
            return dict.fromkeys(playbacks, best.peak)
        shifts = {}
        latest = next(iter(peaks.values()))
        for source in in_order:
            shifts[source] = peaks.get(source, latest)
            if abs(jump := shifts[source] - latest) >= _LEAST_JUMP:
                self.quality.warn(
                    f"timing: the loopback in {playbacks[source].take.name} jumps by {jump:+.1f} samples before source "
                    f"{source}, as when samples are lost; that is corrected, but check the recorder's buffer size"
                )
            latest = shifts[source]
        return shifts

    def _best_loopback(self, playbacks: dict[int, Playback], arrivals: list[Arrival | None], channel: int) -> Arrival:
        """The arrival that is most like a cable's, or a refusal."""
        best = max(filter(None, arrivals), key=lambda each: each.compactness, default=None)
        name = next(iter(playbacks.values())).take.name
        remedy = "give the number of the channel that is wired to an output, counted from 0, or leave loopback= out"
        if best is not None and not _is_cable(best):
            self._refuse_large_drift(next(iter(playbacks.values())), channel)
        if best is None or best.compactness < _NO_LOOPBACK:
            raise ValueError(
                f"the loopback, channel {channel} of {name}, does not hold a copy of the excitation; check that this "
                f"very signal was played, {_SAME_CLOCKS}, and {remedy}"
            )
        if best.reverberation > _REVERBERANT:
            raise ValueError(
                f"the loopback, channel {channel} of {name}, holds the reverberation of a room, so it is a microphone "
                f"or only the crosstalk from one; check its cable, and {remedy}"
            )
        if best.compactness < _PLAIN_LOOPBACK:
            self.quality.warn(
                f"timing: the loopback, channel {channel} of {name}, is no plain copy of the excitation, so time 0 "
                f"may be wrong; {remedy}"
            )
        return best

    def _refuse_large_drift(self, playback: Playback, channel: int) -> None:
        """It smears the loopback, which is then not to blame."""
        earlier, deconvolver, lead = self._for_search(playback)
        remaining = drift_of_repeats(earlier, deconvolver, [channel], lead, self.rate, _DIAGNOSED_DRIFT)
        if remaining and abs(drift := playback.drift + remaining) > MOST_DRIFT:
            raise ValueError(
                f"the repeats in {playback.take.name} show that the recorder's clock differs from the player's by "
                f"{1e6 * drift:+.0f} ppm, or that samples were lost, and only {1e6 * MOST_DRIFT:.0f} ppm can be "
                "corrected; check the sample rates, or play and record with one device"
            )

    def _shared_excess(self, excess: Array, take: Track) -> float:
        """The delay that the distances do not explain. A reflection taken for the direct sound can only add to it."""
        agrees = np.abs(excess[:, None] - excess) <= _AGREEMENT * self.rate
        support = agrees.sum(axis=1)
        earliest = np.where(support >= support.max() / 2, excess, np.inf).argmin()
        if support[earliest] <= len(excess) / 2:
            self.quality.warn(
                f"timing: the arrivals in {take.name} disagree with the distances by up to "
                f"{1000 * np.ptp(excess) / self.rate:.2g} ms, so time 0 is uncertain; check the positions and the "
                "order of the channels, or record a loopback and give loopback="
            )
        return float(np.median(excess[agrees[earliest]]))

    def _add_source(self, source: int, playback: Playback, excitation: str) -> None:
        drive = playback.drive
        guard = min(round(_GUARD * self.rate), (playback.size - len(drive.stimulus)) // 2)
        playback = replace(playback, offset=playback.offset - guard * (1 + playback.drift))
        # The period now starts before the sound arrives, and must still reach the end of the take.
        if len(playback.repeat_starts) == 1 and 0 < playback.recorded - playback.size < len(drive.stimulus) / 2:
            playback = replace(playback, size=playback.recorded)
        deconvolver = Deconvolver(drive.stimulus, playback.size, self.rate)
        quality = self.quality
        quality.repeats[source] = len(whole_repeats(playback, guard))
        paths = {}
        for receiver, (periods, samples) in enumerate(playback.periods(self.channels)):
            path = self._path(deconvolver, drive, periods, guard + playback.fraction)
            if path is None:
                quality.dead[receiver, source] = True
                continue
            paths[receiver] = path
            self.responses[receiver, source] = path.response
            quality.snr[receiver, source] = 10 * np.log10(path.snr)
            quality.distortion[receiver, source] = 10 * np.log10(path.distortion)
            quality.clipped[receiver, source] = clipped_samples(samples, len(periods))
        if paths and min(path.dispersion for path in paths.values()) > _DISPERSION * self.rate:
            raise not_found(playback.take, excitation)
        self._judge(source, playback, paths, guard)

    def _path(self, deconvolver: Deconvolver, drive: Drive, periods: Array, time_zero: float) -> Path | None:
        size = deconvolver.size

        period = averaged(periods)
        is_missing = np.isnan(period)
        needs_filling = is_missing.any() and not drive.stimulus.is_sweep
        # Of noise, fewer taps are sought than the recorded samples can settle.
        most_taps = np.sum(~is_missing) // 2 if needs_filling else size

        def solved(period: Array) -> Path | None:
            return deconvolver.path(advanced(spectrum_of(period), size, time_zero), self.taps, most_taps)

        if len(periods) == 1 and drive.stimulus.is_sweep:
            period = _faded_if_cut(period, min(round(_FADE * self.rate), size // 8))
        path = solved(period) if np.nanmax(period) > np.nanmin(period) else None
        if path is None:
            return None
        if drive.count > 1 and len(path.response) > size - len(drive.stimulus):
            # Each decay runs into the next repeat. That is right for a periodic signal, but the first has none in it.
            period = averaged(periods, skipped=size)
            path = solved(period)
        if needs_filling:
            # Noise plays all frequencies all the time, so the part that was recorded tells what the rest would be.
            for _ in range(_FILLING_PASSES):
                if path is None:
                    break
                predicted = deconvolver.played(path.response, time_zero)
                snr_before = path.snr
                path = solved(np.where(is_missing, predicted + np.nanmean(period - predicted), period))
                if path is not None and path.snr < _SETTLED * snr_before:
                    break
        return path

    def _judge(self, source: int, playback: Playback, paths: dict[int, Path], guard: int) -> None:
        """What the paths of one source show about the take: their band, and whether they are whole."""
        stimulus = playback.drive.stimulus
        name = playback.take.name
        low, high = stimulus.band
        clear = [path for path in paths.values() if path.snr > 1 / _EARLY]
        if stimulus.is_sweep and len(playback.repeat_starts) == 1:
            # A frequency is measured only if its sound, which arrives later, is in the take.
            wait = max((_decay_time(path.response) for path in clear), default=0)
            heard = slice(max(0, -playback.start - guard), max(playback.recorded - guard - wait, len(stimulus) // 2))
            if len(stimulus.samples[heard]) < (1 - _EARLY) * len(stimulus):
                part = Stimulus(stimulus.samples[heard]).band
                low, high = max(low, part[0]), min(high, part[1])
                self.quality.warn(
                    f"length: {name} does not hold the whole sweep and its decay, which narrows the band to "
                    f"{low * self.rate:.0f} to {high * self.rate:.0f} Hz; record from before it until it has died away"
                )
        if playback.drive.count > 1 and clear and len(clear) == len(paths):
            earlier, deconvolver, lead = self._for_search(playback)
            first, last = early_responses(
                earlier, deconvolver, [self.channels[each] for each in paths], lead, self.rate
            )
            if shift_between(first, last, 1)[1] > _DIFFERENT:
                self.quality.warn(
                    f"repeats: those of source {source} in {name} differ, so their mean is wrong; check that one "
                    "loudspeaker played them all, that nothing moved, that the recorder dropped no samples, and "
                    + _SAME_CLOCKS
                )
        self.quality.band = max(self.quality.band[0], low * self.rate), min(self.quality.band[1], high * self.rate)
        is_early = np.zeros(self.quality.dead.shape, bool)
        is_early[list(paths), source] = [path.early > _EARLY for path in paths.values()]
        if is_early.any():
            suspects = "loopback=" if self.travel_times is None else "loopback= or the positions"
            self.quality.warn(
                f"timing: sound arrives before time 0 {paths_text(is_early)}, and that part is lost; "
                f"record a loopback through the same converters as the microphones, and check {suspects}"
            )


def _is_cable(arrival: Arrival) -> bool:
    return arrival.compactness >= _PLAIN_LOOPBACK and arrival.reverberation <= _REVERBERANT


def _faded_if_cut(period: Array, length: int) -> Array:
    """A sound that stops short is a click, which would spread over all frequencies."""
    end = np.flatnonzero(~np.isnan(period))[-1] + 1
    offset = np.nanmedian(period)
    last = period[end - length : end] - offset
    if np.mean(last[-_LAST_SAMPLES:] ** 2) < _EARLY * np.mean(last**2):
        return period
    faded = period.copy()
    faded[end - length : end] = offset + last * ramp(np.arange(length), length, 0)
    return faded


def _decay_time(response: Array) -> int:
    """Samples until all but 1 % of the energy has arrived."""
    energy = np.cumsum(response**2)
    return int(np.searchsorted(energy, (1 - _EARLY) * energy[-1]))
