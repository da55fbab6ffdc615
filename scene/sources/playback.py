"""What each source of a scene plays in one trial of a broadband run.

Sources are incoherent by default. Each then has random draws of its own, and its own place in any recording that others
play too. Coherent sources share their draws, so that equal signals are in phase, and so are tones of one frequency.
Partly coherent ones mix their draws, as `coherence.py` derives.

Steady tones of one frequency cannot be incoherent within a trial. Each keeps the phase that it drew, so their powers
add only in the mean over trials. Detuning n of them until they are orthogonal over a stretch of T seconds would spread
them over n / T Hz, which is another noise, and one that a long filter can take apart.
"""

import copy
import math
from collections import Counter
from collections.abc import Callable, Hashable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import TypeGuard

import numpy as np

from ..acoustics.sampling import LEAD, resampling_filter
from ..base.checks import Array
from ..base.hooks import is_overridden
from ..base.randomness import keyed_generator
from ..base.sound_pressure_level import AUDIBLE_BAND
from .audio_file import AudioFile, Recording
from .coherence import MixedDraws
from .hum import is_same_tone
from .primary import Noise
from .recorded import RecordedChannel
from .signals import CHUNK, BandNoise, Mix, Signal, Tones, blocks_of
from .vehicles import EngineRunUp, RoadNoise

_STEADY = BandNoise, Tones, EngineRunUp, RoadNoise

# Of the even spacing between the places in a recording: the range of each one's random shift. It gives a recorded tone
# a new phase in each trial, and keeps the places half the spacing apart.
_JITTER = 0.5

# The Hilbert transformer. By Kaiser's formulas, these keep its error 80 dB down from the lowest frequency on.
_HILBERT_PERIODS = 1.3  # of that frequency, on each side of time 0
_HILBERT_KAISER_BETA = 8
_LOWEST_SHIFTED = 1.0  # Hz


@dataclass(frozen=True)
class Playback:
    """One independent signal of the primary noise."""

    signal: Signal
    phase_deg: float
    new_generator: Callable[[], np.random.Generator]  # each gives the same draws

    @property
    def is_steady(self) -> bool:
        """Whether it is known never to fall silent."""
        return any(type(each) in _STEADY for each in _parts(self.signal))

    def chunks(self, sample_rate: float, oversampling: int = 1) -> Iterator[Array]:
        """At `oversampling` times the scene's rate, of which only recordings fill more than the scene's band."""
        chunks = _oversampled(self.signal, sample_rate, oversampling, self.new_generator())
        lowest = max(self.signal.lowest_frequency or AUDIBLE_BAND[0], _LOWEST_SHIFTED)
        yield from _phase_shifted(chunks, self.phase_deg, sample_rate * oversampling / lowest)


def playbacks(
    noise: Sequence[Noise], default: Signal, *, is_coherent: bool, seed: int, trial: int, mixing: Array | None = None
) -> list[Playback]:
    """Sources without a signal play the `default`. `mixing` is the scene's `source_mixing`."""
    sources = [source for source in noise for _ in range(source.components)]
    signals = [signal for source in noise for signal in source.signals(default)]
    if is_coherent:
        signals = [_with_parts(each, _in_phase) for each in signals]
    else:
        signals = _spread_over_recordings(signals, partial(keyed_generator, seed, trial=trial))
    return [
        Playback(signal, source.phase_deg, partial(_draws, 0 if is_coherent else index, mixing, seed, trial))
        for index, (source, signal) in enumerate(zip(sources, signals, strict=True))
    ]


def check_partly_coherent(signals: Sequence[Signal], mixing: Array) -> None:
    """Only equal random signals can be mixed to a given coherence."""
    for first, second in np.argwhere(np.triu(mixing, 1)):
        if signals[first] != signals[second]:
            raise ValueError(
                f"sources with a coherence play {signals[first]} and {signals[second]}; "
                "give them equal signals, or give coherence as a matrix, with 0 for that pair"
            )
        if all(isinstance(each, Tones | EngineRunUp | AudioFile) for each in _parts(signals[first])):
            raise ValueError(
                f"coherence applies to random noise such as RoadNoise, but the sources play {signals[first]}; "
                "give tones a phase_deg with amplitudes='constant', and recordings the channels of one file"
            )


def interfering_tones(signals: Sequence[Signal]) -> list[float]:
    """The frequencies in Hz that several of these independent signals play, and at least one with a random phase."""
    tones = [each for signal in signals for each in _parts(signal) if isinstance(each, Tones)]
    played = np.array([frequency for each in tones for frequency in each.frequencies])
    drawn = np.unique([frequency for each in tones if each.phases_deg is None for frequency in each.frequencies])
    return [float(each) for each in drawn[is_same_tone(drawn, played).sum(axis=1) > 1]]


def _draws(index: int, mixing: Array | None, seed: int, trial: int) -> np.random.Generator:
    """Those of one signal."""
    own = keyed_generator(seed, f"signal {index}", trial=trial)
    if mixing is None or np.count_nonzero(mixing[index]) == 1:
        return own
    terms = np.flatnonzero(mixing[index])
    others = [keyed_generator(seed, f"independent signal {each}", trial=trial) for each in terms]
    return MixedDraws(own, others, mixing[index, terms])


