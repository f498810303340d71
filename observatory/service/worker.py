"""A network's `estimator` role, which makes the estimates for its share of the objects in the shared store.

It keeps no state of its own, so workers can be started and ended at any time.
"""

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

# The pause before a service that could not use the database starts again. It is short, as a server soon comes back.
_RESTART_S = 2.0


class Worker:
    """The `Process` of the `estimator` role.

    Args:
        config: Its configuration.
        database: The API's PostgreSQL database.
        clock: The clock that its event loop keeps.
        broker: Carries word of new inputs and of new estimates.
        name: Distinguishes it from the other workers.
    """

    def __init__(self, config: Config, database: Database, clock: Clock, broker: Broker, name: str) -> None:
        self.config = config
        self.clock = clock
        self.name = name
        bus = Bus()
        self.store = Store(database, clock, bus)
        self._link = Link(broker, f"estimator-{name}")
        self._membership = WorkerMembership(database, bus, name)
        self._relay = Relay(self.store, bus, makes="estimates", takes="inputs")
        self.estimation = Estimation(clock, self.store, bus, self._membership)
        self.stopping = asyncio.Event()

    async def run(self, *companions: Coroutine[Any, Any, Any]) -> None:
        """Run, with the `companions` alongside, until `stopping` is set, a companion ends or a service fails."""
        services: list[Service] = [self.estimation.run, self._membership.run, self._relay.run]
        services.append(partial(self._link.run, self._relay.converse))
        restarting = [self.store.through_faults(service, _RESTART_S) for service in services]
        await race(self.stopping.wait(), *companions, all_of(*restarting))

    async def status(self) -> dict[str, Any]:
        """Its backlog, and its place in the network."""
        return {
            "time": format_utc(self.clock.now_tai_s()),
            "backlog": {"objects": self.estimation.backlog},
            "network": {
                "role": "estimator",
                "name": self.name,
                "fault": self._link.fault,
                "estimators": self._membership.names,
            },
        }
