"""The coupled motion of a faceted rigid body: its orbit, and its attitude under sunlight and the gravity gradient."""

import math

import numpy as np

from skymodel.arrays import Array, kernel
from skymodel.constants import EARTH_GM_KM3_S2
from skymodel.dynamics.forces import drag_km_s2, gravity_km_s2, seconds_per_radian, sunlight
from skymodel.dynamics.surroundings import Sky, sky_at, surroundings
from skymodel.quaternions import inverse, product, turned
from skymodel.targets.bodies import (
    AREA,
    CENTRE,
    DIFFUSE,
    HINGED,
    MIRRORED,
    STATE_SIZE,
    UNSTRETCHED,
    Bodies,
    facing,
    stretch_facets,
)
from skymodel.triples import Triple, cross, inner, normalised, plus, times, triple

DRAG_COEFFICIENT = 2.2
_ORBIT_STEP_RAD = 0.012
_TURN_STEP_RAD = 0.2
_FASTEST_RAD_S = 20.0

_Matrix = tuple[Triple, Triple, Triple]


def propagate_bodies(
    states: Array, bodies: Bodies, start_tai_s: float, end_tai_s: float, stretch: Array = UNSTRETCHED
) -> None:
    """Move states of shape (bodies, points, 13 or more) in place. One that spins absurdly fast becomes NaN."""
    table, origin_tai_s = surroundings(start_tai_s, end_tai_s)
    span_s = start_tai_s - origin_tai_s, end_tai_s - origin_tai_s
    _integrate(states, bodies.facets, bodies.spreads_m2, bodies.masses_kg, stretch, *span_s, table)


@kernel
def _applied(matrix: _Matrix, vector: Triple) -> Triple:
    return inner(matrix[0], vector), inner(matrix[1], vector), inner(matrix[2], vector)


@kernel
def _inertia(spread_m2: Array, stretch: Triple) -> tuple[_Matrix, _Matrix]:
    """For each kilogram, in m^2, and its inverse."""
    x, y, z = stretch
    xx = spread_m2[0, 0] * x * x
    yy = spread_m2[1, 1] * y * y
    zz = spread_m2[2, 2] * z * z
    xy = -spread_m2[0, 1] * x * y
    xz = -spread_m2[0, 2] * x * z
    yz = -spread_m2[1, 2] * y * z
    a = (yy + zz, xy, xz)
    b = (xy, xx + zz, yz)
    c = (xz, yz, xx + yy)
    scale = 1 / inner(a, cross(b, c))
    return (a, b, c), (times(scale, cross(b, c)), times(scale, cross(c, a)), times(scale, cross(a, b)))


