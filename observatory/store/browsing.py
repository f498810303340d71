"""Queries for people: searches, pages, and summaries that stay quick for an object with a million points."""

from collections.abc import Iterable
from typing import Any

from sqlalchemy import ColumnElement, Text, func, select, type_coerce

from observatory.store.schema import element_sets, measurements
from observatory.store.session import Session
from observatory.store.state import get_states
from skymodel.time.interval import Interval

_LATEST_SHARE = 0.25  # of a thinned curve's points, which go to its newest part so that a live plot is exact
# Fibonacci hashing: an even choice that no interleaving of objects falls in step with
_GOLDEN = 40503
_WRAP = 65536
_TIME_TEXT = type_coerce(measurements.c.time, Text)


def within(norad_id: int, since_tai_s: float | None, until_tai_s: float | None) -> ColumnElement[bool]:
    """Return the SQL condition for one object's measurements in a span of time.

    Args:
        norad_id: The object.
        since_tai_s, until_tai_s: The inclusive ends, or None for an open one.
    """
    condition = measurements.c.norad_id == norad_id
    if since_tai_s is not None:
        condition &= measurements.c.time >= since_tai_s
    return condition if until_tai_s is None else condition & (measurements.c.time <= until_tai_s)


def count_within(session: Session, condition: ColumnElement[bool]) -> int:
    """Return how many measurements meet `condition`."""
    return session.connection.execute(select(func.count()).select_from(measurements).where(condition)).scalar_one()


def thinned_curve(session: Session, condition: ColumnElement[bool], max_points: int) -> dict[str, Any]:
    """Return a light curve for drawing, as JSON columns in time order.

    Args:
        condition: Which measurements, as from `within`.
        max_points: About how many to return. Beyond that the latest are all kept, and the rest are sampled.
    """
    columns = measurements.c
    total = count_within(session, condition)
    query = select(_TIME_TEXT, columns.sequence, columns.magnitude, columns.sigma_magnitude, columns.flags).where(
        condition
    )
    latest_count = max_points if total <= max_points else int(_LATEST_SHARE * max_points)
    rows = set(session.connection.execute(query.order_by(columns.time.desc()).limit(latest_count)))
    if total > max_points:
        is_chosen = columns.sequence * _GOLDEN % _WRAP < max(_WRAP * (max_points - latest_count) // total, 1)
        rows |= set(session.connection.execute(query.where(is_chosen).limit(max_points)))
    kept = sorted(row for row in rows if row.magnitude is not None)
    return {
        "total": total,
        "thinned": total > max_points,
        "time": [f"{row[0][:23]}Z" for row in kept],
        "magnitude": [row.magnitude for row in kept],
        "sigma_magnitude": [row.sigma_magnitude for row in kept],
        "upper_limit": ["upper-limit" in row.flags for row in kept],
    }


def span_of(session: Session, condition: ColumnElement[bool]) -> Interval | None:
    """Return the times of the first and last measurements that meet `condition`, or None if none does."""
    # Two queries, since SQLite answers from the index's end only for one extreme at a time.
    first_tai_s = session.connection.scalar(select(func.min(measurements.c.time)).where(condition))
    last_tai_s = session.connection.scalar(select(func.max(measurements.c.time)).where(condition))
    if first_tai_s is None or last_tai_s is None:
        return None
    return Interval(first_tai_s, last_tai_s)


def measured_between(session: Session, span: Interval, norad_ids: Iterable[int]) -> dict[int, int]:
    """Return how many measurements each of `norad_ids` has in `span`, leaving out those with none."""
    counts = {norad_id: count_within(session, within(norad_id, *span)) for norad_id in norad_ids}
    return {norad_id: count for norad_id, count in counts.items() if count}


def find_objects(session: Session, words: list[str], norad_id: int | None, after: int, limit: int) -> list[int]:
    """Search the catalogue, and return one page of catalogue numbers in ascending order.

    Args:
        words: An object matches if its name holds them all, in any case.
        norad_id: An object that matches whatever its name.
        after: The last number of the page before.
        limit: The size of a page.
    """
    columns = element_sets.c
    condition: ColumnElement[bool] = columns.norad_id > after
    for word in words:
        condition &= columns.name.icontains(word, autoescape=True) | (columns.norad_id == norad_id)
    return list(
        session.connection.scalars(
            select(columns.norad_id).where(condition).distinct().order_by(columns.norad_id).limit(limit)
        )
    )


def all_alerts(session: Session) -> list[dict[str, Any]]:
    """Return every object's alerts, newest first."""
    alerts = []
    for document in get_states(session, "alerts/").values():
        alerts += document["alerts"]
    alerts.sort(key=lambda alert: (alert["time"], alert["id"]))
    return alerts[::-1]
