"""What the observatory needs of each kind of device, and the records that the devices exchange with it.

Any call may raise `DeviceError`, and may be cancelled; a motion that was under way then carries on. A call that
waits for a motion waits for as long as it takes: `drivers.timed` gives each one its limit.

A reading must be fresh and valid. A driver that has no such reading raises `DeviceError`, in the device's own words.
"""

from dataclasses import dataclass
from typing import Literal, Protocol

from drivers.axes import Geometry
from drivers.ways import STANDING_STILL, TrackingMethod, Way
from skymodel.arrays import Array
from skymodel.earth.site import Site
from skymodel.sky.directions import Direction, SkyRate


class Device(Protocol):
    """What every device has: a link that can be opened and released."""

    async def connect(self) -> None:
        """Reach the device and learn what it can do. It moves nothing, and is called again after a failure."""

    async def release(self) -> None:
        """Let go of the link, leaving the device as it is."""


@dataclass(frozen=True)
class MountLimits:
    """How fast and how far a mount can move.

    Attributes:
        slew_rate_deg_s: The top speed of a slew.
        acceleration_deg_s2: The acceleration, and the deceleration, of a slew.
        settle_s: The time that vibration takes to die down after a slew.
        max_tracking_rate_deg_s: The fastest rate that it can follow. With a `geometry` this holds for each axis;
            without, for the motion on the sky.
        min_elevation_deg: Its horizon limit.
        geometry: The layout of its axes, if known.
        past_meridian_deg: How far a German mount may track past the meridian.
        tracking: Its best way of following a moving object.
        latency_s: How long a new rate takes to take effect.
        park_deg: The azimuth and elevation of its park position, if known.
        ways: Every way in which it can follow, best first. A driver that leaves this None has only `tracking`.
    """

    slew_rate_deg_s: float
    acceleration_deg_s2: float
    settle_s: float
    max_tracking_rate_deg_s: float
    min_elevation_deg: float
    geometry: Geometry | None = None
    past_meridian_deg: float = 5.0
    tracking: TrackingMethod = "offset-rates"
    latency_s: float = 0.0
    park_deg: tuple[float, float] | None = None
    ways: tuple[Way, ...] | None = None

    @property
    def usable_ways(self) -> tuple[Way, ...]:
        """The ways in which it can follow, best first. Waiting ahead is not among them, as any mount can do that."""
        if self.ways is not None:
            return self.ways
        if self.tracking == "wait":
            return ()
        if self.tracking == "still":
            return (STANDING_STILL,)
        return Way(self.tracking, self.max_tracking_rate_deg_s), STANDING_STILL

    def slew_s(self, angle_deg: float) -> float:
        """Return the time for a slew through `angle_deg`, from rest to settled, with a trapezoidal speed profile."""
        to_top_speed_s = self.slew_rate_deg_s / self.acceleration_deg_s2
        to_halfway_s = (angle_deg / self.acceleration_deg_s2) ** 0.5
        ramp_s = min(to_top_speed_s, to_halfway_s)
        # The two ramps together cover a t^2. A short slew has nothing left to cover at top speed.
        cruise_s = (angle_deg - self.acceleration_deg_s2 * ramp_s**2) / self.slew_rate_deg_s
        return float(2 * ramp_s + cruise_s + self.settle_s)


# A mount this near its park position counts as there. It allows for pointing error and for a position given in whole
# degrees, and a roof must clear the telescope by as much.
PARK_TOLERANCE_DEG = 3.0

MountState = Literal["parked", "stopped", "slewing", "tracking"]


@dataclass(frozen=True)
class MountStatus:
    """One report from a mount.

    Attributes:
        state: What it is doing.
        direction: Where it believed that it pointed, in ICRS.
        tai_s: When it pointed there.
        side: The pier side as `drivers.axes` counts it, if it is a German mount that reports one.
    """

    state: MountState
    direction: Direction
    tai_s: float
    side: int | None = None


