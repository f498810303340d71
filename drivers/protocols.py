"""What the observatory needs of each device.

Any call may raise `DeviceError`, and may be cancelled; a motion that was under way then carries on. A call that
waits for a motion waits for as long as it takes: `drivers.timed` gives each one its limit.
"""

from dataclasses import dataclass
from typing import Literal, Protocol

from drivers.axes import Geometry
from skymodel.arrays import Array
from skymodel.earth.site import Site
from skymodel.sky.directions import Direction, SkyRate


class Device(Protocol):
    async def connect(self) -> None:
        """Reach the device and learn what it can do. It moves nothing, and is called again after a failure."""

    async def release(self) -> None:
        """Let go of the link, leaving the device as it is."""


TrackingMeans = Literal["offset-rates", "axis-rates", "wait"]


@dataclass(frozen=True)
class MountLimits:
    """With a `geometry`, the tracking limit holds for each axis; without, for the motion on the sky.

    `latency_s` is how long a new rate takes to take hold. `park_deg` is an azimuth and an elevation.
    """

    slew_rate_deg_s: float
    acceleration_deg_s2: float
    settle_s: float
    max_tracking_rate_deg_s: float
    min_elevation_deg: float
    geometry: Geometry | None = None
    past_meridian_deg: float = 5.0
    tracking: TrackingMeans = "offset-rates"
    latency_s: float = 0.0
    park_deg: tuple[float, float] | None = None

    def slew_s(self, angle_deg: float) -> float:
        """From rest to settled: speeding up, cruising if there is room, and slowing down."""
        ramp_s = min(self.slew_rate_deg_s / self.acceleration_deg_s2, (angle_deg / self.acceleration_deg_s2) ** 0.5)
        cruise_s = (angle_deg - self.acceleration_deg_s2 * ramp_s**2) / self.slew_rate_deg_s
        return float(2 * ramp_s + cruise_s + self.settle_s)


MountState = Literal["parked", "stopped", "slewing", "tracking"]


@dataclass(frozen=True)
class MountStatus:
    """`direction` is where the mount believed it pointed at `tai_s`. `side` is as in `drivers.axes`, if it says."""

    state: MountState
    direction: Direction
    tai_s: float
    side: int | None = None


class Mount(Device, Protocol):
    """Directions are ICRS; each driver converts to its device's frame."""

    limits: MountLimits

    async def status(self) -> MountStatus: ...

    async def own_site(self) -> Site | None:
        """Where the mount believes it stands."""

    async def send_site_and_time(self) -> None: ...

    async def unpark(self) -> None: ...

    async def slew(self, to: Direction) -> None:
        """Return once settled on `to`, tracking the stars. It is an error to stop short."""

    async def follow(self, rate: SkyRate, at: Direction | None = None, over_s: float = 1.0) -> None:
        """Move at `rate` relative to the stars, so that zero is sidereal tracking.

        Axes at steady rates do not trace a great circle; they meet the one that leaves `at` after `over_s`.
        `at` is where the mount will be as the rate takes hold, by default where it is now.
        """

    async def stop(self) -> None:
        """End any slew, and stand still on the ground."""

    async def park(self) -> None:
        """Return once the mount says that it is at rest in the position that is clear of the roof."""


@dataclass(frozen=True)
class Sensor:
    """After binning and cropping. A `gain_e_adu` of 0 is unknown."""

    name: str
    width_px: int
    height_px: int
    pixel_um: float
    gain_e_adu: float
    saturation_adu: int
    readout_s: float = 0.0
    bayer_pattern: str | None = None
    can_cool: bool = False


UNKNOWN_SENSOR = Sensor("not connected", 0, 0, 0.0, 0.0, 0)


@dataclass(frozen=True)
class Readout:
    """`subframe_px` is x, y, width and height, in unbinned pixels. `gain` and `offset` are in the camera's units."""

    binning: int = 1
    subframe_px: tuple[int, int, int, int] | None = None
    gain: float | None = None
    offset: float | None = None


@dataclass(frozen=True)
class Exposure:
    """`pixels` is indexed [row, column]. `start_tai_s` is when the shutter opened."""

    pixels: Array
    start_tai_s: float
    duration_s: float


class Camera(Device, Protocol):
    sensor: Sensor

    async def configure(self, readout: Readout) -> None: ...

    async def cool(self, to_c: float | None) -> None:
        """Start toward a temperature, or with None, switch the cooler off."""

    async def temperature_c(self) -> float | None: ...

    async def expose(self, duration_s: float, is_dark: bool = False) -> Exposure:
        """Open the shutter now, unless `is_dark`, and return once the frame is read out."""


RoofState = Literal["open", "closed", "opening", "closing", "ajar"]


class Roof(Device, Protocol):
    """A roll-off roof, a clamshell, or a dome, which alone `can_rotate`."""

    can_rotate: bool

    async def state(self) -> RoofState: ...

    async def open(self) -> None:
        """Return once fully open."""

    async def close(self) -> None:
        """Return once fully closed."""

    async def face(self, azimuth_deg: float) -> None:
        """Return once the slit is there."""


@dataclass(frozen=True)
class WeatherLimits:
    max_wind_m_s: float
    max_humidity_percent: float
    max_cloud_percent: float


@dataclass(frozen=True)
class WeatherReading:
    """`hazard` names what makes it unsafe to be open, if anything does. `tai_s` is when it was measured."""

    tai_s: float
    hazard: str | None
    cloud_cover: float | None = None


class Weather(Device, Protocol):
    """A weather station or a safety monitor."""

    async def read(self) -> WeatherReading: ...


@dataclass(frozen=True)
class FocuserStatus:
    position: int
    temperature_c: float | None = None


class Focuser(Device, Protocol):
    max_position: int

    async def status(self) -> FocuserStatus: ...

    async def move(self, position: int) -> None:
        """Return once there."""


class FilterWheel(Device, Protocol):
    names: tuple[str, ...]

    async def current(self) -> str | None:
        """None while it turns."""

    async def select(self, name: str) -> None:
        """Return once that filter is in the beam."""


@dataclass(frozen=True)
class Fix:
    """`clock_offset_s` is the true time minus the observatory's, to within `uncertainty_s`."""

    clock_offset_s: float
    uncertainty_s: float
    site: Site | None = None


class TimeSource(Device, Protocol):
    """A GPS receiver or a time server."""

    async def fix(self) -> Fix: ...


@dataclass(frozen=True)
class Devices:
    mount: Mount
    camera: Camera
    roof: Roof | None
    weather: Weather | None
    safety_monitor: Weather | None = None
    focuser: Focuser | None = None
    filter_wheel: FilterWheel | None = None
    gps: TimeSource | None = None
    time_server: TimeSource | None = None
