"""Numerical orbit propagation in GCRS, for an object of no particular shape."""

import numpy as np
from numpy.typing import ArrayLike

from skymodel.arrays import Array, dot, kernel, length, unit
from skymodel.constants import EARTH_GM_KM3_S2, EARTH_RADIUS_KM
from skymodel.dynamics.forces import drag_km_s2, gravity_km_s2, seconds_per_radian, sunlight
from skymodel.dynamics.surroundings import Sky, sky_at, surroundings
from skymodel.triples import Triple, plus, triple

# After position and velocity a state may hold two ratios of area to mass, in m^2/kg, each times its coefficient.
RADIATION = 6
BALLISTIC = 7
_STEP_RAD = 0.01  # of orbit per Runge-Kutta step: centimetres of error per revolution


def propagate_states(states: Array, start_tai_s: ArrayLike, end_tai_s: ArrayLike) -> Array:
    """Carry states from one time to another, in one compiled call. The times broadcast over the leading axes.

    The last axis holds position (km) and velocity (km/s), and then perhaps `RADIATION` and `BALLISTIC`.
    """
    moved = np.array(states, float, order="C")
    times_tai_s = np.empty((2, *states.shape[:-1]))
    times_tai_s[0], times_tai_s[1] = start_tai_s, end_tai_s
    if moved.size:
        table, origin_tai_s = surroundings(times_tai_s.min(), times_tai_s.max())
        _integrate(moved.reshape(-1, moved.shape[-1]), (times_tai_s - origin_tai_s).reshape(2, -1), table)
    return moved


def radial_along_cross_axes(state: Array) -> Array:
    """Rows: outward, along the motion, and along r x v."""
    radial = unit(state[..., :3])
    cross = unit(np.cross(state[..., :3], state[..., 3:6]))
    return np.stack([radial, np.cross(cross, radial), cross], axis=-2)


def velocity_normal_binormal_axes(state: Array) -> Array:
    """Rows: along the velocity, along r x v, and outward at right angles to both."""
    forward = unit(state[..., 3:6])
    normal = unit(np.cross(state[..., :3], state[..., 3:6]))
    return np.stack([forward, normal, np.cross(forward, normal)], axis=-2)


def eccentricity_vector(state: Array) -> Array:
    momentum = np.cross(state[..., :3], state[..., 3:6])
    return np.asarray(np.cross(state[..., 3:6], momentum) / EARTH_GM_KM3_S2 - unit(state[..., :3]))


def perigee_km(state: Array) -> Array:
    """From the Earth's centre."""
    momentum = np.cross(state[..., :3], state[..., 3:6])
    return np.asarray(dot(momentum, momentum) / EARTH_GM_KM3_S2 / (1 + length(eccentricity_vector(state))))


def osculating_elements(state: Array) -> dict[str, float]:
    """The ellipse through one state, in the state's own frame."""
    eccentricity = float(length(eccentricity_vector(state)))
    normal = radial_along_cross_axes(state)[2]
    axis_km = float(perigee_km(state)) / (1 - eccentricity)
    return {
        "semi_major_axis_km": axis_km,
        "eccentricity": eccentricity,
        "inclination_deg": float(np.degrees(np.arctan2(np.hypot(*normal[:2]), normal[2]))),
        "ascending_node_deg": float(np.degrees(np.arctan2(normal[0], -normal[1])) % 360),
        "perigee_height_km": axis_km * (1 - eccentricity) - EARTH_RADIUS_KM,
        "apogee_height_km": axis_km * (1 + eccentricity) - EARTH_RADIUS_KM,
    }


@kernel
def _acceleration(position_km: Triple, velocity_km_s: Triple, radiation: float, ballistic: float, sky: Sky) -> Triple:
    pressure_n_m2, to_sun = sunlight(position_km, sky[0])
    pushed = plus(gravity_km_s2(position_km, sky), -pressure_n_m2 * radiation / 1000, to_sun)
    return plus(pushed, ballistic, drag_km_s2(position_km, velocity_km_s, sky[2]))


@kernel
def _integrate(states: Array, times_s: Array, table: Array) -> None:
    for row in range(len(states)):
        state = states[row]
        now_s = times_s[0, row]
        end_s = times_s[1, row]
        radiation, ballistic = (state[RADIATION], state[BALLISTIC]) if len(state) > BALLISTIC else (0.0, 0.0)
        r = triple(state, 0)
        v = triple(state, 3)
        sky = sky_at(table, now_s)
        while now_s != end_s:
            longest_s = _STEP_RAD * seconds_per_radian(r)
            is_last = not abs(end_s - now_s) > longest_s
            step_s = end_s - now_s if is_last else longest_s if end_s > now_s else -longest_s
            midway = sky_at(table, now_s + step_s / 2)
            a1 = _acceleration(r, v, radiation, ballistic, sky)
            v2 = plus(v, step_s / 2, a1)
            a2 = _acceleration(plus(r, step_s / 2, v), v2, radiation, ballistic, midway)
            v3 = plus(v, step_s / 2, a2)
            a3 = _acceleration(plus(r, step_s / 2, v2), v3, radiation, ballistic, midway)
            v4 = plus(v, step_s, a3)
            sky = sky_at(table, now_s + step_s)
            a4 = _acceleration(plus(r, step_s, v3), v4, radiation, ballistic, sky)
            r = plus(r, step_s / 6, plus(plus(v, 1.0, v4), 2.0, plus(v2, 1.0, v3)))
            v = plus(v, step_s / 6, plus(plus(a1, 1.0, a4), 2.0, plus(a2, 1.0, a3)))
            now_s = end_s if is_last else now_s + step_s
        for axis in range(3):
            state[axis], state[3 + axis] = r[axis], v[axis]
