"""The final measurement of a mover, once its motion, and so the shape of its image, is known."""

from dataclasses import replace

import numpy as np

from pipeline.associate.movers import Mover
from pipeline.associate.tracks import TrackPoint
from pipeline.detect.scene import Scene
from pipeline.detect.sources import Detection, StarShape
from pipeline.detect.trail_model import fit_trails, subtract_trails
from pipeline.photometry.target import aperture_correction, measure_flux

# Subtracting a star leaves about this fraction of its pull on the centroid, which counts as an error.
_STAR_MODEL_RELATIVE_SIGMA = 0.15
# The telescope was following if the stars' trail cancels the mover's to within this fraction.
_FOLLOWING_TOLERANCE = 0.4
# This many of the brightest stars are fitted again for the aperture correction, of which some may be saturated.
_APERTURE_CORRECTION_STARS = 12


def measure_mover(mover: Mover, scene: Scene) -> TrackPoint:
    """Fit a mover with the shape that its motion and the telescope's give it, and measure its flux.

    Args:
        mover: The source, with its rate and the stars behind it.
        scene: The sky-subtracted pixels of its frame.
    """
    reduction = mover.reduction
    star_field = reduction.star_field
    shape = star_field.shape
    background = mover.background_stars
    sigma_px, trail_px = _mover_shape(mover)

    # If the fit fails, the mover keeps what was measured when it was taken for a star.
    source = star_field.stars[mover.row : mover.row + 1]
    with subtract_trails(scene.residual, background.positions_px, background.flux_adu, shape.sigma_px, shape.trail_px):
        fit = fit_trails(scene, source.positions_px, sigma_px, trail_px)
    if fit.converged[0]:
        source = replace(
            source,
            positions_px=fit.positions_px,
            sigma_px=fit.position_sigma_px * star_field.noise_excess,
            flux_adu=fit.flux_adu,
            snr=fit.snr / star_field.noise_excess,
        )
    position_px = complex(source.positions_px[0])
    flux_adu = float(source.flux_adu[0])

    # A star pulls the centroid in proportion to its flux, its distance, and its overlap with the mover.
    distance_px = np.abs(background.positions_px - position_px)
    overlap = np.exp(-((distance_px / (2.5 * sigma_px)) ** 2))
    pull_px = float((background.flux_adu / flux_adu * distance_px * overlap).sum())
    detection = Detection(
        kind="mover",
        position_px=position_px,
        sigma_px=float(np.hypot(source.sigma_px[0], _STAR_MODEL_RELATIVE_SIGMA * pull_px)),
        snr=float(source.snr[0]),
        flux_adu=flux_adu,
        width_sigma_px=sigma_px,
        trail_px=trail_px,
    )

    # The stars are fitted as the mover was, so that both fits miss the same share of light.
    bright = star_field.stars[:_APERTURE_CORRECTION_STARS]
    bright = replace(bright, flux_adu=fit_trails(scene, bright.positions_px, shape.sigma_px, shape.trail_px).flux_adu)
    correction = aperture_correction(scene, shape, bright[bright.flux_adu > 0])
    local_field = replace(star_field, stars=background, aperture_correction=correction)
    return TrackPoint(reduction, detection, measure_flux(scene, detection, local_field))


def _mover_shape(mover: Mover) -> tuple[float, complex]:
    """Predict the Gaussian width and the trail vector of a mover's image, in pixels.

    A trail of length L adds L^2 / 12 to the variance along it, or L^2 / 24 to the mean of the two axes.
    """
    shape = mover.reduction.shape
    travel_px = mover.rate_px_s * (mover.reduction.info.exposure_s or 0.0)
    if shape.is_trailed:
        # The stars' trail is the telescope's motion, so one that matches the object's own has cancelled it.
        remainder_px = min(travel_px - shape.trail_px, travel_px + shape.trail_px, key=abs)
        if abs(remainder_px) < _FOLLOWING_TOLERANCE * abs(shape.trail_px):
            return shape.sigma_px, 0j
    elif mover.is_followed and not StarShape(shape.sigma_px, travel_px).is_trailed:
        # The stars were taken for round, so the telescope's motion went into their width. This takes it out again,
        # by inverting the equal-area width of `consensus_shape`.
        motion_variance_px2 = abs(travel_px) ** 2 / 24
        return float(np.sqrt(np.hypot(shape.sigma_px**2, motion_variance_px2) - motion_variance_px2)), 0j

    # Second moments add, whichever way along their trail the stars went. The complex squares sum to the elongated
    # part, and what is left over widens the image all round.
    trail_px = complex(np.sqrt(travel_px**2 + shape.trail_px**2))
    round_variance_px2 = (abs(travel_px) ** 2 + abs(shape.trail_px) ** 2 - abs(trail_px) ** 2) / 24
    return float(np.sqrt(shape.sigma_px**2 + round_variance_px2)), trail_px
