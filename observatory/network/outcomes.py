"""What the sites report, entered in the network's store: their measurements, and what became of each booking."""

import logging
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import Any

from observatory.network.messages import Outcome, Report
from observatory.records.task import INTERRUPTED, UNFINISHED, UNPLANNED, UNSTARTED, Task, TaskState
from observatory.store.bookings import Booking, booking_by_id, open_bookings, save_booking
from observatory.store.elements import add_element_sets, model_of, set_model
from observatory.store.measurements import add_measurements
from observatory.store.schema import tasks
from observatory.store.session import Session
from observatory.store.state import recall, remember
from observatory.store.tasks import Placing, add_task, change_task, place_tasks, task_by_id, tasks_in, tasks_where
from skymodel.errors import InputError
from skymodel.targets.model import parse_model

_BY_PRECEDENCE: tuple[TaskState, ...] = ("running", "reducing", "done", "failed")
_OVERDUE_S = 300.0
_Seen = Mapping[str, Mapping[str, Any]]


def bookmark_of(session: Session, site: str) -> str:
    return str(recall(session, f"bookmarks/{site}").get("bookmark", ""))


def take_report(session: Session, site: str, report: Report) -> tuple[str, bool]:
    """The bookmark, which moves in the same transaction; and whether the bookings should be gone over again.

    A report that does not begin at the bookmark is a repeat, or would leave a gap; the receipt puts its site right.
    """
    if not report.bookmark or report.after != bookmark_of(session, site):
        return bookmark_of(session, site), False
    add_element_sets(session, report.elements)
    for norad_id, document in report.models.items():
        try:
            if model_of(session, norad_id) is None:
                set_model(session, norad_id, parse_model(document, f"{site}'s model of object {norad_id}"))
        except InputError as error:
            logging.getLogger(__name__).warning("%s", error)
    add_measurements(session, [point.measurement() for point in report.measurements])
    is_news = False
    task_ids = set()
    # A visit comes before the end of its series.
    for outcome in sorted(report.outcomes, key=lambda own: not own.is_visit):
        if (booking := booking_by_id(session, outcome.booking)) and booking.site == site:
            is_news |= _take_outcome(session, booking, outcome)
            task_ids.add(booking.task_id)
    unstarted = tasks_where(session, tasks.c.id.in_(task_ids) & tasks.c.state.in_(UNSTARTED)) if task_ids else []
    placings = [(task, placing_of(task, open_bookings(session, task.id))) for task in unstarted]
    place_tasks(session, [placing for task, placing in placings if placing and placing.differs_from(task)])
    remember(session, f"bookmarks/{site}", {"bookmark": report.bookmark})
    return report.bookmark, is_news


def placing_of(task: Task, bookings: Sequence[Booking]) -> Placing | None:
    """By the soonest of its open bookings."""
    if timed := [own for own in bookings if own.span and own.state in ("scheduled", "running")]:
        first = min(timed, key=lambda own: own.span or ())
        return Placing(task.id, first.reason, first.span, first.forecast, None, tuple({own.site for own in timed}))
    if waiting := [own for own in bookings if own.state == "waiting"]:
        first = min(waiting, key=lambda own: own.next_chance_tai_s or float("inf"))
        return Placing(task.id, f"at {first.site}, {first.reason}", None, None, first.next_chance_tai_s)
    return None


def _take_outcome(session: Session, booking: Booking, outcome: Outcome) -> bool:
    task = task_by_id(session, booking.task_id)
    is_over = outcome.state not in UNFINISHED
    assert task
    # The network's own withdrawal comes back as a cancellation, which is no refusal.
    if not outcome.is_visit and booking.closed_tai_s is None and outcome.reason != UNPLANNED:
        same = {name: getattr(outcome, name) for name in ("state", "reason", "next_chance_tai_s", "forecast")}
        closed_tai_s = session.now_tai_s if is_over else None
        save_booking(session, replace(booking, **same, span=outcome.span_tai_s, closed_tai_s=closed_tai_s))
    if outcome.is_visit or not (booking.request.every_h or booking.member is None):
        _note_observation(session, task, booking, outcome)
    elif is_over and booking.member is None and outcome.state != "cancelled" and task.state in UNSTARTED:
        change_task(session, task.id, True, state=outcome.state, reason=outcome.reason)
    is_set_back = outcome.state == "waiting" and booking.state != "waiting" and outcome.reason != UNPLANNED
    return is_over or is_set_back


def _note_observation(session: Session, task: Task, booking: Booking, outcome: Outcome) -> None:
    """On the task itself; or for a series on a visit, which simultaneous bookings share."""
    has_begun = outcome.state in ("running", "reducing", "done") or (outcome.frames and outcome.state not in UNSTARTED)
    entry = outcome.model_dump(include={"state", "reason", "span_tai_s", "forecast", "frames", "measurements"})
    if task.is_series:
        key = booking.together or f"{booking.id}/{outcome.task_id}"
        member = outcome.member or booking.member
        if visits := tasks_where(session, tasks.c.booking == key):
            task = visits[0]
        elif has_begun and member is not None:
            links = {"parent_id": task.id, "member": member, "booking": key}
            task = add_task(session, task.request.visit_to(member), **links, state="running", reason=None)
        else:
            return
    if has_begun or task.sites.get(booking.site):
        others = [own for own in open_bookings(session, booking.task_id) if own.id != booking.id]
        is_awaited = any(booking.together and own.together == booking.together for own in others)
        _sum_up(session, task, {**task.sites, booking.site: entry if has_begun else {}}, is_awaited, INTERRUPTED)


def _sum_up(session: Session, task: Task, seen: _Seen, is_awaited: bool, lack: str) -> None:
    """`is_awaited` is whether another site has yet to report, and `lack` the reason if none has observed."""
    ranked = [own for state in _BY_PRECEDENCE for own in seen.values() if own.get("state") == state]
    columns: dict[str, Any] = {}
    if ranked and task.state not in ("done", "cancelled"):
        lead = ranked[0]
        spans = [own["span_tai_s"] for own in ranked if own["span_tai_s"]]
        state = "reducing" if lead["state"] == "failed" and is_awaited else lead["state"]
        columns = {"state": state, "reason": lead["reason"], "forecast": lead["forecast"], "next_chance": None}
        columns |= {"start": min(span[0] for span in spans), "end": max(span[1] for span in spans)} if spans else {}
    elif task.state in ("running", "reducing"):
        columns = {"state": "waiting" if task.parent_id is None else "failed", "reason": lack}
    is_news = columns.get("state", task.state) != task.state or task.state not in ("running", "reducing")
    change_task(session, task.id, is_news or not task.span, sites=seen, **columns)


def give_up_on_silent(session: Session, heard: Collection[str]) -> None:
    """A task that a silent site was observing goes back to be planned. If that site did finish it, that counts too."""
    for task in tasks_in(session, ("running", "reducing")):
        if task.span and task.span.end_tai_s + _OVERDUE_S < session.now_tai_s:
            seen = {
                site: own for site, own in task.sites.items() if site in heard or own.get("state") not in UNFINISHED
            }
            if not any(own.get("state") in UNFINISHED for own in seen.values()):
                _sum_up(session, task, seen, False, "its site fell silent")
