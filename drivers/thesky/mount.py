"""A mount through TheSky.

Its coordinates are of date. Its tracking rates are offsets from sidereal, in arcseconds of right ascension and of
declination a second.
"""

from drivers.errors import DeviceError, DeviceUnreachable
from drivers.following.mount import FollowingMount
from drivers.following.response import RateDrive, RateResponse, on_both_sides
from drivers.mount_frame import (
    DEG_PER_HOUR,
    MountFrame,
    MountSettings,
    pier_side,
    plausible_site,
    require_same_site,
    require_valid_position,
)
from drivers.protocols import MountState, MountStatus
from drivers.thesky.link import TheSkyLink
from skymodel.arrays import Array
from skymodel.earth.site import Site
from skymodel.sky.directions import Direction

# Command 11 asks whether the declination axis is beyond the pole, which only a German mount can say.
_STATUS = """
if (!mount.IsConnected) return null;
var side = null;
try { mount.DoCommand(11, ""); side = Number(mount.DoCommandOutput); } catch (error) {}
var flags = [Number(mount.IsParked()), Number(mount.IsSlewComplete), Number(mount.IsTracking)];
mount.GetRaDec();
return [mount.dRa, mount.dDec, side].concat(flags);
"""
# The properties are the latitude, the longitude (positive to the west) and the height.
_SITE = "return [0, 1, 3].map(function (n) { sky6StarChart.DocumentProperty(n); return sky6StarChart.DocPropOut; });"
_IS_EAST_OF_PIER: dict[int | None, bool] = {0: True, 1: False}
_CONNECT_TIMEOUT_S = 25.0
_POLL_S = 0.1


class TheSkyMount(FollowingMount):
    """A `Mount` through TheSky. It must have been homed there since it was switched on.

    Args:
        link: The link to TheSky.
        settings: The configuration. Unless it says otherwise, the mount is German and ignores refraction.
    """

    keeps_own_site = True

    def __init__(self, link: TheSkyLink, settings: MountSettings) -> None:
        super().__init__(link.clock, link.name, settings)
        self._link = link
        self._frame = MountFrame(settings.site, settings.coordinates or "of-date", not settings.does_refraction)

    async def connect(self) -> None:
        # A plain Connect would unpark it, perhaps under a closed roof.
        await self._link.run("if (!mount.IsConnected) mount.ConnectAndDoNotUnpark();", _CONNECT_TIMEOUT_S)
        limits = self._settings.completed(geometry=self._settings.limits.geometry or "german")
        self._offer(limits, {"offset-rates": RateDrive(RateResponse(on_both_sides(1.0, 1.0)), self._send_rates)})

    async def release(self) -> None:
        """Do nothing, since no connection outlasts its script."""

    async def status(self) -> MountStatus:
        answer, tai_s = await self._link.run(_STATUS)
        if answer is None:
            raise DeviceUnreachable(f"{self._name} has lost its mount; check its power and cable")
        try:
            ra_h, dec_deg, side_code, is_parked, is_slew_complete, is_tracking = answer
            require_valid_position(self._name, ra_h, dec_deg)
            side = pier_side(self.limits.geometry, _IS_EAST_OF_PIER.get(side_code))
        except (TypeError, ValueError):
            raise DeviceError(f"{self._name} gives {answer!r:.80}, which is no position") from None

        state: MountState = "tracking" if is_tracking else "stopped"
        if is_parked:
            state = "parked"
        elif not is_slew_complete:
            state = "slewing"
        return MountStatus(state, self._frame.direction(DEG_PER_HOUR * ra_h, dec_deg, tai_s), tai_s, side)

    async def own_site(self) -> Site | None:
        answer, _ = await self._link.run(_SITE)
        try:
            latitude_deg, west_longitude_deg, height_m = map(float, answer)
        except (TypeError, ValueError):
            return None
        return plausible_site(latitude_deg, -west_longitude_deg % 360, height_m)

    async def send_site_and_time(self) -> None:
        """Only check the site, since TheSky keeps its own and takes its computer's time."""
        require_same_site(self._name, await self.own_site(), self._settings.site)

    async def unpark(self) -> None:
        await self._link.run("if (mount.IsParked()) mount.Unpark();")
        await self._wait_while("parked")

    async def slew(self, to: Direction) -> None:
        if (await self.status()).state == "parked":
            raise DeviceError("the mount is parked; unpark it first")
        ra_deg, dec_deg = self._frame.ra_dec_deg(to, self._clock.now_tai_s())
        # SetTracking takes whether to track, whether to ignore the rates and follow the stars, and the two rates.
        await self._link.run(
            "mount.SetTracking(1, 1, 0, 0); mount.Asynchronous = 1;"
            f'mount.SlewToRaDec({ra_deg / DEG_PER_HOUR:.8f}, {dec_deg:.7f}, "Ravenwatch");'
        )
        await self._wait_while("slewing")
        await self._note_arrival(to)
        await self._clock.sleep(self.limits.settle_s)

    async def stop(self) -> None:
        await self._link.run(
            "if (!mount.IsParked()) { try { mount.Abort(); } finally { mount.SetTracking(0, 1, 0, 0); } }"
        )

    async def park(self) -> None:
        # A plain Park would end the connection, and with it every check of the position.
        await self._link.run("if (!mount.IsParked()) { mount.Asynchronous = 1; mount.ParkAndDoNotDisconnect(); }")
        while (await self.status()).state != "parked":
            await self._clock.sleep(_POLL_S)

    async def _wait_while(self, state: MountState) -> None:
        await self._clock.sleep(_POLL_S)
        while (await self.status()).state == state:
            await self._clock.sleep(_POLL_S)

    async def _send_rates(self, commands_arcsec_s: Array, response: RateResponse, over_s: float) -> None:
        ra_arcsec_s, dec_arcsec_s = commands_arcsec_s.tolist()
        await self._link.run(f"mount.SetTracking(1, 0, {ra_arcsec_s:.5f}, {dec_arcsec_s:.5f});")
