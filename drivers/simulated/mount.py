"""A simulated mount, with limits, and with pointing errors of which it knows nothing.

Its motion is a list of segments, each an analytic path from its start until that of the next. A command adds segments,
some of them in the future, so nothing has to be stepped and the pointing is known at any recent instant.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.spatial.transform import Rotation

from drivers.axes import UP, Axes, local_from_gcrs, local_vectors, wrapped_deg
from drivers.clock.protocol import Clock
from drivers.errors import DeviceError
from drivers.mount_frame import require_arrival
from drivers.protocols import MountLimits, MountState, MountStatus
from drivers.simulated.device import SimulatedDevice
from skymodel.arrays import Array, rotate, rotate_back, unit
from skymodel.earth.site import Site
from skymodel.sky.directions import Direction, SkyRate

_DEFAULT_PARK_DEG = (0.0, 10.0)  # azimuth and elevation: low in the north
# A fast mount, which can follow objects in low orbit.
DEFAULT_LIMITS = MountLimits(
    slew_rate_deg_s=20.0,
    acceleration_deg_s2=10.0,
    settle_s=1.0,
    max_tracking_rate_deg_s=3.0,
    min_elevation_deg=5.0,
    park_deg=_DEFAULT_PARK_DEG,
)

_HISTORY_S = 900.0  # how long past segments are kept, which must cover the longest exposure
_FLEXURE_FRACTION = 0.15  # the tube's sag at the horizon as a part of the pointing error, which no rotation can absorb
_MIN_SLEW_S = 1e-3  # avoids dividing by zero in a slew of no length

_LIMIT_SWITCH_MARGIN_DEG = 2.0  # how far the switches lie beyond the limits that the observatory is told
# The times at which a track is tested against the switches: close together for fast rates, and out to a day for slow.
_LIMIT_SEARCH_OFFSETS_S = np.concatenate([[0.0], np.geomspace(0.5, 86400, 120)])
# Most rates are replaced within seconds, long before they could reach a switch, so the search is put off this long.
_LIMIT_SEARCH_DELAY_S = 3


@dataclass(frozen=True)
class _Segment:
    """A stretch of the mount's motion, which lasts until the next one starts.

    Attributes:
        start_tai_s: When it starts.
        state: What the mount reports meanwhile.
        side: The pier side.
        path: Gives the ICRS unit vectors along which the mount believes it points, (..., 3), for times of shape (...).
    """

    start_tai_s: float
    state: MountState
    side: int
    path: Callable[[Array], Array]


class SimulatedMount(SimulatedDevice):
    """A `Mount` that, like a real one, carries on with its last command whether or not anyone is waiting.

    Args:
        clock: The clock in whose time it moves.
        site: Where it stands.
        rng: Draws its misalignment.
        pointing_error_arcmin: The root-mean-square pointing error that the misalignment is drawn to give.
        limits: Its true speeds, limits and geometry.

    Attributes:
        misalignment_local: The rotation from where it believes it points to where it does, in local axes, (3, 3).
    """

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

        self._park_local = local_vectors(*(limits.park_deg or _DEFAULT_PARK_DEG))
        park_side = self._axes.side(self._park_local)
        self._segments = [self._stationary(-np.inf, "parked", park_side, self._park_local)]
        self._awaiting_limit_search: _Segment | None = None

        # Two of a rotation's three components move the boresight, hence the square root of two.
        error_rad = np.radians(pointing_error_arcmin / 60)
        self.misalignment_local = Rotation.from_rotvec(rng.normal(size=3) * error_rad / np.sqrt(2)).as_matrix()
        self._flexure_rad = _FLEXURE_FRACTION * error_rad

    async def status(self) -> MountStatus:
        tai_s = self._clock.now_tai_s()
        segment = self._segment_at(tai_s)
        side = segment.side if self.limits.geometry == "german" else None
        return MountStatus(segment.state, Direction.of(segment.path(np.array(tai_s))), tai_s, side)

    async def own_site(self) -> Site | None:
        return self._site

    async def send_site_and_time(self) -> None:
        """Do nothing, since it has the observatory's site and clock already."""

    async def unpark(self) -> None:
        if self._is_parked():
            self._halt()

    async def slew(self, to: Direction) -> None:
        self._require_unparked()
        _, elevation_deg = self._site.azimuth_elevation_deg(to.vector, self._clock.now_tai_s())
        if elevation_deg < self.limits.min_elevation_deg:
            raise DeviceError(f"the mount will not go to {elevation_deg:.1f} degrees, below its horizon limit")
        slew, end_tai_s = self._start_slew(to)
        self._start_tracking(end_tai_s, slew.side, to, SkyRate())
        await self._clock.sleep(end_tai_s - self._clock.now_tai_s())
        require_arrival((await self.status()).direction, to)

    async def follow(self, rate: SkyRate, at: Direction | None = None, over_s: float = 1.0) -> None:
        """Follow the great circle exactly. This mount knows where it will be, so it has no use for `at`."""
        self._require_unparked()
        tai_s = self._clock.now_tai_s() + self._latency_s
        segment = self._segment_at(tai_s)
        origin = Direction.of(segment.path(np.array(tai_s)))

        speed_deg_s = rate.speed_arcsec_s / 3600
        if self.limits.tracking == "wait" and speed_deg_s:
            raise DeviceError("the mount takes no tracking rates")
        if self.limits.geometry:
            # The limit then applies to the faster axis.
            ends_tai_s = tai_s + np.array([0, over_s])
            local = rotate(local_from_gcrs(self._site, ends_tai_s), origin.moved(rate, ends_tai_s - tai_s))
            speed_deg_s = float(np.abs(self._axes.rates_deg_s(local, ends_tai_s)).max())
        if speed_deg_s > self.limits.max_tracking_rate_deg_s:
            raise DeviceError(f"the mount cannot track at {speed_deg_s:.2f} degrees a second")

        self._start_tracking(tai_s, segment.side, origin, rate)

    async def stop(self) -> None:
        if not self._is_parked():
            self._halt()

    async def park(self) -> None:
        tai_s = self._clock.now_tai_s()
        if self._segment_at(tai_s).state != "parked":
            to = Direction.of(rotate_back(local_from_gcrs(self._site, tai_s), self._park_local))
            slew, end_tai_s = self._start_slew(to)
            self._add(self._stationary(end_tai_s, "parked", slew.side, self._park_local))
            await self._clock.sleep(end_tai_s - tai_s)

    def true_boresights(self, tai_s: Array) -> Array:
        """Return where the optics really pointed. This is for the simulated camera and for grading alone.

        Args:
            tai_s: Recent times that lie close together, such as those of one exposure, shape (n,).

        Returns:
            ICRS unit vectors, shape (n, 3), which include the misalignment and the flexure.
        """
        self._apply_limit_switches(float(tai_s.max()))
        changes_tai_s = [segment.start_tai_s for segment in self._segments[1:]]
        indices = np.searchsorted(changes_tai_s, tai_s, side="right")
        believed = np.empty((len(tai_s), 3))
        for index in np.unique(indices):
            believed[indices == index] = self._segments[index].path(tai_s[indices == index])

        to_local = local_from_gcrs(self._site, tai_s[len(tai_s) // 2])
        local = believed @ to_local.T @ self.misalignment_local.T
        # A constant downward offset lowers the elevation in proportion to its cosine, as gravity bends a tube.
        zenith = np.array([0, 0, 1])
        return unit(local - self._flexure_rad * zenith) @ to_local

    def _segment_at(self, tai_s: float) -> _Segment:
        self._apply_limit_switches(tai_s)
        for segment in reversed(self._segments):
            if segment.start_tai_s <= tai_s:
                return segment
        return self._segments[0]

    def _add(self, segment: _Segment) -> None:
        """Add a segment in place of whatever was to follow its start, and forget the distant past."""
        earlier = [old for old in self._segments if old.start_tai_s < segment.start_tai_s]
        # A segment is over when its successor starts.
        expired = sum(successor.start_tai_s < segment.start_tai_s - _HISTORY_S for successor in earlier[1:])
        self._segments = [*earlier[expired:], segment]
        self._awaiting_limit_search = None

    def _stationary(self, tai_s: float, state: MountState, side: int, local: Array) -> _Segment:
        """Make a segment that stands still relative to the ground."""
        return _Segment(tai_s, state, side, lambda times: rotate_back(local_from_gcrs(self._site, times), local))

    def _local_and_side_now(self) -> tuple[Array, int]:
        tai_s = self._clock.now_tai_s()
        segment = self._segment_at(tai_s)
        return local_from_gcrs(self._site, tai_s) @ segment.path(np.array(tai_s)), segment.side

    def _halt(self) -> None:
        local, side = self._local_and_side_now()
        self._add(self._stationary(self._clock.now_tai_s(), "stopped", side, local))

    def _start_tracking(self, tai_s: float, side: int, origin: Direction, rate: SkyRate) -> None:
        segment = _Segment(tai_s, "tracking", side, lambda times: origin.moved(rate, times - tai_s))
        self._add(segment)
        self._awaiting_limit_search = segment

    def _apply_limit_switches(self, tai_s: float) -> None:
        """Search the latest track for a limit switch, if by `tai_s` it has run for long enough to need that."""
        segment = self._awaiting_limit_search
        if segment and tai_s > segment.start_tai_s + _LIMIT_SEARCH_DELAY_S:
            self._awaiting_limit_search = None
            self._stop_at_limit_switch(segment)

    def _stop_at_limit_switch(self, segment: _Segment) -> None:
        """End a track where it first reaches a switch. The mount stops silently, and still reports that it tracks."""
        tai_s = segment.start_tai_s + _LIMIT_SEARCH_OFFSETS_S
        local = rotate(local_from_gcrs(self._site, tai_s), segment.path(tai_s))
        beyond_limit_deg = self.limits.min_elevation_deg - np.degrees(np.arcsin(local[:, UP]))
        if self.limits.geometry == "german":
            beyond_meridian_deg = self._axes.past_meridian_deg(local, segment.side) - self.limits.past_meridian_deg
            beyond_limit_deg = np.maximum(beyond_limit_deg, beyond_meridian_deg)

        crossings = np.flatnonzero(beyond_limit_deg[1:] > _LIMIT_SWITCH_MARGIN_DEG)
        if len(crossings):
            bracket = slice(crossings[0], crossings[0] + 2)
            stop_tai_s = float(np.interp(_LIMIT_SWITCH_MARGIN_DEG, beyond_limit_deg[bracket], tai_s[bracket]))
            stop_local = local_from_gcrs(self._site, stop_tai_s) @ segment.path(np.array(stop_tai_s))
            self._segments.append(self._stationary(stop_tai_s, "tracking", segment.side, stop_local))

    def _start_slew(self, to: Direction) -> tuple[_Segment, float]:
        """Add a slew, and return it with the time of its end.

        Both axes set off at one speed and the nearer arrives first, so the path is a dogleg and not a great circle.
        """
        start_tai_s = self._clock.now_tai_s()
        start_local, start_side = self._local_and_side_now()
        end_local = local_from_gcrs(self._site, start_tai_s) @ to.vector
        end_side = self._axes.side(end_local)

        start_deg = self._axes.angles_deg(start_local, start_side)
        travel_deg = self._axes.angles_deg(end_local, end_side) - start_deg
        if self.limits.geometry != "german":  # the others may take the short way round
            travel_deg = wrapped_deg(travel_deg)
        longest_deg = float(np.abs(travel_deg).max())
        on_sky_deg = Direction.of(start_local).separation_deg(Direction.of(end_local))
        duration_s = self.limits.slew_s(longest_deg if self.limits.geometry else on_sky_deg)

        def path(tai_s: Array) -> Array:
            covered_deg = longest_deg * (tai_s[..., None] - start_tai_s) / max(duration_s, _MIN_SLEW_S)
            local = self._axes.local(start_deg + np.clip(travel_deg, -covered_deg, covered_deg))
            return rotate_back(local_from_gcrs(self._site, tai_s), local)

        segment = _Segment(start_tai_s, "slewing", end_side, path)
        self._add(segment)
        return segment, start_tai_s + duration_s

    def _is_parked(self) -> bool:
        return self._segment_at(self._clock.now_tai_s()).state == "parked"

    def _require_unparked(self) -> None:
        if self._is_parked():
            raise DeviceError("the mount is parked; unpark it first")
