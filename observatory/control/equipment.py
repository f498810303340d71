"""The devices as the observatory uses them: kept connected, polled, and with a time limit on every call.

Each device has a `DevicePoller`, which holds its last reading. The safety supervisor and `/status` work from those
readings alone, so a device that hangs cannot hold them up.
"""

import asyncio
from collections.abc import Awaitable, Callable
from contextlib import suppress
from typing import Any, Generic, TypeVar

from drivers.clock.protocol import Clock
from drivers.clock.system import SystemClock
from drivers.errors import DeviceError, DeviceTimeout
from drivers.protocols import ACCESSORY_TRAVEL_S, Camera, Device, Devices, Fix, TimeSource
from drivers.timed import last_hold_up_tai_s, timed
from observatory.config.file import Config
from observatory.runtime.race import all_of

_Device = TypeVar("_Device", bound=Device)
_Reading = TypeVar("_Reading")

# Time limits. They are generous, since their purpose is to notice a device that hangs, and not one that is slow.
_CONNECT_TIMEOUT_S = 40.0
# Measuring a mount's rates takes about twenty seconds, and longer if its reports are coarse.
_CALIBRATION_TIMEOUT_S = 180.0
# A slew is allowed the time of a whole turn, plus this.
_SLEW_MARGIN_S = 30.0
# A real driver notices a dead link by itself, and says more about it, so it is given this long to do so first.
_DRIVER_GRACE_S = 1.0

# The fast period is for what must stop the mount within seconds: the weather, and the mount's own limits.
FAST_POLL_S = 1.0
SLOW_POLL_S = 5.0
REAL_WEATHER_POLL_S = 0.5
# A clock drifts slowly, and a time server may turn away a client that asks often.
_GPS_POLL_S = 30.0
_NTP_POLL_S = 256.0
# A failed device is tried again this soon, so that a brief loss of its link ends well within `safety.silence_s`.
_RECONNECT_S = 2.0
# The clock is set from the GPS only for an offset of more than this many times the fix's uncertainty.
_CLOCK_STEP_SIGMAS = 2


class DevicePoller(Generic[_Device, _Reading]):
    """One device, kept connected, and its last reading.

    Args:
        clock: The observatory's clock.
        name: The device's name in `/status` and in alarms, such as "filter_wheel".
        device: Its driver.
        poll: Takes one reading from the driver.
        period_s: The pause between readings. It may be changed at any time.
        prepare: Runs after each connection, because a device that was restarted has forgotten its settings.

    Attributes:
        reading: The last good reading, which is kept through a fault. It is None until there has been one.
        reading_tai_s: When that reading arrived.
        fault: Why the last attempt failed, or None if it succeeded.
        has_timed_out: Whether that fault was silence, and not an error.
        connections: How many times it has connected. A change means that the device may have been restarted.
        on_reading: Called after each good reading.
    """

    def __init__(
        self,
        clock: Clock,
        name: str,
        device: _Device,
        poll: Callable[[_Device], Awaitable[_Reading]],
        period_s: float,
        prepare: Callable[[_Device], Awaitable[None]] | None = None,
    ) -> None:
        self._clock = clock
        self._poll = poll
        self._prepare = prepare
        self.name = name
        self.device = device
        self.period_s = period_s
        self.reading: _Reading | None = None
        self.reading_tai_s: float | None = None
        self.fault: str | None = None
        self.has_timed_out = False
        self.connections = 0
        self.on_reading: Callable[[], None] = lambda: None
        self._is_connected = False
        self._connecting = asyncio.Lock()

    @property
    def label(self) -> str:
        """The name as it reads in a sentence."""
        return self.name.replace("_", " ")

    @property
    def held_up_tai_s(self) -> float:
        """The last time at which a motion that the observatory asked for kept the device's server from answering."""
        return last_hold_up_tai_s(self.device)

    async def read(self) -> _Reading:
        """Take a reading now, connecting first if need be.

        Raises:
            DeviceError: The device failed. The next call connects again.
        """
        try:
            async with self._connecting:
                if not self._is_connected:
                    await self.device.connect()
                    if self._prepare:
                        await self._prepare(self.device)
                    self._is_connected = True
                    self.connections += 1
            reading = await self._poll(self.device)
        except DeviceError as error:
            self._is_connected = False
            self.fault = str(error)
            self.has_timed_out = isinstance(error, DeviceTimeout)
            raise
        self.reading = reading
        self.reading_tai_s = self._clock.now_tai_s()
        self.fault = None
        self.on_reading()
        return reading

    async def run(self) -> None:
        """Poll until cancelled. After a fault it tries again sooner, unless the device is one that is seldom asked."""
        while True:
            with suppress(DeviceError):
                await self.read()
            retries_soon = self.fault and self.period_s <= SLOW_POLL_S
            await self._clock.sleep(_RECONNECT_S if retries_soon else self.period_s)


