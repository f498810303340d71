"""Numbers and angles, as they are typed and as spreadsheets show them."""

import math
import re

from skymodel.errors import InputError

# Full-width forms, and the dashes that word processors put for a minus.
_TYPED = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)} | dict.fromkeys(range(0x2010, 0x2015), ord("-"))
_GROUPED = re.compile(r"([+-]?[1-9]\d{0,2}([,.' \u2019])\d{3}(?:\2\d{3})*)(?:(?!\2)[.,](\d+))?")
_PART = r"(\d{1,2}(?:[.,]\d*)?)"
# A last S is south, unless letters mark the other fields.
_SEXAGESIMAL = re.compile(
    rf"([+-]?) *(\d{{1,3}})[ :hd°]+{_PART}"
    rf"(?:(?:( ?m ?)|[ :'\u2032]+){_PART}(?(4)s?|(?-i:s?)))?[m\"'\u2032\u2033]* *([NSEW]?)",
    re.IGNORECASE,
)
DEGREES_PER = {"": 1.0, "deg": 1.0, "degrees": 1.0, "rad": math.degrees(1), "h": 15.0, "hr": 15.0, "hours": 15.0}


def parse_number(text: str, name: str) -> float:
    """A finite number, with a decimal point or a decimal comma. A single mark is the decimal one.

    >>> [parse_number(text, "it") for text in ("1,5", "2,461,082.75", "1.234,5", "1 234")]
    [1.5, 2461082.75, 1234.5, 1234.0]
    """
    try:
        number = float(text)
    except ValueError:
        number = _typed_number(text.translate(_TYPED).strip())
    if not math.isfinite(number) or "_" in text:
        raise InputError(f"{name} is {quoted(text)}, which is not a number")
    return number


def _typed_number(text: str) -> float:
    try:
        return float(text.replace(",", "."))
    except ValueError:
        grouped = _GROUPED.fullmatch(text)
        return float(f"{grouped[1].replace(grouped[2], '')}.{grouped[3] or 0}") if grouped else math.nan


def quoted(text: str) -> str:
    return repr(text if len(text) <= 60 else text[:57] + "...")


def sexagesimal(text: str) -> float | None:
    """In whatever unit its first field has; None if it is not written so."""
    if (match := _SEXAGESIMAL.fullmatch(text.translate(_TYPED))) is None:
        return None
    sign, whole, first, _, second, side = match.groups()
    minutes = _typed_number(first)
    seconds = _typed_number(second or "0")
    size = int(whole) + minutes / 60 + seconds / 3600
    # Programs that round 59.996 print exactly 60.
    return None if max(minutes, seconds) > 60 else -size if sign == "-" or side.upper() in ("S", "W") else size


def parse_angle_deg(text: str, name: str, unit: str = "", is_right_ascension: bool = False) -> float:
    """Decimal in `unit`, a key of `DEGREES_PER`, or sexagesimal, in which a right ascension is in hours."""
    try:
        return parse_number(text.removesuffix("°"), name) * DEGREES_PER[unit]
    except InputError:
        if (size := sexagesimal(text)) is None:
            raise
    if not is_right_ascension or re.search("[d°]", text):
        return size
    if "h" not in text and unit.startswith("deg"):
        raise InputError(f"{name} is {text!r} under a heading in degrees, so it may be hours or degrees; head it `ra`")
    return 15 * size
