"""The sequencer, which runs the night from dusk to dawn: open, work through the schedule, park and close.

    closed -> opening -> idle <-> observing or calibrating
    any state -> closing -> closed

`Sequencer.run` is the whole cycle. The night's work is raced against the safety supervisor, so it can be cancelled at
any await, and every way out of it leads back to `Sequencer.shut`.
"""

import logging
import math
from collections import Counter
from typing import Literal

from drivers.errors import DeviceError, DeviceUnreachable
from observatory.control.alarms import Alarms
from observatory.control.chores.scheduler import ChoreScheduler
from observatory.control.equipment import SLOW_POLL_S, Equipment
from observatory.control.interlock import RoofInterlock
from observatory.control.safety import Safety
from observatory.control.tracking import Tracking
from observatory.planning.planner import Planner
from observatory.planning.slot import Slot
from observatory.records.task import INTERRUPTED
from observatory.runtime.bus import Subscription
from observatory.runtime.race import race
from observatory.store.backends import DiskError
from observatory.store.session import Session
from observatory.store.state import put_state
from observatory.store.tasks import cut_short, move_task, tasks_in
from skymodel.errors import RavenwatchError

NightState = Literal["closed", "opening", "idle", "observing", "calibrating", "closing"]
# The key under which the park position that was learned is stored.
PARK_STATE_KEY = "park"

# After a device fault the roof reopens with an exponential back-off, so that one that has jammed is not made to try
# every half minute all night. The back-off starts afresh after a long enough time without a fault.
_MIN_BACKOFF_S = 30.0
_MAX_BACKOFF_S = 1800.0
_BACKOFF_RESET_S = 1800.0
# For a longer wait the mount is parked. For a shorter one, that would only add two slews.
_PARK_AFTER_S = 300.0
# Chores fall due by the hour, so they need not be checked for more often.
_CHORE_CHECK_S = 60.0
# While a chore runs, an urgent task may arrive at any time.
_SPARE_TIME_CHECK_S = 1.0
# A task whose slot ends this near its deadline is not put off for a chore.
_DEADLINE_MARGIN_S = 1800.0
# A task fails on losing a device's link this many times, as it may itself be the cause.
_MAX_LINK_LOSSES = 3
# Rounding can end a sleep just short of its time, which must not lead to a run of vanishing sleeps.
_TIME_TOLERANCE_S = 1e-3
_log = logging.getLogger(__name__)


