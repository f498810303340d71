"""One magnitude, as the mode experts take it."""

from typing import NamedTuple


class Point(NamedTuple):
    """`elapsed_s` and `turn_rad` are since the point before; the turn is of the view or of the orbit, the larger."""

    magnitude: float
    variance: float
    is_limit: bool
    elapsed_s: float
    turn_rad: float
