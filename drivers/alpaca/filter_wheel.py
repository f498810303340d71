"""An Alpaca filter wheel. Its slots count from 0, and it says -1 while it turns."""

from drivers.alpaca.link import AlpacaDevice
from drivers.readout import filter_index


class AlpacaFilterWheel(AlpacaDevice):
    """A `FilterWheel` over Alpaca."""

    names: tuple[str, ...] = ()

    async def connect(self) -> None:
        await super().connect()
        self.names = tuple(map(str, await self._link.get("names", list)))

    async def current(self) -> str | None:
        names_by_slot = dict(enumerate(self.names))
        return names_by_slot.get(await self._link.get("position", int))

    async def select(self, name: str) -> None:
        slot = filter_index(self.names, name)

        async def has_arrived() -> bool:
            return await self._link.get("position", int) == slot

        if not await has_arrived():
            await self._link.put("position", Position=slot)
            await self._link.wait_until(has_arrived)
