"""Directions and rates on the sky, and the tangent plane."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from skymodel.arrays import Array, angle_between_rad, unit
from skymodel.constants import ARCSEC_PER_RAD


def unit_vectors(ra_deg: ArrayLike, dec_deg: ArrayLike) -> Array:
    """The unit vectors at `ra_deg` and `dec_deg`, shape (..., 3)."""
    ra_rad = np.radians(ra_deg)
    dec_rad = np.radians(dec_deg)
    cos_dec = np.cos(dec_rad)
    return np.stack([cos_dec * np.cos(ra_rad), cos_dec * np.sin(ra_rad), np.sin(dec_rad)], axis=-1)


def ra_dec_deg(vectors: Array) -> tuple[Array, Array]:
    """The right ascension, from 0 to 360, and the declination of `vectors` of any length and of shape (..., 3)."""
    x = vectors[..., 0]
    y = vectors[..., 1]
    z = vectors[..., 2]
    return np.degrees(np.arctan2(y, x)) % 360, np.degrees(np.arctan2(z, np.hypot(x, y)))


@dataclass(frozen=True)
class SkyRate:
    """Motion relative to the stars, as true angles. Zero is sidereal tracking.

    Attributes:
        east_arcsec_s: The rate of right ascension, times the cosine of the declination.
        north_arcsec_s: The rate of declination.
    """

    east_arcsec_s: float = 0.0
    north_arcsec_s: float = 0.0

    @property
    def speed_arcsec_s(self) -> float:
        """The angular speed, whatever its direction."""
        return float(np.hypot(self.east_arcsec_s, self.north_arcsec_s))


@dataclass(frozen=True)
class Direction:
    """A direction on the ICRS star field, by its right ascension `ra_deg` and its declination `dec_deg`."""

    ra_deg: float
    dec_deg: float

    @classmethod
    def of(cls, vector: Array) -> "Direction":
        """The direction of an ICRS `vector` of any length, shape (3,)."""
        ra_deg, dec_deg = ra_dec_deg(vector)
        return cls(float(ra_deg), float(dec_deg))

    @property
    def vector(self) -> Array:
        """The ICRS unit vector, shape (3,)."""
        return unit_vectors(self.ra_deg, self.dec_deg)

    @property
    def axes(self) -> Array:
        """The unit vectors east, north and along this direction, as the rows of a (3, 3) matrix."""
        ra_rad, dec_rad = np.radians([self.ra_deg, self.dec_deg])
        sin_ra = np.sin(ra_rad)
        cos_ra = np.cos(ra_rad)
        sin_dec = np.sin(dec_rad)
        cos_dec = np.cos(dec_rad)
        return np.array(
            [
                [-sin_ra, cos_ra, 0.0],
                [-sin_dec * cos_ra, -sin_dec * sin_ra, cos_dec],
                [cos_dec * cos_ra, cos_dec * sin_ra, sin_dec],
            ]
        )

    def separation_deg(self, other: "Direction") -> float:
        """The angle between this direction and `other`."""
        return float(np.degrees(angle_between_rad(self.vector, other.vector)))

    def project_arcsec(self, vectors: Array) -> Array:
        """Project onto the tangent plane at this direction (the gnomonic projection).

        Args:
            vectors: ICRS vectors of any length, within 90 degrees of here, shape (..., 3).

        Returns:
            The standard coordinates east and north, shape (..., 2).
        """
        local = vectors @ self.axes.T
        return np.asarray(local[..., :2] / local[..., 2:] * ARCSEC_PER_RAD)

    def deproject(self, east_north_arcsec: Array) -> Array:
        """The inverse of `project_arcsec`: unit vectors, shape (..., 3), for `east_north_arcsec`, shape (..., 2)."""
        axes = self.axes
        return unit(east_north_arcsec / ARCSEC_PER_RAD @ axes[:2] + axes[2])

    def rate_toward(self, other: "Direction", within_s: float) -> SkyRate:
        """The rate along a great circle that leads from here to `other` in the time `within_s`."""
        east, north, cos_separation = self.axes @ other.vector
        sin_separation = np.hypot(east, north)
        scale = 0.0
        if sin_separation:
            scale = np.arctan2(sin_separation, cos_separation) / sin_separation * ARCSEC_PER_RAD / within_s
        return SkyRate(float(east * scale), float(north * scale))

    def moved(self, rate: SkyRate, elapsed_s: ArrayLike) -> Array:
        """The unit vectors, shape (..., 3), at `elapsed_s` along the great circle that leaves here at `rate`."""
        axes = self.axes
        travel_rad = np.multiply.outer(elapsed_s, [rate.east_arcsec_s, rate.north_arcsec_s]) / ARCSEC_PER_RAD
        angle_rad = np.linalg.norm(travel_rad, axis=-1, keepdims=True)
        # The sinc is sin(angle) / angle, which stays finite when nothing moves.
        return np.asarray(np.cos(angle_rad) * axes[2] + np.sinc(angle_rad / np.pi) * travel_rad @ axes[:2])
