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
from observatory.store.state import get_state, put_state
from observatory.store.tasks import Placement, add_task, change_task, place_tasks, task_by_id, tasks_in, tasks_where
from skymodel.errors import InputError
from skymodel.targets.model import parse_model

# A task that several sites observe takes the first of these states that any of them is in.
_BY_PRECEDENCE: tuple[TaskState, ...] = ("running", "reducing", "done", "failed")
# How long after a visit should have ended a silent site is still waited for, so that a short outage costs nothing.
_OVERDUE_S = 300.0
# What each site has reported of one task, by the site's name.
_BySite = Mapping[str, Mapping[str, Any]]


def bookmark_of(session: Session, site: str) -> str:
    """Return how far the API's `session` holds the reports of `site`. It is empty before the first."""
    return str(get_state(session, f"bookmarks/{site}").get("bookmark", ""))


def take_report(session: Session, site: str, report: Report) -> tuple[str, bool]:
    """Store a site's report, and move its bookmark in the same transaction.

    Args:
        session: Of the API's store. It need not be a writing one if the report only asks for a receipt.
        site: The name of the sender.
        report: One that does not begin at the bookmark is a repeat, or would leave a gap. It is not stored, and the
            receipt puts its site right.

    Returns:
        The bookmark for the receipt, and whether the bookings should be allocated again.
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

    needs_auction = False
    task_ids = set()
    # A visit comes before the end of its series.
    for outcome in sorted(report.outcomes, key=lambda outcome: not outcome.is_visit):
        booking = booking_by_id(session, outcome.booking)
        if booking and booking.site == site:
            needs_auction |= _take_outcome(session, booking, outcome)
            task_ids.add(booking.task_id)

    unstarted = tasks_where(session, tasks.c.id.in_(task_ids) & tasks.c.state.in_(UNSTARTED)) if task_ids else []
    placements = [(task, placement_of(task, open_bookings(session, task.id))) for task in unstarted]
    place_tasks(session, [placement for task, placement in placements if placement and placement.differs_from(task)])
    put_state(session, f"bookmarks/{site}", {"bookmark": report.bookmark})
    return report.bookmark, needs_auction


def placement_of(task: Task, bookings: Sequence[Booking]) -> Placement | None:
    """Return the place of `task` in the schedule by the soonest of its open `bookings`, or None if they give none."""
    timed = [booking for booking in bookings if booking.span and booking.state in ("scheduled", "running")]
    if timed:
        first = min(timed, key=lambda booking: booking.span or ())
        return Placement(
            task.id, first.reason, first.span, first.forecast, None, tuple({booking.site for booking in timed})
        )
    waiting = [booking for booking in bookings if booking.state == "waiting"]
    if waiting:
        first = min(waiting, key=lambda booking: booking.next_opportunity_tai_s or float("inf"))
        return Placement(task.id, f"at {first.site}, {first.reason}", None, None, first.next_opportunity_tai_s)
    return None


def _take_outcome(session: Session, booking: Booking, outcome: Outcome) -> bool:
    """Update a booking and its task. Return whether it has ended, or has newly found no room at its site."""
    task = task_by_id(session, booking.task_id)
    is_over = outcome.state not in UNFINISHED
    assert task
    # The network's own withdrawal comes back as a cancellation, which is no refusal.
    if not outcome.is_visit and booking.closed_tai_s is None and outcome.reason != UNPLANNED:
        updated = replace(
            booking,
            state=outcome.state,
            reason=outcome.reason,
            span=outcome.span_tai_s,
            next_opportunity_tai_s=outcome.next_opportunity_tai_s,
            forecast=outcome.forecast,
            closed_tai_s=session.now_tai_s if is_over else None,
        )
        save_booking(session, updated)

    is_series_at_site = booking.request.every_h or booking.member is None  # a standing task, or a survey
    if outcome.is_visit or not is_series_at_site:
        _note_observation(session, task, booking, outcome)
    elif is_over and booking.member is None and outcome.state != "cancelled" and task.state in UNSTARTED:
        change_task(session, task.id, True, state=outcome.state, reason=outcome.reason)
    is_crowded_out = outcome.state == "waiting" and booking.state != "waiting" and outcome.reason != UNPLANNED
    return is_over or is_crowded_out


def _note_observation(session: Session, task: Task, booking: Booking, outcome: Outcome) -> None:
    """Note a site's observation on the task itself, or for a series on a visit, which simultaneous bookings share."""
    has_begun = outcome.state in ("running", "reducing", "done") or (outcome.frames and outcome.state not in UNSTARTED)
    entry = outcome.model_dump(include={"state", "reason", "span_tai_s", "forecast", "frames", "measurements"})
    if task.is_series:
        key = booking.together or f"{booking.id}/{outcome.task_id}"
        member = outcome.member or booking.member
        visits = tasks_where(session, tasks.c.booking == key)
        if visits:
            task = visits[0]
        elif has_begun and member is not None:
            links = {"parent_id": task.id, "member": member, "booking": key}
            task = add_task(session, task.request.visit_to(member), **links, state="running", reason=None)
        else:
            return
    if has_begun or task.sites.get(booking.site):
        others = [other for other in open_bookings(session, booking.task_id) if other.id != booking.id]
        is_awaited = any(booking.together and other.together == booking.together for other in others)
        _merge_site_states(
            session, task, {**task.sites, booking.site: entry if has_begun else {}}, is_awaited, INTERRUPTED
        )


def _merge_site_states(session: Session, task: Task, by_site: _BySite, is_awaited: bool, reason_if_none: str) -> None:
    """Set a task's state and times from what its sites have reported.

    Args:
        session, task: The task, and the store that holds it.
        by_site: Each site's entry, which is empty if it has not begun.
        is_awaited: Whether another site of a simultaneous view has yet to report, so that a failure is not final.
        reason_if_none: The reason to give if the task was under way and no site is observing it after all.
    """
    ranked: list[Mapping[str, Any]] = []
    for state in _BY_PRECEDENCE:
        ranked += [entry for entry in by_site.values() if entry.get("state") == state]
    columns: dict[str, Any] = {}
    if ranked and task.state not in ("done", "cancelled"):
        lead = ranked[0]
        spans = [entry["span_tai_s"] for entry in ranked if entry["span_tai_s"]]
        state = "reducing" if lead["state"] == "failed" and is_awaited else lead["state"]
        columns = {"state": state, "reason": lead["reason"], "forecast": lead["forecast"], "next_chance": None}
        if spans:
            columns["start"] = min(start_tai_s for start_tai_s, _ in spans)
            columns["end"] = max(end_tai_s for _, end_tai_s in spans)
    elif task.state in ("running", "reducing"):
        columns = {"state": "waiting" if task.parent_id is None else "failed", "reason": reason_if_none}
    is_announced = columns.get("state", task.state) != task.state or task.state not in ("running", "reducing")
    change_task(session, task.id, is_announced or not task.span, sites=by_site, **columns)


def give_up_on_silent(session: Session, heard: Collection[str]) -> None:
    """Send each overdue task in `session` back to be planned, if its sites are not among those `heard` from.

    If a silent site did finish it, that counts too once its report arrives.
    """
    for task in tasks_in(session, ("running", "reducing")):
        if task.span and task.span.end_tai_s + _OVERDUE_S < session.now_tai_s:
            by_site = {
                site: entry
                for site, entry in task.sites.items()
                if site in heard or entry.get("state") not in UNFINISHED
            }
            if not any(entry.get("state") in UNFINISHED for entry in by_site.values()):
                _merge_site_states(session, task, by_site, False, "its site fell silent")
