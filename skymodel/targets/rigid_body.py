"""The coupled orbit and attitude of a faceted rigid body, integrated by the classical Runge-Kutta method.

The forces are gravity, solar radiation pressure on each facet, and drag on the frontal area. The torques are those of
solar radiation pressure and the gravity gradient. Inertias and torques are all per kilogram of the body's mass.
`bodies` defines the layout of a state.
"""

import math

import numpy as np

from skymodel.arrays import Array, kernel
from skymodel.constants import EARTH_GM_KM3_S2
from skymodel.dynamics.environment import Environment, environment_at, environment_table
from skymodel.dynamics.forces import drag_km_s2, gravity_km_s2, seconds_per_radian, solar_pressure
from skymodel.quaternions import inverse, product, rotated
from skymodel.targets.bodies import (
    AREA,
    CENTRE,
    DIFFUSE,
    HINGED,
    POSITION_START,
    RATE_START,
    SPECULAR,
    STATE_SIZE,
    UNSTRETCHED,
    VELOCITY_START,
    Bodies,
    facet_normal,
    stretch_facets,
)
from skymodel.triples import Triple, cross, inner, normalised, plus, scaled, triple

DRAG_COEFFICIENT = 2.2  # the customary value for a satellite in free molecular flow

# A step may cover this much of the orbit, and this much rotation. Both trade truncation error against time.
_MAX_ORBIT_STEP_RAD = 0.012
_MAX_ROTATION_STEP_RAD = 0.2
# A faster state comes from a filter that has diverged, and would take ever more steps.
_MAX_RATE_RAD_S = 20.0

_Matrix = tuple[Triple, Triple, Triple]  # by rows


def propagate_bodies(
    states: Array, bodies: Bodies, start_tai_s: float, end_tai_s: float, stretch: Array = UNSTRETCHED
) -> None:
    """Propagate the orbits and attitudes of many bodies, in place.

    Args:
        states: Shape (bodies, points, `STATE_SIZE` or more). Further entries are left alone. If any point of a body
            spins absurdly fast, all of that body's points become NaN.
        bodies: The body of each row of `states`.
        start_tai_s: The time at which the states hold.
        end_tai_s: The time to propagate to, which may be earlier.
        stretch: Factors that scale each point's body along its axes, shape (bodies, points, 3).
    """
    table, origin_tai_s = environment_table(start_tai_s, end_tai_s)
    start_s = start_tai_s - origin_tai_s
    end_s = end_tai_s - origin_tai_s
    _integrate(states, bodies.facets, bodies.spreads_m2, bodies.masses_kg, stretch, start_s, end_s, table)


@kernel
def _matrix_times(matrix: _Matrix, vector: Triple) -> Triple:
    return inner(matrix[0], vector), inner(matrix[1], vector), inner(matrix[2], vector)


@kernel
def _inertia_and_inverse(second_moment_m2: Array, stretch: Triple) -> tuple[_Matrix, _Matrix]:
    """The inertia per kilogram of a stretched body, trace(S) I - S for its second moment S, and the inverse."""
    x, y, z = stretch
    xx = second_moment_m2[0, 0] * x * x
    yy = second_moment_m2[1, 1] * y * y
    zz = second_moment_m2[2, 2] * z * z
    xy = -second_moment_m2[0, 1] * x * y
    xz = -second_moment_m2[0, 2] * x * z
    yz = -second_moment_m2[1, 2] * y * z
    row_x = (yy + zz, xy, xz)
    row_y = (xy, xx + zz, yz)
    row_z = (xz, yz, xx + yy)

    # The inverse is the adjugate over the determinant.
    per_determinant = 1 / inner(row_x, cross(row_y, row_z))
    inverse_inertia = (
        scaled(per_determinant, cross(row_y, row_z)),
        scaled(per_determinant, cross(row_z, row_x)),
        scaled(per_determinant, cross(row_x, row_y)),
    )
    return (row_x, row_y, row_z), inverse_inertia


