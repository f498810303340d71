"""Point sources among trailed stars, which are whatever the telescope was following.

Each peak of the matched filter is tested as a point against the hypothesis that it is part of a star's trail. The
square of a matched filter's SNR is the chi-square that its model removes, so the difference of the two squares is
twice the log-likelihood ratio. The search runs twice: on the frame as it is (`point_candidates`), and again with the
fitted stars subtracted (`points_among_trails`).

Shape limits of the form a + b / snr are tight for a bright peak, and relax as noise blurs a faint one.
"""

import math
from dataclasses import dataclass

import numpy as np

from pipeline.detect.hot_pixels import UNDERSAMPLED_SIGMA_PX, spread_chi2
from pipeline.detect.peaks import PEAK_SNR, MatchedFilterMap, Peaks, measure_peaks, peak_positions
from pipeline.detect.sources import Detection, Sources, StarShape, distance_to_segments_px, nearest_pixels
from pipeline.detect.trail_model import subtract_trails
from skymodel.arrays import Array

# Beyond this many PSF sigmas from a peak, the filtered frame shows what lies under the peak and little of the peak.
_CORE_SIGMAS = 3.5
# The frame's edge can cut a trail down to a stub that looks like a point, so peaks this near to it are left out.
_EDGE_SIGMAS = 4.0
# The shoulders are this far ahead of and behind a peak. A filtered point has fallen to 8 % there; a trail has not.
_SHOULDER_SIGMAS = 3.2
# The surroundings of a peak are sampled on a ring, wide enough for a point's own light to have faded.
_RING_SIGMAS = 5
_RING_SAMPLES = 16
# This bounds the work on a frame full of artefacts. The faintest candidates are dropped.
_MAX_POINTS = 200
# A point is flagged as blended when starlight is more than this fraction of its flux.
_BLENDED_FRACTION = 0.05
# Scintillation and image motion make a real trail differ from its smooth model by about this fraction of its height.
_SCINTILLATION_FRACTION = 0.25
# This fraction of the starlight subtracted from under a point counts as an error of the point's flux.
_SUBTRACTION_ERROR_FRACTION = 0.1
# Where stars are small, the PSF must fit a point better than a hot pixel does, by this much chi-square. To be certain,
# it must also do so by this part of all that the point explains.
_LIKELY_SPREAD_CHI2 = 6.0
_CERTAIN_SPREAD_CHI2 = 16.0
_CERTAIN_SPREAD_FRACTION = 0.1


@dataclass(frozen=True)
class PointCandidates:
    """The peaks that may be point sources.

    Attributes:
        peaks: Their centroids and shapes.
        net_flux_adu: Each one's flux without that of a star's trail under it, shape (n,).
        stands_out: False where the peak might be a bright knot in a scintillating star's trail, shape (n,).
    """

    peaks: Peaks
    net_flux_adu: Array
    stands_out: Array


