"""Wahba's problem: the attitude that best aligns vectors measured in the body with their references.

The solvers and the equation numbers are those of Hess (2016, chapter 4). The optimal quaternion is the eigenvector of
Davenport's matrix K with the largest eigenvalue (Eq 4.9). The q-method finds it directly, QUEST and the quartic solver
take the eigenvalue from the characteristic polynomial, and the two heuristics search the loss itself (Eq 4.1).

SciPy's `Rotation.align_vectors` solves one problem at a time by one method. These solve many at once, and are here to
be compared with each other.
"""

from typing import Literal

import numpy as np
from scipy.optimize import differential_evolution
from scipy.spatial.transform import Rotation

from estimator.filters.swarm import swarm_minimum
from skymodel.arrays import Array, unit

Solver = Literal["q-method", "quest", "quartic", "swarm", "genetic"]

# Newton's method converges only linearly near a double root, which nearly parallel vectors give.
_MAX_QUEST_ITERATIONS = 100
_ROOT_TOLERANCE = 1e-12
# The closed-form factors are wrong only by rounding, so a few of Newton's steps are enough.
_FACTOR_REFINEMENTS = 3


def solve_wahba(in_body: Array, references: Array, weights: Array, solver: Solver, seed: int = 0) -> Array:
    """Solve a batch of Wahba's problems.

    Args:
        in_body: The measured unit vectors in the body frame, shape (problems, vectors, 3).
        references: The same vectors in the reference frame, in any shape that broadcasts to that.
        weights: The weight of each vector, shape (vectors,). Only their ratios matter.
        solver: The method to use.
        seed: The seed of the `swarm` and `genetic` searches.

    Returns:
        Quaternions from the body to the reference frame, with the scalar last, shape (problems, 4).
    """
    weights = weights / weights.sum()
    references = np.broadcast_to(references, in_body.shape)
    if solver in ("swarm", "genetic"):
        rng = np.random.default_rng(seed)
        problems = zip(in_body, references, strict=True)
        return np.array([_heuristic_search(measured, known, weights, solver, rng) for measured, known in problems])

    davenport = _davenport_matrices(in_body, references, weights)
    if solver == "q-method":
        _, eigenvectors = np.linalg.eigh(davenport)
        return np.asarray(eigenvectors[..., -1])

    # The characteristic polynomial (Eq 4.10) is x^4 + b x^2 + c x + d, since the matrix has no trace.
    squared = davenport @ davenport
    b = -squared.trace(axis1=1, axis2=2) / 2
    c = -(squared @ davenport).trace(axis1=1, axis2=2) / 3
    d = np.linalg.det(davenport)
    eigenvalues = _newton_root(b, c, d) if solver == "quest" else _factored_root(b, c, d)
    return _eigenvectors(davenport, eigenvalues)


def _davenport_matrices(in_body: Array, references: Array, weights: Array) -> Array:
    """Build K (Eq 4.5) from the attitude profile matrix B, shape (problems, 4, 4)."""
    profile = np.einsum("k,nki,nkj->nij", weights, in_body, references)
    trace = profile.trace(axis1=1, axis2=2)
    cross_products = weights @ np.cross(in_body, references)
    davenport = np.empty((len(profile), 4, 4))
    davenport[:, :3, :3] = profile + profile.swapaxes(1, 2) - trace[:, None, None] * np.eye(3)
    davenport[:, 3, :3] = cross_products
    davenport[:, :3, 3] = cross_products
    davenport[:, 3, 3] = trace
    return davenport


def _newton_root(b: Array, c: Array, d: Array) -> Array:
    """Find the largest root as QUEST does, by Newton's method from the sum of the weights, which is just above it."""
    root = np.ones(len(b))
    for _ in range(_MAX_QUEST_ITERATIONS):
        polynomial = ((root**2 + b) * root + c) * root + d
        derivative = (4 * root**2 + 2 * b) * root + c
        step = polynomial / derivative
        root = root - step
        if np.abs(step).max() < _ROOT_TOLERANCE:
            break
    return root


def _factored_root(b: Array, c: Array, d: Array) -> Array:
    """Find the largest root as Strobach (2010) does: factor the quartic, and refine the factors by Newton's method.

    The factors are (x^2 - gamma x + beta) (x^2 + gamma x + delta), with the two largest roots in the first.
    """
    # Ferrari's resolvent cubic, depressed to t^3 + p t + q and solved by cosines, gives the first factors.
    p = -(b**2) / 3 - 4 * d
    q = -2 * b**3 / 27 + 8 * b * d / 3 - c**2
    radius = np.sqrt(np.maximum(-p / 3, 1e-100))
    angle_rad = np.arccos(np.clip(-q / (2 * radius**3), -1, 1))
    gamma = np.sqrt(2 * radius * np.cos(angle_rad / 3) - 2 * b / 3)
    beta = (b + gamma**2 + c / gamma) / 2
    delta = (b + gamma**2 - c / gamma) / 2

    ones = np.ones(len(b))
    for _ in range(_FACTOR_REFINEMENTS):
        residuals = np.stack([beta + delta - gamma**2 - b, gamma * (beta - delta) - c, beta * delta - d], axis=1)
        jacobians = np.array([[-2 * gamma, ones, ones], [beta - delta, gamma, -gamma], [0 * ones, delta, beta]])
        # The Jacobian is singular where the factors share a root.
        steps = np.linalg.pinv(np.moveaxis(jacobians, 2, 0), rcond=1e-6) @ residuals[..., None]
        gamma, beta, delta = np.array([gamma, beta, delta]) - steps[..., 0].T
    return np.asarray(gamma / 2 + np.sqrt(np.maximum(gamma**2 / 4 - beta, 0)))


def _eigenvectors(davenport: Array, eigenvalues: Array) -> Array:
    """Take each eigenvector from the largest column of the adjugate of (eigenvalue I - K).

    Choosing the column is Shuster's method of sequential rotations, under which no half turn is singular.
    """
    shifted = eigenvalues[:, None, None] * np.eye(4) - davenport
    all_but = [np.delete(np.arange(4), index) for index in range(4)]
    cofactors = np.empty((4, 4, len(davenport)))
    for row, column in np.ndindex(4, 4):
        minors = np.linalg.det(shifted[:, all_but[row]][:, :, all_but[column]])
        cofactors[column, row] = (-1) ** (row + column) * minors
    adjugates = np.moveaxis(cofactors, 2, 0)
    largest = np.abs(np.diagonal(adjugates, axis1=1, axis2=2)).argmax(axis=1)
    return unit(adjugates[np.arange(len(davenport)), largest])


def _heuristic_search(
    in_body: Array, references: Array, weights: Array, solver: Solver, rng: np.random.Generator
) -> Array:
    """Minimise one problem's loss over a quaternion's four numbers, by a particle swarm or differential evolution.

    Where the vectors nearly coincide the loss has a narrow valley, which is straight in those numbers. In any three
    angles it curves, and a population stalls in it.
    """

    def loss(quaternions: Array) -> Array:
        rotated = in_body @ Rotation.from_quat(quaternions).as_matrix().swapaxes(1, 2)
        return np.asarray(((rotated - references) ** 2).sum(axis=-1) @ weights)

    if solver == "swarm":
        return unit(swarm_minimum(loss, np.full(4, -1.0), np.full(4, 1.0), rng))
    result = differential_evolution(
        lambda columns: loss(columns.T),
        [(-1, 1)] * 4,
        strategy="rand1bin",
        recombination=0.95,
        tol=1e-8,
        atol=1e-26,
        polish=False,
        vectorized=True,
        updating="deferred",
        seed=rng,
    )
    return unit(result.x)
