"""The merging of one object's measurements from several sites into time order, as its filters need them."""

import math
from collections.abc import Sequence

from skymodel.earth.site import Site
from skymodel.measurements.record import Measurement

# A site that is further than this behind the newest is no longer waited for, so it cannot hold up the estimate.
_MAX_SITE_LAG_S = 30.0
# A history shorter than this is cheap, and is replayed for any late measurement.
_CHEAP_REPLAY_MEASUREMENTS = 200
# A longer one must grow by this fraction between replays, or a site that is always late would cost one every time.
_GROWTH_BETWEEN_REPLAYS = 0.25


class Merger:
    """A reordering buffer for the measurements of one object.

    Each site's stream is in order, but some are slower, so a measurement is held until every site has got as far. One
    that still comes too late, as from a site that is catching up, is out of sequence. It is taken in by replaying the
    whole history through new filters and a new buffer.

    Attributes:
        count: How many measurements have been given to `release`.
    """

    def __init__(self) -> None:
        self.count = 0
        self._initial_count = 0  # the size of the first batch, which is the history at the last replay
        self._held: list[Measurement] = []
        self._latest_by_site_tai_s: dict[Site | None, float] = {}
        self._released_tai_s = -math.inf
        self._has_dropped_late = False

    def needs_replay(self, new: Sequence[Measurement], is_final: bool) -> bool:
        """Say whether measurements are out of sequence, and it is time to replay the history for them.

        Args:
            new: The measurements that are about to be given to `release`.
            is_final: Whether the estimate will be final, and so must leave none out.
        """
        has_late = self._has_dropped_late or any(point.tai_s < self._released_tai_s for point in new)
        if not has_late:
            return False
        count = self.count + len(new)
        has_grown = count >= (1 + _GROWTH_BETWEEN_REPLAYS) * self._initial_count
        return is_final or count < _CHEAP_REPLAY_MEASUREMENTS or has_grown

    def release(self, new: Sequence[Measurement], is_final: bool) -> list[Measurement]:
        """Take in measurements, and return in time order those that the filters can now have.

        Args:
            new: Measurements in any order. Those earlier than one already released are left for a replay.
            is_final: Whether to release everything, and wait for no site.
        """
        self.count += len(new)
        self._initial_count = self._initial_count or self.count
        in_sequence = [point for point in new if point.tai_s >= self._released_tai_s]
        self._has_dropped_late |= len(in_sequence) < len(new)

        self._note_progress(new)
        slowest_site_tai_s = min(self._latest_by_site_tai_s.values(), default=math.inf)
        until_tai_s = math.inf if is_final else slowest_site_tai_s

        waiting = sorted([*self._held, *in_sequence], key=lambda point: point.tai_s)
        released = [point for point in waiting if point.tai_s <= until_tai_s]
        self._held = waiting[len(released) :]
        if released:
            self._released_tai_s = released[-1].tai_s
        return released

    def _note_progress(self, new: Sequence[Measurement]) -> None:
        """Record how far each site has got, and forget the sites that lag too far to be waited for."""
        latest_tai_s = self._latest_by_site_tai_s
        for point in new:
            latest_tai_s[point.site] = max(point.tai_s, latest_tai_s.get(point.site, -math.inf))
        cutoff_tai_s = max(latest_tai_s.values(), default=0.0) - _MAX_SITE_LAG_S
        self._latest_by_site_tai_s = {site: tai_s for site, tai_s in latest_tai_s.items() if tai_s >= cutoff_tai_s}
