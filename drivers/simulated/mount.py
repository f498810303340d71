"""A simulated mount, with slew limits and an axis that is not quite where it believes."""

from collections import deque
from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy.spatial.transform import Rotation

from drivers.clock.protocol import Clock
from drivers.errors import DeviceError
from drivers.protocols import MountLimits, MountStatus
from skymodel.arrays import Array
from skymodel.earth.frames import itrs_from_gcrs
from skymodel.earth.site import Site
from skymodel.sky.directions import Direction, SkyRate

DEFAULT_LIMITS = MountLimits(
    slew_rate_deg_s=20.0, acceleration_deg_s2=10.0, settle_s=1.0, max_tracking_rate_deg_s=3.0, min_elevation_deg=5.0
)
_PARK_AZIMUTH_ELEVATION_DEG = (0.0, 10.0)


@dataclass(frozen=True)
class _Leg:
    start_tai_s: float
    origin: Direction
    rate: SkyRate


class SimulatedMount:
    def __init__(
        self,
        clock: Clock,
        site: Site,
        rng: np.random.Generator,
        pointing_error_arcmin: float = 3.0,
        limits: MountLimits = DEFAULT_LIMITS,
    ) -> None:
        self.limits = limits
        self._clock, self._site = clock, site
        self._state: Literal["parked", "slewing", "tracking"] = "parked"
        self._legs: deque[_Leg] = deque(maxlen=64)
        error_rad = rng.normal(size=3) * np.radians(pointing_error_arcmin / 60) / np.sqrt(2)
        self._misalignment_itrs = Rotation.from_rotvec(error_rad).as_matrix()

    async def status(self) -> MountStatus:
        return MountStatus(self._state, self._believed())

    async def unpark(self) -> None:
        if self._state == "parked":
            self._start_leg(self._believed(), SkyRate())
            self._state = "tracking"

    async def slew(self, to: Direction) -> None:
        self._require_unparked()
        elevation_deg = self._site.azimuth_elevation_deg(to.vector, self._clock.now_tai_s())[1]
        if elevation_deg < self.limits.min_elevation_deg:
            raise DeviceError(f"the mount will not go to {elevation_deg:.1f} degrees, below its horizon limit")
        await self._travel(to)

    async def follow(self, rate: SkyRate) -> None:
        self._require_unparked()
        if rate.speed_arcsec_s > self.limits.max_tracking_rate_deg_s * 3600:
            raise DeviceError(f"the mount cannot track at {rate.speed_arcsec_s / 3600:.2f} degrees a second")
        self._start_leg(self._believed(), rate)

    async def park(self) -> None:
        if self._state != "parked":
            await self._travel(self._park_direction())
            self._state = "parked"

    def true_boresights(self, tai_s: Array) -> Array:
        """Where the optics really pointed at recent times, for the simulated camera alone."""
        if self._state == "parked":
            believed = np.tile(self._park_direction().vector, (len(tai_s), 1))
        else:
            believed = self._legs[0].origin.moved(SkyRate(), tai_s)
            latest_first = np.ones(len(tai_s), bool)
            for leg in reversed(self._legs):
                during = latest_first & (tai_s >= leg.start_tai_s)
                believed[during] = leg.origin.moved(leg.rate, tai_s[during] - leg.start_tai_s)
                latest_first &= ~during
                if not latest_first.any():
                    break
        to_itrs = itrs_from_gcrs(tai_s[0])
        return np.asarray(believed @ (to_itrs.T @ self._misalignment_itrs @ to_itrs).T)

    async def _travel(self, to: Direction) -> None:
        origin = self._believed()
        duration_s = self.limits.slew_s(origin.separation_deg(to))
        self._state = "slewing"
        self._start_leg(origin, origin.rate_toward(to, duration_s))
        try:
            await self._clock.sleep(duration_s)
            self._start_leg(to, SkyRate())
        finally:
            self._start_leg(self._believed(), SkyRate())
            self._state = "tracking"

    def _start_leg(self, origin: Direction, rate: SkyRate) -> None:
        self._legs.append(_Leg(self._clock.now_tai_s(), origin, rate))

    def _believed(self) -> Direction:
        if self._state == "parked":
            return self._park_direction()
        leg = self._legs[-1]
        return Direction.of(leg.origin.moved(leg.rate, self._clock.now_tai_s() - leg.start_tai_s))

    def _park_direction(self) -> Direction:
        return Direction.of(self._site.toward_gcrs(*_PARK_AZIMUTH_ELEVATION_DEG, self._clock.now_tai_s()))

    def _require_unparked(self) -> None:
        if self._state == "parked":
            raise DeviceError("the mount is parked; unpark it first")
