"""Bookings: each gives one object of a network's task to one site, or with no `member`, a whole survey."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

from pydantic import TypeAdapter
from sqlalchemy import ColumnElement, insert, select, update

from observatory.records.task import Request, TaskState
from observatory.store.schema import bookings
from observatory.store.session import Session
from skymodel.time.interval import Interval

_REQUESTS = TypeAdapter(Request)
_PLAIN_COLUMNS = ("id", "task_id", "member", "site", "together", "state", "reason", "forecast")


@dataclass(frozen=True, kw_only=True)
class Booking:
    """One object of a task, given to one site.

    The fields from `state` on are as the site last reported them, or until then as the network expects.

    Attributes:
        id: The name by which the site's orders and reports refer to it.
        task_id: The network's task.
        member: The object's catalogue number, or None for a whole survey.
        site: The site's name.
        request: What the site is asked to do.
        together: An id that simultaneous views from several sites share.
        state: The state of the site's own task.
        reason: Why it waits or failed.
        span: Its place in the site's schedule.
        next_opportunity_tai_s: When it could next be observed, if it waits.
        forecast: How the site expects to observe it.
        closed_tai_s: When it was finished or withdrawn; None while it is open.
    """

    id: str
    task_id: int
    member: int | None
    site: str
    request: Request
    together: str | None = None
    state: TaskState = "scheduled"
    reason: str | None = None
    span: Interval | None = None
    next_opportunity_tai_s: float | None = None
    forecast: dict[str, Any] | None = None
    closed_tai_s: float | None = None


def add_bookings(session: Session, new: Sequence[Booking]) -> None:
    """Store the `new` bookings."""
    if new:
        session.connection.execute(insert(bookings), list(map(_row, new)))


def save_booking(session: Session, booking: Booking) -> None:
    """Overwrite the stored booking that has the id of `booking`."""
    session.connection.execute(update(bookings).where(bookings.c.id == booking.id).values(_row(booking)))


def close_bookings(session: Session, ids: Iterable[str]) -> None:
    """Close now those of the bookings with these `ids` that are still open."""
    for booking_id in ids:
        is_open = (bookings.c.id == booking_id) & bookings.c.closed.is_(None)
        session.connection.execute(update(bookings).where(is_open).values(closed=session.now_tai_s))


def booking_by_id(session: Session, booking_id: str) -> Booking | None:
    """Return the booking with `booking_id`, open or closed, or None if there is none."""
    return next(iter(_bookings(session, bookings.c.id == booking_id)), None)


def open_bookings(session: Session, task_id: int | None = None) -> list[Booking]:
    """Return the open bookings of the task `task_id`, or by default of every task."""
    is_open = bookings.c.closed.is_(None)
    return _bookings(session, is_open if task_id is None else is_open & (bookings.c.task_id == task_id))


def failed_bookings_since(session: Session, tai_s: float) -> list[Booking]:
    """Return the bookings closed since `tai_s` that their sites could not or would not carry out."""
    return _bookings(session, (bookings.c.closed >= tai_s) & bookings.c.state.in_(("waiting", "failed", "cancelled")))


def _row(booking: Booking) -> dict[str, Any]:
    return {
        **{name: getattr(booking, name) for name in _PLAIN_COLUMNS},
        "request": _REQUESTS.dump_python(booking.request, mode="json", exclude_defaults=True),
        **dict(zip(("start", "end"), booking.span or (None, None), strict=True)),
        "next_chance": booking.next_opportunity_tai_s,
        "closed": booking.closed_tai_s,
    }


def _bookings(session: Session, condition: ColumnElement[bool]) -> list[Booking]:
    query = select(bookings).where(condition).order_by(bookings.c.task_id, bookings.c.member, bookings.c.site)
    return [
        Booking(
            **{name: row[name] for name in _PLAIN_COLUMNS},
            request=_REQUESTS.validate_python(row["request"]),
            span=None if row["start"] is None else Interval(row["start"], row["end"]),
            next_opportunity_tai_s=row["next_chance"],
            closed_tai_s=row["closed"],
        )
        for row in session.connection.execute(query).mappings()
    ]
