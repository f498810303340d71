"""Tasks into the schedule that is worth most, with a reason for each that is left out."""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from drivers.simulated.imager import DEFAULT_SENSOR
from observatory.config.file import Config, SiteConfig
from observatory.config.planning import PlanningConfig
from observatory.planning.brightness import source_of
from observatory.planning.instrument import Instrument
from observatory.planning.knowledge import NOTHING_KNOWN, Knowledge
from observatory.planning.options import Options, weigh_options
from observatory.planning.reasons import LeftOut, explain
from observatory.planning.requests import ObservationRequest, members_of, visits_left
from observatory.planning.sequence import DURATION, EARLIEST, LATEST
from observatory.planning.slot import Forecast, Pacing, Slot
from observatory.planning.visibility_cache import VisibilityCache
from observatory.planning.windows import Limits
from observatory.records.belt import field_elements
from observatory.records.task import INTERRUPTED, UNPLANNED, Progress, Task
from skymodel.arrays import Array
from skymodel.elements.catalog import Catalog
from skymodel.time.interval import Interval

_NO_ELEMENTS = "there is no element set for this object; POST one to /api/v1/catalog"
_NO_PROGRESS = Progress()


@dataclass(frozen=True)
class Circumstances:
    """`pose` is the mount's as the horizon begins; with none, it can be anywhere by then.

    `progress` is by task and member, and `followed_up` are the times that follow-ups have already had.
    """

    instrument: Instrument = field(
        default_factory=lambda: Instrument.of(Config(site=SiteConfig(latitude_deg=0, longitude_deg=0)), DEFAULT_SENSOR)
    )
    settings: PlanningConfig = field(default_factory=PlanningConfig)
    knowledge: Mapping[int, Knowledge] = field(default_factory=dict)
    progress: Mapping[int, Mapping[int, Progress]] = field(default_factory=dict)
    followed_up: Sequence[Interval] = ()
    pose: Array | None = None
    former: Sequence[Slot] = ()


@dataclass
class Plan:
    """`waiting` and `expired` give each task's reason, by its id; `finished` are series with nothing left to do.

    `left_out` has an entry for each object with no slot, even if others of its task have one.
    """

    slots: list[Slot] = field(default_factory=list)
    waiting: dict[int, str] = field(default_factory=dict)
    expired: dict[int, str] = field(default_factory=dict)
    finished: list[int] = field(default_factory=list)
    next_chances_tai_s: dict[int, float] = field(default_factory=dict)
    left_out: list[LeftOut] = field(default_factory=list)
    options: Options | None = None


def plan_night(
    tasks: Sequence[Task],
    catalog: Catalog,
    horizon: Interval,
    limits: Limits,
    circumstances: Circumstances | None = None,
    visibility_cache: VisibilityCache | None = None,
) -> Plan:
    """No slot starts before `horizon` does, and each leaves time to slew to the next.

    An `visibility_cache` that is kept from one plan to the next spares working out the passes again.
    """
    plan = Plan()
    given = circumstances or Circumstances()
    visibility_cache = visibility_cache or VisibilityCache(horizon, limits)
    wishes = [wish for task in tasks for wish in wishes_of(task, catalog, horizon, visibility_cache, given, plan)]
    prospects = visibility_cache.prospects([wish.sight for wish in wishes])
    purses = []
    if any(wish.task.request.cause for wish in wishes):
        for night in visibility_cache.nights:
            spent_s = sum(part.duration_s for span in given.followed_up if (part := span.overlap(night)))
            purses.append((night, given.settings.follow_up_share * night.duration_s - spent_s))
    options = weigh_options(wishes, prospects, horizon, given.pose, purses, given.instrument, limits, given.settings)
    served: set[int] = set()
    if options and len(options.rows):
        plan.options, last_tai_s = options, dict[int, float]()
        schedule = options.problem.solved(_former_options(options, wishes, given.former, horizon))
        rows = options.rows[schedule.taken - 1]
        starts_s = schedule.starts_s(options.chances["preferred_tai_s"][rows] - horizon.start_tai_s)
        for row, start_tai_s in zip(rows.tolist(), (horizon.start_tai_s + starts_s).tolist(), strict=True):
            wish = wishes[number := int(options.wishes[row])]
            # The end of one turn and the start of the next are too close; the next plan will fill the gap.
            if start_tai_s - last_tai_s.get(number, -math.inf) >= 1800 * (wish.task.request.every_h or 0):
                plan.slots.append(_slot(wish, options, row, start_tai_s))
                last_tai_s[number] = start_tai_s
        served = set(last_tai_s)
    plan.left_out += explain(wishes, prospects, served, options, plan.slots, purses, horizon, visibility_cache)
    sum_up(plan)
    return plan


