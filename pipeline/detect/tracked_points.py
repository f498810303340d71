"""Points among trailed stars: whatever the telescope was following."""

import math
from dataclasses import dataclass

import numpy as np

from pipeline.detect.peaks import PEAK_SNR, Peaks, PointMap, measure_peaks, peak_positions
from pipeline.detect.sources import Detection, Sources, StarShape, distance_to_segments_px, nearest_pixels
from pipeline.detect.trail_model import taken_out
from skymodel.arrays import Array

_CORE_SIGMAS = 3.5
_EDGE_SIGMAS = 4.0
_MOST_POINTS = 200
_BLENDED_SHARE = 0.05
_TWINKLE = 0.25
_FIT_ERROR = 0.1  # of the starlight taken out from under a point


@dataclass(frozen=True)
class PointCandidates:
    """`stands_out` is false where the peak might be a bright knot in a twinkling star's trail."""

    peaks: Peaks
    own_flux_adu: Array
    stands_out: Array


def point_candidates(points: PointMap, shape: StarShape, positions_px: Array, snr: Array) -> PointCandidates:
    """The peaks that a point explains better than any star trail through them does."""
    inside = _is_inside(points, positions_px, _EDGE_SIGMAS * shape.sigma_px + 1)
    positions_px = positions_px[inside]
    snr = snr[inside]
    # Most peaks lie in the middle of a star's trail, which is as bright a little ahead and behind.
    shoulders = np.array([-3.2, 3.2]) * shape.sigma_px * np.exp(1j * np.angle(shape.trail_px))
    falls_off = points.at(positions_px[:, None] + shoulders).min(axis=1) < 0.7 * points.at(positions_px)
    positions_px = positions_px[falls_off]
    snr = snr[falls_off]
    as_trail_snr, ridge_snr = _along_trail(points, shape, positions_px)
    is_point = snr**2 - as_trail_snr**2 > np.maximum(4.0, 0.2 * snr**2)
    is_long = abs(shape.trail_px) > 10 * shape.sigma_px
    is_on_trail = is_long & (snr > 1.7 * ridge_snr) & (snr - ridge_snr > PEAK_SNR + 1.5)
    chosen = np.flatnonzero(is_point | is_on_trail)[:_MOST_POINTS]
    peaks = measure_peaks(points, positions_px[chosen])
    is_plain = (snr**2 - as_trail_snr**2 > np.maximum(12.0, 0.25 * snr**2)) | (is_on_trail & (snr > 3 * ridge_snr))
    stands_out = is_plain[chosen] & (
        points.at(peaks.positions_px[:, None] + shoulders).max(axis=1) < 0.5 * peaks.flux_adu
    )
    # Like the frame's edge, a patch of missing pixels can cut a trail down to a stub.
    ahead_px = peaks.positions_px[:, None, None] + shoulders[:, None] * [0.8, 1.2]
    stands_out &= ~np.any(np.all(np.isnan(nearest_pixels(points.scene.raw, ahead_px)), axis=2), axis=1)
    # The wings of a point, or of a ridge that is no star's, must have faded a few widths away on every side.
    ring = _ring(points, shape, peaks.positions_px)
    opposite = np.minimum(ring[:, :8], ring[:, 8:]).max(axis=1) / np.maximum(peaks.flux_adu, 1e-12)
    is_isolated = (np.median(ring, axis=1) < 0.3 * peaks.flux_adu) & (opposite < 0.6 + 1 / peaks.snr)
    is_round = (np.abs(peaks.stretch) < 0.6 + 3 / peaks.snr) & (peaks.size < 1.6 + 2 / peaks.snr)
    good = is_isolated & is_round & ~peaks.is_too_sharp & (peaks.snr > PEAK_SNR)
    own_flux_adu = peaks.flux_adu * np.where(is_point, 1.0, 1 - ridge_snr / snr)[chosen]
    return PointCandidates(peaks[good], own_flux_adu[good], stands_out[good])


