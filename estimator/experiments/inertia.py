"""The experiments on inertia from gyro and magnetometer readings (Hess 2016, sections 3.4 and 5.4)."""

from typing import Literal, Self

import numpy as np
from pydantic import AliasChoices, Field, model_validator
from scipy.integrate import solve_ivp
from scipy.spatial.transform import Rotation

from estimator.body.layout import ATTITUDE_ERROR, RATE_ERROR
from estimator.experiments.outcome import ExperimentKind, Measures, NonNegative, Positive, Trace, settled_minutes
from estimator.filters.method import BankMethod
from estimator.inertia.experts import InertiaExperts, SensorNoise, first_filter
from estimator.inertia.polhode import fit_polhode
from estimator.inertia.shooting import RateHistory, shoot
from skymodel.arrays import Array, unit
from skymodel.constants import EARTH_GM_KM3_S2, EARTH_RADIUS_KM
from skymodel.earth.magnetism import dipole_field_nt
from skymodel.files.toml import Schema
from skymodel.measurements.telemetry import Telemetry
from skymodel.targets.configurations import Configuration, Configurations
from skymodel.targets.facet import Vector
from skymodel.time.utc import parse_utc

_START = "2016-01-01T00:00:00Z"  # only sets how far the Earth has turned the dipole
_DIPOLE_ITRS_NT = -30713 * np.array([np.sin(np.radians(11.7)), 0, np.cos(np.radians(11.7))])  # table 3.1

# The layout of a true state. While it is integrated, the angular momentum in GCRS takes the place of the body rate.
_QUATERNION = slice(0, 4)
_RATE = slice(4, 7)
_MOMENTUM = slice(4, 7)

# The filters start this far from the true attitude, with a rate that is this factor too fast, and with these sigmas
# of attitude, rate and gyro bias.
_INITIAL_ERROR_RAD = 0.1
_INITIAL_RATE_FACTOR = 1.05
_INITIAL_SIGMAS = (np.sqrt(0.0087), np.radians(np.sqrt(0.0174)), 0.0)


class _Spin(Schema):
    """A spinning body with a gyro.

    Attributes:
        rate_deg_s: The first angular rate about the body's axes.
        duration_s: The length of the record.
        cadence_s: The time between readings.
        sigma_gyro_deg_s: The gyro's noise.
        torque_n_m: A constant torque in the body frame, which the estimators know.
    """

    rate_deg_s: Vector
    duration_s: Positive
    cadence_s: Positive
    sigma_gyro_deg_s: Positive
    torque_n_m: Vector = (0.0, 0.0, 0.0)

    @property
    def times_s(self) -> Array:
        """The times of the readings, of which there are from 11 to 100,001."""
        return np.arange(int(np.clip(self.duration_s / self.cadence_s, 10, 100_000)) + 1) * self.cadence_s


def true_spin(configuration: Configuration, state: Array, times_s: Array, torque_n_m: Vector) -> Array:
    """Integrate a body's rotation. SciPy integrates the momentum in GCRS, so nothing is shared with the filters.

    Args:
        configuration: The inertia, and the momentum of any moving parts, at each time.
        state: The quaternion from the body to GCRS and the body rate (rad/s) at the first time, shape (7,).
        times_s: The times at which the state is wanted, shape (n,).
        torque_n_m: A constant torque in the body frame.

    Returns:
        The state at each time, shape (n, 7).
    """

    def rate_rad_s(time_s: float, values: Array) -> Array:
        (inertia,), (internal_momentum,) = configuration.at(np.array([time_s]))
        in_body = Rotation.from_quat(values[_QUATERNION]).apply(values[_MOMENTUM], inverse=True)
        return np.linalg.solve(inertia, in_body - internal_momentum)

    def derivatives(time_s: float, values: Array) -> Array:
        rate = rate_rad_s(time_s, values)
        vector_part, scalar_part = values[:3], values[3]
        quaternion_rate = np.r_[scalar_part * rate + np.cross(vector_part, rate), -vector_part @ rate] / 2
        return np.asarray(np.r_[quaternion_rate, Rotation.from_quat(values[_QUATERNION]).apply(torque_n_m)])

    (inertia,), (internal_momentum,) = configuration.at(times_s[:1])
    first = np.r_[
        state[_QUATERNION], Rotation.from_quat(state[_QUATERNION]).apply(inertia @ state[_RATE] + internal_momentum)
    ]
    path = solve_ivp(derivatives, times_s[[0, -1]], first, "DOP853", times_s, rtol=1e-10, atol=1e-12).y.T

    inertias, internal_momenta = configuration.at(times_s)
    momenta = Rotation.from_quat(path[:, _QUATERNION]).apply(path[:, _MOMENTUM], inverse=True) - internal_momenta
    return np.hstack([unit(path[:, _QUATERNION]), np.linalg.solve(inertias, momenta[..., None])[..., 0]])


