"""From a rough line to a streak's two ends, or to the finding that it is no streak."""

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import gaussian_filter1d, map_coordinates, maximum_filter1d
from scipy.optimize import least_squares
from scipy.special import ndtr

from pipeline.detect.peaks import Peaks, PointMap
from pipeline.detect.scene import Scene
from pipeline.detect.sources import Detection, StarShape
from skymodel.arrays import Array

_MIN_SNR = 7.5
_MIN_SNR_WHEN_SHORTEST = 30.0
_MIN_LENGTH_FWHMS = 5.0
_EVEN_UP_TO_FWHMS = 20.0
_SIDE_SIGMAS = 4.0
_ROUNDS = 3


@dataclass(frozen=True)
class _Strip:
    """The frame resampled along a line from edge to edge: `values` is indexed [across, along]."""

    origin_px: complex
    heading: complex
    along_px: Array
    across_px: Array
    values: Array

    def at(self, along_px: float, across_px: float = 0.0) -> complex:
        return complex(self.origin_px + complex(along_px, across_px) * self.heading)

    def ridge(self, sigma_px: float, offset_px: float = 0.0) -> Array:
        """The height of a Gaussian ridge, `offset_px` to the side, at each step along."""
        profile = np.exp(-0.5 * ((self.across_px - offset_px) / sigma_px) ** 2)
        return np.asarray(profile @ self.values / (profile @ profile))


def fit_streak(
    points: PointMap, shape: StarShape, stars: Peaks, start_px: complex, end_px: complex
) -> Detection | None:
    image, sigma_px = points.scene.residual, shape.sigma_px
    noise = float(points.scene.noise_at((start_px + end_px) / 2)) * points.excess
    ridge_noise = noise / np.sqrt(np.sqrt(np.pi) * sigma_px)
    for _ in range(_ROUNDS):
        strip = _strip(image, start_px, end_px, sigma_px)
        span = np.abs(strip.along_px) <= abs(end_px - start_px) / 2
        if span.sum() < 4:
            return None
        span = _extent(strip.ridge(sigma_px), span, ridge_noise)
        if span.sum() < 0.7 * _MIN_LENGTH_FWHMS * shape.fwhm_px:
            return None
        start_px, end_px = _centre_line(strip, span, sigma_px, ridge_noise)
    strip = _strip(image, start_px, end_px, sigma_px)
    span = np.abs(strip.along_px) <= abs(end_px - start_px) / 2
    if span.sum() < _MIN_LENGTH_FWHMS * shape.fwhm_px:
        return None
    level, width_px = float(np.median(strip.ridge(sigma_px)[span])), _width_sigma_px(strip, span, sigma_px)
    clear = _between_stars(strip, span, sigma_px, ridge_noise, stars)
    if clear.sum() < 0.4 * span.sum():
        return None
    snr = _contrast(strip, clear, sigma_px, ridge_noise) * np.sqrt(clear.sum()) / ridge_noise
    # Noise blurs a faint streak's width, but a line exactly along a row or column gets no benefit of the doubt.
    tolerance = 2.5 / max(snr, 1e-3) if abs((strip.heading**2).imag) * span.sum() > 4 else 0.0
    # Two or three faint stars side by side pass for a short streak, unless there is light enough to tell.
    shortness = _MIN_LENGTH_FWHMS * (shape.fwhm_px + abs(shape.trail_px) / 2) / span.sum()
    needed_snr = max(_MIN_SNR * span.sum() / clear.sum(), _MIN_SNR_WHEN_SHORTEST * shortness**1.3)
    if snr < needed_snr or not 0.68 - tolerance < width_px / sigma_px < 1.75 + tolerance:
        return None
    if not _is_even(strip.ridge(sigma_px)[span], shape, ridge_noise) or _is_spike(
        strip, span, sigma_px, level, noise, stars
    ):
        return None
    if _is_bleeding(points.scene, strip, span, sigma_px, level):
        return None
        width_px = width_px if snr > 20 and abs(width_px / sigma_px - 1) > 0.15 else sigma_px
    mean_level = float(np.mean(strip.ridge(width_px)[clear]))
    (first_px, first_sigma_px), (last_px, last_sigma_px) = (
        _end(strip, span, side, width_px, noise, stars) for side in (-1, 1)
    )
    trail_px = last_px - first_px
    is_cut = not np.isfinite(first_sigma_px + last_sigma_px)
    # Without an end, the object may have been anywhere along the line at mid-exposure.
    along_sigma_px = abs(trail_px) / 2 if is_cut else np.hypot(first_sigma_px, last_sigma_px) / 2
    return Detection(
        "streak",
        (first_px + last_px) / 2,
        float(np.hypot(along_sigma_px, width_px * np.sqrt(2) / snr) / np.sqrt(2)),
        float(snr),
        mean_level * np.sqrt(2 * np.pi) * width_px * abs(trail_px),
        width_px,
        trail_px,
        flags=("leaves-frame",) if is_cut else (),
    )