class Mount(Device, Protocol):
    """A telescope mount. Directions are ICRS; each driver converts to its device's frame.

    Attributes:
        limits: The configured limits, completed by what the mount reports once it is connected.
    """

    limits: MountLimits

    async def status(self) -> MountStatus:
        """Ask the mount what it is doing and where it points."""

    async def own_site(self) -> Site | None:
        """Return where the mount believes it stands, or None if it has not been told."""

    async def send_site_and_time(self) -> None:
        """Give the mount the observatory's site and time, as far as it accepts them."""

    async def unpark(self) -> None:
        """Return once the mount is free to move."""

    async def slew(self, to: Direction) -> None:
        """Return once settled on `to`, tracking the stars. It is an error to stop short."""

    async def follow(self, rate: SkyRate, at: Direction | None = None, over_s: float = 1.0) -> None:
        """Start moving at a rate, and keep it until the next command.

        Args:
            rate: The motion relative to the stars, so that zero is sidereal tracking.
            at: Where the mount will be as the rate takes effect, by default where it is now.
            over_s: Axes at steady rates do not trace a great circle. They meet the one that leaves `at` again after
                this long.
        """

    async def stop(self) -> None:
        """End any slew, and stand still relative to the ground."""

    async def park(self) -> None:
        """Return once the mount says that it is at rest in the position that is clear of the roof."""


@dataclass(frozen=True)
class Sensor:
    """A camera's sensor as it is read out, after binning and cropping.

    Attributes:
        name: The camera's name for itself.
        width_px: The number of columns in a frame.
        height_px: The number of rows in a frame.
        pixel_um: The pitch of the binned pixels.
        gain_e_adu: The electrons per count, or 0 if unknown.
        saturation_adu: The largest count that a pixel can have.
        readout_s: The time from the end of an exposure until its frame is ready, or 0 if unknown.
        bayer_pattern: The colours of the first two-by-two block, such as "RGGB", for an unbinned colour sensor.
        can_cool: Whether its temperature can be set.
    """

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
    """How a camera is to read its sensor.

    Attributes:
        binning: How many pixels are combined along each axis.
        subframe_px: The x, y, width and height of the part to read, in unbinned pixels, or None for all of it.
        gain: The gain in the camera's units, or None to leave it as it is.
        offset: The bias offset in the camera's units, or None to leave it as it is.
    """

    binning: int = 1
    subframe_px: tuple[int, int, int, int] | None = None
    gain: float | None = None
    offset: float | None = None


@dataclass(frozen=True)
class Exposure:
    """One frame as it comes from a camera.

    Attributes:
        pixels: The counts in ADU, indexed [row, column].
        start_tai_s: When the shutter opened.
        duration_s: How long it stayed open, which is never less than the camera's shortest exposure.
        sigma_time_s: The one-sigma error of the start, apart from the camera's constant latency.
        is_gps_timed: Whether the camera's own GPS receiver gave the start, which then has no latency.
        row_delay_s: With a rolling shutter, how much later each row began than the one before. The start is row 0's.
    """

    pixels: Array
    start_tai_s: float
    duration_s: float
    sigma_time_s: float = 5e-4
    is_gps_timed: bool = False
    row_delay_s: float = 0.0


class Camera(Device, Protocol):
    """An imaging camera.

    Attributes:
        sensor: The sensor as it is now configured. A real camera has `UNKNOWN_SENSOR` until it is connected.
    """

    sensor: Sensor

    async def configure(self, readout: Readout) -> None:
        """Apply the `readout` settings to all later exposures, and update `sensor` to match."""

    async def cool(self, to_c: float | None) -> None:
        """Start cooling toward the temperature `to_c`, or with None, switch the cooler off."""

    async def temperature_c(self) -> float | None:
        """Return the sensor's temperature, or None if the camera does not measure it."""

    async def expose(self, duration_s: float, is_dark: bool = False) -> Exposure:
        """Expose for `duration_s` from now, with the shutter closed if `is_dark`, and return the frame once read."""


@dataclass(frozen=True)
class VideoRequest:
    """How a camera is to run continuously.

    Attributes:
        exposure_s: The exposure of each frame.
        interval_s: The time wanted from the start of one frame to the start of the next. A camera may be slower.
        window_px: The x, y, width and height of the part to read, in the pixels of the frame as it is configured.
    """

    exposure_s: float
    interval_s: float
    window_px: tuple[int, int, int, int]


class VideoCamera(Protocol):
    """What a `Camera` may also offer. One that does not is given one exposure after another, and is cropped."""

    async def start_video(self, request: VideoRequest) -> None:
        """Begin to take frames, and go on until `stop_video`. The `sensor` stays that of a whole frame."""

    async def next_frames(self) -> list[Exposure]:
        """Return the frames taken since the last call, once there is at least one. The camera goes on meanwhile."""

    async def stop_video(self) -> None:
        """End any video, and be ready to `expose` whole frames again."""


