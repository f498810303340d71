"""The unscented quaternion estimator on gyro and magnetometer readings, one for each configuration (Hess 2016, 3.3).

Each filter propagates the rate by Euler's equations with its own inertia, so only the right one predicts the gyro.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.spatial.transform import Rotation

from estimator.filters.banks import FlatBank, HierarchicalBank, Hypothesis, Layer
from estimator.filters.method import BankMethod
from estimator.filters.unscented import OutlierModel, UnscentedKalmanFilter, UpdateResult
from estimator.inertia.fit import smelt_parameters
from skymodel.arrays import Array, length
from skymodel.dynamics.euler import STEP_RAD, turn_bodies
from skymodel.measurements.telemetry import Telemetry
from skymodel.targets.configurations import Configuration

CONFIGURATION = "configuration"

# The layout of the state: the quaternion from the body to GCRS, the body rate and the gyro's bias, both in rad/s.
QUATERNION = slice(0, 4)
_RATE = slice(4, 7)
_BIAS = slice(7, 10)
_RATE_IN_COVARIANCE = slice(3, 6)  # there, a rotation vector stands for the quaternion
_GYRO_IN_MEASUREMENT = slice(-3, None)  # after the magnetometer, if the row has one

# Corrupt readings are rare and far off. The scale is in standard deviations, as the measurements are whitened.
_OUTLIERS = OutlierModel(probability=1e-3, scale=30.0)
# However slowly the body turns, its parts may move, so a Runge-Kutta step is also bounded in time.
_MAX_STEP_S = 2.0
_MAX_STEPS = 2000  # bounds the work across a long gap


@dataclass(frozen=True)
class SensorNoise:
    """The sensors' noise, the process noise, and the known torque.

    Attributes:
        gyro_rad_s: The standard deviation of each gyro reading, shape (rows, 3).
        magnetometer_nt: The standard deviation of a magnetometer reading on each axis.
        attitude_walk_rad: The unmodelled random walk of the attitude over one second.
        rate_walk_rad_s: That of the rate.
        torque_n_m: A torque that is constant in the body, shape (3,).
    """

    gyro_rad_s: Array
    magnetometer_nt: float
    attitude_walk_rad: float
    rate_walk_rad_s: float
    torque_n_m: Array


class InertiaExperts:
    """The `Experts` for a spacecraft's configurations. A measurement is the index of a row of the telemetry.

    Args:
        configurations: The candidates.
        telemetry: The readings.
        sensors: Their noise, and the process noise.
        a_priori: A batch of one filter, at the time of the first row, from which every expert starts.
        robust: Whether to reject outliers.

    Attributes:
        layer: The configurations' names, as the bank's one layer.
        filters: The batch, with a row for each hypothesis.
    """

    def __init__(
        self,
        configurations: Sequence[Configuration],
        telemetry: Telemetry,
        sensors: SensorNoise,
        a_priori: UnscentedKalmanFilter,
        robust: bool,
    ) -> None:
        self._by_name = {configuration.name: configuration for configuration in configurations}
        self._telemetry = telemetry
        self._sensors = sensors
        self._a_priori = a_priori
        self._outliers = _OUTLIERS if robust else None
        # The inertia and internal momentum of a configuration with no moving parts need working out only once.
        self._rigid = {
            configuration.name: configuration.at(np.zeros(1))
            for configuration in configurations
            if not configuration.parts
        }
        walks = np.repeat([sensors.attitude_walk_rad, sensors.rate_walk_rad_s, 0], 3)
        self._process_noise_per_s = np.diag(walks**2)
        self.layer = Layer(CONFIGURATION, CONFIGURATION, tuple(self._by_name))

    def bank(self, method: BankMethod) -> FlatBank[int] | HierarchicalBank[int]:
        """A bank of these experts. For Soken's likelihood, configurations differ by their first Smelt parameters."""
        moments = []
        for configuration in self._by_name.values():
            inertias, _ = configuration.at(np.zeros(1))
            moments.append(np.linalg.eigvalsh(inertias[0]))
        return method.bank(self, [self.layer], smelt_parameters(np.array(moments)))

    def initialise(self, hypotheses: Sequence[Hypothesis]) -> None:
        """Start every expert from the a priori state, at the first row."""
        self.filters = self._a_priori
        self._now_s = float(self._telemetry.times_s[0])
        self.branch(hypotheses, [0] * len(hypotheses))

    def branch(self, hypotheses: Sequence[Hypothesis], parents: Sequence[int], resets_covariance: bool = False) -> None:
        """Give the new experts their parents' states. The covariances are never reset."""
        self._names = [str(hypothesis.get(CONFIGURATION, self.layer.values[0])) for hypothesis in hypotheses]
        self.filters = self.filters[list(parents)]

    def step(self, row: int) -> tuple[UpdateResult, float]:
        """Predict to a row of the telemetry, and update with its readings, each over its standard deviation."""
        elapsed_s = float(self._telemetry.times_s[row]) - self._now_s
        if elapsed_s > 0:
            process_noise = self._process_noise_per_s * elapsed_s
            self.filters.predict(lambda states: self._propagate(states, row, elapsed_s), process_noise)
        self._now_s += elapsed_s

        fields_nt = self._fields_nt(row)
        gyro_sigmas_rad_s = self._sensors.gyro_rad_s[row]

        def predicted_minus_measured(states: Array) -> Array:
            gyro = (states[..., _RATE] + states[..., _BIAS] - self._telemetry.rates_rad_s[row]) / gyro_sigmas_rad_s
            if fields_nt is None:
                return np.asarray(gyro)
            measured_nt, reference_nt = fields_nt
            quaternions = np.nan_to_num(states[..., QUATERNION], nan=1)  # SciPy would refuse the whole batch for a NaN
            predicted_nt = Rotation.from_quat(quaternions.reshape(-1, 4)).apply(reference_nt, inverse=True)
            magnetometer = (predicted_nt.reshape(gyro.shape) - measured_nt) / self._sensors.magnetometer_nt
            return np.concatenate([magnetometer, gyro], -1)

        result = self.filters.update(predicted_minus_measured, np.eye(6 if fields_nt else 3), self._outliers)
        if not result.accepted.any():
            # Filters that have all lost the rate would reject every later reading, so its covariance is inflated.
            errors_rad_s = np.nan_to_num(length(result.innovations[:, _GYRO_IN_MEASUREMENT] * gyro_sigmas_rad_s))
            inflation = errors_rad_s[:, None, None] ** 2 * np.eye(3)
            self.filters.covariances[:, _RATE_IN_COVARIANCE, _RATE_IN_COVARIANCE] += inflation
        return result, elapsed_s

    def _fields_nt(self, row: int) -> tuple[Array, Array] | None:
        """The measured magnetic field in the body and its reference in GCRS, if the row has both."""
        telemetry = self._telemetry
        if telemetry.fields_nt is None or telemetry.references_nt is None:
            return None
        fields_nt = (telemetry.fields_nt[row], telemetry.references_nt[row])
        return fields_nt if np.isfinite(fields_nt).all() else None

    def _propagate(self, states: Array, row: int, elapsed_s: float) -> Array:
        turn_rad = elapsed_s * float(length(self._telemetry.rates_rad_s[row]))
        steps = min(math.ceil(max(turn_rad / STEP_RAD, elapsed_s / _MAX_STEP_S)), _MAX_STEPS)

        # Runge-Kutta needs the inertia and the parts' momentum at every half step, timed from the first row.
        half_steps_s = self._now_s - self._telemetry.times_s[0] + np.linspace(0, elapsed_s, 2 * steps + 1)
        inertias = np.empty((len(states), len(half_steps_s), 3, 3))
        momenta = np.empty((len(states), len(half_steps_s), 3))
        for index, name in enumerate(self._names):
            inertias[index], momenta[index] = self._rigid.get(name) or self._by_name[name].at(half_steps_s)
        return turn_bodies(
            states, inertias, np.linalg.inv(inertias), momenta, self._sensors.torque_n_m, elapsed_s / steps
        )


def first_filter(
    quaternion: Array, rate_rad_s: Array, sigmas: tuple[float, float, float], method: BankMethod
) -> UnscentedKalmanFilter:
    """The a priori filter for `InertiaExperts`, with a gyro bias of zero.

    Args:
        quaternion: The attitude, from the body to GCRS, scalar last.
        rate_rad_s: The body rate, shape (3,).
        sigmas: The standard deviations on each axis of the attitude (rad), the rate and the bias (rad/s).
        method: It gives the sigma-point rule.
    """
    mean = np.r_[quaternion, rate_rad_s, 0, 0, 0]
    covariance = np.diag(np.repeat(sigmas, 3) ** 2)
    return UnscentedKalmanFilter(mean[None], covariance[None], method.rule, has_quaternion=True)
