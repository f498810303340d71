"""Attitude quaternions for compiled kernels, which cannot call SciPy's `Rotation`.

They are scalar last, (x, y, z, w), and rotate body vectors into GCRS ones, as `Rotation` does. The same four numbers
stand for the inertial-to-body matrix in the convention of Markley and Crassidis.
"""

import math

from skymodel.arrays import Array, kernel
from skymodel.triples import Triple, cross, inner, plus, scaled

Quaternion = tuple[float, float, float, float]


@kernel
def quaternion(row: Array) -> Quaternion:
    """The first four entries of the one-dimensional `row`."""
    return row[0], row[1], row[2], row[3]


@kernel
def product(a: Quaternion, b: Quaternion) -> Quaternion:
    """The Hamilton product: the rotation `b` followed by the rotation `a`."""
    vector = cross(a[:3], b[:3])
    vector = plus(vector, a[3], b[:3])
    x, y, z = plus(vector, b[3], a[:3])
    return x, y, z, a[3] * b[3] - inner(a[:3], b[:3])


@kernel
def inverse(a: Quaternion) -> Quaternion:
    """The conjugate of `a`, which is its inverse if it has unit norm."""
    return -a[0], -a[1], -a[2], a[3]


@kernel
def rotated(attitude: Quaternion, vector: Triple) -> Triple:
    """`vector` rotated by the unit quaternion `attitude`, from the body frame into GCRS."""
    # With vector part u and scalar part w, this is v + w t + u x t, where t = 2 u x v.
    twice_cross = scaled(2.0, cross(attitude[:3], vector))
    return plus(plus(vector, attitude[3], twice_cross), 1.0, cross(attitude[:3], twice_cross))


@kernel
def apply_attitude_error(attitude: Quaternion, error_rad: Triple) -> Quaternion:
    """Apply an attitude error to a quaternion.

    Args:
        attitude: The reference attitude, a unit quaternion.
        error_rad: A rotation about the body's axes, as four times its modified Rodrigues parameters. That is the
            rotation vector to second order, and needs no trigonometry.
    """
    norm2 = inner(error_rad, error_rad)
    x, y, z = scaled(8 / (16 + norm2), error_rad)
    w = (16 - norm2) / (16 + norm2)
    return product(attitude, (x, y, z, w))


@kernel
def turn_between(start: Quaternion, end: Quaternion) -> Triple:
    """The attitude error (rad) with which `apply_attitude_error` takes `start` to `end`, the short way round."""
    difference = product(inverse(start), end)
    w = difference[3]
    return scaled(math.copysign(4 / (1 + abs(w)), w), difference[:3])
