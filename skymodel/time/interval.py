"""Spans of time."""

from typing import NamedTuple


class Interval(NamedTuple):
    start_tai_s: float
    end_tai_s: float

    @property
    def duration_s(self) -> float:
        return self.end_tai_s - self.start_tai_s

    def holds(self, tai_s: float) -> bool:
        return self.start_tai_s <= tai_s < self.end_tai_s

    def overlap(self, other: "Interval") -> "Interval | None":
        shared = Interval(max(self.start_tai_s, other.start_tai_s), min(self.end_tai_s, other.end_tai_s))
        return shared if shared.duration_s > 0 else None