def point_candidates(filtered: MatchedFilterMap, shape: StarShape, positions_px: Array, snr: Array) -> PointCandidates:
    """Select the peaks that a point source explains better than any star trail through them does.

    Args:
        filtered: The frame, filtered for point sources.
        shape: The stars' PSF and trail.
        positions_px: The peaks' pixels, x + iy, in order of falling SNR, shape (n,).
        snr: Their signal-to-noise ratios as points, shape (n,).
    """
    is_inside = _is_inside(filtered, positions_px, _EDGE_SIGMAS * shape.sigma_px + 1)
    positions_px = positions_px[is_inside]
    snr = snr[is_inside]

    # Most peaks lie in the middle of a star's trail, which is as bright a little ahead and behind.
    trail_direction = np.exp(1j * np.angle(shape.trail_px))
    shoulders_px = np.array([-_SHOULDER_SIGMAS, _SHOULDER_SIGMAS]) * shape.sigma_px * trail_direction
    lower_shoulder_adu = filtered.flux_at(positions_px[:, None] + shoulders_px).min(axis=1)
    falls_off = lower_shoulder_adu < 0.7 * filtered.flux_at(positions_px)
    positions_px = positions_px[falls_off]
    snr = snr[falls_off]

    # A candidate either fits better as a point than as a trail, or rises well above a long trail that it lies on.
    trail_snr, ridge_snr = _trail_hypothesis(filtered, shape, positions_px)
    delta_chi2 = snr**2 - trail_snr**2
    is_point = delta_chi2 > np.maximum(4.0, 0.2 * snr**2)
    trails_are_long = abs(shape.trail_px) > 10 * shape.sigma_px
    is_point_on_trail = trails_are_long & (snr > 1.7 * ridge_snr) & (snr - ridge_snr > PEAK_SNR + 1.5)
    chosen = np.flatnonzero(is_point | is_point_on_trail)[:_MAX_POINTS]
    peaks = measure_peaks(filtered, positions_px[chosen])
    net_flux_adu = peaks.flux_adu * np.where(is_point, 1.0, 1 - ridge_snr / snr)[chosen]

    # To stand out, it must pass stricter forms of the same tests, and fall off on both sides.
    is_decisive = (delta_chi2 > np.maximum(12.0, 0.25 * snr**2)) | (is_point_on_trail & (snr > 3 * ridge_snr))
    higher_shoulder_adu = filtered.flux_at(peaks.positions_px[:, None] + shoulders_px).max(axis=1)
    stands_out = is_decisive[chosen] & (higher_shoulder_adu < 0.5 * peaks.flux_adu)
    stands_out &= ~_adjoins_missing_pixels(filtered, peaks.positions_px, shoulders_px)

    is_round = (np.abs(peaks.ellipticity) < 0.6 + 3 / peaks.snr) & (peaks.relative_size < 1.6 + 2 / peaks.snr)
    is_good = _is_isolated(filtered, shape, peaks) & is_round & ~peaks.is_too_sharp & (peaks.snr > PEAK_SNR)
    return PointCandidates(peaks[is_good], net_flux_adu[is_good], stands_out[is_good])


def points_among_trails(
    filtered: MatchedFilterMap, shape: StarShape, stars: Sources, first_pass: PointCandidates
) -> list[Detection]:
    """Search and centroid with the fitted stars subtracted, so that a point on or beside a trail is found too.

    Args:
        filtered: The frame, filtered for point sources. It is changed during the call, and restored.
        shape: The stars' PSF and trail.
        stars: The fitted star trails.
        first_pass: The candidates from before the subtraction. Only a point that stood out there can be certain,
            because a poor fit leaves pieces of trail behind.
    """
    sigma_px = filtered.sigma_px
    trail_px = shape.trail_px
    # Filtering widens a Gaussian by root two, and the map is scaled to a point's flux.
    filtered_sigma_px = math.hypot(sigma_px, shape.sigma_px)
    filtered_star_flux = 4 * np.pi * sigma_px**2 * stars.flux_adu
    with (
        subtract_trails(filtered.scene.residual, stars.positions_px, stars.flux_adu, shape.sigma_px, trail_px),
        subtract_trails(filtered.flux_adu, stars.positions_px, filtered_star_flux, filtered_sigma_px, trail_px),
    ):
        peaks = point_candidates(filtered, shape, *peak_positions(filtered)).peaks
        unfitted_trail_snr = _unfitted_trail_snr(filtered, shape, peaks)
        unfitted_star_fraction = _unfitted_star_fraction(filtered, shape, peaks)
        probes_px = peaks.positions_px[:, None] + 2 * sigma_px * np.array([0, 1, -1, 1j, -1j])
        without_stars_adu = filtered.flux_at(probes_px)

    # With the stars back in the frame, the difference at the same places is the starlight that was subtracted.
    subtracted_fraction = (filtered.flux_at(probes_px) - without_stars_adu).max(axis=1) / peaks.flux_adu
    flux_relative_sigma = np.hypot(_SUBTRACTION_ERROR_FRACTION * subtracted_fraction, unfitted_star_fraction)
    is_blended = subtracted_fraction + 4 * unfitted_star_fraction > _BLENDED_FRACTION

    artefact_snr = _subtraction_artefact_snr(filtered, shape, stars, peaks)
    may_be_starlight = (artefact_snr > 0.3) | (unfitted_trail_snr > 2.5)
    standing_out_px = first_pass.peaks.positions_px[first_pass.stands_out]
    stood_out = (np.abs(peaks.positions_px[:, None] - standing_out_px) < sigma_px).any(axis=1)
    is_certain = stood_out & (peaks.snr > filtered.certain_snr + 2 * artefact_snr)

    is_kept = peaks.snr > np.hypot(PEAK_SNR, artefact_snr)
    if shape.sigma_px < UNDERSAMPLED_SIGMA_PX:
        # A hot pixel recurs in one place just as a followed object does, so a doubtful peak is no evidence either.
        spread = spread_chi2(filtered.scene, shape, peaks.positions_px)
        is_kept &= spread > 0
        may_be_starlight |= spread < _LIKELY_SPREAD_CHI2
        is_certain &= spread > np.maximum(_CERTAIN_SPREAD_CHI2, _CERTAIN_SPREAD_FRACTION * peaks.snr**2)

    # Starlight that may have changed the flux may also have pulled the centroid.
    position_sigma_px = np.hypot(peaks.position_sigma_px, 2 * flux_relative_sigma * sigma_px)
    return [
        Detection(
            kind="point",
            position_px=complex(peaks.positions_px[index]),
            sigma_px=float(position_sigma_px[index]),
            snr=float(peaks.snr[index]),
            flux_adu=float(peaks.flux_adu[index]),
            width_sigma_px=shape.sigma_px,
            is_certain=bool(is_certain[index]),
            may_be_starlight=bool(may_be_starlight[index]),
            flux_relative_sigma=float(flux_relative_sigma[index]),
            flags=("blended",) if is_blended[index] else (),
        )
        for index in np.flatnonzero(is_kept)
    ]


