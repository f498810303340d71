"""The mount, moved only where it may go, and believed about parking only as far as its position agrees."""

import logging

import numpy as np

from drivers.axes import Axes, azimuth_elevation_deg, local_from_gcrs, local_vectors, wrapped_deg
from drivers.clock.protocol import Clock
from drivers.errors import DeviceError, DeviceUnreachable
from drivers.protocols import Mount, MountLimits, MountStatus
from observatory.config.file import Config
from observatory.control.equipment import FAST_POLL_S, SLOW_POLL_S, Watch
from observatory.control.sun_route import route_past_sun
from skymodel.arrays import Array, angle_between_rad, unit
from skymodel.earth.sun_moon import sun_gcrs_km
from skymodel.sky.directions import Direction

_SUN_HIDDEN_SINE = np.sin(np.radians(-3.5))  # below the horizon even from a mountain, and with refraction
PARK_TOLERANCE_DEG = 3.0


class Telescope:
    def __init__(
        self, config: Config, clock: Clock, watch: Watch[Mount, MountStatus], last_park_deg: tuple[float, float] | None
    ) -> None:
        self._clock = clock
        self.site = config.location
        self._keep_out_deg = config.safety.sun_keep_out_deg
        self.watch = watch
        self.mount = watch.device
        self.last_park_deg = last_park_deg
        self.side = 1
        self.is_on_sky = False
        self.bound_for: Direction | None = None
        self._overrun_s = 0.0
        self._judged: tuple[MountStatus, str | None] | None = None
        self._left_at: Array | None = None  # where it was, on the sky, when it was last told to park

    @property
    def limits(self) -> MountLimits:
        return self.mount.limits

    @property
    def axes(self) -> Axes:
        return Axes(self.site.latitude_deg, self.limits.geometry)

    def local(self, direction: Direction, tai_s: float | None = None) -> Array:
        return np.asarray(local_from_gcrs(self.site, tai_s or self._clock.now_tai_s()) @ direction.vector)

    def direction(self, local: Array) -> Direction:
        return Direction.of(local @ local_from_gcrs(self.site, self._clock.now_tai_s()))

    def stance(self) -> tuple[Array, int] | None:
        """Its local vector and its side, as last heard; None if it is parked, on its way, or not heard from."""
        if (status := self.watch.reading) is None or status.state in ("parked", "slewing"):
            return None
        return self.local(status.direction, status.tai_s), self._side_at(status)

    def slew_s(self, to: Direction) -> float:
        """From where it last was, allowing for how much longer than expected the last slew took."""
        if (status := self.watch.reading) is None:
            return self.limits.slew_s(180.0)
        here = self.local(status.direction, status.tai_s)
        there = self.local(to)
        axes = self.axes
        turns_deg = axes.angles_deg(there, axes.side(there)) - axes.angles_deg(here, self._side_at(status))
        on_axes_deg = np.abs(turns_deg if axes.geometry == "german" else wrapped_deg(turns_deg)).max()
        angle_deg = float(on_axes_deg) if axes.geometry else status.direction.separation_deg(to)
        return self.limits.slew_s(angle_deg) + self._overrun_s

    async def slew(self, to: Direction) -> None:
        elevation_deg = float(azimuth_elevation_deg(self.local(to))[1])
        if elevation_deg < self.limits.min_elevation_deg:
            raise DeviceError(f"the mount is not sent to {elevation_deg:.1f} degrees, below its horizon limit")
        self.is_on_sky = False
        self.bound_for = to
        self.watch.period_s = FAST_POLL_S
        try:
            if (await self.watch.read()).state == "parked":
                await self.mount.unpark()
            await self._go_round_sun(self.local(to))
            due_tai_s = self._clock.now_tai_s() + self.slew_s(to) - self._overrun_s
            await self.mount.slew(to)
            self._overrun_s = max(self._clock.now_tai_s() - due_tai_s, 0.0)
        finally:
            self.bound_for = None
        self.side = (await self.watch.read()).side or self.axes.side(self.local(to))
        self.is_on_sky = True

    async def stop(self) -> None:
        try:
            await self.mount.stop()
        except DeviceUnreachable:
            raise
        except DeviceError as error:  # some refuse when there is nothing to abort, and it must still be parked
            logging.getLogger(__name__).warning("Stopping the mount: %s", error)
        status = await self.watch.read()
        if self.is_on_sky:
            self.is_on_sky, self._left_at = False, self.local(status.direction, status.tai_s)

    async def park(self, is_covered: bool) -> None:
        """From a standstill. Under a closed roof the Sun does not matter."""
        status = await self.watch.read()
        before = self.local(status.direction, status.tai_s)
        if status.state == "parked":
            await self.mount.unpark()
        if not is_covered and self._sun() is not None:
            if (park_deg := self.limits.park_deg or self.last_park_deg) is None:
                raise DeviceError("the Sun is up and the way to the park position is unknown; set mount.park_deg")
            await self._go_round_sun(local_vectors(*park_deg))
        await self.mount.park()
        status = await self.watch.read()
        after = self.local(status.direction, status.tai_s)
        if status.state == "parked" and not self.limits.park_deg and not _is_near(before, after):
            azimuth_deg, elevation_deg = azimuth_elevation_deg(after)
            self.last_park_deg = float(azimuth_deg), float(elevation_deg)
        self.require_parked(status)
        self._left_at = None
        self.watch.period_s = SLOW_POLL_S

    def is_at_park(self, status: MountStatus) -> bool | None:
        """By its position alone; None if there is nothing to hold that against."""
        here = self.local(status.direction, status.tai_s)
        if park_deg := self.limits.park_deg or self.last_park_deg:
            return _is_near(here, local_vectors(*park_deg))
        return False if self._left_at is not None and _is_near(here, self._left_at) else None

    def require_parked(self, status: MountStatus) -> None:
        if status.state != "parked":
            raise DeviceError(f"the mount is {status.state}, not parked")
        if self.is_at_park(status) is False:
            azimuth_deg, elevation_deg = azimuth_elevation_deg(self.local(status.direction, status.tai_s))
            raise DeviceError(
                f"the mount says that it is parked, but points to azimuth {azimuth_deg:.0f}, elevation "
                f"{elevation_deg:.0f}; look at it, and if that is its park position, put it in mount.park_deg"
            )

    def breach(self) -> str | None:
        """The limit that it has passed while following something."""
        if not self.is_on_sky or (status := self.watch.reading) is None:
            return None
        if self._judged is None or self._judged[0] is not status:
            self._judged = status, self._limit_passed(status)
        return self._judged[1]

    def _limit_passed(self, status: MountStatus) -> str | None:
        here = self.local(status.direction, status.tai_s)
        limits = self.limits
        if azimuth_elevation_deg(here)[1] < limits.min_elevation_deg:
            return "the mount is below its horizon limit"
        if limits.geometry == "german" and self.axes.past_meridian_deg(here, self.side) > limits.past_meridian_deg:
            return "the mount is past its meridian limit"
        if (sun := self._sun()) is not None and np.degrees(angle_between_rad(here, sun)) < self._keep_out_deg:
            return "the telescope is too near the Sun"
        return None

    def _side_at(self, status: MountStatus) -> int:
        return status.side or (self.side if self.is_on_sky else self.axes.side(self.local(status.direction)))

    def _sun(self) -> Array | None:
        """None while the Earth hides it."""
        tai_s = self._clock.now_tai_s()
        sun = unit(local_from_gcrs(self.site, tai_s) @ sun_gcrs_km(tai_s))
        return sun if sun[2] > _SUN_HIDDEN_SINE else None

    async def _go_round_sun(self, end: Array) -> None:
        """To a place from which the slew to `end` is safe."""
        if (sun := self._sun()) is None:
            return
        status = await self.watch.read()
        start = self.local(status.direction, status.tai_s)
        side = self._side_at(status)
        calls = await self._clock.offload(
            lambda: route_past_sun(self.axes, start, side, end, sun, self._keep_out_deg, self.limits.min_elevation_deg)
        )
        for call in calls:
            await self.mount.slew(self.direction(call))


def _is_near(first: Array, second: Array) -> bool:
    return bool(np.degrees(angle_between_rad(first, second)) < PARK_TOLERANCE_DEG)
