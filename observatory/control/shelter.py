"""The roof and the telescope together: which may move when, and not giving up until both are safe."""

import asyncio
from collections.abc import Awaitable, Callable
from contextlib import suppress
from itertools import count

from drivers.axes import azimuth_elevation_deg, wrapped_deg
from drivers.clock.protocol import Clock
from drivers.errors import DeviceError, DeviceUnreachable
from observatory.config.file import Config
from observatory.control.alarms import Alarms
from observatory.control.equipment import Equipment
from observatory.control.telescope import Telescope
from observatory.runtime.race import all_of

LAST_TRIES = 3  # when the process is ending
_RETRY_S = 5.0
_CHECK_S = 2.0
_SLIT_SLACK_DEG = 3.0
_BY_HAND = "it could strike the closed roof on the way; park it by hand"


class Shelter:
    def __init__(
        self, config: Config, clock: Clock, equipment: Equipment, telescope: Telescope, alarms: Alarms
    ) -> None:
        self._config = config
        self._clock = clock
        self._telescope = telescope
        self._alarms = alarms
        self._equipment = equipment
        self._roof = equipment.roof
        self._parking = asyncio.Lock()
        self._doubts_park = self._awaits_owner = False
        self._told_on_connection = 0

    @property
    def is_closed(self) -> bool:
        return self._roof is not None and self._roof.reading == "closed"

    @property
    def is_disturbed(self) -> bool:
        """Whether something else has opened the roof or unparked the mount."""
        mount = self._telescope.watch.reading
        return (self._roof is not None and not self.is_closed) or mount is None or mount.state != "parked"

    async def open(self) -> None:
        await self._tell_mount_site_and_time()
        if self._roof:
            if self._equipment.roof_can_hit_telescope:
                self._telescope.require_parked(await self._telescope.watch.read())
            await self._roof.device.open()
            await self._roof.read()

    async def stay_open(self) -> None:
        """Keep a dome's slit before the telescope. It is an error if the roof closes by itself, as in a shower."""
        facing_deg = None
        while self._roof:
            if self._roof.reading != "open":
                raise DeviceError(f"the roof is {self._roof.reading}, though it was opened")
            status = self._telescope.watch.reading
            toward = self._telescope.bound_for or (status.direction if status and self._telescope.is_on_sky else None)
            if self._roof.device.can_rotate and toward:
                azimuth_deg = float(azimuth_elevation_deg(self._telescope.local(toward))[0])
                if facing_deg is None or abs(wrapped_deg(azimuth_deg - facing_deg)) > _SLIT_SLACK_DEG:
                    await self._roof.device.face(facing_deg := azimuth_deg)
                    continue
            await self._clock.sleep(_CHECK_S / 4 if self._roof.device.can_rotate else self._roof.period_s)
        await asyncio.Event().wait()

    async def shut(self, on_busy: Callable[[], None], tries: int | None = None) -> None:
        """Return once parked and closed. Each is tried for ever, or `tries` times, whatever becomes of the other."""
        faults: list[str] = []

        async def insist(name: str, failure: str, attempt: Callable[[Callable[[], None]], Awaitable[None]]) -> None:
            for tried in count(1):
                try:
                    await attempt(on_busy)
                    self._alarms.set(name, None)
                    return
                except DeviceError as error:
                    on_busy()
                    self._alarms.set(name, f"{failure}: {error}")
                    if tried == tries:
                        faults.append(f"{failure}: {error}")
                        return
                await self._clock.sleep(_RETRY_S if tries is None else _CHECK_S)

        await all_of(
            insist("park", "the mount cannot be parked", self.park),
            insist("close", "the roof cannot be closed", self._close),
        )
        if faults:
            raise DeviceError("; ".join(faults))

    async def park(self, on_busy: Callable[[], None] = lambda: None) -> None:
        telescope = self._telescope
        async with self._parking:
            status = await telescope.watch.read()
            if status.state == "slewing" and self._awaits_owner and self.is_closed:
                raise DeviceError(_BY_HAND)  # which someone is doing now
            self._awaits_owner = False
            if status.state != "parked":
                on_busy()
                await telescope.stop()
            if self._roof and self._roof.reading is None and self._equipment.roof_can_hit_telescope:
                await self._roof.read()
            # Its position means nothing if it has lost its site or its clock, as after a power cut.
            if self._doubts_park or self._told_on_connection != telescope.watch.connections:
                self._told_on_connection = telescope.watch.connections
                with suppress(DeviceError):
                    await self._tell_mount_site_and_time()
                status = await telescope.watch.read()
            is_at_park = telescope.is_at_park(status)
            if status.state == "parked" and (is_at_park is not False or (self.is_closed and not self._doubts_park)):
                self._doubts_park = False
                return
            if self._equipment.roof_can_hit_telescope and self.is_closed and not is_at_park:
                self._awaits_owner = True
                raise DeviceError(_BY_HAND)
            on_busy()
            self._doubts_park = True
            await telescope.park(self.is_closed)
            self._doubts_park = False

    async def _tell_mount_site_and_time(self) -> None:
        try:
            if self._config.mount.send_site_and_time:
                await self._telescope.mount.send_site_and_time()
        except DeviceUnreachable:
            raise
        except DeviceError as error:
            raise DeviceError(f"{error}; if it keeps its own, set mount.send_site_and_time = false") from None

    async def _close(self, on_busy: Callable[[], None]) -> None:
        if self._roof is None or await self._roof.read() == "closed":
            return
        on_busy()
        if self._equipment.roof_can_hit_telescope:
            await self.park(on_busy)
        await self._roof.device.close()
        await self._roof.read()
