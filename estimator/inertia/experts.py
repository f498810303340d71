"""The unscented quaternion estimator on gyro and magnetometer readings, one for each configuration (Hess 2016, 3.3)."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.spatial.transform import Rotation

from estimator.filters.banks import FlatBank, Hierarchy, Hypothesis, Layer
from estimator.filters.method import BankMethod
from estimator.filters.unscented import Evidence, Filters, Outliers
from estimator.inertia.fit import smelt_parameters
from skymodel.arrays import Array, length
from skymodel.dynamics.euler import STEP_RAD, turn_bodies
from skymodel.measurements.telemetry import Telemetry
from skymodel.targets.configurations import Configuration

CONFIGURATION = "configuration"
_WILD = Outliers(1e-3, 30.0)
_LONGEST_STEP_S = 2.0
_MOST_STEPS = 2000


@dataclass(frozen=True)
class Sensors:
    """Standard deviations: of each reading, and over a second, of what moves the attitude and rate unmodelled."""

    gyro_rad_s: Array
    magnetometer_nt: float
    attitude_walk_rad: float
    rate_walk_rad_s: float
    torque_n_m: Array


class InertiaExperts:
    """A state is a quaternion, a rate and the gyro's bias. A datum is the number of a row of the telemetry."""

    def __init__(
        self,
        configurations: Sequence[Configuration],
        telemetry: Telemetry,
        sensors: Sensors,
        first: Filters,
        robust: bool,
    ) -> None:
        self._by_name = {own.name: own for own in configurations}
        self._telemetry = telemetry
        self._sensors = sensors
        self._first = first
        self._outliers = _WILD if robust else None
        self._rigid = {own.name: own.at(np.zeros(1)) for own in configurations if not own.parts}
        self._walks2 = np.diag(np.repeat([sensors.attitude_walk_rad, sensors.rate_walk_rad_s, 0], 3) ** 2)
        self.layer = Layer(CONFIGURATION, CONFIGURATION, tuple(self._by_name))

    def bank(self, method: BankMethod) -> FlatBank[int] | Hierarchy[int]:
        moments = np.array([np.linalg.eigvalsh(own.at(np.zeros(1))[0][0]) for own in self._by_name.values()])
        return method.bank(self, [self.layer], smelt_parameters(moments))

    def begin(self, hypotheses: Sequence[Hypothesis]) -> None:
        self.filters, self._now_s = self._first, float(self._telemetry.times_s[0])
        self.become(hypotheses, [0] * len(hypotheses))

    def become(self, hypotheses: Sequence[Hypothesis], donors: Sequence[int], resets_covariance: bool = False) -> None:
        self._names = [str(hypothesis.get(CONFIGURATION, self.layer.values[0])) for hypothesis in hypotheses]
        self.filters = self.filters[list(donors)]

    def step(self, row: int) -> tuple[Evidence, float]:
        data = self._telemetry
        elapsed_s = float(self._telemetry.times_s[row]) - self._now_s
        if elapsed_s > 0:
            self.filters.predict(lambda states: self._move(states, row, elapsed_s), self._walks2 * elapsed_s)
        self._now_s += elapsed_s
        fields = (
            None
            if data.fields_nt is None or data.references_nt is None
            else (data.fields_nt[row], data.references_nt[row])
        )
        fields = fields if fields and np.isfinite(fields).all() else None

        def misses(states: Array) -> Array:
            gyro = (states[..., 4:7] + states[..., 7:] - data.rates_rad_s[row]) / self._sensors.gyro_rad_s[row]
            if fields is None:
                return np.asarray(gyro)
            in_body_nt = Rotation.from_quat(np.nan_to_num(states[..., :4], nan=1).reshape(-1, 4)).apply(
                fields[1], inverse=True
            )
            return np.concatenate(
                [(in_body_nt.reshape(gyro.shape) - fields[0]) / self._sensors.magnetometer_nt, gyro], -1
            )

        evidence = self.filters.correct(misses, np.eye(6 if fields else 3), self._outliers)
        if not evidence.accepted.any():
            # Filters that have all lost the rate would refuse every later reading, so they are made unsure of it.
            missed_rad_s = np.nan_to_num(length(evidence.innovations[:, -3:] * self._sensors.gyro_rad_s[row]))
            self.filters.covariances[:, 3:6, 3:6] += missed_rad_s[:, None, None] ** 2 * np.eye(3)
        return evidence, elapsed_s

    def _move(self, states: Array, row: int, elapsed_s: float) -> Array:
        turn_rad = elapsed_s * float(length(self._telemetry.rates_rad_s[row]))
        steps = min(math.ceil(max(turn_rad / STEP_RAD, elapsed_s / _LONGEST_STEP_S)), _MOST_STEPS)
        halves_s = self._now_s - self._telemetry.times_s[0] + np.linspace(0, elapsed_s, 2 * steps + 1)
        inertias = np.empty((len(states), len(halves_s), 3, 3))
        momenta = np.empty((len(states), len(halves_s), 3))
        for index, name in enumerate(self._names):
            inertias[index], momenta[index] = self._rigid.get(name) or self._by_name[name].at(halves_s)
        return turn_bodies(
            states, inertias, np.linalg.inv(inertias), momenta, self._sensors.torque_n_m, elapsed_s / steps
        )


def first_filter(
    quaternion: Array, rate_rad_s: Array, sigmas: tuple[float, float, float], method: BankMethod
) -> Filters:
    """`sigmas` are of the attitude, the rate and the bias, in radians and seconds."""
    covariance = np.diag(np.repeat(sigmas, 3) ** 2)
    return Filters(np.r_[quaternion, rate_rad_s, 0, 0, 0][None], covariance[None], method.rule, has_quaternion=True)