@kernel
def _derivative(
    state: Array, facets: Array, inertias: tuple[_Matrix, _Matrix], per_kg: float, environment: Environment, out: Array
) -> None:
    """Write the time derivative of one state to `out`. `inertias` is the inertia per kilogram and its inverse."""
    inertia_m2, inverse_inertia = inertias
    sun_km, _, pole, _ = environment
    per_norm = 1 / math.sqrt(state[0] ** 2 + state[1] ** 2 + state[2] ** 2 + state[3] ** 2)
    attitude = (state[0] * per_norm, state[1] * per_norm, state[2] * per_norm, state[3] * per_norm)
    body_from_gcrs = inverse(attitude)
    rate_rad_s = triple(state, RATE_START)
    position_km = triple(state, POSITION_START)
    velocity_km_s = triple(state, VELOCITY_START)

    # Solar radiation: the force and torque per unit pressure, in the body frame (Henderson 2014, Eq 3.15).
    pressure_n_m2, to_sun_gcrs = solar_pressure(position_km, sun_km)
    to_sun = rotated(body_from_gcrs, to_sun_gcrs)
    force_m2 = (0.0, 0.0, 0.0)
    torque_m3 = (0.0, 0.0, 0.0)
    for index in range(len(facets)):
        normal = facet_normal(facets, index, to_sun)
        cos_incidence = inner(normal, to_sun)
        if cos_incidence > 0:
            projected_m2 = facets[index, AREA] * cos_incidence
            specular = facets[index, SPECULAR]
            along_normal_m2 = -2 * projected_m2 * (facets[index, DIFFUSE] / 3 + specular * cos_incidence)
            facet_force_m2 = plus(scaled(along_normal_m2, normal), projected_m2 * (specular - 1), to_sun)
            centre_m = (facets[index, CENTRE], facets[index, CENTRE + 1], facets[index, CENTRE + 2])
            force_m2 = plus(force_m2, 1.0, facet_force_m2)
            torque_m3 = plus(torque_m3, 1.0, cross(centre_m, facet_force_m2))
    acceleration_km_s2 = gravity_km_s2(position_km, environment)
    acceleration_km_s2 = plus(acceleration_km_s2, pressure_n_m2 * per_kg / 1000, rotated(attitude, force_m2))

    # Drag acts on the frontal area. A wing is a single facet, and meets the air with either side.
    unit_drag_km_s2 = drag_km_s2(position_km, velocity_km_s, pole)
    if inner(unit_drag_km_s2, unit_drag_km_s2) > 0:
        downwind = rotated(body_from_gcrs, normalised(unit_drag_km_s2))
        frontal_m2 = 0.0
        for index in range(len(facets)):
            cos_upwind = -inner(facet_normal(facets, index, to_sun), downwind)
            frontal_m2 += facets[index, AREA] * (abs(cos_upwind) if facets[index, HINGED] else max(cos_upwind, 0.0))
        acceleration_km_s2 = plus(acceleration_km_s2, DRAG_COEFFICIENT * frontal_m2 * per_kg, unit_drag_km_s2)

    # The gravity-gradient torque is 3 GM / r^5 (r x J r), with r in the body frame.
    position_body_km = rotated(body_from_gcrs, position_km)
    radius2_km2 = inner(position_km, position_km)
    gradient = 3 * EARTH_GM_KM3_S2 / (radius2_km2**2 * math.sqrt(radius2_km2))
    torque_m2_s2 = scaled(pressure_n_m2 * per_kg, torque_m3)
    torque_m2_s2 = plus(torque_m2_s2, gradient, cross(position_body_km, _matrix_times(inertia_m2, position_body_km)))

    # Euler's equations, J dw/dt = torque - w x J w, and the kinematics dq/dt = q (w / 2, 0).
    gyroscopic_m2_s2 = cross(rate_rad_s, _matrix_times(inertia_m2, rate_rad_s))
    angular_acceleration = _matrix_times(inverse_inertia, plus(torque_m2_s2, -1.0, gyroscopic_m2_s2))
    half_rate = (rate_rad_s[0] / 2, rate_rad_s[1] / 2, rate_rad_s[2] / 2, 0.0)
    quaternion_rate = product((state[0], state[1], state[2], state[3]), half_rate)

    out[3] = quaternion_rate[3]
    for axis in range(3):
        out[axis] = quaternion_rate[axis]
        out[RATE_START + axis] = angular_acceleration[axis]
        out[POSITION_START + axis] = velocity_km_s[axis]
        out[VELOCITY_START + axis] = acceleration_km_s2[axis]


