"""Splitting a COMSOL export into named columns of complex numbers.

The names of the columns hold spaces and commas, unquoted, and in a text file a long one is only one space from the
next. So the header is split by what names look like, and the result counts only if it has a name for each column.
"""

import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ..base import checks
from ..base.checks import Array
from .text_tables import Refusal, split

_SPACES = " "
_MARK = re.compile(r'^\s*("?)\s*[%#]+\s*')
_PROPERTY = re.compile(
    r'(?i)"?(model|version|date|dimension|nodes|expressions|description|length unit|table)"?\s*[:,;|\t](.*)'
)
_SECTION = re.compile(r'(?i)(coordinates|grid|elements|data)(?: \(.*| @.*)?[\s,;|"]*')
_STARTS_WITH_NUMBER = re.compile(r"""[\s"']*[+-]?[.,]?\d[\d.,]*(?:[eE][+-]?\d+)?(?:["'\s,;|]|[+-][\d.]|$)""")
_NAMES_COLUMNS = re.compile(r"@|\((?:Pa|Hz|dB)\)|\bfreq\b|\bp_t\b")
_BRACKETS = re.compile(r"\((?:[^()]|\((?:[^()]|\([^()]*\))*\))*\)")
# After "name=1", these are its unit, and not the next column.
_UNITS = re.compile(r"(?:[kMG]?Hz|[cmμ]?m|m?s|deg|rad|Pa|K|V|A|W|m\^?\d?/s\^?\d?),?")


class Table(NamedTuple):
    names: list[str]
    values: Array  # (row, column), complex
    lines: list[int]  # of each row in the file
    properties: dict[str, str]  # such as "length unit"


def comsol_table(text: str) -> Table:
    properties: dict[str, str] = {}
    remarks: list[tuple[int, str]] = []
    rows: list[tuple[int, str]] = []
    for number, line in enumerate(text.split("\n"), start=1):
        bare = _MARK.sub(r"\1", line).strip()
        if re.fullmatch(r'[-=+|:,;"`\s]*|sep=.?', bare):
            continue
        if not _MARK.match(line) and (rows or _STARTS_WITH_NUMBER.match(line)):
            rows.append((number, line))
        elif stated := _PROPERTY.fullmatch(bare):
            properties[stated[1].lower()] = stated[2].strip(' \t,;|"')
        elif _SECTION.fullmatch(bare):
            raise Refusal(f"line {number}: this is the sectionwise or grid format; export in the spreadsheet format")
        else:
            remarks.append((number, bare))
    if not rows:
        raise Refusal("it has no rows of numbers; give a text or CSV file from COMSOL's Export > Data or Table")
    header_line, header = _header(remarks, rows[0][0])
    rows = [row for row in rows if row[1].strip() != header]
    separator = _separator(rows[0][1])
    values = _values(rows, separator)
    _check_complete(values, rows[-1][0], properties.get("nodes", ""), has_line_end=text.endswith("\n"))
    for names in _ways_to_split(header, separator):
        if len(names) == values.shape[1]:
            return Table(names, values, [number for number, _ in rows], properties)
    raise Refusal(
        f"line {header_line}: the names in {checks.brief(header)} do not match the {values.shape[1]} columns below; "
        "export again, with the header, as CSV"
    )


def _header(remarks: list[tuple[int, str]], first_row: int) -> tuple[int, str]:
    above = [remark for remark in remarks if remark[0] < first_row]
    if not above:
        raise Refusal("no line names its columns; export again, with the header included")
    header = next((remark for remark in reversed(above) if _NAMES_COLUMNS.search(remark[1])), above[-1])
    for number, remark in remarks:
        if number > first_row and remark != header[1] and _NAMES_COLUMNS.search(remark):
            raise Refusal(f"line {number}: a second table begins; put each in a file of its own, and give the list")
    return header


def _separator(row: str) -> str:
    for separator in ";|":
        if separator in row:
            return separator
    if "\t" in row.strip() and not re.search(r"[\di] +[+-]?\d", row):
        return "\t"
    # Between spaces, commas mark decimals.
    return _SPACES if "," not in row or re.search(r"[\dij]\s+[+-]?\d", row) else ","


