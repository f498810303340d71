"""The element set with which SGP4 follows a given orbit most closely."""

from dataclasses import replace

import numpy as np
from scipy.optimize import least_squares

from skymodel.arrays import Array, length
from skymodel.constants import DAY_S, EARTH_GM_KM3_S2
from skymodel.dynamics.orbit import eccentricity_vector, osculating_elements, radial_along_cross_axes
from skymodel.dynamics.trajectory import Trajectory
from skymodel.elements.element_set import ElementSet
from skymodel.elements.propagation import Propagator
from skymodel.errors import PropagationError, RavenwatchError

_POINTS = 300
_DRAG_FELT_BELOW_KM = 1000.0
_BSTAR_SIGMA = 1e-2
_FAILED_KM = 1e5
_SCALES = np.array([1e-6] * 6 + [1e-4])


def fit_elements(path: Trajectory, like: ElementSet, span_s: float) -> tuple[ElementSet, float]:
    """With the epoch and names of `like`, over the span that follows it; and the rms distance left, in km."""
    tai_s = like.epoch_tai_s + np.linspace(0, span_s, _POINTS)
    wanted_km, velocities_km_s = path.reaching(tai_s[0], tai_s[-1]).state_teme(tai_s)
    start = np.concatenate([wanted_km[0], velocities_km_s[0]])
    feels_drag = osculating_elements(start)["perigee_height_km"] < _DRAG_FELT_BELOW_KM

    def misses_km(values: Array) -> Array:
        try:
            found_km = Propagator(_element_set(values, like, feels_drag)).state_teme(tai_s)[0]
        except RavenwatchError:
            return np.full(3 * _POINTS + 1, _FAILED_KM)
        return np.append(found_km - wanted_km, values[6] / _BSTAR_SIGMA)

    # The orbit through the first state is off by its periodic terms; a few corrections take those out.
    values = target = _equinoctial(start)
    for _ in range(4):
        found = Propagator(_element_set(values, like, False)).state_teme(tai_s[0])
        values = values + (target - _equinoctial(np.concatenate(found)) + np.pi) % (2 * np.pi) - np.pi
    best = least_squares(misses_km, values, x_scale=_SCALES, max_nfev=60)
    rms_km = float(np.sqrt(2 * best.cost / _POINTS))
    if rms_km > _FAILED_KM / 2:
        raise PropagationError("SGP4 cannot follow this orbit, which may be about to decay; write an OEM instead")
    return _element_set(best.x, like, feels_drag), rms_km


def _equinoctial(state: Array) -> Array:
    """Unlike the classical elements, these stay well defined on round and on equatorial orbits."""
    normal = radial_along_cross_axes(state)[2]
    p = normal[0] / (1 + normal[2])
    q = -normal[1] / (1 + normal[2])
    axes = np.array([[1 - p**2 + q**2, 2 * p * q, -2 * p], [2 * p * q, 1 + p**2 - q**2, 2 * q]]) / (1 + p**2 + q**2)
    k, h = axes @ eccentricity_vector(state)
    x, y = axes @ state[:3]
    eccentricity = np.hypot(h, k)
    perigee_rad = np.arctan2(h, k)
    if eccentricity >= 1:
        raise PropagationError("the orbit is not closed, so no element set describes it")
    true_rad = np.arctan2(y, x) - perigee_rad
    eccentric_rad = np.arctan2(np.sqrt(1 - eccentricity**2) * np.sin(true_rad), eccentricity + np.cos(true_rad))
    axis_km = 1 / (2 / length(state[:3]) - state[3:] @ state[3:] / EARTH_GM_KM3_S2)
    log_rev_day = np.log(np.sqrt(EARTH_GM_KM3_S2 / axis_km**3) * DAY_S / (2 * np.pi))
    return np.array([log_rev_day, h, k, p, q, perigee_rad + eccentric_rad - eccentricity * np.sin(eccentric_rad), 0.0])


def _element_set(values: Array, like: ElementSet, feels_drag: bool) -> ElementSet:
    log_rev_day, h, k, p, q, longitude_rad, bstar = values.tolist()
    node_rad = np.arctan2(p, q)
    perigee_rad = np.arctan2(h, k)
    return replace(
        like,
        mean_motion_rev_day=float(np.exp(log_rev_day)),
        eccentricity=float(np.hypot(h, k)),
        inclination_deg=float(np.degrees(2 * np.arctan(np.hypot(p, q)))),
        ascending_node_deg=float(np.degrees(node_rad) % 360),
        argument_of_perigee_deg=float(np.degrees(perigee_rad - node_rad) % 360),
        mean_anomaly_deg=float(np.degrees(longitude_rad - perigee_rad) % 360),
        bstar_per_earth_radius=bstar if feels_drag else 0.0,
        mean_motion_dot_rev_day2=0.0,
        mean_motion_ddot_rev_day3=0.0,
    )
