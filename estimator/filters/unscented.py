"""The unscented Kalman filter, for any model that takes all sigma points at once."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from skymodel.arrays import Array

Model = Callable[[Array], Array]


@dataclass(frozen=True)
class Gaussian:
    mean: Array
    covariance: Array


@dataclass(frozen=True)
class Correction:
    """The outcome of a measurement; the caller decides from `distance2` whether to adopt `posterior`."""

    posterior: Gaussian
    innovation: Array
    distance2: float


def predict(prior: Gaussian, dynamics: Model, process_noise: Array) -> Gaussian:
    points, mean_weights, spread_weights = _sigma_points(prior)
    moved = dynamics(points)
    mean = mean_weights @ moved
    return Gaussian(mean, (moved - mean).T * spread_weights @ (moved - mean) + process_noise)


def correct(prior: Gaussian, observe: Model, measured: Array, noise: Array) -> Correction:
    points, mean_weights, spread_weights = _sigma_points(prior)
    predicted = observe(points)
    expected = mean_weights @ predicted
    innovation_covariance = (predicted - expected).T * spread_weights @ (predicted - expected) + noise
    cross_covariance = (points - prior.mean).T * spread_weights @ (predicted - expected)
    gain = np.linalg.solve(innovation_covariance, cross_covariance.T).T
    innovation = measured - expected
    # A sum of squares, unlike P - K S K', cannot lose definiteness to rounding.
    left_over = points - prior.mean - (predicted - expected) @ gain.T
    covariance = left_over.T * spread_weights @ left_over + gain @ noise @ gain.T
    return Correction(
        Gaussian(prior.mean + gain @ innovation, covariance),
        innovation,
        float(innovation @ np.linalg.solve(innovation_covariance, innovation)),
    )


def _sigma_points(belief: Gaussian) -> tuple[Array, Array, Array]:
    """The scaled set with alpha = 1, beta = 2 and kappa = 0, in which no weight is negative."""
    size = len(belief.mean)
    offsets = np.sqrt(size) * _square_root(belief.covariance).T
    mean_weights = np.array([0.0] + [0.5 / size] * (2 * size))
    spread_weights = np.array([2.0, *mean_weights[1:]])
    return belief.mean + np.vstack([np.zeros(size), offsets, -offsets]), mean_weights, spread_weights


def _square_root(covariance: Array) -> Array:
    try:
        return np.linalg.cholesky(covariance)
    except np.linalg.LinAlgError:
        scale = np.sqrt(np.maximum(np.diag(covariance), 1e-300))
        values, vectors = np.linalg.eigh(covariance / np.outer(scale, scale))
        return np.asarray(scale[:, None] * vectors * np.sqrt(np.maximum(values, 1e-14)))
