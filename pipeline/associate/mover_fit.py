"""The final measurement of a mover, once its motion is known."""

from dataclasses import replace

import numpy as np

from pipeline.associate.movers import Mover
from pipeline.associate.tracks import Stop
from pipeline.detect.scene import Scene
from pipeline.detect.sources import Detection, StarShape
from pipeline.detect.trail_model import fit_trails, taken_out
from pipeline.photometry.target import measure_counts, profile_loss

_STAR_MODEL_ERROR = 0.15
_FOLLOWED_SHARE = 0.4


def measure_mover(mover: Mover, scene: Scene) -> Stop:
    """It is fitted with the shape that its motion and the telescope's give it."""
    reduction = mover.reduction
    shape = mover.reduction.shape
    stars = mover.stars_behind
    rough = reduction.around.stars[mover.row : mover.row + 1]
    excess = reduction.around.noise_excess
    sigma_px, trail_px = _own_shape(mover)
    with taken_out(scene.residual, stars.positions_px, stars.flux_adu, shape.sigma_px, shape.trail_px):
        fit = fit_trails(scene, rough.positions_px, sigma_px, trail_px)
    if fit.converged[0]:
        rough = replace(
            rough,
            positions_px=fit.positions_px,
            sigma_px=fit.position_sigma_px * excess,
            flux_adu=fit.flux_adu,
            snr=fit.snr / excess,
        )
    position_px = complex(rough.positions_px[0])
    flux_adu = float(rough.flux_adu[0])
    apart_px = np.abs(stars.positions_px - position_px)
    pull_px = float((stars.flux_adu / flux_adu * apart_px * np.exp(-((apart_px / (2.5 * sigma_px)) ** 2))).sum())
    error_px = float(np.hypot(rough.sigma_px[0], _STAR_MODEL_ERROR * pull_px))
    found = Detection("mover", position_px, error_px, float(rough.snr[0]), flux_adu, sigma_px, trail_px)
    # The stars are fitted as the mover was, so that both fits miss the same share of light.
    bright = reduction.around.stars[:12]
    bright = replace(bright, flux_adu=fit_trails(scene, bright.positions_px, shape.sigma_px, shape.trail_px).flux_adu)
    around = replace(
        reduction.around, stars=stars, profile_loss=profile_loss(scene, shape, bright[bright.flux_adu > 0])
    )
    return Stop(reduction, found, measure_counts(scene, found, around))


def _own_shape(mover: Mover) -> tuple[float, complex]:
    """Its width and trail, in pixels."""
    shape = mover.reduction.shape
    own_px = mover.rate_px_s * (mover.reduction.info.exposure_s or 0.0)
    if shape.is_trailed:
        # The stars' trail is the telescope's motion; so one that matches the object's own has cancelled it.
        left_px = min(own_px - shape.trail_px, own_px + shape.trail_px, key=abs)
        if abs(left_px) < _FOLLOWED_SHARE * abs(shape.trail_px):
            return shape.sigma_px, 0j
    elif mover.keeps_its_pixel and not StarShape(shape.sigma_px, own_px).is_trailed:
        # The stars were taken for round, so the telescope's motion went into their width.
        stretch_px2 = abs(own_px) ** 2 / 24
        return float(np.sqrt(np.hypot(shape.sigma_px**2, stretch_px2) - stretch_px2)), 0j
    # Second moments add, whichever way along their trail the stars went.
    trail_px = complex(np.sqrt(own_px**2 + shape.trail_px**2))
    across_px2 = (abs(own_px) ** 2 + abs(shape.trail_px) ** 2 - abs(trail_px) ** 2) / 24
    return float(np.sqrt(shape.sigma_px**2 + across_px2)), trail_px
