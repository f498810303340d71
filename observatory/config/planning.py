"""The `[planning]` and `[radiometry]` tables of `observatory.toml`."""

from pydantic import Field

from skymodel.files.toml import Schema


class PlanningConfig(Schema):
    """The `[planning]` table: how observations are valued, and how much the observatory may task itself.

    Attributes:
        follow_up_share: The fraction of each night for tasks that it sets itself; 0 sets none.
        follow_up_priority: The priority of those tasks.
        orbit_goal_km: Knowing an orbit better than this is worth little.
        half_life_h: An observation that is put off this long is worth half, as the weather may turn.
    """

    follow_up_share: float = Field(default=0.2, ge=0, le=1)
    follow_up_priority: float = Field(default=10.0, gt=0, le=1e6)
    orbit_goal_km: float = Field(default=1.0, ge=0.001, le=1000)
    half_life_h: float = Field(default=6.0, ge=0.5, le=1000)


class RadiometryConfig(Schema):
    """The `[radiometry]` table: what the planner assumes to predict signal-to-noise ratios, until frames correct it.

    Attributes:
        sky_magnitude_arcsec2: The sky's surface brightness at the zenith, with no Moon.
        seeing_arcsec: The seeing, as a full width at half maximum (FWHM).
        efficiency: The optics' transmission times the sensor's quantum efficiency.
        blur_px: The FWHM of the instrument's own PSF, without the seeing.
        read_noise_e: The read noise of one pixel, in electrons.
        dark_e_px_s: The dark current, in electrons per pixel per second.
    """

    sky_magnitude_arcsec2: float = Field(default=21.0, ge=12, le=23)
    seeing_arcsec: float = Field(default=2.5, ge=0, le=60)
    efficiency: float = Field(default=0.3, ge=0.001, le=1)
    blur_px: float = Field(default=2.1, ge=0, le=50)
    read_noise_e: float = Field(default=4.0, ge=0, le=1000)
    dark_e_px_s: float = Field(default=0.0, ge=0, le=1e4)
