"""The clock's offset, from an NTP server."""

import ntplib

from drivers.clock.system import SystemClock
from drivers.errors import DeviceUnreachable
from drivers.protocols import Fix

_NTP_VERSION = 4
# A server that is not synchronised says so with this leap indicator, or with a stratum of 0 or 16.
_UNSYNCHRONISED_LEAP = 3
_SYNCHRONISED_STRATA = range(1, 16)


class TimeServer:
    """An NTP server as a `TimeSource`.

    Args:
        clock: The clock to be checked.
        host, port: Where the server listens.
        timeout_s: How long to wait for its answer.
    """

    def __init__(self, clock: SystemClock, host: str, port: int, timeout_s: float) -> None:
        self._clock = clock
        self._host = host
        self._port = port
        self._timeout_s = timeout_s

    async def connect(self) -> None:
        """Do nothing, since NTP has no connection."""

    async def release(self) -> None:
        """Do nothing, since NTP has no connection."""

    async def fix(self) -> Fix:
        """Measure the offset with one request."""
        try:
            answer = await self._clock.offload(
                lambda: ntplib.NTPClient().request(self._host, _NTP_VERSION, self._port, self._timeout_s)
            )
        except (ntplib.NTPException, OSError, UnicodeError) as error:
            raise DeviceUnreachable(f"the time server {self._host} does not answer ({error})") from None
        if answer.leap == _UNSYNCHRONISED_LEAP or answer.stratum not in _SYNCHRONISED_STRATA:
            raise DeviceUnreachable(f"the time server {self._host} does not know the time itself")

        # The library compares with the computer's time, from which the observatory's differs by its correction.
        offset_s = answer.offset - self._clock.correction_s
        # At worst, the whole round trip was spent in one direction.
        uncertainty_s = abs(answer.delay) / 2 + answer.root_dispersion
        return Fix(offset_s, uncertainty_s)
