"""The list of drivers for real equipment, and the record by which each describes itself.

"simulated" and "none" are not in the list. They reach no equipment, and every kind of device has them built in.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from importlib import import_module
from typing import Any, Literal

from drivers.clock.protocol import Clock
from drivers.mount_frame import MountSettings
from drivers.protocols import Device, WeatherLimits

# Each driver's name in `observatory.toml`, and the module that defines its `DRIVER`. A module is imported only when
# it is needed, so that reading a simulated configuration does not load the client libraries.
DRIVER_MODULES = {
    "indi": "observatory.config.drivers.indi",
    "alpaca": "observatory.config.drivers.alpaca",
    "pwi4": "observatory.config.drivers.pwi4",
    "thesky": "observatory.config.drivers.thesky",
}

DeviceKind = Literal["mount", "camera", "roof", "weather", "safety_monitor", "focuser", "filter_wheel", "gps"]
"""The name of a device's table in `observatory.toml`, which is also its field in `Devices`."""


@dataclass(frozen=True)
class DeviceSettings:
    """What a driver is given to build one device.

    Attributes:
        clock: The observatory's clock, through which the device must read the time, sleep and run blocking work.
        address: The table's `address`, as HOST or HOST:PORT. `split_address` takes it apart.
        device: The table's `device`, whose meaning is the driver's to choose. It has passed `Driver.check_device`.
        timeout_s: How long the device may take to answer one request.
        mount: The site and the settings of `[mount]`, for a mount.
        stamps_frames: For a camera, whether a frame's time is to be the camera's and not that of the command.
        weather_limits: The limits of `[weather]`, for a station that reports only numbers.
        weather_update_s: How often a weather device is to be asked to measure.
        ignore_messages: Parts of the device's warnings and errors that are no sign of a failure.
        shared: One dictionary for all the devices of an observatory, for what those on one server have in common.
        video: For a camera that can take video in several ways, which to use.
    """

    clock: Clock
    address: str
    device: str | int | None
    timeout_s: float
    mount: MountSettings
    stamps_frames: bool
    weather_limits: WeatherLimits
    weather_update_s: float = 1.0
    ignore_messages: tuple[str, ...] = ()
    shared: dict[str, Any] = field(default_factory=dict)
    video: str = "auto"


@dataclass(frozen=True)
class Driver:
    """One way of reaching real equipment.

    Attributes:
        builders: For each kind of device that the driver supports, a function that makes it without contacting it.
            The result must follow that kind's protocol in `drivers.protocols`.
        check_device: Raises `ValueError`, with a remedy, if a table's `device` key is of no use to this driver.
            It is given None if the key is left out. By default any value passes.
    """

    builders: Mapping[DeviceKind, Callable[[DeviceSettings], Device]]
    check_device: Callable[[str | int | None], None] = lambda device: None


def load_driver(name: str) -> Driver:
    """Import and return the driver that `DRIVER_MODULES` lists under `name`."""
    driver: Driver = import_module(DRIVER_MODULES[name]).DRIVER
    return driver


def driver_names(kind: DeviceKind) -> list[str]:
    """Return the names of the drivers that support this `kind` of device, in the order of the registry."""
    return [name for name in DRIVER_MODULES if kind in load_driver(name).builders]