def _trail_hypothesis(filtered: MatchedFilterMap, shape: StarShape, positions_px: Array) -> tuple[Array, Array]:
    """Slide a star's trail along its own direction through each peak.

    Returns:
        The SNR of the best trail that contains the peak; and the highest mean level of such a trail away from the
        peak itself, in units of the noise of a point's flux. Each has shape (n,).
    """
    length_px = abs(shape.trail_px)
    steps = int(np.clip(length_px / shape.sigma_px, 4, 40))  # samples in one trail's length
    offsets = np.arange(-steps, steps + 1) / steps
    samples_px = positions_px[:, None] + offsets * shape.trail_px
    # Of a trail that leaves the frame, only the part inside counts.
    is_inside = _is_inside(filtered, samples_px, shape.sigma_px).astype(float)
    profile_snr = is_inside * filtered.flux_at(samples_px) / filtered.noise_at(positions_px)[:, None]

    # These masks are indexed [sample, placement of the trail].
    in_trail = np.abs(np.arange(2 * steps + 1)[:, None] - np.arange(steps + 1) - steps / 2) <= steps / 2
    outside_core = in_trail & (np.abs(offsets) * length_px > _CORE_SIGMAS * shape.sigma_px)[:, None]
    ridge_snr = (profile_snr @ outside_core / np.maximum(is_inside @ outside_core, 1)).max(axis=1, initial=0)

    # Samples of the filtered frame are independent about 2 sqrt(pi) sigma apart. Averaging n of them gains sqrt(n)
    # in SNR; the form used here also tends to 1 for a trail shorter than that spacing.
    samples_inside = np.maximum(is_inside @ in_trail, 1)
    independent_samples = length_px * samples_inside / (steps + 1) / (2 * np.sqrt(np.pi) * shape.sigma_px)
    averaging_gain = (1 + independent_samples**2) ** 0.25
    trail_snr = (profile_snr @ in_trail / samples_inside * averaging_gain).max(axis=1, initial=0)
    return trail_snr, ridge_snr


