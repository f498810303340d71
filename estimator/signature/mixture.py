"""The attitude laws as a layer of experts, each with its own signature, and the gate that weighs them pass by pass."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import logsumexp, softmax

from estimator.signature.drawing import experts_for, is_out_of_sight, mode_shares
from estimator.signature.fit import Forecast, SignatureFit, Solution
from estimator.signature.geometry import NormalPoints
from estimator.signature.laws import LAW_EXPERTS, LAWS, Expert
from estimator.signature.passes import ObservedPass
from estimator.signature.variability import variability_log_likelihoods
from skymodel.arrays import Array
from skymodel.elements.propagation import Propagator
from skymodel.targets.model import TargetModel

# No signature is exact, so raw likelihoods are too sure. A pass's log-likelihood ratio is divided by the temperature,
# and beyond the knee grows only as its logarithm. Both make the probabilities calibrated on ray-traced spacecraft.
_TEMPERATURE = 2.0
_KNEE_NATS = 5.0
# A drawing leaves a signature less freedom to fit by chance, so a small ratio means more. A large one is more often
# something that the drawing left out.
_DRAWN_TEMPERATURE = 0.7
_DRAWN_KNEE_NATS = 2.0
_SPINNING_PRIOR = 0.13
_UNFORESEEN = 0.005  # the share of the prior that no evidence removes


PRIOR_LAW_PROBABILITIES = {
    law: (1 - _SPINNING_PRIOR) * sum(expert.prior for expert in LAW_EXPERTS if expert.law == law) for law in LAWS
} | {"spinning": _SPINNING_PRIOR}


def tempered(log_likelihoods: Array, has_model: bool) -> Array:
    """Calibrated scores from log-likelihoods of shape (hypotheses, passes). The best of each pass scores 0."""
    temperature, knee_nats = (_DRAWN_TEMPERATURE, _DRAWN_KNEE_NATS) if has_model else (_TEMPERATURE, _KNEE_NATS)
    shortfalls = (log_likelihoods.max(axis=0) - log_likelihoods) / temperature
    return np.asarray(-knee_nats * np.log1p(shortfalls / knee_nats))


@dataclass(frozen=True)
class FittedExpert:
    """A fit without its matrices, which are large. See `SignatureFit` for the last two."""

    expert: Expert
    solution: Solution
    log_likelihoods: Array
    left_out: list[Forecast]


class LawMixture:
    """A hypothesis is an expert together with a law: its own, or `spinning` for the two that a spin's mean may follow.

    Args:
        passes: At least one, in time order.
        model: A drawing with pointing modes, if there is one.
        others: The orbits of the objects that its modes point at.
        solutions: By expert, from an earlier fit of the same passes. They spare the search.
    """

    def __init__(
        self,
        passes: Sequence[ObservedPass],
        model: TargetModel | None = None,
        others: Mapping[int, Propagator] | None = None,
        solutions: Mapping[str, Solution] | None = None,
    ) -> None:
        self.points = NormalPoints.of(passes)
        self.model = model
        self.others = others or {}
        self.experts: list[FittedExpert] = []
        for expert in experts_for(model, self.others, self.points):
            fit = SignatureFit(expert, self.points, (solutions or {}).get(expert.name))
            self.experts.append(FittedExpert(expert, fit.solution, fit.log_likelihoods, fit.left_out))
        names = [fitted.expert.name for fitted in self.experts]
        spun = [names.index("inertial"), names.index("other")]
        self.expert_of = np.r_[np.arange(len(names)), spun]
        self.laws = [fitted.expert.law for fitted in self.experts] + ["spinning"] * len(spun)
        held = np.array([fitted.expert.prior for fitted in self.experts])
        self._log_priors = np.log(np.r_[held * (1 - _SPINNING_PRIOR), [_SPINNING_PRIOR / len(spun)] * len(spun)])
        self._by_magnitudes = np.array([self.experts[number].log_likelihoods for number in self.expert_of])
        self._by_variability = np.array([variability_log_likelihoods(law, passes) for law in self.laws])

    @property
    def passes(self) -> tuple[ObservedPass, ...]:
        return self.points.passes

    @cached_property
    def weights_by_pass(self) -> Array:
        """Each hypothesis's probability after each pass, shape (passes, hypotheses)."""
        scores = np.cumsum(tempered(self._by_magnitudes, self.model is not None) + self._by_variability, axis=1)
        return np.asarray(softmax(self._log_priors + scores.T, axis=1))

    @property
    def weights(self) -> Array:
        return np.asarray(self.weights_by_pass[-1])

    @property
    def expert_weights(self) -> Array:
        return np.bincount(self.expert_of, self.weights)

    @property
    def leader(self) -> FittedExpert:
        return self.experts[int(self.expert_weights.argmax())]

    @property
    def log_evidence(self) -> float:
        """Untempered, so that it can be compared between mixtures of the same passes split differently."""
        return float(logsumexp(self._log_priors + (self._by_magnitudes + self._by_variability).sum(axis=1)))

    @property
    def magnitude_log_likelihoods(self) -> Array:
        """Of each pass's normal points under the whole mixture, given the passes before it. Untempered."""
        evidences = logsumexp(self._log_priors[:, None] + np.cumsum(self._by_magnitudes, axis=1), axis=0)
        return np.asarray(np.diff(evidences, prepend=0.0))

    @property
    def law_probabilities(self) -> Array:
        """After each pass, shape (passes, len(LAWS))."""
        return self._summed(np.array(self.laws)[:, None] == LAWS)

    @cached_property
    def mode_probabilities(self) -> Array:
        """After each pass, for the model's modes and then `unexplained`."""
        assert self.model
        is_in_sight = [not is_out_of_sight(mode, self.others, self.points) for mode in self.model.modes]
        experts = [self.experts[number].expert for number in self.expert_of]
        shares = np.array([mode_shares(self.model, expert, is_in_sight) for expert in experts])
        shares[np.array(self.laws) == "spinning"] = np.eye(shares.shape[1])[-1]
        return self._summed(shares)

    def _summed(self, shares: Array) -> Array:
        return np.asarray(((1 - _UNFORESEEN) * self.weights_by_pass + _UNFORESEEN * softmax(self._log_priors)) @ shares)

    @property
    def error_magnitude(self) -> float | None:
        """The rms error of forecasting each pass's normal points from the other passes."""
        if len(self.passes) < 2:
            return None
        forecasts = [np.concatenate([part.magnitudes for part in fitted.left_out]) for fitted in self.experts]
        return float(np.sqrt(np.mean((self.points.magnitudes - self.expert_weights @ forecasts) ** 2)))

    def law_error_magnitudes(self) -> dict[str, float]:
        """The same for each law's likeliest expert by itself."""
        errors = {}
        for number in np.argsort(self.expert_weights):
            fitted = self.experts[number]
            forecast = np.concatenate([part.magnitudes for part in fitted.left_out])
            errors[fitted.expert.law] = float(np.sqrt(np.mean((self.points.magnitudes - forecast) ** 2)))
        return errors

    def fit_of(self, fitted: FittedExpert) -> SignatureFit:
        return SignatureFit(fitted.expert, self.points, fitted.solution)
