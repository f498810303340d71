"""A made-up gravity field as rough as the Earth's, to stand for the terms that the estimators leave out."""

import numpy as np
from scipy.special import gammaln, lpmv

from skymodel.arrays import Array, length, rotate, rotate_back
from skymodel.constants import EARTH_GM_KM3_S2, EARTH_RADIUS_KM
from skymodel.earth.frames import itrs_from_gcrs

_KAULA = 1e-5  # normalised coefficients of degree n are about this over n squared (Kaula 1966)
_DIFFERENCE_STEP_KM = 0.1  # tiny beside the shortest wavelength, which is about 1,000 km


def rough_gravity_km_s2(positions_gcrs_km: Array, tai_s: Array, highest_degree: int, rng: np.random.Generator) -> Array:
    """Draw a field of tesseral harmonics by Kaula's rule, and return its acceleration along a path.

    Args:
        positions_gcrs_km: The path, shape (n, 3).
        tai_s: Its times, shape (n,).
        highest_degree: The field has every degree from 3 to this.
        rng: The source of the coefficients.

    Returns:
        The acceleration in GCRS, as the numerical gradient of the potential, shape (n, 3).
    """
    to_itrs = itrs_from_gcrs(tai_s)
    # Each position, and its three neighbours along the axes.
    points_km = rotate(to_itrs, positions_gcrs_km) + _DIFFERENCE_STEP_KM * np.vstack([np.zeros(3), np.eye(3)])[:, None]
    radius_km = length(points_km)
    longitude_rad = np.arctan2(points_km[..., 1], points_km[..., 0])
    potential = np.zeros(radius_km.shape)
    for degree in range(3, highest_degree + 1):
        amplitude = _KAULA / degree**2 * EARTH_GM_KM3_S2 / radius_km * (EARTH_RADIUS_KM / radius_km) ** degree
        for order in range(1, degree + 1):
            normalisation = np.sqrt(
                2 * (2 * degree + 1) * np.exp(gammaln(degree - order + 1) - gammaln(degree + order + 1))
            )
            # Gaussian cosine and sine coefficients, as an amplitude and a phase.
            wave = np.hypot(*rng.normal(size=2)) * np.cos(order * longitude_rad + rng.uniform(0, 2 * np.pi))
            potential += amplitude * normalisation * lpmv(order, degree, points_km[..., 2] / radius_km) * wave
    return rotate_back(to_itrs, (potential[1:] - potential[0]).T / _DIFFERENCE_STEP_KM)
