"""The test for departures: how unlike its forecast a pass is.

A pass's *surprise* is the log Bayes factor in favour of the object's doing something else, or being another object,
against its following the signature.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import cholesky, solve_triangular
from scipy.spatial.transform import Rotation
from scipy.special import gammaln, logsumexp

from estimator.signature.attitude_laws import spinning
from estimator.signature.attitude_laws.registry import ATTITUDE_LAWS
from estimator.signature.fit import GaussianForecast
from estimator.signature.geometry import NormalPoints
from estimator.signature.laws import LAW_EXPERTS
from estimator.signature.mixture import LawMixture
from estimator.signature.passes import ObservedPass
from estimator.signature.variability import DEPARTED_VARIABILITY, variability_log_likelihoods
from skymodel.arrays import Array


class _Offset(NamedTuple):
    """One component of a mixture: with this probability, a whole pass has a further offset of this sigma."""

    probability: float
    sigma_magnitude: float


MIN_PASSES_FOR_A_TEST = 4  # a signature of fewer has seen too few geometries to call a pass unlike them
# About one ordinary pass in sixty exceeds this threshold, on ray-traced spacecraft.
_DEPARTURE_NATS = 1.7
# A younger signature is more often caught out by a new geometry, so the threshold rises for each pass that it lacks.
_MATURE_PASSES = 15
_NATS_PER_MISSING_PASS = 0.32
_STUDENT_DOF = 6.0  # its heavy tails allow for a pass that is rougher throughout than the others
_MIN_EXPERT_WEIGHT = 1e-3  # a lighter expert is not worth the cost of its forecast
# Thin cloud may dim an ordinary pass, and another object may be of any brightness.
_ORDINARY_OFFSETS = (_Offset(0.95, 0.0), _Offset(0.05, 0.25))
_DEPARTED_OFFSETS = (_Offset(0.8, 0.0), _Offset(0.2, 1.5))
# A body that has turned follows another law with this probability. Otherwise it is fixed in one of a dozen evenly
# spread attitudes: the tetrahedral group, turned by an arbitrary angle off the axes.
_ANOTHER_LAW_PROBABILITY = 0.4
_FIXED_ATTITUDES = (Rotation.create_group("T") * Rotation.from_rotvec([0.3, 0.5, 0.7])).as_matrix()


class Surprise(NamedTuple):
    """How a pass compares with its forecast. Files store the fields in this order.

    Attributes:
        nats: The log Bayes factor in favour of a departure.
        residual_magnitude: The mean of measured less forecast magnitudes, so that positive is fainter.
        error_magnitude: The rms of those residuals.
    """

    nats: float = 0.0
    residual_magnitude: float = 0.0
    error_magnitude: float = 0.0


def departure_threshold_nats(pass_count: int) -> float:
    """Return the surprise above which a pass departs from a signature that was learned from so many passes."""
    return _DEPARTURE_NATS + _NATS_PER_MISSING_PASS * max(_MATURE_PASSES - pass_count, 0)


class DepartureTest:
    """Scores passes that a mixture has not learned from. It holds the fits' large matrices, so do not keep it long."""

    def __init__(self, mixture: LawMixture) -> None:
        self._mixture = mixture
        self._fits = {number: mixture.fit_of(mixture.experts[number]) for number in _relevant_experts(mixture)}

    def surprise(self, observed: ObservedPass) -> Surprise:
        """Score a pass by the mean of two log Bayes factors.

        One is for any body in any attitude, and the other for this body in another attitude. The second is left out
        if the body spins or follows no law, since it then has no attitude to turn from.
        """
        mixture = self._mixture
        points = NormalPoints.of([observed], typical_magnitude=float(np.median(mixture.points.magnitudes)))
        forecasts = {number: self._forecast(number, points) for number in self._fits}
        any_body = _any_body_surprise(mixture, mixture.passes, observed, points.magnitudes, forecasts)

        likeliest = int(mixture.expert_weights.argmax())
        was_spinning = mixture.hypothesis_laws[mixture.weights.argmax()] == spinning.LAW.name
        if observed.variability != "smooth" or was_spinning or mixture.experts[likeliest].expert.is_free:
            return any_body
        unchanged = _log_density(points.magnitudes, forecasts[likeliest], _ORDINARY_OFFSETS)
        turned = self._turned_log_density(likeliest, points)
        return any_body._replace(nats=(any_body.nats + turned - unchanged) / 2)

    def _turned_log_density(self, number: int, points: NormalPoints) -> float:
        """Return the points' log-density under one expert's signature, were the body in some other attitude."""
        usual_law = self._mixture.experts[number].expert.law
        # Only a frame with known axes says how this body's faces would lie under another law.
        rivals = [expert for expert in LAW_EXPERTS if expert.has_known_axes and expert.law != usual_law]
        by_law = [expert.body_from_gcrs(points.geometry.view) for expert in rivals]
        fixed = [np.tile(matrix, (len(points.geometry), 1, 1)) for matrix in _FIXED_ATTITUDES]

        probabilities = [_ANOTHER_LAW_PROBABILITY / len(by_law)] * len(by_law)
        probabilities += [(1 - _ANOTHER_LAW_PROBABILITY) / len(fixed)] * len(fixed)
        log_densities = [
            _log_density(points.magnitudes, self._forecast(number, points, attitudes), _DEPARTED_OFFSETS)
            for attitudes in by_law + fixed
        ]
        return float(logsumexp(log_densities, b=probabilities))

    def _forecast(self, number: int, points: NormalPoints, attitudes: Array | None = None) -> GaussianForecast:
        """Return one expert's forecast, with the points' own errors added."""
        forecast = self._fits[number].forecast(points.geometry, attitudes)
        return GaussianForecast(forecast.magnitudes, forecast.covariance + np.diag(points.variances))


