"""Nights as they are named and summed up. One runs from local mean noon to the next, and has its evening's date."""

from datetime import date, timedelta
from typing import Any

from observatory.store.browsing import count_within, span_of, within
from observatory.store.estimates import verdicts_of
from observatory.store.session import Session
from skymodel.earth.site import Site
from skymodel.time.interval import Interval
from skymodel.time.utc import format_utc, parse_utc
from skymodel.visibility.darkness import sun_elevation_deg

_GREENWICH_NOON_S = 43200
_SECONDS_PER_DEGREE = 240  # of longitude, as the Earth turns
_BACK_TO_LAST_NIGHT_S = 11 * 3600  # from an afternoon or a long summer evening, this goes back to before noon
_JUST_BEFORE_S = 1e-5  # ten times the resolution of a stored time
# The parts of a time in ISO 8601.
_DATE = slice(10)
_TO_THE_SECOND = slice(19)
_SUMMARY_KEYS = ("mode", "period_s", "standard_magnitude", "attitude_law")


def night_of(site: Site, tai_s: float) -> date:
    """Return the date of the night that holds a time."""
    return date.fromisoformat(format_utc(tai_s - _local_noon_s(site))[_DATE])


def latest_night(site: Site, tai_s: float) -> date:
    """Return the night that is under way at a time or, while the Sun is up, the one before."""
    if sun_elevation_deg(site, tai_s) < 0:
        return night_of(site, tai_s)
    return night_of(site, tai_s - _BACK_TO_LAST_NIGHT_S)


def night_span(site: Site, night: date) -> Interval:
    """Return the interval from local mean noon on a night's date to the next."""

    def noon_tai_s(day: date) -> float:
        return parse_utc(f"{day}T00:00:00Z") + _local_noon_s(site)

    return Interval(noon_tai_s(night), noon_tai_s(night + timedelta(days=1)))


def nights_of(
    session: Session, site: Site, norad_id: int, until_tai_s: float | None, limit: int
) -> list[dict[str, Any]]:
    """Sum up the nights on which an object was measured, newest first.

    Args:
        session: Reads the measurements and the verdicts.
        site: Whose local noon divides the nights.
        norad_id: The object's catalogue number.
        until_tai_s: Later measurements are left out. With None, none is.
        limit: The most nights to return.

    Returns:
        For each night as JSON: its date, the span and count of the measurements, and the last verdict reached on it.
    """
    nights: list[dict[str, Any]] = []
    verdicts = verdicts_of(session, norad_id)
    while len(nights) < limit:
        remaining = span_of(session, within(norad_id, None, until_tai_s))
        if not remaining:
            break
        last_tai_s = remaining.end_tai_s
        night = night_of(site, last_tai_s)
        condition = within(norad_id, min(night_span(site, night).start_tai_s, last_tai_s), last_tai_s)
        measured = span_of(session, condition) or remaining
        start = format_utc(measured.start_tai_s, 6)
        end = format_utc(measured.end_tai_s, 6)
        verdict = _last_verdict_between(verdicts, start, end)
        nights.append(
            {
                "night": str(night),
                "start": start,
                "end": end,
                "measurements": count_within(session, condition),
                **{key: verdict.get(key) for key in _SUMMARY_KEYS},
            }
        )
        until_tai_s = measured.start_tai_s - _JUST_BEFORE_S
    return nights


def _local_noon_s(site: Site) -> float:
    """Return the time of local mean noon, in seconds after midnight UTC."""
    east_deg = (site.longitude_deg + 180) % 360 - 180
    return _GREENWICH_NOON_S - _SECONDS_PER_DEGREE * east_deg


def _last_verdict_between(verdicts: list[dict[str, Any]], start: str, end: str) -> dict[str, Any]:
    """Return the last verdict between two UTC times, or an empty one. Times differ in decimals, so those are cut."""
    for verdict in reversed(verdicts):
        if start[_TO_THE_SECOND] <= verdict["time"][_TO_THE_SECOND] <= end[_TO_THE_SECOND]:
            return dict(verdict)
    return {}
