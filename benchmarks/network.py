"""Sites that each stream measurements, through a real Mosquitto with TLS, PostgreSQL, an API and estimators.

The sites are real too, but share this process, and their measurements are put into their stores with no frames.
"""

import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import argparse
import asyncio
import json
import tempfile
import time
from contextlib import ExitStack, closing
from dataclasses import asdict, replace
from functools import partial
from pathlib import Path

import numpy as np
import psycopg

from drivers.clock.system import SystemClock
from observatory.config.file import Config
from observatory.config.network import NetworkConfig
from observatory.network.messages import ROOT
from observatory.network.mqtt import MqttBroker
from observatory.runtime.race import all_of, race
from observatory.simulation.built_in import geostationary
from observatory.simulation.rig import simulated_observatory
from observatory.simulation.targets import boxy_satellite, pointing_satellite, tumbling_satellite
from observatory.store.database import Database
from observatory.store.elements import add_element_sets, set_model
from observatory.store.measurements import add_measurements
from skymodel import Measurement, Site, parse_utc, view_from
from skymodel.sky.directions import ra_dec_deg
from tests.fleet import fleet
from tests.infrastructure import Postgres, running, wait_for

PER_COMMIT = 5
SHARING = 3
BACKLOG = 2000
# Any night will do, as nothing compares a measurement's time with the present.
NIGHT_TAI_S = parse_utc("2026-01-21T06:00:00Z")


def cast(count, modelled):
    """The first three sites watch one object together, and each of the others its own."""
    for number in range(count):
        place = Site(35.0 - 5 * number, -110.0 + 2 * number, 1000)
        norad_id = 1 + max(number - SHARING + 1, 0)
        elements = replace(geostationary(Site(0, -110), 2 * norad_id, NIGHT_TAI_S), norad_id=norad_id)
        rng = np.random.default_rng(norad_id)
        model = boxy_satellite(elements, True) if norad_id <= modelled else None
        truth = pointing_satellite(elements, model, model.modes[0], rng) if model else tumbling_satellite(elements, rng)
        yield f"s{number}", place, elements, model, truth


def measurements(place, norad_id, truth, count, rate_hz):
    rng = np.random.default_rng(int(place.latitude_deg) + 90)
    view = view_from(place, truth.orbit, NIGHT_TAI_S + (rng.random() + np.arange(count)) / rate_hz)
    ra_deg, dec_deg = rng.normal(ra_dec_deg(view.astrometric_direction), 1 / 3600)
    rows = zip(view.tai_s, ra_deg % 360, dec_deg, rng.normal(truth.magnitudes(view), 0.05), strict=True)
    same = {"norad_id": norad_id, "site": place, "sigma_arcsec": 1.0, "sigma_magnitude": 0.05}
    return [
        Measurement(tai_s=t, ra_deg=a, dec_deg=d, magnitude=m, **same) for t, a, d, m in np.array(list(rows)).tolist()
    ]


def cpu_s(pid):
    """With its children, which is where PostgreSQL works."""
    fields = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()
    children = Path(f"/proc/{pid}/task/{pid}/children").read_text().split()
    return sum(map(int, fields[11:15])) / os.sysconf("SC_CLK_TCK") + sum(map(cpu_s, children))


def scalar(url, query):
    with psycopg.connect(url) as connection:
        return connection.execute(query).fetchone()[0]


def bare_inserts_per_s(url, points):
    """The peer: the same rows put straight into a copy of the table, 500 to a commit."""
    with psycopg.connect(url) as connection:
        connection.execute("CREATE TABLE peer (LIKE measurements INCLUDING ALL)")
        rows = [(p.id, p.to_json()["time"], p.norad_id, p.ra_deg, p.dec_deg, p.magnitude, str(p.site)) for p in points]
        columns = "id, time, norad_id, ra_deg, dec_deg, magnitude, site, flags"
        query = f"INSERT INTO peer ({columns}) VALUES ({'%s, ' * 7}'')"
        start_s = time.monotonic()
        for first in range(0, len(rows), 500):
            connection.cursor().executemany(query, rows[first : first + 500])
            connection.commit()
        return len(rows) / (time.monotonic() - start_s)


