"""A place on the Earth."""

from dataclasses import dataclass
from functools import cached_property

import erfa
import numpy as np
from numpy.typing import ArrayLike

from skymodel.arrays import Array, rotate, rotate_back
from skymodel.earth.frames import itrs_from_gcrs
from skymodel.errors import InputError

_WGS84 = 1


@dataclass(frozen=True)
class Site:
    """WGS84 geodetic coordinates, east positive."""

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
        """Read `LAT,LON,HEIGHT_M`; the height may be left out."""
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
        longitude_rad, latitude_rad = np.radians([self.longitude_deg, self.latitude_deg])
        return np.asarray(erfa.gd2gc(_WGS84, longitude_rad, latitude_rad, self.height_m) / 1000)

    @cached_property
    def east_north_up_itrs(self) -> Array:
        """The local axes, as rows."""
        longitude_rad, latitude_rad = np.radians([self.longitude_deg, self.latitude_deg])
        up = erfa.s2c(longitude_rad, latitude_rad)
        east = np.array([-np.sin(longitude_rad), np.cos(longitude_rad), 0.0])
        return np.array([east, np.cross(up, east), up])

    def position_gcrs_km(self, tai_s: ArrayLike) -> Array:
        return rotate_back(itrs_from_gcrs(tai_s), self.position_itrs_km)

    def azimuth_elevation_deg(self, toward_gcrs: Array, tai_s: ArrayLike) -> tuple[Array, Array]:
        """Of a direction, without refraction. Azimuth runs from north through east."""
        local = rotate(self.east_north_up_itrs @ itrs_from_gcrs(tai_s), toward_gcrs)
        east, north, up = np.moveaxis(local, -1, 0)
        return np.degrees(np.arctan2(east, north)) % 360, np.degrees(np.arctan2(up, np.hypot(east, north)))

    def toward_gcrs(self, azimuth_deg: float, elevation_deg: float, tai_s: float) -> Array:
        """The unit vector at an azimuth and elevation."""
        north, east, up = erfa.s2c(*np.radians([azimuth_deg, elevation_deg]))
        return rotate_back(self.east_north_up_itrs @ itrs_from_gcrs(tai_s), np.array([east, north, up]))
