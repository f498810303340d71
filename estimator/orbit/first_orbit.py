"""An orbit for an object with no elements, from its angles alone.

One track gives a direction and its rate. Every range and range rate that makes those an Earth orbit is tried
(the admissible region of Milani et al. 2004), and the other tracks, nearest first, choose among them.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from estimator.filters.least_squares import Descent, descend
from estimator.observations.observation import (
    DEFAULT_SIGMA_ARCSEC,
    SITE,
    SITE_VELOCITY,
    TOWARD,
    Observation,
    angle_misses_arcsec,
)
from estimator.orbit.a_priori import APrioriState
from estimator.orbit.screening import tracks_of
from skymodel.arrays import Array, dot, length, unit
from skymodel.constants import EARTH_GM_KM3_S2, EARTH_RADIUS_KM
from skymodel.dynamics.orbit import eccentricity_vector, perigee_km, propagate_states
from skymodel.dynamics.trajectory import Trajectory
from skymodel.errors import PropagationError

_RANGES_KM = np.geomspace(150, 400_000, 400)
_CLIMBS = np.array([0.0, 0.01, -0.01, 0.05, -0.05, 0.15, -0.15, 0.4, -0.4, 0.65, -0.65])  # sines of the flight path
_NUDGES = np.array([1e-4] * 3 + [1e-7] * 3)
_POINTS_PER_TRACK = 8
_MOST_TRACKS = 6
_STARTS = 48
_SURVIVORS = 6
_USUAL_ECCENTRICITY = 0.01
_ECCENTRICITY_SIGMA = 0.05
_LOWEST_PERIGEE_KM = EARTH_RADIUS_KM + 80
_SLACK_ARCSEC_S = 2e-4  # for each second from the first track: forces left out must not decide the search
_VAGUE = 0.1  # of the distance and of the speed


def first_orbit(observations: Sequence[Observation]) -> tuple[APrioriState, Trajectory]:
    """A guess at the first look's time, and the path through all of them."""
    tracks = [[observations[index] for index in track] for track in tracks_of(observations)]
    anchor = max(tracks, key=lambda track: (track[-1].tai_s - track[0].tai_s) * len(track) ** 0.5)
    if len(observations) < 3 or anchor[-1].tai_s == anchor[0].tai_s:
        raise PropagationError("without elements an orbit takes three angles, two of them within ten minutes")
    epoch_tai_s, candidates = _admissible_states(anchor)
    tracks.sort(key=lambda track: -1 if track is anchor else abs(track[0].tai_s - epoch_tai_s))
    rng = np.random.default_rng(0)
    chosen = list[Observation]()
    for number, track in enumerate(tracks[:_MOST_TRACKS]):
        chosen += [track[index] for index in np.unique(np.linspace(0, len(track) - 1, _POINTS_PER_TRACK).astype(int))]
        residuals = partial(_residuals, observations=chosen, epoch_tai_s=epoch_tai_s)
        costs = np.nan_to_num((residuals(candidates[:, None]) ** 2).sum(axis=(1, 2)), nan=np.inf)
        scouted = descend(residuals, candidates[np.argsort(costs)[: _STARTS if number < 3 else 2]], _NUDGES, 6)
        found = descend(residuals, scouted.best(_SURVIVORS).parameters, _NUDGES, 40).best(_SURVIVORS)
        if not np.isfinite(found.costs[0]):
            raise PropagationError("no Earth orbit fits these angles; check the site and the times")
        # While one track is all there is, the range is wide open, and the whole region stays in play.
        candidates = np.vstack([_around(found, rng), *([] if number else [candidates[costs < costs.min() + 100]])])
    path = Trajectory(np.array([epoch_tai_s]), found.parameters[:1]).reaching(
        observations[0].tai_s, observations[-1].tai_s
    )
    start = path.states_at(observations[0].tai_s)
    return replace(APrioriState.of(observations[0].tai_s, start, _vague_covariance(start)), is_vague=True), path


