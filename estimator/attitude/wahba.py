"""Wahba's problem: the attitude that best turns vectors measured in the body onto their references (Hess 2016, 4)."""

from typing import Literal

import numpy as np
from scipy.optimize import differential_evolution
from scipy.spatial.transform import Rotation

from estimator.filters.swarm import swarm_minimum
from skymodel.arrays import Array, unit

Solver = Literal["q-method", "quest", "quartic", "swarm", "genetic"]


def solve_wahba(in_body: Array, references: Array, weights: Array, solver: Solver, seed: int = 0) -> Array:
    """For unit vectors of shape (problems, vectors, 3), quaternions as in `skymodel.quaternions`."""
    weights = weights / weights.sum()
    references = np.broadcast_to(references, in_body.shape)
    if solver in ("swarm", "genetic"):
        rng = np.random.default_rng(seed)
        return np.array([_searched(*pair, weights, solver, rng) for pair in zip(in_body, references, strict=True)])
    gains = _davenport(in_body, references, weights)
    if solver == "q-method":
        return np.asarray(np.linalg.eigh(gains)[1][..., -1])
    # The characteristic polynomial is x^4 + b x^2 + c x + d, since the matrix has no trace.
    squares = gains @ gains
    b = -squares.trace(axis1=1, axis2=2) / 2
    c = -(squares @ gains).trace(axis1=1, axis2=2) / 3
    d = np.linalg.det(gains)
    return _eigenvectors(gains, _newton_root(b, c, d) if solver == "quest" else _factored_root(b, c, d))


def _davenport(in_body: Array, references: Array, weights: Array) -> Array:
    profile = np.einsum("k,nki,nkj->nij", weights, in_body, references)
    trace = profile.trace(axis1=1, axis2=2)
    gains = np.empty((len(profile), 4, 4))
    gains[:, :3, :3] = profile + profile.swapaxes(1, 2) - trace[:, None, None] * np.eye(3)
    gains[:, 3, :3] = gains[:, :3, 3] = weights @ np.cross(in_body, references)
    gains[:, 3, 3] = trace
    return gains


def _newton_root(b: Array, c: Array, d: Array) -> Array:
    """QUEST's: the largest root is just under the sum of the weights."""
    root = np.ones(len(b))
    for _ in range(100):
        step = (((root**2 + b) * root + c) * root + d) / ((4 * root**2 + 2 * b) * root + c)
        root = root - step
        if np.abs(step).max() < 1e-12:
            break
    return root


def _factored_root(b: Array, c: Array, d: Array) -> Array:
    """Strobach's (2010): split the quartic into two quadratics, and mend their coefficients by Newton's method.

    Ferrari's resolvent gives the first split, with the two largest roots in one factor.
    """
    p = -(b**2) / 3 - 4 * d
    q = -2 * b**3 / 27 + 8 * b * d / 3 - c**2
    radius = np.sqrt(np.maximum(-p / 3, 1e-100))
    gamma = np.sqrt(2 * radius * np.cos(np.arccos(np.clip(-q / (2 * radius**3), -1, 1)) / 3) - 2 * b / 3)
    beta = (b + gamma**2 + c / gamma) / 2
    delta = (b + gamma**2 - c / gamma) / 2
    for _ in range(3):
        errors = np.stack([beta + delta - gamma**2 - b, gamma * (beta - delta) - c, beta * delta - d], axis=1)
        ones = np.ones(len(b))
        slopes = np.array([[-2 * gamma, ones, ones], [beta - delta, gamma, -gamma], [0 * ones, delta, beta]])
        # The slopes are singular where the factors share a root.
        steps = np.linalg.pinv(np.moveaxis(slopes, 2, 0), rcond=1e-6) @ errors[..., None]
        gamma, beta, delta = np.array([gamma, beta, delta]) - steps[..., 0].T
    return np.asarray(gamma / 2 + np.sqrt(np.maximum(gamma**2 / 4 - beta, 0)))


def _eigenvectors(gains: Array, roots: Array) -> Array:
    """From the adjugate's largest column, which is Shuster's sequential rotations: no half turn is singular."""
    shifted = roots[:, None, None] * np.eye(4) - gains
    kept = [np.delete(np.arange(4), n) for n in range(4)]
    minors = [[(-1) ** (i + j) * np.linalg.det(shifted[:, kept[i]][:, :, kept[j]]) for i in range(4)] for j in range(4)]
    adjugates = np.moveaxis(np.array(minors), 2, 0)
    return unit(adjugates[np.arange(len(gains)), np.abs(np.diagonal(adjugates, axis1=1, axis2=2)).argmax(axis=1)])


def _searched(in_body: Array, references: Array, weights: Array, solver: Solver, rng: np.random.Generator) -> Array:
    """Over a quaternion's four numbers. Where the vectors nearly coincide the loss has a narrow valley, which is
    straight in those; in any three angles it curves, and a population stalls in it."""

    def loss(quaternions: Array) -> Array:
        turned = in_body @ Rotation.from_quat(quaternions).as_matrix().swapaxes(1, 2)
        return np.asarray(((turned - references) ** 2).sum(axis=-1) @ weights)

    if solver == "swarm":
        return unit(swarm_minimum(loss, np.full(4, -1.0), np.full(4, 1.0), rng))
    options = {"strategy": "rand1bin", "recombination": 0.95, "tol": 1e-8, "atol": 1e-26, "polish": False}
    found = differential_evolution(
        lambda columns: loss(columns.T), [(-1, 1)] * 4, vectorized=True, updating="deferred", seed=rng, **options
    )
    return unit(found.x)
