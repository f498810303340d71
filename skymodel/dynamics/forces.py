"""The force model for a point in orbit, compiled: gravity, solar radiation pressure and drag.

Positions are geocentric in km, velocities in km/s and accelerations in km/s^2, all in GCRS.
"""

import math

import numpy as np

from skymodel.arrays import kernel
from skymodel.constants import (
    AU_KM,
    EARTH_FLATTENING,
    EARTH_GM_KM3_S2,
    EARTH_RADIUS_KM,
    EARTH_ROTATION_RAD_S,
    LIGHT_SPEED_KM_S,
    MOON_GM_KM3_S2,
    SUN_GM_KM3_S2,
)
from skymodel.dynamics.environment import Environment
from skymodel.earth.shadow import sunlit_share
from skymodel.triples import Triple, cross, inner, plus, scaled

# The zonal harmonics J0 to J6 of EGM96, unnormalised. J0 = -1 stands for the central term.
_ZONALS = (-1.0, 0.0, 1.08262668e-3, -2.53265649e-6, -1.61962159e-6, -2.27296083e-7, 5.40681239e-7)
# Its sectoral harmonics of degree 2, likewise unnormalised, which are the equator's ellipticity.
_C22 = 1.57446037e-6
_S22 = -9.03803807e-7

_SOLAR_IRRADIANCE_W_M2 = 1361.0  # at 1 au

# The piecewise exponential atmosphere of Vallado (2013), table 8-4: height in km, density in kg/m^3.
_ATMOSPHERE = np.array(
    [
        (0, 1.225), (25, 3.899e-2), (30, 1.774e-2), (40, 3.972e-3), (50, 1.057e-3), (60, 3.206e-4), (70, 8.770e-5),
        (80, 1.905e-5), (90, 3.396e-6), (100, 5.297e-7), (110, 9.661e-8), (120, 2.438e-8), (130, 8.484e-9),
        (140, 3.845e-9), (150, 2.070e-9), (180, 5.464e-10), (200, 2.789e-10), (250, 7.248e-11), (300, 2.418e-11),
        (350, 9.518e-12), (400, 3.725e-12), (450, 1.585e-12), (500, 6.967e-13), (600, 1.454e-13), (700, 3.614e-14),
        (800, 1.170e-14), (900, 5.245e-15), (1000, 3.019e-15), (2500, 1.12e-17),
    ]
)  # fmt: skip
_HEIGHTS_KM = _ATMOSPHERE[:, 0].copy()
_LOG_DENSITIES = np.log(_ATMOSPHERE[:, 1])


@kernel
def gravity_km_s2(position_km: Triple, environment: Environment) -> Triple:
    """The gravitational acceleration: the Earth's field to J6 with C22 and S22, and the Sun and Moon as third bodies.

    Args:
        position_km: The object's position.
        environment: The Sun, the Moon and the Earth's axes at that instant.
    """
    sun_km, moon_km, pole, meridian = environment
    per_radius = 1 / math.sqrt(inner(position_km, position_km))
    up = scaled(per_radius, position_km)
    sin_latitude = inner(up, pole)
    central_km_s2 = EARTH_GM_KM3_S2 * per_radius**2

    # The zonal term of degree n is GM / r^2 (R / r)^n Jn times P'(n+1) outward and -P'(n) poleward, where the P are
    # Legendre polynomials of sin(latitude). They and their derivatives come from the usual recurrences.
    previous_legendre = 0.0
    legendre = 1.0
    derivative = 0.0
    degree_scale_km_s2 = central_km_s2
    outward_km_s2 = 0.0
    poleward_km_s2 = 0.0
    for degree in range(len(_ZONALS)):
        next_derivative = sin_latitude * derivative + (degree + 1) * legendre
        next_legendre = ((2 * degree + 1) * sin_latitude * legendre - degree * previous_legendre) * (1 / (degree + 1))
        outward_km_s2 += degree_scale_km_s2 * _ZONALS[degree] * next_derivative
        poleward_km_s2 -= degree_scale_km_s2 * _ZONALS[degree] * derivative
        previous_legendre = legendre
        legendre = next_legendre
        derivative = next_derivative
        degree_scale_km_s2 *= EARTH_RADIUS_KM * per_radius

    # The gradient of the sectoral potential 3 GM R^2 / r^3 (C22 (x^2 - y^2) + 2 S22 x y), where x and y are the
    # Earth-fixed components of `up`.
    sectoral_km_s2 = 3 * central_km_s2 * (EARTH_RADIUS_KM * per_radius) ** 2
    east = cross(pole, meridian)
    x = inner(up, meridian)
    y = inner(up, east)
    outward_km_s2 -= 5 * sectoral_km_s2 * (_C22 * (x**2 - y**2) + 2 * _S22 * x * y)

    total_km_s2 = plus(scaled(outward_km_s2, up), poleward_km_s2, pole)
    total_km_s2 = plus(total_km_s2, 2 * sectoral_km_s2 * (_C22 * x + _S22 * y), meridian)
    total_km_s2 = plus(total_km_s2, 2 * sectoral_km_s2 * (_S22 * x - _C22 * y), east)
    total_km_s2 = plus(total_km_s2, SUN_GM_KM3_S2, _third_body_per_gm(position_km, sun_km))
    return plus(total_km_s2, MOON_GM_KM3_S2, _third_body_per_gm(position_km, moon_km))


