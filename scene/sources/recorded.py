"""Primary noise as it was recorded, at the reference sensors and the microphones, with control off."""

from collections.abc import Iterator, Sequence
from dataclasses import KW_ONLY, field
from functools import partial
from typing import Any, Self

import numpy as np

from ..base import checks, geometry
from ..base.annotations import Checked, Numbers, Point, Positions, Rows, SupportsArray, default
from ..base.checks import Array
from ..base.files import FilePath
from ..base.notices import warn
from ..base.sound_pressure_level import AUDIBLE_BAND
from ..base.values import immutable
from ..readers.tracks import Tracks, absolute_files
from .primary import Noise
from .resampling import Output, Queue, low_pass, resampled
from .signals import Signal

Samples = FilePath | Sequence[FilePath] | Numbers | Rows | SupportsArray | Tracks
Channels = int | Sequence[int] | SupportsArray

_DEAD = 1e-6  # of the loudest microphone's power: -60 dB, which no microphone in the same sound field is
_CLIPPED = 3  # samples at full scale; one or two may be the peak of a normalised file
_BLOCK = 8192  # frames


@immutable
class RecordedNoise(Noise):
    """The references and the disturbances, as they were recorded together with control off.

    It takes the place of a scene's sources, in broadband runs. Files of any length are streamed. Constant offsets are
    removed, and nothing is scaled, so filters apply to the sensors' own units.

    Parameters
    ----------
    references, disturbances
        The signals of the reference sensors, and those of the microphones. Each is a (time, channel) array, a pyfar
        `Signal`, an audio file, or a list of files whose channels follow each other. Without references, control is
        by feedback.
    sample_rate
        In Hz. Files state their own.
    reference_channels, disturbance_channels
        The channels to use, from 0, as when one file holds both. By default all are.
    kept_references
        Which of the references are used, by their numbers from 0, as `with_references` sets it. By default all are.
    gain
        The pascals in one unit of the disturbances. Without it, only differences of levels are true. It calibrates the
        microphones, so it also scales measured paths that are not in pascals yet, and the filters stay the same.
    start
        The seconds to skip.
    receivers
        The position of each disturbance. By default they are all receivers of the measured paths, in order, if there
        are as many; or else the scene's microphones, and then its other scored points.
    arrives_from
        A vector from the region towards the noise, for the kernel methods. By default they assume no direction.

    Examples
    --------
    >>> import numpy as np
    >>> sensors = np.random.default_rng(0).normal(size=(16_000, 3))
    >>> noise = RecordedNoise(references=sensors, disturbances=sensors[:, :2], sample_rate=8000)
    >>> noise.duration, noise.with_references([2, 0]).reference_count
    (2.0, 2)
    """

    references: Checked[Samples | None, Tracks | None] = default(None)
    disturbances: Checked[Samples | None, Tracks] = default(None)
    sample_rate: Checked[float | None, float] = default(None)
    _: KW_ONLY
    reference_channels: Checked[Channels | None, tuple[int, ...] | None] = default(None)
    disturbance_channels: Checked[Channels | None, tuple[int, ...] | None] = default(None)
    kept_references: Checked[Channels | None, tuple[int, ...] | None] = default(None)
    gain: float = 1.0
    start: float = 0.0
    receivers: Checked[Positions | None, Array | None] = default(None)
    arrives_from: Checked[Numbers | None, Point | None] = default(None)
    # What sets the sound of other sources is in the recording.
    amplitude: float = field(init=False, default=1.0)
    level_db: Checked[Any, Any] = field(init=False, default=default(None))
    signal: Signal | None = field(init=False, default=None)
    phase_deg: float = field(init=False, default=0.0)

    def __post_init__(self) -> None:
        if self.disturbances is None:
            raise TypeError("RecordedNoise needs disturbances=, the microphones' signals with control off")
        is_new = not isinstance(self.disturbances, Tracks) or not isinstance(self.references, Tracks | None)
        self._store(
            gain=checks.number("gain", self.gain, above=0), start=checks.number("start", self.start, at_least=0)
        )
        self._store_tracks()
        self._store_sample_rate()
        self._store_channels()
        if self.duration <= 0:
            whole = self.disturbances.frames / self.sample_rate
            raise ValueError(f"start is {self.start:g} s, but the recording lasts only {whole:g} s")
        if self.receivers is not None:
            self._store_receivers(checks.positions("receivers", self.receivers))
        if self.arrives_from is not None:
            self._store(arrives_from=checks.vector("arrives_from", self.arrives_from))
        if is_new:
            self._inspect()

    def _store_tracks(self) -> None:
        files = absolute_files(self.disturbances)
        is_shared = self.references is self.disturbances or (files and files == absolute_files(self.references))
        disturbances = Tracks.of("disturbances", self.disturbances)
        references = None
        if self.references is not None:
            references = disturbances if is_shared else Tracks.of("references", self.references)
        self._store(references=references, disturbances=disturbances)

    def _store_sample_rate(self) -> None:
        rates = {"references": self.references and self.references.sample_rate}
        rates["disturbances"] = self.disturbances.sample_rate
        if self.sample_rate is not None:
            rates["sample_rate"] = checks.number("sample_rate", self.sample_rate, at_least=10, at_most=1e6)
        stated = {name: rate for name, rate in rates.items() if rate}
        if not stated:
            raise TypeError("arrays need sample_rate=, in Hz")
        if len(set(stated.values())) > 1:
            listed = " and ".join(f"{rate:g} Hz for {name}" for name, rate in stated.items())
            raise ValueError(f"the sample rate is {listed}; give channels that were recorded together, at one rate")
        self._store(sample_rate=stated.popitem()[1])
        if self.references is not None and self.references.frames != self.disturbances.frames:
            raise ValueError(
                f"references has a length of {self.references.frames:,} samples, but disturbances has "
                f"{self.disturbances.frames:,}; give channels that were recorded together, as (time, channel)"
            )

    def _store_channels(self) -> None:
        groups = {"reference_channels": self.references, "disturbance_channels": self.disturbances}
        for name, tracks in groups.items():
            given = getattr(self, name)
            if given is not None and tracks is None:
                raise ValueError(f"{name} is given, but references is not; give the file or array under both names")
            if given is not None and tracks is not None:
                self._store(**{name: checks.channels(name, given, tracks.channels)})
        if self.kept_references is not None:
            if self.references is None:
                raise ValueError("the recording has no references to choose from")
            kept = checks.channels("references", self.kept_references, len(self._all_references))
            self._store(kept_references=kept)
        is_shared = self.references is not None and self.references.checksum == self.disturbances.checksum
        if is_shared and self.disturbances.paths and (both := set(self._references) & set(self._disturbances)):
            raise ValueError(
                f"channel {min(both)} of {self.disturbances.paths[0]} is both a reference and a disturbance; "
                "say which are which, with reference_channels= and disturbance_channels="
            )

    def _store_receivers(self, positions: Array) -> None:
        if len(positions) != self.disturbance_count or len(np.unique(positions, axis=0)) < len(positions):
            raise ValueError(
                f"receivers has {len(np.unique(positions, axis=0))} distinct positions, but disturbances has "
                f"{self.disturbance_count} channels; give one for each"
            )
        self._store(receivers=positions)

    def _inspect(self) -> None:
        """Refuse silence, and name the channels that would spoil a result."""
        if not self.powers[self.reference_count :].any():
            raise ValueError("disturbances is silent; check the recording and its channels")
        groups = [("disturbances", self.disturbances, self._disturbances, _DEAD)]
        if self.references is not None:
            groups.append(("references", self.references, self._references, 0))  # their units may differ
        for name, tracks, channels, least_share in groups:
            powers = tracks.survey.powers[channels]
            if dead := np.array(channels)[powers <= least_share * powers.max()].tolist():
                warn(f"{name} has no sound in channel {_listed(dead)}; check the recording, or leave that out")
            counts = tracks.survey.clipped[channels]
            if clipped := np.array(channels)[counts >= _CLIPPED].tolist():
                warn(
                    f"{name} clips in channel {_listed(clipped)}, in up to {counts.max():,.0f} samples, which lowers "
                    "the coherence; record it again with less gain"
                )

    def _settings(self) -> dict[str, Any]:
        settings = super()._settings()
        del settings["amplitude"], settings["signal"]
        records = {name: settings[name] and settings[name].record() for name in ("references", "disturbances")}
        return settings | records

    @classmethod
    def _from_settings(cls, references: dict[str, Any] | None, disturbances: dict[str, Any], **settings: Any) -> Self:
        tracks = Tracks.from_record(disturbances)
        if references is None:
            return cls(None, tracks, **settings)
        return cls(tracks if references == disturbances else Tracks.from_record(references), tracks, **settings)

    def __repr__(self) -> str:
        counts = f"{self.reference_count} references, {self.disturbance_count} disturbances"
        return f"RecordedNoise(<{counts}, {self.duration:g} s at {self.sample_rate:g} Hz>)"

    @property
    def duration(self) -> float:
        """In seconds, from `start` on."""
        return (self.disturbances.frames - self._first_frame) / self.sample_rate

    @property
    def reference_count(self) -> int:
        """The number of references that are used."""
        return len(self._references)

    @property
    def disturbance_count(self) -> int:
        """The number of disturbances that are used."""
        return len(self._disturbances)

    def with_references(self, indices: Channels) -> Self:
        """The same recording with only these of its references, such as the best of `rank_references`.

        References keep their numbers, here and in a ranking, whichever of them were left out before.
        """
        return self.replace(kept_references=indices)

    @property
    def components(self) -> int:
        """Each channel is one signal: first the references, and then the disturbances."""
        return self.reference_count + self.disturbance_count

    @property
    def sensed_components(self) -> int:
        return self.reference_count

    @property
    def has_level(self) -> bool:
        return True

    @property
    def powers(self) -> Array:
        """The mean square of each signal, in its own units."""
        powers = self.disturbances.survey.powers[self._disturbances]
        if self.references is None:
            return powers
        return np.append(self.references.survey.powers[self._references], powers)

    @property
    def _is_dead(self) -> Array:
        """For each signal, whether it is a disturbance that holds no sound."""
        powers = self.powers[self.reference_count :]
        return np.append(np.zeros(self.reference_count, bool), powers <= _DEAD * powers.max())

    def signals(self, default: Signal) -> list[Signal]:
        return [RecordedChannel(self, index) for index in range(self.components)]

    def nominal_direction(self, center: Array) -> Array:
        if self.arrives_from is None:
            return np.zeros(len(center))
        return geometry.unit_vectors(np.array(checks.vector("arrives_from", self.arrives_from, (len(center),))))

    @property
    def _all_references(self) -> list[int]:
        """Their channels, with those of the references that are not kept."""
        return [] if self.references is None else list(self.reference_channels or range(self.references.channels))

    @property
    def _references(self) -> list[int]:
        channels = self._all_references
        return channels if self.kept_references is None else [channels[each] for each in self.kept_references]

    @property
    def _disturbances(self) -> list[int]:
        return list(self.disturbance_channels or range(self.disturbances.channels))

    @property
    def _first_frame(self) -> int:
        return round(self.start * self.sample_rate)

    @property
    def _sounding_time(self) -> float:
        """The seconds after which the disturbances are silent."""
        return (self.disturbances.survey.sounding_frames - self._first_frame) / self.sample_rate

    def _blocks(self) -> Iterator[Array]:
        """All signals as (time, signal), at the recording's own rate."""
        microphones = Queue(self.disturbances.blocks(self._first_frame))
        sensors = None
        if self.references is not None and self.references is not self.disturbances:
            sensors = Queue(self.references.blocks(self._first_frame))
        while len(block := microphones.take(_BLOCK)):
            references = block if sensors is None else sensors.take(_BLOCK)
            yield np.hstack([references[:, self._references], block[:, self._disturbances]])

    def _at_rate(self, sample_rate: float) -> Iterator[Array]:
        """All signals as (time, signal), up to half of this rate. Silence may follow them without end."""
        if sample_rate == self.sample_rate:
            return self._blocks()
        output = Output(1, partial(low_pass, end=0.5))
        return (piece for (piece,) in resampled(self._blocks(), self.sample_rate, sample_rate, [output]))


@immutable
class RecordedChannel(Signal):
    """One signal of a `RecordedNoise`. Runs read all of them at once, so this is only for sensors that ask for it."""

    noise: RecordedNoise
    index: int

    @property
    def highest_frequency(self) -> float:
        return min(self.noise.sample_rate / 2, AUDIBLE_BAND[1])

    @property
    def power(self) -> float:
        return float(self.noise.powers[self.index])

    def chunks(self, sample_rate: float, generator: np.random.Generator) -> Iterator[Array]:
        for block in self.noise._at_rate(sample_rate):
            yield block[:, self.index]


def _listed(channels: list[int]) -> str:
    return ", ".join(map(str, channels))
