"""A week with hidden burns and changes of attitude: the planner against taking the objects in turn."""

import argparse
import time
from collections import defaultdict
from dataclasses import replace
from functools import partial
from itertools import count, cycle

import numpy as np

from benchmarks.hidden_week import DAY_S, Truth, Watcher
from drivers.simulated.mount import DEFAULT_LIMITS
from observatory.config.file import ObservingConfig
from observatory.config.planning import PlanningConfig
from observatory.planning.follow_ups import follow_up
from observatory.planning.night_plan import ObservatoryState, plan_night
from observatory.planning.problem import slew_parameters
from observatory.planning.visibility_cache import VisibilityCache
from observatory.planning.windows import SHORTEST_S, SiteConstraints, observable_passes
from observatory.records.task import USUAL_DURATIONS_S, Progress, Request, Task
from skymodel import Catalog, Site, parse_utc, view_from
from skymodel.arrays import angle_between_rad
from skymodel.time.interval import Interval
from skymodel.visibility.darkness import dark_intervals

AMATEUR = replace(DEFAULT_LIMITS, slew_rate_deg_s=3, acceleration_deg_s2=2, max_tracking_rate_deg_s=1)
LIMITS = SiteConstraints(Site(35.88, -106.67, 2650), ObservingConfig(), AMATEUR)
START_TAI_S = parse_utc("2026-02-10T20:00:00Z")
# The service plans a day ahead after every visit. This is coarser, to keep the run short.
AHEAD_S = 2 * 3600.0
REPLAN_S = 1800.0


def passes_by_row(sets, night):
    passes = defaultdict(list)
    for visible in observable_passes(sets, night, LIMITS)[0]:
        passes[visible.norad_id - 1].append(visible.interval)
    return passes


def round_robin(watcher, nights, duration_s, by_age=False):
    """Down the list and round again, passing over whatever is not in view.

    `by_age` is a shrewder way, which misses few low passes: of all that are in view, the longest unvisited.
    """
    sets = watcher.truth.sets
    turn = cycle(range(len(watcher.truth.sets)))
    queue = list(range(len(sets)))
    overhead_s = slew_parameters(AMATEUR, 0.6)[2] - 1.1 * AMATEUR.settle_s
    for night in nights:
        passes = passes_by_row(sets, night)
        now_tai_s = night.start_tai_s
        toward = np.array([0, 0, 1.0])
        idle = 0
        while now_tai_s < night.end_tai_s:
            row = queue[idle % len(sets)] if by_age else next(turn)
            idle = idle + 1
            if up := next((own for own in passes[row] if own.holds(now_tai_s + SHORTEST_S)), None):
                there = view_from(LIMITS.site, sets[row], now_tai_s + np.array([SHORTEST_S, SHORTEST_S + duration_s]))
                first, last = there.astrometric_direction
                slew_s = 1.1 * AMATEUR.slew_s(float(np.degrees(angle_between_rad(toward, first)))) + overhead_s
                span = Interval(now_tai_s + slew_s, now_tai_s + slew_s + duration_s).overlap(up)
                if span and span.duration_s >= SHORTEST_S:
                    watcher.visit(row, span)
                    queue.append(queue.pop(queue.index(row)))
                    now_tai_s = span.end_tai_s
                    toward = last
                    idle = 0
            if idle > len(sets):
                now_tai_s = now_tai_s + 30
                idle = 0


def planned(watcher, nights, every_h):
    """One standing task for the whole list, and the follow-ups that the observatory would set itself."""
    catalog = Catalog(watcher.truth.sets)
    settings = PlanningConfig()
    ids = count(2)
    upkeep = Request(
        None, duration_s=USUAL_DURATIONS_S["orbit"], purpose="orbit", group=tuple(catalog.norad_ids), every_h=every_h
    )
    tasks = {1: Task(id=1, request=upkeep)}
    progress = defaultdict(dict)
    followed_up = []
    for night in nights:
        visibility_cache = VisibilityCache(Interval(night[0], night[1] + AHEAD_S), LIMITS)
        now_tai_s = night.start_tai_s
        pose = None
        visibility_cache.next_opportunities = lambda asked, _: [None] * len(asked)  # nobody reads them here
        while now_tai_s < night.end_tai_s:
            given = ObservatoryState(knowledge=watcher.knowledge, progress=progress, followed_up=followed_up, pose=pose)
            plan = plan_night(
                list(tasks.values()), catalog, Interval(now_tai_s, now_tai_s + AHEAD_S), LIMITS, given, visibility_cache
            )
            tasks = {key: task for key, task in tasks.items() if key not in (*plan.expired, *plan.finished)}
            until_tai_s = now_tai_s + REPLAN_S
            for slot in plan.slots:
                if slot.span.start_tai_s > until_tai_s:
                    break
                norad_id = slot.elements.norad_id
                now_tai_s = slot.span.end_tai_s
                pose = slot.end_pose
                kinds = watcher.visit(norad_id - 1, slot.span)
                own = progress[slot.task.id].get(norad_id, Progress())
                is_miss = kinds is None
                progress[slot.task.id][norad_id] = Progress(
                    own.visits + (not is_miss), own.misses + is_miss, slot.span[0], is_miss
                )
                followed_up += [slot.span] * bool(slot.task.request.cause)
                if not slot.task.is_series:
                    del tasks[slot.task.id]
                for request in (follow_up(norad_id, kind, now_tai_s, settings) for kind in kinds or ()):
                    if not any(
                        (t.request.norad_id, t.request.purpose) == (norad_id, request.purpose) for t in tasks.values()
                    ):
                        tasks[number] = Task(id=(number := next(ids)), request=request)
            if now_tai_s <= until_tai_s - REPLAN_S:
                now_tai_s = until_tai_s


