"""One magnitude, as the mode experts take it."""

from typing import NamedTuple


class Point(NamedTuple):
    """`elapsed_s` and `turn_rad` are since the point before in its `channel`; the turn is of the view or of the
    orbit, the larger. `own_share` is the part of that time in which no other channel had a point."""

    magnitude: float
    variance: float
    is_limit: bool
    elapsed_s: float
    turn_rad: float
    channel: int = 0
    own_share: float = 1.0
