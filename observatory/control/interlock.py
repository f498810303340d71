"""The interlock between the roof and the mount: which may move when, and not giving up until both are safe.

Where the roof can hit the telescope (`Equipment.roof_can_hit_telescope`), two rules hold. The roof moves only over a
mount that says it is parked, at a position that does not contradict it. And the mount is not moved under the closed
roof, unless it is at its park position already. Any other roof closes at once, while the mount parks.
"""

import asyncio
from collections.abc import Awaitable, Callable
from contextlib import suppress
from itertools import count

from drivers.axes import azimuth_elevation_deg, wrapped_deg
from drivers.clock.protocol import Clock
from drivers.errors import DeviceError, DeviceUnreachable
from drivers.protocols import MountStatus
from observatory.config.file import Config
from observatory.control.alarms import Alarms
from observatory.control.equipment import Equipment
from observatory.control.telescope import Telescope
from observatory.runtime.race import all_of
from skymodel.sky.directions import Direction

# A process that is ending cannot try for ever, so it tries to park and close this many times.
SHUTDOWN_ATTEMPTS = 3
# The pause between attempts, which is shorter when someone is waiting for the process to end.
_RETRY_S = 5.0
_SHUTDOWN_RETRY_S = 2.0
# A dome must keep up with a low pass, so its slit is checked far more often than the roof is polled.
_SLIT_CHECK_S = 0.5
# The dome turns only when it is off by more than this, so that its motor is not started all the time.
_SLIT_DEAD_BAND_DEG = 3.0
_PARK_BY_HAND = "it could strike the closed roof on the way; park it by hand"

_OnBusy = Callable[[], None]


