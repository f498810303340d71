"""In real time, with the pipeline grinding through large frames: how long from rain to the first command?"""

import argparse
import asyncio
import logging
import tempfile
import time
from contextlib import closing
from dataclasses import asdict
from pathlib import Path

import numpy as np
from astropy.io import fits

from drivers.clock.system import SystemClock
from observatory.config.file import Config
from observatory.simulation.rig import simulated_observatory
from observatory.store.database import Database
from observatory.store.frames import add_frames, count_frames
from skymodel.time.interval import Interval
from tests.servers import midnight_site


def write_frame(path, side_px):
    """Stars that match no catalogue, so that the solver tries all it knows."""
    rng = np.random.default_rng(0)
    pixels = rng.normal(1000, 10, (side_px, side_px * 3 // 2)).astype(np.float32)
    star = np.exp(-(np.hypot(*np.mgrid[-6:7, -6:7]) ** 2) / 5)
    for row, column in rng.integers(0, np.array(pixels.shape) - 13, (3000, 2)):
        pixels[row : row + 13, column : column + 13] += 30 * rng.pareto(1) * star
    header = fits.Header({"RA": 100.0, "DEC": 30.0, "SCALE": 1.5, "EXPTIME": 1.0, "DATE-OBS": "2026-02-11T04:00:00"})
    fits.writeto(path, pixels.clip(0, 65535).astype(np.uint16), header)


async def showers(observatory, frame, count):
    """The rain is set for a moment to come, so a held-up event loop cannot put it off."""
    clock = observatory.clock
    roof = observatory.devices.roof
    reactions_s = []
    rng = np.random.default_rng(0)
    copies = [frame.with_name(f"{number}.fits") for number in range(40 * count)]
    for copy in copies:
        copy.hardlink_to(frame)
    await observatory.store.write(lambda session: add_frames(session, map(str, copies), None))
    roof._travel_s = 0.2
    for _ in range(count):
        while observatory.sequencer.state != "idle":
            await clock.sleep(0.05)
        rain_tai_s = clock.now_tai_s() + rng.uniform(0.5, 2)
        observatory.devices.weather.rain = [Interval(rain_tai_s, np.inf)]
        while roof.position == "open":
            await clock.sleep(0.01)
        reactions_s.append(clock.now_tai_s() - rain_tai_s)
        observatory.devices.weather.rain = []
        await asyncio.sleep(0.5)
    waiting = await observatory.store.read(lambda session: count_frames(session, only_pending=True))
    print(f"{count} showers: a median {np.median(reactions_s):.2f} s, and at most {max(reactions_s):.2f} s")
    print(f"{len(copies) - waiting} frames were reduced meanwhile, and {waiting} were still waiting")


async def longest_hold_up(found):
    while True:
        before_s = time.monotonic()
        await asyncio.sleep(0.01)
        found.append(time.monotonic() - before_s - 0.01)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--showers", type=int, default=20)
    parser.add_argument("--megapixels", type=float, default=24)
    arguments = parser.parse_args()
    clock = SystemClock()
    hold_ups_s = []
    logging.disable(logging.WARNING)
    config = Config.model_validate({"site": asdict(midnight_site()), "observing": {"reopen_after_s": 0}})
    with tempfile.TemporaryDirectory() as folder, closing(Database(Path(folder))) as database:
        write_frame(frame := Path(folder) / "large.fits", round((arguments.megapixels * 1e6 / 1.5) ** 0.5))
        observatory, _ = simulated_observatory(config, database, clock)
        with closing(observatory.store):
            clock.run(observatory.run(showers(observatory, frame, arguments.showers), longest_hold_up(hold_ups_s)))
    print(f"the event loop was held up for {max(hold_ups_s):.2f} s at most")


if __name__ == "__main__":
    main()
