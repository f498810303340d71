"""Keeps the schedule up to date as tasks, elements, estimates and the weather change."""

import asyncio
import logging
import math
from collections.abc import Callable
from dataclasses import asdict, dataclass, replace
from functools import partial

import numpy as np

from drivers.axes import Axes
from drivers.clock.protocol import Clock
from drivers.protocols import Sensor
from drivers.simulated.imager import DEFAULT_SENSOR
from observatory.config.file import Config
from observatory.planning.instrument import Instrument
from observatory.planning.knowledge import Knowledge
from observatory.planning.night_plan import Circumstances, Plan, plan_night
from observatory.planning.opportunities import poses_of
from observatory.planning.refined import better_orbit, elements_to_recognise
from observatory.planning.slot import Slot
from observatory.planning.visibility_cache import VisibilityCache
from observatory.planning.windows import Limits
from observatory.planning.work import Work, open_work
from observatory.records.task import INTERRUPTED, UNSTARTED, Task
from observatory.runtime.bus import Bus, Event
from observatory.runtime.race import race
from observatory.store.elements import keep_for_recognition
from observatory.store.estimates import estimate_of
from observatory.store.session import Session
from observatory.store.state import remember
from observatory.store.store import Store
from observatory.store.tasks import Placing, begin_visit, cut_short, move_task, place_tasks
from skymodel.arrays import Array
from skymodel.constants import DAY_S
from skymodel.elements.element_set import ElementSet
from skymodel.errors import RavenwatchError
from skymodel.time.interval import Interval

EQUIPMENT_SUBJECT = "equipment"
_REFRESH_S = 1800.0
_OUTLOOK_S = 1.25 * DAY_S
_MANY_OBJECTS = 300
_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Readings:
    """What the planner must ask afresh each time.

    `limits` and `sensor` change once the devices have said what they are. `ready_tai_s` is the soonest that it may
    be safe. `pointing` is the mount's local vector and side, if it could set off at once.
    """

    limits: Callable[[], Limits]
    sensor: Callable[[], Sensor]
    ready_tai_s: Callable[[], float]
    pointing: Callable[[], tuple[Array, int] | None]


