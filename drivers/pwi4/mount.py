"""A PlaneWave mount, through PWI4.

PWI4 takes J2000 coordinates, and itself applies aberration, refraction and its pointing model. It follows a path or an
element set, and offsets move it aside from either. Offsets that grow at a rate also give it tracking rates.

PWI4 has no parked state: parking is a slew that ends with tracking off. So the mount counts as parked while it stands
still at the configured park position, or where it last came to rest on being told to park.
"""

from collections.abc import Sequence

import numpy as np

from drivers.axes import Geometry, local_vectors
from drivers.errors import DeviceError, DeviceUnreachable
from drivers.following.mount import FollowingMount, tle_for_mount
from drivers.following.response import RateDrive, RateResponse, on_both_sides
from drivers.mount_frame import (
    DEG_PER_HOUR,
    MountSettings,
    plausible_site,
    require_same_site,
    require_valid_position,
)
from drivers.protocols import PARK_TOLERANCE_DEG, MountState, MountStatus
from drivers.pwi4.link import Pwi4Link, Pwi4Status
from drivers.ways import Way
from skymodel.arrays import Array, angle_between_rad
from skymodel.earth.site import Site
from skymodel.elements.element_set import ElementSet
from skymodel.sky.directions import Direction
from skymodel.time.interval import Interval
from skymodel.time.scales import julian_date, posix_from_tai

_GEOMETRIES: dict[float | None, Geometry] = {0: "alt-az", 1: "fork", 2: "german"}
_AXES = (0, 1)
_OFFSET_AXES = ("ra", "dec", "axis0", "axis1", "path", "transverse")
_POLL_S = 0.1
_START_S = 0.5  # a new target may not show in the status at once
_MAX_READING_AGE_S = 3.0  # PWI4 reads its mount many times a second
_AT_REST_DEG = 0.005  # the most that a mount at rest moves between two polls


