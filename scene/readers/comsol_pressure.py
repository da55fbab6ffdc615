"""Transfer functions from COMSOL's exports of complex pressure.

A value's point, frequency and swept parameters are each stated by its row or by its column's name. So data exports,
with a row for each point, and tables, with a row for each frequency, are read alike.
"""

import re
from collections import Counter
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from ..base import checks
from ..base.channel_numbers import are_channel_numbers, channel_numbers
from ..base.checks import Array
from ..base.files import readable_file
from ..base.notices import warn
from .axes import position_rows
from .comsol_columns import HERTZ, Column, Parameters, column_named, pressures
from .comsol_table import Table, comsol_table
from .recording import MAX_BYTES, Recording, distinct_positions, refuse_past_limit
from .text_tables import Refusal, decoded
from .units import METRES, unit_named

# Coordinates past this many units, where a file states no unit, are more likely millimetres than metres.
_LARGEST_UNSTATED = 50.0
# Of the largest pressure. A mesh's node is exported once for each domain that it touches, with about the same value.
_SAME_VALUE = 1e-3
_CASES_SHOWN = 6


class _Export(NamedTuple):
    """One file."""

    pressure: Array  # (point, case, frequency), with NaN where it has none
    points: list[Any]  # coordinates in metres if `has_coordinates`, and else labels
    has_coordinates: bool
    cases: list[Parameters]
    frequencies: list[float]  # NaN if it states none


def read_comsol(
    path: str | list[str], *, sources: Any, receivers: Any, expression: str | None, frequencies: Any, unit: str | None
) -> Recording:
    if unit is not None:
        checks.one_of("unit", unit_named(str(unit)), tuple(METRES))
    paths = [path] if isinstance(path, str) else path
    sources = position_rows("sources", sources)
    needs_coordinates = receivers is None and not are_channel_numbers(sources)
    exports = []
    for name in paths:
        text = decoded(readable_file(name, max_bytes=MAX_BYTES))
        try:
            exports.append(_export(comsol_table(text), expression, unit, needs_coordinates=needs_coordinates))
        except Refusal as refusal:
            raise ValueError(f"{name}: {refusal}") from None

    points, rows = _points(exports)
    columns = _source_numbers(paths, exports, len(sources))
    stated, lines = _numbered(frequency for each in exports for frequency in each.frequencies)
    shape = len(points), len(sources), len(stated)
    refuse_past_limit(paths[0], (2, *shape))
    pressure = np.full(shape, np.nan, complex)
    for name, each in zip(paths, exports, strict=True):
        own_rows, rows = np.split(rows, [len(each.points)])
        own_columns, columns = np.split(columns, [len(each.cases)])
        own_lines, lines = np.split(lines, [len(each.frequencies)])
        place = np.ix_(own_rows, own_columns, own_lines)
        if not np.isnan(pressure[place]).all():
            raise ValueError(f"{name} repeats the paths of another file; give a source for each file, or leave it out")
        pressure[place] = each.pressure

    if receivers is not None:
        receivers = position_rows("receivers", receivers)
        if len(receivers) != len(points):
            raise ValueError(f"{paths[0]} has {len(points)} points, but receivers has {len(receivers)}; give one each")
    elif needs_coordinates:
        receivers = np.array(points)
        if receivers.shape[1] != sources.shape[1]:
            raise ValueError(
                f"the points of {paths[0]} have {receivers.shape[1]} coordinates, but the sources have "
                f"{sources.shape[1]}; give both alike, or the points' positions as receivers="
            )
    else:
        receivers = channel_numbers(len(points), are_sources=False)
    return _recording(paths[0], pressure, sources, receivers, _frequencies(paths[0], stated, frequencies))


def _recording(name: str, pressure: Array, sources: Array, receivers: Array, frequencies: Array) -> Recording:
    is_missing = np.isnan(pressure)
    is_unmeasured = np.asarray(is_missing.all(axis=2))
    if is_unmeasured.all():
        raise ValueError(f"{name} holds only NaN; export points that lie in the acoustic domain")
    gaps = np.argwhere(is_missing & ~is_unmeasured[..., None])
    if len(gaps):
        receiver, source, line = gaps[0]
        raise ValueError(
            f"{name}: the pressure from source {source} at point {receiver} is missing or NaN at "
            f"{frequencies[line]:g} Hz; export every source at the same frequencies"
        )
    is_outside = np.asarray(is_unmeasured.all(axis=1))
    # Channels without positions keep their numbers, and are refused only if they are used.
    if is_outside.any() and not are_channel_numbers(receivers):
        warn(
            f"{is_outside.sum()} of the {len(receivers)} points of {name} are left out, since their pressure is NaN, "
            f"as it is outside the acoustic domain; the first is at {checks.point_text(receivers[is_outside][0])}"
        )
        pressure, receivers, is_unmeasured = (each[~is_outside] for each in (pressure, receivers, is_unmeasured))
    pressure[is_unmeasured] = 0
    if not pressure.imag.any():
        warn(
            f"the pressure in {name} has no imaginary part; unless the model is free of losses, only the real part "
            "was exported, and imag() of it is needed too"
        )
    return Recording(pressure, sources, receivers, 0, np.where(is_unmeasured, np.nan, 0), frequencies)


