"""The API's counterpart of the planner: it keeps a network's bookings up to date as tasks, sites and weather change."""

import asyncio
import hashlib
from collections import defaultdict
from collections.abc import Collection
from functools import partial

from drivers.clock.protocol import Clock
from observatory.config.file import Config
from observatory.network.allotment import UNFULFILLED_MEMORY_S, Allocation, Allotter
from observatory.network.messages import Orders, Stop
from observatory.network.orders import orders_by_site
from observatory.network.outcomes import give_up_on_silent, placement_of
from observatory.network.registry import Registry
from observatory.planning.inputs import PlanInputs, read_inputs
from observatory.records.task import UNFINISHED, UNSTARTED
from observatory.runtime.bus import Bus
from observatory.runtime.race import race
from observatory.store.bookings import Booking, add_bookings, close_bookings, failed_bookings_since, open_bookings
from observatory.store.session import Session
from observatory.store.state import get_state, put_state
from observatory.store.store import Store
from observatory.store.tasks import Placement, move_task, place_tasks, tasks_in

# The longest time between auctions, since values drift with no event to say so.
_REFRESH_S = 300.0
# How often the sites' states are checked. A site that falls silent raises no event.
_POLL_S = 5.0
# Beyond this many, an auction takes long enough that a submission should not wait for it.
_MANY_OBJECTS = 300
_STOP_SUBJECT = "network-stop"


class Dispatcher:
    """Runs an auction whenever the last is out of date, stores its bookings, and holds each site's orders.

    Attributes:
        changed: Set whenever some site's orders have changed.
        is_outdated: Set by others to ask for another auction.
        stop: The network's emergency stop, while it stands.
    """

    def __init__(self, config: Config, clock: Clock, store: Store, bus: Bus, registry: Registry) -> None:
        self._clock = clock
        self._store = store
        self._bus = bus
        self._registry = registry
        self._allocator = Allotter(config)
        self._lock = asyncio.Lock()
        self._inputs: PlanInputs | None = None
        self._orders: dict[str, Orders] = {}
        self._planned_tai_s = 0.0
        self._planned_for = list[object]()
        self.changed = asyncio.Event()
        self.is_outdated = asyncio.Event()
        stored = store.database.read(lambda session: get_state(session, _STOP_SUBJECT)).get("stop")
        self.stop = Stop(**stored) if stored else None

    def orders_for(self, site: str) -> Orders | None:
        """Return the orders of `site`, or None until the store has been read: empty ones would cancel all it holds."""
        return self._orders.get(site)

    async def set_stop(self, reason: str | None) -> None:
        """Stop every site for this `reason`, or lift the stop with None. It is sent before it is stored."""
        stop_id = hashlib.sha256(repr((self._clock.now_tai_s(), self.stop)).encode()).hexdigest()[:24]
        self.stop = None if reason is None else Stop(id=stop_id, reason=reason)
        self._issue(self._orders)
        document = {"stop": self.stop.model_dump() if self.stop else None}
        await self._store.write(lambda session: put_state(session, _STOP_SUBJECT, document))

    async def run(self) -> None:
        """Hold an auction whenever one is due or something has changed, until cancelled."""
        with self._bus.subscribe("catalog", "model") as events:
            self.is_outdated.set()
            while True:
                is_due = self._clock.now_tai_s() > self._planned_tai_s + _REFRESH_S or self.is_outdated.is_set()
                if events.take() or is_due or self._site_states() != self._planned_for:
                    await self.replan()
                await race(events.wait(), self.is_outdated.wait(), self._clock.sleep(_POLL_S))

    def _site_states(self) -> list[object]:
        """Return those facts about the sites whose change calls for another auction."""
        return [
            (site.name, site.is_silent, site.ready_tai_s is None, site.profile.limits)
            for site in self._registry.sites()
        ]

    async def take_in(self, is_urgent: bool) -> None:
        """Allocate a new task: at once if it `is_urgent` or there are few, and otherwise in the background.

        Among a great many, whoever sends more should not have to wait for an auction each time.
        """
        if is_urgent or self._inputs is None or len(self._inputs.norad_ids) < _MANY_OBJECTS:
            await self.replan()
        else:
            self.is_outdated.set()

    async def replan(self) -> None:
        """Run an auction off the event loop, store its bookings, and issue the orders that follow from them."""
        async with self._lock:
            self.is_outdated.clear()
            sites = self._registry.sites()
            site_states = self._site_states()
            now_tai_s = self._clock.now_tai_s()
            heard = {site.name for site in sites if not site.is_silent}
            names = [site.name for site in sites]
            await self._store.write(partial(_tidy, heard=heard, names=names))

            def gather(session: Session) -> tuple[PlanInputs, list[Booking], list[Booking]]:
                unfulfilled = failed_bookings_since(session, now_tai_s - UNFULFILLED_MEMORY_S)
                return read_inputs(session, self._inputs), open_bookings(session), unfulfilled

            self._inputs, held, unfulfilled = await self._store.read(gather)
            allocating = partial(self._allocator.allot, self._inputs, sites, held, unfulfilled, now_tai_s)
            allocation = await self._clock.offload(allocating)
            await self._store.write(partial(_record, allocation=allocation, names=names))
            self._issue(await self._store.read(partial(orders_by_site, names=names)))
            self._planned_tai_s = now_tai_s
            self._planned_for = site_states

    def _issue(self, orders: dict[str, Orders]) -> None:
        sealed = {name: site_orders.sealed(self.stop) for name, site_orders in orders.items()}
        if sealed != self._orders:
            self._orders = sealed
            self.changed.set()


def _tidy(session: Session, heard: Collection[str], names: Collection[str]) -> None:
    give_up_on_silent(session, heard)
    _close_what_is_over(session, names)


def _close_what_is_over(session: Session, names: Collection[str]) -> None:
    """Close each booking whose task has ended, or whose site is no longer among `names`."""
    wanted = {task.id for task in tasks_in(session, UNFINISHED)}
    close_bookings(
        session,
        [
            booking.id
            for booking in open_bookings(session)
            if booking.task_id not in wanted or booking.site not in names
        ],
    )


def _record(session: Session, allocation: Allocation, names: Collection[str]) -> None:
    """Store an auction's result. A site may have begun a booking while that was running; then it keeps it."""
    plan = allocation.plan
    withdrawn = set(allocation.withdrawn)
    begun = {task.id for task in tasks_in(session, ("running", "reducing"))}
    close_bookings(
        session,
        [booking.id for booking in open_bookings(session) if booking.id in withdrawn and booking.task_id not in begun],
    )
    add_bookings(session, [booking for booking in allocation.new if booking.task_id not in begun])
    for task_id, reason in plan.expired.items():
        move_task(session, task_id, UNSTARTED, "failed", reason)
    for task_id in plan.finished:
        move_task(session, task_id, UNSTARTED, "done")
    _close_what_is_over(session, names)

    by_task = defaultdict(list)
    placements = []
    for booking in open_bookings(session):
        by_task[booking.task_id].append(booking)
    for task in tasks_in(session, UNSTARTED):
        placement = placement_of(task, by_task[task.id])
        if placement is None and task.id in plan.waiting:
            placement = Placement(
                task.id, plan.waiting[task.id], None, None, plan.next_opportunities_tai_s.get(task.id)
            )
        if placement and placement.differs_from(task):
            placements.append(placement)
    place_tasks(session, placements)
