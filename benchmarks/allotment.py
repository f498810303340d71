"""Giving 2,000 tasks to ten sites, against one site's own planner on the same tasks."""

import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import argparse
from collections import Counter

from benchmarks.timing import timed
from drivers.simulated.imager import DEFAULT_SENSOR
from drivers.simulated.mount import DEFAULT_LIMITS
from observatory.config.file import Config
from observatory.network.allotment import Allotter
from observatory.network.messages import Observing, Profile
from observatory.network.offers import SiteState
from observatory.planning.inputs import PlanInputs
from observatory.planning.instrument import Instrument
from observatory.planning.night_plan import plan_night
from observatory.records.task import Request, Task
from skymodel import Catalog, Site, read_catalog
from skymodel.time.interval import Interval

TASKS = 2000
SITES = 10


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--catalog", required=True)
    listed = read_catalog(parser.parse_args().catalog).element_sets
    now_tai_s = sorted(own.epoch_tai_s for own in listed)[-len(listed) // 10]
    sets = listed[:: len(listed) // TASKS][:TASKS]
    config = Config.model_validate({"site": {"latitude_deg": 0, "longitude_deg": 0}})
    same = {"observing": Observing(), "mount": DEFAULT_LIMITS, "instrument": Instrument.of(config, DEFAULT_SENSOR)}
    sites = [SiteState(f"s{n}", Profile(site=Site(35 * (-1) ** n, 35 * n - 170), **same)) for n in range(SITES)]
    tasks = [Task(id=number, request=Request(own.norad_id)) for number, own in enumerate(sets)]
    work = PlanInputs(tasks, [], set(), 0, Catalog(sets), {}, {}, [], [])
    allotter = Allotter(config)
    day = (work.catalog, Interval(now_tai_s, now_tai_s + 86400), sites[0].profile.limits)
    plan_night(tasks[:50], *day)  # loads the kernels
    alone_s, alone = timed(plan_night, tasks, *day)
    first_s, first = timed(allotter.allot, work, sites, [], [], now_tai_s)
    again_s, again = timed(allotter.allot, work, sites, first.new, [], now_tai_s + 60)
    shares = Counter(booking.site for booking in first.new).values()
    print(f"one site: {len(alone.slots)} scheduled in {alone_s:.1f} s")
    print(
        f"{SITES} sites: {len(first.new)}, {min(shares)} to {max(shares)} each, {first_s / alone_s:.1f} times as long"
    )
    print(f"that is {first_s:.1f} s; a minute later, {len(again.withdrawn)} moved in {again_s:.1f} s")


if __name__ == "__main__":
    main()
