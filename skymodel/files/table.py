"""Delimited tables: finds the header, the delimiter and the decimal mark."""

import csv
import math
import re
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass

from skymodel.errors import InputError

_DELIMITERS = ",;\t| "
_MAX_TITLE_LINES = 200
_MISSING = frozenset({"", "-", "--", "nan", "na", "n/a", "#n/a", "null", "none"})


@dataclass(frozen=True)
class Row:
    """One row's cells by column key, without the empty ones. `fault` says why it fits no header."""

    line: int
    cells: Mapping[str, str]
    fault: str | None = None


@dataclass(frozen=True)
class Table:
    columns: list[str]
    rows: list[Row]
    preamble: list[str]


def column_key(name: str) -> str:
    """A heading without case, spaces or punctuation: `RA (deg)` and `ra_deg` are both `radeg`."""
    return re.sub(r"[^a-z0-9]", "", name.lower())


def parse_number(text: str, name: str) -> float:
    """A finite number, written with a decimal point or a decimal comma."""
    try:
        number = float(text if "." in text else text.replace(",", ".", 1))
    except ValueError:
        number = math.nan
    if not math.isfinite(number) or "_" in text:
        raise InputError(f"{name} is {text!r}, which is not a number")
    return number


def find_table(text: str, is_header: Callable[[list[str]], bool]) -> Table | None:
    """The table under the first line whose column keys satisfy `is_header`, which may be a `#` comment."""
    lines = text.split("\n")
    for index, line in enumerate(lines[:_MAX_TITLE_LINES]):
        for delimiter in _DELIMITERS:
            columns = _keys(line, delimiter)
            if len(columns) > 1 and is_header(columns):
                return Table(columns, list(_rows(lines, index + 1, delimiter, columns)), lines[:index])
    return None


def _keys(line: str, delimiter: str) -> list[str]:
    try:
        return [column_key(cell) for cell in _cells(line.lstrip("# "), delimiter)]
    except csv.Error:
        return []


def _cells(line: str, delimiter: str) -> list[str]:
    if delimiter == " " and '"' not in line:
        return line.split()
    cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    return [cell.strip() for cell in cells]


def _rows(lines: list[str], first: int, delimiter: str, columns: list[str]) -> Iterator[Row]:
    named_count = max(index for index, key in enumerate(columns) if key) + 1
    for number, line in enumerate(lines[first:], start=first + 1):
        if not line.strip(_DELIMITERS + '"-=') or line.lstrip().startswith("#"):
            continue
        try:
            cells = _cells(line, delimiter)
        except csv.Error as error:
            yield Row(number, {}, str(error))
            continue
        # Files joined end to end repeat the header.
        if column_key(cells[0]) == columns[0] and _keys(line, delimiter) == columns:
            continue
        # With spaces as the delimiter, a missing cell would shift all those after it.
        if any(cells[len(columns) :]) or (delimiter == " " and len(cells) < named_count):
            yield Row(number, {}, f"the row has {len(cells)} cells but the header has {len(columns)}")
        else:
            pairs = zip(columns, cells, strict=False)
            yield Row(number, {key: cell for key, cell in pairs if cell.lower() not in _MISSING})
