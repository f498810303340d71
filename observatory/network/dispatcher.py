"""Keeps a network's bookings up to date as tasks, sites and the weather change."""

import asyncio
import hashlib
from collections import defaultdict
from collections.abc import Collection
from functools import partial

from drivers.clock.protocol import Clock
from observatory.config.file import Config
from observatory.network.allotment import SETBACKS_COUNT_S, Allotment, Allotter
from observatory.network.messages import Orders, Stop
from observatory.network.orders import orders_by_site
from observatory.network.outcomes import give_up_on_silent, placing_of
from observatory.network.registry import Registry
from observatory.planning.work import Work, open_work
from observatory.records.task import UNFINISHED, UNSTARTED
from observatory.runtime.bus import Bus
from observatory.runtime.race import race
from observatory.store.bookings import Booking, add_bookings, close_bookings, open_bookings, setbacks_since
from observatory.store.session import Session
from observatory.store.state import recall, remember
from observatory.store.store import Store
from observatory.store.tasks import Placing, move_task, place_tasks, tasks_in

_REFRESH_S = 300.0
_LOOK_S = 5.0
_MANY_OBJECTS = 300
_STOP_SUBJECT = "network-stop"


class Dispatcher:
    """`changed` is set whenever some site's orders are."""

    def __init__(self, config: Config, clock: Clock, store: Store, bus: Bus, registry: Registry) -> None:
        self._clock = clock
        self._store = store
        self._bus = bus
        self._registry = registry
        self._allotter = Allotter(config)
        self._one_at_a_time = asyncio.Lock()
        self._work: Work | None = None
        self._orders: dict[str, Orders] = {}
        self._planned_tai_s = 0.0
        self._planned_for = list[object]()
        self.changed = asyncio.Event()
        self.is_outdated = asyncio.Event()
        stored = store.database.read(lambda session: recall(session, _STOP_SUBJECT)).get("stop")
        self.stop = Stop(**stored) if stored else None

    def orders_for(self, site: str) -> Orders | None:
        """None until the store has been read, since empty orders would cancel all that the site holds."""
        return self._orders.get(site)

    async def set_stop(self, reason: str | None) -> None:
        """It is sent before it is stored."""
        stop_id = hashlib.sha256(repr((self._clock.now_tai_s(), self.stop)).encode()).hexdigest()[:24]
        self.stop = None if reason is None else Stop(id=stop_id, reason=reason)
        self._issue(self._orders)
        document = {"stop": self.stop and self.stop.model_dump()}
        await self._store.write(lambda session: remember(session, _STOP_SUBJECT, document))

    async def run(self) -> None:
        with self._bus.subscribe("catalog", "model") as news:
            self.is_outdated.set()
            while True:
                is_due = self._clock.now_tai_s() > self._planned_tai_s + _REFRESH_S or self.is_outdated.is_set()
                if news.take() or is_due or self._standing() != self._planned_for:
                    await self.replan()
                await race(news.wait(), self.is_outdated.wait(), self._clock.sleep(_LOOK_S))

    def _standing(self) -> list[object]:
        return [
            (own.name, own.is_silent, own.ready_tai_s is None, own.profile.limits) for own in self._registry.sites()
        ]

    async def take_in(self, is_urgent: bool) -> None:
        """A new task. Among a great many, whoever sends more should not have to wait for a plan each time."""
        if is_urgent or self._work is None or len(self._work.norad_ids) < _MANY_OBJECTS:
            await self.replan()
        else:
            self.is_outdated.set()

    async def replan(self) -> None:
        async with self._one_at_a_time:
            self.is_outdated.clear()
            sites = self._registry.sites()
            standing = self._standing()
            now_tai_s = self._clock.now_tai_s()
            heard = {own.name for own in sites if not own.is_silent}
            names = [own.name for own in sites]
            await self._store.write(partial(_tidy, heard=heard, names=names))

            def gather(session: Session) -> tuple[Work, list[Booking], list[Booking]]:
                setbacks = setbacks_since(session, now_tai_s - SETBACKS_COUNT_S)
                return open_work(session, self._work), open_bookings(session), setbacks

            self._work, held, setbacks = await self._store.read(gather)
            allotting = partial(self._allotter.allot, self._work, sites, held, setbacks, now_tai_s)
            allotment = await self._clock.offload(allotting)
            await self._store.write(partial(_record, allotment=allotment, names=names))
            self._issue(await self._store.read(partial(orders_by_site, names=names)))
            self._planned_tai_s = now_tai_s
            self._planned_for = standing

    def _issue(self, orders: dict[str, Orders]) -> None:
        sealed = {name: own.sealed(self.stop) for name, own in orders.items()}
        if sealed != self._orders:
            self._orders = sealed
            self.changed.set()


def _tidy(session: Session, heard: Collection[str], names: Collection[str]) -> None:
    give_up_on_silent(session, heard)
    _close_what_is_over(session, names)


def _close_what_is_over(session: Session, names: Collection[str]) -> None:
    wanted = {task.id for task in tasks_in(session, UNFINISHED)}
    close_bookings(
        session, [own.id for own in open_bookings(session) if own.task_id not in wanted or own.site not in names]
    )


def _record(session: Session, allotment: Allotment, names: Collection[str]) -> None:
    """A site may have begun a booking while the plan was being made; then it keeps it."""
    plan = allotment.plan
    withdrawn = set(allotment.withdrawn)
    begun = {task.id for task in tasks_in(session, ("running", "reducing"))}
    close_bookings(
        session, [own.id for own in open_bookings(session) if own.id in withdrawn and own.task_id not in begun]
    )
    add_bookings(session, [own for own in allotment.new if own.task_id not in begun])
    for task_id, reason in plan.expired.items():
        move_task(session, task_id, UNSTARTED, "failed", reason)
    for task_id in plan.finished:
        move_task(session, task_id, UNSTARTED, "done")
    _close_what_is_over(session, names)
    by_task = defaultdict(list)
    placings = []
    for booking in open_bookings(session):
        by_task[booking.task_id].append(booking)
    for task in tasks_in(session, UNSTARTED):
        placing = placing_of(task, by_task[task.id])
        if placing is None and task.id in plan.waiting:
            placing = Placing(task.id, plan.waiting[task.id], None, None, plan.next_chances_tai_s.get(task.id))
        placings += [placing] if placing and placing.differs_from(task) else []
    place_tasks(session, placings)
