"""What the controllers of all the ways of following share, and the check that the mount moves as it was told."""

import asyncio
import math
from collections.abc import Callable, Coroutine, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

from drivers.clock.protocol import Clock
from drivers.errors import DeviceError, DeviceUnreachable, NotFollowing
from drivers.protocols import MountState, MountStatus
from observatory.control.telescope import Telescope
from observatory.runtime.race import race
from skymodel.arrays import Array
from skymodel.sky.directions import Direction

_Result = TypeVar("_Result")
Aim = Callable[[Array], list[Direction]]

# A correction is spread over a fixed time plus several latencies, or a mount that is slow to answer would overshoot.
_MIN_CORRECTION_S = 0.1
_CORRECTION_LATENCIES = 4

# Reports are checked against an earlier one, the anchor. A mount lags if it is off by this angle, which a coarse report
# could explain, plus this fraction of the commanded motion. It is not following if it lags at several checks in a row.
_LAG_ARCSEC = 40.0
_LAG_FRACTION = 0.3
_LAGS_BEFORE_FAILURE = 3
_CHECK_PERIOD_S = 0.9
# The anchor moves up once a lag could have shown, or after so long that a slow drift is of no concern.
_CONCLUSIVE_ARCSEC = 3 * _LAG_ARCSEC
_MAX_ANCHOR_AGE_S = 10.0


class Steering:
    """The control of a mount from the end of one slew to the start of the next. This base leaves it on the stars.

    `start` is called once, when the object passes the place that the mount has slewed to.

    Args:
        clock: The observatory's clock.
        telescope: The mount.
        aim: Gives the directions to command at TAI times of shape (n,), as `Guidance.aim` does.
    """

    _expected_states: tuple[MountState, ...] = ("tracking",)

    def __init__(self, clock: Clock, telescope: Telescope, aim: Aim) -> None:
        self._clock = clock
        self._telescope = telescope
        self._aim = aim
        self._next_step_tai_s = math.inf
        self._take_over()

    @property
    def min_correction_s(self) -> float:
        """The shortest time over which a position error is taken out."""
        return _MIN_CORRECTION_S + _CORRECTION_LATENCIES * self._latency_s

    async def prepare(self, until_tai_s: float) -> None:
        """Before the slew, give the mount whatever it needs in order to follow until `until_tai_s`."""

    async def start(self) -> None:
        """Set off with the object.

        Raises:
            NotFollowing: The mount refuses.
        """
        self._take_over()

    async def converge(self, by_tai_s: float) -> float | None:
        """Bring the mount onto the aim by `by_tai_s`, or as soon after as it can, and keep pace.

        Returns:
            The time at which it is on the aim, or None if it must slew to get there.

        Raises:
            NotFollowing: The mount does not move as it is told.
        """
        raise NotImplementedError

    async def keep_pace(self) -> None:
        """Send the command that is due at `_next_step_tai_s`, for a way that needs a stream of them."""

    def mount_direction(self, tai_s: float) -> Direction:
        """The mount's own direction at `tai_s`, dead-reckoned forward or backward from its last report."""
        return self._predict(self._report, tai_s)

    async def read_position(self) -> None:
        """Read the mount's position, and dead-reckon from there from now on.

        Raises:
            NotFollowing: It does not move as it is told. One that has met a limit may still say that it tracks, so its
                motion is compared with what was commanded.
        """
        status = await self._telescope.poller.read()
        self._check(status)
        self._report = status

    async def pace_during(self, work: Coroutine[Any, Any, _Result]) -> _Result:
        """Keep pace and watch the mount while `work` runs, and return its result. No command is cut off halfway."""
        working = asyncio.create_task(work)
        try:
            while True:
                until_step_s = self._next_step_tai_s - self._clock.now_tai_s()
                first_done = await race(asyncio.wait([working]), self._clock.sleep(min(until_step_s, 1.0)))
                if first_done == 0:
                    return working.result()
                self._check(self._telescope.last_status)
                if until_step_s <= 1.0:
                    await self.keep_pace()
        finally:
            working.cancel()
            await asyncio.gather(working, return_exceptions=True)

    @property
    def _latency_s(self) -> float:
        return self._telescope.limits.latency_s

    def _take_over(self) -> None:
        """Begin from the mount's last report."""
        self._report = self._telescope.last_status
        self._anchor = self._report
        self._checked_tai_s = self._report.tai_s
        self._lags_in_a_row = 0

    def _predict(self, report: MountStatus, tai_s: float) -> Direction:
        """Where a mount that gave this `report`, and does as it is told, points at `tai_s`."""
        return report.direction

    def _check(self, status: MountStatus) -> None:
        """Hold a report against the anchor, unless the last check was only just now."""
        if status.tai_s - self._checked_tai_s < _CHECK_PERIOD_S:
            return
        self._checked_tai_s = status.tai_s
        anchor = self._anchor
        elapsed_s = status.tai_s - anchor.tai_s
        expected = self._predict(anchor, status.tai_s)
        commanded_arcsec = expected.separation_deg(anchor.direction) * 3600
        error_arcsec = expected.separation_deg(status.direction) * 3600

        if status.state not in self._expected_states:
            complaint = f"the mount is {status.state} when it should be {self._expected_states[0]}"
        elif error_arcsec > _LAG_ARCSEC + _LAG_FRACTION * commanded_arcsec:
            told = f'told to move {commanded_arcsec:.0f}" among the stars in {elapsed_s:.0f} s'
            complaint = f'the mount has stalled or strayed: {told}, it is {error_arcsec:.0f}" off'
        else:
            self._lags_in_a_row = 0
            if commanded_arcsec > _CONCLUSIVE_ARCSEC or elapsed_s > _MAX_ANCHOR_AGE_S:
                self._anchor = status
            return

        self._lags_in_a_row += 1
        if self._lags_in_a_row >= _LAGS_BEFORE_FAILURE:
            raise NotFollowing(complaint)


@contextmanager
def refusal_as_not_following() -> Iterator[None]:
    """Turn a mount's refusal of a command into `NotFollowing`, so that another way is tried."""
    try:
        yield
    except (DeviceUnreachable, NotFollowing):
        raise
    except DeviceError as error:
        raise NotFollowing(str(error)) from None
