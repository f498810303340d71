"""Linear covariance analysis of orbits, quick enough for thousands of objects at once.

`propagate_covariances` grows a covariance between visits, and `visit_information_nats` shrinks it at a visit and gives
the information gain.

A state is position and velocity in km and km/s. A covariance is in the orbit's own radial, along-track and cross-track
(RIC) axes. So a Kepler orbit can propagate it, though the true orbit turns away from that by degrees in a day.
"""

import math
from collections.abc import Sequence

import numpy as np

from estimator.orbit.noise_model import OrbitNoiseModel
from observatory.planning.knowledge import KnownOrbit
from pipeline.associate.identify import element_sigmas_km
from skymodel.arrays import Array, dot, kernel, length
from skymodel.constants import DAY_S, EARTH_GM_KM3_S2
from skymodel.dynamics.orbit import radial_along_cross_axes
from skymodel.elements.element_set import ElementSet
from skymodel.triples import cross, normalised, triple

# The layout of a state, and of a covariance in RIC axes.
_POSITION = slice(0, 3)
_VELOCITY = slice(3, 6)
_SIZE = 6
_RADIAL = 0
_ALONG_TRACK = 1
_POSITION_AXES = [0, 1, 2]
_VELOCITY_AXES = [3, 4, 5]
_UNIT_ALONG_TRACK = [0, 1, 0, 0, 0, 0]
_UNIT_RADIAL_VELOCITY = [0, 0, 0, 1, 0, 0]
_ALL_POSITIONS = [1, 1, 1, 0, 0, 0]
_ALL_VELOCITIES = [0, 0, 0, 1, 1, 1]

# Finite-difference steps of 1 m and 1 mm/s: well within the linear range, and well above round-off.
_DIFFERENCE_STEPS = np.array([1e-3] * 3 + [1e-6] * 3)
# The uncertainty of drag, as a fraction of what the element set shows, since the air's density is poorly known.
_DRAG_SIGMA_FRACTION = 0.3
# The uncertainty of the acceleration by solar radiation pressure, which a high orbit feels in place of drag.
_RADIATION_SIGMA_KM_S2 = 1e-11
# The largest v^2 r / GM that is propagated. Escape is at 2, and the elliptic formulas fail as they near it.
_MAX_ENERGY_RATIO = 1.99

# Newton's method on Kepler's equation. Its steps are limited so that it converges on eccentric orbits too.
_MAX_KEPLER_ITERATIONS = 30
_KEPLER_TOLERANCE_RAD = 1e-12
_MAX_KEPLER_STEP_RAD = 0.5


