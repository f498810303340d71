"""Plans one telescope's night: from tasks to the schedule of greatest value, with a reason for each one left out.

`plan_night` is the entry point. It needs no store, clock or device.
"""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Literal

import numpy as np

from drivers.simulated.imager import DEFAULT_SENSOR
from observatory.config.file import Config, SiteConfig
from observatory.config.planning import PlanningConfig
from observatory.planning.brightness import source_of
from observatory.planning.instrument import Instrument
from observatory.planning.knowledge import NOTHING_KNOWN, Knowledge
from observatory.planning.opportunities import END
from observatory.planning.options import ScheduleOptions, TimeBudget, build_options
from observatory.planning.reasons import LeftOut, explain
from observatory.planning.requests import ObservationRequest, members_of, visits_left
from observatory.planning.sequence import DURATION, EARLIEST, LATEST
from observatory.planning.slot import Forecast, Pacing, Slot
from observatory.planning.visibility_cache import VisibilityCache
from observatory.planning.windows import SiteConstraints
from observatory.records.belt import field_elements
from observatory.records.task import INTERRUPTED, UNPLANNED, Progress, Task
from skymodel.arrays import Array
from skymodel.elements.catalog import Catalog
from skymodel.time.interval import Interval

_NO_ELEMENTS = "there is no element set for this object; POST one to /api/v1/catalog"
_NO_PROGRESS = Progress()
# How closely an option must match a slot of the last plan, to be taken for the same.
_SAME_TIME_S = 1e-3


@dataclass(frozen=True)
class ObservatoryState:
    """The state of the observatory as a plan is made. The defaults describe one that has observed nothing.

    Attributes:
        instrument: The telescope and camera.
        settings: The `[planning]` table of the configuration.
        knowledge: What is known of each object, by catalogue number.
        progress: The visits made so far, by the id of a series and then by member.
        followed_up: The times that follow-ups have already had.
        pose: The mount's as the horizon begins, shape (4,). With None, it can be anywhere by then.
        previous_slots: The last plan, which stands unless it can be bettered.
    """

    instrument: Instrument = field(
        default_factory=lambda: Instrument.of(Config(site=SiteConfig(latitude_deg=0, longitude_deg=0)), DEFAULT_SENSOR)
    )
    settings: PlanningConfig = field(default_factory=PlanningConfig)
    knowledge: Mapping[int, Knowledge] = field(default_factory=dict)
    progress: Mapping[int, Mapping[int, Progress]] = field(default_factory=dict)
    followed_up: Sequence[Interval] = ()
    pose: Array | None = None
    previous_slots: Sequence[Slot] = ()


@dataclass
class Plan:
    """A schedule, and what becomes of each task that has no place in it.

    Attributes:
        slots: The visits, in order of time.
        waiting, expired: By task id, why a task must wait, or why it has failed for good.
        finished: The ids of series with nothing left to do.
        next_opportunities_tai_s: By task id, when a waiting task could next be observed.
        left_out: An entry for each member with no slot, even if others of its task have one.
        options: The problem that was solved, if there was one.
    """

    slots: list[Slot] = field(default_factory=list)
    waiting: dict[int, str] = field(default_factory=dict)
    expired: dict[int, str] = field(default_factory=dict)
    finished: list[int] = field(default_factory=list)
    next_opportunities_tai_s: dict[int, float] = field(default_factory=dict)
    left_out: list[LeftOut] = field(default_factory=list)
    options: ScheduleOptions | None = None


