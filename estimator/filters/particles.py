"""Weighted particles: what every particle filter does, whatever its particles stand for."""

import numpy as np

from estimator.filters.gates import normalised
from skymodel.arrays import Array, kernel


def effective_count(log_weights: Array) -> float:
    return float(1 / np.exp(2 * normalised(log_weights)).sum())


def resample(log_weights: Array, rng: np.random.Generator) -> Array:
    """The parent of each new particle, by systematic resampling (Henderson 2014, section 9.1.3)."""
    return _systematic(np.exp(log_weights - log_weights.max()), rng.random())


@kernel
def _systematic(weights: Array, first: float) -> Array:
    parents, spacing = np.empty(len(weights), np.int32), weights.sum() / len(weights)
    parent, reached = 0, float(weights[0])
    for child in range(len(weights)):
        while reached < (child + first) * spacing and parent < len(weights) - 1:
            parent += 1
            reached += weights[parent]
        parents[child] = parent
    return parents
