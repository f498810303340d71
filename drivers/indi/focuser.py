"""An INDI focuser."""

from drivers.errors import DeviceError
from drivers.indi.link import IndiDevice
from drivers.protocols import FocuserStatus

_POSITION = ("ABS_FOCUS_POSITION", "FOCUS_ABSOLUTE_POSITION")
_TEMPERATURE = ("FOCUS_TEMPERATURE", "TEMPERATURE")


class IndiFocuser(IndiDevice):
    max_position = 0
    _is_moving = False

    async def connect(self) -> None:
        await self._link.connect()
        self._link.require(_POSITION[0])
        self.max_position = round(self._link.bounds(*_POSITION)[1])

    async def status(self) -> FocuserStatus:
        link = self._link
        if not self._is_moving:  # some drivers answer nothing until they arrive
            await link.ping()
        temperature_c = link.number(*_TEMPERATURE) if link.has(*_TEMPERATURE) else None
        return FocuserStatus(round(link.number(*_POSITION)), temperature_c)

    async def move(self, position: int) -> None:
        link = self._link
        if not 0 <= position <= self.max_position:
            raise DeviceError(f"{link.name} goes from 0 to {self.max_position}, not to {position}")
        self._is_moving = True
        try:
            await link.post(_POSITION[0], {_POSITION[1]: position})
            await link.until(
                lambda: link.state(_POSITION[0]) != "Busy" and abs(link.number(*_POSITION) - position) <= 2,
                _POSITION[0],
            )
        finally:
            self._is_moving = False
