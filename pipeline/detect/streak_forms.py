"""Bright streaks that are not one plain line: wide, saturated or defocused ones, close pairs, and blinking ones.

`fit_streaks` looks at a rough line's cross-section and at its length, and chooses how `streak_fit` is to be applied. A
faint line shows none of this above its noise, and is fitted as a plain one.
"""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

import numpy as np
from scipy.ndimage import gaussian_filter1d
from scipy.signal import find_peaks, peak_widths

from pipeline.detect.dashes import fit_dashes
from pipeline.detect.peaks import MatchedFilterMap, Peaks
from pipeline.detect.sources import Detection, StarShape, distance_to_segments_px
from pipeline.detect.streak_fit import finish_streak, fit_streak, follow_ridge
from pipeline.detect.strip import AlignedStrip, strip_along
from skymodel.arrays import Array
from skymodel.constants import FWHM_PER_SIGMA

# A ridge counts as bright from this many times a pixel's noise.
_BRIGHT_SIGMAS = 3.0
# The cross-section is taken on a strip for a PSF this many times the stars', at no more than this many steps.
_SURVEY_WIDTH_RATIO = 4.0
_SURVEY_STEPS = 64
# Two ridges are apart if the lower stands this part of its height above the dip between them, and is this part of the
# higher. A defocused line has a shallower dip, and the rings of a bright one are fainter.
_MIN_DIP_FRACTION = 0.25
_MIN_NEIGHBOUR_FRACTION = 0.1
# Further apart than this, they do not disturb each other's fits.
_NEIGHBOUR_SIGMAS = 9.0
# From this ratio to the stars' width, a ridge is fitted with its own.
_WIDE_RATIO = 1.4
# A galaxy is wide too, so a wide ridge must be this many of its own widths long, and end as abruptly as it is wide.
_MIN_WIDE_LENGTH_FWHMS = 10.0
_MIN_END_FRACTION = 0.5


def fit_streaks(
    filtered: MatchedFilterMap, shape: StarShape, stars: Peaks, start_px: complex, end_px: complex
) -> list[Detection]:
    """Fit whatever streaks lie along a rough segment. The arguments are those of `fit_streak`."""
    scene = filtered.scene
    pixel_noise = float(scene.noise_at((start_px + end_px) / 2)) * filtered.noise_excess
    ends_px = follow_ridge(filtered, shape, start_px, end_px)
    if ends_px is None:
        return []

    across_px, section_adu = _cross_section(scene.residual, *ends_px, _SURVEY_WIDTH_RATIO * shape.sigma_px)
    offsets_px, widths_px = _ridges(across_px, section_adu, shape.sigma_px, _BRIGHT_SIGMAS * pixel_noise)
    if len(offsets_px) > 1:
        return _fit_side_by_side(filtered, shape, stars, ends_px, offsets_px)
    if len(offsets_px) == 1 and widths_px[0] > _WIDE_RATIO * shape.sigma_px:
        wide = _fit_wide(filtered, replace(shape, sigma_px=float(widths_px[0])), stars, ends_px, offsets_px[0])
        if wide:
            return [wide]
    streak = fit_dashes(filtered, shape, *ends_px) or finish_streak(filtered, shape, stars, *ends_px)
    return [streak] if streak else []


def _cross_section(image: Array, start_px: complex, end_px: complex, sigma_px: float) -> tuple[Array, Array]:
    """The offsets across a segment, and the median along it of the light at each."""
    strip = strip_along(image, start_px, end_px, sigma_px, steps=_SURVEY_STEPS)
    return strip.across_px, np.median(strip.values, axis=1) if strip.values.size else np.zeros(len(strip.across_px))


def _ridges(across_px: Array, section_adu: Array, sigma_px: float, min_height_adu: float) -> tuple[Array, Array]:
    """The offset and the Gaussian width of each bright ridge near the middle of a cross-section, the highest first."""
    # A slight tilt breaks the tie between the two horns of a defocused line.
    section_adu = section_adu * (1 + 1e-9 * across_px)
    peaks, found = find_peaks(section_adu, height=min_height_adu, prominence=min_height_adu)
    heights_adu = found["peak_heights"]
    is_ridge = found["prominences"] > _MIN_DIP_FRACTION * heights_adu
    is_ridge &= np.abs(across_px[peaks]) < _NEIGHBOUR_SIGMAS * sigma_px
    is_ridge &= heights_adu > _MIN_NEIGHBOUR_FRACTION * heights_adu[is_ridge].max(initial=0)
    peaks = peaks[is_ridge][np.argsort(-heights_adu[is_ridge])]
    fwhms_px, _, lefts, rights = peak_widths(section_adu, peaks)
    middles = (lefts + rights) / 2
    if len(peaks) > 1:
        # The half-heights of neighbours run together, so each is placed by a parabola through its top.
        before, top, after = section_adu[peaks + np.array([[-1], [0], [1]])]
        middles = peaks + (before - after) / (2 * (before - 2 * top + after))
    return across_px[0] + middles, fwhms_px / FWHM_PER_SIGMA


def _shifted(ends_px: tuple[complex, complex], offset_px: float) -> tuple[complex, complex]:
    start_px, end_px = ends_px
    shift_px = 1j * offset_px * (end_px - start_px) / abs(end_px - start_px)
    return start_px + shift_px, end_px + shift_px


def _without_knots(stars: Peaks, ends_px: tuple[complex, complex], reach_px: float, height_adu: float) -> Peaks:
    """Drop the supposed stars that are only a broad ridge's own light, being on it and no brighter than it."""
    start_px, end_px = ends_px
    distances_px = distance_to_segments_px(stars.positions_px, (start_px + end_px) / 2, end_px - start_px)
    return stars[(distances_px > reach_px) | (stars.flux_adu > 1.5 * height_adu)]


