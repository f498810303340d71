"""Vector algebra for compiled kernels, on tuples of three floats.

Tuples live in registers and allocate nothing, whereas every NumPy operation in a kernel allocates its result.
"""

import math

from skymodel.arrays import Array, kernel

Triple = tuple[float, float, float]


@kernel
def triple(row: Array, first: int) -> Triple:
    """The three entries of the one-dimensional `row` that start at index `first`."""
    return row[first], row[first + 1], row[first + 2]


@kernel
def inner(a: Triple, b: Triple) -> float:
    """The scalar product of `a` and `b`."""
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@kernel
def cross(a: Triple, b: Triple) -> Triple:
    """The vector product `a` x `b`."""
    return a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]


@kernel
def scaled(factor: float, a: Triple) -> Triple:
    """`factor * a`."""
    return factor * a[0], factor * a[1], factor * a[2]


@kernel
def plus(a: Triple, factor: float, b: Triple) -> Triple:
    """`a + factor * b`. A factor of -1.0 gives the difference."""
    return a[0] + factor * b[0], a[1] + factor * b[1], a[2] + factor * b[2]


@kernel
def normalised(a: Triple) -> Triple:
    """The unit vector along `a`."""
    return scaled(1 / math.sqrt(inner(a, a)), a)
