"""The checks of the devices. Each is connected to and asked for its state, and none is moved."""

from collections.abc import AsyncIterator, Callable
from typing import Any

import numpy as np

from drivers.axes import azimuth_elevation_deg, local_vectors
from drivers.clock.protocol import Clock
from drivers.errors import DeviceError, DeviceUnreachable
from drivers.mount_frame import is_same_site
from drivers.protocols import Camera, FilterWheel, Focuser, Mount, Roof, TimeSource, Weather
from drivers.readout import filter_index
from observatory.config.file import Config
from observatory.control.equipment import DevicePoller, Equipment
from observatory.control.following.choice import WAY_NAMES
from observatory.control.imaging import Imaging
from observatory.control.telescope import Telescope
from observatory.doctor.finding import Finding
from skymodel.errors import InputError

_Findings = AsyncIterator[Finding]
# The obliquity of the ecliptic.
_MAX_SUN_DECLINATION_DEG = 23.44
# The test frame is short, so that the time that it takes is that of the readout.
_TEST_EXPOSURE_S = 0.01
# The frame's time stamp may follow the request by this much more than the clocks may differ.
_COMMAND_DELAY_S = 1


class DeviceChecks:
    """A check for each kind of device.

    Args:
        config: What the devices are compared with.
        clock: The observatory's clock.
        equipment: The devices. Their pollers need not be running.
        may_expose: Whether the camera may be configured and take a frame, which it may not while `serve` runs.
    """

    def __init__(self, config: Config, clock: Clock, equipment: Equipment, may_expose: bool) -> None:
        self._config = config
        self._clock = clock
        self._equipment = equipment
        self._may_expose = may_expose

    async def check_device(self, poller: DevicePoller[Any, Any]) -> list[Finding]:
        """Connect to the poller's device and check it. An error becomes a last finding, after any made before it."""
        checks: dict[str, Callable[[str, Any], _Findings]] = {
            "mount": self._mount,
            "camera": self._camera,
            "roof": self._roof,
            "weather": self._weather,
            "safety_monitor": self._weather,
            "focuser": self._focuser,
            "filter_wheel": self._filter_wheel,
            "gps": self._time_source,
            "time_server": self._time_source,
        }
        findings = []
        name = poller.name
        try:
            await poller.device.connect()
            async for finding in checks[name](name, poller.device):
                findings.append(finding)
        except (DeviceError, InputError) as error:
            # An error gives its remedy after a semicolon.
            cause, _, remedy = str(error).partition("; ")
            where = "safety.time_server" if name == "time_server" else f"[{name}]"
            if isinstance(error, DeviceUnreachable) or not remedy:
                remedy = "; ".join(filter(None, (remedy, f"check {where} in the configuration")))
            findings.append(Finding(name, "fault", cause, remedy))
        return findings

    def check_combination(self) -> list[Finding]:
        """Warn of devices that are missing, or simulated beside real ones."""
        config = self._config
        findings = []
        simulated = [name for name, table in config.device_tables.items() if table.driver == "simulated"]
        if config.has_real_devices and simulated:
            detail = f"simulated beside real devices: {', '.join(simulated)}"
            findings.append(Finding("equipment", "warning", detail, 'give each a real driver, or "none"'))
        if not (self._equipment.weather or self._equipment.safety_monitor):
            fix = "add a [weather] station or a [safety_monitor] before leaving it alone"
            findings.append(Finding("weather", "warning", "nothing watches the weather", fix))
        if self._equipment.roof is None and config.calibration.darks:
            fix = "take them by hand, and name their folder in pipeline.calibration"
            findings.append(Finding("calibration", "warning", "darks are taken only under a closed roof", fix))
        return findings

    async def _mount(self, name: str, mount: Mount) -> _Findings:
        config = self._config
        limits = mount.limits
        telescope = Telescope(config, self._clock, self._equipment.mount, None)
        status = await mount.status()
        azimuth_deg, elevation_deg = azimuth_elevation_deg(telescope.local(status.direction, status.tai_s))
        here = f"[{azimuth_deg:.0f}, {elevation_deg:.0f}]"
        ways = " or ".join(WAY_NAMES[way.method] for way in limits.usable_ways) or WAY_NAMES["wait"]
        facts = [limits.geometry, f"may follow by {ways}", f"{status.state} at azimuth and elevation {here}"]
        yield Finding(name, "ok", ", ".join(filter(None, facts)))

        site = await mount.own_site()
        if not is_same_site(site, config.location):
            detail = f"it believes that it stands at {site}, not {config.location}" if site else "it has no site"
            if config.mount.send_site_and_time and not getattr(mount, "keeps_own_site", False):
                yield Finding(name, "warning", detail, "check [site], which is sent to it each time the roof opens")
            else:
                yield Finding(name, "fault", detail, "correct the mount's site or [site]")
        elif status.state == "parked" and telescope.is_at_park(status) is False:
            fix = f"look at it; if it is rightly parked, set mount.park_deg = {here}"
            yield Finding(name, "fault", "it says that it is parked, but is not at its park position", fix)

        if limits.park_deg is None:
            fix = (
                f"set mount.park_deg = {here}"
                if status.state == "parked"
                else "park it, and set mount.park_deg to the azimuth and elevation that doctor then shows"
            )
            yield Finding(name, "warning", "its park position is not known, so cannot be checked", fix)
        elif self._sun_comes_near(limits.park_deg):
            fix = "park it nearer the pole, so that it can be parked by day under a roof that has failed"
            yield Finding(name, "warning", "the Sun passes near its park position at some time of year", fix)

    def _sun_comes_near(self, park_deg: tuple[float, float]) -> bool:
        """Whether this azimuth and elevation lies in the band that the keep-out cone sweeps in a year."""
        pole = local_vectors(0.0, self._config.location.latitude_deg)
        dec_deg = np.degrees(np.arcsin(np.clip(local_vectors(*park_deg) @ pole, -1, 1)))
        return bool(abs(dec_deg) < _MAX_SUN_DECLINATION_DEG + self._config.safety.sun_keep_out_deg)

    async def _camera(self, name: str, camera: Camera) -> _Findings:
        config = self._config
        imaging = Imaging(self._config, self._equipment)
        facts = []
        if self._may_expose:
            await camera.configure(config.camera.readout)
            asked_tai_s = self._clock.now_tai_s()
            exposure = await camera.expose(_TEST_EXPOSURE_S, True)
            facts.append(f"a frame takes {self._clock.now_tai_s() - asked_tai_s:.1f} s")
            offset_s = exposure.start_tai_s - asked_tai_s
            if abs(offset_s) > config.safety.max_clock_offset_s + _COMMAND_DELAY_S:
                fix = "set the clock of the camera or its computer, or unset camera.stamps_frames"
                yield Finding(name, "fault", f"its time stamps are {offset_s:+.1f} s off", fix)

        sensor = camera.sensor
        temperature_c = await camera.temperature_c()
        if temperature_c is not None:
            facts.append(f"{temperature_c:.0f} C")
        size = f'{sensor.width_px} x {sensor.height_px} pixels of {imaging.scale_arcsec_px:.2f}"'
        yield Finding(name, "ok", ", ".join([sensor.name, size, *facts]))
        if config.camera.temperature_c is not None and not sensor.can_cool:
            yield Finding(name, "fault", "it has no cooler that can be set", "leave camera.temperature_c out")

    async def _roof(self, name: str, roof: Roof) -> _Findings:
        state = await roof.state()
        can_hit = self._equipment.roof_can_hit_telescope
        rule = "moves only over a parked mount" if can_hit else "closes without waiting for the mount"
        kind = "a dome" if roof.can_rotate else "a roof"
        yield Finding(name, "ok", f"{kind}, {state}; it {rule}")
        if complaint := getattr(roof, "complaint", None):
            yield Finding(name, "fault", complaint, "look at it, and at its driver's log")
        elif state == "ajar":
            yield Finding(name, "warning", "it is neither open nor closed", "look at it, and at its limit switches")
        if can_hit and state == "closed" and await self._is_mount_unparked():
            yield Finding(name, "fault", "it is closed over a mount that is not parked", "park the mount by hand")

    async def _is_mount_unparked(self) -> bool:
        """Whether the mount is neither parked nor at its park position. One that fails has its own finding."""
        mount = self._equipment.mount
        try:
            status = await mount.device.status()
        except DeviceError:
            return False
        return status.state != "parked" and not Telescope(self._config, self._clock, mount, None).is_at_park(status)

    async def _weather(self, name: str, station: Weather) -> _Findings:
        reading = await station.read()
        age_s = self._clock.now_tai_s() - reading.tai_s
        if age_s > self._config.weather.stale_after_s:
            fix = "make it measure more often, or raise weather.stale_after_s"
            yield Finding(name, "fault", f"its report is {age_s:.0f} s old", fix)
        else:
            yield Finding(name, "ok", f"it answers; unsafe just now: {reading.hazard}" if reading.hazard else "safe")

    async def _focuser(self, name: str, focuser: Focuser) -> _Findings:
        status = await focuser.status()
        yield Finding(name, "ok", f"at {status.position} of {focuser.max_position}")

    async def _filter_wheel(self, name: str, wheel: FilterWheel) -> _Findings:
        wanted = self._config.filter_wheel.filter
        if wanted:
            # This raises an error if the wheel has no such filter.
            filter_index(wheel.names, wanted)
        current = await wheel.current()
        yield Finding(name, "ok", f"on {current}, of {', '.join(wheel.names)}")

    async def _time_source(self, name: str, source: TimeSource) -> _Findings:
        config = self._config
        fix = await source.fix()
        detail = f"this computer's clock is {-fix.clock_offset_s:+.3f} s off, give or take {fix.uncertainty_s:.3f} s"
        if abs(fix.clock_offset_s) - fix.uncertainty_s <= config.safety.max_clock_offset_s:
            yield Finding(name, "ok", detail)
        else:
            is_corrected = config.gps.sets_clock and name == "gps"
            yield Finding(name, "warning" if is_corrected else "fault", detail, "run a time daemon, such as chrony")
        if fix.site and not is_same_site(fix.site, config.location):
            remedy = "put that in [site], which is used whenever there is no fix"
            yield Finding(name, "warning", f"it puts the site at {fix.site}, not {config.location}", remedy)
