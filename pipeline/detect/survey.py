"""Everything in one frame. The stars' own shape tells which kind of frame it is."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from pipeline.detect.peaks import Peaks, PointMap, measure_peaks, peak_positions, point_map
from pipeline.detect.scene import Scene
from pipeline.detect.sources import Detection, Sources, StarShape, as_xy
from pipeline.detect.star_shape import agreed_shape, find_star_shape
from pipeline.detect.streaks import find_streaks, lies_on
from pipeline.detect.tracked_points import point_candidates, points_among
from pipeline.detect.trail_model import fit_trails, taken_out
from pipeline.detect.trailed_stars import find_trailed_stars, keep_apart
from skymodel.arrays import Array

_STARS_FOR_SOLVING = 40
_STARS_FOR_LINKING = 600
_MOST_SHORT_STREAKS = 40
_PARALLEL_RAD = 0.06


@dataclass(frozen=True)
class Survey:
    """`sources` are the stars, and with them anything moving that looks like one."""

    points: PointMap
    shape: StarShape
    sources: Sources
    detections: list[Detection]


def survey_scene(scene: Scene, last_shape: StarShape | None = None) -> Survey:
    """`last_shape` saves the search for the stars' shape if it still fits them."""
    if last_shape and last_shape.sets_points_apart:
        points = point_map(scene, last_shape.sigma_px)
        peaks = peak_positions(points)
        if refitted := _shape_as_before(points, last_shape, peaks[0]):
            return _survey_trailed(points, refitted, peaks)
    shape = find_star_shape(scene)
    if shape.is_trailed:
        return _survey_trailed(point_map(scene, shape.sigma_px), shape)
    survey = _survey_round(point_map(scene, shape.sigma_px), shape)
    # Trails so long that they run off the frame have no vote on the shape, and come out as parallel streaks.
    streaks = survey.detections
    flock = max(
        ([s for s in streaks if _is_parallel(s.trail_px, lead.trail_px)] for lead in streaks), key=len, default=[]
    )
    if len(flock) >= 3 and len(flock) > np.count_nonzero(survey.sources.snr > 15):
        longest = max(flock, key=lambda streak: abs(streak.trail_px))
        shape = StarShape(longest.width_sigma_px, longest.trail_px)
        return _survey_trailed(point_map(scene, shape.sigma_px), shape)
    return survey


def _shape_as_before(points: PointMap, last: StarShape, positions_px: Array) -> StarShape | None:
    """Fits a few of the highest peaks, starting from the last frame's trail."""
    scene = points.scene
    voters_px = keep_apart(positions_px[~scene.is_saturated(positions_px)], last, 6)
    shape = agreed_shape(scene, voters_px, last.sigma_px, last.trail_px, quorum=4)
    is_alike = shape and shape.sets_points_apart and abs(shape.sigma_px / last.sigma_px - 1) < 0.1
    return shape if is_alike else None


def _survey_trailed(points: PointMap, shape: StarShape, peaks: tuple[Array, Array] | None = None) -> Survey:
    if not shape.sets_points_apart:
        stars = find_trailed_stars(points, shape, np.zeros(0, complex), _STARS_FOR_LINKING)
        _, _, streaks = _peaks_and_streaks(points, shape)
        return Survey(points, shape, stars[_clear_of(streaks, stars.positions_px)], streaks)
    positions_px, snr = peaks or peak_positions(points)
    could_be_certain = snr > points.certain_snr - 0.7
    candidates = point_candidates(points, shape, positions_px[could_be_certain], snr[could_be_certain])
    is_strong = candidates.peaks.snr > 6
    strong_px = candidates.peaks.positions_px[is_strong]
    strong_adu = candidates.own_flux_adu[is_strong]
    # The points are out of the image while the stars are fitted, or they would pull on trails nearby.
    with taken_out(points.scene.residual, strong_px, strong_adu, shape.sigma_px, 0j):
        stars = find_trailed_stars(points, shape, strong_px, _STARS_FOR_SOLVING)
    detections = points_among(points, shape, stars, candidates)
    streaks = (
        _streaks_among_trails(points, shape, stars) if _has_foreign_ridges(points, shape, positions_px, snr) else []
    )
    detections = [found for found in detections if _clear_of(streaks, np.array([found.position_px]))[0]]
    return Survey(points, shape, stars, detections + streaks)


