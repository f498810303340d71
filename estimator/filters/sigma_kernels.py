"""The unscented filter's arithmetic, compiled, for many filters at once.

A state may begin with a quaternion. If the covariance is then one row smaller than the state, its first three
rows are a small turn about the body's axes; otherwise they are the quaternion's own four numbers.
"""

import math

import numpy as np

from skymodel.arrays import Array, kernel
from skymodel.quaternions import nudged, quaternion, turn_between


@kernel
def square_roots(covariances: Array) -> Array:
    """Upper triangles U with U'U = P. A direction with no variance left, or less, gets a row of zeros."""
    roots = covariances.copy()
    size = covariances.shape[1]
    for index in range(len(roots)):
        root = roots[index]
        for row in range(size):
            is_alive = root[row, row] > 1e-15 * covariances[index, row, row] > 0
            scale = 1 / math.sqrt(root[row, row]) if is_alive else 0.0
            for column in range(size):
                root[row, column] = root[row, column] * scale if column >= row else 0.0
            for below in range(row + 1, size):
                factor = root[row, below]
                for column in range(below, size):
                    root[below, column] -= factor * root[row, column]
    return roots


@kernel
def displace(states: Array, offsets: Array, has_quaternion: bool) -> Array:
    """Each of the states (filters, size) moved by each of its offsets (filters, points, errors)."""
    moved = np.empty((offsets.shape[0], offsets.shape[1], states.shape[1]))
    extra = states.shape[1] - offsets.shape[2]
    for index in range(offsets.shape[0]):
        for point in range(offsets.shape[1]):
            for axis in range(offsets.shape[2]):
                moved[index, point, axis + extra] = states[index, axis + extra] + offsets[index, point, axis]
            if has_quaternion:
                turn_rad = (offsets[index, point, 0], offsets[index, point, 1], offsets[index, point, 2])
                q = nudged(quaternion(states[index]), turn_rad) if extra else quaternion(moved[index, point])
                scale = 1 / math.sqrt(q[0] ** 2 + q[1] ** 2 + q[2] ** 2 + q[3] ** 2)
                for axis in range(4):
                    moved[index, point, axis] = q[axis] * scale
    return moved


@kernel
def differences(points: Array, origins: Array, size: int) -> Array:
    """The inverse of `displace`."""
    offsets = np.empty((points.shape[0], points.shape[1], size))
    extra = points.shape[2] - size
    for index in range(points.shape[0]):
        for point in range(points.shape[1]):
            for axis in range(size):
                offsets[index, point, axis] = points[index, point, axis + extra] - origins[index, axis + extra]
            if extra:
                turn_rad = turn_between(quaternion(origins[index]), quaternion(points[index, point]))
                for axis in range(3):
                    offsets[index, point, axis] = turn_rad[axis]
    return offsets


@kernel
def star(roots: Array, reach: float) -> Array:
    """The sigma points' offsets: none, then each row of the root forward, then each backward."""
    size = roots.shape[1]
    offsets = np.zeros((len(roots), 2 * size + 1, size))
    for index in range(len(roots)):
        for row in range(size):
            for column in range(row, size):
                offsets[index, 1 + row, column] = reach * roots[index, row, column]
                offsets[index, 1 + size + row, column] = -reach * roots[index, row, column]
    return offsets


@kernel
def linearise(values: Array, reach: float, bend_weight: float, centre_weight: float) -> tuple[Array, Array, Array]:
    """Split the unscented transform into a mean, slopes by each row of the root, and the covariance left over.

    The transform's covariance is the slopes' product plus that remainder. With no `bend_weight` it is linear.
    """
    count = len(values)
    size = values.shape[1] // 2
    width = values.shape[2]
    means = np.zeros((count, width))
    slopes = np.empty((count, size, width))
    remainders = np.zeros((count, width, width))
    bends = np.zeros((size + 1, width))
    for index in range(count):
        bends[size] = 0.0
        for row in range(size):
            for axis in range(width):
                ahead = values[index, 1 + row, axis]
                behind = values[index, 1 + size + row, axis]
                slopes[index, row, axis] = (ahead - behind) * (0.5 / reach)
                bends[row, axis] = (ahead + behind - 2 * values[index, 0, axis]) * (0.5 * bend_weight / reach)
                bends[size, axis] += bends[row, axis] * (1 / reach)
        for axis in range(width):
            means[index, axis] = values[index, 0, axis] + bends[size, axis]
        add_squares(remainders[index], bends[:size], 1.0)
        add_squares(remainders[index], bends[size:], centre_weight)
    return means, slopes, remainders


@kernel
def add_squares(total: Array, rows: Array, weight: float) -> None:
    """`total += weight * rows' rows`, for a symmetric total."""
    for first in range(len(total)):
        for second in range(first + 1):
            value = 0.0
            for row in range(len(rows)):
                value += rows[row, first] * rows[row, second]
            total[first, second] += weight * value
            total[second, first] = total[first, second]


@kernel
def add_each_square(totals: Array, rows: Array) -> None:
    for index in range(len(totals)):
        add_squares(totals[index], rows[index], 1.0)


@kernel
def solve_upper(roots: Array, right: Array) -> Array:
    """X with U X = right, for each filter. Rows of X that U says nothing of are zero."""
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
def kalman_update(roots: Array, slopes: Array, predicted: Array, noises: Array) -> tuple[Array, Array, Array, Array]:
    """For a measurement of zero: each filter's shift, covariance, squared distance and log-likelihood."""
    count, size, width = slopes.shape
    spreads = noises.copy()
    add_each_square(spreads, slopes)
    spread_roots = square_roots(spreads)
    noise_roots = square_roots(noises)
    shifts = np.zeros((count, 1, size))
    covariances = np.zeros((count, size, size))
    distances2 = np.zeros(count)
    log_likelihoods = np.full(count, -width / 2 * math.log(2 * math.pi))
    rows = np.empty((size + width + 1, width))
    gain = np.empty((width, size))
    left = np.empty((size + width, size))
    for index in range(count):
        # In the measurement's whitened axes, the slopes, the noise's root and the innovation.
        for row in range(size + width + 1):
            for axis in range(width):
                if row < size + width:
                    value = slopes[index, row, axis] if row < size else noise_roots[index, row - size, axis]
                else:
                    value = -predicted[index, axis]
                for earlier in range(axis):
                    value -= spread_roots[index, earlier, axis] * rows[row, earlier]
                rows[row, axis] = value / spread_roots[index, axis, axis]
        gain[:] = 0.0
        for row in range(size + width):
            for column in range(size):
                left[row, column] = roots[index, row, column] if row < size else 0.0
        for axis in range(width):
            innovation = rows[size + width, axis]
            distances2[index] += innovation**2
            log_likelihoods[index] -= innovation**2 / 2 + math.log(spread_roots[index, axis, axis])
            for row in range(size):
                for column in range(row, size):
                    gain[axis, column] += rows[row, axis] * roots[index, row, column]
            for column in range(size):
                shifts[index, 0, column] += innovation * gain[axis, column]
            for row in range(size + width):
                for column in range(size):
                    left[row, column] -= rows[row, axis] * gain[axis, column]
        # Joseph's form: a sum of squares, unlike P - K S K', cannot lose definiteness to rounding.
        add_squares(covariances[index], left, 1.0)
    return shifts, covariances, distances2, log_likelihoods
