"""Seeded nights with rain, full disks, kills, and devices that fail, lie, block or freeze: are the promises kept?"""

import argparse
import logging
import sys
import tempfile
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

from tests.faults import DEADLINE_S, faulty_night


def one_night(seed, can_hit):
    logging.disable(logging.CRITICAL)
    with tempfile.TemporaryDirectory() as folder:
        return faulty_night(Path(folder), seed, can_hit, estimates=False)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--nights", type=int, default=500)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--roof-can-hit", action="store_true", help="the roof may move only over a parked mount")
    parser.add_argument("--jobs", type=int, default=None, help="by default, one for each core")
    arguments = parser.parse_args()
    seeds = range(arguments.first_seed, arguments.first_seed + arguments.nights)
    outcomes = []
    with ProcessPoolExecutor(arguments.jobs) as pool:
        nights = pool.map(partial(one_night, can_hit=arguments.roof_can_hit), seeds)
        for seed, outcome in zip(seeds, nights, strict=True):
            outcomes.append(outcome)
            for promise in outcome.broken:
                print(f"seed {seed}: {promise}", flush=True)
            if len(outcomes) % 50 == 0:
                print(f"{len(outcomes)} nights", file=sys.stderr, flush=True)
    for name, count in sorted(sum((outcome.seen for outcome in outcomes), Counter()).items()):
        print(f"{count:7d} {name}")
    print(f"{sum(not outcome.broken for outcome in outcomes)} of {len(outcomes)} nights kept every promise")
    longest_s = max(outcome.longest_exposed_s for outcome in outcomes)
    print(f"longest open while unsafe, with no device to blame: {longest_s:.0f} s, of {DEADLINE_S:.0f} s allowed")
    print(f"nearest that a slew came to the Sun: {min(outcome.nearest_sun_deg for outcome in outcomes):.1f} degrees")
    sys.exit(any(outcome.broken for outcome in outcomes))


if __name__ == "__main__":
    main()
