"""The experiments on inertia from gyro and magnetometer readings."""

from typing import Literal, Self

import numpy as np
from pydantic import Field, model_validator
from scipy.integrate import solve_ivp
from scipy.spatial.transform import Rotation

from estimator.experiments.flight import Positive, Size
from estimator.experiments.outcome import Kind, Measures, Trace, settled_minutes
from estimator.filters.method import BankMethod
from estimator.inertia.experts import InertiaExperts, Sensors, first_filter
from estimator.inertia.polhode import fit_polhode
from estimator.inertia.shooting import Rates, shoot
from skymodel.arrays import Array, unit
from skymodel.constants import EARTH_GM_KM3_S2, EARTH_RADIUS_KM
from skymodel.earth.magnetism import dipole_field_nt
from skymodel.files.toml import Schema
from skymodel.measurements.telemetry import Telemetry
from skymodel.targets.configurations import Configuration, Configurations
from skymodel.targets.facet import Vector
from skymodel.time.utc import parse_utc

_START = "2016-01-01T00:00:00Z"
_DIPOLE_ITRS_NT = -30713 * np.array([np.sin(np.radians(11.7)), 0, np.cos(np.radians(11.7))])  # table 3.1


class _Spin(Schema):
    rate_deg_s: Vector
    duration_s: Positive
    cadence_s: Positive
    sigma_gyro_deg_s: Positive
    torque_n_m: Vector = (0.0, 0.0, 0.0)

    @property
    def times_s(self) -> Array:
        return np.arange(int(np.clip(self.duration_s / self.cadence_s, 10, 100_000)) + 1) * self.cadence_s


def true_spin(configuration: Configuration, state: Array, times_s: Array, torque_n_m: Vector) -> Array:
    """Rows of a quaternion and a rate. SciPy integrates the momentum in GCRS, so nothing is shared with the filters."""

    def rate_rad_s(time_s: float, values: Array) -> Array:
        (inertia,), (inner,) = configuration.at(np.array([time_s]))
        return np.linalg.solve(inertia, Rotation.from_quat(values[:4]).apply(values[4:], inverse=True) - inner)

    def slopes(time_s: float, values: Array) -> Array:
        rate = rate_rad_s(time_s, values)
        turning = np.r_[values[3] * rate + np.cross(values[:3], rate), -values[:3] @ rate] / 2
        return np.asarray(np.r_[turning, Rotation.from_quat(values[:4]).apply(torque_n_m)])

    (inertia,), (inner,) = configuration.at(times_s[:1])
    first = np.r_[state[:4], Rotation.from_quat(state[:4]).apply(inertia @ state[4:] + inner)]
    path = solve_ivp(slopes, times_s[[0, -1]], first, "DOP853", times_s, rtol=1e-10, atol=1e-12).y.T
    inertias, inners = configuration.at(times_s)
    momenta = Rotation.from_quat(path[:, :4]).apply(path[:, 4:], inverse=True) - inners
    return np.hstack([unit(path[:, :4]), np.linalg.solve(inertias, momenta[..., None])[..., 0]])


class Flight(_Spin, Configurations):
    """The craft is in each of the configurations named in `truth` in turn, for equal times, in a circular orbit."""

    truth: tuple[str, ...] = Field(min_length=1)
    quaternion: tuple[float, float, float, float] = (0.0, 0.0, 0.0, 1.0)
    sigma_magnetometer_nt: Positive = 300.0
    altitude_km: Positive = 400.0
    inclination_deg: float = 45.0

    @model_validator(mode="after")
    def _check_truth(self) -> Self:
        if unknown := set(self.truth) - {own.name for own in self.configurations}:
            raise ValueError(f"truth names {min(unknown)!r}, which is no configuration")
        return self

    def flown(self, rng: np.random.Generator) -> tuple[Telemetry, Array, Array]:
        """The readings; the true states; and for each, the place in `truth` of its configuration."""
        times_s = self.times_s
        by_name = {own.name: own for own in self.configurations}
        edges = np.linspace(0, len(times_s) - 1, len(self.truth) + 1).astype(int)
        states = np.r_[unit(np.array(self.quaternion)), np.radians(self.rate_deg_s)][None]
        for name, first, last in zip(self.truth, edges, edges[1:], strict=False):
            states = np.vstack(
                [states, true_spin(by_name[name], states[-1], times_s[first : last + 1], self.torque_n_m)[1:]]
            )
        radius_km = EARTH_RADIUS_KM + self.altitude_km
        tilt_rad = np.radians(self.inclination_deg)
        angle_rad = times_s * np.sqrt(EARTH_GM_KM3_S2 / radius_km**3)
        positions_km = radius_km * (
            np.outer(np.cos(angle_rad), [1, 0, 0])
            + np.outer(np.sin(angle_rad), [0, np.cos(tilt_rad), np.sin(tilt_rad)])
        )
        references_nt = dipole_field_nt(positions_km, parse_utc(_START) + times_s, _DIPOLE_ITRS_NT)
        fields_nt = Rotation.from_quat(states[:, :4]).apply(references_nt, inverse=True)
        telemetry = Telemetry(
            times_s,
            rng.normal(states[:, 4:], np.radians(self.sigma_gyro_deg_s)),
            fields_nt=rng.normal(fields_nt, self.sigma_magnetometer_nt),
            references_nt=references_nt,
        )
        return telemetry, states, np.searchsorted(edges[1:-1], np.arange(len(times_s)), "right")