def _cells(line: str, separator: str) -> list[str]:
    cells = line.replace('"', " ").split() if separator == _SPACES else split(line, separator)
    # A spreadsheet pads its rows to one length.
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _values(rows: list[tuple[int, str]], separator: str) -> Array:
    values = np.empty((len(rows), len(_cells(rows[0][1], separator))), complex)
    for index, (number, line) in enumerate(rows):
        cells = _cells(line, separator)
        if len(cells) != values.shape[1]:
            raise Refusal(
                f"line {number}: it has {len(cells)} cells, but line {rows[0][0]} has {values.shape[1]}; "
                "a cell is missing or extra, or the file is cut off, so export it again"
            )
        values[index] = [_number(cell, number) for cell in cells]
    return values


def _number(cell: str, line: int) -> complex:
    plain = cell.replace(",", ".").replace(" ", "")
    try:
        return complex(plain[:-1] + "j" if plain.endswith("i") else plain)
    except ValueError:
        raise Refusal(f"line {line}: {checks.brief(cell)} is no number; write it as 1.2 or as 1.2-3.4i") from None


def _check_complete(values: Array, last_line: int, nodes: str, *, has_line_end: bool) -> None:
    if nodes.isdecimal() and int(nodes) != len(values):
        raise Refusal(f"it announces {nodes} nodes, but {len(values)} follow; export again, or correct the count")
    last = values[:, -1]
    if not has_line_end and len(last) > 1 and last[-1].imag == 0 and last[:-1].imag.all():
        raise Refusal(f"line {last_line}: the last number lacks its imaginary part, as if cut off; export again")


def _ways_to_split(header: str, separator: str) -> Iterator[list[str]]:
    if separator != _SPACES:
        cells = _cells(header, separator)
        yield cells
        if separator == ",":
            # Within a name, COMSOL puts a space after each comma.
            yield [name.strip('"') for name in _outside_brackets(header.rstrip(","), ",(?! )")]
        yield _rejoined(cells)
    if '"' in header:
        yield [name.strip('"') for name in re.findall(r'"[^"]*"|[^\s"]+', header)]
    pieces = re.split(r"\s{2,}|\t", header)
    yield pieces
    yield [name for piece in pieces for name in _names_between_spaces(piece)]


def _outside_brackets(text: str, separator: str) -> list[str]:
    masked = _BRACKETS.sub(lambda found: "_" * len(found[0]), text)
    cuts = [found.start() for found in re.finditer(separator, masked)]
    return [text[start + 1 : end] for start, end in zip([-1, *cuts], [*cuts, len(text)], strict=True)]


def _rejoined(cells: list[str]) -> list[str]:
    """Names that a spreadsheet has cut at their commas."""
    names = cells[:1]
    for cell in cells[1:]:
        is_open = names[-1].count("(") > names[-1].count(")")
        is_parameter = "@" in names[-1] and re.match(r"[\w.]+\s*=", cell)
        is_point = re.match(r"\w+:\s*[(\d]", cell)
        # As in "Total acoustic pressure, RMS (Pa)". Coordinates and parameters are single words in ASCII.
        is_description = not re.search(r"[(@:=]", names[-1]) and (" " in names[-1] or not names[-1].isascii())
        if is_open or is_parameter or is_point or is_description:
            names[-1] += f", {cell}"
        else:
            names.append(cell)
    return names


def _names_between_spaces(text: str) -> list[str]:
    """A name ends after its unit, its point or its last parameter."""
    words = _outside_brackets(text, " ")
    # Only coordinates and parameters, each one word and perhaps a unit, come before the frequency.
    frequency_at = words.index("freq") if "freq" in words else 0
    names = words[:1]
    for index in range(1, len(words)):
        before, word = words[index - 1], words[index]
        is_unit = word.startswith(("(", "[")) or ("=" in before and _UNITS.fullmatch(word))
        is_value = "=" in before or (index > 1 and _UNITS.fullmatch(before) and "=" in words[index - 2])
        is_single = index <= frequency_at or re.fullmatch(r"(?i)[xyzr]g?|freq|\w+\.\w+", names[-1])
        may_end = before.endswith((")", "]")) or before.isdecimal() or is_value or is_single
        if may_end and not before.endswith((",", ":")) and not is_unit and word != "@":
            names.append(word)
        else:
            names[-1] += f" {word}"
    return names
