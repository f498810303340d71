"""The protocols of a running process, whether it is one observatory or part of a network, and its optional services."""

import asyncio
from collections.abc import Awaitable, Callable, Coroutine
from functools import partial
from typing import Any, Protocol, runtime_checkable

from drivers.clock.protocol import Clock
from estimator.assess.diagnostics import Diagnostics
from observatory.config.file import Config
from observatory.control.alarms import Alarms
from observatory.planning.follow_ups import FollowUps
from observatory.planning.windows import SiteConstraints
from observatory.records.task import Task
from observatory.runtime.bus import Bus
from observatory.store.retention import keep_within
from observatory.store.store import Store
from observatory.updates.updater import Updater
from skymodel.earth.site import Site
from skymodel.time.interval import Interval

# A service runs until cancelled. It is a function and not a coroutine, so that it can be restarted after a disk fault.
Service = Callable[[], Coroutine[Any, Any, None]]


class Process(Protocol):
    """What every role offers, which is enough to launch it and to monitor it.

    Attributes:
        config: Its configuration.
        clock: The clock that its event loop keeps.
        store: Its database.
        stopping: Set to ask it to stop.
    """

    config: Config
    clock: Clock
    store: Store
    stopping: asyncio.Event

    async def run(self, *companions: Coroutine[Any, Any, Any]) -> None:
        """Run, with the `companions` alongside, until `stopping` is set, a companion ends or a service fails."""

    async def status(self) -> dict[str, Any]:
        """The document that `/status` returns."""


class Planning(Protocol):
    """What the API needs of a planner, whether it plans for one telescope or for a network."""

    async def take_in(self, is_urgent: bool) -> None:
        """Bring a task that has just been stored into the plan. `is_urgent` says whether it may interrupt another."""

    async def replan(self) -> None:
        """Make the plan again from what is in the store."""


@runtime_checkable
class Served(Process, Protocol):
    """A process that serves the whole API and the dashboard.

    Attributes:
        bus: Its events.
        site: The configured site.
    """

    bus: Bus
    site: Site

    @property
    def planner(self) -> Planning:
        """The planner that new tasks are given to."""

    @property
    def night(self) -> Interval | None:
        """The night in progress or the next one; None through a polar summer, and for a network."""

    @property
    def limits(self) -> dict[str | None, SiteConstraints]:
        """The observing limits of each site in a network, by name, or of the one telescope, under None."""

    def diagnostics(self, norad_id: int) -> Diagnostics | None:
        """The diagnostics behind an object's estimate, if this process holds them in memory."""

    async def coming_visits(self) -> list[Task]:
        """The planned visits of the repeating tasks, each as a task with its own time."""

    async def set_stop(self, reason: str | None) -> dict[str, Any]:
        """Put the operator's stop on, or with None release it, and return the safety verdict."""


def optional_services(
    config: Config, clock: Clock, store: Store, bus: Bus, alarms: Alarms, replan: Callable[[], Awaitable[None]]
) -> list[Service]:
    """The services that the configuration may ask of a store's owner: follow-ups, element updates and retention.

    Args:
        config: Says which are wanted.
        clock: The process's clock.
        store: The store that they work on.
        bus: Brings the estimates that call for follow-ups.
        alarms: Where a failed update is raised.
        replan: Called when the follow-up tasks have changed.
    """
    services: list[Service] = []
    # A network's follow-ups are set by its API, which sees all the sites.
    if config.planning.follow_up_share and config.network.role != "site":
        services.append(FollowUps(config.planning, clock, store, bus, replan).run)
    if config.updates.is_wanted:
        services.append(Updater(config.updates, clock, store, alarms).run)
    if any(limit for _, limit in config.retention):
        services.append(partial(keep_within, config.retention, clock, store))
    return services
