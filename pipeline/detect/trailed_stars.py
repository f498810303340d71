"""The detection of trailed stars, by a filter matched to the trail that they share.

A trail is the PSF convolved with a line segment. So its matched filter is the one for a point, summed along that
segment. The peaks of the sum are then fitted with the trail model.
"""

import numpy as np

from pipeline.detect.peaks import MatchedFilterMap
from pipeline.detect.pixel_passes import local_maxima, sheared_box_sums
from pipeline.detect.sources import Sources, StarShape
from pipeline.detect.trail_model import fit_trails
from skymodel.arrays import Array, robust_sigma

# A fitted trail below this SNR may well be noise.
_MIN_SNR = 5.0
# The coarse filter sees less of a trail than the fit does, so its threshold is this fraction of the fit's.
_SEARCH_SNR_FRACTION = 0.9
# This bounds the time spent in suppressing duplicate peaks.
_MAX_CANDIDATES = 3000
# An excluded point is masked out to this many PSF sigmas, which covers its image in the filtered frame.
_EXCLUSION_SIGMAS = 4.5
# A trail counts as whole if both ends are this far inside the frame.
_EDGE_MARGIN_PX = 2


def find_trailed_stars(filtered: MatchedFilterMap, shape: StarShape, excluded_px: Array, max_stars: int) -> Sources:
    """Find and fit the brightest star trails that lie wholly in the frame.

    Args:
        filtered: The frame, filtered for point sources.
        shape: The stars' PSF and trail.
        excluded_px: The positions of point sources that must not be taken for trails, x + iy, shape (n,).
        max_stars: How many candidates to fit at most.
    """
    # The filtered frame is smooth, so one sample in two sigmas loses little.
    step_px = max(1, round(2 * shape.sigma_px))
    coarse = filtered.flux_adu[::step_px, ::step_px].copy()
    radius = round(_EXCLUSION_SIGMAS * shape.sigma_px / step_px)
    for position in excluded_px / step_px:
        column = round(position.real)
        row = round(position.imag)
        coarse[max(row - radius, 0) : row + radius + 1, max(column - radius, 0) : column + radius + 1] = 0

    candidates_px = _trail_filter_peaks(coarse, shape.trail_px / step_px) * step_px
    centres_px = one_peak_per_trail(candidates_px[:_MAX_CANDIDATES], shape, max_stars)
    fits = fit_trails(filtered.scene, centres_px, shape.sigma_px, shape.trail_px)

    # With one end off the frame, the other still fixes the centre, but the flux and the fit are fragile.
    height, width = filtered.flux_adu.shape
    ends_px = fits.positions_px[:, None] + np.array([-0.5, 0.5]) * shape.trail_px
    is_inside_x = np.abs(ends_px.real - width / 2) < width / 2 - _EDGE_MARGIN_PX
    is_inside_y = np.abs(ends_px.imag - height / 2) < height / 2 - _EDGE_MARGIN_PX
    is_whole = (is_inside_x & is_inside_y).all(axis=1)

    # The fit's errors assume white noise.
    snr = fits.snr / filtered.noise_excess
    position_sigma_px = fits.position_sigma_px * filtered.noise_excess
    is_good = fits.converged & is_whole & (snr > _MIN_SNR)
    return Sources.sorted(fits.positions_px[is_good], position_sigma_px[is_good], fits.flux_adu[is_good], snr[is_good])


def _trail_filter_peaks(image: Array, trail_px: complex) -> Array:
    """Find the midpoints, x + iy, of the trails along which the image sums highest, strongest first.

    Shearing the image stands the trails upright, so that the sum along them is a running sum down each column.
    """
    if abs(trail_px.real) > abs(trail_px.imag):
        transposed_px = _trail_filter_peaks(image.T, 1j * trail_px.conjugate())
        return np.asarray(1j * transposed_px.conjugate())

    height = len(image)
    trail_rows = max(1, round(abs(trail_px.imag)))
    shifts = np.rint(np.arange(height) * -trail_px.real / trail_px.imag).astype(int)
    shifts -= shifts.min()
    sums = sheared_box_sums(np.ascontiguousarray(image), shifts, trail_rows)

    # The noise comes from a sparse sample, without the corners that shearing leaves empty.
    sample = sums[:: len(sums) // 90 + 1, :: sums.shape[1] // 90 + 1]
    empty_level = 1e-3 * np.median(np.abs(image[::16, ::16]))
    sample = sample[np.abs(sample) > empty_level]
    if len(sums) < 3 or not len(sample):
        return np.zeros(0, complex)
    threshold = float(np.median(sample)) + _SEARCH_SNR_FRACTION * _MIN_SNR * robust_sigma(sample)
    peaks = local_maxima(sums, threshold)
    peaks = peaks[np.argsort(-sums[peaks.imag.astype(int), peaks.real.astype(int)])]

    # Go from each sum's first row to its middle, and undo the shear there.
    y = peaks.imag + (trail_rows - 1) / 2
    x = peaks.real - np.interp(y, np.arange(height), shifts)
    return np.asarray(x + 1j * y)


def one_peak_per_trail(candidates_px: Array, shape: StarShape, max_count: int) -> Array:
    """Keep only the strongest of the peaks that a filter gives all along a bright trail (non-maximum suppression).

    Args:
        candidates_px: The peaks, x + iy, strongest first, shape (n,).
        shape: The stars' PSF and trail, which must not be zero.
        max_count: How many peaks to keep at most.
    """
    rotated_px = candidates_px * abs(shape.trail_px) / shape.trail_px  # the trails now run along x
    is_available = np.ones(len(rotated_px), bool)
    kept: list[int] = []
    while len(kept) < max_count and is_available.any():
        strongest = int(is_available.argmax())
        kept.append(strongest)
        offset_px = rotated_px - rotated_px[strongest]
        is_beyond_end = np.abs(offset_px.real) > abs(shape.trail_px) + shape.sigma_px
        is_to_one_side = np.abs(offset_px.imag) > 4 * shape.sigma_px
        is_available &= is_beyond_end | is_to_one_side
    return np.asarray(candidates_px[kept])
