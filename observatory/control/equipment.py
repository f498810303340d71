"""The devices as the observatory uses them: kept connected, polled, and with a time limit on every call."""

import asyncio
from collections.abc import Awaitable, Callable
from contextlib import suppress
from typing import Any, Generic, TypeVar

from drivers.clock.protocol import Clock
from drivers.clock.system import SystemClock
from drivers.errors import DeviceError
from drivers.protocols import Camera, Device, Devices, Fix, TimeSource
from drivers.timed import timed
from observatory.config.file import Config
from observatory.runtime.race import all_of

_Device = TypeVar("_Device", bound=Device)
_Reading = TypeVar("_Reading")
_CONNECT_S = 40.0
_ACCESSORY_TRAVEL_S = 120.0
_SLEW_MARGIN_S = 30.0
_RETRY_S = 2.0
_GPS_POLL_S = 30.0
_NTP_POLL_S = 256.0
FAST_POLL_S = 1.0
SLOW_POLL_S = 5.0


class Watch(Generic[_Device, _Reading]):
    """One device, and the last that was heard from it."""

    def __init__(
        self,
        clock: Clock,
        name: str,
        device: _Device,
        poll: Callable[[_Device], Awaitable[_Reading]],
        period_s: float,
        prepare: Callable[[_Device], Awaitable[None]] | None = None,
    ) -> None:
        """`prepare` runs after each connection, as a device that was restarted has forgotten its settings."""
        self._clock = clock
        self._poll = poll
        self._prepare = prepare
        self.name = name
        self.device = device
        self.period_s = period_s
        self.reading: _Reading | None = None
        self.heard_tai_s: float | None = None
        self.fault: str | None = None
        self.connections = 0
        self.on_reading: Callable[[], None] = lambda: None
        self._is_connected = False
        self._connecting = asyncio.Lock()

    async def read(self) -> _Reading:
        """Ask now, connecting first if need be."""
        try:
            async with self._connecting:
                if not self._is_connected:
                    await self.device.connect()
                    if self._prepare:
                        await self._prepare(self.device)
                    self._is_connected, self.connections = True, self.connections + 1
            reading = await self._poll(self.device)
        except DeviceError as error:
            self._is_connected, self.fault = False, str(error)
            raise
        self.reading, self.heard_tai_s, self.fault = reading, self._clock.now_tai_s(), None
        self.on_reading()
        return reading

    async def run(self) -> None:
        while True:
            with suppress(DeviceError):
                await self.read()
            await self._clock.sleep(_RETRY_S if self.fault and self.period_s <= SLOW_POLL_S else self.period_s)


class Equipment:
    def __init__(self, config: Config, clock: Clock, devices: Devices) -> None:
        self._config = config
        self._clock = clock
        self._devices = devices
        self.watches: list[Watch[Any, Any]] = []
        self.wants_cooling: Callable[[], bool] = lambda: False
        self._is_cooling: bool | None = None
        # A virtual night pays for every poll, and has no network delay to make up for.
        weather_s = FAST_POLL_S / 2 if config.has_real_devices else FAST_POLL_S
        self.weather = self._if_any("weather", devices.weather, lambda own: own.read(), weather_s)
        self.safety_monitor = self._if_any("safety_monitor", devices.safety_monitor, lambda own: own.read(), weather_s)
        self.mount = self._watch("mount", devices.mount, lambda own: own.status())
        self.camera = self._watch("camera", devices.camera, self._poll_camera, prepare=self._configure_camera)
        self.roof = self._if_any("roof", devices.roof, lambda own: own.state())
        self.essential = list(self.watches)
        self.focuser = self._if_any("focuser", devices.focuser, lambda own: own.status())
        self.filter_wheel = self._if_any("filter_wheel", devices.filter_wheel, lambda own: own.current())
        self.gps = self._if_any("gps", devices.gps, self._poll_gps, _GPS_POLL_S)
        self.time_server = self._if_any("time_server", devices.time_server, lambda own: own.fix(), _NTP_POLL_S)

    @property
    def roof_can_hit_telescope(self) -> bool:
        """Unless the owner says, every roof can but a dome that turns, or a simulated one over a real mount."""
        roof = self._config.roof
        mount = self._config.mount
        if self.roof is None or roof.can_hit_telescope is not None:
            return bool(self.roof and roof.can_hit_telescope)
        return not self.roof.device.can_rotate and (roof.is_real or not mount.is_real)

    async def run(self) -> None:
        await all_of(*(watch.run() for watch in self.watches))

    async def select_filter(self) -> None:
        if self.filter_wheel and (name := self._config.filter_wheel.filter):
            await self.filter_wheel.read()
            await self.filter_wheel.device.select(name)
            await self.filter_wheel.read()

    async def release(self) -> None:
        if self._is_cooling:
            with suppress(DeviceError):
                await self.camera.device.cool(None)
        for watch in self.watches:
            with suppress(DeviceError):
                await watch.device.release()

    def _if_any(
        self,
        name: str,
        device: _Device | None,
        poll: Callable[[_Device], Awaitable[_Reading]],
        period_s: float = SLOW_POLL_S,
    ) -> Watch[_Device, _Reading] | None:
        return None if device is None else self._watch(name, device, poll, period_s)

    def _watch(
        self,
        name: str,
        device: _Device,
        poll: Callable[[_Device], Awaitable[_Reading]],
        period_s: float = SLOW_POLL_S,
        prepare: Callable[[_Device], Awaitable[None]] | None = None,
    ) -> Watch[_Device, _Reading]:
        config = self._config
        label = name.replace("_", " ")
        table = config.device_tables.get(name, config.gps)
        # A real driver notices a dead link by itself, and says more about it, so it is given the first word.
        answer_s = table.timeout_s + (1.0 if table.is_real else 0.0)

        def allowance_s(method: str, arguments: tuple[Any, ...]) -> float:
            match method:
                case "slew" | "park" | "unpark":
                    return self._devices.mount.limits.slew_s(360.0) + _SLEW_MARGIN_S
                case "open" | "close" | "face":
                    return config.roof.travel_timeout_s
                case "expose":
                    return float(arguments[0]) + config.camera.download_timeout_s
                case "move" | "select":
                    return _ACCESSORY_TRAVEL_S
                case "connect" | "configure" | "send_site_and_time" if table.is_real:
                    return _CONNECT_S
            return answer_s

        self.watches.append(
            Watch(self._clock, name, timed(device, label, self._clock, allowance_s), poll, period_s, prepare)
        )
        return self.watches[-1]

    async def _configure_camera(self, camera: Camera) -> None:
        if self._config.camera.temperature_c is not None and not camera.sensor.can_cool:
            raise DeviceError("the camera has no cooler that can be set; leave camera.temperature_c out")
        self._is_cooling = None
        await camera.configure(self._config.camera.readout)

    async def _poll_camera(self, camera: Camera) -> float | None:
        to_c = self._config.camera.temperature_c
        is_wanted = self.wants_cooling()
        if to_c is not None and is_wanted != self._is_cooling:
            await camera.cool(to_c if is_wanted else None)
            self._is_cooling = is_wanted
        return await camera.temperature_c()

    async def _poll_gps(self, gps: TimeSource) -> Fix:
        fix = await gps.fix()
        is_off = abs(fix.clock_offset_s) > 2 * fix.uncertainty_s
        if is_off and self._config.gps.sets_clock and isinstance(self._clock, SystemClock):
            self._clock.correction_s += fix.clock_offset_s
            return Fix(0.0, fix.uncertainty_s, fix.site)
        return fix
