"""Where an object appears among the catalogue's stars."""

from numpy.typing import ArrayLike

from skymodel.arrays import Array, length, unit
from skymodel.constants import LIGHT_SPEED_KM_S
from skymodel.earth.sun_moon import earth_velocity_icrs_km_s


def astrometric_direction(offset_gcrs_km: Array, velocity_gcrs_km_s: Array, tai_s: ArrayLike) -> Array:
    """The unit vector that a plate solution gives for an object `offset_gcrs_km` from the site at `tai_s`.

    The light left the object a light time ago. A plate solution also takes annual aberration out of
    everything in the frame, though a satellite travels with the Earth and never had it. Diurnal aberration
    shifts stars and satellite alike, and so drops out.
    """
    light_time_s = length(offset_gcrs_km)[..., None] / LIGHT_SPEED_KM_S
    return as_among_stars(unit(offset_gcrs_km - velocity_gcrs_km_s * light_time_s), tai_s)


def as_among_stars(apparent: Array, tai_s: ArrayLike) -> Array:
    """What a plate solution gives for the unit vector from which light really arrives."""
    return unit(apparent - earth_velocity_icrs_km_s(tai_s) / LIGHT_SPEED_KM_S)
