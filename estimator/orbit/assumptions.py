"""What the orbit estimators take for granted: the forces left out, and the errors of angles.

A state is position (km), velocity (km/s), the radiation and ballistic coefficients (m^2/kg), and the error east
and north that neighbouring angles share, in units of its own standard deviation.
"""

from dataclasses import dataclass

import numpy as np

from skymodel.arrays import Array, length, unit
from skymodel.constants import EARTH_GM_KM3_S2, EARTH_RADIUS_KM
from skymodel.dynamics.orbit import BALLISTIC, perigee_km

MOTION = slice(0, 8)
SHARED_ERROR = slice(8, 10)
STATE_SIZE = 10
TRACK_GAP_S = 600.0
_SUNLIGHT_KM2_S3 = 2e-17
_ROUGH_GRAVITY_KM2_S3 = 1e-11
_ALONG_SHARE = 1e-4
_BORROWED_SPEED_KM_S = 2e-5


@dataclass(frozen=True)
class Assumptions:
    """`shared_error` is the error that the points of a track have in common, as a share of each one's sigma.

    `roughness` multiplies the white acceleration that stands for the forces left out.
    """

    shared_error: float = 0.5
    timing_sigma_s: float = 5e-4
    roughness: float = 1.0

    def process_noise(self, states: Array, elapsed_s: Array) -> Array:
        """For legs of a fraction of a radian. Low orbits miss tesseral gravity, and high ones the play of sunlight.

        Gravity, however rough, gives back what energy it takes; so next to none of its noise lies along the motion.
        """
        forward = unit(states[..., 3:6])
        along = forward[..., :, None] * forward[..., None, :]
        rough_km2_s3 = _ROUGH_GRAVITY_KM2_S3 * _closeness(states)[..., None, None] ** 10
        density_km2_s3 = _SUNLIGHT_KM2_S3 * np.eye(3) + rough_km2_s3 * (np.eye(3) - (1 - _ALONG_SHARE) * along)
        leg_s = np.asarray(elapsed_s)[..., None, None]
        gain_km2_s2 = self.roughness * density_km2_s3 * np.abs(leg_s)
        noise = np.zeros((*gain_km2_s2.shape[:-2], STATE_SIZE, STATE_SIZE))
        noise[..., :3, :3], noise[..., 3:6, 3:6] = gain_km2_s2 * leg_s**2 / 3, gain_km2_s2
        noise[..., :3, 3:6] = noise[..., 3:6, :3] = gain_km2_s2 * leg_s / 2
        # The air's density strays from its table by a third or so in a day.
        noise[..., BALLISTIC, BALLISTIC] = (states[..., BALLISTIC] / 3) ** 2 * np.abs(elapsed_s) / 86400
        return noise

    def angle_noise_arcsec2(self, sigma_arcsec: Array, rates_arcsec_s: Array) -> Array:
        smear_arcsec = self.timing_sigma_s * rates_arcsec_s
        scatter_arcsec2 = np.asarray(sigma_arcsec)[..., None, None] ** 2 * np.eye(2)
        return np.asarray(scatter_arcsec2 + smear_arcsec[..., :, None] * smear_arcsec[..., None, :])


def _closeness(states: Array) -> Array:
    return np.asarray(EARTH_RADIUS_KM / np.maximum(length(states[..., :3]), EARTH_RADIUS_KM))


def true_covariance(state: Array, covariance: Array) -> Array:
    """Of position and velocity: the estimator's own, and the speed that rough gravity has lent for the moment."""
    lent_km_s = np.concatenate([np.zeros(3), _BORROWED_SPEED_KM_S * _closeness(state) ** 5 * unit(state[3:6])])
    return np.asarray(covariance[:6, :6] + np.outer(lent_km_s, lent_km_s))


def shared_error_kept(elapsed_s: Array | float) -> Array:
    return np.asarray(np.exp(-np.abs(elapsed_s) / TRACK_GAP_S))


def leg_s(state: Array, share_rad: float) -> float:
    """The time to go `share_rad` of the way round, at the orbit's fastest."""
    return share_rad * float(np.sqrt(max(float(perigee_km(state)), EARTH_RADIUS_KM) ** 3 / EARTH_GM_KM3_S2))


def shared_error_states(channel: int, first_spare: int) -> slice:
    """The first channel is in every state. The others are added from `first_spare` on."""
    return slice(first_spare + 2 * channel - 2, first_spare + 2 * channel) if channel else SHARED_ERROR