class TelemetryScenario(_Spin, Configurations):
    """A spacecraft in a circular orbit, with a gyro and a magnetometer, that may change its configuration.

    Attributes:
        truth: The names of the configurations that it is in, in turn and for equal times.
        quaternion: The first attitude, from the body to GCRS with the scalar last.
        sigma_magnetometer_nt: The magnetometer's noise.
        altitude_km: The height of the orbit.
        inclination_deg: Its inclination.
    """

    truth: tuple[str, ...] = Field(min_length=1)
    quaternion: tuple[float, float, float, float] = (0.0, 0.0, 0.0, 1.0)
    sigma_magnetometer_nt: Positive = 300.0
    altitude_km: Positive = 400.0
    inclination_deg: float = 45.0

    @model_validator(mode="after")
    def _check_truth(self) -> Self:
        unknown = set(self.truth) - {configuration.name for configuration in self.configurations}
        if unknown:
            raise ValueError(f"truth names {min(unknown)!r}, which is no configuration")
        return self

    def simulate(self, rng: np.random.Generator) -> tuple[Telemetry, Array, Array]:
        """Return the readings, the true states of shape (n, 7), and each one's place in `truth`."""
        times_s = self.times_s
        by_name = {configuration.name: configuration for configuration in self.configurations}
        edges = np.linspace(0, len(times_s) - 1, len(self.truth) + 1).astype(int)
        states = np.r_[unit(np.array(self.quaternion)), np.radians(self.rate_deg_s)][None]
        for name, first, last in zip(self.truth, edges, edges[1:], strict=False):
            interval = true_spin(by_name[name], states[-1], times_s[first : last + 1], self.torque_n_m)
            states = np.vstack([states, interval[1:]])

        radius_km = EARTH_RADIUS_KM + self.altitude_km
        inclination_rad = np.radians(self.inclination_deg)
        angle_rad = times_s * np.sqrt(EARTH_GM_KM3_S2 / radius_km**3)
        positions_km = radius_km * (
            np.outer(np.cos(angle_rad), [1, 0, 0])
            + np.outer(np.sin(angle_rad), [0, np.cos(inclination_rad), np.sin(inclination_rad)])
        )
        references_nt = dipole_field_nt(positions_km, parse_utc(_START) + times_s, _DIPOLE_ITRS_NT)
        fields_nt = Rotation.from_quat(states[:, _QUATERNION]).apply(references_nt, inverse=True)

        telemetry = Telemetry(
            times_s,
            rng.normal(states[:, _RATE], np.radians(self.sigma_gyro_deg_s)),
            fields_nt=rng.normal(fields_nt, self.sigma_magnetometer_nt),
            references_nt=references_nt,
        )
        return telemetry, states, np.searchsorted(edges[1:-1], np.arange(len(times_s)), "right")


class InertiaMethod(BankMethod):
    """The settings of a bank over a spacecraft's configurations.

    Attributes:
        process_noise_ratio: The process noise over a second, as a fraction of the gyro's noise. Hess's is 1 (Eq 3.48).
    """

    process_noise_ratio: NonNegative = Field(
        default=0.05, validation_alias=AliasChoices("process_noise_ratio", "walk_share")
    )


