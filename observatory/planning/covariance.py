"""How the doubt about an orbit grows between visits, and shrinks at one: quick enough for thousands of objects.

A covariance here is in the orbit's own radial, along-track and cross-track axes. So a Kepler orbit can carry it,
though the true one turns away from that by degrees in a day.
"""

import math
from collections.abc import Sequence

import numpy as np

from estimator.orbit.assumptions import Assumptions
from observatory.planning.knowledge import KnownOrbit
from pipeline.associate.identify import element_sigmas_km
from skymodel.arrays import Array, dot, kernel, length
from skymodel.constants import DAY_S, EARTH_GM_KM3_S2
from skymodel.dynamics.orbit import radial_along_cross_axes
from skymodel.elements.element_set import ElementSet
from skymodel.triples import cross, normalised, triple

_NUDGES = np.array([1e-3] * 3 + [1e-6] * 3)
_DRAG_DOUBT = 0.3
_SUNLIGHT_DOUBT_KM_S2 = 1e-11


def first_covariances(objects: Sequence[tuple[ElementSet, KnownOrbit | None]], tai_s: Array) -> tuple[Array, Array]:
    """A Kepler state and its covariance for each object at its time: the filter's, or what elements are good for."""
    states = np.zeros((len(objects), 6))
    covariances = np.zeros((len(objects), 6, 6))
    turns_rad_s = np.array([elements.mean_motion_rev_day for elements, _ in objects]) * 2 * np.pi / DAY_S
    states[:, 0] = (EARTH_GM_KM3_S2 / turns_rad_s**2) ** (1 / 3)
    states[:, 4] = states[:, 0] * turns_rad_s
    along_km, across_km = np.array(
        [element_sigmas_km(e, t) for (e, _), t in zip(objects, tai_s.tolist(), strict=True)]
    ).T
    # An error of phase turns the velocity with it.
    phase = np.outer(along_km, [0, 1, 0, 0, 0, 0]) - np.outer(along_km * turns_rad_s, [0, 0, 0, 1, 0, 0])
    scatter = np.outer(across_km, [1, 1, 1, 0, 0, 0]) + np.outer(across_km * turns_rad_s, [0, 0, 0, 1, 1, 1])
    covariances += phase[:, :, None] * phase[:, None, :] + scatter[:, :, None] ** 2 * np.eye(6)
    if known := [(row, orbit) for row, (_, orbit) in enumerate(objects) if orbit and _is_closed(orbit.state)]:
        rows = np.array([row for row, _ in known])
        own = np.array([orbit.state[:6] for _, orbit in known])
        axes = _both_axes(own)
        moved, grown = carried(
            own,
            axes @ np.array([orbit.covariance for _, orbit in known]) @ axes.swapaxes(1, 2),
            tai_s[rows] - [orbit.tai_s for _, orbit in known],
            [objects[row][0] for row in rows],
        )
        # An old filter may know less than fresh elements do.
        is_better = position_sigmas_km(grown) < position_sigmas_km(covariances[rows])
        states[rows[is_better]], covariances[rows[is_better]] = moved[is_better], grown[is_better]
    return states, covariances


def position_sigmas_km(covariances: Array) -> Array:
    return np.asarray(np.sqrt(np.trace(covariances[..., :3, :3], axis1=-2, axis2=-1)))


def carried(
    states: Array, covariances: Array, elapsed_s: Array, element_sets: Sequence[ElementSet]
) -> tuple[Array, Array]:
    """With the forces that the orbit filter leaves out, and doubt about drag and sunlight, but with no burn."""
    nudged = states[:, None] + np.concatenate(
        [np.zeros((len(states), 1, 6)), _both_axes(states) * _NUDGES[:, None]], axis=1
    )
    moved = _kepler(nudged, elapsed_s[:, None])
    slopes = _both_axes(moved[:, 0]) @ ((moved[:, 1:] - moved[:, :1]) / _NUDGES[:, None]).swapaxes(1, 2)
    grown = slopes @ covariances @ slopes.swapaxes(1, 2)
    span_s = np.abs(elapsed_s)
    turns_rad_s = np.array([elements.mean_motion_rev_day for elements in element_sets]) * 2 * np.pi / DAY_S
    radius_km = (EARTH_GM_KM3_S2 / turns_rad_s**2) ** (1 / 3)
    round_orbits = np.column_stack([np.outer(radius_km, [1, 0, 0]), np.outer(radius_km, [0, 1, 0, 0, 0, 0, 0])])
    densities_km2_s3 = Assumptions().process_noise(round_orbits, np.ones(len(states)))[:, [3, 4, 5], [3, 4, 5]]
    swing_s2 = np.minimum(span_s**2 / 3, 1 / turns_rad_s**2)[:, None]
    grown[:, [0, 1, 2], [0, 1, 2]] += densities_km2_s3 * span_s[:, None] * swing_s2
    grown[:, [3, 4, 5], [3, 4, 5]] += densities_km2_s3 * span_s[:, None]
    drag_rad_s2 = np.array([abs(elements.mean_motion_dot_rev_day2) for elements in element_sets]) * 2 * np.pi / DAY_S**2
    lag_km2 = 3 * densities_km2_s3[:, 1] * span_s**3 + (_DRAG_DOUBT * drag_rad_s2 * radius_km * span_s**2) ** 2
    lag_km2 += (3 * _SUNLIGHT_DOUBT_KM_S2 * span_s * np.sqrt(swing_s2[:, 0])) ** 2
    phase = np.outer(np.ones(len(states)), [0, 1, 0, 0, 0, 0]) - np.outer(turns_rad_s, [0, 0, 0, 1, 0, 0])
    return moved[:, 0], grown + lag_km2[:, None, None] * phase[:, :, None] * phase[:, None, :]


