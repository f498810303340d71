"""A simulated clamshell roof."""

from drivers.clock.protocol import Clock
from drivers.protocols import RoofState


class SimulatedRoof:
    def __init__(self, clock: Clock, travel_s: float = 5.0) -> None:
        self._clock, self._travel_s = clock, travel_s
        self.position: RoofState = "closed"

    async def state(self) -> RoofState:
        return self.position

    async def open(self) -> None:
        await self._move("opening", "open")

    async def close(self) -> None:
        await self._move("closing", "closed")

    async def _move(self, moving: RoofState, arrived: RoofState) -> None:
        if self.position == arrived:
            return
        self.position, reached = moving, False
        try:
            await self._clock.sleep(self._travel_s)
            reached = True
        finally:
            self.position = arrived if reached else "ajar"
