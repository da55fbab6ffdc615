"""Acoustics from measured impulse responses."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import KW_ONLY
from typing import TYPE_CHECKING, Any, ClassVar, Literal, Self, TypedDict, Unpack

import numpy as np
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from ..acoustics.model import SAME_FREQUENCY, Acoustics
from ..acoustics.sampling import FOLDED, LEAD, USABLE_BAND, fold_precursor, pulse, resample_responses, spectrum_at
from ..base import checks
from ..base.annotations import Checked, Numbers, Positions, Rows, SupportsArray, default
from ..base.channel_numbers import are_channel_numbers
from ..base.checks import Array, point_text
from ..base.files import FilePath
from ..base.hooks import keeps_contract
from ..base.notices import warn
from ..base.values import immutable
from ..readers.axes import layouts
from ..readers.recording import SAME_POSITION
from ..scene import Scene
from ..sources.recorded import RecordedNoise
from . import frequency_grid, picking
from .arguments import absolute_path, absolute_paths, given_data, in_order, name_or_positions
from .causal_fit import causal_responses
from .data import MeasuredData, read_origin
from .from_sweeps import Sound, data_from_sweeps
from .inspection import runs_backwards

if TYPE_CHECKING:
    import xarray as xr

_SAMPLES_AT_ONCE = 2**22
_NOTABLE_LATENCY = 0.002  # s; less could be an error in the positions
_NOTABLE_NOISE = 1e-3  # of the energy
_FORMATS_WITH_UNITS = ("comsol", "uff")  # their readers give pascals

Trim = float | Literal["auto"] | None
Convention = Literal["exp(+jwt)", "exp(-iwt)"]


class MeasuredOptions(TypedDict, total=False):
    speed_of_sound: float
    temperature: float | None
    gain: float
    latency: Trim
    length: Trim
    convention: Convention | None


@immutable
class MeasuredAcoustics(Acoustics):
    """Measured impulse responses between some positions. Nothing is snapped or interpolated.

    The readers pass further keywords, such as `speed_of_sound`, on to the class.

    Parameters
    ----------
    responses
        (receiver, source, time).
    sources, receivers
        Positions, (n, 3) in metres. Where nobody knows them, give their counts, and build the scene with
        `scene_by_channel`.
    sample_rate
        In Hz.
    gain
        Scales all responses to pascals. Without it, they take that of a scene's `RecordedNoise`.
    latency
        Seconds to cut from the start of each response, or "auto" for the delay that the distances do not explain.
        Without positions, "auto" cuts the wait that all paths share, if it is longer than sound takes for 10 m.
    length
        Seconds to keep after that, or "auto" to end where the noise floor outweighs the room.
        Transfer functions take numbers only, and their `length` applies to the time domain alone.
    convention
        The time dependence that transfer functions were computed with. The default is "exp(+jwt)".
    speed_of_sound, temperature
        In m/s, or set by the air's temperature in °C.

    Examples
    --------
    >>> import numpy as np
    >>> responses = np.zeros((2, 1, 64))
    >>> responses[0, 0, 10] = responses[1, 0, 20] = 0.5
    >>> measured = MeasuredAcoustics(responses, [(0, 0, 0)], [(1, 0, 0), (2, 0, 0)], 3430)
    >>> abs(measured.transfer([(0, 0, 0)], [(2, 0, 0)], [100])).round(3).item()
    0.5
    """

    shares_work_across_frequencies: ClassVar[bool] = True
    is_continuous: ClassVar[bool] = False

    responses: Checked[Sequence[Rows] | SupportsArray | MeasuredData, MeasuredData]
    sources: Checked[Positions | int, Array]
    receivers: Checked[Positions | int, Array]
    sample_rate: float
    _: KW_ONLY
    gain: float = 1.0
    latency: Checked[Trim, float | None] = default(None)
    length: Checked[Trim, float | None] = default(None)
    convention: Convention | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        data: Any = self.responses
        if not isinstance(data, MeasuredData):
            rate = checks.number("sample_rate", self.sample_rate, above=0)
            array = checks.real_array(
                "responses", in_order(data, "time"), "give real numbers, as (receiver, source, time)"
            )
            data = given_data("responses", array, self.sources, self.receivers, rate)
            self._store(sources=data.recording.sources, receivers=data.recording.receivers)
        sources = checks.positions("sources", self.sources)
        receivers = checks.positions("receivers", self.receivers)
        rate = checks.number("sample_rate", self.sample_rate, at_least=0)
        if not data.fits(sources, receivers, rate):
            raise ValueError("the positions and the sample rate belong to the responses; read or give those again")
        gain = checks.number("gain", self.gain, above=0)
        self._store(responses=data, sources=sources, receivers=receivers, sample_rate=rate, gain=gain)
        checks.one_of("convention", self.convention, (None,) if rate else (None, "exp(+jwt)", "exp(-iwt)"))
        if self.latency is not None or self.length is not None:
            self._store_trims()

    def _store_trims(self) -> None:
        """They become numbers, so that a result says what was cut."""
        latency: Any = self.latency
        length: Any = self.length
        if not self.sample_rate:
            if "auto" in (latency, length):
                raise ValueError(
                    '"auto" looks for latency and length in impulse responses, but these are transfer functions; '
                    "give each in seconds, or as None"
                )
            self._store(latency=None if latency is None else checks.number("latency", latency, at_least=0))
            self._store(length=None if length is None else checks.number("length", length, above=0))
            return
        if "auto" in (latency, length):
            found = self.responses.findings(self.speed_of_sound)
        if latency == "auto":
            latency = found.latency / self.sample_rate
            self._store(latency=latency)
        elif latency is not None:
            latency = checks.number("latency", latency, at_least=0)
            self._store(latency=latency)
        if length == "auto":
            end = found.floor_start
            length = None if end is None else (end - self._skipped) / self.sample_rate
        self._store(length=None if length is None else checks.number("length", length, at_least=1 / self.sample_rate))
        if self.responses.is_open and self._taps < 1:
            raise ValueError(f"latency is {latency:g} s, which is past the end of the responses; give it in seconds")

    @classmethod
    def from_transfer(
        cls,
        transfer: Sequence[Sequence[Sequence[complex]]] | SupportsArray,
        sources: Positions | int,
        receivers: Positions | int,
        frequencies: Numbers,
        **options: Unpack[MeasuredOptions],
    ) -> Self:
        """Complex pressures, (receiver, source, frequency), as FEM and BEM tools give them.

        They serve tonal runs at these `frequencies` in Hz, and broadband runs if those are evenly spaced and close
        enough for the decay. A DataArray with those dims may have them in any order.
        """
        array = np.array(in_order(transfer, "frequency"))
        if array.dtype.kind not in "iufc":
            raise ValueError(f"transfer is {checks.brief(transfer)}; give numbers, as (receiver, source, frequency)")
        data = given_data("transfer", array, sources, receivers, 0, np.asarray(frequencies))
        return cls._holding(data, options)

    @classmethod
    def from_sofa(
        cls,
        path: FilePath,
        *,
        measurements: int | Sequence[int] | SupportsArray | None = None,
        **options: Unpack[MeasuredOptions],
    ) -> Self:
        """A SOFA file of type FIR, FIR-E, TF or TF-E. `measurements` lists the indices along M; by default all."""
        chosen = None if measurements is None else np.ravel(np.asarray(measurements)).tolist()
        return cls._from("sofa", absolute_path(path), {"measurements": chosen}, options)

    @classmethod
    def from_meshrir(
        cls, folder: FilePath, *, sample_rate: float | None = None, **options: Unpack[MeasuredOptions]
    ) -> Self:
        """A folder of pos_mic.npy, pos_src.npy and ir_N.npy, or of the same as .mat, streamed from disk.

        The sample rate defaults to the one in its data.json, or else to 48 kHz.
        """
        return cls._from("meshrir", absolute_path(folder), {"sample_rate": sample_rate}, options)

    @classmethod
    def from_file(
        cls,
        path: FilePath | Sequence[FilePath],
        *,
        sources: Positions | int | str,
        receivers: Positions | int | str,
        sample_rate: float | str | None = None,
        frequencies: Numbers | str | None = None,
        variable: str | None = None,
        axes: Sequence[str] | None = None,
        **options: Unpack[MeasuredOptions],
    ) -> Self:
        """The `variable` of a MATLAB (v5 to v7.3), .npz, .npy or HDF5 file, or of a list of them as in `from_wav`.

        `axes` is its order, such as ("time", "receiver", "source"); it may be left out if only one order fits.
        `sources`, `receivers` and `sample_rate` are values, or names of variables in the file, such as "out.fs".
        Transfer functions have `frequencies` in place of `sample_rate`, and an axis "frequency".
        """
        if (sample_rate is None) == (frequencies is None):
            raise TypeError("give either sample_rate=, for impulse responses, or frequencies=, for transfer functions")
        layout = {
            "sources": name_or_positions("sources", sources),
            "receivers": name_or_positions("receivers", receivers),
        }
        layout |= {"sample_rate": sample_rate, "variable": variable, "axes": axes}
        if frequencies is not None:
            layout["frequencies"] = frequencies if isinstance(frequencies, str) else np.asarray(frequencies)
        return cls._from("arrays", absolute_paths(path), layout, options)

    @classmethod
    def from_wav(
        cls,
        path: FilePath | Sequence[FilePath],
        *,
        sources: Positions | int,
        receivers: Positions | int,
        axes: Sequence[str] | None = None,
        **options: Unpack[MeasuredOptions],
    ) -> Self:
        """One multichannel file, or a list of them whose channels are taken in turn.

        `axes=("source", "receiver")` says that all receivers of the first source come first.
        """
        placed = layouts(name_or_positions("sources", sources), name_or_positions("receivers", receivers))[0]
        return cls._from(
            "wav", absolute_paths(path), {"sources": placed[0], "receivers": placed[1], "axes": axes}, options
        )

    @classmethod
    def from_sweeps(
        cls,
        takes: Sound | Sequence[Sound],
        excitation: Sound | Sequence[Sound],
        *,
        sources: Positions | int,
        receivers: Positions | int,
        sample_rate: float | None = None,
        loopback: int | None = None,
        channels: Sequence[int] | SupportsArray | None = None,
        **options: Unpack[MeasuredOptions],
    ) -> Self:
        """The paths from recordings of an excitation, by regularised deconvolution. `quality` says how good they are.

        Parameters
        ----------
        takes
            One recording for each source, or a single one in which the sources play in turn. Each is an audio file,
            a (time, channel) array or a pyfar Signal, with a channel for each receiver.
        excitation
            What was played, likewise: a sweep, an MLS or noise, with any silence and repeats. It is mono, or has a
            channel for each source, as from `write_sweeps`. A list has one for each take.
        sources, receivers
            Positions or counts.
        sample_rate
            In Hz, for arrays.
        loopback
            The channel of the takes, from 0 on, that was wired to an output. It sets time 0, and not the gain.
            Without it, the distances set time 0, or `latency` in seconds if the takes start with the excitation.
        channels
            The channel of each receiver, if the takes hold others too, such as the reference sensors'.
        """
        data = data_from_sweeps(takes, excitation, sources, receivers, sample_rate, loopback, channels, options)
        for finding in data.recording.quality.warnings:
            warn(finding)
        return cls._holding(data, options)

    @property
    def quality(self) -> "xr.Dataset":
        """Of paths from sweeps: `snr`, `distortion`, `clipped` and `dead` for each path, and more for each source.

        Its attribute `findings` says in words what was wrong, what was corrected and what could not be known.
        """
        quality = self.responses.recording.quality
        if quality is None:
            raise AttributeError("only paths from from_sweeps have a quality, as it is judged from the recordings")
        return quality.dataset()

    @property
    def _excited_band(self) -> tuple[float, float]:
        """In Hz."""
        return (0.0, math.inf) if self.responses.sweeps is None else tuple(self.responses.sweeps["band"])

    @classmethod
    def from_comsol(
        cls,
        path: FilePath | Sequence[FilePath],
        *,
        sources: Positions | int,
        receivers: Positions | int | None = None,
        expression: str | None = None,
        frequencies: Numbers | None = None,
        unit: str | None = None,
        **options: Unpack[MeasuredOptions],
    ) -> Self:
        """Complex pressure from COMSOL's text or CSV files: data in spreadsheet format, or a point evaluation's table.

        Parameters
        ----------
        path
            One file or a list. Each file, and each case of a parametric sweep in it, is one source.
        sources
            Their positions in metres, in that order, or their count.
        receivers
            In metres, or their count. By default the points that the files state.
        expression
            Which one to read, such as "acpr.p_t", if the files hold several pressures.
        frequencies
            In Hz, for files that state none, as the export of a single solution does.
        unit
            Of the files' coordinates, such as "mm", if they state none. The default is metres.

        Examples
        --------
        >>> import pathlib, tempfile
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     file = pathlib.Path(folder, "cabin.csv")
        ...     _ = file.write_text("% x,y,z,acpr.p_t (Pa) @ freq=100\\n1,0,0,1.2-3.4i\\n")
        ...     cabin = MeasuredAcoustics.from_comsol(file, sources=[(0, 0, 0)])
        >>> cabin.transfer(cabin.sources, cabin.receivers, 100).item()
        (1.2-3.4j)
        """
        layout = {
            "sources": name_or_positions("sources", sources),
            "receivers": None if receivers is None else name_or_positions("receivers", receivers),
            "expression": expression,
            "frequencies": None if frequencies is None else checks.frequencies(frequencies),
            "unit": unit,
        }
        return cls._from("comsol", absolute_paths(path), layout, options)

    @classmethod
    def from_uff(
        cls,
        path: FilePath | Sequence[FilePath],
        *,
        sources: Positions | int | None = None,
        receivers: Positions | int | None = None,
        source_nodes: Sequence[int | str] | SupportsArray | None = None,
        receiver_nodes: Sequence[int | str] | SupportsArray | None = None,
        function: Literal["frf", "time"] | None = None,
        band: tuple[float, float] | None = None,
        **options: Unpack[MeasuredOptions],
    ) -> Self:
        """Frequency response functions or impulse responses from Universal Files, dataset 58 or 58b.

        It needs the `uff` extra.

        Parameters
        ----------
        path
            One file or a list, which may include one with the geometry alone.
        sources, receivers
            Positions in metres, or counts, of the functions' references and responses. By default the nodes'
            positions in dataset 15 or 2411, or counts if there is neither.
        source_nodes, receiver_nodes
            Which to read, and in what order: node numbers, or with a direction, as "12+Z". By default all, by
            rising number.
        function
            "frf" or "time". By default the FRFs, if there are any.
        band
            The lowest and the highest frequency to keep of FRFs, in Hz.

        Examples
        --------
        >>> cabin = MeasuredAcoustics.from_uff("cabin.unv", source_nodes=[101, 102], band=(30, 800))  # doctest: +SKIP
        """
        layout = {
            "sources": None if sources is None else name_or_positions("sources", sources),
            "receivers": None if receivers is None else name_or_positions("receivers", receivers),
            "source_nodes": None if source_nodes is None else np.ravel(np.asarray(source_nodes, str)).tolist(),
            "receiver_nodes": None if receiver_nodes is None else np.ravel(np.asarray(receiver_nodes, str)).tolist(),
            "function": function,
            "band": None if band is None else checks.real_array("band", band, "give (lowest, highest) in Hz"),
        }
        return cls._from("uff", absolute_paths(path), layout, options)

    @classmethod
    def _from(cls, kind: str, path: Any, reader_options: dict[str, Any], options: MeasuredOptions) -> Self:
        origin = {"format": kind, "path": path, "options": reader_options}
        return cls._holding(MeasuredData(*read_origin(origin), origin), options)

    @classmethod
    def _holding(cls, data: MeasuredData, options: MeasuredOptions) -> Self:
        recording = data.recording
        measured = cls(data, recording.sources, recording.receivers, recording.sample_rate, **options)
        measured.warn_about_data(math.inf, is_broadband=True)
        return measured

    def trimmed(self, *, latency: Trim = "auto", length: Trim = "auto") -> Self:
        """Without the interface's latency and the noise floor. The result's `latency` and `length` say what went."""
        return self.replace(latency=latency, length=length)

    def warn_about_data(self, highest_frequency: float, *, is_broadband: bool) -> None:
        rate = self.sample_rate
        if not rate:
            if self.convention is None and runs_backwards(self.responses.recording, self.speed_of_sound):
                warn(
                    "the phase of the transfer functions rises with frequency, so sound would travel backwards; "
                    'give convention="exp(-iwt)" if they were computed with that, or else "exp(+jwt)"'
                )
            return
        found = self.responses.findings(self.speed_of_sound)
        # For a tone, a delay that all paths share is only a phase.
        if self.latency is None and is_broadband and found.latency > max(_NOTABLE_LATENCY * rate, 2):
            late = f"{1000 * found.latency / rate:.4g} ms"
            if self.has_positions:
                finding = f"the responses arrive {late} later than their distances explain"
            else:
                finding = f"all responses begin with a wait of {late}, too long for sound to cross a rig"
            warn(
                f"{finding}, which broadband control cannot make up for; if that is the interface, "
                'remove it with latency="auto" or .trimmed(), or keep it with latency=0'
            )
        # Paths from sweeps already end with their slowest octave band, which outlasts the broadband decay.
        if self.length is None and found.floor_start is not None and self.responses.sweeps is None:
            share = found.floor_share * (self.responses.recording.responses.shape[-1] - found.floor_start)
            if share > _NOTABLE_NOISE:
                warn(
                    f"after {(found.floor_start - self._skipped) / rate:.2g} s the responses are noise floor, with "
                    f"{100 * share:.2g} % of their energy, which would be taken for sound; cut it with "
                    f'length="auto" or .trimmed(), or keep it with length={math.ceil(self._taps / rate)}'
                )

    @property
    def frequencies(self) -> Array | None:
        """Those at which transfer functions are known, in Hz. None for impulse responses."""
        return None if self.sample_rate else self.responses.recording.frequencies

    @property
    def known_frequencies(self) -> Array | None:
        return self.frequencies

    @property
    def valid_band(self) -> tuple[float, float]:
        if self.frequencies is None:
            lowest, highest = self._excited_band
            return lowest, min(highest, math.nextafter(self.sample_rate / 2, 0))
        return self.frequencies.min() * (1 - 2 * SAME_FREQUENCY), self.frequencies.max() * (1 + 2 * SAME_FREQUENCY)

    @property
    def known_positions(self) -> tuple[Array, Array]:
        return self.sources, self.receivers

    @property
    def has_positions(self) -> bool:
        return not are_channel_numbers(self.sources)

    @property
    def has_level_scale(self) -> bool:
        return self.gain != 1

    @property
    def _is_in_pascals(self) -> bool:
        origin = self.responses.origin
        return self.has_level_scale or (origin is not None and origin["format"] in _FORMATS_WITH_UNITS)

    @property
    def checksum(self) -> str:
        """The SHA-256 of the responses, or of the sweeps that gave them, with their positions and their sample rate."""
        return self.responses.checksum

    def _settings(self) -> dict[str, Any]:
        stated = {name: value for name, value in super()._settings().items() if value is not None}
        sweeps = {} if self.responses.sweeps is None else {"sweeps": self.responses.sweeps}
        return stated | {"responses": {"checksum": self.checksum, "origin": self.responses.origin} | sweeps}

    @classmethod
    def _from_settings(cls, responses: dict[str, Any], **settings: Any) -> Self:
        return cls(MeasuredData(None, responses["checksum"], responses["origin"], responses.get("sweeps")), **settings)

    def __repr__(self) -> str:
        kind = f"{self.sample_rate:g} Hz" if self.sample_rate else "transfer functions"
        counts = f"{len(self.sources)} sources, {len(self.receivers)} receivers, {kind}"
        trims = "".join(f", {each}" for each in self._shown() if each.startswith(("latency", "length", "convention")))
        return f"MeasuredAcoustics(<{counts}, SHA-256 {self.checksum[:12]}...>{trims})"

    def nearest_receivers(self, wanted: Positions) -> Array:
        """A different measured position for each wanted one. It warns if one is over 0.1 m away."""
        positions = checks.positions("wanted", wanted, self.receivers.shape[1:])
        return picking.nearest_distinct(positions, self.receivers, "receiver")

    def nearest_sources(self, wanted: Positions) -> Array:
        """As `nearest_receivers`."""
        positions = checks.positions("wanted", wanted, self.sources.shape[1:])
        return picking.nearest_distinct(positions, self.sources, "source")

    def nearest_scene(self, wanted: Scene) -> Scene:
        """The scene in these acoustics, at the nearest measured positions, scored on the other ones in its region."""
        checks.instance("wanted", wanted, Scene, "a Scene with the layout that you want")
        return picking.nearest_scene(wanted, self, self.sources, self.receivers)

    def scene_by_channel(
        self,
        *,
        loudspeakers: Sequence[int] | SupportsArray,
        noise: int | Sequence[int] | SupportsArray | RecordedNoise,
        microphones: Sequence[int] | SupportsArray,
        scored: Sequence[int] | SupportsArray | None = None,
        references: Sequence[int] | SupportsArray | None = None,
        snr_db: float | None = None,
    ) -> Scene:
        """A scene from the numbers of sources and of receivers, from 0 on. It needs no positions.

        The `scored` receivers are its region, and no controller gets their signals. Without them, it is scored at its
        error microphones. The `noise` is some of the sources, or a `RecordedNoise`. The `references` are receivers,
        unless the recording has references of its own, of which they then choose some.
        """
        sources: dict[str, Any] = {"loudspeakers": loudspeakers}
        receivers = {"microphones": microphones}
        recorded = noise if isinstance(noise, RecordedNoise) else None
        if recorded is None:
            sources["noise"] = noise
        if scored is not None:
            receivers["scored"] = scored
        if references is not None and recorded is not None and recorded.reference_count:
            recorded = recorded.with_references(references)
        elif references is not None:
            receivers["references"] = references
        picked = picking.by_channel(self.sources, sources) | picking.by_channel(self.receivers, receivers)
        return picking.scene_at(self, picked, recorded, snr_db)

    @keeps_contract
    def contains(self, points: Array) -> Array:
        return KDTree(self.receivers).query(points)[0] <= SAME_POSITION

    def check_receivers(self, positions: Array, label: str) -> None:
        _indices(positions, self.receivers, label, "receiver")
        self._refuse_uncovered(positions, label, self._is_left_out(positions), "contains")

    def check_sources(self, positions: Array, label: str) -> None:
        _indices(positions, self.sources, label, "source")

    @keeps_contract
    def check_frequencies(self, frequencies: Array) -> None:
        if not self.sample_rate:
            self._frequency_indices(frequencies)
        elif frequencies.max() >= self.sample_rate / 2:
            raise ValueError(
                f"frequencies contains {frequencies.max():g} Hz, at or above the Nyquist frequency of the "
                f"measurements; give frequencies below {self.sample_rate / 2:g} Hz"
            )
        # A broadband run asks for the top of its filters' band here, which the excitation need not reach.
        if self.responses.sweeps is None:
            super().check_frequencies(frequencies)

    def _refuse_unexcited(self, frequencies: Array) -> None:
        lowest, highest = self._excited_band
        is_outside = (frequencies < lowest) | (frequencies > highest)
        if is_outside.any():
            raise ValueError(
                f"{frequencies[is_outside][0]:g} Hz is outside the band of the excitation, {lowest:.1f} to "
                f"{highest:.1f} Hz, so the paths are unknown there; stay within it, or measure with a wider sweep"
            )

    def check_band(self, lowest: float, highest: float) -> None:
        """Resampled responses are silent above the band of the measurements, so any band will do for those."""
        if self.frequencies is not None:
            frequency_grid.check_covered(self.frequencies, lowest, highest)
            return
        bottom, top = self._excited_band
        if lowest < bottom or min(highest, USABLE_BAND * self.sample_rate) > top:
            warn(
                f"the sound spans {lowest:g} to {highest:g} Hz, but the paths are known only in the band of the "
                f"excitation, {bottom:.1f} to {top:.1f} Hz; keep the noise within it, or measure with a wider sweep"
            )

    def _frequency_indices(self, frequencies: Array) -> Array:
        known = np.asarray(self.frequencies)
        gaps, nearest = KDTree(known[:, None]).query(frequencies[:, None])
        is_missing = gaps > SAME_FREQUENCY * frequencies
        if is_missing.any():
            index = is_missing.argmax()
            raise ValueError(
                f"the transfer functions lack {frequencies[index]:g} Hz, and the nearest is "
                f"{known[nearest[index]]:.9g} Hz; choose from the acoustics' .frequencies, as none is interpolated"
            )
        return nearest

    @property
    def _skipped(self) -> int:
        return round((self.latency or 0) * self.sample_rate)

    @property
    def _taps(self) -> float:
        """Until the last response ends."""
        recording = self.responses.recording
        whole = recording.responses.shape[-1] + np.nanmax(recording.pair_delays) - self._skipped
        return whole if self.length is None else min(whole, round(self.length * self.sample_rate))

    def _blocks(self, sources: Array, receivers: Array) -> Iterator[tuple[slice, Array, Array]]:
        """(rows, responses, delays in samples), a few receivers at a time."""
        recording = self.responses.recording
        rows = _indices(receivers, self.receivers, "receiver {}", "receiver")
        columns = _indices(sources, self.sources, "source {}", "source")
        delays = recording.pair_delays[np.ix_(rows, columns)]
        if np.isnan(delays).any():
            row, column = np.argwhere(np.isnan(delays))[0]
            source, receiver = f"source {columns[column]}", f"receiver {rows[row]}"
            if self.has_positions:
                source += f" at {point_text(sources[column])}"
                receiver += f" at {point_text(receivers[row])}"
            raise ValueError(
                f"no response was measured from {source} to {receiver}, counted from 0; "
                "choose sources and receivers that were measured together"
            )
        step = max(1, _SAMPLES_AT_ONCE // (len(columns) * recording.responses.shape[-1]))
        for start in range(0, len(rows), step):
            some = slice(start, start + step)
            kind = float if self.sample_rate else complex
            responses = np.array([recording.responses[row][columns] for row in rows[some]], dtype=kind)
            if self.sample_rate and (self.latency or self.length):
                yield some, *_window(responses, delays[some] - self._skipped, self._taps)
            else:
                yield some, responses, delays[some]

    @keeps_contract
    def transfer_array(self, sources: Array, receivers: Array, frequencies: Array) -> Array:
        self._refuse_unexcited(frequencies)
        transfer = np.empty((len(frequencies), len(receivers), len(sources)), complex)
        for rows, responses, delays in self._blocks(sources, receivers):
            if self.sample_rate:
                shifts = self.gain * np.exp(-2j * np.pi * frequencies[:, None, None] * (delays / self.sample_rate))
                transfer[:, rows] = shifts * spectrum_at(responses, frequencies, self.sample_rate)
            else:
                transfer[:, rows] = np.moveaxis(self._at_lines(responses, self._frequency_indices(frequencies)), -1, 0)
        return transfer

    def _at_lines(self, stored: Array, lines: Array) -> Array:
        """Stored transfer functions, (..., line), with the gain, in exp(+jωt), and without the latency."""
        transfer = self.gain * stored[..., lines]
        if self.convention == "exp(-iwt)":
            transfer = transfer.conj()
        if self.latency:
            transfer = transfer * np.exp(2j * np.pi * np.asarray(self.frequencies)[lines] * self.latency)
        return transfer

    def _fitted_responses(self, sources: Array, receivers: Array, sample_rate: float, taps: int) -> Array:
        """From transfer functions."""
        grid, lines = frequency_grid.usable_lines(np.asarray(self.frequencies), sample_rate)
        transfer = np.concatenate([self._at_lines(stored, lines) for _, stored, _ in self._blocks(sources, receivers)])
        distance = cdist(sources, receivers).max() if self.has_positions else 0.0
        frequency_grid.check_decay(grid, transfer, travel_time=distance / self.speed_of_sound, length=self.length)
        kept = min(taps, self.response_length(sources, receivers, sample_rate))
        responses = np.zeros((len(receivers), len(sources), taps))
        responses[..., :kept] = causal_responses(grid, transfer, sample_rate, kept)
        return responses

    def response_length(self, sources: Array, receivers: Array, sample_rate: float) -> int:
        if self.frequencies is not None:
            period = frequency_grid.even_grid(self.frequencies).taps(sample_rate)
            return period if self.length is None else min(period, math.ceil(self.length * sample_rate))
        # A fractional delay and a change of rate each add the ringing of one pulse.
        ringing = 0
        if np.nanmax(self.responses.recording.pair_delays) > 0:
            ringing += LEAD
        if sample_rate != self.sample_rate:
            ringing += LEAD
        length = math.ceil(self._taps * sample_rate / self.sample_rate) + ringing
        return max(length, FOLDED if ringing else 0)

    @keeps_contract
    def response_array(self, sources: Array, receivers: Array, sample_rate: float, taps: int) -> Array:
        from scipy.signal import fftconvolve

        if not self.sample_rate:
            return self._fitted_responses(sources, receivers, sample_rate, taps)
        result = np.empty((len(receivers), len(sources), taps))
        for rows, responses, delays in self._blocks(sources, receivers):
            resampled = resample_responses(responses, self.sample_rate, sample_rate, taps)
            if delays.any():
                impulses = pulse(np.arange(-LEAD, taps) - (delays / self.sample_rate * sample_rate)[..., None])
                resampled = fold_precursor(fftconvolve(resampled, impulses, axes=-1), LEAD, taps)
            result[rows] = self.gain * resampled
        return result


def _window(responses: Array, delays: Array, end: float) -> tuple[Array, Array]:
    """What lies from time 0 to `end` of responses that start at `delays`, all in samples."""
    dropped = np.ceil(np.maximum(-delays, 0)).astype(int)
    delays = delays + dropped
    steps = np.arange(max(1, min(math.ceil(end), responses.shape[-1])))
    taken = dropped[..., None] + steps
    is_kept = (taken < responses.shape[-1]) & (delays[..., None] + steps < end)
    return np.take_along_axis(responses, np.where(is_kept, taken, 0), axis=-1) * is_kept, delays


def _indices(positions: Array, measured: Array, label: str, kind: str) -> Array:
    if positions.shape[1] != measured.shape[1]:
        raise ValueError(
            f"{label.format(0)} is {positions.shape[1]}-D; give {measured.shape[1]} coordinates, as measured"
        )
    distances, nearest = KDTree(measured).query(positions)
    is_unmeasured = distances > SAME_POSITION
    if is_unmeasured.any():
        index = is_unmeasured.argmax()
        if are_channel_numbers(positions) and are_channel_numbers(measured):
            raise ValueError(
                f"{label.format(index)}, on channel {positions[index, 0]:g}, is none of the {len(measured)} measured "
                f"{kind}s; choose from those with scene_by_channel"
            )
        raise ValueError(
            f"{label.format(index)} at {point_text(positions[index])} was never measured; the nearest is {kind} "
            f"{nearest[index]} at {point_text(measured[nearest[index]])}, {distances[index]:.3g} m away; "
            "use measured positions, which nearest_scene picks for you"
        )
    return nearest
