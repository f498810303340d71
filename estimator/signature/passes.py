"""One pass of light curve, reduced to a few normal points. The pass, not the frame, is the unit of evidence.

A normal point is a robust mean of the measurements over a short arc. `reduce_pass` makes them, and also classifies how
the curve varies within the pass, which the means no longer show.
"""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal

import numpy as np
from scipy.ndimage import median_filter

from estimator.curve.leading_site import LeadingSite
from estimator.spin.period import find_period
from estimator.spin.rotation import count_reversals
from skymodel.arrays import Array, angle_between_rad, robust_sigma
from skymodel.earth.site import Site
from skymodel.visibility.view import View

Variability = Literal["smooth", "flickering", "periodic"]

# Real glints are a degree or two wide, and the facets' own light changes over tens of degrees.
_BIN_RAD = np.radians(2.5)
# These two bound the normal points of a pass, since a fit's cost goes as the cube of their number.
_MAX_BINS = 12
_MAX_CAMERAS = 6
# A camera that only touches a bin would add a poor point beside a good one, so a bin needs this share of the mean size.
_MIN_BIN_SHARE = 0.25
# More frames than this make a normal point no better, since what is left is not noise but bumps of a few seconds.
_MAX_INDEPENDENT_POINTS = 12
_MIN_POINTS_FOR_A_TREND = 4  # two for the median of each half of a bin
_MIN_POINTS_FOR_A_SCATTER = 8  # with fewer, the stated errors are a better guide
_OUTLIER_SIGMAS = 3.0
_MIN_SCATTER_MAGNITUDE = 0.02  # so that points which happen to agree do not make an exact normal point

# The scatter is taken about a cubic through each part of a pass. Each part needs many more points than coefficients.
_MAX_TREND_PARTS = 4
_POINTS_PER_TREND_PART = 16
# The bumps of real, steady satellites are 0.14 to 0.22 mag rms, so flicker begins above that.
_FLICKER_MAGNITUDE = 0.3
# The period search is slow. It is skipped if the scatter beyond the noise is less than this, and given only the latest
# points of a long pass.
_MIN_SEARCHED_SCATTER_MAGNITUDE = 0.04
_MAX_SEARCHED_POINTS = 6000
# A reversal is a turn by both of these, in a running median over a twentieth of the pass.
_REVERSAL_MAGNITUDE = 0.5
_REVERSAL_SIGMAS = 4
_MEDIAN_WINDOWS_PER_PASS = 20

TIME_ROUNDING_S = 1e-3  # stored times are rounded
_SAME_POSITION_KM = 20.0  # about a degree, as seen in a low orbit


@dataclass(frozen=True, eq=False)
class ObservedPass:
    """One pass of one object over one site, as n normal points in time order.

    Attributes:
        norad_id: The object's catalogue number.
        site: Where it was seen from.
        band: The photometric band of the magnitudes, if it is known.
        start_tai_s: The time of the first measurement.
        end_tai_s: The time of the last measurement.
        measurements: How many measurements the normal points were made from.
        scatter_magnitude: The rms of those measurements about their trend.
        variability: Whether the curve is `smooth`, `flickering` or `periodic`.
        period_s: The apparent period, if the curve is `periodic`.
        tai_s: The time of each normal point, shape (n,).
        magnitudes: Apparent magnitudes at the true range, shape (n,).
        sigmas_magnitude: Their one-sigma errors, shape (n,).
        cameras: The name of each normal point's camera, or an empty string.
        position_gcrs_km: The object's position at each normal point, shape (n, 3).
        velocity_gcrs_km_s: Its velocity, shape (n, 3).
        reversals: How often the curve turns back by half a magnitude or more.
    """

    norad_id: int
    site: Site
    band: str | None
    start_tai_s: float
    end_tai_s: float
    measurements: int
    scatter_magnitude: float
    variability: Variability
    period_s: float | None
    tai_s: Array
    magnitudes: Array
    sigmas_magnitude: Array
    cameras: tuple[str, ...]
    position_gcrs_km: Array
    velocity_gcrs_km_s: Array
    reversals: int = 0

    def __len__(self) -> int:
        return len(self.tai_s)

    @property
    def view(self) -> View:
        """The object as seen at each normal point."""
        return View(self.site, self.tai_s, self.position_gcrs_km, self.velocity_gcrs_km_s)

    @cached_property
    def sites_gcrs_km(self) -> Array:
        """The site's position at each normal point, shape (n, 3)."""
        return self.site.position_gcrs_km(self.tai_s)

    def before(self, tai_s: float) -> "ObservedPass":
        """Return the pass with only the normal points before that time, but at least the first."""
        count = max(int(np.searchsorted(self.tai_s, tai_s)), 1)
        if count == len(self):
            return self
        columns = ("tai_s", "magnitudes", "sigmas_magnitude", "cameras", "position_gcrs_km", "velocity_gcrs_km_s")
        return replace(self, **{name: getattr(self, name)[:count] for name in columns})

    def overlaps(self, other: "ObservedPass") -> bool:
        """Tell whether the two are of the same pass, one of them perhaps less complete."""
        is_same_view = (self.norad_id, self.site) == (other.norad_id, other.site)
        later_start_tai_s = max(self.start_tai_s, other.start_tai_s)
        earlier_end_tai_s = min(self.end_tai_s, other.end_tai_s)
        return is_same_view and later_start_tai_s <= earlier_end_tai_s + TIME_ROUNDING_S

    def improves_on(self, other: "ObservedPass") -> bool:
        """Tell whether this is more complete than one that it overlaps, or the same but placed by other elements."""
        if self.measurements != other.measurements:
            return self.measurements > other.measurements
        return bool(np.linalg.norm(self.position_gcrs_km[0] - other.position_gcrs_km[0]) > _SAME_POSITION_KM)


