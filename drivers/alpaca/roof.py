"""An Alpaca dome, which is also how a roll-off roof appears."""

from contextlib import suppress

from drivers.alpaca.link import AlpacaDevice, AlpacaErrorResponse
from drivers.axes import wrapped_deg
from drivers.errors import DeviceError
from drivers.protocols import RoofState

# ASCOM's ShutterState.
_STATES: dict[int, RoofState] = {0: "open", 1: "closed", 2: "opening", 3: "closing"}
_FAILED = 4

_FAULT_CLEARS_S = 2.0  # an earlier fault may still be reported for a moment after a new command
_AZIMUTH_TOLERANCE_DEG = 10.0  # a dome stops coarsely, so this only catches one that has stuck


class AlpacaRoof(AlpacaDevice):
    """A `Roof` over Alpaca. It must be able to open and close its shutter."""

    can_rotate = False
    complaint: str | None = None

    async def connect(self) -> None:
        await super().connect()
        if not await self._link.get("cansetshutter", bool):
            raise DeviceError(f"{self._link.name} cannot open or close its shutter, so it cannot run unattended")
        self.can_rotate = await self._link.get("cansetazimuth", bool)

    async def state(self) -> RoofState:
        status = await self._link.get("shutterstatus", int)
        self.complaint = f"{self._link.name} reports a shutter error" if status == _FAILED else None
        return _STATES.get(status, "ajar")

    async def open(self) -> None:
        await self._move("openshutter", "opening", "open")

    async def close(self) -> None:
        await self._move("closeshutter", "closing", "closed")

    async def face(self, azimuth_deg: float) -> None:
        if await self._link.get_optional("slaved", bool):
            return  # its own driver is following the mount, and would refuse
        await self._link.move("slewtoazimuth", Azimuth=round(azimuth_deg, 3) % 360)
        await self._link.wait_while("slewing")
        reached_deg = await self._link.get("azimuth", float)
        if abs(wrapped_deg(reached_deg - azimuth_deg)) > _AZIMUTH_TOLERANCE_DEG:
            raise DeviceError(f"{self._link.name} stopped short of azimuth {azimuth_deg:.0f}")

    async def _move(self, command: str, moving: RoofState, arrived: RoofState) -> None:
        """Send `command` if need be, and wait while the roof goes through the state `moving` to `arrived`."""
        state = await self.state()
        # On a roof that is worked by one button, a second command would stop it.
        if state not in (moving, arrived):
            if state in ("opening", "closing"):
                with suppress(AlpacaErrorResponse):  # if that matters, the command itself will say so
                    await self._link.put("abortslew")
            await self._link.move(command)
        sent_tai_s = self._clock.now_tai_s()

        async def has_arrived() -> bool:
            status = await self._link.get("shutterstatus", int)
            if status == _FAILED and self._clock.now_tai_s() - sent_tai_s > _FAULT_CLEARS_S:
                raise DeviceError(f"{self._link.name} reports a shutter error while {moving}")
            return _STATES.get(status) == arrived

        await self._link.wait_until(has_arrived)
