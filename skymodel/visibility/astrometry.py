"""Where an object appears among the catalogue's stars: the corrections for light time and aberration."""

from numpy.typing import ArrayLike

from skymodel.arrays import Array, length, unit
from skymodel.constants import LIGHT_SPEED_KM_S
from skymodel.earth.sun_moon import earth_velocity_icrs_km_s


def astrometric_direction(offset_gcrs_km: Array, velocity_gcrs_km_s: Array, tai_s: ArrayLike) -> Array:
    """The ICRS unit vectors that a plate solution gives for an object, shape (..., 3).

    The light left the object a light time ago. A plate solution also takes annual aberration out of
    everything in the frame, though a satellite travels with the Earth and never had it. Diurnal aberration
    shifts stars and satellite alike, and so drops out.

    Args:
        offset_gcrs_km: The object's position less the site's, both at `tai_s`, shape (..., 3).
        velocity_gcrs_km_s: The object's geocentric velocity, shape (..., 3).
        tai_s: When the light arrives, shape (...).
    """
    light_time_s = length(offset_gcrs_km)[..., None] / LIGHT_SPEED_KM_S
    return as_among_stars(unit(offset_gcrs_km - velocity_gcrs_km_s * light_time_s), tai_s)


def as_among_stars(apparent: Array, tai_s: ArrayLike) -> Array:
    """Take annual aberration out of a direction, to first order, as a plate solution does.

    Args:
        apparent: The GCRS unit vectors from which light really arrives, shape (..., 3).
        tai_s: When it arrives, shape (...).
    """
    return unit(apparent - earth_velocity_icrs_km_s(tai_s) / LIGHT_SPEED_KM_S)
