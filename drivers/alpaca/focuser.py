"""An Alpaca focuser."""

from drivers.alpaca.link import AlpacaDevice
from drivers.errors import DeviceError
from drivers.protocols import FocuserStatus


class AlpacaFocuser(AlpacaDevice):
    max_position = 0

    async def connect(self) -> None:
        await super().connect()
        if not await self._link.get("absolute", bool):
            raise DeviceError(f"{self._link.name} does not know its position, which autofocus needs")
        self.max_position = await self._link.get("maxstep", int)

    async def status(self) -> FocuserStatus:
        return FocuserStatus(await self._link.get("position", int), await self._link.optional("temperature", float))

    async def move(self, position: int) -> None:
        link = self._link
        if not 0 <= position <= self.max_position:
            raise DeviceError(f"{link.name} goes from 0 to {self.max_position}, not to {position}")
        await link.while_true("ismoving")
        stride, here = max(await link.get("maxincrement", int), 1), await link.get("position", int)
        while here != position:
            here += min(max(position - here, -stride), stride)
            await link.put("move", Position=here)
            await link.while_true("ismoving")
        if abs(await link.get("position", int) - position) > 2:
            raise DeviceError(f"{link.name} stopped short of {position}")
