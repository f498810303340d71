"""Initial orbit determination: an orbit for an object with no elements, from its angles alone.

One track gives a direction and its rate, which is called an attributable. Every range and range rate that makes those
an Earth orbit is tried (the admissible region of Milani et al. 2004), and the other tracks, nearest in time first,
choose among them by least squares.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from estimator.filters.least_squares import LeastSquaresSolutions, levenberg_marquardt
from estimator.observations.observation import (
    DEFAULT_SIGMA_ARCSEC,
    LINE_OF_SIGHT,
    SITE,
    SITE_VELOCITY,
    Observation,
    angle_residuals_arcsec,
)
from estimator.orbit.a_priori import APrioriState
from estimator.orbit.screening import tracks_of
from estimator.orbit.state import POSITION
from skymodel.arrays import Array, dot, length, unit
from skymodel.constants import EARTH_GM_KM3_S2, EARTH_RADIUS_KM
from skymodel.dynamics.orbit import eccentricity_vector, perigee_km, propagate_states
from skymodel.dynamics.trajectory import Trajectory
from skymodel.errors import PropagationError

# The grid over the admissible region. Ranges go from the lowest orbits to the Moon, 2 % apart. Range rates are set by
# the sine of the flight-path angle, most finely near zero, where round orbits lie.
_RANGES_KM = np.geomspace(150, 400_000, 400)
_FLIGHT_PATH_SINES = np.array([0.0, 0.01, -0.01, 0.05, -0.05, 0.15, -0.15, 0.4, -0.4, 0.65, -0.65])
_MIN_GRID_PERIGEE_KM = 0.9 * EARTH_RADIUS_KM  # generous, since the grid is coarse
# A cubic follows a third of a radian of sky well enough for a start, and a line follows a tenth.
_CUBIC_SPAN_RAD = 0.3
_LINEAR_SPAN_RAD = 0.1

# The search's effort, which trades time against the risk of a false minimum. Many starts take a few steps each, and the
# best go on to converge. After the first tracks the orbit is no longer ambiguous, and few starts are needed.
_MAX_TRACKS = 6
_POINTS_PER_TRACK = 8
_AMBIGUOUS_TRACKS = 3
_STARTS = 48
_LATER_STARTS = 2
_FIRST_ITERATIONS = 6
_SURVIVORS = 6
_FINAL_ITERATIONS = 40
_DRAWS = 8 * _STARTS
_PLAUSIBLE_CHI_SQUARE = 100  # above the best, for a grid point to stay in play after the first track
_DIFFERENCE_STEPS = np.array([1e-4] * 3 + [1e-7] * 3)  # in position (km) and velocity (km/s)

# The cost.
_ERROR_GROWTH_ARCSEC_S = 2e-4  # for each second from the first track: forces left out must not decide the search
_ROBUST_SIGMAS = 5  # beyond this, a residual's cost grows only linearly
_TYPICAL_ECCENTRICITY = 0.01  # the scale of a heavy-tailed prior: most orbits are nearly round, but not all
_MIN_PERIGEE_KM = EARTH_RADIUS_KM + 80  # nothing stays in orbit below this
_PERIGEE_SIGMA_KM = 20  # how soft that bound is
_MAX_ECCENTRICITY = 0.99  # keeps the orbit bound
_ECCENTRICITY_STIFFNESS = 1000  # the reciprocal of how soft that bound is

# The a priori covariance that is handed on, which must not outweigh the angles that it came from.
_DIFFUSE_FRACTION = 0.1  # of the distance and of the speed
_ECCENTRICITY_SIGMA = 0.05
_MIN_ECCENTRICITY_SIGMA = 1e-3


def initial_orbit(observations: Sequence[Observation]) -> tuple[APrioriState, Trajectory]:
    """Find an orbit from angles alone, as a start for `fit_orbit`.

    Args:
        observations: One object's angles, in time order. It takes three, two of them in one track.

    Returns:
        A diffuse a priori state at the time of the first observation, and a reference orbit that spans them all.

    Raises:
        PropagationError: If there are too few angles, or no Earth orbit fits them.
    """
    tracks = []
    for indices in tracks_of(observations):
        tracks.append([observations[index] for index in indices])
    # The precision of a track's angular rate grows with its duration, and with the root of its number of points.
    best_track = max(tracks, key=lambda track: (track[-1].tai_s - track[0].tai_s) * len(track) ** 0.5)
    if len(observations) < 3 or best_track[-1].tai_s == best_track[0].tai_s:
        raise PropagationError("without elements an orbit takes three angles, two of them within ten minutes")

    epoch_tai_s, candidates = _admissible_states(best_track)
    tracks.sort(key=lambda track: -1 if track is best_track else abs(track[0].tai_s - epoch_tai_s))
    state = _search(tracks[:_MAX_TRACKS], epoch_tai_s, candidates)

    first_tai_s = observations[0].tai_s
    reference = Trajectory(np.array([epoch_tai_s]), state[None]).reaching(first_tai_s, observations[-1].tai_s)
    first_state = reference.states_at(first_tai_s)
    a_priori = APrioriState.of(first_tai_s, first_state, _diffuse_covariance(first_state))
    return replace(a_priori, is_diffuse=True), reference


def _search(tracks: list[list[Observation]], epoch_tai_s: float, candidates: Array) -> Array:
    """The position and velocity at the epoch that fit best, found by taking in one track after another."""
    rng = np.random.default_rng(0)
    sample: list[Observation] = []
    for number, track in enumerate(tracks):
        evenly_spaced = np.unique(np.linspace(0, len(track) - 1, _POINTS_PER_TRACK).astype(int))
        sample += [track[index] for index in evenly_spaced]
        residuals = partial(_residuals, observations=sample, epoch_tai_s=epoch_tai_s)

        costs = np.nan_to_num((residuals(candidates[:, None]) ** 2).sum(axis=(1, 2)), nan=np.inf)
        start_count = _STARTS if number < _AMBIGUOUS_TRACKS else _LATER_STARTS
        starts = candidates[np.argsort(costs)[:start_count]]
        survivors = levenberg_marquardt(residuals, starts, _DIFFERENCE_STEPS, _FIRST_ITERATIONS).best(_SURVIVORS)
        solutions = levenberg_marquardt(residuals, survivors.parameters, _DIFFERENCE_STEPS, _FINAL_ITERATIONS).best(
            _SURVIVORS
        )
        if not np.isfinite(solutions.costs[0]):
            raise PropagationError("no Earth orbit fits these angles; check the site and the times")

        next_candidates = [solutions.parameters, _draws_around_best(solutions, rng)]
        if number == 0:
            # While one track is all there is, the range is wide open, and the whole region stays in play.
            next_candidates.append(candidates[costs < costs.min() + _PLAUSIBLE_CHI_SQUARE])
        candidates = np.vstack(next_candidates)
    return np.asarray(solutions.parameters[0])


def _attributable(track: list[Observation], middle: Observation) -> tuple[Array, Array]:
    """The line of sight at one observation of a track and its rate of change per second, from a polynomial fit."""
    elapsed_s = np.array([observation.tai_s - middle.tai_s for observation in track])
    directions = np.array([observation.geometry[LINE_OF_SIGHT] for observation in track])
    offsets_rad = length(directions - middle.geometry[LINE_OF_SIGHT])
    fourth_nearest_rad = np.sort(offsets_rad)[min(3, len(track) - 1)]
    is_near = offsets_rad <= max(_CUBIC_SPAN_RAD, fourth_nearest_rad)

    wanted_degree = 3 if offsets_rad.max() > _LINEAR_SPAN_RAD else 1
    degree = max(min(len(set(elapsed_s[is_near])) - 1, wanted_degree), 1)
    direction, rate_per_s = np.polynomial.polynomial.polyfit(elapsed_s[is_near], directions[is_near], degree)[:2]
    return unit(direction), rate_per_s


def _admissible_states(track: list[Observation]) -> tuple[float, Array]:
    """The time of a track's middle, and a grid of the Earth orbits that match it then, shape (candidates, 6)."""
    middle = track[len(track) // 2]
    direction, rate_per_s = _attributable(track, middle)

    # For each range, the position, and the velocity but for its part along the line of sight.
    positions_km = middle.geometry[SITE] + _RANGES_KM[:, None] * direction
    transverse_km_s = middle.geometry[SITE_VELOCITY] + _RANGES_KM[:, None] * rate_per_s

    # For each flight-path angle too, the range rate at which the object climbs by that fraction of the circular speed.
    up = unit(positions_km)
    circular_km_s = np.sqrt(EARTH_GM_KM3_S2 / length(positions_km))
    range_rates_km_s = (_FLIGHT_PATH_SINES[:, None] * circular_km_s - dot(transverse_km_s, up)) / (up @ direction)
    velocities_km_s = transverse_km_s + range_rates_km_s[..., None] * direction
    states = np.concatenate(np.broadcast_arrays(positions_km, velocities_km_s), axis=-1).reshape(-1, 6)

    is_admissible = (length(eccentricity_vector(states)) < 1) & (perigee_km(states) > _MIN_GRID_PERIGEE_KM)
    if not is_admissible.any():
        raise PropagationError("no Earth orbit moves as these angles do; check the site and the times")
    return middle.tai_s, states[is_admissible]


def _residuals(states: Array, observations: list[Observation], epoch_tai_s: float) -> Array:
    """The terms whose squares make the cost, for states at the epoch of shape (starts, points, 6).

    The angles come first, softened so that an outlier cannot steer. Then comes a prior for round orbits that stay up.
    """
    terms = []
    later = [observation for observation in observations if observation.tai_s >= epoch_tai_s]
    earlier = [observation for observation in observations if observation.tai_s < epoch_tai_s]
    for side in (later, earlier):
        propagated = states
        tai_s = epoch_tai_s
        for observation in sorted(side, key=lambda observation: abs(observation.tai_s - epoch_tai_s)):
            propagated = propagate_states(propagated, tai_s, observation.tai_s)
            tai_s = observation.tai_s
            measured_sigma_arcsec = observation.measurement.sigma_arcsec or DEFAULT_SIGMA_ARCSEC
            sigma_arcsec = np.hypot(measured_sigma_arcsec, _ERROR_GROWTH_ARCSEC_S * (tai_s - epoch_tai_s))
            errors = angle_residuals_arcsec(propagated, observation.geometry) / sigma_arcsec
            terms.append(errors / (1 + dot(errors, errors)[..., None] / _ROBUST_SIGMAS**2) ** 0.25)

    # The squares of these three sum to 2 log(1 + (e / typical)^2).
    eccentricity = eccentricity_vector(states)
    scaled = eccentricity / _TYPICAL_ECCENTRICITY
    scaled_squared = dot(scaled, scaled)[..., None] + 1e-12
    terms.append(scaled * np.sqrt(2 * np.log1p(scaled_squared) / scaled_squared))

    too_low = np.maximum(_MIN_PERIGEE_KM - perigee_km(states), 0) / _PERIGEE_SIGMA_KM
    unbound = np.maximum(length(eccentricity) - _MAX_ECCENTRICITY, 0) * _ECCENTRICITY_STIFFNESS
    terms.append(np.stack([too_low, unbound], -1))
    return np.concatenate(terms, -1)


def _draws_around_best(solutions: LeastSquaresSolutions, rng: np.random.Generator) -> Array:
    """Random states about the best solution, with twice its standard deviations."""
    information = solutions.curvatures[0]
    scales = np.sqrt(np.diag(information))
    eigenvalues, axes = np.linalg.eigh(information / np.outer(scales, scales))
    offsets = 2 * rng.normal(size=(_DRAWS, 6)) / np.sqrt(np.maximum(eigenvalues, 1e-15)) @ axes.T / scales
    return np.asarray(solutions.parameters[0] + offsets)


def _diffuse_covariance(state: Array) -> Array:
    """A covariance that says little but that the eccentricity is near the one found, shape (6, 6).

    That is all that holds the range of a single short track.
    """
    distance_and_speed = length(state.reshape(2, 3))
    covariance = np.diag(np.repeat(_DIFFUSE_FRACTION * distance_and_speed, 3) ** 2)

    # The eccentricity vector is added as a measurement. Three sigmas of it must not bring a low orbit into the air.
    eccentricity = eccentricity_vector(state)
    differences = eccentricity_vector(state + np.diag(_DIFFERENCE_STEPS)) - eccentricity
    jacobian = (differences / _DIFFERENCE_STEPS[:, None]).T
    grazing_eccentricity = 1 - _MIN_PERIGEE_KM / float(length(state[POSITION]))
    allowed_sigma = min(_ECCENTRICITY_SIGMA, grazing_eccentricity / 3)
    sigma = max(float(length(eccentricity)), allowed_sigma, _MIN_ECCENTRICITY_SIGMA)
    return np.asarray(np.linalg.inv(np.linalg.inv(covariance) + jacobian.T @ jacobian / sigma**2))
