"""What the names of COMSOL's columns say, and which of them hold the complex pressure.

A data export names a column `acpr.p_t (Pa) @ freq=100, source=2`, and an evaluation's table
`Total acoustic pressure (Pa), Point: (0, 0.5, 1)`. Descriptions come in the user's language, so a pressure is told by
its unit.
"""

import re
from collections import Counter
from typing import NamedTuple

import numpy as np

from ..base.checks import Array
from .text_tables import Refusal

HERTZ = {"Hz": 1.0, "kHz": 1e3, "MHz": 1e6, "1/s": 1.0}
_PASCALS = {"Pa": 1.0, "N/m^2": 1.0, "N/m2": 1.0, "Па": 1.0, "μPa": 1e-6, "uPa": 1e-6, "mPa": 1e-3, "hPa": 100.0}
_PASCALS |= {"kPa": 1e3, "MPa": 1e6, "bar": 1e5, "atm": 101_325.0, "psi": 6894.757}
_RADIANS = {"": 1.0, "rad": 1.0, "deg": np.pi / 180, "°": np.pi / 180}

_NUMBER = r"[+-]?\d*[.,]?\d+(?:[eE][+-]?\d+)?"
_PARAMETER = re.compile(rf"([\w.]+)(?:\(\d+\))?\s*=\s*({_NUMBER})\s*\[?([^\s,\]]*)\]?,?\s*")
_POINT = re.compile(r",\s*\w+:\s*(\([^()]*\)|\d+)")
_UNIT = re.compile(r"(.*?)\s+[(\[]((?:[^()]|\([^()]*\))*)[)\]](?:,\s*(.*))?")
_PART = re.compile(r"(real|imag|abs|arg)\(((?:[^()]|\([^()]*\))*)\)")
# A phase that the expression itself turns into degrees, without its spaces. COMSOL still calls the unit rad.
_IN_DEGREES = re.compile(
    r"arg\((.*)\)(?:\*180/pi|/pi\*180|\*\(180/pi\))"
    r"|(?:180/pi|\(180/pi\))\*arg\((.*)\)|180\*arg\((.*)\)/pi"
)
_DESCRIBED_PART = re.compile(r"(?i)(real|imag)(?:inary)? part(?: of)?\s*(.*)")
_PRESSURE_VARIABLE = re.compile(r"(?:\w+\.)*p\d*(?:_[tsb])?")
_TOTAL = re.compile(r"(?i)(?:\w+\.)*p_t|total .*")
_MAGNITUDE = re.compile(r"(?i)abs|rms|\bLp|\bSPL\b|level|magnitude|amplitude")
_REMEDY = "export the complex pressure, acpr.p_t, or both real(acpr.p_t) and imag(acpr.p_t)"

Parameters = tuple[tuple[str, float], ...]


class Column(NamedTuple):
    name: str  # as written
    quantity: str  # the expression or description, without real() and the like
    part: str  # "real", "imag", "abs", "arg", or "" for the whole
    unit: str
    parameters: Parameters  # with any frequency as "freq", in Hz
    point: str  # its coordinates, number or name, if the column has one point

    @property
    def is_result(self) -> bool:
        """In contrast to a coordinate or a parameter."""
        return bool(self.parameters or self.point or self.part or self.is_pressure or self.unit == "dB")

    @property
    def is_pressure(self) -> bool:
        return self.unit in _PASCALS or (not self.unit and bool(_PRESSURE_VARIABLE.fullmatch(self.quantity)))

    @property
    def expression(self) -> str:
        return f"{self.part}({self.quantity})" if self.part else self.quantity


def column_named(name: str) -> Column:
    point = _POINT.search(name)
    rest = _POINT.sub("", name)
    parameters = {}
    stated = _PARAMETER.findall(rest)
    has_freq = any(key == "freq" for key, _, _ in stated)
    for key, number, unit in stated:
        value = float(number.replace(",", "."))
        if key == "freq" or (unit in HERTZ and not has_freq and key.lower() not in ("lambda", "eigenfrequency")):
            parameters["freq"] = value * HERTZ.get(unit, 1)
        else:
            parameters[key] = value
    rest = _PARAMETER.sub("", rest.partition("@")[0]).strip(" ,")
    with_unit = _UNIT.fullmatch(rest)
    quantity, unit, label = with_unit.groups("") if with_unit else (rest, "", "")
    part = ""
    if found := _PART.fullmatch(quantity) or _DESCRIBED_PART.fullmatch(quantity):
        part, quantity = found[1].lower(), found[2]
    elif unit in ("", "1", "rad") and (found := _IN_DEGREES.fullmatch(quantity.replace(" ", ""))):
        part, quantity, unit = "arg", "".join(found.groups("")), "deg"
    place = point[1] if point else label
    return Column(name, quantity, part, unit, (*parameters.items(),), place)


