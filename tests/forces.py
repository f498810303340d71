"""The forces on a satellite, stated plainly."""

import numpy as np
from numpy.polynomial.legendre import legval

from skymodel.arrays import length
from skymodel.earth.frames import itrs_from_gcrs
from skymodel.earth.sun_moon import moon_gcrs_km, sun_gcrs_km
from tests.orbits import EPOCH_TAI_S

ZONALS = np.array([-1, 0, 1.08262668e-3, -2.53265649e-6, -1.61962159e-6, -2.27296083e-7, 5.40681239e-7])


def plain_derivative(elapsed_s, state):
    """Gravity as the numerical gradient of the potential, by complex steps."""

    def potential(position):
        radius = np.sqrt(position @ position)
        sine = position @ itrs_from_gcrs(EPOCH_TAI_S)[2] / radius
        return -398600.4418 / radius * legval(sine, ZONALS * (6378.137 / radius) ** np.arange(7))

    acceleration = np.array([potential(state[:3] + 1e-9j * axis).imag / 1e-9 for axis in np.eye(3)])
    for gm, body in (
        (1.32712440018e11, sun_gcrs_km(EPOCH_TAI_S + elapsed_s)),
        (4902.800066, moon_gcrs_km(EPOCH_TAI_S + elapsed_s)),
    ):
        acceleration += gm * ((body - state[:3]) / length(body - state[:3]) ** 3 - body / length(body) ** 3)
    return np.concatenate([state[3:], acceleration])
