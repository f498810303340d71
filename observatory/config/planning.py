"""The `[planning]` and `[radiometry]` tables of `observatory.toml`."""

from pydantic import Field

from skymodel.files.toml import Schema


class PlanningConfig(Schema):
    follow_up_share: float = Field(default=0.2, ge=0, le=1)
    follow_up_priority: float = Field(default=10.0, gt=0, le=1e6)
    orbit_goal_km: float = Field(default=1.0, ge=0.001, le=1000)
    half_life_h: float = Field(default=6.0, ge=0.5, le=1000)


class RadiometryConfig(Schema):
    sky_magnitude_arcsec2: float = Field(default=21.0, ge=12, le=23)
    seeing_arcsec: float = Field(default=2.5, ge=0, le=60)
    efficiency: float = Field(default=0.3, ge=0.001, le=1)
    blur_px: float = Field(default=2.1, ge=0, le=50)
    read_noise_e: float = Field(default=4.0, ge=0, le=1000)
    dark_e_px_s: float = Field(default=0.0, ge=0, le=1e4)
