"""A network's `api` role, which holds its store, its planner, its API and its dashboard, and has no telescope."""

import asyncio
from collections.abc import Coroutine
from contextlib import suppress
from functools import partial
from typing import Any

from drivers.clock.protocol import Clock
from estimator.assess.diagnostics import Diagnostics
from observatory.config.file import Config
from observatory.control.alarms import Alarms
from observatory.network.broker import Broker, Link
from observatory.network.dispatcher import Dispatcher
from observatory.network.downlink import Downlink
from observatory.network.orders import coming_visits
from observatory.network.public import PublicTopics
from observatory.network.registry import Registry
from observatory.network.relay import Relay
from observatory.planning.windows import SiteConstraints
from observatory.processing.estimation import Estimation
from observatory.processing.membership import WorkerMembership
from observatory.records.task import Task
from observatory.runtime.bus import Bus
from observatory.runtime.race import all_of, race
from observatory.service.roles import Service, optional_services
from observatory.store.backends import DiskError
from observatory.store.database import Database
from observatory.store.estimates import count_provisional
from observatory.store.session import Session
from observatory.store.store import Store
from skymodel.time.interval import Interval
from skymodel.time.utc import format_utc
from skymodel.visibility.darkness import sun_elevation_deg

# The pause before a service that could not use the database starts again. It is short, as a server soon comes back.
_RESTART_S = 2.0
# A fault becomes an alarm only after it has lasted through several checks, so that a quick restart raises none.
_HEALTH_CHECK_S = 5.0
_ALARM_AFTER_S = 30.0
# The network's state is that of its busiest site.
_STATES_BY_ACTIVITY = ("observing", "calibrating", "opening", "idle", "closing", "closed")


