"""Streaks: objects that crossed the field during the exposure."""

import numpy as np

from pipeline.detect.peaks import Peaks, PointMap
from pipeline.detect.radon import line_candidates
from pipeline.detect.sources import Detection, StarShape, distance_to_segments_px
from pipeline.detect.streak_fit import fit_streak
from skymodel.arrays import Array, kernel, robust_sigma

_CLIP_SIGMAS = 3.0
_MOST_FAILURES = 30
_MOST_STREAKS = 12


def find_streaks(points: PointMap, shape: StarShape, stars: Peaks) -> list[Detection]:
    """`stars` are the peaks shaped like stars. Trailed ones must be out of the scene already."""
    image = points.scene.residual
    bin_px = max(2, round(2.4 * shape.sigma_px))
    if min(image.shape) < 16 * bin_px:
        return []
    binned = _binned(image, bin_px)
    binned /= points.scene.noise_at(bin_px * (np.arange(binned.shape[1]) + 1j * np.arange(len(binned))[:, None]))
    sample = binned[::3, ::3]
    binned = np.clip(
        (binned - np.median(sample)) / max(robust_sigma(sample), 0.5 * bin_px), -_CLIP_SIGMAS, _CLIP_SIGMAS
    )
    # Real wings fall off as a power of the radius, far more slowly than a Gaussian.
    radii_px = shape.sigma_px * 1.3 * stars.snr**0.22
    _blank_discs(binned, (stars.positions_px - (bin_px - 1) / 2 * (1 + 1j)) / bin_px, radii_px / bin_px + 0.3)
    found: list[Detection] = []
    tried: list[tuple[complex, complex]] = []
    for candidate in line_candidates(binned):
        ends_px = np.array([candidate.start_px, candidate.end_px]) * bin_px + (bin_px - 1) / 2 * (1 + 1j)
        samples_px = np.linspace(ends_px[0], ends_px[1], 9)
        on_streak = (distance_to_segments_px(samples_px, s.position_px, s.trail_px).min() < 3 * bin_px for s in found)
        on_failure = (np.median(distance_to_segments_px(samples_px, *line)) < 2 * bin_px for line in tried)
        if any(on_streak) or any(on_failure):
            continue
        streak = fit_streak(points, shape, stars, complex(ends_px[0]), complex(ends_px[1]))
        if streak is None or any(_overlaps(streak, other) for other in found):
            tried.append((complex(ends_px.mean()), complex(ends_px[1] - ends_px[0])))
        else:
            found.append(streak)
        if len(tried) == _MOST_FAILURES or len(found) == _MOST_STREAKS:
            break
    return found


def lies_on(positions_px: Array, streak: Detection) -> Array:
    return np.asarray(
        distance_to_segments_px(positions_px, streak.position_px, streak.trail_px) < 4 * streak.width_sigma_px
    )


def _overlaps(first: Detection, second: Detection) -> bool:
    return bool(lies_on(first.position_px + np.linspace(-0.5, 0.5, 9) * first.trail_px, second).mean() > 0.4)


def _binned(image: Array, bin_px: int) -> Array:
    height, width = (size // bin_px * bin_px for size in image.shape)
    rows = image[:height, :width].reshape(-1, bin_px, width).sum(axis=1)
    return np.asarray(sum(rows[:, offset::bin_px] for offset in range(bin_px)))


@kernel
def _blank_discs(image: Array, centres: Array, radii: Array) -> None:
    for index in range(len(centres)):
        x = centres[index].real
        y = centres[index].imag
        radius = radii[index]
        for row in range(max(int(y - radius), 0), min(int(y + radius) + 2, image.shape[0])):
            for column in range(max(int(x - radius), 0), min(int(x + radius) + 2, image.shape[1])):
                if (column - x) ** 2 + (row - y) ** 2 <= radius**2:
                    image[row, column] = 0
