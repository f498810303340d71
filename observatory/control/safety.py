"""The safety supervisor, which decides whether the roof may be open. Anything unknown counts as unsafe.

It works from the devices' last readings, and never waits for a device, the disk or the pipeline. It moves nothing
itself: it sets `Safety.is_unsafe`, on which the sequencer drops its work, parks and closes. `Safety._evaluate` holds
the whole rule.
"""

import asyncio
import logging
import math
from collections.abc import Callable
from functools import partial
from typing import Any

from drivers.clock.protocol import Clock
from drivers.protocols import Weather, WeatherReading
from observatory.config.file import Config
from observatory.control.alarms import Alarms
from observatory.control.equipment import SLOW_POLL_S, DevicePoller, Equipment
from observatory.control.freshness import UpdatePeriod
from observatory.control.nights import Nights
from observatory.control.telescope import Telescope
from observatory.runtime.race import all_of
from observatory.store.backends import DiskError
from observatory.store.session import Session
from observatory.store.state import get_state, put_state
from observatory.store.store import Store
from skymodel.time.interval import Interval
from skymodel.time.utc import format_utc, parse_utc

# Short enough that the mount is stopped within 2 s of a cause becoming known.
_EVALUATION_PERIOD_S = 1.0
# Frames fill a disk slowly, and a write that fails is noticed at once anyway.
_DISK_POLL_S = 10.0
# The pause before a verdict that could not be stored is written again.
_STORE_RETRY_S = 5.0
# The roof stays closed this long after a fault has cleared, so that an intermittent one does not cycle it.
_FAULT_HOLD_S = 60.0
# The clock may be this far behind the last run's, so that a small step by a time daemon is no fault.
_MAX_CLOCK_SETBACK_S = 60.0
# A station's report is overdue after this many of its update periods, plus `safety.silence_s`.
_OVERDUE_PERIODS = 3
# While a motion holds up a station's server and the roof could still be closed, its silence is excused only this long.
_MAX_EXCUSED_S = 30.0
# Room is kept for the 16-bit frames that may be taken before the next check of the disk.
_SPARE_FRAMES = 10
_BYTES_PER_PIXEL = 2
# The key of what outlasts a restart: the operator's stop, the weather hold, the stations' update periods and the
# clock's last reading.
_STATE_KEY = "safety"
_log = logging.getLogger(__name__)