class Hub:
    """The `Served` process of the `api` role.

    Args:
        config: Its configuration.
        database: The network's store.
        clock: The clock that its event loop keeps.
        broker: Carries the orders to the sites, and their reports back.

    Attributes:
        registry: The sites that have joined, and what they last reported.
        planner: Allots the tasks to the sites.
        estimation: Its own estimators, on SQLite, which no worker could share. On PostgreSQL it is None.
    """

    def __init__(self, config: Config, database: Database, clock: Clock, broker: Broker) -> None:
        self.config = config
        self.clock = clock
        self.site = config.location
        self._broker = broker
        bus = Bus()
        store = Store(database, clock, bus)
        self.bus = bus
        self.store = store
        self.alarms = Alarms(clock, store, str(config.safety.webhook or ""))
        self._link = Link(broker, "api")
        self.registry = Registry(store, self._link)
        self.planner = Dispatcher(config, clock, store, bus, self.registry)
        self._workers = WorkerMembership(database, bus) if database.is_shared else None
        self.estimation = None if self._workers else Estimation(clock, store, bus)
        self.stopping = asyncio.Event()

    async def run(self, *companions: Coroutine[Any, Any, Any]) -> None:
        """Run, with the `companions` alongside, until `stopping` is set, a companion ends or a service fails."""
        restarting = [self.store.through_faults(service, _RESTART_S) for service in self._services()]
        try:
            await race(self.stopping.wait(), *companions, all_of(*restarting))
        finally:
            self.stopping.set()

    @property
    def night(self) -> Interval | None:
        """None, since each site has a night of its own."""
        return None

    @property
    def limits(self) -> dict[str | None, SiteConstraints]:
        """The observing limits of each site, by name."""
        return {name: profile.limits for name, profile in self.registry.profiles.items()}

    def diagnostics(self, norad_id: int) -> Diagnostics | None:
        """The diagnostics behind an object's estimate, if it runs the estimators itself."""
        return self.estimation.diagnostics(norad_id) if self.estimation else None

    async def coming_visits(self) -> list[Task]:
        """The visits of the repeating tasks that the sites have planned."""
        return await self.store.browse(coming_visits)

    async def set_stop(self, reason: str | None) -> dict[str, Any]:
        """Order every site to stop, or with None to resume, and return the network's safety verdict."""
        await self.planner.set_stop(reason)
        return self._safety(self.registry.to_json())

    async def status(self) -> dict[str, Any]:
        """The sites' last reports, summed up in the form of a single observatory's status."""
        now_tai_s = self.clock.now_tai_s()
        sites = self.registry.to_json()
        backlog = 0
        with suppress(DiskError):
            backlog = self.estimation.backlog if self.estimation else await self.store.browse(count_provisional)
        states = {site["state"] for site in sites}
        return {
            "time": format_utc(now_tai_s),
            "site": self.config.site.model_dump(),
            "night": {
                "state": next((state for state in _STATES_BY_ACTIVITY if state in states), "closed"),
                "norad_id": next((site["norad_id"] for site in sites if site["norad_id"] is not None), None),
                **dict.fromkeys(("task_id", "fault", "dusk", "dawn")),
                "sun_elevation_deg": float(sun_elevation_deg(self.site, now_tai_s)),
            },
            "safety": self._safety(sites),
            "alarms": [*self.alarms.standing.values(), *_site_alarms(sites)],
            "devices": {},
            "backlog": {"frames": sum(site["frames_behind"] for site in sites), "objects": backlog},
            "network": {
                "role": "api",
                "fault": self._link.fault,
                "sites": sites,
                "estimators": self._workers.names if self._workers else ["api"],
            },
        }

    def _services(self) -> list[Service]:
        store = self.store
        bus = self.bus
        broker = self._broker
        services: list[Service] = [self.alarms.run, self.planner.run, self._check_health]

        downlink = Downlink(store, self.registry, self.planner)
        services.append(partial(self._link.run, downlink.converse))
        public_link = Link(broker, "api-public", True)
        public_topics = PublicTopics(broker.clock, store, bus)
        services.append(partial(public_link.run, public_topics.converse))
        services += optional_services(self.config, self.clock, store, bus, self.alarms, self.planner.replan)

        if self._workers:
            relay = Relay(store, bus, makes="inputs", takes="estimates")
            relay_link = Link(broker, "api-news")
            services += [self._workers.run, relay.run, partial(relay_link.run, relay.converse)]
        if self.estimation:
            services.append(self.estimation.run)
        return services

    def _safety(self, sites: list[dict[str, Any]]) -> dict[str, Any]:
        """The network's verdict. Safe means that some site may open; each judges that for itself."""
        is_safe = any(site["safe"] for site in sites)
        reasons = []
        if not is_safe:
            for site in sites:
                reasons += [f"{site['name']}: {reason}" for reason in site["reasons"]]
            reasons = reasons or ["no site has joined"]
        return {"safe": is_safe, "reasons": reasons, "stopped": self.planner.stop is not None}

    async def _check_health(self) -> None:
        """Raise an alarm for each fault of the network that lasts, and clear it when the fault is gone."""
        clock = self._broker.clock
        since_tai_s: dict[str, float] = {}
        while True:
            faults = await self._faults()
            for name in since_tai_s.keys() - faults.keys():
                self.alarms.set(name, None)
            since_tai_s = {name: since_tai_s.get(name, clock.now_tai_s()) for name in faults}
            for name, message in faults.items():
                if clock.now_tai_s() - since_tai_s[name] >= _ALARM_AFTER_S:
                    self.alarms.set(name, message)
            await clock.sleep(_HEALTH_CHECK_S)

    async def _faults(self) -> dict[str, str]:
        """The message for each present fault, by the name of its alarm."""
        faults = {f"sites/{site.name}": f"{site.name} is silent" for site in self.registry.sites() if site.is_silent}
        if self._link.fault:
            faults["broker"] = f"the broker cannot be reached: {self._link.fault}"
        if self._workers and not self._workers.names:
            faults["estimators"] = "no estimator is running; start one with `ravenwatch serve --role estimator`"
        try:
            await self.store.browse(Session.last_event_id)
        except DiskError as error:
            faults["store"] = str(error)
        return faults


def _site_alarms(sites: list[dict[str, Any]]) -> list[dict[str, Any]]:
    """The sites' standing alarms, each with its site's name put before its own name and its message."""
    alarms = []
    for site in sites:
        for alarm in site["alarms"]:
            name = f"{site['name']}/{alarm['name']}"
            message = f"{site['name']}: {alarm['message']}"
            alarms.append({**alarm, "name": name, "message": message, "standing": True})
    return alarms
