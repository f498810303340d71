"""The half-flux diameter (HFD) of a frame's stars, a measure of size that still holds far out of focus."""

import numpy as np
import sep

from skymodel.arrays import Array

# Only a central square is measured, which is quick and avoids the aberrations of the corners.
_SAMPLE_SIDE_PX = 1500
# The background mesh is coarse, so that it does not absorb a large defocused star.
_MESH_PX = 128
# The median is taken over the brightest stars. It needs three to outvote one that is not a star.
_MAX_STARS = 30
_MIN_STARS = 3
# The diameter of a fainter star is mostly noise.
_MIN_SNR = 20.0
# A peak above this fraction of saturation may be clipped, which would widen the star.
_MAX_SATURATION_FRACTION = 0.9
# A source with more than this fraction of its flux in one pixel is a hot pixel or a cosmic ray.
_MAX_PEAK_FRACTION = 0.7


def half_flux_diameter_px(pixels: Array, saturation_adu: float) -> float | None:
    """Measure the diameter of the circle that holds half of a star's light.

    Args:
        pixels: A raw frame in ADU, shape (height, width).
        saturation_adu: The value at which the sensor saturates.

    Returns:
        The median over the brightest whole, unsaturated stars near the middle, or None if there are too few.
    """
    top, left = (max(size - _SAMPLE_SIDE_PX, 0) // 2 for size in pixels.shape)
    raw = np.array(pixels[top : top + _SAMPLE_SIDE_PX, left : left + _SAMPLE_SIDE_PX], np.float32, order="C")
    sky = sep.Background(raw, bw=_MESH_PX, bh=_MESH_PX)
    residual = raw - sky.back()
    noise = max(float(sky.globalrms), 0.3)  # rounding to whole ADU alone gives this much

    sep.set_extract_pixstack(max(residual.size, sep.get_extract_pixstack()))
    # A star out of focus is a ring, which must not be deblended into several.
    stars = sep.extract(residual, 2.5 * noise, minarea=5, deblend_nthresh=1, deblend_cont=1.0, clean=False)
    is_good = stars["flag"] == 0
    is_good &= stars["peak"] + sky.globalback < _MAX_SATURATION_FRACTION * saturation_adu
    is_good &= stars["flux"] > _MIN_SNR * noise * np.sqrt(stars["npix"])
    is_good &= stars["peak"] < _MAX_PEAK_FRACTION * stars["flux"]
    stars = np.sort(stars[is_good], order="flux")[-_MAX_STARS:]
    if len(stars) < _MIN_STARS:
        return None

    total_flux_radii_px = 4 * stars["a"] + 2
    half_flux_radii_px, _ = sep.flux_radius(residual, stars["x"], stars["y"], total_flux_radii_px, 0.5, subpix=5)
    return float(2 * np.median(half_flux_radii_px))
