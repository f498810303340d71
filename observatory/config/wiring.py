"""Builds the devices that `observatory.toml` asks for. Nothing is contacted until a device's `connect` is called.

Real devices come from the drivers in `observatory.config.drivers.registry`. Simulated ones share one sky and one
random seed, so they are made together and then handed out.
"""

from dataclasses import fields, replace
from typing import Any

from drivers.clock.protocol import Clock
from drivers.clock.system import SystemClock
from drivers.clock.time_server import TimeServer
from drivers.mount_frame import MountSettings
from drivers.protocols import Device, Devices, MountLimits
from drivers.simulated.camera import SimulatedCamera
from drivers.simulated.devices import simulated_devices
from drivers.simulated.imager import Imager
from drivers.simulated.mount import DEFAULT_LIMITS
from drivers.simulated.sky import SimulatedSky
from observatory.config.devices import DeviceConfig, MountConfig, split_address
from observatory.config.drivers.registry import DeviceSettings, load_driver
from observatory.config.file import Config
from skymodel.sky.stars import bundled_stars
from skymodel.time.interval import Interval

_NTP_PORT = 123
_NTP_TIMEOUT_S = 3.0  # a lost datagram is never answered, so the wait is short and the next poll tries again
# What is assumed of a real mount whose table is silent: a modest amateur one, so that plans err on the slow side.
_AMATEUR_LIMITS = MountLimits(
    slew_rate_deg_s=3.0,
    acceleration_deg_s2=2.0,
    settle_s=1.0,
    max_tracking_rate_deg_s=1.0,
    min_elevation_deg=5.0,
    latency_s=0.1,
)


def build_devices(config: Config, clock: Clock, sky: SimulatedSky | None = None) -> Devices:
    """Build every device of the observatory. Real and simulated ones may be mixed.

    Args:
        config: The configuration, whose device tables each name a driver.
        clock: The clock that all the devices share.
        sky: What a simulated camera sees. By default it is the bundled stars, with no satellites.
    """
    simulated = _simulated_devices(config, clock, sky)

    by_kind: dict[str, Any] = {}
    shared: dict[str, Any] = {}
    for kind, table in config.device_tables.items():
        if table.is_real:
            by_kind[kind] = _real_device(table, config, clock, shared)
        elif table.driver == "simulated":
            by_kind[kind] = getattr(simulated, kind)
        else:
            by_kind[kind] = None
    devices = Devices(**by_kind, time_server=_time_server(config, clock))

    # A simulated camera sees through the mount and the roof that are really in use.
    if isinstance(devices.camera, SimulatedCamera):
        devices.camera.mount = devices.mount
        devices.camera.roof = devices.roof
    return devices


def mount_limits(table: MountConfig, reported: MountLimits | None = None) -> MountLimits:
    """Return a mount's limits, in which whatever its table sets takes precedence.

    Args:
        table: The `[mount]` table.
        reported: The limits that the mount has reported. Without them, the defaults for a real or a simulated mount
            fill in what the table leaves out.
    """
    defaults = _AMATEUR_LIMITS if table.is_real else DEFAULT_LIMITS
    return replace(reported or defaults, **_given_limits(table))


def _given_limits(table: MountConfig) -> dict[str, Any]:
    values = {field.name: getattr(table, field.name, None) for field in fields(MountLimits)}
    return {name: value for name, value in values.items() if value is not None}


def _real_device(table: DeviceConfig, config: Config, clock: Clock, shared: dict[str, Any]) -> Device:
    mount = config.mount
    mount_settings = MountSettings(
        config.location,
        mount_limits(mount),
        mount.tracking,
        mount.coordinates,
        mount.does_refraction,
        frozenset(_given_limits(mount)),
    )
    settings = DeviceSettings(
        clock=clock,
        address=table.address,
        device=table.device,
        timeout_s=table.timeout_s,
        mount=mount_settings,
        stamps_frames=config.camera.stamps_frames,
        weather_limits=config.weather.limits,
        weather_update_s=config.weather.update_s,
        ignore_messages=table.ignore_messages,
        shared=shared,
        video=config.camera.video,
    )
    build = load_driver(table.driver).builders[table.kind]
    return build(settings)


def _simulated_devices(config: Config, clock: Clock, sky: SimulatedSky | None) -> Devices:
    return simulated_devices(
        clock,
        sky or SimulatedSky(config.location, bundled_stars()),
        Imager(
            aperture_m=config.telescope.aperture_m,
            focal_length_mm=config.telescope.focal_length_mm,
            latency_s=config.simulation.camera_latency_s,
            row_delay_s=config.simulation.camera_row_delay_s,
        ),
        config.simulation.seed,
        pointing_error_arcmin=config.simulation.pointing_error_arcmin,
        rain=[Interval(*shower) for shower in config.simulation.rain],
        limits=mount_limits(config.mount),
        has_focuser=config.focuser.driver == "simulated",
    )


def _time_server(config: Config, clock: Clock) -> TimeServer | None:
    """Build the NTP client, if one is configured. A virtual clock has no true time to be checked against."""
    if config.safety.time_server is None or not isinstance(clock, SystemClock):
        return None
    host, port = split_address(config.safety.time_server, _NTP_PORT)
    return TimeServer(clock, host, port, _NTP_TIMEOUT_S)
