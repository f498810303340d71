"""The scatter of angles and the wild ones among them, judged by their neighbours and so free of any orbit's faults."""

from collections.abc import Sequence

import numpy as np
from scipy.ndimage import median_filter

from estimator.observations.observation import DEFAULT_SIGMA_ARCSEC, Observation
from estimator.orbit.assumptions import TRACK_GAP_S
from skymodel.arrays import Array, length

_JUMP_SIGMAS = 7.0
_PRIOR_POINTS = 3  # how many points the default or stated sigma counts for
_UNDERSTATED = 1.5
_RAYLEIGH_MEDIAN = 1.1774


def tracks_of(observations: Sequence[Observation]) -> list[Array]:
    """Indices of the runs from one site with no long gap."""
    tracks: list[list[int]] = []
    open_tracks: dict[object, list[int]] = {}
    for index, observation in enumerate(observations):
        track = open_tracks.get(observation.measurement.site)
        if track is None or observation.tai_s - observations[track[-1]].tai_s > TRACK_GAP_S:
            tracks.append(track := [])
            open_tracks[observation.measurement.site] = track
        track.append(index)
    return [np.array(track) for track in tracks]


def screen(observations: Sequence[Observation], misses_arcsec: Array) -> tuple[Array, list[Array]]:
    """Each point's sigma, and the unbroken runs of points. A point that jumps away alone is in none.

    A stated sigma is kept unless the scatter is clearly larger.
    """
    tai_s = np.array([observation.tai_s for observation in observations])
    stated = np.array([observation.measurement.sigma_arcsec or np.nan for observation in observations])
    sigmas_arcsec = np.where(np.isnan(stated), DEFAULT_SIGMA_ARCSEC, stated)
    tracks = tracks_of(observations)
    kinks = np.full(len(observations), np.nan)
    for track in tracks:
        kinks[track[1:-1]] = _kinks(tai_s[track], misses_arcsec[track], sigmas_arcsec[track])
    kinds = [
        (observation.measurement.site, observation.measurement.sigma_arcsec is None) for observation in observations
    ]
    for kind in set(kinds):
        alike = np.array([other == kind for other in kinds])
        if len(known := kinks[alike & np.isfinite(kinks)]):
            trust = len(known) / (len(known) + _PRIOR_POINTS)
            factor = max(float(np.median(known)) / _RAYLEIGH_MEDIAN, 0.01) ** trust
            factor = factor if kind[1] or factor > _UNDERSTATED else 1
            sigmas_arcsec[alike], kinks[alike] = sigmas_arcsec[alike] * factor, kinks[alike] / factor
    runs = []
    for track in tracks:
        pieces = np.split(track, _jumps(tai_s[track], misses_arcsec[track], sigmas_arcsec[track]))
        runs += [piece for piece in pieces if len(piece) > 1 or len(pieces) == 1]
    # Cloud or a faint spell makes one run noisier than the rest.
    for run in runs:
        if len(own := kinks[run[1:-1]]) > _PRIOR_POINTS:
            tame = own[own <= 4 * np.median(own)]
            factor = float(np.sqrt(((tame**2).sum() / 2 + _PRIOR_POINTS) / (len(tame) + _PRIOR_POINTS)))
            sigmas_arcsec[run] *= factor if factor > _UNDERSTATED or np.isnan(stated[run]).all() else 1
    return sigmas_arcsec, runs


def _jumps(tai_s: Array, misses_arcsec: Array, sigmas_arcsec: Array) -> Array:
    """The points that do not carry on from the one before at the rate of those around."""
    if len(tai_s) < 5:
        return np.empty(0, int)
    elapsed_s = np.maximum(np.diff(tai_s), 1e-3)[:, None]
    steps_arcsec = np.diff(misses_arcsec, axis=0)
    rates_arcsec_s = median_filter(steps_arcsec / elapsed_s, (5, 1), mode="mirror")
    # Across a pause the rate's own error counts for more.
    spreads_arcsec = (
        np.hypot(sigmas_arcsec[1:], sigmas_arcsec[:-1]) * np.maximum(elapsed_s / np.median(elapsed_s), 1)[:, 0]
    )
    sizes = length(steps_arcsec - rates_arcsec_s * elapsed_s) / spreads_arcsec
    return np.flatnonzero(sizes > _JUMP_SIGMAS * max(1, np.quantile(sizes, 0.25))) + 1


def _kinks(tai_s: Array, misses_arcsec: Array, sigmas_arcsec: Array) -> Array:
    """How far each inner point lies from the line through its neighbours, in deviations."""
    after = (tai_s[1:-1] - tai_s[:-2]) / np.maximum(tai_s[2:] - tai_s[:-2], 1e-9)
    line = (1 - after[:, None]) * misses_arcsec[:-2] + after[:, None] * misses_arcsec[2:]
    variances = sigmas_arcsec[1:-1] ** 2 + ((1 - after) * sigmas_arcsec[:-2]) ** 2 + (after * sigmas_arcsec[2:]) ** 2
    return np.asarray(length(misses_arcsec[1:-1] - line) / np.sqrt(variances))
