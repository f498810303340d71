"""A site's side of its reports: what its store holds that the network's does not."""

from dataclasses import replace
from typing import NamedTuple

from sqlalchemy import select

from observatory.network.messages import Outcome, Point, Report
from observatory.planning.unknown_tracks import FIRST_PROVISIONAL_ID
from observatory.records.task import Task
from observatory.store.elements import catalog_of, models_of
from observatory.store.measurements import last_sequence, measurements_after
from observatory.store.schema import measurements, tasks
from observatory.store.session import Session
from observatory.store.state import get_state, put_state
from observatory.store.tasks import tasks_where
from skymodel.measurements.record import Measurement
from skymodel.time.utc import format_utc

# A backlog goes in parts of this size, so that each is a small message and a short transaction at the API.
POINTS_PER_REPORT = 500
_EVENTS_PER_REPORT = 500
_JOINED = "joined"


class _Position(NamedTuple):
    """How far a site's store has been reported: the sequence number of a measurement, and the id of an event."""

    sequence: int
    event_id: int


def note_joining(session: Session) -> None:
    """Remember in a site's `session`, the first time only, which of its measurements predate the network."""
    if not get_state(session, _JOINED):
        put_state(session, _JOINED, {"sequence": last_sequence(session)})


def _bookmark(session: Session, position: _Position) -> str:
    """Return a position as text, with what is stored there, so that a restored or new store does not trust it."""
    point_id = session.connection.scalar(select(measurements.c.id).where(measurements.c.sequence == position.sequence))
    events = session.events_after(position.event_id - 1, 1) if position.event_id else []
    return f"{position.sequence} {position.event_id} {point_id} {events and format_utc(events[0].tai_s, 6)}"


def _position_of(session: Session, bookmark: str) -> _Position:
    """Return the position that a bookmark names, or the beginning if it is not one of this store's."""
    numbers = bookmark.split()[:2]
    # Under 18 digits, a number fits the database's integers.
    if len(numbers) == 2 and all(number.isdecimal() and len(number) < 18 for number in numbers):
        position = _Position(*map(int, numbers))
        if _bookmark(session, position) == bookmark:
            return position
    return _Position(0, 0)


def next_report(session: Session, name: str, after: str, described: set[int]) -> Report | None:
    """Return the next report to send, or None if the network has everything.

    Args:
        session: Of the site's store.
        name: The site's name in the network.
        after: The bookmark in the network's last receipt.
        described: The objects whose elements and models the network has already, which go without them.
    """
    position = _position_of(session, after)
    numbered = measurements_after(session, position.sequence, POINTS_PER_REPORT)
    # A task is not reported as done before its measurements are there.
    events = (
        session.events_after(position.event_id, _EVENTS_PER_REPORT, ["task"])
        if len(numbered) < POINTS_PER_REPORT
        else []
    )
    if not numbered and not events:
        return None

    joined = get_state(session, _JOINED).get("sequence", 0)
    points = [_as_of_site(point, name, sequence <= joined) for sequence, point in numbered]
    latest_tai_s = {
        point.norad_id: point.tai_s
        for point in points
        if point.norad_id is not None and point.norad_id < FIRST_PROVISIONAL_ID and point.norad_id not in described
    }
    catalog = catalog_of(session, latest_tai_s)
    is_reported = tasks.c.id.in_({event.data["id"] for event in events}) | (tasks.c.state == "running")
    reached = _Position(
        sequence=numbered[-1][0] if numbered else position.sequence,
        event_id=events[-1].id if events else position.event_id,
    )
    return Report(
        after=after,
        bookmark=_bookmark(session, reached),
        measurements=tuple(Point(**point.to_json()) for point in points),
        outcomes=tuple(map(_outcome, tasks_where(session, is_reported & tasks.c.booking.is_not(None)))),
        elements=tuple(
            catalog.nearest(norad_id, tai_s) for norad_id, tai_s in latest_tai_s.items() if norad_id in catalog
        ),
        models={norad_id: model.to_document() for norad_id, model in models_of(session, set(latest_tai_s)).items()},
    )


def _as_of_site(point: Measurement, name: str, predates_joining: bool) -> Measurement:
    """Return a measurement as the network should have it.

    The names of frames and tracks, and provisional numbers from before the site joined, mean something only at that
    site.
    """
    is_local_number = predates_joining and (point.norad_id or 0) >= FIRST_PROVISIONAL_ID
    return replace(
        point,
        norad_id=None if is_local_number else point.norad_id,
        frame=point.frame and f"{name}:{point.frame}",
        track=point.track and f"{name}:{point.track}",
    )


def _outcome(task: Task) -> Outcome:
    return Outcome(
        booking=str(task.booking),
        task_id=task.id,
        is_visit=task.parent_id is not None,
        span_tai_s=task.span,
        member=task.member,
        state=task.state,
        reason=task.reason,
        next_chance_tai_s=task.next_opportunity_tai_s,
        forecast=task.forecast,
        frames=task.frames,
        measurements=task.measurements,
    )
