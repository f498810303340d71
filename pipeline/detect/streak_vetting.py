"""The tests that tell a streak from a row of stars, a galaxy, a diffraction spike or a sensor's fault.

`vet_ridge` applies them in order. A streak is long enough, shows between the stars on its line, stands significantly
above both flanks, is as wide as the PSF, and is neither a bright star's spike nor its bleed trail. As in `streak_fit`,
`span` is a boolean mask of the steps along a strip that the ridge covers, and `span.sum()` is its length in pixels.
"""

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import gaussian_filter1d, maximum_filter1d

from pipeline.detect.peaks import Peaks
from pipeline.detect.scene import Scene
from pipeline.detect.sources import WING_RADIUS_EXPONENT, StarShape
from pipeline.detect.strip import FLANK_SIGMAS, AlignedStrip, ridge_height_noise
from skymodel.arrays import Array

# Anything shorter is hard to tell from a blend of stars, and is left to the search for movers.
MIN_LENGTH_FWHMS = 5.0
# The SNR of the whole streak must be high, because it is the best of very many lines and extents.
_MIN_SNR = 7.5
# Two or three faint stars side by side pass for a short streak, unless there is light enough to tell. So the shortest
# streak needs this SNR, and the need falls with this power of the length.
_MIN_SNR_WHEN_SHORTEST = 30.0
_SHORTNESS_EXPONENT = 1.3
# A line with less than this fraction of its length clear of stars is taken for a chance alignment of them.
_MIN_CLEAR_FRACTION = 0.4
# The width is compared with the PSF's. Cosmic rays and bad columns are narrower, and galaxies are wider.
_MIN_WIDTH_RATIO = 0.68
_MAX_WIDTH_RATIO = 1.75
# Below this SNR the measured width is too noisy to use, and the PSF's stands for it.
_MIN_SNR_FOR_WIDTH = 20
# Only a short ridge must be uniform. A longer one may be a tumbling object, whose brightness varies.
_MAX_UNIFORM_LENGTH_FWHMS = 20.0
# A spike comes from a star whose peak is this many times the ridge's height, and is this much brighter in the second
# quarter of its length than in the last.
_SPIKE_STAR_RATIO = 20
_SPIKE_FADE_RATIO = 1.6


@dataclass(frozen=True)
class Ridge:
    """The measurements of a ridge that has passed as a streak.

    Attributes:
        snr: The signal-to-noise ratio of its whole length that is clear of stars.
        width_sigma_px: The standard deviation of its Gaussian cross-section.
        height_adu: The mean peak height of that cross-section between the stars.
    """

    snr: float
    width_sigma_px: float
    height_adu: float


