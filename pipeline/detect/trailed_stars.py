"""Trailed stars, by a filter matched to their common trail."""

import numpy as np

from pipeline.detect.peaks import PointMap
from pipeline.detect.pixel_passes import local_maxima, sheared_box_sums
from pipeline.detect.sources import Sources, StarShape
from pipeline.detect.trail_model import fit_trails
from skymodel.arrays import Array, robust_sigma

_MIN_SNR = 5.0
_MOST_CANDIDATES = 3000


def find_trailed_stars(points: PointMap, shape: StarShape, leave_out_px: Array, most: int) -> Sources:
    """The brightest `most` whole trails, fitted. The points at `leave_out_px` are not taken for trails."""
    step = max(1, round(2 * shape.sigma_px))
    coarse = points.flux_adu[::step, ::step].copy()
    radius = round(4.5 * shape.sigma_px / step)
    for position in leave_out_px / step:
        column = round(position.real)
        row = round(position.imag)
        coarse[max(row - radius, 0) : row + radius + 1, max(column - radius, 0) : column + radius + 1] = 0
    candidates_px = _box_peaks(coarse, shape.trail_px / step) * step
    centres_px = keep_apart(candidates_px[:_MOST_CANDIDATES], shape, most)
    fits = fit_trails(points.scene, centres_px, shape.sigma_px, shape.trail_px)
    # With one end off the frame, the other still fixes the centre, but the flux and the fit are fragile.
    height, width = points.flux_adu.shape
    ends_px = fits.positions_px[:, None] + np.array([-0.5, 0.5]) * shape.trail_px
    is_whole = (
        (np.abs(ends_px.real - width / 2) < width / 2 - 2) & (np.abs(ends_px.imag - height / 2) < height / 2 - 2)
    ).all(axis=1)
    snr = fits.snr / points.excess
    good = fits.converged & is_whole & (snr > _MIN_SNR)
    return Sources.sorted(
        fits.positions_px[good], fits.position_sigma_px[good] * points.excess, fits.flux_adu[good], snr[good]
    )


def _box_peaks(image: Array, trail_px: complex) -> Array:
    """Where the sum along the trail peaks, highest first. Shearing makes that sum a difference of two rows."""
    if abs(trail_px.real) > abs(trail_px.imag):
        swapped_px = _box_peaks(image.T, 1j * trail_px.conjugate())
        return np.asarray(1j * swapped_px.conjugate())
    height = len(image)
    rows = max(1, round(abs(trail_px.imag)))
    shifts = np.rint(np.arange(height) * -trail_px.real / trail_px.imag).astype(int)
    shifts -= shifts.min()
    sums = sheared_box_sums(np.ascontiguousarray(image), shifts, rows)
    sample = sums[:: len(sums) // 90 + 1, :: sums.shape[1] // 90 + 1]
    sample = sample[
        np.abs(sample) > 1e-3 * np.median(np.abs(image[::16, ::16]))
    ]  # the corners that shearing leaves empty
    if len(sums) < 3 or not len(sample):
        return np.zeros(0, complex)
    peaks = local_maxima(sums, float(np.median(sample)) + 0.9 * _MIN_SNR * robust_sigma(sample))
    peaks = peaks[np.argsort(-sums[peaks.imag.astype(int), peaks.real.astype(int)])]
    y = peaks.imag + (rows - 1) / 2
    return np.asarray(peaks.real - np.interp(y, np.arange(height), shifts) + 1j * y)


def keep_apart(candidates_px: Array, shape: StarShape, most: int) -> Array:
    """The filter answers all along a bright trail; keep only the strongest answer to each."""
    turned_px = candidates_px * abs(shape.trail_px) / shape.trail_px
    is_free = np.ones(len(turned_px), bool)
    kept = list[int]()
    while len(kept) < most and is_free.any():
        kept.append(int(is_free.argmax()))
        offset_px = turned_px - turned_px[kept[-1]]
        is_free &= (np.abs(offset_px.real) > abs(shape.trail_px) + shape.sigma_px) | (
            np.abs(offset_px.imag) > 4 * shape.sigma_px
        )
    return np.asarray(candidates_px[kept])
