"""Puts one object's measurements from several sites into time order, as its filters need them."""

import math
from collections.abc import Sequence

from skymodel.earth.site import Site
from skymodel.measurements.record import Measurement

_WAITED_FOR_S = 30.0
_FEW_POINTS = 200
_GROWTH_BETWEEN_REPLAYS = 0.25


class Merger:
    """Each site's stream is in order, but some are slower; so a point is held until every site has got as far.

    One that still comes too late, as from a site that is catching up, is taken in by going through them all again.
    """

    def __init__(self) -> None:
        self._held: list[Measurement] = []
        self._reached_tai_s: dict[Site | None, float] = {}
        self._released_tai_s = -math.inf
        self._has_late = False
        self._first_count = self.count = 0

    def needs_replay(self, new: Sequence[Measurement], is_final: bool) -> bool:
        """A long history must grow between replays, or a site that is always late would cost one for every point."""
        if not (self._has_late or any(point.tai_s < self._released_tai_s for point in new)):
            return False
        count = self.count + len(new)
        return is_final or count < _FEW_POINTS or count >= (1 + _GROWTH_BETWEEN_REPLAYS) * self._first_count

    def release(self, new: Sequence[Measurement], is_final: bool) -> list[Measurement]:
        """Those that can now be taken in. With `is_final`, no site is waited for."""
        self.count += len(new)
        self._first_count = self._first_count or self.count
        for point in new:
            self._reached_tai_s[point.site] = max(point.tai_s, self._reached_tai_s.get(point.site, -math.inf))
        timely = [point for point in new if point.tai_s >= self._released_tai_s]
        self._has_late |= len(timely) < len(new)
        newest_tai_s = max(self._reached_tai_s.values(), default=0.0)
        self._reached_tai_s = {s: t for s, t in self._reached_tai_s.items() if t >= newest_tai_s - _WAITED_FOR_S}
        until_tai_s = math.inf if is_final else min(self._reached_tai_s.values(), default=math.inf)
        waiting = sorted([*self._held, *timely], key=lambda point: point.tai_s)
        released = [point for point in waiting if point.tai_s <= until_tai_s]
        self._held = waiting[len(released) :]
        self._released_tai_s = released[-1].tai_s if released else self._released_tai_s
        return released
