"""Image memory that is used again. Fresh pages from the system cost a sixth of a tracked frame's time."""

import weakref
from collections import deque

import numpy as np

from skymodel.arrays import Array

_LARGEST_KEPT_BYTES = 100 * 2**20
_spare: deque[Array] = deque(maxlen=4)


def empty_image(shape: tuple[int, ...]) -> Array:
    """Like `np.empty` in float32. Its memory is reused only once the image and every view of it are gone."""
    size_bytes = 4 * int(np.prod(shape))
    try:
        memory = _spare.pop()
    except IndexError:
        memory = np.empty(0, np.uint8)
    if len(memory) != size_bytes:
        memory = np.empty(size_bytes, np.uint8)
    # Through a memoryview, so that views keep `flat` alive rather than skipping it for `memory`.
    flat = np.frombuffer(memory.data, np.float32)
    if size_bytes <= _LARGEST_KEPT_BYTES:
        weakref.finalize(flat, _spare.append, memory)
    return flat.reshape(shape)
