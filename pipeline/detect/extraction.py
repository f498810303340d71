"""Source extraction for a whole frame. The shape of its stars decides which searches are run.

- Among round stars, the matched filter's peaks are the sources, and the frame is searched for streaks.
- Among slightly trailed stars, the sources are fitted as trails, and the frame is searched for streaks.
- Among long trails, the telescope was following something. The frame is searched for point sources, and for streaks
  only if there is a sign of one.
"""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from pipeline.detect.peaks import MatchedFilterMap, Peaks, matched_filter, measure_peaks, peak_positions
from pipeline.detect.scene import Scene
from pipeline.detect.sources import Detection, Sources, StarShape, as_xy
from pipeline.detect.star_shape import consensus_shape, find_star_shape
from pipeline.detect.streaks import find_streaks, lies_on
from pipeline.detect.tracked_points import point_candidates, points_among_trails
from pipeline.detect.trail_model import fit_trails, subtract_trails
from pipeline.detect.trailed_stars import find_trailed_stars, one_peak_per_trail
from skymodel.arrays import Array

# Fitting long trails is costly, and this many are enough for a plate solution and a zero point.
_MAX_STARS_FOR_SOLVING = 40
# Among short trails a faint mover may be any of the sources, so many more are kept.
_MAX_STARS_FOR_LINKING = 600
# This bounds the number of elongated peaks that get a fit with a free shape.
_MAX_SHORT_STREAKS = 40
# Trails within this angle, about 3.4 degrees, count as parallel.
_PARALLEL_RAD = 0.06
# So many parallel streaks are likelier to be stars than satellites, unless round stars outnumber them.
_MIN_PARALLEL_STREAKS = 3
# The last frame's shape is checked on this many trails, of which the quorum must agree.
_SHAPE_CHECK_STARS = 6
_SHAPE_CHECK_QUORUM = 4
# A peak is starlike if its ellipticity is within this of the stars', on a scale where a ridge has 1.
_MAX_STARLIKE_ELLIPTICITY = 0.5
# A peak that is this bright, and this much larger than a star, is tested for lying on a broad streak.
_MIN_BROAD_RIDGE_SNR = 10.0
_MIN_BROAD_RIDGE_SIZE = 1.3
_RING_RADII_SIGMAS = (6, 14)
_RING_SAMPLES = 32


@dataclass(frozen=True)
class Extraction:
    """Everything that was detected in one frame.

    Attributes:
        filtered: The frame, filtered for point sources.
        shape: The stars' PSF and trail.
        sources: The stars, and with them anything moving that looks like one.
        detections: The points and streaks, which are not shaped like the stars.
    """

    filtered: MatchedFilterMap
    shape: StarShape
    sources: Sources
    detections: list[Detection]


def extract_sources(scene: Scene, last_shape: StarShape | None = None) -> Extraction:
    """Find the stars, points and streaks in a frame.

    Args:
        scene: The sky-subtracted frame.
        last_shape: The stars' shape in the frame before. If they were long trails and it still fits them, it saves
            the search for their shape.
    """
    if last_shape and last_shape.has_long_trails:
        filtered = matched_filter(scene, last_shape.sigma_px)
        positions_px, snr = peak_positions(filtered)
        refitted = _refit_shape(scene, last_shape, positions_px)
        if refitted:
            return _extract_among_long_trails(filtered, refitted, positions_px, snr)

    shape = find_star_shape(scene)
    if shape.is_trailed:
        return _extract_among_trails(matched_filter(scene, shape.sigma_px), shape)

    extraction = _extract_among_round_stars(matched_filter(scene, shape.sigma_px), shape)
    streak_shape = _shape_of_parallel_streaks(extraction)
    if streak_shape:
        return _extract_among_trails(matched_filter(scene, streak_shape.sigma_px), streak_shape)
    return extraction


def _refit_shape(scene: Scene, last: StarShape, positions_px: Array) -> StarShape | None:
    """Fit a few of the highest peaks, starting from the last frame's shape. Return None if it no longer holds."""
    unsaturated_px = positions_px[~scene.is_saturated(positions_px)]
    stars_px = one_peak_per_trail(unsaturated_px, last, _SHAPE_CHECK_STARS)
    shape = consensus_shape(scene, stars_px, last.sigma_px, last.trail_px, quorum=_SHAPE_CHECK_QUORUM)
    if shape is None or not shape.has_long_trails:
        return None
    # The frame has been filtered with the last width, which must still be nearly right.
    return shape if abs(shape.sigma_px / last.sigma_px - 1) < 0.1 else None


