"""Measurements with the geometry that the filters need, and the measurement model for a pair of angles."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from skymodel.arrays import Array, kernel, length, rotate, rotate_back
from skymodel.constants import ARCSEC_PER_RAD, EARTH_ROTATION_RAD_S, LIGHT_SPEED_KM_S
from skymodel.earth.frames import itrs_from_gcrs
from skymodel.earth.sun_moon import earth_velocity_icrs_km_s, sun_gcrs_km
from skymodel.errors import InputError
from skymodel.measurements.record import Measurement
from skymodel.sky.directions import Direction
from skymodel.triples import inner, normalised, plus, triple

# The errors assumed for a measurement that states none.
DEFAULT_SIGMA_ARCSEC = 2.0
DEFAULT_SIGMA_MAGNITUDE = 0.1

# The layout of `Observation.geometry`: seven vectors, by the column where each begins, which is what a kernel takes.
_SITE_START = 0  # the site's position in GCRS, km
_SITE_VELOCITY_START = 3  # its velocity in GCRS, km/s
_SUN_START = 6  # the Sun's position in GCRS, km
_EARTH_VELOCITY_START = 9  # the Earth's velocity in ICRS, km/s, for annual aberration
_EAST_START = 12  # the unit vector east on the sky, at the measured direction
_NORTH_START = 15  # the unit vector north there
_LINE_OF_SIGHT_START = 18  # the measured direction itself

SITE = slice(_SITE_START, _SITE_START + 3)
SITE_VELOCITY = slice(_SITE_VELOCITY_START, _SITE_VELOCITY_START + 3)
SUN = slice(_SUN_START, _SUN_START + 3)
LINE_OF_SIGHT = slice(_LINE_OF_SIGHT_START, _LINE_OF_SIGHT_START + 3)
_EAST_AND_NORTH = slice(_EAST_START, _NORTH_START + 3)


@dataclass(frozen=True)
class Observation:
    """A measurement together with its geometry, which is worked out once for all the filters.

    Attributes:
        measurement: What was measured, when and from where.
        geometry: The vectors of the site, the Sun, the Earth and the measured direction in one row, shape (21,).
            `SITE`, `SITE_VELOCITY`, `SUN` and `LINE_OF_SIGHT` index it.
    """

    measurement: Measurement
    geometry: Array

    @property
    def tai_s(self) -> float:
        """The measurement's time."""
        return self.measurement.tai_s


def observations_of(measurements: Sequence[Measurement]) -> list[Observation]:
    """Give each measurement its geometry.

    Args:
        measurements: Each needs a site. One with no angles is given the direction of RA 0, declination 0.

    Raises:
        InputError: If a measurement has no site.
    """
    sites_itrs_km = [point.site.position_itrs_km for point in measurements if point.site]
    if len(sites_itrs_km) < len(measurements):
        raise InputError("a measurement has no site; give --site, or a `site` column")
    if not measurements:
        return []

    tai_s = np.array([point.tai_s for point in measurements])
    to_itrs = itrs_from_gcrs(tai_s)
    pole_gcrs = to_itrs[:, 2]
    sites_gcrs_km = rotate_back(to_itrs, np.array(sites_itrs_km))
    columns = [
        sites_gcrs_km,
        EARTH_ROTATION_RAD_S * np.cross(pole_gcrs, sites_gcrs_km),
        sun_gcrs_km(tai_s),
        earth_velocity_icrs_km_s(tai_s),
        np.array([Direction(point.ra_deg or 0, point.dec_deg or 0).axes.ravel() for point in measurements]),
    ]
    return [Observation(point, row) for point, row in zip(measurements, np.hstack(columns), strict=True)]


def angle_residuals_arcsec(states: Array, geometry: Array, orbit_start: int = 0) -> Array:
    """The predicted direction minus the measured one, east and north. Its negative is the residual.

    The prediction is astrometric, with light time and annual aberration. It is projected stereographically about the
    measured direction, so that the error keeps growing all the way to the far side of the sky.

    Args:
        states: Shape (rows, points, n), holding a position (km) and a velocity (km/s) in GCRS.
        geometry: One observation's geometry for all the rows, or one for each, shape (rows, 21).
        orbit_start: The index in a state at which the position begins.

    Returns:
        Shape (rows, points, 2).
    """
    return _project_errors_arcsec(states, geometry.reshape(-1, geometry.shape[-1]), orbit_start)


def sky_rates_arcsec_s(states: Array, geometry: Array) -> Array:
    """The object's angular rate against the stars, east and north, shape (..., 2).

    Args:
        states: Shape (..., n), beginning with a position (km) and a velocity (km/s) in GCRS.
        geometry: An observation's geometry for each state, shape (..., 21).
    """
    position_km, velocity_km_s = states[..., :3], states[..., 3:6]
    sky_axes = geometry[..., _EAST_AND_NORTH].reshape(*geometry.shape[:-1], 2, 3)
    transverse_km_s = rotate(sky_axes, velocity_km_s - geometry[..., SITE_VELOCITY])
    range_km = length(position_km - geometry[..., SITE])
    return np.asarray(transverse_km_s / range_km[..., None] * ARCSEC_PER_RAD)


@kernel
def _project_errors_arcsec(states: Array, geometry: Array, orbit_start: int) -> Array:
    """A compiled form of `View.astrometric_direction`, followed by the stereographic projection."""
    errors_arcsec = np.empty((states.shape[0], states.shape[1], 2))
    for row in range(states.shape[0]):
        vectors = geometry[min(row, len(geometry) - 1)]
        for point in range(states.shape[1]):
            offset_km = plus(triple(states[row, point], orbit_start), -1.0, triple(vectors, _SITE_START))
            velocity_km_s = triple(states[row, point], orbit_start + 3)
            light_time_s = math.sqrt(inner(offset_km, offset_km)) / LIGHT_SPEED_KM_S
            direction = normalised(plus(offset_km, -light_time_s, velocity_km_s))
            # Angles are measured against catalogue stars, which takes the annual aberration out of them.
            direction = normalised(plus(direction, -1 / LIGHT_SPEED_KM_S, triple(vectors, _EARTH_VELOCITY_START)))
            scale = 2 * ARCSEC_PER_RAD / (1 + inner(direction, triple(vectors, _LINE_OF_SIGHT_START)))
            errors_arcsec[row, point, 0] = scale * inner(direction, triple(vectors, _EAST_START))
            errors_arcsec[row, point, 1] = scale * inner(direction, triple(vectors, _NORTH_START))
    return errors_arcsec
