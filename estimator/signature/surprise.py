"""How unlike its forecast a pass is: the log-odds that the object was doing something else, or was another."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import cholesky, solve_triangular
from scipy.spatial.transform import Rotation
from scipy.special import gammaln, logsumexp

from estimator.signature.fit import Forecast
from estimator.signature.geometry import NormalPoints
from estimator.signature.laws import LAW_EXPERTS
from estimator.signature.mixture import LawMixture
from estimator.signature.passes import ObservedPass
from estimator.signature.variability import variability_log_likelihoods
from skymodel.arrays import Array

LEAST_PASSES = 4
# About one ordinary pass in sixty exceeds this, on ray-traced spacecraft. A younger signature is more often caught out
# by a new geometry, so it needs more for each pass that it lacks.
_DEPARTURE_NATS = 1.7
_MATURE_PASSES = 15
_NATS_PER_MISSING_PASS = 0.32
_FREEDOM = 6.0
_LEAST_WEIGHT = 1e-3
# Pairs of a probability and a further offset in magnitudes: thin cloud may dim an ordinary pass, and another object
# may be of any brightness.
_ORDINARY_OFFSETS = ((0.95, 0.0), (0.05, 0.25))
_DEPARTED_OFFSETS = ((0.8, 0.0), (0.2, 1.5))
_FIXED_ATTITUDES = (Rotation.create_group("T") * Rotation.from_rotvec([0.3, 0.5, 0.7])).as_matrix()
_OTHER_LAW_SHARE = 0.4


class Surprise(NamedTuple):
    """`residual_magnitude` is the mean of measured less forecast, and `error_magnitude` its rms."""

    nats: float = 0.0
    residual_magnitude: float = 0.0
    error_magnitude: float = 0.0


def departure_nats(passes: int) -> float:
    """The surprise at which a pass departs from a signature that was learned from so many."""
    return _DEPARTURE_NATS + _NATS_PER_MISSING_PASS * max(_MATURE_PASSES - passes, 0)


class Judge:
    """Judges passes that a mixture has not learned from. It holds the fits' matrices, so it is soon let go."""

    def __init__(self, mixture: LawMixture) -> None:
        self._mixture = mixture
        self._fits = {number: mixture.fit_of(mixture.experts[number]) for number in _needed_experts(mixture)}

    def surprise(self, observed: ObservedPass) -> Surprise:
        """The mean of two log-odds: against any body in any attitude, and against this body in another attitude."""
        mixture = self._mixture
        points = NormalPoints.of([observed], float(np.median(mixture.points.magnitudes)))
        forecasts = {number: self._forecast(number, points) for number in self._fits}
        surprise = _against_any_body(mixture, mixture.passes, observed, points.magnitudes, forecasts)
        leader = int(mixture.expert_weights.argmax())
        is_spin_involved = observed.variability != "smooth" or mixture.laws[mixture.weights.argmax()] == "spinning"
        if is_spin_involved or mixture.experts[leader].expert.mode is None:
            return surprise
        held = _log_density(points.magnitudes, forecasts[leader], _ORDINARY_OFFSETS)
        return surprise._replace(nats=(surprise.nats + self._turned_log_density(leader, points) - held) / 2)

    def _turned_log_density(self, number: int, points: NormalPoints) -> float:
        """Under one expert's signature, were the body following another law, or fixed in any of a dozen ways."""
        view = points.geometry.view
        own_law = self._mixture.experts[number].expert.law
        by_law = [
            expert.body_from_gcrs(view) for expert in LAW_EXPERTS if expert.has_known_axes and expert.law != own_law
        ]
        fixed = [np.tile(matrix, (len(points.geometry), 1, 1)) for matrix in _FIXED_ATTITUDES]
        shares = [_OTHER_LAW_SHARE / len(by_law)] * len(by_law) + [(1 - _OTHER_LAW_SHARE) / len(fixed)] * len(fixed)
        log_densities = [
            _log_density(points.magnitudes, self._forecast(number, points, attitudes), _DEPARTED_OFFSETS)
            for attitudes in by_law + fixed
        ]
        return float(logsumexp(log_densities, b=shares))

    def _forecast(self, number: int, points: NormalPoints, attitudes: Array | None = None) -> Forecast:
        forecast = self._fits[number].forecast(points.geometry, attitudes)
        return Forecast(forecast.magnitudes, forecast.covariance + np.diag(points.variances))


def left_out_surprises(mixture: LawMixture) -> list[Surprise]:
    """For each pass that it has learned from, with no new fit. They are too low, and serve to pick out suspects."""
    passes = mixture.passes
    needed = _needed_experts(mixture)
    magnitudes = np.split(mixture.points.magnitudes, mixture.points.geometry.first_rows[1:])
    surprises = []
    for number, observed in enumerate(passes):
        forecasts = {expert: mixture.experts[expert].left_out[number] for expert in needed}
        others = passes[:number] + passes[number + 1 :]
        surprises.append(_against_any_body(mixture, others, observed, magnitudes[number], forecasts))
    return surprises


def _needed_experts(mixture: LawMixture) -> list[int]:
    pairs = enumerate(zip(mixture.experts, mixture.expert_weights, strict=True))
    return [number for number, (fitted, weight) in pairs if weight >= _LEAST_WEIGHT or fitted.expert.mode is None]


def _against_any_body(
    mixture: LawMixture,
    known: Sequence[ObservedPass],
    observed: ObservedPass,
    magnitudes: Array,
    forecasts: Mapping[int, Forecast],
) -> Surprise:
    by_expert = np.full(len(mixture.experts), -np.inf)
    for number, forecast in forecasts.items():
        by_expert[number] = _log_density(magnitudes, forecast, _ORDINARY_OFFSETS)
    by_law = {law: variability_log_likelihoods(law, [*known, observed])[-1] for law in {*mixture.laws, "departed"}}
    ordinary = logsumexp(by_expert[mixture.expert_of] + [by_law[law] for law in mixture.laws], b=mixture.weights)
    lawless = next(forecast for number, forecast in forecasts.items() if mixture.experts[number].expert.mode is None)
    departed = _log_density(magnitudes, lawless, _DEPARTED_OFFSETS) + by_law["departed"]
    means = [forecast.magnitudes for forecast in forecasts.values()]
    residuals = magnitudes - np.average(means, axis=0, weights=mixture.expert_weights[list(forecasts)])
    return Surprise(float(departed - ordinary), float(residuals.mean()), float(np.sqrt(np.mean(residuals**2))))


def _log_density(magnitudes: Array, forecast: Forecast, offsets: Sequence[tuple[float, float]]) -> float:
    """Under a multivariate Student's t, which allows for a pass that is rougher throughout than the others."""
    count = len(magnitudes)
    constant = gammaln((_FREEDOM + count) / 2) - gammaln(_FREEDOM / 2) - count / 2 * np.log(_FREEDOM * np.pi)
    terms = []
    for probability, offset_magnitude in offsets:
        factor = cholesky(forecast.covariance + offset_magnitude**2, lower=True, check_finite=False)
        whitened = solve_triangular(factor, magnitudes - forecast.magnitudes, lower=True, check_finite=False)
        tail = -(_FREEDOM + count) / 2 * np.log1p(whitened @ whitened / _FREEDOM)
        terms.append(np.log(probability) + constant + tail - np.log(np.diag(factor)).sum())
    return float(np.logaddexp.reduce(terms))
