"""The tables of `observatory.toml` that describe the equipment, one for each kind of device.

Every table names a driver. The drivers for real equipment are listed in `observatory.config.drivers.registry`, and
`observatory.config.wiring` builds the devices.
"""

import re
from typing import Annotated, ClassVar, Literal, Self

from pydantic import AfterValidator, Field, field_validator, model_validator

from drivers.axes import Geometry
from drivers.mount_frame import Coordinates
from drivers.protocols import Readout, WeatherLimits
from drivers.ways import TrackingMethod
from observatory.config.drivers.registry import DeviceKind, driver_names, load_driver
from skymodel.files.toml import Schema

_ADDRESS = re.compile(r"(?P<host>\[[0-9a-f:.]+\]|[a-z0-9_.-]+)(?::(?P<port>\d{1,5}))?", re.IGNORECASE)
_EXAMPLE_PORT = 7624  # INDI's, shown in the message about a malformed address


def split_address(address: str, default_port: int) -> tuple[str, int]:
    """Split an address into its host and port.

    Args:
        address: HOST or HOST:PORT, with an IPv6 host in brackets. A leading `http://` is ignored.
        default_port: The port to return if the address has none.

    Raises:
        ValueError: If it is malformed, or the port is out of range.
    """
    match = _ADDRESS.fullmatch(address.strip().removeprefix("http://").rstrip("/"))
    if match is None or not 0 < int(match["port"] or default_port) < 2**16:
        raise ValueError(f"{address!r} is not an address; write HOST or HOST:PORT, as in 192.168.1.20:{default_port}")
    return match["host"].strip("[]"), int(match["port"] or default_port)


def url_address(address: str, default_port: int) -> str:
    """Return an `address` as HOST:PORT for a URL, with the `default_port` if it has none."""
    host, port = split_address(address, default_port)
    is_ipv6 = ":" in host
    return f"[{host}]:{port}" if is_ipv6 else f"{host}:{port}"


def _checked_address(address: str) -> str:
    split_address(address, _EXAMPLE_PORT)
    return address


def _alternatives(names: list[str], quote: str) -> str:
    """Join names as in `'a', 'b' or 'c'`."""
    *others, last = [f"{quote}{name}{quote}" for name in names]
    return f"{', '.join(others)} or {last}" if others else last


Address = Annotated[str, AfterValidator(_checked_address)]
Azimuth = Annotated[float, Field(ge=0, le=360)]
Elevation = Annotated[float, Field(ge=-90, le=90)]
_CornerPx = Annotated[int, Field(ge=0)]
_SidePx = Annotated[int, Field(ge=32)]


class DeviceConfig(Schema):
    """The keys that the table of every device has.

    Attributes:
        kind: The name of the table, which decides the drivers that it may name.
        is_essential: Whether the observatory cannot run without this device, so that its driver cannot be "none".
        driver: "simulated", "none", or a name from the registry of drivers.
        address: Where the device's server listens, as HOST or HOST:PORT.
        device: Which device the driver is to use: an INDI device's name, or an Alpaca device's number.
        timeout_s: How long the device may take to answer one request.
        ignore_messages: Parts of an INDI driver's warnings and errors that are no sign of a failure.
    """

    kind: ClassVar[DeviceKind]
    is_essential: ClassVar[bool] = False

    driver: str = "simulated"
    address: Address = "127.0.0.1"
    device: str | int | None = None
    timeout_s: float = Field(default=5.0, ge=0.1, le=60)
    ignore_messages: tuple[Annotated[str, Field(min_length=4)], ...] = ()

    @property
    def is_real(self) -> bool:
        """Whether the table stands for real equipment."""
        return self.driver not in ("simulated", "none")

    @field_validator("driver", mode="before")
    @classmethod
    def _driver_supports_this_kind(cls, driver: object) -> object:
        absent = [] if cls.is_essential else ["none"]
        if driver in ("simulated", *absent):
            return driver
        allowed = ["simulated", *driver_names(cls.kind), *absent]
        if driver not in allowed:
            # Worded as pydantic words the error of any other key that has a fixed set of values.
            raise ValueError("Input should be " + _alternatives(allowed, quote="'"))
        return driver

    @model_validator(mode="after")
    def _names_a_device(self) -> Self:
        if self.is_real:
            load_driver(self.driver).check_device(self.device)
        # Forgetting the driver must not put a simulator in the place of the real thing.
        if "driver" not in self.model_fields_set and self.model_fields_set & {"address", "device"}:
            choices = _alternatives(driver_names(self.kind), quote='"')
            raise ValueError(f"say how to reach the device, with driver = {choices}")
        return self


class Accessory(DeviceConfig):
    """The table of a device that is absent by default. With no further keys, it is `[safety_monitor]`."""

    kind: ClassVar[DeviceKind] = "safety_monitor"

    driver: str = "none"