def first_covariances(objects: Sequence[tuple[ElementSet, KnownOrbit | None]], tai_s: Array) -> tuple[Array, Array]:
    """Return the a priori state and covariance of each object, from the orbit filter or from its element set.

    Whichever gives the smaller uncertainty of position is used. For an element set the state is only a circular orbit
    of the same period, which is enough to propagate a covariance in RIC axes.

    Args:
        objects: Each object's element set, and the filter's orbit if there is one.
        tai_s: The time wanted for each object, shape (n,).

    Returns:
        The states, shape (n, 6), and the covariances in RIC axes, shape (n, 6, 6).
    """
    element_sets = [elements for elements, _ in objects]
    mean_motion_rad_s, radius_km = _circular_orbits(element_sets)
    states = np.zeros((len(objects), _SIZE))
    states[:, _POSITION][:, _RADIAL] = radius_km
    states[:, _VELOCITY][:, _ALONG_TRACK] = radius_km * mean_motion_rad_s

    sigmas_km = [element_sigmas_km(elements, at) for elements, at in zip(element_sets, tai_s.tolist(), strict=True)]
    along_km, across_km = np.array(sigmas_km).T
    # An error of phase turns the velocity with it, which correlates along-track position with radial velocity.
    phase = np.outer(along_km, _UNIT_ALONG_TRACK) - np.outer(along_km * mean_motion_rad_s, _UNIT_RADIAL_VELOCITY)
    isotropic = np.outer(across_km, _ALL_POSITIONS) + np.outer(across_km * mean_motion_rad_s, _ALL_VELOCITIES)
    covariances = np.zeros((len(objects), _SIZE, _SIZE))
    covariances += phase[:, :, None] * phase[:, None, :] + isotropic[:, :, None] ** 2 * np.eye(_SIZE)

    orbits = {row: orbit for row, (_, orbit) in enumerate(objects) if orbit and _is_elliptic(orbit.state)}
    if not orbits:
        return states, covariances
    rows = np.array(list(orbits))
    states_gcrs = np.array([orbit.state[:_SIZE] for orbit in orbits.values()])
    covariances_gcrs = np.array([orbit.covariance for orbit in orbits.values()])
    to_ric = _ric_rotations(states_gcrs)
    filter_states, filter_covariances = propagate_covariances(
        states_gcrs,
        to_ric @ covariances_gcrs @ to_ric.swapaxes(1, 2),
        tai_s[rows] - [orbit.tai_s for orbit in orbits.values()],
        [element_sets[row] for row in rows],
    )
    # An old filter may know less than fresh elements do.
    is_better = position_sigmas_km(filter_covariances) < position_sigmas_km(covariances[rows])
    states[rows[is_better]] = filter_states[is_better]
    covariances[rows[is_better]] = filter_covariances[is_better]
    return states, covariances


def position_sigmas_km(covariances: Array) -> Array:
    """Return the root-sum-square uncertainty of position of `covariances`, whose shape is (..., 6, 6)."""
    return np.asarray(np.sqrt(np.trace(covariances[..., _POSITION, _POSITION], axis1=-2, axis2=-1)))


def propagate_covariances(
    states: Array, covariances: Array, elapsed_s: Array, element_sets: Sequence[ElementSet]
) -> tuple[Array, Array]:
    """Propagate states and covariances along Kepler orbits: P' = Phi P Phi^T + Q.

    The process noise Q covers the forces that the orbit filter leaves out, and the uncertainty of drag and of radiation
    pressure. It allows for no manoeuvre.

    Args:
        states: In inertial axes, shape (n, 6).
        covariances: In RIC axes, shape (n, 6, 6).
        elapsed_s: How far to propagate each, shape (n,).
        element_sets: Each object's, for its mean motion and its rate of decay.

    Returns:
        The new states, and the new covariances in the RIC axes of those.
    """
    # The state transition matrix, by forward differences. Row 0 is the state, and the others step along its RIC axes.
    steps = _ric_rotations(states) * _DIFFERENCE_STEPS[:, None]
    perturbed = states[:, None] + np.concatenate([np.zeros((len(states), 1, _SIZE)), steps], axis=1)
    propagated = _propagate_kepler(perturbed, elapsed_s[:, None])
    new_states = propagated[:, 0]
    differences = (propagated[:, 1:] - propagated[:, :1]) / _DIFFERENCE_STEPS[:, None]
    transition = _ric_rotations(new_states) @ differences.swapaxes(1, 2)
    new_covariances = transition @ covariances @ transition.swapaxes(1, 2)

    # The filter's process noise over one second gives the spectral density q of its white acceleration. It is taken on
    # an orbit at x that moves along y, so that its axes are RIC; the four zeros fill out the filter's state.
    span_s = np.abs(elapsed_s)
    mean_motion_rad_s, radius_km = _circular_orbits(element_sets)
    circular = np.column_stack([np.outer(radius_km, [1, 0, 0]), np.outer(radius_km, [0, 1, 0, 0, 0, 0, 0])])
    noise_in_a_second = OrbitNoiseModel().process_noise(circular, np.ones(len(states)))
    densities_km2_s3 = noise_in_a_second[:, _VELOCITY_AXES, _VELOCITY_AXES]

    # Position variance grows as q t^3 / 3 at first, and then as q t / n^2 once the orbit turns it into an oscillation.
    response_s2 = np.minimum(span_s**2 / 3, 1 / mean_motion_rad_s**2)[:, None]
    new_covariances[:, _POSITION_AXES, _POSITION_AXES] += densities_km2_s3 * span_s[:, None] * response_s2
    new_covariances[:, _VELOCITY_AXES, _VELOCITY_AXES] += densities_km2_s3 * span_s[:, None]

    # Whatever changes the period also builds up a secular error of phase: along-track noise, drag, and sunlight.
    decay_rev_day2 = np.array([abs(elements.mean_motion_dot_rev_day2) for elements in element_sets])
    decay_rad_s2 = decay_rev_day2 * 2 * np.pi / DAY_S**2
    drag_sigma_km = _DRAG_SIGMA_FRACTION * decay_rad_s2 * radius_km * span_s**2
    radiation_sigma_km = 3 * _RADIATION_SIGMA_KM_S2 * span_s * np.sqrt(response_s2[:, 0])
    phase_variance_km2 = 3 * densities_km2_s3[:, _ALONG_TRACK] * span_s**3 + drag_sigma_km**2 + radiation_sigma_km**2
    phase = np.outer(np.ones(len(states)), _UNIT_ALONG_TRACK) - np.outer(mean_motion_rad_s, _UNIT_RADIAL_VELOCITY)
    return new_states, new_covariances + phase_variance_km2[:, None, None] * phase[:, :, None] * phase[:, None, :]


