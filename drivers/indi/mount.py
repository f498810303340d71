"""An INDI telescope.

Its coordinates are of date. It follows an object by a custom tracking rate, whose first part is the rate of the hour
angle and so includes the sidereal rate.
"""

from dataclasses import replace

import numpy as np

from drivers.axes import Axes, Geometry, azimuth_elevation_deg
from drivers.errors import DeviceError
from drivers.indi.gps import read_site
from drivers.indi.link import IndiDevice, IndiLink
from drivers.mount_frame import (
    DEG_PER_HOUR,
    SIDEREAL_ARCSEC_S,
    MountFrame,
    MountSettings,
    choose_tracking_method,
    pier_side,
    require_arrival,
)
from drivers.protocols import MountState, MountStatus
from skymodel.arrays import Array
from skymodel.earth.site import Site
from skymodel.sky.directions import Direction, SkyRate
from skymodel.time.utc import format_utc

_COORDINATES = "EQUATORIAL_EOD_COORD"
_PARK = "TELESCOPE_PARK"
_PIER = "TELESCOPE_PIER_SIDE"
_RATE = "TELESCOPE_TRACK_RATE"
_MODE = "TELESCOPE_TRACK_MODE"
_TRACKING = "TELESCOPE_TRACK_STATE"
_RATE_MEMBERS = ("TRACK_RATE_RA", "TRACK_RATE_DE")
_GEOMETRIES: dict[str, Geometry] = {"ALTAZ": "alt-az", "EQ_FORK": "fork", "EQ_GEM": "german"}

_DEFAULT_POLLING_PERIOD_S = 1.0  # how often a driver that does not say is taken to read its mount
_POLLS_PER_UPDATE = 1.5  # one polling period, and a margin for a poll that comes late

# A test motion shows which way the declination turns. It must be larger than the jitter of the reported position,
# and is given several polling periods to appear.
_NUDGE_ARCSEC_S = 100.0
_NUDGE_ARCSEC = 20.0
_NUDGE_WAIT_S = 5.0


