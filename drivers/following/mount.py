"""The base class of the drivers for real mounts, which follows an object by whatever has been seen to work."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from typing import get_args

import numpy as np

from drivers.axes import Axes
from drivers.clock.protocol import Clock
from drivers.errors import DeviceError, DeviceUnreachable, NotFollowing
from drivers.following.calibration import AXIS_NAMES, Calibration
from drivers.following.knowledge import MountKnowledge
from drivers.following.response import RateDrive, RateResponse
from drivers.mount_frame import MountFrame, MountSettings, require_arrival
from drivers.protocols import MountLimits, MountStatus
from drivers.ways import STANDING_STILL, TrackingMethod, Way
from skymodel.arrays import Array
from skymodel.elements.element_set import ElementSet
from skymodel.elements.writing import write_tle
from skymodel.sky.directions import Direction, SkyRate
from skymodel.time.interval import Interval

RATE_METHODS: tuple[TrackingMethod, ...] = ("offset-rates", "axis-rates")
_PREFERENCE = get_args(TrackingMethod)
# A command takes some time even where the reports cannot show it.
_MIN_LATENCY_S = 0.03
# Mounts read only five plain digits, and have no use for the number.
_UPLOADED_NORAD_ID = 99999


class FollowingMount(ABC):
    """A `Mount` that learns its own rate commands, and may be able to follow an upload by itself.

    A subclass calls `_offer` when it has connected, and `_note_arrival` at the end of each slew.

    Args:
        clock: The clock that times its motions.
        name: How error messages refer to it.
        settings: The configuration, which takes precedence over what the mount reports.

    Attributes:
        knowledge: What has been learned of it. The observatory stores that, and loads it before connecting.
        keeps_own_site: Whether its control program has a site of its own, which `send_site_and_time` only checks.
    """

    keeps_own_site = False

    def __init__(self, clock: Clock, name: str, settings: MountSettings) -> None:
        self._clock = clock
        self._name = name
        self._settings = settings
        self._frame = MountFrame(settings.site, "j2000", adds_refraction=False)
        self.knowledge = MountKnowledge()
        self.limits = settings.limits
        self._reported_limits = settings.limits
        self._uploads: tuple[Way, ...] = ()
        self._can_stand_still = True
        self._method: TrackingMethod | None = None
        self._side = 1

    @abstractmethod
    async def status(self) -> MountStatus:
        """Ask the mount what it is doing and where it points."""

    async def use(self, method: TrackingMethod) -> bool:
        """Make `follow` go by this `method`. If its gains on this pier side are unknown, measure them.

        Returns:
            Whether it has moved the mount to do so, which must then slew again.

        Raises:
            NotFollowing: The method turns out not to work.
        """
        self._method = method
        self._side = (await self.status()).side or self._side
        if method not in self.knowledge.drives or self._side in self.knowledge.response(method).gains:
            return False
        await self.calibrate(method, False)
        return True

    async def calibrate(self, method: TrackingMethod, with_limits: bool) -> None:
        """Measure how the mount answers the commands of one of `knowledge.drives`, where it last slewed to.

        The mount is left moving, and must slew again or stop.

        Args:
            method: The kind of command.
            with_limits: Whether to measure the least and the greatest rate too, which moves it by several degrees.

        Raises:
            NotFollowing: The method does not work. It is then no longer among the mount's ways.
        """
        drive = self.knowledge.drives[method]
        known = self.knowledge.response(method)
        ceiling_arcsec_s = self._ceiling_arcsec_s(method)
        calibration = Calibration(
            self._clock,
            replace(drive, prior=replace(drive.prior, max_arcsec_s=ceiling_arcsec_s)),
            lambda: self._read_angles(method),
            self._side,
            AXIS_NAMES[method],
            3600 * self.limits.acceleration_deg_s2,
        )
        known = replace(known, max_arcsec_s=min(known.max_arcsec_s, ceiling_arcsec_s))
        try:
            if method == "pulses":
                known = await calibration.measure_pulses(known)
            else:
                known = await calibration.measure_gains(known)
                if with_limits:
                    known = await calibration.measure_limits(known, ceiling_arcsec_s)
        except NotFollowing as error:
            self._learn(method, replace(known, fault=str(error)))
            raise
        self._learn(method, known)

    async def follow(self, rate: SkyRate, at: Direction | None = None, over_s: float = 1.0) -> None:
        """Follow a rate by the method in `use`, or if none has been chosen, by the best kind of rate that it takes."""
        if self._method in self.knowledge.drives:
            await self._follow_by(self._method, rate, at, over_s)
            return

        methods = [way.method for way in self.limits.usable_ways if way.method in RATE_METHODS]
        if not methods and rate.speed_arcsec_s:
            raise NotFollowing(f"{self._name} takes no tracking rates")
        for method in methods:
            try:
                await self._follow_by(method, rate, at, over_s)
                return
            except DeviceError as error:
                if isinstance(error, DeviceUnreachable) or method == methods[-1]:
                    raise
                await self._follow_by(method, SkyRate(), at, over_s)
                self._learn(method, replace(self.knowledge.response(method), fault=str(error)))

    async def upload_path(self, tai_s: Array, directions: Sequence[Direction]) -> None:
        """Give a mount that has the way "path" its `directions` at the times `tai_s`, shape (n,). It does not move."""
        raise NotFollowing(f"{self._name} cannot follow a path")

    async def upload_elements(self, elements: ElementSet, span: Interval) -> None:
        """Give a mount that has the way "elements" the `elements` to follow during `span`. It does not move."""
        raise NotFollowing(f"{self._name} cannot follow an element set")

    async def follow_upload(self) -> None:
        """Start following the last upload. The mount may first have to catch up with it."""
        raise NotFollowing(f"{self._name} follows no upload")

    async def offset(self, offset_arcsec: Array, rate_arcsec_s: Array) -> None:
        """Move a mount whose way `takes_offsets` aside from the upload that it follows.

        Args:
            offset_arcsec: The whole offset now, in ICRS right ascension (with no factor of cos(dec)) and declination.
            rate_arcsec_s: How it is to change from now on. Both have shape (2,).
        """
        raise NotFollowing(f"{self._name} takes no offsets")

    def _offer(
        self,
        limits: MountLimits,
        drives: dict[TrackingMethod, RateDrive],
        uploads: Sequence[Way] = (),
        can_stand_still: bool = True,
    ) -> None:
        """Say what the mount has turned out to have.

        Args:
            limits: The configured limits, completed by what it reports.
            drives: The kinds of rate command that it may take.
            uploads: The ways in which it follows by itself.
            can_stand_still: Whether its tracking can be switched off.

        Raises:
            DeviceError: It does not have the configured method.
        """
        offered = [method for method in _PREFERENCE if method in (*drives, *(way.method for way in uploads))]
        wanted = self._settings.tracking
        if wanted not in (None, "still", "wait", *offered):
            choices = " or ".join(f'"{method}"' for method in (*offered, "wait"))
            raise DeviceError(f'the mount cannot track by "{wanted}"; set mount.tracking to {choices}, or leave it out')
        self._reported_limits = limits
        self._can_stand_still = can_stand_still
        self.knowledge.drives = {method: drive for method, drive in drives.items() if wanted in (None, method)}
        self._uploads = tuple(way for way in uploads if wanted in (None, way.method))
        self._update_limits()

    async def _note_arrival(self, wanted: Direction) -> None:
        """Check that a slew has ended where it was `wanted`, and note the pier side."""
        status = await self.status()
        require_arrival(status.direction, wanted)
        self._side = status.side or self._axes.side(self._frame.local(wanted, status.tai_s))

    @property
    def _axes(self) -> Axes:
        return Axes(self._settings.site.latitude_deg, self.limits.geometry)

    def _ceiling_arcsec_s(self, method: TrackingMethod) -> float:
        """Return the rate that the configuration and the driver allow, whatever the mount can do."""
        allowed_arcsec_s = 3600 * self._reported_limits.max_tracking_rate_deg_s
        return min(allowed_arcsec_s, self.knowledge.drives[method].prior.max_arcsec_s)

    def _learn(self, method: TrackingMethod, response: RateResponse) -> None:
        self.knowledge.measured[method] = response
        self._update_limits()

    def _update_limits(self) -> None:
        """Work out the ways, and from the best of them the limits that the planner goes by."""
        limits = self._reported_limits
        responses = {method: self.knowledge.response(method) for method in self.knowledge.drives}
        working = {method: response for method, response in responses.items() if response.fault is None}
        ways = list(self._uploads)
        for method, response in working.items():
            max_arcsec_s = min(response.max_arcsec_s, 3600 * limits.max_tracking_rate_deg_s)
            ways.append(Way(method, max_arcsec_s / 3600, response.min_arcsec_s / 3600))
        if self._can_stand_still and self._settings.tracking not in ("wait", "pulses"):
            ways.append(STANDING_STILL)
        ways.sort(key=lambda way: _PREFERENCE.index(way.method))

        limits = replace(limits, ways=tuple(ways), tracking=ways[0].method if ways else "wait")
        if limits.tracking in RATE_METHODS:
            limits = replace(limits, max_tracking_rate_deg_s=ways[0].max_rate_deg_s)
        latencies_s = [response.latency_s for response in working.values() if response.latency_s is not None]
        if latencies_s and "latency_s" not in self._settings.given:
            limits = replace(limits, latency_s=max(latencies_s[0], _MIN_LATENCY_S))
        self.limits = limits

    async def _follow_by(self, method: TrackingMethod, rate: SkyRate, at: Direction | None, over_s: float) -> None:
        if self._side not in self.knowledge.response(method).gains:
            await self.calibrate(method, False)
        at = at or (await self.status()).direction
        tai_s = self._clock.now_tai_s() + self.limits.latency_s
        if method == "axis-rates":
            # Each axis goes at the mean rate that takes it to where the object is `over_s` later.
            ends_tai_s = np.array([tai_s, tai_s + over_s])
            start_local = self._frame.local(at, tai_s)
            end_local = self._frame.local(Direction.of(at.moved(rate, over_s)), tai_s + over_s)
            [wanted_arcsec_s] = 3600 * self._axes.rates_deg_s(np.array([start_local, end_local]), ends_tai_s)
        else:
            wanted_arcsec_s = np.array(self._frame.rates_arcsec_s(rate, at, tai_s, over_s))
        response = self.knowledge.response(method)
        await self.knowledge.drives[method].send(response.commands(wanted_arcsec_s, self._side), response, over_s)

    async def _read_angles(self, method: TrackingMethod) -> tuple[float, Array]:
        """Return the time of the latest report, and the two angles that a `method` acts on, in arcseconds."""
        status = await self.status()
        if method == "axis-rates":
            return status.tai_s, 3600 * self._axes.angles_deg(self._frame.local(status.direction, status.tai_s))
        return status.tai_s, 3600 * np.array(self._frame.ra_dec_deg(status.direction, status.tai_s))


def tle_for_mount(elements: ElementSet) -> list[str]:
    """Return the three lines of `elements`, with a name and a number that any mount can read."""
    plain = replace(elements, norad_id=min(elements.norad_id, _UPLOADED_NORAD_ID), name=f"OBJECT {elements.norad_id}")
    return write_tle([plain]).splitlines()
