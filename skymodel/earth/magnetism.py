"""The Earth's magnetic field, as a tilted dipole at its centre."""

import numpy as np

from skymodel.arrays import Array, dot, length, rotate_back
from skymodel.earth.frames import itrs_from_gcrs

# IGRF-14's g11, h11 and g10 for 2025, and its reference radius.
DIPOLE_ITRS_NT = np.array([-1410.3, 4545.5, -29350.0])
_REFERENCE_RADIUS_KM = 6371.2
# What the higher harmonics add on each axis in a low orbit, as a fraction of the field's strength.
DIPOLE_ERROR_SHARE = 0.1


def dipole_field_nt(position_gcrs_km: Array, tai_s: Array, dipole_itrs_nt: Array = DIPOLE_ITRS_NT) -> Array:
    """The field of the dipole in GCRS, shape (..., 3).

    Args:
        position_gcrs_km: Geocentric positions, shape (..., 3).
        tai_s: Their times, shape (...).
        dipole_itrs_nt: The Gauss coefficients g11, h11 and g10, which form an Earth-fixed vector.
    """
    dipole_nt = rotate_back(itrs_from_gcrs(tai_s), dipole_itrs_nt)
    radius_km = length(position_gcrs_km)[..., None]
    up = position_gcrs_km / radius_km
    return np.asarray((_REFERENCE_RADIUS_KM / radius_km) ** 3 * (3 * dot(dipole_nt, up)[..., None] * up - dipole_nt))
