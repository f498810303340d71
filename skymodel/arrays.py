"""Array types, vector algebra along the last axis, and the decorator for compiled kernels."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
_Function = TypeVar("_Function", bound=Callable[..., Any])


def _compiled(function: _Function, **options: object) -> _Function:
    import numba

    return cast(_Function, numba.njit(cache=True, nogil=True, error_model="numpy", **options)(function))


def kernel(function: _Function) -> _Function:
    """Compile with Numba, cached on disk and with the GIL released.

    The arithmetic is strict: fused operations would differ between code just compiled and code from the cache.
    """
    return _compiled(function)


def vector_kernel(function: _Function) -> _Function:
    """A kernel that meets no NaN and may reorder its sums, which lets its loops use vector instructions."""
    return _compiled(function, fastmath=True)


def inline_kernel(function: _Function) -> _Function:
    """A part of a vector kernel, since a loop that calls anything is not vectorised."""
    return _compiled(function, fastmath=True, forceinline=True)


def dot(first: Array, second: Array) -> Array:
    return np.asarray((first * second).sum(axis=-1))


def length(vectors: Array) -> Array:
    return np.asarray(np.sqrt(dot(vectors, vectors)))


def unit(vectors: Array) -> Array:
    return np.asarray(vectors / length(vectors)[..., None])


def angle_between_rad(first: Array, second: Array) -> Array:
    """Accurate for tiny angles too, where the arc cosine is not."""
    return np.asarray(np.arctan2(length(np.cross(first, second)), dot(first, second)))


def rotate(matrices: Array, vectors: Array) -> Array:
    return np.asarray((matrices @ vectors[..., None])[..., 0])


def rotate_back(matrices: Array, vectors: Array) -> Array:
    return rotate(np.swapaxes(matrices, -1, -2), vectors)


def robust_sigma(values: Array) -> float:
    """The standard deviation that the median absolute deviation implies for Gaussian values."""
    return float(1.4826 * np.median(np.abs(values - np.median(values))))
