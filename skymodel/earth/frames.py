"""Rotations between the frames TEME (SGP4's), ITRS (Earth-fixed) and GCRS (inertial, ICRS axes)."""

import erfa
import numpy as np
from numpy.typing import ArrayLike

from skymodel.arrays import Array
from skymodel.earth.orientation import earth_orientation
from skymodel.time.scales import julian_date, tt_julian_date


def itrs_from_teme(tai_s: ArrayLike) -> Array:
    """Matrices of shape (..., 3, 3), after Vallado et al. (2006), appendix C."""
    ut1_s, pole_x_rad, pole_y_rad = earth_orientation(np.asarray(tai_s, float))
    sidereal_angle_rad = erfa.gmst82(*julian_date(ut1_s))
    return np.asarray(erfa.c2tcio(np.eye(3), sidereal_angle_rad, erfa.pom00(pole_x_rad, pole_y_rad, 0.0)))


def itrs_from_gcrs(tai_s: ArrayLike) -> Array:
    """Matrices of shape (..., 3, 3) by IAU 2000B: good to a milliarcsecond, and much faster than 2000A."""
    ut1_s, pole_x_rad, pole_y_rad = earth_orientation(np.asarray(tai_s, float))
    return np.asarray(erfa.c2t00b(*tt_julian_date(tai_s), *julian_date(ut1_s), pole_x_rad, pole_y_rad))


def gcrs_from_teme(tai_s: ArrayLike) -> Array:
    return np.asarray(np.swapaxes(itrs_from_gcrs(tai_s), -1, -2) @ itrs_from_teme(tai_s))