class IndiMount(IndiDevice):
    """A `Mount` over INDI.

    Args:
        link: The link to a telescope driver.
        settings: The configuration. Unless it says otherwise, the mount is taken to ignore refraction.
    """

    def __init__(self, link: IndiLink, settings: MountSettings) -> None:
        super().__init__(link)
        self._settings = settings
        self.limits = settings.limits
        self._frame = MountFrame(settings.site, settings.coordinates or "of-date", not settings.does_refraction)
        # For each pier side, the sign by which the declination rate must be multiplied, once it has been measured.
        self._dec_signs: dict[int | None, float] = {}
        self._side: int | None = None
        self._rates_arcsec_s = np.zeros(2)  # the custom rates that the driver last had

    async def connect(self) -> None:
        link = self._link
        limits = self._settings.limits
        if await link.connect():
            await self._clock.sleep(self._update_wait_s())  # until its first poll, its position reads zero
        for vector in (_COORDINATES, _PARK, "TELESCOPE_ABORT_MOTION"):
            link.require(vector)

        takes_rates = link.has(_RATE) and link.has(_MODE, "TRACK_CUSTOM")
        max_rate_deg_s = limits.max_tracking_rate_deg_s
        if takes_rates:
            self._rates_arcsec_s = np.array([link.number(_RATE, member) for member in _RATE_MEMBERS])
            for member in _RATE_MEMBERS:
                _, max_arcsec_s = link.bounds(_RATE, member)
                max_rate_deg_s = min(max_rate_deg_s, max_arcsec_s / 3600)
        self.limits = replace(
            limits,
            geometry=limits.geometry or self._geometry(),
            tracking=choose_tracking_method(self._settings.tracking, ["offset-rates"] if takes_rates else []),
            max_tracking_rate_deg_s=max_rate_deg_s,
            park_deg=limits.park_deg or self._park_deg(),
        )

    async def status(self) -> MountStatus:
        link = self._link
        await link.ping()
        is_tracking = link.is_on(_TRACKING, "TRACK_ON") if link.has(_TRACKING) else link.state(_COORDINATES) == "Ok"
        state: MountState = "tracking" if is_tracking else "stopped"
        if self._is_parked():
            state = "parked"
        elif "Busy" in (link.state(_COORDINATES), link.state(_PARK)):
            state = "slewing"

        # The driver reports only when the position changes: silence means that it was still true at the last poll.
        tai_s = max(link.updated_tai_s[_COORDINATES], self._clock.now_tai_s() - self._update_wait_s())
        ra_deg = DEG_PER_HOUR * link.number(_COORDINATES, "RA")
        dec_deg = link.number(_COORDINATES, "DEC")
        direction = self._frame.direction(ra_deg, dec_deg, tai_s)
        return MountStatus(state, direction, tai_s, pier_side(self.limits.geometry, self._is_east_of_pier()))

    async def own_site(self) -> Site | None:
        return read_site(self._link)

    async def send_site_and_time(self) -> None:
        link = self._link
        site = self._settings.site
        # The site is sent even if it looks right: a driver that was restarted may show a saved one without using it.
        if link.has("GEOGRAPHIC_COORD"):
            place = {"LAT": site.latitude_deg, "LONG": site.longitude_deg % 360, "ELEV": site.height_m}
            await link.send("GEOGRAPHIC_COORD", place)
            await self._clock.sleep(self._update_wait_s())  # until it has worked out its position anew
        if link.has("TIME_UTC"):
            offset_h = link.members("TIME_UTC").get("OFFSET") or "0"
            utc = format_utc(self._clock.now_tai_s(), 0).removesuffix("Z")
            await link.send("TIME_UTC", {"UTC": utc, "OFFSET": offset_h})

    async def unpark(self) -> None:
        await self._link.ping()
        if self._is_parked():
            await self._link.switch(_PARK, "UNPARK")
            await self._link.wait_until_finished(_PARK)

    async def slew(self, to: Direction) -> None:
        """Slew, and on first coming to a pier side, measure which way the declination turns there."""
        await self._go_to(to)
        if self.limits.tracking != "wait" and self._side not in self._dec_signs:
            await self._measure_dec_sign()
            await self._go_to(to)
        await self._clock.sleep(self.limits.settle_s)

    async def follow(self, rate: SkyRate, at: Direction | None = None, over_s: float = 1.0) -> None:
        if self.limits.tracking == "wait":
            if rate.speed_arcsec_s:
                raise DeviceError(f"{self._link.name} takes no tracking rates")
            return
        if self._side not in self._dec_signs:
            raise DeviceError("the mount must slew before it can follow a rate")
        at = at or (await self.status()).direction
        tai_s = self._clock.now_tai_s() + self.limits.latency_s
        ra_arcsec_s, dec_arcsec_s = self._frame.rates_arcsec_s(rate, at, tai_s, over_s)
        # The hour angle is the sidereal time less the right ascension.
        await self._set_rates(SIDEREAL_ARCSEC_S - ra_arcsec_s, dec_arcsec_s * self._dec_signs[self._side])

    async def stop(self) -> None:
        await self._link.ping()
        if not self._is_parked():
            await self._link.switch("TELESCOPE_ABORT_MOTION", "ABORT")
            await self._link.ensure_on(_TRACKING, "TRACK_OFF")

    async def park(self) -> None:
        link = self._link
        await link.ping()
        # A second command to park would abort the first.
        if not self._is_parked() and not (link.is_on(_PARK, "PARK") and link.state(_PARK) == "Busy"):
            await link.switch(_PARK, "PARK")
        await link.wait_until(self._is_parked, _PARK)

    def _update_wait_s(self) -> float:
        """Return the time within which the driver is sure to have read its mount again."""
        period_s = _DEFAULT_POLLING_PERIOD_S
        if self._link.has("POLLING_PERIOD"):
            period_s = self._link.number("POLLING_PERIOD", "PERIOD_MS") / 1000
        return _POLLS_PER_UPDATE * period_s

    def _is_east_of_pier(self) -> bool | None:
        if self._link.is_on(_PIER, "PIER_EAST"):
            return True
        return False if self._link.is_on(_PIER, "PIER_WEST") else None

    def _is_parked(self) -> bool:
        return self._link.is_on(_PARK, "PARK") and self._link.state(_PARK) in ("Ok", "Idle")

    def _geometry(self) -> Geometry:
        """Return the geometry. A mount that does not say is given a German mount's limits, which are the strictest."""
        for vector in filter(self._link.has, ("TELESCOPE_MOUNT_TYPE", "MOUNT_TYPE")):
            for member, value in self._link.members(vector).items():
                if value == "On" and member.removeprefix("MOUNT_") in _GEOMETRIES:
                    return _GEOMETRIES[member.removeprefix("MOUNT_")]
        return "german"

    def _park_deg(self) -> tuple[float, float] | None:
        """Return the azimuth and elevation of the park position, if the driver gives it as hour angle and declination.

        Only that form can be relied on, because drivers differ on where azimuth begins.
        """
        link = self._link
        vector = "TELESCOPE_PARK_POSITION"
        latitude_deg = self._settings.site.latitude_deg
        if not link.has(vector, "PARK_HA"):
            return None
        toward_pole_deg = link.number(vector, "PARK_DEC") * np.copysign(1, latitude_deg)
        hour_angle_deg = DEG_PER_HOUR * link.number(vector, "PARK_HA")
        local = Axes(latitude_deg, "fork").local(np.array([hour_angle_deg, toward_pole_deg]))
        azimuth_deg, elevation_deg = azimuth_elevation_deg(local)
        return float(azimuth_deg), float(elevation_deg)

    async def _go_to(self, to: Direction) -> None:
        """Slew, check the arrival, and note the pier side."""
        link = self._link
        await link.ping()
        if self._is_parked():
            raise DeviceError("the mount is parked; unpark it first")
        if self.limits.tracking != "wait":
            await self._set_rates(SIDEREAL_ARCSEC_S, 0.0)
        await link.ensure_on(_MODE, "TRACK_SIDEREAL")
        await link.ensure_on("ON_COORD_SET", "TRACK")  # left on SYNC by another program, it would not move at all

        ra_deg, dec_deg = self._frame.ra_dec_deg(to, self._clock.now_tai_s())
        await link.send(_COORDINATES, {"RA": ra_deg / DEG_PER_HOUR, "DEC": dec_deg})
        await link.wait_until_finished(_COORDINATES)
        await link.ping()
        await link.ensure_on(_TRACKING, "TRACK_ON")

        status = await self.status()
        require_arrival(status.direction, to)
        axes = Axes(self._settings.site.latitude_deg, self.limits.geometry)
        self._side = status.side or axes.side(self._frame.local(to, status.tai_s))

    async def _set_rates(self, hour_angle_arcsec_s: float, dec_arcsec_s: float) -> None:
        link = self._link
        wanted = np.array([hour_angle_arcsec_s, dec_arcsec_s])
        await link.ensure_on(_MODE, "TRACK_CUSTOM")
        # The driver refuses to reverse an axis that is running, so that one is given zero first.
        reverses = wanted * self._rates_arcsec_s < 0
        if reverses.any():
            await self._post_rates(np.where(reverses, 0.0, wanted))
        await self._post_rates(wanted)
        await link.ping()
        link.raise_if_alert(_RATE)

    async def _post_rates(self, rates_arcsec_s: Array) -> None:
        self._rates_arcsec_s = rates_arcsec_s
        await self._link.post(_RATE, dict(zip(_RATE_MEMBERS, rates_arcsec_s.tolist(), strict=True)))

    async def _measure_dec_sign(self) -> None:
        """Nudge the declination to see which way it goes.

        Drivers apply the rate to the axis, which turns the other way on the other side of the pier.
        """
        link = self._link
        start_deg = link.number(_COORDINATES, "DEC")

        def moved_deg() -> float:
            return link.number(_COORDINATES, "DEC") - start_deg

        await self._set_rates(SIDEREAL_ARCSEC_S, min(_NUDGE_ARCSEC_S, self.limits.max_tracking_rate_deg_s * 3600))
        try:
            async with self._clock.timeout(_NUDGE_WAIT_S):
                await link.wait_until(lambda: abs(moved_deg()) * 3600 > _NUDGE_ARCSEC, _RATE)
        except TimeoutError:
            raise DeviceError(
                f'{link.name} takes rates but does not follow them; set mount.tracking = "wait"'
            ) from None
        self._dec_signs[self._side] = float(np.sign(moved_deg()))