def pressures(columns: list[Column], values: Array, expression: str | None) -> list[tuple[Column, Array]]:
    """The columns of one complex pressure, each with its values in Pa, from the results' (row, column)."""
    by_quantity: dict[str, list[tuple[Column, Array]]] = {}
    for column, own in zip(columns, values.T, strict=True):
        by_quantity.setdefault(column.quantity, []).append((column, own * _PASCALS.get(column.unit, 1)))
    found = ", ".join(dict.fromkeys(_with_unit(column) for column in columns))
    if expression is not None:
        wanted = column_named(expression).quantity
        if wanted not in by_quantity:
            raise Refusal(f"it has no {expression!r}; give as expression one of {', '.join(map(repr, by_quantity))}")
        by_quantity = {wanted: by_quantity[wanted]}
        found = ", ".join(dict.fromkeys(_with_unit(column) for column, _ in by_quantity[wanted]))
    usable = {
        quantity: whole
        for quantity, parts in by_quantity.items()
        if (expression is not None or any(column.is_pressure for column, _ in parts))
        and (whole := _whole(parts))
        and _has_phase(whole)
    }
    if not usable:
        raise Refusal(f"it holds {found}, {_lack(by_quantity)}; {_REMEDY}")
    totals = [quantity for quantity in usable if _TOTAL.fullmatch(quantity)] or list(usable)
    first, *others = (np.array([own for _, own in usable[quantity]]) for quantity in totals)
    # The same pressure may be there twice, under its description and as its parts.
    if not all(other.shape == first.shape and np.allclose(other, first, 1e-4, 0, equal_nan=True) for other in others):
        raise Refusal(f"it holds several pressures; give as expression one of {', '.join(map(repr, usable))}")
    return usable[totals[0]]


def _with_unit(column: Column) -> str:
    return f"{column.expression} ({column.unit})" if column.unit else column.expression


def _whole(parts: list[tuple[Column, Array]]) -> list[tuple[Column, Array]]:
    """The columns that are complex, or else pairs of parts put together."""
    seen: Counter[tuple[object, ...]] = Counter()
    by_part: dict[str, dict[tuple[object, ...], tuple[Column, Array]]] = {}
    for column, own in parts:
        # Columns of one name are of one point after another.
        case: tuple[object, ...] = column.parameters, column.point
        by_part.setdefault(column.part, {})[*case, seen[column.part, case]] = column, own
        seen[column.part, case] += 1
    if "" in by_part:
        return list(by_part[""].values())
    for first, second in (("real", "imag"), ("abs", "arg")):
        if first not in by_part or by_part[first].keys() != by_part.get(second, {}).keys():
            continue
        whole = []
        for case, (column, own) in by_part[first].items():
            partner, other = by_part[second][case]
            if first == "real":
                whole.append((column, own.real + 1j * other.real))
            elif partner.unit in _RADIANS:
                whole.append((column, own.real * np.exp(1j * _RADIANS[partner.unit] * other.real)))
        return whole
    return []


def _has_phase(whole: list[tuple[Column, Array]]) -> bool:
    """A model without losses has real pressures, but of both signs."""
    values = np.array([own for _, own in whole])
    values = values[np.isfinite(values)]
    column = whole[0][0]
    if values.imag.any() or not len(values):
        return True
    return column.unit != "dB" and not _MAGNITUDE.search(column.quantity) and bool((values.real < 0).any())


def _lack(by_quantity: dict[str, list[tuple[Column, Array]]]) -> str:
    columns = [column for parts in by_quantity.values() for column, _ in parts]
    if any(column.part in ("real", "imag") and column.is_pressure for column in columns):
        return "but not both the real and the imaginary part at every point and frequency"
    if any("arg(" in column.expression for column in columns):
        return "but not both abs() and a plain arg(), in rad or deg, of one pressure at every point and frequency"
    if any(column.unit == "dB" for column in columns):
        return "and a sound pressure level (SPL) has no phase"
    if any(column.is_pressure for column in columns):
        return "which is a magnitude and has no phase"
    return "but no pressure in Pa; name another quantity with expression="
