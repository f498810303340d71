"""`observatory.toml` as a whole: its general tables, the rules that span several tables, and reading it."""

from collections.abc import Callable
from datetime import datetime
from importlib.resources import files
from ipaddress import IPv4Address
from pathlib import Path
from typing import Annotated, Literal, Self

from pydantic import AfterValidator, BeforeValidator, Field, HttpUrl, IPvAnyAddress, model_validator

from observatory.config.devices import (
    Accessory,
    Address,
    Azimuth,
    CameraConfig,
    DeviceConfig,
    Elevation,
    FilterWheelConfig,
    FocuserConfig,
    GpsConfig,
    MountConfig,
    RoofConfig,
    WeatherConfig,
)
from observatory.config.network import NetworkConfig
from observatory.config.planning import PlanningConfig, RadiometryConfig
from observatory.config.storage import RetentionConfig, postgres_url
from observatory.config.updates import UpdatesConfig
from skymodel.earth.site import Site
from skymodel.errors import InputError
from skymodel.files.text import read_text
from skymodel.files.toml import Schema, parse_toml, validate
from skymodel.radiometry import TYPICAL_EXTINCTION_MAGNITUDE
from skymodel.time.utc import parse_utc

CONFIG_NAME = "observatory.toml"


def _parse_tai_s(value: object) -> float:
    if not isinstance(value, str | datetime):
        raise ValueError("write a time as in 2026-02-11T09:30:00Z")
    return parse_utc(value if isinstance(value, str) else value.isoformat())


# An instant that is written in ISO 8601, or as a TOML date-time, and is held as TAI seconds.
Time = Annotated[float, BeforeValidator(_parse_tai_s, json_schema_input_type=str)]


def _check_database_url(text: str) -> str:
    postgres_url(text)
    return text


class SiteConfig(Schema):
    """The `[site]` table: where the telescope stands.

    Attributes:
        latitude_deg: The WGS84 latitude.
        longitude_deg: The longitude, with east positive.
        height_m: The height above the ellipsoid.
    """

    latitude_deg: float = Field(ge=-90, le=90)
    longitude_deg: float = Field(ge=-180, le=360)
    height_m: float = Field(default=0.0, ge=-500, le=10000)


class ServiceConfig(Schema):
    """The `[service]` table: where the data are kept, and how the API and the dashboard are served.

    Attributes:
        data_dir: The folder for the frames, and for the database if that is SQLite.
        database_url: A PostgreSQL database to use instead. It is left out of `repr`, as it may hold a password.
        port: The port to listen on; 0 takes any that is free.
        catalogs: Element files to read at start-up.
        host: The address to listen on. Beyond loopback, a token is needed.
        require_token: Whether one is needed on loopback too, as behind a proxy.
        tls_certificate: The certificate for HTTPS.
        tls_key: Its private key.
        requests_per_s: The rate limit for any one client address.
    """

    data_dir: Path = Path("data")
    database_url: Annotated[str, AfterValidator(_check_database_url)] | None = Field(default=None, repr=False)
    port: int = Field(default=8000, ge=0, le=65535)
    catalogs: tuple[Path, ...] = ()
    host: IPvAnyAddress = IPv4Address("127.0.0.1")
    require_token: bool = False
    tls_certificate: Path | None = None
    tls_key: Path | None = None
    requests_per_s: float = Field(default=200.0, gt=0)

    def url(self, port: int) -> str:
        """The URL at which this computer reaches the service, when that listens on `port`."""
        host = str(self.host)
        if self.host.is_unspecified:
            host = "127.0.0.1" if self.host.version == 4 else "::1"
        if ":" in host:
            host = f"[{host}]"
        scheme = "https" if self.tls_certificate else "http"
        return f"{scheme}://{host}:{port}/"


class ObservingConfig(Schema):
    """The `[observing]` table: when and where objects are observed, and for how long they are exposed.

    Attributes:
        min_elevation_deg: Nothing lower is observed.
        max_sun_elevation_deg: The roof is open while the Sun is below this.
        reopen_after_s: How long the weather must stay safe after a closure.
        star_trail_px: Unless a task sets its exposure, that is as long as trails the stars by this much.
        max_exposure_s: The limit on such an exposure.
        horizon_deg: The azimuths and elevations of the skyline, for trees and walls.
        sidereal_frame: Whether each track ends with one frame that follows the stars.
        max_frame_rate_hz: The fastest video that the planner asks for by itself. With 0 it asks for none.
    """

    min_elevation_deg: float = Field(default=20.0, ge=0, lt=90)
    max_sun_elevation_deg: float = Field(default=-9.0, ge=-18, le=0)
    reopen_after_s: float = Field(default=600.0, ge=0)
    star_trail_px: float = Field(default=16.0, gt=0)
    max_exposure_s: float = Field(default=8.0, gt=0)
    horizon_deg: tuple[tuple[Azimuth, Elevation], ...] = ()
    sidereal_frame: bool = False
    max_frame_rate_hz: float = Field(default=50.0, ge=0, le=200)


