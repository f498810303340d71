"""Reads IOD lines, in all seven angle formats and at every epoch, and converts their angles to ICRS."""

import math
import re
from typing import NamedTuple

from skymodel.earth.site import Site
from skymodel.elements.norad_id import parse_norad_id
from skymodel.errors import InputError
from skymodel.files.text import bare_line, first_lines
from skymodel.measurements.iod import UNKNOWN_OBJECT
from skymodel.measurements.record import MAX_SIGMA_ARCSEC, Measurement
from skymodel.measurements.stations import Stations
from skymodel.sky.directions import Direction
from skymodel.time.scales import tt_julian_date
from skymodel.time.utc import parse_utc
from skymodel.visibility.astrometry import as_among_stars

# The start of a line whose fields are in their columns, and of one that is at least meant as IOD.
_LINE = re.compile(r"[0-9A-Z ][0-9 ]{3}\d [0-9 ]{2} .{6} \w{4} . \d{8}")
_LOOSE_LINE = re.compile(r"\w?\d{1,4}\s+\d\d\s+\d{3}\w*\s+\w{4}\s+(\w\s+)?\d{8}|\w\d{4} {11}\w{4} . \d{8}")

# The columns, counted from 0.
_LINE_LENGTH = 80
_NORAD_ID = slice(0, 5)
_DESIGNATOR = slice(6, 15)
_STATION = slice(16, 20)
_TIME = slice(23, 40)  # YYYYMMDDHHMMSSsss
_ANGLE_FORMAT = 44
_EPOCH = 45
_ANGLES = slice(47, 61)
_FIRST_ANGLE = slice(47, 54)  # right ascension or azimuth
_SECOND_ANGLE_SIGN = 54
_SECOND_ANGLE = slice(55, 61)  # declination or elevation
_ANGLE_UNCERTAINTY = slice(62, 64)  # the digits M and X of M x 10^(X - 8)
_MAGNITUDE_SIGN = 66
_MAGNITUDE_TENTHS = slice(67, 70)
_MAGNITUDE_SIGMA_TENTHS = slice(71, 73)
_BLANK_COLUMNS = (40, 43, 46, 61)

# How an angle is written: the width of each group of digits, and its unit in degrees.
_DigitGroups = tuple[tuple[int, float], ...]
_HOURS_SECONDS = ((2, 15), (2, 1 / 4), (3, 1 / 2400))  # HHMMSSs
_HOURS_MINUTES = ((2, 15), (5, 1 / 4000))  # HHMMmmm
_DEGREES_SECONDS = ((2, 1), (2, 1 / 60), (2, 1 / 3600))  # DDMMSS
_DEGREES_MINUTES = ((2, 1), (4, 1 / 6000))  # DDMMmm
_DEGREES = ((6, 1e-4),)  # DDdddd
_AZIMUTH_SECONDS = ((3, 1), (2, 1 / 60), (2, 1 / 3600))  # DDDMMSS
_AZIMUTH_MINUTES = ((3, 1), (4, 1 / 6000))  # DDDMMmm
_AZIMUTH_DEGREES = ((7, 1e-4),)  # DDDdddd


class _AngleFormat(NamedTuple):
    """How the two angles are written, the unit of their uncertainty, and whether they are azimuth and elevation."""

    first: _DigitGroups
    second: _DigitGroups
    sigma_unit_arcsec: float
    is_horizontal: bool = False


_FORMATS = {
    "1": _AngleFormat(_HOURS_SECONDS, _DEGREES_SECONDS, 1),
    "2": _AngleFormat(_HOURS_MINUTES, _DEGREES_MINUTES, 60),
    "3": _AngleFormat(_HOURS_MINUTES, _DEGREES, 3600),
    "4": _AngleFormat(_AZIMUTH_SECONDS, _DEGREES_SECONDS, 1, is_horizontal=True),
    "5": _AngleFormat(_AZIMUTH_MINUTES, _DEGREES_MINUTES, 60, is_horizontal=True),
    "6": _AngleFormat(_AZIMUTH_DEGREES, _DEGREES, 3600, is_horizontal=True),
    "7": _AngleFormat(_HOURS_SECONDS, _DEGREES, 3600),
}

# By epoch code. A blank or 0 is the equinox of date, and the Besselian equinoxes are in the FK4 system.
_EQUINOXES = {"1": "B1855", "2": "B1875", "3": "B1900", "4": "B1950", "6": "J2050"}
_FK4_EPOCH_CODES = "1234"
_J2000_EPOCH_CODE = "5"


def has_iod_lines(text: str) -> bool:
    """Return whether a line near the start of `text` is meant as IOD, even if its columns are wrong."""
    return any(_LOOSE_LINE.match(bare_line(line)) for line in first_lines(text))


def parse_iod(text: str, source: str, stations: Stations) -> list[Measurement]:
    """Read the IOD lines in a text. Reports come in mail, so prose and weather reports are skipped.

    Args:
        text: The report.
        source: The name of its file, for errors.
        stations: Gives the site of each station code.

    Raises:
        InputError: For a line that is nearly IOD but cannot be read.
    """
    measurements = []
    for number, line in enumerate(map(bare_line, text.split("\n")), start=1):
        if not _LOOSE_LINE.match(line):
            continue
        try:
            measurement = _measurement(_aligned(line), stations)
        except InputError as error:
            raise InputError(f"{source}: line {number}: {error}. Mend or remove that line") from None
        if measurement:
            measurements.append(measurement)
    return measurements


