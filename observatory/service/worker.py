"""The `estimator` role: its share of the objects in a network's store. It keeps nothing of its own."""

import asyncio
from collections.abc import Coroutine
from functools import partial
from typing import Any

from drivers.clock.protocol import Clock
from observatory.config.file import Config
from observatory.network.broker import Broker, Link
from observatory.network.relay import Relay
from observatory.processing.estimation import Estimation
from observatory.processing.membership import WorkerMembership
from observatory.runtime.bus import Bus
from observatory.runtime.race import all_of, race
from observatory.service.roles import Service
from observatory.store.database import Database
from observatory.store.store import Store
from skymodel.time.utc import format_utc

_RESTART_S = 2.0


class Worker:
    def __init__(self, config: Config, database: Database, clock: Clock, broker: Broker, name: str) -> None:
        self.config = config
        self.clock = clock
        self.name = name
        bus = Bus()
        self.store = Store(database, clock, bus)
        self._link = Link(broker, f"estimator-{name}")
        self._crew = WorkerMembership(database, bus, name)
        self._relay = Relay(self.store, bus, makes="estimates", takes="inputs")
        self.estimation = Estimation(clock, self.store, bus, self._crew)
        self.stopping = asyncio.Event()

    async def run(self, *companions: Coroutine[Any, Any, Any]) -> None:
        services: list[Service] = [self.estimation.run, self._crew.run, self._relay.run]
        services.append(partial(self._link.run, self._relay.converse))
        await race(
            self.stopping.wait(), *companions, all_of(*(self.store.through_faults(own, _RESTART_S) for own in services))
        )

    async def status(self) -> dict[str, Any]:
        return {
            "time": format_utc(self.clock.now_tai_s()),
            "backlog": {"objects": self.estimation.backlog},
            "network": {
                "role": "estimator",
                "name": self.name,
                "fault": self._link.fault,
                "estimators": self._crew.names,
            },
        }