def vet_ridge(
    scene: Scene, shape: StarShape, stars: Peaks, strip: AlignedStrip, span: Array, pixel_noise: float
) -> Ridge | None:
    """Decide whether a ridge is a streak, and measure it if so.

    Args:
        scene: The frame, for its noise and its saturated pixels.
        shape: The stars' PSF.
        stars: The peaks that are shaped like stars.
        strip: The frame resampled along the ridge's centre line.
        span: Which steps of the strip the ridge covers, shape (n,).
        pixel_noise: The noise of one pixel near the ridge, in ADU.

    Returns:
        The ridge's measurements, or None if it fails any test.
    """
    sigma_px = shape.sigma_px
    length_px = span.sum()
    if length_px < MIN_LENGTH_FWHMS * shape.fwhm_px:
        return None

    ridge_noise = ridge_height_noise(pixel_noise, sigma_px)
    is_clear = _between_stars(strip, span, sigma_px, ridge_noise, stars)
    clear_length_px = is_clear.sum()
    if clear_length_px < _MIN_CLEAR_FRACTION * length_px:
        return None

    snr = _contrast(strip, is_clear, sigma_px, ridge_noise) * np.sqrt(clear_length_px) / ridge_noise
    shortness = MIN_LENGTH_FWHMS * (shape.fwhm_px + abs(shape.trail_px) / 2) / length_px
    required_snr = max(_MIN_SNR * length_px / clear_length_px, _MIN_SNR_WHEN_SHORTEST * shortness**_SHORTNESS_EXPONENT)
    if snr < required_snr:
        return None

    # Noise blurs a faint streak's width, but a line exactly along a row or column is allowed no such tolerance.
    width_px = _width_sigma_px(strip, span, sigma_px)
    is_oblique = strip.sine_of_double_angle * length_px > 4
    tolerance = 2.5 / max(snr, 1e-3) if is_oblique else 0.0
    # Resampling a slanted line adds a variance of a sixth of a pixel squared, which would hide a cosmic ray's track.
    own_width_px = np.sqrt(max(width_px**2 - 1 / 6, 0)) if is_oblique else width_px
    if own_width_px / sigma_px < _MIN_WIDTH_RATIO - tolerance or width_px / sigma_px > _MAX_WIDTH_RATIO + tolerance:
        return None

    heights = strip.ridge_heights(sigma_px)[span]
    level = float(np.median(heights))
    if not _is_uniform_or_long(heights, shape, ridge_noise):
        return None
    if _is_spike(strip, span, sigma_px, level, pixel_noise, stars):
        return None
    if _is_bleed_trail(scene, strip, span, sigma_px, level):
        return None

    width_px = width_px if snr > _MIN_SNR_FOR_WIDTH else sigma_px
    return Ridge(float(snr), width_px, float(np.mean(strip.ridge_heights(width_px)[is_clear])))


def _between_stars(strip: AlignedStrip, span: Array, sigma_px: float, ridge_noise: float, stars: Peaks) -> Array:
    """Return the steps of `span` that are clear of detected stars and of knots, which may be fainter stars.

    In a crowded field some line always threads several stars; a streak also shows between them.
    """
    smoothed = gaussian_filter1d(strip.ridge_heights(sigma_px), sigma_px)
    floor = max(float(np.percentile(smoothed[span], 30)), 0.0)
    # Smoothing averages 2 sqrt(pi) sigma steps, and a knot stands 2.7 times the remaining noise above the floor.
    knot_height = floor + 2.7 * ridge_noise / np.sqrt(2 * np.sqrt(np.pi) * sigma_px)

    stars_px = strip.from_frame_px(stars.positions_px)
    star_heights = stars.flux_adu / (2 * np.pi * sigma_px**2) / np.sqrt(2)  # their peaks, once smoothed likewise
    radii_px = sigma_px * 1.8 * stars.snr**WING_RADIUS_EXPONENT
    touches_line = (np.abs(stars_px.imag) < radii_px) & (star_heights > knot_height + floor)
    in_star = (np.abs(strip.along_px[:, None] - stars_px[touches_line]) < radii_px[touches_line]).any(axis=1)

    # A tumbling object has knots of its own, but then its floor is far above the noise, which raises this threshold.
    nearby_maximum = maximum_filter1d(smoothed, 2 * int(2 * sigma_px) + 1)
    in_knot = nearby_maximum > knot_height + floor**2 / ridge_noise
    return np.asarray(span & ~in_star & ~in_knot)


def _contrast(strip: AlignedStrip, span: Array, sigma_px: float, ridge_noise: float) -> float:
    """Measure how far the ridge stands above its higher flank, in ADU. The edge of a bright patch scores nothing."""

    def winsorised_mean(offset_px: float) -> float:
        """Average the heights, clipped about their median so that a few stars count for little."""
        heights = strip.ridge_heights(sigma_px, offset_px)[span]
        median = np.median(heights)
        return float(np.mean(np.clip(heights, median - 1.5 * ridge_noise, median + 1.5 * ridge_noise)))

    centre = winsorised_mean(0.0)
    left = winsorised_mean(-FLANK_SIGMAS * sigma_px)
    right = winsorised_mean(FLANK_SIGMAS * sigma_px)
    # A flank counts only by what exceeds its own standard error.
    flank_noise: float = ridge_noise / np.sqrt(span.sum())
    return centre - max(left - flank_noise, right - flank_noise, 0.0)


