"""Particle swarm optimisation, which SciPy lacks."""

from collections.abc import Callable

import numpy as np

from skymodel.arrays import Array

# The constriction coefficients of Clerc and Kennedy (2002), under which a swarm converges with no limit on speed.
_INERTIA = 0.7298
_ACCELERATION = 1.4962
# The search ends when half the swarm is this near the best cost. The absolute part serves where that cost is zero.
_RELATIVE_TOLERANCE = 1e-9
_ABSOLUTE_TOLERANCE = 1e-26


def swarm_minimum(
    cost: Callable[[Array], Array],
    lows: Array,
    highs: Array,
    rng: np.random.Generator,
    size: int = 40,
    steps: int = 600,
) -> Array:
    """The point of lowest cost that a swarm finds, shape (n,).

    Args:
        cost: A function from points of shape (size, n) to their costs, shape (size,).
        lows: The lower bounds of the starting points, shape (n,). The swarm may leave the bounds later.
        highs: Their upper bounds.
        rng: The source of the starting points and the random accelerations.
        size: The number of particles.
        steps: The most steps to take.
    """
    positions = rng.uniform(lows, highs, (size, len(lows)))
    velocities = np.zeros(positions.shape)
    best_positions = positions.copy()
    best_costs = cost(positions)
    for _ in range(steps):
        # The random factors act along the principal axes of the best positions, so a slanting valley can be followed.
        principal_axes = np.linalg.eigh(np.cov(best_positions.T))[1]
        swarm_best = best_positions[best_costs.argmin()]
        to_bests = np.array([best_positions - positions, swarm_best - positions]) @ principal_axes
        attractions = rng.random((2, *positions.shape)) * to_bests
        velocities = _INERTIA * velocities + _ACCELERATION * attractions.sum(axis=0) @ principal_axes.T
        positions = positions + velocities

        costs = cost(positions)
        is_better = costs < best_costs
        best_positions[is_better] = positions[is_better]
        best_costs[is_better] = costs[is_better]
        if np.median(best_costs) <= best_costs.min() * (1 + _RELATIVE_TOLERANCE) + _ABSOLUTE_TOLERANCE:
            break
    return np.asarray(best_positions[best_costs.argmin()])
