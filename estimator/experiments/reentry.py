"""A bank over the ballistic coefficient of a falling body seen by radar, on a flat Earth (Hess 2016, appendix C)."""

from collections.abc import Sequence
from typing import Annotated

import numpy as np
from pydantic import Field
from scipy.integrate import solve_ivp

from estimator.experiments.outcome import Kind, Measures, Trace, settled_minutes
from estimator.filters.banks import Hierarchy, Hypothesis, Layer
from estimator.filters.method import BankMethod
from estimator.filters.unscented import Evidence, Filters
from skymodel.arrays import Array, dot, length
from skymodel.dynamics.forces import air_density_kg_m3
from skymodel.files.toml import Schema

_Positive = Annotated[float, Field(gt=0)]
_GRAVITY_M_S2 = 9.81
_DRAG = "ballistic_m2_kg"


class Reentry(Schema):
    """A state is metres from the radar, with y up, and metres a second. Variances are for position, then velocity."""

    state: tuple[float, float, float, float, float, float]
    duration_s: float = Field(gt=3, le=3600)
    cadence_s: float = Field(gt=0.01, le=3)
    ballistic_m2_kg: _Positive
    bank_m2_kg: tuple[_Positive, ...] = Field(min_length=1)
    prior_variances: tuple[_Positive, _Positive]
    process_variances: tuple[float, float]
    sigma_range_m: _Positive
    sigma_range_rate_m_s: _Positive
    sigma_angle_deg: _Positive

    @property
    def radar_sigmas(self) -> Array:
        return np.array([self.sigma_range_m, self.sigma_range_rate_m_s, *np.radians([self.sigma_angle_deg] * 2)])


def _rates(states: Array, ballistic_m2_kg: Array | float) -> Array:
    density_kg_m3 = np.vectorize(air_density_kg_m3)(states[..., 1] / 1000)
    drag_per_s = density_kg_m3 * length(states[..., 3:]) * ballistic_m2_kg / 2
    return np.concatenate([states[..., 3:], -drag_per_s[..., None] * states[..., 3:] - [0, _GRAVITY_M_S2, 0]], axis=-1)


def _radar(states: Array) -> Array:
    range_m = length(states[..., :3])
    x, y, z = np.moveaxis(states[..., :3], -1, 0)
    return np.stack(
        [range_m, dot(states[..., :3], states[..., 3:]) / range_m, np.arctan2(z, x), np.arcsin(y / range_m)], -1
    )


class _Experts:
    def __init__(self, setup: Reentry, first: Array, method: BankMethod) -> None:
        self._setup = setup
        self._first = Filters(first[None], np.diag(np.repeat(setup.prior_variances, 3))[None], method.rule)

    def begin(self, hypotheses: Sequence[Hypothesis]) -> None:
        self.filters = self._first
        self.become(hypotheses, [0] * len(hypotheses))

    def become(self, hypotheses: Sequence[Hypothesis], donors: Sequence[int], resets_covariance: bool = False) -> None:
        self._drags_m2_kg = np.array([[h.get(_DRAG, self._setup.bank_m2_kg[0])] for h in hypotheses], float)
        self.filters = self.filters[list(donors)]

    def step(self, measured: Array) -> tuple[Evidence, float]:
        self.filters.predict(self._move, np.diag(np.repeat(self._setup.process_variances, 3)))
        noise = np.diag(self._setup.radar_sigmas**2)
        return self.filters.correct(lambda states: _radar(states) - measured, noise), self._setup.cadence_s

    def _move(self, states: Array) -> Array:
        step_s = self._setup.cadence_s
        slope = np.zeros(states.shape)
        total = np.zeros(states.shape)
        for lead, weight in ((0, 1), (0.5, 2), (0.5, 2), (1, 1)):
            slope = _rates(states + lead * step_s * slope, self._drags_m2_kg)
            total += weight * slope
        return np.asarray(states + step_s / 6 * total)


def _reentry(setup: Reentry, method: BankMethod, rng: np.random.Generator, trace: Trace | None) -> Measures:
    elapsed_s = np.arange(1, int(setup.duration_s / setup.cadence_s) + 1) * setup.cadence_s
    path = solve_ivp(
        lambda _, x: _rates(x, setup.ballistic_m2_kg), (0, elapsed_s[-1]), setup.state, t_eval=elapsed_s, rtol=1e-8
    )
    measurements = _radar(path.y.T) + setup.radar_sigmas * rng.normal(size=(len(elapsed_s), 4))
    experts = _Experts(setup, setup.state + np.sqrt(np.repeat(setup.prior_variances, 3)) * rng.normal(size=6), method)
    layer = Layer(_DRAG, _DRAG, tuple(dict.fromkeys(setup.bank_m2_kg)))
    bank = method.bank(experts, [layer])
    is_sure = []
    right = int(np.abs(np.array(layer.values, float) - setup.ballistic_m2_kg).argmin())
    for time_s, measured, true_state in zip(elapsed_s, measurements, path.y.T, strict=True):
        bank.update(measured)
        weights = bank.layer_weights(layer)
        is_chosen = isinstance(bank, Hierarchy) and bank.chosen.get(_DRAG) == layer.values[right]
        is_sure.append(is_chosen or weights[right] > method.winning_weight)
        if trace:
            error = experts.filters.means[bank.leader] - true_state
            sigmas = np.sqrt(np.diag(experts.filters.covariances[bank.leader]))
            curves = {"weights": dict(zip(map(str, layer.values), weights.tolist(), strict=True))}
            trace.add(
                time_s, curves, {"position (m)": (error[:3], sigmas[:3]), "velocity (m/s)": (error[3:], sigmas[3:])}
            )
    return {"settled_minutes": settled_minutes(is_sure, elapsed_s), "right_at_end": is_sure[-1]}


REENTRY = Kind(Reentry, BankMethod, _reentry)
