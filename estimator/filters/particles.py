"""Weighted particles: what every particle filter does, whatever its particles stand for."""

import numpy as np

from estimator.filters.gates import normalised
from skymodel.arrays import Array, kernel


def effective_count(log_weights: Array) -> float:
    return float(1 / np.exp(2 * normalised(log_weights)).sum())


def resample(log_weights: Array, rng: np.random.Generator) -> Array:
    """The parent of each new particle, by systematic resampling (Henderson 2014, section 9.1.3)."""
    return systematic(np.exp(log_weights - log_weights.max()), rng.random(), len(log_weights))


@kernel
def systematic(weights: Array, first: float, count: int) -> Array:
    """Each parent marks where its children end, and a running sum fills them in: no branch is left to mispredict."""
    total = 0.0
    for parent in range(len(weights)):
        total += weights[parent]
    parents = np.zeros(count + 1, np.int32)
    reached = 1 - first
    per_weight = count / total
    for parent in range(len(weights) - 1):
        reached += weights[parent] * per_weight
        parents[min(np.uint64(reached), np.uint64(count))] += 1
    running = np.int32(0)
    for child in range(count):
        running += parents[child]
        parents[child] = running
    return parents[:count]
