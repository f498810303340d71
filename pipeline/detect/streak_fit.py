"""From a rough line to a streak's two ends, or to the finding that it is no streak."""

import numpy as np
from scipy.ndimage import gaussian_filter1d
from scipy.optimize import least_squares
from scipy.special import ndtr

from pipeline.detect.peaks import Peaks, PointMap
from pipeline.detect.sources import Detection, StarShape
from pipeline.detect.streak_vetting import MIN_LENGTH_FWHMS, vet_ridge
from pipeline.detect.strip import Strip, strip_along
from skymodel.arrays import Array

_ROUNDS = 3


def fit_streak(
    points: PointMap, shape: StarShape, stars: Peaks, start_px: complex, end_px: complex
) -> Detection | None:
    image = points.scene.residual
    sigma_px = shape.sigma_px
    noise = float(points.scene.noise_at((start_px + end_px) / 2)) * points.excess
    ridge_noise = noise / np.sqrt(np.sqrt(np.pi) * sigma_px)
    for _ in range(_ROUNDS):
        strip = strip_along(image, start_px, end_px, sigma_px)
        span = np.abs(strip.along_px) <= abs(end_px - start_px) / 2
        if span.sum() < 4:
            return None
        span = _extent(strip.ridge(sigma_px), span, ridge_noise)
        if span.sum() < 0.7 * MIN_LENGTH_FWHMS * shape.fwhm_px:
            return None
        start_px, end_px = _centre_line(strip, span, sigma_px, ridge_noise)
    strip = strip_along(image, start_px, end_px, sigma_px)
    span = np.abs(strip.along_px) <= abs(end_px - start_px) / 2
    if (ridge := vet_ridge(points.scene, shape, stars, strip, span, noise)) is None:
        return None
    snr = ridge.snr
    width_px = ridge.width_sigma_px
    mean_level = ridge.level
    (first_px, first_sigma_px), (last_px, last_sigma_px) = (
        _end(strip, span, side, width_px, noise, stars) for side in (-1, 1)
    )
    trail_px = last_px - first_px
    heights = strip.ridge(1.5 * width_px)[span]
    is_cut = not np.isfinite(first_sigma_px + last_sigma_px)
    # Without an end, the object may have been anywhere along the line at mid-exposure.
    along_sigma_px = abs(trail_px) / 2 if is_cut else np.hypot(first_sigma_px, last_sigma_px) / 2
    return Detection(
        "streak",
        (first_px + last_px) / 2,
        float(np.hypot(along_sigma_px, width_px * np.sqrt(2) / snr) / np.sqrt(2)),
        float(snr),
        mean_level * np.sqrt(2 * np.pi) * width_px * abs(trail_px),
        # Resampling widens the ridge a little; its aperture should be as wide as the stars' unless it really differs.
        width_px if abs(width_px / sigma_px - 1) > 0.15 else sigma_px,
        trail_px,
        # Light in knots may be the object's own glints, or stars behind it.
        flux_doubt=abs(1 - float(np.median(heights)) / max(float(heights.mean()), 1e-12)) / 2,
        flags=("leaves-frame",) if is_cut else (),
    )


def _extent(ridge: Array, span: Array, noise: float) -> Array:
    """The run, through the best part of `span`, over which a ridge is likelier than none."""
    level = max(float(np.median(ridge[span])), float(np.mean(np.clip(ridge[span], -3 * noise, 3 * noise))), 0.1 * noise)
    # A tumbling object fades far below half its usual level and is still there.
    threshold = min(level / 2, max(1.5 * noise, 0.12 * level))
    gains = np.concatenate([[0], np.cumsum(np.clip(ridge - threshold, -threshold - 2 * noise, threshold + 2 * noise))])
    steps = np.flatnonzero(span)
    seed = int(steps[gaussian_filter1d(np.diff(gains), len(steps) / 8)[span].argmax()])
    first = int(gains[: seed + 1].argmin())
    last = seed + 1 + int(gains[seed + 1 :].argmax())
    return np.asarray((np.arange(len(ridge)) >= first) & (np.arange(len(ridge)) < last))


