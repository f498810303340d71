"""Vector algebra for compiled kernels, on tuples, which live in registers and allocate nothing."""

import math

from skymodel.arrays import Array, kernel

Triple = tuple[float, float, float]


@kernel
def triple(row: Array, first: int) -> Triple:
    return row[first], row[first + 1], row[first + 2]


@kernel
def inner(a: Triple, b: Triple) -> float:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@kernel
def cross(a: Triple, b: Triple) -> Triple:
    return a[1] * b[2] - a[2] * b[1], a[2] * b[0] - a[0] * b[2], a[0] * b[1] - a[1] * b[0]


@kernel
def times(factor: float, a: Triple) -> Triple:
    return factor * a[0], factor * a[1], factor * a[2]


@kernel
def plus(a: Triple, factor: float, b: Triple) -> Triple:
    """`a + factor * b`."""
    return a[0] + factor * b[0], a[1] + factor * b[1], a[2] + factor * b[2]


@kernel
def normalised(a: Triple) -> Triple:
    return times(1 / math.sqrt(inner(a, a)), a)
