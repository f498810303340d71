"""Numerical orbit propagation in GCRS by Cowell's method, and the geometry of an orbital state.

The object is a sphere (the cannonball model). `targets.rigid_body` propagates one that has facets and an attitude.
"""

import numpy as np
from numpy.typing import ArrayLike

from skymodel.arrays import Array, dot, kernel, length, unit
from skymodel.constants import EARTH_GM_KM3_S2, EARTH_RADIUS_KM
from skymodel.dynamics.environment import Environment, environment_at, environment_table
from skymodel.dynamics.forces import drag_km_s2, gravity_km_s2, seconds_per_radian, solar_pressure
from skymodel.triples import Triple, plus, triple

# The layout of an orbital state, along the last axis of an array. It has either both coefficients or neither.
POSITION = slice(0, 3)  # km
VELOCITY = slice(3, 6)  # km/s
RADIATION = 6  # the radiation pressure coefficient times area over mass, in m^2/kg
BALLISTIC = 7  # the drag coefficient times area over mass, in m^2/kg
# Kernels address the vectors by their first index.
_POSITION_START = POSITION.start
_VELOCITY_START = VELOCITY.start

_MAX_STEP_RAD = 0.01  # of orbit per Runge-Kutta step: centimetres of error per revolution


def propagate_states(states: Array, start_tai_s: ArrayLike, end_tai_s: ArrayLike) -> Array:
    """Propagate orbital states from one time to another, in one compiled call.

    Args:
        states: GCRS states, shape (..., 6), or (..., 8 or more) with `RADIATION` and `BALLISTIC`. Without those
            coefficients, only gravity acts.
        start_tai_s: The times at which the states hold. They broadcast over the leading axes.
        end_tai_s: The times to propagate to, earlier or later. They broadcast likewise.

    Returns:
        A new array of the same shape, in which only position and velocity have changed.
    """
    propagated = np.array(states, float, order="C")
    times_tai_s = np.empty((2, *states.shape[:-1]))
    times_tai_s[0] = start_tai_s
    times_tai_s[1] = end_tai_s
    if propagated.size:
        table, origin_tai_s = environment_table(times_tai_s.min(), times_tai_s.max())
        times_s = (times_tai_s - origin_tai_s).reshape(2, -1)
        _integrate(propagated.reshape(-1, propagated.shape[-1]), times_s, table)
    return propagated


def radial_along_cross_axes(state: Array) -> Array:
    """The radial, along-track and cross-track (r x v) unit vectors of `state`, as the rows of (..., 3, 3)."""
    radial = unit(state[..., POSITION])
    cross_track = unit(_angular_momentum_km2_s(state))
    return np.stack([radial, np.cross(cross_track, radial), cross_track], axis=-2)


def velocity_normal_binormal_axes(state: Array) -> Array:
    """The velocity, normal (r x v) and outward binormal unit vectors of `state`, as the rows of (..., 3, 3)."""
    forward = unit(state[..., VELOCITY])
    normal = unit(_angular_momentum_km2_s(state))
    return np.stack([forward, normal, np.cross(forward, normal)], axis=-2)


def eccentricity_vector(state: Array) -> Array:
    """The vector toward the perigee of `state` whose length is the eccentricity, shape (..., 3)."""
    momentum_km2_s = _angular_momentum_km2_s(state)
    return np.asarray(np.cross(state[..., VELOCITY], momentum_km2_s) / EARTH_GM_KM3_S2 - unit(state[..., POSITION]))


def perigee_km(state: Array) -> Array:
    """The distance of the osculating perigee of `state` from the Earth's centre."""
    momentum_km2_s = _angular_momentum_km2_s(state)
    semi_latus_rectum_km = dot(momentum_km2_s, momentum_km2_s) / EARTH_GM_KM3_S2
    return np.asarray(semi_latus_rectum_km / (1 + length(eccentricity_vector(state))))


