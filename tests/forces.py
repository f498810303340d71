"""The forces and torques on a satellite, stated plainly."""

import numpy as np
from numpy.polynomial.legendre import legval
from scipy.spatial.transform import Rotation

from skymodel.arrays import length, unit
from skymodel.dynamics.forces import air_density_kg_m3
from skymodel.earth.frames import itrs_from_gcrs
from skymodel.earth.shadow import sunlit_fraction
from skymodel.earth.sun_moon import moon_gcrs_km, sun_gcrs_km
from tests.orbits import EPOCH_TAI_S

GM, RADIUS = 398600.4418, 6378.137
ZONALS = np.array([-1, 0, 1.08262668e-3, -2.53265649e-6, -1.61962159e-6, -2.27296083e-7, 5.40681239e-7])


def plain_derivative(elapsed_s, state):
    """Gravity as the numerical gradient of the potential, by complex steps; then sunlight and air on a ball."""
    earth = itrs_from_gcrs(EPOCH_TAI_S + elapsed_s)

    def potential(position):
        radius = np.sqrt(position @ position)
        x, y, z = earth @ position / radius
        sectoral = 3 * (RADIUS / radius) ** 2 * (1.57446037e-6 * (x**2 - y**2) - 9.03803807e-7 * 2 * x * y)
        return GM / radius * (sectoral - legval(z, ZONALS * (RADIUS / radius) ** np.arange(7)))

    acceleration = np.array([potential(state[:3] + 1e-9j * axis).imag / 1e-9 for axis in np.eye(3)])
    for gm, body in (
        (1.32712440018e11, sun_gcrs_km(EPOCH_TAI_S + elapsed_s)),
        (4902.800066, moon_gcrs_km(EPOCH_TAI_S + elapsed_s)),
    ):
        acceleration += gm * ((body - state[:3]) / length(body - state[:3]) ** 3 - body / length(body) ** 3)
    if len(state) > 6:
        acceleration += -state[6] * sunlight_n_m2(elapsed_s, state) / 1000 + state[7] * drag_km_s2(elapsed_s, state)
    return np.concatenate([state[3:6], acceleration, np.zeros(len(state) - 6)])


def sunlight_n_m2(elapsed_s, state):
    """Toward the Sun."""
    sun = sun_gcrs_km(EPOCH_TAI_S + elapsed_s)
    strength = 1361 / 299792458 * (149597870.7 / length(sun - state[:3])) ** 2
    return strength * sunlit_fraction(state[:3], sun) * unit(sun - state[:3])


def drag_km_s2(elapsed_s, state):
    pole = itrs_from_gcrs(EPOCH_TAI_S + elapsed_s)[2]
    wind = state[3:6] - 7.292115e-5 * np.cross(pole, state[:3])
    height_km = length(state[:3]) - RADIUS * (1 - (unit(state[:3]) @ pole) ** 2 / 298.257)
    return -0.5 * air_density_kg_m3(float(height_km)) * length(wind) * wind * 1000


def plain_body_derivative(elapsed_s, state, model, inertia):
    """Light is absorbed, mirrored or scattered, and each part is pushed through by itself."""
    turn, rate, orbit = Rotation.from_quat(state[:4]), state[4:7], state[7:]
    light, drag = turn.inv().apply(sunlight_n_m2(elapsed_s, orbit)), turn.inv().apply(drag_km_s2(elapsed_s, orbit))
    force, torque, front_m2 = np.zeros(3), np.zeros(3), 0.0
    for facet in model.facets:
        normal, (diffuse, mirrored) = np.array(facet.normal), facet.material.diffuse_and_mirrored
        if facet.hinge:
            to_sun = turn.inv().apply(sun_gcrs_km(EPOCH_TAI_S + elapsed_s) - orbit[:3])
            normal = unit(np.cross(facet.hinge, np.cross(to_sun, facet.hinge)))
        front_m2 += facet.area_m2 * (abs if facet.hinge else lambda cosine: max(cosine, 0))(-normal @ unit(drag))
        if light @ normal > 0:
            arriving = -facet.area_m2 * (unit(light) @ normal) * light
            leaving = (
                mirrored * (arriving - 2 * (arriving @ normal) * normal) + diffuse * 2 / 3 * length(arriving) * normal
            )
            force, torque = force + arriving - leaving, torque + np.cross(facet.centre_m, arriving - leaving)
    up = turn.inv().apply(orbit[:3])
    torque += 3 * GM / length(up) ** 5 * np.cross(up, inertia @ up)
    moving = plain_derivative(elapsed_s, orbit)
    moving[3:] += turn.apply(force / 1000 + 2.2 * front_m2 * drag) / model.mass_kg
    turning = np.append(state[3] * rate + np.cross(state[:3], rate), -state[:3] @ rate) / 2
    return np.concatenate([turning, np.linalg.solve(inertia, torque - np.cross(rate, inertia @ rate)), moving])
