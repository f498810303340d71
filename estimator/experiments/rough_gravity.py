"""A made-up gravity field as rough as the Earth's, to stand for the terms that the estimators leave out."""

import numpy as np
from scipy.special import gammaln, lpmv

from skymodel.arrays import Array, length, rotate, rotate_back
from skymodel.constants import EARTH_GM_KM3_S2, EARTH_RADIUS_KM
from skymodel.earth.frames import itrs_from_gcrs

_KAULA = 1e-5  # normalised coefficients of degree n are about this over n squared (Kaula 1966)
_NUDGE_KM = 0.1


def rough_gravity_km_s2(positions_gcrs_km: Array, tai_s: Array, highest_degree: int, rng: np.random.Generator) -> Array:
    """From the tesseral terms of degree 3 and up."""
    earth = itrs_from_gcrs(tai_s)
    points_km = rotate(earth, positions_gcrs_km) + _NUDGE_KM * np.vstack([np.zeros(3), np.eye(3)])[:, None]
    radius_km = length(points_km)
    longitude_rad = np.arctan2(points_km[..., 1], points_km[..., 0])
    potential = np.zeros(radius_km.shape)
    for degree in range(3, highest_degree + 1):
        strength = _KAULA / degree**2 * EARTH_GM_KM3_S2 / radius_km * (EARTH_RADIUS_KM / radius_km) ** degree
        for order in range(1, degree + 1):
            scale = np.sqrt(2 * (2 * degree + 1) * np.exp(gammaln(degree - order + 1) - gammaln(degree + order + 1)))
            wave = np.hypot(*rng.normal(size=2)) * np.cos(order * longitude_rad + rng.uniform(0, 2 * np.pi))
            potential += strength * scale * lpmv(order, degree, points_km[..., 2] / radius_km) * wave
    return rotate_back(earth, (potential[1:] - potential[0]).T / _NUDGE_KM)
