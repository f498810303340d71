"""Memory over a simulated week, of a site and its network's API with the estimators, all in this process.

The site takes frames for standing tasks. Other software adds light curves of objects that are new each night.
"""

import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import argparse
import json
import tempfile
import time
from pathlib import Path

import numpy as np

from observatory.network.messages import source_topic
from observatory.records.task import Request
from observatory.simulation.targets import boxy_satellite
from observatory.store.elements import set_model
from observatory.store.frames import count_frames
from observatory.store.measurements import last_sequence
from skymodel import format_utc
from tests.networks import OVER, run_network

DAY_S = 86400
CURVES = 12
CURVE_POINTS = 2500


def resident_mb():
    return int(Path("/proc/self/statm").read_text().split()[1]) * os.sysconf("SC_PAGE_SIZE") / 2**20


def curve(norad_id, end_tai_s):
    rng = np.random.default_rng(norad_id)
    tai_s = end_tai_s + np.arange(-CURVE_POINTS, 0) / 2
    magnitudes = rng.normal(9 + np.sin(tai_s * rng.uniform(0.1, 1)), 0.05)
    rows = zip(map(format_utc, tai_s), magnitudes.tolist(), strict=True)
    return json.dumps([{"time": t, "magnitude": m, "norad_id": norad_id, "site": "1,2"} for t, m in rows]).encode()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--days", type=int, default=7)
    days = parser.parse_args().days
    started_s = time.monotonic()
    elements = OVER["all"]

    async def week(network):
        site = network.sites["home"]
        clock = network.clock
        await network.store.write(lambda session: set_model(session, elements.norad_id, boxy_satellite(elements, True)))
        await network.submit(Request(elements.norad_id, duration_s=90, every_h=1))
        for day in range(days):
            for number in range(CURVES):
                await clock.sleep(DAY_S / CURVES)
                async with network.broker.connect("lab") as lab:
                    await lab.publish(source_topic("lab"), curve(1000 + day * CURVES + number, clock.now_tai_s()))
            frames, points = await site.store.read(count_frames), await network.store.read(last_sequence)
            kept = len(list(site.store.database.data_dir.rglob("*.fits")))
            print(
                f"day {day + 1}: {resident_mb():.0f} MB; {frames} frames, of which {kept} kept; {points} measurements; "
                f"{time.monotonic() - started_s:.0f} s",
                flush=True,
            )

    with tempfile.TemporaryDirectory() as folder:
        pruned = {"retention": {"frames_days": 1, "events_days": 1}}
        run_network(Path(folder), week, names=("home",), home=pruned, api=pruned)


if __name__ == "__main__":
    main()
