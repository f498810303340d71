"""The scatter of angles and the outliers among them, judged from each point's neighbours.

Only differences between neighbouring residuals are used, so the result does not depend on the orbit being right.
"""

from collections.abc import Sequence

import numpy as np
from scipy.ndimage import median_filter

from estimator.observations.observation import DEFAULT_SIGMA_ARCSEC, Observation
from estimator.orbit.noise_model import TRACK_GAP_S
from skymodel.arrays import Array, length

# Only gross jumps break a run. Smaller ones are left to the fit, which can weigh them against a burn.
_JUMP_SIGMAS = 7.0
_RATE_MEDIAN_STEPS = 5  # an outlier spoils two steps, and a median of five passes over both
_PRIOR_POINTS = 3  # how many points the default or stated sigma counts for
_UNDERSTATED_FACTOR = 1.5  # a stated sigma is kept unless the scatter is this many times larger
_MIN_SIGMA_FACTOR = 0.01  # keeps the sigma of noiseless angles above zero
_CLIP_MEDIANS = 4  # a deviation of more than so many medians is left out of a run's scatter
_RAYLEIGH_MEDIAN = 1.1774  # sqrt(2 ln 2): the median length of a pair of unit Gaussian errors


def tracks_of(observations: Sequence[Observation]) -> list[Array]:
    """Split observations in time order into tracks, each from one site with no long gap, and give their indices."""
    tracks: list[list[int]] = []
    latest_of_site: dict[object, list[int]] = {}
    for index, observation in enumerate(observations):
        site = observation.measurement.site
        track = latest_of_site.get(site)
        if track is None or observation.tai_s - observations[track[-1]].tai_s > TRACK_GAP_S:
            track = []
            tracks.append(track)
            latest_of_site[site] = track
        track.append(index)
    return [np.array(track) for track in tracks]


def screen(
    observations: Sequence[Observation], residuals_arcsec: Array, rates_arcsec_s: Array
) -> tuple[Array, list[Array]]:
    """Estimate each point's error, and cut the tracks wherever the residuals jump.

    Args:
        observations: The angles, in time order.
        residuals_arcsec: Their residuals from a rough orbit, east and north, shape (observations, 2).
        rates_arcsec_s: The object's angular rates, likewise. They turn the stated error of a time into an angle.

    Returns:
        Each point's sigma on each axis, in arcseconds; a stated one is kept unless the scatter is clearly larger.
        Then the indices of each unbroken run of points. A point that jumps away alone is in none.
    """
    tai_s = np.array([observation.tai_s for observation in observations])
    stated_arcsec = np.array([observation.measurement.sigma_arcsec or np.nan for observation in observations])
    is_unstated = np.isnan(stated_arcsec)
    sigmas_arcsec = np.where(is_unstated, DEFAULT_SIGMA_ARCSEC, stated_arcsec)
    sigmas_time_s = np.array([observation.measurement.sigma_time_s or 0.0 for observation in observations])
    timing_arcsec = sigmas_time_s[:, None] * rates_arcsec_s

    tracks = tracks_of(observations)
    deviations = np.full(len(observations), np.nan)
    for track in tracks:
        deviations[track[1:-1]] = _local_deviations(
            tai_s[track], residuals_arcsec[track], sigmas_arcsec[track], timing_arcsec[track]
        )

    # Each site's sigmas are scaled to its scatter: those that are stated apart from those that are not.
    groups = [
        (observation.measurement.site, observation.measurement.sigma_arcsec is None) for observation in observations
    ]
    for site, has_default_sigma in set(groups):
        in_group = np.array([group == (site, has_default_sigma) for group in groups])
        factor = _group_scale(deviations[in_group & np.isfinite(deviations)])
        if has_default_sigma or factor > _UNDERSTATED_FACTOR:
            sigmas_arcsec[in_group] *= factor
            deviations[in_group] /= factor

    runs = []
    for track in tracks:
        jumps = _jumps(tai_s[track], residuals_arcsec[track], sigmas_arcsec[track], timing_arcsec[track])
        pieces = np.split(track, jumps)
        runs += [piece for piece in pieces if len(piece) > 1 or len(pieces) == 1]

    # Cloud or a faint spell makes one run noisier than the rest.
    for run in runs:
        inner_deviations = deviations[run[1:-1]]
        if len(inner_deviations) > _PRIOR_POINTS:
            factor = _run_scale(inner_deviations)
            if factor > _UNDERSTATED_FACTOR or is_unstated[run].all():
                sigmas_arcsec[run] *= factor
    return sigmas_arcsec, runs


