"""Directions and rates on the sky, and the tangent plane."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from skymodel.arrays import Array, angle_between_rad, unit
from skymodel.constants import ARCSEC_PER_RAD


def unit_vectors(ra_deg: ArrayLike, dec_deg: ArrayLike) -> Array:
    ra_rad = np.radians(ra_deg)
    dec_rad = np.radians(dec_deg)
    across = np.cos(dec_rad)
    return np.stack([across * np.cos(ra_rad), across * np.sin(ra_rad), np.sin(dec_rad)], axis=-1)


def ra_dec_deg(vectors: Array) -> tuple[Array, Array]:
    x = vectors[..., 0]
    y = vectors[..., 1]
    z = vectors[..., 2]
    return np.degrees(np.arctan2(y, x)) % 360, np.degrees(np.arctan2(z, np.hypot(x, y)))


@dataclass(frozen=True)
class SkyRate:
    """Motion relative to the stars, as true angles: `east_arcsec_s` is the RA rate times cos(dec)."""

    east_arcsec_s: float = 0.0
    north_arcsec_s: float = 0.0

    @property
    def speed_arcsec_s(self) -> float:
        return float(np.hypot(self.east_arcsec_s, self.north_arcsec_s))


@dataclass(frozen=True)
class Direction:
    """A direction on the ICRS star field."""

    ra_deg: float
    dec_deg: float

    @classmethod
    def of(cls, vector: Array) -> "Direction":
        ra_deg, dec_deg = ra_dec_deg(vector)
        return cls(float(ra_deg), float(dec_deg))

    @property
    def vector(self) -> Array:
        return unit_vectors(self.ra_deg, self.dec_deg)

    @property
    def axes(self) -> Array:
        """Unit vectors east, north and along this direction, as rows."""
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
        return float(np.degrees(angle_between_rad(self.vector, other.vector)))

    def project_arcsec(self, vectors: Array) -> Array:
        """Gnomonic (east, north) of vectors within 90 degrees of here, shape (..., 2)."""
        local = vectors @ self.axes.T
        return np.asarray(local[..., :2] / local[..., 2:] * ARCSEC_PER_RAD)

    def deproject(self, east_north_arcsec: Array) -> Array:
        """The inverse of `project_arcsec`, as unit vectors."""
        axes = self.axes
        return unit(east_north_arcsec / ARCSEC_PER_RAD @ axes[:2] + axes[2])

    def rate_toward(self, other: "Direction", within_s: float) -> SkyRate:
        """The great-circle rate that leads from here to `other`."""
        east, north, along = self.axes @ other.vector
        sine = np.hypot(east, north)
        scale = np.arctan2(sine, along) / sine * ARCSEC_PER_RAD / within_s if sine else 0.0
        return SkyRate(float(east * scale), float(north * scale))

    def moved(self, rate: SkyRate, elapsed_s: ArrayLike) -> Array:
        """Unit vectors after following the great circle that leaves here at `rate`."""
        axes = self.axes
        travel_rad = np.multiply.outer(elapsed_s, [rate.east_arcsec_s, rate.north_arcsec_s]) / ARCSEC_PER_RAD
        angle_rad = np.linalg.norm(travel_rad, axis=-1, keepdims=True)
        return np.asarray(np.cos(angle_rad) * axes[2] + np.sinc(angle_rad / np.pi) * travel_rad @ axes[:2])
