"""An Alpaca focuser."""

from drivers.alpaca.link import AlpacaDevice
from drivers.errors import DeviceError
from drivers.protocols import FOCUSER_TOLERANCE_STEPS, FocuserStatus


class AlpacaFocuser(AlpacaDevice):
    """A `Focuser` over Alpaca. It must be an absolute one."""

    max_position = 0

    async def connect(self) -> None:
        await super().connect()
        if not await self._link.get("absolute", bool):
            raise DeviceError(f"{self._link.name} does not know its position, which autofocus needs")
        self.max_position = await self._link.get("maxstep", int)

    async def status(self) -> FocuserStatus:
        position = await self._link.get("position", int)
        if not 0 <= position <= self.max_position:
            raise DeviceError(f"{self._link.name} reports position {position}, outside 0 to {self.max_position}")
        temperature_c = await self._link.get_optional("temperature", float)
        return FocuserStatus(position, temperature_c)

    async def move(self, position: int) -> None:
        link = self._link
        if not 0 <= position <= self.max_position:
            raise DeviceError(f"{link.name} goes from 0 to {self.max_position}, not to {position}")
        await link.wait_while("ismoving")

        # One command may move it by no more than its maximum increment, so a long move is made in stages.
        max_increment = max(await link.get("maxincrement", int), 1)
        waypoint = await link.get("position", int)
        while waypoint != position:
            waypoint += min(max(position - waypoint, -max_increment), max_increment)
            await link.move("move", Position=waypoint)
            await link.wait_while("ismoving")
        if abs(await link.get("position", int) - position) > FOCUSER_TOLERANCE_STEPS:
            raise DeviceError(f"{link.name} stopped short of {position}")