def _strip(image: Array, start_px: complex, end_px: complex, sigma_px: float) -> _Strip:
    origin_px, heading = (start_px + end_px) / 2, (end_px - start_px) / abs(end_px - start_px)
    # Far beyond its ends a short line's direction is a guess; each round may quadruple its length.
    reach_px = int(min(2 * abs(end_px - start_px) + 20 * sigma_px, np.hypot(*image.shape)))
    if abs(end_px - start_px) > 60 * sigma_px:
        reach_px = int(np.hypot(*image.shape))
    along_px = np.arange(-reach_px, reach_px + 1.0)
    line_px = origin_px + along_px * heading
    inside = (line_px.real >= 0) & (line_px.real <= image.shape[1] - 1)
    inside &= (line_px.imag >= 0) & (line_px.imag <= image.shape[0] - 1)
    half_width_px = int((_SIDE_SIGMAS + 2.5) * sigma_px) + 1
    across_px = np.arange(-half_width_px, half_width_px + 1.0)
    grid_px = line_px[inside] + 1j * heading * across_px[:, None]
    values = map_coordinates(image, [grid_px.imag, grid_px.real], order=1, mode="nearest", output=float)
    return _Strip(origin_px, heading, along_px[inside], across_px, values)


def _extent(ridge: Array, span: Array, noise: float) -> Array:
    """The run, through the best part of `span`, over which a ridge is likelier than none."""
    level = max(float(np.median(ridge[span])), float(np.mean(np.clip(ridge[span], -3 * noise, 3 * noise))), 0.1 * noise)
    # A tumbling object fades far below half its usual level and is still there.
    threshold = min(level / 2, max(1.5 * noise, 0.12 * level))
    gains = np.concatenate([[0], np.cumsum(np.clip(ridge - threshold, -threshold - 2 * noise, threshold + 2 * noise))])
    steps = np.flatnonzero(span)
    seed = int(steps[gaussian_filter1d(np.diff(gains), len(steps) / 8)[span].argmax()])
    first, last = int(gains[: seed + 1].argmin()), seed + 1 + int(gains[seed + 1 :].argmax())
    return np.asarray((np.arange(len(ridge)) >= first) & (np.arange(len(ridge)) < last))


def _centre_line(strip: _Strip, span: Array, sigma_px: float, noise: float) -> tuple[complex, complex]:
    """The straight line through the ridge, with stars beside it given little weight."""
    along_px, values = strip.along_px[span], strip.values[:, span]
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


def _between_stars(strip: _Strip, span: Array, sigma_px: float, noise: float, stars: Peaks) -> Array:
    """In a crowded field some line always threads several stars; a streak also shows between them."""
    ridge = gaussian_filter1d(strip.ridge(sigma_px), sigma_px)
    floor = max(float(np.percentile(ridge[span], 30)), 0.0)
    knot_height = floor + 2.7 * noise / np.sqrt(2 * np.sqrt(np.pi) * sigma_px)
    local_px = (stars.positions_px - strip.origin_px) / strip.heading
    heights = stars.flux_adu / (2 * np.pi * sigma_px**2) / np.sqrt(2)
    radii_px = sigma_px * 1.8 * stars.snr**0.22
    beside = (np.abs(local_px.imag) < radii_px) & (heights > knot_height + floor)
    in_star = (np.abs(strip.along_px[:, None] - local_px[beside]) < radii_px[beside]).any(axis=1)
    # A tumbling object has knots of its own, but then its floor is far above the noise.
    is_knot = maximum_filter1d(ridge, 2 * int(2 * sigma_px) + 1) > knot_height + floor**2 / noise
    return np.asarray(span & ~in_star & ~is_knot)


