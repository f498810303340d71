"""What the observatory needs of each device. Any call may raise `DeviceError`, and may be cancelled."""

from dataclasses import dataclass
from typing import Literal, Protocol

from skymodel.arrays import Array
from skymodel.sky.directions import Direction, SkyRate


@dataclass(frozen=True)
class MountLimits:
    slew_rate_deg_s: float
    acceleration_deg_s2: float
    settle_s: float
    max_tracking_rate_deg_s: float
    min_elevation_deg: float

    def slew_s(self, angle_deg: float) -> float:
        """From rest to settled: speeding up, cruising if there is room, and slowing down."""
        ramp_s = min(self.slew_rate_deg_s / self.acceleration_deg_s2, (angle_deg / self.acceleration_deg_s2) ** 0.5)
        cruise_s = (angle_deg - self.acceleration_deg_s2 * ramp_s**2) / self.slew_rate_deg_s
        return float(2 * ramp_s + cruise_s + self.settle_s)


@dataclass(frozen=True)
class MountStatus:
    """`direction` is where the mount believes it points."""

    state: Literal["parked", "slewing", "tracking"]
    direction: Direction


class Mount(Protocol):
    """Directions are ICRS; each driver converts to its device's frame."""

    limits: MountLimits

    async def status(self) -> MountStatus: ...

    async def unpark(self) -> None: ...

    async def slew(self, to: Direction) -> None:
        """Return once settled on `to`, tracking the stars."""

    async def follow(self, rate: SkyRate) -> None:
        """Move at `rate` relative to the stars."""

    async def park(self) -> None:
        """Return once at rest in the position that is clear of the roof."""


@dataclass(frozen=True)
class Sensor:
    name: str
    width_px: int
    height_px: int
    pixel_um: float
    gain_e_adu: float
    saturation_adu: int
    readout_s: float


@dataclass(frozen=True)
class Exposure:
    """`pixels` is indexed [row, column]. `start_tai_s` is when the shutter opened, by the camera's clock."""

    pixels: Array
    start_tai_s: float
    duration_s: float


class Camera(Protocol):
    sensor: Sensor

    async def expose(self, duration_s: float) -> Exposure:
        """Open the shutter now, and return once the frame is read out."""


RoofState = Literal["open", "closed", "opening", "closing", "ajar"]


class Roof(Protocol):
    async def state(self) -> RoofState: ...

    async def open(self) -> None:
        """Return once fully open."""

    async def close(self) -> None:
        """Return once fully closed."""


@dataclass(frozen=True)
class WeatherReading:
    """`hazard` names what makes it unsafe to be open, if anything does."""

    tai_s: float
    hazard: str | None
    cloud_cover: float | None = None


class Weather(Protocol):
    async def read(self) -> WeatherReading: ...


@dataclass(frozen=True)
class Devices:
    mount: Mount
    camera: Camera
    roof: Roof
    weather: Weather
