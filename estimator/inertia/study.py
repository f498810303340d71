"""What a spacecraft's rate history says of its inertia, its configuration and its attitude: `ravenwatch inertia`."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import accumulate, pairwise
from typing import Any, Literal, NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from estimator.attitude.wahba import Solver, solve_wahba
from estimator.filters.method import BankMethod
from estimator.filters.switching import SwitchingBank
from estimator.inertia.experts import QUATERNION, InertiaExperts, SensorNoise, first_filter
from estimator.inertia.fit import ELEMENT_COLUMNS, ELEMENT_ROWS, InertiaFit, gyro_noise_rad_s
from estimator.inertia.polhode import fit_polhode
from estimator.inertia.shooting import RateHistory, shoot
from estimator.mode.mixture import CONFIDENT
from skymodel.arrays import Array, length, unit
from skymodel.earth.magnetism import DIPOLE_ERROR_SHARE, dipole_field_nt
from skymodel.elements.propagation import Propagator
from skymodel.measurements.telemetry import MIN_ROWS, Telemetry
from skymodel.targets.configurations import Configuration

_DEFAULT_METHOD = BankMethod.model_validate({"gate": "markov", "iterations": 1})

# The first attitude takes readings over long enough for the field to turn, and before the gyro has drifted far.
_WAHBA_SPAN_S = 900.0
_MAX_WAHBA_VECTORS = 60
_WAHBA_SIGMA_RAD = 0.2  # about the error of a dipole's direction
_UNOBSERVED_SIGMA_RAD = 1e-3  # with no magnetometer the attitude is only relative to the start, so it begins as known
_FIRST_RATE_SIGMAS = 10  # the a priori error of the rate, in errors of the one reading that gives it
_DIPOLE_CORRELATION_S = 300  # the dipole's error lasts some minutes, so the readings in that time count as one

# The rate's random walk is the larger of these two fractions.
_WALK_PER_SQUARED_RATE = 0.003  # the rate's square sets how fast Euler's equations change it
_WALK_PER_NOISE = 0.01

_MAX_GAP_RAD = 3.0  # across about half a turn with no readings, a fit would lose the phase
_MAX_STRETCHES = 50  # only the latest are fitted, which bounds the time


@dataclass(frozen=True)
class InertiaOptions:
    """The choices of `study_inertia`.

    Attributes:
        solver: How the moments are fitted.
        torque_n_m: A known torque that is constant in the body.
        moment_kg_m2: A known moment about the x axis, which gives the scale.
        gyro_rad_s: The gyro's noise. Without it, the noise is the file's own, or else is measured from the rates.
        bias_rad_s: The a priori standard deviation of the gyro's bias, in the bank's filters.
        magnetometer_nt: The magnetometer's noise on each axis.
        wahba: The solver for the first attitude.
        method: The bank's gate and filters.
    """

    solver: Literal["shooting", "polhode"] = "shooting"
    torque_n_m: tuple[float, float, float] = (0.0, 0.0, 0.0)
    moment_kg_m2: float | None = None
    gyro_rad_s: float | None = None
    bias_rad_s: float = 0.0
    magnetometer_nt: float = 300.0
    wahba: Solver = "q-method"
    method: BankMethod = _DEFAULT_METHOD


class ConfigurationChange(NamedTuple):
    """A change from one named configuration to another, at a time on the telemetry's scale."""

    time_s: float
    left: str
    entered: str


@dataclass(frozen=True)
class BankHistory:
    """What the bank of configurations made of each row of the telemetry.

    Attributes:
        names: The configurations' names.
        weights: Their weights after each row, shape (rows, configurations).
        is_explained: Whether the leading filter's last innovations pass the chi-square test.
        changes: The changes of configuration, oldest first.
        quaternions: The leading filter's attitude, from the body to GCRS, shape (rows, 4). It is None without a
            magnetometer and its reference.
    """

    names: list[str]
    weights: Array
    is_explained: bool
    changes: list[ConfigurationChange]
    quaternions: Array | None


