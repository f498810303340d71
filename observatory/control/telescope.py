"""The mount within its limits: the horizon, the meridian, the Sun and the park position.

A slew is checked before it is made, and routed round the Sun by day. While the mount follows something, the safety
supervisor asks `Telescope.limit_violation` whether it has run past a limit. A mount that says that it is parked is
trusted only as far as its position agrees.
"""

import logging
from collections.abc import Callable
from typing import TypeVar

import numpy as np

from drivers.axes import Axes, azimuth_elevation_deg, local_from_gcrs, local_vectors, wrapped_deg
from drivers.clock.protocol import Clock
from drivers.errors import DeviceError, DeviceUnreachable
from drivers.following.mount import RATE_METHODS
from drivers.mount_frame import require_arrival
from drivers.protocols import PARK_TOLERANCE_DEG, Mount, MountLimits, MountStatus
from observatory.config.file import Config
from observatory.control.equipment import FAST_POLL_S, SLOW_POLL_S, DevicePoller
from observatory.control.freshness import MAX_DRIFTING_DEC_DEG, StandstillWatch
from observatory.control.sun_escape import Escape, escape_line
from observatory.control.sun_route import route_past_sun
from skymodel.arrays import Array, angle_between_rad, unit
from skymodel.earth.sun_moon import sun_gcrs_km
from skymodel.sky.directions import Direction

_Plan = TypeVar("_Plan")

# At this elevation the Sun is below the horizon even from a mountain, and with refraction.
_SUN_HIDDEN_SINE = np.sin(np.radians(-3.5))
# A mount that says that it slews is left in peace this near its destination, where it may be waiting for a dome.
_ARRIVED_DEG = 1.0
# Before a slew by day, a stopped mount must be seen to drift among the stars within this time.
_LIVE_POSITION_S = 5.0
_LIVE_POSITION_POLL_S = 0.5
_MIN_DRIFT_ARCSEC = 1.0
_log = logging.getLogger(__name__)


