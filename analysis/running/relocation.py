"""Pointing a result's stored settings to where its measurements and audio files are now."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from ...scene import MeasuredAcoustics, RecordedNoise
from ...scene.acoustics.air import USUAL_SPEED
from ...scene.base.files import FilePath

Data = FilePath | MeasuredAcoustics | RecordedNoise


def listed(data: Data | Sequence[Data] | None) -> Sequence[Data | None]:
    given: Sequence[Any] = data if isinstance(data, list | tuple) else [data]
    return given


def relocated(stored: Any, given: Sequence[Data | None]) -> Any:
    """A `RecordedNoise` among the `given` needs no work: it is in memory, and so is found by its checksum."""
    measurements = [each for each in given if isinstance(each, MeasuredAcoustics)]
    places = [Path(each) for each in given if not isinstance(each, MeasuredAcoustics | RecordedNoise | None)]
    match stored:
        case {"type": "MeasuredAcoustics", "settings": {"responses": {"items": record}} as settings}:
            if measurements:
                return _in_memory(measurements, record["checksum"], settings)
            if places and record["origin"] is not None:
                origin = record["origin"]["items"]
                if isinstance(origin["path"], list):
                    origin["path"] = [_moved(each, places) for each in origin["path"]]
                else:
                    origin["path"] = _moved(origin["path"], places, is_folder=origin["format"] == "meshrir")
        case {"type": "AudioFile", "settings": settings} if places:
            if not Path(settings["path"]).exists():
                settings["path"] = _moved(settings["path"], places)
        case {"type": "RecordedNoise", "settings": settings} if places:
            for name in ("references", "disturbances"):
                if paths := settings[name] and settings[name]["items"]["path"]:
                    paths[:] = [each if Path(each).exists() else _moved(each, places) for each in paths]
        case dict():
            return {key: relocated(item, given) for key, item in stored.items()}
        case list():
            return [relocated(item, given) for item in stored]
    return stored


def _in_memory(measurements: list[MeasuredAcoustics], checksum: str, settings: dict[str, Any]) -> MeasuredAcoustics:
    for each in measurements:
        if each.checksum == checksum:
            stated = {name: settings.get(name) for name in ("gain", "latency", "length", "convention", "temperature")}
            return each.replace(**stated, speed_of_sound=settings.get("speed_of_sound", USUAL_SPEED))
    raise ValueError(f"data has SHA-256 {measurements[0].checksum}; give the measurements with {checksum}")


def _moved(old: str, places: list[Path], *, is_folder: bool = False) -> str:
    """Each place is the thing itself, perhaps renamed, or a folder that now holds it."""
    name = old.replace("\\", "/").rpartition("/")[2]
    for place in places:
        if (place / name).exists():
            return str(place / name)
        if place.name == name and place.exists():
            return str(place)
    if len(places) > 1 and Path(old).exists():
        return old
    alike = [place for place in places if place.suffix == Path(name).suffix]
    place = (alike or places)[0]
    return str(place / name if place.is_dir() and not is_folder else place)
