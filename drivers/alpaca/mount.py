"""An Alpaca telescope.

It may follow an object by offset rates in right ascension and declination, by driving its two axes with `MoveAxis`, or
by guide pulses. `MountFrame` converts between ICRS and the mount's coordinates.
"""

from contextlib import suppress
from typing import NamedTuple

import numpy as np

from drivers.alpaca.link import AlpacaDevice, AlpacaErrorResponse, AlpacaLink, gather_all
from drivers.axes import Geometry, wrapped_deg
from drivers.errors import DeviceError
from drivers.following.mount import FollowingMount
from drivers.following.pulses import PulseTrain
from drivers.following.response import RateDrive, RateResponse, on_both_sides
from drivers.mount_frame import (
    DEG_PER_HOUR,
    SIDEREAL_ARCSEC_S,
    Coordinates,
    MountFrame,
    MountSettings,
    is_same_site,
    pier_side,
    plausible_site,
    require_valid_position,
)
from drivers.protocols import MountState, MountStatus
from drivers.ways import TrackingMethod
from skymodel.arrays import Array
from skymodel.earth.site import Site
from skymodel.sky.directions import Direction
from skymodel.time.utc import format_utc

# ASCOM's enumerations AlignmentModes, EquatorialCoordinateType (where 0, "other", is taken as J2000) and PierSide.
_GEOMETRIES: dict[int | None, Geometry] = {0: "alt-az", 1: "fork", 2: "german"}
_COORDINATES: dict[int | None, Coordinates] = {0: "j2000", 1: "of-date", 2: "j2000", 3: "j2050", 4: "b1950"}
_IS_EAST_OF_PIER: dict[int | None, bool] = {0: True, 1: False}
_AXIS_NUMBERS = (0, 1)  # primary and secondary
_MIN_SITE_ELEVATION_M = -300.0  # the lowest that ASCOM accepts
# ASCOM's GuideDirections for a positive and a negative pulse on each axis: east and west, and north and south.
_GUIDE_DIRECTIONS = ((2, 3), (0, 1))
_MIN_RATE_RANGE_RATIO = 10  # a narrower range of rates is in effect one fixed speed


class _RateRange(NamedTuple):
    """A range of speeds at which an axis can be driven, in either direction."""

    min_deg_s: float
    max_deg_s: float


