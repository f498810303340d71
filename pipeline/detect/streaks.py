"""The streak search, for objects that crossed the field during the exposure.

The method is a Radon search followed by a fit. `find_streaks` takes these steps:

1. Bin the sky-subtracted frame to about one pixel per FWHM, scale it to unit noise, clip it, and mask the stars.
2. Propose line segments with a fast Radon transform (`radon`).
3. At full resolution, fit each segment's extent, centre line and two ends (`streak_fit`). Bright ones may
   be wide, paired or blinking (`streak_forms`).
4. Reject rows of stars, galaxies, diffraction spikes and sensor faults (`streak_vetting`, called by the fit).
"""

import numpy as np

from pipeline.detect.peaks import MatchedFilterMap, Peaks
from pipeline.detect.radon import line_candidates
from pipeline.detect.sources import WING_RADIUS_EXPONENT, Detection, StarShape, distance_to_segments_px, nearest_pixels
from pipeline.detect.streak_forms import fit_streaks
from skymodel.arrays import Array, kernel, robust_sigma

# A bin is about one FWHM wide, so that a line of single bins holds most of a streak's light.
_BIN_SIGMAS = 2.4
# A frame with fewer bins than this on a side is too small to search.
_MIN_SIDE_BINS = 16
# Clipping keeps a few bright pixels from lifting every line that passes through them.
_CLIP_SIGMAS = 3.0
# These two bound the time spent on one frame. Candidates come strongest first, so it is the weakest that are lost.
_MAX_REJECTED_LINES = 30
_MAX_STREAKS = 12
# Two segments are compared at this many points along one of them.
_SEGMENT_SAMPLES = 9
# A position within this many Gaussian widths of a streak's centre line is in its light.
_ON_STREAK_SIGMAS = 4
# A fit with more than this fraction of its length on an earlier streak is that streak again.
_MAX_OVERLAP_FRACTION = 0.4
# A candidate that touches a streak is fitted only if the rest of it is this significant.
_MIN_OWN_SNR = 5.5


def find_streaks(filtered: MatchedFilterMap, shape: StarShape, stars: Peaks) -> list[Detection]:
    """Find the streaks in a frame.

    Args:
        filtered: The frame with its measured noise. Long star trails must already be subtracted from its scene.
        shape: The stars' PSF, which sets the width that a streak should have.
        stars: The peaks that are shaped like stars. They are masked in the search and allowed for in the fit.

    Returns:
        One detection for each streak, positioned at its midpoint.
    """
    bin_px = max(2, round(_BIN_SIGMAS * shape.sigma_px))
    if min(filtered.scene.residual.shape) < _MIN_SIDE_BINS * bin_px:
        return []
    search_image = _search_image(filtered, shape, stars, bin_px)

    streaks: list[Detection] = []
    rejected: list[tuple[complex, complex]] = []  # the midpoint and the end-to-end vector of each line
    for candidate in line_candidates(search_image):
        ends_px = np.array([candidate.start_px, candidate.end_px]) * bin_px + _first_bin_centre_px(bin_px)
        if _is_already_fitted(ends_px, rejected, bin_px) or _is_explained(search_image, ends_px, streaks, bin_px):
            continue

        fitted = fit_streaks(filtered, shape, stars, complex(ends_px[0]), complex(ends_px[1]))
        new = [streak for streak in fitted if not any(_overlaps(streak, other) for other in streaks)]
        if not new:
            rejected.append((complex(ends_px.mean()), complex(ends_px[1] - ends_px[0])))
        streaks += new
        if len(rejected) == _MAX_REJECTED_LINES or len(streaks) >= _MAX_STREAKS:
            break
    return streaks


def lies_on(positions_px: Array, streak: Detection) -> Array:
    """Say, for each of `positions_px` (x + iy), whether it is in the light of `streak`."""
    distance_px = distance_to_segments_px(positions_px, streak.position_px, streak.trail_px)
    return np.asarray(distance_px < _ON_STREAK_SIGMAS * streak.width_sigma_px)


