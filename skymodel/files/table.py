"""Delimited tables: finds the header, the delimiter and the decimal mark."""

import csv
import logging
import re
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from itertools import chain, groupby, islice
from typing import NamedTuple, TypeVar

from skymodel.errors import InputError
from skymodel.files.cells import parse_number, quoted
from skymodel.files.headings import column_key, heading_key
from skymodel.files.text import MAX_TITLE_LINES, bare_line, first_lines, refuse_if_hollow

__all__ = ["Row", "Table", "column_key", "converted", "find_tables", "no_header", "parse_number", "split_cells"]

MAX_ROW_CHARACTERS = 100_000
MAX_COLUMNS = 20_000
_DELIMITERS = ",;\t| "
_MOST_LINES_IN_A_ROW = 20
_SAMPLED_ROWS = 200
_MISSING = frozenset({"", "-", "--", "nan", "na", "n/a", "#n/a", "null", "none"})
_PROSE = frozenset({"and", "of", "the", "is", "are", "was", "for", "from", "with", "against", "vs"})
_COMMENT = re.compile(r'\s*"?#(?!N/A|DIV/0!|VALUE!|REF!|NUM!|NAME\?)')
_NUMBER = r'(?<![^,;\t| "])[-+>]?\.?\d'
_ONE_NUMBER = re.compile(_NUMBER)
_TWO_NUMBERS = re.compile(rf"(?>.*?{_NUMBER}).*?{_NUMBER}", re.DOTALL)
_DECIMAL = re.compile(r"[-+]?[\d.,]*([.,])\d+")
_MAYBE_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}([.,])\d{3}")
_Value = TypeVar("_Value")
_Line = tuple[int, str]
_IsHeader = Callable[[list[str]], bool]


class Row(NamedTuple):
    """One row's cells by name, without the empty ones. `fault` says why it cannot be read."""

    line: int
    cells: Mapping[str, str]
    fault: str | None = None


@dataclass(frozen=True, eq=False)
class _Header:
    line: _Line
    delimiter: str
    headings: list[str]
    columns: list[str]
    preamble: list[str] = field(default_factory=list)

    def cells(self, line: str) -> list[str]:
        cells = split_cells(line, self.delimiter)
        if self.delimiter == " " and len(cells) == len(self.columns) + 1:
            # A date and its time of day, under one heading.
            cells = split_cells(re.sub(r"(?<=\d) (?=\d\d?:\d\d)", "T", line, count=1), " ")
        # With spaces as the delimiter, a missing cell would shift all those after it.
        if any(cells[len(self.columns) :]) or (self.delimiter == " " and any(self.columns[len(cells) :])):
            hint = "; between commas, a decimal comma needs quotes" if self.delimiter == "," else ""
            raise InputError(f"the row has {len(cells)} cells but the header has {len(self.columns)}{hint}")
        return cells

    def fits(self, line: str) -> bool:
        try:
            return len(self.cells(line)) > 1
        except InputError:
            return False


