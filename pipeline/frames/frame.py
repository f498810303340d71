"""One frame, as the rest of the pipeline sees it."""

from dataclasses import dataclass
from typing import Literal

from astropy.io import fits

from skymodel.arrays import Array
from skymodel.earth.site import Site
from skymodel.sky.directions import Direction

FrameKind = Literal["light", "bias", "dark", "flat"]


@dataclass(frozen=True, kw_only=True)
class FrameInfo:
    """What the header says. `tai_s` is mid-exposure; `notes` name whatever could not be read."""

    name: str
    width_px: int
    height_px: int
    kind: FrameKind = "light"
    tai_s: float | None = None
    exposure_s: float | None = None
    hints: tuple[Direction, ...] = ()
    scale_arcsec_px: float | None = None
    site: Site | None = None
    filter_name: str | None = None
    gain_e_adu: float | None = None
    saturation_adu: float | None = None
    is_bayer: bool = False
    target_id: int | None = None
    notes: tuple[str, ...] = ()


@dataclass(frozen=True)
class Frame:
    """`pixels` is float32, indexed [y, x] in the order stored, whatever `ROWORDER` says. NaN is no data."""

    info: FrameInfo
    pixels: Array
    header: fits.Header | None = None
