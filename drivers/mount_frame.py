"""Conversion from ICRS directions to the coordinates that a real mount takes, and back.

A mount may expect apparent coordinates of date or mean coordinates of a fixed equinox, and may or may not correct for
refraction. `MountFrame` applies whichever of annual aberration, refraction and precession-nutation the mount leaves
to its client. The functions at the end are checks that the mount drivers share.
"""

import math
from dataclasses import dataclass, replace
from typing import Any, Literal

import erfa
import numpy as np

from drivers.axes import Geometry, azimuth_elevation_deg, local_from_gcrs, local_vectors, wrapped_deg
from drivers.errors import DeviceError
from drivers.protocols import MountLimits
from drivers.ways import TrackingMethod
from skymodel.arrays import Array, unit
from skymodel.constants import ARCSEC_PER_RAD, EARTH_ROTATION_RAD_S, LIGHT_SPEED_KM_S
from skymodel.earth.site import Site
from skymodel.earth.sun_moon import earth_velocity_icrs_km_s
from skymodel.sky.directions import Direction, SkyRate, ra_dec_deg, unit_vectors
from skymodel.time.scales import tt_julian_date

Coordinates = Literal["of-date", "j2000", "j2050", "b1950"]
SIDEREAL_ARCSEC_S = EARTH_ROTATION_RAD_S * ARCSEC_PER_RAD
DEG_PER_HOUR = 15  # of right ascension or hour angle
_EQUINOX_JULIAN_DATES = {"j2050": erfa.epj2jd(2050.0), "b1950": erfa.epb2jd(1950.0)}

# Wide enough for a position that is reported late or coarsely; a slew that a limit has ended is usually further off.
_ARRIVAL_TOLERANCE_DEG = 0.5
# A mount may keep its site in whole minutes of arc, which are up to 1.85 km in each of latitude and longitude.
_SAME_SITE_TOLERANCE_KM = 3.0

# The troposphere of the standard atmosphere, in which the pressure is p0 (1 - k h)^n.
_SEA_LEVEL_PRESSURE_HPA = 1013.25
_PRESSURE_COEFFICIENT_PER_M = 2.2558e-5
_PRESSURE_EXPONENT = 5.2559
_SEA_LEVEL_TEMPERATURE_C = 15
_LAPSE_RATE_C_PER_M = 0.0065
# Middling values for visible light. Refraction depends only weakly on either.
_RELATIVE_HUMIDITY = 0.5
_WAVELENGTH_UM = 0.6
_MIN_REFRACTION_ELEVATION_DEG = 3.0  # the series in tan z diverges toward the horizon


@dataclass(frozen=True)
class MountSettings:
    """What the configuration says of a mount. Whatever is None, the driver asks the mount.

    Attributes:
        site: Where the mount stands.
        limits: Its configured limits, which the driver may tighten or complete from what the mount reports.
        tracking: How it is to follow a moving object.
        coordinates: The equator and equinox of the coordinates that it takes.
        does_refraction: Whether it corrects for refraction itself.
        given: The names of the `limits` that the owner has set. The others are only defaults.
    """

    site: Site
    limits: MountLimits
    tracking: TrackingMethod | None = None
    coordinates: Coordinates | None = None
    does_refraction: bool | None = None
    given: frozenset[str] = frozenset()

    def completed(self, **reported: Any) -> MountLimits:
        """Return the limits with the values that a mount has `reported`, unless they are None or the owner's."""
        known = {name: value for name, value in reported.items() if value is not None and name not in self.given}
        return replace(self.limits, **known)

    def self_guided_rate_deg_s(self, limits: MountLimits) -> float:
        """Return how fast a mount with these `limits` follows an upload: as it slews, unless the owner says less."""
        is_given = "max_tracking_rate_deg_s" in self.given
        return limits.max_tracking_rate_deg_s if is_given else limits.slew_rate_deg_s