class Table:
    """`columns` are keys as `heading_key` makes them. Its rows are read once, before the next table is asked for."""

    def __init__(self, header: _Header, lines: Iterator[_Line], source: str) -> None:
        self.columns = header.columns
        self.preamble = header.preamble
        self.delimiter = header.delimiter
        self._header = header
        self._lines = lines
        self._source = source

    def rows(self, fields: Mapping[str, str], large: Collection[str] = ()) -> Iterator[Row]:
        """`fields` gives the key of each name's column. In the `large` ones, 1,234 may be above a thousand."""
        places = [(name, self._place(key)) for name, key in fields.items()]
        rows = (self._row(line, places) for line in self._lines)
        sample = list(islice(rows, _SAMPLED_ROWS))
        marks = {
            match[1]
            for row in sample
            for name, cell in row.cells.items()
            if (match := _DECIMAL.fullmatch(cell[:40])) and not (name in large and _MAYBE_GROUPED.fullmatch(cell))
        }
        for row in chain(sample, rows):
            for name in row.cells.keys() & large if len(marks) == 1 else ():
                if (match := _MAYBE_GROUPED.fullmatch(row.cells[name])) and match[1] not in marks:
                    doubt = f"{name} is {match[0]!r}, where {match[1]!r} may mark decimals or thousands"
                    row = row._replace(fault=f"{doubt}; save it without a thousands separator")
            yield row

    def warn_of_unknown_units(self, wanted: Collection[str]) -> None:
        """For a column that would have one of these keys, but for its unit."""
        for heading, key in zip(self._header.headings, self.columns, strict=True):
            if column_key(re.split(r"[(\[]", heading)[0]) in wanted and key not in wanted:
                message = "%s: line %d: the column %s is passed over, since its unit is not known"
                logging.getLogger(__name__).warning(message, self._source, self._header.line[0], quoted(heading))

    def _place(self, key: str) -> int:
        places = [place for place, own in enumerate(self.columns) if own == key]
        # VizieR puts a `_RAJ2000` that it has computed beside a catalogue's own `RAJ2000`.
        places = [place for place in places if not self._header.headings[place].startswith("_")] or places
        if len(places) > 1:
            raise InputError(
                f"{self._source}: line {self._header.line[0]}: two columns are both named {key!r}; remove or rename one"
            )
        return places[0]

    def _row(self, line: _Line, places: list[tuple[str, int]]) -> Row:
        try:
            cells = self._header.cells(line[1])
        except InputError as error:
            return Row(line[0], {}, str(error))
        count = len(cells)
        return Row(
            line[0], {name: cells[at] for name, at in places if at < count and cells[at].lower() not in _MISSING}
        )


def find_tables(text: str, source: str, is_header: _IsHeader) -> Iterator[Table]:
    """The table under each line, a `#` comment too, whose keys satisfy `is_header`. Joined files have several."""
    for header, group in groupby(_headed_lines(text, is_header), key=lambda pair: pair[0]):
        if not is_header(header.columns):
            raise InputError(
                f"{source}: line {header.line[0]}: the row under this header holds no numbers and no known units; "
                "remove it"
            )
        yield Table(header, (line for _, line in group if line), source)


def converted(rows: Iterable[Row], source: str, convert: Callable[[Mapping[str, str]], _Value]) -> Iterator[_Value]:
    """Any unreadable row is an error that names its line."""
    for row in rows:
        try:
            if row.fault:
                raise InputError(row.fault)
            value = convert(row.cells)
        except InputError as error:
            raise InputError(f"{source}: line {row.line}: {error}. Mend or remove that row") from None
        yield value


def no_header(text: str, source: str, needs: str) -> InputError:
    refuse_if_hollow(text, source)
    lines = [line for line in first_lines(text) if line.strip(_DELIMITERS)]
    first_row = next((n for n, line in enumerate(lines) if _TWO_NUMBERS.match(line) and not _COMMENT.match(line)), 0)
    seen = f"; the line above the numbers is {quoted(lines[first_row - 1])}" if first_row else ""
    return InputError(f"{source}: found no header row; {needs}{seen}")


def _headed_lines(text: str, is_header: _IsHeader) -> Iterator[tuple[_Header, _Line | None]]:
    """Lines of words wait for the next line of numbers, which shows whether they were a title, a header or rows."""
    header: _Header | None = None
    words: list[_Line] = []
    options: list[_Header] = []
    for line in chain(_lines(text), [(0, "")]):
        number, content = line
        is_words = bool(number) and not (_TWO_NUMBERS.match(content) and not _COMMENT.match(content))
        if number and (is_words or header is None or content == header.line[1]):
            option = _as_header(line, is_header)
            options += [option] if option else []
            if is_words or option or not options:
                words.append(line)
                if len(words) < MAX_TITLE_LINES:
                    continue
                number = 0
                content = ""
        if options and (best := _best(options, content, header)):
            place = words.index(best.line)
            header = replace(best, preamble=[bare_line(own) for _, own in words[:place]])
            words = [own for own in words[place + 1 :] if not _COMMENT.match(own[1]) and own[1] != best.line[1]]
            if words and not _ONE_NUMBER.search(words[0][1]) and header.fits(words[0][1]):
                header = _with_units(header, header.cells(words.pop(0)[1]))
            yield header, None
        if header is None:
            return
        if words:
            yield from ((header, own) for own in words if not _COMMENT.match(own[1]))
            words = []
            options = []
        options.clear()
        if number:
            yield header, line


