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
_JD_RANGE = (2436000, 2520000)
_MJD_RANGE = (36000, 120000)
_POSIX_RANGE_S = (1e8, 7e9)
_MJD_OF_2000 = 51544  # as a spreadsheet's day number it is in 2041
_COUNT = re.compile(r"[0-9][0-9.,' ]*([eE]\+?[0-9]+)?")
_TIME_OF_DAY = re.compile(r"\d\d?:\d\d")


def time_columns(keys: Collection[str]) -> dict[str, str]:
    """The keys of the columns `time` and `date`, for those that the table has."""
    found = {"time": first_of(keys, _TIME_HEADINGS), "date": first_of(keys, _DATE_HEADINGS)}
    return {field: key for field, key in found.items() if key}


def time_tai_s(cells: Mapping[str, str], heading: str = "time") -> float:
    """From the cells `time` and `date`, either of which may be missing. `heading` is the key of the first."""
    text = cells.get("time") or cells.get("date")
    if text is None:
        raise InputError("the time is missing")
    if _TIME_OF_DAY.match(text):
        if "date" not in cells:
            raise InputError(f"the time {quoted(text)} has no date; write it as in 2026-02-11T09:30:00Z")
        day = re.sub(r"[T ]0?0:00(:00)?$", "", cells["date"])
        return parse_utc(f"{day} {text}")
    if _COUNT.fullmatch(text) and not re.fullmatch(r"\d+\.\d\d?\.\d+", text):
        return _from_count(text, heading)
    tai_s = parse_utc(text)
    if "time" not in cells and not re.search(r":|\dT\d", text):
        raise InputError(f"the date {text!r} has no time of day; give it in UTC, in a column headed `time`")
    return tai_s


def _from_count(text: str, heading: str) -> float:
    count = parse_number(text, "the time")
    is_mjd = "mjd" in heading or "modified" in heading
    if re.fullmatch(r"\d[.,]?\d{0,5}[eE].*", text):
        raise InputError(f"the time {text!r} has been rounded by a spreadsheet; show all its digits and save it again")
    if _JD_RANGE[0] < count < _JD_RANGE[1]:
        return tai_from_utc_jd(count)
    if _MJD_RANGE[0] < count < _MJD_RANGE[1]:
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
    if _POSIX_RANGE_S[0] < count < _POSIX_RANGE_S[1]:
        if "unix" not in heading and "posix" not in heading:
            raise InputError(f"the time {text!r} may count from any epoch; if from 1970, head the column `unix_time`")
        return float(tai_from_posix(count))
    raise InputError(f"the time {quoted(text)} is neither ISO 8601 nor a Julian or modified Julian date")
