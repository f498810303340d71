"""A simulated focuser, filter wheel and GPS receiver."""

import numpy as np

from drivers.clock.protocol import Clock
from drivers.errors import DeviceError
from drivers.protocols import Fix, FocuserStatus
from drivers.readout import filter_index
from drivers.simulated.device import SimulatedDevice
from skymodel.earth.site import Site

_STEPS_PER_S = 500.0  # so that moves take long enough to be waited for
_BACKLASH_STEPS = 30  # so that autofocus has to approach each position from one side
# The focuser starts with 1.5 to 5 pixels of blur: plainly out of focus, but with stars that can still be measured.
_BLUR_PX_PER_STEP = 0.01
_INITIAL_DEFOCUS_RANGE_STEPS = (150, 500)
_GPS_UNCERTAINTY_S = 0.001


class SimulatedFocuser(SimulatedDevice):
    """A focuser that starts out of focus, and whose gears have backlash.

    Args:
        clock: The clock in whose time it moves.
        rng: Draws the position of best focus.

    Attributes:
        best_position: The true position of best focus, in steps.
        temperature_c: What its probe reads.
    """

    max_position = 20000

    def __init__(self, clock: Clock, rng: np.random.Generator) -> None:
        self._clock = clock
        self._motor_position = self.max_position // 2
        self._drawtube_position = self._motor_position
        defocus_steps = round(rng.choice([-1, 1]) * rng.uniform(*_INITIAL_DEFOCUS_RANGE_STEPS))
        self.best_position: int = self._motor_position + defocus_steps
        self.temperature_c = 10.0

    @property
    def blur_px(self) -> float:
        """The FWHM that defocus adds to the PSF, in quadrature."""
        return abs(self._drawtube_position - self.best_position) * _BLUR_PX_PER_STEP

    async def status(self) -> FocuserStatus:
        return FocuserStatus(self._motor_position, self.temperature_c)

    async def move(self, position: int) -> None:
        if not 0 <= position <= self.max_position:
            raise DeviceError(f"the focuser goes from 0 to {self.max_position}, not to {position}")
        duration_s = abs(position - self._motor_position) / _STEPS_PER_S
        self._motor_position = position
        # The drawtube stays where it is until the motor has taken up the backlash.
        self._drawtube_position = min(max(self._drawtube_position, position), position + _BACKLASH_STEPS)
        await self._clock.sleep(duration_s)


class SimulatedFilterWheel(SimulatedDevice):
    """A wheel that turns by one slot in a second of the `clock`, and whose filters all pass the same light."""

    names: tuple[str, ...] = ("Clear", "B", "V", "R")

    def __init__(self, clock: Clock) -> None:
        self._clock = clock
        self._slot = 0

    async def current(self) -> str | None:
        return self.names[self._slot]

    async def select(self, name: str) -> None:
        previous_slot = self._slot
        self._slot = filter_index(self.names, name)
        await self._clock.sleep(abs(previous_slot - self._slot))


class SimulatedGps(SimulatedDevice):
    """A GPS receiver at a given `site`.

    Attributes:
        clock_offset_s: The offset that it reports, which can be set to imitate a wrong clock.
    """

    def __init__(self, site: Site) -> None:
        self._site = site
        self.clock_offset_s = 0.0

    async def fix(self) -> Fix:
        return Fix(self.clock_offset_s, _GPS_UNCERTAINTY_S, self._site)