def refraction_deg(elevation_deg: float, height_m: float) -> float:
    """Return how far refraction raises an object, by ERFA's two-term model in the standard atmosphere.

    Args:
        elevation_deg: The airless elevation. Below 3 degrees, the refraction is held at its value there.
        height_m: The site's height above sea level.
    """
    pressure_hpa = _SEA_LEVEL_PRESSURE_HPA * math.pow(1 - _PRESSURE_COEFFICIENT_PER_M * height_m, _PRESSURE_EXPONENT)
    temperature_c = _SEA_LEVEL_TEMPERATURE_C - _LAPSE_RATE_C_PER_M * height_m
    linear, cubic = erfa.refco(pressure_hpa, temperature_c, _RELATIVE_HUMIDITY, _WAVELENGTH_UM)

    # The model, A tan z + B tan^3 z, is in terms of the refracted zenith angle z, so it is solved by iteration.
    airless_zenith_rad = math.radians(90 - max(elevation_deg, _MIN_REFRACTION_ELEVATION_DEG))
    zenith_rad = airless_zenith_rad
    for _ in range(2):
        zenith_rad = airless_zenith_rad - linear * math.tan(zenith_rad) - cubic * math.tan(zenith_rad) ** 3
    return math.degrees(airless_zenith_rad - zenith_rad)


@dataclass(frozen=True)
class MountFrame:
    """The coordinate system in which one mount is commanded and reports its position.

    Attributes:
        site: Where the mount stands.
        coordinates: Its equator and equinox. Only coordinates of date include annual aberration.
        adds_refraction: Whether refraction is added here, for a mount that does not correct for it.
    """

    site: Site
    coordinates: Coordinates
    adds_refraction: bool

    def ra_dec_deg(self, direction: Direction, tai_s: float) -> tuple[float, float]:
        """Return the mount's right ascension and declination for an ICRS `direction` at `tai_s`."""
        ra_deg, dec_deg = ra_dec_deg(self._mount_from_gcrs(tai_s) @ self._apparent(direction.vector, tai_s))
        return float(ra_deg), float(dec_deg)

    def direction(self, ra_deg: float, dec_deg: float, tai_s: float) -> Direction:
        """Return the ICRS direction for the mount's `ra_deg` and `dec_deg` at `tai_s`."""
        apparent = unit_vectors(ra_deg, dec_deg) @ self._mount_from_gcrs(tai_s)
        # Fixed-point iteration inverts `_apparent`. Aberration is nearly constant over its own 20 arcseconds, so it
        # needs one step; refraction changes faster.
        vector = apparent
        for _ in range(3 if self.adds_refraction else 1):
            vector = unit(vector + apparent - self._apparent(vector, tai_s))
        return Direction.of(vector)

    def rates_arcsec_s(self, rate: SkyRate, at: Direction, tai_s: float, over_s: float) -> tuple[float, float]:
        """Convert a rate on the sky to rates of the mount's coordinates, by a finite difference.

        Args:
            rate: The motion relative to the stars.
            at: The ICRS direction at which the motion starts.
            tai_s: When it starts.
            over_s: The interval over which the rates are averaged.

        Returns:
            The rate of right ascension, as an angle and with no factor of cos(dec), and the rate of declination.
        """
        end = Direction.of(at.moved(rate, over_s))
        change_deg = np.subtract(self.ra_dec_deg(end, tai_s + over_s), self.ra_dec_deg(at, tai_s))
        ra_arcsec_s, dec_arcsec_s = wrapped_deg(change_deg) * 3600 / over_s
        return float(ra_arcsec_s), float(dec_arcsec_s)

    def local(self, direction: Direction, tai_s: float) -> Array:
        """Return the local vector along which the tube must point to see an ICRS `direction` at `tai_s`.

        It includes aberration and refraction, whether it is the mount or this frame that corrects for them.
        """
        aberrated = _with_annual_aberration(direction.vector, tai_s)
        return self._refracted(local_from_gcrs(self.site, tai_s) @ aberrated)

    def _apparent(self, vector: Array, tai_s: float) -> Array:
        """Apply to an ICRS unit vector the displacements that the mount leaves out, keeping the GCRS axes."""
        if self.coordinates == "of-date":
            vector = _with_annual_aberration(vector, tai_s)
        if not self.adds_refraction:
            return vector
        to_local = local_from_gcrs(self.site, tai_s)
        return np.asarray(self._refracted(to_local @ vector) @ to_local)

    def _refracted(self, local: Array) -> Array:
        azimuth_deg, elevation_deg = azimuth_elevation_deg(local)
        return local_vectors(azimuth_deg, elevation_deg + refraction_deg(float(elevation_deg), self.site.height_m))

    def _mount_from_gcrs(self, tai_s: float) -> Array:
        """Return the rotation to the mount's equator and equinox: true of date, or mean of a fixed epoch."""
        if self.coordinates == "of-date":
            return np.asarray(erfa.pnm00b(*tt_julian_date(tai_s)))
        if self.coordinates == "j2000":
            return np.eye(3)
        return np.asarray(erfa.pmat06(*_EQUINOX_JULIAN_DATES[self.coordinates]))


