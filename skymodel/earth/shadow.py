"""The Earth's shadow, with its penumbra.

The Earth is a sphere without air, and its limb is a straight edge across the much smaller disc of the Sun.
"""

import math

import numpy as np

from skymodel.arrays import Array, angle_between_rad, kernel, length
from skymodel.constants import EARTH_RADIUS_KM, SUN_RADIUS_KM
from skymodel.triples import Triple, inner, plus

# The penumbra widens behind the Earth by the Sun's angular radius, 0.0047 rad. This is that with room to spare.
_PENUMBRA_SLOPE = 0.006


def sunlit_fraction(position_km: Array, sun_km: Array) -> Array:
    """The fraction of the Sun's disc that an object sees: 0 in the umbra, 0.5 with the Sun's centre on the limb.

    Args:
        position_km: The object's geocentric position, shape (..., 3).
        sun_km: The Sun's, in the same frame.
    """
    to_sun_km = sun_km - position_km
    earth_radius_rad = np.arcsin(np.minimum(EARTH_RADIUS_KM / length(position_km), 1))
    above_limb_rad = angle_between_rad(-position_km, to_sun_km) - earth_radius_rad
    # The height of the Sun's centre above the limb, in solar radii, gives the area of a circular segment.
    height = np.clip(above_limb_rad * length(to_sun_km) / SUN_RADIUS_KM, -1, 1)
    return np.asarray(0.5 + (np.arcsin(height) + height * np.sqrt(1 - height**2)) / np.pi)


@kernel
def sunlit_share(position_km: Triple, sun_km: Triple) -> float:
    """`sunlit_fraction` of one `position_km` and `sun_km` for kernels, with a quick answer well clear of the shadow."""
    to_sun_km = plus(sun_km, -1.0, position_km)
    sun_distance_km = math.sqrt(inner(to_sun_km, to_sun_km))
    radius2_km2 = inner(position_km, position_km)
    behind_km = -inner(position_km, to_sun_km) / sun_distance_km  # the Earth's centre, along the ray to the Sun
    off_axis2_km2 = radius2_km2 - behind_km**2
    if behind_km <= 0 or off_axis2_km2 > (EARTH_RADIUS_KM + _PENUMBRA_SLOPE * behind_km) ** 2:
        return 1.0

    radius_km = math.sqrt(radius2_km2)
    earth_radius_rad = math.asin(min(EARTH_RADIUS_KM / radius_km, 1.0))
    above_limb_rad = math.acos(min(behind_km / radius_km, 1.0)) - earth_radius_rad
    height = min(max(above_limb_rad * sun_distance_km / SUN_RADIUS_KM, -1.0), 1.0)
    return 0.5 + (math.asin(height) + height * math.sqrt(1 - height**2)) / math.pi
