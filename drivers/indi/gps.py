"""An INDI GPS receiver."""

from drivers.errors import DeviceError
from drivers.indi.link import IndiDevice, IndiLink
from drivers.mount_frame import reported_site
from drivers.protocols import Fix
from skymodel.earth.site import Site
from skymodel.errors import InputError
from skymodel.time.utc import parse_utc

_PLACE = "GEOGRAPHIC_COORD"


class IndiGps(IndiDevice):
    async def connect(self) -> None:
        await self._link.connect()
        self._link.require("GPS_REFRESH")

    async def fix(self) -> Fix:
        link = self._link
        asked_tai_s = self._clock.now_tai_s()
        await link.switch("GPS_REFRESH", "REFRESH")
        said_at_tai_s = link.updated_tai_s.get("TIME_UTC", 0.0)
        if link.state(_PLACE) != "Ok" or said_at_tai_s < asked_tai_s:
            raise DeviceError(f"{link.name} has no fix; give its antenna a view of the sky")
        try:
            said_tai_s = parse_utc(link.members("TIME_UTC").get("UTC", ""))
        except InputError as error:
            raise DeviceError(f"{link.name}: {error}") from None
        # The time is cut to whole seconds.
        trip_s = said_at_tai_s - asked_tai_s
        return Fix(said_tai_s + 0.5 - asked_tai_s - trip_s / 2, 0.5 + trip_s / 2, site_of(link))


def site_of(link: IndiLink) -> Site | None:
    if not link.has(_PLACE):
        return None
    return reported_site(link.number(_PLACE, "LAT"), link.number(_PLACE, "LONG"), link.number(_PLACE, "ELEV"))