@kernel
def _third_body_per_gm(position_km: Triple, body_km: Triple) -> Triple:
    """A third body's attraction of the object less its attraction of the Earth, over its GM."""
    offset_km = plus(body_km, -1.0, position_km)
    from_object_km2 = inner(offset_km, offset_km)
    from_earth_km2 = inner(body_km, body_km)
    direct = scaled(1 / (from_object_km2 * math.sqrt(from_object_km2)), offset_km)
    return plus(direct, -1 / (from_earth_km2 * math.sqrt(from_earth_km2)), body_km)


@kernel
def solar_pressure(position_km: Triple, sun_km: Triple) -> tuple[float, Triple]:
    """The solar radiation pressure on an object at `position_km`, with the Sun at `sun_km`.

    Returns:
        The pressure in N/m^2, reduced by the Earth's shadow, and the unit vector from the object toward the Sun.
    """
    offset_km = plus(sun_km, -1.0, position_km)
    per_distance = 1 / math.sqrt(inner(offset_km, offset_km))
    unshadowed_n_m2 = _SOLAR_IRRADIANCE_W_M2 / (1000 * LIGHT_SPEED_KM_S) * (AU_KM * per_distance) ** 2
    return unshadowed_n_m2 * sunlit_share(position_km, sun_km), scaled(per_distance, offset_km)


@kernel
def air_density_kg_m3(height_km: float) -> float:
    """The density at `height_km` above the ellipsoid, or zero above the table. Solar activity is not modelled."""
    if not height_km < _HEIGHTS_KM[-1]:  # written so that NaN also returns here
        return 0.0
    layer = len(_HEIGHTS_KM) - 2
    while layer > 0 and _HEIGHTS_KM[layer] > height_km:
        layer -= 1
    fraction = max(height_km - _HEIGHTS_KM[layer], 0.0) / (_HEIGHTS_KM[layer + 1] - _HEIGHTS_KM[layer])
    return math.exp((1 - fraction) * _LOG_DENSITIES[layer] + fraction * _LOG_DENSITIES[layer + 1])


@kernel
def drag_km_s2(position_km: Triple, velocity_km_s: Triple, pole: Triple) -> Triple:
    """The drag for a ballistic coefficient (drag coefficient times area over mass) of 1 m^2/kg.

    Args:
        position_km: The object's position.
        velocity_km_s: Its inertial velocity.
        pole: The unit vector along the Earth's axis, about which the air rotates with the ground.
    """
    radius2_km2 = inner(position_km, position_km)
    if radius2_km2 > (EARTH_RADIUS_KM + _HEIGHTS_KM[-1]) ** 2:
        return 0.0, 0.0, 0.0
    # The ellipsoid's radius below the object, to first order in the flattening.
    ground_radius_km = EARTH_RADIUS_KM * (1 - EARTH_FLATTENING * inner(position_km, pole) ** 2 / radius2_km2)
    density_kg_m3 = air_density_kg_m3(math.sqrt(radius2_km2) - ground_radius_km)
    airspeed_km_s = plus(velocity_km_s, -EARTH_ROTATION_RAD_S, cross(pole, position_km))
    # This is -density |v| v / 2, times 1000 m/km.
    return scaled(-500 * density_kg_m3 * math.sqrt(inner(airspeed_km_s, airspeed_km_s)), airspeed_km_s)


@kernel
def seconds_per_radian(position_km: Triple) -> float:
    """The inverse mean motion of a circular orbit through `position_km`, which sets the integrators' steps."""
    radius_km = max(math.sqrt(inner(position_km, position_km)), EARTH_RADIUS_KM)
    return math.sqrt(radius_km**3 / EARTH_GM_KM3_S2)