def _is_isolated(filtered: MatchedFilterMap, shape: StarShape, peaks: Peaks) -> Array:
    """Say whether each peak has faded on every side a few widths away, unlike one on a ridge in any direction."""
    ring_adu = _ring_flux_adu(filtered, shape, peaks.positions_px)
    half = _RING_SAMPLES // 2
    # A ridge through the peak crosses the ring at two opposite places.
    ridge_fraction = np.minimum(ring_adu[:, :half], ring_adu[:, half:]).max(axis=1) / np.maximum(peaks.flux_adu, 1e-12)
    return np.asarray((np.median(ring_adu, axis=1) < 0.3 * peaks.flux_adu) & (ridge_fraction < 0.6 + 1 / peaks.snr))


def _adjoins_missing_pixels(filtered: MatchedFilterMap, positions_px: Array, shoulders_px: Array) -> Array:
    """Say whether either shoulder of each peak has no data, which can cut a trail to a stub as the edge does."""
    probes_px = positions_px[:, None, None] + shoulders_px[:, None] * [0.8, 1.2]  # [peak, shoulder, distance]
    is_missing = np.isnan(nearest_pixels(filtered.scene.raw, probes_px))
    return np.asarray(np.any(np.all(is_missing, axis=2), axis=1))


def _unfitted_trail_snr(filtered: MatchedFilterMap, shape: StarShape, peaks: Peaks) -> Array:
    """Estimate the SNR of a trail under each peak that was too faint to be fitted."""
    _, ridge_snr = _trail_hypothesis(filtered, shape, peaks.positions_px)
    without_wings_snr = ridge_snr - 0.05 * peaks.snr  # the point's own wings are not a trail
    return np.asarray(without_wings_snr * np.sqrt(abs(shape.trail_px) / (5 * filtered.sigma_px)))


def _unfitted_star_fraction(filtered: MatchedFilterMap, shape: StarShape, peaks: Peaks) -> Array:
    """Estimate the light of an unfitted star beside each peak, as a fraction of the peak's flux.

    A point's own wings are even all round, so a significantly lopsided ring is a star that could not be fitted.
    """
    ring_adu = _ring_flux_adu(filtered, shape, peaks.positions_px)
    lopsided_adu = ring_adu.max(axis=1) - 1.5 * np.maximum(np.median(ring_adu, axis=1), 0)
    return np.where(lopsided_adu > 4 * filtered.noise_at(peaks.positions_px), lopsided_adu / peaks.flux_adu, 0)


def _subtraction_artefact_snr(filtered: MatchedFilterMap, shape: StarShape, stars: Sources, peaks: Peaks) -> Array:
    """Estimate the SNR of the knots that subtracting the stars may have left at each peak.

    A real trail scintillates and wanders, so its fit leaves knots behind, on it and in its wings.
    """
    sigma_px = filtered.sigma_px
    distance_px = distance_to_segments_px(peaks.positions_px[:, None], stars.positions_px, shape.trail_px)
    ridge_adu = stars.flux_adu * 2 * np.sqrt(np.pi) * sigma_px / abs(shape.trail_px)  # in the filtered frame
    ridge_snr = ridge_adu / filtered.noise_at(peaks.positions_px)[:, None]
    moffat_falloff = (1 + (distance_px / (1.5 * sigma_px)) ** 2) ** 2
    return np.asarray(_SCINTILLATION_FRACTION * (ridge_snr / moffat_falloff).sum(axis=1))


def _ring_flux_adu(filtered: MatchedFilterMap, shape: StarShape, positions_px: Array) -> Array:
    """Sample the filtered frame on a ring around each position, shape (n, samples)."""
    directions = np.exp(2j * np.pi / _RING_SAMPLES * np.arange(_RING_SAMPLES))
    return filtered.flux_at(positions_px[:, None] + _RING_SIGMAS * shape.sigma_px * directions)


def _is_inside(filtered: MatchedFilterMap, positions_px: Array, margin_px: float) -> Array:
    height, width = filtered.flux_adu.shape
    is_inside_x = np.abs(positions_px.real - (width - 1) / 2) < width / 2 - margin_px
    is_inside_y = np.abs(positions_px.imag - (height - 1) / 2) < height / 2 - margin_px
    return np.asarray(is_inside_x & is_inside_y)