def _contrast(strip: _Strip, span: Array, sigma_px: float, noise: float) -> float:
    """How far the ridge stands above its higher side, by means in which a few stars count for little."""
    levels = []
    for offset_px in (0.0, -_SIDE_SIGMAS * sigma_px, _SIDE_SIGMAS * sigma_px):
        ridge = strip.ridge(sigma_px, offset_px)[span]
        middle = np.median(ridge)
        levels.append(float(np.mean(np.clip(ridge, middle - 1.5 * noise, middle + 1.5 * noise))))
    side_noise = noise / np.sqrt(span.sum())
    return levels[0] - max(levels[1] - side_noise, levels[2] - side_noise, 0.0)


def _width_sigma_px(strip: _Strip, span: Array, sigma_px: float) -> float:
    profile = np.median(strip.values[:, span], axis=1)
    widths_px = sigma_px * np.geomspace(0.3, 4, 80)
    shapes = np.exp(-0.5 * (strip.across_px / widths_px[:, None]) ** 2)
    return float(widths_px[(shapes @ profile / np.linalg.norm(shapes, axis=1)).argmax()])


def _is_even(ridge: Array, shape: StarShape, noise: float) -> bool:
    """A row of stars dips between them and a galaxy fades from its middle; a short streak does neither."""
    if len(ridge) > _EVEN_UP_TO_FWHMS * shape.fwhm_px:
        return True
    trim = int(2 * shape.sigma_px)
    smooth = gaussian_filter1d(ridge, shape.sigma_px / 2)[trim : len(ridge) - trim]
    low, high = np.percentile(smooth, [5, 80])
    return bool(high - low < 0.45 * high + 2.5 * noise / np.sqrt(np.sqrt(np.pi) * shape.sigma_px))


def _is_spike(strip: _Strip, span: Array, sigma_px: float, level: float, noise: float, stars: Peaks) -> bool:
    """Diffraction spikes and bleeding columns start at a very bright star, and fade away from it."""
    along_px, ridge = strip.along_px[span], strip.ridge(sigma_px)[span]
    local_px = (stars.positions_px - strip.origin_px) / strip.heading
    is_bright = stars.flux_adu / (2 * np.pi * sigma_px**2) > 20 * level
    is_in_line = (np.abs(local_px.imag) < 2 * sigma_px) & (np.abs(local_px.real) < 1.5 * np.ptp(along_px))
    # Poor charge transfer draws a faint tail along the row or column from every bright star.
    is_like_a_tail = abs((strip.heading**2).imag) < 0.2 and len(ridge) < 100 * sigma_px and level < 10 * noise
    for star_px in local_px.real[is_bright & is_in_line]:
        by_distance = ridge[np.argsort(np.abs(along_px - star_px))]
        _, near, _, far = (np.median(part) for part in np.array_split(by_distance, 4))
        if near > 1.6 * far or is_like_a_tail:
            return True
    return False


def _is_bleeding(scene: Scene, strip: _Strip, span: Array, sigma_px: float, level: float) -> bool:
    """Charge spills from a saturated star along a column or row, and the star bulges out on both sides."""
    ridge_px = strip.origin_px + strip.along_px[span] * strip.heading
    # Flat-fielding smears the ceiling, so a short and very bright ridge counts as saturated too.
    is_full = scene.is_saturated(ridge_px).mean() > 0.3 or (level > 300 * scene.noise and span.sum() < 40 * sigma_px)
    if abs((strip.heading**2).imag) > 0.25 or not is_full:
        return False
    flanks = np.minimum(*(strip.ridge(0.5, side * 3 * sigma_px)[span] for side in (-1, 1)))
    return bool(flanks.max() > max(3 * np.percentile(flanks, 20), 0.05 * level))


def _end(strip: _Strip, span: Array, side: int, sigma_px: float, noise: float, stars: Peaks) -> tuple[complex, float]:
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
