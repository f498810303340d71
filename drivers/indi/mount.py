"""An INDI telescope. Its coordinates are of date, and its rate in right ascension is absolute."""

from dataclasses import replace

import numpy as np

from drivers.axes import Axes, Geometry, azimuth_elevation_deg
from drivers.errors import DeviceError
from drivers.indi.gps import site_of
from drivers.indi.link import IndiDevice, IndiLink
from drivers.mount_frame import (
    SIDEREAL_ARCSEC_S,
    MountFrame,
    MountSettings,
    best_means,
    require_arrival,
    side_of,
)
from drivers.protocols import MountState, MountStatus
from skymodel.earth.site import Site
from skymodel.sky.directions import Direction, SkyRate
from skymodel.time.utc import format_utc

_WHERE = "EQUATORIAL_EOD_COORD"
_PARK = "TELESCOPE_PARK"
_PIER = "TELESCOPE_PIER_SIDE"
_RATE = "TELESCOPE_TRACK_RATE"
_MODE = "TELESCOPE_TRACK_MODE"
_TRACKING = "TELESCOPE_TRACK_STATE"
_RATE_MEMBERS = ("TRACK_RATE_RA", "TRACK_RATE_DE")
_GEOMETRIES: dict[str, Geometry] = {"ALTAZ": "alt-az", "EQ_FORK": "fork", "EQ_GEM": "german"}
_NUDGE_ARCSEC_S = 100.0
_NUDGE_ARCSEC = 20.0
_NUDGE_WAIT_S = 5.0


