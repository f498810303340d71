"""A place on the Earth."""

from dataclasses import dataclass
from functools import cached_property

import erfa
import numpy as np
from numpy.typing import ArrayLike

from skymodel.arrays import Array, rotate, rotate_back
from skymodel.earth.frames import itrs_from_gcrs
from skymodel.errors import InputError

_WGS84 = 1  # ERFA's number for that ellipsoid


@dataclass(frozen=True)
class Site:
    """A place on the Earth, in WGS84 geodetic coordinates.

    Attributes:
        latitude_deg: North is positive.
        longitude_deg: East is positive. It may be from -180 to 360.
        height_m: Above the ellipsoid, from -500 to 10,000.

    Raises:
        InputError: If a coordinate is out of its range.
    """

    latitude_deg: float
    longitude_deg: float
    height_m: float = 0.0

    def __post_init__(self) -> None:
        for name, value, low, high in (
            ("latitude", self.latitude_deg, -90, 90),
            ("longitude", self.longitude_deg, -180, 360),
            ("height in metres", self.height_m, -500, 10000),
        ):
            if not low <= value <= high:
                raise InputError(f"a site's {name} must be from {low} to {high}, not {value:g}")

    @classmethod
    def parse(cls, text: str) -> "Site":
        """Read `text` of the form `LAT,LON,HEIGHT_M`, in which the height may be left out."""
        try:
            numbers = [float(part) for part in text.split(",")]
        except ValueError:
            numbers = []
        if len(numbers) not in (2, 3):
            raise InputError(f"{text!r} is not a site; write LAT,LON,HEIGHT_M, as in 35.88,-106.67,2650")
        return cls(*numbers)

    def __str__(self) -> str:
        return f"{self.latitude_deg:.10g},{self.longitude_deg:.10g},{self.height_m:.10g}"

    @cached_property
    def position_itrs_km(self) -> Array:
        """The geocentric, Earth-fixed position, shape (3,)."""
        longitude_rad, latitude_rad = np.radians([self.longitude_deg, self.latitude_deg])
        return np.asarray(erfa.gd2gc(_WGS84, longitude_rad, latitude_rad, self.height_m) / 1000)

    @cached_property
    def east_north_up_itrs(self) -> Array:
        """The Earth-fixed unit vectors east, north and to the geodetic zenith, as the rows of a (3, 3) matrix."""
        longitude_rad, latitude_rad = np.radians([self.longitude_deg, self.latitude_deg])
        up = erfa.s2c(longitude_rad, latitude_rad)
        east = np.array([-np.sin(longitude_rad), np.cos(longitude_rad), 0.0])
        return np.array([east, np.cross(up, east), up])

    def position_gcrs_km(self, tai_s: ArrayLike) -> Array:
        """The inertial position at `tai_s`, shape (..., 3)."""
        return rotate_back(itrs_from_gcrs(tai_s), self.position_itrs_km)

    def azimuth_elevation_deg(self, toward_gcrs: Array, tai_s: ArrayLike) -> tuple[Array, Array]:
        """The azimuth, from north through east, and the elevation of a direction, without refraction.

        Args:
            toward_gcrs: GCRS vectors from the site, of any length, shape (..., 3).
            tai_s: Their times, which broadcast against the leading axes.
        """
        local = rotate(self.east_north_up_itrs @ itrs_from_gcrs(tai_s), toward_gcrs)
        east, north, up = np.moveaxis(local, -1, 0)
        azimuth_deg = np.degrees(np.arctan2(east, north)) % 360
        elevation_deg = np.degrees(np.arctan2(up, np.hypot(east, north)))
        return azimuth_deg, elevation_deg

    def toward_gcrs(self, azimuth_deg: float, elevation_deg: float, tai_s: float) -> Array:
        """The GCRS unit vector, shape (3,), that has `azimuth_deg` and `elevation_deg` at `tai_s`."""
        north, east, up = erfa.s2c(*np.radians([azimuth_deg, elevation_deg]))
        return rotate_back(self.east_north_up_itrs @ itrs_from_gcrs(tai_s), np.array([east, north, up]))
