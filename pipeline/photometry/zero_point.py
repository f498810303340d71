"""A frame's magnitude scale, from the catalogue stars in it."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pipeline.detect.sources import Sources, distance_to_segments_px
from pipeline.detect.survey import Survey
from pipeline.photometry.apertures import aperture_reach_px, aperture_sums
from pipeline.solve.refine import Solution
from skymodel.arrays import Array, robust_sigma
from skymodel.constants import MAGNITUDES_PER_E_FOLD

_MOST_STARS = 20
_FEWEST_STARS = 2
_OUTLIER_SIGMAS = 3.5
_SCATTER_OF_FEW_STARS = 0.05


@dataclass(frozen=True)
class ZeroPoint:
    """`magnitude` is that of one count in the frame, at the frame's centre.

    `scatter` is how far single stars stray beyond their own noise: scintillation, colour, flat-field, cloud.
    """

    magnitude: float
    sigma: float
    scatter: float
    stars: int
    band: str


def fit_zero_point(
    survey: Survey, solution: Solution, band: str, extra_dimming: Callable[[Array], Array]
) -> ZeroPoint | None:
    """`extra_dimming` gives the extinction at pixel positions, beyond that at the frame's centre."""
    scene = survey.points.scene
    shape = survey.shape
    stars = survey.sources[solution.source_rows]
    catalogued = solution.magnitudes
    usable = ~scene.is_saturated(stars.positions_px, shape.trail_px)
    usable &= np.isfinite(catalogued) & solution.plate.holds(stars.positions_px, aperture_reach_px(shape.sigma_px))
    chosen = np.flatnonzero(usable)[: 2 * _MOST_STARS]
    alone = chosen[_is_alone(stars[chosen], survey)]
    chosen = (alone if len(alone) >= 4 else chosen)[:_MOST_STARS]
    if len(chosen) < _FEWEST_STARS:
        return None
    positions_px = stars.positions_px[chosen]
    flux_adu, area_px = aperture_sums(scene.residual, positions_px, shape.sigma_px, shape.trail_px)
    is_lit = flux_adu > 0
    if is_lit.sum() < _FEWEST_STARS:
        return None
    zero_points = (catalogued[chosen] + extra_dimming(positions_px))[is_lit] + 2.5 * np.log10(flux_adu[is_lit])
    # Errors go by the flux that the catalogue predicts, or stars that fluctuate up would weigh more.
    expected_adu = flux_adu[is_lit] * 10 ** (0.4 * (np.median(zero_points) - zero_points))
    noise_adu = scene.noise_at(positions_px)[is_lit] * survey.points.excess
    variances = MAGNITUDES_PER_E_FOLD**2 * (area_px * noise_adu**2 + expected_adu / scene.gain_e_adu) / expected_adu**2
    return _robust_mean(zero_points, variances, band)


def _is_alone(stars: Sources, survey: Survey) -> Array:
    """No neighbour of any weight reaches into the aperture."""
    shape = survey.shape
    others = survey.sources[:2000]
    gap_px = distance_to_segments_px(stars.positions_px[:, None], others.positions_px, 2 * shape.trail_px)
    intrudes = (gap_px < 1.5 * aperture_reach_px(shape.sigma_px)) & (others.flux_adu > 0.05 * stars.flux_adu[:, None])
    return np.asarray(intrudes.sum(axis=1) <= 1)


def _robust_mean(values: Array, variances: Array, band: str) -> ZeroPoint:
    spread2 = max(robust_sigma(values) ** 2 - float(np.median(variances)), 0.02**2)
    kept = np.abs(values - np.median(values)) < _OUTLIER_SIGMAS * np.sqrt(variances + spread2)
    values, variances = (values[kept], variances[kept]) if kept.sum() >= _FEWEST_STARS else (values, variances)
    # Not the likeliest scatter, which is zero whenever a few stars agree by luck, but well into its range.
    scatters = np.linspace(0.002, 1, 250)[:, None] ** 1.5
    weights = 1 / (variances + scatters**2)
    means = (weights * values).sum(axis=1) / weights.sum(axis=1)
    misfit = (weights * (values - means[:, None]) ** 2).sum(axis=1)
    log_belief = 0.5 * (np.log(weights).sum(axis=1) - np.log(weights.sum(axis=1)) - misfit)
    belief = np.exp(log_belief - log_belief.max()) / (1 + (scatters[:, 0] / _SCATTER_OF_FEW_STARS) ** 2)
    middle = int(np.searchsorted(np.cumsum(belief), 0.3 * belief.sum()))
    sigma = float(weights[middle].sum() ** -0.5)
    return ZeroPoint(float(means[middle]), sigma, float(scatters[middle, 0]), len(values), band)
