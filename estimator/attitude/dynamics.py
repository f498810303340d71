"""The Singer model of an agile body's rotation, and the Kalman time update (Coder 2016, sections 5.2 and 5.3).

Each step's rotation is a rotation vector in the body frame, which makes Eq 78 linear and the three axes independent.
So one Kalman covariance serves every particle, and it is propagated here once for each step.
"""

from functools import lru_cache
from typing import Literal

import numpy as np
from scipy.linalg import expm

from skymodel.arrays import Array
from skymodel.targets.uncertainty import AttitudeProcessNoise

# The state about one axis (Eq 84): the angle turned in this step, and the linear states, rate and acceleration.
ANGLE = 0
_RATE = 1
_ACCELERATION = 2
LINEAR_STATES = slice(_RATE, None)

# The columns of a step's coefficients, in the order in which `particle_kernels.advance` unpacks them.
_STEP_ANGLE_BY_RATE = 0
_STEP_ANGLE_BY_ACCELERATION = 1
STEP_ANGLE_OFFSET = 2
_STEP_ANGLE_SIGMA = 3
_STEP_RATE_BY_RATE = 4
_STEP_RATE_BY_ACCELERATION = 5
_STEP_RATE_GAIN = 6
_STEP_ACCELERATION_BY_ACCELERATION = 7
_STEP_ACCELERATION_GAIN = 8
_STEP_COLUMNS = 9

# Steps are rounded to a microsecond, so that an even cadence finds its matrices in the cache.
_STEP_DECIMALS = 6


class Agility(AttitudeProcessNoise):
    """The process noise of the attitude. Each deviation is one number, or one for each body axis.

    Attributes:
        law: Under `singer`, the angular acceleration is exponentially correlated (Coder's Eq 73). Under `white`,
            the baseline, each step's rate is drawn afresh (Eqs 71 and 72).
        rate_deg_s: The standard deviation of the first rate, and under `white` of every rate.
        acceleration_deg_s2: The standard deviation of the angular acceleration, Coder's sigma_m.
        memory_s: The correlation time of the angular acceleration, Coder's 1 / beta.
    """

    law: Literal["singer", "white"] = "singer"

    @property
    def first_covariances(self) -> Array:
        """The a priori covariance of rate (rad/s) and acceleration (rad/s^2) about each axis, shape (3, 2, 2)."""
        return _diagonal_covariances(self.rate_deg_s, self.acceleration_deg_s2)

    def joint_covariances(self, covariances: Array, elapsed_s: float) -> Array:
        """Propagate the covariance over a step, F P F' + Q, before anything is known of the angle turned.

        Args:
            covariances: The covariance of rate and acceleration about each axis, shape (3, 2, 2).
            elapsed_s: The length of the step.

        Returns:
            The covariance of the step's angle, the rate and the acceleration about each axis, shape (3, 3, 3).
        """
        transition, unit_noise = _singer(round(elapsed_s, _STEP_DECIMALS), self.memory_s)
        by_linear_states = transition[:, LINEAR_STATES]
        acceleration_variances = self.first_covariances[:, -1:, -1:]
        return np.asarray(by_linear_states @ covariances @ by_linear_states.T + acceleration_variances * unit_noise)

    def step(self, covariances: Array, elapsed_s: float) -> tuple[Array, Array]:
        """Make the part of the Kalman time update that all the particles share (Coder's Eqs 94 to 98).

        The angle that a particle draws serves as a measurement of its rate and acceleration (Eq 92). Coder first
        decorrelates the process noise (Eqs 97 and 98). Conditioning the joint Gaussian on the angle is the same.

        Args:
            covariances: The covariance of rate and acceleration about each axis, shape (3, 2, 2).
            elapsed_s: The length of the step.

        Returns:
            The coefficients that `particle_kernels.advance` takes, shape (3, 9), and the covariances once the angles
            have been drawn, shape (3, 2, 2).
        """
        coefficients = np.zeros((3, _STEP_COLUMNS), np.float32)
        if self.law == "white":
            coefficients[:, _STEP_ANGLE_SIGMA] = np.sqrt(rate_variances_of(covariances)) * elapsed_s
            return coefficients, covariances

        # The transition matrix of Eq 86.
        transition, _ = _singer(round(elapsed_s, _STEP_DECIMALS), self.memory_s)
        coefficients[:, _STEP_ANGLE_BY_RATE] = transition[ANGLE, _RATE]
        coefficients[:, _STEP_ANGLE_BY_ACCELERATION] = transition[ANGLE, _ACCELERATION]
        coefficients[:, _STEP_RATE_BY_RATE] = transition[_RATE, _RATE]
        coefficients[:, _STEP_RATE_BY_ACCELERATION] = transition[_RATE, _ACCELERATION]
        coefficients[:, _STEP_ACCELERATION_BY_ACCELERATION] = transition[_ACCELERATION, _ACCELERATION]

        # The angle's variance is N of Eq 95. The gains are the whole factor on the innovation in Eq 93, times the
        # square root of N, since the kernel draws the innovation in standard deviations.
        joint = self.joint_covariances(covariances, elapsed_s)
        sigmas_angle_rad = np.sqrt(np.maximum(joint[:, ANGLE, ANGLE], 1e-60))
        gains = joint[:, LINEAR_STATES, ANGLE] / sigmas_angle_rad[:, None]
        coefficients[:, _STEP_ANGLE_SIGMA] = sigmas_angle_rad
        coefficients[:, [_STEP_RATE_GAIN, _STEP_ACCELERATION_GAIN]] = gains

        updated = joint[:, LINEAR_STATES, LINEAR_STATES] - gains[:, :, None] * gains[:, None, :]  # Eq 94
        return coefficients, updated


