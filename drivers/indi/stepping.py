"""Making an exact mean rate from a stepper drive that has only coarse ones.

EQMod gives its motors the period between steps in whole ticks of a timer, rounded down. A command v therefore makes
K / floor(K / v), where K is the rate of one step a tick. On an EQ6 that is up to 12 % too fast at 1000 arcseconds a
second. So each command is chosen to give the nearest rate that the drive has, and what that leaves out is made up by
the next command (error diffusion).
"""

import numpy as np

from drivers.indi.link import IndiLink
from skymodel.arrays import Array

_STEPPERS = "STEPPERS"
_TURN_ARCSEC = 360 * 3600
# With a period of more ticks than this, the rounding is under 1 %, and is left alone.
_MAX_COARSE_TICKS = 100
# A command lies this far inside its period, so that the driver's own rounding cannot tip it into the next.
_INSIDE_TICKS = 0.1


class StepRounding:
    """Rounds rate commands for one mount.

    Args:
        tick_arcsec_s: K, for each of the two axes.
        max_arcsec_s: No command may exceed this.
    """

    def __init__(self, tick_arcsec_s: Array, max_arcsec_s: float) -> None:
        self._tick_arcsec_s = tick_arcsec_s
        self._min_ticks = np.ceil(tick_arcsec_s / max_arcsec_s)
        self.reset()

    def reset(self) -> None:
        """Forget what has been left out, as after a slew."""
        self._owed_arcsec = np.zeros(2)
        self._shortfall_arcsec_s = np.zeros(2)
        self._accounted_tai_s = 0.0

    def commands(self, wanted_arcsec_s: Array, tai_s: float, over_s: float) -> Array:
        """Return the commands to send at `tai_s`, for two rates `wanted_arcsec_s` that will hold for `over_s`."""
        self._owed_arcsec += self._shortfall_arcsec_s * (tai_s - self._accounted_tai_s)
        self._accounted_tai_s = tai_s
        is_coarse = np.abs(wanted_arcsec_s) * _MAX_COARSE_TICKS > self._tick_arcsec_s
        self._owed_arcsec *= is_coarse

        # The debt moves the choice by one period at most.
        signs = np.sign(wanted_arcsec_s)
        speeds_arcsec_s = np.maximum(np.abs(wanted_arcsec_s), self._tick_arcsec_s / _MAX_COARSE_TICKS)
        exact_ticks = self._tick_arcsec_s / speeds_arcsec_s
        debt_ticks = exact_ticks * signs * self._owed_arcsec / (over_s * speeds_arcsec_s)
        ticks = np.maximum(np.round(exact_ticks - debt_ticks.clip(-1, 1)), self._min_ticks)

        self._shortfall_arcsec_s = (wanted_arcsec_s - signs * self._tick_arcsec_s / ticks) * is_coarse
        return np.where(is_coarse, signs * self._tick_arcsec_s / (ticks + _INSIDE_TICKS), wanted_arcsec_s)


def step_rounding(link: IndiLink, max_arcsec_s: float) -> StepRounding | None:
    """Return the rounding, up to `max_arcsec_s`, for the mount on a `link`, or None if it shows no such motors."""
    members = [(f"{axis}StepsWorm", f"{axis}Steps360") for axis in ("RA", "DE")]  # the first is the timer's frequency
    if not all(
        link.has(_STEPPERS, member) and link.number(_STEPPERS, member) > 0 for pair in members for member in pair
    ):
        return None
    ticks_per_s, steps_per_turn = np.array([[link.number(_STEPPERS, member) for member in pair] for pair in members]).T
    return StepRounding(_TURN_ARCSEC * ticks_per_s / steps_per_turn, max_arcsec_s)
