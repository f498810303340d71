"""Rules that turn experts' likelihoods into weights. Equation numbers are LaPointe's (2016)."""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from skymodel.arrays import Array


def normalised(log_weights: Array) -> Array:
    return np.asarray(log_weights - np.logaddexp.reduce(log_weights))


class Gate(Protocol):
    """Weights are kept as logarithms, so that none underflows."""

    log_weights: Array

    def update(self, log_likelihoods: Array, elapsed_s: float) -> None: ...


class BayesGate:
    """Multiple-model adaptive estimation (Eq 3.58)."""

    def __init__(self, count: int) -> None:
        self.log_weights = normalised(np.zeros(count))

    def update(self, log_likelihoods: Array, elapsed_s: float) -> None:
        self.log_weights = normalised(self.log_weights + log_likelihoods)


@dataclass(frozen=True)
class Learning:
    """The rate falls from `rate` toward `least_rate`, more slowly for an expert that is doing well (Eq 3.71)."""

    rate: float = 5.0
    least_rate: float = 0.0
    decay_per_s: float = 1 / 3600

    def gate(self, count: int) -> "LearningGate":
        return LearningGate(count, self)


class LearningGate:
    """The mixture of experts' gate (table 3.10): each weight moves toward its posterior by a bounded step."""

    def __init__(self, count: int, learning: Learning) -> None:
        self._learning = learning
        self._rates = np.full(count, learning.rate)
        self.log_weights = normalised(np.zeros(count))

    def update(self, log_likelihoods: Array, elapsed_s: float) -> None:
        posteriors = np.exp(normalised(self.log_weights + log_likelihoods))
        least = self._learning.least_rate
        self._rates = least + (self._rates - least) * np.exp((posteriors - 1) * self._learning.decay_per_s * elapsed_s)
        self.log_weights = normalised(self.log_weights + self._rates * (posteriors - np.exp(self.log_weights)))
