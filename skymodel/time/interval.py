"""Spans of time."""

from typing import NamedTuple


class Interval(NamedTuple):
    """A half-open span of time.

    Attributes:
        start_tai_s: Its first instant.
        end_tai_s: The first instant after it.
    """

    start_tai_s: float
    end_tai_s: float

    @property
    def duration_s(self) -> float:
        """The length of the span, which is negative if it ends before it starts."""
        return self.end_tai_s - self.start_tai_s

    def holds(self, tai_s: float) -> bool:
        """Whether `tai_s` is within the span. Its start is, and its end is not."""
        return self.start_tai_s <= tai_s < self.end_tai_s

    def overlap(self, other: "Interval") -> "Interval | None":
        """The intersection with `other`, or None if the two are apart or only touch."""
        shared = Interval(max(self.start_tai_s, other.start_tai_s), min(self.end_tai_s, other.end_tai_s))
        return shared if shared.duration_s > 0 else None
