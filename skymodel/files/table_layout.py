"""Works out the layout of a delimited table: which line is its header, its delimiter, and where its rows are.

A header is any line whose headings the caller recognises, under any of the delimiters. Lines of words are held back
until the next line of numbers, which shows whether they were a title, a header or rows. `skymodel.files.table` turns
the result into cells by name.

The standard library's `csv` splits the quoted rows. Its `Sniffer` is not used, since it cannot find a header that
stands under a title or inside a comment.
"""

import csv
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from itertools import chain
from typing import NamedTuple

from skymodel.errors import InputError
from skymodel.files.headings import heading_key
from skymodel.files.text import MAX_TITLE_LINES, bare_line

# These limits are far above any real table. They bound the time that one line can cost.
MAX_ROW_CHARACTERS = 100_000
MAX_COLUMNS = 20_000
_MAX_LINES_IN_A_ROW = 20  # how far the end of a quoted cell is looked for

DELIMITERS = ",;\t| "  # in the order in which they are tried
_RULE_CHARACTERS = DELIMITERS + '"-=:'  # a line of nothing else is blank, or a rule
# Words that show a line split at its spaces to be a sentence.
_PROSE = frozenset({"and", "of", "the", "is", "are", "was", "for", "from", "with", "against", "vs"})
_COMMENT = re.compile(r'\s*"?#(?!N/A|DIV/0!|VALUE!|REF!|NUM!|NAME\?)')  # but not a spreadsheet's error value
_NUMBER = r'(?<![^,;\t| "])[-+>]?\.?\d'  # the start of a cell that begins as a number does
_ONE_NUMBER = re.compile(_NUMBER)
_TWO_NUMBERS = re.compile(rf"(?>.*?{_NUMBER}).*?{_NUMBER}", re.DOTALL)
_OPENS_QUOTED_CELL = re.compile(r'(^|[,;\t|])"[^"]*$')
_CLOSES_QUOTED_CELL = re.compile(r'[^"]*"($|[,;\t|])')

IsHeader = Callable[[list[str]], bool]


class Line(NamedTuple):
    """A line of a file: its `number`, counted from 1, and its `text`."""

    number: int
    text: str


_NO_LINE = Line(0, "")  # stands for the end of the file, or of the longest title


@dataclass(frozen=True, eq=False)
class Header:
    """A line taken as a header. Two are never equal, so that each part of a joined file is a table of its own.

    Attributes:
        line: Where it stands.
        delimiter: The character between the cells, where a space stands for any run of white space.
        headings: The headings as they were written.
        columns: Their keys, as `heading_key` makes them.
        preamble: The title and comments above it.
    """

    line: Line
    delimiter: str
    headings: list[str]
    columns: list[str]
    preamble: list[str] = field(default_factory=list)

    def cells(self, row: str) -> list[str]:
        """Split a `row` under this header. Raises `InputError` if its cells cannot be matched to the columns."""
        is_spaced = self.delimiter == " "
        cells = split_cells(row, self.delimiter)
        if is_spaced and len(cells) == len(self.columns) + 1:
            # A date and its time of day may stand under one heading.
            cells = split_cells(re.sub(r"(?<=\d) (?=\d\d?:\d\d)", "T", row, count=1), " ")

        has_extra_cells = any(cells[len(self.columns) :])
        # With spaces as the delimiter, a missing cell would shift all those after it.
        if has_extra_cells or (is_spaced and any(self.columns[len(cells) :])):
            hint = "; between commas, a decimal comma needs quotes" if self.delimiter == "," else ""
            raise InputError(f"the row has {len(cells)} cells but the header has {len(self.columns)}{hint}")
        return cells

    def fits(self, row: str) -> bool:
        """Return whether a `row` splits into several cells that match the columns."""
        try:
            return len(self.cells(row)) > 1
        except InputError:
            return False


def is_numeric_row(text: str) -> bool:
    """Return whether the `text` of a line has at least two cells that start as numbers, and is no comment."""
    return bool(_TWO_NUMBERS.match(text)) and not _COMMENT.match(text)


def rows_with_headers(text: str, is_header: IsHeader) -> Iterator[tuple[Header, Line | None]]:
    """Yield each row of a text with the header that it stands under.

    Args:
        text: The whole file.
        is_header: Says whether a list of column keys is that of a table which the caller can read.

    Yields:
        Each new header once with None, so that a table with no rows is seen too, and then with each of its rows.
    """
    header: Header | None = None
    held: list[Line] = []
    candidates: list[Header] = []
    for line in chain(_logical_lines(text), [_NO_LINE]):
        # A line with numbers can be a header too, but only the first header or a repeat of the current one.
        is_words = line is not _NO_LINE and not is_numeric_row(line.text)
        if line is not _NO_LINE and (is_words or header is None or line.text == header.line.text):
            candidate = _as_header(line, is_header)
            if candidate:
                candidates.append(candidate)
            if is_words or candidate or not candidates:
                held.append(line)
                if len(held) < MAX_TITLE_LINES:
                    continue
                line = _NO_LINE

        # This line is a row of numbers, or the end, so it settles what the held lines were.
        best = _best_header(candidates, line.text, header)
        if best:
            header, held = _adopt_header(best, held)
            yield header, None
        if header is None:
            return
        for held_line in held:
            if not _COMMENT.match(held_line.text):
                yield header, held_line
        held.clear()
        candidates.clear()
        if line is not _NO_LINE:
            yield header, line


