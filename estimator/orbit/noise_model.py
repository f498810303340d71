"""The orbit estimators' noise: process noise for the forces that are left out, and the errors of angles.

The process noise is a white acceleration (state noise compensation). An angle's error has three parts: white noise, a
timing error along the track, and a first-order Gauss-Markov error that neighbouring points share.
"""

from dataclasses import dataclass

import numpy as np

from estimator.orbit.state import POSITION, POSITION_VELOCITY, STATE_SIZE, VELOCITY
from skymodel.arrays import Array, length, unit
from skymodel.constants import DAY_S, EARTH_GM_KM3_S2, EARTH_RADIUS_KM
from skymodel.dynamics.orbit import BALLISTIC, perigee_km

# A longer pause ends a track. This is also the correlation time of the error that a track's points share.
TRACK_GAP_S = 600.0

# Spectral densities of the unmodelled acceleration. That of radiation pressure is the same everywhere, and governs
# high orbits. That of tesseral gravity is given at the Earth's surface, and governs low ones.
_RADIATION_DENSITY_KM2_S3 = 2e-17
_GRAVITY_DENSITY_KM2_S3 = 1e-11
# Gravity's errors fall off with this power of the distance, as the acceleration of a harmonic of degree 3 does.
_GRAVITY_FALL_OFF = 5
# Gravity is conservative, so almost none of its noise lies along the velocity. White noise there would make the
# orbit's energy wander, which hides burns.
_ALONG_TRACK_FRACTION = 1e-4
# The speed does still swing to and fro under those harmonics, by this much at the surface.
_SHORT_PERIOD_SPEED_KM_S = 2e-5


@dataclass(frozen=True)
class OrbitNoiseModel:
    """The process noise and the measurement noise of an orbit estimate.

    Attributes:
        shared_error: The error that a track's points have in common, as a fraction of each one's sigma.
        timing_sigma_s: The random error of the time of a measurement that states none.
        roughness: A factor on the spectral density of the unmodelled acceleration.
    """

    shared_error: float = 0.5
    timing_sigma_s: float = 5e-4
    roughness: float = 1.0

    def process_noise(self, states: Array, elapsed_s: Array) -> Array:
        """The covariance Q that a step adds, shape (..., 10, 10). It is zero for the correlated errors.

        Args:
            states: The states at one end of the step, shape (..., 8 or more), laid out as `state` describes.
            elapsed_s: The length of each step, shape (...). It should span only a fraction of a radian of the orbit,
                since the dynamics within the step are left out.
        """
        forward = unit(states[..., VELOCITY])
        along_track = forward[..., :, None] * forward[..., None, :]
        mostly_across = np.eye(3) - (1 - _ALONG_TRACK_FRACTION) * along_track
        gravity_km2_s3 = _GRAVITY_DENSITY_KM2_S3 * _radius_ratio(states)[..., None, None] ** (2 * _GRAVITY_FALL_OFF)
        density_km2_s3 = _RADIATION_DENSITY_KM2_S3 * np.eye(3) + gravity_km2_s3 * mostly_across

        # A white acceleration of density q, integrated over t: [[q t^3 / 3, q t^2 / 2], [q t^2 / 2, q t]].
        step_s = np.asarray(elapsed_s)[..., None, None]
        velocity_km2_s2 = self.roughness * density_km2_s3 * np.abs(step_s)
        noise = np.zeros((*velocity_km2_s2.shape[:-2], STATE_SIZE, STATE_SIZE))
        noise[..., POSITION, POSITION] = velocity_km2_s2 * step_s**2 / 3
        noise[..., POSITION, VELOCITY] = noise[..., VELOCITY, POSITION] = velocity_km2_s2 * step_s / 2
        noise[..., VELOCITY, VELOCITY] = velocity_km2_s2

        # The air's density strays from its table by a third or so in a day.
        noise[..., BALLISTIC, BALLISTIC] = (states[..., BALLISTIC] / 3) ** 2 * np.abs(elapsed_s) / DAY_S
        return noise

    def angle_noise_arcsec2(self, sigma_arcsec: Array, rates_arcsec_s: Array, sigma_time_s: Array) -> Array:
        """The covariance R of the white errors of a pair of angles, east and north, shape (..., 2, 2).

        Args:
            sigma_arcsec: The error on each axis, shape (...).
            rates_arcsec_s: The object's angular rate, which turns a timing error into an angle, shape (..., 2).
            sigma_time_s: The error of the time, or NaN where the measurement states none, shape (...).
        """
        sigma_time_s = np.where(np.isnan(sigma_time_s), self.timing_sigma_s, sigma_time_s)
        timing_arcsec = sigma_time_s[..., None] * rates_arcsec_s
        scatter_arcsec2 = np.asarray(sigma_arcsec)[..., None, None] ** 2 * np.eye(2)
        return np.asarray(scatter_arcsec2 + timing_arcsec[..., :, None] * timing_arcsec[..., None, :])


def _radius_ratio(states: Array) -> Array:
    """The Earth's radius over the object's distance, at most 1."""
    return np.asarray(EARTH_RADIUS_KM / np.maximum(length(states[..., POSITION]), EARTH_RADIUS_KM))


def reported_covariance(state: Array, covariance: Array) -> Array:
    """The covariance of position and velocity to report for an estimator's state and covariance, shape (6, 6).

    It adds the short-period error in speed from unmodelled gravity, which the process noise leaves out.
    """
    speed_error_km_s = _SHORT_PERIOD_SPEED_KM_S * _radius_ratio(state) ** _GRAVITY_FALL_OFF
    error = np.concatenate([np.zeros(3), speed_error_km_s * unit(state[VELOCITY])])
    return np.asarray(covariance[POSITION_VELOCITY, POSITION_VELOCITY] + np.outer(error, error))


def correlated_error_decay(elapsed_s: Array | float) -> Array:
    """The fraction of the angles' correlated error that remains after a time."""
    return np.asarray(np.exp(-np.abs(elapsed_s) / TRACK_GAP_S))


def time_to_sweep_s(state: Array, angle_rad: float) -> float:
    """The time to go through an angle on a circular orbit at this orbit's perigee. It sets the length of steps."""
    radius_km = max(float(perigee_km(state)), EARTH_RADIUS_KM)
    return angle_rad * float(np.sqrt(radius_km**3 / EARTH_GM_KM3_S2))
