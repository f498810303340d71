"""The options of the pipeline."""

from dataclasses import dataclass, field

from pipeline.calibrate.masters import Calibration
from pipeline.frames.timing import Timing
from skymodel.earth.site import Site
from skymodel.radiometry import TYPICAL_EXTINCTION_MAGNITUDE
from skymodel.sky.directions import Direction
from skymodel.sky.stars import StarCatalog


@dataclass(frozen=True, kw_only=True)
class VideoSettings:
    """What a video's file may not say. Each of these takes the place of what it does say.

    Attributes:
        start_tai_s: The time of the first frame, in TAI seconds since 1970.
        rate_hz: The frames a second. The frames are then taken to be evenly spaced.
        exposure_s: The exposure of each frame. By default, it fills the time between frames.
        norad_id: The catalogue number of the object that was followed.
        pointing: Where the telescope pointed, for a plate solution.
        position_px: Where the object is when it is first seen, as x + iy. It picks one source among several.
    """

    start_tai_s: float | None = None
    rate_hz: float | None = None
    exposure_s: float | None = None
    norad_id: int | None = None
    pointing: Direction | None = None
    position_px: complex | None = None


@dataclass(frozen=True, kw_only=True)
class Settings:
    """Options for measuring frames. None is required: by default, everything is read from the FITS headers.

    Attributes:
        site: Where the telescope stood, in place of the headers' site. Identification and airmass need a site.
        stars: The reference stars for astrometry and photometry. The default is the bundled Gaia DR3, to G = 10,
            or for a narrow field the Gaia tiles that have been fetched, or else an installed astrometry.net index.
        scale_arcsec_px: The approximate plate scale in arcseconds per pixel, in place of the headers' scale.
        ignore_wcs: Whether to disregard any WCS in the headers, and solve each frame from its stars.
        blind: Whether to call astrometry.net's `solve-field`, if it is installed, when other methods fail.
        timing: Which instant of the exposure the headers' time marks, and the camera's latency.
        calibration: Master bias, dark and flat frames. If the files measured include any such, they replace all these.
        extinction_magnitude: The assumed extinction per airmass, used across each field and in testing for cloud.
        video: The options that only videos need.
    """

    site: Site | None = None
    stars: StarCatalog | None = None
    scale_arcsec_px: float | None = None
    ignore_wcs: bool = False
    blind: bool = True
    timing: Timing = field(default_factory=Timing)
    calibration: Calibration = field(default_factory=Calibration)
    extinction_magnitude: float = TYPICAL_EXTINCTION_MAGNITUDE
    video: VideoSettings = field(default_factory=VideoSettings)