def wishes_of(
    task: Task, catalog: Catalog, horizon: Interval, visibility_cache: VisibilityCache, given: Circumstances, plan: Plan
) -> list[ObservationRequest]:
    """What becomes of a task that has none is noted in `plan`."""
    request = task.request
    progress = given.progress.get(task.id, {})
    now_tai_s = horizon.start_tai_s
    is_over = request.not_after_tai_s is not None and request.not_after_tai_s <= now_tai_s
    members = [] if is_over else members_of(task, visibility_cache.limits.site, given.instrument.field_deg)
    members = [m for m in members if not task.is_series or visits_left(task, progress.get(m, _NO_PROGRESS)) > 0]
    if not members:
        if any(own.is_open for own in progress.values()):
            plan.waiting[task.id] = "its last visit is under way"
        elif any(own.visits for own in progress.values()):
            plan.finished.append(task.id)
        elif progress:
            plan.expired[task.id] = "nothing was seen in any of its visits"
        else:
            was_waiting = task.state == "waiting" and task.reason not in (None, UNPLANNED, INTERRUPTED)
            ending = f": {task.reason}" if was_waiting else " before it could be observed"
            plan.expired[task.id] = f"its time ran out{ending}"
    plan.left_out += [LeftOut(task, m, None, _NO_ELEMENTS) for m in members if m >= 0 and m not in catalog]
    return [
        ObservationRequest(
            task,
            field_elements(member, visibility_cache.span.start_tai_s)
            if member < 0
            else catalog.nearest(member, now_tai_s),
            given.knowledge.get(member, NOTHING_KNOWN),
            progress.get(member, _NO_PROGRESS),
        )
        for member in members
        if member < 0 or member in catalog
    ]


def _former_options(
    options: Options, wishes: Sequence[ObservationRequest], former: Sequence[Slot], horizon: Interval
) -> Array:
    numbers = {(wish.task.id, wish.elements.norad_id): number for number, wish in enumerate(wishes)}
    owners = options.wishes[options.rows]
    table = options.problem.options[1:]
    found = []
    for slot in former:
        if (number := numbers.get((slot.task.id, slot.elements.norad_id))) is not None:
            first = owners.searchsorted(number)
            last = owners.searchsorted(number, "right")
            own = table[first:last]
            start_s = max(slot.span.start_tai_s - horizon.start_tai_s, 0.0)
            is_it = (own[:, EARLIEST] - 1e-3 <= start_s) & (start_s <= own[:, LATEST] + 1e-3)
            found += (
                1 + first + np.flatnonzero(is_it & (abs(own[:, DURATION] - slot.span.duration_s) < 1e-3))
            ).tolist()
    return np.array(found, int)


def _slot(wish: ObservationRequest, options: Options, row: int, start_tai_s: float) -> Slot:
    chance = options.chances[row]
    recipes = options.recipes
    is_survey = wish.task.request.purpose == "survey"
    forecast = Forecast(
        tracking="wait" if recipes.waits_ahead[row] else "stare" if is_survey else "follow",
        exposure_s=float(recipes.exposure_s[row]),
        cadence_s=float(recipes.cadence_s[row]),
        elevation_deg=float(chance["elevation_deg"]),
        phase_angle_deg=float(chance["phase_angle_deg"]),
        magnitude=float(options.magnitudes[row]),
        sigma_magnitude=float(options.doubts[row]),
        magnitude_from=source_of(wish.knowledge),
        sky_magnitude_arcsec2=float(recipes.sky_magnitude_arcsec2[row]),
        snr=float(recipes.snr[row]),
        detection_probability=float(recipes.detection_probability[row]),
        information_nats=float(options.nats[row]),
    )
    pacing = Pacing(
        *(float(own[row]) for own in (recipes.share, recipes.longest_s, recipes.saturating_snr, recipes.pause_s))
    )
    span = Interval(start_tai_s, start_tai_s + float(chance["duration_s"]))
    return Slot(wish.task, wish.elements, span, forecast, pacing, chance["poses"][1].copy())


def sum_up(plan: Plan) -> None:
    placed = {slot.task.id for slot in plan.slots}
    by_task = defaultdict(list)
    for entry in plan.left_out:
        if entry.task.id not in placed:
            by_task[entry.task.id].append(entry)
    for task_id, entries in by_task.items():
        soonest = min(entries, key=lambda entry: entry.next_chance_tai_s or math.inf)
        which = f"of the {len(entries)} that are left, none has a place; {soonest.name or soonest.member}: "
        plan.waiting[task_id] = (
            which if soonest.task.request.norad_id is None and soonest.task.is_series else ""
        ) + soonest.reason
        if soonest.next_chance_tai_s:
            plan.next_chances_tai_s[task_id] = soonest.next_chance_tai_s