def _ridge_flux_adu(filtered: MatchedFilterMap, ends_px: tuple[complex, complex]) -> float:
    """What the filter for a point reads on a ridge."""
    return float(np.median(filtered.flux_at(np.linspace(*ends_px, _SURVEY_STEPS))))


def _fit_wide(
    filtered: MatchedFilterMap, own_shape: StarShape, stars: Peaks, ends_px: tuple[complex, complex], offset_px: float
) -> Detection | None:
    """Fit a ridge with its own width, as that of an object that is saturated, out of focus or resolved."""
    followed_px = follow_ridge(filtered, own_shape, *_shifted(ends_px, offset_px))
    if followed_px is None or abs(followed_px[1] - followed_px[0]) < _MIN_WIDE_LENGTH_FWHMS * own_shape.fwhm_px:
        return None
    stars = _without_knots(stars, followed_px, 3 * own_shape.sigma_px, _ridge_flux_adu(filtered, followed_px))
    streak = finish_streak(filtered, own_shape, stars, *followed_px)
    if streak is None:
        return None

    # A galaxy or a nebula's filament fades toward its ends, and a streak is still bright just inside them.
    inside = 0.5 - 3 * own_shape.sigma_px / abs(streak.trail_px)
    near_ends_adu = filtered.flux_at(streak.position_px + np.array([-inside, inside]) * streak.trail_px)
    return streak if near_ends_adu.min() > _MIN_END_FRACTION * _ridge_flux_adu(filtered, followed_px) else None


def _fit_side_by_side(
    filtered: MatchedFilterMap, shape: StarShape, stars: Peaks, ends_px: tuple[complex, complex], offsets_px: Array
) -> list[Detection]:
    """Fit each of some parallel ridges, with the others taken out of the frame. All are flagged `blended`."""
    image = filtered.scene.residual
    # The line was drawn to the ridges' common light, and where one is longer it is tilted. The brightest sets it right.
    ends_px, offsets_px = _realigned(image, shape, ends_px, offsets_px)
    strip = strip_along(image, *ends_px, _SURVEY_WIDTH_RATIO * shape.sigma_px)
    profiles = np.exp(-0.5 * ((strip.across_px[:, None] - offsets_px) / shape.sigma_px) ** 2)
    heights_adu = gaussian_filter1d(np.linalg.lstsq(profiles, strip.values)[0], 0.5, axis=1)

    streaks = []
    for index, offset_px in enumerate(offsets_px):
        own_px = _shifted(ends_px, offset_px)
        is_other = np.arange(len(offsets_px)) != index
        own_stars = _without_knots(stars, own_px, _NEIGHBOUR_SIGMAS * shape.sigma_px, _ridge_flux_adu(filtered, own_px))
        with _ridges_subtracted(image, strip, offsets_px[is_other], heights_adu[is_other], shape.sigma_px):
            streak = fit_streak(filtered, shape, own_stars, *own_px)
        if streak:
            streaks.append(replace(streak, flags=(*streak.flags, "blended")))
    return streaks


def _realigned(
    image: Array, shape: StarShape, ends_px: tuple[complex, complex], offsets_px: Array
) -> tuple[tuple[complex, complex], Array]:
    """Turn a line to the direction in which its cross-section is sharpest, and find the ridges' offsets again."""
    start_px, end_px = ends_px
    tilts = [_shifted(ends_px, tilt_px)[0] - start_px for tilt_px in shape.sigma_px * np.linspace(-3, 3, 25)]
    lines_px = [(start_px + tilt_px, end_px - tilt_px) for tilt_px in tilts]
    sections = [_cross_section(image, *line_px, _SURVEY_WIDTH_RATIO * shape.sigma_px) for line_px in lines_px]
    best = int(np.argmax([np.sum(np.diff(section_adu) ** 2) for _, section_adu in sections]))
    found_px, _ = _ridges(*sections[best], shape.sigma_px, _MIN_NEIGHBOUR_FRACTION * sections[best][1].max())
    return (lines_px[best], found_px) if len(found_px) > 1 else (ends_px, offsets_px)


@contextmanager
def _ridges_subtracted(
    image: Array, strip: AlignedStrip, offsets_px: Array, heights_adu: Array, sigma_px: float
) -> Iterator[None]:
    """Take Gaussian ridges out of the image for a while. Their heights along the strip have shape (ridges, steps)."""
    reach_px = math.ceil(np.abs(offsets_px).max() + 4 * sigma_px)
    along_px = np.arange(strip.along_px[0], strip.along_px[-1], 0.5)
    band_px = strip.origin_px + (along_px + 1j * np.arange(-reach_px, reach_px, 0.5)[:, None]) * strip.direction
    pixels_px = np.unique(np.round(band_px))
    is_inside = (pixels_px.real >= 0) & (pixels_px.real < image.shape[1])
    pixels_px = pixels_px[is_inside & (pixels_px.imag >= 0) & (pixels_px.imag < len(image))]
    indices = (pixels_px.imag.astype(int), pixels_px.real.astype(int))

    in_strip_px = strip.from_frame_px(pixels_px)
    original_adu = image[indices]
    for offset_px, own_adu in zip(offsets_px, heights_adu, strict=True):
        profile = np.exp(-0.5 * ((in_strip_px.imag - offset_px) / sigma_px) ** 2)
        image[indices] -= np.interp(in_strip_px.real, strip.along_px, own_adu) * profile
    try:
        yield
    finally:
        image[indices] = original_adu
