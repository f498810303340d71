"""An Alpaca telescope.

It follows an object by offset rates in right ascension and declination where it can, and otherwise by driving its
two axes with `MoveAxis`. `MountFrame` converts between ICRS and the mount's coordinates.
"""

from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from drivers.alpaca.link import (
    INVALID_VALUE,
    NOT_IMPLEMENTED,
    AlpacaDevice,
    AlpacaErrorResponse,
    AlpacaLink,
    gather_all,
)
from drivers.axes import Axes, Geometry, wrapped_deg
from drivers.errors import DeviceError
from drivers.mount_frame import (
    DEG_PER_HOUR,
    SIDEREAL_ARCSEC_S,
    Coordinates,
    MountFrame,
    MountSettings,
    choose_tracking_method,
    is_same_site,
    pier_side,
    plausible_site,
    require_arrival,
)
from drivers.protocols import MountState, MountStatus, TrackingMethod
from skymodel.arrays import Array
from skymodel.earth.site import Site
from skymodel.sky.directions import Direction, SkyRate
from skymodel.time.utc import format_utc

# ASCOM's enumerations AlignmentModes, EquatorialCoordinateType (where 0, "other", is taken as J2000) and PierSide.
_GEOMETRIES: dict[int | None, Geometry] = {0: "alt-az", 1: "fork", 2: "german"}
_COORDINATES: dict[int | None, Coordinates] = {0: "j2000", 1: "of-date", 2: "j2000", 3: "j2050", 4: "b1950"}
_IS_EAST_OF_PIER: dict[int | None, bool] = {0: True, 1: False}
_AXIS_NUMBERS = (0, 1)  # primary and secondary
_MIN_SITE_ELEVATION_M = -300.0  # the lowest that ASCOM accepts

# A test motion of 3 arcminutes shows which way an axis turns, and is too small to endanger anything.
_NUDGE_DEG_S = 0.1
_NUDGE_S = 0.5
_MIN_NUDGE_FRACTION = 0.1  # an axis that makes less of the commanded motion is taken not to have moved
_MIN_RATE_RANGE_RATIO = 10  # a narrower range of rates is in effect one fixed speed


class _RateRange(NamedTuple):
    """A range of speeds at which an axis can be driven, in either direction."""

    min_deg_s: float
    max_deg_s: float