class IndiMount(IndiDevice):
    def __init__(self, link: IndiLink, settings: MountSettings) -> None:
        super().__init__(link)
        self._settings = settings
        self.limits = settings.limits
        self._frame = MountFrame(settings.site, settings.coordinates or "of-date", not settings.does_refraction)
        self._dec_senses: dict[int | None, float] = {}
        self._side: int | None = None
        self._rates_arcsec_s = np.zeros(2)

    async def connect(self) -> None:
        link = self._link
        limits = self._settings.limits
        if await link.connect():
            await self._clock.sleep(1.5 * self._period_s())  # until its first poll, its position reads zero
        for vector in (_WHERE, _PARK, "TELESCOPE_ABORT_MOTION"):
            link.require(vector)
        takes_rates = link.has(_RATE) and link.has(_MODE, "TRACK_CUSTOM")
        fastest_deg_s = limits.max_tracking_rate_deg_s
        if takes_rates:
            self._rates_arcsec_s = np.array([link.number(_RATE, member) for member in _RATE_MEMBERS])
            fastest_deg_s = min(fastest_deg_s, *(link.bounds(_RATE, member)[1] / 3600 for member in _RATE_MEMBERS))
        self.limits = replace(
            limits,
            geometry=limits.geometry or self._geometry(),
            tracking=best_means(self._settings.tracking, ["offset-rates"] if takes_rates else []),
            max_tracking_rate_deg_s=fastest_deg_s,
            park_deg=limits.park_deg or self._park_deg(),
        )

    async def status(self) -> MountStatus:
        link = self._link
        await link.ping()
        is_tracking = link.is_on(_TRACKING, "TRACK_ON") if link.has(_TRACKING) else link.state(_WHERE) == "Ok"
        state: MountState = "tracking" if is_tracking else "stopped"
        if self._is_parked():
            state = "parked"
        elif "Busy" in (link.state(_WHERE), link.state(_PARK)):
            state = "slewing"
        # The driver speaks only when the position changes: silence means that it was still true at the last poll.
        tai_s = max(link.updated_tai_s[_WHERE], self._clock.now_tai_s() - 1.5 * self._period_s())
        direction = self._frame.direction(15 * link.number(_WHERE, "RA"), link.number(_WHERE, "DEC"), tai_s)
        is_east = link.is_on(_PIER, "PIER_EAST") or (False if link.is_on(_PIER, "PIER_WEST") else None)
        return MountStatus(state, direction, tai_s, side_of(self.limits.geometry, is_east))

    async def own_site(self) -> Site | None:
        return site_of(self._link)

    async def send_site_and_time(self) -> None:
        link = self._link
        site = self._settings.site
        # Even if it shows the right one: a driver that was restarted may show a saved site without using it.
        if link.has("GEOGRAPHIC_COORD"):
            place = {"LAT": site.latitude_deg, "LONG": site.longitude_deg % 360, "ELEV": site.height_m}
            await link.send("GEOGRAPHIC_COORD", place)
            await self._clock.sleep(1.5 * self._period_s())  # until it has worked out its position anew
        if link.has("TIME_UTC"):
            offset_h = link.members("TIME_UTC").get("OFFSET") or "0"
            await link.send("TIME_UTC", {"UTC": format_utc(self._clock.now_tai_s(), 0)[:-1], "OFFSET": offset_h})

    async def unpark(self) -> None:
        await self._link.ping()
        if self._is_parked():
            await self._link.switch(_PARK, "UNPARK")
            await self._link.finished(_PARK)

    async def slew(self, to: Direction) -> None:
        await self._go_to(to)
        if self.limits.tracking != "wait" and self._side not in self._dec_senses:
            await self._find_dec_sense()
            await self._go_to(to)
        await self._clock.sleep(self.limits.settle_s)

    async def follow(self, rate: SkyRate, at: Direction | None = None, over_s: float = 1.0) -> None:
        if self.limits.tracking == "wait":
            if rate.speed_arcsec_s:
                raise DeviceError(f"{self._link.name} takes no tracking rates")
            return
        if self._side not in self._dec_senses:
            raise DeviceError("the mount must slew before it can follow a rate")
        at = at or (await self.status()).direction
        tai_s = self._clock.now_tai_s() + self.limits.latency_s
        ra_arcsec_s, dec_arcsec_s = self._frame.rates_arcsec_s(rate, at, tai_s, over_s)
        await self._set_rates(SIDEREAL_ARCSEC_S - ra_arcsec_s, dec_arcsec_s * self._dec_senses[self._side])

    async def stop(self) -> None:
        await self._link.ping()
        if not self._is_parked():
            await self._link.switch("TELESCOPE_ABORT_MOTION", "ABORT")
            await self._link.ensure(_TRACKING, "TRACK_OFF")

    async def park(self) -> None:
        link = self._link
        await link.ping()
        # A second command to park would abort the first.
        if not self._is_parked() and not (link.is_on(_PARK, "PARK") and link.state(_PARK) == "Busy"):
            await link.switch(_PARK, "PARK")
        await link.until(self._is_parked, _PARK)

    def _period_s(self) -> float:
        return self._link.number("POLLING_PERIOD", "PERIOD_MS") / 1000 if self._link.has("POLLING_PERIOD") else 1.0

    def _is_parked(self) -> bool:
        return self._link.is_on(_PARK, "PARK") and self._link.state(_PARK) in ("Ok", "Idle")

    def _geometry(self) -> Geometry:
        """A mount that does not say is given a German mount's limits, which are the strictest."""
        for vector in filter(self._link.has, ("TELESCOPE_MOUNT_TYPE", "MOUNT_TYPE")):
            for member, value in self._link.members(vector).items():
                if value == "On" and member.removeprefix("MOUNT_") in _GEOMETRIES:
                    return _GEOMETRIES[member.removeprefix("MOUNT_")]
        return "german"

    def _park_deg(self) -> tuple[float, float] | None:
        """Only an hour angle and a declination can be relied on: drivers differ on where azimuth begins."""
        link = self._link
        vector = "TELESCOPE_PARK_POSITION"
        latitude_deg = self._settings.site.latitude_deg
        if not link.has(vector, "PARK_HA"):
            return None
        toward_pole_deg = link.number(vector, "PARK_DEC") * np.copysign(1, latitude_deg)
        local = Axes(latitude_deg, "fork").local(np.array([15 * link.number(vector, "PARK_HA"), toward_pole_deg]))
        azimuth_deg, elevation_deg = azimuth_elevation_deg(local)
        return float(azimuth_deg), float(elevation_deg)

    async def _go_to(self, to: Direction) -> None:
        link = self._link
        await link.ping()
        if self._is_parked():
            raise DeviceError("the mount is parked; unpark it first")
        if self.limits.tracking != "wait":
            await self._set_rates(SIDEREAL_ARCSEC_S, 0.0)
        await link.ensure(_MODE, "TRACK_SIDEREAL")
        await link.ensure("ON_COORD_SET", "TRACK")  # left on SYNC by another program, it would not move at all
        ra_deg, dec_deg = self._frame.ra_dec_deg(to, self._clock.now_tai_s())
        await link.send(_WHERE, {"RA": ra_deg / 15, "DEC": dec_deg})
        await link.finished(_WHERE)
        await link.ping()
        await link.ensure(_TRACKING, "TRACK_ON")
        status = await self.status()
        require_arrival(status.direction, to)
        axes = Axes(self._settings.site.latitude_deg, self.limits.geometry)
        self._side = status.side or axes.side(self._frame.local(to, status.tai_s))

    async def _set_rates(self, ra_arcsec_s: float, dec_arcsec_s: float) -> None:
        link = self._link
        wanted = np.array([ra_arcsec_s, dec_arcsec_s])
        await link.ensure(_MODE, "TRACK_CUSTOM")
        # The driver refuses to reverse an axis that is running, so that one is given zero first.
        reverses = wanted * self._rates_arcsec_s < 0
        for rates in [np.where(reverses, 0.0, wanted)] * bool(reverses.any()) + [wanted]:
            self._rates_arcsec_s = rates
            await link.post(_RATE, dict(zip(_RATE_MEMBERS, rates.tolist(), strict=True)))
        await link.ping()
        link.require_sound(_RATE)

    async def _find_dec_sense(self) -> None:
        """Drivers apply the rate to the axis, which turns the other way on the other side of the pier."""
        link = self._link
        from_deg = self._link.number(_WHERE, "DEC")
        await self._set_rates(SIDEREAL_ARCSEC_S, min(_NUDGE_ARCSEC_S, self.limits.max_tracking_rate_deg_s * 3600))
        try:
            async with self._clock.timeout(_NUDGE_WAIT_S):
                await link.until(lambda: abs(link.number(_WHERE, "DEC") - from_deg) * 3600 > _NUDGE_ARCSEC, _RATE)
        except TimeoutError:
            raise DeviceError(
                f'{link.name} takes rates but does not follow them; set mount.tracking = "wait"'
            ) from None
        self._dec_senses[self._side] = float(np.sign(link.number(_WHERE, "DEC") - from_deg))
