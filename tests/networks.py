"""Running a whole network in a test, in this process and on one virtual clock."""

import asyncio
from contextlib import ExitStack, asynccontextmanager, closing
from dataclasses import asdict, replace

from drivers.clock.virtual import VirtualClock
from observatory.config.file import Config
from observatory.network.broker import LinkDown
from observatory.network.memory import MemoryBroker
from observatory.service.hub import Hub
from observatory.simulation.built_in import geostationary
from observatory.simulation.rig import simulated_observatory
from observatory.store.database import Database
from observatory.store.elements import add_element_sets
from observatory.store.measurements import measurements_after
from observatory.store.tasks import tasks_in
from skymodel import Site, parse_utc
from skymodel.elements.propagation import Propagator
from tests.nights import Night
from tests.orbits import SITE
from tests.passes import Beacon

MIDNIGHT_TAI_S = parse_utc("2026-02-11T06:00:00Z")
PLACES = {"home": SITE, "west": Site(20.71, -156.26, 3058), "south": Site(-29.01, -70.69, 2515)}
# The first three are each too low for any site but one. All three see the last.
OVER = {
    name: replace(geostationary(SITE, east_deg, MIDNIGHT_TAI_S), norad_id=number, name=name.upper())
    for number, (name, east_deg) in enumerate({"west": -75, "south": 70, "nobody": 170, "all": -5}.items(), start=1)
}


class Line:
    """A site's way to the broker, which can be cut, and which delivers everything twice as QoS 1 may."""

    def __init__(self, broker):
        self._broker, self.clock, self.is_cut, self._open = broker, broker.clock, False, []

    def cut(self):
        self.is_cut = True
        for connection in self._open:
            connection.close()

    @asynccontextmanager
    async def connect(self, client_id, is_durable=False):
        if self.is_cut:
            raise LinkDown("the line is cut")
        async with self._broker.connect(client_id, is_durable) as connection:
            publish = connection.publish

            async def twice(*message):
                await publish(*message)
                await publish(*message)

            connection.publish, self._open = twice, [connection]
            yield connection


class Network(Night):
    """As a `Night`, with the API in the observatory's place."""

    def __init__(self, hub, broker):
        self.observatory, self.clock, self.store, self.broker = hub, hub.clock, hub.store, broker
        self.sites, self.lines = {}, {}

    async def tasks(self):
        return await self.store.read(tasks_in)

    async def caught_up(self):
        await self.clock.sleep(1)
        for _ in range(600):
            if all([(await own.observatory.status())["network"]["caught_up"] for own in self.sites.values()]):
                return
            await self.clock.sleep(1)
        raise AssertionError("a site never caught up")


async def point_ids(store):
    return sorted(point.id for _, point in await store.read(lambda session: measurements_after(session, 0, 10**6)))


def run_network(folder, scenario, names=tuple(PLACES), start_tai_s=MIDNIGHT_TAI_S, **tables_by_site):
    clock, everyone = VirtualClock(start_tai_s), []
    broker = MemoryBroker(clock)

    def config(role, name, place):
        network = {"role": role, "name": name, "broker": "mqtt://localhost"}
        return Config.model_validate({"site": asdict(place), "network": network, **tables_by_site.get(name, {})})

    with ExitStack() as stack:
        database = stack.enter_context(closing(Database(folder / "api")))
        database.write(lambda session: add_element_sets(session, OVER.values()), start_tai_s)
        network = Network(Hub(config("api", "api", SITE), database, clock, broker), broker)
        stack.callback(network.store.close)
        for name in names:
            database, line = stack.enter_context(closing(Database(folder / name))), Line(broker)
            site = Night(*simulated_observatory(config("site", name, PLACES[name]), database, clock, line))
            stack.callback(site.store.close)
            site.sky.satellites.update({own.norad_id: Beacon(Propagator(own), 12.0) for own in OVER.values()})
            network.sites[name], network.lines[name] = site, line
            everyone.append(site.observatory)

        async def play():
            await clock.sleep(30)
            await scenario(network)

        async def main():
            sites = [asyncio.create_task(own.run()) for own in everyone]
            try:
                await network.observatory.run(play())
            finally:
                for own in everyone:
                    own.stopping.set()
                await asyncio.gather(*sites)

        clock.run(main())