class AlpacaMount(AlpacaDevice):
    """A `Mount` over Alpaca.

    Args:
        link: The link to a device of type "telescope".
        settings: The configuration, which takes precedence over what the mount reports.
    """

    def __init__(self, link: AlpacaLink, settings: MountSettings) -> None:
        super().__init__(link)
        self._settings = settings
        self.limits = settings.limits
        self._frame = MountFrame(settings.site, "j2000", adds_refraction=False)
        self._tracking_methods: list[TrackingMethod] = []
        self._axis_rate_ranges: list[list[_RateRange]] = []
        # For each pier side, the sign by which each axis's rate must be multiplied, once it has been measured.
        self._axis_signs: dict[int | None, Array] = {}
        self._side: int | None = None
        self._is_moving_axes = False

    async def connect(self) -> None:
        await super().connect()
        link = self._link
        settings = self._settings
        for ability in ("canslewasync", "canpark", "canunpark"):
            if not await link.get(ability, bool):
                raise DeviceError(f"{link.name} says no to {ability}, without which it cannot run unattended")

        does_refraction = await self._does_refraction()
        coordinates = settings.coordinates
        if coordinates is None:
            coordinates = _COORDINATES.get(await link.get_optional("equatorialsystem", int), "of-date")
        self._frame = MountFrame(settings.site, coordinates, adds_refraction=not does_refraction)

        self._axis_rate_ranges = [await self._read_rate_ranges(axis) for axis in _AXIS_NUMBERS]
        has_offsets = await link.get("cansetrightascensionrate", bool) and await link.get("cansetdeclinationrate", bool)
        self._tracking_methods = []
        if has_offsets:
            self._tracking_methods.append("offset-rates")
        if all(self._axis_rate_ranges):
            self._tracking_methods.append("axis-rates")

        geometry = settings.limits.geometry
        if geometry is None:  # a mount that does not say gets a German mount's limits, which are the strictest
            geometry = _GEOMETRIES.get(await link.get_optional("alignmentmode", int), "german")
        self.limits = replace(settings.limits, geometry=geometry)
        self._use_tracking_method(choose_tracking_method(settings.tracking, self._tracking_methods))

    async def status(self) -> MountStatus:
        link = self._link
        is_parked, is_slewing, is_tracking = await gather_all(
            link.get("atpark", bool), link.get("slewing", bool), link.get("tracking", bool)
        )
        side_code = await link.get_optional("sideofpier", int) if self.limits.geometry == "german" else None

        state: MountState = "tracking" if is_tracking else "stopped"
        if is_slewing:  # which is true of a mount under MoveAxis too
            state = "tracking" if self._is_moving_axes else "slewing"
        elif is_parked:
            state = "parked"
        side = pier_side(self.limits.geometry, _IS_EAST_OF_PIER.get(side_code))
        direction, tai_s = await self._position()
        return MountStatus(state, direction, tai_s, side)

    async def own_site(self) -> Site | None:
        return await read_site(self._link)

    async def send_site_and_time(self) -> None:
        link = self._link
        site = self._settings.site
        if not is_same_site(await self.own_site(), site):
            await link.put_optional("sitelatitude", SiteLatitude=site.latitude_deg)
            await link.put_optional("sitelongitude", SiteLongitude=float(wrapped_deg(site.longitude_deg)))
            await link.put_optional("siteelevation", SiteElevation=max(site.height_m, _MIN_SITE_ELEVATION_M))
        await link.put_optional("utcdate", UTCDate=format_utc(self._clock.now_tai_s()))

    async def unpark(self) -> None:
        if await self._link.get("atpark", bool):
            await self._link.put("unpark")
            await self._link.wait_while("atpark")

    async def slew(self, to: Direction) -> None:
        """Slew, and on first coming to a pier side with axis rates, measure which way the axes turn there."""
        await self._go_to(to)
        if self.limits.tracking == "axis-rates" and self._side not in self._axis_signs:
            await self._measure_axis_signs()
            await self._go_to(to)
        await self._clock.sleep(self.limits.settle_s)

    async def follow(self, rate: SkyRate, at: Direction | None = None, over_s: float = 1.0) -> None:
        """Follow a rate. Unless the method is configured, a rejected offset rate makes it change to axis rates."""
        if self.limits.tracking == "wait":
            if rate.speed_arcsec_s:
                raise DeviceError(f"{self._link.name} takes no tracking rates")
            return
        if at is None:
            at, _ = await self._position()
        tai_s = self._clock.now_tai_s() + self.limits.latency_s

        if self.limits.tracking == "offset-rates":
            try:
                await self._set_offset_rates(*self._frame.rates_arcsec_s(rate, at, tai_s, over_s))
                return
            except AlpacaErrorResponse as error:
                # Offset rates have a ceiling that cannot be asked for.
                can_fall_back = self._settings.tracking is None and "axis-rates" in self._tracking_methods
                if error.number not in (INVALID_VALUE, NOT_IMPLEMENTED) or not can_fall_back:
                    raise
            await self._set_offset_rates(0.0, 0.0)
            self._use_tracking_method("axis-rates")

        await self._follow_by_axes(rate, at, tai_s, over_s)

    async def stop(self) -> None:
        if await self._link.get("atpark", bool):
            return
        # Some drivers report an error when there is no slew to abort; the rates must be cleared all the same.
        with suppress(AlpacaErrorResponse):
            await self._link.put("abortslew")
        await self._clear_rates(may_be_moving=True)
        await self._link.put_optional("tracking", Tracking=False)

    async def park(self) -> None:
        async def is_parked() -> bool:
            return await self._link.get("atpark", bool) and not await self._link.get("slewing", bool)

        if not await is_parked():
            await self._clear_rates(may_be_moving=self._is_moving_axes)
            await self._link.put("park")
            await self._link.wait_until(is_parked)

    @property
    def _axes(self) -> Axes:
        return Axes(self._settings.site.latitude_deg, self.limits.geometry)

    async def _does_refraction(self) -> bool:
        if self._settings.does_refraction is not None:
            return self._settings.does_refraction
        try:
            return await self._link.get("doesrefraction", bool)
        except AlpacaErrorResponse:
            return False  # a driver that does not know raises an error of its own choosing

    def _use_tracking_method(self, method: TrackingMethod) -> None:
        """Record the method in `limits`, with the top rate that it allows."""
        max_rate_deg_s = self._settings.limits.max_tracking_rate_deg_s
        if method == "axis-rates":
            for ranges in self._axis_rate_ranges:
                axis_max_deg_s = max(rate_range.max_deg_s for rate_range in ranges)
                max_rate_deg_s = min(max_rate_deg_s, axis_max_deg_s)
        self.limits = replace(self.limits, tracking=method, max_tracking_rate_deg_s=max_rate_deg_s)

    async def _read_rate_ranges(self, axis: int) -> list[_RateRange]:
        """Return an axis's ranges of speed, or none if it has only a few fixed speeds, which cannot follow anything."""
        if not await self._link.get_optional("canmoveaxis", bool, Axis=axis):
            return []
        try:
            listed = await self._link.get("axisrates", list, Axis=axis)
            ranges = [_RateRange(float(entry["Minimum"]), float(entry["Maximum"])) for entry in listed]
        except (KeyError, TypeError, ValueError):
            return []
        is_continuous = any(high > _MIN_RATE_RANGE_RATIO * low for low, high in ranges)
        return ranges if is_continuous else []

    async def _position(self) -> tuple[Direction, float]:
        """Return the ICRS direction and its time, which is taken as the middle of the round trip."""
        asked_tai_s = self._clock.now_tai_s()
        ra_h, dec_deg = await gather_all(self._link.get("rightascension", float), self._link.get("declination", float))
        tai_s = (asked_tai_s + self._clock.now_tai_s()) / 2
        return self._frame.direction(DEG_PER_HOUR * ra_h, dec_deg, tai_s), tai_s

    async def _axis_angles_deg(self) -> Array:
        direction, tai_s = await self._position()
        return self._axes.angles_deg(self._frame.local(direction, tai_s))

    async def _go_to(self, to: Direction) -> None:
        """Slew, check the arrival, and note the pier side."""
        link = self._link
        if await link.get("atpark", bool):
            raise DeviceError("the mount is parked; unpark it first")
        # A slew's destination moves on at any offset rate that is in force.
        await self._clear_rates(may_be_moving=self._is_moving_axes)
        await link.put_optional("tracking", Tracking=True)

        ra_deg, dec_deg = self._frame.ra_dec_deg(to, self._clock.now_tai_s())
        ra_h = round(ra_deg / DEG_PER_HOUR, 9) % 24  # rounded first, so that it cannot be written as 24
        await link.put("slewtocoordinatesasync", RightAscension=ra_h, Declination=dec_deg)
        await link.wait_while("slewing")

        status = await self.status()
        require_arrival(status.direction, to)
        self._side = status.side or self._axes.side(self._frame.local(to, status.tai_s))

    async def _clear_rates(self, may_be_moving: bool) -> None:
        """Zero the offset rates, and the axis rates too if the axes `may_be_moving` under MoveAxis."""
        if may_be_moving and "axis-rates" in self._tracking_methods:
            await gather_all(*(self._link.put("moveaxis", Axis=axis, Rate=0) for axis in _AXIS_NUMBERS))
        self._is_moving_axes = False

        if "offset-rates" not in self._tracking_methods:
            return
        if await self._link.get("tracking", bool):
            await self._set_offset_rates(0.0, 0.0)
        else:
            # Some drivers take no rate unless they are tracking, so one is sent only if it must be.
            for member in ("RightAscensionRate", "DeclinationRate"):
                if await self._link.get(member.lower(), float):
                    await self._link.put(member.lower(), **{member: 0})

    async def _set_offset_rates(self, ra_arcsec_s: float, dec_arcsec_s: float) -> None:
        # ASCOM takes the first in seconds of right ascension per sidereal second, so that 1 stands still on the ground.
        await gather_all(
            self._link.put("rightascensionrate", RightAscensionRate=ra_arcsec_s / SIDEREAL_ARCSEC_S),
            self._link.put("declinationrate", DeclinationRate=dec_arcsec_s),
        )

    async def _follow_by_axes(self, rate: SkyRate, at: Direction, tai_s: float, over_s: float) -> None:
        """Drive each axis at the mean rate that takes it from `at` to where the object is `over_s` later."""
        if self._side not in self._axis_signs:
            await self._measure_axis_signs()
        times_tai_s = np.array([tai_s, tai_s + over_s])
        start_local = self._frame.local(at, times_tai_s[0])
        end_local = self._frame.local(Direction.of(at.moved(rate, over_s)), times_tai_s[1])
        [rates_deg_s] = self._axes.rates_deg_s(np.array([start_local, end_local]), times_tai_s)
        await self._move_axes(rates_deg_s * self._axis_signs[self._side])

    async def _move_axes(self, rates_deg_s: Array) -> None:
        if not self._is_moving_axes:
            # With tracking on, an axis that is given zero would go back to following the stars.
            await self._link.put_optional("tracking", Tracking=False)
            self._is_moving_axes = True
        commands = [
            self._link.put("moveaxis", Axis=axis, Rate=_nearest_allowed_deg_s(float(rate_deg_s), ranges))
            for axis, rate_deg_s, ranges in zip(_AXIS_NUMBERS, rates_deg_s, self._axis_rate_ranges, strict=True)
        ]
        await gather_all(*commands)

    async def _measure_axis_signs(self) -> None:
        """Nudge both axes to see which way they turn.

        ASCOM leaves the sign of an axis rate to each driver, and it may change with the side of the pier.
        """
        before_deg = await self._axis_angles_deg()
        await self._move_axes(np.full(2, _NUDGE_DEG_S))
        await self._clock.sleep(_NUDGE_S + self.limits.latency_s)
        await self._move_axes(np.zeros(2))
        await self._clock.sleep(self.limits.settle_s + self.limits.latency_s)
        moved_deg = wrapped_deg(await self._axis_angles_deg() - before_deg)

        nudge_deg_s = min(_NUDGE_DEG_S, self.limits.max_tracking_rate_deg_s)
        if np.abs(moved_deg).min() < _MIN_NUDGE_FRACTION * nudge_deg_s * _NUDGE_S:
            raise DeviceError(f'{self._link.name} takes axis rates but does not move; set mount.tracking = "wait"')
        self._axis_signs[self._side] = np.sign(moved_deg)


def _nearest_allowed_deg_s(rate_deg_s: float, ranges: list[_RateRange]) -> float:
    """Return the rate closest to the wanted one that is either zero or within one of an axis's ranges."""
    wanted_deg_s = abs(rate_deg_s)
    candidates_deg_s = [0.0, *(min(max(wanted_deg_s, low), high) for low, high in ranges)]
    speed_deg_s = min(candidates_deg_s, key=lambda candidate: abs(candidate - wanted_deg_s))
    return float(np.sign(rate_deg_s)) * speed_deg_s


async def read_site(link: AlpacaLink) -> Site | None:
    """Return the site that the telescope on a `link` reports, or None if it has no plausible one."""
    try:
        latitude_deg = await link.get("sitelatitude", float)
        longitude_deg = await link.get("sitelongitude", float)
        height_m = await link.get_optional("siteelevation", float) or 0.0
    except AlpacaErrorResponse:
        return None
    return plausible_site(latitude_deg, longitude_deg, height_m)
