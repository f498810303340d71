"""Stored measurements. Each has a `sequence` number, by which a consumer knows what it has seen."""

from collections.abc import Iterator, Sequence
from functools import lru_cache
from typing import Any

from sqlalchemy import ColumnElement, RowMapping, Select, func, select

from observatory.store.schema import measurements
from observatory.store.session import Session
from skymodel.earth.site import Site
from skymodel.measurements.record import GEOMETRY, Measurement
from skymodel.time.interval import Interval

Numbered = tuple[int, Measurement]
_PLAIN_FIELDS = [name for name in Measurement.__dataclass_fields__ if name not in ("tai_s", "site", "flags", *GEOMETRY)]
_RECENT_ROWS = 50_000  # few enough to scan by their sequence numbers
_parse_site = lru_cache(Site.parse)


def add_measurements(session: Session, new: Sequence[Measurement]) -> int:
    """Store and announce those of the `new` measurements that are not stored yet, and return how many."""
    by_id = {measurement.id: measurement for measurement in new}
    added = session.insert_new(measurements, [_row(key, measurement) for key, measurement in by_id.items()])
    session.announce_all("measurement", [{"id": row["id"], **by_id[row["id"]].to_json()} for row in added])
    return len(added)


def measurements_after(
    session: Session, sequence: int, limit: int, norad_id: int | None = None, span: Interval | None = None
) -> list[Numbered]:
    """Return a page of measurements with their sequence numbers, in the order in which they were stored.

    Args:
        sequence: The last number of the page before, or 0.
        limit: The size of a page.
        norad_id: If given, only this object's.
        span: If given, only those taken within it.
    """
    query = select(measurements).where(measurements.c.sequence > sequence)
    if norad_id is not None:
        # Adding nothing hides the object's index, through which SQLite would read all its rows to find the newest few.
        is_recent = sequence > last_sequence(session) - _RECENT_ROWS
        query = query.where((measurements.c.norad_id + 0 if is_recent else measurements.c.norad_id) == norad_id)
    if span:
        query = query.where(measurements.c.time.between(*span))
    return _numbered(session, query.order_by(measurements.c.sequence).limit(limit))


def measured_after(session: Session, sequence: int) -> tuple[int, set[int]]:
    """Return the last sequence number, and the objects that have a measurement stored after `sequence`."""
    # Adding nothing keeps SQLite from walking the whole of the objects' index.
    query = select(measurements.c.norad_id + 0).where(measurements.c.sequence > sequence).distinct()
    return last_sequence(session), set(session.connection.scalars(query)) - {None}


def measurements_where(session: Session, condition: ColumnElement[bool], page: int) -> Iterator[list[Measurement]]:
    """Yield all the measurements that meet `condition` in time order, in lists of `page` at a time."""
    query = select(measurements).where(condition).order_by(measurements.c.time, measurements.c.sequence)
    rows = session.connection.execute(query.execution_options(yield_per=page)).mappings()
    return ([_measurement(row) for row in part] for part in rows.partitions(page))


def span_of_new(session: Session, norad_id: int, sequence: int, before_tai_s: float) -> Interval | None:
    """Return the span of an object's newly stored old measurements, or None if there are none.

    Args:
        norad_id: The object.
        sequence: Only those stored after this number count.
        before_tai_s: Only those taken before this time count.
    """
    columns = measurements.c
    query = select(func.min(columns.time), func.max(columns.time))
    query = query.where(columns.norad_id == norad_id, columns.sequence > sequence, columns.time < before_tai_s)
    first_tai_s, last_tai_s = session.connection.execute(query).one()
    return None if first_tai_s is None else Interval(first_tai_s, last_tai_s)


def page_in_time_order(
    session: Session, norad_id: int, span: Interval, after: Numbered | None, limit: int
) -> list[Numbered]:
    """Return a page of the measurements of one object that have a magnitude.

    Args:
        norad_id: The object.
        span: The times wanted.
        after: The last entry of the page before, or None for the first page.
        limit: The size of a page.
    """
    columns = measurements.c
    start_tai_s = after[1].tai_s if after else span.start_tai_s
    query = select(measurements).where(columns.norad_id == norad_id, columns.time.between(start_tai_s, span.end_tai_s))
    if after:
        query = query.where((columns.time > start_tai_s) | (columns.sequence > after[0]))
    return _numbered(
        session, query.where(columns.magnitude.is_not(None)).order_by(columns.time, columns.sequence).limit(limit)
    )


def latest_measurements(session: Session, norad_id: int, limit: int) -> list[Numbered]:
    """Return the newest `limit` measurements of `norad_id`, in time order."""
    query = select(measurements).where(measurements.c.norad_id == norad_id)
    newest_first = query.order_by(measurements.c.time.desc(), measurements.c.sequence.desc())
    return _numbered(session, newest_first.limit(limit))[::-1]


def last_sequence(session: Session, norad_id: int | None = None) -> int:
    """Return the number of the last measurement of `norad_id`, or by default of any object; 0 if none."""
    query = select(func.max(measurements.c.sequence))
    if norad_id is not None:
        query = query.where(measurements.c.norad_id == norad_id)
    return session.connection.scalar(query) or 0


def count_by_object(session: Session) -> dict[int | None, int]:
    """Return how many measurements each object has. Those of no known object count under None."""
    query = select(measurements.c.norad_id, func.count()).group_by(measurements.c.norad_id)
    return {row[0]: row[1] for row in session.connection.execute(query)}


def _row(measurement_id: str, measurement: Measurement) -> dict[str, Any]:
    return {
        "id": measurement_id,
        "time": measurement.tai_s,
        "site": measurement.site and str(measurement.site),
        "flags": " ".join(measurement.flags),
        **{name: getattr(measurement, name) for name in _PLAIN_FIELDS},
    }


def _numbered(session: Session, query: "Select[Any]") -> list[Numbered]:
    return [(row["sequence"], _measurement(row)) for row in session.connection.execute(query).mappings()]


def _measurement(row: RowMapping) -> Measurement:
    return Measurement(
        tai_s=row["time"],
        site=row["site"] and _parse_site(row["site"]),
        flags=tuple(row["flags"].split()),
        **{name: row[name] for name in _PLAIN_FIELDS},
    )
