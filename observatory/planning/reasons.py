"""Why a wish has no place in a plan, and when it could next have one."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from observatory.planning.options import Options
from observatory.planning.requests import ObservationRequest
from observatory.planning.slot import Slot
from observatory.planning.visibility_cache import LOOK_AHEAD_DAYS, Prospect, VisibilityCache
from observatory.planning.windows import why_no_window
from observatory.records.task import Task
from skymodel.time.interval import Interval
from skymodel.time.utc import format_utc


@dataclass(frozen=True)
class LeftOut:
    task: Task
    member: int
    name: str | None
    reason: str
    next_chance_tai_s: float | None = None


def explain(
    wishes: Sequence[ObservationRequest],
    prospects: Sequence[Prospect],
    served: set[int],
    options: Options | None,
    slots: Sequence[Slot],
    purses: Sequence[tuple[Interval, float]],
    horizon: Interval,
    visibility_cache: VisibilityCache,
) -> list[LeftOut]:
    numbers = [number for number in range(len(wishes)) if number not in served]
    possible = set(np.unique(options.wishes).tolist()) if options else set()
    hopeful = set(np.unique(options.wishes[options.rows]).tolist()) if options else set()
    spans = {n: horizon.overlap(Interval(wishes[n].due_tai_s, wishes[n].sight.bounds.span.end_tai_s)) for n in numbers}
    has_pass = {n: any(span and p.interval.overlap(span) for p in prospects[n].passes) for n, span in spans.items()}
    unlit = [(n, span) for n, span in spans.items() if span and not has_pass[n]]
    rises = dict(
        zip(dict(unlit), visibility_cache.rises([(wishes[n].elements, span) for n, span in unlit]), strict=True)
    )
    followed_up = [slot.span for slot in slots if slot.task.request.cause]
    spare_s = [left_s - sum(span.duration_s for span in followed_up if span.overlap(night)) for night, left_s in purses]

    entries = list[LeftOut]()
    curable = []
    for number in numbers:
        wish = wishes[number]
        prospect = prospects[number]
        span = spans[number]
        request = wish.task.request
        if number in hopeful:
            own_s = [
                s
                for (night, _), s in zip(purses, spare_s, strict=True)
                if any(p.interval.overlap(night) for p in prospect.passes)
            ]
            is_spent = request.cause and max(own_s, default=0) < request.duration_s
            reason = (
                "follow-ups have had their share of the night"
                if is_spent
                else "its passes are taken by tasks of higher priority, or that will teach more"
            )
        elif options and number in possible:
            own = options.wishes == number
            reason = f"it is too faint: magnitude {options.magnitudes[own].min():.1f} at best"
            reason += f", for a signal-to-noise ratio of {options.recipes.snr[own].max():.1f}"
        elif span is None:
            is_due_later = wish.progress.last_tai_s is not None
            opening = "its next visit is due at" if is_due_later else "it may not start before"
            reason = f"{opening} {format_utc(wish.due_tai_s, 0)}"
        else:
            is_whole = span.duration_s > horizon.duration_s - 1
            reason = prospect.refusal or why_no_window(
                rises.get(number, True), has_pass[number], prospect.obstacle, is_whole, horizon, visibility_cache.limits
            )
        if not prospect.refusal and (number in hopeful or number not in possible):
            curable.append((len(entries), wish))
        entries.append(LeftOut(wish.task, wish.elements.norad_id, wish.elements.name, reason))

    chances_tai_s = visibility_cache.next_chances(
        [(wish.sight, wish.due_tai_s) for _, wish in curable], horizon.end_tai_s
    )
    for (row, wish), tai_s in zip(curable, chances_tai_s, strict=True):
        limit = "before its time runs out" if wish.task.request.not_after_tai_s else f"for {LOOK_AHEAD_DAYS} days"
        ending = "" if tai_s else f"; there is no later chance {limit}"
        entries[row] = replace(entries[row], reason=entries[row].reason + ending, next_chance_tai_s=tai_s)
    return entries
