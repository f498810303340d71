"""Orbits refined one pair of angles at a time: the model behind the batched filter."""

from copy import deepcopy

import numpy as np

from estimator.filters.unscented import Evidence, Filters, Outliers, Rule
from estimator.observations.channels import Channels
from estimator.observations.observation import (
    DEFAULT_SIGMA_ARCSEC,
    Observation,
    angle_misses_arcsec,
    sky_rates_arcsec_s,
)
from estimator.orbit.a_priori import APrioriState
from estimator.orbit.assumptions import (
    SHARED_ERROR,
    STATE_SIZE,
    Assumptions,
    leg_s,
    shared_error_kept,
    shared_error_states,
    true_covariance,
)
from skymodel.arrays import Array
from skymodel.dynamics.orbit import propagate_states

ITERATED = Rule(iterations=4)
# which is that angle on an orbit that skims the ground
_LEG_RAD = 0.3
_SHORTEST_LEG_S = 240.0
_OUTLIERS = Outliers(share=0.01, scale=100.0)


class OrbitFilter:
    """One filter, or as many as `filters` is given."""

    def __init__(
        self, guess: APrioriState, assumptions: Assumptions, rule: Rule = ITERATED, channels: Channels | None = None
    ) -> None:
        self.filters = Filters(guess.state[None].copy(), guess.covariance[None].copy(), rule)
        self.tai_s = guess.tai_s
        self._assumptions = assumptions
        self._channels = deepcopy(channels) if channels else Channels()

    @property
    def covariance_gcrs(self) -> Array:
        """Of the first filter's position and velocity."""
        return true_covariance(self.filters.means[0], self.filters.covariances[0])

    def coast(self, tai_s: float) -> None:
        """Process noise enters in short legs, so that the orbit's own dynamics carry it on."""
        if abs(tai_s - self.tai_s) < _SHORTEST_LEG_S:
            self._leg(tai_s)
            return
        legs = int(abs(tai_s - self.tai_s) / leg_s(self.filters.means[0], _LEG_RAD)) + 1
        for end_tai_s in np.linspace(self.tai_s, tai_s, legs + 1)[1:].tolist():
            self._leg(end_tai_s)

    def update(self, observation: Observation, sigma_arcsec: float | None = None) -> Evidence:
        """The innovations are in arcseconds, east and north."""
        self.coast(observation.tai_s)
        shared = self._shared_error_of(observation)
        sigma = np.array(sigma_arcsec or observation.measurement.sigma_arcsec or DEFAULT_SIGMA_ARCSEC)
        noise = self._assumptions.angle_noise_arcsec2(
            sigma, sky_rates_arcsec_s(self.filters.means[0], observation.geometry)
        )
        shared_arcsec = self._assumptions.shared_error * sigma

        def miss(states: Array) -> Array:
            return np.asarray(angle_misses_arcsec(states, observation.geometry) + shared_arcsec * states[..., shared])

        return self.filters.correct(miss, noise, _OUTLIERS)

    def _shared_error_of(self, observation: Observation) -> slice:
        channel, is_new = self._channels.take(observation.measurement.site, observation.tai_s)
        shared = shared_error_states(channel, STATE_SIZE)
        filters = self.filters
        if (added := shared.stop - filters.means.shape[1]) > 0:
            filters.means = np.pad(filters.means, [(0, 0), (0, added)])
            filters.covariances = np.pad(filters.covariances, [(0, 0), (0, added), (0, added)])
        if is_new or added > 0:
            filters.means[:, shared] = filters.covariances[:, shared] = filters.covariances[:, :, shared] = 0
            filters.covariances[:, shared, shared] = np.eye(2)
        return shared

    def _leg(self, end_tai_s: float) -> None:
        kept = shared_error_kept(end_tai_s - self.tai_s)
        noise = np.zeros_like(self.filters.covariances)
        shared = slice(SHARED_ERROR.start, None)
        elapsed_s = np.array(end_tai_s - self.tai_s)
        noise[:, :STATE_SIZE, :STATE_SIZE] = self._assumptions.process_noise(self.filters.means, elapsed_s)
        noise[:, shared, shared] = (1 - kept**2) * np.eye(noise.shape[1] - shared.start)

        def move(states: Array) -> Array:
            states[..., shared] *= kept
            return propagate_states(states, self.tai_s, end_tai_s)

        self.filters.predict(move, noise)
        self.tai_s = end_tai_s