def _bank(setup: TelemetryScenario, method: InertiaMethod, rng: np.random.Generator, trace: Trace | None) -> Measures:
    """Measure how soon the bank settles, and for how much of each interval it ranks the true configuration first."""
    telemetry, states, intervals = setup.simulate(rng)
    noise_rad_s = np.radians(setup.sigma_gyro_deg_s)
    process_noise = method.process_noise_ratio * noise_rad_s
    sensors = SensorNoise(
        np.full((len(states), 3), noise_rad_s),
        setup.sigma_magnetometer_nt,
        process_noise,
        process_noise,
        np.array(setup.torque_n_m, float),
    )
    initial_error = Rotation.from_rotvec(_INITIAL_ERROR_RAD * unit(rng.normal(size=3)))
    attitude = (Rotation.from_quat(states[0, _QUATERNION]) * initial_error).as_quat()
    first = first_filter(attitude, _INITIAL_RATE_FACTOR * states[0, _RATE], _INITIAL_SIGMAS, method)
    experts = InertiaExperts(setup.configurations, telemetry, sensors, first, method.robust)
    bank = experts.bank(method)
    names = [configuration.name for configuration in setup.configurations]

    weights = []
    for row, state in enumerate(states):
        bank.update(row)
        weights.append(bank.layer_weights(experts.layer))
        if trace:
            errors = np.degrees(experts.filters.errors_from(np.r_[state, 0, 0, 0])[bank.leader])
            sigmas = np.degrees(np.sqrt(np.diag(experts.filters.covariances[bank.leader])))
            panels = {
                "attitude (deg)": (errors[ATTITUDE_ERROR], sigmas[ATTITUDE_ERROR]),
                "rate (deg/s)": (errors[RATE_ERROR], sigmas[RATE_ERROR]),
            }
            trace.add(telemetry.times_s[row], {"weights": dict(zip(names, weights[-1].tolist(), strict=True))}, panels)

    true = np.array([names.index(name) for name in setup.truth])[intervals]
    right_fractions = np.bincount(intervals, np.argmax(weights, axis=1) == true) / np.bincount(intervals)
    true_weights = np.array(weights)[np.arange(len(true)), true]
    minutes = settled_minutes(true_weights > method.winning_weight, telemetry.times_s)
    by_interval = {f"interval_{number}": float(fraction) for number, fraction in enumerate(right_fractions, 1)}
    return {
        "settled_minutes": minutes,
        "settled_s": 60 * minutes,
        "worst_interval": float(right_fractions.min()),
        **by_interval,
    }


class FreeSpin(_Spin):
    """A rigid body whose principal moments, `moments_kg_m2`, are to be found from its rates."""

    moments_kg_m2: tuple[Positive, Positive, Positive]


class FitMethod(Schema):
    """How the moments are fitted.

    Attributes:
        solver: `shooting`, the `polhode` fit, or `path`, which fits the polhode's shape without its timing.
        a_priori_sigma_kg_m2: If given, shooting starts from the true moments with errors of this size.
    """

    solver: Literal["shooting", "polhode", "path"] = "shooting"
    a_priori_sigma_kg_m2: Positive | None = Field(
        default=None, validation_alias=AliasChoices("a_priori_sigma_kg_m2", "guess_sigma_kg_m2")
    )


def _rates(setup: FreeSpin, method: FitMethod, rng: np.random.Generator, trace: Trace | None) -> Measures:
    """Measure the errors of the fitted moments and of their ratios."""
    body = Configuration(name="truth", inertia_kg_m2=setup.moments_kg_m2)
    true = np.array(setup.moments_kg_m2)
    first = np.r_[0, 0, 0, 1, np.radians(setup.rate_deg_s)]
    rates_rad_s = true_spin(body, first, setup.times_s, setup.torque_n_m)[:, _RATE]
    sigmas = np.full(rates_rad_s.shape, np.radians(setup.sigma_gyro_deg_s))
    data = RateHistory(setup.times_s, rng.normal(rates_rad_s, sigmas), sigmas, np.array(setup.torque_n_m, float))

    if method.solver == "shooting":
        a_priori_kg_m2 = rng.normal(true, method.a_priori_sigma_kg_m2) if method.a_priori_sigma_kg_m2 else None
        fit = shoot(data, a_priori_kg_m2)
    else:
        fit = fit_polhode(data, method.solver == "polhode", int(rng.integers(2**31)))
    if trace:
        for row, time_s in enumerate(setup.times_s):
            measured_deg_s = dict(zip("xyz", np.degrees(data.rates_rad_s[row]).tolist(), strict=True))
            residuals_deg_s = np.degrees(fit.fitted_rad_s[row] - data.rates_rad_s[row])
            errors = {"residual (deg/s)": (residuals_deg_s, np.degrees(sigmas[row]))}
            trace.add(time_s, {"rate (deg/s)": measured_deg_s}, errors)

    ratios, sigma_ratios = fit.ratios
    moments, covariance = fit.moments
    error_percent = float(100 * np.abs(ratios * true[0] / true - 1).max())
    is_near = fit.has_scale and (np.abs(moments - true) < 4 * np.sqrt(np.diag(covariance))).all()
    return {
        "converged": bool(fit.verdict == "fitted" and is_near),
        "error_kg_m2": float(np.linalg.norm(moments - true)),
        "ratio_error_percent": error_percent,
        "within_1_percent": error_percent <= 1,
        "within_3_sigma": bool((np.abs(ratios - true / true[0]) <= 3 * sigma_ratios).all()),
    }


BANK = ExperimentKind(TelemetryScenario, InertiaMethod, _bank)
RATES = ExperimentKind(FreeSpin, FitMethod, _rates)
