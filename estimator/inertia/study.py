"""What a spacecraft's rate history says of its inertia, its configuration and its attitude."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import accumulate, pairwise
from typing import Any, Literal

import numpy as np
from scipy.spatial.transform import Rotation

from estimator.attitude.wahba import Solver, solve_wahba
from estimator.filters.method import BankMethod
from estimator.filters.switching import SwitchingBank
from estimator.inertia.experts import InertiaExperts, Sensors, first_filter
from estimator.inertia.fit import InertiaFit, gyro_noise_rad_s
from estimator.inertia.polhode import fit_polhode
from estimator.inertia.shooting import Rates, shoot
from estimator.mode.mixture import CONFIDENT
from skymodel.arrays import Array, length, unit
from skymodel.earth.magnetism import DIPOLE_ERROR_SHARE, dipole_field_nt
from skymodel.elements.propagation import Propagator
from skymodel.measurements.telemetry import LEAST_ROWS, Telemetry
from skymodel.targets.configurations import Configuration

_METHOD = BankMethod.model_validate({"gate": "markov", "iterations": 1})
_WAHBA_S = 900.0
_WAHBA_VECTORS = 60
_UNMODELLED_SHARE = 0.003  # of the rate's square, which sets how fast Euler's equations change it
_LONGEST_GAP_RAD = 3.0
_MOST_STRETCHES = 50


@dataclass(frozen=True)
class Options:
    """Without `gyro_rad_s` the noise is the file's own, or is measured. `moment_kg_m2` is about the x axis."""

    solver: Literal["shooting", "polhode"] = "shooting"
    torque_n_m: tuple[float, float, float] = (0.0, 0.0, 0.0)
    moment_kg_m2: float | None = None
    gyro_rad_s: float | None = None
    bias_rad_s: float = 0.0
    magnetometer_nt: float = 300.0
    wahba: Solver = "q-method"
    method: BankMethod = _METHOD


@dataclass(frozen=True)
class Followed:
    """A bank's course: a row for each of the telemetry's. `quaternions` need a magnetometer and its reference."""

    names: list[str]
    weights: Array
    fits: bool
    changes: list[tuple[float, str, str]]
    quaternions: Array | None


@dataclass(frozen=True)
class InertiaStudy:
    """There is one fit for each stretch between changes of configuration and long gaps."""

    telemetry: Telemetry
    stretches: list[tuple[slice, InertiaFit]]
    followed: Followed | None

    def to_json(self) -> dict[str, Any]:
        text = self.telemetry.time_text
        times_s = self.telemetry.times_s
        followed = self.followed
        fits = [
            {"start": text(times_s[rows][0]), "end": text(times_s[rows][-1]), **fit.to_json()}
            for rows, fit in self.stretches
        ]
        if followed is None:
            return {"rows": len(times_s), "fits": fits, "configuration": None, "configurations": [], "changes": []}
        ranked = sorted(zip(followed.weights[-1].tolist(), followed.names, strict=True), reverse=True)
        verdict = "unexplained" if not followed.fits else ranked[0][1] if ranked[0][0] >= CONFIDENT else "undetermined"
        return {
            "rows": len(times_s),
            "fits": fits,
            "configuration": verdict,
            "configurations": [{"name": name, "probability": weight} for weight, name in ranked],
            "changes": [{"time": text(time_s), "from": left, "to": to} for time_s, left, to in followed.changes],
        }


def study_inertia(
    telemetry: Telemetry, configurations: Sequence[Configuration], orbit: Propagator | None, options: Options
) -> InertiaStudy:
    """With an `orbit`, a magnetometer that has no reference columns is compared with a dipole."""
    sigmas = telemetry.sigma_rates_rad_s
    if options.gyro_rad_s or sigmas is None:
        sigmas = np.full(telemetry.rates_rad_s.shape, options.gyro_rad_s or gyro_noise_rad_s(telemetry.rates_rad_s))
    if orbit and telemetry.fields_nt is not None and telemetry.references_nt is None:
        references_nt = dipole_field_nt(orbit.state_gcrs(telemetry.times_s)[0], telemetry.times_s)
        # The dipole's error lasts some minutes, so it counts as if that many readings were one.
        lasting = np.sqrt(max(300 / np.median(np.diff(telemetry.times_s)), 1))
        error_nt = DIPOLE_ERROR_SHARE * float(np.median(length(references_nt))) * lasting
        telemetry = replace(telemetry, references_nt=references_nt)
        options = replace(options, magnetometer_nt=float(np.hypot(options.magnetometer_nt, error_nt)))
    followed = _followed(telemetry, sigmas, configurations, options) if configurations else None
    is_gap = np.diff(telemetry.times_s) * length(telemetry.rates_rad_s[1:]) > _LONGEST_GAP_RAD
    changed = np.searchsorted(telemetry.times_s, [change[0] for change in followed.changes] if followed else [])
    edges = np.unique([0, *changed, *(1 + np.flatnonzero(is_gap)), len(sigmas)]).tolist()
    spans = [slice(*pair) for pair in pairwise(edges) if pair[1] - pair[0] >= LEAST_ROWS][-_MOST_STRETCHES:]
    return InertiaStudy(
        telemetry, [(rows, _fitted(telemetry[rows], sigmas[rows], options)) for rows in spans], followed
    )


