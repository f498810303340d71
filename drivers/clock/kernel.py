"""What the operating system says of its clock, through Linux's `adjtimex`."""

import ctypes
import sys

_TIME_ERROR = 5  # the state that adjtimex returns for a clock that is not synchronised
_TIMEX_BYTES = 512  # more than any Linux's struct timex; a struct of zeros only reads, and changes nothing


def is_synchronised() -> bool | None:
    """Return whether a time daemon is steering the clock, or None where the system does not say."""
    state = -1
    if sys.platform == "linux":
        state = ctypes.CDLL(None).adjtimex(ctypes.create_string_buffer(_TIMEX_BYTES))
    return None if state < 0 else bool(state != _TIME_ERROR)
