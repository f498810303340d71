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


def _noon_s(site: Site) -> float:
    return 43200 - 240 * ((site.longitude_deg + 180) % 360 - 180)


def night_of(site: Site, tai_s: float) -> date:
    return date.fromisoformat(format_utc(tai_s - _noon_s(site))[:10])


def latest_night(site: Site, tai_s: float) -> date:
    """Until the evening comes, that is last night."""
    return night_of(site, tai_s - (0 if sun_elevation_deg(site, tai_s) < 0 else 11 * 3600))


def night_span(site: Site, night: date) -> Interval:
    return Interval(*(parse_utc(f"{day}T00:00:00Z") + _noon_s(site) for day in (night, night + timedelta(1))))


def nights_of(
    session: Session, site: Site, norad_id: int, until_tai_s: float | None, limit: int
) -> list[dict[str, Any]]:
    """Newest first, each with the last verdict that was reached on it."""
    nights: list[dict[str, Any]] = []
    verdicts = verdicts_of(session, norad_id)
    while len(nights) < limit and (left := span_of(session, within(norad_id, None, until_tai_s))):
        night = night_of(site, left.end_tai_s)
        condition = within(norad_id, min(night_span(site, night).start_tai_s, left.end_tai_s), left.end_tai_s)
        seen = span_of(session, condition) or left
        start, end = (format_utc(tai_s, 6) for tai_s in seen)
        verdict: dict[str, Any] = next(
            (own for own in reversed(verdicts) if start[:19] <= own["time"][:19] <= end[:19]), {}
        )
        summary = {key: verdict.get(key) for key in ("mode", "period_s", "standard_magnitude", "attitude_law")}
        nights.append(
            {
                "night": str(night),
                "start": start,
                "end": end,
                "measurements": count_within(session, condition),
                **summary,
            }
        )
        until_tai_s = seen.start_tai_s - 1e-5
    return nights
