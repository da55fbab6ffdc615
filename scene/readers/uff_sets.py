"""The functions and the nodes of Universal Files, read with pyuff, in SI units.

The datasets are those of the I-DEAS Universal File format: 58 and 58b hold a function, 15 and 2411 the nodes, 164 the
units, and 18 coordinate systems.
"""

import re
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..base import checks
from ..base.checks import Array
from ..base.files import readable_file
from .recording import MAX_BYTES, reading

_KIND = "a Universal File"
_FUNCTION, _NODES, _UNITS, _SYSTEMS = 58, (15, 2411), 164, 18
_DIRECTIONS = ("", "X", "Y", "Z", "RX", "RY", "RZ")
# The powers of length and force in each "specific data type": stress, displacement, reaction force, velocity,
# acceleration, excitation force and pressure. A "general" one states its own.
_EXPONENTS = {2: (-2, 1), 8: (1, 0), 9: (0, 1), 11: (1, 0), 12: (1, 0), 13: (0, 1), 15: (-2, 1)}
_GENERAL = 1
_COMPLEX = (5, 6)  # of the ordinate data types
# The blanks after a delimiter. That starts its line, unless it closes binary data, before the next one or the end.
_PADDED_DELIMITER = re.compile(rb"    -1(?:(?<![^\r\n]    -1)[ \t]+(?=[\r\n])|[ \t]+(?=\s*\Z|[\r\n]+    -1\s))")


class Channel(NamedTuple):
    """A node and a direction, of which 0 is a scalar such as pressure."""

    node: int
    direction: int

    def __str__(self) -> str:
        return f"{self.node}{'+' if self.direction else ''}{_DIRECTIONS[self.direction]}"


class Function(NamedTuple):
    file: str
    kind: int  # the function type
    response: Channel
    reference: Channel
    abscissa: Array
    step: float  # of the abscissa; 0 if the file lists its values
    values: Array  # between the positive directions
    is_complex: bool
    unit_label: str


class Contents(NamedTuple):
    functions: list[Function]
    nodes: dict[int, Array]  # in metres; NaN for one in a local coordinate system


def uff_contents(paths: list[str]) -> Contents:
    pyuff = checks.optional_module("pyuff", extra="uff", purpose="Reading Universal Files")
    contents = Contents([], {})
    for path in paths:
        datasets = _datasets(pyuff, path)
        # Units hold from where they are stated on. The first hold for what comes before them too.
        units = next((each for each in datasets if each["type"] == _UNITS), {"length": 1.0, "force": 1.0})
        local = _local_systems(datasets)
        for dataset in datasets:
            if dataset["type"] == _UNITS:
                units = dataset
                if not (units["length"] > 0 and units["force"] > 0):
                    raise ValueError(f"{path} has a unit factor in dataset 164 that is not above 0; export it again")
            elif dataset["type"] == _FUNCTION:
                contents.functions.append(_function(path, dataset, units))
            elif dataset["type"] in _NODES:
                contents.nodes.update(_nodes(path, dataset, units["length"], local))
    return contents


def _datasets(pyuff: Any, path: str) -> list[dict[str, Any]]:
    """Only those that are needed, so that a mesh or modes beside them cost nothing."""
    given = readable_file(path, max_bytes=MAX_BYTES)
    with reading(path, _KIND), _with_bare_delimiters(given) as file:
        universal = pyuff.UFF(str(file))
        kinds = list(universal.get_set_types())
        with open(file, "rb") as opened:
            opened.seek(max(0, file.stat().st_size - 512))
            end = opened.read().rstrip(b" \t\r\n\x1a\0")
        # pyuff passes over a last dataset that lacks its closing -1.
        if not kinds or not end.endswith(b"    -1") or re.search(rb"    -1\s+-1$", end):
            raise EOFError
        wanted = (_FUNCTION, *_NODES, _UNITS, _SYSTEMS)
        return [universal.read_sets(number) for number, kind in enumerate(kinds) if kind in wanted]


@contextmanager
def _with_bare_delimiters(file: Path) -> Iterator[Path]:
    """The file, or a copy without blanks after each -1, since pyuff overlooks most such lines."""
    bare, count = _PADDED_DELIMITER.subn(b"    -1", file.read_bytes())
    if not count:
        del bare  # pyuff reads the whole file again
        yield file
        return
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder, file.name)
        copy.write_bytes(bare)
        yield copy


def _local_systems(datasets: list[dict[str, Any]]) -> set[int]:
    """The coordinate systems that are not the global one. Each is given by its origin and two more points."""
    local = set()
    for systems in (each for each in datasets if each["type"] == _SYSTEMS):
        for at, number in enumerate(systems["cs_num"]):
            origin, on_x, in_xz = (systems[point][at] for point in ("ref_o", "x_point", "xz_point"))
            is_aligned = np.allclose([*origin, *on_x[1:], in_xz[1]], 0) and on_x[0] > 0 and in_xz[2] > 0
            is_cartesian = "cs_type" not in systems or systems["cs_type"][at] == 0  # older pyuff leaves it out
            if not (is_aligned and is_cartesian) or systems["ref_cs_num"][at] in local:
                local.add(int(number))
    return local


def _nodes(path: str, dataset: dict[str, Any], length: float, local: set[int]) -> dict[int, Array]:
    with reading(path, _KIND):
        positions = np.column_stack([dataset[axis] for axis in "xyz"]) / length
    # Dataset 2411 has global coordinates, whichever system it names.
    if dataset["type"] == 15:
        positions[np.isin(dataset["def_cs"], list(local))] = np.nan
    return dict(zip(map(int, dataset["node_nums"]), positions, strict=True))


def _function(path: str, dataset: dict[str, Any], units: dict[str, Any]) -> Function:
    with reading(path, _KIND):
        count = dataset["num_pts"]
        # Some programs fill the last line with zeros.
        abscissa, values = dataset["x"][:count], dataset["data"][:count]
        if len(values) < count:
            raise EOFError
    channels = []
    for side in ("rsp", "ref"):
        direction = dataset.get(f"{side}_dir") or 0
        if abs(direction) >= len(_DIRECTIONS):
            raise ValueError(f"{path} has a function with the direction {direction}; export it with one from -6 to 6")
        if direction < 0:
            values = -values
        channels.append(Channel(dataset.get(f"{side}_node") or 0, abs(direction)))
    values = values * _factor(dataset, "orddenom", units) / _factor(dataset, "ordinate", units)
    step = dataset["abscissa_inc"] if dataset["abscissa_spacing"] else 0.0
    # Files are to have their abscissa in s and Hz, but the label takes precedence.
    scale = {"ms": 1e-3, "khz": 1e3, "rad/s": 1 / (2 * np.pi)}.get(
        dataset.get("abscissa_axis_units_lab", "").lower(), 1
    )
    response, reference = channels
    is_complex = dataset["ord_data_type"] in _COMPLEX
    label = dataset.get("ordinate_axis_units_lab", "")
    kind = dataset["func_type"]
    return Function(path, kind, response, reference, scale * abscissa, scale * step, values, is_complex, label)


def _factor(dataset: dict[str, Any], axis: str, units: dict[str, Any]) -> float:
    """What to divide by for SI units."""
    kind = dataset.get(f"{axis}_spec_data_type", 0)
    length, force = _EXPONENTS.get(kind, (0, 0))
    if kind == _GENERAL:
        length, force = dataset.get(f"{axis}_len_unit_exp", 0), dataset.get(f"{axis}_force_unit_exp", 0)
    return float(units["length"] ** length * units["force"] ** force)
