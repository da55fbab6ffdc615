"""Settings in plain words. They are read from JSON, so neither a user's classes nor their data are needed."""

import dataclasses
import re
from collections.abc import Iterator
from typing import Any

import numpy as np

from ..base.channel_numbers import are_channel_numbers
from ..base.values import built_in_class, encode

_UNITS = {
    "m": "center deviation distance end height origin position radius size to width",
    "dB/m": "attenuation",
    "Pa s/m²": "flow_resistivity",
    "s": "converter_delay duration interval latency length rt60",
    "Hz": "cavity control_rate corner frequencies high low max_frequency min_frequency resonance sample_rate",
    "m/s": "assumed_speed_of_sound speed_of_sound",
    "°C": "temperature",
}
_UNIT_OF = {name: unit for unit, names in _UNITS.items() for name in names.split()}
_SUFFIXES = {"db": "dB", "deg": "°", "rpm": "rpm"}
_WORDS = {
    "center": "centre",
    "rt60": "RT60",
    "snr": "SNR",
    "record": "recorded iterations",
    "parts": "",
    "scatterers": "with",
    "acoustics": "",
}
_NAMES = {
    "FxLMSControl": "Filtered-x LMS",
    "FxRLSControl": "Filtered-x RLS",
    "Gauss": "Gauss rule",
    "MultipointControl": "Multipoint pressure control",
    "WithScatterers": "",
}
_LABELS = "parts", "weights"  # their keys are the user's own text
_POINTS = "positions", "scoring_points", "sources", "receivers", "corners"
_MOST_LISTED = 6


def scene_rows(scene: dict[str, Any]) -> Iterator[tuple[str, str]]:
    """(heading, description) for each part of an encoded scene."""
    for name, value in scene["settings"].items():
        if value not in (None, []) and value != {"type": "ExactPath", "settings": {}}:
            yield name.replace("_", " ").capitalize(), described(value, name)


def setting_rows(settings: dict[str, Any]) -> Iterator[tuple[str, str]]:
    for name, value in settings.items():
        if value not in (None, [], False):
            words = _words(name)[0] or name
            yield words[0].upper() + words[1:], described(value, name)


def described(value: Any, name: str = "", *, is_nested: bool = False) -> str:
    match value:
        case {"type": str(kind), "settings": dict(settings)}:
            return _described_value(kind, settings, name, is_nested)
        case {"items": {"checksum": str(checksum)}}:
            return f"with SHA-256 {checksum[:12]}…"
        case {"items": dict(items)} if name in _LABELS:
            return "; ".join(f"{key}: {described(each, is_nested=True)}" for key, each in items.items())
        case {"items": dict(items)}:
            return f"({', '.join(_phrase(key, each) for key, each in items.items() if each is not None)})"
        case {"complex": [real, imaginary]}:
            return f"{complex(real, imaginary):g}"
        case {"unsaved": kind}:
            return f"a {kind}"
        case [int() | float() as channel, _, float() as height] if are_channel_numbers(np.array([[height]])):
            return f"channel {channel:g}"
        case list() if all(isinstance(each, int | float) for each in value):
            return _with_unit(_numbers(value, name), name)
        case [[_, _], *_] if name == "level_db":
            tones = [f"{_number(level)} dB at {_number(frequency)} Hz" for frequency, level in value[:_MOST_LISTED]]
            return ", ".join(tones) + (" and more" if len(value) > _MOST_LISTED else "")
        case [list(), *_] if len(value) > 1:
            return f"{len(value)} {'points' if name in _POINTS else 'rows'}"
        case list():
            texts = [described(each, name, is_nested=is_nested or len(value) > 1) for each in value[:_MOST_LISTED]]
            if len(value) > _MOST_LISTED:
                texts.append(f"and {len(value) - _MOST_LISTED} more")
            return "; ".join(texts)
        case bool() | None:
            return {True: "yes", False: "no", None: "none"}[value]
        case int() | float():
            return _with_unit(_number(value), name)
    return str(value)


def _described_value(kind: str, settings: dict[str, Any], setting: str, is_nested: bool) -> str:
    """An object of the class `kind`, which is given as `setting`."""
    known = built_in_class(kind)
    is_array = known is not None and kind.endswith("Array")
    defaults = {each.name: each.default for each in dataclasses.fields(known)} if known else {}
    if known is None:
        title = kind.rpartition(".")[2]
    elif is_array:
        count = len(settings["positions"])
        title = str(count)
        if setting == "references":  # other headings say what is counted
            title += " microphone" if count == 1 else " microphones"
        settings = settings | {"positions": None}
    else:
        title = _NAMES.get(kind, re.sub(r"(?<=.)(?=[A-Z])", " ", kind).capitalize())
        if is_nested:
            title = title[:1].lower() + title[1:]
    phrases = []
    for name, each in settings.items():
        is_default = name in defaults and each == encode(defaults[name])
        if each is None or name == "grid" or is_default:
            continue
        is_iterations = (kind, name) == ("OnlinePathModelling", "duration")  # other durations are in seconds
        phrases.append(_phrase("iterations" if is_iterations else name, each))
    if not (title and phrases):
        text = title or ", ".join(phrases)
        return text if is_nested else text[:1].upper() + text[1:]
    if is_array:
        return f"{title}, with {', '.join(phrases)}"
    return f"{title} ({', '.join(phrases)})" if is_nested else f"{title}: {', '.join(phrases)}"


def _phrase(name: str, value: Any) -> str:
    words = _words(name)[0]
    text = described(value, name, is_nested=True)
    return text if text.startswith(words) else f"{words} {text}"


def _words(name: str) -> tuple[str, str]:
    """A setting's name without its unit, and the unit."""
    stem, _, suffix = name.rpartition("_")
    if stem and suffix in _SUFFIXES:
        unit = _SUFFIXES[suffix]
    else:
        stem = name
        unit = _UNIT_OF.get(name, "")
    return _WORDS.get(stem, stem.replace("_", " ")), unit


def _with_unit(text: str, name: str) -> str:
    unit = _words(name)[1]
    return text + (unit if unit in ("", "°") else f" {unit}")


def _number(value: float) -> str:
    return f"{value:,.0f}" if 1e4 <= abs(value) < 1e15 else f"{value:.4g}"


def _numbers(values: list[float], name: str) -> str:
    texts = list(map(_number, values[: _MOST_LISTED + 1]))
    if len(values) > _MOST_LISTED:
        return f"{len(values)} from {_number(min(values))} to {_number(max(values))}"
    if name == "size":
        return " × ".join(texts)
    listed = ", ".join(texts)
    is_vector = _words(name)[1] == "m" or name == "facing"
    return f"({listed})" if is_vector else listed
