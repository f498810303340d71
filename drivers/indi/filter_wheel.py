"""An INDI filter wheel. Its slots count from 1."""

from drivers.indi.link import IndiDevice
from drivers.protocols import ACCESSORY_TRAVEL_S
from drivers.readout import filter_index

_SLOT = "FILTER_SLOT"
_VALUE = "FILTER_SLOT_VALUE"


class IndiFilterWheel(IndiDevice):
    """A `FilterWheel` over INDI."""

    names: tuple[str, ...] = ()

    async def connect(self) -> None:
        await self._link.connect()
        self._link.require(_SLOT)
        self.names = tuple(self._link.members("FILTER_NAME").values())

    async def current(self) -> str | None:
        await self._link.ping()
        self._link.raise_if_failing(_SLOT)
        names_by_slot = dict(enumerate(self.names, start=1))
        return names_by_slot.get(self._slot())

    async def select(self, name: str) -> None:
        slot = filter_index(self.names, name) + 1
        if self._slot() != slot:
            with self._link.held_up(ACCESSORY_TRAVEL_S):  # some drivers answer nothing until they arrive
                await self._link.post(_SLOT, {_VALUE: slot})
                await self._link.wait_until(lambda: self._slot() == slot, _SLOT)

    def _slot(self) -> int:
        """Return the slot that is in the beam, or 0 while the wheel turns."""
        return 0 if self._link.state(_SLOT) == "Busy" else round(self._link.number(_SLOT, _VALUE))