@kernel
def measure(
    covariances: Array, owners: Array, sights: Array, durations_s: Array, noises_km2: Array, keeps: bool
) -> Array:
    """The nats that two angles at each end of a visit give; with `keeps`, the covariances are left as after it."""
    nats = np.zeros(len(owners))
    own = np.empty((6, 6))
    row = np.empty(6)
    shared = np.empty(6)
    for visit in range(len(owners)):
        for i in range(6):
            for j in range(6):
                own[i, j] = covariances[owners[visit], i, j]
        narrowing = 1.0
        for angle in range(4):
            sight = normalised(triple(sights[visit, angle // 2], 0))
            across = normalised(cross(sight, (0.0, 0.0, 1.0) if abs(sight[2]) < 0.9 else (0.0, 1.0, 0.0)))
            across = cross(sight, across) if angle % 2 else across
            for i in range(3):
                row[i], row[3 + i] = across[i], across[i] * durations_s[visit] * (angle // 2 - 0.5)
            variance = noises_km2[visit]
            for i in range(6):
                shared[i] = 0.0
                for j in range(6):
                    shared[i] += own[i, j] * row[j]
                variance += shared[i] * row[i]
            narrowing *= max(variance / noises_km2[visit], 1.0)
            for i in range(6):
                gain = shared[i] / variance
                for j in range(6):
                    own[i, j] -= gain * shared[j]
        nats[visit] = math.log(narrowing) / 2
        for i in range(6 * keeps):
            for j in range(6):
                covariances[owners[visit], i, j] = own[i, j]
    return nats


def _is_closed(state: Array) -> bool:
    x, y, z, vx, vy, vz = state[:6].tolist()
    return bool((vx**2 + vy**2 + vz**2) * math.hypot(x, y, z) < 1.99 * EARTH_GM_KM3_S2)


def _both_axes(states: Array) -> Array:
    axes = np.zeros((len(states), 6, 6))
    axes[:, :3, :3] = axes[:, 3:, 3:] = radial_along_cross_axes(states)
    return axes


def _kepler(states: Array, elapsed_s: Array) -> Array:
    """By Lagrange's coefficients in the change of eccentric anomaly."""
    position_km = states[..., :3]
    velocity_km_s = states[..., 3:]
    radius_km = length(states[..., :3])
    axis_km = 1 / (2 / radius_km - dot(velocity_km_s, velocity_km_s) / EARTH_GM_KM3_S2)
    turn_rad_s = np.sqrt(EARTH_GM_KM3_S2 / axis_km**3)
    cosine_part = 1 - radius_km / axis_km
    sine_part = dot(position_km, velocity_km_s) / (turn_rad_s * axis_km**2)
    mean_rad = turn_rad_s * elapsed_s
    anomaly_rad = mean_rad - sine_part
    for _ in range(30):
        sine = np.sin(anomaly_rad)
        cosine = np.cos(anomaly_rad)
        nearness = 1 - cosine_part * cosine + sine_part * sine
        miss_rad = anomaly_rad - cosine_part * sine + sine_part * (1 - cosine) - mean_rad
        if np.abs(miss_rad).max() < 1e-12:
            break
        anomaly_rad = anomaly_rad - np.clip(miss_rad / nearness, -0.5, 0.5)
    f = 1 - axis_km / radius_km * (1 - cosine)
    g = elapsed_s + (sine - anomaly_rad) / turn_rad_s
    f_rate = -turn_rad_s * axis_km * sine / (nearness * radius_km)
    g_rate = 1 - (1 - cosine) / nearness
    pairs = ((f, g), (f_rate, g_rate))
    return np.concatenate([a[..., None] * position_km + b[..., None] * velocity_km_s for a, b in pairs], axis=-1)
