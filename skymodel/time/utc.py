"""UTC as text.

The standard library's `datetime` cannot hold a leap second, so it serves only down to the minute, and the seconds are
counted in TAI.
"""

import re
from datetime import UTC, datetime, timedelta

import numpy as np
from numpy.typing import ArrayLike

from skymodel.errors import InputError
from skymodel.time.scales import leap_seconds, posix_from_tai, tai_from_posix

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)
_YEARS = range(1957, 2200)  # from the first satellite on; any other year is taken for a mistake
_MONTHS = "january february march april may june july august september october november december".split()  # noqa: SIM905
_DATES = (
    r"(?P<year>\d{4})[-/.](?P<month>\d\d?)[-/.](?P<day>\d\d?)",  # 2026-02-21
    r"(?P<year>\d{4})[-/](?P<day_of_year>\d{3})",  # 2026-052
    r"(?P<year>\d{4})[-/ ](?P<month>[a-z]{3,9})[-/ ](?P<day>\d\d?)",  # 2026 Feb 21
    r"(?P<day>\d\d?)\. ?(?P<month>\d\d?)\. ?(?P<year>\d{4})",  # 21.2.2026
    r"(?P<day>\d\d?)[-/ ](?P<month>[a-z]{3,9})[-/ ](?P<year>\d{4})",  # 21 Feb 2026
    r"(?P<month>[a-z]{3,9}) (?P<day>\d\d?),? (?P<year>\d{4})",  # February 21, 2026
    r"(?P<either>\d\d?)[-/](?P<other>\d\d?)[-/](?P<year>\d{4})",  # 21/2/2026 or 2/21/2026
)
# A time of day may follow any of those, as in T09:30:00.5 or 9:30:00 PM.
_CLOCK = r"(?:(?:[T_]|,? +)(?P<hour>\d\d?):(?P<minute>\d\d)(?::(?P<second>\d\d(?:[.,]\d*)?))?(?: ?(?P<half>[AP]M))?)?"
# The basic format of ISO 8601, as in 20260221T093000.
_BASIC = r"(?P<year>\d{4})(?P<month>\d\d)(?P<day>\d\d)T(?P<hour>\d\d)(?P<minute>\d\d)(?P<second>\d\d(?:[.,]\d*)?)?"
# A zone may come last, as in Z, UTC or +01:00.
_ZONE = r" ?(?:Z|UTC?|GMT)?(?:(?P<sign>[+-])(?P<offset_hours>[01]\d)(?::?(?P<offset_minutes>[0-5]\d))?)?"
_PATTERNS = [date + _CLOCK for date in _DATES] + [_BASIC]
_FORMS = [re.compile(pattern + _ZONE, re.IGNORECASE | re.ASCII) for pattern in _PATTERNS]
_REMEDY = "write it year first, as in 2026-02-11T09:30:00Z"


def parse_utc(text: str) -> float:
    """Read a time as `tai_s`, TAI seconds since 1970.

    >>> parse_utc("2017-01-01T00:00:00Z") - parse_utc("2016-12-31T23:59:59Z")
    2.0

    Args:
        text: A time in ISO 8601, or in a local form that can mean only one thing. No zone means UTC.

    Raises:
        InputError: If it is not a time, or is ambiguous.
    """
    match = _match_form(text)
    parts = match.groupdict("")
    try:
        minute_posix_s = (_start_of_minute(parts) - _EPOCH).total_seconds()
        is_year_first = match.start("year") == 0
        if not is_year_first and not parts["second"]:
            raise ValueError(f"it has no seconds, which a spreadsheet drops from dates in this form; {_REMEDY}")
    except ValueError as error:
        raise InputError(f"{text!r} is not a time: {error}") from None

    second = float((parts["second"] or "0").replace(",", "."))
    start_tai_s, end_tai_s = tai_from_posix([minute_posix_s, minute_posix_s + 60])
    # The minute's very end is allowed, since programs that round 59.9996 print a second of exactly 60.
    if second > end_tai_s - start_tai_s:
        raise InputError(f"{text!r} is not a time: that minute has no second {match['second']}")
    return float(start_tai_s + second)


def _match_form(text: str) -> re.Match[str]:
    for form in _FORMS:
        match = form.fullmatch(text.strip())
        if match:
            return match
    raise InputError(f"{text!r:.80} is not a time; {_REMEDY}")