def rate_variances_of(covariances: Array) -> Array:
    """Return the variance of the rate about each axis, from covariances of rate and acceleration, shape (3, 2, 2)."""
    return covariances[:, 0, 0]


def random_rotation_step(sigma_rad: float) -> Array:
    """Return the coefficients of a step that rotates by `sigma_rad` about each axis and leaves the linear states."""
    coefficients = np.zeros((3, _STEP_COLUMNS), np.float32)
    coefficients[:, _STEP_ANGLE_SIGMA] = sigma_rad
    coefficients[:, [_STEP_RATE_BY_RATE, _STEP_ACCELERATION_BY_ACCELERATION]] = 1
    return coefficients


@lru_cache(maxsize=256)
def _diagonal_covariances(*sigmas_deg: float | tuple[float, ...]) -> Array:
    sigmas_rad = np.radians([np.broadcast_to(sigma_deg, 3) for sigma_deg in sigmas_deg])
    covariances = np.asarray(sigmas_rad.T[:, :, None] ** 2 * np.eye(2))
    covariances.flags.writeable = False  # every caller shares the cached array
    return covariances


@lru_cache(maxsize=256)
def _singer(elapsed_s: float, memory_s: float) -> tuple[Array, Array]:
    """Discretise Singer's (1970) model about one axis, by Van Loan's method.

    Returns:
        The transition matrix, and the process noise of Eq 79 for an acceleration of unit variance, each (3, 3).
    """
    if elapsed_s > 4 * memory_s:  # the method's growing exponential would swamp the rest
        half_transition, half_noise = _singer(elapsed_s / 2, memory_s)
        return half_transition @ half_transition, half_transition @ half_noise @ half_transition.T + half_noise

    system = np.array([[0, 1, 0], [0, 0, 1], [0, 0, -1 / memory_s]])  # Eq 78
    spectral_density = np.diag([0, 0, 2 / memory_s])  # Eq 76
    exponential = expm(elapsed_s * np.block([[-system, spectral_density], [np.zeros((3, 3)), system.T]]))
    transition = exponential[3:, 3:].T
    return transition, transition @ exponential[:3, 3:]