class Sequencer:
    """The state machine of a night.

    Args:
        tracking: Carries out each task. It also gives the clock, the store, the bus and the telescope.
        equipment: Gives the filter wheel.
        interlock: Opens, parks and closes.
        planner: Gives the schedule.
        safety: Says when the roof may be open.
        alarms: Where an interrupted night is raised, as "night".
        chores: Gives the calibrations to run between tasks.

    Attributes:
        state: What it is doing.
        slot: The slot that is being observed, if any.
        fault: The device fault that last interrupted the night, until the roof has opened again.
    """

    def __init__(
        self,
        tracking: Tracking,
        equipment: Equipment,
        interlock: RoofInterlock,
        planner: Planner,
        safety: Safety,
        alarms: Alarms,
        chores: ChoreScheduler,
    ) -> None:
        self._tracking = tracking
        self._equipment = equipment
        self._interlock = interlock
        self._planner = planner
        self._safety = safety
        self._alarms = alarms
        self._chores = chores
        self._clock = tracking.clock
        self._store = tracking.store
        self._telescope = tracking.telescope
        self.state: NightState = "closed"
        self.slot: Slot | None = None
        self.fault: str | None = None
        self._failed_tai_s = -math.inf
        self._backoff_s = 0.0
        self._link_losses_by_task: Counter[int] = Counter()

    async def run(self) -> None:
        """Run night after night, until cancelled. The caller must then call `shut`."""
        while True:
            try:
                # At start-up too, since the last run may have been killed with the roof open.
                await self.shut()
                first_done = await race(self._wait_until_may_open(), self._stay_shut())
                # It may have become unsafe again while the loser of the race was being cancelled.
                if first_done == 0 and not self._safety.reasons:
                    await race(self._safety.is_unsafe.wait(), self._open_and_work())
            except DiskError:
                # The supervisor reports it. The telescope must be made safe all the same, and kept so.
                await self._make_safe()
                await self._clock.sleep(SLOW_POLL_S)
            except DeviceError as error:
                self._back_off(error)

    async def shut(self, max_attempts: int | None = None) -> None:
        """Park and close, and only then bring the store up to date: the record can wait, and the telescope cannot.

        Args:
            max_attempts: How many times parking and closing are each tried. By default they are tried for ever.

        Raises:
            DeviceError: The attempts ran out.
            DiskError: The telescope is safe, but the store could not be written.
        """
        stopped_tai_s = self._clock.now_tai_s() if self.slot else None
        await self._make_safe(max_attempts)
        if self.state != "closed":
            await self._enter("closed")

        def record(session: Session) -> None:
            # A frame's commit may have failed unseen, if its track was cancelled or failed at the same moment.
            self._tracking.archive.register_orphans(session)
            if self._telescope.last_park_deg:
                put_state(session, PARK_STATE_KEY, {"park_deg": self._telescope.last_park_deg})
            for task in tasks_in(session, ("running",)):
                cut_short(session, task, stopped_tai_s)

        await self._store.write(record)

    def to_json(self) -> dict[str, object]:
        """The state of the night, as `/status` and the `night` event give it."""
        task = self.slot.task if self.slot else None
        return {
            "state": self.state,
            "task_id": task.id if task else None,
            "norad_id": task.request.norad_id if task else None,
            "fault": self.fault,
        }

    async def _make_safe(self, max_attempts: int | None = None) -> None:
        """Park and close, without touching the store."""

        def on_busy() -> None:
            self.state = "closing"

        self.slot = None
        await self._interlock.shut(on_busy, max_attempts)

    def _back_off(self, error: DeviceError) -> None:
        """Raise the alarm for a device fault, and set how long to stay closed."""
        now_tai_s = self._clock.now_tai_s()
        is_repeated = now_tai_s - self._failed_tai_s < self._backoff_s + _BACKOFF_RESET_S
        self._failed_tai_s = now_tai_s
        self.fault = str(error)
        self._backoff_s = min(2 * self._backoff_s, _MAX_BACKOFF_S) if is_repeated else _MIN_BACKOFF_S
        self._alarms.set("night", f"the night is interrupted: {error}")

    async def _wait_until_may_open(self) -> None:
        await self._clock.sleep(self._failed_tai_s + self._backoff_s - self._clock.now_tai_s())
        await self._safety.is_safe.wait()

    async def _stay_shut(self) -> None:
        """Run the chores that need a closed roof, and return if something else opens it or unparks the mount.

        Under the operator's stop that something is a person, who is left to work undisturbed.
        """

        async def wait_for_disturbance() -> None:
            while self._safety.stop_reason is not None or not self._interlock.is_disturbed:
                await self._clock.sleep(SLOW_POLL_S / 2)

        async def run_chores() -> None:
            while True:
                if self._interlock.is_closed and self._safety.stop_reason is None:
                    chore = self._chores.next_due(is_open=False)
                    if chore:
                        await self._chores.run(chore)
                await self._clock.sleep(_CHORE_CHECK_S)

        await race(wait_for_disturbance(), run_chores())

    async def _open_and_work(self) -> None:
        await self._enter("opening")
        await self._interlock.open()
        await self._equipment.select_filter()
        self.fault = None
        self._alarms.set("night", None)
        await self._enter("idle")
        await race(self._interlock.stay_open(), self._follow_schedule())

    async def _follow_schedule(self) -> None:
        """Again and again: run a chore if there is time for it, or else the next task if it is due, or else wait."""
        while True:
            self._planner.changed.clear()
            slot = next(iter(self._planner.slots), None)
            chore = self._chores.next_due(is_open=True)
            if chore and self._spare_s() > chore.min_duration_s:
                await self._enter("calibrating")
                await race(self._chores.run(chore), self._wait_until_no_spare_time())
                await self._telescope.stop()
                await self._enter("idle")
            elif slot and self._wait_s(slot) <= _TIME_TOLERANCE_S:
                # Subscribing before the claim means that no cancellation can fall between the two.
                with self._tracking.bus.subscribe("task") as task_events:
                    claimed = await self._planner.claim(slot)
                    if claimed:
                        await self._observe(claimed, task_events)
            else:
                if self._wait_s(slot) > _PARK_AFTER_S:
                    await self._interlock.park()
                await race(self._planner.changed.wait(), self._clock.sleep(min(self._wait_s(slot), _CHORE_CHECK_S)))

    def _wait_s(self, slot: Slot | None) -> float:
        """The time until the changeover to `slot` must begin, which is infinite for None."""
        changeover_s = self._planner.limits.changeover_s
        return slot.span.start_tai_s - changeover_s - self._clock.now_tai_s() if slot else math.inf

    def _spare_s(self) -> float:
        """The time until the first task that cannot be put off: a low pass, an urgent one, or one near its deadline."""
        for slot in self._planner.slots:
            deadline_tai_s = slot.task.request.not_after_tai_s or math.inf
            is_time_critical = slot.elements.is_low_orbit or slot.task.request.urgent
            if is_time_critical or deadline_tai_s - slot.span.end_tai_s < _DEADLINE_MARGIN_S:
                return self._wait_s(slot)
        return math.inf

    async def _wait_until_no_spare_time(self) -> None:
        while self._spare_s() > 0:
            await self._clock.sleep(min(self._spare_s() + _TIME_TOLERANCE_S, _SPARE_TIME_CHECK_S))

    async def _observe(self, slot: Slot, task_events: Subscription) -> None:
        """Observe a claimed slot. An error fails the task and not the night, unless it is the disk's or a lost link."""
        task_id = slot.task.id
        await self._enter("observing", slot)
        try:
            await self._chores.recover()
            # A wheel that was restarted has gone to its home position.
            await self._equipment.select_filter()
            await race(self._tracking.observe(slot), _wait_until_called_off(task_events, task_id))
        except DiskError:
            raise
        except RavenwatchError as error:
            if isinstance(error, DeviceUnreachable):
                self._link_losses_by_task[task_id] += 1
                if self._link_losses_by_task[task_id] < _MAX_LINK_LOSSES:
                    # Closing down puts the task back to be planned.
                    raise
            reason = f"the observation stopped: {error}"
            _log.error("Task %d: %s", task_id, reason)
            await self._interlock.park()
            await self._store.write(lambda session: move_task(session, task_id, ("running",), "failed", reason))

        await self._telescope.stop()
        # This leaves alone a task that has failed or been cancelled, since that is no longer running.
        await self._store.write(lambda session: move_task(session, task_id, ("running",), "reducing"))
        await self._enter("idle")
        await self._planner.replan()

    async def _enter(self, state: NightState, slot: Slot | None = None) -> None:
        """Change state, and log and announce it."""
        self.state = state
        self.slot = slot
        target = f" {slot.task.name or slot.task.request.norad_id}" if slot else ""
        _log.info("%s%s", state.capitalize(), target)
        event = self.to_json()
        await self._store.write(lambda session: session.announce("night", event))


async def _wait_until_called_off(task_events: Subscription, task_id: int) -> None:
    """Return once the task is cancelled, or has had to give way to an urgent one."""
    while True:
        for event in task_events.take():
            task = event.data
            if task["id"] == task_id and (task["state"] in ("cancelled", "reducing") or task["reason"] == INTERRUPTED):
                return
        await task_events.wait()
