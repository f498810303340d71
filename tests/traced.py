"""One ray-traced spacecraft in the low test orbit, and its light curves under any attitude law."""

from functools import cache

import numpy as np

from skymodel.raytracing.designs import DESIGNS
from skymodel.raytracing.satellite import SimulatedPhotometer, TrueAttitude, observable_windows, random_windows
from skymodel.raytracing.scene import Spacecraft
from skymodel.time.interval import Interval
from tests.orbits import EPOCH_TAI_S, LOW, SITE

PARTS = DESIGNS["imager"](np.random.default_rng(7))
FIXED_QUATERNION = (0.5, -0.1, 0.7, 0.5)


@cache
def windows():
    """Twenty-four passes in the two months before the elements' epoch."""
    span = Interval(EPOCH_TAI_S - 60 * 86400, EPOCH_TAI_S)
    return random_windows(observable_windows(LOW, SITE, span), 24, np.random.default_rng(7))


@cache
def _spacecraft():
    return Spacecraft(PARTS, np.random.default_rng(7))


@cache
def curve(law, number, cadence_s=8.0):
    attitude, rng = TrueAttitude(law, FIXED_QUATERNION, period_s=40.0), np.random.default_rng([7, number])
    return tuple(SimulatedPhotometer(cadence_s).observe(_spacecraft(), attitude, LOW, SITE, windows()[number], rng))


def curves(law, numbers):
    return [point for number in numbers for point in curve(law, number)]
