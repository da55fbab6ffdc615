"""The arguments of `MeasuredAcoustics.from_sweeps`, turned into data that a result can find again."""

from collections.abc import Mapping, Sequence
from typing import Any, Protocol

from ..acoustics.free_field import FreeField
from ..base import checks
from ..base.annotations import SupportsArray
from ..base.files import FilePath
from ..readers.axes import layouts
from .arguments import absolute_path, name_or_positions
from .data import MeasuredData, read_origin
from .sweeps.tracks import MOST_CHANNELS, is_file, listed


class PyfarSignal(Protocol):
    @property
    def time(self) -> Any: ...

    @property
    def sampling_rate(self) -> Any: ...


Sound = FilePath | SupportsArray | PyfarSignal | Sequence[float]


def data_from_sweeps(
    takes: Any,
    excitation: Any,
    sources: Any,
    receivers: Any,
    sample_rate: float | None,
    loopback: int | None,
    channels: Any,
    options: Mapping[str, Any],
) -> MeasuredData:
    recorded = listed("takes", takes)
    sounds = [absolute_path(each) if is_file(each) else each for each in recorded + listed("excitation", excitation)]
    placed = layouts(name_or_positions("sources", sources), name_or_positions("receivers", receivers))[0]
    air = FreeField(**{name: options[name] for name in ("speed_of_sound", "temperature") if name in options})
    settings = {
        "takes": len(recorded),
        "sources": placed[0],
        "receivers": placed[1],
        "sample_rate": None if sample_rate is None else checks.number("sample_rate", sample_rate, above=0),
        "loopback": None if loopback is None else checks.whole_number("loopback", loopback, at_least=-MOST_CHANNELS),
        "speed_of_sound": air.speed_of_sound,
    }
    if channels is not None:
        settings["channels"] = list(checks.channels("channels", channels, MOST_CHANNELS))
    for name in ("latency", "length"):
        seconds = options.get(name)
        settings[name] = None if seconds in (None, "auto") else checks.number(name, seconds, at_least=0)
    if loopback is not None and settings["latency"]:
        raise ValueError(
            "loopback and latency are both given, but the loopback already takes the latency off; leave latency= out. "
            "To cut a further delay, such as a loudspeaker's own, use .trimmed(latency=..., length=None) on the paths"
        )
    origin = {"format": "sweeps", "path": sounds, "options": settings}
    recording, checksum = read_origin(origin)
    kept = {"band": [round(edge, 3) for edge in recording.quality.band], "warnings": recording.quality.warnings}
    return MeasuredData(recording, checksum, origin if all(map(is_file, sounds)) else None, kept)
