"""The time of a table's row: a date and a time of day, together or apart, or a count of days or seconds."""

import re
from collections.abc import Collection, Mapping

from skymodel.errors import InputError
from skymodel.files.cells import parse_number, quoted
from skymodel.files.headings import first_of, spellings
from skymodel.time.scales import tai_from_posix, tai_from_utc_jd, tai_from_utc_mjd
from skymodel.time.utc import parse_utc

_IN_UTC = ("utc", "ut", "gmt", "")
# Earlier headings win when a table has several.
_TIME_HEADINGS = (
    *spellings("time utc ut utctime uttime datetime timestamp timeobs obstime midtime dateavg epoch", _IN_UTC),
    *spellings("jd juliandate julianday timejd jdmid mjd modifiedjuliandate timemjd mjdobs mjdmid", _IN_UTC),
    *spellings("unix unixtime posix posixtime timeunix", ("", "s")),
)
_DATE_HEADINGS = tuple(spellings("date dateobs obsdate utcdate utdate", _IN_UTC))

# A bare number is told to be a Julian date, a modified one or POSIX seconds by its size. The first two ranges run
# from 1957, the year of the first satellite, to about 2187, and the third from 1973 to 2191.
_JD_RANGE = (2436000, 2520000)
_MJD_RANGE = (36000, 120000)
_POSIX_RANGE_S = (1e8, 7e9)
# As a spreadsheet's day number this is in 2041, so any smaller count could be a spreadsheet's date.
_MJD_OF_2000 = 51544

_COUNT = re.compile(r"[0-9][0-9.,' ]*([eE]\+?[0-9]+)?")
_TIME_OF_DAY = re.compile(r"\d\d?:\d\d")
_DOTTED_DATE = re.compile(r"\d+\.\d\d?\.\d+")  # as in 13.02.2026
_ROUNDED_COUNT = re.compile(r"\d[.,]?\d{0,5}[eE].*")  # as in 2.46E+06


def time_columns(keys: Collection[str]) -> dict[str, str]:
    """Map the fields `time` and `date` to their columns among a table's `keys`, leaving out any that it lacks."""
    found = {"time": first_of(keys, _TIME_HEADINGS), "date": first_of(keys, _DATE_HEADINGS)}
    return {field: key for field, key in found.items() if key}


def time_tai_s(cells: Mapping[str, str], heading: str = "time") -> float:
    """Read the instant of one row.

    Args:
        cells: The row's `time` and `date`, either of which may be missing.
        heading: The key of the `time` column, which says what a bare number counts where its size does not.

    Raises:
        InputError: If the time is missing, incomplete or ambiguous.
    """
    text = cells.get("time") or cells.get("date")
    if text is None:
        raise InputError("the time is missing")
    if _TIME_OF_DAY.match(text):
        if "date" not in cells:
            raise InputError(f"the time {quoted(text)} has no date; write it as in 2026-02-11T09:30:00Z")
        # A spreadsheet may show a date with a time of midnight.
        day = re.sub(r"[T ]0?0:00(:00)?$", "", cells["date"])
        return parse_utc(f"{day} {text}")
    if _COUNT.fullmatch(text) and not _DOTTED_DATE.fullmatch(text):
        return _from_count(text, heading)
    tai_s = parse_utc(text)
    if "time" not in cells and not re.search(r":|\dT\d", text):
        raise InputError(f"the date {text!r} has no time of day; give it in UTC, in a column headed `time`")
    return tai_s


def _from_count(text: str, heading: str) -> float:
    """Read a time that is a Julian date, a modified Julian date or POSIX seconds, all in UTC."""
    count = parse_number(text, "the time")
    is_mjd = "mjd" in heading or "modified" in heading
    if _ROUNDED_COUNT.fullmatch(text):
        raise InputError(f"the time {text!r} has been rounded by a spreadsheet; show all its digits and save it again")
    if _is_within(count, _JD_RANGE):
        return tai_from_utc_jd(count)
    if _is_within(count, _MJD_RANGE):
        if not is_mjd and ("jd" in heading or "julian" in heading):
            raise InputError(
                f"the Julian date {text!r} may have lost 2400000 or 2400000.5; write it whole, or head the column `mjd`"
            )
        if not is_mjd and count < _MJD_OF_2000:
            raise InputError(
                f"the time {text!r} may be a spreadsheet's day number or a modified Julian date; write it as in "
                "2026-02-11T09:30:00Z, or head the column `mjd`"
            )
        return tai_from_utc_mjd(count)
    if _is_within(count, _POSIX_RANGE_S):
        if "unix" not in heading and "posix" not in heading:
            raise InputError(f"the time {text!r} may count from any epoch; if from 1970, head the column `unix_time`")
        return float(tai_from_posix(count))
    raise InputError(f"the time {quoted(text)} is neither ISO 8601 nor a Julian or modified Julian date")


def _is_within(count: float, bounds: tuple[float, float]) -> bool:
    low, high = bounds
    return low < count < high