class Equipment:
    """A poller for each of the observatory's devices, under the device's name. One that is not fitted is None.

    Args:
        config: Gives the time limits and the camera's settings.
        clock: The observatory's clock.
        devices: The drivers, without time limits.

    Attributes:
        pollers: All the pollers.
        essential: Those without which the roof may not be open: the weather devices, the mount, the camera and the
            roof. A fault in any other only raises an alarm.
        wants_cooling: Says whether the camera should be cooled now. It is asked at each poll of the camera.
    """

    def __init__(self, config: Config, clock: Clock, devices: Devices) -> None:
        self._config = config
        self._clock = clock
        self._devices = devices
        self.pollers: list[DevicePoller[Any, Any]] = []
        self.wants_cooling: Callable[[], bool] = lambda: False
        self._is_cooling: bool | None = None

        # A virtual night pays for every poll, and has no network delay to make up for.
        weather_period_s = REAL_WEATHER_POLL_S if config.has_real_devices else FAST_POLL_S
        self.weather = self._add_optional("weather", devices.weather, lambda station: station.read(), weather_period_s)
        self.safety_monitor = self._add_optional(
            "safety_monitor", devices.safety_monitor, lambda monitor: monitor.read(), weather_period_s
        )
        self.mount = self._add("mount", devices.mount, lambda mount: mount.status())
        self.camera = self._add("camera", devices.camera, self._poll_camera, prepare=self._configure_camera)
        self.roof = self._add_optional("roof", devices.roof, lambda roof: roof.state())
        self.essential = list(self.pollers)

        self.focuser = self._add_optional("focuser", devices.focuser, lambda focuser: focuser.status())
        self.filter_wheel = self._add_optional("filter_wheel", devices.filter_wheel, lambda wheel: wheel.current())
        self.gps = self._add_optional("gps", devices.gps, self._poll_gps, _GPS_POLL_S)
        self.time_server = self._add_optional(
            "time_server", devices.time_server, lambda server: server.fix(), _NTP_POLL_S
        )

    @property
    def roof_can_hit_telescope(self) -> bool:
        """Whether the roof may move only over a parked mount.

        Unless the configuration says, this holds for every roof but a rotating dome, or a simulated roof over a real
        mount.
        """
        if self.roof is None:
            return False
        roof_config = self._config.roof
        if roof_config.can_hit_telescope is not None:
            return roof_config.can_hit_telescope
        return not self.roof.device.can_rotate and (roof_config.is_real or not self._config.mount.is_real)

    async def run(self) -> None:
        """Poll every device until cancelled."""
        await all_of(*(poller.run() for poller in self.pollers))

    async def select_filter(self) -> None:
        """Turn the wheel to the configured filter, if there is one."""
        name = self._config.filter_wheel.filter
        if self.filter_wheel and name:
            # The first reading reconnects if need be, and the second records the filter for the frames' headers.
            await self.filter_wheel.read()
            await self.filter_wheel.device.select(name)
            await self.filter_wheel.read()

    async def release(self) -> None:
        """Switch the cooler off and disconnect from every device, ignoring any that fail."""
        if self._is_cooling:
            with suppress(DeviceError):
                await self.camera.device.cool(None)
        for poller in self.pollers:
            with suppress(DeviceError):
                await poller.device.release()

    def _add_optional(
        self,
        name: str,
        device: _Device | None,
        poll: Callable[[_Device], Awaitable[_Reading]],
        period_s: float = SLOW_POLL_S,
    ) -> DevicePoller[_Device, _Reading] | None:
        return None if device is None else self._add(name, device, poll, period_s)

    def _add(
        self,
        name: str,
        device: _Device,
        poll: Callable[[_Device], Awaitable[_Reading]],
        period_s: float = SLOW_POLL_S,
        prepare: Callable[[_Device], Awaitable[None]] | None = None,
    ) -> DevicePoller[_Device, _Reading]:
        """Put a time limit on each of the driver's methods, and add a poller for it."""
        config = self._config
        # The time server has no table of its own, and borrows the GPS's time limit.
        table = config.device_tables.get(name, config.gps)
        answer_timeout_s = table.timeout_s + (_DRIVER_GRACE_S if table.is_real else 0.0)

        def timeout_s(method: str, arguments: tuple[Any, ...]) -> float:
            match method:
                case "slew" | "park" | "unpark":
                    return self._devices.mount.limits.slew_s(360.0) + _SLEW_MARGIN_S
                case "open" | "close" | "face":
                    return config.roof.travel_timeout_s
                case "expose":
                    exposure_s = float(arguments[0])
                    return exposure_s + config.camera.download_timeout_s
                case "next_frames":
                    return config.camera.download_timeout_s
                case "move" | "select":
                    return ACCESSORY_TRAVEL_S
                case "calibrate" | "use":
                    return _CALIBRATION_TIMEOUT_S
                case "upload_path" | "upload_elements":
                    return _CONNECT_TIMEOUT_S
                case "connect" | "configure" | "send_site_and_time" | "stop" | "start_video" | "stop_video" if (
                    table.is_real
                ):
                    return _CONNECT_TIMEOUT_S
            return answer_timeout_s

        timed_device = timed(device, name.replace("_", " "), self._clock, timeout_s)
        poller = DevicePoller(self._clock, name, timed_device, poll, period_s, prepare)
        self.pollers.append(poller)
        return poller

    async def _configure_camera(self, camera: Camera) -> None:
        if self._config.camera.temperature_c is not None and not camera.sensor.can_cool:
            raise DeviceError("the camera has no cooler that can be set; leave camera.temperature_c out")
        # The cooler's state is unknown after a connection, so the next poll sets it.
        self._is_cooling = None
        await camera.configure(self._config.camera.readout)

    async def _poll_camera(self, camera: Camera) -> float | None:
        """Switch the cooler on or off as wanted, and read the sensor's temperature in degrees Celsius."""
        set_point_c = self._config.camera.temperature_c
        wants_cooling = self.wants_cooling()
        if set_point_c is not None and wants_cooling != self._is_cooling:
            await camera.cool(set_point_c if wants_cooling else None)
            self._is_cooling = wants_cooling
        return await camera.temperature_c()

    async def _poll_gps(self, gps: TimeSource) -> Fix:
        """Read the GPS and, if `gps.sets_clock` allows, correct the observatory's clock by it."""
        fix = await gps.fix()
        is_clock_wrong = abs(fix.clock_offset_s) > _CLOCK_STEP_SIGMAS * fix.uncertainty_s
        if is_clock_wrong and self._config.gps.sets_clock and isinstance(self._clock, SystemClock):
            self._clock.correction_s += fix.clock_offset_s
            return Fix(0.0, fix.uncertainty_s, fix.site)
        return fix
