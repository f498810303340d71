"""Telling a point source from a hot pixel, where the stars are so small that their widths alone cannot.

A warm pixel on a faint star, or among short trails, looks round enough to pass for a point. So two models are fitted to
the pixels around each peak: the PSF, and one bright pixel. Each has a level and a star's trail under it as well.
"""

import numpy as np

from pipeline.detect.scene import Scene
from pipeline.detect.sources import StarShape, distance_to_segments_px, nearest_pixels
from skymodel.arrays import Array

# A wider PSF spreads over so many pixels that the usual test of sharpness is enough.
UNDERSAMPLED_SIGMA_PX = 1.0
_HALF_CUTOUT_PX = 4
# A sensor has many hot pixels if this many peaks fit one better than the PSF, by this much chi-square.
_MANY_HOT_PIXELS = 5
_PLAINLY_HOT_CHI2 = 9.0
# The star under a peak is tried at these offsets, along its trail in parts of its length and across it in pixels.
_ALONG_FRACTIONS = np.linspace(-0.6, 0.6, 9)
_ACROSS_PX = np.linspace(-2, 2, 9)


def spread_chi2(scene: Scene, shape: StarShape, positions_px: Array) -> Array:
    """Return how much less chi-square the PSF leaves than a hot pixel does, at each of `positions_px` (x + iy)."""
    steps_px = np.arange(-_HALF_CUTOUT_PX, _HALF_CUTOUT_PX + 1)
    offsets_px = (steps_px + 1j * steps_px[:, None]).ravel()
    pixels_px = np.round(positions_px)[:, None] + offsets_px
    values = nearest_pixels(scene.residual, pixels_px) / scene.noise_at(positions_px)[:, None]

    direction = shape.trail_px / abs(shape.trail_px)
    stars_px = (_ALONG_FRACTIONS * shape.trail_px + 1j * direction * _ACROSS_PX[:, None]).ravel()
    trails = _gaussian(distance_to_segments_px(offsets_px, stars_px[:, None], shape.trail_px), shape.sigma_px)
    points = _gaussian(np.abs(pixels_px - positions_px[:, None]), shape.sigma_px)
    brightest = np.where(np.abs(offsets_px) < 1.5, values, -np.inf).argmax(axis=1)
    hot_pixels = np.eye(len(offsets_px))[brightest]
    point_chi2 = _explained_chi2(values, points, trails)
    spread = point_chi2 - _explained_chi2(values, hot_pixels, trails)
    if np.count_nonzero(spread < -_PLAINLY_HOT_CHI2) < _MANY_HOT_PIXELS:
        return np.asarray(spread)

    # Among so many hot pixels some lie side by side, so the two brightest are allowed to be hot.
    second = np.where((np.abs(offsets_px) < 1.5) & (hot_pixels == 0), values, -np.inf).argmax(axis=1)
    pairs = (hot_pixels + np.eye(len(offsets_px))[second]) * np.maximum(values, 1e-3)
    return np.asarray(point_chi2 - _explained_chi2(values, pairs, trails))


def _gaussian(distances_px: Array, sigma_px: float) -> Array:
    return np.asarray(np.exp(-0.5 * (distances_px / sigma_px) ** 2))


def _explained_chi2(values: Array, sources: Array, trails: Array) -> Array:
    """The chi-square that each cutout's source explains together with the best of the trails, by least squares.

    Args:
        values: The cutouts in units of their noise, shape (n, pixels).
        sources: The model of each one's source, shape (n, pixels).
        trails: The stars that may lie under any of them, shape (trials, pixels).
    """
    # Taking off the means fits the level. The source is projected out next, and a trail then fits what is left.
    values, sources, trails = (array - array.mean(axis=1, keepdims=True) for array in (values, sources, trails))
    sources = sources / np.linalg.norm(sources, axis=1, keepdims=True)
    amplitudes = np.sum(values * sources, axis=1, keepdims=True)
    overlaps = sources @ trails.T
    trail_norms = np.maximum(np.sum(trails**2, axis=1) - overlaps**2, 1e-9)
    trail_chi2 = np.maximum(values @ trails.T - amplitudes * overlaps, 0) ** 2 / trail_norms
    return np.asarray(amplitudes[:, 0] ** 2 + trail_chi2.max(axis=1))
