"""Paths from the functions of Universal Files: each reference is a source, and each response a receiver."""

import re
from collections import Counter
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from ..base import checks
from ..base.channel_numbers import are_channel_numbers, channel_numbers
from ..base.checks import Array
from .axes import position_rows
from .recording import SAME_POSITION, Recording, refuse_past_limit
from .uff_sets import Channel, Function, uff_contents

# The function types that are paths. Type 5 is a transmissibility, and 25 a finite impulse response filter.
_TYPES = {"frf": (4, 5), "time": (1, 25)}
_TYPE_NAMES = {
    0: "general functions",
    1: "time responses",
    2: "auto spectra",
    3: "cross spectra",
    4: "FRFs",
    6: "coherences",
    9: "power spectral densities",
    12: "spectra",
}
_PRECISION = 1e-5  # relative, of an abscissa, which the format holds to six digits
_UNEVENNESS = 0.05  # of a step, by which a listed time may miss its place
# A signal is steady if the weakest of so many parts has this share of the strongest one's power.
_PARTS = 8
_STEADY_SHARE = 0.25
_SHOWN = 12


def read_uff(
    path: str | list[str],
    *,
    sources: Any,
    receivers: Any,
    source_nodes: list[str] | None,
    receiver_nodes: list[str] | None,
    function: str | None,
    band: Any,
) -> Recording:
    checks.one_of("function", function, (None, *_TYPES))
    paths = [path] if isinstance(path, str) else path
    name = paths[0]
    contents = uff_contents(paths)
    kind, functions = _of_one_kind(name, contents.functions, function)
    references = _chosen("source_nodes", source_nodes, [each.reference for each in functions])
    columns = {channel: at for at, channel in enumerate(references)}
    functions = [each for each in functions if each.reference in columns]
    responses = _chosen("receiver_nodes", receiver_nodes, [each.response for each in functions])
    rows = {channel: at for at, channel in enumerate(responses)}
    functions = [each for each in functions if each.response in rows]
    for (response, reference), count in Counter((each.response, each.reference) for each in functions).items():
        if count > 1:
            raise ValueError(
                f"{name} has {count} functions from reference node {reference} to response node {response}; "
                "export one for each pair, and give each channel a node number of its own"
            )

    if kind == "frf":
        rate = 0.0
        frequencies, values = _spectra(functions, band)
        starts = np.zeros(len(functions))
    elif band is not None:
        raise ValueError(f"band cuts FRFs, but these are time responses of {name}; leave it out")
    else:
        frequencies = None
        rate, starts, values = _time_responses(functions)
    shape = len(rows), len(columns), max(map(len, values))
    refuse_past_limit(name, shape)
    array = np.zeros(shape, values[0].dtype)
    delays = np.full(shape[:2], np.nan)
    for each, own, start in zip(functions, values, starts, strict=True):
        if not np.isfinite(own).all():
            raise ValueError(f"{_named(each)} has NaN or infinity; leave it out with receiver_nodes= or band=")
        array[rows[each.response], columns[each.reference], : len(own)] = own
        delays[rows[each.response], columns[each.reference]] = start

    given = [
        None if sources is None else position_rows("sources", sources),
        None if receivers is None else position_rows("receivers", receivers),
    ]
    stated = [each for each in given if each is not None]
    by_number = are_channel_numbers(stated[0]) if stated else not contents.nodes
    placed = [
        _positions(name, side, channels, own, contents.nodes, by_number=by_number)
        for side, channels, own in zip(("source", "receiver"), (references, responses), given, strict=True)
    ]
    return Recording(array, placed[0], placed[1], rate, delays, frequencies)


def _named(function: Function) -> str:
    return f"the function of {function.file} from node {function.reference} to node {function.response}"


def _listed(channels: list[Channel]) -> str:
    return ", ".join(map(str, channels[:_SHOWN])) + (", ..." if len(channels) > _SHOWN else "")


def _of_one_kind(name: str, functions: list[Function], wanted: str | None) -> tuple[str, list[Function]]:
    for kind in _TYPES if wanted is None else [wanted]:
        # The first type that is there, since a path may be there as both.
        for number in _TYPES[kind]:
            if found := [each for each in functions if each.kind == number]:
                return kind, found
    held = [_TYPE_NAMES.get(number, f"functions of type {number}") for number in sorted({f.kind for f in functions})]
    needed = {None: "FRFs or time responses", "frf": "FRFs", "time": "time responses"}[wanted]
    raise ValueError(
        f"{name} has no {needed} in dataset 58{', only ' + ' and '.join(held) if held else ''}; "
        "export the frequency response functions (type 4) or the impulse responses (type 1)"
    )


def _chosen(option: str, wanted: list[str] | None, channels: list[Channel]) -> list[Channel]:
    """A node's number alone stands for all its directions."""
    present = sorted(set(channels))
    if wanted is None:
        return present
    chosen = []
    for each in wanted:
        plain = re.sub(r"(?<=\d)[\s:]*[+-]?(?=R?[XYZ]$)", "+", each.strip().upper())
        found = [channel for channel in present if plain in (str(channel), str(channel.node))]
        if not found:
            raise ValueError(f"{option} contains {each}, which no function has; choose from {_listed(present)}")
        chosen += found
    if not chosen or len(set(chosen)) < len(chosen):
        raise ValueError(f"{option} is {checks.brief(wanted)}; give each node once, from {_listed(present)}")
    return chosen