@kernel
def _integrate(
    states: Array,
    facets: Array,
    second_moments_m2: Array,
    masses_kg: Array,
    stretch: Array,
    start_s: float,
    end_s: float,
    table: Array,
) -> None:
    """Propagate in place, with times counted from the first row of the environment `table`.

    A body's points take the same steps, so that the Sun and Moon are looked up once for all of them.
    """
    stage_state = np.empty(STATE_SIZE)
    derivative = np.empty(STATE_SIZE)
    next_state = np.empty(STATE_SIZE)
    for body in range(len(states)):
        points = states[body]
        unstretched = facets[body]
        stretched = unstretched.copy()
        inertias = _inertia_and_inverse(second_moments_m2[body], (1.0, 1.0, 1.0))
        per_kg = 1 / masses_kg[body]
        now_s = start_s
        while now_s != end_s:
            max_rate2 = 0.0
            for point in range(len(points)):
                rate_rad_s = (points[point, RATE_START], points[point, RATE_START + 1], points[point, RATE_START + 2])
                max_rate2 = max(max_rate2, inner(rate_rad_s, rate_rad_s))
            if not (max_rate2 < _MAX_RATE_RAD_S**2 and np.isfinite(points[0, POSITION_START])):
                points[:] = np.nan
                break

            # Divide the time that is left into equal steps, short enough for the orbit and for the fastest point.
            orbit_step_s = _MAX_ORBIT_STEP_RAD * seconds_per_radian(triple(points[0], POSITION_START))
            steps_per_s = max(1 / orbit_step_s, math.sqrt(max_rate2) / _MAX_ROTATION_STEP_RAD)
            steps_left = max(np.ceil(abs(end_s - now_s) * steps_per_s), 1.0)
            step_s = (end_s - now_s) / steps_left
            environments = (
                environment_at(table, now_s),
                environment_at(table, now_s + step_s / 2),
                environment_at(table, now_s + step_s),
            )

            for point in range(len(points)):
                if len(stretch):
                    stretch_facets(unstretched, triple(stretch[body, point], 0), stretched)
                    inertias = _inertia_and_inverse(second_moments_m2[body], triple(stretch[body, point], 0))
                for index in range(STATE_SIZE):
                    stage_state[index] = next_state[index] = points[point, index]

                # The four stages are at the start, middle, middle and end, and weigh 1/6, 1/3, 1/3 and 1/6.
                for stage in range(4):
                    _derivative(stage_state, stretched, inertias, per_kg, environments[(stage + 1) // 2], derivative)
                    to_next_stage_s = step_s / (1 if stage == 2 else 2)
                    weight_s = step_s / (3 if 0 < stage < 3 else 6)
                    for index in range(STATE_SIZE):
                        next_state[index] += weight_s * derivative[index]
                        stage_state[index] = points[point, index] + to_next_stage_s * derivative[index]

                # The step does not keep the quaternion's norm.
                norm2 = next_state[0] ** 2 + next_state[1] ** 2 + next_state[2] ** 2 + next_state[3] ** 2
                per_norm = 1 / math.sqrt(norm2)
                for index in range(STATE_SIZE):
                    points[point, index] = next_state[index] * (per_norm if index < RATE_START else 1.0)
            now_s = end_s if steps_left == 1 else now_s + step_s
