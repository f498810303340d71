"""Reads two-line element sets, with or without name lines.

The `sgp4` library's fast reader checks neither columns nor checksums. This one checks both, and reports a bad set
with its line number while the rest of the file loads.
"""

import calendar
import re
from collections.abc import Iterator
from typing import NamedTuple

from skymodel.constants import DAY_S
from skymodel.elements.element_set import ElementSet, Rejection
from skymodel.elements.norad_id import parse_norad_id
from skymodel.errors import InputError
from skymodel.files.cells import parse_number
from skymodel.files.text import bare_line, first_lines
from skymodel.time.scales import tai_from_posix

_LINE_LENGTH = 69
_MAX_NAME_LENGTH = 40  # a longer line is a title or an element line, and not an object's name
_FIRST_YEAR = 1957  # two-digit years run from the first launch to 2056
_ELEMENT_LINE = re.compile(r"[12] +[0-9A-Z]?[0-9]{1,5}[A-Z ] ")
_PACKED_NUMBER = re.compile(r"([ +-])([ 0-9]{5})([ +0-9-])([0-9])")

# The columns of both lines, counted from 0.
_NORAD_ID = slice(2, 7)
_CHECKSUM = _LINE_LENGTH - 1
# Line 1.
_DESIGNATOR = slice(9, 17)
_EPOCH = slice(18, 32)
_MEAN_MOTION_DOT = slice(33, 43)
_MEAN_MOTION_DDOT = slice(44, 52)
_BSTAR = slice(53, 61)
_EPHEMERIS_TYPE = 62
# Line 2.
_INCLINATION = slice(8, 16)
_ASCENDING_NODE = slice(17, 25)
_ECCENTRICITY = slice(26, 33)
_ARGUMENT_OF_PERIGEE = slice(34, 42)
_MEAN_ANOMALY = slice(43, 51)
_MEAN_MOTION = slice(52, 63)
# For each line, columns whose content is fixed. They show a shift, to which the checksum is blind.
_DECIMAL_POINT_COLUMNS = {"1": (23,), "2": (11, 20, 37, 46, 54)}
_BLANK_COLUMNS = {"1": (8, 17, 32, 43), "2": (7,)}


class _Line(NamedTuple):
    """A line of the file, with its number from 1."""

    number: int
    text: str


def has_tle_lines(text: str) -> bool:
    """Return whether a line near the start of `text` looks like line 1 or line 2 of a set."""
    return any(_line_kind(bare_line(line)) for line in first_lines(text))


def parse_tle(text: str, source: str) -> Iterator[ElementSet | Rejection]:
    """Yield each set in a text, or the reason why it was rejected.

    Args:
        text: TLEs or 3LEs. Blank lines and `#` comments are skipped.
        source: The name of the file, for the rejections.
    """
    numbered = enumerate(map(bare_line, text.split("\n")), start=1)
    lines = [_Line(number, line) for number, line in numbered if line and not line.startswith("#")]
    # The extra None stands both after the last line and, as index -1, before the first.
    kinds = [*(_line_kind(line.text) for line in lines), None]
    title_length = _title_length(lines, kinds)
    lines = lines[title_length:]
    kinds = kinds[title_length:]

    for index, line in enumerate(lines):
        if kinds[index] == "1" and kinds[index + 1] == "2":
            has_name = index > 0 and not kinds[index - 1]
            name = lines[index - 1].text if has_name else ""
            yield _parse_pair(name, line, lines[index + 1], source)
        elif kinds[index] == "1":
            yield Rejection(source, line.number, "line 1 of a set is not followed by its line 2")
        elif kinds[index] == "2" and kinds[index - 1] != "1":
            yield Rejection(source, line.number, "line 2 of a set does not follow a line 1")


def _title_length(lines: list[_Line], kinds: list[str | None]) -> int:
    """Count the leading lines that are a title, and so must not be taken for the first object's name.

    Words above several sets that have no names are a title if they are set apart, or too long for a name.
    """
    if kinds.count("1") <= 1:
        return 0
    first = kinds.index("1")
    has_later_names = None in kinds[first:-1]
    if has_later_names or first == 0:
        return 0
    gap_above = lines[first].number - lines[first - 1].number
    gap_below = lines[first + 1].number - lines[first].number
    is_title = gap_above > gap_below or len(lines[first - 1].text) > _MAX_NAME_LENGTH
    return first if is_title else 0


def _line_kind(line: str) -> str | None:
    """Return "1" or "2" for an element line, even a damaged one, and None for any other."""
    is_element_line = line[:2] in ("1 ", "2 ") and (len(line) > _MAX_NAME_LENGTH or _ELEMENT_LINE.match(line))
    return line[0] if is_element_line else None


