"""Alpaca has no GPS device, but a mount with a receiver gives its site and time."""

from drivers.alpaca.link import AlpacaDevice
from drivers.alpaca.mount import site_of
from drivers.errors import DeviceError
from drivers.protocols import Fix
from skymodel.errors import InputError
from skymodel.time.utc import parse_utc


class AlpacaGps(AlpacaDevice):
    async def fix(self) -> Fix:
        site = await site_of(self._link)
        asked_tai_s = self._clock.now_tai_s()
        text = await self._link.get("utcdate", str)
        trip_s = self._clock.now_tai_s() - asked_tai_s
        try:
            said_tai_s = parse_utc(text)
        except InputError as error:
            raise DeviceError(f"{self._link.name}: {error}") from None
        cut_s = 0.0 if said_tai_s % 1 else 0.5  # many mounts keep whole seconds
        return Fix(said_tai_s + cut_s - asked_tai_s - trip_s / 2, trip_s / 2 + cut_s, site)