class Safety:
    """The safety supervisor. It starts unsafe, and takes over a stop or a weather hold from the last run.

    Args:
        config: Gives the limits in `[safety]` and `[observing]`.
        clock: The observatory's clock.
        store: Where its state is kept and its verdicts are announced.
        equipment: The devices whose readings it judges.
        telescope: Says whether the mount has run past a limit.
        alarms: Where it raises and clears the faults that it finds.

    Attributes:
        reasons: Why the roof may not be open. It is empty when all is well.
        is_safe: Set while there are no reasons.
        is_unsafe: Set while there are any. Both exist so that either change can be awaited.
        stop_reason: The operator's text, which may be empty, while a stop is in force; otherwise None.
        wants_twilight: Says whether the roof should open before dark, as it must for twilight flats.
    """

    def __init__(
        self, config: Config, clock: Clock, store: Store, equipment: Equipment, telescope: Telescope, alarms: Alarms
    ) -> None:
        self._config = config
        self._clock = clock
        self._store = store
        self._equipment = equipment
        self._telescope = telescope
        self._alarms = alarms
        self._stations = [poller for poller in (equipment.weather, equipment.safety_monitor) if poller]
        self._nights = Nights(clock, config.location, config.observing.max_sun_elevation_deg)
        self.wants_twilight: Callable[[], bool] = lambda: False

        self.reasons: tuple[str, ...] = ("not checked yet",)
        self.is_safe = asyncio.Event()
        self.is_unsafe = asyncio.Event()
        self._verdict_changed = asyncio.Event()
        self.is_unsafe.set()

        self._started_tai_s = clock.now_tai_s()
        self._exposed_since_tai_s = self._started_tai_s
        self._free_bytes: int | None = None
        self._last_violation = ""
        self._last_violation_tai_s = -math.inf
        self._has_bad_weather = False
        self._is_blocked_indefinitely = False
        self._weather_hold_until_tai_s = -math.inf
        self._fault_hold_until_tai_s = -math.inf

        stored = store.database.read(lambda session: get_state(session, _STATE_KEY))
        self.stop_reason = store.database.read(stored_stop_reason)
        self._last_run_tai_s = parse_utc(stored["time"]) if stored.get("time") and config.has_real_devices else 0.0
        full_hold_until_tai_s = self._started_tai_s + config.observing.reopen_after_s
        if stored.get("bad_weather"):
            self._weather_hold_until_tai_s = full_hold_until_tai_s
        elif stored.get("hold_until"):
            self._weather_hold_until_tai_s = min(parse_utc(stored["hold_until"]), full_hold_until_tai_s)

        periods_s = stored.get("update_periods_s", {})
        self._update_periods = {station.name: UpdatePeriod(periods_s.get(station.name)) for station in self._stations}

        equipment.mount.on_reading = self._evaluate_if_urgent
        for station in self._stations:
            station.on_reading = partial(self._on_weather, station)

    def ready_tai_s(self) -> float:
        """The earliest time at which it could be safe, daylight apart. The planner books nothing before then."""
        blocked_until_tai_s = self._clock.now_tai_s() + _FAULT_HOLD_S if self._is_blocked_indefinitely else -math.inf
        return max(self._weather_hold_until_tai_s, self._fault_hold_until_tai_s, blocked_until_tai_s)

    @property
    def night(self) -> Interval | None:
        """The night in progress or the next one; None through a polar summer."""
        return self._nights.current()

    async def set_stop(self, reason: str | None) -> None:
        """Put the operator's stop on, or with None release it. It acts before it is stored, and outlasts a restart."""
        self.stop_reason = reason
        if reason is None:
            # By resuming, the operator vouches for the clock: it may be the last run's that was wrong.
            self._last_run_tai_s = 0.0
        self._evaluate()
        await self._store.write(self._save_state)

    async def run(self) -> None:
        """Supervise until cancelled. The disk and the store have tasks of their own, so they cannot delay a verdict."""
        await all_of(self._poll_disk(), self._evaluate_periodically(), self._announce_changes())

    def to_json(self) -> dict[str, object]:
        """The verdict, as `/status` and the `safety` event give it."""
        return {"safe": not self.reasons, "reasons": list(self.reasons), "stopped": self.stop_reason is not None}

    async def _poll_disk(self) -> None:
        while True:
            try:
                self._free_bytes = await self._clock.offload(self._store.database.free_bytes)
            except OSError:
                self._free_bytes = 0
            await self._clock.sleep(_DISK_POLL_S)

    async def _evaluate_periodically(self) -> None:
        # Yielding once lets a device that answers at once do so before the first verdict.
        await self._clock.sleep(0)
        while True:
            self._evaluate()
            await self._clock.sleep(_EVALUATION_PERIOD_S)

    def _on_weather(self, station: DevicePoller[Weather, WeatherReading]) -> None:
        if station.reading:
            self._update_periods[station.name].add(station.reading.tai_s, self._clock.now_tai_s())
        self._evaluate_if_urgent()

    def _evaluate_if_urgent(self) -> None:
        """Act on a new reading without waiting for the next period, if it could turn safe into unsafe."""
        if self.reasons:
            return
        has_hazard = any(station.reading and station.reading.hazard for station in self._stations)
        if self._telescope.is_on_sky or has_hazard:
            self._evaluate()

    def _evaluate(self) -> None:
        """Gather every reason not to be open, bring the alarms up to date, and publish the verdict."""
        now_tai_s = self._clock.now_tai_s()
        essential = self._equipment.essential

        # Both tables map an alarm's name to its message, or to None where all is well.
        device_faults = {poller.name: self._silence(poller, now_tai_s) for poller in self._equipment.pollers}
        hazards = []
        for station in self._stations:
            if station.reading is not None:
                device_faults[station.name] = device_faults[station.name] or self._staleness(station, now_tai_s)
                # A station that has gone silent or stale counts as bad weather.
                hazards.append(station.reading.hazard or device_faults[station.name])
        roof = self._equipment.roof
        if roof:
            device_faults["roof"] = device_faults["roof"] or getattr(roof.device, "complaint", None)
        system_faults = {
            "limit": self._limit_fault(now_tai_s),
            "disk": self._disk_fault(),
            "clock": self._clock_fault(now_tai_s),
        }
        for name, message in (device_faults | system_faults).items():
            self._alarms.set(name, message)

        # A device that has never reported keeps the roof closed but starts no hold, so start-up is not delayed.
        awaited = [_no_report_yet(poller) for poller in essential if poller.reading_tai_s is None]
        # So does an old report from a station whose pace is not known, which may be slow or may have frozen.
        for station in self._stations:
            updates = self._update_periods[station.name]
            if updates.period_s is None and updates.first_age_s > self._config.safety.silence_s:
                awaited.append(f"waiting for a new {station.label} report")
        hardware_faults = [
            device_faults[poller.name]
            for poller in essential
            if poller not in self._stations and poller.reading_tai_s is not None
        ]
        weather = self._apply_weather_hold([hazard for hazard in hazards if hazard], now_tai_s)
        faults = [fault for fault in (*hardware_faults, *system_faults.values()) if fault]
        faults = self._apply_fault_hold(faults, now_tai_s)

        stop = [] if self.stop_reason is None else [f"stopped by the operator: {self.stop_reason}".removesuffix(": ")]
        self._is_blocked_indefinitely = bool(stop) or any(device_faults[poller.name] for poller in essential)
        is_dark_enough = self._nights.is_dark() or self.wants_twilight()
        daylight = [] if is_dark_enough else ["daylight"]

        self._publish((*daylight, *stop, *weather, *awaited, *faults))
        self._check_roof_has_closed(now_tai_s)

    def _apply_weather_hold(self, hazards: list[str], now_tai_s: float) -> list[str]:
        """The weather's reasons: its hazards, or for `reopen_after_s` after the last of them, the wait itself."""
        self._has_bad_weather = bool(hazards)
        if hazards:
            self._weather_hold_until_tai_s = now_tai_s + self._config.observing.reopen_after_s
        elif now_tai_s < self._weather_hold_until_tai_s:
            return ["waiting for the weather to stay clear"]
        return hazards

    def _apply_fault_hold(self, faults: list[str], now_tai_s: float) -> list[str]:
        """The faults themselves, or for a short time after the last of them, the wait itself."""
        if faults:
            self._fault_hold_until_tai_s = now_tai_s + min(self._config.observing.reopen_after_s, _FAULT_HOLD_S)
        elif now_tai_s < self._fault_hold_until_tai_s:
            return ["waiting to be sure that the fault is over"]
        return faults

    def _publish(self, reasons: tuple[str, ...]) -> None:
        if reasons == self.reasons:
            return
        self.reasons = reasons
        if reasons:
            self.is_unsafe.set()
            self.is_safe.clear()
        else:
            self.is_safe.set()
            self.is_unsafe.clear()
        self._verdict_changed.set()

    def _check_roof_has_closed(self, now_tai_s: float) -> None:
        """Raise an alarm if it has been unsafe for `close_within_s` and the roof is still not closed."""
        roof = self._equipment.roof
        if not self.reasons or roof is None or roof.reading == "closed":
            self._exposed_since_tai_s = now_tai_s
        is_overdue = now_tai_s - self._exposed_since_tai_s > self._config.safety.close_within_s
        message = f"the roof is not closed, and it is unsafe: {self.reasons[0]}" if is_overdue else None
        self._alarms.set("exposed", message)

    def _silence(self, poller: DevicePoller[Any, Any], now_tai_s: float) -> str | None:
        """A message if the device has not answered for too long. One that is seldom polled gets two periods more."""
        extra_s = 2 * poller.period_s if poller.period_s > SLOW_POLL_S else 0.0
        allowed_s = max(self._config.safety.silence_s + extra_s, poller.period_s + _EVALUATION_PERIOD_S)
        if self._unexcused_s(poller, poller.reading_tai_s or self._started_tai_s, now_tai_s) <= allowed_s:
            return None
        if poller.fault and not poller.has_timed_out:
            return f"the {poller.label} has failed: {poller.fault}"
        return f"the {poller.label} is silent: {poller.fault or 'it does not answer'}"

    def _staleness(self, station: DevicePoller[Weather, WeatherReading], now_tai_s: float) -> str | None:
        """A message if the station's last report was measured too long ago, however recently it was sent."""
        assert station.reading is not None
        measured_tai_s = station.reading.tai_s
        silence_s = self._config.safety.silence_s
        if measured_tai_s > now_tai_s + silence_s:
            return f"the {station.label} report is dated in the future"
        updates = self._update_periods[station.name]
        is_overdue = updates.period_s is not None and updates.waited_s > silence_s + _OVERDUE_PERIODS * updates.period_s
        # A reading that has aged while its server was held up is given the time of a silence to be renewed.
        was_held_up = station.held_up_tai_s > measured_tai_s and updates.waited_s < silence_s
        is_excused = was_held_up and self._unexcused_s(station, measured_tai_s, now_tai_s) < silence_s
        is_too_old = now_tai_s - measured_tai_s > self._config.weather.stale_after_s
        if is_overdue or (is_too_old and not is_excused):
            return f"the {station.label} report is stale"
        return None

    def _unexcused_s(self, poller: DevicePoller[Any, Any], since_tai_s: float, now_tai_s: float) -> float:
        """The time since `since_tai_s`, or since a motion last held up the device's server.

        Nothing is lost by waiting for a station whose server is also the roof's, as the roof could take no command.
        """
        if now_tai_s - since_tai_s < _EVALUATION_PERIOD_S:
            return now_tai_s - since_tai_s
        excused_tai_s = poller.held_up_tai_s
        if poller in self._stations:
            roof = self._equipment.roof
            roof_held_up_tai_s = roof.held_up_tai_s if roof else -math.inf
            excused_tai_s = min(excused_tai_s, max(since_tai_s + _MAX_EXCUSED_S, roof_held_up_tai_s))
        # A device that was failing before the motion began has no excuse.
        return now_tai_s - (since_tai_s if poller.fault else max(since_tai_s, excused_tai_s))

    def _limit_fault(self, now_tai_s: float) -> str | None:
        """A limit violation or a standstill. Stopping the mount may end one at once, so it is latched to be seen."""
        violation = self._telescope.limit_violation() or self._telescope.standstill()
        if violation:
            self._last_violation = violation
            self._last_violation_tai_s = now_tai_s
        return self._last_violation if now_tai_s - self._last_violation_tai_s < _FAULT_HOLD_S else None

    def _disk_fault(self) -> str | None:
        """A message if the disk is nearly full, or the store's last write failed."""
        sensor = self._equipment.camera.device.sensor
        spare_bytes = _SPARE_FRAMES * _BYTES_PER_PIXEL * sensor.width_px * sensor.height_px
        needed_bytes = self._config.safety.min_free_gb * 1e9 + spare_bytes
        if self._free_bytes is not None and self._free_bytes < needed_bytes:
            return f"the disk has less than {needed_bytes / 1e9:.2f} GB free; move old frames off it"
        return self._store.fault

    def _clock_fault(self, now_tai_s: float) -> str | None:
        """A message if the clock is known to be wrong, so that the Sun may not be where it is computed to be.

        A time source that has gone silent raises an alarm but closes nothing, as a clock drifts slowly.
        """
        if now_tai_s < self._last_run_tai_s - _MAX_CLOCK_SETBACK_S:
            reached = format_utc(self._last_run_tai_s, 0)
            return f"the clock is behind the last run's, at {reached}; set it, or if it is right, POST /api/v1/resume"
        max_offset_s = self._config.safety.max_clock_offset_s
        for source in (self._equipment.gps, self._equipment.time_server):
            fix = source.reading if source else None
            if fix and abs(fix.clock_offset_s) - fix.uncertainty_s > max_offset_s:
                return f"the clock is more than {max_offset_s:g} s off; run a time daemon"
        return None

    def _save_state(self, session: Session) -> None:
        is_holding = self._weather_hold_until_tai_s > session.now_tai_s
        reached_tai_s = max(session.now_tai_s, self._last_run_tai_s)
        document = {
            "stop": self.stop_reason,
            "bad_weather": self._has_bad_weather,
            "hold_until": format_utc(self._weather_hold_until_tai_s) if is_holding else None,
            "update_periods_s": {name: updates.period_s for name, updates in self._update_periods.items()},
            "time": format_utc(reached_tai_s) if self._config.has_real_devices else None,
        }
        put_state(session, _STATE_KEY, document)

    async def _announce_changes(self) -> None:
        """Log each new verdict, and commit it as an event together with the supervisor's state."""

        def record(session: Session) -> None:
            self._save_state(session)
            session.announce("safety", verdict)

        logged = None
        while True:
            await self._verdict_changed.wait()
            self._verdict_changed.clear()
            verdict = self.to_json()
            if verdict != logged:
                _log.info("Safety: %s", ", ".join(self.reasons) or "safe to open")
                logged = verdict
            try:
                await self._store.write(record)
            except DiskError:
                # Trying again is also how a disk is found to have recovered.
                self._verdict_changed.set()
                await self._clock.sleep(_STORE_RETRY_S)


def stored_stop_reason(session: Session) -> str | None:
    """The text of the operator's stop, if the store says that one is in force."""
    return get_state(session, _STATE_KEY).get("stop")


def _no_report_yet(poller: DevicePoller[Any, Any]) -> str:
    cause = f": {poller.fault}" if poller.fault else ""
    return f"no {poller.label} report yet{cause}"
