"""Alpaca's weather station, which gives only numbers, and its safety monitor, which gives only a verdict."""

import math
from contextlib import suppress
from typing import NamedTuple

from drivers.alpaca.link import NOT_IMPLEMENTED, AlpacaDevice, AlpacaErrorResponse, AlpacaLink, gather_all
from drivers.errors import DeviceError
from drivers.protocols import WeatherLimits, WeatherReading


class _Threshold(NamedTuple):
    """The hazard that a sensor reports when its reading is above `limit`."""

    hazard: str
    limit: float


class AlpacaWeather(AlpacaDevice):
    """A `Weather` station over Alpaca, whose readings are judged here.

    Args:
        link: The link to a device of type "observingconditions".
        limits: The readings above which it is unsafe.
        update_s: The station is asked to measure again whenever its reading is older than this.

    Attributes:
        sensors: The Alpaca names of the sensors that the station has, once connected, the most important first.
    """

    def __init__(self, link: AlpacaLink, limits: WeatherLimits, update_s: float = 1.0) -> None:
        super().__init__(link)
        self._update_s = update_s
        self._next_refresh_tai_s = -math.inf
        self._thresholds = {
            "rainrate": _Threshold("rain", 0.0),
            "windspeed": _Threshold("wind", limits.max_wind_m_s),
            "windgust": _Threshold("wind", limits.max_wind_m_s),
            "humidity": _Threshold("humidity", limits.max_humidity_percent),
            "cloudcover": _Threshold("cloud", limits.max_cloud_percent),
        }
        self.sensors: list[str] = []

    async def connect(self) -> None:
        """Find out which sensors there are. One that has answered once is expected from then on."""
        await super().connect()
        self.sensors = [name for name in self._thresholds if name in self.sensors or await self._has(name)]
        if not self.sensors:
            raise DeviceError(f"{self._link.name} measures none of rain, wind, humidity and cloud")
        with suppress(AlpacaErrorResponse):  # an average would show the first drops late
            if await self._link.get("averageperiod", float):
                await self._link.put("averageperiod", AveragePeriod=0)

    async def read(self) -> WeatherReading:
        *values, age_s = await gather_all(*(self._link.get(name, float) for name in self.sensors), self._age_s())
        measured = dict(zip(self.sensors, values, strict=True))
        measured_tai_s = self._clock.now_tai_s() - age_s
        hazards = []
        for name, value in measured.items():
            hazard, limit = self._thresholds[name]
            if value > limit and hazard not in hazards:
                hazards.append(hazard)
        if not hazards:
            self._require_valid(measured)
            if age_s > self._update_s:
                await self._refresh()

        cloud_percent = measured.get("cloudcover")
        return WeatherReading(
            measured_tai_s,
            " and ".join(hazards) or None,
            None if cloud_percent is None else cloud_percent / 100,
        )

    def _require_valid(self, measured: dict[str, float]) -> None:
        """Raise `DeviceError` for a negative value, which is how some drivers mark a sensor that has failed."""
        for name, value in measured.items():
            if value < 0:
                raise DeviceError(f"{self._link.name} gives {value:g} for {name}, which is no reading")

    async def _refresh(self) -> None:
        """Ask the station to measure now, unless it has just been asked or has refused before."""
        if self._clock.now_tai_s() < self._next_refresh_tai_s:
            return
        self._next_refresh_tai_s = self._clock.now_tai_s() + self._update_s
        try:
            await self._link.put("refresh")
        except AlpacaErrorResponse:
            self._next_refresh_tai_s = math.inf

    async def _has(self, sensor: str) -> bool:
        try:
            await self._link.get(sensor, float)
        except AlpacaErrorResponse as error:
            return error.number != NOT_IMPLEMENTED
        return True

    async def _age_s(self) -> float:
        """Return the age of the most important sensor's reading. A negative one says that it has never had any."""
        age_s = await self._link.get_optional("timesincelastupdate", float, SensorName=self.sensors[0]) or 0.0
        if age_s < 0:
            raise DeviceError(f"{self._link.name} has not measured anything yet")
        return age_s


class AlpacaSafetyMonitor(AlpacaDevice):
    """An Alpaca safety monitor, as a `Weather` device whose reading is always current."""

    async def read(self) -> WeatherReading:
        is_safe = await self._link.get("issafe", bool)
        return WeatherReading(self._clock.now_tai_s(), None if is_safe else "the safety monitor says unsafe")
