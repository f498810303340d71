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
from observatory.store.state import recall, remember
from observatory.store.tasks import tasks_where
from skymodel.measurements.record import Measurement
from skymodel.time.utc import format_utc

POINTS_PER_REPORT = 500
_EVENTS = 500
_JOINED = "joined"


class _Place(NamedTuple):
    sequence: int
    event_id: int


def note_joining(session: Session) -> None:
    if not recall(session, _JOINED):
        remember(session, _JOINED, {"sequence": last_sequence(session)})


def _bookmark(session: Session, place: _Place) -> str:
    """It names what is at the place too, so that a store which was restored or begun afresh does not trust it."""
    point_id = session.connection.scalar(select(measurements.c.id).where(measurements.c.sequence == place.sequence))
    events = session.events_after(place.event_id - 1, 1) if place.event_id else []
    return f"{place.sequence} {place.event_id} {point_id} {events and format_utc(events[0].tai_s, 6)}"


def _place(session: Session, bookmark: str) -> _Place:
    numbers = bookmark.split()[:2]
    if len(numbers) == 2 and all(number.isdecimal() and len(number) < 18 for number in numbers):
        place = _Place(*map(int, numbers))
        if _bookmark(session, place) == bookmark:
            return place
    return _Place(0, 0)


def next_report(session: Session, name: str, after: str, described: set[int]) -> Report | None:
    """None if the network has everything. Objects in `described` go without their elements and models."""
    place = _place(session, after)
    numbered = measurements_after(session, place.sequence, POINTS_PER_REPORT)
    # A task is not reported as done before its measurements are there.
    events = session.events_after(place.event_id, _EVENTS, ["task"]) if len(numbered) < POINTS_PER_REPORT else []
    if not numbered and not events:
        return None
    joined = recall(session, _JOINED).get("sequence", 0)
    points = [_as_of_site(point, name, sequence <= joined) for sequence, point in numbered]
    latest_tai_s = {
        point.norad_id: point.tai_s
        for point in points
        if point.norad_id is not None and point.norad_id < FIRST_PROVISIONAL_ID and point.norad_id not in described
    }
    catalog = catalog_of(session, latest_tai_s)
    is_news = tasks.c.id.in_({event.data["id"] for event in events}) | (tasks.c.state == "running")
    reached = _Place(numbered[-1][0] if numbered else place.sequence, events[-1].id if events else place.event_id)
    return Report(
        after=after,
        bookmark=_bookmark(session, reached),
        measurements=tuple(Point(**point.to_json()) for point in points),
        outcomes=tuple(map(_outcome, tasks_where(session, is_news & tasks.c.booking.is_not(None)))),
        elements=tuple(catalog.nearest(own, tai_s) for own, tai_s in latest_tai_s.items() if own in catalog),
        models={own: model.to_document() for own, model in models_of(session, set(latest_tai_s)).items()},
    )


def _as_of_site(point: Measurement, name: str, is_from_before: bool) -> Measurement:
    """Frames, tracks and the provisional numbers of a site's days alone mean something only at that site."""
    is_own_number = is_from_before and (point.norad_id or 0) >= FIRST_PROVISIONAL_ID
    return replace(
        point,
        norad_id=None if is_own_number else point.norad_id,
        frame=point.frame and f"{name}:{point.frame}",
        track=point.track and f"{name}:{point.track}",
    )


def _outcome(task: Task) -> Outcome:
    return Outcome(
        booking=str(task.booking),
        task_id=task.id,
        is_visit=task.parent_id is not None,
        span_tai_s=task.span,
        **{
            name: getattr(task, name)
            for name in ("member", "state", "reason", "next_chance_tai_s", "forecast", "frames", "measurements")
        },
    )
