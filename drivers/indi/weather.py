"""An INDI weather station or safety monitor. The limits are the driver's own, and it reports them as lights."""

from drivers.errors import DeviceError
from drivers.indi.link import IndiDevice
from drivers.protocols import WeatherReading

_LIGHTS = ("WEATHER_STATUS", "SAFETY_STATUS")
_NUMBERS = "WEATHER_PARAMETERS"


class IndiWeather(IndiDevice):
    """A `Weather` device over INDI, for which every light in Alert is a hazard."""

    async def connect(self) -> None:
        await self._link.connect()
        self._link.require(*_LIGHTS)
        if self._link.has("WEATHER_REFRESH"):  # there is no telling how old the values are that it holds
            await self._link.post("WEATHER_REFRESH", {"REFRESH": "On"})

    async def read(self) -> WeatherReading:
        link = self._link
        await link.ping()
        link.require(*_LIGHTS)
        vectors = list(filter(link.has, _LIGHTS))

        # Each light is read as well as the summary, which an override in the driver turns green.
        lights = {}
        for vector in vectors:
            for member, light in link.members(vector).items():
                lights[link.label(vector, member)] = light
        hazards = [label.lower() for label, light in lights.items() if light == "Alert"]
        if not hazards and "Alert" in map(link.state, vectors):
            hazards = ["the station says unsafe"]
        if not hazards and set(lights.values()) <= {"Idle"}:
            raise DeviceError(f"{link.name} has not measured anything yet")

        # A hazard counts at once, but a safe reading is only as recent as the numbers behind it.
        tai_s = self._clock.now_tai_s()
        if link.has(_NUMBERS) and not hazards:
            link.raise_if_alert(_NUMBERS)
            tai_s = link.updated_tai_s[_NUMBERS]
        return WeatherReading(tai_s, " and ".join(hazards) or None)
