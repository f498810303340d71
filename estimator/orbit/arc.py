"""A stretch of orbit with its angles, solved as a whole by an iterated Kalman smoother.

The orbit is held as a state at each of many nodes, so a poor start or a burn bends only the legs near it. After
the filter's own state comes each site's clock offset, and then any further channels of shared error.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from estimator.filters.smoother import LinearSystem, smooth
from estimator.observations.channels import Channels
from estimator.observations.observation import Observation, angle_misses_arcsec, sky_rates_arcsec_s
from estimator.orbit.a_priori import APrioriState
from estimator.orbit.assumptions import MOTION, STATE_SIZE, Assumptions, leg_s, shared_error_kept, shared_error_states
from skymodel.arrays import Array, length, rotate
from skymodel.constants import EARTH_FLATTENING, EARTH_RADIUS_KM
from skymodel.dynamics.orbit import propagate_states
from skymodel.dynamics.trajectory import Trajectory
from skymodel.elements.propagation import Propagator
from skymodel.errors import PropagationError

_NODE_SPACING_RAD = 0.15
_MOST_EMPTY_NODES = 3000
_NUDGES = np.array([1e-2] * 3 + [1e-5] * 3 + [1e-2, 1e-3])
_STAR = np.vstack([np.zeros(8), np.diag(_NUDGES), -np.diag(_NUDGES)])
_MOST_ITERATIONS = 25
_MOST_STEPS_UNDERGROUND = 5
_POLAR_RADIUS_KM = EARTH_RADIUS_KM * (1 - EARTH_FLATTENING)
_NO_FIT = "no orbit fits these angles; check the site, the times and the elements, or fit fewer days of them"
_SETTLED_SHARE = 1e-5  # of the range: the error of linearising is then a hundred times smaller than a milliarcsecond
_TRUSTED_SHARE = 0.1
EXACT_CLOCK = (0.0, 1e-6)


@dataclass(frozen=True)
class Kick:
    """Room for a burn just before a node: the covariance that it adds to position and velocity."""

    tai_s: float
    covariance: Array


@dataclass(frozen=True)
class FitHypothesis:
    """One account of an arc: how rough the forces are, how far off the first guess is, and where it may burn."""

    roughness: float = 1.0
    in_plane: float = 1.0
    across_plane: float = 1.0
    kicks: tuple[Kick, ...] = ()

    def but(self, name: str, level: Any) -> "FitHypothesis":
        return replace(self, **{name: level})


class Arc:
    """`clocks_s` gives each site's offset and its deviation, in the order of `sites`: how late its times are."""

    def __init__(
        self,
        observations: Sequence[Observation],
        guess: APrioriState,
        path: Propagator | Trajectory,
        assumptions: Assumptions,
    ) -> None:
        self.observations = observations
        self.guess = guess
        self.assumptions = assumptions
        self.sites = list(dict.fromkeys(observation.measurement.site for observation in observations))
        self.clocks_s = np.array([EXACT_CLOCK] * len(self.sites))
        self.sigmas_arcsec = np.ones(len(observations))
        self.is_used = np.ones(len(observations), bool)
        self._site_of = np.array([self.sites.index(observation.measurement.site) for observation in observations])
        self.clock_states = slice(STATE_SIZE, STATE_SIZE + len(self.sites))
        self.channels = Channels()
        taken = [self.channels.take(observation.measurement.site, observation.tai_s) for observation in observations]
        self._channel_of, self._is_new = (np.array(column) for column in zip(*taken, strict=True))
        self._geometry = np.array([observation.geometry for observation in observations])
        seen_tai_s = np.array([observation.tai_s for observation in observations])
        spacing_s = max(leg_s(guess.state, _NODE_SPACING_RAD), (seen_tai_s[-1] - guess.tai_s) / _MOST_EMPTY_NODES)
        self.tai_s = np.concatenate([seen_tai_s, np.arange(guess.tai_s, seen_tai_s[-1], spacing_s)])
        self.states = np.tile(guess.state[MOTION], (len(self.tai_s), 1))
        self.states[:, :6] = np.hstack(path.state_gcrs(self.tai_s))
        self.node_of = np.arange(len(observations))
        self._sort()

    @property
    def trajectory(self) -> Trajectory:
        return Trajectory(self.tai_s, self.states)

    def add_nodes(self, tai_s: Array) -> None:
        tai_s = np.setdiff1d(tai_s, self.tai_s)
        self.states = np.vstack([self.states, self.trajectory.states_at(tai_s)])
        self.tai_s = np.concatenate([self.tai_s, tai_s])
        self._sort()

    def settle(self, story: FitHypothesis) -> None:
        """Gauss-Newton steps until the states stop moving.

        Angles of another object draw the orbit into the Earth, or keep it leaping; each step of that is dear.
        """
        steps_underground = 0
        for _ in range(_MOST_ITERATIONS):
            try:
                means = smooth(self.system(story)).means
            except np.linalg.LinAlgError:
                raise PropagationError(_NO_FIT) from None
            share = float((length(means[:, :3]) / length(self.states[:, :3])).max())
            steps_underground += length(self.states[:, :3]).min() < _POLAR_RADIUS_KM
            if not np.isfinite(share) or steps_underground > _MOST_STEPS_UNDERGROUND:
                raise PropagationError(_NO_FIT)
            self.states = self.states + means[:, MOTION] * min(1, _TRUSTED_SHARE / max(share, 1e-300))
            self._linearise()
            if share < _SETTLED_SHARE:
                return
        if share > _TRUSTED_SHARE:
            raise PropagationError(_NO_FIT)

    def residuals_arcsec(self, offsets_s: Array) -> Array:
        """Measured less computed, east and north, for these offsets of the sites' clocks."""
        return np.asarray(self._rates_arcsec_s * offsets_s[self._site_of, None] - self.misses_arcsec)

    def system(self, story: FitHypothesis) -> LinearSystem:
        """For departures from the present states."""
        count = len(self.tai_s)
        size = self.clock_states.stop + 2 * len(self.channels) - 2
        elapsed_s = np.diff(self.tai_s, prepend=self.tai_s[0])
        transitions = np.tile(np.eye(size), (count, 1, 1))
        drifts = np.zeros((count, size))
        transitions[1:, MOTION, MOTION], drifts[1:, MOTION] = self._transitions, self._defects
        assumptions = replace(self.assumptions, roughness=self.assumptions.roughness * story.roughness)
        noises = np.zeros((count, size, size))
        noises[:, :STATE_SIZE, :STATE_SIZE] = assumptions.process_noise(self.states, elapsed_s)
        noises[0, :STATE_SIZE, :STATE_SIZE] = self.guess.widened(story.in_plane, story.across_plane).covariance
        noises[0, self.clock_states, self.clock_states] = np.diag(self.clocks_s[:, 1] ** 2)
        drifts[0, MOTION], drifts[0, self.clock_states] = self.guess.state[MOTION] - self.states[0], self.clocks_s[:, 0]
        for kick in story.kicks:
            noises[np.searchsorted(self.tai_s, kick.tai_s), :6, :6] += kick.covariance
        slopes = np.zeros((count, 2, size))
        values = np.zeros((count, 2))
        is_seen = np.zeros(count, bool)
        slopes[self.node_of, :, MOTION] = self._slopes
        for channel in range(len(self.channels)):
            # Carried on through the nodes between angles, and dropped where the channel passes to another site.
            own = self._channel_of == channel
            shared = shared_error_states(channel, self.clock_states.stop)
            kept = shared_error_kept(elapsed_s)[:, None, None]
            kept[self.node_of[own & self._is_new]] = kept[0] = 0
            transitions[:, shared, shared] *= kept
            noises[:, shared, shared] = (1 - kept**2) * np.eye(2)
            shared_arcsec = assumptions.shared_error * self.sigmas_arcsec[own, None, None]
            slopes[self.node_of[own], :, shared] = shared_arcsec * np.eye(2)
        slopes[self.node_of, :, STATE_SIZE + self._site_of] = -self._rates_arcsec_s
        noise = assumptions.angle_noise_arcsec2(self.sigmas_arcsec, self._rates_arcsec_s)
        whiten = np.linalg.inv(np.linalg.cholesky(noise))
        slopes[self.node_of], values[self.node_of] = whiten @ slopes[self.node_of], -rotate(whiten, self.misses_arcsec)
        is_seen[self.node_of] = self.is_used
        return LinearSystem(transitions, drifts, noises, slopes, values, is_seen)

    def _sort(self) -> None:
        order = np.argsort(self.tai_s, kind="stable")
        self.tai_s, self.states, self.node_of = self.tai_s[order], self.states[order], np.argsort(order)[self.node_of]
        self._linearise()

    def _linearise(self) -> None:
        points = self.states[:, None] + _STAR
        moved = propagate_states(points[:-1], self.tai_s[:-1, None], self.tai_s[1:, None])
        self._transitions, self._defects = _slopes(moved), moved[:, 0] - self.states[1:]
        misses_arcsec = angle_misses_arcsec(points[self.node_of], self._geometry)
        self._slopes = _slopes(misses_arcsec)
        self.misses_arcsec = misses_arcsec[:, 0]
        self._rates_arcsec_s = sky_rates_arcsec_s(self.states[self.node_of], self._geometry)


def _slopes(values: Array) -> Array:
    return np.asarray((values[:, 1:9] - values[:, 9:]).swapaxes(1, 2) / (2 * _NUDGES))
