"""Whether a ridge is a streak, or a row of stars, a galaxy, a spike or a sensor's fault."""

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import gaussian_filter1d, maximum_filter1d

from pipeline.detect.peaks import Peaks
from pipeline.detect.scene import Scene
from pipeline.detect.sources import StarShape
from pipeline.detect.strip import SIDE_SIGMAS, Strip
from skymodel.arrays import Array

MIN_LENGTH_FWHMS = 5.0
_MIN_SNR = 7.5
_MIN_SNR_WHEN_SHORTEST = 30.0
_EVEN_UP_TO_FWHMS = 20.0


@dataclass(frozen=True)
class Ridge:
    """`level` is its mean height between the stars."""

    snr: float
    width_sigma_px: float
    level: float


def vet_ridge(scene: Scene, shape: StarShape, stars: Peaks, strip: Strip, span: Array, noise: float) -> Ridge | None:
    """None unless the ridge over `span` is a streak. `noise` is a pixel's."""
    sigma_px = shape.sigma_px
    if span.sum() < MIN_LENGTH_FWHMS * shape.fwhm_px:
        return None
    ridge_noise = noise / np.sqrt(np.sqrt(np.pi) * sigma_px)
    level = float(np.median(strip.ridge(sigma_px)[span]))
    width_px = _width_sigma_px(strip, span, sigma_px)
    clear = _between_stars(strip, span, sigma_px, ridge_noise, stars)
    if clear.sum() < 0.4 * span.sum():
        return None
    snr = _contrast(strip, clear, sigma_px, ridge_noise) * np.sqrt(clear.sum()) / ridge_noise
    # Noise blurs a faint streak's width, but a line exactly along a row or column gets no benefit of the doubt.
    tolerance = 2.5 / max(snr, 1e-3) if abs((strip.heading**2).imag) * span.sum() > 4 else 0.0
    # Two or three faint stars side by side pass for a short streak, unless there is light enough to tell.
    shortness = MIN_LENGTH_FWHMS * (shape.fwhm_px + abs(shape.trail_px) / 2) / span.sum()
    needed_snr = max(_MIN_SNR * span.sum() / clear.sum(), _MIN_SNR_WHEN_SHORTEST * shortness**1.3)
    if snr < needed_snr or not 0.68 - tolerance < width_px / sigma_px < 1.75 + tolerance:
        return None
    if not _is_even(strip.ridge(sigma_px)[span], shape, ridge_noise) or _is_spike(
        strip, span, sigma_px, level, noise, stars
    ):
        return None
    if _is_bleeding(scene, strip, span, sigma_px, level):
        return None
    width_px = width_px if snr > 20 else sigma_px
    return Ridge(float(snr), width_px, float(np.mean(strip.ridge(width_px)[clear])))


def _between_stars(strip: Strip, span: Array, sigma_px: float, noise: float, stars: Peaks) -> Array:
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


def _contrast(strip: Strip, span: Array, sigma_px: float, noise: float) -> float:
    """How far the ridge stands above its higher side, by means in which a few stars count for little."""
    levels = []
    for offset_px in (0.0, -SIDE_SIGMAS * sigma_px, SIDE_SIGMAS * sigma_px):
        ridge = strip.ridge(sigma_px, offset_px)[span]
        middle = np.median(ridge)
        levels.append(float(np.mean(np.clip(ridge, middle - 1.5 * noise, middle + 1.5 * noise))))
    side_noise = noise / np.sqrt(span.sum())
    return levels[0] - max(levels[1] - side_noise, levels[2] - side_noise, 0.0)


def _width_sigma_px(strip: Strip, span: Array, sigma_px: float) -> float:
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


def _is_spike(strip: Strip, span: Array, sigma_px: float, level: float, noise: float, stars: Peaks) -> bool:
    """Diffraction spikes and bleeding columns start at a very bright star, and fade away from it."""
    along_px = strip.along_px[span]
    ridge = strip.ridge(sigma_px)[span]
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


def _is_bleeding(scene: Scene, strip: Strip, span: Array, sigma_px: float, level: float) -> bool:
    """Charge spills from a saturated star along a column or row, and the star bulges out on both sides."""
    ridge_px = strip.origin_px + strip.along_px[span] * strip.heading
    # Flat-fielding smears the ceiling, so a short and very bright ridge counts as saturated too.
    is_full = scene.is_saturated(ridge_px).mean() > 0.3 or (level > 300 * scene.noise and span.sum() < 40 * sigma_px)
    if abs((strip.heading**2).imag) > 0.25 or not is_full:
        return False
    flanks = np.minimum(*(strip.ridge(0.5, side * 3 * sigma_px)[span] for side in (-1, 1)))
    return bool(flanks.max() > max(3 * np.percentile(flanks, 20), 0.05 * level))