def _spectra(functions: list[Function], band: Any) -> tuple[Array, list[Array]]:
    lowest, highest = 0.0, np.inf
    if band is not None:
        if np.shape(band) != (2,) or not band[0] < band[1]:
            raise ValueError(f"band is {checks.brief(band)}; give (lowest, highest) in Hz")
        lowest, highest = band[0] * (1 - _PRECISION), band[1] * (1 + _PRECISION)
    # An FRF at 0 Hz is often zero over zero.
    lacks_zero = any(not np.isfinite(each.values[each.abscissa == 0]).all() for each in functions)
    frequencies = None
    spectra = []
    for each in functions:
        if not each.is_complex or "db" in each.unit_label.lower():
            raise ValueError(f"{_named(each)} is a magnitude or a level; export complex FRFs, in linear units")
        is_kept = (each.abscissa >= lowest) & (each.abscissa <= highest) & ~(lacks_zero & (each.abscissa == 0))
        own = each.abscissa[is_kept]
        if not len(own):
            raise ValueError(f"{_named(each)} has no frequency in the band; widen that")
        if frequencies is None:
            frequencies = own
        if own.shape != frequencies.shape or not np.allclose(own, frequencies, _PRECISION, 0):
            raise ValueError(
                f"{_named(each)} has {len(own)} frequencies from {own[0]:g} to {own[-1]:g} Hz, but the first has "
                f"{len(frequencies)} from {frequencies[0]:g} to {frequencies[-1]:g} Hz; export all with the same, "
                "or give a band= that they share"
            )
        spectra.append(each.values[is_kept])
    assert frequencies is not None
    return frequencies, spectra


def _time_responses(functions: list[Function]) -> tuple[float, Array, list[Array]]:
    """The sample rate, each one's start in samples, and its samples."""
    rates = [_sample_rate(each) for each in functions]
    for each, rate in zip(functions, rates, strict=True):
        if abs(rate - rates[0]) > _PRECISION * rate:
            raise ValueError(
                f"{_named(each)} is sampled at {rate:g} Hz, but the first at {rates[0]:g} Hz; export all at one rate"
            )
    if all(_is_steady(each.values) for each in functions):
        raise ValueError(
            f"the time responses of {functions[0].file} do not decay, so they are recordings and no impulse responses; "
            "export FRFs, or impulse responses computed from them"
        )
    starts = np.array([each.abscissa[0] for each in functions]) * rates[0]
    starts = np.where(np.isclose(starts, starts.round(), 2 * _PRECISION, _PRECISION), starts.round(), starts)
    # What a pre-trigger recorded before time 0 is no part of a path.
    early = np.ceil(np.maximum(-starts, 0)).astype(int)
    return rates[0], starts + early, [each.values[skipped:] for each, skipped in zip(functions, early, strict=True)]


def _is_steady(samples: Array) -> bool:
    powers = [np.mean(part**2) for part in np.array_split(samples, min(_PARTS, len(samples)))]
    return len(samples) >= _PARTS**2 and bool(min(powers) > _STEADY_SHARE * max(powers))


def _sample_rate(function: Function) -> float:
    times = function.abscissa
    if function.is_complex or len(times) < 2:
        raise ValueError(f"{_named(function)} is complex or has no samples; export real impulse responses")
    step = function.step or (times[-1] - times[0]) / (len(times) - 1)
    misses = np.abs(times - times[0] - step * np.arange(len(times)))
    if not step > 0 or (misses > _UNEVENNESS * step + _PRECISION * np.abs(times)).any():
        raise ValueError(f"{_named(function)} has uneven time steps; export it at one sample rate")
    # Six digits of the step turn 48 kHz into 48000.08 Hz.
    rate = float(1 / step)
    return float(round(rate)) if abs(rate - round(rate)) <= _PRECISION * rate else rate


def _positions(
    name: str, side: str, channels: list[Channel], given: Array | None, nodes: dict[int, Array], *, by_number: bool
) -> Array:
    if given is not None:
        if len(given) != len(channels):
            raise ValueError(
                f"{side}s has {len(given)}, but {name} has {len(channels)}: the nodes {_listed(channels)}; "
                f"give one for each, or choose with {side}_nodes="
            )
        return given
    if by_number:
        return channel_numbers(len(channels), are_sources=side == "source")
    remedy = f"give {side}s= as positions, or as the count {len(channels)} to go by channel"
    for channel in channels:
        if channel.node not in nodes:
            raise ValueError(f"{name} has no position of node {channel.node} in dataset 15 or 2411; {remedy}")
        if np.isnan(nodes[channel.node]).any():
            raise ValueError(f"{name} has node {channel.node} in a local coordinate system; {remedy}")
    positions = np.array([nodes[channel.node] for channel in channels])
    if coinciding := KDTree(positions).query_pairs(SAME_POSITION):
        first, second = (channels[index] for index in min(coinciding))
        raise ValueError(
            f"{name} has the {side}s {first} and {second} at one position; "
            f'choose one, as in {side}_nodes=["{first}", ...], or {remedy}'
        )
    return positions