@kernel
def visit_information_nats(
    covariances: Array,
    covariance_rows: Array,
    lines_of_sight: Array,
    durations_s: Array,
    noise_variances_km2: Array,
    store_posterior: bool,
) -> Array:
    """Return the information gain of each visit, in nats, from two angles at its start and two at its end.

    The four angles are sequential scalar Kalman updates. The gain is (1/2) ln(det P_prior / det P_posterior), which is
    half the logarithm of the product of each update's innovation variance over its noise variance.

    Args:
        covariances: The priors in RIC axes, shape (m, 6, 6). Each is taken to hold at the middle of a visit.
        covariance_rows: Which prior each visit starts from, shape (n,).
        lines_of_sight: In RIC axes, at the start and the end of each visit, shape (n, 2, 3).
        durations_s: Shape (n,).
        noise_variances_km2: Of one angle, as a distance at the object's range, shape (n,).
        store_posterior: Whether to overwrite `covariances` with what each visit leaves.
    """
    nats = np.zeros(len(covariance_rows))
    covariance = np.empty((_SIZE, _SIZE))
    jacobian = np.empty(_SIZE)  # H
    cross_covariance = np.empty(_SIZE)  # P H^T
    for visit in range(len(covariance_rows)):
        for i in range(_SIZE):
            for j in range(_SIZE):
                covariance[i, j] = covariances[covariance_rows[visit], i, j]
        determinant_ratio = 1.0
        for angle in range(4):
            # An angle measures the position along one of two directions across the line of sight.
            end = angle // 2
            line_of_sight = normalised(triple(lines_of_sight[visit, end], 0))
            not_parallel = (0.0, 0.0, 1.0) if abs(line_of_sight[2]) < 0.9 else (0.0, 1.0, 0.0)
            across = normalised(cross(line_of_sight, not_parallel))
            if angle % 2:
                across = cross(line_of_sight, across)
            for i in range(3):
                jacobian[i] = across[i]
                jacobian[3 + i] = across[i] * durations_s[visit] * (end - 0.5)

            innovation_variance = noise_variances_km2[visit]
            for i in range(_SIZE):
                cross_covariance[i] = 0.0
                for j in range(_SIZE):
                    cross_covariance[i] += covariance[i, j] * jacobian[j]
                innovation_variance += cross_covariance[i] * jacobian[i]
            determinant_ratio *= max(innovation_variance / noise_variances_km2[visit], 1.0)

            for i in range(_SIZE):
                gain = cross_covariance[i] / innovation_variance
                for j in range(_SIZE):
                    covariance[i, j] -= gain * cross_covariance[j]
        nats[visit] = math.log(determinant_ratio) / 2
        if store_posterior:
            for i in range(_SIZE):
                for j in range(_SIZE):
                    covariances[covariance_rows[visit], i, j] = covariance[i, j]
    return nats