def _parse_pair(name: str, first: _Line, second: _Line, source: str) -> ElementSet | Rejection:
    number, line = first  # a rejection names whichever line was being read
    try:
        _check_line(line)
        norad_id = parse_norad_id(line[_NORAD_ID])
        epoch_tai_s = _epoch_tai_s(line[_EPOCH])
        mean_motion_dot = parse_number(line[_MEAN_MOTION_DOT].strip() or "0", "the mean motion's derivative")
        mean_motion_ddot = _packed_number(line[_MEAN_MOTION_DDOT], "the mean motion's second derivative")
        bstar = _packed_number(line[_BSTAR], "the drag term")
        designator = _designator(line[_DESIGNATOR].strip())
        if line[_EPHEMERIS_TYPE] == "4":
            raise InputError("these are SGP4-XP elements, which SGP4 cannot propagate; fetch ordinary ones")

        number, line = second
        _check_line(line)
        if parse_norad_id(line[_NORAD_ID]) != norad_id:
            raise InputError(f"line 2 is for object {line[_NORAD_ID].strip()} but line 1 is for {norad_id}")
        return ElementSet(
            norad_id=norad_id,
            epoch_tai_s=epoch_tai_s,
            inclination_deg=parse_number(line[_INCLINATION], "the inclination"),
            ascending_node_deg=parse_number(line[_ASCENDING_NODE], "the ascending node"),
            eccentricity=parse_number("." + line[_ECCENTRICITY].replace(" ", "0"), "the eccentricity"),
            argument_of_perigee_deg=parse_number(line[_ARGUMENT_OF_PERIGEE], "the argument of perigee"),
            mean_anomaly_deg=parse_number(line[_MEAN_ANOMALY], "the mean anomaly"),
            mean_motion_rev_day=parse_number(line[_MEAN_MOTION], "the mean motion"),
            bstar_per_earth_radius=bstar,
            mean_motion_dot_rev_day2=mean_motion_dot,
            mean_motion_ddot_rev_day3=mean_motion_ddot,
            name=name.removeprefix("0 ").strip() or None,
            international_designator=designator,
        )
    except InputError as error:
        return Rejection(source, number, str(error))


def _check_line(line: str) -> None:
    """Check the length, the alignment and the checksum of an element line."""
    if len(line) < _LINE_LENGTH:
        raise InputError(f"the line has {len(line)} characters, not 69: it is cut short or has lost spaces")

    kind = line[0]
    has_points = all(line[column] == "." for column in _DECIMAL_POINT_COLUMNS[kind])
    has_blanks = all(line[column] == " " for column in _BLANK_COLUMNS[kind])
    if not (has_points and has_blanks):
        raise InputError("the fields are not in their columns; copy the line again with its spaces")

    # The checksum is the sum of the digits, with 1 for each minus sign, modulo 10.
    body = line[:_CHECKSUM]
    digit_sum = sum(digit * body.count(str(digit)) for digit in range(1, 10))
    checksum = (digit_sum + body.count("-")) % 10
    if line[_CHECKSUM] != str(checksum):
        raise InputError(f"the checksum is {line[_CHECKSUM]} but the line adds up to {checksum}")


def _full_year(two_digits: str) -> int:
    return _FIRST_YEAR + (int(two_digits) - _FIRST_YEAR) % 100


def _epoch_tai_s(field: str) -> float:
    """Read YYDDD.DDDDDDDD, in which day 1.0 is the start of the year in UTC."""
    year = field[:2]
    day = parse_number(field[2:], "the epoch's day")
    if not re.fullmatch("[ 0-9][0-9]", year) or not 0 <= day < 368:
        raise InputError(f"the epoch {field!r} is not a two-digit year and a day of that year")
    new_year_posix_s = calendar.timegm((_full_year(year), 1, 1, 0, 0, 0))
    return float(tai_from_posix(new_year_posix_s + (day - 1) * DAY_S))


def _designator(field: str) -> str | None:
    """Expand `98067A` to `1998-067A`. Any other text is kept as it is."""
    match = re.fullmatch(r"([0-9]{2})([0-9]{3}) *([A-Z]*)", field)
    if match is None:
        return field or None
    year, launch, piece = match.groups()
    return f"{_full_year(year)}-{launch}{piece}"


def _packed_number(field: str, name: str) -> float:
    """Read a number with an implied decimal point and exponent, in which `-11606-4` is -0.11606e-4."""
    if not field.strip():
        return 0.0
    if match := _PACKED_NUMBER.fullmatch(field):
        sign, digits, exponent_lead, exponent_digit = match.groups()
        # Exponents of -10 and below leave no room for their sign.
        exponent_lead = f"-{exponent_lead}" if exponent_lead in "123456789" else exponent_lead.strip()
        return float(f"{sign.strip()}.{digits.replace(' ', '0')}e{exponent_lead}{exponent_digit}")
    # Other programs make room for such an exponent by dropping the mantissa's sign.
    if match := re.fullmatch(r"([0-9]{5})(-[0-9]{2})", field):
        return float(f".{match[1]}e{match[2]}")
    raise InputError(f"{name} is {field!r}, which is not a number in the form -11606-4")