def _centre_line(strip: Strip, span: Array, sigma_px: float, noise: float) -> tuple[complex, complex]:
    """The straight line through the ridge, with stars beside it given little weight."""
    along_px = strip.along_px[span]
    values = strip.values[:, span]
    level = max(float(np.median(strip.ridge(sigma_px)[span])), 0.2 * noise)
    is_clean = np.abs(values).max(axis=0) < 2.5 * level + 4 * noise * np.sqrt(np.sqrt(np.pi) * sigma_px)
    weights = np.where(is_clean, 1.0, 1e-3)
    basis = np.column_stack([np.ones(len(along_px)), (along_px - along_px.mean()) / np.ptp(along_px)])
    line = np.zeros(2)
    for _ in range(6):
        offset_px = strip.across_px[:, None] - basis @ line
        lit = np.exp(-0.5 * (offset_px / (1.3 * sigma_px)) ** 2) * values * weights
        strength = max(float(lit.sum() / weights.sum()), 1e-12)
        pull = basis.T @ (lit * offset_px).sum(axis=0) / strength
        line += np.clip(1.5 * np.linalg.solve(basis.T * weights @ basis, pull), -sigma_px, sigma_px)
    across_px = basis @ line
    return strip.at(along_px[0], across_px[0]), strip.at(along_px[-1], across_px[-1])


def _end(strip: Strip, span: Array, side: int, sigma_px: float, noise: float, stars: Peaks) -> tuple[complex, float]:
    """One end and its error, from a blurred step fitted together with any star that touches it."""
    rough_px = float(strip.along_px[span][-1 if side > 0 else 0])
    level = max(float(np.median(strip.ridge(sigma_px)[span])), 1e-12)
    # A faint end wanders like a random walk, over the length in which the ridge first shows.
    fade_px = 6 * noise**2 / (np.sqrt(np.pi) * sigma_px * level**2)
    if side * (strip.along_px[-1 if side > 0 else 0] - rough_px) < 2 * sigma_px + 3 * fade_px:
        return strip.at(rough_px), np.inf
    outward_px = side * (strip.along_px - rough_px)
    near = (outward_px > -min(12 * sigma_px + 4 * fade_px, span.sum() / 2)) & (outward_px < 6 * sigma_px + 4 * fade_px)
    grid_px = outward_px[near] + 1j * strip.across_px[:, None]
    values = strip.values[:, near]
    local_px = (stars.positions_px - strip.at(rough_px)) / strip.heading
    local_px = side * local_px.real + 1j * local_px.imag
    touching_px = local_px[(np.abs(local_px + 3 * sigma_px) < 11 * sigma_px)][:3]

    def misfit(unknowns: Array) -> Array:
        end_px, across_px, *star_coordinates = unknowns
        shapes = [
            ndtr((end_px - grid_px.real) / sigma_px) * np.exp(-0.5 * ((grid_px.imag - across_px) / sigma_px) ** 2)
        ]
        for star_px in np.array(star_coordinates).view(complex):
            shapes.append(np.exp(-0.5 * (np.abs(grid_px - star_px) / sigma_px) ** 2))
        design = np.reshape(shapes, (len(shapes), -1)).T
        return np.asarray(values.ravel() - design @ np.linalg.lstsq(design, values.ravel(), rcond=None)[0])

    start = np.concatenate([[-sigma_px / 2, 0.0], touching_px.view(float)])
    reach_px = np.array([8 * sigma_px + fade_px, sigma_px] + [sigma_px] * (len(start) - 2))
    fit = least_squares(
        misfit, start, bounds=(start - reach_px, start + reach_px), max_nfev=30, xtol=1e-3, x_scale=sigma_px
    )
    scatter = max(noise, float(np.sqrt(np.mean(fit.fun**2))))
    edge_sigma_px = 1.25 * scatter * np.sqrt(np.linalg.pinv(fit.jac.T @ fit.jac)[0, 0])
    return strip.at(rough_px + side * fit.x[0], fit.x[1] / 2), float(np.hypot(edge_sigma_px, fade_px))