def _best(options: list[_Header], row: str, current: _Header | None) -> _Header | None:
    """A title or a comment may hold the same words as a header, but seldom fits the row below."""

    def merit(option: _Header) -> tuple[bool, bool, bool, int]:
        return option.fits(row), option.delimiter != " ", not _COMMENT.match(option.line[1]), option.line[0]

    best = max(options, key=merit)
    is_remark = (
        current and _COMMENT.match(best.line[1]) and not (best.fits(row) and best.delimiter == current.delimiter)
    )
    return None if is_remark else best


def _as_header(line: _Line, is_header: _IsHeader) -> _Header | None:
    content = re.sub(r'^\s*("?)[# ]*', r"\1", line[1]) if _COMMENT.match(line[1]) else line[1]
    for delimiter in _DELIMITERS:
        try:
            headings = split_cells(
                content.replace(" (", "(").replace(" [", "[") if delimiter == " " else content, delimiter
            )
        except InputError:
            continue
        if not 1 < len(headings) <= MAX_COLUMNS or (delimiter == " " and _PROSE.intersection(headings)):
            continue
        if is_header(columns := list(map(heading_key, headings))):
            return _Header(line, delimiter, headings, columns)
    return None


def _with_units(header: _Header, units: list[str]) -> _Header:
    pairs = list(zip(header.headings, chain(units, [""] * len(header.headings)), strict=False))
    headings = [f"{heading} ({unit})" if unit else heading for heading, unit in pairs]
    return replace(header, headings=headings, columns=[heading_key(*pair) for pair in pairs])


def _lines(text: str) -> Iterator[_Line]:
    """Without blank rows and rules. A quoted cell may run over several lines, which then count as one."""
    lines = text.split("\n")
    resume = 0
    for index, line in enumerate(lines):
        if index < resume or not line.strip(_DELIMITERS + '"-=:'):
            continue
        if line.count('"') % 2 and re.search(r'(^|[,;\t|])"[^"]*$', line.replace('""', "")) and line[0] != "#":
            ahead = lines[index + 1 : index + _MOST_LINES_IN_A_ROW]
            count = next((count for count, own in enumerate(ahead, start=1) if own.count('"') % 2), 0)
            # Only a quote at the end of a cell closes it; two stray ones must not swallow the rows between.
            if count and re.match(r'[^"]*"($|[,;\t|])', ahead[count - 1].replace('""', "")):
                line = " ".join([line, *ahead[:count]])
                resume = index + 1 + count
        yield index + 1, line


def split_cells(line: str, delimiter: str) -> list[str]:
    if len(line) > MAX_ROW_CHARACTERS:
        raise InputError(f"the row is longer than the limit of {MAX_ROW_CHARACTERS:,} characters")
    if '"' not in line:
        return line.split() if delimiter == " " else [cell.strip() for cell in line.split(delimiter)]
    try:
        line = " ".join(line.split()) if delimiter == " " else line
        cells = next(csv.reader([line + "\n"], delimiter=delimiter, skipinitialspace=True))
    except csv.Error as error:
        raise InputError(str(error)) from None
    if cells[-1].endswith("\n"):
        raise InputError("a quote is opened and never closed")
    return [cell.strip() for cell in cells]