def osculating_elements(state: Array) -> dict[str, float]:
    """The size, shape and plane of the ellipse through one `state`, in the state's own frame.

    Heights are above the Earth's equatorial radius.
    """
    eccentricity = float(length(eccentricity_vector(state)))
    _, _, normal = radial_along_cross_axes(state)
    normal_x, normal_y, normal_z = normal
    semi_major_axis_km = float(perigee_km(state)) / (1 - eccentricity)
    return {
        "semi_major_axis_km": semi_major_axis_km,
        "eccentricity": eccentricity,
        "inclination_deg": float(np.degrees(np.arctan2(np.hypot(normal_x, normal_y), normal_z))),
        "ascending_node_deg": float(np.degrees(np.arctan2(normal_x, -normal_y)) % 360),
        "perigee_height_km": semi_major_axis_km * (1 - eccentricity) - EARTH_RADIUS_KM,
        "apogee_height_km": semi_major_axis_km * (1 + eccentricity) - EARTH_RADIUS_KM,
    }


def _angular_momentum_km2_s(state: Array) -> Array:
    return np.cross(state[..., POSITION], state[..., VELOCITY])


@kernel
def _acceleration_km_s2(
    position_km: Triple, velocity_km_s: Triple, radiation_m2_kg: float, ballistic_m2_kg: float, environment: Environment
) -> Triple:
    sun_km, _, pole, _ = environment
    pressure_n_m2, to_sun = solar_pressure(position_km, sun_km)
    total_km_s2 = gravity_km_s2(position_km, environment)
    total_km_s2 = plus(total_km_s2, -pressure_n_m2 * radiation_m2_kg / 1000, to_sun)
    return plus(total_km_s2, ballistic_m2_kg, drag_km_s2(position_km, velocity_km_s, pole))


@kernel
def _integrate(states: Array, times_s: Array, table: Array) -> None:
    """Propagate each row of `states` in place, by the classical Runge-Kutta method.

    `times_s`, shape (2, rows), holds the start and the end, counted from the first row of the environment `table`.
    """
    for row in range(len(states)):
        state = states[row]
        now_s = times_s[0, row]
        end_s = times_s[1, row]
        has_coefficients = len(state) > BALLISTIC
        radiation = state[RADIATION] if has_coefficients else 0.0
        ballistic = state[BALLISTIC] if has_coefficients else 0.0
        r = triple(state, _POSITION_START)
        v = triple(state, _VELOCITY_START)
        at_start = environment_at(table, now_s)

        while now_s != end_s:
            max_step_s = _MAX_STEP_RAD * seconds_per_radian(r)
            is_last = not abs(end_s - now_s) > max_step_s  # written so that NaN also ends the loop
            if is_last:
                step_s = end_s - now_s
            elif end_s > now_s:
                step_s = max_step_s
            else:
                step_s = -max_step_s

            # Stage k has the velocity vk and the acceleration ak. The first stage's velocity is v itself.
            midway = environment_at(table, now_s + step_s / 2)
            a1 = _acceleration_km_s2(r, v, radiation, ballistic, at_start)
            v2 = plus(v, step_s / 2, a1)
            a2 = _acceleration_km_s2(plus(r, step_s / 2, v), v2, radiation, ballistic, midway)
            v3 = plus(v, step_s / 2, a2)
            a3 = _acceleration_km_s2(plus(r, step_s / 2, v2), v3, radiation, ballistic, midway)
            v4 = plus(v, step_s, a3)
            at_end = environment_at(table, now_s + step_s)
            a4 = _acceleration_km_s2(plus(r, step_s, v3), v4, radiation, ballistic, at_end)

            r = plus(r, step_s / 6, _stage_sum(v, v2, v3, v4))
            v = plus(v, step_s / 6, _stage_sum(a1, a2, a3, a4))
            at_start = at_end
            now_s = end_s if is_last else now_s + step_s

        for axis in range(3):
            state[_POSITION_START + axis] = r[axis]
            state[_VELOCITY_START + axis] = v[axis]


@kernel
def _stage_sum(k1: Triple, k2: Triple, k3: Triple, k4: Triple) -> Triple:
    """k1 + 2 k2 + 2 k3 + k4."""
    return plus(plus(k1, 1.0, k4), 2.0, plus(k2, 1.0, k3))
