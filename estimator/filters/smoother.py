"""A linear Kalman smoother that also weighs a shock at every step (de Jong and Penzer 1998)."""

import math
from dataclasses import dataclass

import numpy as np

from skymodel.arrays import Array, kernel


@dataclass(frozen=True)
class LinearSystem:
    """Step k takes x to `transitions[k] x + drifts[k]` with `noises[k]`; so step 0 states the prior.

    Then `slopes[k] x` is measured as `values[k]`, with errors of unit variance, if `is_seen[k]`.
    """

    transitions: Array
    drifts: Array
    noises: Array
    slopes: Array
    values: Array
    is_seen: Array


@dataclass(frozen=True)
class Smoothed:
    """A shock s to the state at step k would add `scores[k] . s - s . informations[k] s / 2` to the log-evidence.

    `surprises2` are the squared residuals, in their own deviations, if each measurement alone were left out.
    """

    log_evidence: float
    means: Array
    scores: Array
    informations: Array
    surprises2: Array
    filtered_covariances: Array


def smooth(system: LinearSystem) -> Smoothed:
    parts = (system.transitions, system.drifts, system.noises, system.slopes, system.values, system.is_seen)
    return Smoothed(*_smooth(*map(np.ascontiguousarray, parts)))


def smoothed_covariances(system: LinearSystem, smoothed: Smoothed) -> Array:
    """By Rauch, Tung and Striebel, written as a sum of squares so that a vague prior does not drown the result."""
    covariances = smoothed.filtered_covariances.copy()
    for step in range(len(covariances) - 2, -1, -1):
        filtered = covariances[step]
        transition = system.transitions[step + 1]
        noise = system.noises[step + 1]
        predicted = transition @ filtered @ transition.T + noise
        scale = np.sqrt(np.diag(predicted))[:, None]
        gain = (np.linalg.lstsq(predicted / scale / scale.T, transition @ filtered / scale, 1e-14)[0] / scale).T
        left = np.eye(len(gain)) - gain @ transition
        covariances[step] = left @ filtered @ left.T + gain @ (noise + covariances[step + 1]) @ gain.T
    return covariances


@kernel
def _sandwich(outer: Array, inner: Array, scratch: Array) -> None:
    """`inner = outer inner outer'`, in place."""
    size = len(inner)
    scratch[:] = 0.0
    for row in range(size):
        for middle in range(size):
            if outer[row, middle] != 0:
                for column in range(size):
                    scratch[row, column] += outer[row, middle] * inner[middle, column]
    for row in range(size):
        for column in range(row + 1):
            value = 0.0
            for middle in range(size):
                value += scratch[row, middle] * outer[column, middle]
            inner[row, column] = inner[column, row] = value


@kernel
def _project(matrix: Array, left: Array, right: Array, added: Array, weight: float, pulled: Array) -> float:
    """`matrix = (I - left right') matrix (I - left right')' + weight added added'`; returns `right' matrix right`."""
    size = len(matrix)
    quadratic = 0.0
    _apply(matrix, right, pulled)
    for row in range(size):
        quadratic += pulled[row] * right[row]
        for column in range(size):
            matrix[row, column] -= left[row] * pulled[column]
    _apply(matrix, right, pulled)
    for row in range(size):
        for column in range(row + 1):
            value = matrix[row, column] - pulled[row] * left[column] + weight * added[row] * added[column]
            matrix[row, column] = matrix[column, row] = value
    return quadratic


@kernel
def _apply(matrix: Array, vector: Array, out: Array) -> None:
    for row in range(len(matrix)):
        out[row] = 0.0
        for column in range(len(vector)):
            out[row] += matrix[row, column] * vector[column]


@kernel
def _smooth(
    transitions: Array, drifts: Array, noises: Array, slopes: Array, values: Array, is_seen: Array
) -> tuple[float, Array, Array, Array, Array, Array]:
    steps, width, size = slopes.shape
    means = np.zeros((steps, size))
    filtered = np.zeros((steps, size, size))
    gains = np.zeros(slopes.shape)
    innovations = values.copy()
    variances = np.ones(values.shape)
    scratch = np.empty((size, size))
    pulled = np.empty(size)
    log_evidence = 0.0
    for step in range(steps):
        mean = means[step]
        covariance = filtered[step]
        if step:
            _apply(transitions[step], means[step - 1], mean)
            for row in range(size):
                for column in range(size):
                    covariance[row, column] = filtered[step - 1, row, column]
            _sandwich(transitions[step], covariance, scratch)
        for row in range(size):
            mean[row] += drifts[step, row]
            for column in range(size):
                covariance[row, column] += noises[step, row, column]
        for axis in range(width if is_seen[step] else 0):
            slope = slopes[step, axis]
            gain = gains[step, axis]
            _apply(covariance, slope, gain)
            for row in range(size):
                variances[step, axis] += slope[row] * gain[row]
                innovations[step, axis] -= slope[row] * mean[row]
            for row in range(size):
                gain[row] /= variances[step, axis]
                mean[row] += gain[row] * innovations[step, axis]
            _project(covariance, gain, slope, gain, 1.0, pulled)
            log_evidence -= (innovations[step, axis] ** 2 / variances[step, axis] + math.log(variances[step, axis])) / 2
    scores = np.zeros((steps, size))
    informations = np.zeros((steps, size, size))
    surprises2 = np.zeros(steps)
    for step in range(steps - 1, -1, -1):
        score = scores[step]
        information = informations[step]
        if step < steps - 1:
            backward = transitions[step + 1].T.copy()
            _apply(backward, scores[step + 1], score)
            for row in range(size):
                for column in range(size):
                    information[row, column] = informations[step + 1, row, column]
            _sandwich(backward, information, scratch)
        _apply(filtered[step], score, pulled)
        for row in range(size):
            means[step, row] += pulled[row]
        for axis in range(width - 1 if is_seen[step] else -1, -1, -1):
            slope = slopes[step, axis]
            gain = gains[step, axis]
            precision = 1 / variances[step, axis]
            residual = innovations[step, axis] * precision
            for row in range(size):
                residual -= gain[row] * score[row]
            for row in range(size):
                score[row] += slope[row] * residual
            surprises2[step] += residual**2 / (precision + _project(information, slope, gain, slope, precision, pulled))
    return log_evidence, means, scores, informations, surprises2, filtered
