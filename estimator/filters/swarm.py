"""Particle swarm optimisation, which SciPy lacks."""

from collections.abc import Callable

import numpy as np

from skymodel.arrays import Array

# Clerc and Kennedy (2002)
_INERTIA = 0.7298
_PULL = 1.4962


def swarm_minimum(
    cost: Callable[[Array], Array],
    lows: Array,
    highs: Array,
    rng: np.random.Generator,
    size: int = 40,
    steps: int = 600,
) -> Array:
    """`cost` takes one place in each row. The swarm starts within the bounds, and may leave them.

    Its random pulls are drawn along the axes of its best places, so that it can follow a slanting valley.
    """
    places = rng.uniform(lows, highs, (size, len(lows)))
    bests = places.copy()
    least = cost(places)
    velocities = np.zeros(places.shape)
    for _ in range(steps):
        axes = np.linalg.eigh(np.cov(bests.T))[1]
        leader = bests[least.argmin()]
        pulls = rng.random((2, *places.shape)) * (np.array([bests - places, leader - places]) @ axes)
        velocities = _INERTIA * velocities + _PULL * pulls.sum(axis=0) @ axes.T
        places = places + velocities
        costs = cost(places)
        is_better = costs < least
        bests[is_better], least[is_better] = places[is_better], costs[is_better]
        if np.median(least) <= least.min() * (1 + 1e-9) + 1e-26:
            break
    return np.asarray(bests[least.argmin()])
