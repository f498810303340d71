"""An INDI focuser."""

from drivers.errors import DeviceError
from drivers.indi.link import IndiDevice
from drivers.protocols import ACCESSORY_TRAVEL_S, FOCUSER_TOLERANCE_STEPS, FocuserStatus

_POSITION = "ABS_FOCUS_POSITION"
_POSITION_MEMBER = "FOCUS_ABSOLUTE_POSITION"
_TEMPERATURE = "FOCUS_TEMPERATURE"
_TEMPERATURE_MEMBER = "TEMPERATURE"


class IndiFocuser(IndiDevice):
    """A `Focuser` over INDI. It must have an absolute position."""

    max_position = 0

    async def connect(self) -> None:
        await self._link.connect()
        self._link.require(_POSITION)
        _, max_position = self._link.bounds(_POSITION, _POSITION_MEMBER)
        self.max_position = round(max_position)

    async def status(self) -> FocuserStatus:
        link = self._link
        await link.ping()
        link.raise_if_failing(_POSITION)
        temperature_c = None
        # A focuser whose probe is unplugged still focuses.
        if link.has(_TEMPERATURE, _TEMPERATURE_MEMBER) and link.state(_TEMPERATURE) != "Alert":
            temperature_c = link.number(_TEMPERATURE, _TEMPERATURE_MEMBER)
        return FocuserStatus(round(link.number(_POSITION, _POSITION_MEMBER)), temperature_c)

    async def move(self, position: int) -> None:
        link = self._link
        if not 0 <= position <= self.max_position:
            raise DeviceError(f"{link.name} goes from 0 to {self.max_position}, not to {position}")

        def has_arrived() -> bool:
            if link.state(_POSITION) == "Busy":
                return False
            return abs(link.number(_POSITION, _POSITION_MEMBER) - position) <= FOCUSER_TOLERANCE_STEPS

        with link.held_up(ACCESSORY_TRAVEL_S):  # some drivers answer nothing until they arrive
            await link.post(_POSITION, {_POSITION_MEMBER: position})
            await link.wait_until(has_arrived, _POSITION)
