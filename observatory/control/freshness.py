"""Telling a device that has frozen from one that has nothing new to say. Both go on answering."""

import heapq
from collections import deque

from drivers.axes import local_from_gcrs
from drivers.protocols import MountStatus
from skymodel.arrays import angle_between_rad
from skymodel.constants import ARCSEC_PER_RAD
from skymodel.earth.site import Site

# A station's update period is the third longest of its recent intervals, so that an outage or two do not count.
_KEPT_INTERVALS = 200
_RANK = 3
# A time that is worked out from an age jitters by the network's delay, which is no update.
_MIN_INTERVAL_S = 0.25
# A longer gap between two readings is the server's, which was busy or away, and does not count against the station.
_MAX_WATCHED_GAP_S = 1.5

# Coordinates stand still if they stay within this angle for this long. A stopped mount drifts by 180 arcseconds of
# right ascension in that time, which near the pole is too little on the sky to rely on.
_STILL_ARCSEC = 2.0
_STILL_S = 12.0
MAX_DRIFTING_DEC_DEG = 82.0
# A parked mount drifts too, but not every driver shows that. One that has in this many reports in a row must go on. The
# time is shorter, because a parked mount is read less often.
_PARKED_DRIFTS = 3
_PARKED_STILL_S = 8.0


class UpdatePeriod:
    """How often a weather device measures, from the times of its readings.

    Args:
        earlier_s: The period that an earlier run found, which stands until enough has been seen.

    Attributes:
        period_s: The time between its measurements, once that is known.
        waited_s: For how long it has been giving the same measurement.
        first_age_s: The age of its first reading on arrival, until it has given a newer one, and then 0.
    """

    def __init__(self, earlier_s: float | None = None) -> None:
        self.period_s = earlier_s
        self._intervals_s: deque[float] = deque(maxlen=_KEPT_INTERVALS)
        self.waited_s = 0.0
        self.first_age_s = 0.0
        self._last_measured_tai_s: float | None = None
        self._last_arrived_tai_s = 0.0

    @property
    def longest_s(self) -> float:
        """The longest of the recent intervals."""
        return max(self._intervals_s, default=0.0)

    def add(self, measured_tai_s: float, now_tai_s: float) -> None:
        """Take note of a reading that was measured at `measured_tai_s`, and has arrived at `now_tai_s`."""
        if self._last_measured_tai_s is None:
            self.waited_s = self.first_age_s = now_tai_s - measured_tai_s
            self._last_measured_tai_s = measured_tai_s
        else:
            self.waited_s += min(now_tai_s - self._last_arrived_tai_s, _MAX_WATCHED_GAP_S)
        self._last_arrived_tai_s = now_tai_s

        interval_s = measured_tai_s - self._last_measured_tai_s
        if abs(interval_s) < _MIN_INTERVAL_S:
            return
        if interval_s > 0:
            self._intervals_s.append(min(interval_s, self.waited_s + _MAX_WATCHED_GAP_S))
        self._last_measured_tai_s = measured_tai_s
        self.waited_s = self.first_age_s = 0.0
        if len(self._intervals_s) >= _RANK:
            self.period_s = heapq.nlargest(_RANK, self._intervals_s)[-1]


class StandstillWatch:
    """Notices a mount, at a `site`, whose coordinates stand still though its state means that they should move."""

    def __init__(self, site: Site) -> None:
        self._site = site
        self._since: MountStatus | None = None
        self._parked_drifts = 0

    def complaint(self, status: MountStatus) -> str | None:
        """Take the next report, and return a message if the coordinates have stood still for too long."""
        since = self._since
        should_drift = status.state in ("stopped", "parked") and abs(status.direction.dec_deg) < MAX_DRIFTING_DEC_DEG
        if not (should_drift or status.state == "slewing"):
            self._since = None
            return None
        if since is None or since.state != status.state:
            self._since = status
            return None
        if not self._is_unmoved(since, status):
            self._parked_drifts += status.state == "parked"
            self._since = status
            return None

        if status.tai_s - since.tai_s < (_PARKED_STILL_S if status.state == "parked" else _STILL_S):
            return None
        if status.state == "parked" and self._parked_drifts < _PARKED_DRIFTS:
            self._parked_drifts = 0
            return None
        return f"the mount says that it is {status.state}, but its coordinates stand still"

    def _is_unmoved(self, before: MountStatus, after: MountStatus) -> bool:
        """Whether it points to the same stars or, if it says that it slews, to the same place in the local sky."""
        if 3600 * before.direction.separation_deg(after.direction) < _STILL_ARCSEC:
            return True
        if after.state != "slewing":
            return False
        first, second = (local_from_gcrs(self._site, own.tai_s) @ own.direction.vector for own in (before, after))
        return bool(angle_between_rad(first, second) * ARCSEC_PER_RAD < _STILL_ARCSEC)