def _shape_of_parallel_streaks(extraction: Extraction) -> StarShape | None:
    """Return the stars' true shape if the streaks are really stars, and otherwise None.

    Trails so long that they run off the frame have no vote on the shape, and come out as parallel streaks.
    """
    largest_group: list[Detection] = []
    for reference in extraction.detections:
        group = [streak for streak in extraction.detections if _is_parallel(streak.trail_px, reference.trail_px)]
        if len(group) > len(largest_group):
            largest_group = group

    bright_round_stars = np.count_nonzero(extraction.sources.snr > 15)
    if len(largest_group) < _MIN_PARALLEL_STREAKS or len(largest_group) <= bright_round_stars:
        return None
    longest = max(largest_group, key=lambda streak: abs(streak.trail_px))
    return StarShape(longest.width_sigma_px, longest.trail_px)


def _extract_among_round_stars(filtered: MatchedFilterMap, shape: StarShape) -> Extraction:
    peaks, is_starlike, streaks = _peaks_and_streaks(filtered, shape)
    is_clear = _clear_of(streaks, peaks.positions_px)
    sources = _recentred_sources(filtered, shape, peaks[is_clear], ~is_starlike[is_clear])
    return Extraction(filtered, shape, sources, streaks)


def _extract_among_trails(filtered: MatchedFilterMap, shape: StarShape) -> Extraction:
    if shape.has_long_trails:
        return _extract_among_long_trails(filtered, shape, *peak_positions(filtered))
    stars = find_trailed_stars(filtered, shape, np.zeros(0, complex), _MAX_STARS_FOR_LINKING)
    _, _, streaks = _peaks_and_streaks(filtered, shape)
    return Extraction(filtered, shape, stars[_clear_of(streaks, stars.positions_px)], streaks)


def _extract_among_long_trails(
    filtered: MatchedFilterMap, shape: StarShape, positions_px: Array, snr: Array
) -> Extraction:
    """Find the obvious points, fit the stars without them, and then find all points without the stars."""
    # Centroiding can raise a peak's SNR a little above that of its pixel.
    could_be_certain = snr > filtered.certain_snr - 0.7
    first_pass = point_candidates(filtered, shape, positions_px[could_be_certain], snr[could_be_certain])
    is_strong = first_pass.peaks.snr > 6
    strong_px = first_pass.peaks.positions_px[is_strong]
    strong_adu = first_pass.net_flux_adu[is_strong]

    # The points are out of the image while the stars are fitted, or they would pull on trails nearby.
    with subtract_trails(filtered.scene.residual, strong_px, strong_adu, shape.sigma_px, 0j):
        stars = find_trailed_stars(filtered, shape, strong_px, _MAX_STARS_FOR_SOLVING)
    points = points_among_trails(filtered, shape, stars, first_pass)

    streaks = []
    if _has_crossing_ridge(filtered, shape, positions_px, snr):
        streaks = _streaks_among_trails(filtered, shape, stars)
    points = [point for point in points if _clear_of(streaks, np.array([point.position_px]))[0]]
    return Extraction(filtered, shape, stars, points + streaks)


def _has_crossing_ridge(filtered: MatchedFilterMap, shape: StarShape, positions_px: Array, snr: Array) -> bool:
    """Say whether several peaks are elongated in one direction that is not the stars', a cheap sign of a streak."""
    positions_px = positions_px[snr > 7]
    # Most peaks lie on star trails, which the flux ahead and behind shows more cheaply than their moments do.
    shoulders_px = positions_px[:, None] + np.array([-3, 3]) * shape.sigma_px * np.exp(1j * np.angle(shape.trail_px))
    falls_off = filtered.flux_at(shoulders_px).max(axis=1) < 0.6 * filtered.flux_at(positions_px)
    peaks = measure_peaks(filtered, positions_px[falls_off][:300])

    # An ellipticity turns at twice the angle of the long axis, as the square of the trail vector does.
    ridge_ellipticities = peaks.ellipticity[(np.abs(peaks.ellipticity) > 0.6) & ~peaks.is_too_sharp]
    angle_to_trails_rad = np.angle(ridge_ellipticities / shape.trail_px**2) / 2
    crossing_rad = angle_to_trails_rad[np.abs(angle_to_trails_rad) > 0.3]
    if not len(crossing_rad):
        return False
    are_aligned = np.abs(np.sin(crossing_rad[:, None] - crossing_rad)) < 0.12
    return bool(are_aligned.sum(axis=1).max() >= 5)


def _streaks_among_trails(filtered: MatchedFilterMap, shape: StarShape, stars: Sources) -> list[Detection]:
    """Search for streaks with the star trails subtracted. One that is parallel to them is taken for a star."""
    # The trail filter also responds to a streak. Those false stars are elongated the streak's way, and are left in.
    midpoints = measure_peaks(filtered, stars.positions_px)
    stars = stars[np.abs(np.angle(midpoints.ellipticity / shape.trail_px**2)) < 0.5]
    no_round_stars = midpoints[np.zeros(0, int)]
    with subtract_trails(filtered.scene.residual, stars.positions_px, stars.flux_adu, shape.sigma_px, shape.trail_px):
        streaks = find_streaks(filtered, shape, no_round_stars)
    return [streak for streak in streaks if not _is_parallel(streak.trail_px, shape.trail_px)]