class Pwi4Mount(FollowingMount):
    """A `Mount` through PWI4. It must have been homed there since it was switched on.

    Args:
        link: The link to PWI4.
        settings: The configuration, which takes precedence over what PWI4 reports.
    """

    keeps_own_site = True

    def __init__(self, link: Pwi4Link, settings: MountSettings) -> None:
        super().__init__(link.clock, link.name, settings)
        self._link = link
        park_deg = settings.limits.park_deg
        self._park_local = local_vectors(*park_deg) if park_deg else None
        self._may_be_parked = True
        # The command that starts the last upload, and its parameters.
        self._start_upload: tuple[str, dict[str, str]] = ("/mount/radecpath/apply", {})

    async def connect(self) -> None:
        status = await self._link.call("/status")
        if not status.is_true("mount.is_connected"):
            await self._link.call("/mount/connect")
        status = await self._read()

        def slower_axis(quantity: str) -> float | None:
            return min(status.optional_number(f"mount.axis{axis}.{quantity}") or 0.0 for axis in _AXES) or None

        settings = self._settings
        slew_rate_deg_s = slower_axis("max_velocity_degs_per_sec")
        limits = settings.completed(
            geometry=settings.limits.geometry or _GEOMETRIES.get(status.optional_number("mount.geometry"), "german"),
            slew_rate_deg_s=slew_rate_deg_s,
            acceleration_deg_s2=slower_axis("acceleration_degs_per_sec_sqr"),
            max_tracking_rate_deg_s=slew_rate_deg_s,
        )
        rate_deg_s = settings.self_guided_rate_deg_s(limits)
        self._offer(
            limits,
            {"offset-rates": RateDrive(RateResponse(on_both_sides(1.0, 1.0)), self._send_rates)},
            [Way("path", rate_deg_s, takes_offsets=True), Way("elements", rate_deg_s, takes_offsets=True)],
        )

    async def release(self) -> None:
        await self._link.release()

    async def status(self) -> MountStatus:
        status = await self._read()
        state: MountState = "stopped"
        if status.is_true("mount.is_slewing"):
            state = "slewing"
        elif status.is_true("mount.is_tracking"):
            state = "tracking"
        elif self._may_be_parked and self._is_at_park(status):
            state = "parked"

        ra_h = status.number("mount.ra_j2000_hours")
        dec_deg = status.number("mount.dec_j2000_degs")
        require_valid_position(self._name, ra_h, dec_deg)
        return MountStatus(state, Direction(DEG_PER_HOUR * ra_h, dec_deg), status.tai_s - _reading_age_s(status))

    async def own_site(self) -> Site | None:
        status = await self._read()
        return plausible_site(
            *(status.number(f"site.{key}") for key in ("latitude_degs", "longitude_degs", "height_meters"))
        )

    async def send_site_and_time(self) -> None:
        """Only check the site, since PWI4 keeps its own and takes its computer's time."""
        require_same_site(self._name, await self.own_site(), self._settings.site)

    async def unpark(self) -> None:
        await self._enable_motors()
        self._may_be_parked = False

    async def slew(self, to: Direction) -> None:
        if (await self.status()).state == "parked":
            raise DeviceError("the mount is parked; unpark it first")
        # A motor that has been switched off may have met an obstacle, so only parking and unparking switch it on.
        self._require_motors(await self._read())
        await self._clear_offsets()
        await self._link.call("/mount/goto_ra_dec_j2000", ra_hours=to.ra_deg / DEG_PER_HOUR, dec_degs=to.dec_deg)
        await self._wait_while_slewing()
        await self._note_arrival(to)
        await self._clock.sleep(self.limits.settle_s)

    async def stop(self) -> None:
        await self._link.call("/mount/stop")
        await self._link.call("/mount/tracking_off")
        await self._clear_offsets()

    async def park(self) -> None:
        await self._enable_motors()
        await self._clear_offsets()
        await self._link.call("/mount/park")
        status = await self._wait_while_slewing()
        # The flag can clear while the mount still closes in, so it is also seen to be at rest.
        while True:
            await self._clock.sleep(_START_S)
            before, status = status, await self._read()
            if np.degrees(angle_between_rad(_local(before), _local(status))) < _AT_REST_DEG:
                break
        self._may_be_parked = True
        if self._settings.limits.park_deg is None:
            self._park_local = _local(status)
        elif not self._is_at_park(status):
            place = f"[{status.number('mount.azimuth_degs'):.0f}, {status.number('mount.altitude_degs'):.0f}]"
            raise DeviceError(f"{self._name} has parked at {place}; if that is right, put it in mount.park_deg")

    async def upload_path(self, tai_s: Array, directions: Sequence[Direction]) -> None:
        status = await self._link.call("/mount/radecpath/new")
        # PWI4 goes by its own computer's clock, whose offset counts where it exceeds what the round trip can explain.
        offset_s = (status.stamp_tai_s("response.timestamp_utc") or status.tai_s) - status.tai_s
        if abs(offset_s) < status.round_trip_s:
            offset_s = 0.0
        days, fractions = julian_date(posix_from_tai(tai_s + offset_s))
        for day, fraction, direction in zip(days.tolist(), fractions.tolist(), directions, strict=True):
            await self._link.call(
                "/mount/radecpath/add_point",
                jd=day + fraction,
                ra_j2000_hours=direction.ra_deg / DEG_PER_HOUR,
                dec_j2000_degs=direction.dec_deg,
            )
        self._start_upload = ("/mount/radecpath/apply", {})

    async def upload_elements(self, elements: ElementSet, span: Interval) -> None:
        lines = {f"line{number}": line for number, line in enumerate(tle_for_mount(elements), start=1)}
        self._start_upload = ("/mount/follow_tle", lines)

    async def follow_upload(self) -> None:
        path, parameters = self._start_upload
        await self._link.call(path, **parameters)

    async def offset(self, offset_arcsec: Array, rate_arcsec_s: Array) -> None:
        ra_arcsec, dec_arcsec = offset_arcsec.tolist()
        totals = {"ra_set_total_arcsec": ra_arcsec, "dec_set_total_arcsec": dec_arcsec}
        await self._link.call("/mount/offset", **totals, **_rate_parameters(rate_arcsec_s))

    async def _send_rates(self, commands_arcsec_s: Array, response: RateResponse, over_s: float) -> None:
        status = await self._link.call("/mount/offset", **_rate_parameters(commands_arcsec_s))
        self._require_motors(status)
        if not status.is_true("mount.is_tracking"):
            await self._link.call("/mount/tracking_on")

    async def _clear_offsets(self) -> None:
        await self._link.call("/mount/offset", **{f"{axis}_reset": "0" for axis in _OFFSET_AXES})

    async def _enable_motors(self) -> None:
        status = await self._link.call("/status")
        for axis in _AXES:
            if not status.is_true(f"mount.axis{axis}.is_enabled"):
                await self._link.call("/mount/enable", axis=str(axis))

    async def _wait_while_slewing(self) -> Pwi4Status:
        await self._clock.sleep(_START_S)
        while (status := await self._read()).is_true("mount.is_slewing"):
            await self._clock.sleep(_POLL_S)
        self._require_motors(status)
        return status

    async def _read(self) -> Pwi4Status:
        """Return the status, if it shows a mount that is connected, is being read, and has the motors that it needs."""
        status = await self._link.call("/status")
        if not status.is_true("mount.is_connected"):
            raise DeviceUnreachable(f"{self._name} has lost its mount; check its power and cable")
        age_s = _reading_age_s(status)
        if age_s > _MAX_READING_AGE_S:
            raise DeviceUnreachable(f"{self._name} has stopped reading its mount; check its power and cable")
        return status

    def _require_motors(self, status: Pwi4Status) -> None:
        for axis in _AXES:
            if not status.is_true(f"mount.axis{axis}.is_enabled"):
                raise DeviceError(f"{self._name} has switched off the motor of axis {axis}; see its log for why")

    def _is_at_park(self, status: Pwi4Status) -> bool:
        if self._park_local is None:
            return False
        return bool(np.degrees(angle_between_rad(_local(status), self._park_local)) < PARK_TOLERANCE_DEG)


def _local(status: Pwi4Status) -> Array:
    return local_vectors(status.number("mount.azimuth_degs"), status.number("mount.altitude_degs"))


def _reading_age_s(status: Pwi4Status) -> float:
    """Return how long before it answered PWI4 had read the mount, which is 0 if an older version does not say."""
    answered_tai_s = status.stamp_tai_s("response.timestamp_utc")
    read_tai_s = status.stamp_tai_s("mount.timestamp_utc")
    return answered_tai_s - read_tai_s if answered_tai_s and read_tai_s else 0.0


def _rate_parameters(rates_arcsec_s: Array) -> dict[str, float]:
    ra_arcsec_s, dec_arcsec_s = rates_arcsec_s.tolist()
    return {"ra_set_rate_arcsec_per_sec": ra_arcsec_s, "dec_set_rate_arcsec_per_sec": dec_arcsec_s}
