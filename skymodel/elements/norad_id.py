"""Catalogue numbers."""

import re

from skymodel.errors import InputError

_ALPHA5_LETTERS = "ABCDEFGHJKLMNPQRSTUVWXYZ"  # no I or O, which read as digits


def parse_norad_id(value: str | int) -> int:
    """Read up to nine digits, or the Alpha-5 form.

    >>> parse_norad_id("T0000")
    270000
    """
    text = str(value).strip().upper()
    if match := re.fullmatch(r"\+?0*([0-9]{1,9})(?:[.,]0+)?", text):
        return int(match[1])
    # NumPy saves a whole table in this form. With fewer digits than it takes, a spreadsheet has rounded it.
    if (match := re.fullmatch(r"([1-9])\.([0-9]{8,20})E\+0([0-8])", text)) and not match[2][int(match[3]) :].strip("0"):
        return int(match[1] + match[2][: int(match[3])])
    if re.fullmatch(f"[{_ALPHA5_LETTERS}][0-9]{{4}}", text):
        return (10 + _ALPHA5_LETTERS.index(text[0])) * 10000 + int(text[1:])
    raise InputError(f"{value!r:.60} is not a catalogue number; give up to nine digits, or Alpha-5 such as T0000")


def five_characters(norad_id: int) -> str | None:
    """As fixed-column formats hold it; None if it is too large even for Alpha-5."""
    letter, digits = divmod(norad_id - 100000, 10000)
    if letter < 0:
        return f"{norad_id:05d}"
    return f"{_ALPHA5_LETTERS[letter]}{digits:04d}" if letter < len(_ALPHA5_LETTERS) else None
