"""An INDI telescope.

Its coordinates are of date. It may follow an object by a custom tracking rate, by an uploaded element set, or by guide
pulses. `known_mounts` says what to expect of each driver, `rates` sends the rates and the pulses, and `stepping`
evens out the coarse rates of stepper motors.
"""

import math
from contextlib import suppress
from functools import partial

import numpy as np

from drivers.axes import Axes, Geometry, azimuth_elevation_deg
from drivers.errors import DeviceError, DeviceUnreachable
from drivers.following.mount import FollowingMount, tle_for_mount
from drivers.following.pulses import PulseTrain
from drivers.following.response import RateDrive, RateResponse
from drivers.indi.gps import read_site
from drivers.indi.known_mounts import KnownMount, known_mount
from drivers.indi.link import IndiDevice, IndiLink
from drivers.indi.rates import TRACKING, CustomRates, send_pulse, takes_pulses
from drivers.mount_frame import DEG_PER_HOUR, MountFrame, MountSettings, pier_side, require_valid_position
from drivers.protocols import MountState, MountStatus
from drivers.ways import TrackingMethod, Way
from skymodel.earth.site import Site
from skymodel.elements.element_set import ElementSet
from skymodel.sky.directions import Direction
from skymodel.time.interval import Interval
from skymodel.time.utc import format_utc

_COORDINATES = "EQUATORIAL_EOD_COORD"
_PARK = "TELESCOPE_PARK"
_PIER = "TELESCOPE_PIER_SIDE"
_POLLING = "POLLING_PERIOD"
_ELEMENTS = "SAT_TLE_TEXT"
_PASS_WINDOW = "SAT_PASS_WINDOW"
_SATELLITE_TRACKING = "SAT_TRACKING_STAT"
_GEOMETRIES: dict[str, Geometry] = {"ALTAZ": "alt-az", "EQ_FORK": "fork", "EQ_GEM": "german"}

_DEFAULT_POLLING_PERIOD_S = 1.0  # how often a driver that does not say is taken to read its mount
_WANTED_POLLING_PERIOD_S = 0.25  # quick enough to check a motion within seconds, and slow enough for a serial line
_POLLS_PER_UPDATE = 1.5  # one polling period, and a margin for a poll that comes late
_ALERT_GRACE_POLLS = 2  # one garbled answer on a serial line is no fault
_PASS_CALCULATION_S = 15.0  # 10Micron's driver answers nothing for 5 s while it waits for the mount's reply


