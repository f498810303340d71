"""Catalogue numbers, in plain digits and in Alpha-5.

Alpha-5 fits numbers from 100000 to 339999 into five columns, by writing the first two digits as one letter.
"""

import re

from skymodel.errors import InputError

_ALPHA5_LETTERS = "ABCDEFGHJKLMNPQRSTUVWXYZ"  # no I or O, which read as digits
_FIRST_ALPHA5 = 100000  # A0000
_NUMBERS_PER_LETTER = 10000


def parse_norad_id(value: str | int) -> int:
    """Read a catalogue number from a `value` of up to nine digits, or in Alpha-5. Raises `InputError` otherwise.

    >>> parse_norad_id("T0000")
    270000
    """
    text = str(value).strip().upper()
    if match := re.fullmatch(r"\+?0*([0-9]{1,9})(?:[.,]0+)?", text):
        return int(match[1])

    # NumPy saves a whole table in scientific notation. With fewer than nine digits, a spreadsheet has rounded it.
    if match := re.fullmatch(r"([1-9])\.([0-9]{8,20})E\+0([0-8])", text):
        leading_digit, decimals, exponent = match.groups()
        fraction = decimals[int(exponent) :]
        if not fraction.strip("0"):
            return int(leading_digit + decimals[: int(exponent)])

    if re.fullmatch(f"[{_ALPHA5_LETTERS}][0-9]{{4}}", text):
        return _FIRST_ALPHA5 + _ALPHA5_LETTERS.index(text[0]) * _NUMBERS_PER_LETTER + int(text[1:])
    raise InputError(f"{value!r:.60} is not a catalogue number; give up to nine digits, or Alpha-5 such as T0000")


def five_characters(norad_id: int) -> str | None:
    """Write `norad_id` in the five columns of a TLE or an IOD line, or return None if even Alpha-5 cannot."""
    letter_index, digits = divmod(norad_id - _FIRST_ALPHA5, _NUMBERS_PER_LETTER)
    if letter_index < 0:
        return f"{norad_id:05d}"
    if letter_index >= len(_ALPHA5_LETTERS):
        return None
    return f"{_ALPHA5_LETTERS[letter_index]}{digits:04d}"
