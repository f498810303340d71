"""A linear Kalman smoother that also weighs a shock to the state at every step (de Jong and Penzer 1998).

A Kalman filter runs forward. The backward pass carries a score r and an information matrix N, and inverts no
covariance. These give the smoothed means, the evidence for a shock such as a burn, and the residual of each measurement
against all the others. FilterPy's smoother gives only the first, and is not compiled.
"""

import math
from dataclasses import dataclass

import numpy as np

from skymodel.arrays import Array, kernel

# Once a covariance has a unit diagonal, singular values below this fraction of the largest are rounding error.
_SINGULAR_CUTOFF = 1e-14


@dataclass(frozen=True)
class LinearSystem:
    """A linear Gaussian model with n states, and m measured components at each step k.

        x[k] = F[k] x[k - 1] + u[k] + noise of covariance Q[k]
        z[k] = H[k] x[k] + noise of unit covariance

    Step 0 has no state before it, so u[0] and Q[0] are the a priori mean and covariance.

    Attributes:
        transitions: The state transition matrices F, shape (steps, n, n).
        drifts: The known inputs u, shape (steps, n).
        noises: The process noise covariances Q, shape (steps, n, n).
        measurement_matrices: The whitened matrices H, shape (steps, m, n).
        measurements: The whitened measurements z, shape (steps, m).
        is_measured: Whether the step has a measurement to use, shape (steps,).
    """

    transitions: Array
    drifts: Array
    noises: Array
    measurement_matrices: Array
    measurements: Array
    is_measured: Array


@dataclass(frozen=True)
class Smoothed:
    """What all the measurements together say of each step.

    A shock s to the state at step k would add `scores[k] . s - s . informations[k] s / 2` to the log-evidence.

    Attributes:
        log_evidence: The log-likelihood of all the measurements, without its constant term in 2 pi.
        means: The smoothed states, shape (steps, n).
        scores: The vectors r, shape (steps, n).
        informations: The matrices N, shape (steps, n, n).
        deletion_chi_squares: For each step, the sum of the squared standardised residuals that its components would
            have if each alone were left out of the fit, shape (steps,). It is zero where nothing is measured.
        filtered_covariances: The forward filter's posterior covariances, shape (steps, n, n).
    """

    log_evidence: float
    means: Array
    scores: Array
    informations: Array
    deletion_chi_squares: Array
    filtered_covariances: Array


def smooth(system: LinearSystem) -> Smoothed:
    """Run the filter forward and the smoother back over a whole system."""
    arrays = (
        system.transitions,
        system.drifts,
        system.noises,
        system.measurement_matrices,
        system.measurements,
        system.is_measured,
    )
    return Smoothed(*_filter_and_smooth(*map(np.ascontiguousarray, arrays)))


def smoothed_covariances(system: LinearSystem, smoothed: Smoothed) -> Array:
    """The covariances of the smoothed states, shape (steps, n, n), by the Rauch-Tung-Striebel recursion.

    It is written as a sum of squares, so that rounding in a diffuse prior does not swamp the result.

    Args:
        system: The system that was smoothed.
        smoothed: What `smooth` gave for it.
    """
    covariances = smoothed.filtered_covariances.copy()
    for step in range(len(covariances) - 2, -1, -1):
        filtered = covariances[step]
        transition = system.transitions[step + 1]
        process_noise = system.noises[step + 1]
        predicted = transition @ filtered @ transition.T + process_noise

        # The gain P F' predicted^-1. The states' units differ widely, so it is solved for in standard deviations.
        sigmas = np.sqrt(np.diag(predicted))[:, None]
        correlations = predicted / sigmas / sigmas.T
        scaled_gain = np.linalg.lstsq(correlations, transition @ filtered / sigmas, _SINGULAR_CUTOFF)[0]
        gain = (scaled_gain / sigmas).T

        complement = np.eye(len(gain)) - gain @ transition
        from_later_steps = gain @ (process_noise + covariances[step + 1]) @ gain.T
        covariances[step] = complement @ filtered @ complement.T + from_later_steps
    return covariances


