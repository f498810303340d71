"""The unscented filter's arithmetic, compiled, for many filters at once.

The matrices are so small that a call into LAPACK for each would cost more than the arithmetic. NumPy's batched
Cholesky factorisation would also fail the whole batch on one covariance that is only semi-definite.

In shapes, n is the size of the covariance and m that of the measurement. A state may begin with a quaternion. If the
covariance is then one row smaller than the state, its first three rows are a small rotation about the body's axes;
otherwise its first four are the quaternion's own components.
"""

import math

import numpy as np

from skymodel.arrays import Array, kernel
from skymodel.quaternions import apply_attitude_error, quaternion, turn_between

# A pivot below this fraction of its variance is only rounding error in double precision.
_MIN_RELATIVE_PIVOT = 1e-15


@kernel
def square_roots(covariances: Array) -> Array:
    """The Cholesky factors of covariances P, shape (filters, n, n): upper triangles U with U'U = P.

    A direction whose remaining variance is zero or negative gets a row of zeros.
    """
    roots = covariances.copy()
    size = covariances.shape[1]
    for index in range(len(roots)):
        root = roots[index]
        for row in range(size):
            has_variance = root[row, row] > _MIN_RELATIVE_PIVOT * covariances[index, row, row] > 0
            scale = 1 / math.sqrt(root[row, row]) if has_variance else 0.0
            for column in range(size):
                root[row, column] = root[row, column] * scale if column >= row else 0.0
            for below in range(row + 1, size):
                factor = root[row, below]
                for column in range(below, size):
                    root[below, column] -= factor * root[row, column]
    return roots


@kernel
def displace(states: Array, offsets: Array, has_quaternion: bool) -> Array:
    """Each state moved by each of its offsets.

    Args:
        states: Shape (filters, state size).
        offsets: In the covariance's coordinates, shape (filters, points, n).
        has_quaternion: Whether the states begin with a quaternion, which then comes back normalised.

    Returns:
        Shape (filters, points, state size).
    """
    moved = np.empty((offsets.shape[0], offsets.shape[1], states.shape[1]))
    extra = states.shape[1] - offsets.shape[2]  # 1 where a rotation vector stands for the quaternion, or else 0
    for index in range(offsets.shape[0]):
        for point in range(offsets.shape[1]):
            for axis in range(offsets.shape[2]):
                moved[index, point, axis + extra] = states[index, axis + extra] + offsets[index, point, axis]
            if has_quaternion:
                rotation_rad = (offsets[index, point, 0], offsets[index, point, 1], offsets[index, point, 2])
                q = (
                    apply_attitude_error(quaternion(states[index]), rotation_rad)
                    if extra
                    else quaternion(moved[index, point])
                )
                scale = 1 / math.sqrt(q[0] ** 2 + q[1] ** 2 + q[2] ** 2 + q[3] ** 2)
                for axis in range(4):
                    moved[index, point, axis] = q[axis] * scale
    return moved


@kernel
def differences(points: Array, origins: Array, size: int) -> Array:
    """The offsets of points from their origins: the inverse of `displace`.

    Args:
        points: Shape (filters, points, state size).
        origins: Shape (filters, state size).
        size: The covariance's size n. One less than the state's makes the first three offsets a rotation vector.

    Returns:
        Shape (filters, points, n).
    """
    offsets = np.empty((points.shape[0], points.shape[1], size))
    extra = points.shape[2] - size
    for index in range(points.shape[0]):
        for point in range(points.shape[1]):
            for axis in range(size):
                offsets[index, point, axis] = points[index, point, axis + extra] - origins[index, axis + extra]
            if extra:
                rotation_rad = turn_between(quaternion(origins[index]), quaternion(points[index, point]))
                for axis in range(3):
                    offsets[index, point, axis] = rotation_rad[axis]
    return offsets


@kernel
def sigma_offsets(roots: Array, spread: float) -> Array:
    """The sigma points' offsets from the mean, shape (filters, 2n + 1, n).

    The centre comes first, then `spread` times each row of the covariance's square root, then the same negated.
    """
    size = roots.shape[1]
    offsets = np.zeros((len(roots), 2 * size + 1, size))
    for index in range(len(roots)):
        for row in range(size):
            for column in range(row, size):
                offsets[index, 1 + row, column] = spread * roots[index, row, column]
                offsets[index, 1 + size + row, column] = -spread * roots[index, row, column]
    return offsets


@kernel
def linearise(
    values: Array, spread: float, curvature_weight: float, centre_weight: float
) -> tuple[Array, Array, Array]:
    """The unscented transform, split into a mean, a linear term and the covariance that curvature leaves over.

    With y0 the centre point's value, y+ and y- those of the j-th pair of points, and s the spread:

        a_j = (y+ - y-) / 2s                      the linear term, row j of A
        b_j = (y+ + y- - 2 y0) / 2s               the curvature, row j of B
        d = sum(b_j) / s                          the shift of the mean
        mean = y0 + d
        covariance = A'A + B'B + centre_weight d d'

    These are the usual weighted sums over the sigma points, rearranged. For a linear model H, A is U H' and B is zero.

    Args:
        values: The model's values at the points of `sigma_offsets`, shape (filters, 2n + 1, m).
        spread: The s that placed those points.
        curvature_weight: The factor on B: 1 for the unscented filter, and 0 for the extended one.
        centre_weight: See `SigmaPointRule`.

    Returns:
        The means (filters, m), the linear terms A (filters, n, m), and the covariances less A'A (filters, m, m).
    """
    count = len(values)
    size = values.shape[1] // 2
    width = values.shape[2]
    means = np.zeros((count, width))
    linear_terms = np.empty((count, size, width))
    curvature_covariances = np.zeros((count, width, width))
    curvatures = np.zeros((size + 1, width))  # the rows of B, and then d
    for index in range(count):
        curvatures[size] = 0.0
        for row in range(size):
            for axis in range(width):
                forward = values[index, 1 + row, axis]
                backward = values[index, 1 + size + row, axis]
                linear_terms[index, row, axis] = (forward - backward) * (0.5 / spread)
                second_difference = forward + backward - 2 * values[index, 0, axis]
                curvatures[row, axis] = second_difference * (0.5 * curvature_weight / spread)
                curvatures[size, axis] += curvatures[row, axis] * (1 / spread)
        for axis in range(width):
            means[index, axis] = values[index, 0, axis] + curvatures[size, axis]
        _add_gram_matrix(curvature_covariances[index], curvatures[:size], 1.0)
        _add_gram_matrix(curvature_covariances[index], curvatures[size:], centre_weight)
    return means, linear_terms, curvature_covariances


