"""What the orbit estimators take for granted: the forces left out, and the errors of angles.

A state is position (km), velocity (km/s), the radiation and ballistic coefficients (m^2/kg), and the error east
and north that neighbouring angles share, in units of its own standard deviation.
"""

from dataclasses import dataclass

import numpy as np

from skymodel.arrays import Array, length
from skymodel.constants import EARTH_GM_KM3_S2, EARTH_RADIUS_KM
from skymodel.dynamics.orbit import BALLISTIC, perigee_km

MOTION, SHARED_ERROR, STATE_SIZE = slice(0, 8), slice(8, 10), 10
TRACK_GAP_S = 600.0


@dataclass(frozen=True)
class Assumptions:
    """`shared_error` is the error that the points of a track have in common, as a share of each one's sigma.

    `roughness` multiplies the white acceleration that stands for the forces left out.
    """

    shared_error: float = 0.5
    timing_sigma_s: float = 5e-4
    roughness: float = 1.0

    def process_noise(self, states: Array, elapsed_s: Array) -> Array:
        """For legs of a fraction of a radian. Low orbits miss tesseral gravity, and high ones the play of sunlight."""
        closeness = EARTH_RADIUS_KM / np.maximum(length(states[..., :3]), EARTH_RADIUS_KM)
        gain_km2_s2 = self.roughness * (2e-17 + 1e-11 * closeness**10) * np.abs(elapsed_s)
        noise = np.zeros((*gain_km2_s2.shape, STATE_SIZE, STATE_SIZE))
        for axis in range(3):
            noise[..., axis, axis] = gain_km2_s2 * elapsed_s**2 / 3
            noise[..., axis, axis + 3] = noise[..., axis + 3, axis] = gain_km2_s2 * elapsed_s / 2
            noise[..., axis + 3, axis + 3] = gain_km2_s2
        # The air's density strays from its table by a third or so in a day.
        noise[..., BALLISTIC, BALLISTIC] = (states[..., BALLISTIC] / 3) ** 2 * np.abs(elapsed_s) / 86400
        return noise

    def angle_noise_arcsec2(self, sigma_arcsec: Array, rates_arcsec_s: Array) -> Array:
        smear_arcsec = self.timing_sigma_s * rates_arcsec_s
        scatter_arcsec2 = np.asarray(sigma_arcsec)[..., None, None] ** 2 * np.eye(2)
        return np.asarray(scatter_arcsec2 + smear_arcsec[..., :, None] * smear_arcsec[..., None, :])


def shared_error_kept(elapsed_s: Array | float) -> Array:
    return np.asarray(np.exp(-np.abs(elapsed_s) / TRACK_GAP_S))


def leg_s(state: Array, share_rad: float) -> float:
    """The time to go `share_rad` of the way round, at the orbit's fastest."""
    return share_rad * float(np.sqrt(max(float(perigee_km(state)), EARTH_RADIUS_KM) ** 3 / EARTH_GM_KM3_S2))