class TelescopeConfig(Schema):
    """The `[telescope]` table: the optics.

    Attributes:
        aperture_m: The diameter of the aperture.
        focal_length_mm: The effective focal length, which with the pixel size gives the plate scale.
    """

    aperture_m: float = Field(default=0.2, gt=0, le=10)
    focal_length_mm: float = Field(default=400.0, ge=20, le=1e5)


class SafetyConfig(Schema):
    """The `[safety]` table: the supervisor's limits, and where alarms go.

    Attributes:
        sun_keep_out_deg: The telescope is not pointed nearer the Sun than this.
        silence_s: An essential device that does not answer for this long closes the roof.
        close_within_s: An alarm is raised if it is unsafe for this long and the roof is not closed.
        min_free_gb: With less free space on the disk, the roof closes.
        max_clock_offset_s: So it does with a larger offset from the GPS or the time server.
        time_server: The address of an NTP server to check the clock against.
        webhook: The URL to which alarms are posted.
    """

    sun_keep_out_deg: float = Field(default=20.0, ge=1, le=60)
    silence_s: float = Field(default=15.0, ge=2, le=600)
    close_within_s: float = Field(default=300.0, ge=1)
    min_free_gb: float = Field(default=0.25, ge=0)
    max_clock_offset_s: float = Field(default=1.0, gt=0)
    time_server: Address | None = None
    webhook: HttpUrl | None = None


class CalibrationConfig(Schema):
    """The `[calibration]` table: the calibrations to make between tasks. A count of 0 turns one off.

    Attributes:
        pointing_fields: The number of star fields for a first pointing model.
        darks: The number of bias frames in a set, and also of dark frames.
        flats: The number of twilight flats in a set.
        every_days: How often the sets, and the camera's latency, are renewed.
        ephemerides: An SP3 file of navigation satellites, or a folder of them, by which that latency is measured.
        timing_fields: The number of fields in each such measurement.
    """

    pointing_fields: int = Field(default=0, ge=0, le=100)
    darks: int = Field(default=0, ge=0, le=100)
    flats: int = Field(default=0, ge=0, le=100)
    every_days: float = Field(default=7.0, gt=0)
    ephemerides: Path | None = None
    timing_fields: int = Field(default=24, ge=0, le=500)

    @model_validator(mode="after")
    def _flats_have_darks(self) -> Self:
        if self.flats and not self.darks:
            raise ValueError("flats can be used only with darks; set darks as well")
        return self


class PipelineConfig(Schema):
    """The `[pipeline]` table: how frames are reduced.

    Attributes:
        stars: A star catalogue to use in place of the bundled one.
        gaia: Whether to fetch Gaia DR3 tiles as they are needed.
        calibration: A folder of bias, dark and flat frames.
        watch: A folder in which another program writes frames, which are measured too.
        scale_arcsec_px: The plate scale of watched frames whose headers do not give it.
        time_mark: Which moment of the exposure DATE-OBS marks in watched frames.
        latency_s: How long after DATE-OBS their shutter acts.
        row_delay_s: With a rolling shutter, how much later each of their rows is exposed than the one before.
        extinction_magnitude: The atmospheric extinction per airmass.
    """

    stars: Path | None = None
    gaia: bool = False
    calibration: Path | None = None
    watch: Path | None = None
    scale_arcsec_px: float | None = Field(default=None, gt=0)
    time_mark: Literal["auto", "start", "middle", "end"] = "auto"
    latency_s: float = Field(default=0.0, ge=-3600, le=3600)
    row_delay_s: float = Field(default=0.0, ge=-0.01, le=0.01)
    extinction_magnitude: float = Field(default=TYPICAL_EXTINCTION_MAGNITUDE, ge=0, le=2)


class SimulationConfig(Schema):
    """The `[simulation]` table: the world of the simulated devices.

    Attributes:
        seed: The seed of the simulated truth and noise.
        start: When the virtual clock starts. With no start and a speed of 1, the system's clock is used.
        speed: The clock's rate, as a multiple of real time.
        pointing_error_arcmin: The size of the simulated mount's misalignment.
        rain: The start and the end of each shower.
        camera_latency_s, camera_row_delay_s: The simulated camera's true latency and rolling shutter.
    """

    seed: int = Field(default=0, ge=0)
    start: Time | None = None
    speed: float = Field(default=1.0, gt=0)
    pointing_error_arcmin: float = Field(default=3.0, ge=0, le=600)
    rain: tuple[tuple[Time, Time], ...] = ()
    camera_latency_s: float = Field(default=0.0, ge=0, le=10)
    camera_row_delay_s: float = Field(default=0.0, ge=-0.01, le=0.01)


