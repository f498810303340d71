"""The forces on a point in orbit, compiled. Accelerations are in km/s^2, in GCRS."""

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
from skymodel.dynamics.surroundings import Sky
from skymodel.earth.shadow import sunlit_share
from skymodel.triples import Triple, cross, inner, plus, times

# EGM96, unnormalised. J0 = -1 stands for the central term; C22 and S22 are the equator's ellipticity.
_ZONALS = (-1.0, 0.0, 1.08262668e-3, -2.53265649e-6, -1.61962159e-6, -2.27296083e-7, 5.40681239e-7)
_C22 = 1.57446037e-6
_S22 = -9.03803807e-7
_SOLAR_IRRADIANCE_W_M2 = 1361.0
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
def gravity_km_s2(position_km: Triple, sky: Sky) -> Triple:
    """The Earth's to J6 with its elliptical equator, and the tides of the Sun and the Moon."""
    sun_km, moon_km, pole, meridian = sky
    nearness = 1 / math.sqrt(inner(position_km, position_km))
    up = times(nearness, position_km)
    sine = inner(up, pole)
    strength = EARTH_GM_KM3_S2 * nearness**2
    sectoral = 3 * strength * (EARTH_RADIUS_KM * nearness) ** 2
    # The gradient of each zonal term is P'(n+1) outward and -P'(n) poleward (Legendre polynomials of sine).
    previous = 0.0
    legendre = 1.0
    slope = 0.0
    outward = poleward = 0.0
    for degree in range(len(_ZONALS)):
        next_slope = sine * slope + (degree + 1) * legendre
        outward += strength * _ZONALS[degree] * next_slope
        poleward -= strength * _ZONALS[degree] * slope
        previous, legendre = legendre, ((2 * degree + 1) * sine * legendre - degree * previous) * (1 / (degree + 1))
        slope = next_slope
        strength *= EARTH_RADIUS_KM * nearness
    east = cross(pole, meridian)
    x = inner(up, meridian)
    y = inner(up, east)
    outward -= 5 * sectoral * (_C22 * (x**2 - y**2) + 2 * _S22 * x * y)
    total = plus(times(outward, up), poleward, pole)
    total = plus(
        plus(total, 2 * sectoral * (_C22 * x + _S22 * y), meridian), 2 * sectoral * (_S22 * x - _C22 * y), east
    )
    return plus(plus(total, SUN_GM_KM3_S2, _tide(position_km, sun_km)), MOON_GM_KM3_S2, _tide(position_km, moon_km))


@kernel
def _tide(position_km: Triple, body_km: Triple) -> Triple:
    offset_km = plus(body_km, -1.0, position_km)
    near2 = inner(offset_km, offset_km)
    far2 = inner(body_km, body_km)
    return plus(times(1 / (near2 * math.sqrt(near2)), offset_km), -1 / (far2 * math.sqrt(far2)), body_km)


@kernel
def sunlight(position_km: Triple, sun_km: Triple) -> tuple[float, Triple]:
    """The pressure of sunlight in N/m^2, less the Earth's shadow, and the unit vector toward the Sun."""
    offset_km = plus(sun_km, -1.0, position_km)
    nearness = 1 / math.sqrt(inner(offset_km, offset_km))
    full_n_m2 = _SOLAR_IRRADIANCE_W_M2 / (1000 * LIGHT_SPEED_KM_S) * (AU_KM * nearness) ** 2
    return full_n_m2 * sunlit_share(position_km, sun_km), times(nearness, offset_km)


@kernel
def air_density_kg_m3(height_km: float) -> float:
    if not height_km < _HEIGHTS_KM[-1]:
        return 0.0
    layer = len(_HEIGHTS_KM) - 2
    while layer > 0 and _HEIGHTS_KM[layer] > height_km:
        layer -= 1
    upward = max(height_km - _HEIGHTS_KM[layer], 0.0) / (_HEIGHTS_KM[layer + 1] - _HEIGHTS_KM[layer])
    return math.exp((1 - upward) * _LOG_DENSITIES[layer] + upward * _LOG_DENSITIES[layer + 1])


@kernel
def drag_km_s2(position_km: Triple, velocity_km_s: Triple, pole: Triple) -> Triple:
    """For a ballistic coefficient (drag coefficient times area over mass) of 1 m^2/kg, in air that turns with us."""
    radius2_km2 = inner(position_km, position_km)
    if radius2_km2 > (EARTH_RADIUS_KM + _HEIGHTS_KM[-1]) ** 2:
        return 0.0, 0.0, 0.0
    ground_km = EARTH_RADIUS_KM * (1 - EARTH_FLATTENING * inner(position_km, pole) ** 2 / radius2_km2)
    wind_km_s = plus(velocity_km_s, -EARTH_ROTATION_RAD_S, cross(pole, position_km))
    density_kg_m3 = air_density_kg_m3(math.sqrt(radius2_km2) - ground_km)
    return times(-500 * density_kg_m3 * math.sqrt(inner(wind_km_s, wind_km_s)), wind_km_s)


@kernel
def seconds_per_radian(position_km: Triple) -> float:
    """Of a circular orbit at this distance: the time scale that sets the integrators' steps."""
    radius_km = max(math.sqrt(inner(position_km, position_km)), EARTH_RADIUS_KM)
    return math.sqrt(radius_km**3 / EARTH_GM_KM3_S2)
