"""The points of a light curve, with the geometry and the noise model that the particle filter needs."""

from dataclasses import dataclass

import numpy as np

from skymodel.arrays import Array, unit
from skymodel.constants import MAGNITUDES_PER_E_FOLD
from skymodel.visibility.view import View


@dataclass(frozen=True)
class LightCurvePoint:
    """One point of a light curve, with its geometry.

    Attributes:
        tai_s: The time of the measurement.
        magnitude: The apparent magnitude above the atmosphere.
        variances: The three terms of the noise (Coder 2016, Eq 66), each over the square of the measured flux: sky
            and sensor, the object's shot noise, and scintillation. For a particle that predicts another flux, the
            first stays the same, the second scales with the flux, and the third with its square.
        to_sun: The unit vector from the object to the Sun in GCRS, shape (3,).
        to_site: The unit vector from the object to the site in GCRS, shape (3,).
        range_km: The distance from the site to the object.
        is_limit: Whether the object is only known to be fainter than `magnitude`.
    """

    tai_s: float
    magnitude: float
    variances: list[float]
    to_sun: Array
    to_site: Array
    range_km: float
    is_limit: bool = False


def light_curve_points(
    view: View, magnitudes: Array, variances: Array, is_limit: Array | None = None
) -> list[LightCurvePoint]:
    """Join magnitudes with their geometry, as the particle filter takes them.

    Args:
        view: The object as the site sees it, at n times.
        magnitudes: The apparent magnitudes above the atmosphere, shape (n,).
        variances: The three noise terms of each point, shape (n, 3), as from `relative_flux_variances`.
        is_limit: Which magnitudes are only upper limits on the brightness, shape (n,). By default none is.

    Returns:
        One point for each time.
    """
    to_sun = unit(view.sun_gcrs_km - view.position_gcrs_km)
    to_site = unit(-view.offset_gcrs_km)
    limits = [False] * len(magnitudes) if is_limit is None else is_limit.tolist()
    columns = (
        view.tai_s.tolist(),
        magnitudes.tolist(),
        variances.tolist(),
        to_sun,
        to_site,
        view.range_km.tolist(),
        limits,
    )
    return [LightCurvePoint(*row) for row in zip(*columns, strict=True)]


def relative_flux_variances(sigmas_magnitude: Array, is_limit: Array) -> Array:
    """Split errors whose causes are not known into the three noise terms of a `LightCurvePoint`.

    A detection's variance is divided equally between the terms. A limit's is all the sky's.

    Args:
        sigmas_magnitude: The standard deviations of the magnitudes, shape (n,).
        is_limit: Which magnitudes are only upper limits on the brightness, shape (n,).

    Returns:
        The variances over the square of the flux, shape (n, 3).
    """
    fractions = np.where(is_limit[:, None], [1.0, 0.0, 0.0], 1 / 3)
    return np.asarray(fractions * (sigmas_magnitude[:, None] / MAGNITUDES_PER_E_FOLD) ** 2)