def plan_night(
    tasks: Sequence[Task],
    catalog: Catalog,
    horizon: Interval,
    limits: SiteConstraints,
    context: ObservatoryState | None = None,
    visibility_cache: VisibilityCache | None = None,
) -> Plan:
    """Schedule tasks so that no slot starts before the horizon does, and each leaves time to slew to the next.

    Args:
        tasks: Those that have not started.
        catalog: The element sets of their objects.
        horizon: The interval in which visits may start.
        limits: The constraints of the site and the mount.
        context: What is known, and what has been done already.
        visibility_cache: One that is kept from plan to plan spares working out the passes again.
    """
    plan = Plan()
    context = context or ObservatoryState()
    visibility_cache = visibility_cache or VisibilityCache(horizon, limits)

    requests: list[ObservationRequest] = []
    for task in tasks:
        requests += requests_of(task, catalog, horizon, visibility_cache, context, plan)
    visibilities = visibility_cache.visibilities([request.query for request in requests])
    has_follow_ups = any(request.task.request.cause for request in requests)
    budgets = _follow_up_budgets(visibility_cache.nights, context) if has_follow_ups else []
    options = build_options(
        requests, visibilities, horizon, context.pose, budgets, context.instrument, limits, context.settings
    )

    scheduled: set[int] = set()
    if options and len(options.rows):
        plan.options = options
        plan.slots, scheduled = _schedule(options, requests, context.previous_slots, horizon)

    plan.left_out += explain(requests, visibilities, scheduled, options, plan.slots, budgets, horizon, visibility_cache)
    summarise_waiting(plan)
    return plan


def requests_of(
    task: Task,
    catalog: Catalog,
    horizon: Interval,
    visibility_cache: VisibilityCache,
    context: ObservatoryState,
    plan: Plan,
) -> list[ObservationRequest]:
    """Return an observation request for each member that a task still wants.

    Args:
        task, catalog, horizon, visibility_cache, context: As for `plan_night`.
        plan: Where to note what becomes of a task that wants nothing more, and of a member with no element set.
    """
    progress = context.progress.get(task.id, {})
    now_tai_s = horizon.start_tai_s
    not_after_tai_s = task.request.not_after_tai_s
    is_over = not_after_tai_s is not None and not_after_tai_s <= now_tai_s
    members = [] if is_over else members_of(task, visibility_cache.limits.site, context.instrument.field_deg)
    if task.is_series:
        members = [member for member in members if visits_left(task, progress.get(member, _NO_PROGRESS)) > 0]
    if not members:
        _note_ending(task, progress, plan)

    requests = []
    for member in members:
        if member < 0:
            elements = field_elements(member, visibility_cache.span.start_tai_s)
        elif member in catalog:
            elements = catalog.nearest(member, now_tai_s)
        else:
            plan.left_out.append(LeftOut(task, member, None, _NO_ELEMENTS))
            continue
        knowledge = context.knowledge.get(member, NOTHING_KNOWN)
        requests.append(ObservationRequest(task, elements, knowledge, progress.get(member, _NO_PROGRESS)))
    return requests


def summarise_waiting(plan: Plan) -> None:
    """Give each task of `plan` that has no slot the reason and the next opportunity of its soonest member."""
    placed = {slot.task.id for slot in plan.slots}
    by_task = defaultdict(list)
    for entry in plan.left_out:
        if entry.task.id not in placed:
            by_task[entry.task.id].append(entry)
    for task_id, entries in by_task.items():
        soonest = min(entries, key=lambda entry: entry.next_opportunity_tai_s or math.inf)
        reason = soonest.reason
        if soonest.task.request.norad_id is None and soonest.task.is_series:
            reason = (
                f"of the {len(entries)} that are left, none has a place; {soonest.name or soonest.member}: {reason}"
            )
        plan.waiting[task_id] = reason
        if soonest.next_opportunity_tai_s:
            plan.next_opportunities_tai_s[task_id] = soonest.next_opportunity_tai_s


def _note_ending(task: Task, progress: Mapping[int, Progress], plan: Plan) -> None:
    """Note in `plan` what becomes of a task that wants no more visits."""
    if any(member.is_open for member in progress.values()):
        plan.waiting[task.id] = "its last visit is under way"
    elif any(member.visits for member in progress.values()):
        plan.finished.append(task.id)
    elif progress:
        plan.expired[task.id] = "nothing was seen in any of its visits"
    else:
        was_waiting = task.state == "waiting" and task.reason not in (None, UNPLANNED, INTERRUPTED)
        ending = f": {task.reason}" if was_waiting else " before it could be observed"
        plan.expired[task.id] = f"its time ran out{ending}"


def _follow_up_budgets(nights: Sequence[Interval], context: ObservatoryState) -> list[TimeBudget]:
    """Return the follow-ups' share of each night, less what they have had of it."""
    budgets = []
    for night in nights:
        overlaps = (span.overlap(night) for span in context.followed_up)
        spent_s = sum(overlap.duration_s for overlap in overlaps if overlap)
        budgets.append(TimeBudget(night, context.settings.follow_up_share * night.duration_s - spent_s))
    return budgets