@kernel
def _add_gram_matrix(total: Array, rows: Array, weight: float) -> None:
    """Add `weight * rows.T @ rows` to a symmetric `total`, in place."""
    for first in range(len(total)):
        for second in range(first + 1):
            value = 0.0
            for row in range(len(rows)):
                value += rows[row, first] * rows[row, second]
            total[first, second] += weight * value
            total[second, first] = total[first, second]


@kernel
def add_gram_matrices(totals: Array, rows: Array) -> None:
    """Add A'A to each symmetric total (filters, m, m) in place, for the matrices A in `rows` (filters, n, m)."""
    for index in range(len(totals)):
        _add_gram_matrix(totals[index], rows[index], 1.0)


@kernel
def solve_upper(roots: Array, right: Array) -> Array:
    """Solve U X = `right` by back substitution, for upper triangles (filters, n, n) and right sides (filters, n, m).

    Where U has a row of zeros, so does X.
    """
    solved = right.copy()
    for index in range(len(roots)):
        for row in range(roots.shape[1] - 1, -1, -1):
            pivot = roots[index, row, row]
            for axis in range(right.shape[2]):
                for later in range(row + 1, roots.shape[1]):
                    solved[index, row, axis] -= roots[index, row, later] * solved[index, later, axis]
                solved[index, row, axis] = solved[index, row, axis] / pivot if pivot > 0 else 0.0
    return solved


@kernel
def kalman_update(
    roots: Array, linear_terms: Array, prediction_errors: Array, measurement_noises: Array
) -> tuple[Array, Array, Array, Array]:
    """The linear Kalman update of each filter, from the square root of its covariance.

    The innovation covariance is S = A'A + R, the cross covariance is U'A, and the gain is K = U'A S^-1 (Chee and
    Forbes, Eq 4). The work is done in whitened axes, where S is the identity and needs no inverse.

    Args:
        roots: The upper square roots U of the prior covariances, shape (filters, n, n).
        linear_terms: The matrices A = U H' from `linearise`, shape (filters, n, m).
        prediction_errors: Predicted minus measured, shape (filters, m).
        measurement_noises: The covariances R, shape (filters, m, m).

    Returns:
        The corrections to the means (filters, 1, n), the posterior covariances (filters, n, n), the innovations'
        squared Mahalanobis distances (filters,), and their Gaussian log-likelihoods (filters,).
    """
    count, size, width = linear_terms.shape
    innovation_covariances = measurement_noises.copy()
    add_gram_matrices(innovation_covariances, linear_terms)
    innovation_roots = square_roots(innovation_covariances)
    noise_roots = square_roots(measurement_noises)

    corrections = np.zeros((count, 1, size))
    covariances = np.zeros((count, size, size))
    mahalanobis_squared = np.zeros(count)
    log_likelihoods = np.full(count, -width / 2 * math.log(2 * math.pi))

    whitened = np.empty((size + width + 1, width))  # the rows of A, then those of R's root, then the innovation
    gain = np.empty((width, size))  # K', for a whitened innovation
    joseph_root = np.empty((size + width, size))  # U (I - K H)' stacked on -sqrt(R) K'
    for index in range(count):
        # Whiten, by forward substitution with the square root of S.
        for row in range(size + width + 1):
            for axis in range(width):
                if row < size + width:
                    value = linear_terms[index, row, axis] if row < size else noise_roots[index, row - size, axis]
                else:
                    value = -prediction_errors[index, axis]
                for earlier in range(axis):
                    value -= innovation_roots[index, earlier, axis] * whitened[row, earlier]
                whitened[row, axis] = value / innovation_roots[index, axis, axis]

        gain[:] = 0.0
        for row in range(size + width):
            for column in range(size):
                joseph_root[row, column] = roots[index, row, column] if row < size else 0.0

        # The whitened components are independent, so each adds its own part.
        for axis in range(width):
            innovation = whitened[size + width, axis]
            mahalanobis_squared[index] += innovation**2
            log_likelihoods[index] -= innovation**2 / 2 + math.log(innovation_roots[index, axis, axis])
            for row in range(size):
                for column in range(row, size):
                    gain[axis, column] += whitened[row, axis] * roots[index, row, column]
            for column in range(size):
                corrections[index, 0, column] += innovation * gain[axis, column]
            for row in range(size + width):
                for column in range(size):
                    joseph_root[row, column] -= whitened[row, axis] * gain[axis, column]

        # Joseph's form, (I - K H) P (I - K H)' + K R K', is a sum of squares. Unlike P - K S K', it cannot lose
        # definiteness to rounding.
        _add_gram_matrix(covariances[index], joseph_root, 1.0)
    return corrections, covariances, mahalanobis_squared, log_likelihoods
