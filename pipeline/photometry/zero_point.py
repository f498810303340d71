"""A frame's photometric zero point, from aperture photometry of the catalogue stars in it."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pipeline.detect.extraction import Extraction
from pipeline.detect.sources import Sources, distance_to_segments_px
from pipeline.photometry.apertures import aperture_radius_px, aperture_sums
from pipeline.solve.refine import PlateSolution
from skymodel.arrays import Array, robust_sigma
from skymodel.constants import MAGNITUDES_PER_E_FOLD

# Apertures are costly, and with this many stars the mean is already far better than any one measurement.
_MAX_STARS = 20
# One star would give no check and no scatter.
_MIN_STARS = 2
# Stars with neighbours are left out, as long as this many isolated ones remain.
_MIN_ISOLATED_STARS = 4
# A neighbour with less than this fraction of a star's flux does not spoil it.
_NEIGHBOUR_FLUX_FRACTION = 0.05
# Variable stars and wrong matches are clipped at this level. The scatter assumed in clipping has a floor, so that a
# few stars that agree by chance do not reject the rest.
_OUTLIER_SIGMAS = 3.5
_MIN_CLIPPING_SCATTER_MAGNITUDE = 0.02
# The scale of the half-Cauchy prior on the intrinsic scatter, which decides it when there are few stars.
_PRIOR_SCATTER_MAGNITUDE = 0.05
# The scatter is this quantile of its posterior. The mode would be zero whenever a few stars agree by chance.
_SCATTER_QUANTILE = 0.3


@dataclass(frozen=True)
class ZeroPoint:
    """A frame's photometric calibration: m = `magnitude` - 2.5 log10(flux in ADU), at the frame's centre.

    Attributes:
        magnitude: The magnitude above the atmosphere of a source that gives one ADU in the whole exposure.
        sigma: Its standard error.
        scatter: How far single stars stray beyond their own noise, in magnitudes. Scintillation, colour, flat-field
            errors and cloud all add to it.
        star_count: How many stars it rests on.
        band: The catalogue's photometric band.
    """

    magnitude: float
    sigma: float
    scatter: float
    star_count: int
    band: str


def fit_zero_point(
    extraction: Extraction, solution: PlateSolution, band: str, differential_extinction: Callable[[Array], Array]
) -> ZeroPoint | None:
    """Fit the zero point to the brightest matched stars that are unsaturated and, if possible, isolated.

    Args:
        extraction: The frame and its sources.
        solution: The plate solution, which pairs sources with catalogue magnitudes.
        band: The catalogue's photometric band.
        differential_extinction: Gives the extinction at positions (x + iy) less that at the centre, in magnitudes.

    Returns:
        The zero point, or None if fewer than two stars can be measured.
    """
    scene = extraction.filtered.scene
    shape = extraction.shape
    stars = extraction.sources[solution.source_rows]

    is_usable = ~scene.is_saturated(stars.positions_px, shape.trail_px)
    is_usable &= np.isfinite(solution.magnitudes)
    is_usable &= solution.plate.contains(stars.positions_px, aperture_radius_px(shape.sigma_px))
    rows = np.flatnonzero(is_usable)[: 2 * _MAX_STARS]
    isolated_rows = rows[_is_isolated(stars[rows], extraction)]
    if len(isolated_rows) >= _MIN_ISOLATED_STARS:
        rows = isolated_rows
    rows = rows[:_MAX_STARS]
    if len(rows) < _MIN_STARS:
        return None

    positions_px = stars.positions_px[rows]
    flux_adu, area_px = aperture_sums(scene.residual, positions_px, shape.sigma_px, shape.trail_px)
    is_positive = flux_adu > 0
    if is_positive.sum() < _MIN_STARS:
        return None
    magnitudes = solution.magnitudes[rows] + differential_extinction(positions_px)
    zero_points = magnitudes[is_positive] + 2.5 * np.log10(flux_adu[is_positive])

    # Errors go by the flux that the catalogue predicts, or stars that fluctuate upward would weigh more.
    expected_adu = flux_adu[is_positive] * 10 ** (0.4 * (np.median(zero_points) - zero_points))
    pixel_noise_adu = scene.noise_at(positions_px)[is_positive] * extraction.filtered.noise_excess
    flux_variances = area_px * pixel_noise_adu**2 + expected_adu / scene.gain_e_adu
    variances = MAGNITUDES_PER_E_FOLD**2 * flux_variances / expected_adu**2
    return _robust_mean(zero_points, variances, band)


def _is_isolated(stars: Sources, extraction: Extraction) -> Array:
    """Say whether each star has no significant neighbour that reaches into its aperture."""
    shape = extraction.shape
    others = extraction.sources[:2000]
    # Two parallel trails touch when one's midpoint is near a segment of twice the length about the other's.
    distance_px = distance_to_segments_px(stars.positions_px[:, None], others.positions_px, 2 * shape.trail_px)
    is_near = distance_px < 1.5 * aperture_radius_px(shape.sigma_px)
    is_bright = others.flux_adu > _NEIGHBOUR_FLUX_FRACTION * stars.flux_adu[:, None]
    return np.asarray((is_near & is_bright).sum(axis=1) <= 1)  # each star finds itself


def _robust_mean(zero_points: Array, variances: Array, band: str) -> ZeroPoint:
    """Combine single stars' zero points, by sigma clipping and then a weighted mean with an intrinsic scatter."""
    excess_variance = robust_sigma(zero_points) ** 2 - float(np.median(variances))
    excess_variance = max(excess_variance, _MIN_CLIPPING_SCATTER_MAGNITUDE**2)
    is_inlier = np.abs(zero_points - np.median(zero_points)) < _OUTLIER_SIGMAS * np.sqrt(variances + excess_variance)
    if is_inlier.sum() >= _MIN_STARS:
        zero_points = zero_points[is_inlier]
        variances = variances[is_inlier]

    # The scatter's posterior is evaluated on a grid up to one magnitude, which is finest near zero.
    scatters = np.linspace(0.002, 1, 250) ** 1.5
    weights = 1 / (variances + scatters[:, None] ** 2)
    means = (weights * zero_points).sum(axis=1) / weights.sum(axis=1)
    chi2 = (weights * (zero_points - means[:, None]) ** 2).sum(axis=1)
    # This is the restricted likelihood, in which the mean has been integrated out.
    log_likelihood = 0.5 * (np.log(weights).sum(axis=1) - np.log(weights.sum(axis=1)) - chi2)
    posterior = np.exp(log_likelihood - log_likelihood.max()) / (1 + (scatters / _PRIOR_SCATTER_MAGNITUDE) ** 2)

    chosen = int(np.searchsorted(np.cumsum(posterior), _SCATTER_QUANTILE * posterior.sum()))
    return ZeroPoint(
        magnitude=float(means[chosen]),
        sigma=float(weights[chosen].sum() ** -0.5),
        scatter=float(scatters[chosen]),
        star_count=len(zero_points),
        band=band,
    )