class IndiMount(IndiDevice, FollowingMount):
    """A `Mount` over INDI.

    Args:
        link: The link to a telescope driver.
        settings: The configuration. Unless it or `known_mounts` says otherwise, the mount ignores refraction.
    """

    def __init__(self, link: IndiLink, settings: MountSettings) -> None:
        IndiDevice.__init__(self, link)
        FollowingMount.__init__(self, link.clock, link.name, settings)
        self._rates = CustomRates(link)
        self._pulses = PulseTrain(link.clock, partial(send_pulse, link))
        self._follows_upload = False

    async def connect(self) -> None:
        link = self._link
        settings = self._settings
        if await link.connect():
            await self._clock.sleep(self._update_wait_s())  # until its first poll, its position reads zero
        for vector in (_COORDINATES, _PARK, "TELESCOPE_ABORT_MOTION"):
            link.require(vector)
        if link.is_writable(_POLLING) and link.number(_POLLING, "PERIOD_MS") > 1000 * _WANTED_POLLING_PERIOD_S:
            old_wait_s = self._update_wait_s()
            await link.post(_POLLING, {"PERIOD_MS": 1000 * _WANTED_POLLING_PERIOD_S})
            await self._clock.sleep(min(old_wait_s, _POLLS_PER_UPDATE))  # the poll that is already due keeps its time

        known = known_mount(link.program)
        does_refraction = known.does_refraction if settings.does_refraction is None else settings.does_refraction
        self._frame = MountFrame(settings.site, settings.coordinates or "of-date", not does_refraction)
        limits = settings.completed(
            geometry=settings.limits.geometry or self._geometry(),
            park_deg=settings.limits.park_deg or (self._park_deg() if known.knows_park_position else None),
        )
        has_elements = all(map(link.has, (_ELEMENTS, _PASS_WINDOW, _SATELLITE_TRACKING)))
        uploads = [Way("elements", settings.self_guided_rate_deg_s(limits))] if has_elements else []
        self._offer(limits, self._drives(known), uploads, can_stand_still=link.has(TRACKING))

    async def status(self) -> MountStatus:
        link = self._link
        await link.ping()
        await self._require_good_reading()
        is_tracking = link.is_on(TRACKING, "TRACK_ON") if link.has(TRACKING) else link.state(_COORDINATES) == "Ok"
        state: MountState = "tracking" if is_tracking else "stopped"
        if self._is_parked():
            state = "parked"
        elif "Busy" in (link.state(_COORDINATES), link.state(_PARK)):
            state = "slewing"

        # The driver reports only when the position changes: silence means that it was still true at the last poll.
        tai_s = link.updated_tai_s[_COORDINATES]
        silence_s = self._clock.now_tai_s() - tai_s
        if silence_s > 2 * self._update_wait_s():
            tai_s += silence_s - self._update_wait_s()
        ra_h = link.number(_COORDINATES, "RA")
        dec_deg = link.number(_COORDINATES, "DEC")
        require_valid_position(link.name, ra_h, dec_deg)
        direction = self._frame.direction(DEG_PER_HOUR * ra_h, dec_deg, tai_s)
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
        if link.has("TIME_UTC"):
            # INDI carries whole seconds, and a mount that follows elements is a degree off for each one that it is out.
            second_tai_s = math.ceil(self._clock.now_tai_s())
            await self._clock.sleep(second_tai_s - self._clock.now_tai_s())
            offset_h = link.members("TIME_UTC").get("OFFSET") or "0"
            await link.send("TIME_UTC", {"UTC": _indi_time(second_tai_s), "OFFSET": offset_h})
        await self._wait_for_poll()  # until it has worked out its position anew

    async def unpark(self) -> None:
        await self._link.ping()
        if self._is_parked():
            await self._link.start(_PARK, {"UNPARK": "On"})
            await self._link.wait_until(lambda: self._link.state(_PARK) != "Busy" and not self._is_parked(), _PARK)

    async def slew(self, to: Direction) -> None:
        link = self._link
        await link.ping()
        if self._is_parked():
            raise DeviceError("the mount is parked; unpark it first")
        await self._end_following()
        await link.ensure_on("ON_COORD_SET", "TRACK")  # left on SYNC by another program, it would not move at all

        ra_deg, dec_deg = self._frame.ra_dec_deg(to, self._clock.now_tai_s())
        await link.start(_COORDINATES, {"RA": ra_deg / DEG_PER_HOUR, "DEC": dec_deg})
        await self._wait_for_poll()  # a report that was already on its way does not show the slew
        while link.state(_COORDINATES) in ("Busy", "Alert"):
            await self._require_good_reading()
            await link.wait_for_update()
        await link.ping()
        await link.ensure_on(TRACKING, "TRACK_ON")
        await self._note_arrival(to)
        await self._clock.sleep(self.limits.settle_s)

    async def stop(self) -> None:
        link = self._link
        await link.ping()
        if self._is_parked():
            return
        self._pulses.reset()
        self._follows_upload = False
        try:
            await link.switch("TELESCOPE_ABORT_MOTION", "ABORT")
        finally:
            await link.ensure_on(TRACKING, "TRACK_OFF")
        if not link.has(TRACKING):
            raise DeviceError(f"{link.name} has ended any slew, but cannot switch its tracking off")

    async def park(self) -> None:
        link = self._link
        await link.ping()
        # A second command to park would abort the first.
        if not self._is_parked() and not (link.is_on(_PARK, "PARK") and link.state(_PARK) == "Busy"):
            await link.start(_PARK, {"PARK": "On"})
        await link.wait_until(self._is_parked, _PARK)
        await self._wait_for_poll()  # a driver may say that it is parked before it reports where

    async def upload_elements(self, elements: ElementSet, span: Interval) -> None:
        link = self._link
        window = {
            "SAT_PASS_WINDOW_START": _indi_time(math.floor(span.start_tai_s)),
            "SAT_PASS_WINDOW_END": _indi_time(math.ceil(span.end_tai_s)),
        }
        with link.held_up(_PASS_CALCULATION_S):
            await link.send(_ELEMENTS, {"TLE": "\n".join(tle_for_mount(elements))})
            await link.send(_PASS_WINDOW, window)

    async def follow_upload(self) -> None:
        self._follows_upload = True
        await self._link.switch(_SATELLITE_TRACKING, "SAT_TRACK")

    def _drives(self, known: KnownMount) -> dict[TrackingMethod, RateDrive]:
        drives: dict[TrackingMethod, RateDrive] = {}
        prior = known.rates or (RateResponse() if self._settings.tracking == "offset-rates" else None)
        if prior and (rates := self._rates.drive(prior)):
            drives["offset-rates"] = rates
        if takes_pulses(self._link):
            drives["pulses"] = self._pulses.drive
        return drives

    async def _end_following(self) -> None:
        await self._pulses.finish()
        if self._follows_upload:
            await self._link.switch(_SATELLITE_TRACKING, "SAT_HALT")
            self._follows_upload = False
        await self._rates.end()

    async def _wait_for_poll(self) -> None:
        """Return once the driver has read its mount again."""
        await self._clock.sleep(self._update_wait_s())
        await self._link.ping()

    async def _require_good_reading(self) -> None:
        """Raise if the coordinates stay in Alert, which is all that a driver shows of a link that has died."""
        link = self._link
        if link.state(_COORDINATES) != "Alert":
            return
        with suppress(TimeoutError):
            async with self._clock.timeout(_ALERT_GRACE_POLLS * self._update_wait_s()):
                while link.state(_COORDINATES) == "Alert":
                    await link.wait_for_update()
                return
        raise DeviceUnreachable(f"{link.name} cannot read its position{link.note}; check its power and cable")

    def _update_wait_s(self) -> float:
        """Return the time within which the driver is sure to have read its mount again."""
        period_s = _DEFAULT_POLLING_PERIOD_S
        if self._link.has(_POLLING):
            period_s = self._link.number(_POLLING, "PERIOD_MS") / 1000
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


def _indi_time(tai_s: float) -> str:
    return format_utc(tai_s, 0).removesuffix("Z")