def _fitted(telemetry: Telemetry, sigmas_rad_s: Array, options: Options) -> InertiaFit:
    data = Rates(
        telemetry.times_s - telemetry.times_s[0],
        telemetry.rates_rad_s,
        sigmas_rad_s,
        np.array(options.torque_n_m, float),
    )
    fit = shoot(data) if options.solver == "shooting" else fit_polhode(data)
    if options.moment_kg_m2 is None:
        return fit
    scale = options.moment_kg_m2 / fit.inertia[0, 0]
    numbers = fit.inertia[[0, 1, 2, 0, 0, 1], [0, 1, 2, 1, 2, 2]]
    slopes = scale * (np.eye(6) - np.outer(numbers / numbers[0], np.eye(6)[0]))
    return replace(fit, inertia=scale * fit.inertia, covariance=slopes @ fit.covariance @ slopes.T, has_scale=True)


def _followed(
    telemetry: Telemetry, sigmas_rad_s: Array, configurations: Sequence[Configuration], options: Options
) -> Followed:
    attitude = first_attitude(telemetry, options.wahba)
    typical_rad_s = float(np.median(length(telemetry.rates_rad_s)))
    if attitude is None:
        telemetry = replace(telemetry, fields_nt=None)
    noise_rad_s = float(np.median(sigmas_rad_s))
    walk_rad_s = max(_UNMODELLED_SHARE * typical_rad_s**2, 0.01 * noise_rad_s)
    sensors = Sensors(sigmas_rad_s, options.magnetometer_nt, 0.0, walk_rad_s, np.array(options.torque_n_m, float))
    doubts = (1e-3 if attitude is None else 0.2, 10 * noise_rad_s + options.bias_rad_s, options.bias_rad_s)
    first = first_filter(
        np.eye(4)[3] if attitude is None else attitude, telemetry.rates_rad_s[0], doubts, options.method
    )
    experts = InertiaExperts(configurations, telemetry, sensors, first, options.method.robust)
    bank = experts.bank(options.method)
    weights = []
    quaternions = []
    for row in range(len(sigmas_rad_s)):
        bank.update(row)
        weights.append(bank.layer_weights(experts.layer))
        quaternions.append(experts.filters.means[bank.leader, :4].copy())
    names = [own.name for own in configurations]
    switches = bank.switches if isinstance(bank, SwitchingBank) else []
    changes = [(telemetry.times_s[0] + own.time_s, names[own.left], names[own.entered]) for own in switches]
    fits = bool(bank.fits[bank.leader])
    return Followed(names, np.array(weights), fits, changes, None if attitude is None else np.array(quaternions))


def first_attitude(telemetry: Telemetry, solver: Solver) -> Array | None:
    """The gyro carries later magnetometer readings back to the first moment, where they make one Wahba problem."""
    if telemetry.fields_nt is None or telemetry.references_nt is None:
        return None
    early = telemetry.times_s < telemetry.times_s[0] + _WAHBA_S
    fields_nt = telemetry.fields_nt[early]
    references_nt = telemetry.references_nt[early]
    rates_rad_s = telemetry.rates_rad_s[early]
    usable = np.flatnonzero(length(fields_nt) * length(references_nt) > 0)
    if len(usable) < 2:
        return None
    steps = Rotation.from_rotvec((rates_rad_s[1:] + rates_rad_s[:-1]) / 2 * np.diff(telemetry.times_s[early])[:, None])
    turns = np.array(list(accumulate(steps.as_matrix(), np.matmul, initial=np.eye(3))))
    usable = usable[:: len(usable) // _WAHBA_VECTORS + 1]
    carried = np.einsum("nij,nj->ni", turns[usable], unit(fields_nt[usable]))
    return np.asarray(solve_wahba(carried[None], unit(references_nt[usable]), np.ones(len(usable)), solver)[0])