def _with_annual_aberration(vector: Array, tai_s: float) -> Array:
    """Displace a unit vector toward the Earth's velocity, to first order in v/c."""
    return unit(vector + earth_velocity_icrs_km_s(tai_s) / LIGHT_SPEED_KM_S)


def require_arrival(reached: Direction, wanted: Direction) -> None:
    """Raise `DeviceError` if the direction that a slew `reached` is not the one that was `wanted`.

    A mount that meets a limit may end its slew as if all were well.
    """
    shortfall_deg = reached.separation_deg(wanted)
    if shortfall_deg > _ARRIVAL_TOLERANCE_DEG:
        raise DeviceError(f"the mount stopped {shortfall_deg:.1f} degrees short of where it was sent; check its limits")


def plausible_site(latitude_deg: float, longitude_deg: float, height_m: float) -> Site | None:
    """Return the site at a device's `latitude_deg`, east `longitude_deg` and `height_m`.

    The result is None for the zeros, or the nonsense, of a device whose site has never been set.
    """
    is_in_range = abs(latitude_deg) <= 90 and -180 <= longitude_deg <= 360 and -500 <= height_m <= 10000
    if not is_in_range or latitude_deg == longitude_deg == 0:
        return None
    return Site(latitude_deg, float(wrapped_deg(longitude_deg)), height_m)


def is_same_site(first: Site | None, second: Site) -> bool:
    """Return whether `first` is known and agrees with `second`, to the precision that a mount keeps."""
    if first is None:
        return False
    return bool(np.linalg.norm(first.position_itrs_km - second.position_itrs_km) < _SAME_SITE_TOLERANCE_KM)


def require_same_site(name: str, own_site: Site | None, site: Site) -> None:
    """Raise `DeviceError` unless the `own_site` that the program of this `name` keeps is the observatory's `site`."""
    if not is_same_site(own_site, site):
        raise DeviceError(f"{name} has its site at {own_site}, not {site}; correct it there, or correct [site]")


def pier_side(geometry: Geometry | None, is_east_of_pier: bool | None) -> int | None:
    """Return the pier side as `drivers.axes` counts it.

    It is None unless the `geometry` is German and the mount has said whether it `is_east_of_pier`.
    """
    if geometry != "german" or is_east_of_pier is None:
        return None
    return 1 if is_east_of_pier else -1


def require_valid_position(name: str, ra_h: float, dec_deg: float) -> None:
    """Raise `DeviceError` unless the `ra_h` and `dec_deg` that the mount of this `name` reports are on the sky."""
    if not (abs(ra_h) <= 48 and abs(dec_deg) <= 90.001):  # drivers differ in how they wrap and round
        raise DeviceError(f"{name} reports right ascension {ra_h:g} h and declination {dec_deg:g}, which is nowhere")
