"""A bank over the ballistic coefficient of a falling body seen by radar, on a flat Earth (Hess 2016, appendix C)."""

from collections.abc import Sequence

import numpy as np
from pydantic import Field
from scipy.integrate import solve_ivp

from estimator.experiments.outcome import ExperimentKind, Measures, Positive, Trace, settled_minutes
from estimator.filters.banks import HierarchicalBank, Hypothesis, Layer
from estimator.filters.method import BankMethod
from estimator.filters.unscented import UnscentedKalmanFilter, UpdateResult
from skymodel.arrays import Array, dot, length
from skymodel.dynamics.forces import air_density_kg_m3
from skymodel.files.toml import Schema

_GRAVITY_M_S2 = 9.81
_DRAG = "ballistic_m2_kg"  # the parameter that the hypotheses differ in

# The layout of the state, in metres and metres a second from the radar, with y up.
_POSITION = slice(0, 3)
_HEIGHT = 1
_VELOCITY = slice(3, 6)

# The classical Runge-Kutta method: how far into the step each stage is taken, and its weight in sixths.
_RUNGE_KUTTA_STAGES = ((0, 1), (0.5, 2), (0.5, 2), (1, 1))


class Reentry(Schema):
    """The setup of the experiment.

    Attributes:
        state: The true first position (m) and velocity (m/s) from the radar, with y up.
        duration_s: The length of the fall.
        cadence_s: The time between measurements.
        ballistic_m2_kg: The true drag coefficient times area over mass.
        bank_m2_kg: The hypotheses for it.
        prior_variances: The a priori variance of each component of the position, and of the velocity.
        process_variances: The same for the process noise of one step.
        sigma_range_m: The radar's noise in range.
        sigma_range_rate_m_s: Its noise in range rate.
        sigma_angle_deg: Its noise in azimuth and in elevation.
    """

    state: tuple[float, float, float, float, float, float]
    duration_s: float = Field(gt=3, le=3600)
    cadence_s: float = Field(gt=0.01, le=3)
    ballistic_m2_kg: Positive
    bank_m2_kg: tuple[Positive, ...] = Field(min_length=1)
    prior_variances: tuple[Positive, Positive]
    process_variances: tuple[float, float]
    sigma_range_m: Positive
    sigma_range_rate_m_s: Positive
    sigma_angle_deg: Positive

    @property
    def radar_sigmas(self) -> Array:
        """The noise of range (m), range rate (m/s), azimuth and elevation (rad)."""
        return np.array([self.sigma_range_m, self.sigma_range_rate_m_s, *np.radians([self.sigma_angle_deg] * 2)])


def _derivatives(states: Array, ballistic_m2_kg: Array | float) -> Array:
    """Return the states' time derivatives under drag and uniform gravity."""
    velocities_m_s = states[..., _VELOCITY]
    density_kg_m3 = np.vectorize(air_density_kg_m3)(states[..., _HEIGHT] / 1000)
    drag_per_s = density_kg_m3 * length(velocities_m_s) * ballistic_m2_kg / 2
    accelerations_m_s2 = -drag_per_s[..., None] * velocities_m_s - [0, _GRAVITY_M_S2, 0]
    return np.concatenate([velocities_m_s, accelerations_m_s2], axis=-1)


def _radar(states: Array) -> Array:
    """Return the range (m), range rate (m/s), azimuth and elevation (rad) of each state."""
    positions_m = states[..., _POSITION]
    range_m = length(positions_m)
    range_rate_m_s = dot(positions_m, states[..., _VELOCITY]) / range_m
    x, y, z = np.moveaxis(positions_m, -1, 0)
    return np.stack([range_m, range_rate_m_s, np.arctan2(z, x), np.arcsin(y / range_m)], -1)


class _BallisticExperts:
    """One unscented filter for each ballistic coefficient, all from the a priori state `first`."""

    def __init__(self, setup: Reentry, first: Array, method: BankMethod) -> None:
        self._setup = setup
        self._first = UnscentedKalmanFilter(
            first[None], np.diag(np.repeat(setup.prior_variances, 3))[None], method.rule
        )

    def initialise(self, hypotheses: Sequence[Hypothesis]) -> None:
        self.filters = self._first
        self.branch(hypotheses, [0] * len(hypotheses))

    def branch(self, hypotheses: Sequence[Hypothesis], parents: Sequence[int], resets_covariance: bool = False) -> None:
        nominal_m2_kg = self._setup.bank_m2_kg[0]
        self._coefficients_m2_kg = np.array(
            [[hypothesis.get(_DRAG, nominal_m2_kg)] for hypothesis in hypotheses], float
        )
        self.filters = self.filters[list(parents)]

    def step(self, measured: Array) -> tuple[UpdateResult, float]:
        self.filters.predict(self._move, np.diag(np.repeat(self._setup.process_variances, 3)))
        noise = np.diag(self._setup.radar_sigmas**2)
        return self.filters.update(lambda states: _radar(states) - measured, noise), self._setup.cadence_s

    def _move(self, states: Array) -> Array:
        """Take one Runge-Kutta step of all the sigma points together, which `solve_ivp` does not batch."""
        step_s = self._setup.cadence_s
        derivative = np.zeros(states.shape)
        total = np.zeros(states.shape)
        for fraction, weight in _RUNGE_KUTTA_STAGES:
            derivative = _derivatives(states + fraction * step_s * derivative, self._coefficients_m2_kg)
            total += weight * derivative
        return np.asarray(states + step_s / 6 * total)


def _reentry(setup: Reentry, method: BankMethod, rng: np.random.Generator, trace: Trace | None) -> Measures:
    """Measure how soon the bank settles on the coefficient nearest to the true one."""
    elapsed_s = np.arange(1, int(setup.duration_s / setup.cadence_s) + 1) * setup.cadence_s
    path = solve_ivp(
        lambda _, x: _derivatives(x, setup.ballistic_m2_kg),
        (0, elapsed_s[-1]),
        setup.state,
        t_eval=elapsed_s,
        rtol=1e-8,
    )
    measurements = _radar(path.y.T) + setup.radar_sigmas * rng.normal(size=(len(elapsed_s), 4))
    a_priori = setup.state + np.sqrt(np.repeat(setup.prior_variances, 3)) * rng.normal(size=6)

    experts = _BallisticExperts(setup, a_priori, method)
    layer = Layer(_DRAG, _DRAG, tuple(dict.fromkeys(setup.bank_m2_kg)))
    bank = method.bank(experts, [layer])
    is_confident = []
    true_index = int(np.abs(np.array(layer.values, float) - setup.ballistic_m2_kg).argmin())
    for time_s, measured, true_state in zip(elapsed_s, measurements, path.y.T, strict=True):
        bank.update(measured)
        weights = bank.layer_weights(layer)
        is_chosen = isinstance(bank, HierarchicalBank) and bank.chosen.get(_DRAG) == layer.values[true_index]
        is_confident.append(is_chosen or weights[true_index] > method.winning_weight)
        if trace:
            error = experts.filters.means[bank.leader] - true_state
            sigmas = np.sqrt(np.diag(experts.filters.covariances[bank.leader]))
            curves = {"weights": dict(zip(map(str, layer.values), weights.tolist(), strict=True))}
            errors = {
                "position (m)": (error[_POSITION], sigmas[_POSITION]),
                "velocity (m/s)": (error[_VELOCITY], sigmas[_VELOCITY]),
            }
            trace.add(time_s, curves, errors)
    return {"settled_minutes": settled_minutes(is_confident, elapsed_s), "right_at_end": is_confident[-1]}


REENTRY = ExperimentKind(Reentry, BankMethod, _reentry)
