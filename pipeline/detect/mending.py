"""What must be put right in a frame's pixels before its sky is measured: borders that see no sky, and clipped noise."""

import numpy as np
from scipy.special import ndtr, ndtri

from pipeline.frames.frame import FrameInfo
from skymodel.arrays import Array, robust_sigma

# A dark border is looked for in this many lines from each edge, at about this many pixels of each.
_BORDER_LINES = 64
_BORDER_SAMPLES = 32
# It ends in a step of this many times a pixel's noise within two lines, as vignetting never does.
_BORDER_STEP_SIGMAS = 3.0
# The noise counts as clipped if this share of the sky's pixels lie at the lowest value.
_MIN_CLIPPED_FRACTION = 0.05
_MAX_CLIPPED_FRACTION = 0.95


def sky_pixels(calibrated: Array, info: FrameInfo) -> Array:
    """Return the pixels with NaN wherever they saw no sky, or the same array if all of them did.

    Args:
        calibrated: The frame, shape (height, width). It is not changed.
        info: Its header, which may say which part of the sensor is lit.
    """
    pixels = _without_padding(calibrated)
    height, width = pixels.shape
    left, top, right, bottom = info.lit_section_px or (0, 0, width, height)

    # Many headers say nothing of their overscan, or only of a part of it.
    section = pixels[top:bottom, left:right]
    top += _dark_lines(section)
    bottom -= _dark_lines(section[::-1])
    left += _dark_lines(section.T)
    right -= _dark_lines(section.T[::-1])
    if (left, top, right, bottom) == (0, 0, width, height):
        return pixels
    lit = np.full(pixels.shape, np.nan, np.float32)
    lit[top:bottom, left:right] = pixels[top:bottom, left:right]
    return lit


def unclipped(pixels: Array) -> Array:
    """Give back the lower half of the noise to a frame that was cut off at its sky, or return the same array.

    Some programs subtract the sky and set what is negative to zero. Such noise looks far smaller than its peaks are.
    Each pixel at the floor is therefore drawn afresh from the missing tail of the normal distribution.
    """
    rows = pixels[:: len(pixels) // 16 + 1]
    floor = np.fmin.reduce(rows, axis=None)
    is_floor = rows == floor
    if is_floor.mean() < _MIN_CLIPPED_FRACTION:
        return pixels

    # Clipped noise lies scattered among the other pixels, while padding and a noiseless sky lie together.
    above = rows > floor
    beside_sky = is_floor[:, 4:][above[:, :-4]]
    fraction = float(beside_sky.mean()) if len(beside_sky) > 100 else 0.0
    if not max(_MIN_CLIPPED_FRACTION, 0.6 * is_floor.mean()) < fraction < _MAX_CLIPPED_FRACTION:
        return pixels

    # The floor is `edge` sigmas above the sky's level. The median of the rest then gives the sigma.
    edge = ndtri(fraction)
    sigma_adu = (np.median(rows[above]) - floor) / (ndtri((1 + fraction) / 2) - edge)
    is_clipped = pixels == floor
    quantiles = np.random.default_rng(0).uniform(1e-6, ndtr(edge), np.count_nonzero(is_clipped))
    restored = pixels.copy()
    restored[is_clipped] = floor + sigma_adu * (ndtri(quantiles) - edge)
    return restored


def _without_padding(pixels: Array) -> Array:
    """Turn padding into NaN, or return the same array if there is none.

    Programs that align or crop frames fill the gaps with zeros, which are far below any sky.
    """
    sample = pixels[:: len(pixels) // 60 + 1, :: pixels.shape[1] // 60 + 1]
    nonzero = sample[np.isfinite(sample) & (sample != 0)]
    has_few_zeros = (sample == 0).mean() < 0.005
    # Where the sky itself is near zero, a zero is a true value.
    if has_few_zeros or len(nonzero) < 100 or np.median(nonzero) < 5 * robust_sigma(nonzero):
        return pixels
    return np.where(pixels == 0, np.float32(np.nan), pixels)


def _dark_lines(pixels: Array) -> int:
    """Count the first rows of `pixels` that are a border: all of them well below the sky, up to a sharp step."""
    # An even stride keeps to one colour of a mosaic in each row, and rows are compared two apart.
    stride = 2 * (pixels.shape[1] // (2 * _BORDER_SAMPLES) + 1)
    sample = np.sort(pixels[: min(_BORDER_LINES, len(pixels) // 4), ::stride], axis=1)
    levels = sample[:, sample.shape[1] // 2]
    if len(levels) < 8 or not np.isfinite(levels).all():
        return 0
    # The gap between two low quantiles is untouched by stars. Those of 16 % and 50 % are one sigma apart.
    noise = np.mean((levels - sample[:, sample.shape[1] // 6])[-4:])
    rises = levels[2:] - np.maximum.accumulate(levels)[:-2]
    # What follows the step must stay up, unlike a bright row or a streak.
    lasting = np.minimum.accumulate(levels[::-1])[::-1][2:] - np.maximum.accumulate(levels)[:-2]
    steps = np.flatnonzero((np.minimum(rises, lasting)[:-4] > _BORDER_STEP_SIGMAS * noise) & (noise > 0))
    return int(steps[-1]) + 2 if len(steps) else 0
