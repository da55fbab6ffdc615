"""Channels that were recorded together, as arrays or audio files, which are read a block at a time."""

import hashlib
import os
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from typing import Any, NamedTuple, Self

import numpy as np

from ..base import checks
from ..base.checks import Array
from ..base.files import readable_file
from ..base.known_data import KnownData
from ..base.progress import phase
from ..base.progress_bar import progress_bar
from .audio import open_audio
from .recording import reading

MOST_CHANNELS = 256

_BLOCK = 2**19  # samples of all channels that are read at once
_COPIED_BYTES = 256_000_000  # a larger array is not copied, and so is checked for changes before each use
_FULL_SCALE = 0.999  # of an integer format's range, so that the largest positive sample of 16 bits counts
_SILENT = 1e-6  # of the mean power: -60 dB, the decay by which reverberation is said to end
_STEP = 512  # frames, for a variance
_QUIET_SECONDS = 3  # before a progress bar appears
_KNOWN: KnownData["Tracks"] = KnownData()


class Survey(NamedTuple):
    """What one pass over the samples finds. The arrays have a value for each channel."""

    checksum: str
    offsets: Array
    powers: Array  # about the offsets
    clipped: Array  # the number of samples at full scale
    sounding_frames: int  # after which only silence follows


class Tracks:
    """(time, channel) samples. Rebuilt from a result, they are looked for only when they are needed.

    Attributes
    ----------
    paths
        The files, whose channels follow each other. None for an array.
    sample_rate
        In Hz, if the samples state it.
    """

    def __init__(self, *, frames: int, channels: int, paths: list[str] | None, sample_rate: float | None) -> None:
        self.frames = frames
        self.channels = channels
        self.paths = paths
        self.sample_rate = sample_rate
        self.checksum = ""
        self._files = paths or []  # where the samples are read, which is elsewhere if a twin has them
        self._array: Array | None = None
        self._is_borrowed = False
        self._survey: Survey | None = None
        self._stamps: list[tuple[int, int]] = []

    @classmethod
    def of(cls, name: str, given: Any) -> "Tracks":
        """Of a file, a list of files, an array or a pyfar `Signal`. `name` is that of the user's argument."""
        if isinstance(given, Tracks):
            return given
        paths = absolute_files(given)
        tracks = cls._of_array(name, given) if paths is None else cls._of_files(paths)
        if tracks.channels > MOST_CHANNELS or tracks.channels > tracks.frames:
            raise ValueError(
                f"{name} has {tracks.frames:,} samples in each of {tracks.channels:,} channels; "
                f"give (time, channel), with up to {MOST_CHANNELS} channels"
            )
        tracks._inspect(name)
        return tracks

    @classmethod
    def _of_files(cls, paths: list[str]) -> Self:
        formats = []
        for path in paths:
            with open_audio(readable_file(path)) as audio:
                formats.append((audio.samplerate, audio.frames, audio.channels))
        rate, frames, _ = formats[0]
        for path, (own_rate, own_frames, _) in zip(paths, formats, strict=True):
            if (own_rate, own_frames) != (rate, frames):
                raise ValueError(
                    f"{path} has {own_frames:,} samples at {own_rate} Hz, but {paths[0]} has {frames:,} at {rate} Hz; "
                    "give channels that were recorded together"
                )
        return cls(frames=frames, channels=sum(each[2] for each in formats), paths=paths, sample_rate=float(rate))

    @classmethod
    def _of_array(cls, name: str, given: Any) -> Self:
        rate = None
        if hasattr(given, "sampling_rate") and hasattr(given, "time"):  # a pyfar Signal, which has time last
            rate = float(given.sampling_rate)
            given = np.reshape(given.time, (-1, given.time.shape[-1])).T
        elif "time" in getattr(given, "dims", ()):
            given = given.transpose("time", ...)
        remedy = "give an audio file, or real numbers as (time, channel)"
        array = given if isinstance(given, np.ndarray) else checks.real_array(name, given, remedy)
        if array.dtype.kind not in "iuf" or array.ndim not in (1, 2) or not array.size:
            raise ValueError(f"{name} is an array of {array.dtype} with the shape {array.shape}; {remedy}")
        if np.ma.is_masked(array):
            raise ValueError(f"{name} has masked samples; give a stretch without gaps")
        array = np.asarray(array).reshape(len(array), -1)
        tracks = cls(frames=len(array), channels=array.shape[1], paths=None, sample_rate=rate)
        tracks._is_borrowed = array.nbytes > _COPIED_BYTES
        tracks._array = array if tracks._is_borrowed else array.copy()
        return tracks

    def record(self) -> dict[str, Any]:
        """What a result keeps."""
        return {"checksum": self.checksum, "path": self.paths, "frames": self.frames, "channels": self.channels}

    @classmethod
    def from_record(cls, record: dict[str, Any]) -> Self:
        tracks = cls(frames=record["frames"], channels=record["channels"], paths=record["path"], sample_rate=None)
        tracks.checksum = record["checksum"]
        return tracks

    @property
    def survey(self) -> Survey:
        if self._survey is None:
            self._find()
        assert self._survey is not None
        return self._survey

    def blocks(self, start: int = 0) -> Iterator[Array]:
        """From a frame on, as floats, less the offsets."""
        offsets = self.survey.offsets
        if self._is_borrowed or self._stamps != self._present_stamps():
            self._verify()
        return (block - offsets for block in self._raw_blocks(start))

    def _inspect(self, name: str) -> None:
        self._stamps = self._present_stamps()
        self._survey = self._surveyed(name)
        self.checksum = self._survey.checksum
        _KNOWN.add(self.checksum, self, 0 if self._array is None else self._array.nbytes)

    def _find(self) -> None:
        """Take the samples over from their twin in memory, or else read the files again."""
        twin = _KNOWN.get(self.checksum)
        if twin is not None and twin._is_intact:
            vars(self).update({name: each for name, each in vars(twin).items() if name.startswith("_")})
        elif self.paths is None:
            raise FileNotFoundError(f"{self._missing}: it was given as arrays; build that RecordedNoise again")
        else:
            self._verify()
            _KNOWN.add(self.checksum, self, 0)

    @property
    def _is_intact(self) -> bool:
        return all(map(os.path.exists, self._files)) and self._stamps == self._present_stamps()

    @property
    def _missing(self) -> str:
        return f"the recording with SHA-256 {self.checksum} is missing"

    def _present_stamps(self) -> list[tuple[int, int]]:
        for path in self._files:
            if not os.path.exists(path):
                raise FileNotFoundError(f"{self._missing}: {path} does not exist; say where it is, with rerun's --data")
        return [(each.st_size, each.st_mtime_ns) for each in map(os.stat, self._files)]

    def _verify(self) -> None:
        stamps = self._present_stamps()
        name = " or ".join(self._files) or "its array"
        found = Tracks._of_files(self._files) if self._files else self
        survey = found._surveyed(name)
        if survey.checksum != self.checksum:
            raise ValueError(f"{self._missing}: {name} has changed; restore it, or build the RecordedNoise again")
        self._survey = survey
        self._stamps = stamps

    def _raw_blocks(self, start: int = 0) -> Iterator[Array]:
        size = _BLOCK // self.channels
        if self._array is not None:
            for first in range(start, self.frames, size):
                yield np.ascontiguousarray(self._array[first : first + size], dtype=float)
            return
        with ExitStack() as stack:
            files = {path: stack.enter_context(open_audio(path)) for path in self._files}
            for audio in files.values():
                audio.seek(start)
            for _ in range(start, self.frames, size):
                parts = {}
                for path, audio in files.items():
                    with reading(path, "an audio file"):
                        parts[path] = audio.read(size, always_2d=True)
                yield np.hstack([parts[path] for path in self._files])

    def _full_scales(self) -> Array:
        """The magnitude at which each channel clips. Floats have none."""
        if self._array is not None:
            kind = self._array.dtype
            return np.full(self.channels, _FULL_SCALE * np.iinfo(kind).max if kind.kind == "i" else np.inf)
        limits = []
        for path in self._files:
            with open_audio(path) as audio:
                limits += [_FULL_SCALE if audio.subtype.startswith("PCM") else np.inf] * audio.channels
        return np.array(limits)

    def _surveyed(self, name: str) -> Survey:
        digest = hashlib.sha256(str(self.channels).encode())
        full_scales = self._full_scales()
        sums, squares, clipped = np.zeros((3, self.channels))
        steps = []
        origin = None
        done = 0
        with progress_bar(self.frames, "sample", is_shown=True, delay=_QUIET_SECONDS) as bar, phase("checking"):
            for block in self._raw_blocks():
                _refuse_non_finite(name, block, done)
                digest.update(block.astype("<f8", copy=False).data)
                clipped += np.count_nonzero(np.abs(block) >= full_scales, axis=0)
                # About the first sample, so that a large offset does not round the variance away.
                origin = block[0].copy() if origin is None else origin
                deviations = block - origin
                sums += deviations.sum(axis=0)
                squares += np.einsum("tc,tc->c", deviations, deviations)
                steps.append(_step_powers(block, done))
                done += len(block)
                bar.update(len(block))
        if origin is None or done != self.frames:
            raise ValueError(f"{name} holds {done:,} of the {self.frames:,} samples that it states; export it again")
        means = sums / done
        powers = np.maximum(squares / done - means**2, 0)
        ends, step_powers = np.hstack(steps)
        sounding = ends[step_powers > _SILENT * step_powers.mean()]
        return Survey(digest.hexdigest(), origin + means, powers, clipped, int(sounding.max(initial=0)))


def absolute_files(given: Any) -> list[str] | None:
    """None if this is neither a file nor a list of them."""
    paths = [given] if isinstance(given, str | os.PathLike) else given
    if isinstance(paths, Sequence) and paths and all(isinstance(each, str | os.PathLike) for each in paths):
        return [str(readable_file(each).resolve()) for each in paths]
    return None


def _step_powers(block: Array, first: int) -> Array:
    """The frame at which each step of a block ends, and its variance summed over the channels."""
    parts = np.array_split(block, max(1, len(block) // _STEP))
    return np.array([first + np.cumsum([len(each) for each in parts]), [each.var(axis=0).sum() for each in parts]])


def _refuse_non_finite(name: str, block: Array, first: int) -> None:
    is_finite = np.isfinite(block)
    if not is_finite.all():
        frame, channel = np.argwhere(~is_finite)[0]
        raise ValueError(
            f"{name} has NaN or infinity in channel {channel}, first at sample {first + frame:,}; repair or cut it"
        )
