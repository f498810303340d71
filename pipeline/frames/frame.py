"""The records of one frame, as the rest of the pipeline sees it."""

from dataclasses import dataclass
from typing import Literal

from astropy.io import fits

from skymodel.arrays import Array
from skymodel.earth.site import Site
from skymodel.sky.directions import Direction

FrameKind = Literal["light", "bias", "dark", "flat"]


@dataclass(frozen=True, kw_only=True)
class FrameInfo:
    """What a frame's header says. Whatever it does not say is None.

    Attributes:
        name: The path of the file, or any other name that is unique to the frame.
        width_px: The number of columns.
        height_px: The number of rows.
        kind: Whether it is a light frame of the sky, or which kind of calibration frame.
        tai_s: The middle of the exposure of row 0, in TAI seconds since 1970.
        sigma_time_s: The one-sigma error of that time.
        row_delay_s: With a rolling shutter, how much later each row was exposed than the one before.
        exposure_s: The exposure time.
        hints: Where the telescope may have pointed, the most credible first.
        scale_arcsec_px: The approximate plate scale.
        site: Where the telescope stood.
        filter_name: The filter, as the header names it.
        gain_e_adu: The gain, in electrons per ADU.
        saturation_adu: The value at which pixels saturate.
        is_bayer: Whether the pixels are the raw mosaic of a colour sensor.
        target_id: The NORAD number of the object that was aimed at.
        lit_section_px: The left, top, right and bottom of the part that saw the sky, if the rest is overscan.
        notes: Messages for the user about whatever could not be read.
    """

    name: str
    width_px: int
    height_px: int
    kind: FrameKind = "light"
    tai_s: float | None = None
    sigma_time_s: float | None = None
    row_delay_s: float = 0.0
    exposure_s: float | None = None
    hints: tuple[Direction, ...] = ()
    scale_arcsec_px: float | None = None
    site: Site | None = None
    filter_name: str | None = None
    gain_e_adu: float | None = None
    saturation_adu: float | None = None
    is_bayer: bool = False
    target_id: int | None = None
    lit_section_px: tuple[int, int, int, int] | None = None
    notes: tuple[str, ...] = ()


@dataclass(frozen=True)
class Frame:
    """One exposure.

    Attributes:
        info: What its header says.
        pixels: Raw values in ADU, as float32 of shape (height, width), with NaN for no data. Rows are in the order
            stored, whatever `ROWORDER` says.
        header: The FITS header, for its WCS. A frame that did not come from a file may have none.
    """

    info: FrameInfo
    pixels: Array
    header: fits.Header | None = None
