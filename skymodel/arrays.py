"""Array types, vector algebra along the last axis, and the decorators for compiled kernels.

The vector functions take arrays of shape (..., 3) and broadcast over the leading axes. Compiled kernels use
`skymodel.triples` instead.
"""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
_Function = TypeVar("_Function", bound=Callable[..., Any])

_SIGMA_PER_MAD = 1.4826  # the reciprocal of the standard normal distribution's upper quartile


def _compiled(function: _Function, cache_tag: str = "", **options: object) -> _Function:
    import numba  # here, so that code which needs only the vector algebra does not wait for it

    # A kernel holds a copy of every kernel that it calls, so it takes on the tags of those that its module imports.
    tags = {
        getattr(value, "cache_tag", "") for value in function.__globals__.values() if numba.extending.is_jitted(value)
    }
    cache_tag = "_".join(sorted((tags | {cache_tag}) - {""}))
    if cache_tag:
        function.__qualname__ += f"_{cache_tag}"  # Numba names its cache files after this
    compiled = numba.njit(cache=True, nogil=True, error_model="numpy", **options)(function)
    compiled.cache_tag = cache_tag
    return cast(_Function, compiled)


def kernel(function: _Function) -> _Function:
    """Compile `function` with Numba, cached on disk and with the GIL released.

    The arithmetic is strict: fused operations would differ between code just compiled and code from the cache.
    """
    return _compiled(function)


def tagged_kernel(cache_tag: str) -> Callable[[_Function], _Function]:
    """Make a decorator like `kernel`, for a kernel that is put together from several files.

    Numba notices a change only in the file that defines a kernel. A tagged kernel, and every kernel in a module that
    imports it by name, is also compiled again when the tag changes.

    Args:
        cache_tag: Letters and digits that change whenever those files do, such as a digest of them.
    """
    return lambda function: _compiled(function, cache_tag)


def vector_kernel(function: _Function) -> _Function:
    """Compile a `function` that meets no NaN and may reorder its sums, which lets its loops use vector instructions."""
    return _compiled(function, fastmath=True)


def inline_kernel(function: _Function) -> _Function:
    """Compile `function` as an inlined part of a vector kernel, since a loop that calls anything is not vectorised."""
    return _compiled(function, fastmath=True, forceinline=True)


def dot(first: Array, second: Array) -> Array:
    """The scalar products of `first` and `second` along the last axis."""
    return np.asarray((first * second).sum(axis=-1))


def length(vectors: Array) -> Array:
    """The Euclidean norms of `vectors` along the last axis."""
    return np.asarray(np.sqrt(dot(vectors, vectors)))


def unit(vectors: Array) -> Array:
    """`vectors` scaled to unit length along the last axis. A zero vector gives NaN."""
    return np.asarray(vectors / length(vectors)[..., None])


def angle_between_rad(first: Array, second: Array) -> Array:
    """The angles between `first` and `second`, vectors of any length and of shape (..., 3).

    The arc tangent stays accurate for tiny angles, where the arc cosine does not.
    """
    return np.asarray(np.arctan2(length(np.cross(first, second)), dot(first, second)))


def rotate(matrices: Array, vectors: Array) -> Array:
    """Multiply `vectors`, shape (..., 3), by `matrices`, shape (..., 3, 3)."""
    return np.asarray((matrices @ vectors[..., None])[..., 0])


def rotate_back(matrices: Array, vectors: Array) -> Array:
    """Multiply `vectors` by the transposes of `matrices`, which undoes `rotate` for rotation matrices."""
    return rotate(np.swapaxes(matrices, -1, -2), vectors)


def robust_sigma(values: Array) -> float:
    """The standard deviation that the median absolute deviation implies for Gaussian `values`.

    SciPy's and Astropy's versions use a longer constant, and so give results that differ in the sixth digit.
    """
    return float(_SIGMA_PER_MAD * np.median(np.abs(values - np.median(values))))
