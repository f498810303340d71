"""The planner of a running observatory: it replans as tasks, elements, estimates and the weather change.

This is receding-horizon scheduling. Each plan covers a day, but only its first visits are made before the next plan.
"""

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
from observatory.planning.inputs import PlanInputs, read_inputs
from observatory.planning.instrument import Instrument
from observatory.planning.knowledge import Knowledge
from observatory.planning.night_plan import ObservatoryState, Plan, plan_night
from observatory.planning.opportunities import poses_of
from observatory.planning.refined_orbit import elements_to_recognise, refined_trajectory
from observatory.planning.slot import Slot
from observatory.planning.visibility_cache import CACHE_SPAN_S, VisibilityCache
from observatory.planning.windows import SiteConstraints
from observatory.records.task import INTERRUPTED, UNSTARTED, Task
from observatory.runtime.bus import Bus, Event
from observatory.runtime.race import race
from observatory.store.elements import keep_for_recognition
from observatory.store.estimates import estimate_of
from observatory.store.session import Session
from observatory.store.state import put_state
from observatory.store.store import Store
from observatory.store.tasks import Placement, begin_visit, cut_short, move_task, place_tasks
from skymodel.arrays import Array
from skymodel.constants import DAY_S
from skymodel.elements.element_set import ElementSet
from skymodel.errors import RavenwatchError
from skymodel.time.interval import Interval

# The key under which the store remembers the mount's limits and the camera's sensor.
EQUIPMENT_SUBJECT = "equipment"
# Estimates and the value of each visit change with no event to say so, so no plan is kept longer than this.
_REFRESH_S = 1800.0
# Beyond this many, a plan takes long enough that a submission should not wait for it.
_MANY_OBJECTS = 300
_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Readings:
    """The live values that the planner must ask for afresh each time.

    Attributes:
        limits, sensor: These change once the devices have said what they are.
        ready_tai_s: The soonest that it may be safe to observe.
        pointing: The mount's local vector (east, north, up) and side of the pier, if it could set off at once.
    """

    limits: Callable[[], SiteConstraints]
    sensor: Callable[[], Sensor]
    ready_tai_s: Callable[[], float]
    pointing: Callable[[], tuple[Array, int] | None]


