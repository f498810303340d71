"""A slow rate made of guide pulses, by pulse-width modulation.

The command for each axis is a duty cycle between -1 and 1. The pulses are paid out of an account of how much pulsing
is owed, so their sum is right however early or late the next command comes.
"""

from collections.abc import Awaitable, Callable

import numpy as np

from drivers.clock.protocol import Clock
from drivers.following.response import RateDrive, RateResponse
from drivers.mount_frame import SIDEREAL_ARCSEC_S
from skymodel.arrays import Array

# Some drivers report no position during a pulse, so part of the time is left free.
MAX_DUTY = 0.6
_USUAL_GUIDE_ARCSEC_S = SIDEREAL_ARCSEC_S / 2
_MIN_PULSE_S = 0.03  # drivers drop shorter ones
_PULSE_GAP_S = 0.03  # some refuse a pulse that touches the one before
_MAX_OWED_S = 5.0  # a larger debt is from an earlier track


class PulseTrain:
    """Turns duty cycles into guide pulses.

    Args:
        clock: The clock that times the pulses.
        pulse: Starts a pulse on axis 0 (east is positive) or 1 (north is positive), of a signed length in seconds.
    """

    def __init__(self, clock: Clock, pulse: Callable[[int, float], Awaitable[None]]) -> None:
        self._clock = clock
        self._pulse = pulse
        self.drive = RateDrive(RateResponse(max_arcsec_s=MAX_DUTY * _USUAL_GUIDE_ARCSEC_S), self._send)
        self._duties = np.zeros(2)
        self._owed_s = np.zeros(2)
        self._accounted_tai_s = 0.0
        self._free_tai_s = np.zeros(2)

    def reset(self) -> None:
        """Forget whatever is owed, as after a slew."""
        self._duties = np.zeros(2)
        self._owed_s = np.zeros(2)

    async def finish(self) -> None:
        """Return once the last pulse is over, since some mounts refuse to slew during one."""
        self.reset()
        if self._free_tai_s.max() > self._clock.now_tai_s():
            await self._clock.sleep(self._free_tai_s.max() - self._clock.now_tai_s())

    async def _send(self, duties: Array, response: RateResponse, over_s: float) -> None:
        now_tai_s = self._clock.now_tai_s()
        self._owed_s += self._duties * (now_tai_s - self._accounted_tai_s)
        self._owed_s = self._owed_s.clip(-_MAX_OWED_S, _MAX_OWED_S)
        self._accounted_tai_s = now_tai_s
        self._duties = duties

        # Each pulse pays in advance for the time until the next command. An axis that is still pulsing pays later.
        lengths_s = (self._owed_s + duties * over_s).clip(-over_s, over_s)
        for axis, length_s in enumerate(lengths_s.tolist()):
            if abs(length_s) >= _MIN_PULSE_S and now_tai_s >= self._free_tai_s[axis]:
                await self._pulse(axis, length_s)
                self._owed_s[axis] -= length_s
                self._free_tai_s[axis] = self._clock.now_tai_s() + abs(length_s) + _PULSE_GAP_S
