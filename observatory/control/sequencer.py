"""The night from dusk to dawn: open, work through the schedule, park, close."""

import logging
from typing import Literal

from drivers.errors import DeviceError
from observatory.bus import Bus, Subscription
from observatory.control.safety import Safety
from observatory.control.tracking import Tracking
from observatory.planning.night_plan import Slot
from observatory.planning.planner import Planner
from observatory.planning.task import INTERRUPTED
from observatory.race import race
from observatory.store.session import Session
from observatory.store.tasks import move_task, tasks_in
from skymodel.errors import RavenwatchError
from skymodel.sky.directions import SkyRate

NightState = Literal["closed", "opening", "idle", "observing", "closing"]
_RETRY_S = 30.0
_PARK_AFTER_S = 300.0
_ENOUGH_SHARE = 0.5
_log = logging.getLogger(__name__)


class Sequencer:
    def __init__(self, tracking: Tracking, bus: Bus, planner: Planner, safety: Safety) -> None:
        self._tracking, self._bus, self._planner, self._safety = tracking, bus, planner, safety
        self._clock, self._store, self._devices = tracking.clock, tracking.store, tracking.devices
        self.state: NightState = "closed"
        self.slot: Slot | None = None
        self.fault: str | None = None

    async def run(self) -> None:
        while True:
            try:
                # At start-up too: the last run may have been killed with the roof open.
                await self.shut()
                await self._safety.is_safe.wait()
                await race(self._safety.is_unsafe.wait(), self._work())
            except DeviceError as error:
                await self._report_fault(error)

    async def shut(self) -> None:
        """Park, and only then close: the roof could strike a telescope that is not parked."""
        mount, roof, stopped_tai_s = self._devices.mount, self._devices.roof, self._clock.now_tai_s()
        cut_short, self.slot = self.slot, None
        if (await mount.status()).state != "parked" or await roof.state() != "closed":
            self.state = "closing"
            # The record can wait for the telescope, but never the other way round.
            await mount.park()
            await roof.close()
            await self._enter("closed")
        self.state = "closed"
        await self._store.write(lambda session: _settle_interrupted(session, stopped_tai_s if cut_short else None))

    async def _report_fault(self, error: DeviceError) -> None:
        if self.fault != str(error):
            self.fault = str(error)
            _log.error("A device failed: %s. Trying again every %.0f s.", error, _RETRY_S)
            await self._enter(self.state)
        try:
            await self.shut()
        except DeviceError as closing_error:
            self.fault = str(closing_error)
        await self._clock.sleep(_RETRY_S)

    async def _work(self) -> None:
        await self._enter("opening")
        await self._devices.roof.open()
        self.fault = None
        await self._enter("idle")
        while True:
            self._planner.changed.clear()
            slot = next(iter(self._planner.slots), None)
            lead_s = self._planner.limits.changeover_s
            wait_s = slot.span.start_tai_s - lead_s - self._clock.now_tai_s() if slot else 3600.0
            if slot and wait_s <= 1e-3:
                with self._bus.subscribe("task") as news:
                    if await self._planner.claim(slot):
                        await self._observe(slot, news)
                continue
            if wait_s > _PARK_AFTER_S:
                await self._devices.mount.park()  # or it would follow the stars into the ground
                wait_s = slot.span.start_tai_s - lead_s - self._clock.now_tai_s() if slot else wait_s
            await race(self._planner.changed.wait(), self._clock.sleep(wait_s))

    async def _observe(self, slot: Slot, news: Subscription) -> None:
        task_id = slot.task.id
        await self._enter("observing", slot)
        try:
            await self._devices.mount.unpark()
            if await race(self._tracking.observe(slot), _cancellation(news, task_id)):
                await self._devices.mount.follow(SkyRate())
        except (RavenwatchError, OSError) as error:
            reason = f"the observation stopped: {error}"
            _log.error("Task %d: %s", task_id, reason)
            await self._store.write(lambda session: move_task(session, task_id, ("running",), "failed", reason))
            await self._devices.mount.park()
        await self._store.write(lambda session: move_task(session, task_id, ("running",), "reducing"))
        await self._enter("idle")
        await self._planner.replan()

    async def _enter(self, state: NightState, slot: Slot | None = None) -> None:
        self.state, self.slot = state, slot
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


async def _cancellation(news: Subscription, task_id: int) -> None:
    while not any(event.data["id"] == task_id and event.data["state"] == "cancelled" for event in news.take()):
        await news.wait()


def _settle_interrupted(session: Session, stopped_tai_s: float | None) -> None:
    """A task that was cut short counts if it had most of its time, and otherwise goes back to be planned."""
    for task in tasks_in(session, ("running",)):
        # After a restart there is no telling how long it really ran.
        ran_s = stopped_tai_s - task.span.start_tai_s if task.span and stopped_tai_s else 0.0
        if task.span and task.frames and ran_s >= _ENOUGH_SHARE * task.span.duration_s:
            move_task(session, task.id, ("running",), "reducing")
        else:
            move_task(session, task.id, ("running",), "waiting", INTERRUPTED)