class Planner:
    """Keeps one telescope's schedule up to date, and hands its slots to the sequencer.

    Attributes:
        slots: The visits of the current plan that have not been claimed, in order of time.
        changed: Set after each new plan.
    """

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
        self._lock = asyncio.Lock()
        self._is_outdated = asyncio.Event()
        self._plans_begun = 0
        self._last_finished = 0
        self._inputs: PlanInputs | None = None
        self._visibility_cache: VisibilityCache | None = None
        self._claimed: Slot | None = None
        self._equipment: dict[str, object] = {}
        self._calibrated: Instrument | None = None

    @property
    def limits(self) -> SiteConstraints:
        """The constraints of the site and the mount, as they are now known."""
        return self._readings.limits()

    @property
    def instrument(self) -> Instrument:
        """The instrument as last calibrated, or as configured before the first plan."""
        return self._calibrated or self._configured(self._readings.sensor())

    def _configured(self, sensor: Sensor) -> Instrument:
        return Instrument.of(self._config, sensor if sensor.width_px and sensor.pixel_um else DEFAULT_SENSOR)

    async def run(self) -> None:
        """Replan whenever an event outdates the plan or one is due, until cancelled."""
        with self._bus.subscribe("catalog", "safety", "task", "model") as events:
            await self.replan()
            while True:
                wait = self._clock.sleep(self._due_tai_s() - self._clock.now_tai_s())
                await race(events.wait(), self._is_outdated.wait(), wait)
                is_due = self._is_outdated.is_set() or self._clock.now_tai_s() >= self._due_tai_s() - 1e-3
                if any(map(self._outdates, events.take())) or is_due:
                    await self.replan()

    def _outdates(self, event: Event) -> bool:
        """Return whether `event` calls for a new plan.

        Of the events about tasks, only an interruption does, or a series' visit that failed or was its last planned.
        """
        if event.topic != "task" or event.data["reason"] == INTERRUPTED:
            return True
        series_id = event.data["parent_id"]
        state = event.data["state"]
        is_last = state == "done" and not any(slot.task.id == series_id for slot in self.slots)
        return series_id is not None and (state == "failed" or is_last)

    def _due_tai_s(self) -> float:
        """Return when to replan at the latest. A slot that is still unclaimed once it should have begun was missed."""
        starts_tai_s = (slot.span.start_tai_s for slot in self.slots[:1])
        return min([self._planned_tai_s + _REFRESH_S, self._interrupt_tai_s, *starts_tai_s])

    async def take_in(self, is_urgent: bool) -> None:
        """Plan for a new task: at once if it `is_urgent` or there are few, and otherwise in the background.

        Among a great many, whoever sends more should not have to wait for a plan each time.
        """
        if is_urgent or self._inputs is None or len(self._inputs.tasks) + len(self.slots) < _MANY_OBJECTS:
            await self.replan()
        else:
            self._is_outdated.set()

    async def replan(self) -> None:
        """Make a new plan off the event loop, and store it. Callers that wait together share one plan."""
        begun_before = self._plans_begun
        async with self._lock:
            if self._last_finished > begun_before:
                return
            self._plans_begun += 1
            self._is_outdated.clear()
            inputs = await self._store.read(partial(read_inputs, previous=self._inputs))
            self._inputs = inputs
            limits = self.limits
            sensor = self._readings.sensor()
            now_tai_s = self._clock.now_tai_s()
            planning = partial(
                self._plan, inputs, limits, sensor, now_tai_s, self._readings.ready_tai_s(), self._pose(limits)
            )
            plan = Plan()
            interrupt_tai_s = math.inf
            if inputs.tasks:
                plan, interrupt_tai_s = await self._clock.offload(planning)
            must_yield = inputs.running if interrupt_tai_s <= now_tai_s else []
            equipment: dict[str, object] = {"mount": asdict(limits.mount), "sensor": asdict(sensor)}

            def record(session: Session) -> None:
                if sensor.width_px and inputs.tasks and equipment != self._equipment:
                    put_state(session, EQUIPMENT_SUBJECT, equipment)  # for `ravenwatch plan`, which asks no device
                    self._equipment = equipment
                _record(session, inputs.tasks, plan)
                for task in must_yield:  # last, as a subscriber keeps only the newest of a flood of events
                    cut_short(session, task, now_tai_s)

            await self._store.write(record)
            self.slots = plan.slots
            self._planned_tai_s = self._clock.now_tai_s()
            self._last_finished = self._plans_begun
            self._interrupt_tai_s = math.inf if must_yield else interrupt_tai_s
            self.changed.set()

    async def claim(self, slot: Slot) -> Slot | None:
        """Take `slot` for observing, or return None if it has meanwhile been moved or its task cancelled.

        The slot that is returned has the task that is now running, and the filter's orbit if that is the better.
        """
        async with self._lock:
            if slot not in self.slots:
                return None
            self.slots.remove(slot)
            known = Knowledge.of(await self._store.read(partial(estimate_of, norad_id=slot.elements.norad_id)))
            recognised_by = None
            if known.orbit:
                slot, recognised_by = await self._clock.offload(partial(_with_refined_orbit, slot, known))

            def begin(session: Session) -> Task | None:
                if recognised_by:
                    keep_for_recognition(session, recognised_by)
                forecast = {**slot.forecast.to_json(), "pointed_by": "refined orbit" if slot.orbit else "elements"}
                return begin_visit(session, slot.task, slot.elements.norad_id, slot.span, slot.warning, forecast)

            task = await self._store.write(begin)
            self._claimed = replace(slot, task=task) if task else None
            return self._claimed

    def _pose(self, limits: SiteConstraints) -> Array | None:
        pointing = self._readings.pointing()
        if pointing is None:
            return None
        local, pier_side = pointing
        axes = Axes(limits.site.latitude_deg, limits.mount.geometry)
        return np.asarray(poses_of(axes, np.tile(local, (3, 1, 1)), np.full((3, 1), pier_side))[0])

    def _plan(
        self,
        inputs: PlanInputs,
        limits: SiteConstraints,
        sensor: Sensor,
        now_tai_s: float,
        ready_tai_s: float,
        pose: Array | None,
    ) -> tuple[Plan, float]:
        """Return the plan, and when the running visit must give way to an urgent task (infinity if never)."""
        self._calibrated = self._configured(sensor).calibrated(limits.site, inputs.reports)
        context = ObservatoryState(
            self._calibrated,
            self._config.planning,
            inputs.knowledge,
            inputs.progress,
            inputs.followed_up,
            previous_slots=list(self.slots),
        )

        def plan_from(free_tai_s: float, pose: Array | None, tasks: list[Task]) -> Plan:
            pose = pose if ready_tai_s <= free_tai_s else None
            start_tai_s = max(free_tai_s, ready_tai_s) + (limits.changeover_s if pose is None else 0)
            horizon = Interval(start_tai_s, start_tai_s + DAY_S)
            if not (self._visibility_cache and self._visibility_cache.covers(horizon, limits)):
                self._visibility_cache = VisibilityCache(Interval(now_tai_s, start_tai_s + CACHE_SPAN_S), limits)
            return plan_night(
                tasks, inputs.catalog, horizon, limits, replace(context, pose=pose), self._visibility_cache
            )

        running = next((task for task in inputs.running if task.span and task.span.end_tai_s > now_tai_s), None)
        if running is None or running.span is None:
            return plan_from(now_tai_s, pose, inputs.tasks), math.inf

        # An urgent task interrupts any that is not itself urgent and of at least its priority.
        priority_to_beat = running.request.priority if running.request.urgent else -math.inf
        urgent = [task for task in inputs.tasks if task.request.urgent and task.request.priority > priority_to_beat]
        urgent_slots = plan_from(now_tai_s, pose, urgent).slots if urgent else []
        if urgent_slots:
            leave_tai_s = urgent_slots[0].span.start_tai_s - limits.changeover_s
            if leave_tai_s <= now_tai_s + 1e-2:
                return plan_from(now_tai_s, pose, inputs.tasks), now_tai_s
            if leave_tai_s < running.span.end_tai_s:
                return plan_from(leave_tai_s, None, inputs.tasks), leave_tai_s
        claimed = self._claimed if self._claimed and self._claimed.task.id == running.id else None
        return plan_from(running.span.end_tai_s, claimed.end_pose if claimed else None, inputs.tasks), math.inf