def _aligned(line: str) -> str:
    """Restore the spaces before a short catalogue number and at the end, and check the columns."""
    lost_spaces = _NORAD_ID.stop - len(line.split()[0])
    line = line.rjust(len(line) + lost_spaces).ljust(_LINE_LENGTH)
    if not _LINE.match(line) or any(line[column] != " " for column in _BLANK_COLUMNS):
        raise InputError("the fields are not in their columns")
    return line


def _measurement(line: str, stations: Stations) -> Measurement | None:
    """Read an aligned line, or return None if it has neither angles nor a magnitude."""
    stamp = _digits(line[_TIME])
    tai_s = parse_utc(f"{stamp[:4]}-{stamp[4:6]}-{stamp[6:8]}T{stamp[8:10]}:{stamp[10:12]}:{stamp[12:14]}.{stamp[14:]}")
    site = stations.site_of(line[_STATION])

    direction = None
    sigma_arcsec = None
    if line[_ANGLES].strip():
        direction, sigma_arcsec = _direction_and_sigma(line, tai_s, site)
    magnitude = None
    if line[_MAGNITUDE_TENTHS].strip() and line[_MAGNITUDE_SIGN] in "+- ":
        magnitude = int(_digits(line[_MAGNITUDE_TENTHS])) / (-10 if line[_MAGNITUDE_SIGN] == "-" else 10)
    if direction is None and magnitude is None:
        return None

    # An unidentified object is numbered 99999 or 0, and its designator then tells its tracks apart.
    number = line[_NORAD_ID]
    is_zero = int(number[1:]) == 0 and number[0] in "0 "
    is_identified = number != UNKNOWN_OBJECT and not is_zero
    norad_id = parse_norad_id(number.strip()) if is_identified else None
    sigma_magnitude = None
    if magnitude is not None:
        sigma_magnitude = int(_digits(line[_MAGNITUDE_SIGMA_TENTHS])) / 10 or None
    return Measurement(
        tai_s=tai_s,
        norad_id=norad_id,
        ra_deg=direction.ra_deg if direction else None,
        dec_deg=direction.dec_deg if direction else None,
        sigma_arcsec=sigma_arcsec,
        magnitude=magnitude,
        sigma_magnitude=sigma_magnitude,
        site=site,
        track=None if is_identified else " ".join(line[_DESIGNATOR].split()),
    )


def _direction_and_sigma(line: str, tai_s: float, site: Site | None) -> tuple[Direction, float | None]:
    """Return a line's astrometric direction in ICRS, and its uncertainty in arcseconds if it states one."""
    sign = line[_SECOND_ANGLE_SIGN]
    if line[_ANGLE_FORMAT] not in _FORMATS or line[_EPOCH] not in " 0123456" or sign not in "+-":
        raise InputError("the angle format must be 1 to 7, the epoch 0 to 6, and the second angle must have a sign")
    angle_format = _FORMATS[line[_ANGLE_FORMAT]]
    first_deg = _degrees(line[_FIRST_ANGLE], angle_format.first)
    second_deg = math.copysign(_degrees(line[_SECOND_ANGLE], angle_format.second), -1 if sign == "-" else 1)
    if first_deg > 360 or abs(second_deg) > 90:
        raise InputError(f"the angles {line[_ANGLES].strip()} are off the sky")

    mantissa, exponent = map(int, _digits(line[_ANGLE_UNCERTAINTY]))
    stated_arcsec = mantissa * 10.0 ** (exponent - 8) * angle_format.sigma_unit_arcsec
    sigma_arcsec = min(stated_arcsec, MAX_SIGMA_ARCSEC) or None

    if not angle_format.is_horizontal:
        return _to_icrs(Direction(first_deg, second_deg), line[_EPOCH], tai_s), sigma_arcsec
    if site is None:
        raise InputError(f"azimuth and elevation need the place of station {line[_STATION]}; give --site or --sites")
    return Direction.of(as_among_stars(site.toward_gcrs(first_deg, second_deg, tai_s), tai_s)), sigma_arcsec


def _digits(field: str) -> str:
    """Fill a field's blanks with zeros. Digits that were not measured are left blank at its end."""
    unpadded = field.lstrip(" ") if len(field) == 2 else field  # a two-digit uncertainty may start with a blank
    if not re.fullmatch(r"[0-9]* *", unpadded):
        raise InputError(f"{field.strip()!r} is not a row of digits")
    return field.replace(" ", "0")


def _degrees(field: str, groups: _DigitGroups) -> float:
    digits = _digits(field)
    total_deg = 0.0
    for width, unit_deg in groups:
        total_deg += int(digits[:width]) * unit_deg
        digits = digits[width:]
    return total_deg


def _to_icrs(direction: Direction, epoch_code: str, tai_s: float) -> Direction:
    """Precess mean coordinates to ICRS. Those of J2000 are taken as ICRS already."""
    if epoch_code == _J2000_EPOCH_CODE:
        return direction
    # These are slow to import, and seldom needed.
    from astropy.coordinates import FK4, FK5, SkyCoord
    from astropy.time import Time

    date = Time(*tt_julian_date(tai_s), format="jd", scale="tt")
    equinox = Time(_EQUINOXES[epoch_code]) if epoch_code in _EQUINOXES else date
    frame = FK4(equinox=equinox, obstime=date) if epoch_code in _FK4_EPOCH_CODES else FK5(equinox=equinox)
    icrs = SkyCoord(direction.ra_deg, direction.dec_deg, unit="deg", frame=frame).icrs
    return Direction(float(icrs.ra.deg), float(icrs.dec.deg))
