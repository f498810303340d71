"""An INDI GPS receiver."""

from drivers.errors import DeviceError
from drivers.indi.link import IndiDevice, IndiLink
from drivers.mount_frame import plausible_site
from drivers.protocols import Fix
from skymodel.earth.site import Site
from skymodel.errors import InputError
from skymodel.time.utc import parse_utc

_LOCATION = "GEOGRAPHIC_COORD"
# The time is truncated to whole seconds, which loses this much on average and up to this much more.
_TRUNCATION_S = 0.5


class IndiGps(IndiDevice):
    """A `TimeSource` over INDI, which gives the site well but the time only to a second."""

    async def connect(self) -> None:
        await self._link.connect()
        self._link.require("GPS_REFRESH")

    async def fix(self) -> Fix:
        link = self._link
        asked_tai_s = self._clock.now_tai_s()
        await link.switch("GPS_REFRESH", "REFRESH")
        link.raise_if_alert("TIME_UTC")
        answered_tai_s = link.updated_tai_s.get("TIME_UTC", 0.0)
        if link.state(_LOCATION) != "Ok" or answered_tai_s < asked_tai_s:
            raise DeviceError(f"{link.name} has no fix; give its antenna a view of the sky")
        try:
            reported_tai_s = parse_utc(link.members("TIME_UTC").get("UTC", ""))
        except InputError as error:
            raise DeviceError(f"{link.name}: {error}") from None

        # The receiver is taken to have read its clock halfway through the round trip.
        round_trip_s = answered_tai_s - asked_tai_s
        offset_s = reported_tai_s + _TRUNCATION_S - asked_tai_s - round_trip_s / 2
        uncertainty_s = _TRUNCATION_S + round_trip_s / 2
        return Fix(offset_s, uncertainty_s, read_site(link))


def read_site(link: IndiLink) -> Site | None:
    """Return the site that the receiver or mount on a `link` reports, or None if it has no plausible one."""
    if not link.has(_LOCATION):
        return None
    return plausible_site(link.number(_LOCATION, "LAT"), link.number(_LOCATION, "LONG"), link.number(_LOCATION, "ELEV"))
