"""One pass of light curve, reduced to a few normal points. The pass, not the frame, is the unit of evidence."""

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
_MOST_BINS = 12
_MOST_CAMERAS = 6
# More frames than this make a normal point no better, since what is left is not noise but bumps of a few seconds.
_MOST_INDEPENDENT_POINTS = 12
_POINTS_FOR_A_SCATTER = 8
_OUTLIER_SIGMAS = 3.0
_LEAST_SCATTER_MAGNITUDE = 0.02
# The bumps of real, steady satellites are 0.14 to 0.22 mag rms.
_FLICKER_MAGNITUDE = 0.3
_SWING_MAGNITUDE = 0.5
_SWING_RESOLUTION = 20
_RIPPLE_MAGNITUDE = 0.04
_MOST_SEARCHED_POINTS = 6000
_ROUNDING_S = 1e-3  # stored times are rounded
_SAME_PLACE_KM = 20.0  # about a degree, as seen in a low orbit


@dataclass(frozen=True, eq=False)
class ObservedPass:
    """The arrays have one row for each normal point, in time order.

    Attributes:
        measurements: How many the normal points were made from.
        scatter_magnitude: The rms of those about the normal points' trend.
        period_s: The apparent period, if the curve is `periodic`.
        reversals: How often the curve turns back by half a magnitude or more.
        magnitudes: Apparent, at the true range.
        cameras: The name of each normal point's camera, or an empty string.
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
        return View(self.site, self.tai_s, self.position_gcrs_km, self.velocity_gcrs_km_s)

    @cached_property
    def sites_gcrs_km(self) -> Array:
        return self.site.position_gcrs_km(self.tai_s)

    def before(self, tai_s: float) -> "ObservedPass":
        """With only the normal points up to that time, but at least the first."""
        count = max(int(np.searchsorted(self.tai_s, tai_s)), 1)
        if count == len(self):
            return self
        columns = ("tai_s", "magnitudes", "sigmas_magnitude", "cameras", "position_gcrs_km", "velocity_gcrs_km_s")
        return replace(self, **{name: getattr(self, name)[:count] for name in columns})

    def overlaps(self, other: "ObservedPass") -> bool:
        """Whether the two are of the same pass, one of them perhaps less complete."""
        is_same_view = (self.norad_id, self.site) == (other.norad_id, other.site)
        starts_tai_s = (self.start_tai_s, other.start_tai_s)
        ends_tai_s = (self.end_tai_s, other.end_tai_s)
        return is_same_view and max(starts_tai_s) <= min(ends_tai_s) + _ROUNDING_S

    def improves_on(self, other: "ObservedPass") -> bool:
        """Of two that overlap: whether this is more complete, or the same but placed by other elements."""
        if self.measurements != other.measurements:
            return self.measurements > other.measurements
        return bool(np.linalg.norm(self.position_gcrs_km[0] - other.position_gcrs_km[0]) > _SAME_PLACE_KM)


def reduce_pass(
    norad_id: int, band: str | None, view: View, magnitudes: Array, sigmas_magnitude: Array, cameras: Sequence[str]
) -> ObservedPass:
    """Bin a pass by how far the line of sight has turned, and for each camera apart.

    Args:
        view: The geometry at each measurement, from one site and in time order.
        magnitudes, sigmas_magnitude: Apparent magnitudes and their stated errors, shape (n,).
        cameras: The name of each measurement's camera.
    """
    if len(usage := Counter(cameras)) > _MOST_CAMERAS:
        busiest = dict(usage.most_common(_MOST_CAMERAS - 1))
        cameras = [camera if camera in busiest else "" for camera in cameras]
    range_terms = 5 * np.log10(view.range_km)
    levels = magnitudes - range_terms
    camera_names, camera_of = np.unique(cameras, return_inverse=True)
    groups = _bin_numbers(view) * len(camera_names) + camera_of
    members = [np.flatnonzero(groups == group) for group in np.unique(groups)]
    # A camera that only touches a bin would add a poor point beside a good one.
    members = [rows for rows in members if len(rows) >= len(levels) / len(members) / 4]
    members.sort(key=lambda rows: rows[len(rows) // 2])
    middles = np.array([rows[len(rows) // 2] for rows in members])
    normal_points = [_normal_point(view.tai_s[rows], levels[rows], sigmas_magnitude[rows]) for rows in members]
    means, sigmas = np.transpose(normal_points)
    scatter = _scatter(view.tai_s, levels, camera_of)
    lead = LeadingSite()
    is_leading = [lead.admits(view.site, *pair) for pair in zip(view.tai_s.tolist(), cameras, strict=True)]
    noise = float(np.median(sigmas_magnitude))
    variability, period_s = _variability(view.tai_s[is_leading], levels[is_leading], scatter, noise)
    if variability != "smooth":
        # A bin holds only part of a cycle, so its mean says little of the body's mean brightness.
        sigmas = np.maximum(sigmas, scatter)
    return ObservedPass(
        norad_id=norad_id,
        site=view.site,
        band=band,
        start_tai_s=float(view.tai_s[0]),
        end_tai_s=float(view.tai_s[-1]),
        measurements=len(levels),
        scatter_magnitude=scatter,
        variability=variability,
        period_s=period_s,
        tai_s=view.tai_s[middles],
        magnitudes=means + range_terms[middles],
        sigmas_magnitude=sigmas,
        cameras=tuple(camera_names[camera_of[middles]].tolist()),
        position_gcrs_km=view.position_gcrs_km[middles],
        velocity_gcrs_km_s=view.velocity_gcrs_km_s[middles],
        reversals=_reversals(levels[is_leading], noise),
    )


def _bin_numbers(view: View) -> Array:
    steps_rad = angle_between_rad(view.offset_gcrs_km[1:], view.offset_gcrs_km[:-1])
    turned_rad = np.r_[0.0, np.cumsum(steps_rad)]
    count = int(np.clip(round(turned_rad[-1] / _BIN_RAD), 1, _MOST_BINS))
    return np.asarray(np.minimum((turned_rad / max(turned_rad[-1], 1e-12) * count).astype(int), count - 1))


def _normal_point(tai_s: Array, levels: Array, stated_sigmas: Array) -> tuple[float, float]:
    """The level at the middle measurement's time, and its error, by a line that outliers do not move."""
    half = len(levels) // 2
    span_s = np.median(tai_s[half:]) - np.median(tai_s[:half]) if len(levels) >= 4 else 0.0
    if span_s > 0:
        slope_per_s = (np.median(levels[half:]) - np.median(levels[:half])) / span_s
        levels = levels - slope_per_s * (tai_s - tai_s[half])
    least = _LEAST_SCATTER_MAGNITUDE if len(levels) >= _POINTS_FOR_A_SCATTER else float(np.median(stated_sigmas))
    scatter = max(robust_sigma(levels), least)
    kept = levels[np.abs(levels - np.median(levels)) <= _OUTLIER_SIGMAS * scatter]
    return float(kept.mean()), scatter / np.sqrt(min(len(kept), _MOST_INDEPENDENT_POINTS))


