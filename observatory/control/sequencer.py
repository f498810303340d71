"""The night from dusk to dawn: open, work through the schedule, park, close."""

import logging
import math
from collections import Counter
from typing import Literal

from drivers.errors import DeviceError, DeviceUnreachable
from observatory.control.alarms import Alarms
from observatory.control.chores.roster import Roster
from observatory.control.equipment import SLOW_POLL_S, Equipment
from observatory.control.safety import Safety
from observatory.control.shelter import Shelter
from observatory.control.tracking import Tracking
from observatory.planning.planner import Planner
from observatory.planning.slot import Slot
from observatory.records.task import INTERRUPTED
from observatory.runtime.bus import Subscription
from observatory.runtime.race import race
from observatory.store.backends import DiskError
from observatory.store.session import Session
from observatory.store.state import remember
from observatory.store.tasks import cut_short, move_task, tasks_in
from skymodel.errors import RavenwatchError

NightState = Literal["closed", "opening", "idle", "observing", "calibrating", "closing"]
PARK_SUBJECT = "park"
_RETRY_S = 30.0
_LONGEST_RETRY_S = 1800.0
_FORGIVEN_AFTER_S = 1800.0
_PARK_AFTER_S = 300.0
_CHORE_CHECK_S = 60.0
_TRIES_PER_TASK = 3
_log = logging.getLogger(__name__)