class RoofInterlock:
    """Opens and closes the roof, and parks the mount, in a safe order.

    Args:
        config: Says whether the mount is to be sent its site and time.
        clock: The observatory's clock.
        equipment: Gives the roof. With no roof, the mount is only parked.
        telescope: The mount.
        alarms: Where a failure to park or to close is raised, as "park" or "close".
    """

    def __init__(
        self, config: Config, clock: Clock, equipment: Equipment, telescope: Telescope, alarms: Alarms
    ) -> None:
        self._config = config
        self._clock = clock
        self._telescope = telescope
        self._alarms = alarms
        self._equipment = equipment
        self._roof = equipment.roof
        # `shut` parks on two paths at once: for its own sake, and as the first step of closing.
        self._parking = asyncio.Lock()
        # A park was begun, and has not been seen to succeed.
        self._is_park_unverified = False
        self._awaits_manual_park = False
        # The mount's count of connections when `park` last sent it the site and the time.
        self._initialised_connection = 0

    @property
    def is_closed(self) -> bool:
        """Whether there is a roof, and it last reported that it is closed."""
        return self._roof is not None and self._roof.reading == "closed"

    @property
    def is_disturbed(self) -> bool:
        """Whether, after `shut`, something else has opened the roof or unparked the mount."""
        status = self._telescope.poller.reading
        is_roof_open = self._roof is not None and not self.is_closed
        return is_roof_open or status is None or status.state != "parked"

    async def open(self) -> None:
        """Send the mount its site and time, and open the roof.

        Raises:
            DeviceError: A device failed, or the roof could hit a mount that is not parked.
        """
        await self._send_site_and_time()
        if self._roof:
            if self._equipment.roof_can_hit_telescope:
                self._telescope.require_parked(await self._telescope.poller.read())
            await self._roof.device.open()
            await self._roof.read()

    async def stay_open(self) -> None:
        """Watch the open roof until cancelled, and keep a dome's slit in front of the telescope.

        Raises:
            DeviceError: The dome failed, or the roof closed by itself, as on its own rain switch.
        """
        slit_azimuth_deg = None
        while self._roof:
            if self._roof.reading != "open":
                raise DeviceError(f"the roof is {self._roof.reading}, though it was opened")
            target = self._slit_target()
            if self._roof.device.can_rotate and target:
                azimuth_deg, _ = map(float, azimuth_elevation_deg(self._telescope.local(target)))
                if slit_azimuth_deg is None or abs(wrapped_deg(azimuth_deg - slit_azimuth_deg)) > _SLIT_DEAD_BAND_DEG:
                    slit_azimuth_deg = azimuth_deg
                    await self._roof.device.face(azimuth_deg)
                    continue
            await self._clock.sleep(_SLIT_CHECK_S if self._roof.device.can_rotate else self._roof.period_s)
        # With no roof there is nothing to watch, but returning would end the night's work.
        await asyncio.Event().wait()

    async def shut(self, on_busy: _OnBusy, max_attempts: int | None = None) -> None:
        """Return once the mount is parked and the roof is closed. Each is retried whatever becomes of the other.

        Args:
            on_busy: Called whenever there turns out to be something to do, and never if all was safe already.
            max_attempts: How many times each is tried. By default it is tried for ever.

        Raises:
            DeviceError: The attempts ran out.
        """
        faults: list[str] = []

        async def retry(alarm: str, failure: str, action: Callable[[_OnBusy], Awaitable[None]]) -> None:
            for attempt in count(1):
                try:
                    await action(on_busy)
                    self._alarms.set(alarm, None)
                    return
                except DeviceError as error:
                    on_busy()
                    self._alarms.set(alarm, f"{failure}: {error}")
                    if attempt == max_attempts:
                        faults.append(f"{failure}: {error}")
                        return
                await self._clock.sleep(_RETRY_S if max_attempts is None else _SHUTDOWN_RETRY_S)

        await all_of(
            retry("park", "the mount cannot be parked", self.park),
            retry("close", "the roof cannot be closed", self._close),
        )
        if faults:
            raise DeviceError("; ".join(faults))

    async def park(self, on_busy: _OnBusy = lambda: None) -> None:
        """Stop the mount and park it, unless it is parked already. `on_busy` is called before anything moves.

        Raises:
            DeviceError: A device failed, or the mount would have to move under a closed roof that it could strike.
        """
        telescope = self._telescope
        async with self._parking:
            status = await self._read_or_stop()
            if status.state == "slewing" and self._awaits_manual_park and self.is_closed:
                # Someone is parking it by hand now, and must not be interrupted by a stop.
                raise DeviceError(_PARK_BY_HAND)
            self._awaits_manual_park = False
            if status.state != "parked":
                on_busy()
                await telescope.stop()

            # At start-up the roof may not have reported yet, and what follows depends on whether it is closed.
            if self._roof and self._roof.reading is None and self._equipment.roof_can_hit_telescope:
                await self._roof.read()
            # The mount's position means nothing if it has lost its site or its clock, as after a power cut.
            if self._is_park_unverified or self._initialised_connection != telescope.poller.connections:
                self._initialised_connection = telescope.poller.connections
                with suppress(DeviceError):
                    await self._send_site_and_time()
                status = await telescope.poller.read()

            # The mount's word is taken unless its position contradicts it. Under a closed roof it is taken even then,
            # provided that no park has failed.
            is_at_park = telescope.is_at_park(status)
            is_credible = is_at_park is not False or (self.is_closed and not self._is_park_unverified)
            if status.state == "parked" and is_credible:
                self._is_park_unverified = False
                return
            if self._equipment.roof_can_hit_telescope and self.is_closed and not is_at_park:
                self._awaits_manual_park = True
                raise DeviceError(_PARK_BY_HAND)

            on_busy()
            self._is_park_unverified = True
            await telescope.park(self.is_closed)
            self._is_park_unverified = False

    async def _read_or_stop(self) -> MountStatus:
        """Read the mount. One that cannot be read may still be moving and take a command, so it is told to stop."""
        try:
            return await self._telescope.poller.read()
        except DeviceError:
            if self._telescope.may_be_moving:
                with suppress(DeviceError):
                    await self._telescope.mount.stop()
            raise

    def _slit_target(self) -> Direction | None:
        """Where the telescope is slewing to, or else where it points on the sky."""
        telescope = self._telescope
        if telescope.slew_target:
            return telescope.slew_target
        status = telescope.poller.reading
        return status.direction if status and telescope.is_on_sky else None

    async def _send_site_and_time(self) -> None:
        try:
            if self._config.mount.send_site_and_time:
                await self._telescope.mount.send_site_and_time()
        except DeviceUnreachable:
            raise
        except DeviceError as error:
            raise DeviceError(f"{error}; if it keeps its own, set mount.send_site_and_time = false") from None

    async def _close(self, on_busy: _OnBusy) -> None:
        """Close the roof, after parking the mount if the roof could hit it."""
        if self._roof is None or await self._roof.read() == "closed":
            return
        on_busy()
        if self._equipment.roof_can_hit_telescope:
            await self.park(on_busy)
        await self._roof.device.close()
        state = await self._roof.read()
        if state != "closed":
            raise DeviceError(f"it took the command, but is {state}")
