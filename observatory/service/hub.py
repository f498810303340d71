"""The `api` role: a network's store, planner, API and dashboard. It has no telescope."""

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
from observatory.planning.windows import Limits
from observatory.processing.estimation import Estimation
from observatory.processing.membership import WorkerMembership
from observatory.records.task import Task
from observatory.runtime.bus import Bus
from observatory.runtime.race import all_of, race
from observatory.service.roles import Service, tending
from observatory.store.backends import DiskError
from observatory.store.database import Database
from observatory.store.estimates import count_provisional
from observatory.store.session import Session
from observatory.store.store import Store
from skymodel.time.interval import Interval
from skymodel.time.utc import format_utc
from skymodel.visibility.darkness import sun_elevation_deg

_RESTART_S = 2.0
_WATCH_S = 5.0
_ALARM_S = 30.0
_BY_ACTIVITY = ("observing", "calibrating", "opening", "idle", "closing", "closed")


class Hub:
    """On SQLite, which no worker could share, it runs the estimators itself."""

    def __init__(self, config: Config, database: Database, clock: Clock, broker: Broker) -> None:
        self.config = config
        self.clock = clock
        self.site = config.location
        self._broker = broker
        self.bus = bus = Bus()
        self.store = store = Store(database, clock, bus)
        self.alarms = Alarms(clock, store, str(config.safety.webhook or ""))
        self._link = Link(broker, "api")
        self.registry = Registry(store, self._link)
        self.planner = Dispatcher(config, clock, store, bus, self.registry)
        self._crew = WorkerMembership(database, bus) if database.is_shared else None
        self.estimation = None if self._crew else Estimation(clock, store, bus)
        self.stopping = asyncio.Event()

    async def run(self, *companions: Coroutine[Any, Any, Any]) -> None:
        store = self.store
        bus = self.bus
        broker = self._broker
        services: list[Service] = [self.alarms.run, self.planner.run, self._watch]
        services.append(partial(self._link.run, Downlink(store, self.registry, self.planner).converse))
        services.append(partial(Link(broker, "api-public", True).run, PublicTopics(broker.clock, store, bus).converse))
        services += tending(self.config, self.clock, store, bus, self.alarms, self.planner.replan)
        if self._crew:
            relay = Relay(store, bus, makes="inputs", takes="estimates")
            services += [self._crew.run, relay.run, partial(Link(broker, "api-news").run, relay.converse)]
        services += [self.estimation.run] if self.estimation else []
        try:
            await race(
                self.stopping.wait(), *companions, all_of(*(store.through_faults(own, _RESTART_S) for own in services))
            )
        finally:
            self.stopping.set()

    @property
    def night(self) -> Interval | None:
        """It is always night somewhere."""
        return None

    @property
    def limits(self) -> dict[str | None, Limits]:
        return {name: profile.limits for name, profile in self.registry.profiles.items()}

    def grounds(self, norad_id: int) -> Diagnostics | None:
        return self.estimation.grounds(norad_id) if self.estimation else None

    async def coming_visits(self) -> list[Task]:
        return await self.store.browse(coming_visits)

    async def set_stop(self, reason: str | None) -> dict[str, Any]:
        await self.planner.set_stop(reason)
        return self._safety(self.registry.to_json())

    async def status(self) -> dict[str, Any]:
        now_tai_s = self.clock.now_tai_s()
        sites = self.registry.to_json()
        behind = 0
        with suppress(DiskError):
            behind = self.estimation.backlog if self.estimation else await self.store.browse(count_provisional)
        states = {site["state"] for site in sites}
        return {
            "time": format_utc(now_tai_s),
            "site": self.config.site.model_dump(),
            "night": {
                "state": next((state for state in _BY_ACTIVITY if state in states), "closed"),
                "norad_id": next((site["norad_id"] for site in sites if site["norad_id"] is not None), None),
                **dict.fromkeys(("task_id", "fault", "dusk", "dawn")),
                "sun_elevation_deg": float(sun_elevation_deg(self.site, now_tai_s)),
            },
            "safety": self._safety(sites),
            "alarms": [
                *self.alarms.standing.values(),
                *(
                    {
                        **own,
                        "name": f"{site['name']}/{own['name']}",
                        "message": f"{site['name']}: {own['message']}",
                        "standing": True,
                    }
                    for site in sites
                    for own in site["alarms"]
                ),
            ],
            "devices": {},
            "backlog": {"frames": sum(site["frames_behind"] for site in sites), "objects": behind},
            "network": {
                "role": "api",
                "fault": self._link.fault,
                "sites": sites,
                "estimators": self._crew.names if self._crew else ["api"],
            },
        }

    def _safety(self, sites: list[dict[str, Any]]) -> dict[str, Any]:
        """Safe means that some site may open; each one judges that for itself."""
        is_safe = any(site["safe"] for site in sites)
        reasons = [f"{site['name']}: {reason}" for site in sites for reason in site["reasons"]] or [
            "no site has joined"
        ]
        return {"safe": is_safe, "reasons": [] if is_safe else reasons, "stopped": self.planner.stop is not None}

    async def _watch(self) -> None:
        clock = self._broker.clock
        since_tai_s = dict[str, float]()
        while True:
            faults = {f"sites/{own.name}": f"{own.name} is silent" for own in self.registry.sites() if own.is_silent}
            if self._link.fault:
                faults["broker"] = f"the broker cannot be reached: {self._link.fault}"
            if self._crew and not self._crew.names:
                faults["estimators"] = "no estimator is running; start one with `ravenwatch serve --role estimator`"
            try:
                await self.store.browse(Session.last_event_id)
            except DiskError as error:
                faults["store"] = str(error)
            for name in since_tai_s.keys() - faults.keys():
                self.alarms.set(name, None)
            since_tai_s = {name: since_tai_s.get(name, clock.now_tai_s()) for name in faults}
            for name, message in faults.items():
                if clock.now_tai_s() - since_tai_s[name] >= _ALARM_S:
                    self.alarms.set(name, message)
            await clock.sleep(_WATCH_S)