def _group_scale(deviations: Array) -> float:
    """The factor on the sigmas that the median deviation calls for, shrunk toward 1 where there are few points."""
    if not len(deviations):
        return 1.0
    data_weight = len(deviations) / (len(deviations) + _PRIOR_POINTS)
    return float(max(float(np.median(deviations)) / _RAYLEIGH_MEDIAN, _MIN_SIGMA_FACTOR) ** data_weight)


def _run_scale(deviations: Array) -> float:
    """The same from a clipped root mean square, which is more precise than a median for the few points of one run."""
    inliers = deviations[deviations <= _CLIP_MEDIANS * np.median(deviations)]
    squares_per_axis = (inliers**2).sum() / 2
    return float(np.sqrt((squares_per_axis + _PRIOR_POINTS) / (len(inliers) + _PRIOR_POINTS)))


def _jumps(tai_s: Array, residuals_arcsec: Array, sigmas_arcsec: Array, timing_arcsec: Array) -> Array:
    """The indices of a track's points whose residuals do not follow from the one before at the rate of those around."""
    if len(tai_s) < _RATE_MEDIAN_STEPS:
        return np.empty(0, int)
    elapsed_s = np.maximum(np.diff(tai_s), 1e-3)[:, None]
    steps_arcsec = np.diff(residuals_arcsec, axis=0)
    rates_arcsec_s = median_filter(steps_arcsec / elapsed_s, (_RATE_MEDIAN_STEPS, 1), mode="mirror")

    # Across a pause the rate's own error counts for more.
    pause_factors = np.maximum(elapsed_s / np.median(elapsed_s), 1)[:, 0]
    step_sigmas_arcsec = np.hypot(sigmas_arcsec[1:], sigmas_arcsec[:-1]) * pause_factors
    timing_terms_arcsec = np.stack([timing_arcsec[1:], timing_arcsec[:-1]]) * pause_factors[:, None]
    jumps_sigmas = _in_sigmas(steps_arcsec - rates_arcsec_s * elapsed_s, step_sigmas_arcsec**2, timing_terms_arcsec)

    # The threshold rises in a track that is noisy throughout.
    threshold_sigmas = _JUMP_SIGMAS * max(1, np.quantile(jumps_sigmas, 0.25))
    return np.flatnonzero(jumps_sigmas > threshold_sigmas) + 1


def _local_deviations(tai_s: Array, residuals_arcsec: Array, sigmas_arcsec: Array, timing_arcsec: Array) -> Array:
    """How far each inner point of a track lies from the line through its two neighbours, in standard deviations."""
    next_weight = (tai_s[1:-1] - tai_s[:-2]) / np.maximum(tai_s[2:] - tai_s[:-2], 1e-9)
    previous_weight = 1 - next_weight
    line_arcsec = previous_weight[:, None] * residuals_arcsec[:-2] + next_weight[:, None] * residuals_arcsec[2:]
    variances_arcsec2 = (
        sigmas_arcsec[1:-1] ** 2 + (previous_weight * sigmas_arcsec[:-2]) ** 2 + (next_weight * sigmas_arcsec[2:]) ** 2
    )
    timing_terms_arcsec = np.stack(
        [timing_arcsec[1:-1], previous_weight[:, None] * timing_arcsec[:-2], next_weight[:, None] * timing_arcsec[2:]]
    )
    return _in_sigmas(residuals_arcsec[1:-1] - line_arcsec, variances_arcsec2, timing_terms_arcsec)


def _in_sigmas(offsets_arcsec: Array, variances_arcsec2: Array, timing_terms_arcsec: Array) -> Array:
    """The Mahalanobis length of each offset, shape (n,).

    Args:
        offsets_arcsec: The offsets, shape (n, 2).
        variances_arcsec2: The part of their variance that is alike on both axes, shape (n,).
        timing_terms_arcsec: What one sigma of each time involved moves them by, shape (times, n, 2).
    """
    covariances = variances_arcsec2[:, None, None] * np.eye(2)
    covariances += np.einsum("tni,tnj->nij", timing_terms_arcsec, timing_terms_arcsec)
    whitened = np.linalg.solve(np.linalg.cholesky(covariances), offsets_arcsec[..., None])
    return length(whitened[..., 0])
