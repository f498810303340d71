"""Rotations between the frames TEME (SGP4's), ITRS (Earth-fixed) and GCRS (inertial, ICRS axes).

A function named `b_from_a` gives matrices that take a vector's components in frame a to those in frame b. They have
the shape of `tai_s`, followed by (3, 3).
"""

import erfa
import numpy as np
from numpy.typing import ArrayLike

from skymodel.arrays import Array
from skymodel.earth.orientation import earth_orientation
from skymodel.time.scales import julian_date, tt_julian_date


def itrs_from_teme(tai_s: ArrayLike) -> Array:
    """The rotation at `tai_s` by mean sidereal time and polar motion, after Vallado et al. (2006), appendix C."""
    ut1_s, pole_x_rad, pole_y_rad = earth_orientation(np.asarray(tai_s, float))
    sidereal_angle_rad = erfa.gmst82(*julian_date(ut1_s))
    polar_motion = erfa.pom00(pole_x_rad, pole_y_rad, 0.0)
    return np.asarray(erfa.c2tcio(np.eye(3), sidereal_angle_rad, polar_motion))


def itrs_from_gcrs(tai_s: ArrayLike) -> Array:
    """The rotation at `tai_s` by IAU 2000B, which is good to a milliarcsecond and much faster than 2000A."""
    ut1_s, pole_x_rad, pole_y_rad = earth_orientation(np.asarray(tai_s, float))
    return np.asarray(erfa.c2t00b(*tt_julian_date(tai_s), *julian_date(ut1_s), pole_x_rad, pole_y_rad))


def gcrs_from_teme(tai_s: ArrayLike) -> Array:
    """The rotation at `tai_s` by way of ITRS."""
    gcrs_from_itrs = np.swapaxes(itrs_from_gcrs(tai_s), -1, -2)
    return np.asarray(gcrs_from_itrs @ itrs_from_teme(tai_s))
