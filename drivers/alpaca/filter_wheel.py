"""An Alpaca filter wheel. Its slots count from 0, and it says -1 while it turns."""

from drivers.alpaca.link import AlpacaDevice
from drivers.errors import DeviceError
from drivers.readout import filter_index

_TURNING = -1


class AlpacaFilterWheel(AlpacaDevice):
    """A `FilterWheel` over Alpaca."""

    names: tuple[str, ...] = ()

    async def connect(self) -> None:
        await super().connect()
        self.names = tuple(map(str, await self._link.get("names", list)))

    async def current(self) -> str | None:
        slot = await self._link.get("position", int)
        if not _TURNING <= slot < len(self.names):
            raise DeviceError(f"{self._link.name} reports slot {slot}, and has only {len(self.names)}")
        return None if slot == _TURNING else self.names[slot]

    async def select(self, name: str) -> None:
        slot = filter_index(self.names, name)

        async def has_arrived() -> bool:
            return await self._link.get("position", int) == slot

        if not await has_arrived():
            await self._link.move("position", Position=slot)
            await self._link.wait_until(has_arrived)
