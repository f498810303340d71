"""Seeded nights with rain, cloud, stalls, disconnects, full disks and kills: are the safety promises kept?"""

import argparse
import logging
import sys
import tempfile
from collections import Counter
from pathlib import Path

from tests.faults import DEADLINE_S, faulty_night


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--nights", type=int, default=200)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--roof-can-hit", action="store_true", help="the roof may move only over a parked mount")
    arguments = parser.parse_args()
    logging.disable(logging.CRITICAL)
    outcomes = []
    for seed in range(arguments.first_seed, arguments.first_seed + arguments.nights):
        with tempfile.TemporaryDirectory() as folder:
            outcomes.append(faulty_night(Path(folder), seed, arguments.roof_can_hit))
        for promise in outcomes[-1].broken:
            print(f"seed {seed}: {promise}", flush=True)
    for name, count in sorted(sum((outcome.seen for outcome in outcomes), Counter()).items()):
        print(f"{count:7d} {name}")
    print(f"{sum(not outcome.broken for outcome in outcomes)} of {len(outcomes)} nights kept every promise")
    longest_s = max(outcome.longest_exposed_s for outcome in outcomes)
    print(f"longest open while unsafe, with no device to blame: {longest_s:.0f} s, of {DEADLINE_S:.0f} s allowed")
    print(f"nearest that a slew came to the Sun: {min(outcome.nearest_sun_deg for outcome in outcomes):.1f} degrees")
    sys.exit(any(outcome.broken for outcome in outcomes))


if __name__ == "__main__":
    main()
