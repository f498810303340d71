"""Under a real indiserver, with default settings: how soon is a dead mount, or rain, known to be unsafe?"""

import argparse
import asyncio
import logging
import tempfile
from contextlib import closing
from pathlib import Path

import numpy as np

from drivers.clock.system import SystemClock
from observatory.config.file import Config
from observatory.simulation.rig import simulated_observatory
from observatory.store.database import Database
from tests.mounts.rigs import indi_mount
from tests.nights import Night
from tests.servers import dusk_site, indi_server


def delays_s(folder, tables, cause, cure, count):
    """From each call of `cause` until the site is unsafe. Each comes at a random phase of the polling."""
    found, rng = [], np.random.default_rng(0)

    async def scenario(night):
        safety = night.observatory.safety
        await night.clock.sleep(30)  # long enough to have seen how the devices behave when well
        for _ in range(count):
            await night.until(lambda: night.observatory.sequencer.state == "idle" and not safety.reasons, 300)
            await night.clock.sleep(rng.uniform(1, 6))
            caused_tai_s = night.clock.now_tai_s()
            cause()
            await safety.is_unsafe.wait()
            found.append(night.clock.now_tai_s() - caused_tai_s)
            cure()
        await night.until(lambda: not safety.reasons, 300)

    config = Config.model_validate(tables | {"observing": {"reopen_after_s": 0}})
    with closing(Database(folder / "data")) as database:
        night = Night(*simulated_observatory(config, database, SystemClock()))
        night.observatory.chore_scheduler.chores.clear()
        with closing(night.store):
            asyncio.run(night.observatory.run(scenario(night)))
    return found


def rain(folder, count):
    with indi_server(folder, dusk_site(), ("weather",)) as server:

        def pour(rate):
            server.set("Weather Simulator", WEATHER_CONTROL={"Precip": rate})

        return delays_s(folder, server.config(), lambda: pour(5), lambda: pour(0), count)


def dead_mount(folder, name, fault, count):
    with indi_mount(folder, dusk_site(), name) as (server, wire):
        return delays_s(
            folder, server.config(), lambda: setattr(wire, fault, True), lambda: setattr(wire, fault, False), count
        )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--showers", type=int, default=10)
    parser.add_argument("--deaths", type=int, default=2, help="of each kind, for each mount")
    arguments = parser.parse_args()
    logging.disable(logging.CRITICAL)
    with tempfile.TemporaryDirectory() as folder:
        found = rain(Path(folder), arguments.showers)
    print(f"rain: a median {np.median(found):.1f} s, and at most {max(found):.1f} s", flush=True)
    for name in ("paramount", "10micron", "pmc8"):
        for fault, words in (("is_garbled", "answers only errors"), ("is_dead", "answers nothing")):
            with tempfile.TemporaryDirectory() as folder:
                found = dead_mount(Path(folder), name, fault, arguments.deaths)
            print(f"{name} {words}: at most {max(found):.1f} s", flush=True)


if __name__ == "__main__":
    main()
