"""Aperture sums by `photutils`, in a circle for a point and in a rectangle for a trail."""

import numpy as np
from photutils.aperture import CircularAperture, RectangularAperture

from pipeline.detect.sources import as_xy
from skymodel.arrays import Array

# A circle loses more of the wings than a strip does, so it is drawn wider to hold the same share.
_RADIUS_SIGMAS = 4.0
_HALF_WIDTH_SIGMAS = 3.1
# A trail shorter than this fits well within the circle.
_MAX_ROUND_TRAIL_SIGMAS = 2


def aperture_sums(image: Array, positions_px: Array, sigma_px: float, trail_px: complex) -> tuple[Array, float]:
    """Sum an image in apertures of one shape.

    Args:
        image: Sky-subtracted pixels in ADU, shape (height, width).
        positions_px: The apertures' centres, x + iy, shape (n,).
        sigma_px: The Gaussian width of the sources.
        trail_px: Their trail vector. Zero is a point.

    Returns:
        The sums in ADU, shape (n,), and the area of one aperture in pixels.
    """
    centres = as_xy(positions_px)
    if abs(trail_px) < _MAX_ROUND_TRAIL_SIGMAS * sigma_px:
        aperture = CircularAperture(centres, aperture_radius_px(sigma_px))
        method = "exact"
    else:
        width_px = 2 * _HALF_WIDTH_SIGMAS * sigma_px
        aperture = RectangularAperture(centres, abs(trail_px) + width_px, width_px, theta=np.angle(trail_px))
        method = "center"  # its edges lie where there is no light, so whole pixels are good enough
    sums_adu = [mask.get_values(image).sum(dtype=float) for mask in aperture.to_mask(method=method)]
    return np.array(sums_adu), float(aperture.area)


def aperture_radius_px(sigma_px: float) -> float:
    """Return the radius of the circular aperture for a PSF of Gaussian width `sigma_px`."""
    return _RADIUS_SIGMAS * sigma_px
