"""The fit of a streak: from a rough line to its two ends, or to the finding that it is no streak.

The frame is resampled along the line (`strip`). The streak's extent and its centre line are then estimated in turn,
the result is vetted (`streak_vetting`), and each end is fitted as a step blurred by the PSF. The midpoint of the ends
is where the object was at mid-exposure.

Throughout, `span` is a boolean mask of the steps along a strip that the streak covers. A step is one pixel, so
`span.sum()` is the streak's length.
"""

import numpy as np
from scipy.ndimage import gaussian_filter1d
from scipy.optimize import least_squares
from scipy.special import ndtr

from pipeline.detect.peaks import MatchedFilterMap, Peaks
from pipeline.detect.sources import Detection, StarShape
from pipeline.detect.streak_vetting import MIN_LENGTH_FWHMS, vet_ridge
from pipeline.detect.strip import AlignedStrip, ridge_height_noise, strip_along
from skymodel.arrays import Array

# A longer extent gives a better direction, which lets the next round follow the streak further.
_REFINEMENT_ROUNDS = 3
# A streak may still grow in later rounds, so it is given up early only below this fraction of the minimum length.
_EARLY_LENGTH_FRACTION = 0.7
# Resampling widens a ridge a little. It keeps the stars' width, and so their aperture, within this fraction of it.
_SAME_WIDTH_FRACTION = 0.15
# The centre line moves by at most one PSF sigma in an iteration, so this also limits how far it can stray.
_CENTRE_LINE_ITERATIONS = 6
# The centroiding window is a little wider than the PSF, so that it still covers a ridge that is off centre.
_WINDOW_SIGMAS = 1.3
# A windowed centroid shows only part of the true offset, so each correction is scaled up.
_CENTROID_GAIN = 1.5
# Steps with a star beside them keep a little weight, so that the normal equations are never singular.
_STAR_STEP_WEIGHT = 1e-3
# Each star fitted together with an end adds two nonlinear parameters.
_MAX_STARS_AT_END = 3
# The formal error of an end takes the samples for independent, which resampled pixels are not.
_END_SIGMA_INFLATION = 1.25


def fit_streak(
    filtered: MatchedFilterMap, shape: StarShape, stars: Peaks, start_px: complex, end_px: complex
) -> Detection | None:
    """Fit a streak, starting from a segment that lies roughly along some part of it.

    Args:
        filtered: The frame with its measured noise.
        shape: The stars' PSF.
        stars: The peaks that are shaped like stars, which may lie on or beside the streak.
        start_px: One end of the rough segment, x + iy.
        end_px: The other end.

    Returns:
        The streak, flagged `leaves-frame` if an end is not seen; or None if there is no streak along the segment.
    """
    ends_px = follow_ridge(filtered, shape, start_px, end_px)
    return finish_streak(filtered, shape, stars, *ends_px) if ends_px else None


def follow_ridge(
    filtered: MatchedFilterMap, shape: StarShape, start_px: complex, end_px: complex
) -> tuple[complex, complex] | None:
    """Take the first step of `fit_streak`: return the ends of the ridge along a segment, or None if it is too short."""
    sigma_px = shape.sigma_px
    pixel_noise = float(filtered.scene.noise_at((start_px + end_px) / 2)) * filtered.noise_excess
    ridge_noise = ridge_height_noise(pixel_noise, sigma_px)

    # Find the extent along the line, then the line through that extent, and repeat.
    for _ in range(_REFINEMENT_ROUNDS):
        strip = strip_along(filtered.scene.residual, start_px, end_px, sigma_px)
        span = np.abs(strip.along_px) <= abs(end_px - start_px) / 2
        if span.sum() < 4:
            return None
        span = _find_extent(strip.ridge_heights(sigma_px), span, ridge_noise)
        if span.sum() < _EARLY_LENGTH_FRACTION * MIN_LENGTH_FWHMS * shape.fwhm_px:
            return None
        start_px, end_px = fit_centre_line(strip, span, sigma_px, ridge_noise)
    return start_px, end_px


