"""The attitude laws as a layer of experts, each with its own signature, and the gate that weighs them pass by pass.

The gate is Bayes's rule with tempered likelihoods: a hypothesis's weight is its prior times how well it forecast each
pass from those before it.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import logsumexp, softmax

from estimator.signature.attitude_laws import spinning
from estimator.signature.attitude_laws.registry import ATTITUDE_LAWS
from estimator.signature.fit import GaussianForecast, SignatureFit, Solution
from estimator.signature.geometry import NormalPoints
from estimator.signature.laws import LAW_EXPERTS, LAWS, LawExpert
from estimator.signature.model_prior import experts_for, is_out_of_sight, mode_shares
from estimator.signature.passes import ObservedPass
from estimator.signature.variability import variability_log_likelihoods
from skymodel.arrays import Array
from skymodel.elements.propagation import Propagator
from skymodel.targets.model import TargetModel

# No signature is exact, so raw likelihoods are overconfident. A pass's log-likelihood ratio is divided by the
# temperature, and beyond the knee grows only as its logarithm. Both make the probabilities calibrated on ray-traced
# spacecraft.
_TEMPERATURE = 2.0
_KNEE_NATS = 5.0
# A model leaves a signature less freedom to fit by accident, so a small ratio means more. A large one is more often
# something that the model left out.
_MODEL_TEMPERATURE = 0.7
_MODEL_KNEE_NATS = 2.0
# No evidence removes this share of the prior, so that no law's probability is ever reported as 0 or 1.
_RETAINED_PRIOR_SHARE = 0.005


def _prior_probability(law: str) -> float:
    if law == spinning.LAW.name:
        return spinning.PRIOR_PROBABILITY
    return (1 - spinning.PRIOR_PROBABILITY) * sum(expert.prior for expert in LAW_EXPERTS if expert.law == law)


PRIOR_LAW_PROBABILITIES = {law: _prior_probability(law) for law in LAWS}


def tempered(log_likelihoods: Array, has_model: bool) -> Array:
    """Turn log-likelihoods of shape (hypotheses, passes) into calibrated scores. The best of each pass scores 0."""
    temperature = _MODEL_TEMPERATURE if has_model else _TEMPERATURE
    knee_nats = _MODEL_KNEE_NATS if has_model else _KNEE_NATS
    deficits_nats = (log_likelihoods.max(axis=0) - log_likelihoods) / temperature
    return np.asarray(-knee_nats * np.log1p(deficits_nats / knee_nats))


@dataclass(frozen=True)
class FittedExpert:
    """A `SignatureFit` without its matrices, which are large.

    Attributes:
        expert: The attitude history, and any model.
        solution: What the fit found, from which it can be made again.
        log_likelihoods: Of each pass given those before it, shape (passes,).
        leave_one_out: For each pass, what the other passes forecast.
    """

    expert: LawExpert
    solution: Solution
    log_likelihoods: Array
    leave_one_out: list[GaussianForecast]

    @property
    def leave_one_out_magnitudes(self) -> Array:
        """The means of `leave_one_out`, joined into one entry for each normal point."""
        return np.concatenate([forecast.magnitudes for forecast in self.leave_one_out])


class LawMixture:
    """Every expert fitted to the same passes, and the probability of each hypothesis.

    A hypothesis is an expert together with a law. Each expert makes one with its own law. Those whose signature the
    mean brightness of a spin may follow make a second, with `spinning`.

    Args:
        passes: At least one, in time order.
        model: A model with pointing modes, if there is one.
        others: The orbits of the objects that its modes point at, by catalogue number.
        solutions: By expert's name, from an earlier fit of the same passes. They spare the search.

    Attributes:
        points: The normal points of all the passes.
        experts: The fitted experts: first the laws', and then the model's.
        hypothesis_experts: Each hypothesis's index in `experts`.
        hypothesis_laws: Each hypothesis's law.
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
            self.experts.append(FittedExpert(expert, fit.solution, fit.log_likelihoods, fit.leave_one_out))

        names = [fitted.expert.name for fitted in self.experts]
        spin_experts = [names.index(name) for name in spinning.MEAN_BRIGHTNESS_FRAMES]
        spin_count = len(spin_experts)
        self.hypothesis_experts = np.r_[np.arange(len(names)), spin_experts]
        self.hypothesis_laws = [fitted.expert.law for fitted in self.experts] + [spinning.LAW.name] * spin_count

        expert_priors = np.array([fitted.expert.prior for fitted in self.experts])
        spin_priors = [spinning.PRIOR_PROBABILITY / spin_count] * spin_count
        self._log_priors = np.log(np.r_[expert_priors * (1 - spinning.PRIOR_PROBABILITY), spin_priors])

        # The two kinds of evidence, as log-likelihoods of shape (hypotheses, passes).
        self._by_magnitudes = np.array([self.experts[number].log_likelihoods for number in self.hypothesis_experts])
        self._by_variability = np.array(
            [variability_log_likelihoods(ATTITUDE_LAWS[law].variability, passes) for law in self.hypothesis_laws]
        )

    @property
    def passes(self) -> tuple[ObservedPass, ...]:
        """The passes that were fitted, in time order."""
        return self.points.passes

    @cached_property
    def weights_by_pass(self) -> Array:
        """Each hypothesis's probability after each pass, shape (passes, hypotheses)."""
        scores = tempered(self._by_magnitudes, has_model=self.model is not None) + self._by_variability
        return np.asarray(softmax(self._log_priors + np.cumsum(scores, axis=1).T, axis=1))

    @property
    def weights(self) -> Array:
        """Each hypothesis's probability after the last pass."""
        return np.asarray(self.weights_by_pass[-1])

    @property
    def expert_weights(self) -> Array:
        """Each expert's probability after the last pass, summed over its hypotheses."""
        return np.bincount(self.hypothesis_experts, self.weights)

    @property
    def likeliest(self) -> FittedExpert:
        """The expert with the greatest weight."""
        return self.experts[int(self.expert_weights.argmax())]

    @property
    def ranked(self) -> list[FittedExpert]:
        """All the experts, likeliest first."""
        return [self.experts[int(number)] for number in np.argsort(-self.expert_weights)]

    @property
    def log_evidence(self) -> float:
        """The log marginal likelihood. It is untempered, so that different splits of the same passes compare."""
        return float(logsumexp(self._log_priors + (self._by_magnitudes + self._by_variability).sum(axis=1)))

    @property
    def magnitude_log_likelihoods(self) -> Array:
        """The untempered log-likelihood of each pass's normal points under the mixture, given the passes before it."""
        log_evidences = logsumexp(self._log_priors[:, None] + np.cumsum(self._by_magnitudes, axis=1), axis=0)
        return np.asarray(np.diff(log_evidences, prepend=0.0))

    @property
    def law_probabilities(self) -> Array:
        """The probability of each of `LAWS` after each pass, shape (passes, laws)."""
        return self._marginal_probabilities(np.array(self.hypothesis_laws)[:, None] == LAWS)

    @cached_property
    def mode_probabilities(self) -> Array:
        """The probability of each of the model's modes and then of `unexplained`, shape (passes, modes + 1)."""
        assert self.model
        is_in_sight = [not is_out_of_sight(mode, self.others, self.points) for mode in self.model.modes]
        experts = [self.experts[number].expert for number in self.hypothesis_experts]
        shares = np.array([mode_shares(self.model, expert, is_in_sight) for expert in experts])
        all_unexplained = np.eye(shares.shape[1])[-1]
        shares[np.array(self.hypothesis_laws) == spinning.LAW.name] = all_unexplained
        return self._marginal_probabilities(shares)

    def _marginal_probabilities(self, shares: Array) -> Array:
        """Sum the weights after each pass into outcomes, by shares of shape (hypotheses, outcomes)."""
        priors = softmax(self._log_priors)
        weights = (1 - _RETAINED_PRIOR_SHARE) * self.weights_by_pass + _RETAINED_PRIOR_SHARE * priors
        return np.asarray(weights @ shares)

    @property
    def error_magnitude(self) -> float | None:
        """The rms error of forecasting each pass's normal points from the other passes, or None with only one pass."""
        if len(self.passes) < 2:
            return None
        forecasts = [fitted.leave_one_out_magnitudes for fitted in self.experts]
        return self._rms_residual(self.expert_weights @ forecasts)

    def law_error_magnitudes(self) -> dict[str, float]:
        """Return the same error for each law's likeliest expert by itself."""
        errors = {}
        # The likeliest comes last, and overwrites the others of its law.
        for number in np.argsort(self.expert_weights):
            fitted = self.experts[number]
            errors[fitted.expert.law] = self._rms_residual(fitted.leave_one_out_magnitudes)
        return errors

    def _rms_residual(self, magnitudes: Array) -> float:
        return float(np.sqrt(np.mean((self.points.magnitudes - magnitudes) ** 2)))

    def fit_of(self, fitted: FittedExpert) -> SignatureFit:
        """Rebuild an expert's whole fit, so that it can forecast. No search is needed."""
        return SignatureFit(fitted.expert, self.points, fitted.solution)