class MountConfig(DeviceConfig):
    """`[mount]`. Whatever is None is asked of the mount, or has a default that depends on the driver.

    `MountSettings` explains `coordinates` and `does_refraction`, and `MountLimits` the keys that share its names.

    Attributes:
        send_site_and_time: Whether to give the mount the observatory's site and time on connecting.
    """

    kind = "mount"
    is_essential = True

    geometry: Geometry | None = None
    tracking: TrackingMethod | None = None
    coordinates: Coordinates | None = None
    does_refraction: bool | None = None
    slew_rate_deg_s: float | None = Field(default=None, ge=0.1, le=100)
    acceleration_deg_s2: float | None = Field(default=None, ge=0.01, le=1000)
    settle_s: float | None = Field(default=None, ge=0, le=60)
    max_tracking_rate_deg_s: float | None = Field(default=None, ge=0.005, le=20)
    latency_s: float | None = Field(default=None, ge=0, le=2)
    min_elevation_deg: float | None = Field(default=None, ge=0, le=60)
    past_meridian_deg: float | None = Field(default=None, ge=2, le=60)
    park_deg: tuple[Azimuth, Elevation] | None = None
    send_site_and_time: bool = True

    @model_validator(mode="after")
    def _has_the_method(self) -> Self:
        if self.driver == "simulated" and self.tracking in ("path", "elements", "pulses"):
            raise ValueError(f'the simulated mount cannot track by "{self.tracking}"; leave mount.tracking out')
        return self


class CameraConfig(DeviceConfig):
    """`[camera]`. `Readout` explains `binning`, `subframe_px`, `gain` and `offset`.

    Attributes:
        temperature_c: The cooler's set point, if the camera is to be cooled.
        latency_s: The delay from the command to the opening of the shutter, which is added to each frame's time.
        stamps_frames: Whether a frame's time is the camera's and not that of the command.
        download_timeout_s: How long a frame may take to arrive after its exposure.
        row_delay_s: With a rolling shutter, how much later each binned row is exposed than the one before.
        video: How an INDI camera takes video. With `auto`, whichever way reaches the rate at the greatest depth.
        video_window_px: The side of the square that a video shows. By default, 128 or 4 arcminutes if that is more.
    """

    kind = "camera"
    is_essential = True

    binning: int = Field(default=1, ge=1, le=16)
    subframe_px: tuple[_CornerPx, _CornerPx, _SidePx, _SidePx] | None = None
    gain: float | None = Field(default=None, ge=0)
    offset: float | None = Field(default=None, ge=0)
    temperature_c: float | None = Field(default=None, ge=-100, le=40)
    latency_s: float = Field(default=0.0, ge=-10, le=10)
    stamps_frames: bool = False
    download_timeout_s: float = Field(default=60.0, ge=1)
    row_delay_s: float = Field(default=0.0, ge=-0.01, le=0.01)
    video: Literal["auto", "fast", "stream", "single"] = "auto"
    video_window_px: int | None = Field(default=None, ge=48, le=2048)

    @property
    def readout(self) -> Readout:
        """The readout settings, as a camera's driver takes them."""
        return Readout(self.binning, self.subframe_px, self.gain, self.offset)


class RoofConfig(DeviceConfig):
    """`[roof]`, which may also be a dome.

    Attributes:
        can_hit_telescope: Whether the roof may move only while the mount is parked. If None, that is assumed of
            every roof but a rotating dome.
        travel_timeout_s: How long the roof may take to open or close.
    """

    kind = "roof"

    can_hit_telescope: bool | None = None
    travel_timeout_s: float = Field(default=180.0, ge=1)


class WeatherConfig(DeviceConfig):
    """`[weather]`. `WeatherLimits` explains the three limits; an INDI station has its limits in its driver instead.

    Attributes:
        stale_after_s: The age at which a reading no longer shows that it is safe to be open.
        update_s: How often the station, and the safety monitor, are asked to measure.
    """

    kind = "weather"

    stale_after_s: float = Field(default=180.0, ge=1)
    update_s: float = Field(default=1.0, ge=1, le=3600)
    max_wind_m_s: float = Field(default=12.0, gt=0)
    max_humidity_percent: float = Field(default=90.0, gt=0, le=100)
    max_cloud_percent: float = Field(default=80.0, ge=0, le=100)

    @property
    def limits(self) -> WeatherLimits:
        """The limits, as a weather station's driver takes them."""
        return WeatherLimits(self.max_wind_m_s, self.max_humidity_percent, self.max_cloud_percent)


class FocuserConfig(Accessory):
    """`[focuser]`, with the settings of autofocus.

    Attributes:
        step: The spacing of the positions that an autofocus run samples, in focuser steps.
        backlash: How far to overshoot so that each position is approached from the same side, in focuser steps.
        exposure_s: The exposure at each position.
        every_h: The time after which to focus again.
        every_c: The change of temperature after which to focus again.
    """

    kind = "focuser"

    step: int = Field(default=100, ge=1)
    backlash: int = Field(default=200, ge=0)
    exposure_s: float = Field(default=2.0, gt=0, le=60)
    every_h: float = Field(default=4.0, gt=0)
    every_c: float = Field(default=3.0, gt=0)


class FilterWheelConfig(Accessory):
    """`[filter_wheel]`.

    Attributes:
        filter: The name of the filter to observe through. If None, the wheel stays where it is.
    """

    kind = "filter_wheel"

    filter: str | None = None


class GpsConfig(Accessory):
    """`[gps]`.

    Attributes:
        sets_clock: Whether the receiver's time corrects the observatory's clock, as well as checking it.
    """

    kind = "gps"

    sets_clock: bool = False
