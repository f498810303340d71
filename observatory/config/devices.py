"""The tables of `observatory.toml` that describe the equipment."""

import re
from typing import Annotated, Literal, Self

from pydantic import AfterValidator, Field, model_validator

from drivers.axes import Geometry
from drivers.mount_frame import Coordinates
from drivers.protocols import Readout, TrackingMeans, WeatherLimits
from skymodel.files.toml import Schema

_ADDRESS = re.compile(r"(?P<host>\[[0-9a-f:.]+\]|[a-z0-9_.-]+)(?::(?P<port>\d{1,5}))?", re.IGNORECASE)
_USUAL_PORTS = {"indi": 7624, "alpaca": 11111}


def split_address(address: str, usual_port: int) -> tuple[str, int]:
    match = _ADDRESS.fullmatch(address.strip().removeprefix("http://").rstrip("/"))
    if match is None or not 0 < int(match["port"] or usual_port) < 2**16:
        raise ValueError(f"{address!r} is not an address; write HOST or HOST:PORT, as in 192.168.1.20:{usual_port}")
    return match["host"].strip("[]"), int(match["port"] or usual_port)


def _checked_address(address: str) -> str:
    split_address(address, _USUAL_PORTS["indi"])
    return address


Address = Annotated[str, AfterValidator(_checked_address)]
Azimuth = Annotated[float, Field(ge=0, le=360)]
Elevation = Annotated[float, Field(ge=-90, le=90)]
_Corner = Annotated[int, Field(ge=0)]
_Side = Annotated[int, Field(ge=32)]


class DeviceConfig(Schema):
    """`device` is an INDI device's name, or an Alpaca device's number."""

    driver: Literal["simulated", "indi", "alpaca", "none"] = "simulated"
    address: Address = "127.0.0.1"
    device: str | int | None = None
    timeout_s: float = Field(default=5.0, ge=0.1, le=60)

    @property
    def is_real(self) -> bool:
        return self.driver in _USUAL_PORTS

    @property
    def host_and_port(self) -> tuple[str, int]:
        return split_address(self.address, _USUAL_PORTS[self.driver])

    @model_validator(mode="after")
    def _names_a_device(self) -> Self:
        if self.driver == "indi" and not (isinstance(self.device, str) and self.device):
            raise ValueError('an INDI device needs its name, as in device = "Telescope Simulator"')
        if self.driver == "alpaca" and not (str(self.device or 0).isascii() and str(self.device or 0).isdigit()):
            raise ValueError("an Alpaca device goes by its number, as in device = 0")
        # Forgetting the driver must not put a simulator in the place of the real thing.
        if "driver" not in self.model_fields_set and self.model_fields_set & {"address", "device"}:
            raise ValueError('say how to reach the device, with driver = "indi" or "alpaca"')
        return self


class _Essential(DeviceConfig):
    driver: Literal["simulated", "indi", "alpaca"] = "simulated"


class Accessory(DeviceConfig):
    driver: Literal["simulated", "indi", "alpaca", "none"] = "none"


class MountConfig(_Essential):
    """Whatever is None is asked of the mount, or has a default that depends on the driver."""

    geometry: Geometry | None = None
    tracking: TrackingMeans | None = None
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


class CameraConfig(_Essential):
    binning: int = Field(default=1, ge=1, le=16)
    subframe_px: tuple[_Corner, _Corner, _Side, _Side] | None = None
    gain: float | None = Field(default=None, ge=0)
    offset: float | None = Field(default=None, ge=0)
    temperature_c: float | None = Field(default=None, ge=-100, le=40)
    latency_s: float = Field(default=0.0, ge=-10, le=10)
    stamps_frames: bool = False
    download_timeout_s: float = Field(default=60.0, ge=1)

    @property
    def readout(self) -> Readout:
        return Readout(self.binning, self.subframe_px, self.gain, self.offset)


class RoofConfig(DeviceConfig):
    can_hit_telescope: bool | None = None
    travel_timeout_s: float = Field(default=180.0, ge=1)


class WeatherConfig(DeviceConfig):
    stale_after_s: float = Field(default=180.0, ge=1)
    max_wind_m_s: float = Field(default=12.0, gt=0)
    max_humidity_percent: float = Field(default=90.0, gt=0, le=100)
    max_cloud_percent: float = Field(default=80.0, ge=0, le=100)

    @property
    def limits(self) -> WeatherLimits:
        return WeatherLimits(self.max_wind_m_s, self.max_humidity_percent, self.max_cloud_percent)


class FocuserConfig(Accessory):
    step: int = Field(default=100, ge=1)
    backlash: int = Field(default=200, ge=0)
    exposure_s: float = Field(default=2.0, gt=0, le=60)
    every_h: float = Field(default=4.0, gt=0)
    every_c: float = Field(default=3.0, gt=0)


class FilterWheelConfig(Accessory):
    filter: str | None = None


class GpsConfig(Accessory):
    sets_clock: bool = False
