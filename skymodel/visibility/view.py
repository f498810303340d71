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
    """The geometry of an object, a site and the Sun, at one time or many. `view_from` makes one.

    Every property has the shape of `tai_s`, with a last axis of 3 for vectors. Indexing a view selects times.

    Attributes:
        site: Where the object is seen from.
        tai_s: The times, in TAI seconds since 1970.
        position_gcrs_km: The object's geocentric position.
        velocity_gcrs_km_s: Its inertial velocity.
    """

    site: Site
    tai_s: Array
    position_gcrs_km: Array
    velocity_gcrs_km_s: Array

    def __getitem__(self, times: slice | Array) -> "View":
        return View(self.site, self.tai_s[times], self.position_gcrs_km[times], self.velocity_gcrs_km_s[times])

    @cached_property
    def offset_gcrs_km(self) -> Array:
        """The object's position less the site's, at the same instant."""
        return np.asarray(self.position_gcrs_km - self.site.position_gcrs_km(self.tai_s))

    @cached_property
    def sun_gcrs_km(self) -> Array:
        """The Sun's geocentric position."""
        return sun_gcrs_km(self.tai_s)

    @property
    def range_km(self) -> Array:
        """The distance from the site to the object."""
        return length(self.offset_gcrs_km)

    @property
    def geometric_ra_dec_deg(self) -> tuple[Array, Array]:
        """The topocentric right ascension and declination, without light time or aberration."""
        return ra_dec_deg(self.offset_gcrs_km)

    @property
    def astrometric_direction(self) -> Array:
        """The unit vectors as read off the ICRS star field, with light time and aberration."""
        return astrometric_direction(self.offset_gcrs_km, self.velocity_gcrs_km_s, self.tai_s)

    @property
    def azimuth_elevation_deg(self) -> tuple[Array, Array]:
        """The azimuth, from north through east, and the elevation, without refraction."""
        return self.site.azimuth_elevation_deg(self.offset_gcrs_km, self.tai_s)

    @property
    def sunlit_fraction(self) -> Array:
        """The fraction of the Sun's disc that the object sees, which is 0 in the Earth's umbra."""
        return sunlit_fraction(self.position_gcrs_km, self.sun_gcrs_km)

    @property
    def phase_angle_deg(self) -> Array:
        """The angle Sun-object-site, which is 0 when the object is seen fully lit."""
        to_sun_km = self.sun_gcrs_km - self.position_gcrs_km
        return np.asarray(np.degrees(angle_between_rad(to_sun_km, -self.offset_gcrs_km)))


def view_from(site: Site, orbit: ElementSet | Propagator | Trajectory, tai_s: ArrayLike) -> View:
    """How an object appears from a site.

    Args:
        site: Where it is seen from.
        orbit: An element set or its propagator, for SGP4, or a numerical trajectory.
        tai_s: One time or an array of times, in TAI seconds since 1970.

    Raises:
        PropagationError: If SGP4 gives no believable position at one of the times.
    """
    propagator = Propagator(orbit) if isinstance(orbit, ElementSet) else orbit
    return View(site, np.asarray(tai_s, float), *propagator.state_gcrs(tai_s))