@kernel
def _congruence(outer: Array, inner: Array, scratch: Array) -> None:
    """Set the symmetric `inner` to `outer @ inner @ outer.T`, in place. Zeros in `outer` are common, and skipped."""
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
def _joseph_update(matrix: Array, left: Array, right: Array, added: Array, weight: float, scratch: Array) -> float:
    """Set the symmetric M to (I - left right') M (I - left right')' + weight added added', in place.

    Returns:
        The quadratic form right' M right, of M as it was.
    """
    size = len(matrix)
    quadratic = 0.0
    _multiply(matrix, right, scratch)
    for row in range(size):
        quadratic += scratch[row] * right[row]
        for column in range(size):
            matrix[row, column] -= left[row] * scratch[column]
    _multiply(matrix, right, scratch)
    for row in range(size):
        for column in range(row + 1):
            value = matrix[row, column] - scratch[row] * left[column] + weight * added[row] * added[column]
            matrix[row, column] = matrix[column, row] = value
    return quadratic


@kernel
def _multiply(matrix: Array, vector: Array, out: Array) -> None:
    for row in range(len(matrix)):
        out[row] = 0.0
        for column in range(len(vector)):
            out[row] += matrix[row, column] * vector[column]


@kernel
def _filter_and_smooth(
    transitions: Array,
    drifts: Array,
    noises: Array,
    measurement_matrices: Array,
    measurements: Array,
    is_measured: Array,
) -> tuple[float, Array, Array, Array, Array, Array]:
    """The fields of `Smoothed`, from those of `LinearSystem`. Whitened components are taken one at a time."""
    steps, width, size = measurement_matrices.shape
    scratch_matrix = np.empty((size, size))
    scratch_vector = np.empty(size)

    # The forward pass: a Kalman filter that keeps its gains, innovations and innovation variances.
    means = np.zeros((steps, size))
    filtered = np.zeros((steps, size, size))
    gains = np.zeros(measurement_matrices.shape)
    innovations = measurements.copy()
    variances = np.ones(measurements.shape)
    log_evidence = 0.0
    for step in range(steps):
        mean = means[step]
        covariance = filtered[step]

        # The time update.
        if step:
            _multiply(transitions[step], means[step - 1], mean)
            for row in range(size):
                for column in range(size):
                    covariance[row, column] = filtered[step - 1, row, column]
            _congruence(transitions[step], covariance, scratch_matrix)
        for row in range(size):
            mean[row] += drifts[step, row]
            for column in range(size):
                covariance[row, column] += noises[step, row, column]

        # The measurement update, in Joseph's form.
        for axis in range(width if is_measured[step] else 0):
            jacobian = measurement_matrices[step, axis]
            gain = gains[step, axis]
            _multiply(covariance, jacobian, gain)
            for row in range(size):
                variances[step, axis] += jacobian[row] * gain[row]
                innovations[step, axis] -= jacobian[row] * mean[row]
            for row in range(size):
                gain[row] /= variances[step, axis]
                mean[row] += gain[row] * innovations[step, axis]
            _joseph_update(covariance, gain, jacobian, gain, 1.0, scratch_vector)
            log_evidence -= (innovations[step, axis] ** 2 / variances[step, axis] + math.log(variances[step, axis])) / 2

    # The backward pass, which turns the filtered means into smoothed ones.
    scores = np.zeros((steps, size))
    informations = np.zeros((steps, size, size))
    deletion_chi_squares = np.zeros(steps)
    for step in range(steps - 1, -1, -1):
        score = scores[step]
        information = informations[step]

        # Back through the dynamics: r = F' r, and N = F' N F. The smoothed mean is the filtered one plus P r.
        if step < steps - 1:
            transposed = transitions[step + 1].T.copy()
            _multiply(transposed, scores[step + 1], score)
            for row in range(size):
                for column in range(size):
                    information[row, column] = informations[step + 1, row, column]
            _congruence(transposed, information, scratch_matrix)
        _multiply(filtered[step], score, scratch_vector)
        for row in range(size):
            means[step, row] += scratch_vector[row]

        # Back through the measurement, whose smoothed residual is innovation / S - K' r, with variance 1 / S + K' N K.
        for axis in range(width - 1 if is_measured[step] else -1, -1, -1):
            jacobian = measurement_matrices[step, axis]
            gain = gains[step, axis]
            precision = 1 / variances[step, axis]
            residual = innovations[step, axis] * precision
            for row in range(size):
                residual -= gain[row] * score[row]
            for row in range(size):
                score[row] += jacobian[row] * residual
            from_later = _joseph_update(information, jacobian, gain, jacobian, precision, scratch_vector)
            deletion_chi_squares[step] += residual**2 / (precision + from_later)
    return log_evidence, means, scores, informations, deletion_chi_squares, filtered