@kernel
def _derivative(x: Array, facets: Array, inertia: tuple[_Matrix, _Matrix], per_kg: float, sky: Sky, out: Array) -> None:
    unit_scale = 1 / math.sqrt(x[0] ** 2 + x[1] ** 2 + x[2] ** 2 + x[3] ** 2)
    attitude = (x[0] * unit_scale, x[1] * unit_scale, x[2] * unit_scale, x[3] * unit_scale)
    to_body = inverse(attitude)
    rate = triple(x, 4)
    position_km = triple(x, 7)
    velocity_km_s = triple(x, 10)
    pressure_n_m2, to_sun = sunlight(position_km, sky[0])
    to_sun = turned(to_body, to_sun)
    force_m2 = (0.0, 0.0, 0.0)
    torque_m3 = (0.0, 0.0, 0.0)
    for index in range(len(facets)):
        normal = facing(facets, index, to_sun)
        cosine = inner(normal, to_sun)
        if cosine > 0:  # Henderson (2014), Eq 3.15
            caught_m2 = facets[index, AREA] * cosine
            mirrored = facets[index, MIRRORED]
            push = times(-2 * caught_m2 * (facets[index, DIFFUSE] / 3 + mirrored * cosine), normal)
            push = plus(push, caught_m2 * (mirrored - 1), to_sun)
            centre_m = (facets[index, CENTRE], facets[index, CENTRE + 1], facets[index, CENTRE + 2])
            force_m2 = plus(force_m2, 1.0, push)
            torque_m3 = plus(torque_m3, 1.0, cross(centre_m, push))
    acceleration = plus(gravity_km_s2(position_km, sky), pressure_n_m2 * per_kg / 1000, turned(attitude, force_m2))
    drag = drag_km_s2(position_km, velocity_km_s, sky[2])
    if inner(drag, drag) > 0:
        downwind = turned(to_body, normalised(drag))
        front_m2 = 0.0
        for index in range(len(facets)):
            cosine = -inner(facing(facets, index, to_sun), downwind)
            front_m2 += facets[index, AREA] * (abs(cosine) if facets[index, HINGED] else max(cosine, 0.0))
        acceleration = plus(acceleration, DRAG_COEFFICIENT * front_m2 * per_kg, drag)
    up_km = turned(to_body, position_km)
    radius2_km2 = inner(position_km, position_km)
    gradient = 3 * EARTH_GM_KM3_S2 / (radius2_km2**2 * math.sqrt(radius2_km2))
    torque = plus(times(pressure_n_m2 * per_kg, torque_m3), gradient, cross(up_km, _applied(inertia[0], up_km)))
    spin_up = _applied(inertia[1], plus(torque, -1.0, cross(rate, _applied(inertia[0], rate))))
    turning = product((x[0], x[1], x[2], x[3]), (rate[0] / 2, rate[1] / 2, rate[2] / 2, 0.0))
    out[3] = turning[3]
    for axis in range(3):
        out[axis], out[4 + axis] = turning[axis], spin_up[axis]
        out[7 + axis], out[10 + axis] = velocity_km_s[axis], acceleration[axis]


@kernel
def _integrate(
    states: Array,
    facets: Array,
    spreads_m2: Array,
    masses_kg: Array,
    stretch: Array,
    start_s: float,
    end_s: float,
    table: Array,
) -> None:
    """Classical Runge-Kutta. A body's points take the same steps, so that the Sun and Moon are looked up once."""
    trial = np.empty(STATE_SIZE)
    slope = np.empty(STATE_SIZE)
    total = np.empty(STATE_SIZE)
    for body in range(len(states)):
        points = states[body]
        original = facets[body]
        now_s = start_s
        own = original.copy()
        inertia = _inertia(spreads_m2[body], (1.0, 1.0, 1.0))
        per_kg = 1 / masses_kg[body]
        while now_s != end_s:
            fastest2 = 0.0
            for point in range(len(points)):
                fastest2 = max(fastest2, points[point, 4] ** 2 + points[point, 5] ** 2 + points[point, 6] ** 2)
            if not (fastest2 < _FASTEST_RAD_S**2 and np.isfinite(points[0, 7])):
                points[:] = np.nan
                break
            orbit_s = _ORBIT_STEP_RAD * seconds_per_radian(triple(points[0], 7))
            steps = max(np.ceil(abs(end_s - now_s) * max(1 / orbit_s, math.sqrt(fastest2) / _TURN_STEP_RAD)), 1.0)
            step_s = (end_s - now_s) / steps
            skies = sky_at(table, now_s), sky_at(table, now_s + step_s / 2), sky_at(table, now_s + step_s)
            for point in range(len(points)):
                if len(stretch):
                    stretch_facets(original, triple(stretch[body, point], 0), own)
                    inertia = _inertia(spreads_m2[body], triple(stretch[body, point], 0))
                for index in range(STATE_SIZE):
                    trial[index] = total[index] = points[point, index]
                for stage in range(4):
                    _derivative(trial, own, inertia, per_kg, skies[(stage + 1) // 2], slope)
                    lead_s = step_s / (1 if stage == 2 else 2)
                    share_s = step_s / (3 if 0 < stage < 3 else 6)
                    for index in range(STATE_SIZE):
                        total[index] += share_s * slope[index]
                        trial[index] = points[point, index] + lead_s * slope[index]
                unit_scale = 1 / math.sqrt(total[0] ** 2 + total[1] ** 2 + total[2] ** 2 + total[3] ** 2)
                for index in range(STATE_SIZE):
                    points[point, index] = total[index] * (unit_scale if index < 4 else 1.0)
            now_s = end_s if steps == 1 else now_s + step_s
