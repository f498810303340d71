"""The magnitudes among some measurements that can be relied on, in one band and with their geometry."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from estimator.curve.colours import Colours
from estimator.observations.observation import DEFAULT_SIGMA_MAGNITUDE
from skymodel.arrays import Array, dot, rotate_back
from skymodel.earth.frames import itrs_from_gcrs
from skymodel.elements.propagation import Propagator
from skymodel.measurements.record import Measurement
from skymodel.targets.brightness import magnitude_at_1000_km
from skymodel.visibility.view import View, view_from

_UNRELIABLE = frozenset({"saturated", "penumbra"})
_LIMIT_SIGMA_MAGNITUDE = 0.25


@dataclass(frozen=True)
class MixedView(View):
    """Each time has its own site, so that sites which watch together can still be taken in batches."""

    sites_gcrs_km: Array

    def __getitem__(self, times: slice | Array) -> "MixedView":
        parts = (self.tai_s, self.position_gcrs_km, self.velocity_gcrs_km_s, self.sites_gcrs_km)
        return MixedView(self.site, *(part[times] for part in parts))

    @cached_property
    def offset_gcrs_km(self) -> Array:
        return np.asarray(self.position_gcrs_km - self.sites_gcrs_km)


def _view_of(points: Sequence[Measurement], orbit: Propagator) -> View:
    tai_s = np.array([point.tai_s for point in points])
    sites = [point.site for point in points if point.site]
    view = view_from(sites[-1], orbit, tai_s)
    if len(set(sites)) == 1:
        return view
    sites_gcrs_km = rotate_back(itrs_from_gcrs(tai_s), np.array([site.position_itrs_km for site in sites]))
    return MixedView(view.site, tai_s, view.position_gcrs_km, view.velocity_gcrs_km_s, sites_gcrs_km)


@dataclass(frozen=True)
class Photometry:
    """`view` is None without a site or an orbit."""

    points: list[Measurement]
    tai_s: Array
    magnitudes: Array
    sigmas: Array
    is_limit: Array
    view: View | None

    def reduced(self, is_high: bool) -> tuple[Array, Array]:
        """Magnitudes at 1,000 km and phase angles; or, where the geometry is unknown, plain magnitudes and NaN.

        A high object shows a different side before and after it is full, so its phase angle gets a sign.
        """
        if (view := self.view) is None:
            ranges_km, angles_deg = np.array(
                [(m.range_km or 1000, m.phase_angle_deg if m.range_km else None) for m in self.points], float
            ).T
            return magnitude_at_1000_km(self.magnitudes, ranges_km), angles_deg
        normals = np.cross(view.position_gcrs_km, view.velocity_gcrs_km_s)
        is_waxing = is_high & (dot(np.cross(view.offset_gcrs_km, view.sun_gcrs_km), normals) < 0)
        return magnitude_at_1000_km(self.magnitudes, view.range_km), np.where(is_waxing, -1, 1) * view.phase_angle_deg


def photometry_of(batch: Sequence[Measurement], orbit: Propagator | None, colours: Colours) -> Photometry | None:
    """For measurements in time order, of which all have a site or none has."""
    site = batch[0].site
    usable = [m for m in batch if m.magnitude is not None and _UNRELIABLE.isdisjoint(m.flags)]
    if site and orbit and usable:
        # In the penumbra the air dims and reddens the sunlight beyond what a model can follow.
        lit = view_from(site, orbit, [m.tai_s for m in usable]).sunlit_fraction
        usable = [m for m, share in zip(usable, lit, strict=True) if share > 0.999]
    levelled = [(m, colours.levelled(m.tai_s, m.magnitude or 0.0, m.band, m.is_limit)) for m in usable]
    if not (points := [m for m, magnitude in levelled if magnitude is not None]):
        return None
    tai_s = np.array([m.tai_s for m in points])
    return Photometry(
        points,
        tai_s,
        np.array([magnitude for _, magnitude in levelled if magnitude is not None]),
        np.array(
            [m.sigma_magnitude or (_LIMIT_SIGMA_MAGNITUDE if m.is_limit else DEFAULT_SIGMA_MAGNITUDE) for m in points]
        ),
        np.array([m.is_limit for m in points]),
        _view_of(points, orbit) if site and orbit else None,
    )
