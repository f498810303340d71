"""Schedules against CP-SAT's optimum and against priority-greedy, and the time that 2,000 tasks take to replan."""

import argparse
import tempfile
import time
from contextlib import closing
from dataclasses import asdict, replace
from itertools import cycle
from pathlib import Path

import numpy as np

from benchmarks.relaxation import upper_bound
from drivers.clock.virtual import VirtualClock
from drivers.simulated.mount import DEFAULT_LIMITS
from observatory.config.file import Config, ObservingConfig
from observatory.planning.night_plan import plan_night
from observatory.planning.windows import SiteConstraints, observable_passes
from observatory.records.task import Request, Task
from observatory.simulation.rig import simulated_observatory
from observatory.store.database import Database
from observatory.store.elements import add_element_sets
from observatory.store.tasks import add_task
from skymodel import Catalog, Site, parse_utc, read_catalog
from skymodel.time.interval import Interval
from skymodel.visibility.darkness import dark_intervals
from tests.optimum import best_possible, checked_worth

SITE = Site(35.88, -106.67, 2650)
SLOW = replace(DEFAULT_LIMITS, slew_rate_deg_s=3, acceleration_deg_s2=2, max_tracking_rate_deg_s=1)
MOUNTS = {
    "fast": DEFAULT_LIMITS,
    "alt-az": replace(SLOW, geometry="alt-az"),
    "german": replace(SLOW, geometry="german"),
}


def fifty_tasks(sets, stretches, limits, rng):
    """Forty low objects and ten high, shared out among the stretches of time in which they must be seen."""
    some = {sets[row].norad_id: sets[row] for row in rng.permutation(len(sets))[:2500]}
    requests = []
    for stretch in stretches:
        passes = observable_passes(list(some.values()), stretch, limits)[0]
        seen_s = {p.norad_id: p.interval.duration_s for p in passes if p.norad_id not in [r.norad_id for r in requests]}
        for n in [n for n in some if seen_s.get(n, 0) > 90 and some[n].is_low_orbit][: 40 // len(stretches)]:
            requests.append(Request(n, rng.integers(1, 10), *stretch, None, rng.choice([90.0, 180.0])))
        for n in [n for n in some if seen_s.get(n, 0) > 0.9 * stretch.duration_s][: 10 // len(stretches)]:
            duration_s = rng.choice([120.0, 300.0, 600.0])
            from_tai_s = rng.uniform(stretch.start_tai_s, stretch.end_tai_s - 2 * duration_s)
            requests.append(Request(n, rng.integers(1, 10), from_tai_s, from_tai_s + 2 * duration_s, None, duration_s))
    return [Task(id=number, request=request) for number, request in enumerate(requests)], Catalog(some.values())


def against_the_optimum(sets, night, nights, seconds):
    """Low orbits are lit after dusk and before dawn. A crowded night has all its tasks in the first of those."""
    evening = Interval(night[0], night[0] + 7200)
    morning = Interval(night[1] - 7200, night[1])
    print("night      mount   placed  schedule  greedy  of")
    for kind, stretches in (("usual", [evening, morning]), ("crowded", [evening])):
        for seed, (name, mount) in zip(range(nights), cycle(MOUNTS.items())):
            limits = SiteConstraints(SITE, ObservingConfig(), mount)
            tasks, catalog = fifty_tasks(sets, stretches, limits, np.random.default_rng(seed))
            problem = plan_night(tasks, catalog, night, limits).options.problem
            schedule = problem.solved()
            began_s = time.process_time()
            worth = checked_worth(problem, schedule)
            greedy = checked_worth(problem, problem.by_priority())
            _, bound, is_proved = best_possible(problem, seconds, schedule) if kind == "usual" else (0, np.inf, False)
            bound = bound if is_proved else min(bound, upper_bound(problem, worth))
            print(
                f"{kind:7} {seed}  {name:6}  {schedule.count - 1:3}/{len(tasks)}  {worth / bound:8.2%}  "
                f"{greedy / bound:6.1%}  {'the optimum that CP-SAT proved' if is_proved else 'an upper bound'}, "
                f"in {time.process_time() - began_s:.0f} s",
                flush=True,
            )


def replanning(sets, night, count):
    """In the running service, from reading the store to committing what has moved."""
    rng = np.random.default_rng(0)
    config = Config.model_validate({"site": asdict(SITE)})
    limits = SiteConstraints(SITE, config.observing, DEFAULT_LIMITS)
    clock = VirtualClock(night.start_tai_s)
    some = {sets[row].norad_id: sets[row] for row in rng.permutation(len(sets))[: 4 * count]}
    seen = {visible.norad_id for visible in observable_passes(list(some.values()), night, limits)[0]}
    chosen = [elements for norad_id, elements in some.items() if norad_id in seen][:count]
    requests = [
        Request(e.norad_id, float(rng.integers(1, 10)), duration_s=float(rng.choice([60, 180]))) for e in chosen
    ]

    async def replans(observatory):
        seconds = []
        for number in range(8):
            await observatory.store.write(lambda session, own=requests[number]: add_task(session, own))
            began_s = time.process_time()
            await observatory.planner.replan()
            seconds.append(time.process_time() - began_s)
            await clock.sleep(120)
        print(
            f"{len(requests)} tasks, {len(observatory.planner.slots)} placed: a replan takes a median "
            f"{np.median(seconds[1:]):.2f} s, at most {max(seconds[1:]):.2f} s; "
            f"the first, with the passes, {seconds[0]:.1f} s"
        )

    def fill(session):
        add_element_sets(session, chosen)
        for request in requests:
            add_task(session, request)

    with tempfile.TemporaryDirectory() as folder, closing(Database(Path(folder))) as database:
        database.write(fill, night.start_tai_s)
        observatory, _ = simulated_observatory(config, database, clock)
        observatory.planner._readings = replace(observatory.planner._readings, ready_tai_s=clock.now_tai_s)
        with closing(observatory.store):
            clock.run(replans(observatory))
    tasks = [Task(id=number, request=request) for number, request in enumerate(requests)]
    problem = plan_night(tasks, Catalog(chosen), night, limits).options.problem
    gain = checked_worth(problem, problem.solved()) / problem.by_priority().total_value
    print(f"their night is worth {gain:.2f} times priority-greedy's")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--catalog", type=Path, required=True)
    parser.add_argument("--day", default="2025-04-15T00:00:00Z")
    parser.add_argument("--nights", type=int, default=9)
    parser.add_argument("--seconds", type=float, default=30, help="CP-SAT's limit, in its own deterministic time")
    parser.add_argument("--tasks", type=int, default=2000)
    arguments = parser.parse_args()
    day_tai_s = parse_utc(arguments.day)
    sets = read_catalog(arguments.catalog).all_nearest(day_tai_s)
    night = dark_intervals(SITE, Interval(day_tai_s, day_tai_s + 86400), -9.0)[0]
    against_the_optimum(sets, night, arguments.nights, arguments.seconds)
    if arguments.tasks:
        replanning(sets, night, arguments.tasks)


if __name__ == "__main__":
    main()
