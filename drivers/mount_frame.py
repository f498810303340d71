"""From the ICRS star field to the coordinates that a real mount takes, and back."""

import math
from dataclasses import dataclass
from typing import Literal

import erfa
import numpy as np

from drivers.axes import Geometry, azimuth_elevation_deg, local_from_gcrs, local_vectors, wrapped_deg
from drivers.errors import DeviceError
from drivers.protocols import MountLimits, TrackingMeans
from skymodel.arrays import Array, unit
from skymodel.constants import ARCSEC_PER_RAD, EARTH_ROTATION_RAD_S, LIGHT_SPEED_KM_S
from skymodel.earth.site import Site
from skymodel.earth.sun_moon import earth_velocity_icrs_km_s
from skymodel.sky.directions import Direction, SkyRate, ra_dec_deg, unit_vectors
from skymodel.time.scales import tt_julian_date

Coordinates = Literal["of-date", "j2000", "j2050", "b1950"]
SIDEREAL_ARCSEC_S = EARTH_ROTATION_RAD_S * ARCSEC_PER_RAD
_EQUINOXES = {"j2050": erfa.epj2jd(2050.0), "b1950": erfa.epb2jd(1950.0)}
_ARRIVED_DEG = 0.5
_HUMIDITY = 0.5
_WAVELENGTH_UM = 0.6


@dataclass(frozen=True)
class MountSettings:
    """What the owner says of a mount. Whatever is None, the driver asks the mount."""

    site: Site
    limits: MountLimits
    tracking: TrackingMeans | None = None
    coordinates: Coordinates | None = None
    does_refraction: bool | None = None


def refraction_deg(elevation_deg: float, height_m: float) -> float:
    """For an airless elevation, by ERFA's two-term model in the standard atmosphere. Below 3 degrees it is held."""
    pressure_hpa = 1013.25 * math.pow(1 - 2.2558e-5 * height_m, 5.2559)
    temperature_c = 15 - 0.0065 * height_m
    linear, cubic = erfa.refco(pressure_hpa, temperature_c, _HUMIDITY, _WAVELENGTH_UM)
    airless_rad = zenith_rad = math.radians(90 - max(elevation_deg, 3.0))
    for _ in range(2):  # the model is in terms of the refracted angle
        zenith_rad = airless_rad - linear * math.tan(zenith_rad) - cubic * math.tan(zenith_rad) ** 3
    return math.degrees(airless_rad - zenith_rad)


@dataclass(frozen=True)
class MountFrame:
    """With `adds_refraction`, the coordinates are raised for a mount that knows nothing of the air."""

    site: Site
    coordinates: Coordinates
    adds_refraction: bool

    def ra_dec_deg(self, direction: Direction, tai_s: float) -> tuple[float, float]:
        ra_deg, dec_deg = ra_dec_deg(self._from_gcrs(tai_s) @ self._displaced(direction.vector, tai_s))
        return float(ra_deg), float(dec_deg)

    def direction(self, ra_deg: float, dec_deg: float, tai_s: float) -> Direction:
        vector = displaced = unit_vectors(ra_deg, dec_deg) @ self._from_gcrs(tai_s)
        for _ in range(3 if self.adds_refraction else 1):
            vector = unit(vector + displaced - self._displaced(vector, tai_s))
        return Direction.of(vector)

    def rates_arcsec_s(self, rate: SkyRate, at: Direction, tai_s: float, over_s: float) -> tuple[float, float]:
        """Of the mount's right ascension, as an angle, and of its declination."""
        end = Direction.of(at.moved(rate, over_s))
        change_deg = np.subtract(self.ra_dec_deg(end, tai_s + over_s), self.ra_dec_deg(at, tai_s))
        ra_arcsec_s, dec_arcsec_s = wrapped_deg(change_deg) * 3600 / over_s
        return float(ra_arcsec_s), float(dec_arcsec_s)

    def local(self, direction: Direction, tai_s: float) -> Array:
        """Where the tube must point, whoever allows for the air."""
        apparent = unit(direction.vector + earth_velocity_icrs_km_s(tai_s) / LIGHT_SPEED_KM_S)
        return self._refracted(local_from_gcrs(self.site, tai_s) @ apparent)

    def _displaced(self, vector: Array, tai_s: float) -> Array:
        if self.coordinates == "of-date":
            vector = unit(vector + earth_velocity_icrs_km_s(tai_s) / LIGHT_SPEED_KM_S)
        if not self.adds_refraction:
            return vector
        to_local = local_from_gcrs(self.site, tai_s)
        return np.asarray(self._refracted(to_local @ vector) @ to_local)

    def _refracted(self, local: Array) -> Array:
        azimuth_deg, elevation_deg = azimuth_elevation_deg(local)
        return local_vectors(azimuth_deg, elevation_deg + refraction_deg(float(elevation_deg), self.site.height_m))

    def _from_gcrs(self, tai_s: float) -> Array:
        if self.coordinates == "of-date":
            return np.asarray(erfa.pnm00b(*tt_julian_date(tai_s)))
        return np.eye(3) if self.coordinates == "j2000" else np.asarray(erfa.pmat06(*_EQUINOXES[self.coordinates]))


def best_means(wanted: TrackingMeans | None, offered: list[TrackingMeans]) -> TrackingMeans:
    """`offered` is best first. Any mount can wait."""
    if wanted not in (None, "wait", *offered):
        choices = " or ".join(f'"{means}"' for means in (*offered, "wait"))
        raise DeviceError(f'the mount cannot track by "{wanted}"; set mount.tracking to {choices}, or leave it out')
    return wanted or (offered[0] if offered else "wait")


def require_arrival(reached: Direction, wanted: Direction) -> None:
    """A mount that meets a limit may end its slew as if all were well."""
    if (short_deg := reached.separation_deg(wanted)) > _ARRIVED_DEG:
        raise DeviceError(f"the mount stopped {short_deg:.1f} degrees short of where it was sent; check its limits")


def reported_site(latitude_deg: float, longitude_deg: float, height_m: float) -> Site | None:
    """None for the zeros, or the nonsense, of a device that has not been told."""
    is_sound = abs(latitude_deg) <= 90 and -180 <= longitude_deg <= 360 and -500 <= height_m <= 10000
    if not is_sound or latitude_deg == longitude_deg == 0:
        return None
    return Site(latitude_deg, float(wrapped_deg(longitude_deg)), height_m)


def is_same_site(first: Site | None, second: Site) -> bool:
    """To within what a mount that keeps whole minutes of arc can tell."""
    return first is not None and bool(np.linalg.norm(first.position_itrs_km - second.position_itrs_km) < 3.0)


def side_of(geometry: Geometry | None, is_east_of_pier: bool | None) -> int | None:
    return None if geometry != "german" or is_east_of_pier is None else 1 if is_east_of_pier else -1
