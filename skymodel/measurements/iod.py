"""Writes IOD lines, the fixed-column format of amateur satellite observers."""

import math
import re
from collections.abc import Iterable

from skymodel.elements.catalog import Catalog
from skymodel.elements.norad_id import five_characters
from skymodel.errors import InputError
from skymodel.measurements.record import Measurement
from skymodel.time.utc import format_utc

UNLISTED_STATION = "9999"
UNKNOWN_OBJECT = "99999"
_TIME_SIGMA_S = 0.1  # a header does not say how good its clock was
_ROUNDING_ARCSEC = 0.3


def write_iod(measurements: Iterable[Measurement], catalog: Catalog, station: str = UNLISTED_STATION) -> str:
    """Angle format 2 (HHMMmmm+DDMMmm), the finest there is, at epoch 2000."""
    if not re.fullmatch(r"[0-9A-Za-z]{4}", station):
        raise InputError(f"the station {station!r} is not four letters or digits")
    return "".join(f"{_line(point, catalog, station)}\n" for point in measurements if point.ra_deg is not None)


def _line(point: Measurement, catalog: Catalog, station: str) -> str:
    number = UNKNOWN_OBJECT if point.norad_id is None else five_characters(point.norad_id)
    if number is None:
        raise InputError(f"object {point.norad_id} does not fit IOD's five columns; write CSV or TDM instead")
    designator = None
    if point.norad_id is not None and point.norad_id in catalog:
        designator = catalog.nearest(point.norad_id, point.tai_s).international_designator
    launch = re.fullmatch(r"\d\d(\d\d)-(\d{3})([A-Z]{0,3})", designator or "")
    piece = f"{launch[1]} {launch[2]}{launch[3]}" if launch else "99 999UNK"
    hours, thousandths = divmod(round((point.ra_deg or 0) / 15 * 60000) % (24 * 60000), 60000)
    degrees, hundredths = divmod(round(abs(point.dec_deg or 0) * 6000), 6000)
    angles = f"{hours:02d}{thousandths:05d}{'-' if (point.dec_deg or 0) < 0 else '+'}{degrees:02d}{hundredths:04d}"
    sigma_arcmin = math.hypot(point.sigma_arcsec or 5.0, _ROUNDING_ARCSEC) / 60
    time = re.sub(r"\D", "", format_utc(point.tai_s))
    line = f"{number} {piece:<9} {station} G {time} {_packed(_TIME_SIGMA_S)} 25 {angles} {_packed(sigma_arcmin)} S"
    if point.magnitude is not None and not point.is_limit:
        line += f"{round(point.magnitude * 10):+04d} {min(math.ceil((point.sigma_magnitude or 0.5) * 10), 99):02d}"
    return line


def _packed(uncertainty: float) -> str:
    """Digits M and X of M x 10^(X - 8), rounded up."""
    steps = ((mantissa, exponent) for exponent in range(10) for mantissa in range(1, 10))
    return next((f"{m}{x}" for m, x in steps if m * 10.0 ** (x - 8) >= uncertainty * (1 - 1e-9)), "99")
