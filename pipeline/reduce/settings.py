"""What the user may tell the pipeline. Nothing is required."""

from dataclasses import dataclass, field

from pipeline.calibrate.masters import Calibration
from pipeline.frames.timing import Timing
from skymodel.earth.site import Site
from skymodel.radiometry import TYPICAL_EXTINCTION_MAGNITUDE
from skymodel.sky.stars import StarCatalog


@dataclass(frozen=True, kw_only=True)
class Settings:
    """`site` and `scale_arcsec_px` override the headers. Without `stars`, the bundled catalogue is used."""

    site: Site | None = None
    stars: StarCatalog | None = None
    scale_arcsec_px: float | None = None
    ignore_wcs: bool = False
    blind: bool = True
    timing: Timing = field(default_factory=Timing)
    calibration: Calibration = field(default_factory=Calibration)
    extinction_magnitude: float = TYPICAL_EXTINCTION_MAGNITUDE
