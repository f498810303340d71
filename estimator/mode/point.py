"""One magnitude, as the mode experts take it."""

from typing import NamedTuple


class PhotometricPoint(NamedTuple):
    """A magnitude, with what the experts need in order to propagate their errors to it.

    Attributes:
        magnitude: The apparent magnitude.
        variance: Its variance, with the model's scatter included.
        is_limit: Whether the object is only known to be fainter than this.
        elapsed_s: The time since the point before in the same channel.
        turn_rad: How far the line of sight or the orbit has turned in that time, whichever is the more.
        channel: Which set of site errors applies. Sites that watch at once have different channels.
        unshared_fraction: The part of `elapsed_s` that has passed since the latest point of any channel.
    """

    magnitude: float
    variance: float
    is_limit: bool
    elapsed_s: float
    turn_rad: float
    channel: int = 0
    unshared_fraction: float = 1.0
