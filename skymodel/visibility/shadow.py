"""The Earth's shadow."""

import numpy as np

from skymodel.arrays import Array, angle_between_rad, length
from skymodel.constants import EARTH_RADIUS_KM, SUN_RADIUS_KM


def sunlit_fraction(position_km: Array, sun_km: Array) -> Array:
    """How much of the Sun's disc an object sees: 0 in the umbra, 0.5 with the Sun's centre on the limb.

    The Earth is a sphere, and its limb a straight edge across the much smaller disc of the Sun.
    """
    to_sun_km = sun_km - position_km
    earth_radius_rad = np.arcsin(np.minimum(EARTH_RADIUS_KM / length(position_km), 1))
    above_limb_rad = angle_between_rad(-position_km, to_sun_km) - earth_radius_rad
    height = np.clip(above_limb_rad * length(to_sun_km) / SUN_RADIUS_KM, -1, 1)
    return np.asarray(0.5 + (np.arcsin(height) + height * np.sqrt(1 - height**2)) / np.pi)
