"""Gates: the rules that turn the experts' likelihoods into weights. Equation numbers are LaPointe's (2016).

`BayesGate` gives probabilities. `MixtureOfExpertsGate` commits sooner and can change its mind, but its weights are not
probabilities.
"""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from skymodel.arrays import Array


def normalised_log_weights(log_weights: Array) -> Array:
    """Log-weights, shape (n,), shifted so that the weights sum to 1: the logarithm of the softmax.

    SciPy's `log_softmax` gives the same but for rounding, and takes several calls into NumPy to do so.
    """
    return np.asarray(log_weights - np.logaddexp.reduce(log_weights))


class Gate(Protocol):
    """A rule that keeps a weight for each of several experts.

    Attributes:
        log_weights: The weights' logarithms, shape (experts,). The weights sum to 1, and would underflow if they were
            kept as they are.
    """

    log_weights: Array

    def update(self, log_likelihoods: Array, elapsed_s: float) -> None:
        """Revise the weights after one measurement.

        Args:
            log_likelihoods: The measurement's log-likelihood under each expert (Eq 3.67), shape (experts,).
            elapsed_s: The time since the measurement before.
        """


class BayesGate:
    """Bayes' rule from equal priors, as in multiple-model adaptive estimation (MMAE).

    Args:
        expert_count: How many experts are weighed.
    """

    def __init__(self, expert_count: int) -> None:
        self.log_weights = normalised_log_weights(np.zeros(expert_count))

    def update(self, log_likelihoods: Array, elapsed_s: float) -> None:
        """Multiply each weight by its likelihood (Eq 3.58).

        Args:
            log_likelihoods: The measurement's log-likelihood under each expert, shape (experts,).
            elapsed_s: The time since the measurement before, which this gate ignores.
        """
        self.log_weights = normalised_log_weights(self.log_weights + log_likelihoods)


@dataclass(frozen=True)
class LearningRate:
    """The learning rate of a mixture-of-experts gate, and its decay (Eq 3.71). The defaults are those of table 4.2.

    Attributes:
        initial: The rate at the start, eta_0. It is the most that one measurement can move a log-weight.
        minimum: The rate that the decay tends to, m_eta.
        decay_per_s: The decay constant, lambda. The rate of an expert that is doing well decays more slowly.
    """

    initial: float = 5.0
    minimum: float = 0.0
    decay_per_s: float = 1 / 3600

    def gate(self, expert_count: int) -> "MixtureOfExpertsGate":
        """A new gate with this learning rate.

        Args:
            expert_count: How many experts it weighs.
        """
        return MixtureOfExpertsGate(expert_count, self)


class MixtureOfExpertsGate:
    """The gate of a mixture of experts (table 3.10): each weight moves toward its posterior by a bounded step.

    The paper's synaptic weights a_i differ from `log_weights` only by a constant, which the softmax removes.

    Args:
        expert_count: How many experts are weighed. They start equal (Eq 3.62).
        learning_rate: The size of the step, and its decay.
    """

    def __init__(self, expert_count: int, learning_rate: LearningRate) -> None:
        self._learning_rate = learning_rate
        self._rates = np.full(expert_count, learning_rate.initial)
        self.log_weights = normalised_log_weights(np.zeros(expert_count))

    def update(self, log_likelihoods: Array, elapsed_s: float) -> None:
        """Run the loop of table 3.10 once.

        Args:
            log_likelihoods: The measurement's log-likelihood under each expert (Eq 3.67), shape (experts,).
            elapsed_s: The time since the measurement before, over which the learning rate decays.
        """
        priors = np.exp(self.log_weights)  # g_i, Eq 3.66
        posteriors = np.exp(normalised_log_weights(self.log_weights + log_likelihoods))  # h_i, Eq 3.68

        min_rate = self._learning_rate.minimum
        decay = np.exp((posteriors - 1) * self._learning_rate.decay_per_s * elapsed_s)
        self._rates = min_rate + (self._rates - min_rate) * decay  # eta_i, Eq 3.71

        self.log_weights = normalised_log_weights(
            self.log_weights + self._rates * (posteriors - priors)
        )  # a_i, Eq 3.70
