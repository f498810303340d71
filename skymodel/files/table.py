"""Delimited tables, read as rows of named cells.

A reader calls `find_tables` with a test for its header, picks columns from each `Table`, and passes the rows through
`converted`. If there is no table, `no_header` makes the error. `skymodel.files.table_layout` finds the header and the
delimiter.
"""

import logging
import re
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from itertools import chain, groupby, islice
from operator import itemgetter
from typing import NamedTuple, TypeVar

from skymodel.errors import InputError
from skymodel.files.cells import parse_number, quoted
from skymodel.files.headings import column_key
from skymodel.files.table_layout import (
    DELIMITERS,
    Header,
    IsHeader,
    Line,
    is_numeric_row,
    rows_with_headers,
    split_cells,
)
from skymodel.files.text import first_lines, reject_empty_or_html

__all__ = ["Row", "Table", "column_key", "converted", "find_tables", "no_header", "parse_number", "split_cells"]

_SAMPLED_ROWS = 200  # enough to see which decimal mark a table uses, without reading it twice
_SAMPLED_CHARACTERS = 40  # of a cell; more than a number needs, and it bounds the time of the match
_MISSING = frozenset({"", "-", "--", "nan", "na", "n/a", "#n/a", "null", "none"})
# Both capture the last mark in a number. The second is the form of 1,234, whose mark may separate thousands.
_DECIMAL = re.compile(r"[-+]?[\d.,]*([.,])\d+")
_MAYBE_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}([.,])\d{3}")
_Value = TypeVar("_Value")


class Row(NamedTuple):
    """One row of a table.

    Attributes:
        line: Its line in the file, counted from 1.
        cells: Its text by field name, without the cells that hold no value.
        fault: Why it cannot be read, if it cannot.
    """

    line: int
    cells: Mapping[str, str]
    fault: str | None = None


class Table:
    """One table in a file. Its rows can be read once, and only before the next table is asked for.

    Args:
        header: Its header.
        lines: The lines under that header.
        source: The name of the file, for errors and warnings.

    Attributes:
        columns: The keys of its columns, as `heading_key` makes them.
        preamble: The title and comments above it.
        delimiter: The character between its cells.
    """

    def __init__(self, header: Header, lines: Iterator[Line], source: str) -> None:
        self.columns = header.columns
        self.preamble = header.preamble
        self.delimiter = header.delimiter
        self._header = header
        self._lines = lines
        self._source = source

    def rows(self, fields: Mapping[str, str], large: Collection[str] = ()) -> Iterator[Row]:
        """Yield the rows, with only the wanted columns.

        Args:
            fields: For each name that a cell is to have, the key of its column.
            large: The fields whose values may be over a thousand. There, `1,234` is ambiguous, and so a fault, if the
                table's other numbers have a decimal point; and likewise with the marks exchanged.
        """
        indices = [(name, self._column_index(key)) for name, key in fields.items()]
        rows = (self._row(line, indices) for line in self._lines)
        sample = list(islice(rows, _SAMPLED_ROWS))
        decimal_marks = _decimal_marks(sample, large)
        for row in chain(sample, rows):
            yield _flag_thousands_separator(row, large, decimal_marks) if len(decimal_marks) == 1 else row

    def warn_of_unknown_units(self, wanted: Collection[str]) -> None:
        """Log a warning for each column that would have one of the `wanted` keys, but for its unit."""
        for heading, key in zip(self._header.headings, self.columns, strict=True):
            without_unit = re.split(r"[(\[]", heading)[0]
            if column_key(without_unit) in wanted and key not in wanted:
                message = "%s: line %d: the column %s is passed over, since its unit is not known"
                logging.getLogger(__name__).warning(message, self._source, self._header.line.number, quoted(heading))

    def _column_index(self, key: str) -> int:
        indices = [index for index, column in enumerate(self.columns) if column == key]
        # VizieR puts a `_RAJ2000` that it has computed beside a catalogue's own `RAJ2000`.
        indices = [index for index in indices if not self._header.headings[index].startswith("_")] or indices
        if len(indices) > 1:
            number = self._header.line.number
            raise InputError(f"{self._source}: line {number}: two columns are both named {key!r}; remove or rename one")
        return indices[0]

    def _row(self, line: Line, indices: list[tuple[str, int]]) -> Row:
        try:
            cells = self._header.cells(line.text)
        except InputError as error:
            return Row(line.number, {}, str(error))
        count = len(cells)
        named = {
            name: cells[index] for name, index in indices if index < count and cells[index].lower() not in _MISSING
        }
        return Row(line.number, named)


def _decimal_marks(rows: list[Row], large: Collection[str]) -> set[str]:
    """Return the marks that are decimal beyond question in some cell of these rows."""
    marks = set()
    for row in rows:
        for name, cell in row.cells.items():
            match = _DECIMAL.fullmatch(cell[:_SAMPLED_CHARACTERS])
            if match and not (name in large and _MAYBE_GROUPED.fullmatch(cell)):
                marks.add(match[1])
    return marks


def _flag_thousands_separator(row: Row, large: Collection[str], decimal_marks: set[str]) -> Row:
    for name in row.cells.keys() & large:
        match = _MAYBE_GROUPED.fullmatch(row.cells[name])
        if match and match[1] not in decimal_marks:
            ambiguity = f"{name} is {match[0]!r}, where {match[1]!r} may mark decimals or thousands"
            row = row._replace(fault=f"{ambiguity}; save it without a thousands separator")
    return row


def find_tables(text: str, source: str, is_header: IsHeader) -> Iterator[Table]:
    """Yield the table under each header in a text. Files that were joined have several.

    Args:
        text: The whole file.
        source: Its name, for errors.
        is_header: Says whether a list of column keys is a header. It is tried on `#` comments too.
    """
    for header, group in groupby(rows_with_headers(text, is_header), key=itemgetter(0)):
        if not is_header(header.columns):  # a row that was taken for units has spoilt the keys
            raise InputError(
                f"{source}: line {header.line.number}: the row under this header holds no numbers and no known units; "
                "remove it"
            )
        yield Table(header, (line for _, line in group if line), source)


def converted(rows: Iterable[Row], source: str, convert: Callable[[Mapping[str, str]], _Value]) -> Iterator[_Value]:
    """Yield the result of `convert` on the cells of each of the `rows`.

    Raises:
        InputError: If a row has a fault or `convert` rejects it. The message names the `source` and the line.
    """
    for row in rows:
        try:
            if row.fault:
                raise InputError(row.fault)
            value = convert(row.cells)
        except InputError as error:
            raise InputError(f"{source}: line {row.line}: {error}. Mend or remove that row") from None
        yield value


def no_header(text: str, source: str, needs: str) -> InputError:
    """Return the error for a file in which no table was found. It quotes the line that may have been the header.

    Args:
        text: The whole file. If it is empty or a web page, that error is raised instead.
        source: Its name.
        needs: A clause that says which columns the table must have.
    """
    reject_empty_or_html(text, source)
    lines = [line for line in first_lines(text) if line.strip(DELIMITERS)]
    first_row = next((index for index, line in enumerate(lines) if is_numeric_row(line)), 0)
    seen = f"; the line above the numbers is {quoted(lines[first_row - 1])}" if first_row else ""
    return InputError(f"{source}: found no header row; {needs}{seen}")
