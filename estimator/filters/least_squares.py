"""Levenberg-Marquardt from many starts at once, so that each step is one call to a compiled model.

SciPy's solver takes one start at a time, and would spend its time between the calls.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from skymodel.arrays import Array, dot, rotate

# The damping starts so low that the first step is Gauss-Newton's. It rises faster than it falls, so that few calls
# to the model are spent on steps that fail. Its floor keeps a singular normal matrix solvable.
_FIRST_DAMPING = 1e-6
_DAMPING_AFTER_SUCCESS = 0.1
_DAMPING_AFTER_FAILURE = 30
_MIN_DAMPING = 1e-14
# The tolerance grows by this fraction of the cost, so that hopeless starts do not keep the rest waiting.
_TOLERANCE_PER_COST = 1e-3


@dataclass(frozen=True)
class LeastSquaresSolutions:
    """The best point reached from each start.

    Attributes:
        parameters: Shape (starts, n).
        costs: The sums of squared residuals, shape (starts,); infinite where the model gave nothing finite.
        curvatures: J'J for the residuals' Jacobian J, shape (starts, n, n). For residuals of unit variance, its
            inverse is the parameters' covariance.
    """

    parameters: Array
    costs: Array
    curvatures: Array

    def best(self, count: int) -> "LeastSquaresSolutions":
        """The `count` solutions of lowest cost, best first."""
        order = np.argsort(self.costs)[:count]
        return LeastSquaresSolutions(self.parameters[order], self.costs[order], self.curvatures[order])


def levenberg_marquardt(
    residuals: Callable[[Array], Array],
    starts: Array,
    difference_steps: Array,
    iterations: int,
    tolerance: float = 1e-3,
) -> LeastSquaresSolutions:
    """Minimise a sum of squared residuals from each start, by the Levenberg-Marquardt method (Hess 2016, Eq 5.22).

    Args:
        residuals: A function from parameters of shape (starts, points, n) to residuals of shape (starts, points, m).
        starts: The first parameters, shape (starts, n).
        difference_steps: The step in each parameter for the forward-difference Jacobian, shape (n,).
        iterations: The most steps to try.
        tolerance: It stops once no start expects its cost to fall by more than about this.
    """
    size = len(difference_steps)
    stencil = np.vstack([np.zeros(size), np.diag(difference_steps)])
    best = starts.copy()
    trial = starts
    damping = np.full(len(starts), _FIRST_DAMPING)
    costs = np.full(len(starts), np.inf)
    gradients = np.zeros(starts.shape)
    curvatures = np.tile(np.eye(size), (len(starts), 1, 1))

    for _ in range(iterations + 1):
        with np.errstate(all="ignore"):
            values = residuals(trial[:, None] + stencil)
            transposed_jacobians = (values[:, 1:] - values[:, :1]) / difference_steps[:, None]
            trial_costs = dot(values[:, 0], values[:, 0])
            is_better = (trial_costs < costs) & np.isfinite(transposed_jacobians).all(axis=(1, 2))

        # A start whose trial failed keeps its last linearisation, and tries a shorter step from there.
        best[is_better] = trial[is_better]
        costs[is_better] = trial_costs[is_better]
        transposed_jacobians = transposed_jacobians[is_better]
        curvatures[is_better] = transposed_jacobians @ transposed_jacobians.swapaxes(1, 2)
        gradients[is_better] = rotate(transposed_jacobians, values[is_better, 0])
        damping_factors = np.where(is_better, _DAMPING_AFTER_SUCCESS, _DAMPING_AFTER_FAILURE)
        damping = np.maximum(damping * damping_factors, _MIN_DAMPING)

        # Solve (J'J + damping diag(J'J)) step = J'r, scaled to a unit diagonal.
        scales = np.sqrt(np.diagonal(curvatures, axis1=1, axis2=2)) + 1e-150
        damped = curvatures / scales[:, :, None] / scales[:, None] + damping[:, None, None] * np.eye(size)
        steps = np.linalg.solve(damped, (gradients / scales)[..., None])[..., 0] / scales
        if (dot(steps, gradients) < tolerance * (1 + _TOLERANCE_PER_COST * costs)).all():
            break
        trial = best - steps
    return LeastSquaresSolutions(best, costs, curvatures)
