"""Explains why an observation request has no slot in a plan, and finds its next opportunity."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from observatory.planning.options import ScheduleOptions, TimeBudget
from observatory.planning.requests import ObservationRequest
from observatory.planning.slot import Slot
from observatory.planning.visibility_cache import LOOK_AHEAD_DAYS, Visibility, VisibilityCache
from observatory.planning.windows import why_no_window
from observatory.records.task import Task
from skymodel.time.interval import Interval
from skymodel.time.utc import format_utc


@dataclass(frozen=True)
class LeftOut:
    """One member of a task that has no slot.

    Attributes:
        task: The task that wants it.
        member, name: Its catalogue number, or the negative number of a survey's field; and its name.
        reason: Why it has none, in words for the user.
        next_opportunity_tai_s: When its first window after the plan's end opens, if one was found.
    """

    task: Task
    member: int
    name: str | None
    reason: str
    next_opportunity_tai_s: float | None = None


def explain(
    requests: Sequence[ObservationRequest],
    visibilities: Sequence[Visibility],
    scheduled: set[int],
    options: ScheduleOptions | None,
    slots: Sequence[Slot],
    budgets: Sequence[TimeBudget],
    horizon: Interval,
    visibility_cache: VisibilityCache,
) -> list[LeftOut]:
    """Return an entry for each observation request that has no slot.

    Args:
        requests, visibilities, budgets, horizon: What the plan was made from, as `build_options` takes them.
        scheduled: The indices of the requests that have a slot.
        options: What `build_options` returned.
        slots: The plan's, to see how much of the follow-ups' time budgets they spend.
        visibility_cache: Where next opportunities are sought.
    """
    left_out = [index for index in range(len(requests)) if index not in scheduled]
    has_opportunity = set(np.unique(options.request_indices).tolist()) if options else set()
    is_detectable = set(np.unique(options.request_indices[options.rows]).tolist()) if options else set()

    # The part of the horizon in which each is wanted, and whether it has a pass, or at least rises, in that.
    spans = {}
    has_pass = {}
    for index in left_out:
        request = requests[index]
        spans[index] = horizon.overlap(Interval(request.due_tai_s, request.query.constraints.span.end_tai_s))
        has_pass[index] = _has_pass_in(visibilities[index], spans[index])
    without_pass = {index: span for index, span in spans.items() if span and not has_pass[index]}
    answers = visibility_cache.rises([(requests[index].elements, span) for index, span in without_pass.items()])
    rises = dict(zip(without_pass, answers, strict=True))
    unspent = _unspent(budgets, slots)

    entries = list[LeftOut]()
    may_come_later = []  # those that waiting could help, with their rows in `entries`
    for index in left_out:
        request = requests[index]
        visibility = visibilities[index]
        span = spans[index]
        if index in is_detectable:
            reason = _why_crowded_out(request, visibility, unspent)
        elif options and index in has_opportunity:
            rows = options.request_indices == index
            reason = f"it is too faint: magnitude {options.magnitudes[rows].min():.1f} at best"
            reason += f", for a signal-to-noise ratio of {options.performance.snr[rows].max():.1f}"
        elif span is None:
            is_due_later = request.progress.last_tai_s is not None
            opening = "its next visit is due at" if is_due_later else "it may not start before"
            reason = f"{opening} {format_utc(request.due_tai_s, 0)}"
        else:
            is_whole = span.duration_s > horizon.duration_s - 1
            reason = visibility.propagation_error or why_no_window(
                rises.get(index, True), has_pass[index], visibility.obstacle, is_whole, horizon, visibility_cache.limits
            )
        is_too_faint = index in has_opportunity and index not in is_detectable
        if not (visibility.propagation_error or is_too_faint):
            may_come_later.append((len(entries), request))
        entries.append(LeftOut(request.task, request.elements.norad_id, request.elements.name, reason))

    asked = [(request.query, request.due_tai_s) for _, request in may_come_later]
    next_times_tai_s = visibility_cache.next_opportunities(asked, horizon.end_tai_s)
    for (row, request), tai_s in zip(may_come_later, next_times_tai_s, strict=True):
        limit = "before its time runs out" if request.task.request.not_after_tai_s else f"for {LOOK_AHEAD_DAYS} days"
        ending = "" if tai_s else f"; there is no later chance {limit}"
        entries[row] = replace(entries[row], reason=entries[row].reason + ending, next_opportunity_tai_s=tai_s)
    return entries


def _has_pass_in(visibility: Visibility, span: Interval | None) -> bool:
    return span is not None and any(visible.interval.overlap(span) for visible in visibility.passes)


def _unspent(budgets: Sequence[TimeBudget], slots: Sequence[Slot]) -> list[TimeBudget]:
    """Return what the follow-ups among `slots` leave of each time budget."""
    followed_up = [slot.span for slot in slots if slot.task.request.cause]
    unspent = []
    for night, remaining_s in budgets:
        spent_s = sum(span.duration_s for span in followed_up if span.overlap(night))
        unspent.append(TimeBudget(night, remaining_s - spent_s))
    return unspent


def _why_crowded_out(request: ObservationRequest, visibility: Visibility, unspent: Sequence[TimeBudget]) -> str:
    usable_s = [budget.remaining_s for budget in unspent if _has_pass_in(visibility, budget.night)]
    asked = request.task.request
    if asked.cause and max(usable_s, default=0) < asked.duration_s:
        return "follow-ups have had their share of the night"
    return "its passes are taken by tasks of higher priority, or that will teach more"