def finish_streak(
    filtered: MatchedFilterMap, shape: StarShape, stars: Peaks, start_px: complex, end_px: complex
) -> Detection | None:
    """Take the second step of `fit_streak`: vet the ridge that `follow_ridge` gave, and fit its ends."""
    image = filtered.scene.residual
    sigma_px = shape.sigma_px
    pixel_noise = float(filtered.scene.noise_at((start_px + end_px) / 2)) * filtered.noise_excess
    strip = strip_along(image, start_px, end_px, sigma_px)
    span = np.abs(strip.along_px) <= abs(end_px - start_px) / 2
    ridge = vet_ridge(filtered.scene, shape, stars, strip, span, pixel_noise)
    if ridge is None:
        return None

    width_px = ridge.width_sigma_px
    first_px, first_sigma_px = _fit_end(strip, span, -1, width_px, pixel_noise, stars)
    last_px, last_sigma_px = _fit_end(strip, span, 1, width_px, pixel_noise, stars)
    trail_px = last_px - first_px

    # Without an end, the object may have been anywhere along the line at mid-exposure.
    leaves_frame = not np.isfinite(first_sigma_px + last_sigma_px)
    along_sigma_px = abs(trail_px) / 2 if leaves_frame else np.hypot(first_sigma_px, last_sigma_px) / 2
    across_sigma_px = width_px * np.sqrt(2) / ridge.snr

    # Knots lift the mean height above the median. They may be the object's own glints or stars behind it, so half
    # of their light counts as an error of the flux.
    heights = strip.ridge_heights(1.5 * width_px)[span]
    knot_fraction = abs(1 - float(np.median(heights)) / max(float(heights.mean()), 1e-12))

    return Detection(
        kind="streak",
        position_px=(first_px + last_px) / 2,
        sigma_px=float(np.hypot(along_sigma_px, across_sigma_px) / np.sqrt(2)),
        snr=float(ridge.snr),
        flux_adu=ridge.height_adu * np.sqrt(2 * np.pi) * width_px * abs(trail_px),
        width_sigma_px=width_px if abs(width_px / sigma_px - 1) > _SAME_WIDTH_FRACTION else sigma_px,
        trail_px=trail_px,
        flux_relative_sigma=knot_fraction / 2,
        flags=("leaves-frame",) if leaves_frame else (),
    )


def _find_extent(heights: Array, span: Array, ridge_noise: float) -> Array:
    """Find the run of steps, through the brightest part of `span`, over which a ridge is likelier than none.

    This is a cumulative-sum (CUSUM) search for two change points. In Gaussian noise, the log-likelihood ratio of a
    ridge against empty sky grows at each step in proportion to the height less half the ridge's level. Its cumulative
    sum therefore has a minimum where the streak begins and a maximum where it ends.
    """
    clipped_mean = float(np.mean(np.clip(heights[span], -3 * ridge_noise, 3 * ridge_noise)))
    level = max(float(np.median(heights[span])), clipped_mean, 0.1 * ridge_noise)
    # A tumbling object fades far below half its usual level and is still there, so a bright ridge gets a lower bar.
    threshold = min(level / 2, max(1.5 * ridge_noise, 0.12 * level))

    # Each step's score is clipped, so that one bright star cannot carry the run across a gap.
    scores = np.clip(heights - threshold, -threshold - 2 * ridge_noise, threshold + 2 * ridge_noise)
    cumulative = np.concatenate([[0], np.cumsum(scores)])

    span_steps = np.flatnonzero(span)
    smoothed_scores = gaussian_filter1d(np.diff(cumulative), len(span_steps) / 8)
    seed = int(span_steps[smoothed_scores[span].argmax()])
    first = int(cumulative[: seed + 1].argmin())
    stop = seed + 1 + int(cumulative[seed + 1 :].argmax())
    steps = np.arange(len(heights))
    return np.asarray((steps >= first) & (steps < stop))


def fit_centre_line(strip: AlignedStrip, span: Array, sigma_px: float, ridge_noise: float) -> tuple[complex, complex]:
    """Fit a straight line to the ridge's windowed centroids, and return its ends in the frame.

    Each iteration measures the ridge's offset from the line at every step, and corrects the line's intercept and slope
    by weighted least squares.
    """
    along_px = strip.along_px[span]
    values = strip.values[:, span]

    # A step with a pixel far brighter than the ridge and the noise allow has a star in it.
    level = max(float(np.median(strip.ridge_heights(sigma_px)[span])), 0.2 * ridge_noise)
    star_threshold = 2.5 * level + 4 * ridge_noise * np.sqrt(np.sqrt(np.pi) * sigma_px)
    is_free_of_stars = np.abs(values).max(axis=0) < star_threshold
    weights = np.where(is_free_of_stars, 1.0, _STAR_STEP_WEIGHT)

    design = np.column_stack([np.ones(len(along_px)), (along_px - along_px.mean()) / np.ptp(along_px)])
    coefficients_px = np.zeros(2)
    for _ in range(_CENTRE_LINE_ITERATIONS):
        offset_px = strip.across_px[:, None] - design @ coefficients_px
        windowed = np.exp(-0.5 * (offset_px / (_WINDOW_SIGMAS * sigma_px)) ** 2) * values * weights
        flux_per_step = max(float(windowed.sum() / weights.sum()), 1e-12)
        right_side = design.T @ (windowed * offset_px).sum(axis=0) / flux_per_step
        correction_px = np.linalg.solve(design.T * weights @ design, right_side)
        coefficients_px += np.clip(_CENTROID_GAIN * correction_px, -sigma_px, sigma_px)

    across_px = design @ coefficients_px
    return strip.to_frame_px(along_px[0], across_px[0]), strip.to_frame_px(along_px[-1], across_px[-1])


