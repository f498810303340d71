"""A high box's motion and brightness in plain NumPy, as one would write them for FilterPy."""

from functools import lru_cache

import numpy as np

from skymodel.constants import ARCSEC_PER_RAD, AU_KM, EARTH_GM_KM3_S2, MOON_GM_KM3_S2, SUN_GM_KM3_S2
from skymodel.earth.frames import itrs_from_gcrs
from skymodel.earth.sun_moon import moon_gcrs_km, sun_gcrs_km

LIGHT_KM_S = 299792.458
RADIUS_KM = 6378.137
# Further zonal terms, drag and shadow change nothing at this height in a few minutes, so the peer is spared them.
J2 = 1.08262668e-3


@lru_cache(maxsize=16)
def surroundings(tai_s):
    return sun_gcrs_km(tai_s), moon_gcrs_km(tai_s), itrs_from_gcrs(tai_s)[2]


def skew(v):
    return np.array([[0, -v[2], v[1]], [v[2], 0, -v[0]], [-v[1], v[0], 0]])


def multiply(a, b):
    return np.append(a[3] * b[:3] + b[3] * a[:3] + skew(a) @ b[:3], a[3] * b[3] - a[:3] @ b[:3])


def gcrs_from_body(q):
    turn = skew(q)
    return np.eye(3) + 2 * (q[3] * turn + turn @ turn) / (q @ q)


def unit(v):
    return v / np.sqrt(v @ v)


class NumpyBody:
    def __init__(self, bodies):
        facets = bodies.facets[0]
        spread = bodies.spreads_m2[0]
        self.mass = bodies.masses_kg[0]
        self.normals = facets[:, :3]
        self.areas = facets[:, 3]
        self.centres = facets[:, 4:7]
        self.diffuse, self.mirrored, _, self.albedo, _, self.head_on, self.exponent, _ = facets[0, 11:]
        self.inertia = self.mass * (np.trace(spread) - np.diag(spread))

    def displaced(self, reference, offset):
        size2 = offset[:3] @ offset[:3]
        return np.append(
            multiply(reference[:4], np.append(8 * offset[:3], 16 - size2) / (16 + size2)), reference[4:] + offset[3:]
        )

    def offset(self, reference, state):
        change = multiply(reference[:4] * [-1, -1, -1, 1], state[:4])
        return np.append(4 * change[:3] / (1 + change[3]), state[4:] - reference[4:])

    def derivative(self, tai_s, state):
        sun, moon, pole = surroundings(tai_s)
        turn = gcrs_from_body(state[:4])
        rate = state[4:7]
        r = state[7:10]
        radius2 = r @ r
        north = r @ pole
        oblate = 1.5 * J2 * RADIUS_KM**2 / radius2
        acceleration = (
            -EARTH_GM_KM3_S2
            / radius2**1.5
            * (r * (1 + oblate * (1 - 5 * north**2 / radius2)) + 2 * oblate * north * pole)
        )
        for gm, body in ((SUN_GM_KM3_S2, sun), (MOON_GM_KM3_S2, moon)):
            offset = body - r
            acceleration += gm * (offset / (offset @ offset) ** 1.5 - body / (body @ body) ** 1.5)
        to_sun = unit(sun - r) @ turn
        cosines = np.maximum(self.normals @ to_sun, 0)[:, None]
        pressure = 1361 / (1000 * LIGHT_KM_S) * AU_KM**2 / ((sun - r) @ (sun - r))
        along_normal = 2 * (self.diffuse / 3 + self.mirrored * cosines) * self.normals
        forces = -pressure * self.areas[:, None] * cosines * (along_normal + (1 - self.mirrored) * to_sun)
        moments = self.centres.T @ forces
        up = r @ turn
        torque = (moments - moments.T)[[1, 2, 0], [2, 0, 1]] + 3 * EARTH_GM_KM3_S2 / radius2**2.5 * skew(up) @ (
            self.inertia * up
        )
        spin_up = (torque - skew(rate) @ (self.inertia * rate)) / self.inertia
        acceleration += turn @ forces.sum(axis=0) / self.mass / 1000
        return np.concatenate([multiply(state[:4], np.append(rate / 2, 0)), spin_up, state[10:], acceleration])

    def move(self, state, start_tai_s, end_tai_s):
        step = end_tai_s - start_tai_s
        a = self.derivative(start_tai_s, state)
        b = self.derivative(start_tai_s + step / 2, state + step / 2 * a)
        c = self.derivative(start_tai_s + step / 2, state + step / 2 * b)
        state = state + step / 6 * (a + 2 * b + 2 * c + self.derivative(end_tai_s, state + step * c))
        return np.append(unit(state[:4]), state[4:])

    def angle_residuals(self, state, observation):
        offset = state[7:10] - observation.geometry[:3]
        seen = unit(
            unit(offset - state[10:] * np.sqrt(offset @ offset) / LIGHT_KM_S) - observation.geometry[9:12] / LIGHT_KM_S
        )
        local = observation.geometry[12:].reshape(3, 3) @ seen
        return 2 * ARCSEC_PER_RAD * local[:2] / (1 + local[2])

    def magnitude_miss(self, state, observation):
        turn = gcrs_from_body(state[:4])
        sight = observation.geometry[:3] - state[7:10]
        to_sun = unit(observation.geometry[6:9] - state[7:10]) @ turn
        to_site = unit(sight) @ turn
        half = unit(to_sun + to_site)
        lit, seen, tilt = np.maximum(np.array([to_sun, to_site, half]) @ self.normals.T, 1e-30)
        diffuse = 28 * self.albedo / (23 * np.pi) * (1 - (1 - lit / 2) ** 5) * (1 - (1 - seen / 2) ** 5)
        fresnel = self.head_on + (1 - self.head_on) * (1 - half @ to_sun) ** 5
        lobe = (
            (self.exponent + 1) / (8 * np.pi) * tilt**self.exponent * fresnel / (half @ to_sun * np.maximum(lit, seen))
        )
        flux = ((diffuse + lobe) * self.areas * lit * seen).sum() / (1e6 * sight @ sight)
        return np.array([-26.74 - 2.5 * np.log10(flux) - observation.measurement.magnitude])