@dataclass(frozen=True)
class InertiaStudy:
    """The result of `study_inertia`.

    Attributes:
        telemetry: The readings, with the dipole as the magnetometer's reference if one was supplied.
        stretches: The rows of each stretch between changes of configuration and long gaps, and the fit to them.
        followed: The bank's history, if there were configurations to choose among.
    """

    telemetry: Telemetry
    stretches: list[tuple[slice, InertiaFit]]
    followed: BankHistory | None

    def to_json(self) -> dict[str, Any]:
        """The output of `ravenwatch inertia`."""
        time_text = self.telemetry.time_text
        times_s = self.telemetry.times_s
        document: dict[str, Any] = {
            "rows": len(times_s),
            "fits": [
                {"start": time_text(times_s[rows][0]), "end": time_text(times_s[rows][-1]), **fit.to_json()}
                for rows, fit in self.stretches
            ],
        }
        history = self.followed
        if history is None:
            return document | {"configuration": None, "configurations": [], "changes": []}

        ranked = sorted(zip(history.weights[-1].tolist(), history.names, strict=True), reverse=True)
        best_weight, best_name = ranked[0]
        if not history.is_explained:
            verdict = "unexplained"
        elif best_weight >= CONFIDENT:
            verdict = best_name
        else:
            verdict = "undetermined"
        return document | {
            "configuration": verdict,
            "configurations": [{"name": name, "probability": weight} for weight, name in ranked],
            "changes": [
                {"time": time_text(change.time_s), "from": change.left, "to": change.entered}
                for change in history.changes
            ],
        }


def study_inertia(
    telemetry: Telemetry, configurations: Sequence[Configuration], orbit: Propagator | None, options: InertiaOptions
) -> InertiaStudy:
    """Follow a spacecraft's configuration through its telemetry, and fit its inertia between the changes.

    Args:
        telemetry: The gyro's readings, and perhaps a magnetometer's.
        configurations: The candidates for the bank. With none, only the inertia is fitted.
        orbit: With this, a magnetometer that has no reference columns is compared with a dipole.
        options: The solvers, the noise, and whatever gives the scale.
    """
    sigmas_rad_s = telemetry.sigma_rates_rad_s
    if options.gyro_rad_s or sigmas_rad_s is None:
        noise_rad_s = options.gyro_rad_s or gyro_noise_rad_s(telemetry.rates_rad_s)
        sigmas_rad_s = np.full(telemetry.rates_rad_s.shape, noise_rad_s)

    if orbit and telemetry.fields_nt is not None and telemetry.references_nt is None:
        references_nt = dipole_field_nt(orbit.state_gcrs(telemetry.times_s)[0], telemetry.times_s)
        correlated_rows = max(_DIPOLE_CORRELATION_S / np.median(np.diff(telemetry.times_s)), 1)
        error_nt = DIPOLE_ERROR_SHARE * float(np.median(length(references_nt))) * np.sqrt(correlated_rows)
        telemetry = replace(telemetry, references_nt=references_nt)
        options = replace(options, magnetometer_nt=float(np.hypot(options.magnetometer_nt, error_nt)))

    history = _run_bank(telemetry, sigmas_rad_s, configurations, options) if configurations else None
    stretches = [
        (rows, _fit_stretch(telemetry[rows], sigmas_rad_s[rows], options))
        for rows in _stretches(telemetry, history.changes if history else [])
    ]
    return InertiaStudy(telemetry, stretches, history)


def _stretches(telemetry: Telemetry, changes: list[ConfigurationChange]) -> list[slice]:
    """The runs of rows between changes of configuration and long gaps that are long enough to fit."""
    is_gap = np.diff(telemetry.times_s) * length(telemetry.rates_rad_s[1:]) > _MAX_GAP_RAD
    after_gaps = 1 + np.flatnonzero(is_gap)
    after_changes = np.searchsorted(telemetry.times_s, [change.time_s for change in changes])
    edges = np.unique([0, *after_changes, *after_gaps, len(telemetry.times_s)]).tolist()
    stretches = [slice(start, stop) for start, stop in pairwise(edges) if stop - start >= MIN_ROWS]
    return stretches[-_MAX_STRETCHES:]