RoofState = Literal["open", "closed", "opening", "closing", "ajar"]


class Roof(Device, Protocol):
    """A roll-off roof, a clamshell, or a dome.

    A roof that reports a fault must still be tried, so `state` does not raise for one. A driver may instead have a
    property `complaint`, which is the device's own words while it reports a fault, and otherwise None.

    Attributes:
        can_rotate: Whether it is a dome, whose slit must be turned to the telescope's azimuth.
    """

    can_rotate: bool

    async def state(self) -> RoofState:
        """Ask where the roof is. It is "ajar" if it has stopped part way or reports a fault."""

    async def open(self) -> None:
        """Return once fully open."""

    async def close(self) -> None:
        """Return once fully closed."""

    async def face(self, azimuth_deg: float) -> None:
        """Turn a dome's slit to `azimuth_deg`, and return once it is there."""


@dataclass(frozen=True)
class WeatherLimits:
    """The readings above which it is unsafe to be open. Any rain is unsafe.

    Attributes:
        max_wind_m_s: The limit for both the mean wind and its gusts.
        max_humidity_percent: The limit for the relative humidity.
        max_cloud_percent: The limit for the part of the sky under cloud.
    """

    max_wind_m_s: float
    max_humidity_percent: float
    max_cloud_percent: float


@dataclass(frozen=True)
class WeatherReading:
    """One report from a weather station or a safety monitor.

    Attributes:
        tai_s: When it was measured, which may be well before it was fetched.
        hazard: What makes it unsafe to be open, in words, or None if nothing does.
        cloud_cover: The fraction of the sky under cloud, from 0 to 1, if it is measured.
    """

    tai_s: float
    hazard: str | None
    cloud_cover: float | None = None


class Weather(Device, Protocol):
    """A weather station or a safety monitor."""

    async def read(self) -> WeatherReading:
        """Return the latest reading. A device that has none raises `DeviceError`."""


ACCESSORY_TRAVEL_S = 120.0  # the longest that a focuser or a filter wheel may take to arrive
FOCUSER_TOLERANCE_STEPS = 2  # a focuser may come to rest a step or two from where it was sent


@dataclass(frozen=True)
class FocuserStatus:
    """One report from a focuser.

    Attributes:
        position: Its absolute position, in motor steps.
        temperature_c: The reading of its temperature probe, if it has one.
    """

    position: int
    temperature_c: float | None = None


class Focuser(Device, Protocol):
    """A focuser that knows its absolute position.

    Attributes:
        max_position: The end of its travel, in motor steps from 0.
    """

    max_position: int

    async def status(self) -> FocuserStatus:
        """Ask for the position and the temperature."""

    async def move(self, position: int) -> None:
        """Move to an absolute `position`, in motor steps, and return once there."""


class FilterWheel(Device, Protocol):
    """A filter wheel.

    Attributes:
        names: The names of its filters, in the order of their slots.
    """

    names: tuple[str, ...]

    async def current(self) -> str | None:
        """Return the name of the filter in the beam, or None while the wheel turns."""

    async def select(self, name: str) -> None:
        """Return once the filter with this `name`, in any letter case, is in the beam."""


@dataclass(frozen=True)
class Fix:
    """One comparison of the observatory's clock with a source of true time.

    Attributes:
        clock_offset_s: The true time minus the observatory's.
        uncertainty_s: A bound on the error of that offset.
        site: Where the source is, if it is a GPS receiver.
    """

    clock_offset_s: float
    uncertainty_s: float
    site: Site | None = None


class TimeSource(Device, Protocol):
    """A GPS receiver or a time server."""

    async def fix(self) -> Fix:
        """Measure the offset of the observatory's clock now."""


@dataclass(frozen=True)
class Devices:
    """All the equipment of one observatory. A device that it does not have is None."""

    mount: Mount
    camera: Camera
    roof: Roof | None
    weather: Weather | None
    safety_monitor: Weather | None = None
    focuser: Focuser | None = None
    filter_wheel: FilterWheel | None = None
    gps: TimeSource | None = None
    time_server: TimeSource | None = None