def _start_of_minute(parts: dict[str, str]) -> datetime:
    """The UTC minute that the groups of a matched form name. Raises `ValueError` if there is no such minute."""
    year = int(parts["year"])
    hour = int(parts["hour"] or 0)
    half = parts.get("half", "").upper()
    if year not in _YEARS:
        raise ValueError(f"the year must be from {_YEARS[0]} to {_YEARS[-1]}")
    if hour > (12 if half == "AM" else 23):
        raise ValueError(f"there is no hour {hour} {half}".rstrip())
    if half:
        hour = hour % 12 + (12 if half == "PM" else 0)

    # A form with a day of the year has no month or day, and counts on from 1 January.
    month, day = _month_and_day(parts)
    moment = datetime(year, month, day, hour, int(parts["minute"] or 0), tzinfo=UTC)
    moment += timedelta(days=int(parts.get("day_of_year", 1)) - 1)
    if moment.year != year:
        raise ValueError(f"{year} has no day {parts['day_of_year']}")

    offset = timedelta(hours=int(parts["offset_hours"] or 0), minutes=int(parts["offset_minutes"] or 0))
    return moment + offset if parts["sign"] == "-" else moment - offset


def _month_and_day(parts: dict[str, str]) -> tuple[int, int]:
    if "either" in parts:
        # The order does not matter if one number is too large for a month, or the two are equal.
        month, day = sorted((int(parts["either"]), int(parts["other"])))
        if day <= 12 and month != day:
            raise ValueError(f"the day and the month could be either way round; {_REMEDY}")
        return month, day
    name = parts.get("month", "1").lower()
    day = int(parts.get("day", 1))
    if name.isdigit():
        return int(name), day
    for month, full_name in enumerate(_MONTHS, start=1):
        if full_name.startswith(name):
            return month, day
    raise ValueError(f"{parts['month']} is no month in English; {_REMEDY}")


def format_utc(tai_s: float, decimals: int = 3) -> str:
    """Write `tai_s` as UTC in ISO 8601 with a `Z`, rounded to `decimals` of a second, which may be 0 to 6.

    >>> format_utc(parse_utc("2016-12-31T23:59:60.5Z"))
    '2016-12-31T23:59:60.500Z'
    """
    whole_tai_s = int(tai_s // 1)
    carry_s, fraction = divmod(round((tai_s - whole_tai_s) * 10**decimals), 10**decimals)
    whole_tai_s += carry_s

    # A leap second is the last one before a new offset starts. It is written as second 59 plus one.
    starts_posix_s, offset_s = leap_seconds()
    starts_tai_s = (starts_posix_s + offset_s)[1:]
    is_leap = bool((starts_tai_s == whole_tai_s + 1).any())
    moment = _EPOCH + timedelta(seconds=int(posix_from_tai(whole_tai_s)) - is_leap)
    text = f"{moment:%Y-%m-%dT%H:%M}:{moment.second + is_leap:02d}"
    return f"{text}.{fraction:0{decimals}d}Z" if decimals else f"{text}Z"


def format_utc_all(tai_s: ArrayLike) -> list[str]:
    """`format_utc` to the millisecond, for a great many times `tai_s` of shape (n,).

    >>> format_utc_all(parse_utc("2016-12-31T23:59:59.9996Z") + np.arange(2))
    ['2016-12-31T23:59:60.000Z', '2017-01-01T00:00:00.000Z']
    """
    times_tai_s = np.asarray(tai_s, float)
    whole_s, fraction = np.divmod(posix_from_tai(times_tai_s), 1)
    milliseconds = whole_s.astype(np.int64) * 1000 + np.rint(fraction * 1000).astype(np.int64)
    texts: list[str] = np.datetime_as_string(milliseconds.astype("datetime64[ms]"), timezone="UTC").tolist()

    # NumPy knows no leap seconds. Around one, four seconds of TAI are only three of POSIX time.
    is_near_leap = posix_from_tai(times_tai_s + 2) - posix_from_tai(times_tai_s - 2) < 3.5
    for row in np.flatnonzero(is_near_leap):
        texts[row] = format_utc(times_tai_s[row])
    return texts
