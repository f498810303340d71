"""The geometry of a mount's two axes: from a direction to axis angles and rates, and back.

A local vector is (east, north, up). The primary angle is the azimuth or the hour angle; the secondary rises
toward the zenith or the visible pole. A German mount's pier side is +1 when it looks west from east of the pier, and
-1 when it looks east; any other mount is always on side +1.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from skymodel.arrays import Array
from skymodel.earth.frames import itrs_from_gcrs
from skymodel.earth.site import Site
from skymodel.sky.directions import ra_dec_deg, unit_vectors

Geometry = Literal["alt-az", "fork", "german"]

# The components of a local vector.
EAST = 0
NORTH = 1
UP = 2
# In this order, azimuth and elevation are an ordinary longitude and latitude. The swap is its own inverse.
_NORTH_EAST_UP = [NORTH, EAST, UP]

# The columns of an array of axis angles or rates.
_PRIMARY = 0
_SECONDARY = 1


def local_from_gcrs(site: Site, tai_s: ArrayLike) -> Array:
    """Return the rotations from GCRS to east, north and up at `site`, of shape (..., 3, 3) for `tai_s` of (...)."""
    return np.asarray(site.east_north_up_itrs @ itrs_from_gcrs(tai_s))


def local_vectors(azimuth_deg: ArrayLike, elevation_deg: ArrayLike) -> Array:
    """Return local unit vectors, shape (..., 3), for `azimuth_deg` (from north through east) and `elevation_deg`."""
    return unit_vectors(azimuth_deg, elevation_deg)[..., _NORTH_EAST_UP]


def azimuth_elevation_deg(local: Array) -> tuple[Array, Array]:
    """Return the azimuths (from north through east) and the elevations of `local` vectors, shape (..., 3)."""
    return ra_dec_deg(local[..., _NORTH_EAST_UP])


def wrapped_deg(angle_deg: ArrayLike) -> Array:
    """Wrap `angle_deg` into the range from -180 up to 180."""
    return np.asarray((np.asarray(angle_deg) + 180) % 360 - 180)


@dataclass(frozen=True)
class Axes:
    """The two axes of an ideal mount.

    Attributes:
        latitude_deg: The site's latitude, which tilts the polar axis of an equatorial mount.
        geometry: The kind of mount. If None, the axes are laid out as a fork's.
    """

    latitude_deg: float
    geometry: Geometry | None

    @cached_property
    def _mount_from_local(self) -> Array:
        """A matrix whose rows point to where the primary angle is 0, to where it is 90 degrees, and to the pole."""
        if self.geometry == "alt-az":
            return np.eye(3)[_NORTH_EAST_UP]
        sin_latitude = np.sin(np.radians(self.latitude_deg))
        cos_latitude = np.cos(np.radians(self.latitude_deg))
        equator_on_meridian = [0, -sin_latitude, cos_latitude]
        west = [-1, 0, 0]
        visible_pole = np.copysign(1, sin_latitude) * np.array([0, cos_latitude, sin_latitude])
        return np.array([equator_on_meridian, west, visible_pole])

    @property
    def pole(self) -> Array:
        """The local unit vector along the primary axis: the zenith, or the visible celestial pole."""
        return np.asarray(self._mount_from_local[-1])

    def side(self, local: Array) -> int:
        """Return the pier side that the mount chooses for a slew to the `local` vector."""
        return -1 if self.geometry == "german" and local[EAST] > 0 else 1

    def angles_deg(self, local: Array, side: int = 1) -> Array:
        """Return the axis angles that point the telescope along given directions.

        Args:
            local: Local vectors, shape (..., 3).
            side: The pier side, which matters only for a German mount.

        Returns:
            The primary and secondary angles, shape (..., 2). A German mount's primary angle is measured from the
            counterweight's lowest point, and its secondary runs on through the pole as the side changes.
        """
        primary_deg, secondary_deg = ra_dec_deg(local @ self._mount_from_local.T)
        if self.geometry == "german":
            primary_deg = primary_deg - 90 * side
            secondary_deg = 90 + side * (secondary_deg - 90)
        return np.stack([wrapped_deg(primary_deg), secondary_deg], axis=-1)

    def local(self, angles_deg: Array) -> Array:
        """Return the local unit vectors, shape (..., 3), for `angles_deg` of shape (..., 2), on either pier side."""
        primary_deg = angles_deg[..., _PRIMARY] + (90 if self.geometry == "german" else 0)
        return np.asarray(unit_vectors(primary_deg, angles_deg[..., _SECONDARY]) @ self._mount_from_local)

    def rates_deg_s(self, local: Array, tai_s: Array) -> Array:
        """Return the mean rate of each axis from each direction to the next, shape (n - 1, 2).

        Args:
            local: Local vectors along a track, shape (n, 3).
            tai_s: Their times, shape (n,).
        """
        steps_deg = wrapped_deg(np.diff(self.angles_deg(local), axis=0))
        return np.asarray(steps_deg / np.diff(tai_s)[:, None])

    def past_meridian_deg(self, local: Array, side: int) -> Array:
        """Return how far a German mount's counterweight is above level, which is negative after any slew.

        Args:
            local: Where the telescope points, as local vectors of shape (..., 3).
            side: The pier side that it is on.
        """
        return np.asarray(np.abs(self.angles_deg(local, side)[..., _PRIMARY]) - 90)
