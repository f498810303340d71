"""Points among trailed stars: whatever the telescope was following."""

from dataclasses import dataclass

import numpy as np

from pipeline.detect.peaks import PEAK_SNR, Peaks, PointMap, measure_peaks
from pipeline.detect.sources import Detection, Sources, StarShape
from pipeline.detect.trail_model import add_trails
from skymodel.arrays import Array

_CORE_SIGMAS = 3.5
_EDGE_SIGMAS = 4.0
_MOST_POINTS = 200
_BLENDED_SHARE = 0.05


@dataclass(frozen=True)
class PointCandidates:
    """`stands_out` is false where the peak might be a bright knot in a twinkling star's trail."""

    peaks: Peaks
    own_flux_adu: Array
    stands_out: Array


def point_candidates(points: PointMap, shape: StarShape, positions_px: Array, snr: Array) -> PointCandidates:
    """The peaks that a point explains better than any star trail through them does."""
    height, width = points.flux_adu.shape
    margin_px = _EDGE_SIGMAS * shape.sigma_px + 1
    inside = np.abs(positions_px.real - (width - 1) / 2) < width / 2 - margin_px
    inside &= np.abs(positions_px.imag - (height - 1) / 2) < height / 2 - margin_px
    positions_px, snr = positions_px[inside], snr[inside]
    as_trail_snr, ridge_snr = _along_trail(points, shape, positions_px)
    is_point = snr**2 - as_trail_snr**2 > np.maximum(4.0, 0.2 * snr**2)
    is_long = abs(shape.trail_px) > 10 * shape.sigma_px
    is_on_trail = is_long & (snr > 1.7 * ridge_snr) & (snr - ridge_snr > PEAK_SNR + 1.5)
    chosen = np.flatnonzero(is_point | is_on_trail)[:_MOST_POINTS]
    peaks = measure_peaks(points, positions_px[chosen])
    stands_out = (is_point | (snr > 3 * ridge_snr))[chosen]
    # The wings of a point, or of a ridge that is no star's, must have faded a few widths away on every side.
    ring = _sample(
        points.flux_adu,
        peaks.positions_px[:, None] + 5 * shape.sigma_px * np.exp(1j * np.pi / 8 * np.arange(16)),
    )
    opposite = np.minimum(ring[:, :8], ring[:, 8:]).max(axis=1) / np.maximum(peaks.flux_adu, 1e-12)
    is_isolated = (np.median(ring, axis=1) < 0.3 * peaks.flux_adu) & (opposite < 0.6 + 1 / peaks.snr)
    is_round = (np.abs(peaks.stretch) < 0.6 + 3 / peaks.snr) & (peaks.size < 1.6 + 2 / peaks.snr)
    good = is_isolated & is_round & ~peaks.is_too_sharp & (peaks.snr > PEAK_SNR)
    own_flux_adu = peaks.flux_adu * np.where(is_point, 1.0, 1 - ridge_snr / snr)[chosen]
    return PointCandidates(peaks[good], own_flux_adu[good], stands_out[good])


def measure_points(
    points: PointMap, shape: StarShape, found: PointCandidates, stars: Sources
) -> list[Detection]:
    """Centroid each point once the star trails near it are taken out."""
    residual = points.scene.residual
    near = stars[
        (_distance_to_trails_px(found.peaks.positions_px, stars, shape) < 7 * shape.sigma_px).any(axis=0)
    ]
    add_trails(residual, near.positions_px, -near.flux_adu, shape.sigma_px, shape.trail_px)
    peaks = measure_peaks(points, found.peaks.positions_px)
    add_trails(residual, near.positions_px, near.flux_adu, shape.sigma_px, shape.trail_px)
    star_share = np.abs(found.peaks.flux_adu - peaks.flux_adu) / np.maximum(peaks.flux_adu, 1e-12)
    return [
        Detection(
            "point",
            complex(peaks.positions_px[index]),
            float(np.hypot(peaks.position_sigma_px[index], 0.3 * star_share[index] * shape.sigma_px)),
            float(peaks.snr[index]),
            float(peaks.flux_adu[index]),
            shape.sigma_px,
            is_certain=bool(found.stands_out[index] and peaks.snr[index] > points.certain_snr),
            flags=("blended",) if star_share[index] > _BLENDED_SHARE else (),
        )
        for index in np.flatnonzero(peaks.snr > PEAK_SNR)
    ]


def _distance_to_trails_px(positions_px: Array, stars: Sources, shape: StarShape) -> Array:
    turned_px = (positions_px[:, None] - stars.positions_px) * abs(shape.trail_px) / shape.trail_px
    return np.asarray(
        np.hypot(np.maximum(np.abs(turned_px.real) - abs(shape.trail_px) / 2, 0), turned_px.imag)
    )


def _along_trail(points: PointMap, shape: StarShape, positions_px: Array) -> tuple[Array, Array]:
    """The snr of the best star trail through each peak, and that trail's level away from the peak itself."""
    length_px = abs(shape.trail_px)
    count = int(np.clip(length_px / shape.sigma_px, 4, 40))
    offsets = np.arange(-count, count + 1) / count
    profile = _sample(points.flux_adu, positions_px[:, None] + offsets * shape.trail_px)
    profile = profile / points.noise_at(positions_px)[:, None]
    is_wing = np.abs(offsets) * length_px > _CORE_SIGMAS * shape.sigma_px
    windows = np.abs(np.arange(2 * count + 1)[:, None] - np.arange(count + 1) - count / 2) <= count / 2
    # Samples of the filtered image are independent about 2 sqrt(pi) sigma apart.
    averaging = (1 + (length_px / (2 * np.sqrt(np.pi) * shape.sigma_px)) ** 2) ** 0.25
    wings = windows & is_wing[:, None]
    ridge_snr = (profile @ wings / np.maximum(wings.sum(axis=0), 1)).max(axis=1, initial=0)
    return (profile @ windows).max(axis=1, initial=0) / (count + 1) * averaging, ridge_snr


def _sample(image: Array, positions_px: Array) -> Array:
    """Nearest pixels. Beyond the frame its edge repeats, so that a trail which leaves it seems to go on."""
    rows = np.clip(np.rint(positions_px.imag), 0, image.shape[0] - 1).astype(int)
    return np.asarray(image[rows, np.clip(np.rint(positions_px.real), 0, image.shape[1] - 1).astype(int)])
