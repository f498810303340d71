"""Numerical orbit propagation in GCRS: zonal gravity, the Sun and the Moon."""

import math

import numpy as np

from skymodel.arrays import Array, kernel, unit
from skymodel.constants import EARTH_GM_KM3_S2, EARTH_RADIUS_KM, MOON_GM_KM3_S2, SUN_GM_KM3_S2
from skymodel.earth.frames import itrs_from_gcrs
from skymodel.earth.sun_moon import moon_gcrs_km, sun_gcrs_km

# J0 to J6 of EGM96; J0 = -1 stands for the central term.
_ZONALS = np.array([-1.0, 0.0, 1.08262668e-3, -2.53265649e-6, -1.61962159e-6, -2.27296083e-7, 5.40681239e-7])
_STEP_RAD = 0.01  # of orbit per Runge-Kutta step: centimetres of error per revolution


def propagate_states(states: Array, start_tai_s: float, end_tai_s: float) -> Array:
    """Carry rows of position (km) and velocity (km/s) from one time to another, in one compiled call."""
    times_tai_s = np.linspace(start_tai_s, end_tai_s, int(abs(end_tai_s - start_tai_s) / 600) + 2)
    bodies_km = np.stack([sun_gcrs_km(times_tai_s), moon_gcrs_km(times_tai_s)], axis=1)
    pole = itrs_from_gcrs(start_tai_s)[2].copy()
    return _integrate(np.array(states, float), end_tai_s - start_tai_s, pole, bodies_km)


def radial_along_cross_axes(state: Array) -> Array:
    """Rows: outward, along the motion, and along r x v."""
    radial, cross = unit(state[:3]), unit(np.cross(state[:3], state[3:6]))
    return np.array([radial, np.cross(cross, radial), cross])


@kernel
def _derivative(state: Array, progress: float, pole: Array, bodies_km: Array, out: Array) -> None:
    radius_km = math.sqrt(state[0] ** 2 + state[1] ** 2 + state[2] ** 2)
    sine = (state[0] * pole[0] + state[1] * pole[1] + state[2] * pole[2]) / radius_km
    # The gradient of each zonal term is P'(n+1) outward and -P'(n) poleward (Legendre polynomials of sine).
    previous, legendre, slope = 0.0, 1.0, 0.0
    outward = poleward = 0.0
    strength = EARTH_GM_KM3_S2 / radius_km**2
    for degree in range(len(_ZONALS)):
        next_slope = sine * slope + (degree + 1) * legendre
        outward += strength * _ZONALS[degree] * next_slope
        poleward -= strength * _ZONALS[degree] * slope
        previous, legendre = legendre, ((2 * degree + 1) * sine * legendre - degree * previous) / (degree + 1)
        slope = next_slope
        strength *= EARTH_RADIUS_KM / radius_km
    for axis in range(3):
        out[axis] = state[3 + axis]
        out[3 + axis] = outward * state[axis] / radius_km + poleward * pole[axis]
    node = min(int(progress * (len(bodies_km) - 1)), len(bodies_km) - 2)
    after = progress * (len(bodies_km) - 1) - node
    for body in range(2):
        x = (1 - after) * bodies_km[node, body, 0] + after * bodies_km[node + 1, body, 0]
        y = (1 - after) * bodies_km[node, body, 1] + after * bodies_km[node + 1, body, 1]
        z = (1 - after) * bodies_km[node, body, 2] + after * bodies_km[node + 1, body, 2]
        gm = SUN_GM_KM3_S2 if body == 0 else MOON_GM_KM3_S2
        on_object = gm / ((x - state[0]) ** 2 + (y - state[1]) ** 2 + (z - state[2]) ** 2) ** 1.5
        on_earth = gm / (x**2 + y**2 + z**2) ** 1.5
        out[3] += on_object * (x - state[0]) - on_earth * x
        out[4] += on_object * (y - state[1]) - on_earth * y
        out[5] += on_object * (z - state[2]) - on_earth * z


@kernel
def _integrate(states: Array, duration_s: float, pole: Array, bodies_km: Array) -> Array:
    slopes, trial = np.zeros((5, 6)), np.empty(6)
    for state in states:
        done = 0.0
        while done < 1 and duration_s != 0:
            radius_km = max(math.sqrt(state[0] ** 2 + state[1] ** 2 + state[2] ** 2), EARTH_RADIUS_KM)
            share = min(1 - done, _STEP_RAD * math.sqrt(radius_km**3 / EARTH_GM_KM3_S2) / abs(duration_s))
            if not share > 0:
                break
            step_s = share * duration_s
            for stage in range(4):
                lead = ((stage + 1) // 2) / 2
                for axis in range(6):
                    trial[axis] = state[axis] + lead * step_s * slopes[stage, axis]
                _derivative(trial, done + lead * share, pole, bodies_km, slopes[stage + 1])
            for axis in range(6):
                weighted = slopes[1, axis] + 2 * slopes[2, axis] + 2 * slopes[3, axis] + slopes[4, axis]
                state[axis] += step_s / 6 * weighted
            done += share
    return states
