"""Takes and excitations, whether files, arrays or pyfar Signals, read a few channels at a time."""

import hashlib
import os
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from ...base import checks
from ...base.checks import Array
from ...base.files import readable_file
from ...readers.audio import open_audio
from ...readers.recording import reading

_SAMPLES_HELD = 2**23  # 67 MB as doubles
_FRAMES_AT_ONCE = 2**15
MOST_CHANNELS = 1024  # libsndfile's limit; an array with more is taken to be transposed


def is_file(given: Any) -> bool:
    return isinstance(given, str | os.PathLike)


def listed(name: str, given: Any) -> list[Any]:
    """The takes or excitations one by one, whether the user gave one or several."""
    if _is_signal(given):
        return [given[index] for index in range(given.cshape[0])] if len(given.cshape) == 2 else [given]
    if isinstance(given, list | tuple):
        if not given:
            raise ValueError(f"{name} is empty; check the pattern or the folder")
        return [given] if isinstance(given[0], int | float | np.number) else list(given)
    if isinstance(given, Iterator):
        raise TypeError(f"{name} is an iterator, whose order may be arbitrary; give a list, as from sorted()")
    return list(given) if getattr(given, "ndim", 0) == 3 else [given]


def _is_signal(given: Any) -> bool:
    return hasattr(given, "sampling_rate") and hasattr(given, "cshape")


class Track:
    """Sound of one or more channels. Its `rate` is None for a plain array."""

    def __init__(self, given: Any, name: str) -> None:
        self.name = str(given) if is_file(given) else name
        self.rate: float | None = None
        self._samples: Array | None = None
        if is_file(given):
            with open_audio(readable_file(given)) as audio:
                self.rate = float(audio.samplerate)
                self.frames: int = audio.frames
                self.channels: int = audio.channels
        else:
            if _is_signal(given):
                self.rate = float(given.sampling_rate)
                given = np.reshape(given.time, (-1, given.n_samples)).T
            self._samples = _checked_samples(name, given)
            self.frames, self.channels = self._samples.shape
        if not self.frames:
            raise ValueError(f"{self.name} holds no samples; record or export it again")

    def _blocks(self, start: int, stop: int) -> Iterator[tuple[int, Array]]:
        """(first frame, samples as (time, channel))."""
        firsts = range(start, stop, _FRAMES_AT_ONCE)
        if self._samples is not None:
            for first in firsts:
                yield first, _as_floats(self._samples[first : min(first + _FRAMES_AT_ONCE, stop)])
            return
        with open_audio(readable_file(self.name)) as audio, reading(self.name, "an audio file"):
            audio.seek(start)
            for first in firsts:
                yield first, audio.read(min(_FRAMES_AT_ONCE, stop - first), always_2d=True)

    def read(self, channels: Sequence[int], start: int = 0, stop: int | None = None) -> Iterator[Array]:
        """The samples of one channel after another."""
        stop = self.frames if stop is None else stop
        step = max(1, _SAMPLES_HELD // (stop - start))
        for index in range(0, len(channels), step):
            some = list(channels[index : index + step])
            held = np.zeros((len(some), stop - start))
            for first, block in self._blocks(start, stop):
                held[:, first - start : first - start + len(block)] = block[:, some].T
            yield from held

    def checksum(self) -> bytes:
        """The SHA-256 of the samples. On the way, it refuses those that are no numbers."""
        digest = hashlib.sha256(str((self.frames, self.channels)).encode())
        for first, block in self._blocks(0, self.frames):
            if not np.isfinite(block).all():
                frame, channel = np.argwhere(~np.isfinite(block))[0]
                raise ValueError(
                    f"{self.name} has NaN or infinity at sample {first + frame} of channel {channel}; "
                    "record or export it again"
                )
            digest.update(np.ascontiguousarray(block, "<f8").data)
        return digest.digest()


def _checked_samples(name: str, given: Any) -> Array:
    remedy = "give an audio file, a pyfar Signal or real numbers as (time, channel)"
    try:
        samples = np.asarray(given)
    except ValueError:
        raise ValueError(f"{name} has rows of unequal length; {remedy}") from None
    if samples.dtype.kind not in "if" or samples.ndim not in (1, 2) or not samples.size:
        raise ValueError(f"{name} is {checks.brief(given)}; {remedy}")
    samples = samples.reshape(len(samples), -1)
    if samples.shape[1] > max(len(samples), MOST_CHANNELS):
        raise ValueError(f"{name} has shape {samples.shape}; give (time, channel), which is its transpose")
    return samples


def _as_floats(block: Array) -> Array:
    """Integers of 16 and 32 bits are PCM, with full scale at 1 as in a file."""
    if block.dtype in (np.int16, np.int32):
        return block / -float(np.iinfo(block.dtype).min)
    return np.asarray(block, float)


def common_rate(tracks: Sequence[Track], sample_rate: float | None) -> float:
    stated = [(track.name, track.rate) for track in tracks if track.rate is not None]
    if sample_rate is not None:
        stated.insert(0, ("sample_rate", checks.number("sample_rate", sample_rate, above=0)))
    if not stated:
        raise TypeError("arrays do not say their sample rate; give sample_rate= in Hz")
    first_name, first_rate = stated[0]
    for name, rate in stated:
        if rate != first_rate:
            raise ValueError(
                f"the sample rates differ: {first_name} has {first_rate:g} Hz, and {name} has {rate:g} Hz; "
                "give the excitation as it was played and the takes as they were recorded, all at one rate"
            )
    return first_rate
