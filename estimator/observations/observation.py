"""Measurements with the geometry that the filters need, and the model of a pair of angles."""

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

DEFAULT_SIGMA_ARCSEC = 2.0
DEFAULT_SIGMA_MAGNITUDE = 0.1
# Columns of a look's geometry: the site's position and velocity, the Sun, the Earth's velocity, and the unit
# vectors east, north and along the measured direction.
SITE = slice(0, 3)
SITE_VELOCITY = slice(3, 6)
SUN = slice(6, 9)
_EARTH_VELOCITY = 9
_AXES = 12
TOWARD = slice(18, 21)


@dataclass(frozen=True)
class Observation:
    measurement: Measurement
    geometry: Array

    @property
    def tai_s(self) -> float:
        return self.measurement.tai_s


def observations_of(measurements: Sequence[Measurement]) -> list[Observation]:
    sites_km = [point.site.position_itrs_km for point in measurements if point.site]
    if len(sites_km) < len(measurements):
        raise InputError("a measurement has no site; give --site, or a `site` column")
    if not measurements:
        return []
    tai_s = np.array([point.tai_s for point in measurements])
    earth = itrs_from_gcrs(tai_s)
    site_km = rotate_back(earth, np.array(sites_km))
    columns = [
        site_km,
        EARTH_ROTATION_RAD_S * np.cross(earth[:, 2], site_km),
        sun_gcrs_km(tai_s),
        earth_velocity_icrs_km_s(tai_s),
        np.array([Direction(point.ra_deg or 0, point.dec_deg or 0).axes.ravel() for point in measurements]),
    ]
    return [Observation(point, row) for point, row in zip(measurements, np.hstack(columns), strict=True)]


def angle_misses_arcsec(states: Array, geometry: Array, first: int = 0) -> Array:
    """Predicted less measured, east and north, for states (rows, points, size) whose orbit begins at `first`.

    `geometry` has one row, or one for each row of states.
    """
    return _misses_arcsec(states, geometry.reshape(-1, geometry.shape[-1]), first)


def sky_rates_arcsec_s(states: Array, geometry: Array) -> Array:
    """East and north, for one state to each row of geometry."""
    axes = geometry[..., _AXES : _AXES + 6].reshape(*geometry.shape[:-1], 2, 3)
    across_km_s = rotate(axes, states[..., 3:6] - geometry[..., SITE_VELOCITY])
    return np.asarray(across_km_s / length(states[..., :3] - geometry[..., SITE])[..., None] * ARCSEC_PER_RAD)


@kernel
def _misses_arcsec(states: Array, geometry: Array, first: int) -> Array:
    """`astrometric_direction`, projected stereographically so that even the far side of the sky is far off."""
    misses = np.empty((states.shape[0], states.shape[1], 2))
    for row in range(states.shape[0]):
        own = geometry[min(row, len(geometry) - 1)]
        for point in range(states.shape[1]):
            offset_km = plus(triple(states[row, point], first), -1.0, triple(own, 0))
            light_time_s = math.sqrt(inner(offset_km, offset_km)) / LIGHT_SPEED_KM_S
            seen = normalised(plus(offset_km, -light_time_s, triple(states[row, point], first + 3)))
            seen = normalised(plus(seen, -1 / LIGHT_SPEED_KM_S, triple(own, _EARTH_VELOCITY)))
            scale = 2 * ARCSEC_PER_RAD / (1 + inner(seen, triple(own, _AXES + 6)))
            misses[row, point, 0] = scale * inner(seen, triple(own, _AXES))
            misses[row, point, 1] = scale * inner(seen, triple(own, _AXES + 3))
    return misses