def _scatter(tai_s: Array, levels: Array, camera_of: Array) -> float:
    """About a cubic through each quarter of the pass, which the changing view follows and a spin does not."""
    residuals = []
    for rows in np.array_split(np.arange(len(levels)), int(np.clip(len(levels) // 16, 1, 4))):
        if len(rows) >= _POINTS_FOR_A_SCATTER and np.ptp(tai_s[rows]) > 0:
            elapsed = 2 * (tai_s[rows] - tai_s[rows].mean()) / np.ptp(tai_s[rows])
            offsets = camera_of[rows, None] == np.unique(camera_of[rows])
            design = np.column_stack([offsets, elapsed, elapsed**2, elapsed**3])
            fitted = design @ np.linalg.lstsq(design, levels[rows])[0]
            residuals.append((levels[rows] - fitted) * np.sqrt(len(rows) / max(len(rows) - design.shape[1], 1)))
    return robust_sigma(np.concatenate(residuals)) if residuals else 0.0


def _reversals(levels: Array, noise: float) -> int:
    """Of a running median, which lone outliers do not move, and which is no finer for a faster camera."""
    smooth = median_filter(levels, max(len(levels) // _SWING_RESOLUTION, 3) | 1, mode="nearest")
    return count_reversals(smooth, max(_SWING_MAGNITUDE, 4 * noise))


def _variability(tai_s: Array, levels: Array, scatter: float, noise: float) -> tuple[Variability, float | None]:
    """The period search is slow, so it is spared a curve that has next to nothing beyond its noise."""
    excess = np.sqrt(max(scatter**2 - noise**2, 0.0))
    if excess > max(_RIPPLE_MAGNITUDE, noise):
        distinct = np.unique(tai_s, return_index=True)[1][-_MOST_SEARCHED_POINTS:]
        if period := find_period(tai_s[distinct], levels[distinct]):
            return "periodic", period.period_s
    return ("flickering" if excess > max(_FLICKER_MAGNITUDE, noise) else "smooth"), None
