"""Debian's INDI drivers for four real mounts, each on an indiserver of its own, and a short night on one of them.

Run as a module, with a folder that has an `observatory.toml`, it observes a geostationary, a medium and a low object
through the whole service, in real time and with the simulated camera. It prints what came of each, as JSON.
"""

import json
import logging
import shutil
import sys
from contextlib import ExitStack, closing, contextmanager
from dataclasses import asdict, replace
from pathlib import Path

import numpy as np
import pytest

from drivers.clock.system import SystemClock
from observatory.config.file import read_config
from observatory.records.task import Request
from observatory.simulation.rig import simulated_observatory
from observatory.store.database import Database
from observatory.store.elements import add_element_sets
from observatory.store.tasks import move_task
from skymodel import ElementSet
from skymodel.earth.frames import itrs_from_teme
from skymodel.elements.propagation import Propagator
from tests.mounts.wires import PmcEight, TenMicron, TheSky, serving
from tests.nights import Night
from tests.passes import Beacon, overhead
from tests.servers import indi_server

MOUNTS = {
    "eqmod": ("indi_eqmod_telescope", "EQMod Mount", None),
    "paramount": ("indi_paramount_telescope", "Paramount", TheSky),
    "10micron": ("indi_lx200_10micron", "10micron", TenMicron),
    "pmc8": ("indi_pmc8_telescope", "PMC8", PmcEight),
}


@contextmanager
def indi_mount(folder, site, name):
    """Yields the server and the stand-in. As an owner would, it has only chosen the port, or EQMod's simulation."""
    program, device, make_wire = MOUNTS[name]
    if not shutil.which(program):
        pytest.skip("needs Debian's indi-bin and indi-eqmod")
    with ExitStack() as stack:
        wire = make_wire(site) if make_wire else None
        if wire:
            stack.enter_context(serving(wire, folder / "hardware"))
        server = stack.enter_context(indi_server(folder, site, (), [program]))
        server.get(f"{device}.CONNECTION.CONNECT")
        if wire:
            if name != "paramount":
                server.set(device, CONNECTION_MODE={"CONNECTION_TCP": "On"})
            server.set(device, DEVICE_ADDRESS={"ADDRESS": "127.0.0.1", "PORT": 9999})
        else:
            server.set(device, SIMULATION={"ENABLE": "On"})
        mount = {"driver": "indi", "address": f"127.0.0.1:{server.port}", "device": device}
        server.tables = {"site": asdict(site), "mount": mount}
        yield server, wire


def geostationary(site, tai_s, west_deg):
    east_deg = np.radians(site.longitude_deg - west_deg)
    x, y, _ = itrs_from_teme(tai_s).T @ [np.cos(east_deg), np.sin(east_deg), 0]
    return ElementSet(
        70001, tai_s, 1.00274, 1e-4, 0.02, 0.0, 0.0, float(np.degrees(np.arctan2(y, x)) % 360), name="GEO"
    )


async def observe(night, elements, magnitude=7.0, truth=None, enough=None, **request):
    """`off_centre_px` is how far from the middle of the frame the object was found, each time that it was.

    The task is called off once that has been `enough` times, so that a slow machine only makes it take longer.
    """
    since_tai_s = night.clock.now_tai_s()
    night.sky.satellites[elements.norad_id] = Beacon(Propagator(truth or elements), magnitude)
    await night.store.write(lambda session: add_element_sets(session, [elements]))
    task_id = await night.submit(Request(elements.norad_id, **request))

    def sighting_of(report):
        return next((own for own in report["detections"] if own["norad_id"] == elements.norad_id), None)

    async def own_reports():
        return [event.data for event in await night.events("frame") if event.tai_s > since_tai_s]

    while enough and (await night.task(task_id)).state not in ("done", "failed", "cancelled"):
        if sum(map(bool, map(sighting_of, await own_reports()))) >= enough:
            await night.store.write(lambda session: move_task(session, task_id, ("running",), "cancelled"))
        await night.clock.sleep(1)
    task = await night.until_state(task_id, "done", "failed", "cancelled", within_s=3600)
    reports = await own_reports()
    sensor = night.observatory.tracking.imaging.sensor
    centre_px = np.array([sensor.width_px - 1, sensor.height_px - 1]) / 2
    found = [own for own in map(sighting_of, reports) if own]
    return {
        "way": night.observatory.tracking.ways.current,
        "reason": task.reason,
        "frames": task.frames,
        "measurements": len(found),
        "trailed": sum(bool(report.get("stars_are_trailed")) for report in reports),
        "off_centre_px": [round(float(np.hypot(*([own["x"], own["y"]] - centre_px))), 1) for own in found],
    }


async def three_objects(night, outcomes):
    """They are all in the west, and near one another, as slews take real time."""
    site, now_tai_s = night.observatory.site, night.clock.now_tai_s
    outcomes["known"] = night.observatory.tracking.ways.knowledge.to_document()
    geo = geostationary(site, now_tai_s(), 30)
    outcomes["geostationary"] = await observe(night, geo, enough=3, duration_s=200, exposure_s=4.0, urgent=True)
    medium = replace(overhead(site, now_tai_s(), 20200, 230, 45, 30), norad_id=70002)
    outcomes["medium"] = await observe(night, medium, enough=3, duration_s=200, exposure_s=2.0, urgent=True)
    low = replace(overhead(site, now_tai_s() + 20, 1500, 235, 42, 345), norad_id=70003)
    outcomes["low"] = await observe(night, low, 6.0, enough=8, duration_s=120, urgent=True)
    outcomes["alarms"] = [event.data["message"] for event in await night.events("alarm")]


if __name__ == "__main__":
    logging.basicConfig(format="%(asctime)s %(message)s")
    logging.getLogger("observatory").setLevel(logging.INFO)
    config, clock, results = read_config(Path(sys.argv[1]) / "observatory.toml"), SystemClock(), {}
    with closing(Database(config.service.data_dir)) as database:
        own_night = Night(*simulated_observatory(config, database, clock))
        with closing(own_night.store):
            clock.run(own_night.observatory.run(three_objects(own_night, results)))
    print(json.dumps(results))