def _best_header(candidates: list[Header], row: str, current: Header | None) -> Header | None:
    """Choose the header of `row` among the lines above it, or return None if the current one still holds.

    A title or a comment may hold the same words as a header, but seldom fits the row below.
    """
    if not candidates:
        return None

    def merit(candidate: Header) -> tuple[bool, bool, bool, int]:
        is_comment = _COMMENT.match(candidate.line.text)
        return candidate.fits(row), candidate.delimiter != " ", not is_comment, candidate.line.number

    best = max(candidates, key=merit)
    # Inside a table, a comment starts a new one only if it fits the row and keeps the delimiter.
    if current and _COMMENT.match(best.line.text) and not (best.fits(row) and best.delimiter == current.delimiter):
        return None
    return best


def _adopt_header(header: Header, held: list[Line]) -> tuple[Header, list[Line]]:
    """Complete a header with the held lines above it and any row of units, and return it with the lines left below."""
    index = held.index(header.line)
    header = replace(header, preamble=[bare_line(line.text) for line in held[:index]])
    below = [line for line in held[index + 1 :] if not _COMMENT.match(line.text) and line.text != header.line.text]
    if below and not _ONE_NUMBER.search(below[0].text) and header.fits(below[0].text):
        units = header.cells(below.pop(0).text)
        header = _with_units(header, units)
    return header, below


def _as_header(line: Line, is_header: IsHeader) -> Header | None:
    """Read a line as a header, with the first delimiter under which the caller recognises its columns."""
    text = line.text
    if _COMMENT.match(text):
        text = re.sub(r'^\s*("?)[# ]*', r"\1", text)
    for delimiter in DELIMITERS:
        # Between spaces, a unit in brackets belongs to the heading before it.
        joined = text.replace(" (", "(").replace(" [", "[") if delimiter == " " else text
        try:
            headings = split_cells(joined, delimiter)
        except InputError:
            continue
        if not 1 < len(headings) <= MAX_COLUMNS or (delimiter == " " and _PROSE.intersection(headings)):
            continue
        columns = list(map(heading_key, headings))
        if is_header(columns):
            return Header(line, delimiter, headings, columns)
    return None


def _with_units(header: Header, units: list[str]) -> Header:
    padded_units = chain(units, [""] * len(header.headings))
    pairs = list(zip(header.headings, padded_units, strict=False))
    headings = [f"{heading} ({unit})" if unit else heading for heading, unit in pairs]
    columns = [heading_key(heading, unit) for heading, unit in pairs]
    return replace(header, headings=headings, columns=columns)


def _logical_lines(text: str) -> Iterator[Line]:
    """Yield the lines that are neither blank nor rules. Those that a quoted cell runs over count as one."""
    lines = text.split("\n")
    resume_index = 0
    for index, line in enumerate(lines):
        if index < resume_index or not line.strip(_RULE_CHARACTERS):
            continue
        if line.count('"') % 2 and _OPENS_QUOTED_CELL.search(line.replace('""', "")) and line[0] != "#":
            continuation = _rest_of_quoted_cell(lines[index + 1 : index + _MAX_LINES_IN_A_ROW])
            line = " ".join([line, *continuation])
            resume_index = index + 1 + len(continuation)
        yield Line(index + 1, line)


def _rest_of_quoted_cell(following: list[str]) -> list[str]:
    """Return the lines up to the one that closes an open quote, or none if it is not closed as a cell is."""
    for count, line in enumerate(following, start=1):
        if line.count('"') % 2:
            # Only a quote at the end of a cell closes it; two stray ones must not swallow the rows between.
            return following[:count] if _CLOSES_QUOTED_CELL.match(line.replace('""', "")) else []
    return []


def split_cells(line: str, delimiter: str) -> list[str]:
    """Split a `line` into cells, without their quotes and padding. A space as `delimiter` is any white space.

    Raises:
        InputError: If the line is too long, or a quote in it is not closed.
    """
    if len(line) > MAX_ROW_CHARACTERS:
        raise InputError(f"the row is longer than the limit of {MAX_ROW_CHARACTERS:,} characters")
    if '"' not in line:  # the usual case, and far quicker than the `csv` module
        return line.split() if delimiter == " " else [cell.strip() for cell in line.split(delimiter)]

    if delimiter == " ":
        line = " ".join(line.split())
    try:
        # The added line feed ends up in the last cell only if a quote is still open.
        cells = next(csv.reader([line + "\n"], delimiter=delimiter, skipinitialspace=True))
    except csv.Error as error:
        raise InputError(str(error)) from None
    if cells[-1].endswith("\n"):
        raise InputError("a quote is opened and never closed")
    return [cell.strip() for cell in cells]