def _with_refined_orbit(slot: Slot, known: Knowledge) -> tuple[Slot, ElementSet | None]:
    """Return the slot with the orbit to point by, and the element set to identify its object by if one is needed."""
    assert known.orbit
    try:
        trajectory = refined_trajectory(known.orbit, slot.elements, slot.span)
        recognised_by = elements_to_recognise(trajectory, slot.elements, slot.span) if trajectory else None
        return replace(slot, orbit=trajectory), recognised_by
    except RavenwatchError as error:
        _log.warning("Object %d is pointed at by its elements: %s", slot.elements.norad_id, error)
        return slot, None


def _record(session: Session, tasks: list[Task], plan: Plan) -> None:
    """Write to the store what the plan makes of each task."""
    slots = {slot.task.id: slot for slot in reversed(plan.slots)}  # each task's first
    finished = set(plan.finished)
    placements = []
    for task in tasks:
        slot = slots.get(task.id)
        if slot:
            placement = Placement(task.id, slot.warning, slot.span, slot.forecast.to_json(), None)
        elif task.id in plan.expired:
            move_task(session, task.id, UNSTARTED, "failed", plan.expired[task.id])
            continue
        elif task.id in finished:
            move_task(session, task.id, UNSTARTED, "done")
            continue
        else:
            placement = Placement(
                task.id, plan.waiting[task.id], None, None, plan.next_opportunities_tai_s.get(task.id)
            )
        if placement.differs_from(task):
            placements.append(placement)
    place_tasks(session, placements)
