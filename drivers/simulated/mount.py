"""A simulated mount, with limits, and with axes and a tube that are not quite where it believes."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.spatial.transform import Rotation

from drivers.axes import Axes, local_from_gcrs, local_vectors, wrapped_deg
from drivers.clock.protocol import Clock
from drivers.errors import DeviceError
from drivers.mount_frame import require_arrival
from drivers.protocols import MountLimits, MountState, MountStatus
from drivers.simulated.device import SimulatedDevice
from skymodel.arrays import Array, rotate, rotate_back, unit
from skymodel.earth.site import Site
from skymodel.sky.directions import Direction, SkyRate

DEFAULT_LIMITS = MountLimits(
    slew_rate_deg_s=20.0,
    acceleration_deg_s2=10.0,
    settle_s=1.0,
    max_tracking_rate_deg_s=3.0,
    min_elevation_deg=5.0,
    park_deg=(0.0, 10.0),
)
_REMEMBERED_S = 900.0
_LIMIT_SWITCH_DEG = 2.0  # beyond the limits that the observatory is told
_LOOK_AHEAD_S = np.concatenate([[0.0], np.geomspace(0.5, 86400, 120)])
_SAG_SHARE = 0.15


@dataclass(frozen=True)
class _Leg:
    """`path` gives ICRS vectors for times from `start_tai_s` until the next leg's."""

    start_tai_s: float
    state: MountState
    side: int
    path: Callable[[Array], Array]