def _has_foreign_ridges(points: PointMap, shape: StarShape, positions_px: Array, snr: Array) -> bool:
    """Whether several peaks are stretched in one direction that is not the stars'."""
    positions_px = positions_px[snr > 7]
    ahead_px = positions_px[:, None] + np.array([-3, 3]) * shape.sigma_px * np.exp(1j * np.angle(shape.trail_px))
    # Most peaks lie on star trails, which a glance ahead and behind shows more cheaply than their moments.
    peaks = measure_peaks(points, positions_px[points.at(ahead_px).max(axis=1) < 0.6 * points.at(positions_px)][:300])
    ridges = peaks.stretch[(np.abs(peaks.stretch) > 0.6) & ~peaks.is_too_sharp]
    turn_rad = np.angle(ridges / shape.trail_px**2) / 2
    foreign_rad = turn_rad[np.abs(turn_rad) > 0.3]
    return bool(len(foreign_rad) and (np.abs(np.sin(foreign_rad[:, None] - foreign_rad)) < 0.12).sum(axis=1).max() >= 5)


def _streaks_among_trails(points: PointMap, shape: StarShape, stars: Sources) -> list[Detection]:
    # The trail filter also answers on a streak; those answers are stretched the streak's way.
    middles = measure_peaks(points, stars.positions_px)
    stars = stars[np.abs(np.angle(middles.stretch / shape.trail_px**2)) < 0.5]
    with taken_out(points.scene.residual, stars.positions_px, stars.flux_adu, shape.sigma_px, shape.trail_px):
        streaks = find_streaks(points, shape, middles[np.zeros(0, int)])
    return [streak for streak in streaks if not _is_parallel(streak.trail_px, shape.trail_px)]


def _is_parallel(first_px: complex, second_px: complex) -> bool:
    return bool(abs(np.sin(np.angle(first_px / second_px))) < _PARALLEL_RAD)


def _clear_of(streaks: list[Detection], positions_px: Array) -> Array:
    is_clear = np.ones(len(positions_px), bool)
    for streak in streaks:
        is_clear &= ~lies_on(positions_px, streak)
    return is_clear


def _peaks_and_streaks(points: PointMap, shape: StarShape) -> tuple[Peaks, Array, list[Detection]]:
    """The peaks, which of them are shaped like the stars, and the streaks among those."""
    peaks = measure_peaks(points, peak_positions(points)[0])
    peaks = peaks[~peaks.is_too_sharp & (peaks.flux_adu > 0)]
    bright = peaks.stretch[:100]
    usual = complex(np.median(bright.real), np.median(bright.imag)) if len(bright) else 0j
    # In an empty field most peaks may lie on one streak.
    is_starlike = np.abs(peaks.stretch - (usual if shape.is_trailed or abs(usual) < 0.5 else 0)) < 0.5
    return peaks, is_starlike, find_streaks(points, shape, peaks[is_starlike])


def _survey_round(points: PointMap, shape: StarShape) -> Survey:
    peaks, is_starlike, streaks = _peaks_and_streaks(points, shape)
    is_clear = _clear_of(streaks, peaks.positions_px)
    return Survey(points, shape, _recentred(points, shape, peaks[is_clear], ~is_starlike[is_clear]), streaks)


def _recentred(points: PointMap, shape: StarShape, peaks: Peaks, is_stretched: Array) -> Sources:
    """A short streak peaks anywhere along itself, so fit it for its middle; then keep one entry for each thing."""
    positions_px = peaks.positions_px.copy()
    sigma_px = peaks.position_sigma_px.copy()
    flux_adu = peaks.flux_adu.copy()
    rows = np.flatnonzero(is_stretched & (peaks.snr > 8))[:_MOST_SHORT_STREAKS]
    guess_px = 4 * shape.sigma_px * np.exp(0.5j * np.angle(peaks.stretch[rows]))
    fits = fit_trails(points.scene, positions_px[rows], shape.sigma_px, guess_px, free_shape=True)
    good = fits.converged & (fits.sigma_px < 1.3 * shape.sigma_px)
    rows = rows[good]
    positions_px[rows], flux_adu[rows] = fits.positions_px[good], fits.flux_adu[good]
    sigma_px[rows] = fits.position_sigma_px[good] * points.excess
    sources = Sources.sorted(positions_px, sigma_px, flux_adu, peaks.snr)
    twins = KDTree(as_xy(sources.positions_px)).query_pairs(1.5 * shape.sigma_px, output_type="ndarray")
    return sources[np.setdiff1d(np.arange(len(sources)), twins[:, 1])]
