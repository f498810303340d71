"""A pool of image memory. Fresh pages from the system would cost a sixth of a tracked frame's time."""

import weakref
from collections import deque

import numpy as np

from skymodel.arrays import Array

# The pool holds about as many images as one frame needs at once. The limit on their size bounds the idle memory.
_MAX_POOLED_IMAGES = 4
_MAX_POOLED_BYTES = 100 * 2**20
_BYTES_PER_PIXEL = 4

_pool: deque[Array] = deque(maxlen=_MAX_POOLED_IMAGES)


def empty_image(shape: tuple[int, ...]) -> Array:
    """Allocate as `np.empty(shape, np.float32)` does. The memory is reused once the image and its views are gone."""
    size_bytes = _BYTES_PER_PIXEL * int(np.prod(shape))
    try:
        memory = _pool.pop()
    except IndexError:
        memory = np.empty(0, np.uint8)
    if len(memory) != size_bytes:
        memory = np.empty(size_bytes, np.uint8)

    # Going through a memoryview makes every view keep `flat` alive. Otherwise NumPy would base them on `memory`.
    flat = np.frombuffer(memory.data, np.float32)
    if size_bytes <= _MAX_POOLED_BYTES:
        weakref.finalize(flat, _pool.append, memory)
    return flat.reshape(shape)