def _width_sigma_px(strip: AlignedStrip, span: Array, sigma_px: float) -> float:
    """Find the Gaussian width that best correlates with the ridge's median cross-section, by a grid search."""
    cross_section = np.median(strip.values[:, span], axis=1)
    widths_px = sigma_px * np.geomspace(0.3, 4, 80)
    templates = np.exp(-0.5 * (strip.across_px / widths_px[:, None]) ** 2)
    correlations = templates @ cross_section / np.linalg.norm(templates, axis=1)
    return float(widths_px[correlations.argmax()])


def _is_uniform_or_long(heights: Array, shape: StarShape, ridge_noise: float) -> bool:
    """Say whether a ridge is level along its length, or too long for that to be asked of it.

    A row of stars dips between them, and a galaxy fades from its middle; a short streak does neither.
    """
    if len(heights) > _MAX_UNIFORM_LENGTH_FWHMS * shape.fwhm_px:
        return True
    end_steps = int(2 * shape.sigma_px)  # where any streak falls off
    smoothed = gaussian_filter1d(heights, shape.sigma_px / 2)[end_steps : len(heights) - end_steps]
    low, high = np.percentile(smoothed, [5, 80])
    noise_allowance = 2.5 * ridge_noise / np.sqrt(np.sqrt(np.pi) * shape.sigma_px)
    return bool(high - low < 0.45 * high + noise_allowance)


def _is_spike(
    strip: AlignedStrip, span: Array, sigma_px: float, level: float, pixel_noise: float, stars: Peaks
) -> bool:
    """Say whether a ridge fades away from a very bright star in line with it, as spikes and bleeding columns do."""
    along_px = strip.along_px[span]
    heights = strip.ridge_heights(sigma_px)[span]
    stars_px = strip.from_frame_px(stars.positions_px)
    is_bright = stars.flux_adu / (2 * np.pi * sigma_px**2) > _SPIKE_STAR_RATIO * level
    is_in_line = (np.abs(stars_px.imag) < 2 * sigma_px) & (np.abs(stars_px.real) < 1.5 * np.ptp(along_px))

    # Poor charge transfer draws a short, faint tail along the row or column from every bright star.
    is_along_axis = strip.sine_of_double_angle < 0.2
    is_like_a_tail = is_along_axis and len(heights) < 100 * sigma_px and level < 10 * pixel_noise

    for star_along_px in stars_px.real[is_bright & is_in_line]:
        by_distance = heights[np.argsort(np.abs(along_px - star_along_px))]
        _, second_quarter, _, last_quarter = np.array_split(by_distance, 4)
        if np.median(second_quarter) > _SPIKE_FADE_RATIO * np.median(last_quarter) or is_like_a_tail:
            return True
    return False


def _is_bleed_trail(scene: Scene, strip: AlignedStrip, span: Array, sigma_px: float, level: float) -> bool:
    """Say whether a ridge is charge that spilled along a row or column from a saturated star.

    Such a ridge is itself saturated, and at one place the star bulges out on both sides of it.
    """
    centre_line_px = strip.origin_px + strip.along_px[span] * strip.direction
    # Flat-fielding smears the saturation level, so a short and very bright ridge counts as saturated too.
    is_short_and_bright = level > 300 * scene.noise and span.sum() < 40 * sigma_px
    is_saturated = scene.is_saturated(centre_line_px).mean() > 0.3 or is_short_and_bright
    is_oblique = strip.sine_of_double_angle > 0.25
    if is_oblique or not is_saturated:
        return False

    left = strip.ridge_heights(0.5, -3 * sigma_px)[span]
    right = strip.ridge_heights(0.5, 3 * sigma_px)[span]
    bulge = np.minimum(left, right)
    return bool(bulge.max() > max(3 * np.percentile(bulge, 20), 0.05 * level))