class Telescope:
    """The mount, moved only where it may go.

    Args:
        config: Gives the site and the Sun's keep-out angle.
        clock: The observatory's clock.
        poller: The mount's poller. This class sets its period: fast from the first slew, and slow once parked.
        last_park_deg: Where the mount parked in an earlier run, if that is known.

    Attributes:
        mount: The driver itself, for rate commands. Slews must go through `slew`.
        last_park_deg: The azimuth and elevation at which the mount was last seen to park. It serves as the park
            position when neither the configuration nor the driver gives one.
        side: The pier side after the last slew.
        is_on_sky: Whether it has finished a slew and not been stopped since, so that its limits must be watched.
        slew_target: The destination of the slew in progress, toward which a dome can already turn.
    """

    def __init__(
        self,
        config: Config,
        clock: Clock,
        poller: DevicePoller[Mount, MountStatus],
        last_park_deg: tuple[float, float] | None,
    ) -> None:
        self._clock = clock
        self.site = config.location
        self._keep_out_deg = config.safety.sun_keep_out_deg
        self.poller = poller
        self.mount = poller.device
        self.last_park_deg = last_park_deg
        self.side = 1
        self.is_on_sky = False
        self.slew_target: Direction | None = None
        self._slew_overrun_s = 0.0
        # The limits are checked once for each report, however often the supervisor asks.
        self._checked_status: MountStatus | None = None
        self._violation: str | None = None
        self._standstill_watch = StandstillWatch(self.site)
        self._watched_status: MountStatus | None = None
        self._standstill: str | None = None
        self._can_stop_tracking = True
        # Where it was last stopped on the sky, until it has parked. A mount that is still there has not.
        self._stopped_at_local: Array | None = None

    @property
    def limits(self) -> MountLimits:
        """The mount's limits, some of which its driver learns only on connecting."""
        return self.mount.limits

    @property
    def axes(self) -> Axes:
        """The geometry of the mount's axes at this site."""
        return Axes(self.site.latitude_deg, self.limits.geometry)

    @property
    def last_status(self) -> MountStatus:
        """The mount's last report, of which there must have been one."""
        assert self.poller.reading is not None
        return self.poller.reading

    @property
    def may_be_moving(self) -> bool:
        """Whether it has been sent somewhere, and has not been seen to stand still since."""
        was_sent = self.poller.period_s == FAST_POLL_S
        return was_sent and (self.is_on_sky or self.poller.reading is None or self.last_status.state != "stopped")

    def local(self, direction: Direction, tai_s: float | None = None) -> Array:
        """An ICRS direction as a local (east, north, up) vector, shape (3,), at `tai_s` or by default now."""
        return np.asarray(local_from_gcrs(self.site, tai_s or self._clock.now_tai_s()) @ direction.vector)

    def direction(self, local: Array) -> Direction:
        """The ICRS direction that lies along a local (east, north, up) vector now."""
        return Direction.of(local @ local_from_gcrs(self.site, self._clock.now_tai_s()))

    def position_and_side(self) -> tuple[Array, int] | None:
        """Its local vector and pier side as last reported, or None if it is parked, slewing or has not reported."""
        status = self.poller.reading
        if status is None or status.state in ("parked", "slewing"):
            return None
        return self.local(status.direction, status.tai_s), self._side_at(status)

    def slew_s(self, to: Direction) -> float:
        """The predicted duration of a slew from the last reported position to `to`.

        It includes the time by which the last slew overran its own prediction.
        """
        status = self.poller.reading
        if status is None:
            return self.limits.slew_s(180.0)

        start = self.local(status.direction, status.tai_s)
        end = self.local(to)
        axes = self.axes
        turns_deg = axes.angles_deg(end, axes.side(end)) - axes.angles_deg(start, self._side_at(status))
        # A German mount cannot take the short way round, which would raise its counterweight.
        longer_turn_deg = np.abs(turns_deg if axes.geometry == "german" else wrapped_deg(turns_deg)).max()
        angle_deg = float(longer_turn_deg) if axes.geometry else status.direction.separation_deg(to)
        return self.limits.slew_s(angle_deg) + self._slew_overrun_s

    async def slew(self, to: Direction) -> None:
        """Unpark if need be, and slew round the Sun to `to`. Return once the mount is tracking the stars there.

        Raises:
            DeviceError: `to` is below the horizon limit, no route avoids the Sun, or the mount failed.
        """
        _, elevation_deg = map(float, azimuth_elevation_deg(self.local(to)))
        if elevation_deg < self.limits.min_elevation_deg:
            raise DeviceError(f"the mount is not sent to {elevation_deg:.1f} degrees, below its horizon limit")

        self.is_on_sky = False
        self.slew_target = to
        self.poller.period_s = FAST_POLL_S
        try:
            status = await self.poller.read()
            if status.state == "parked":
                await self.mount.unpark()
                # Reports that have frozen on "parked" would let the roof close over a mount that has left.
                if (await self.poller.read()).state == "parked":
                    raise DeviceError("the mount took the command to unpark, but still says that it is parked")
            await self._go_round_sun(self.local(to))
            nominal_end_tai_s = self._clock.now_tai_s() + self.slew_s(to) - self._slew_overrun_s
            await self.mount.slew(to)
            self._slew_overrun_s = max(self._clock.now_tai_s() - nominal_end_tai_s, 0.0)
        finally:
            self.slew_target = None

        status = await self.poller.read()
        require_arrival(status.direction, to)
        self.side = status.side or self.axes.side(self.local(to))
        self.is_on_sky = True

    async def stop(self) -> None:
        """Abort any motion, tracking included.

        Raises:
            DeviceError: The mount cannot be reached or read. A mere refusal to stop is only logged.
        """
        try:
            await self.mount.stop()
            self._can_stop_tracking = True
        except DeviceUnreachable:
            raise
        except DeviceError as error:
            # Some mounts refuse when there is nothing to abort, and they must still be parked.
            if self._can_stop_tracking:
                _log.warning("Stopping the mount: %s", error)
            self._can_stop_tracking = False

        status = await self.poller.read()
        if self.is_on_sky:
            self._stopped_at_local = self.local(status.direction, status.tai_s)
            self.is_on_sky = False

    async def park(self, is_covered: bool) -> None:
        """Park a mount that is at a standstill, and check that it arrived.

        Args:
            is_covered: Whether the roof is closed, so that the Sun does not matter.

        Raises:
            DeviceError: No route is known to avoid the Sun, or the mount did not reach its park position.
        """
        status = await self.poller.read()
        before = self.local(status.direction, status.tai_s)
        if status.state == "parked":
            # It says so in the wrong place, and would not move otherwise.
            await self.mount.unpark()

        if not is_covered and self._sun_local() is not None:
            park_deg = self.limits.park_deg or self.last_park_deg
            if park_deg is None:
                raise DeviceError("the Sun is up and the way to the park position is unknown; set mount.park_deg")
            await self._go_round_sun(local_vectors(*park_deg))
        await self.mount.park()

        status = await self.poller.read()
        after = self.local(status.direction, status.tai_s)
        # A park position is learned only from a mount that was seen to move there.
        if status.state == "parked" and not self.limits.park_deg and not _is_near(before, after):
            azimuth_deg, elevation_deg = azimuth_elevation_deg(after)
            self.last_park_deg = float(azimuth_deg), float(elevation_deg)
        self.require_parked(status)
        self._stopped_at_local = None
        self.poller.period_s = SLOW_POLL_S

    def is_at_park(self, status: MountStatus) -> bool | None:
        """Whether `status` puts the mount at its park position, whatever state it claims; None if that is unknown."""
        position = self.local(status.direction, status.tai_s)
        park_deg = self.limits.park_deg or self.last_park_deg
        if park_deg:
            return _is_near(position, local_vectors(*park_deg))
        if self._stopped_at_local is not None and _is_near(position, self._stopped_at_local):
            return False
        return None

    def require_parked(self, status: MountStatus) -> None:
        """Raise `DeviceError` unless `status` says parked, at a position that does not contradict it."""
        if status.state != "parked":
            raise DeviceError(f"the mount is {status.state}, not parked")
        if self.is_at_park(status) is False:
            azimuth_deg, elevation_deg = azimuth_elevation_deg(self.local(status.direction, status.tai_s))
            raise DeviceError(
                f"the mount says that it is parked, but points to azimuth {azimuth_deg:.0f}, elevation "
                f"{elevation_deg:.0f}; look at it, and if that is its park position, put it in mount.park_deg"
            )

    def limit_violation(self) -> str | None:
        """The limit that the mount has run past while on the sky, as a message, judged from its last report."""
        status = self.poller.reading
        if not self.is_on_sky or status is None:
            return None
        if self._checked_status is not status:
            self._violation = self._check_limits(status)
            self._checked_status = status
        return self._violation

    def standstill(self) -> str | None:
        """A message if the mount's coordinates stand still when they should move, judged from its last reports."""
        status = self.poller.reading
        if status is None or status is self._watched_status:
            return self._standstill
        self._watched_status = status
        self._standstill = self._standstill_watch.complaint(status)
        if status.state == "stopped" and not self._can_stop_tracking:
            self._standstill = None  # its driver may call it stopped while it tracks on
        if self._standstill and status.state == "slewing":
            target = self.slew_target
            has_arrived = target.separation_deg(status.direction) < _ARRIVED_DEG if target else self.is_at_park(status)
            if has_arrived:
                self._standstill = None
        return self._standstill

    def _check_limits(self, status: MountStatus) -> str | None:
        position = self.local(status.direction, status.tai_s)
        limits = self.limits
        _, elevation_deg = azimuth_elevation_deg(position)
        if elevation_deg < limits.min_elevation_deg:
            return "the mount is below its horizon limit"
        if limits.geometry == "german" and self.axes.past_meridian_deg(position, self.side) > limits.past_meridian_deg:
            return "the mount is past its meridian limit"
        sun = self._sun_local()
        if sun is not None and np.degrees(angle_between_rad(position, sun)) < self._keep_out_deg:
            return "the telescope is too near the Sun"
        return None

    def _side_at(self, status: MountStatus) -> int:
        """The pier side: as reported, or else that of the last slew, or else the one that the mount would choose."""
        if status.side:
            return status.side
        if self.is_on_sky:
            return self.side
        return self.axes.side(self.local(status.direction))

    def _sun_local(self) -> Array | None:
        """The Sun as a local vector, or None while the Earth hides it."""
        tai_s = self._clock.now_tai_s()
        sun = unit(local_from_gcrs(self.site, tai_s) @ sun_gcrs_km(tai_s))
        _, _, elevation_sine = sun
        return sun if elevation_sine > _SUN_HIDDEN_SINE else None

    async def _go_round_sun(self, end: Array) -> None:
        """Move through whatever is needed before the slew to the local vector `end` is safe."""
        sun = self._sun_local()
        if sun is None:
            return
        await self._require_live_position()
        try:
            waypoints = await self._plan_with(route_past_sun, end, sun)
        except DeviceUnreachable:
            raise
        except DeviceError:
            way = next((way for way in self.limits.usable_ways if way.method in RATE_METHODS), None)
            escape_deg = await self._plan_with(escape_line, end, sun) if way else None
            if way is None or escape_deg is None:
                raise
            side = self._side_at(self.last_status)
            await Escape(self._clock, self.poller, self.site, self.axes, side).drive(
                way, escape_deg, sun, self._keep_out_deg
            )
            waypoints = await self._plan_with(route_past_sun, end, sun)
        for waypoint in waypoints:
            await self.mount.slew(self.direction(waypoint))

    async def _plan_with(self, search: Callable[..., _Plan], end: Array, sun: Array) -> _Plan:
        """Run a search that takes the arguments of `route_past_sun`, from where the mount is now."""
        status = await self.poller.read()
        start = self.local(status.direction, status.tai_s)
        arguments = (
            self.axes,
            start,
            self._side_at(status),
            end,
            sun,
            self._keep_out_deg,
            self.limits.min_elevation_deg,
        )
        return await self._clock.offload(lambda: search(*arguments))

    async def _require_live_position(self) -> None:
        """Raise `DeviceError` if the mount's reports have frozen, since no route from a wrong place is safe."""
        first = await self.poller.read()
        if first.state == "parked" or abs(first.direction.dec_deg) > MAX_DRIFTING_DEC_DEG:
            return
        if first.state != "stopped":
            await self.stop()
        deadline_tai_s = self._clock.now_tai_s() + _LIVE_POSITION_S
        while 3600 * (await self.poller.read()).direction.separation_deg(first.direction) < _MIN_DRIFT_ARCSEC:
            if not self._can_stop_tracking:
                return
            if self._clock.now_tai_s() > deadline_tai_s:
                raise DeviceError("the Sun is up, and the mount's coordinates stand still though it has been stopped")
            await self._clock.sleep(_LIVE_POSITION_POLL_S)


def _is_near(first: Array, second: Array) -> bool:
    return bool(np.degrees(angle_between_rad(first, second)) < PARK_TOLERANCE_DEG)
