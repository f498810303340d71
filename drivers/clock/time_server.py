"""The clock's offset, from an NTP server."""

import ntplib

from drivers.clock.system import SystemClock
from drivers.errors import DeviceUnreachable
from drivers.protocols import Fix

_UNSYNCHRONISED_LEAP = 3
_STRATA = range(1, 16)


class TimeServer:
    def __init__(self, clock: SystemClock, host: str, port: int, timeout_s: float) -> None:
        self._clock = clock
        self._host = host
        self._port = port
        self._timeout_s = timeout_s

    async def connect(self) -> None:
        pass

    async def release(self) -> None:
        pass

    async def fix(self) -> Fix:
        try:
            answer = await self._clock.offload(
                lambda: ntplib.NTPClient().request(self._host, 4, self._port, self._timeout_s)
            )
        except (ntplib.NTPException, OSError, UnicodeError) as error:
            raise DeviceUnreachable(f"the time server {self._host} does not answer ({error})") from None
        if answer.leap == _UNSYNCHRONISED_LEAP or answer.stratum not in _STRATA:
            raise DeviceUnreachable(f"the time server {self._host} does not know the time itself")
        return Fix(answer.offset - self._clock.correction_s, abs(answer.delay) / 2 + answer.root_dispersion)
