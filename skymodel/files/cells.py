"""Numbers and angles, as they are typed and as spreadsheets show them."""

import math
import re

from skymodel.errors import InputError

# Full-width forms, and the dashes that word processors put for a minus.
_FULL_WIDTH_TO_ASCII = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)}
_DASHES_TO_MINUS = dict.fromkeys(range(0x2010, 0x2015), ord("-"))
_TO_ASCII = _FULL_WIDTH_TO_ASCII | _DASHES_TO_MINUS
# A number with thousands separators. The groups are the whole part, its separator, and the decimals.
_GROUPED = re.compile(r"([+-]?[1-9]\d{0,2}([,.' \u2019])\d{3}(?:\2\d{3})*)(?:(?!\2)[.,](\d+))?")
_MAX_QUOTED_CHARACTERS = 60  # keeps an error message to about a line

_PART = r"(\d{1,2}(?:[.,]\d*)?)"
# The groups are the sign, the degrees or hours, the minutes, any `m` after them, the seconds, and the hemisphere.
# A last S is south, unless letters mark the other fields.
_SEXAGESIMAL = re.compile(
    rf"([+-]?) *(\d{{1,3}})[ :hd°]+{_PART}"
    rf"(?:(?:( ?m ?)|[ :'\u2032]+){_PART}(?(4)s?|(?-i:s?)))?[m\"'\u2032\u2033]* *([NSEW]?)",
    re.IGNORECASE,
)
# By the unit that ends a column's key.
DEGREES_PER = {"": 1.0, "deg": 1.0, "degrees": 1.0, "rad": math.degrees(1), "h": 15.0, "hr": 15.0, "hours": 15.0}


def parse_number(text: str, name: str) -> float:
    """Read a finite number, with a decimal point or a decimal comma. A single mark is the decimal one.

    Args:
        text: The number, which may have thousands separators.
        name: What to call it in the `InputError` if it is not a number.

    >>> [parse_number(text, "it") for text in ("1,5", "2,461,082.75", "1.234,5", "1 234")]
    [1.5, 2461082.75, 1234.5, 1234.0]
    """
    try:
        number = float(text)
    except ValueError:
        number = _localised_number(text.translate(_TO_ASCII).strip())
    if not math.isfinite(number) or "_" in text:  # Python alone would read 1_000
        raise InputError(f"{name} is {quoted(text)}, which is not a number")
    return number


def _localised_number(text: str) -> float:
    """Read a number with a decimal comma or thousands separators, or return NaN."""
    try:
        return float(text.replace(",", "."))
    except ValueError:
        grouped = _GROUPED.fullmatch(text)
    if grouped is None:
        return math.nan
    whole, separator, decimals = grouped.groups()
    return float(f"{whole.replace(separator, '')}.{decimals or 0}")


def quoted(text: str) -> str:
    """Quote `text` for an error message, shortening it if it is long."""
    if len(text) > _MAX_QUOTED_CHARACTERS:
        text = text[: _MAX_QUOTED_CHARACTERS - len("...")] + "..."
    return repr(text)


def sexagesimal(text: str) -> float | None:
    """Read a `text` such as `-12:30:45` or `12h30m45s`, in the unit of its first field, or return None if it is not.

    South and west are negative.
    """
    match = _SEXAGESIMAL.fullmatch(text.translate(_TO_ASCII))
    if match is None:
        return None
    sign, whole, minutes_text, _, seconds_text, hemisphere = match.groups()
    minutes = _localised_number(minutes_text)
    seconds = _localised_number(seconds_text or "0")
    if max(minutes, seconds) > 60:  # exactly 60 passes, since programs that round 59.996 print it
        return None
    size = int(whole) + minutes / 60 + seconds / 3600
    is_negative = sign == "-" or hemisphere.upper() in ("S", "W")
    return -size if is_negative else size


def parse_angle_deg(text: str, name: str, unit: str = "", is_right_ascension: bool = False) -> float:
    """Read a decimal or sexagesimal angle.

    Args:
        text: The angle.
        name: What to call it in errors.
        unit: The unit of a decimal angle, as a key of `DEGREES_PER`.
        is_right_ascension: Whether a sexagesimal angle is in hours, unless it is marked as degrees.

    Raises:
        InputError: If it is no angle, or could be either hours or degrees.
    """
    try:
        return parse_number(text.removesuffix("°"), name) * DEGREES_PER[unit]
    except InputError:
        size = sexagesimal(text)
        if size is None:
            raise
    if not is_right_ascension or re.search("[d°]", text):
        return size
    if "h" not in text and unit.startswith("deg"):
        raise InputError(f"{name} is {text!r} under a heading in degrees, so it may be hours or degrees; head it `ra`")
    return DEGREES_PER["h"] * size
