"""How an agile body's attitude wanders, about each of its axes (Coder 2016, sections 5.2 and 5.3).

Each step's turn is taken about the body's own axes, and is then linear in rate and acceleration. So one Kalman
covariance serves every particle, and is worked out here once for each step.
"""

from functools import lru_cache
from typing import Literal

import numpy as np
from scipy.linalg import expm

from skymodel.arrays import Array
from skymodel.targets.uncertainty import AttitudeProcessNoise


class Agility(AttitudeProcessNoise):
    """Under `singer`, the angular acceleration has a deviation of `acceleration_deg_s2` and lasts `memory_s`.

    Under `white`, the baseline, each step's rate is drawn afresh with a deviation of `rate_deg_s`, which is
    otherwise that of the first rate.
    """

    law: Literal["singer", "white"] = "singer"

    @property
    def first_covariances(self) -> Array:
        """Of rate and acceleration, for each axis."""
        return _first_covariances(self.rate_deg_s, self.acceleration_deg_s2)

    def unobserved(self, covariances: Array, elapsed_s: float) -> Array:
        """The covariance of turn, rate and acceleration after a step, for each axis."""
        transition, unit_noise = _singer(round(elapsed_s, 6), self.memory_s)
        variances = self.first_covariances[:, 1:, 1:]
        return np.asarray(transition[:, 1:] @ covariances @ transition[:, 1:].T + variances * unit_noise)

    def step(self, covariances: Array, elapsed_s: float) -> tuple[Array, Array]:
        """The rows that `particle_kernels.advance` takes, and the covariances once the turns are drawn."""
        steps = np.zeros((3, 9), np.float32)
        if self.law == "white":
            steps[:, 3] = np.sqrt(covariances[:, 0, 0]) * elapsed_s
            return steps, covariances
        transition = _singer(round(elapsed_s, 6), self.memory_s)[0]
        joint = self.unobserved(covariances, elapsed_s)
        turn_sigmas_rad = np.sqrt(np.maximum(joint[:, 0, 0], 1e-60))
        gains = joint[:, 1:, 0] / turn_sigmas_rad[:, None]
        steps[:, [0, 1, 4, 5, 7]] = transition[[0, 0, 1, 1, 2], [1, 2, 1, 2, 2]]
        steps[:, 3], steps[:, [6, 8]] = turn_sigmas_rad, gains
        return steps, joint[:, 1:, 1:] - gains[:, :, None] * gains[:, None, :]


@lru_cache(maxsize=256)
def _first_covariances(*sigmas_deg: float | tuple[float, ...]) -> Array:
    sigmas = np.radians([np.broadcast_to(own, 3) for own in sigmas_deg])
    covariances = np.asarray(sigmas.T[:, :, None] ** 2 * np.eye(2))
    covariances.flags.writeable = False
    return covariances


@lru_cache(maxsize=256)
def _singer(elapsed_s: float, memory_s: float) -> tuple[Array, Array]:
    """The transition, and the noise for an acceleration of unit variance (Singer 1970), by Van Loan's method."""
    if elapsed_s > 4 * memory_s:  # the method's growing exponential would swamp the rest
        half, noise = _singer(elapsed_s / 2, memory_s)
        return half @ half, half @ noise @ half.T + noise
    rates = np.array([[0, 1, 0], [0, 0, 1], [0, 0, -1 / memory_s]])
    both = expm(elapsed_s * np.block([[-rates, np.diag([0, 0, 2 / memory_s])], [np.zeros((3, 3)), rates.T]]))
    return both[3:, 3:].T, both[3:, 3:].T @ both[:3, 3:]