def leave_one_out_surprises(mixture: LawMixture) -> list[Surprise]:
    """Score each pass that a mixture has learned from, with no new fit.

    Each pass has shaped the fit that it is compared with, so the scores are too low. They serve to pick out suspects.
    """
    passes = mixture.passes
    experts = _relevant_experts(mixture)
    magnitudes_by_pass = mixture.points.geometry.split_by_pass(mixture.points.magnitudes)
    surprises = []
    for number, observed in enumerate(passes):
        forecasts = {expert: mixture.experts[expert].leave_one_out[number] for expert in experts}
        other_passes = passes[:number] + passes[number + 1 :]
        surprises.append(_any_body_surprise(mixture, other_passes, observed, magnitudes_by_pass[number], forecasts))
    return surprises


def _relevant_experts(mixture: LawMixture) -> list[int]:
    """Return the indices of the experts that have some weight, and of the free one, which stands for a departure."""
    weights = mixture.expert_weights
    return [
        number
        for number, fitted in enumerate(mixture.experts)
        if weights[number] >= _MIN_EXPERT_WEIGHT or fitted.expert.is_free
    ]


def _any_body_surprise(
    mixture: LawMixture,
    known_passes: Sequence[ObservedPass],
    observed: ObservedPass,
    magnitudes: Array,
    forecasts: Mapping[int, GaussianForecast],
) -> Surprise:
    """Compare the free expert, which allows any body in any attitude, with the whole mixture.

    Args:
        mixture: The signature, whose weights are used.
        known_passes: The object's record of variability.
        observed: The pass to score.
        magnitudes: Its normal points at 1,000 km.
        forecasts: What the relevant experts forecast for them, by index.
    """
    by_expert = np.full(len(mixture.experts), -np.inf)
    for number, forecast in forecasts.items():
        by_expert[number] = _log_density(magnitudes, forecast, _ORDINARY_OFFSETS)
    passes = [*known_passes, observed]
    by_law = {name: variability_log_likelihoods(law.variability, passes)[-1] for name, law in ATTITUDE_LAWS.items()}
    by_hypothesis = by_expert[mixture.hypothesis_experts] + [by_law[law] for law in mixture.hypothesis_laws]
    ordinary = logsumexp(by_hypothesis, b=mixture.weights)

    free_expert = next(number for number in forecasts if mixture.experts[number].expert.is_free)
    departed = _log_density(magnitudes, forecasts[free_expert], _DEPARTED_OFFSETS)
    departed += variability_log_likelihoods(DEPARTED_VARIABILITY, passes)[-1]

    means = [forecast.magnitudes for forecast in forecasts.values()]
    residuals = magnitudes - np.average(means, axis=0, weights=mixture.expert_weights[list(forecasts)])
    return Surprise(float(departed - ordinary), float(residuals.mean()), float(np.sqrt(np.mean(residuals**2))))


def _log_density(magnitudes: Array, forecast: GaussianForecast, offsets: Sequence[_Offset]) -> float:
    """Return the log-density under a mixture of multivariate Student's t distributions, one for each offset.

    SciPy's `multivariate_t` takes an eigendecomposition each time, where a Cholesky factor is enough.
    """
    count = len(magnitudes)
    dof = _STUDENT_DOF
    log_normaliser = gammaln((dof + count) / 2) - gammaln(dof / 2) - count / 2 * np.log(dof * np.pi)
    terms = []
    for offset in offsets:
        # An offset that is common to all the points adds its variance to every entry.
        factor = cholesky(forecast.covariance + offset.sigma_magnitude**2, lower=True, check_finite=False)
        whitened = solve_triangular(factor, magnitudes - forecast.magnitudes, lower=True, check_finite=False)
        log_kernel = -(dof + count) / 2 * np.log1p(whitened @ whitened / dof)
        half_log_determinant = np.log(np.diag(factor)).sum()
        terms.append(np.log(offset.probability) + log_normaliser + log_kernel - half_log_determinant)
    return float(np.logaddexp.reduce(terms))
