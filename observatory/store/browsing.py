"""Queries for people: searches, pages, and summaries that stay quick for an object with a million points."""

from collections.abc import Iterable
from typing import Any

from sqlalchemy import ColumnElement, Text, func, select, type_coerce

from observatory.store.schema import element_sets, measurements
from observatory.store.session import Session
from observatory.store.state import recall_all
from skymodel.time.interval import Interval

_LATEST_SHARE = 0.25
# Fibonacci hashing: an even choice that no interleaving of objects falls in step with
_GOLDEN = 40503
_WRAP = 65536
_TIME_TEXT = type_coerce(measurements.c.time, Text)


def within(norad_id: int, since_tai_s: float | None, until_tai_s: float | None) -> ColumnElement[bool]:
    condition = measurements.c.norad_id == norad_id
    if since_tai_s is not None:
        condition &= measurements.c.time >= since_tai_s
    return condition if until_tai_s is None else condition & (measurements.c.time <= until_tai_s)


def count_within(session: Session, condition: ColumnElement[bool]) -> int:
    return session.connection.execute(select(func.count()).select_from(measurements).where(condition)).scalar_one()


def thinned_curve(session: Session, condition: ColumnElement[bool], most: int) -> dict[str, Any]:
    """In columns and in time order. If there are too many, the latest are all kept and the rest are sampled."""
    own = measurements.c
    total = count_within(session, condition)
    query = select(_TIME_TEXT, own.sequence, own.magnitude, own.sigma_magnitude, own.flags).where(condition)
    latest = most if total <= most else int(_LATEST_SHARE * most)
    rows = set(session.connection.execute(query.order_by(own.time.desc()).limit(latest)))
    if total > most:
        is_chosen = own.sequence * _GOLDEN % _WRAP < max(_WRAP * (most - latest) // total, 1)
        rows |= set(session.connection.execute(query.where(is_chosen).limit(most)))
    kept = sorted(row for row in rows if row.magnitude is not None)
    return {
        "total": total,
        "thinned": total > most,
        "time": [f"{row[0][:23]}Z" for row in kept],
        "magnitude": [row.magnitude for row in kept],
        "sigma_magnitude": [row.sigma_magnitude for row in kept],
        "upper_limit": ["upper-limit" in row.flags for row in kept],
    }


def span_of(session: Session, condition: ColumnElement[bool]) -> Interval | None:
    """Two queries, since SQLite answers from the index's end only for one extreme at a time."""
    first, last = (
        session.connection.scalar(select(end(measurements.c.time)).where(condition)) for end in (func.min, func.max)
    )
    return None if first is None or last is None else Interval(first, last)


def measured_between(session: Session, span: Interval, norad_ids: Iterable[int]) -> dict[int, int]:
    counts = {norad_id: count_within(session, within(norad_id, *span)) for norad_id in norad_ids}
    return {norad_id: count for norad_id, count in counts.items() if count}


def find_objects(session: Session, words: list[str], norad_id: int | None, after: int, limit: int) -> list[int]:
    """Those with this number, or with every one of the words in their name."""
    own = element_sets.c
    condition: ColumnElement[bool] = own.norad_id > after
    for word in words:
        condition &= own.name.icontains(word, autoescape=True) | (own.norad_id == norad_id)
    return list(
        session.connection.scalars(select(own.norad_id).where(condition).distinct().order_by(own.norad_id).limit(limit))
    )


def all_alerts(session: Session) -> list[dict[str, Any]]:
    """Newest first."""
    documents = recall_all(session, "alerts/").values()
    return sorted(
        (alert for own in documents for alert in own["alerts"]), key=lambda alert: (alert["time"], alert["id"])
    )[::-1]
