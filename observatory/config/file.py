"""`observatory.toml`. Paths in it are relative to the file."""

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


def _instant(value: object) -> float:
    if not isinstance(value, str | datetime):
        raise ValueError("write a time as in 2026-02-11T09:30:00Z")
    return parse_utc(value if isinstance(value, str) else value.isoformat())


Time = Annotated[float, BeforeValidator(_instant, json_schema_input_type=str)]


def _database_url(text: str) -> str:
    postgres_url(text)
    return text


class SiteConfig(Schema):
    latitude_deg: float = Field(ge=-90, le=90)
    longitude_deg: float = Field(ge=-180, le=360)
    height_m: float = Field(default=0.0, ge=-500, le=10000)


class ServiceConfig(Schema):
    data_dir: Path = Path("data")
    database_url: Annotated[str, AfterValidator(_database_url)] | None = Field(default=None, repr=False)
    port: int = Field(default=8000, ge=0, le=65535)
    catalogs: tuple[Path, ...] = ()
    host: IPvAnyAddress = IPv4Address("127.0.0.1")
    require_token: bool = False
    tls_certificate: Path | None = None
    tls_key: Path | None = None
    requests_per_s: float = Field(default=200.0, gt=0)

    def url(self, port: int) -> str:
        """As this computer reaches it."""
        host = str(self.host) if not self.host.is_unspecified else "127.0.0.1" if self.host.version == 4 else "::1"
        return f"{'https' if self.tls_certificate else 'http'}://{f'[{host}]' if ':' in host else host}:{port}/"


class ObservingConfig(Schema):
    min_elevation_deg: float = Field(default=20.0, ge=0, lt=90)
    max_sun_elevation_deg: float = Field(default=-9.0, ge=-18, le=0)
    reopen_after_s: float = Field(default=600.0, ge=0)
    star_trail_px: float = Field(default=16.0, gt=0)
    max_exposure_s: float = Field(default=8.0, gt=0)
    horizon_deg: tuple[tuple[Azimuth, Elevation], ...] = ()
    sidereal_frame: bool = False


class TelescopeConfig(Schema):
    aperture_m: float = Field(default=0.2, gt=0, le=10)
    focal_length_mm: float = Field(default=400.0, ge=20, le=1e5)


class SafetyConfig(Schema):
    sun_keep_out_deg: float = Field(default=20.0, ge=1, le=60)
    silence_s: float = Field(default=15.0, ge=2, le=600)
    close_within_s: float = Field(default=300.0, ge=1)
    min_free_gb: float = Field(default=0.25, ge=0)
    max_clock_offset_s: float = Field(default=1.0, gt=0)
    time_server: Address | None = None
    webhook: HttpUrl | None = None


class CalibrationConfig(Schema):
    pointing_fields: int = Field(default=0, ge=0, le=100)
    darks: int = Field(default=0, ge=0, le=100)
    flats: int = Field(default=0, ge=0, le=100)
    every_days: float = Field(default=7.0, gt=0)

    @model_validator(mode="after")
    def _flats_have_darks(self) -> Self:
        if self.flats and not self.darks:
            raise ValueError("flats can be used only with darks; set darks as well")
        return self


class PipelineConfig(Schema):
    stars: Path | None = None
    gaia: bool = False
    calibration: Path | None = None
    watch: Path | None = None
    scale_arcsec_px: float | None = Field(default=None, gt=0)
    time_mark: Literal["auto", "start", "middle", "end"] = "auto"
    latency_s: float = Field(default=0.0, ge=-3600, le=3600)
    extinction_magnitude: float = Field(default=TYPICAL_EXTINCTION_MAGNITUDE, ge=0, le=2)


class SimulationConfig(Schema):
    seed: int = Field(default=0, ge=0)
    start: Time | None = None
    speed: float = Field(default=1.0, gt=0)
    pointing_error_arcmin: float = Field(default=3.0, ge=0, le=600)
    rain: tuple[tuple[Time, Time], ...] = ()


class Config(Schema):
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
        return Site(self.site.latitude_deg, self.site.longitude_deg, self.site.height_m)

    @property
    def device_tables(self) -> dict[str, DeviceConfig]:
        return {name: table for name, table in self if isinstance(table, DeviceConfig)}

    @property
    def has_real_devices(self) -> bool:
        return any(table.is_real for table in self.device_tables.values())

    @model_validator(mode="after")
    def _real_devices_meet_the_real_world(self) -> Self:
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
    """Any keys of `[network]` that are given here take the place of the file's."""
    if not path.exists():
        raise InputError(f"{path}: no such file; `ravenwatch init DIR` writes one, and --config names it")
    document = parse_toml(read_text(path), str(path))
    given = {key: value for key, value in network.items() if value}
    if given and isinstance(table := document.setdefault("network", {}), dict):
        table.update(given)
    config = validate(Config, document, str(path))

    def placed(relative: Path) -> Path:
        return (path.parent / relative.expanduser()).resolve()

    tables = {}
    for name in ("service", "pipeline", "updates", "network"):
        own = getattr(config, name)
        paths: dict[str, object] = {key: placed(value) for key, value in own if isinstance(value, Path)}
        paths |= {"catalogs": tuple(map(placed, own.catalogs))} if name == "service" else {}
        tables[name] = own.model_copy(update=paths)
    return config.model_copy(update=tables)


def write_example_config(folder: Path) -> Path:
    path = folder / CONFIG_NAME
    if path.exists():
        raise InputError(f"{path}: exists already and is left as it is; edit it, or choose another folder")
    try:
        folder.mkdir(parents=True, exist_ok=True)
        path.write_bytes(files("observatory.config").joinpath(CONFIG_NAME).read_bytes())
    except OSError as error:
        raise InputError(f"{path}: cannot be written ({error.strerror}); choose another folder") from None
    return path