def recorded_top(signal: Signal) -> float:
    """The highest frequency in Hz of any recording in it, or 0."""
    if isinstance(signal, RecordedChannel):
        return signal.highest_frequency
    return max((each._recording().top for each in _parts(signal) if isinstance(each, AudioFile)), default=0.0)


def _parts(signal: Signal) -> Iterator[Signal]:
    """The signal itself, or those that are mixed in it."""
    if _is_plain_mix(signal):
        for each in signal.signals:
            yield from _parts(each)
    else:
        yield signal


def _with_parts(signal: Signal, change: Callable[[Signal], Signal]) -> Signal:
    if _is_plain_mix(signal):
        return _changed(signal, signals=tuple(_with_parts(each, change) for each in signal.signals))
    return change(signal)


def _is_plain_mix(signal: Signal) -> TypeGuard[Mix]:
    return isinstance(signal, Mix) and not is_overridden(signal, Mix, "chunks")


def _changed(signal: Signal, **checked: object) -> Signal:
    """As `replace`, without calling a subclass's constructor or reading a file again."""
    changed = copy.copy(signal)
    changed._store(**checked)
    return changed


def _in_phase(signal: Signal) -> Signal:
    if isinstance(signal, Tones) and signal.phases_deg is None:
        return _changed(signal, phases_deg=(0.0,) * len(signal.frequencies))
    return signal


def _spread_over_recordings(signals: list[Signal], generator_for: Callable[[str], np.random.Generator]) -> list[Signal]:
    """Of n uses of the same samples, use i > 0 starts (i + u) / n of the file later, with a random u.

    The shift depends on the file and on i, not on the channel, so that different channels stay together.
    """
    files = [each for signal in signals for each in _parts(signal) if isinstance(each, AudioFile)]
    if len(files) < 2:
        return signals
    recordings: dict[AudioFile, Recording] = {each: each._recording() for each in set(files)}

    def identity_of(file: AudioFile) -> tuple[Hashable, ...]:
        return file.checksum, file.start, None if recordings[file].is_mono else file.channel

    totals = Counter(map(identity_of, files))
    earlier: Counter[tuple[Hashable, ...]] = Counter()

    def shifted(signal: Signal) -> Signal:
        if not isinstance(signal, AudioFile):
            return signal
        use = earlier[identity_of(signal)]
        earlier[identity_of(signal)] += 1
        if use == 0:
            return signal
        uses = max(total for (checksum, *_), total in totals.items() if checksum == signal.checksum)
        jitter = _JITTER * generator_for(f"place {use} in a recording").uniform(-0.5, 0.5)
        return _changed(signal, start=signal.start + (use + jitter) / uses * recordings[signal].duration)

    return [_with_parts(each, shifted) for each in signals]


def _oversampled(signal: Signal, sample_rate: float, factor: int, generator: np.random.Generator) -> Iterator[Array]:
    if isinstance(signal, AudioFile):
        if is_overridden(signal, AudioFile, "chunks"):
            return signal.chunks(sample_rate * factor, generator)
        return signal._true_chunks(sample_rate * factor)
    if _is_plain_mix(signal):
        parts = zip(signal.signals, generator.spawn(len(signal.signals)), strict=True)
        return signal._mixed([_oversampled(each, sample_rate, factor, own) for each, own in parts])
    chunks = signal.chunks(sample_rate, generator)
    return chunks if factor == 1 else _interpolated(chunks, factor)


def _interpolated(chunks: Iterator[Array], factor: int) -> Iterator[Array]:
    from scipy.signal import resample_poly

    window = resampling_filter(1, factor)[2]
    for span in _with_margins(chunks, LEAD):
        yield resample_poly(span, factor, 1, window=window)[LEAD * factor : -LEAD * factor]


def _phase_shifted(chunks: Iterator[Array], phase_deg: float, longest_period: float) -> Iterator[Array]:
    """x cos φ - H{x} sin φ, which turns each cos(ωt) into cos(ωt + φ). The `longest_period` is in samples.

    The Hilbert transform H has the taps 2 / πn at odd n, under a Kaiser window. It looks ahead, as only a source can.
    """
    from scipy.signal import fftconvolve

    phase = math.radians(phase_deg)
    if phase_deg % 180 == 0:
        yield from chunks if phase_deg % 360 == 0 else (-each for each in blocks_of(chunks, CHUNK))
        return
    margin = max(math.ceil(_HILBERT_PERIODS * longest_period), 2 * LEAD)
    lags = np.arange(-margin, margin + 1)
    hilbert = np.divide(2, np.pi * lags, out=np.zeros(len(lags)), where=lags % 2 == 1)
    taps = math.cos(phase) * (lags == 0) - math.sin(phase) * hilbert * np.kaiser(len(lags), _HILBERT_KAISER_BETA)
    for span in _with_margins(chunks, margin):
        yield fftconvolve(span, taps, "valid")


def _with_margins(chunks: Iterator[Array], margin: int) -> Iterator[Array]:
    """Successive blocks, each with so many of the samples before and after it. Silence precedes time 0."""
    waiting = np.zeros(margin)
    for block in blocks_of(chunks, max(CHUNK, 2 * margin)):
        waiting = np.concatenate([waiting, block])
        yield waiting
        waiting = waiting[-2 * margin :]
