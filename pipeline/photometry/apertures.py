"""Counts inside apertures shaped to a point or a trail."""

import numpy as np
from photutils.aperture import CircularAperture, RectangularAperture

from pipeline.detect.sources import as_xy
from skymodel.arrays import Array

# A circle loses more of the wings than a strip does, so it is drawn wider to hold the same share.
_RADIUS_SIGMAS = 4.0
_HALF_WIDTH_SIGMAS = 3.1


def aperture_sums(image: Array, positions_px: Array, sigma_px: float, trail_px: complex) -> tuple[Array, float]:
    """The sum at each position, and the aperture's area in pixels."""
    if abs(trail_px) < 2 * sigma_px:
        aperture = CircularAperture(as_xy(positions_px), _RADIUS_SIGMAS * sigma_px)
        method = "exact"
    else:
        width_px = 2 * _HALF_WIDTH_SIGMAS * sigma_px
        aperture = RectangularAperture(
            as_xy(positions_px), abs(trail_px) + width_px, width_px, theta=np.angle(trail_px)
        )
        method = "center"  # its edges lie where there is no light, so whole pixels do
    sums = [mask.get_values(image).sum(dtype=float) for mask in aperture.to_mask(method=method)]
    return np.array(sums), float(aperture.area)


def aperture_reach_px(sigma_px: float) -> float:
    return _RADIUS_SIGMAS * sigma_px