def _schedule(
    options: ScheduleOptions, requests: Sequence[ObservationRequest], previous_slots: Sequence[Slot], horizon: Interval
) -> tuple[list[Slot], set[int]]:
    """Solve the problem. Return the slots, and the indices of the requests that have one."""
    schedule = options.problem.solved(_previous_options(options, requests, previous_slots, horizon))
    rows = options.rows[schedule.taken - 1]
    starts_s = schedule.starts_s(options.opportunities["preferred_tai_s"][rows] - horizon.start_tai_s)
    slots = []
    last_start_tai_s: dict[int, float] = {}
    for row, start_tai_s in zip(rows.tolist(), (horizon.start_tai_s + starts_s).tolist(), strict=True):
        index = int(options.request_indices[row])
        request = requests[index]
        # The end of one revisit period and the start of the next are too close; the next plan will fill the gap.
        half_period_s = 1800 * (request.task.request.every_h or 0)
        if start_tai_s - last_start_tai_s.get(index, -math.inf) >= half_period_s:
            slots.append(_slot(request, options, row, start_tai_s))
            last_start_tai_s[index] = start_tai_s
    return slots, set(last_start_tai_s)


def _previous_options(
    options: ScheduleOptions, requests: Sequence[ObservationRequest], previous_slots: Sequence[Slot], horizon: Interval
) -> Array:
    """Return the numbers of the options that match the last plan's slots, as a warm start for the search."""
    indices = {(request.task.id, request.elements.norad_id): index for index, request in enumerate(requests)}
    request_of_option = options.request_indices[options.rows]
    table = options.problem.options[1:]
    found = []
    for slot in previous_slots:
        index = indices.get((slot.task.id, slot.elements.norad_id))
        if index is None:
            continue
        first = request_of_option.searchsorted(index)
        end = request_of_option.searchsorted(index, "right")
        candidates = table[first:end]
        start_s = max(slot.span.start_tai_s - horizon.start_tai_s, 0.0)
        is_open = (candidates[:, EARLIEST] - _SAME_TIME_S <= start_s) & (
            start_s <= candidates[:, LATEST] + _SAME_TIME_S
        )
        is_as_long = abs(candidates[:, DURATION] - slot.span.duration_s) < _SAME_TIME_S
        found += (1 + first + np.flatnonzero(is_open & is_as_long)).tolist()
    return np.array(found, int)


def _slot(request: ObservationRequest, options: ScheduleOptions, row: int, start_tai_s: float) -> Slot:
    opportunity = options.opportunities[row]
    performance = options.performance
    tracking: Literal["follow", "wait", "stare"] = "follow"
    if performance.waits_ahead[row]:
        tracking = "wait"
    elif request.task.request.purpose == "survey":
        tracking = "stare"
    forecast = Forecast(
        tracking=tracking,
        exposure_s=float(performance.exposure_s[row]),
        cadence_s=float(performance.cadence_s[row]),
        elevation_deg=float(opportunity["elevation_deg"]),
        phase_angle_deg=float(opportunity["phase_angle_deg"]),
        magnitude=float(options.magnitudes[row]),
        sigma_magnitude=float(options.sigmas_magnitude[row]),
        magnitude_from=source_of(request.knowledge),
        sky_magnitude_arcsec2=float(performance.sky_magnitude_arcsec2[row]),
        snr=float(performance.snr[row]),
        detection_probability=float(performance.detection_probability[row]),
        information_nats=float(options.information_nats[row]),
        frame_rate_hz=float(performance.frame_rate_hz[row]) or None,
    )
    pacing = Pacing(
        float(performance.exposure_factor[row]),
        float(performance.max_exposure_s[row]),
        float(performance.saturating_snr[row]),
        float(performance.min_interval_s[row]),
    )
    span = Interval(start_tai_s, start_tai_s + float(opportunity["duration_s"]))
    return Slot(request.task, request.elements, span, forecast, pacing, opportunity["poses"][END].copy())
