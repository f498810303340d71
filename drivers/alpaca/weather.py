"""Alpaca's weather station, which gives only numbers, and its safety monitor, which gives only a verdict."""

from drivers.alpaca.link import NOT_IMPLEMENTED, AlpacaDevice, AlpacaLink, AlpacaRefusal, together
from drivers.errors import DeviceError
from drivers.protocols import WeatherLimits, WeatherReading


class AlpacaWeather(AlpacaDevice):
    def __init__(self, link: AlpacaLink, limits: WeatherLimits) -> None:
        super().__init__(link)
        self._limits = {
            "rainrate": ("rain", 0.0),
            "windspeed": ("wind", limits.max_wind_m_s),
            "windgust": ("wind", limits.max_wind_m_s),
            "humidity": ("humidity", limits.max_humidity_percent),
            "cloudcover": ("cloud", limits.max_cloud_percent),
        }
        self.sensors: list[str] = []

    async def connect(self) -> None:
        """A sensor that has answered once is expected from then on."""
        await super().connect()
        self.sensors = [name for name in self._limits if name in self.sensors or await self._has(name)]
        if not self.sensors:
            raise DeviceError(f"{self._link.name} measures none of rain, wind, humidity and cloud")

    async def read(self) -> WeatherReading:
        *values, age_s = await together(*(self._link.get(name, float) for name in self.sensors), self._age_s())
        measured = dict(zip(self.sensors, values, strict=True))
        hazards = dict.fromkeys(self._limits[name][0] for name in measured if measured[name] > self._limits[name][1])
        cloud_percent = measured.get("cloudcover")
        return WeatherReading(
            self._clock.now_tai_s() - age_s,
            " and ".join(hazards) or None,
            None if cloud_percent is None else cloud_percent / 100,
        )

    async def _has(self, sensor: str) -> bool:
        try:
            await self._link.get(sensor, float)
        except AlpacaRefusal as refusal:
            return refusal.number != NOT_IMPLEMENTED
        return True

    async def _age_s(self) -> float:
        """Of the sensor that matters most. A negative age says that it has never had a value."""
        age_s = await self._link.optional("timesincelastupdate", float, SensorName=self.sensors[0]) or 0.0
        if age_s < 0:
            raise DeviceError(f"{self._link.name} has not measured anything yet")
        return age_s


class AlpacaSafetyMonitor(AlpacaDevice):
    async def read(self) -> WeatherReading:
        is_safe = await self._link.get("issafe", bool)
        return WeatherReading(self._clock.now_tai_s(), None if is_safe else "the safety monitor says unsafe")
