"""UTC as text."""

import re
from datetime import UTC, datetime, timedelta

import numpy as np
from numpy.typing import ArrayLike

from skymodel.errors import InputError
from skymodel.time.scales import leap_seconds, posix_from_tai, tai_from_posix

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_YEARS = range(1957, 2200)
_TIME = re.compile(
    r"(?P<year>\d{4})[-/](?:(?P<month>\d\d?)[-/](?P<day>\d\d?)|(?P<day_of_year>\d{3}))"
    r"(?:(?:T| +)(?P<hour>\d\d?):(?P<minute>\d\d)(?::(?P<second>\d\d(?:[.,]\d*)?))?(?: ?(?P<half>[AP]M))?)?"
    r" ?(?:Z|UTC?|GMT)?(?:(?P<sign>[+-])(?P<offset_hours>[01]\d)(?::?(?P<offset_minutes>[0-5]\d))?)?",
    re.IGNORECASE | re.ASCII,
)


def parse_utc(text: str) -> float:
    """Read an ISO 8601 time, by calendar date or day of year, as `tai_s`. No zone means UTC.

    >>> parse_utc("2017-01-01T00:00:00Z") - parse_utc("2016-12-31T23:59:59Z")
    2.0
    """
    match = _TIME.fullmatch(text.strip())
    if match is None:
        raise InputError(f"{text!r} is not a time; write it year first, as in 2026-02-11T09:30:00Z")
    try:
        minute_posix_s = (_start_of_minute(match) - _EPOCH).total_seconds()
    except ValueError as error:
        raise InputError(f"{text!r} is not a time: {error}") from None
    second = float((match["second"] or "0").replace(",", "."))
    start_tai_s, end_tai_s = tai_from_posix([minute_posix_s, minute_posix_s + 60])
    # Programs that round 59.9996 print a second of exactly 60.
    if second > end_tai_s - start_tai_s:
        raise InputError(f"{text!r} is not a time: that minute has no second {match['second']}")
    return float(start_tai_s + second)


def _start_of_minute(match: re.Match[str]) -> datetime:
    year, hour = int(match["year"]), int(match["hour"] or 0)
    if year not in _YEARS:
        raise ValueError(f"the year must be from {_YEARS[0]} to {_YEARS[-1]}")
    if match["half"]:
        hour = hour % 12 + (12 if match["half"].upper() == "PM" else 0)
    month, day = int(match["month"] or 1), int(match["day"] or 1)
    moment = datetime(year, month, day, hour, int(match["minute"] or 0), tzinfo=UTC)
    moment += timedelta(days=int(match["day_of_year"] or 1) - 1)
    if moment.year != year:
        raise ValueError(f"{year} has no day {match['day_of_year']}")
    offset = timedelta(hours=int(match["offset_hours"] or 0), minutes=int(match["offset_minutes"] or 0))
    return moment + offset if match["sign"] == "-" else moment - offset


def format_utc(tai_s: float, decimals: int = 3) -> str:
    """Write `tai_s` in ISO 8601 with a `Z`, to at most six decimals.

    >>> format_utc(parse_utc("2016-12-31T23:59:60.5Z"))
    '2016-12-31T23:59:60.500Z'
    """
    whole_tai_s = int(tai_s // 1)
    carry_s, fraction = divmod(round((tai_s - whole_tai_s) * 10**decimals), 10**decimals)
    whole_tai_s += carry_s
    starts_posix_s, offset_s = leap_seconds()
    is_leap = bool(((starts_posix_s + offset_s)[1:] == whole_tai_s + 1).any())
    moment = _EPOCH + timedelta(seconds=int(posix_from_tai(whole_tai_s)) - is_leap)
    text = f"{moment:%Y-%m-%dT%H:%M}:{moment.second + is_leap:02d}"
    return f"{text}.{fraction:0{decimals}d}Z" if decimals else f"{text}Z"


def format_utc_all(tai_s: ArrayLike) -> list[str]:
    """`format_utc` to the millisecond, for a great many times.

    >>> format_utc_all(parse_utc("2016-12-31T23:59:59.9996Z") + np.arange(2))
    ['2016-12-31T23:59:60.000Z', '2017-01-01T00:00:00.000Z']
    """
    times_tai_s = np.asarray(tai_s, float)
    whole_s, fraction = np.divmod(posix_from_tai(times_tai_s), 1)
    milliseconds = whole_s.astype(np.int64) * 1000 + np.rint(fraction * 1000).astype(np.int64)
    texts: list[str] = np.datetime_as_string(milliseconds.astype("datetime64[ms]"), timezone="UTC").tolist()
    for row in np.flatnonzero(posix_from_tai(times_tai_s + 2) - posix_from_tai(times_tai_s - 2) < 3.5):
        texts[row] = format_utc(times_tai_s[row])
    return texts