class Planner:
    def __init__(self, config: Config, clock: Clock, store: Store, bus: Bus, readings: Readings) -> None:
        self._config = config
        self._clock = clock
        self._store = store
        self._bus = bus
        self._readings = readings
        self.slots: list[Slot] = []
        self.changed = asyncio.Event()
        self._planned_tai_s = clock.now_tai_s()
        self._interrupt_tai_s = math.inf
        self._one_at_a_time = asyncio.Lock()
        self._is_outdated = asyncio.Event()
        self._plans_begun = self._last_finished = 0
        self._work: Work | None = None
        self._outlook: VisibilityCache | None = None
        self._claimed: Slot | None = None
        self._equipment: dict[str, object] = {}
        self._calibrated: Instrument | None = None

    @property
    def limits(self) -> Limits:
        return self._readings.limits()

    @property
    def instrument(self) -> Instrument:
        return self._calibrated or self._configured(self._readings.sensor())

    def _configured(self, sensor: Sensor) -> Instrument:
        return Instrument.of(self._config, sensor if sensor.width_px and sensor.pixel_um else DEFAULT_SENSOR)

    async def run(self) -> None:
        with self._bus.subscribe("catalog", "safety", "task", "model") as news:
            await self.replan()
            while True:
                wait = self._clock.sleep(self._due_tai_s() - self._clock.now_tai_s())
                await race(news.wait(), self._is_outdated.wait(), wait)
                is_due = self._is_outdated.is_set() or self._clock.now_tai_s() >= self._due_tai_s() - 1e-3
                if any(map(self._outdates, news.take())) or is_due:
                    await self.replan()

    def _outdates(self, event: Event) -> bool:
        if event.topic != "task" or event.data["reason"] == INTERRUPTED:
            return True
        series_id = event.data["parent_id"]
        state = event.data["state"]
        is_last = state == "done" and not any(slot.task.id == series_id for slot in self.slots)
        return series_id is not None and (state == "failed" or is_last)

    def _due_tai_s(self) -> float:
        """A slot that is still unclaimed once it should have begun was missed."""
        starts_tai_s = (slot.span.start_tai_s for slot in self.slots[:1])
        return min([self._planned_tai_s + _REFRESH_S, self._interrupt_tai_s, *starts_tai_s])

    async def take_in(self, is_urgent: bool) -> None:
        """A new task. Among a great many, whoever sends more should not have to wait for a plan each time."""
        if is_urgent or self._work is None or len(self._work.tasks) + len(self.slots) < _MANY_OBJECTS:
            await self.replan()
        else:
            self._is_outdated.set()

    async def replan(self) -> None:
        """Callers that wait together share one plan."""
        begun_before = self._plans_begun
        async with self._one_at_a_time:
            if self._last_finished > begun_before:
                return
            self._plans_begun += 1
            self._is_outdated.clear()
            work = self._work = await self._store.read(partial(open_work, before=self._work))
            limits = self.limits
            sensor = self._readings.sensor()
            now_tai_s = self._clock.now_tai_s()
            planning = partial(
                self._plan, work, limits, sensor, now_tai_s, self._readings.ready_tai_s(), self._pose(limits)
            )
            plan, interrupt_tai_s = await self._clock.offload(planning) if work.tasks else (Plan(), math.inf)
            must_yield = work.running if interrupt_tai_s <= now_tai_s else []
            equipment: dict[str, object] = {"mount": asdict(limits.mount), "sensor": asdict(sensor)}

            def record(session: Session) -> None:
                if sensor.width_px and work.tasks and equipment != self._equipment:
                    remember(session, EQUIPMENT_SUBJECT, equipment)  # for `ravenwatch plan`, which asks no device
                    self._equipment = equipment
                _record(session, work.tasks, plan)
                for task in must_yield:  # last, as a subscriber keeps only the newest of a flood of events
                    cut_short(session, task, now_tai_s)

            await self._store.write(record)
            self.slots, self._planned_tai_s, self._last_finished = (
                plan.slots,
                self._clock.now_tai_s(),
                self._plans_begun,
            )
            self._interrupt_tai_s = math.inf if must_yield else interrupt_tai_s
            self.changed.set()

    async def claim(self, slot: Slot) -> Slot | None:
        """Take a slot for observing, unless it has meanwhile been moved or its task cancelled.

        What comes back has the task that is now running, and the observatory's own orbit if that is the better.
        """
        async with self._one_at_a_time:
            if slot not in self.slots:
                return None
            self.slots.remove(slot)
            known = Knowledge.of(await self._store.read(partial(estimate_of, norad_id=slot.elements.norad_id)))
            slot, recognised_by = (
                await self._clock.offload(partial(_refined, slot, known)) if known.orbit else (slot, None)
            )

            def begin(session: Session) -> Task | None:
                if recognised_by:
                    keep_for_recognition(session, recognised_by)
                forecast = {**slot.forecast.to_json(), "pointed_by": "refined orbit" if slot.orbit else "elements"}
                return begin_visit(session, slot.task, slot.elements.norad_id, slot.span, slot.warning, forecast)

            task = await self._store.write(begin)
            self._claimed = replace(slot, task=task) if task else None
            return self._claimed

    def _pose(self, limits: Limits) -> Array | None:
        if (pointing := self._readings.pointing()) is None:
            return None
        axes = Axes(limits.site.latitude_deg, limits.mount.geometry)
        return np.asarray(poses_of(axes, np.tile(pointing[0], (3, 1, 1)), np.full((3, 1), pointing[1]))[0])

    def _plan(
        self, work: Work, limits: Limits, sensor: Sensor, now_tai_s: float, ready_tai_s: float, pose: Array | None
    ) -> tuple[Plan, float]:
        """Also when what is running must give way to an urgent task."""
        self._calibrated = self._configured(sensor).calibrated(limits.site, work.reports)
        given = Circumstances(
            self._calibrated,
            self._config.planning,
            work.knowledge,
            work.progress,
            work.followed_up,
            former=list(self.slots),
        )

        def plan_from(free_tai_s: float, pose: Array | None, tasks: list[Task]) -> Plan:
            pose = pose if ready_tai_s <= free_tai_s else None
            start_tai_s = max(free_tai_s, ready_tai_s) + (limits.changeover_s if pose is None else 0)
            horizon = Interval(start_tai_s, start_tai_s + DAY_S)
            visibility_cache = self._outlook
            if (
                not visibility_cache
                or visibility_cache.limits != limits
                or visibility_cache.span.overlap(horizon) != horizon
            ):
                visibility_cache = self._outlook = VisibilityCache(
                    Interval(now_tai_s, start_tai_s + _OUTLOOK_S), limits
                )
            return plan_night(tasks, work.catalog, horizon, limits, replace(given, pose=pose), visibility_cache)

        running = next((task for task in work.running if task.span and task.span.end_tai_s > now_tai_s), None)
        if running is None or running.span is None:
            return plan_from(now_tai_s, pose, work.tasks), math.inf
        outranked = running.request.priority if running.request.urgent else -math.inf
        urgent = [task for task in work.tasks if task.request.urgent and task.request.priority > outranked]
        for first in plan_from(now_tai_s, pose, urgent).slots[:1] if urgent else ():
            if (leave_tai_s := first.span.start_tai_s - limits.changeover_s) <= now_tai_s + 1e-2:
                return plan_from(now_tai_s, pose, work.tasks), now_tai_s
            if leave_tai_s < running.span.end_tai_s:
                return plan_from(leave_tai_s, None, work.tasks), leave_tai_s
        claimed = self._claimed if self._claimed and self._claimed.task.id == running.id else None
        return plan_from(running.span.end_tai_s, claimed.end_pose if claimed else None, work.tasks), math.inf


def _refined(slot: Slot, known: Knowledge) -> tuple[Slot, ElementSet | None]:
    assert known.orbit
    try:
        path = better_orbit(known.orbit, slot.elements, slot.span)
        return replace(slot, orbit=path), elements_to_recognise(path, slot.elements, slot.span) if path else None
    except RavenwatchError as error:
        _log.warning("Object %d is pointed at by its elements: %s", slot.elements.norad_id, error)
        return slot, None


def _record(session: Session, tasks: list[Task], plan: Plan) -> None:
    slots = {slot.task.id: slot for slot in reversed(plan.slots)}
    finished = set(plan.finished)
    placings = []
    for task in tasks:
        if slot := slots.get(task.id):
            placing = Placing(task.id, slot.warning, slot.span, slot.forecast.to_json(), None)
        elif task.id in plan.expired:
            move_task(session, task.id, UNSTARTED, "failed", plan.expired[task.id])
            continue
        elif task.id in finished:
            move_task(session, task.id, UNSTARTED, "done")
            continue
        else:
            placing = Placing(task.id, plan.waiting[task.id], None, None, plan.next_chances_tai_s.get(task.id))
        placings += [placing] if placing.differs_from(task) else []
    place_tasks(session, placings)
