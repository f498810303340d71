"""The element set with which SGP4 follows a given orbit most closely, by least squares on positions.

The parameters are equinoctial elements and the drag term, in the order: the logarithm of the mean motion (rev/day),
h, k, p, q, the mean longitude (rad) and B*. Unlike the classical elements, these stay well defined on circular and on
equatorial orbits.
"""

from dataclasses import replace

import numpy as np
from scipy.optimize import least_squares

from skymodel.arrays import Array, length
from skymodel.constants import DAY_S, EARTH_GM_KM3_S2
from skymodel.dynamics.orbit import (
    POSITION,
    VELOCITY,
    eccentricity_vector,
    osculating_elements,
    radial_along_cross_axes,
)
from skymodel.dynamics.trajectory import Trajectory
from skymodel.elements.element_set import ElementSet
from skymodel.elements.propagation import Propagator
from skymodel.errors import PropagationError, RavenwatchError

_BSTAR = 6  # its place among the parameters
_PARAMETER_SCALES = np.array([1e-6] * 6 + [1e-4])  # for the solver: 1e-6 in an element is some metres of position

_FIT_POINTS = 300  # about twenty to a revolution over a day in low orbit
_MAX_DRAG_PERIGEE_KM = 1000.0  # on a higher orbit drag is too weak to fit, and B* is set to zero
_BSTAR_SIGMA = 1e-2  # a weak prior about zero, per Earth radius, for when the positions say little about B*
_FAILED_RESIDUAL_KM = 1e5  # stands for every residual where SGP4 fails, so that the solver steps back
_MEAN_ELEMENT_ITERATIONS = 4  # they give only the starting point, so they need not converge fully
_MAX_EVALUATIONS = 60  # bounds the time spent on an orbit that SGP4 cannot follow


def fit_elements(trajectory: Trajectory, template: ElementSet, span_s: float) -> tuple[ElementSet, float]:
    """Fit SGP4 mean elements to a numerical orbit.

    Args:
        trajectory: The orbit to follow.
        template: Gives the epoch and the object's names. Its elements are not used.
        span_s: The length of the fit, which starts at that epoch.

    Returns:
        The element set, and the rms position residual in km.

    Raises:
        PropagationError: If the orbit is not closed, or SGP4 cannot follow it.
    """
    tai_s = template.epoch_tai_s + np.linspace(0, span_s, _FIT_POINTS)
    positions_teme_km, velocities_teme_km_s = trajectory.reaching(tai_s[0], tai_s[-1]).state_teme(tai_s)
    epoch_state = np.concatenate([positions_teme_km[0], velocities_teme_km_s[0]])
    has_drag = osculating_elements(epoch_state)["perigee_height_km"] < _MAX_DRAG_PERIGEE_KM

    def residuals(parameters: Array) -> Array:
        """The position residuals in km, followed by that of the prior on B*."""
        try:
            sgp4_positions_km, _ = Propagator(_element_set(parameters, template, has_drag)).state_teme(tai_s)
        except RavenwatchError:
            return np.full(3 * _FIT_POINTS + 1, _FAILED_RESIDUAL_KM)
        return np.append(sgp4_positions_km - positions_teme_km, parameters[_BSTAR] / _BSTAR_SIGMA)

    initial = _mean_parameters(epoch_state, template, tai_s[0])
    solution = least_squares(residuals, initial, x_scale=_PARAMETER_SCALES, max_nfev=_MAX_EVALUATIONS)
    rms_km = float(np.sqrt(2 * solution.cost / _FIT_POINTS))
    if rms_km > _FAILED_RESIDUAL_KM / 2:
        raise PropagationError("SGP4 cannot follow this orbit, which may be about to decay; write an OEM instead")
    return _element_set(solution.x, template, has_drag), rms_km


def _mean_parameters(state_teme: Array, template: ElementSet, epoch_tai_s: float) -> Array:
    """The parameters with which SGP4 nearly gives this state at the epoch.

    Osculating elements differ from mean ones by their periodic terms, and a fixed-point iteration takes those out.
    """
    osculating = _osculating_parameters(state_teme)
    mean = osculating
    for _ in range(_MEAN_ELEMENT_ITERATIONS):
        sgp4_state = Propagator(_element_set(mean, template, has_drag=False)).state_teme(epoch_tai_s)
        correction = osculating - _osculating_parameters(np.concatenate(sgp4_state))
        mean = mean + (correction + np.pi) % (2 * np.pi) - np.pi  # the longitude's correction may be off by a turn
    return mean


def _osculating_parameters(state: Array) -> Array:
    """The equinoctial elements of the ellipse through one state, with a B* of zero."""
    position_km = state[POSITION]
    velocity_km_s = state[VELOCITY]

    # (p, q) is tan(inclination / 2) times the sine and cosine of the node. They fix the axes f and g of the plane.
    _, _, normal = radial_along_cross_axes(state)
    p = normal[0] / (1 + normal[2])
    q = -normal[1] / (1 + normal[2])
    f_axis = [1 - p**2 + q**2, 2 * p * q, -2 * p]
    g_axis = [2 * p * q, 1 + p**2 - q**2, 2 * q]
    plane_axes = np.array([f_axis, g_axis]) / (1 + p**2 + q**2)

    # (k, h) is the eccentricity vector on those axes.
    k, h = plane_axes @ eccentricity_vector(state)
    eccentricity = np.hypot(h, k)
    perigee_longitude_rad = np.arctan2(h, k)
    if eccentricity >= 1:
        raise PropagationError("the orbit is not closed, so no element set describes it")

    x_km, y_km = plane_axes @ position_km
    true_anomaly_rad = np.arctan2(y_km, x_km) - perigee_longitude_rad
    eccentric_anomaly_rad = np.arctan2(
        np.sqrt(1 - eccentricity**2) * np.sin(true_anomaly_rad), eccentricity + np.cos(true_anomaly_rad)
    )
    # Kepler's equation, and then the vis-viva equation.
    mean_longitude_rad = perigee_longitude_rad + eccentric_anomaly_rad - eccentricity * np.sin(eccentric_anomaly_rad)
    semi_major_axis_km = 1 / (2 / length(position_km) - velocity_km_s @ velocity_km_s / EARTH_GM_KM3_S2)
    mean_motion_rev_day = np.sqrt(EARTH_GM_KM3_S2 / semi_major_axis_km**3) * DAY_S / (2 * np.pi)
    return np.array([np.log(mean_motion_rev_day), h, k, p, q, mean_longitude_rad, 0.0])


def _element_set(parameters: Array, template: ElementSet, has_drag: bool) -> ElementSet:
    """The classical elements for these parameters, with the epoch and names of `template`."""
    log_mean_motion, h, k, p, q, mean_longitude_rad, bstar = parameters.tolist()
    node_rad = np.arctan2(p, q)
    perigee_longitude_rad = np.arctan2(h, k)
    return replace(
        template,
        mean_motion_rev_day=float(np.exp(log_mean_motion)),
        eccentricity=float(np.hypot(h, k)),
        inclination_deg=float(np.degrees(2 * np.arctan(np.hypot(p, q)))),
        ascending_node_deg=float(np.degrees(node_rad) % 360),
        argument_of_perigee_deg=float(np.degrees(perigee_longitude_rad - node_rad) % 360),
        mean_anomaly_deg=float(np.degrees(mean_longitude_rad - perigee_longitude_rad) % 360),
        bstar_per_earth_radius=bstar if has_drag else 0.0,
        mean_motion_dot_rev_day2=0.0,
        mean_motion_ddot_rev_day3=0.0,
    )