class AlpacaMount(AlpacaDevice, FollowingMount):
    """A `Mount` over Alpaca.

    Args:
        link: The link to a device of type "telescope".
        settings: The configuration, which takes precedence over what the mount reports.
    """

    def __init__(self, link: AlpacaLink, settings: MountSettings) -> None:
        AlpacaDevice.__init__(self, link)
        FollowingMount.__init__(self, link.clock, link.name, settings)
        self._slew_command = "slewtocoordinatesasync"
        self._has_offset_rates = False
        self._axis_rate_ranges: list[list[_RateRange]] = [[], []]
        self._is_moving_axes = False
        self._may_be_stopped = False
        self._pulses = PulseTrain(link.clock, self._pulse)

    async def connect(self) -> None:
        await super().connect()
        link = self._link
        settings = self._settings
        can_slew_async = await link.get("canslewasync", bool)
        self._slew_command = "slewtocoordinatesasync" if can_slew_async else "slewtocoordinates"
        for ability in ("canslewasync" if can_slew_async else "canslew", "canpark", "canunpark"):
            if not await link.get(ability, bool):
                raise DeviceError(f"{link.name} says no to {ability}, without which it cannot run unattended")

        does_refraction = await self._does_refraction()
        coordinates = settings.coordinates
        if coordinates is None:
            coordinates = _COORDINATES.get(await link.get_optional("equatorialsystem", int), "of-date")
        self._frame = MountFrame(settings.site, coordinates, adds_refraction=not does_refraction)

        geometry = settings.limits.geometry
        if geometry is None:  # a mount that does not say gets a German mount's limits, which are the strictest
            geometry = _GEOMETRIES.get(await link.get_optional("alignmentmode", int), "german")
        can_stand_still = await link.get_optional("cansettracking", bool) is not False
        self._offer(settings.completed(geometry=geometry), await self._read_drives(), (), can_stand_still)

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
            await self._link.move("unpark")
            await self._link.wait_while("atpark")

    async def slew(self, to: Direction) -> None:
        link = self._link
        if await link.get("atpark", bool):
            raise DeviceError("the mount is parked; unpark it first")
        # A slew's destination moves on at any offset rate that is in force.
        await self._clear_rates(may_be_moving=self._is_moving_axes)
        await self._pulses.finish()
        await link.put_optional("tracking", Tracking=True)
        self._may_be_stopped = False

        ra_deg, dec_deg = self._frame.ra_dec_deg(to, self._clock.now_tai_s())
        ra_h = round(ra_deg / DEG_PER_HOUR, 9) % 24  # rounded first, so that it cannot be written as 24
        await link.move(self._slew_command, RightAscension=ra_h, Declination=dec_deg)
        await link.wait_while("slewing")
        await self._note_arrival(to)
        await self._clock.sleep(self.limits.settle_s)

    async def stop(self) -> None:
        if await self._link.get("atpark", bool):
            return
        # Some drivers report an error when there is no slew to abort; the rates must be cleared all the same.
        with suppress(AlpacaErrorResponse):
            await self._link.put("abortslew")
        self._pulses.reset()
        self._may_be_stopped = True
        await self._clear_rates(may_be_moving=True)
        await self._link.put("tracking", Tracking=False)

    async def park(self) -> None:
        async def is_parked() -> bool:
            return await self._link.get("atpark", bool) and not await self._link.get("slewing", bool)

        if not await is_parked():
            with suppress(AlpacaErrorResponse):  # a mount that refuses this may still park
                await self._clear_rates(may_be_moving=self._is_moving_axes)
            await self._link.move("park")
            await self._link.wait_until(is_parked)

    async def _does_refraction(self) -> bool:
        if self._settings.does_refraction is not None:
            return self._settings.does_refraction
        try:
            return await self._link.get("doesrefraction", bool)
        except AlpacaErrorResponse:
            return False  # a driver that does not know raises an error of its own choosing

    async def _read_drives(self) -> dict[TrackingMethod, RateDrive]:
        """Return the kinds of rate that it advertises. ASCOM fixes the signs of offset rates, but not of the others."""
        link = self._link
        drives: dict[TrackingMethod, RateDrive] = {}
        abilities = [await link.get(member, bool) for member in ("cansetrightascensionrate", "cansetdeclinationrate")]
        self._has_offset_rates = all(abilities)
        if self._has_offset_rates:
            drives["offset-rates"] = RateDrive(RateResponse(on_both_sides(1.0, 1.0)), self._send_offset_rates)

        self._axis_rate_ranges = [await self._read_rate_ranges(axis) for axis in _AXIS_NUMBERS]
        if all(self._axis_rate_ranges):
            min_deg_s = max(min(own.min_deg_s for own in ranges) for ranges in self._axis_rate_ranges)
            max_deg_s = min(max(own.max_deg_s for own in ranges) for ranges in self._axis_rate_ranges)
            prior = RateResponse(min_arcsec_s=3600 * min_deg_s, max_arcsec_s=3600 * max_deg_s)
            drives["axis-rates"] = RateDrive(prior, self._send_axis_rates)

        if await link.get_optional("canpulseguide", bool):
            drives["pulses"] = self._pulses.drive
        return drives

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
        require_valid_position(self._link.name, ra_h, dec_deg)
        return self._frame.direction(DEG_PER_HOUR * ra_h, dec_deg, tai_s), tai_s

    async def _clear_rates(self, may_be_moving: bool) -> None:
        """Zero the offset rates, and the axis rates too if the axes `may_be_moving` under MoveAxis."""
        if may_be_moving and all(self._axis_rate_ranges):
            await gather_all(*(self._link.put("moveaxis", Axis=axis, Rate=0) for axis in _AXIS_NUMBERS))
        self._is_moving_axes = False

        if not self._has_offset_rates:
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

    async def _send_offset_rates(self, commands_arcsec_s: Array, response: RateResponse, over_s: float) -> None:
        if self._may_be_stopped:
            await self._clear_rates(may_be_moving=self._is_moving_axes)
            await self._link.put_optional("tracking", Tracking=True)
            self._may_be_stopped = False
        await self._set_offset_rates(*commands_arcsec_s.tolist())

    async def _send_axis_rates(self, commands_arcsec_s: Array, response: RateResponse, over_s: float) -> None:
        if not self._is_moving_axes:
            # With tracking on, an axis that is given zero would go back to following the stars.
            await self._link.put_optional("tracking", Tracking=False)
            self._is_moving_axes = True
            self._may_be_stopped = True
        commands = [
            self._link.put("moveaxis", Axis=axis, Rate=_nearest_allowed_deg_s(float(rate_arcsec_s) / 3600, ranges))
            for axis, rate_arcsec_s, ranges in zip(
                _AXIS_NUMBERS, commands_arcsec_s, self._axis_rate_ranges, strict=True
            )
        ]
        await gather_all(*commands)

    async def _pulse(self, axis: int, length_s: float) -> None:
        positive, negative = _GUIDE_DIRECTIONS[axis]
        direction = positive if length_s > 0 else negative
        await self._link.move("pulseguide", Direction=direction, Duration=round(1000 * abs(length_s)))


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
