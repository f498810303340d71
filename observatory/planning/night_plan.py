"""Tasks into a schedule: by priority, and among equals, whichever has least choice goes first."""

from bisect import insort
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace

from observatory.planning.task import INTERRUPTED, UNPLANNED, Task
from observatory.planning.windows import (
    SHORTEST_S,
    Limits,
    Window,
    observable_passes,
    requested_span,
    trackable_windows,
    why_unobservable,
)
from skymodel.elements.catalog import Catalog
from skymodel.elements.element_set import ElementSet
from skymodel.time.interval import Interval
from skymodel.time.utc import format_utc

_GOOD_SHARE = 0.7
_LONG_WINDOW_S = 1800.0


@dataclass(frozen=True)
class Slot:
    task: Task
    elements: ElementSet
    span: Interval
    waits_ahead: bool = False

    @property
    def warning(self) -> str | None:
        if not self.elements.is_stale(self.span.start_tai_s):
            return None
        age_days = abs(self.elements.age_days(self.span.start_tai_s))
        return f"its elements are {age_days:.0f} days from this time, so it may be outside the field"


@dataclass
class Plan:
    """`waiting` and `expired` give each task's reason, by its id."""

    slots: list[Slot] = field(default_factory=list)
    waiting: dict[int, str] = field(default_factory=dict)
    expired: dict[int, str] = field(default_factory=dict)


def plan_night(tasks: Sequence[Task], catalog: Catalog, horizon: Interval, limits: Limits) -> Plan:
    """No slot starts before `horizon` does, and each leaves time to slew to the next."""
    plan = Plan()
    wanted = {task.request.norad_id for task in tasks if task.request.norad_id in catalog}
    elements = {norad_id: catalog.nearest(norad_id, horizon.start_tai_s) for norad_id in sorted(wanted)}
    passes, refused = observable_passes(list(elements.values()), horizon, limits)
    windows: dict[int, list[Window]] = {norad_id: [] for norad_id in elements}
    for visible in passes:
        windows[visible.norad_id] += trackable_windows(visible, elements[visible.norad_id], limits)

    choices: list[tuple[Task, list[Window]]] = []
    for task in tasks:
        request, span = task.request, requested_span(task.request, horizon)
        if request.not_after_tai_s is not None and request.not_after_tai_s <= horizon.start_tai_s:
            was_waiting = task.state == "waiting" and task.reason not in (None, UNPLANNED, INTERRUPTED)
            plan.expired[task.id] = "its time ran out" + (
                f": {task.reason}" if was_waiting else " before it could be observed"
            )
        elif request.norad_id not in elements:
            plan.waiting[task.id] = "there is no element set for this object; POST one to /api/v1/catalog"
        elif span is None:
            plan.waiting[task.id] = f"it may not start before {format_utc(request.not_before_tai_s or 0, 0)}"
        elif own := list(_within(windows[request.norad_id], span, min(request.duration_s, SHORTEST_S))):
            choices.append((task, own))
        else:
            plan.waiting[task.id] = refused.get(request.norad_id) or why_unobservable(
                elements[request.norad_id], span, limits
            )

    booked: list[Interval] = []
    choices.sort(
        key=lambda choice: (-choice[0].request.priority, sum(w.span.duration_s for w in choice[1]), choice[0].id)
    )
    for task, own in choices:
        if placed := _place(task.request.duration_s, own, booked, limits.changeover_s):
            insort(booked, placed.span)
            plan.slots.append(Slot(task, elements[task.request.norad_id], placed.span, placed.waits_ahead))
        else:
            plan.waiting[task.id] = "its passes are taken by tasks of higher priority or with fewer chances"
    plan.slots.sort(key=lambda slot: slot.span)
    return plan


def _within(windows: list[Window], span: Interval, shortest_s: float) -> Iterator[Window]:
    for window in windows:
        if (shared := window.span.overlap(span)) and shared.duration_s >= shortest_s:
            yield replace(window, span=shared)


def _place(duration_s: float, windows: list[Window], booked: list[Interval], changeover_s: float) -> Window | None:
    """The earliest gap that gives most of what is asked or of the pass; failing that, the longest gap."""
    gaps = [(gap, window) for window in windows for gap in _free_parts(window.span, booked, changeover_s)]
    usable = [(gap, window) for gap, window in gaps if gap.duration_s >= min(duration_s, SHORTEST_S)]
    if not usable:
        return None
    for gap, window in usable:
        is_long = window.span.duration_s > max(_LONG_WINDOW_S, duration_s)
        if gap.duration_s >= (duration_s if is_long else _GOOD_SHARE * min(duration_s, window.span.duration_s)):
            break
    else:
        gap, window = max(usable, key=lambda choice: choice[0].duration_s)
    length_s = min(duration_s, gap.duration_s)
    # A short pass is best at its highest; a slow object is best seen before the weather turns.
    ideal_tai_s = (
        gap.start_tai_s if window.span.duration_s > _LONG_WINDOW_S else window.culmination_tai_s - length_s / 2
    )
    start_tai_s = min(max(ideal_tai_s, gap.start_tai_s), gap.end_tai_s - length_s)
    return replace(window, span=Interval(start_tai_s, start_tai_s + length_s))


def _free_parts(span: Interval, booked: list[Interval], changeover_s: float) -> Iterator[Interval]:
    free_from_tai_s = span.start_tai_s
    for taken in booked:
        if part := Interval(free_from_tai_s, taken.start_tai_s - changeover_s).overlap(span):
            yield part
        free_from_tai_s = max(free_from_tai_s, taken.end_tai_s + changeover_s)
    if part := Interval(free_from_tai_s, span.end_tai_s).overlap(span):
        yield part