class InertiaMethod(BankMethod):
    """`walk_share` is the process noise over a second, as a share of the gyro's noise; Hess's is 1 (Eq 3.48)."""

    walk_share: Size = 0.05


def _bank(setup: Flight, method: InertiaMethod, rng: np.random.Generator, trace: Trace | None) -> Measures:
    telemetry, states, intervals = setup.flown(rng)
    noise_rad_s = np.radians(setup.sigma_gyro_deg_s)
    walk = method.walk_share * noise_rad_s
    sensors = Sensors(
        np.full((len(states), 3), noise_rad_s),
        setup.sigma_magnetometer_nt,
        walk,
        walk,
        np.array(setup.torque_n_m, float),
    )
    attitude = (Rotation.from_quat(states[0, :4]) * Rotation.from_rotvec(0.1 * unit(rng.normal(size=3)))).as_quat()
    first = first_filter(attitude, 1.05 * states[0, 4:], (np.sqrt(0.0087), np.radians(np.sqrt(0.0174)), 0.0), method)
    experts = InertiaExperts(setup.configurations, telemetry, sensors, first, method.robust)
    bank = experts.bank(method)
    names = [own.name for own in setup.configurations]
    weights = []
    for row, state in enumerate(states):
        bank.update(row)
        weights.append(bank.layer_weights(experts.layer))
        if trace:
            errors = np.degrees(experts.filters.errors_from(np.r_[state, 0, 0, 0])[bank.leader])
            sigmas = np.degrees(np.sqrt(np.diag(experts.filters.covariances[bank.leader])))
            panels = {"attitude (deg)": (errors[:3], sigmas[:3]), "rate (deg/s)": (errors[3:6], sigmas[3:6])}
            trace.add(telemetry.times_s[row], {"weights": dict(zip(names, weights[-1].tolist(), strict=True))}, panels)
    true = np.array([names.index(name) for name in setup.truth])[intervals]
    shares = np.bincount(intervals, np.argmax(weights, axis=1) == true) / np.bincount(intervals)
    minutes = settled_minutes(np.array(weights)[np.arange(len(true)), true] > method.winning_weight, telemetry.times_s)
    by_interval = {f"interval_{number}": float(share) for number, share in enumerate(shares, 1)}
    return {"settled_minutes": minutes, "settled_s": 60 * minutes, "worst_interval": float(shares.min()), **by_interval}


class FreeSpin(_Spin):
    moments_kg_m2: tuple[Positive, Positive, Positive]


class FitMethod(Schema):
    """With `guess_sigma_kg_m2`, shooting starts from a guess that far off; `path` is the polhode without its pace."""

    solver: Literal["shooting", "polhode", "path"] = "shooting"
    guess_sigma_kg_m2: Positive | None = None


def _rates(setup: FreeSpin, method: FitMethod, rng: np.random.Generator, trace: Trace | None) -> Measures:
    body = Configuration(name="truth", inertia_kg_m2=setup.moments_kg_m2)
    true = np.array(setup.moments_kg_m2)
    rates_rad_s = true_spin(body, np.r_[0, 0, 0, 1, np.radians(setup.rate_deg_s)], setup.times_s, setup.torque_n_m)[
        :, 4:
    ]
    sigmas = np.full(rates_rad_s.shape, np.radians(setup.sigma_gyro_deg_s))
    data = Rates(setup.times_s, rng.normal(rates_rad_s, sigmas), sigmas, np.array(setup.torque_n_m, float))
    if method.solver == "shooting":
        fit = shoot(data, rng.normal(true, method.guess_sigma_kg_m2) if method.guess_sigma_kg_m2 else None)
    else:
        fit = fit_polhode(data, method.solver == "polhode", int(rng.integers(2**31)))
    for row, time_s in enumerate(setup.times_s if trace else []):
        assert trace
        errors = np.degrees(fit.fitted_rad_s[row] - data.rates_rad_s[row]), np.degrees(sigmas[row])
        trace.add(
            time_s,
            {"rate (deg/s)": dict(zip("xyz", np.degrees(data.rates_rad_s[row]).tolist(), strict=True))},
            {"residual (deg/s)": errors},
        )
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


BANK = Kind(Flight, InertiaMethod, _bank)
RATES = Kind(FreeSpin, FitMethod, _rates)
