"""The drivers that `observatory.toml` asks for. Nothing is contacted until `connect`."""

from collections.abc import Callable
from dataclasses import fields, replace
from functools import partial
from typing import Any

from drivers.alpaca.camera import AlpacaCamera
from drivers.alpaca.filter_wheel import AlpacaFilterWheel
from drivers.alpaca.focuser import AlpacaFocuser
from drivers.alpaca.gps import AlpacaGps
from drivers.alpaca.link import AlpacaLink
from drivers.alpaca.mount import AlpacaMount
from drivers.alpaca.roof import AlpacaRoof
from drivers.alpaca.weather import AlpacaSafetyMonitor, AlpacaWeather
from drivers.clock.protocol import Clock
from drivers.clock.system import SystemClock
from drivers.clock.time_server import TimeServer
from drivers.indi.camera import IndiCamera
from drivers.indi.filter_wheel import IndiFilterWheel
from drivers.indi.focuser import IndiFocuser
from drivers.indi.gps import IndiGps
from drivers.indi.link import IndiLink
from drivers.indi.mount import IndiMount
from drivers.indi.roof import IndiRoof
from drivers.indi.weather import IndiWeather
from drivers.mount_frame import MountSettings
from drivers.protocols import Devices, MountLimits
from drivers.simulated.camera import SimulatedCamera
from drivers.simulated.devices import simulated_devices
from drivers.simulated.imager import Imager
from drivers.simulated.mount import DEFAULT_LIMITS
from drivers.simulated.sky import SimulatedSky
from observatory.config.devices import MountConfig, split_address
from observatory.config.file import Config
from skymodel.sky.stars import bundled_stars
from skymodel.time.interval import Interval

_NTP_PORT = 123
_NTP_TIMEOUT_S = 3.0
_AMATEUR_LIMITS = MountLimits(
    slew_rate_deg_s=3.0,
    acceleration_deg_s2=2.0,
    settle_s=1.0,
    max_tracking_rate_deg_s=1.0,
    min_elevation_deg=5.0,
    latency_s=0.1,
)


def build_devices(config: Config, clock: Clock, sky: SimulatedSky | None = None) -> Devices:
    """Real and simulated ones may be mixed. Only a simulated camera looks at `sky`."""

    def device(name: str, indi: Callable[[IndiLink], Any], alpaca: Callable[[AlpacaLink], Any], kind: str) -> Any:
        table = config.device_tables[name]
        if not table.is_real:
            return getattr(simulated, name) if table.driver == "simulated" else None
        host, port = table.host_and_port
        if table.driver == "indi":
            return indi(IndiLink(clock, host, port, str(table.device), table.timeout_s))
        address = f"[{host}]:{port}" if ":" in host else f"{host}:{port}"
        return alpaca(AlpacaLink(clock, address, kind, int(table.device or 0), table.timeout_s))

    limits = mount_limits(config.mount)
    mount = config.mount
    stamps = config.camera.stamps_frames
    settings = MountSettings(config.location, limits, mount.tracking, mount.coordinates, mount.does_refraction)
    simulated = simulated_devices(
        clock,
        sky or SimulatedSky(config.location, bundled_stars()),
        Imager(aperture_m=config.telescope.aperture_m, focal_length_mm=config.telescope.focal_length_mm),
        config.simulation.seed,
        pointing_error_arcmin=config.simulation.pointing_error_arcmin,
        rain=[Interval(*shower) for shower in config.simulation.rain],
        limits=limits,
        has_focuser=config.focuser.driver == "simulated",
    )
    devices = Devices(
        device("mount", partial(IndiMount, settings=settings), partial(AlpacaMount, settings=settings), "telescope"),
        device("camera", lambda link: IndiCamera(link, stamps), lambda link: AlpacaCamera(link, stamps), "camera"),
        device("roof", IndiRoof, AlpacaRoof, "dome"),
        device("weather", IndiWeather, partial(AlpacaWeather, limits=config.weather.limits), "observingconditions"),
        device("safety_monitor", IndiWeather, AlpacaSafetyMonitor, "safetymonitor"),
        device("focuser", IndiFocuser, AlpacaFocuser, "focuser"),
        device("filter_wheel", IndiFilterWheel, AlpacaFilterWheel, "filterwheel"),
        device("gps", IndiGps, AlpacaGps, "telescope"),
        _time_server(config, clock),
    )
    if isinstance(devices.camera, SimulatedCamera):
        devices.camera.mount, devices.camera.roof = devices.mount, devices.roof
    return devices


def mount_limits(table: MountConfig, reported: MountLimits | None = None) -> MountLimits:
    """What the table says, over what the mount has `reported` or else the defaults."""
    given = {field.name: value for field in fields(MountLimits) if (value := getattr(table, field.name)) is not None}
    return replace(reported or (_AMATEUR_LIMITS if table.is_real else DEFAULT_LIMITS), **given)


def _time_server(config: Config, clock: Clock) -> TimeServer | None:
    if config.safety.time_server is None or not isinstance(clock, SystemClock):
        return None
    return TimeServer(clock, *split_address(config.safety.time_server, _NTP_PORT), _NTP_TIMEOUT_S)