class SimulatedMount(SimulatedDevice):
    """Like a real one, it carries on with its last command whether or not anyone is waiting."""

    def __init__(
        self,
        clock: Clock,
        site: Site,
        rng: np.random.Generator,
        pointing_error_arcmin: float = 3.0,
        limits: MountLimits = DEFAULT_LIMITS,
    ) -> None:
        self.limits = limits
        self._clock = clock
        self._site = site
        self._axes = Axes(site.latitude_deg, limits.geometry)
        self._latency_s = limits.latency_s
        self._park_local = local_vectors(*(limits.park_deg or (0.0, 10.0)))
        self._legs = [self._standing(-np.inf, "parked", self._axes.side(self._park_local), self._park_local)]
        self._unchecked: _Leg | None = None
        error_rad = np.radians(pointing_error_arcmin / 60)
        self.misalignment_local = Rotation.from_rotvec(rng.normal(size=3) * error_rad / np.sqrt(2)).as_matrix()
        self._sag_rad = _SAG_SHARE * error_rad

    async def status(self) -> MountStatus:
        tai_s = self._clock.now_tai_s()
        leg = self._leg_at(tai_s)
        side = leg.side if self.limits.geometry == "german" else None
        return MountStatus(leg.state, Direction.of(leg.path(np.array(tai_s))), tai_s, side)

    async def own_site(self) -> Site | None:
        return self._site

    async def send_site_and_time(self) -> None:
        pass

    async def unpark(self) -> None:
        if self._leg_at(self._clock.now_tai_s()).state == "parked":
            self._halt()

    async def slew(self, to: Direction) -> None:
        self._require_unparked()
        elevation_deg = self._site.azimuth_elevation_deg(to.vector, self._clock.now_tai_s())[1]
        if elevation_deg < self.limits.min_elevation_deg:
            raise DeviceError(f"the mount will not go to {elevation_deg:.1f} degrees, below its horizon limit")
        travel, end_tai_s = self._travel(to)
        self._follow(end_tai_s, travel.side, to, SkyRate())
        await self._clock.sleep(end_tai_s - self._clock.now_tai_s())
        require_arrival((await self.status()).direction, to)

    async def follow(self, rate: SkyRate, at: Direction | None = None, over_s: float = 1.0) -> None:
        self._require_unparked()
        tai_s = self._clock.now_tai_s() + self._latency_s
        leg = self._leg_at(tai_s)
        origin = Direction.of(leg.path(np.array(tai_s)))
        speed_deg_s = rate.speed_arcsec_s / 3600
        if self.limits.tracking == "wait" and speed_deg_s:
            raise DeviceError("the mount takes no tracking rates")
        if self.limits.geometry:
            ends_tai_s = tai_s + np.array([0, over_s])
            local = rotate(local_from_gcrs(self._site, ends_tai_s), origin.moved(rate, ends_tai_s - tai_s))
            speed_deg_s = float(np.abs(self._axes.rates_deg_s(local, ends_tai_s)).max())
        if speed_deg_s > self.limits.max_tracking_rate_deg_s:
            raise DeviceError(f"the mount cannot track at {speed_deg_s:.2f} degrees a second")
        self._follow(tai_s, leg.side, origin, rate)

    async def stop(self) -> None:
        if self._leg_at(self._clock.now_tai_s()).state != "parked":
            self._halt()

    async def park(self) -> None:
        tai_s = self._clock.now_tai_s()
        if self._leg_at(tai_s).state != "parked":
            to = Direction.of(rotate_back(local_from_gcrs(self._site, tai_s), self._park_local))
            travel, end_tai_s = self._travel(to)
            self._add(self._standing(end_tai_s, "parked", travel.side, self._park_local))
            await self._clock.sleep(end_tai_s - tai_s)

    def true_boresights(self, tai_s: Array) -> Array:
        """Where the optics really pointed at recent times, for the simulated camera and for graders alone."""
        self._leg_at(float(tai_s.max()))
        numbers = np.searchsorted([leg.start_tai_s for leg in self._legs[1:]], tai_s, side="right")
        believed = np.empty((len(tai_s), 3))
        for number in np.unique(numbers):
            believed[numbers == number] = self._legs[number].path(tai_s[numbers == number])
        to_local = local_from_gcrs(self._site, tai_s[len(tai_s) // 2])
        local = believed @ to_local.T @ self.misalignment_local.T
        return unit(local - self._sag_rad * np.array([0, 0, 1])) @ to_local

    def _leg_at(self, tai_s: float) -> _Leg:
        # Most rates are replaced within seconds, long before they could reach a limit switch.
        if self._unchecked and tai_s > self._unchecked.start_tai_s + 3:
            leg = self._unchecked
            self._unchecked = None
            self._stop_at_limits(leg)
        return next((leg for leg in reversed(self._legs) if leg.start_tai_s <= tai_s), self._legs[0])

    def _add(self, leg: _Leg) -> None:
        legs = [old for old in self._legs if old.start_tai_s < leg.start_tai_s]
        forgotten = sum(old.start_tai_s < leg.start_tai_s - _REMEMBERED_S for old in legs[1:])
        self._legs = [*legs[forgotten:], leg]
        self._unchecked = None

    def _standing(self, tai_s: float, state: MountState, side: int, local: Array) -> _Leg:
        return _Leg(tai_s, state, side, lambda times: rotate_back(local_from_gcrs(self._site, times), local))

    def _local_now(self) -> tuple[Array, int]:
        tai_s = self._clock.now_tai_s()
        leg = self._leg_at(tai_s)
        return local_from_gcrs(self._site, tai_s) @ leg.path(np.array(tai_s)), leg.side

    def _halt(self) -> None:
        local, side = self._local_now()
        self._add(self._standing(self._clock.now_tai_s(), "stopped", side, local))

    def _follow(self, tai_s: float, side: int, origin: Direction, rate: SkyRate) -> None:
        leg = _Leg(tai_s, "tracking", side, lambda times: origin.moved(rate, times - tai_s))
        self._add(leg)
        self._unchecked = leg

    def _stop_at_limits(self, leg: _Leg) -> None:
        """Without a word: it goes on saying that it tracks."""
        tai_s = leg.start_tai_s + _LOOK_AHEAD_S
        local = rotate(local_from_gcrs(self._site, tai_s), leg.path(tai_s))
        beyond_deg = self.limits.min_elevation_deg - np.degrees(np.arcsin(local[:, 2]))
        if self.limits.geometry == "german":
            past_deg = self._axes.past_meridian_deg(local, leg.side) - self.limits.past_meridian_deg
            beyond_deg = np.maximum(beyond_deg, past_deg)
        if len(late := np.flatnonzero(beyond_deg[1:] > _LIMIT_SWITCH_DEG)):
            around = slice(late[0], late[0] + 2)
            stop_tai_s = float(np.interp(_LIMIT_SWITCH_DEG, beyond_deg[around], tai_s[around]))
            there = local_from_gcrs(self._site, stop_tai_s) @ leg.path(np.array(stop_tai_s))
            self._legs.append(self._standing(stop_tai_s, "tracking", leg.side, there))

    def _travel(self, to: Direction) -> tuple[_Leg, float]:
        """Both axes set off at one speed, so the path is a dog's leg and not a great circle."""
        start_tai_s = self._clock.now_tai_s()
        origin, side = self._local_now()
        there = local_from_gcrs(self._site, start_tai_s) @ to.vector
        new_side = self._axes.side(there)
        start_deg = self._axes.angles_deg(origin, side)
        travel_deg = self._axes.angles_deg(there, new_side) - start_deg
        if self.limits.geometry != "german":
            travel_deg = wrapped_deg(travel_deg)
        longest_deg = float(np.abs(travel_deg).max())
        on_sky_deg = Direction.of(origin).separation_deg(Direction.of(there))
        duration_s = self.limits.slew_s(longest_deg if self.limits.geometry else on_sky_deg)

        def path(tai_s: Array) -> Array:
            gone_deg = longest_deg * (tai_s[..., None] - start_tai_s) / max(duration_s, 1e-3)
            local = self._axes.local(start_deg + np.clip(travel_deg, -gone_deg, gone_deg))
            return rotate_back(local_from_gcrs(self._site, tai_s), local)

        leg = _Leg(start_tai_s, "slewing", new_side, path)
        self._add(leg)
        return leg, start_tai_s + duration_s

    def _require_unparked(self) -> None:
        if self._leg_at(self._clock.now_tai_s()).state == "parked":
            raise DeviceError("the mount is parked; unpark it first")
