"""What the operating system says of its own clock."""

import ctypes
import sys

_TIME_ERROR = 5
_TIMEX_BYTES = 512  # more than any Linux's struct timex; all zeros asks and changes nothing


def is_synchronised() -> bool | None:
    """Whether a time daemon is steering the clock; None where the system does not say."""
    state = ctypes.CDLL(None).adjtimex(ctypes.create_string_buffer(_TIMEX_BYTES)) if sys.platform == "linux" else -1
    return None if state < 0 else bool(state != _TIME_ERROR)
