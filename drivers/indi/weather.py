"""An INDI weather station or safety monitor. The limits are the driver's own, and it reports them as lights."""

from drivers.errors import DeviceError
from drivers.indi.link import IndiDevice, IndiLink
from drivers.protocols import WeatherReading

_LIGHTS = ("WEATHER_STATUS", "SAFETY_STATUS")
_NUMBERS = "WEATHER_PARAMETERS"
_UPDATE = "WEATHER_UPDATE"
# These ask a web service, which has a quota and learns of rain no sooner for being asked more often.
_WEB_PROGRAMS = ("indi_openweathermap_weather", "indi_wunderground_weather", "indi_weatherflow")


class IndiWeather(IndiDevice):
    """A `Weather` device over INDI, for which every light in Alert is a hazard.

    Args:
        link: The link to a weather driver.
        update_s: How often the driver is asked to measure. Left to itself, it does so once a minute.
    """

    def __init__(self, link: IndiLink, update_s: float = 1.0) -> None:
        super().__init__(link)
        self._update_s = update_s

    async def connect(self) -> None:
        link = self._link
        await link.connect()
        link.require(*_LIGHTS)
        await self._hurry()
        if link.has("WEATHER_REFRESH"):  # there is no telling how old the values are that it holds
            await link.post("WEATHER_REFRESH", {"REFRESH": "On"})

    async def read(self) -> WeatherReading:
        link = self._link
        await link.ping()
        link.require(*_LIGHTS)
        await self._hurry()
        vectors = list(filter(link.has, _LIGHTS))

        # Each light is read as well as the summary, which an override in the driver turns green.
        lights = {}
        for vector in vectors:
            for member, light in link.members(vector).items():
                lights[link.label(vector, member)] = light
        watched = {member for vector in vectors for member in link.members(vector)}
        hazards = [label.lower() for label, light in lights.items() if light == "Alert"]
        if not hazards and "Alert" in map(link.state, vectors):
            hazards = ["the station says unsafe"]
        if not hazards and set(lights.values()) <= {"Idle"}:
            raise DeviceError(f"{link.name} has not measured anything yet")

        # A hazard counts at once, whatever its age. A reading is only as recent as the numbers behind it.
        tai_s = self._clock.now_tai_s()
        if link.has(_NUMBERS) and not hazards:
            link.raise_if_alert(_NUMBERS)
            for member in link.members(_NUMBERS).keys() & watched:
                link.number(_NUMBERS, member)  # raises for NaN, which passes any driver's limits
        if link.has(_NUMBERS):
            tai_s = link.updated_tai_s[_NUMBERS]
        return WeatherReading(tai_s, " and ".join(hazards) or None)

    async def _hurry(self) -> None:
        """Shorten the driver's update period, which another client or a saved configuration may have set back."""
        link = self._link
        if not link.is_writable(_UPDATE) or link.program in _WEB_PROGRAMS or link.state(_UPDATE) in ("Busy", "Alert"):
            return
        shortest_s, _ = link.bounds(_UPDATE, "PERIOD")
        wanted_s = max(self._update_s, shortest_s)
        period_s = link.number(_UPDATE, "PERIOD")
        if period_s == 0 or period_s > wanted_s:  # zero switches the updates off
            await link.post(_UPDATE, {"PERIOD": wanted_s})
