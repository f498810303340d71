"""A mount's two axes.

A local vector is (east, north, up). The primary angle is the azimuth or the hour angle; the secondary rises
toward the zenith or the visible pole. A German mount's side is +1 when it looks west from east of the pier, and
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


def local_from_gcrs(site: Site, tai_s: ArrayLike) -> Array:
    """Matrices of shape (..., 3, 3)."""
    return np.asarray(site.east_north_up_itrs @ itrs_from_gcrs(tai_s))


def local_vectors(azimuth_deg: ArrayLike, elevation_deg: ArrayLike) -> Array:
    return unit_vectors(azimuth_deg, elevation_deg)[..., [1, 0, 2]]


def azimuth_elevation_deg(local: Array) -> tuple[Array, Array]:
    return ra_dec_deg(local[..., [1, 0, 2]])


def wrapped_deg(angle_deg: ArrayLike) -> Array:
    """From -180 to 180."""
    return np.asarray((np.asarray(angle_deg) + 180) % 360 - 180)


@dataclass(frozen=True)
class Axes:
    """With no `geometry` they are laid out as a fork's."""

    latitude_deg: float
    geometry: Geometry | None

    @cached_property
    def _frame(self) -> Array:
        """Rows: where the primary angle is 0, where it is 90, and the pole."""
        if self.geometry == "alt-az":
            return np.eye(3)[[1, 0, 2]]
        sine = np.sin(np.radians(self.latitude_deg))
        cosine = np.cos(np.radians(self.latitude_deg))
        return np.array([[0, -sine, cosine], [-1, 0, 0], np.copysign(1, sine) * np.array([0, cosine, sine])])

    @property
    def pole(self) -> Array:
        return np.asarray(self._frame[2])

    def side(self, local: Array) -> int:
        """The one that the mount chooses for a slew."""
        return -1 if self.geometry == "german" and local[0] > 0 else 1

    def angles_deg(self, local: Array, side: int = 1) -> Array:
        """Shape (..., 2). A German mount's are from the counterweight's lowest point, and run through the pole."""
        primary_deg, secondary_deg = ra_dec_deg(local @ self._frame.T)
        if self.geometry == "german":
            primary_deg = primary_deg - 90 * side
            secondary_deg = 90 + side * (secondary_deg - 90)
        return np.stack([wrapped_deg(primary_deg), secondary_deg], axis=-1)

    def local(self, angles_deg: Array) -> Array:
        """The inverse of `angles_deg`."""
        primary_deg = angles_deg[..., 0] + (90 if self.geometry == "german" else 0)
        return np.asarray(unit_vectors(primary_deg, angles_deg[..., 1]) @ self._frame)

    def rates_deg_s(self, local: Array, tai_s: Array) -> Array:
        """Of each axis, from each of n vectors to the next: shape (n - 1, 2)."""
        return np.asarray(wrapped_deg(np.diff(self.angles_deg(local), axis=0)) / np.diff(tai_s)[:, None])

    def past_meridian_deg(self, local: Array, side: int) -> Array:
        """How far a German mount's counterweight is above level: negative on the side that it chose."""
        return np.asarray(np.abs(self.angles_deg(local, side)[..., 0]) - 90)
