"""The magnitudes among some measurements that can be relied on, in one band and with their geometry."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from estimator.curve.colours import Colours
from estimator.observations.observation import DEFAULT_SIGMA_MAGNITUDE
from skymodel.arrays import Array, dot, rotate_back
from skymodel.earth.frames import itrs_from_gcrs
from skymodel.elements.propagation import Propagator
from skymodel.measurements.record import INSTRUMENTAL, UNDATED, UPPER_LIMIT, Measurement
from skymodel.targets.brightness import magnitude_at_1000_km
from skymodel.visibility.view import View, view_from

_UNRELIABLE_FLAGS = frozenset({"saturated", "penumbra", INSTRUMENTAL, UNDATED})
# In the penumbra the air dims and reddens the sunlight beyond what a model can follow, so only full sunlight counts.
_MIN_SUNLIT_FRACTION = 0.999
# The error assumed for a limiting magnitude that states none. A threshold of detection is softer than a measurement.
_LIMIT_SIGMA_MAGNITUDE = 0.25


@dataclass(frozen=True)
class MixedView(View):
    """A view in which each time has its own site, so that sites which observe together can be taken in one batch.

    Attributes:
        sites_gcrs_km: The position of each time's site, shape (times, 3).
    """

    sites_gcrs_km: Array

    def __getitem__(self, times: slice | Array) -> "MixedView":
        parts = (self.tai_s, self.position_gcrs_km, self.velocity_gcrs_km_s, self.sites_gcrs_km)
        return MixedView(self.site, *(part[times] for part in parts))

    @cached_property
    def offset_gcrs_km(self) -> Array:
        """The vector from each time's own site to the object."""
        return np.asarray(self.position_gcrs_km - self.sites_gcrs_km)


@dataclass(frozen=True)
class Photometry:
    """Reliable magnitudes of one object, in time order. Each array has shape (points,).

    Attributes:
        points: The measurements that they come from.
        tai_s: Their times.
        magnitudes: Their apparent magnitudes, converted to one band.
        sigmas: The errors of those, as stated or by default.
        is_limit: Whether each is only a limiting magnitude, the object having been fainter.
        view: The geometry at each time, or None without a site or an orbit.
    """

    points: list[Measurement]
    tai_s: Array
    magnitudes: Array
    sigmas: Array
    is_limit: Array
    view: View | None

    def reduced(self, is_high: bool) -> tuple[Array, Array]:
        """The magnitudes at a range of 1,000 km, and the phase angles in degrees.

        Where the geometry is unknown, the magnitude is as measured and the angle is NaN.

        Args:
            is_high: Whether the object is in a high orbit. It then shows a different side before and after it is
                full, so its phase angle is made negative before.
        """
        view = self.view
        if view is None:
            ranges_km = np.array([point.range_km or 1000 for point in self.points], float)
            angles_deg = np.array([point.phase_angle_deg if point.range_km else None for point in self.points], float)
            return magnitude_at_1000_km(self.magnitudes, ranges_km), angles_deg
        orbit_normals = np.cross(view.position_gcrs_km, view.velocity_gcrs_km_s)
        is_waxing = is_high & (dot(np.cross(view.offset_gcrs_km, view.sun_gcrs_km), orbit_normals) < 0)
        return magnitude_at_1000_km(self.magnitudes, view.range_km), np.where(is_waxing, -1, 1) * view.phase_angle_deg


def photometry_of(batch: Sequence[Measurement], orbit: Propagator | None, colours: Colours) -> Photometry | None:
    """Pick out the reliable magnitudes of a batch, or None if it has none.

    Args:
        batch: One or more measurements in time order, of which all have a site or none has.
        orbit: The object's element set for that time, if it has one.
        colours: The object's colour indices, which convert the magnitudes and learn from them.
    """
    site = batch[0].site
    usable = [point for point in batch if point.magnitude is not None and _UNRELIABLE_FLAGS.isdisjoint(point.flags)]
    if site and orbit and usable:
        fractions = view_from(site, orbit, [point.tai_s for point in usable]).sunlit_fraction
        usable = [point for point, fraction in zip(usable, fractions, strict=True) if fraction > _MIN_SUNLIT_FRACTION]

    points = []
    magnitudes = []
    for point in usable:
        magnitude = colours.convert(point.tai_s, point.magnitude or 0.0, point.band, point.is_limit)
        if magnitude is not None:
            points.append(point)
            magnitudes.append(magnitude)
    if not points:
        return None
    return Photometry(
        points=points,
        tai_s=np.array([point.tai_s for point in points]),
        magnitudes=np.array(magnitudes),
        sigmas=np.array([_sigma_magnitude(point) for point in points]),
        is_limit=np.array([point.is_limit for point in points]),
        view=_view_of(points, orbit) if site and orbit else None,
    )


def saturated_photometry(batch: Sequence[Measurement], orbit: Propagator | None, colours: Colours) -> Photometry | None:
    """Pick out the saturated magnitudes as limits, by the arguments of `photometry_of`.

    They are too faint by an unknown amount, but a period needs them, as they may be all of an object's flashes.
    """
    saturated = [point for point in batch if "saturated" in point.flags and not point.is_relative]
    as_limits = [replace(point, flags=(UPPER_LIMIT,)) for point in saturated if "penumbra" not in point.flags]
    return photometry_of(as_limits, orbit, colours) if as_limits else None


def relative_photometry(measurements: Sequence[Measurement]) -> Photometry | None:
    """Pick out those `measurements` whose magnitudes or times have no zero, or None. They are given no geometry."""
    points = [point for point in measurements if point.is_relative and point.magnitude is not None]
    if not points:
        return None
    return Photometry(
        points=[replace(point, range_km=None) if point.range_km else point for point in points],
        tai_s=np.array([point.tai_s for point in points]),
        magnitudes=np.array([point.magnitude for point in points]),
        sigmas=np.array([_sigma_magnitude(point) for point in points]),
        is_limit=np.array([point.is_limit for point in points]),
        view=None,
    )


def _sigma_magnitude(point: Measurement) -> float:
    default = _LIMIT_SIGMA_MAGNITUDE if point.is_limit else DEFAULT_SIGMA_MAGNITUDE
    return point.sigma_magnitude or default


def _view_of(points: Sequence[Measurement], orbit: Propagator) -> View:
    tai_s = np.array([point.tai_s for point in points])
    sites = [point.site for point in points if point.site]
    view = view_from(sites[-1], orbit, tai_s)
    if len(set(sites)) == 1:
        return view
    sites_gcrs_km = rotate_back(itrs_from_gcrs(tai_s), np.array([site.position_itrs_km for site in sites]))
    return MixedView(view.site, tai_s, view.position_gcrs_km, view.velocity_gcrs_km_s, sites_gcrs_km)
