"""Orbits refined one pair of angles at a time: the model behind the batched filter."""

import numpy as np

from estimator.filters.unscented import Evidence, Filters, Outliers, Rule
from estimator.looks import DEFAULT_SIGMA_ARCSEC, Look, angle_misses_arcsec, sky_rates_arcsec_s
from estimator.orbit.assumptions import SHARED_ERROR, Assumptions, leg_s, shared_error_kept, true_covariance
from estimator.orbit.guess import Guess
from skymodel.arrays import Array
from skymodel.dynamics.orbit import propagate_states
from skymodel.earth.site import Site

ITERATED = Rule(iterations=4)
_LEG_RAD = 0.3
_OUTLIERS = Outliers(share=0.01, scale=100.0)


class OrbitFilter:
    """One filter, or as many as `filters` is given."""

    def __init__(self, guess: Guess, assumptions: Assumptions, rule: Rule = ITERATED) -> None:
        self.filters = Filters(guess.state[None].copy(), guess.covariance[None].copy(), rule)
        self.tai_s, self._assumptions = guess.tai_s, assumptions
        self._site: Site | None = None

    @property
    def covariance_gcrs(self) -> Array:
        """Of the first filter's position and velocity."""
        return true_covariance(self.filters.means[0], self.filters.covariances[0])

    def coast(self, tai_s: float) -> None:
        """Process noise enters in short legs, so that the orbit's own dynamics carry it on."""
        legs = int(abs(tai_s - self.tai_s) / leg_s(self.filters.means[0], _LEG_RAD)) + 1
        for end_tai_s in np.linspace(self.tai_s, tai_s, legs + 1)[1:].tolist():
            self._leg(end_tai_s)

    def update(self, look: Look, sigma_arcsec: float | None = None) -> Evidence:
        """The innovations are in arcseconds, east and north."""
        self.coast(look.tai_s)
        if look.measurement.site != self._site:
            self._site, covariances = look.measurement.site, self.filters.covariances
            self.filters.means[:, SHARED_ERROR] = covariances[:, SHARED_ERROR] = covariances[:, :, SHARED_ERROR] = 0
            covariances[:, SHARED_ERROR, SHARED_ERROR] = np.eye(2)
        sigma = np.array(sigma_arcsec or look.measurement.sigma_arcsec or DEFAULT_SIGMA_ARCSEC)
        noise = self._assumptions.angle_noise_arcsec2(sigma, sky_rates_arcsec_s(self.filters.means[0], look.geometry))
        shared_arcsec = self._assumptions.shared_error * sigma

        def miss(states: Array) -> Array:
            return np.asarray(angle_misses_arcsec(states, look.geometry) + shared_arcsec * states[..., SHARED_ERROR])

        return self.filters.correct(miss, noise, _OUTLIERS)

    def _leg(self, end_tai_s: float) -> None:
        kept = shared_error_kept(end_tai_s - self.tai_s)
        noise = self._assumptions.process_noise(self.filters.means, np.array(end_tai_s - self.tai_s))
        noise[:, SHARED_ERROR, SHARED_ERROR] = (1 - kept**2) * np.eye(2)

        def move(states: Array) -> Array:
            states[..., SHARED_ERROR] *= kept
            return propagate_states(states, self.tai_s, end_tai_s)

        self.filters.predict(move, noise)
        self.tai_s = end_tai_s
