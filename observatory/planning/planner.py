"""Keeps the schedule up to date as tasks, elements and the weather change."""

import asyncio
from collections.abc import Callable

from drivers.clock.protocol import Clock
from observatory.bus import Bus
from observatory.planning.night_plan import Plan, Slot, plan_night
from observatory.planning.task import INTERRUPTED, UNSTARTED, Task
from observatory.planning.windows import Limits
from observatory.race import race
from observatory.store.elements import catalog_of
from observatory.store.session import Session
from observatory.store.store import Store
from observatory.store.tasks import move_task, tasks_in
from skymodel.constants import DAY_S
from skymodel.elements.catalog import Catalog
from skymodel.time.interval import Interval

_REFRESH_S = 1800.0


class Planner:
    def __init__(
        self, clock: Clock, store: Store, bus: Bus, limits: Callable[[], Limits], ready_tai_s: Callable[[], float]
    ) -> None:
        """`limits` change once the mount has said what it can do. `ready_tai_s` is the soonest that it may be safe."""
        self._clock, self._store, self._bus, self._ready_tai_s = clock, store, bus, ready_tai_s
        self._limits = limits
        self.slots: list[Slot] = []
        self.changed = asyncio.Event()
        self._planned_tai_s = clock.now_tai_s()
        self._one_at_a_time = asyncio.Lock()

    @property
    def limits(self) -> Limits:
        return self._limits()

    async def run(self) -> None:
        with self._bus.subscribe("catalog", "safety", "task") as news:
            await self.replan()
            while True:
                await race(news.wait(), self._clock.sleep(self._due_tai_s() - self._clock.now_tai_s()))
                is_outdated = any(event.topic != "task" or event.data["reason"] == INTERRUPTED for event in news.take())
                if is_outdated or self._clock.now_tai_s() >= self._due_tai_s() - 1e-3:
                    await self.replan()

    def _due_tai_s(self) -> float:
        """A slot that is still unclaimed once it should have begun was missed."""
        return min([self._planned_tai_s + _REFRESH_S, *(slot.span.start_tai_s for slot in self.slots[:1])])

    async def replan(self) -> None:
        async with self._one_at_a_time:
            tasks, catalog, busy_until_tai_s = await self._store.read(_open_work)
            start_tai_s = max(self._clock.now_tai_s(), self._ready_tai_s(), busy_until_tai_s) + self.limits.changeover_s
            horizon = Interval(start_tai_s, start_tai_s + DAY_S)
            plan = (
                await self._clock.offload(lambda: plan_night(tasks, catalog, horizon, self.limits)) if tasks else Plan()
            )
            await self._store.write(lambda session: _record(session, tasks, plan))
            self.slots, self._planned_tai_s = plan.slots, self._clock.now_tai_s()
            self.changed.set()

    async def claim(self, slot: Slot) -> bool:
        """Take a slot for observing, unless it has meanwhile been moved or its task cancelled."""
        async with self._one_at_a_time:
            if slot not in self.slots:
                return False
            self.slots.remove(slot)
            task_id = slot.task.id
            return bool(
                await self._store.write(lambda s: move_task(s, task_id, ("scheduled",), "running", slot.warning))
            )


def _open_work(session: Session) -> tuple[list[Task], Catalog, float]:
    tasks = tasks_in(session, UNSTARTED)
    busy_until_tai_s = max((task.span.end_tai_s for task in tasks_in(session, ("running",)) if task.span), default=0.0)
    return tasks, catalog_of(session, (task.request.norad_id for task in tasks)), busy_until_tai_s


def _record(session: Session, tasks: list[Task], plan: Plan) -> None:
    """Only what has changed, so that a replan which alters nothing announces nothing."""
    slots = {slot.task.id: slot for slot in plan.slots}
    for task in tasks:
        if slot := slots.get(task.id):
            if (
                task.span is None
                or max(abs(a - b) for a, b in zip(task.span, slot.span, strict=True)) > 1
                or task.reason != slot.warning
            ):
                move_task(session, task.id, UNSTARTED, "scheduled", slot.warning, slot.span)
        elif task.id in plan.expired:
            move_task(session, task.id, UNSTARTED, "failed", plan.expired[task.id])
        elif (task.state, task.reason) != ("waiting", plan.waiting[task.id]):
            move_task(session, task.id, UNSTARTED, "waiting", plan.waiting[task.id])