async def perform(net, postgres, sites, streams, seconds, rate_hz):
    url = net.database_url
    sent_s = {}
    delays_s = []
    sizes = []

    async def feed(site, points, start_s):
        for first in range(0, len(points), PER_COMMIT):
            await asyncio.sleep(start_s + (first + PER_COMMIT) / rate_hz - time.monotonic())
            part = points[first : first + PER_COMMIT]
            sent_s.setdefault(part[0].norad_id, []).append((part[-1].tai_s, time.monotonic()))
            await site.store.write(partial(add_measurements, new=part))

    async def listen():
        async with MqttBroker(NetworkConfig(**net.broker.table("api", "wall"))).connect("wall") as wall:
            await wall.subscribe([f"{ROOT}/objects/+/estimate"])
            while True:
                estimate = json.loads(payload := (await wall.receive()).payload)
                waiting = sent_s[estimate["norad_id"]]
                reached_tai_s = parse_utc(estimate["time"]) + 1e-3
                delays_s.extend((tai_s, time.monotonic() - s) for tai_s, s in waiting if tai_s <= reached_tai_s)
                waiting[:] = [own for own in waiting if own[0] > reached_tai_s]
                sizes.append(len(payload))

    async def stored(count):
        await asyncio.to_thread(wait_for, lambda: scalar(url, "SELECT count(*) FROM measurements") >= count, "all came")

    async def stream():
        await asyncio.sleep(3)
        pids = {name: own.process.pid for name, own in net.members.items()}
        pids |= {"PostgreSQL": postgres.process.pid, "Mosquitto": net.broker.process.pid, "all sites": os.getpid()}
        own_s = time.process_time()
        live = [points[: seconds * rate_hz] for points in streams]
        before = {name: cpu_s(pid) for name, pid in pids.items() if pid != os.getpid()}
        start_s = time.monotonic()
        await all_of(*(feed(site, points, start_s) for site, points in zip(sites, live, strict=True)))
        total = sum(map(len, live))
        elapsed_s = time.monotonic() - start_s
        cores = {name: (cpu_s(pids[name]) - s) / elapsed_s for name, s in before.items()}
        cores["all sites"] = (time.process_time() - own_s) / elapsed_s
        await stored(total)
        print(f"{total / elapsed_s:.0f} a second; all stored {time.monotonic() - start_s - elapsed_s:.1f} s after")
        print("cores in use:", ", ".join(f"{name} {share:.2f}" for name, share in cores.items()))
        await asyncio.to_thread(wait_for, lambda: not any(sent_s.values()), "all were estimated", 600)
        for name, half in (("first half", False), ("second half", True)):
            own = [s for tai_s, s in delays_s if (tai_s > NIGHT_TAI_S + seconds / 2) == half]
            print(f"site to subscriber, {name}: median {np.median(own):.2f} s, 95 % {np.percentile(own, 95):.2f} s")
        table_bytes = [
            scalar(url, f"SELECT pg_total_relation_size('{name}')") / total for name in ("measurements", "events")
        ]
        print(
            f"{len(sizes) / elapsed_s:.1f} estimates a second, of {np.mean(sizes) / 1000:.1f} kB;",
            "{:.0f} B of measurements and {:.0f} B of events for each measurement".format(*table_bytes),
        )

    async def play():
        await race(stream(), listen())
        total = scalar(url, "SELECT count(*) FROM measurements")
        for name in [name for name in net.members if name != "api"]:
            net.members[name].kill()
        net.broker.kill()
        backlog = [points[seconds * rate_hz :] for points in streams]
        for site, points in zip(sites, backlog, strict=True):
            await site.store.write(partial(add_measurements, new=points))
        net.broker.start()
        await stored(total + 1)
        start_s = time.monotonic()
        first = scalar(url, "SELECT count(*) FROM measurements")
        await stored(everything := total + sum(map(len, backlog)))
        rate = (everything - first) / (time.monotonic() - start_s)
        peer = bare_inserts_per_s(url, [point for points in backlog[:2] for point in points])
        print(f"catching up: {rate:.0f} a second, {rate / peer:.2f} of bare inserts ({peer:.0f})")
        print(f"stored {scalar(url, 'SELECT count(*) FROM measurements')} of {everything}")

    await race(play(), *(site.run() for site in sites))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    for name, default in (("sites", 10), ("workers", 2), ("modelled", 2), ("seconds", 120), ("rate", 25)):
        parser.add_argument(f"--{name}", type=int, default=default)
    given = parser.parse_args()
    clock = SystemClock()
    sites = []
    streams = []
    roles = list(cast(given.sites, given.modelled))
    users = ["reader:wall", *(f"site:{name}" for name, *_ in roles)]
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        postgres = stack.enter_context(running(Postgres))
        net = stack.enter_context(fleet(folder, postgres, users, planning={"follow_up_share": 0}))
        net.add("api", "api")
        for number in range(given.workers):
            net.add(f"estimator {number + 1}", "estimator")
        for name, place, elements, model, truth in roles:
            config = Config.model_validate({"site": asdict(place), "network": net.broker.table("site", name)})
            database = stack.enter_context(closing(Database(folder / name)))
            database.write(partial(add_element_sets, sets=[elements]), 0.0)
            if model:
                database.write(partial(set_model, norad_id=elements.norad_id, model=model), 0.0)
            sites.append(simulated_observatory(config, database, clock, MqttBroker(config.network))[0])
            streams.append(
                measurements(place, elements.norad_id, truth, given.seconds * given.rate + BACKLOG, given.rate)
            )
        net.wait_until_up()
        clock.run(perform(net, postgres, sites, streams, given.seconds, given.rate))


if __name__ == "__main__":
    main()