def _numbered(keys: Iterable[Any]) -> tuple[list[Any], Array]:
    """Each key once, in order of appearance, and the index of each given one."""
    numbers: dict[Any, int] = {}
    indices = [numbers.setdefault(key, len(numbers)) for key in keys]
    return list(numbers), np.array(indices)


def _points(exports: list[_Export]) -> tuple[list[Any], Array]:
    points = [point for each in exports for point in each.points]
    if not all(each.has_coordinates for each in exports) or len({np.size(point) for point in points}) > 1:
        return _numbered(points)
    distinct, rows = distinct_positions(np.array(points))
    return list(distinct), rows


def _source_numbers(paths: list[str], exports: list[_Export], count: int) -> Array:
    """Each case of each file is a source, unless the files only share out the points or the frequencies."""
    in_turn = [(number, case) for number, each in enumerate(exports) for case in each.cases]
    if len(in_turn) == count:
        return np.arange(count)
    cases, numbers = _numbered(case for _, case in in_turn)
    if len(cases) == count:
        return numbers
    found = f"{len(paths)} files hold" if len(paths) > 1 else f"{paths[0]} holds"
    shown = [", ".join(f"{key}={value:g}" for key, value in case) for case in cases[:_CASES_SHOWN] if case]
    listed = f" ({'; '.join(shown)}{'; ...' if len(cases) > _CASES_SHOWN else ''})" if shown else ""
    raise ValueError(
        f"{found} the pressure of {len(in_turn)} sources{listed}, but sources has {count}; "
        "give one for each file and each case of a parametric sweep, in their order"
    )


def _frequencies(name: str, stated: list[float], given: Any) -> Array:
    if given is None and np.isnan(stated).any():
        raise ValueError(
            f"{name} states no frequency; export the solutions of a frequency-domain study, "
            "or for a single one give frequencies=, in Hz"
        )
    if given is not None and len(given) != len(stated):
        raise ValueError(f"frequencies has {len(given)} values, but {name} holds {len(stated)}; give one for each")
    return np.array(stated if given is None else given, float)


def _export(table: Table, expression: str | None, unit: str | None, *, needs_coordinates: bool) -> _Export:
    columns = [column_named(name) for name in table.names]
    frequency_at = _frequency_column(columns)
    after_frequency = 0 if frequency_at is None else frequency_at + 1
    first_result = next((at for at in range(after_frequency, len(columns)) if columns[at].is_result), len(columns) - 1)
    # x is of the spatial frame, X of the material frame and Xg of the geometry frame.
    named = {each.quantity.lower().removesuffix("g"): at for at, each in enumerate(columns) if not each.is_result}
    axes = [named[axis] for axis in "xyz" if axis in named] if {"x", "y"} <= named.keys() else []
    results = [at for at in range(first_result, len(columns)) if at not in axes]
    chosen = pressures([columns[at] for at in results], table.values[:, results], expression)
    others = [at for at in range(first_result) if at != frequency_at and at not in axes]
    is_broken = ~np.isfinite(table.values[:, [*range(first_result), *axes]]).all(axis=1)
    if is_broken.any():
        raise Refusal(f"line {table.lines[is_broken.argmax()]}: a coordinate or parameter is NaN; export again")
    values = table.values.real

    # Where the columns name the points, x, y and z are swept parameters.
    has_point_rows = not any(column.point for column, _ in chosen) and bool(axes or frequency_at is None)
    if has_point_rows:
        swept = [] if frequency_at is None else others
        points, rows = _numbered(map(tuple, values[:, axes or others].tolist()))
        is_whole = len(axes) == 3 or table.properties.get("dimension") != "3"
        coordinates = np.array(points) if axes and is_whole else None
        units = [columns[at].unit for at in axes]
        places = [rows] * len(chosen)
    else:
        swept = sorted(others + axes)
        points, numbers = _numbered(_point_labels([column for column, _ in chosen]))
        coordinates = _coordinates([label for label, _ in points])
        units = [""]
        places = list(numbers)
    if needs_coordinates and coordinates is None:
        raise Refusal(f"it does not state x, y and z of its {len(points)} points; give their positions as receivers=")
    has_coordinates = coordinates is not None
    if coordinates is not None:
        stated = [own or table.properties.get("length unit") or unit for own in units]
        points = list(map(tuple, _in_metres(coordinates, stated, unit, is_used=needs_coordinates).tolist()))

    row_frequencies = [np.nan] * len(values)
    if frequency_at is not None:
        row_frequencies = (values[:, frequency_at] * HERTZ.get(columns[frequency_at].unit, 1)).tolist()
    swept = _swept(values, swept, frequency_at, axes if has_point_rows else [])
    row_cases = [tuple((columns[at].quantity, float(row[at])) for at in swept) for row in values]
    pressure, cases, frequencies = _gathered(chosen, places, len(points), row_cases, row_frequencies, table.lines)
    return _Export(pressure, points, has_coordinates, cases, frequencies)