class Config(Schema):
    """The whole of `observatory.toml`, with one field for each table. Only `[site]` is required."""

    site: SiteConfig
    service: ServiceConfig = ServiceConfig()
    observing: ObservingConfig = ObservingConfig()
    planning: PlanningConfig = PlanningConfig()
    updates: UpdatesConfig = UpdatesConfig()
    telescope: TelescopeConfig = TelescopeConfig()
    radiometry: RadiometryConfig = RadiometryConfig()
    mount: MountConfig = MountConfig()
    camera: CameraConfig = CameraConfig()
    roof: RoofConfig = RoofConfig()
    weather: WeatherConfig = WeatherConfig()
    safety_monitor: Accessory = Accessory()
    focuser: FocuserConfig = FocuserConfig()
    filter_wheel: FilterWheelConfig = FilterWheelConfig()
    gps: GpsConfig = GpsConfig()
    safety: SafetyConfig = SafetyConfig()
    calibration: CalibrationConfig = CalibrationConfig()
    pipeline: PipelineConfig = PipelineConfig()
    network: NetworkConfig = NetworkConfig()
    retention: RetentionConfig = RetentionConfig()
    simulation: SimulationConfig = SimulationConfig()

    @property
    def location(self) -> Site:
        """The `[site]` table as a `Site`."""
        return Site(self.site.latitude_deg, self.site.longitude_deg, self.site.height_m)

    @property
    def device_tables(self) -> dict[str, DeviceConfig]:
        """The devices' tables by name, including those whose driver is "none"."""
        return {name: table for name, table in self if isinstance(table, DeviceConfig)}

    @property
    def has_real_devices(self) -> bool:
        """Whether any device is driven over INDI or Alpaca."""
        return any(table.is_real for table in self.device_tables.values())

    @model_validator(mode="after")
    def _real_devices_have_real_time_and_weather(self) -> Self:
        if self.has_real_devices and (self.simulation.start is not None or self.simulation.speed != 1):
            raise ValueError("real devices keep real time; remove start and speed from [simulation]")
        if self.roof.is_real and self.weather.driver == "simulated" and not self.safety_monitor.is_real:
            raise ValueError(
                'simulated weather would open the real roof in rain; give [weather] a real driver, or "none"'
            )
        return self

    @model_validator(mode="after")
    def _each_role_has_its_store(self) -> Self:
        if self.network.role == "site" and self.service.database_url:
            raise ValueError("a site keeps its own store, so that it can go on alone; remove service.database_url")
        if self.network.role == "estimator" and not self.service.database_url:
            raise ValueError("an estimator shares the API's PostgreSQL; set service.database_url")
        return self


def read_config(path: Path, **network: str | None) -> Config:
    """Read and validate a configuration file, and resolve the paths in it against the file's folder.

    Args:
        path: The file.
        **network: Keys of `[network]` that take the place of the file's. Those that are None or empty are ignored.

    Raises:
        InputError: The file is missing or invalid. The message names the key at fault.
    """
    if not path.exists():
        raise InputError(f"{path}: no such file; `ravenwatch init DIR` writes one, and --config names it")
    document = parse_toml(read_text(path), str(path))
    overrides = {key: value for key, value in network.items() if value}
    if overrides:
        network_table = document.setdefault("network", {})
        # Anything but a table is left for the validation to report.
        if isinstance(network_table, dict):
            network_table.update(overrides)
    return _with_resolved_paths(validate(Config, document, str(path)), path.parent)


def _with_resolved_paths(config: Config, folder: Path) -> Config:
    def resolved(path: Path) -> Path:
        return (folder / path.expanduser()).resolve()

    tables = {}
    for name in ("service", "pipeline", "updates", "network", "calibration"):
        table = getattr(config, name)
        paths: dict[str, object] = {key: resolved(value) for key, value in table if isinstance(value, Path)}
        if name == "service":
            paths["catalogs"] = tuple(map(resolved, table.catalogs))
        tables[name] = table.model_copy(update=paths)
    return config.model_copy(update=tables)


def write_example_config(folder: Path, edit: Callable[[str], str] = str) -> Path:
    """Copy the commented example into `folder`, which is created if need be, and return the new file's path.

    The text passes through `edit` on its way.

    Raises:
        InputError: There is such a file already, or it cannot be written.
    """
    path = folder / CONFIG_NAME
    if path.exists():
        raise InputError(f"{path}: exists already and is left as it is; edit it, or choose another folder")
    text = edit(files("observatory.config").joinpath(CONFIG_NAME).read_text(encoding="utf-8"))
    try:
        folder.mkdir(parents=True, exist_ok=True)
        path.write_bytes(text.encode())
    except OSError as error:
        raise InputError(f"{path}: cannot be written ({error.strerror}); choose another folder") from None
    return path