def _fit_end(
    strip: AlignedStrip, span: Array, side: int, sigma_px: float, pixel_noise: float, stars: Peaks
) -> tuple[complex, float]:
    """Fit one end of a streak as a blurred step, together with any stars that touch it.

    With u outward along the streak, v across it and Phi the normal distribution function, the model is

        height * Phi((u_end - u) / sigma) * exp(-(v - v_end)^2 / (2 sigma^2))

    plus a round Gaussian for each star. The heights are linear parameters, and are solved for inside the residual
    function (variable projection), which leaves only positions to the nonlinear fit.

    Args:
        strip: The frame along the streak's centre line.
        span: The steps that the streak covers.
        side: -1 for the end at the start of the strip, and 1 for the other.
        sigma_px: The streak's Gaussian width.
        pixel_noise: The noise of one pixel, in ADU.
        stars: The peaks that are shaped like stars.

    Returns:
        The end's position in the frame, and its one-sigma error along the streak in pixels. The error is infinite if
        the streak runs too near to the end of the strip for an end to be seen.
    """
    outermost = -1 if side > 0 else 0
    rough_end_px = float(strip.along_px[span][outermost])
    level = max(float(np.median(strip.ridge_heights(sigma_px)[span])), 1e-12)
    # A faint end wanders like a random walk, over the length that the ridge needs to show above the noise.
    fade_px = 6 * pixel_noise**2 / (np.sqrt(np.pi) * sigma_px * level**2)
    room_beyond_px = side * (strip.along_px[outermost] - rough_end_px)
    if room_beyond_px < 2 * sigma_px + 3 * fade_px:
        return strip.to_frame_px(rough_end_px), np.inf

    # Cut out the pixels around the end, never past the streak's middle, in the coordinates u + iv.
    outward_px = side * (strip.along_px - rough_end_px)
    inner_limit_px = min(12 * sigma_px + 4 * fade_px, span.sum() / 2)
    outer_limit_px = 6 * sigma_px + 4 * fade_px
    in_cutout = (outward_px > -inner_limit_px) & (outward_px < outer_limit_px)
    grid_px = outward_px[in_cutout] + 1j * strip.across_px[:, None]
    values = strip.values[:, in_cutout].ravel()

    stars_px = (stars.positions_px - strip.to_frame_px(rough_end_px)) / strip.direction
    stars_px = side * stars_px.real + 1j * stars_px.imag
    touches_cutout = np.abs(stars_px + 3 * sigma_px) < 11 * sigma_px
    touching_px = stars_px[touches_cutout][:_MAX_STARS_AT_END]

    def residuals(parameters: Array) -> Array:
        end_px, across_px, *star_coordinates = parameters
        blurred_step = ndtr((end_px - grid_px.real) / sigma_px)
        cross_section = np.exp(-0.5 * ((grid_px.imag - across_px) / sigma_px) ** 2)
        components = [blurred_step * cross_section]
        for star_px in np.array(star_coordinates).view(complex):
            components.append(np.exp(-0.5 * (np.abs(grid_px - star_px) / sigma_px) ** 2))
        design = np.reshape(components, (len(components), -1)).T
        heights = np.linalg.lstsq(design, values, rcond=None)[0]
        return np.asarray(values - design @ heights)

    # The end may move far along the streak; every other coordinate stays within a PSF sigma of where it starts.
    initial = np.concatenate([[-sigma_px / 2, 0.0], touching_px.view(float)])
    max_move_px = np.array([8 * sigma_px + fade_px] + [sigma_px] * (len(initial) - 1))
    bounds = (initial - max_move_px, initial + max_move_px)
    fit = least_squares(residuals, initial, bounds=bounds, max_nfev=30, xtol=1e-3, x_scale=sigma_px)
    end_px, across_px = fit.x[:2]

    scatter = max(pixel_noise, float(np.sqrt(np.mean(fit.fun**2))))
    unit_covariance = np.linalg.pinv(fit.jac.T @ fit.jac)
    end_sigma_px = _END_SIGMA_INFLATION * scatter * np.sqrt(unit_covariance[0, 0])
    # Across the streak, the end is put halfway between this local fit and the centre line of the whole.
    position_px = strip.to_frame_px(rough_end_px + side * end_px, across_px / 2)
    return position_px, float(np.hypot(end_sigma_px, fade_px))
