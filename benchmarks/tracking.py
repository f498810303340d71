"""500 km passes, 2 km off their elements, on a mount that is 5' off: how soon acquired, and how well held?"""

import argparse
import tempfile
from pathlib import Path

import numpy as np

from tests.passes import fly

MOUNTS = {
    "ideal": {},
    "alt-az, 0.1 s latency": {"geometry": "alt-az", "latency_s": 0.1},
    "german, 0.1 s latency": {"geometry": "german", "latency_s": 0.1},
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--passes", type=int, default=8, help="for each kind of mount")
    for name, mount in MOUNTS.items():
        flights = []
        for seed in range(parser.parse_args().passes):
            rng = np.random.default_rng(seed)
            azimuth_deg = rng.uniform(0, 360)
            place = azimuth_deg, rng.uniform(40, 88), azimuth_deg + rng.choice([-90, 90])
            with tempfile.TemporaryDirectory() as folder:
                flights.append(fly(Path(folder), seed, rng.choice([-2.0, 2.0]), place=place, mount=mount))
        held = [flight.held_rms_arcsec for flight in flights]
        print(
            f'{name}: held to {np.median(held):.1f}" rms in the median pass and {max(held):.1f}" in the worst; '
            f"acquired within {max(flight.acquired_after_s for flight in flights):.1f} s; seen in "
            f"{sum(f.task.measurements for f in flights)} of {sum(f.task.frames for f in flights)} frames",
            flush=True,
        )


if __name__ == "__main__":
    main()
