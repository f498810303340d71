"""Sequential orbit determination: the dynamics and the measurement model that the unscented filter runs on angles."""

from copy import deepcopy

import numpy as np

from estimator.filters.unscented import OutlierModel, SigmaPointRule, UnscentedKalmanFilter, UpdateResult
from estimator.observations.channels import Channels
from estimator.observations.observation import (
    DEFAULT_SIGMA_ARCSEC,
    Observation,
    angle_residuals_arcsec,
    sky_rates_arcsec_s,
)
from estimator.orbit.a_priori import APrioriState
from estimator.orbit.noise_model import OrbitNoiseModel, correlated_error_decay, reported_covariance, time_to_sweep_s
from estimator.orbit.state import CORRELATED_ERROR, STATE_SIZE, correlated_error_states
from skymodel.arrays import Array
from skymodel.dynamics.orbit import propagate_states

# After a long gap the prior is far wider than an angle's error, and one linearisation is not enough.
ITERATED = SigmaPointRule(iterations=4)
# Process noise enters in steps of at most this much of the orbit, so that the orbit's own dynamics carry it on.
_MAX_STEP_RAD = 0.3
_ALWAYS_ONE_STEP_S = 240.0  # which is that angle on an orbit that skims the ground
# One angle in a hundred is taken to be of a star or another object nearby. The scale is in arcseconds.
_OUTLIERS = OutlierModel(probability=0.01, scale=100.0)


class OrbitFilter:
    """An unscented Kalman filter for one object's orbit, which takes one pair of angles at a time.

    Args:
        a_priori: The first state and its epoch.
        noise_model: The process and measurement noise.
        rule: The sigma-point rule.
        channels: The sites' channels of correlated error, if `a_priori` comes from a fit that has assigned some.

    Attributes:
        filters: The batch, whose states are laid out as `state` describes. It holds one filter, but a bank may replace
            it with many.
        tai_s: The time of the present state.
    """

    def __init__(
        self,
        a_priori: APrioriState,
        noise_model: OrbitNoiseModel,
        rule: SigmaPointRule = ITERATED,
        channels: Channels | None = None,
    ) -> None:
        self.filters = UnscentedKalmanFilter(a_priori.state[None].copy(), a_priori.covariance[None].copy(), rule)
        self.tai_s = a_priori.tai_s
        self._noise_model = noise_model
        self._channels = deepcopy(channels) if channels else Channels()

    @property
    def covariance_gcrs(self) -> Array:
        """The covariance of the first filter's position (km) and velocity (km/s), shape (6, 6)."""
        return reported_covariance(self.filters.means[0], self.filters.covariances[0])

    def coast(self, tai_s: float) -> None:
        """Propagate the state and its covariance: the time update.

        Args:
            tai_s: The time to go to, which may be earlier than the present one.
        """
        span_s = abs(tai_s - self.tai_s)
        if span_s < _ALWAYS_ONE_STEP_S:
            self._step_to(tai_s)
            return
        steps = int(span_s / time_to_sweep_s(self.filters.means[0], _MAX_STEP_RAD)) + 1
        for end_tai_s in np.linspace(self.tai_s, tai_s, steps + 1)[1:].tolist():
            self._step_to(end_tai_s)

    def update(self, observation: Observation, sigma_arcsec: float | None = None) -> UpdateResult:
        """Predict to an observation's time, and take in its angles unless they are an outlier.

        Args:
            observation: The next pair of angles.
            sigma_arcsec: Their error on each axis, in place of the measurement's own or the default.

        Returns:
            The result of the update, whose innovations are east and north in arcseconds.
        """
        self.coast(observation.tai_s)
        errors = self._assign_channel(observation)
        sigma = np.array(sigma_arcsec or observation.measurement.sigma_arcsec or DEFAULT_SIGMA_ARCSEC)
        rates_arcsec_s = sky_rates_arcsec_s(self.filters.means[0], observation.geometry)
        sigma_time_s = np.array(observation.measurement.sigma_time_s, float)
        noise_arcsec2 = self._noise_model.angle_noise_arcsec2(sigma, rates_arcsec_s, sigma_time_s)
        correlated_sigma_arcsec = self._noise_model.shared_error * sigma

        def predicted_minus_measured(states: Array) -> Array:
            from_orbit_arcsec = angle_residuals_arcsec(states, observation.geometry)
            return np.asarray(from_orbit_arcsec + correlated_sigma_arcsec * states[..., errors])

        return self.filters.update(predicted_minus_measured, noise_arcsec2, _OUTLIERS)

    def _assign_channel(self, observation: Observation) -> slice:
        """The states that hold this site's correlated error. They are added, or reset, if they are new to it."""
        channel, is_new = self._channels.take(observation.measurement.site, observation.tai_s)
        errors = correlated_error_states(channel, STATE_SIZE)
        filters = self.filters
        added = errors.stop - filters.means.shape[1]
        if added > 0:
            filters.means = np.pad(filters.means, [(0, 0), (0, added)])
            filters.covariances = np.pad(filters.covariances, [(0, 0), (0, added), (0, added)])
        if is_new or added > 0:
            filters.means[:, errors] = 0
            filters.covariances[:, errors, :] = 0
            filters.covariances[:, :, errors] = 0
            filters.covariances[:, errors, errors] = np.eye(2)
        return errors

    def _step_to(self, end_tai_s: float) -> None:
        elapsed_s = end_tai_s - self.tai_s
        process_noise = np.zeros_like(self.filters.covariances)
        process_noise[:, :STATE_SIZE, :STATE_SIZE] = self._noise_model.process_noise(
            self.filters.means, np.array(elapsed_s)
        )

        # The correlated errors of all the channels decay, and gain the noise that keeps their variance at 1.
        errors = slice(CORRELATED_ERROR.start, None)
        decay = correlated_error_decay(elapsed_s)
        process_noise[:, errors, errors] = (1 - decay**2) * np.eye(process_noise.shape[1] - errors.start)

        def transition(states: Array) -> Array:
            states[..., errors] *= decay
            return propagate_states(states, self.tai_s, end_tai_s)

        self.filters.predict(transition, process_noise)
        self.tai_s = end_tai_s