def _circular_orbits(element_sets: Sequence[ElementSet]) -> tuple[Array, Array]:
    """Return each set's mean motion in rad/s, and the radius in km of a circular orbit with that mean motion."""
    mean_motion_rad_s = np.array([elements.mean_motion_rev_day for elements in element_sets]) * 2 * np.pi / DAY_S
    return mean_motion_rad_s, (EARTH_GM_KM3_S2 / mean_motion_rad_s**2) ** (1 / 3)


def _is_elliptic(state: Array) -> bool:
    x, y, z, vx, vy, vz = state[:_SIZE].tolist()
    return bool((vx**2 + vy**2 + vz**2) * math.hypot(x, y, z) < _MAX_ENERGY_RATIO * EARTH_GM_KM3_S2)


def _ric_rotations(states: Array) -> Array:
    """Return the matrices, shape (n, 6, 6), that turn both position and velocity from inertial into RIC axes."""
    axes = radial_along_cross_axes(states)
    rotations = np.zeros((len(states), _SIZE, _SIZE))
    rotations[:, _POSITION, _POSITION] = axes
    rotations[:, _VELOCITY, _VELOCITY] = axes
    return rotations


def _propagate_kepler(states: Array, elapsed_s: Array) -> Array:
    """Propagate elliptic two-body orbits by Lagrange's f and g, in terms of the change of eccentric anomaly.

    Skyfield documents its Kepler propagator for one state at a time, whereas a plan needs thousands in a batch.
    """
    position_km = states[..., _POSITION]
    velocity_km_s = states[..., _VELOCITY]
    radius_km = length(position_km)
    semi_major_axis_km = 1 / (2 / radius_km - dot(velocity_km_s, velocity_km_s) / EARTH_GM_KM3_S2)  # vis-viva
    mean_motion_rad_s = np.sqrt(EARTH_GM_KM3_S2 / semi_major_axis_km**3)
    e_cos_anomaly = 1 - radius_km / semi_major_axis_km
    e_sin_anomaly = dot(position_km, velocity_km_s) / (mean_motion_rad_s * semi_major_axis_km**2)

    # Kepler's equation for the change dE from E0: n t = dE - e cos(E0) sin(dE) + e sin(E0) (1 - cos(dE)).
    mean_change_rad = mean_motion_rad_s * elapsed_s
    change_rad = mean_change_rad - e_sin_anomaly
    for _ in range(_MAX_KEPLER_ITERATIONS):
        sine = np.sin(change_rad)
        cosine = np.cos(change_rad)
        radius_ratio = 1 - e_cos_anomaly * cosine + e_sin_anomaly * sine  # r / a, and the residual's derivative
        residual_rad = change_rad - e_cos_anomaly * sine + e_sin_anomaly * (1 - cosine) - mean_change_rad
        if np.abs(residual_rad).max() < _KEPLER_TOLERANCE_RAD:
            break
        change_rad = change_rad - np.clip(residual_rad / radius_ratio, -_MAX_KEPLER_STEP_RAD, _MAX_KEPLER_STEP_RAD)

    f = 1 - semi_major_axis_km / radius_km * (1 - cosine)
    g = elapsed_s + (sine - change_rad) / mean_motion_rad_s
    f_rate = -mean_motion_rad_s * semi_major_axis_km * sine / (radius_ratio * radius_km)
    g_rate = 1 - (1 - cosine) / radius_ratio
    new_position_km = f[..., None] * position_km + g[..., None] * velocity_km_s
    new_velocity_km_s = f_rate[..., None] * position_km + g_rate[..., None] * velocity_km_s
    return np.concatenate([new_position_km, new_velocity_km_s], axis=-1)
