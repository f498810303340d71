"""Whether the roof may be open. Anything unknown counts as unsafe.

The verdict is reached from what the devices last said, and never waits for a device, the disk or the pipeline.
"""

import asyncio
import logging
import math
from collections.abc import Callable
from typing import Any

from drivers.clock.protocol import Clock
from drivers.protocols import Weather, WeatherReading
from observatory.config.file import Config
from observatory.control.alarms import Alarms
from observatory.control.equipment import SLOW_POLL_S, Equipment, Watch
from observatory.control.nights import Nights
from observatory.control.telescope import Telescope
from observatory.runtime.race import all_of
from observatory.store.backends import DiskError
from observatory.store.session import Session
from observatory.store.state import recall, remember
from observatory.store.store import Store
from skymodel.time.interval import Interval
from skymodel.time.utc import format_utc, parse_utc

_JUDGE_S = 1.0
_DISK_POLL_S = 10.0
_RETRY_S = 5.0
_FAULT_HOLD_S = 60.0
_SPARE_FRAMES = 10
_SUBJECT = "safety"
_log = logging.getLogger(__name__)


class Safety:
    def __init__(
        self, config: Config, clock: Clock, store: Store, equipment: Equipment, telescope: Telescope, alarms: Alarms
    ) -> None:
        self._config = config
        self._clock = clock
        self._store = store
        self._equipment = equipment
        self._telescope = telescope
        self._alarms = alarms
        self._stations = [watch for watch in (equipment.weather, equipment.safety_monitor) if watch]
        self._nights = Nights(clock, config.location, config.observing.max_sun_elevation_deg)
        self.wants_twilight: Callable[[], bool] = lambda: False
        self.reasons: tuple[str, ...] = ("not checked yet",)
        self.is_safe = asyncio.Event()
        self.is_unsafe = asyncio.Event()
        self._changed = asyncio.Event()
        self.is_unsafe.set()
        self._started_tai_s = self._unsafe_since_tai_s = clock.now_tai_s()
        self._free_bytes: int | None = None
        self._last_breach = -math.inf, ""
        self._has_bad_weather = self._is_held_up = False
        self._weather_hold_tai_s = self._fault_hold_tai_s = -math.inf

        before = store.database.read(lambda session: recall(session, _SUBJECT))
        self.stop_reason = store.database.read(recalled_stop)
        self._last_run_tai_s = parse_utc(before["time"]) if before.get("time") and config.has_real_devices else 0.0
        if before.get("bad_weather"):
            self._weather_hold_tai_s = self._started_tai_s + config.observing.reopen_after_s
        elif before.get("hold_until"):
            longest_tai_s = self._started_tai_s + config.observing.reopen_after_s
            self._weather_hold_tai_s = min(parse_utc(before["hold_until"]), longest_tai_s)
        equipment.mount.on_reading = self._look_at_once
        for station in self._stations:
            station.on_reading = self._look_at_once

    def ready_tai_s(self) -> float:
        """The earliest time at which it could be safe, daylight apart."""
        stopped_tai_s = self._clock.now_tai_s() + _FAULT_HOLD_S if self._is_held_up else -math.inf
        return max(self._weather_hold_tai_s, self._fault_hold_tai_s, stopped_tai_s)

    @property
    def night(self) -> Interval | None:
        """The night in progress or the next one; None through a polar summer."""
        return self._nights.current()

    async def set_stop(self, reason: str | None) -> None:
        """The operator's stop, or with None its release. It acts before it is stored, and outlasts a restart."""
        self.stop_reason = reason
        if reason is None:
            self._last_run_tai_s = 0.0  # the operator vouches for the clock, as it may be the last run's that was wrong
        self._judge()
        await self._store.write(self._remember)

    async def run(self) -> None:
        await all_of(self._poll_disk(), self._judge_forever(), self._announce_changes())

    def to_json(self) -> dict[str, object]:
        return {"safe": not self.reasons, "reasons": list(self.reasons), "stopped": self.stop_reason is not None}

    async def _poll_disk(self) -> None:
        while True:
            try:
                self._free_bytes = await self._clock.offload(self._store.database.free_bytes)
            except OSError:
                self._free_bytes = 0
            await self._clock.sleep(_DISK_POLL_S)

    async def _judge_forever(self) -> None:
        await self._clock.sleep(0)  # a device that answers at once has then done so
        while True:
            self._judge()
            await self._clock.sleep(_JUDGE_S)

    def _look_at_once(self) -> None:
        if not self.reasons and (
            self._telescope.is_on_sky or any(s.reading and s.reading.hazard for s in self._stations)
        ):
            self._judge()

    def _judge(self) -> None:
        now_tai_s = self._clock.now_tai_s()
        reopen_after_s = self._config.observing.reopen_after_s
        silent = {watch.name: self._silence(watch, now_tai_s) for watch in self._equipment.watches}
        weather = [hazard for station in self._stations if (hazard := self._hazard(station, silent, now_tai_s))]
        own = {"limit": self._breach(now_tai_s), "disk": self._disk_fault(), "clock": self._clock_fault(now_tai_s)}
        for name, message in (silent | own).items():
            self._alarms.set(name, message)
        machines = [w for w in self._equipment.essential if w not in self._stations and w.heard_tai_s is not None]
        faults = [fault for fault in (*(silent[watch.name] for watch in machines), *own.values()) if fault]
        unheard = [_no_report(watch) for watch in self._equipment.essential if watch.heard_tai_s is None]

        self._has_bad_weather = bool(weather)
        if weather:
            self._weather_hold_tai_s = now_tai_s + reopen_after_s
        elif now_tai_s < self._weather_hold_tai_s:
            weather = ["waiting for the weather to stay clear"]
        if faults:
            self._fault_hold_tai_s = now_tai_s + min(reopen_after_s, _FAULT_HOLD_S)
        elif now_tai_s < self._fault_hold_tai_s:
            faults = ["waiting to be sure that the fault is over"]
        stop = [] if self.stop_reason is None else [f"stopped by the operator: {self.stop_reason}".removesuffix(": ")]
        self._is_held_up = bool(stop) or any(silent[watch.name] for watch in self._equipment.essential)
        is_dark = self._nights.is_dark() or self.wants_twilight()
        self._conclude((*([] if is_dark else ["daylight"]), *stop, *weather, *unheard, *faults), now_tai_s)

    def _conclude(self, reasons: tuple[str, ...], now_tai_s: float) -> None:
        if reasons != self.reasons:
            self.reasons = reasons
            (self.is_unsafe if reasons else self.is_safe).set()
            (self.is_safe if reasons else self.is_unsafe).clear()
            self._changed.set()
        roof = self._equipment.roof
        if not reasons or roof is None or roof.reading == "closed":
            self._unsafe_since_tai_s = now_tai_s
        is_late = now_tai_s - self._unsafe_since_tai_s > self._config.safety.close_within_s
        self._alarms.set("exposed", f"the roof is not closed, and it is unsafe: {reasons[0]}" if is_late else None)

    def _silence(self, watch: Watch[Any, Any], now_tai_s: float) -> str | None:
        allowed_s = self._config.safety.silence_s + (2 * watch.period_s if watch.period_s > SLOW_POLL_S else 0.0)
        if now_tai_s - (watch.heard_tai_s or self._started_tai_s) <= max(allowed_s, watch.period_s + _JUDGE_S):
            return None
        return f"the {watch.name.replace('_', ' ')} is silent: {watch.fault or 'it does not answer'}"

    def _hazard(
        self, station: Watch[Weather, WeatherReading], silent: dict[str, str | None], now_tai_s: float
    ) -> str | None:
        if station.reading is None:
            return None
        if not silent[station.name] and now_tai_s - station.reading.tai_s > self._config.weather.stale_after_s:
            silent[station.name] = f"the {station.name.replace('_', ' ')} report is stale"
        return station.reading.hazard or silent[station.name]

    def _breach(self, now_tai_s: float) -> str | None:
        """Stopping the mount ends it at once, so it is kept up for long enough to be seen."""
        if breach := self._telescope.breach():
            self._last_breach = now_tai_s, breach
        return self._last_breach[1] if now_tai_s - self._last_breach[0] < _FAULT_HOLD_S else None

    def _disk_fault(self) -> str | None:
        sensor = self._equipment.camera.device.sensor
        needed_bytes = self._config.safety.min_free_gb * 1e9 + _SPARE_FRAMES * 2 * sensor.width_px * sensor.height_px
        if self._free_bytes is not None and self._free_bytes < needed_bytes:
            return f"the disk has less than {needed_bytes / 1e9:.2f} GB free; move old frames off it"
        return self._store.fault

    def _clock_fault(self, now_tai_s: float) -> str | None:
        """A source that has gone quiet raises an alarm, but closes nothing: a clock drifts slowly."""
        if now_tai_s < self._last_run_tai_s - _FAULT_HOLD_S:
            reached = format_utc(self._last_run_tai_s, 0)
            return f"the clock is behind the last run's, at {reached}; set it, or if it is right, POST /api/v1/resume"
        for source in (self._equipment.gps, self._equipment.time_server):
            fix = source.reading if source else None
            if fix and abs(fix.clock_offset_s) - fix.uncertainty_s > self._config.safety.max_clock_offset_s:
                return f"the clock is more than {self._config.safety.max_clock_offset_s:g} s off; run a time daemon"
        return None

    def _remember(self, session: Session) -> None:
        is_holding = self._weather_hold_tai_s > session.now_tai_s
        reached_tai_s = max(session.now_tai_s, self._last_run_tai_s)
        document = {
            "stop": self.stop_reason,
            "bad_weather": self._has_bad_weather,
            "hold_until": format_utc(self._weather_hold_tai_s) if is_holding else None,
            "time": format_utc(reached_tai_s) if self._config.has_real_devices else None,
        }
        remember(session, _SUBJECT, document)

    async def _announce_changes(self) -> None:
        def record(session: Session) -> None:
            self._remember(session)
            session.announce("safety", verdict)

        logged = None
        while True:
            await self._changed.wait()
            self._changed.clear()
            if (verdict := self.to_json()) != logged:
                _log.info("Safety: %s", ", ".join(self.reasons) or "safe to open")
                logged = verdict
            try:
                await self._store.write(record)
            except DiskError:
                # Trying again is also how a disk is found to have recovered.
                self._changed.set()
                await self._clock.sleep(_RETRY_S)


def recalled_stop(session: Session) -> str | None:
    """The reason for an operator's stop that is in force."""
    return recall(session, _SUBJECT).get("stop")


def _no_report(watch: Watch[Any, Any]) -> str:
    return f"no {watch.name.replace('_', ' ')} report yet{f': {watch.fault}' if watch.fault else ''}"
