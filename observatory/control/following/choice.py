"""Choosing the way in which to follow an object, from what the mount has been seen to do.

A way that fails during a track is put aside for a while, under an alarm. If it goes by rates, what was known of them is
dropped too, so that they are measured again before they are next used.
"""

import logging
import math
from collections import Counter
from dataclasses import replace
from typing import Any, cast

from drivers.clock.protocol import Clock
from drivers.errors import NotFollowing
from drivers.following.knowledge import MountKnowledge
from drivers.following.mount import RATE_METHODS, FollowingMount
from drivers.ways import RequiredRates, TrackingMethod, Way
from observatory.config.file import Config
from observatory.control.alarms import Alarms
from observatory.control.telescope import Telescope
from observatory.store.state import get_state, put_state
from observatory.store.store import Store

MOUNT_STATE_KEY = "mount"
WAY_NAMES: dict[TrackingMethod, str] = {
    "path": "an uploaded path",
    "offset-rates": "offset rates",
    "axis-rates": "axis rates",
    "elements": "uploaded elements",
    "still": "standing still",
    "pulses": "guide pulses",
    "wait": "waiting ahead",
}
_ALARM = "following"
# A way that suits this much of a track is tried. The mount falls behind in the rest, and then slews to catch up.
_MIN_SUITED_FRACTION = 0.8
# The time for which a way is put aside doubles with each failure in a row.
_MIN_SUSPENSION_S = 600.0
_MAX_SUSPENSION_S = 6 * 3600.0
_log = logging.getLogger(__name__)


class WayChoice:
    """The mount's ways of following, with their failures, and the keeping of what has been learned of it.

    Args:
        config: What was learned holds only while the mount, and its limit on rates, are configured as they were.
        clock: Times the suspensions.
        store: Keeps what was learned from one run to the next.
        telescope: The mount.
        alarms: Where a failure is raised, as "following".

    Attributes:
        knowledge: What is known of the mount's rate commands. It is empty for a driver that does not learn.
        current: The way of the track in progress, or of the last one.
    """

    def __init__(self, config: Config, clock: Clock, store: Store, telescope: Telescope, alarms: Alarms) -> None:
        self._clock = clock
        self._store = store
        self._telescope = telescope
        self._alarms = alarms
        self._mount = cast(FollowingMount, telescope.mount)
        self.knowledge: MountKnowledge = getattr(telescope.mount, "knowledge", None) or MountKnowledge()
        self.current: TrackingMethod | None = None
        self._alarmed_method: TrackingMethod | None = None
        self._failures: Counter[TrackingMethod] = Counter()
        self._suspended_until_tai_s: dict[TrackingMethod, float] = {}

        self._identity = config.mount.model_dump(include={"driver", "device", "geometry", "max_tracking_rate_deg_s"})
        self._identity["is_northern"] = config.location.latitude_deg >= 0
        stored = store.database.read(lambda session: get_state(session, MOUNT_STATE_KEY))
        if stored.get("identity") == self._identity:
            self.knowledge.load(stored.get("responses", {}))

    def candidates(self, rates: RequiredRates) -> list[Way]:
        """The ways to try for a track that takes these `rates`, best first."""
        return [
            way
            for way in self._telescope.limits.usable_ways
            if not self._is_suspended(way.method) and way.suits(rates).mean() >= _MIN_SUITED_FRACTION
        ]

    async def use(self, method: TrackingMethod) -> bool:
        """Tell the mount, after a slew, which way is next. Return whether it has moved in order to measure that.

        Raises:
            NotFollowing: The way turns out not to work.
        """
        self.current = method
        if not self.knowledge.drives:
            return False
        has_moved = await self._mount.use(method)
        if has_moved:
            await self._save()
        return has_moved

    def method_to_measure(self) -> TrackingMethod | None:
        """The kind of rate that should be measured in full now, if any: the best one that is not known to fail."""
        if self._telescope.limits.tracking == "path":
            return None
        for method in filter(self.knowledge.drives.__contains__, RATE_METHODS):
            response = self.knowledge.response(method)
            if response.fault is None:
                return None if response.are_limits_measured else method
            # A fault may have passed. One that is known of the driver is checked once, in case it has been mended.
            is_confirmed = method in self.knowledge.measured and self.knowledge.drives[method].prior.fault
            if not is_confirmed and not self._is_suspended(method):
                return method
        return None

    async def measure(self, method: TrackingMethod, with_limits: bool) -> None:
        """Measure a kind of rate where the mount has just slewed to, and store the outcome, even if that is a fault.

        The arguments are those of `FollowingMount.calibrate`. The mount is left stopped.
        """
        try:
            await self._mount.calibrate(method, with_limits)
        except NotFollowing as error:
            _log.warning("The mount does not follow by %s: %s", WAY_NAMES[method], error)
            self._suspend(method)
        else:
            # One that measures well and still fails on objects is left to wait.
            if self._failures[method] <= 1:
                self._suspended_until_tai_s.pop(method, None)
        finally:
            await self._telescope.stop()
        await self._save()

    async def note_failure(self, method: TrackingMethod, error: NotFollowing) -> None:
        """Put a way aside, because the mount has not followed by it."""
        self._alarms.set(_ALARM, f"following by {WAY_NAMES[method]} has failed, so another way is taken: {error}")
        self._alarmed_method = method
        self._suspend(method)
        if method in self.knowledge.drives:
            unknown = replace(self.knowledge.response(method), gains={}, measured_sides=(), are_limits_measured=False)
            self.knowledge.measured[method] = unknown
            await self._save()

    def note_success(self, method: TrackingMethod) -> None:
        """Take note that a whole track was followed in this way."""
        self._failures.pop(method, None)
        if method == self._alarmed_method:
            self._alarms.set(_ALARM, None)

    def to_json(self) -> dict[str, Any]:
        """The ways, as `/status` gives them."""
        ways = [
            {
                "method": way.method,
                "max_rate_deg_s": way.max_rate_deg_s,
                "min_rate_deg_s": way.min_rate_deg_s,
                "suspended": self._is_suspended(way.method),
            }
            for way in self._telescope.limits.usable_ways
        ]
        return {"ways": ways, "following": self.current}

    def _is_suspended(self, method: TrackingMethod) -> bool:
        return self._clock.now_tai_s() < self._suspended_until_tai_s.get(method, -math.inf)

    def _suspend(self, method: TrackingMethod) -> None:
        suspension_s = min(_MIN_SUSPENSION_S * 2 ** self._failures[method], _MAX_SUSPENSION_S)
        self._failures[method] += 1
        self._suspended_until_tai_s[method] = self._clock.now_tai_s() + suspension_s

    async def _save(self) -> None:
        document = {"identity": self._identity, "responses": self.knowledge.to_document()}
        await self._store.write(lambda session: put_state(session, MOUNT_STATE_KEY, document))