def reduce_pass(
    norad_id: int, band: str | None, view: View, magnitudes: Array, sigmas_magnitude: Array, cameras: Sequence[str]
) -> ObservedPass:
    """Reduce a pass to normal points, binned by how far the line of sight has turned and for each camera apart.

    Args:
        norad_id: The object's catalogue number.
        band: The photometric band of the magnitudes, if it is known.
        view: The geometry at each measurement, from one site and in time order.
        magnitudes: Apparent magnitudes, shape (n,).
        sigmas_magnitude: Their stated errors, shape (n,).
        cameras: The name of each measurement's camera.
    """
    cameras = _with_rare_cameras_merged(cameras)
    camera_names, camera_numbers = np.unique(cameras, return_inverse=True)
    # The change of range is taken out before averaging, and put back at each normal point.
    range_terms = 5 * np.log10(view.range_km)
    reduced = magnitudes - range_terms

    bins = _rows_by_bin(view, camera_numbers, len(camera_names))
    middle_rows = np.array([rows[len(rows) // 2] for rows in bins])
    normal_points = [_normal_point(view.tai_s[rows], reduced[rows], sigmas_magnitude[rows]) for rows in bins]
    means, sigmas = np.transpose(normal_points)

    scatter = _scatter(view.tai_s, reduced, camera_numbers)
    noise = float(np.median(sigmas_magnitude))
    # Cameras differ in zero point, so their points interleaved would look like variability.
    leading = LeadingSite()
    is_leading = [leading.admits(view.site, *pair) for pair in zip(view.tai_s.tolist(), cameras, strict=True)]
    variability, period_s = _variability(view.tai_s[is_leading], reduced[is_leading], scatter, noise)
    if variability != "smooth":
        # A bin holds only part of a cycle, so its mean says little of the body's mean brightness.
        sigmas = np.maximum(sigmas, scatter)

    return ObservedPass(
        norad_id=norad_id,
        site=view.site,
        band=band,
        start_tai_s=float(view.tai_s[0]),
        end_tai_s=float(view.tai_s[-1]),
        measurements=len(reduced),
        scatter_magnitude=scatter,
        variability=variability,
        period_s=period_s,
        tai_s=view.tai_s[middle_rows],
        magnitudes=means + range_terms[middle_rows],
        sigmas_magnitude=sigmas,
        cameras=tuple(camera_names[camera_numbers[middle_rows]].tolist()),
        position_gcrs_km=view.position_gcrs_km[middle_rows],
        velocity_gcrs_km_s=view.velocity_gcrs_km_s[middle_rows],
        reversals=_reversals(reduced[is_leading], noise),
    )


def _with_rare_cameras_merged(cameras: Sequence[str]) -> Sequence[str]:
    """If there are too many cameras, treat the least used as one with no name."""
    usage = Counter(cameras)
    if len(usage) <= _MAX_CAMERAS:
        return cameras
    busiest = dict(usage.most_common(_MAX_CAMERAS - 1))
    return [camera if camera in busiest else "" for camera in cameras]


def _rows_by_bin(view: View, camera_numbers: Array, camera_count: int) -> list[Array]:
    """Return the measurements of each normal point as row numbers, with the normal points in time order."""
    labels = _bin_numbers(view) * camera_count + camera_numbers
    bins = [np.flatnonzero(labels == label) for label in np.unique(labels)]
    mean_size = len(labels) / len(bins)
    full_bins = [rows for rows in bins if len(rows) >= _MIN_BIN_SHARE * mean_size]
    return sorted(full_bins, key=lambda rows: rows[len(rows) // 2])


def _bin_numbers(view: View) -> Array:
    """Assign each measurement to one of a few bins, over which the line of sight turns by equal angles."""
    steps_rad = angle_between_rad(view.offset_gcrs_km[1:], view.offset_gcrs_km[:-1])
    turned_rad = np.r_[0.0, np.cumsum(steps_rad)]
    count = int(np.clip(round(turned_rad[-1] / _BIN_RAD), 1, _MAX_BINS))
    progress = turned_rad / max(turned_rad[-1], 1e-12)
    return np.asarray(np.minimum((progress * count).astype(int), count - 1))


def _normal_point(tai_s: Array, magnitudes: Array, stated_sigmas: Array) -> tuple[float, float]:
    """Return the magnitude at the middle measurement's time, and its error.

    The trend is the line through the medians of the two halves, which outliers do not move. The result is the
    sigma-clipped mean about that line.
    """
    count = len(magnitudes)
    half = count // 2
    span_s = np.median(tai_s[half:]) - np.median(tai_s[:half]) if count >= _MIN_POINTS_FOR_A_TREND else 0.0
    if span_s > 0:
        slope_per_s = (np.median(magnitudes[half:]) - np.median(magnitudes[:half])) / span_s
        magnitudes = magnitudes - slope_per_s * (tai_s - tai_s[half])

    min_scatter = _MIN_SCATTER_MAGNITUDE if count >= _MIN_POINTS_FOR_A_SCATTER else float(np.median(stated_sigmas))
    scatter = max(robust_sigma(magnitudes), min_scatter)
    inliers = magnitudes[np.abs(magnitudes - np.median(magnitudes)) <= _OUTLIER_SIGMAS * scatter]
    return float(inliers.mean()), scatter / np.sqrt(min(len(inliers), _MAX_INDEPENDENT_POINTS))


def _scatter(tai_s: Array, magnitudes: Array, camera_numbers: Array) -> float:
    """Return the robust rms about a cubic through each quarter of the pass, with an offset for each camera.

    Such a cubic follows the changing view, and does not follow a spin.
    """
    part_count = int(np.clip(len(magnitudes) // _POINTS_PER_TREND_PART, 1, _MAX_TREND_PARTS))
    residuals = []
    for rows in np.array_split(np.arange(len(magnitudes)), part_count):
        if len(rows) >= _MIN_POINTS_FOR_A_SCATTER and np.ptp(tai_s[rows]) > 0:
            scaled_time = 2 * (tai_s[rows] - tai_s[rows].mean()) / np.ptp(tai_s[rows])
            is_of_camera = camera_numbers[rows, None] == np.unique(camera_numbers[rows])
            design = np.column_stack([is_of_camera, scaled_time, scaled_time**2, scaled_time**3])
            fitted = design @ np.linalg.lstsq(design, magnitudes[rows])[0]
            degrees_of_freedom = max(len(rows) - design.shape[1], 1)
            residuals.append((magnitudes[rows] - fitted) * np.sqrt(len(rows) / degrees_of_freedom))
    return robust_sigma(np.concatenate(residuals)) if residuals else 0.0


def _reversals(magnitudes: Array, noise: float) -> int:
    """Count the turns of a running median, which lone outliers do not move and which is no finer for a fast camera."""
    odd_window = max(len(magnitudes) // _MEDIAN_WINDOWS_PER_PASS, 3) | 1
    smoothed = median_filter(magnitudes, odd_window, mode="nearest")
    return count_reversals(smoothed, max(_REVERSAL_MAGNITUDE, _REVERSAL_SIGMAS * noise))


def _variability(tai_s: Array, magnitudes: Array, scatter: float, noise: float) -> tuple[Variability, float | None]:
    """Classify a curve by its scatter beyond the noise, and return its period in seconds if it has one."""
    excess_scatter = np.sqrt(max(scatter**2 - noise**2, 0.0))
    if excess_scatter > max(_MIN_SEARCHED_SCATTER_MAGNITUDE, noise):
        _, distinct_rows = np.unique(tai_s, return_index=True)
        searched = distinct_rows[-_MAX_SEARCHED_POINTS:]
        period = find_period(tai_s[searched], magnitudes[searched])
        if period:
            return "periodic", period.period_s
    if excess_scatter > max(_FLICKER_MAGNITUDE, noise):
        return "flickering", None
    return "smooth", None