def _fit_stretch(telemetry: Telemetry, sigmas_rad_s: Array, options: InertiaOptions) -> InertiaFit:
    history = RateHistory(
        telemetry.times_s - telemetry.times_s[0],
        telemetry.rates_rad_s,
        sigmas_rad_s,
        np.array(options.torque_n_m, float),
    )
    fit = shoot(history) if options.solver == "shooting" else fit_polhode(history)
    if options.moment_kg_m2 is None:
        return fit

    # Scale the matrix to the known xx element, whose error then passes to the others.
    scale = options.moment_kg_m2 / fit.inertia[0, 0]
    elements = fit.inertia[ELEMENT_ROWS, ELEMENT_COLUMNS]
    jacobian = scale * (np.eye(6) - np.outer(elements / elements[0], np.eye(6)[0]))
    return replace(fit, inertia=scale * fit.inertia, covariance=jacobian @ fit.covariance @ jacobian.T, has_scale=True)


def _run_bank(
    telemetry: Telemetry, sigmas_rad_s: Array, configurations: Sequence[Configuration], options: InertiaOptions
) -> BankHistory:
    noise_rad_s = float(np.median(sigmas_rad_s))
    typical_rad_s = float(np.median(length(telemetry.rates_rad_s)))
    sensors = SensorNoise(
        gyro_rad_s=sigmas_rad_s,
        magnetometer_nt=options.magnetometer_nt,
        attitude_walk_rad=0.0,
        rate_walk_rad_s=max(_WALK_PER_SQUARED_RATE * typical_rad_s**2, _WALK_PER_NOISE * noise_rad_s),
        torque_n_m=np.array(options.torque_n_m, float),
    )

    attitude = _first_attitude(telemetry, options.wahba)
    has_attitude = attitude is not None
    if attitude is None:
        attitude = np.array([0.0, 0.0, 0.0, 1.0])
        telemetry = replace(telemetry, fields_nt=None)
    a_priori_sigmas = (
        _WAHBA_SIGMA_RAD if has_attitude else _UNOBSERVED_SIGMA_RAD,
        _FIRST_RATE_SIGMAS * noise_rad_s + options.bias_rad_s,
        options.bias_rad_s,
    )
    a_priori = first_filter(attitude, telemetry.rates_rad_s[0], a_priori_sigmas, options.method)
    experts = InertiaExperts(configurations, telemetry, sensors, a_priori, options.method.robust)
    bank = experts.bank(options.method)

    weights = []
    quaternions = []
    for row in range(len(sigmas_rad_s)):
        bank.update(row)
        weights.append(bank.layer_weights(experts.layer))
        quaternions.append(experts.filters.means[bank.leader, QUATERNION].copy())

    names = [configuration.name for configuration in configurations]
    switches = bank.switches if isinstance(bank, SwitchingBank) else []
    return BankHistory(
        names=names,
        weights=np.array(weights),
        is_explained=bool(bank.fits[bank.leader]),
        changes=[
            ConfigurationChange(telemetry.times_s[0] + switch.time_s, names[switch.left], names[switch.entered])
            for switch in switches
        ],
        quaternions=np.array(quaternions) if has_attitude else None,
    )


def _first_attitude(telemetry: Telemetry, solver: Solver) -> Array | None:
    """The quaternion at the first row, or None without two magnetometer readings and their references.

    One reading fixes only two axes. So the gyro carries later ones back to the first row, where they make one Wahba
    problem.
    """
    if telemetry.fields_nt is None or telemetry.references_nt is None:
        return None
    is_early = telemetry.times_s < telemetry.times_s[0] + _WAHBA_SPAN_S
    fields_nt = telemetry.fields_nt[is_early]
    references_nt = telemetry.references_nt[is_early]
    rates_rad_s = telemetry.rates_rad_s[is_early]
    usable = np.flatnonzero(length(fields_nt) * length(references_nt) > 0)
    if len(usable) < 2:
        return None
    usable = usable[:: len(usable) // _MAX_WAHBA_VECTORS + 1]

    mean_rates_rad_s = (rates_rad_s[1:] + rates_rad_s[:-1]) / 2
    steps = Rotation.from_rotvec(mean_rates_rad_s * np.diff(telemetry.times_s[is_early])[:, None])
    to_first_body = np.array(list(accumulate(steps.as_matrix(), np.matmul, initial=np.eye(3))))
    in_first_body = np.einsum("nij,nj->ni", to_first_body[usable], unit(fields_nt[usable]))
    return np.asarray(solve_wahba(in_first_body[None], unit(references_nt[usable]), np.ones(len(usable)), solver)[0])