def _peaks_and_streaks(filtered: MatchedFilterMap, shape: StarShape) -> tuple[Peaks, Array, list[Detection]]:
    """Return the peaks, a mask of those that are shaped like the stars, and the streaks among those stars."""
    positions_px, _ = peak_positions(filtered)
    peaks = measure_peaks(filtered, positions_px)
    peaks = peaks[~peaks.is_too_sharp & (peaks.flux_adu > 0)]

    brightest = peaks.ellipticity[:100]
    typical = complex(np.median(brightest.real), np.median(brightest.imag)) if len(brightest) else 0j
    # In an empty field most peaks may lie on one streak, so round stars are not believed to be very elliptical.
    is_credible = shape.is_trailed or abs(typical) < _MAX_STARLIKE_ELLIPTICITY
    star_ellipticity = typical if is_credible else 0
    is_starlike = np.abs(peaks.ellipticity - star_ellipticity) < _MAX_STARLIKE_ELLIPTICITY
    is_starlike &= ~_is_on_broad_ridge(filtered, shape, peaks)
    return peaks, is_starlike, find_streaks(filtered, shape, peaks[is_starlike])


def _is_on_broad_ridge(filtered: MatchedFilterMap, shape: StarShape, peaks: Peaks) -> Array:
    """Say whether each peak is on a line so wide that it looks round close up, by rings further out.

    A ring is as bright as the peak at two opposite places, and dark at right angles to them.
    """
    is_on_ridge = np.zeros(len(peaks), bool)
    rows = np.flatnonzero((peaks.snr > _MIN_BROAD_RIDGE_SNR) & (peaks.relative_size > _MIN_BROAD_RIDGE_SIZE))
    positions_px = peaks.positions_px[rows, None]
    directions = np.exp(2j * np.pi * np.arange(_RING_SAMPLES) / _RING_SAMPLES)
    # A saturated star that bleeds along its row or column is a star all the same, and stands a little above its trail.
    is_along_axis = np.abs((directions[: _RING_SAMPLES // 2] ** 2).imag) < 0.5
    may_be_bleeding = filtered.scene.is_saturated(positions_px[:, 0])[:, None] & is_along_axis
    for radius_sigmas in _RING_RADII_SIGMAS:
        ring_px = positions_px + (radius_sigmas * shape.sigma_px + abs(shape.trail_px)) * directions
        ring = (filtered.flux_at(ring_px) / filtered.flux_at(positions_px)).reshape(-1, 2, _RING_SAMPLES // 2)
        at_right_angles = np.roll(ring.max(axis=1), _RING_SAMPLES // 4, axis=1)
        is_as_bright = ring.min(axis=1) > np.where(may_be_bleeding, 0.95, 0.6)
        is_on_ridge[rows] |= (is_as_bright & (at_right_angles < 0.3)).any(axis=1)
    return is_on_ridge


def _recentred_sources(filtered: MatchedFilterMap, shape: StarShape, peaks: Peaks, is_elongated: Array) -> Sources:
    """Turn peaks into sources. A short streak peaks anywhere along itself, so it is fitted for its midpoint."""
    positions_px = peaks.positions_px.copy()
    sigma_px = peaks.position_sigma_px.copy()
    flux_adu = peaks.flux_adu.copy()

    rows = np.flatnonzero(is_elongated & (peaks.snr > 8))[:_MAX_SHORT_STREAKS]
    initial_trails_px = 4 * shape.sigma_px * np.exp(0.5j * np.angle(peaks.ellipticity[rows]))
    fits = fit_trails(filtered.scene, positions_px[rows], shape.sigma_px, initial_trails_px, free_shape=True)
    is_good = fits.converged & (fits.sigma_px < 1.3 * shape.sigma_px)  # anything wider is a galaxy or a blend
    rows = rows[is_good]
    positions_px[rows] = fits.positions_px[is_good]
    flux_adu[rows] = fits.flux_adu[is_good]
    sigma_px[rows] = fits.position_sigma_px[is_good] * filtered.noise_excess
    sources = Sources.sorted(positions_px, sigma_px, flux_adu, peaks.snr)

    # Several peaks may now have one position. The second of each close pair is the fainter, and is dropped.
    close_pairs = KDTree(as_xy(sources.positions_px)).query_pairs(1.5 * shape.sigma_px, output_type="ndarray")
    return sources[np.setdiff1d(np.arange(len(sources)), close_pairs[:, 1])]


def _is_parallel(first_px: complex, second_px: complex) -> bool:
    return bool(abs(np.sin(np.angle(first_px / second_px))) < _PARALLEL_RAD)


def _clear_of(streaks: list[Detection], positions_px: Array) -> Array:
    """Say whether each position is outside the light of every streak."""
    is_clear = np.ones(len(positions_px), bool)
    for streak in streaks:
        is_clear &= ~lies_on(positions_px, streak)
    return is_clear
