"""A simulated roll-off roof."""

from drivers.clock.protocol import Clock
from drivers.errors import DeviceError
from drivers.protocols import RoofState
from drivers.simulated.device import SimulatedDevice


class SimulatedRoof(SimulatedDevice):
    """A roll-off roof that starts closed, and can be reversed part way.

    Args:
        clock: The clock in whose time it moves.
        travel_s: How long it takes from fully closed to fully open, or back.
    """

    can_rotate = False

    def __init__(self, clock: Clock, travel_s: float = 5.0) -> None:
        self._clock = clock
        self._travel_s = travel_s
        self._moving: RoofState = "closing"
        self._destination: RoofState = "closed"
        self._arrival_tai_s = 0.0

    @property
    def position(self) -> RoofState:
        """The state of the roof now, for callers that cannot await `state`."""
        return self._destination if self._clock.now_tai_s() >= self._arrival_tai_s else self._moving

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
        if self._destination != arrived:
            # A roof that is reversed has only as far to go as it has come.
            remaining_s = max(self._arrival_tai_s - now_tai_s, 0)
            way_back_s = self._travel_s - remaining_s
            self._moving = moving
            self._destination = arrived
            self._arrival_tai_s = now_tai_s + way_back_s
        if self._arrival_tai_s > now_tai_s:
            await self._clock.sleep(self._arrival_tai_s - now_tai_s)