def points_among(points: PointMap, shape: StarShape, stars: Sources, first_look: PointCandidates) -> list[Detection]:
    """Search and centroid with the fitted stars taken out, so that a point on or beside a trail is found too.

    Only a point that stood out at first look is certain: a poor fit leaves pieces of trail behind.
    """
    sigma_px = points.sigma_px
    trail_px = shape.trail_px
    # Filtering widens a Gaussian by root two, and the map is scaled to a point's flux.
    in_map = (math.hypot(sigma_px, shape.sigma_px), 4 * np.pi * sigma_px**2 * stars.flux_adu)
    with (
        taken_out(points.scene.residual, stars.positions_px, stars.flux_adu, shape.sigma_px, trail_px),
        taken_out(points.flux_adu, stars.positions_px, in_map[1], in_map[0], trail_px),
    ):
        peaks = point_candidates(points, shape, *peak_positions(points)).peaks
        # The snr of a trail under each point that was too faint to be fitted, less the point's own wings.
        level_snr = _along_trail(points, shape, peaks.positions_px)[1] - 0.05 * peaks.snr
        unfitted_snr = level_snr * np.sqrt(abs(trail_px) / (5 * sigma_px))
        under_px = peaks.positions_px[:, None] + 2 * sigma_px * np.array([0, 1, -1, 1j, -1j])
        starless_adu = points.at(under_px)
        # A point's own wings are even all round; a lopsided ring is a star that could not be fitted.
        ring = _ring(points, shape, peaks.positions_px)
        lopsided_adu = ring.max(axis=1) - 1.5 * np.maximum(np.median(ring, axis=1), 0)
        stray_share = np.where(lopsided_adu > 4 * points.noise_at(peaks.positions_px), lopsided_adu / peaks.flux_adu, 0)
    plain_px = first_look.peaks.positions_px[first_look.stands_out]
    was_plain = (np.abs(peaks.positions_px[:, None] - plain_px) < sigma_px).any(axis=1)
    star_share = (points.at(under_px) - starless_adu).max(axis=1) / peaks.flux_adu
    # A real trail twinkles and wanders, so its fit leaves knots behind, on it and in its wings.
    gap_px = distance_to_segments_px(peaks.positions_px[:, None], stars.positions_px, trail_px)
    ridge_snr = (
        stars.flux_adu * 2 * np.sqrt(np.pi) * sigma_px / abs(trail_px) / points.noise_at(peaks.positions_px)[:, None]
    )
    doubt_snr = _TWINKLE * (ridge_snr / (1 + (gap_px / (1.5 * sigma_px)) ** 2) ** 2).sum(axis=1)
    doubt = np.hypot(_FIT_ERROR * star_share, stray_share)
    return [
        Detection(
            "point",
            complex(peaks.positions_px[index]),
            float(np.hypot(peaks.position_sigma_px[index], 2 * doubt[index] * sigma_px)),
            float(peaks.snr[index]),
            float(peaks.flux_adu[index]),
            shape.sigma_px,
            is_certain=bool(was_plain[index] and peaks.snr[index] > points.certain_snr + 2 * doubt_snr[index]),
            may_be_starlight=bool(doubt_snr[index] > 0.3 or unfitted_snr[index] > 2.5),
            flux_doubt=float(doubt[index]),
            flags=("blended",) if star_share[index] + 4 * stray_share[index] > _BLENDED_SHARE else (),
        )
        for index in np.flatnonzero(peaks.snr > np.hypot(PEAK_SNR, doubt_snr))
    ]


def _ring(points: PointMap, shape: StarShape, positions_px: Array) -> Array:
    return points.at(positions_px[:, None] + 5 * shape.sigma_px * np.exp(1j * np.pi / 8 * np.arange(16)))


def _along_trail(points: PointMap, shape: StarShape, positions_px: Array) -> tuple[Array, Array]:
    """The snr of the best star trail through each peak, and that trail's level away from the peak itself."""
    length_px = abs(shape.trail_px)
    count = int(np.clip(length_px / shape.sigma_px, 4, 40))
    offsets = np.arange(-count, count + 1) / count
    samples_px = positions_px[:, None] + offsets * shape.trail_px
    # Of a trail that leaves the frame, only the part inside counts.
    is_inside = _is_inside(points, samples_px, shape.sigma_px).astype(float)
    profile = is_inside * points.at(samples_px) / points.noise_at(positions_px)[:, None]
    windows = np.abs(np.arange(2 * count + 1)[:, None] - np.arange(count + 1) - count / 2) <= count / 2
    wings = windows & (np.abs(offsets) * length_px > _CORE_SIGMAS * shape.sigma_px)[:, None]
    ridge_snr = (profile @ wings / np.maximum(is_inside @ wings, 1)).max(axis=1, initial=0)
    # Samples of the filtered image are independent about 2 sqrt(pi) sigma apart.
    seen = np.maximum(is_inside @ windows, 1)
    averaging = (1 + (length_px * seen / (count + 1) / (2 * np.sqrt(np.pi) * shape.sigma_px)) ** 2) ** 0.25
    return (profile @ windows / seen * averaging).max(axis=1, initial=0), ridge_snr


def _is_inside(points: PointMap, positions_px: Array, margin_px: float) -> Array:
    height, width = points.flux_adu.shape
    inside_x = np.abs(positions_px.real - (width - 1) / 2) < width / 2 - margin_px
    return np.asarray(inside_x & (np.abs(positions_px.imag - (height - 1) / 2) < height / 2 - margin_px))
