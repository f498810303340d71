"""Whether the roof may be open. Anything unknown counts as unsafe."""

import asyncio
import logging
import math

from drivers.clock.protocol import Clock
from drivers.errors import DeviceError
from drivers.protocols import Weather, WeatherReading
from observatory.config import ObservingConfig
from observatory.race import race
from observatory.store.store import Store
from skymodel.constants import DAY_S
from skymodel.earth.site import Site
from skymodel.time.interval import Interval
from skymodel.visibility.darkness import dark_intervals

_POLL_S = 1.0
_STALE_S = 60.0
_DAYLIGHT = "daylight"


class Safety:
    def __init__(self, clock: Clock, store: Store, weather: Weather, site: Site, observing: ObservingConfig) -> None:
        self._clock, self._store, self._weather, self._site, self._observing = (clock, store, weather, site, observing)
        self.reasons: tuple[str, ...] = ("not checked yet",)
        self.reading: WeatherReading | None = None
        self.is_safe, self.is_unsafe = asyncio.Event(), asyncio.Event()
        self.is_unsafe.set()
        self._changed = asyncio.Event()
        self._fault: str | None = None
        self._hold_until_tai_s = -math.inf
        self._nights: list[Interval] = []
        self._nights_known = Interval(0.0, 0.0)

    def ready_tai_s(self) -> float:
        """The earliest time at which the weather could allow opening."""
        return self._hold_until_tai_s

    @property
    def night(self) -> Interval | None:
        """The night in progress or the next one; None through a polar summer."""
        now_tai_s = self._clock.now_tai_s()
        if not self._nights_known.holds(now_tai_s):
            self._nights_known = Interval(now_tai_s, now_tai_s + DAY_S / 2)
            span = Interval(now_tai_s - DAY_S, now_tai_s + 2 * DAY_S)
            self._nights = dark_intervals(self._site, span, self._observing.max_sun_elevation_deg)
        return next((night for night in self._nights if night.end_tai_s > now_tai_s), None)

    async def run(self) -> None:
        # Separate tasks, so that neither a silent weather station nor a slow disk delays the verdict.
        await race(self._poll_weather(), self._judge_forever(), self._announce_changes())

    async def _poll_weather(self) -> None:
        while True:
            try:
                self.reading, self._fault = await self._weather.read(), None
            except DeviceError as error:
                self._fault = f"the weather station fails: {error}"
            await self._clock.sleep(_POLL_S)

    async def _judge_forever(self) -> None:
        while True:
            reasons = self._judge(self._clock.now_tai_s())
            if reasons != self.reasons:
                self.reasons = reasons
                (self.is_unsafe if reasons else self.is_safe).set()
                (self.is_safe if reasons else self.is_unsafe).clear()
                self._changed.set()
            await self._clock.sleep(_POLL_S)

    def _judge(self, now_tai_s: float) -> tuple[str, ...]:
        hazard = self._fault or (self.reading and self.reading.hazard)
        if self.reading and not hazard and now_tai_s - self.reading.tai_s > _STALE_S:
            hazard = "the weather report is stale"
        if hazard:
            self._hold_until_tai_s = now_tai_s + self._observing.reopen_after_s
        elif self.reading is None:
            hazard = "no weather report yet"
        elif now_tai_s < self._hold_until_tai_s:
            hazard = "waiting for the weather to stay clear"
        is_dark = (night := self.night) is not None and night.holds(now_tai_s)
        return tuple(reason for reason in (None if is_dark else _DAYLIGHT, hazard) if reason)

    async def _announce_changes(self) -> None:
        while True:
            await self._changed.wait()
            self._changed.clear()
            logging.getLogger(__name__).info("Safety: %s", ", ".join(self.reasons) or "safe to open")
            await self._store.write(lambda session: session.announce("safety", self.to_json()))

    def to_json(self) -> dict[str, object]:
        return {"safe": not self.reasons, "reasons": list(self.reasons)}
