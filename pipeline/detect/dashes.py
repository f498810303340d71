"""A blinking streak: dashes of like brightness along one line, which are one object."""

import numpy as np
from scipy.ndimage import gaussian_filter1d

from pipeline.detect.peaks import MatchedFilterMap
from pipeline.detect.sources import Detection, StarShape
from pipeline.detect.streak_fit import fit_centre_line
from pipeline.detect.strip import FLANK_SIGMAS, AlignedStrip, ridge_height_noise, strip_along
from skymodel.arrays import Array

BLINKING = "blinking"
# Two dashes may be two objects, or one streak that a cloud has cut.
_MIN_DASHES = 3
# A dash is this far above the noise of a step, and longer than a pair of stars.
_MIN_HEIGHT_SIGMAS = 4.0
_MIN_LENGTH_FWHMS = 2.5
# It begins and ends at this part of the level of those that were found first.
_EDGE_FRACTION = 0.3
# Beside a dash there is at most this part of its light. Beside a bright star, whose image is as long, there is more.
_MAX_FLANK_FRACTION = 0.15
# The next dash follows within this many of their usual lengths.
_MAX_GAP_DASHES = 5.0
# More dashes give a better direction, along which yet more may be found.
_ROUNDS = 3


def fit_dashes(filtered: MatchedFilterMap, shape: StarShape, start_px: complex, end_px: complex) -> Detection | None:
    """Return the whole trail of which a segment is a part if it blinks, and otherwise None.

    Args:
        filtered: The frame with its measured noise.
        shape: The stars' PSF.
        start_px, end_px: The ends of a segment that follows a ridge, x + iy.
    """
    sigma_px = shape.sigma_px
    pixel_noise = float(filtered.scene.noise_at((start_px + end_px) / 2)) * filtered.noise_excess
    ridge_noise = ridge_height_noise(pixel_noise, sigma_px)
    for _ in range(_ROUNDS):
        strip = strip_along(filtered.scene.residual, start_px, end_px, sigma_px)
        dashes = _dashes(strip, np.abs(strip.along_px) <= abs(end_px - start_px) / 2, shape, ridge_noise)
        if len(dashes) < 2:
            return None
        is_lit = np.zeros(len(strip.along_px), bool)
        for first, stop in dashes:
            is_lit[first:stop] = True
        start_px, end_px = fit_centre_line(strip, is_lit, sigma_px, ridge_noise)
    if len(dashes) < _MIN_DASHES:
        return None

    # Either end may have been dark for anything up to one gap, which moves the middle by half as much.
    gap_px = float(np.median(dashes[1:, 0] - dashes[:-1, 1]))
    along_sigma_px = np.hypot(gap_px / 2, sigma_px)
    heights_adu = strip.ridge_heights(sigma_px)
    level_adu = float(np.median(heights_adu[is_lit]))
    room_px = min(dashes[0, 0], len(is_lit) - dashes[-1, 1])
    return Detection(
        kind="streak",
        position_px=(start_px + end_px) / 2,
        sigma_px=float(along_sigma_px / np.sqrt(2)),
        snr=level_adu * float(np.sqrt(is_lit.sum())) / ridge_noise,
        flux_adu=float(np.minimum(heights_adu[dashes[0, 0] : dashes[-1, 1]], 2 * level_adu).sum())
        * np.sqrt(2 * np.pi)
        * sigma_px,
        width_sigma_px=sigma_px,
        trail_px=end_px - start_px,
        flags=(BLINKING, "leaves-frame") if room_px < gap_px + 2 * sigma_px else (BLINKING,),
    )


def _dashes(strip: AlignedStrip, span: Array, shape: StarShape, ridge_noise: float) -> Array:
    """The first step and the stop of each dash in the chain that passes through `span`, shape (dashes, 2)."""
    sigma_px = shape.sigma_px
    heights_adu = gaussian_filter1d(strip.ridge_heights(sigma_px), 1.0)
    level_adu = float(np.percentile(heights_adu[span], 75)) if span.any() else 0.0
    if level_adu < _MIN_HEIGHT_SIGMAS * ridge_noise:
        return np.zeros((0, 2), int)
    is_lit = heights_adu > _EDGE_FRACTION * level_adu
    runs = np.flatnonzero(np.diff(is_lit, prepend=False, append=False)).reshape(-1, 2)
    runs = runs[runs[:, 1] - runs[:, 0] > _MIN_LENGTH_FWHMS * shape.fwhm_px]

    flanks_adu = [strip.ridge_heights(sigma_px, side * FLANK_SIGMAS * sigma_px) for side in (-1, 1)]
    dashes = []
    for first, stop in runs:
        low_adu, usual_adu = np.percentile(heights_adu[first:stop], [25, 50])
        beside_adu = max(np.median(flank_adu[first:stop]) for flank_adu in flanks_adu)
        is_level = low_adu > 0.5 * usual_adu and usual_adu < 3 * level_adu
        if is_level and beside_adu < _MAX_FLANK_FRACTION * usual_adu + ridge_noise / 2:
            dashes.append((first, stop))
    found = np.array(dashes, int).reshape(-1, 2)
    if len(found) < 2:
        return found

    gaps_px = found[1:, 0] - found[:-1, 1]
    chains = np.split(found, 1 + np.flatnonzero(gaps_px > _MAX_GAP_DASHES * np.median(found[:, 1] - found[:, 0])))
    chain = max(chains, key=lambda own: span[own[0, 0] : own[-1, 1]].sum())
    # A tumbling object that only fades between its maxima shows its true ends, and is left to the plain fit.
    between_adu = heights_adu[chain[0, 0] : chain[-1, 1]][~is_lit[chain[0, 0] : chain[-1, 1]]]
    goes_dark = len(between_adu) and np.median(between_adu) < max(ridge_noise, 0.03 * level_adu)
    return chain if goes_dark and span[chain[0, 0] : chain[-1, 1]].any() else found[:0]
