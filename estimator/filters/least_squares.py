"""Levenberg-Marquardt from many starts at once, so that each step is one call to a compiled model.

SciPy's solver takes one start at a time, and would spend its time between the calls.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from skymodel.arrays import Array, dot, rotate


@dataclass(frozen=True)
class Descent:
    """One row for each start. A cost is the sum of squared residuals, and a curvature is J'J."""

    parameters: Array
    costs: Array
    curvatures: Array

    def best(self, count: int) -> "Descent":
        order = np.argsort(self.costs)[:count]
        return Descent(self.parameters[order], self.costs[order], self.curvatures[order])


def descend(
    residuals: Callable[[Array], Array], starts: Array, nudges: Array, iterations: int, tolerance: float = 1e-3
) -> Descent:
    """`residuals` takes parameters of shape (starts, points, size), and gives (starts, points, any).

    It stops once no start expects to gain more than `tolerance`.
    """
    star = np.vstack([np.zeros(len(nudges)), np.diag(nudges)])
    best = starts.copy()
    trial = starts
    damping = np.full(len(starts), 1e-6)
    costs = np.full(len(starts), np.inf)
    gradients = np.zeros(starts.shape)
    curvatures = np.tile(np.eye(len(nudges)), (len(starts), 1, 1))
    for _ in range(iterations + 1):
        with np.errstate(all="ignore"):
            values = residuals(trial[:, None] + star)
            slopes = (values[:, 1:] - values[:, :1]) / nudges[:, None]
            new_costs = dot(values[:, 0], values[:, 0])
            is_better = (new_costs < costs) & np.isfinite(slopes).all(axis=(1, 2))
        best[is_better], costs[is_better], slopes = trial[is_better], new_costs[is_better], slopes[is_better]
        curvatures[is_better], gradients[is_better] = (
            slopes @ slopes.swapaxes(1, 2),
            rotate(slopes, values[is_better, 0]),
        )
        damping = np.maximum(damping * np.where(is_better, 0.1, 30), 1e-14)
        scales = np.sqrt(np.diagonal(curvatures, axis1=1, axis2=2)) + 1e-150
        damped = curvatures / scales[:, :, None] / scales[:, None] + damping[:, None, None] * np.eye(len(nudges))
        steps = np.linalg.solve(damped, (gradients / scales)[..., None])[..., 0] / scales
        if (dot(steps, gradients) < tolerance * (1 + 1e-3 * costs)).all():
            break
        trial = best - steps
    return Descent(best, costs, curvatures)