def score(watcher, week, nights):
    """Hours to notice each change, by the clock and of darkness alone; and every error of position.

    The last day's changes are left out, having had no fair chance. One that is never noticed counts as endless.
    """
    watcher.grade_until(week.end_tai_s - 1)
    waits = [
        Interval(change.tai_s, watcher.noticed_tai_s.get(number, np.inf))
        for number, change in enumerate(watcher.truth.changes)
        if week.start_tai_s <= change.tai_s < week.end_tai_s - DAY_S
    ]
    dark_s = [sum(part.duration_s for night in nights if (part := night.overlap(wait))) for wait in waits]
    delays_s = np.array([wait.duration_s for wait in waits])
    errors_km = np.array([own for tai_s, own in watcher.errors_km if tai_s >= week.start_tai_s])
    return delays_s / 3600, np.where(np.isfinite(delays_s), dark_s, np.inf) / 3600, errors_km


def at_once(watcher, nights, _):
    """No telescope could do this: each object that has changed is looked at every ten minutes until it shows."""
    truth = watcher.truth
    for night in nights:
        passes = passes_by_row(truth.sets, night)
        for step, tai_s in enumerate(np.arange(night.start_tai_s + 1, night.end_tai_s, 600).tolist()):
            changed = {
                c.row for n, c in enumerate(truth.changes) if c.tai_s < tai_s + 7200 and n not in watcher.noticed_tai_s
            }
            for row in changed | ({c.row for c in truth.changes} if step % 12 == 0 else set()):
                if up := next(
                    (part for own in passes[row] if (part := own.overlap(Interval(tai_s, tai_s + 600)))), None
                ):
                    watcher.visit(row, Interval(up.start_tai_s, min(up.start_tai_s + 60, up.end_tai_s)))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--days", type=int, default=7, help="graded, after one more in which the orbits settle")
    parser.add_argument("--every-h", type=float, default=0.5, help="of the standing task")
    parser.add_argument(
        "--turns-s", type=float, nargs="*", default=[180, 60, 30], help="the lengths of round-robin's visits"
    )
    parser.add_argument("--oracle", action="store_true", help="also find the floor that daylight and physics set")
    arguments = parser.parse_args()
    week = Interval(START_TAI_S + DAY_S, START_TAI_S + (1 + arguments.days) * DAY_S)
    truth = Truth(whole := Interval(START_TAI_S, week.end_tai_s), LIMITS, arguments.seed)
    nights = dark_intervals(LIMITS.site, whole, LIMITS.observing.max_sun_elevation_deg)
    ways = {
        "planner": (planned, arguments.every_h),
        **{f"in turn, {s:g} s": (round_robin, s) for s in arguments.turns_s},
    }
    ways["longest unvisited first, 60 s"] = (partial(round_robin, by_age=True), 60)
    ways |= {"told of each change": (at_once, None)} if arguments.oracle else {}
    kinds = np.array([elements.name for elements in truth.sets])
    own = None
    for name, (way, setting) in ways.items():
        watcher = Watcher(truth, arguments.seed)
        began_s = time.process_time()
        way(watcher, nights, setting)
        delays_h, dark_h, errors_km = score(watcher, week, nights)
        figures = np.array([np.median(delays_h), np.median(dark_h), np.percentile(errors_km, 95)])
        own = figures if own is None else own
        print(
            f"{name}: {watcher.visits.total()} visits, {np.isfinite(delays_h).sum()} of {len(delays_h)} noticed, "
            f"{watcher.false_alarms} false alarms, in {time.process_time() - began_s:.0f} s"
        )
        print("    median {:.2f} h to notice, {:.2f} h of darkness; 95 % of errors under {:.2f} km".format(*figures))
        print("    the planner's are {:.2f}, {:.2f} and {:.2f} of these".format(*own / figures))
        for kind in sorted(watcher.visits):
            error_km = np.percentile(errors_km[:, kinds == kind], 95)
            print(f"    {kind:12}{watcher.visits[kind]:6} visits; 95 % under {error_km:.1f} km", flush=True)


if __name__ == "__main__":
    main()
