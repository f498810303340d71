"""A simulated roll-off roof."""

from drivers.clock.protocol import Clock
from drivers.errors import DeviceError
from drivers.protocols import RoofState
from drivers.simulated.device import SimulatedDevice


class SimulatedRoof(SimulatedDevice):
    can_rotate = False

    def __init__(self, clock: Clock, travel_s: float = 5.0) -> None:
        self._clock = clock
        self._travel_s = travel_s
        self._moving: RoofState = "closing"
        self._bound_for: RoofState = "closed"
        self._arrival_tai_s = 0.0

    @property
    def position(self) -> RoofState:
        return self._bound_for if self._clock.now_tai_s() >= self._arrival_tai_s else self._moving

    async def state(self) -> RoofState:
        return self.position

    async def open(self) -> None:
        await self._move("opening", "open")

    async def close(self) -> None:
        await self._move("closing", "closed")

    async def face(self, azimuth_deg: float) -> None:
        raise DeviceError("the roof does not rotate")

    async def _move(self, moving: RoofState, arrived: RoofState) -> None:
        now_tai_s = self._clock.now_tai_s()
        if self._bound_for != arrived:
            way_back_s = self._travel_s - max(self._arrival_tai_s - now_tai_s, 0)
            self._moving = moving
            self._bound_for = arrived
            self._arrival_tai_s = now_tai_s + way_back_s
        if self._arrival_tai_s > now_tai_s:
            await self._clock.sleep(self._arrival_tai_s - now_tai_s)