def _admissible_states(track: list[Observation]) -> tuple[float, Array]:
    middle = track[len(track) // 2]
    elapsed_s = np.array([observation.tai_s - middle.tai_s for observation in track])
    towards = np.array([observation.geometry[TOWARD] for observation in track])
    # A cubic follows a third of a radian of sky well enough for a start.
    offsets = length(towards - middle.geometry[TOWARD])
    near = offsets <= max(0.3, np.sort(offsets)[min(3, len(track) - 1)])
    degree = min(len(set(elapsed_s[near])) - 1, 3 if offsets.max() > 0.1 else 1)
    toward, turning = np.polynomial.polynomial.polyfit(elapsed_s[near], towards[near], max(degree, 1))[:2]
    toward = unit(toward)
    positions_km = middle.geometry[SITE] + _RANGES_KM[:, None] * toward
    across_km_s = middle.geometry[SITE_VELOCITY] + _RANGES_KM[:, None] * turning
    up = unit(positions_km)
    circular_km_s = np.sqrt(EARTH_GM_KM3_S2 / length(positions_km))
    receding_km_s = (_CLIMBS[:, None] * circular_km_s - dot(across_km_s, up)) / (up @ toward)
    states = np.concatenate(np.broadcast_arrays(positions_km, across_km_s + receding_km_s[..., None] * toward), axis=-1)
    states = states.reshape(-1, 6)
    is_orbit = (length(eccentricity_vector(states)) < 1) & (perigee_km(states) > 0.9 * EARTH_RADIUS_KM)
    if not is_orbit.any():
        raise PropagationError("no Earth orbit moves as these angles do; check the site and the times")
    return middle.tai_s, states[is_orbit]


def _residuals(states: Array, observations: list[Observation], epoch_tai_s: float) -> Array:
    """The angles, softened so that a wild one cannot steer, and a leaning toward round orbits that stay up."""
    parts = []
    for side in (True, False):
        moved = states
        tai_s = epoch_tai_s
        own = [observation for observation in observations if (observation.tai_s >= epoch_tai_s) == side]
        for observation in sorted(own, key=lambda observation: abs(observation.tai_s - epoch_tai_s)):
            moved = propagate_states(moved, tai_s, observation.tai_s)
            tai_s = observation.tai_s
            sigma_arcsec = observation.measurement.sigma_arcsec or DEFAULT_SIGMA_ARCSEC
            slack_arcsec = np.hypot(sigma_arcsec, _SLACK_ARCSEC_S * (tai_s - epoch_tai_s))
            misses = angle_misses_arcsec(moved, observation.geometry) / slack_arcsec
            parts.append(misses / (1 + dot(misses, misses)[..., None] / 25) ** 0.25)
    shape = eccentricity_vector(states) / _USUAL_ECCENTRICITY
    size2 = dot(shape, shape)[..., None] + 1e-12
    sunk = np.maximum(_LOWEST_PERIGEE_KM - perigee_km(states), 0) / 20
    unbound = np.maximum(length(eccentricity_vector(states)) - 0.99, 0) * 1000
    return np.concatenate([*parts, shape * np.sqrt(2 * np.log1p(size2) / size2), np.stack([sunk, unbound], -1)], -1)


def _around(found: Descent, rng: np.random.Generator) -> Array:
    """The survivors, and draws from twice the spread of the best."""
    scales = np.sqrt(np.diag(found.curvatures[0]))
    values, axes = np.linalg.eigh(found.curvatures[0] / np.outer(scales, scales))
    draws = 2 * rng.normal(size=(8 * _STARTS, 6)) / np.sqrt(np.maximum(values, 1e-15)) @ axes.T / scales
    return np.vstack([found.parameters, found.parameters[0] + draws])


def _vague_covariance(state: Array) -> Array:
    """It says little but that the eccentricity is near the one found, which is all that holds a short track."""
    covariance = np.diag(np.repeat(_VAGUE * length(state.reshape(2, 3)), 3) ** 2)
    shape = eccentricity_vector(state)
    slopes = ((eccentricity_vector(state + np.diag(_NUDGES)) - shape) / _NUDGES[:, None]).T
    before_it_grazes = 1 - _LOWEST_PERIGEE_KM / float(length(state[:3]))
    sigma = max(float(length(shape)), min(_ECCENTRICITY_SIGMA, before_it_grazes / 3), 1e-3)
    return np.asarray(np.linalg.inv(np.linalg.inv(covariance) + slopes.T @ slopes / sigma**2))
