"""Alpaca has no GPS device, but a mount with a receiver gives its site and time."""

from drivers.alpaca.link import AlpacaDevice
from drivers.alpaca.mount import read_site
from drivers.errors import DeviceError
from drivers.protocols import Fix
from skymodel.errors import InputError
from skymodel.time.utc import parse_utc


class AlpacaGps(AlpacaDevice):
    """A `TimeSource` that reads the site and the clock of an Alpaca telescope."""

    async def fix(self) -> Fix:
        site = await read_site(self._link)
        asked_tai_s = self._clock.now_tai_s()
        text = await self._link.get("utcdate", str)
        round_trip_s = self._clock.now_tai_s() - asked_tai_s
        try:
            reported_tai_s = parse_utc(text)
        except InputError as error:
            raise DeviceError(f"{self._link.name}: {error}") from None

        # Many mounts truncate to whole seconds, which loses half a second on average and up to half a second more.
        truncation_s = 0.0 if reported_tai_s % 1 else 0.5
        # The mount is taken to have read its clock halfway through the round trip.
        offset_s = reported_tai_s + truncation_s - asked_tai_s - round_trip_s / 2
        uncertainty_s = round_trip_s / 2 + truncation_s
        return Fix(offset_s, uncertainty_s, site)
