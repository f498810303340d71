"""The steps that every particle filter shares, whatever its particles stand for."""

import numpy as np

from estimator.filters.gates import normalised_log_weights
from skymodel.arrays import Array, kernel


def effective_sample_size(log_weights: Array) -> float:
    """The effective sample size, 1 / sum(w**2), for log-weights of shape (particles,) that need not be normalised."""
    return float(1 / np.exp(2 * normalised_log_weights(log_weights)).sum())


def resample(log_weights: Array, rng: np.random.Generator) -> Array:
    """Draw a new set of as many particles, by systematic resampling (Henderson 2014, section 9.1.3).

    Args:
        log_weights: Shape (particles,). They need not be normalised.
        rng: The source of the one uniform number that the method needs.

    Returns:
        The index of each new particle's parent, in rising order.
    """
    return systematic_indices(np.exp(log_weights - log_weights.max()), rng.random(), len(log_weights))


@kernel
def systematic_indices(weights: Array, offset: float, count: int) -> Array:
    """Systematic resampling, compiled, with no branch in its loops for the processor to mispredict.

    Args:
        weights: The parents' weights, shape (parents,). They need not sum to 1.
        offset: A uniform random number in [0, 1), which places the first of the evenly spaced samples.
        count: How many children to draw.

    Returns:
        The index of each child's parent, shape (count,).
    """
    total = 0.0
    for parent in range(len(weights)):
        total += weights[parent]

    # Each parent adds a mark where its children end.
    parents = np.zeros(count + 1, np.int32)
    children_so_far = 1 - offset
    children_per_weight = count / total
    for parent in range(len(weights) - 1):
        children_so_far += weights[parent] * children_per_weight
        parents[min(np.uint64(children_so_far), np.uint64(count))] += 1

    # The number of marks up to a child is then its parent's index.
    marks = np.int32(0)
    for child in range(count):
        marks += parents[child]
        parents[child] = marks
    return parents[:count]
