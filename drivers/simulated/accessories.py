"""A simulated focuser, filter wheel and GPS receiver."""

import numpy as np

from drivers.clock.protocol import Clock
from drivers.errors import DeviceError
from drivers.protocols import Fix, FocuserStatus
from drivers.readout import filter_index
from drivers.simulated.device import SimulatedDevice
from skymodel.earth.site import Site

_STEPS_PER_S = 500.0
_BACKLASH_STEPS = 30
_BLUR_PX_PER_STEP = 0.01


class SimulatedFocuser(SimulatedDevice):
    """It starts out of focus, and its gears have play."""

    max_position = 20000

    def __init__(self, clock: Clock, rng: np.random.Generator) -> None:
        self._clock = clock
        self._position = self._drawtube = self.max_position // 2
        self.best_position: int = self._position + round(rng.choice([-1, 1]) * rng.uniform(150, 500))
        self.temperature_c = 10.0

    @property
    def blur_px(self) -> float:
        return abs(self._drawtube - self.best_position) * _BLUR_PX_PER_STEP

    async def status(self) -> FocuserStatus:
        return FocuserStatus(self._position, self.temperature_c)

    async def move(self, position: int) -> None:
        if not 0 <= position <= self.max_position:
            raise DeviceError(f"the focuser goes from 0 to {self.max_position}, not to {position}")
        duration_s = abs(position - self._position) / _STEPS_PER_S
        self._position = position
        self._drawtube = min(max(self._drawtube, position), position + _BACKLASH_STEPS)
        await self._clock.sleep(duration_s)


class SimulatedFilterWheel(SimulatedDevice):
    """Its filters all pass the same light."""

    names: tuple[str, ...] = ("Clear", "B", "V", "R")

    def __init__(self, clock: Clock) -> None:
        self._clock = clock
        self._slot = 0

    async def current(self) -> str | None:
        return self.names[self._slot]

    async def select(self, name: str) -> None:
        slot = self._slot
        self._slot = filter_index(self.names, name)
        await self._clock.sleep(abs(slot - self._slot))


class SimulatedGps(SimulatedDevice):
    def __init__(self, site: Site) -> None:
        self._site = site
        self.clock_offset_s = 0.0

    async def fix(self) -> Fix:
        return Fix(self.clock_offset_s, 0.001, self._site)
