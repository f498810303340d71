"""Writes IOD lines, the fixed-column format of amateur satellite observers. `iod_reader` names the columns."""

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
_UNKNOWN_DESIGNATOR = "99 999UNK"
# Codes that are the same on every line: good conditions, angle format 2 at epoch 2000, and steady brightness.
_CONDITIONS = "G"
_ANGLE_FORMAT_AND_EPOCH = "25"
_BEHAVIOUR = "S"

_TIME_SIGMA_S = 0.1  # a frame's header does not say how good its clock was
_ROUNDING_SIGMA_ARCSEC = 0.3  # the format's steps are 0.9 and 0.6 arcseconds, and this is added in quadrature
# The uncertainties that are written for a measurement that has none, chosen to claim little.
_DEFAULT_SIGMA_ARCSEC = 5.0
_DEFAULT_SIGMA_MAGNITUDE = 0.5

# Angle format 2 counts thousandths of a minute of time, and hundredths of a minute of arc.
_RA_STEPS_PER_HOUR = 60000
_DEC_STEPS_PER_DEG = 6000


def write_iod(measurements: Iterable[Measurement], catalog: Catalog, station: str = UNLISTED_STATION) -> str:
    """Return IOD lines in angle format 2 (HHMMmmm+DDMMmm), the finest there is, at epoch 2000.

    Args:
        measurements: What to write. Those with no angles are left out.
        catalog: Gives the international designators, for the objects that it has.
        station: The observer's code, of four letters or digits.

    Raises:
        InputError: If the station or a catalogue number does not fit its columns.
    """
    if not re.fullmatch(r"[0-9A-Za-z]{4}", station):
        raise InputError(f"the station {station!r} is not four letters or digits")
    return "".join(f"{_line(point, catalog, station)}\n" for point in measurements if point.ra_deg is not None)


def _line(point: Measurement, catalog: Catalog, station: str) -> str:
    number = UNKNOWN_OBJECT if point.norad_id is None else five_characters(point.norad_id)
    if number is None:
        raise InputError(f"object {point.norad_id} does not fit IOD's five columns; write CSV or TDM instead")
    sigma_arcmin = math.hypot(point.sigma_arcsec or _DEFAULT_SIGMA_ARCSEC, _ROUNDING_SIGMA_ARCSEC) / 60
    fields = [
        number,
        f"{_designator(point, catalog):<9}",
        station,
        _CONDITIONS,
        re.sub(r"\D", "", format_utc(point.tai_s)),
        _uncertainty_code(max(point.sigma_time_s or 0, _TIME_SIGMA_S)),
        _ANGLE_FORMAT_AND_EPOCH,
        _angles(point.ra_deg or 0, point.dec_deg or 0),
        _uncertainty_code(sigma_arcmin),
        _BEHAVIOUR,
    ]
    line = " ".join(fields)

    if point.magnitude is not None and not point.is_limit:
        magnitude_tenths = round(point.magnitude * 10)
        sigma_tenths = math.ceil((point.sigma_magnitude or _DEFAULT_SIGMA_MAGNITUDE) * 10)
        line += f"{magnitude_tenths:+04d} {min(sigma_tenths, 99):02d}"
    return line


def _designator(point: Measurement, catalog: Catalog) -> str:
    """Return the object's international designator as IOD writes it, so that 1998-067A is `98 067A`."""
    designator = None
    if point.norad_id is not None and point.norad_id in catalog:
        designator = catalog.nearest(point.norad_id, point.tai_s).international_designator
    match = re.fullmatch(r"\d\d(\d\d)-(\d{3})([A-Z]{0,3})", designator or "")
    if match is None:
        return _UNKNOWN_DESIGNATOR
    year, launch, piece = match.groups()
    return f"{year} {launch}{piece}"


def _angles(ra_deg: float, dec_deg: float) -> str:
    # Each angle is rounded whole and then split, so that a carry reaches the hours or degrees.
    ra_steps = round(ra_deg / 15 * _RA_STEPS_PER_HOUR) % (24 * _RA_STEPS_PER_HOUR)
    hours, minute_thousandths = divmod(ra_steps, _RA_STEPS_PER_HOUR)
    dec_steps = round(abs(dec_deg) * _DEC_STEPS_PER_DEG)
    degrees, arcmin_hundredths = divmod(dec_steps, _DEC_STEPS_PER_DEG)
    sign = "-" if dec_deg < 0 else "+"
    return f"{hours:02d}{minute_thousandths:05d}{sign}{degrees:02d}{arcmin_hundredths:04d}"


def _uncertainty_code(uncertainty: float) -> str:
    """Return the digits M and X of the smallest M x 10^(X - 8) that covers an uncertainty."""
    to_cover = uncertainty * (1 - 1e-9)  # so that rounding error does not push an exact value up a step
    for exponent in range(10):
        for mantissa in range(1, 10):
            if mantissa * 10.0 ** (exponent - 8) >= to_cover:
                return f"{mantissa}{exponent}"
    return "99"