def _frequency_column(columns: list[Column]) -> int | None:
    for column in columns:
        if {column.quantity.lower(), *(key.lower() for key, _ in column.parameters)} & {"eigenfrequency", "lambda"}:
            raise Refusal("it holds the modes of an eigenfrequency study; export those of a frequency-domain study")
    plain = [at for at, column in enumerate(columns) if not column.is_result]
    named = [at for at in plain if columns[at].quantity.lower() in ("freq", "frequency")]
    found = named or [at for at in plain if columns[at].unit in HERTZ]
    if found and columns[found[0]].unit not in ("", *HERTZ):
        raise Refusal(f"its frequencies are in {columns[found[0]].unit}; export them in Hz")
    if not found and any(column.quantity in ("Time", "t") or "t" in dict(column.parameters) for column in columns):
        raise Refusal("it holds a time-dependent solution; export those of a frequency-domain study")
    return found[0] if found else None


def _swept(values: Array, candidates: list[int], frequency_at: int | None, axes: list[int]) -> list[int]:
    """After the frequency, a column is a parameter only if the rows cannot be told apart without it."""
    if frequency_at is None:
        return candidates
    swept = [at for at in candidates if at < frequency_at]
    for at in candidates[len(swept) :]:
        if len(np.unique(values[:, [frequency_at, *axes, *swept]], axis=0)) < len(values):
            swept.append(at)
    return swept


def _point_labels(columns: list[Column]) -> list[tuple[str, int]]:
    """Columns that have one name and no point are of one point after another."""
    seen: Counter[Parameters] = Counter()
    labels = []
    for column in columns:
        labels.append((column.point, 0 if column.point else seen[column.parameters]))
        seen[column.parameters] += 1
    return labels


def _coordinates(labels: list[str]) -> Array | None:
    if not all(re.fullmatch(r"\(.*\)", label) for label in labels):
        return None
    # With decimal commas, only those before a space separate.
    cells = [re.split(r"[,;]\s+" if " " in label else "[,;]", label[1:-1]) for label in labels]
    try:
        return np.array([[float(cell.replace(",", ".")) for cell in point] for point in cells])
    except ValueError:
        return None


def _in_metres(coordinates: Array, stated: list[str | None], given: str | None, *, is_used: bool) -> Array:
    largest = np.abs(coordinates).max()
    if is_used and not any(stated) and largest > _LARGEST_UNSTATED:
        raise Refusal(f'it states no length unit, and its coordinates reach {largest:g}; give unit="mm", or "m"')
    units = [unit_named(each or "m") for each in stated]
    for unit in units:
        if unit not in METRES:
            raise Refusal(f"the length unit is {unit}; export in one of {', '.join(METRES)}")
        if given is not None and METRES[unit] != METRES[unit_named(given)]:
            raise Refusal(f"its length unit is {unit}, but unit is {given!r}; leave that out")
    return coordinates * [METRES[unit] for unit in units]


def _gathered(
    chosen: list[tuple[Column, Array]],
    places: list[Array],
    point_count: int,
    row_cases: list[Parameters],
    row_frequencies: list[float],
    file_lines: list[int],
) -> tuple[Array, list[Parameters], list[float]]:
    """(point, case, frequency), with the cases and the frequencies. `places` are the points of each column's rows."""
    row_keys, row_numbers = _numbered(zip(row_cases, row_frequencies, strict=True))
    keys = []
    for column, _ in chosen:
        own = dict(column.parameters)
        frequency = own.pop("freq", None)
        keys += [((*case, *own.items()), line if frequency is None else frequency) for case, line in row_keys]
    cases, case_numbers = _numbered(case for case, _ in keys)
    # Twelve digits, so that 0.11 kHz is 110 Hz. NaN stays one object, and so one key.
    frequencies, lines = _numbered(np.nan if np.isnan(line) else float(f"{line:.12g}") for _, line in keys)
    refuse_past_limit("the export", (2, point_count, len(cases), len(frequencies)))
    pressure = np.full((point_count, len(cases), len(frequencies)), np.nan, complex)
    for number, ((column, values), points) in enumerate(zip(chosen, places, strict=True)):
        key = number * len(row_keys) + row_numbers
        place = np.broadcast_to(points, key.shape), case_numbers[key], lines[key]
        earlier = pressure[place]
        is_known = ~np.isnan(values)
        pressure[*(index[is_known] for index in place)] = values[is_known]
        tolerance = _SAME_VALUE * np.abs(values[is_known]).max(initial=0)
        differs = (np.abs(pressure[place] - values) > tolerance) | (np.abs(earlier - values) > tolerance)
        if differs.any():
            raise Refusal(
                f"line {file_lines[differs.argmax()]}: {checks.brief(column.name)} has two values for one point, "
                "frequency and source; sweep a parameter over the sources, or export a file for each"
            )
    return pressure, cases, frequencies
