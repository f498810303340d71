"""An INDI dome. One with no shutter is a roll-off roof, which closes by parking."""

from drivers.errors import DeviceError, DeviceUnreachable
from drivers.indi.link import IndiDevice
from drivers.protocols import RoofState

_SHUTTER = "DOME_SHUTTER"
_PARK = "DOME_PARK"
_AZIMUTH = "ABS_DOME_POSITION"


class IndiRoof(IndiDevice):
    """A `Roof` over INDI."""

    can_rotate = False
    # The vector that works the roof, and its two switches. `connect` changes them for a roll-off roof.
    _vector = _SHUTTER
    _to_open = "SHUTTER_OPEN"
    _to_close = "SHUTTER_CLOSE"

    async def connect(self) -> None:
        link = self._link
        await link.connect()
        link.require(_SHUTTER, _PARK)
        self.can_rotate = link.has(_AZIMUTH)
        if not link.has(_SHUTTER):
            if self.can_rotate:
                raise DeviceError(f"{link.name} turns but cannot close its shutter, so it cannot run unattended")
            self._vector = _PARK
            self._to_open = "UNPARK"
            self._to_close = "PARK"

    async def state(self) -> RoofState:
        await self._link.ping()
        return self._state()

    @property
    def complaint(self) -> str | None:
        """The driver's own words for why the roof is "ajar", or for a failed reading of a dome's azimuth."""
        try:
            if self._link.has(self._vector):
                self._link.raise_if_alert(self._vector)
            self._link.raise_if_failing(_AZIMUTH)
        except DeviceUnreachable:
            return None  # which `state` reports
        except DeviceError as error:
            return str(error)
        return None

    async def open(self) -> None:
        link = self._link
        await link.ping()
        # A dome is unparked first, since it takes no commands to move while it is parked.
        if self._vector == _SHUTTER and link.is_on(_PARK, "PARK"):
            await link.start(_PARK, {"UNPARK": "On"})
            await link.wait_until_finished(_PARK)
        await self._move(self._to_open, "opening", "open")

    async def close(self) -> None:
        await self._move(self._to_close, "closing", "closed")

    async def face(self, azimuth_deg: float) -> None:
        if not self._link.is_on("DOME_AUTOSYNC", "DOME_AUTOSYNC_ENABLE"):  # else its driver is following the mount
            await self._link.start(_AZIMUTH, {"DOME_ABSOLUTE_POSITION": azimuth_deg % 360})
            await self._link.wait_until_finished(_AZIMUTH)

    def _state(self) -> RoofState:
        link = self._link
        state = self._link.state(self._vector)
        if state != "Alert" and link.is_on(self._vector, self._to_close):
            return "closing" if state == "Busy" else "closed"
        if state != "Alert" and link.is_on(self._vector, self._to_open):
            return "opening" if state == "Busy" else "open"
        return "ajar"

    async def _move(self, member: str, moving: RoofState, arrived: RoofState) -> None:
        """Turn on the switch `member` if need be, and wait while the roof goes through `moving` to `arrived`."""
        link = self._link
        state = await self.state()
        if state not in (moving, arrived):
            if state in ("opening", "closing") and self._vector == _PARK and link.has("DOME_ABORT_MOTION"):
                # A roof on the move takes no other command. If this one fails, the next says so.
                await link.post("DOME_ABORT_MOTION", {"ABORT": "On"})
                await link.ping()
            await link.start(self._vector, {member: "On"})
        await link.wait_until(lambda: self._state() == arrived, self._vector)
