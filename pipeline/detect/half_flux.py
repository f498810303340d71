"""The size of a frame's stars, by a measure that still holds when they are far out of focus."""

import numpy as np
import sep

from skymodel.arrays import Array

_SIDE_PX = 1500
_STARS = 30
_FEWEST_STARS = 3
_MIN_SNR = 20.0


def half_flux_diameter_px(pixels: Array, saturation_adu: float) -> float | None:
    """The median over the brightest whole, unsaturated stars near the middle; None if there are too few."""
    top, left = (max(size - _SIDE_PX, 0) // 2 for size in pixels.shape)
    raw = np.array(pixels[top : top + _SIDE_PX, left : left + _SIDE_PX], np.float32, order="C")
    sky = sep.Background(raw, bw=128, bh=128)
    light = raw - sky.back()
    noise = max(float(sky.globalrms), 0.3)
    sep.set_extract_pixstack(max(light.size, sep.get_extract_pixstack()))
    # A star out of focus is a ring, which must not be split into several.
    stars = sep.extract(light, 2.5 * noise, minarea=5, deblend_nthresh=1, deblend_cont=1.0, clean=False)
    is_good = (stars["flag"] == 0) & (stars["peak"] + sky.globalback < 0.9 * saturation_adu)
    is_good &= (stars["flux"] > _MIN_SNR * noise * np.sqrt(stars["npix"])) & (stars["peak"] < 0.7 * stars["flux"])
    stars = np.sort(stars[is_good], order="flux")[-_STARS:]
    if len(stars) < _FEWEST_STARS:
        return None
    radii_px, _ = sep.flux_radius(light, stars["x"], stars["y"], 4 * stars["a"] + 2, 0.5, subpix=5)
    return float(2 * np.median(radii_px))
