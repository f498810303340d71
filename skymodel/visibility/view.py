"""An object as seen from a site."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from skymodel.arrays import Array, angle_between_rad, length
from skymodel.dynamics.trajectory import Trajectory
from skymodel.earth.shadow import sunlit_fraction
from skymodel.earth.site import Site
from skymodel.earth.sun_moon import sun_gcrs_km
from skymodel.elements.element_set import ElementSet
from skymodel.elements.propagation import Propagator
from skymodel.sky.directions import ra_dec_deg
from skymodel.visibility.astrometry import astrometric_direction


@dataclass(frozen=True)
class View:
    """Every property has the shape of `tai_s`, with a last axis of 3 for vectors."""

    site: Site
    tai_s: Array
    position_gcrs_km: Array
    velocity_gcrs_km_s: Array

    def __getitem__(self, times: slice | Array) -> "View":
        return View(self.site, self.tai_s[times], self.position_gcrs_km[times], self.velocity_gcrs_km_s[times])

    @cached_property
    def offset_gcrs_km(self) -> Array:
        """Object minus site, at the same instant."""
        return np.asarray(self.position_gcrs_km - self.site.position_gcrs_km(self.tai_s))

    @cached_property
    def sun_gcrs_km(self) -> Array:
        return sun_gcrs_km(self.tai_s)

    @property
    def range_km(self) -> Array:
        return length(self.offset_gcrs_km)

    @property
    def geometric_ra_dec_deg(self) -> tuple[Array, Array]:
        return ra_dec_deg(self.offset_gcrs_km)

    @property
    def astrometric_direction(self) -> Array:
        """Unit vectors as read off the ICRS star field."""
        return astrometric_direction(self.offset_gcrs_km, self.velocity_gcrs_km_s, self.tai_s)

    @property
    def azimuth_elevation_deg(self) -> tuple[Array, Array]:
        return self.site.azimuth_elevation_deg(self.offset_gcrs_km, self.tai_s)

    @property
    def sunlit_fraction(self) -> Array:
        return sunlit_fraction(self.position_gcrs_km, self.sun_gcrs_km)

    @property
    def phase_angle_deg(self) -> Array:
        """Sun-object-site: 0 when fully lit."""
        to_sun_km = self.sun_gcrs_km - self.position_gcrs_km
        return np.asarray(np.degrees(angle_between_rad(to_sun_km, -self.offset_gcrs_km)))


def view_from(site: Site, orbit: ElementSet | Propagator | Trajectory, tai_s: ArrayLike) -> View:
    """How an object appears from `site` at one time or an array of times."""
    propagator = Propagator(orbit) if isinstance(orbit, ElementSet) else orbit
    return View(site, np.asarray(tai_s, float), *propagator.state_gcrs(tai_s))
