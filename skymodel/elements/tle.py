"""Two-line element sets, with or without name lines."""

import calendar
import re
from collections.abc import Iterator

from skymodel.constants import DAY_S
from skymodel.elements.element_set import ElementSet, Rejection
from skymodel.elements.norad_id import parse_norad_id
from skymodel.errors import InputError
from skymodel.files.cells import parse_number
from skymodel.files.text import bare_line, first_lines
from skymodel.time.scales import tai_from_posix

_LINE_LENGTH = 69
_LONGEST_NAME = 40
_ELEMENT_LINE = re.compile(r"[12] +[0-9A-Z]?[0-9]{1,5}[A-Z ] ")
_PACKED_NUMBER = re.compile(r"([ +-])([ 0-9]{5})([ +0-9-])([0-9])")


def has_tle_lines(text: str) -> bool:
    return any(_line_kind(bare_line(line)) for line in first_lines(text))


def parse_tle(text: str, source: str) -> Iterator[ElementSet | Rejection]:
    """Each set in the text, or why it was rejected. Blank lines and `#` comments are passed over."""
    numbered = ((number, bare_line(line)) for number, line in enumerate(text.split("\n"), start=1))
    lines = [(number, line) for number, line in numbered if line and not line.startswith("#")]
    kinds = [*(_line_kind(line) for _, line in lines), None]
    # Words set apart above several sets that have no names are a title.
    if kinds.count("1") > 1 and None not in kinds[(first := kinds.index("1")) : -1] and first:
        is_apart = lines[first][0] - lines[first - 1][0] > lines[first + 1][0] - lines[first][0]
        if is_apart or len(lines[first - 1][1]) > _LONGEST_NAME:
            lines = lines[first:]
            kinds = kinds[first:]
    for index, (number, _) in enumerate(lines):
        if kinds[index] == "1" and kinds[index + 1] == "2":
            name = lines[index - 1][1] if index and not kinds[index - 1] else ""
            yield _parse_pair(name, lines[index], lines[index + 1], source)
        elif kinds[index] == "1":
            yield Rejection(source, number, "line 1 of a set is not followed by its line 2")
        elif kinds[index] == "2" and kinds[index - 1] != "1":
            yield Rejection(source, number, "line 2 of a set does not follow a line 1")


def _line_kind(line: str) -> str | None:
    is_element_line = line[:2] in ("1 ", "2 ") and (len(line) > _LONGEST_NAME or _ELEMENT_LINE.match(line))
    return line[0] if is_element_line else None


def _parse_pair(name: str, first: tuple[int, str], second: tuple[int, str], source: str) -> ElementSet | Rejection:
    number, line = first
    try:
        _check_line(line)
        norad_id = parse_norad_id(line[2:7])
        epoch_tai_s = _epoch_tai_s(line[18:32])
        mean_motion_dot = parse_number(line[33:43].strip() or "0", "the mean motion's derivative")
        mean_motion_ddot = _packed_number(line[44:52], "the mean motion's second derivative")
        bstar = _packed_number(line[53:61], "the drag term")
        designator = _designator(line[9:17].strip())
        if line[62] == "4":
            raise InputError("these are SGP4-XP elements, which SGP4 cannot propagate; fetch ordinary ones")
        number, line = second
        _check_line(line)
        if parse_norad_id(line[2:7]) != norad_id:
            raise InputError(f"line 2 is for object {line[2:7].strip()} but line 1 is for {norad_id}")
        return ElementSet(
            norad_id=norad_id,
            epoch_tai_s=epoch_tai_s,
            inclination_deg=parse_number(line[8:16], "the inclination"),
            ascending_node_deg=parse_number(line[17:25], "the ascending node"),
            eccentricity=parse_number("." + line[26:33].replace(" ", "0"), "the eccentricity"),
            argument_of_perigee_deg=parse_number(line[34:42], "the argument of perigee"),
            mean_anomaly_deg=parse_number(line[43:51], "the mean anomaly"),
            mean_motion_rev_day=parse_number(line[52:63], "the mean motion"),
            bstar_per_earth_radius=bstar,
            mean_motion_dot_rev_day2=mean_motion_dot,
            mean_motion_ddot_rev_day3=mean_motion_ddot,
            name=name.removeprefix("0 ").strip() or None,
            international_designator=designator,
        )
    except InputError as error:
        return Rejection(source, number, str(error))


def _check_line(line: str) -> None:
    if len(line) < _LINE_LENGTH:
        raise InputError(f"the line has {len(line)} characters, not 69: it is cut short or has lost spaces")
    point_columns, blank_columns = ((23,), (8, 17, 32, 43)) if line[0] == "1" else ((11, 20, 37, 46, 54), (7,))
    if any(line[column] != "." for column in point_columns) or any(line[i] != " " for i in blank_columns):
        raise InputError("the fields are not in their columns; copy the line again with its spaces")
    body = line[: _LINE_LENGTH - 1]
    checksum = (sum(digit * body.count(str(digit)) for digit in range(1, 10)) + body.count("-")) % 10
    if line[_LINE_LENGTH - 1] != str(checksum):
        raise InputError(f"the checksum is {line[_LINE_LENGTH - 1]} but the line adds up to {checksum}")


def _full_year(two_digits: str) -> int:
    return 1957 + (int(two_digits) - 57) % 100


def _epoch_tai_s(field: str) -> float:
    day = parse_number(field[2:], "the epoch's day")
    if not re.fullmatch("[ 0-9][0-9]", field[:2]) or not 0 <= day < 368:
        raise InputError(f"the epoch {field!r} is not a two-digit year and a day of that year")
    new_year_posix_s = calendar.timegm((_full_year(field[:2]), 1, 1, 0, 0, 0))
    return float(tai_from_posix(new_year_posix_s + (day - 1) * DAY_S))


def _designator(field: str) -> str | None:
    match = re.fullmatch(r"([0-9]{2})([0-9]{3}) *([A-Z]*)", field)
    return f"{_full_year(match[1])}-{match[2]}{match[3]}" if match else field or None


def _packed_number(field: str, name: str) -> float:
    """`-11606-4` is -0.11606e-4. Exponents of -10 and below leave no room for their sign."""
    if not field.strip():
        return 0.0
    if match := _PACKED_NUMBER.fullmatch(field):
        sign, digits, lead, exponent = match.groups()
        lead = f"-{lead}" if lead in "123456789" else lead.strip()
        return float(f"{sign.strip()}.{digits.replace(' ', '0')}e{lead}{exponent}")
    if match := re.fullmatch(r"([0-9]{5})(-[0-9]{2})", field):
        return float(f".{match[1]}e{match[2]}")
    raise InputError(f"{name} is {field!r}, which is not a number in the form -11606-4")
