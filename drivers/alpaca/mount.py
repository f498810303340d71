"""An Alpaca telescope."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from drivers.alpaca.link import INVALID_VALUE, NOT_IMPLEMENTED, AlpacaDevice, AlpacaLink, AlpacaRefusal, together
from drivers.axes import Axes, Geometry, wrapped_deg
from drivers.errors import DeviceError
from drivers.mount_frame import (
    SIDEREAL_ARCSEC_S,
    Coordinates,
    MountFrame,
    MountSettings,
    best_means,
    is_same_site,
    reported_site,
    require_arrival,
    side_of,
)
from drivers.protocols import MountState, MountStatus, TrackingMeans
from skymodel.arrays import Array
from skymodel.earth.site import Site
from skymodel.sky.directions import Direction, SkyRate
from skymodel.time.utc import format_utc

_GEOMETRIES: dict[int | None, Geometry] = {0: "alt-az", 1: "fork", 2: "german"}
_COORDINATES: dict[int | None, Coordinates] = {0: "j2000", 1: "of-date", 2: "j2000", 3: "j2050", 4: "b1950"}
_PIER_EAST = {0: True, 1: False}
_NUDGE_DEG_S = 0.1
_NUDGE_S = 0.5


class AlpacaMount(AlpacaDevice):
    def __init__(self, link: AlpacaLink, settings: MountSettings) -> None:
        super().__init__(link)
        self._settings = settings
        self.limits = settings.limits
        self._frame = MountFrame(settings.site, "j2000", False)
        self._offered: list[TrackingMeans] = []
        self._axis_ranges_deg_s: list[list[tuple[float, float]]] = []
        self._senses: dict[int | None, Array] = {}
        self._side: int | None = None
        self._is_moving_axes = False

    async def connect(self) -> None:
        await super().connect()
        link = self._link
        settings = self._settings
        for ability in ("canslewasync", "canpark", "canunpark"):
            if not await link.get(ability, bool):
                raise DeviceError(f"{link.name} says no to {ability}, without which it cannot run unattended")
        refracts = settings.does_refraction
        try:
            refracts = await link.get("doesrefraction", bool) if refracts is None else refracts
        except AlpacaRefusal:
            refracts = False  # a driver that does not know raises an error of its own choosing
        coordinates = settings.coordinates or _COORDINATES.get(await link.optional("equatorialsystem", int), "of-date")
        self._frame = MountFrame(settings.site, coordinates, not refracts)
        self._axis_ranges_deg_s = [await self._ranges_deg_s(axis) for axis in (0, 1)]
        has_offsets = await link.get("cansetrightascensionrate", bool) and await link.get("cansetdeclinationrate", bool)
        abilities: dict[TrackingMeans, bool] = {"offset-rates": has_offsets, "axis-rates": all(self._axis_ranges_deg_s)}
        self._offered = [means for means, is_offered in abilities.items() if is_offered]
        geometry = settings.limits.geometry or _GEOMETRIES.get(await link.optional("alignmentmode", int), "german")
        self.limits = replace(settings.limits, geometry=geometry)
        self._use(best_means(settings.tracking, self._offered))

    async def status(self) -> MountStatus:
        link = self._link
        is_parked, is_slewing, is_tracking = await together(
            *(link.get(member, bool) for member in ("atpark", "slewing", "tracking"))
        )
        pier = await link.optional("sideofpier", int) if self.limits.geometry == "german" else None
        state: MountState = "tracking" if is_tracking else "stopped"
        if is_slewing:  # which is true of a mount under MoveAxis too
            state = "tracking" if self._is_moving_axes else "slewing"
        elif is_parked:
            state = "parked"
        side = side_of(self.limits.geometry, None if pier is None else _PIER_EAST.get(pier))
        return MountStatus(state, *await self._position(), side)

    async def own_site(self) -> Site | None:
        return await site_of(self._link)

    async def send_site_and_time(self) -> None:
        site = self._settings.site
        if not is_same_site(await self.own_site(), site):
            await self._link.offer("sitelatitude", SiteLatitude=site.latitude_deg)
            await self._link.offer("sitelongitude", SiteLongitude=float(wrapped_deg(site.longitude_deg)))
            await self._link.offer("siteelevation", SiteElevation=max(site.height_m, -300.0))
        await self._link.offer("utcdate", UTCDate=format_utc(self._clock.now_tai_s()))

    async def unpark(self) -> None:
        if await self._link.get("atpark", bool):
            await self._link.put("unpark")
            await self._link.while_true("atpark")

    async def slew(self, to: Direction) -> None:
        await self._go_to(to)
        if self.limits.tracking == "axis-rates" and self._side not in self._senses:
            await self._find_senses()
            await self._go_to(to)
        await self._clock.sleep(self.limits.settle_s)

    async def follow(self, rate: SkyRate, at: Direction | None = None, over_s: float = 1.0) -> None:
        if self.limits.tracking == "wait":
            if rate.speed_arcsec_s:
                raise DeviceError(f"{self._link.name} takes no tracking rates")
            return
        at = at or (await self._position())[0]
        tai_s = self._clock.now_tai_s() + self.limits.latency_s
        if self.limits.tracking == "offset-rates":
            try:
                await self._set_offsets(*self._frame.rates_arcsec_s(rate, at, tai_s, over_s))
                return
            except AlpacaRefusal as refusal:
                # Offset rates have a ceiling that cannot be asked for.
                can_change = self._settings.tracking is None and "axis-rates" in self._offered
                if refusal.number not in (INVALID_VALUE, NOT_IMPLEMENTED) or not can_change:
                    raise
            await self._set_offsets(0.0, 0.0)
            self._use("axis-rates")
        if self._side not in self._senses:
            await self._find_senses()
        times_tai_s = np.array([tai_s, tai_s + over_s])
        ends = (at, Direction.of(at.moved(rate, over_s)))
        local = np.array([self._frame.local(end, end_tai_s) for end, end_tai_s in zip(ends, times_tai_s, strict=True)])
        await self._move_axes(self._axes.rates_deg_s(local, times_tai_s)[0] * self._senses[self._side])

    async def stop(self) -> None:
        if await self._link.get("atpark", bool):
            return
        with suppress(AlpacaRefusal):  # as some do when there is no slew; the rates must be dropped all the same
            await self._link.put("abortslew")
        await self._drop_rates(may_be_moving=True)
        await self._link.offer("tracking", Tracking=False)

    async def park(self) -> None:
        async def is_parked() -> bool:
            return await self._link.get("atpark", bool) and not await self._link.get("slewing", bool)

        if not await is_parked():
            await self._drop_rates(may_be_moving=self._is_moving_axes)
            await self._link.put("park")
            await self._link.until(is_parked)

    @property
    def _axes(self) -> Axes:
        return Axes(self._settings.site.latitude_deg, self.limits.geometry)

    def _use(self, means: TrackingMeans) -> None:
        fastest_deg_s = self._settings.limits.max_tracking_rate_deg_s
        if means == "axis-rates":
            fastest_deg_s = min(fastest_deg_s, *(max(high for _, high in own) for own in self._axis_ranges_deg_s))
        self.limits = replace(self.limits, tracking=means, max_tracking_rate_deg_s=fastest_deg_s)

    async def _ranges_deg_s(self, axis: int) -> list[tuple[float, float]]:
        """Empty for an axis that has only a few fixed speeds, which cannot follow anything."""
        if not await self._link.optional("canmoveaxis", bool, Axis=axis):
            return []
        try:
            listed = await self._link.get("axisrates", list, Axis=axis)
            ranges = [(float(entry["Minimum"]), float(entry["Maximum"])) for entry in listed]
        except (KeyError, TypeError, ValueError):
            return []
        return ranges if any(high > 10 * low for low, high in ranges) else []

    async def _position(self) -> tuple[Direction, float]:
        asked_tai_s = self._clock.now_tai_s()
        ra_h, dec_deg = await together(self._link.get("rightascension", float), self._link.get("declination", float))
        tai_s = (asked_tai_s + self._clock.now_tai_s()) / 2
        return self._frame.direction(15 * ra_h, dec_deg, tai_s), tai_s

    async def _go_to(self, to: Direction) -> None:
        link = self._link
        if await link.get("atpark", bool):
            raise DeviceError("the mount is parked; unpark it first")
        # A slew's destination moves on at any offset rate that is in force.
        await self._drop_rates(may_be_moving=self._is_moving_axes)
        await link.offer("tracking", Tracking=True)
        ra_deg, dec_deg = self._frame.ra_dec_deg(to, self._clock.now_tai_s())
        await link.put("slewtocoordinatesasync", RightAscension=round(ra_deg / 15, 9) % 24, Declination=dec_deg)
        await link.while_true("slewing")
        status = await self.status()
        require_arrival(status.direction, to)
        self._side = status.side or self._axes.side(self._frame.local(to, status.tai_s))

    async def _drop_rates(self, may_be_moving: bool) -> None:
        if may_be_moving and "axis-rates" in self._offered:
            await together(*(self._link.put("moveaxis", Axis=axis, Rate=0) for axis in (0, 1)))
        self._is_moving_axes = False
        if "offset-rates" in self._offered and await self._link.get("tracking", bool):
            await self._set_offsets(0.0, 0.0)
        elif "offset-rates" in self._offered:
            # Some drivers take no rate unless they are tracking, so one is sent only if it must be.
            for member in ("RightAscensionRate", "DeclinationRate"):
                if await self._link.get(member.lower(), float):
                    await self._link.put(member.lower(), **{member: 0})

    async def _set_offsets(self, ra_arcsec_s: float, dec_arcsec_s: float) -> None:
        """The first is in seconds of right ascension per sidereal second, so that 1 stands still on the ground."""
        await together(
            self._link.put("rightascensionrate", RightAscensionRate=ra_arcsec_s / SIDEREAL_ARCSEC_S),
            self._link.put("declinationrate", DeclinationRate=dec_arcsec_s),
        )

    async def _move_axes(self, rates_deg_s: Array) -> None:
        if not self._is_moving_axes:
            # With tracking on, an axis that is given zero would go back to following the stars.
            await self._link.offer("tracking", Tracking=False)
            self._is_moving_axes = True
        await together(
            *(
                self._link.put("moveaxis", Axis=axis, Rate=_nearest_allowed(float(rate_deg_s), ranges))
                for axis, (rate_deg_s, ranges) in enumerate(zip(rates_deg_s, self._axis_ranges_deg_s, strict=True))
            )
        )

    async def _find_senses(self) -> None:
        """ASCOM leaves the sign of an axis rate to each driver, and it may change with the side of the pier."""
        before = self._axes.angles_deg(self._frame.local(*await self._position()))
        await self._move_axes(np.full(2, _NUDGE_DEG_S))
        await self._clock.sleep(_NUDGE_S + self.limits.latency_s)
        await self._move_axes(np.zeros(2))
        await self._clock.sleep(self.limits.settle_s + self.limits.latency_s)
        moved_deg = wrapped_deg(self._axes.angles_deg(self._frame.local(*await self._position())) - before)
        if np.abs(moved_deg).min() < 0.1 * min(_NUDGE_DEG_S, self.limits.max_tracking_rate_deg_s) * _NUDGE_S:
            raise DeviceError(f'{self._link.name} takes axis rates but does not move; set mount.tracking = "wait"')
        self._senses[self._side] = np.sign(moved_deg)


def _nearest_allowed(rate_deg_s: float, ranges: list[tuple[float, float]]) -> float:
    speeds_deg_s = [0.0, *(min(max(abs(rate_deg_s), low), high) for low, high in ranges)]
    return float(np.sign(rate_deg_s)) * min(speeds_deg_s, key=lambda speed: abs(speed - abs(rate_deg_s)))


async def site_of(link: AlpacaLink) -> Site | None:
    try:
        latitude_deg, longitude_deg = await link.get("sitelatitude", float), await link.get("sitelongitude", float)
        return reported_site(latitude_deg, longitude_deg, await link.optional("siteelevation", float) or 0.0)
    except AlpacaRefusal:
        return None
