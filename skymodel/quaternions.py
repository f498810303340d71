"""Attitude quaternions, for compiled kernels.

They are scalar last and turn body vectors into GCRS ones, as SciPy's `Rotation` does. The same four numbers
stand for the inertial-to-body matrix in the convention of Markley and Crassidis.
"""

import math

from skymodel.arrays import Array, kernel
from skymodel.triples import Triple, cross, inner, plus, times

Quaternion = tuple[float, float, float, float]


@kernel
def quaternion(row: Array) -> Quaternion:
    return row[0], row[1], row[2], row[3]


@kernel
def product(a: Quaternion, b: Quaternion) -> Quaternion:
    x, y, z = plus(plus(cross(a[:3], b[:3]), a[3], b[:3]), b[3], a[:3])
    return x, y, z, a[3] * b[3] - inner(a[:3], b[:3])


@kernel
def inverse(a: Quaternion) -> Quaternion:
    return -a[0], -a[1], -a[2], a[3]


@kernel
def turned(attitude: Quaternion, vector: Triple) -> Triple:
    twice = times(2.0, cross(attitude[:3], vector))
    return plus(plus(vector, attitude[3], twice), 1.0, cross(attitude[:3], twice))


@kernel
def nudged(attitude: Quaternion, turn_rad: Triple) -> Quaternion:
    """`attitude` after a turn about the body's axes, given as four times the modified Rodrigues parameters.

    That is the rotation vector to second order, and needs no trigonometry.
    """
    size2 = inner(turn_rad, turn_rad)
    x, y, z = times(8 / (16 + size2), turn_rad)
    return product(attitude, (x, y, z, (16 - size2) / (16 + size2)))


@kernel
def turn_between(start: Quaternion, end: Quaternion) -> Triple:
    """The inverse of `nudged`, the short way round."""
    change = product(inverse(start), end)
    return times(math.copysign(4 / (1 + abs(change[3])), change[3]), change[:3])