class Sequencer:
    def __init__(
        self,
        tracking: Tracking,
        equipment: Equipment,
        shelter: Shelter,
        planner: Planner,
        safety: Safety,
        alarms: Alarms,
        roster: Roster,
    ) -> None:
        self._tracking = tracking
        self._equipment = equipment
        self._shelter = shelter
        self._planner = planner
        self._safety = safety
        self._alarms = alarms
        self._roster = roster
        self._clock = tracking.clock
        self._store = tracking.store
        self._telescope = tracking.telescope
        self.state: NightState = "closed"
        self.slot: Slot | None = None
        self.fault: str | None = None
        self._failed_tai_s = -math.inf
        self._pause_s = 0.0
        self._lost_links: Counter[int] = Counter()
        self._may_have_strays = True

    async def run(self) -> None:
        while True:
            try:
                # At start-up too: the last run may have been killed with the roof open.
                await self.shut()
                if await race(self._may_open(), self._stay_shut()) == 0 and not self._safety.reasons:
                    await race(self._safety.is_unsafe.wait(), self._work())
            except DiskError:
                # The supervisor reports it. The telescope must be made safe all the same, and kept so.
                self._may_have_strays = True
                await self._make_safe()
                await self._clock.sleep(SLOW_POLL_S)
            except DeviceError as error:
                # A roof that has jammed is not made to try every half minute all night.
                now_tai_s = self._clock.now_tai_s()
                is_again = now_tai_s - self._failed_tai_s < self._pause_s + _FORGIVEN_AFTER_S
                self._failed_tai_s, self.fault = now_tai_s, str(error)
                self._pause_s = min(2 * self._pause_s, _LONGEST_RETRY_S) if is_again else _RETRY_S
                self._alarms.set("night", f"the night is interrupted: {error}")

    async def shut(self, tries: int | None = None) -> None:
        """The record can wait for the telescope, but never the other way round."""
        stopped_tai_s = self._clock.now_tai_s() if self.slot else None
        await self._make_safe(tries)
        if self.state != "closed":
            await self._enter("closed")

        def settle(session: Session) -> None:
            if self._may_have_strays:
                self._tracking.archive.adopt_strays(session)
            if self._telescope.last_park_deg:
                remember(session, PARK_SUBJECT, {"park_deg": self._telescope.last_park_deg})
            for task in tasks_in(session, ("running",)):
                cut_short(session, task, stopped_tai_s)

        await self._store.write(settle)
        self._may_have_strays = False

    async def _make_safe(self, tries: int | None = None) -> None:
        def on_busy() -> None:
            self.state = "closing"

        self.slot = None
        await self._shelter.shut(on_busy, tries)

    async def _may_open(self) -> None:
        await self._clock.sleep(self._failed_tai_s + self._pause_s - self._clock.now_tai_s())
        await self._safety.is_safe.wait()

    async def _stay_shut(self) -> None:
        """Return if something else opens or unparks; under the operator's stop that is a person, and is let be."""

        async def disturbance() -> None:
            while self._safety.stop_reason is not None or not self._shelter.is_disturbed:
                await self._clock.sleep(SLOW_POLL_S / 2)

        async def chores() -> None:
            while True:
                is_left_alone = self._shelter.is_closed and self._safety.stop_reason is None
                if is_left_alone and (chore := self._roster.due(is_open=False)):
                    await self._roster.do(chore)
                await self._clock.sleep(_CHORE_CHECK_S)

        await race(disturbance(), chores())

    async def _work(self) -> None:
        await self._enter("opening")
        await self._shelter.open()
        await self._equipment.select_filter()
        self.fault = None
        self._alarms.set("night", None)
        await self._enter("idle")
        await race(self._shelter.stay_open(), self._follow_schedule())

    async def _follow_schedule(self) -> None:
        while True:
            self._planner.changed.clear()
            slot = next(iter(self._planner.slots), None)
            if (chore := self._roster.due(is_open=True)) and self._spare_s() > chore.needs_s:
                await self._enter("calibrating")
                await race(self._roster.do(chore), self._no_time_to_spare())
                await self._telescope.stop()
                await self._enter("idle")
            elif slot and self._wait_s(slot) <= 1e-3:
                with self._tracking.bus.subscribe("task") as news:
                    if claimed := await self._planner.claim(slot):
                        await self._observe(claimed, news)
            else:
                if self._wait_s(slot) > _PARK_AFTER_S:
                    await self._shelter.park()
                await race(self._planner.changed.wait(), self._clock.sleep(min(self._wait_s(slot), _CHORE_CHECK_S)))

    def _wait_s(self, slot: Slot | None) -> float:
        lead_s = self._planner.limits.changeover_s
        return slot.span.start_tai_s - lead_s - self._clock.now_tai_s() if slot else math.inf

    def _spare_s(self) -> float:
        """Until the first task that cannot be put off: a pass, an urgent one, or one with a deadline soon."""
        for slot in self._planner.slots:
            deadline_tai_s = slot.task.request.not_after_tai_s or math.inf
            is_pressing = slot.elements.is_low_orbit or slot.task.request.urgent
            if is_pressing or deadline_tai_s - slot.span.end_tai_s < _LONGEST_RETRY_S:
                return self._wait_s(slot)
        return math.inf

    async def _no_time_to_spare(self) -> None:
        while self._spare_s() > 0:
            await self._clock.sleep(min(self._spare_s() + 1e-3, 1.0))

    async def _observe(self, slot: Slot, news: Subscription) -> None:
        task_id = slot.task.id
        await self._enter("observing", slot)
        try:
            await self._roster.tidy()
            await self._equipment.select_filter()  # a wheel that was restarted has gone home
            await race(self._tracking.observe(slot), _called_off(news, task_id))
        except DiskError:
            raise
        except RavenwatchError as error:
            self._lost_links[task_id] += isinstance(error, DeviceUnreachable)
            if isinstance(error, DeviceUnreachable) and self._lost_links[task_id] < _TRIES_PER_TASK:
                raise  # closing down puts the task back to be planned
            reason = f"the observation stopped: {error}"
            _log.error("Task %d: %s", task_id, reason)
            await self._shelter.park()
            await self._store.write(lambda session: move_task(session, task_id, ("running",), "failed", reason))
        await self._telescope.stop()
        await self._store.write(lambda session: move_task(session, task_id, ("running",), "reducing"))
        await self._enter("idle")
        await self._planner.replan()

    async def _enter(self, state: NightState, slot: Slot | None = None) -> None:
        self.state = state
        self.slot = slot
        _log.info("%s%s", state.capitalize(), f" {slot.task.name or slot.task.request.norad_id}" if slot else "")
        news = self.to_json()
        await self._store.write(lambda session: session.announce("night", news))

    def to_json(self) -> dict[str, object]:
        task = self.slot.task if self.slot else None
        return {
            "state": self.state,
            "task_id": task and task.id,
            "norad_id": task and task.request.norad_id,
            "fault": self.fault,
        }


async def _called_off(news: Subscription, task_id: int) -> None:
    """Return once the task is cancelled, or has had to give way to an urgent one."""
    while not any(
        event.data["id"] == task_id
        and (event.data["state"] in ("cancelled", "reducing") or event.data["reason"] == INTERRUPTED)
        for event in news.take()
    ):
        await news.wait()