def _search_image(filtered: MatchedFilterMap, shape: StarShape, stars: Peaks, bin_px: int) -> Array:
    """Make the input of the Radon transform: binned, of zero mean and unit noise, clipped, and with no stars."""
    binned = _binned(filtered.scene.residual, bin_px)
    bin_corners_px = bin_px * (np.arange(binned.shape[1]) + 1j * np.arange(len(binned))[:, None])
    binned /= filtered.scene.noise_at(bin_corners_px)

    # White noise would now be `bin_px` in each bin. It is measured, since neighbouring pixels may be correlated.
    sample = binned[::3, ::3]
    bin_noise = max(robust_sigma(sample), 0.5 * bin_px)
    binned = np.clip((binned - np.median(sample)) / bin_noise, -_CLIP_SIGMAS, _CLIP_SIGMAS)

    star_radii_px = shape.sigma_px * 1.3 * stars.snr**WING_RADIUS_EXPONENT
    star_centres_bins = (stars.positions_px - _first_bin_centre_px(bin_px)) / bin_px
    _mask_discs(binned, star_centres_bins, star_radii_px / bin_px + 0.3)
    return np.asarray(binned)


def _first_bin_centre_px(bin_px: int) -> complex:
    """Return where the origin of the binned image lies in the full frame."""
    return (bin_px - 1) / 2 * (1 + 1j)


def _is_already_fitted(ends_px: Array, rejected: list[tuple[complex, complex]], bin_px: int) -> bool:
    """Say whether a candidate mostly runs along a line already rejected."""
    samples_px = np.linspace(ends_px[0], ends_px[1], _SEGMENT_SAMPLES)
    for midpoint_px, trail_px in rejected:
        if np.median(distance_to_segments_px(samples_px, midpoint_px, trail_px)) < 2 * bin_px:
            return True
    return False


def _is_explained(search_image: Array, ends_px: Array, streaks: list[Detection], bin_px: int) -> bool:
    """Say whether a candidate owes its light to streaks already found, unlike another streak that crosses them."""
    if not streaks:
        return False
    trail_px = ends_px[1] - ends_px[0]
    samples_px = np.linspace(ends_px[0], ends_px[1], int(max(abs(trail_px.real), abs(trail_px.imag)) / bin_px) + 1)
    is_clear = np.ones(len(samples_px), bool)
    for streak in streaks:
        distances_px = distance_to_segments_px(samples_px, streak.position_px, streak.trail_px)
        is_clear &= distances_px > max(3 * bin_px, _ON_STREAK_SIGMAS * streak.width_sigma_px)
    if is_clear.all():
        return False
    values = nearest_pixels(search_image, (samples_px[is_clear] - _first_bin_centre_px(bin_px)) / bin_px)
    return bool(values.sum() <= _MIN_OWN_SNR * np.sqrt(len(values)))


def _overlaps(first: Detection, second: Detection) -> bool:
    samples_px = first.position_px + np.linspace(-0.5, 0.5, _SEGMENT_SAMPLES) * first.trail_px
    return bool(lies_on(samples_px, second).mean() > _MAX_OVERLAP_FRACTION)


def _binned(image: Array, bin_px: int) -> Array:
    """Sum the image in squares of `bin_px` on a side, dropping the rows and columns that are left over."""
    height, width = (size // bin_px * bin_px for size in image.shape)
    row_sums = image[:height, :width].reshape(-1, bin_px, width).sum(axis=1)
    return np.asarray(sum(row_sums[:, offset::bin_px] for offset in range(bin_px)))


@kernel
def _mask_discs(image: Array, centres: Array, radii: Array) -> None:
    """Set the image to zero, in place, within each radius of each centre (x + iy)."""
    for index in range(len(centres)):
        x = centres[index].real
        y = centres[index].imag
        radius = radii[index]
        for row in range(max(int(y - radius), 0), min(int(y + radius) + 2, image.shape[0])):
            for column in range(max(int(x - radius), 0), min(int(x + radius) + 2, image.shape[1])):
                if (column - x) ** 2 + (row - y) ** 2 <= radius**2:
                    image[row, column] = 0
