"""What is asked of a running process, whether it is one observatory or a part of a network."""

import asyncio
from collections.abc import Awaitable, Callable, Coroutine
from functools import partial
from typing import Any, Protocol, runtime_checkable

from drivers.clock.protocol import Clock
from estimator.assess.diagnostics import Diagnostics
from observatory.config.file import Config
from observatory.control.alarms import Alarms
from observatory.planning.follow_ups import FollowUps
from observatory.planning.windows import Limits
from observatory.records.task import Task
from observatory.runtime.bus import Bus
from observatory.store.retention import keep_within
from observatory.store.store import Store
from observatory.updates.updater import Updater
from skymodel.earth.site import Site
from skymodel.time.interval import Interval

Service = Callable[[], Coroutine[Any, Any, None]]


class Process(Protocol):
    config: Config
    clock: Clock
    store: Store
    stopping: asyncio.Event

    async def run(self, *companions: Coroutine[Any, Any, Any]) -> None:
        """Until `stopping` is set, a companion ends or a service fails."""

    async def status(self) -> dict[str, Any]: ...


class Planning(Protocol):
    async def take_in(self, is_urgent: bool) -> None: ...

    async def replan(self) -> None: ...


@runtime_checkable
class Served(Process, Protocol):
    """One that has the whole API and the dashboard."""

    bus: Bus
    site: Site

    @property
    def planner(self) -> Planning: ...

    @property
    def night(self) -> Interval | None: ...

    @property
    def limits(self) -> dict[str | None, Limits]:
        """Of each site in a network, by name; or of the one telescope, under None."""

    def grounds(self, norad_id: int) -> Diagnostics | None: ...

    async def coming_visits(self) -> list[Task]: ...

    async def set_stop(self, reason: str | None) -> dict[str, Any]: ...


def tending(
    config: Config, clock: Clock, store: Store, bus: Bus, alarms: Alarms, replan: Callable[[], Awaitable[None]]
) -> list[Service]:
    """The optional services of a store's owner. A network's follow-ups are set by its API, which sees all sites."""
    services: list[Service] = []
    if config.planning.follow_up_share and config.network.role != "site":
        services.append(FollowUps(config.planning, clock, store, bus, replan).run)
    if config.updates.is_wanted:
        services.append(Updater(config.updates, clock, store, alarms).run)
    if any(value for _, value in config.retention):
        services.append(partial(keep_within, config.retention, clock, store))
    return services
