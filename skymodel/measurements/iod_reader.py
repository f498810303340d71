"""Reads IOD lines, in all seven angle formats and at every epoch."""

import math
import re

from skymodel.earth.site import Site
from skymodel.elements.norad_id import parse_norad_id
from skymodel.errors import InputError
from skymodel.files.text import bare_line, first_lines
from skymodel.measurements.iod import UNKNOWN_OBJECT
from skymodel.measurements.record import Measurement
from skymodel.measurements.stations import Stations
from skymodel.sky.directions import Direction
from skymodel.time.scales import tt_julian_date
from skymodel.time.utc import parse_utc
from skymodel.visibility.astrometry import as_among_stars

_LINE = re.compile(r"[0-9A-Z ][0-9 ]{3}\d [0-9 ]{2} .{6} \w{4} . \d{8}")
_LOOSE_LINE = re.compile(r"\w?\d{1,4}\s+\d\d\s+\d{3}\w*\s+\w{4}\s+(\w\s+)?\d{8}|\w\d{4} {11}\w{4} . \d{8}")
# The width of each group of digits, and its unit in degrees.
_HOURS_SECONDS = ((2, 15), (2, 1 / 4), (3, 1 / 2400))
_HOURS_MINUTES = ((2, 15), (5, 1 / 4000))
_SECONDS = ((2, 1), (2, 1 / 60), (2, 1 / 3600))
_MINUTES = ((2, 1), (4, 1 / 6000))
_DEGREES = ((6, 1e-4),)
# By angle format: the first angle, the second, and the unit of their uncertainty in arcseconds.
_FORMATS = {
    "1": (_HOURS_SECONDS, _SECONDS, 1),
    "2": (_HOURS_MINUTES, _MINUTES, 60),
    "3": (_HOURS_MINUTES, _DEGREES, 3600),
    "4": (((3, 1), *_SECONDS[1:]), _SECONDS, 1),
    "5": (((3, 1), *_MINUTES[1:]), _MINUTES, 60),
    "6": (((7, 1e-4),), _DEGREES, 3600),
    "7": (_HOURS_SECONDS, _DEGREES, 3600),
}
_EQUINOXES = {"1": "B1855", "2": "B1875", "3": "B1900", "4": "B1950", "6": "J2050"}


def has_iod_lines(text: str) -> bool:
    return any(_LOOSE_LINE.match(bare_line(line)) for line in first_lines(text))


def parse_iod(text: str, source: str, stations: Stations) -> list[Measurement]:
    """Reports come in mail, so prose and weather reports are passed over; a line that is nearly IOD is an error."""
    measurements = []
    for number, raw in enumerate(text.split("\n"), start=1):
        if not _LOOSE_LINE.match(line := bare_line(raw)):
            continue
        try:
            line = line.rjust(len(line) + 5 - len(line.split()[0])).ljust(80)
            if not _LINE.match(line) or line[40] + line[43] + line[46] + line[61] != "    ":
                raise InputError("the fields are not in their columns")
            if measurement := _measurement(line, stations):
                measurements.append(measurement)
        except InputError as error:
            raise InputError(f"{source}: line {number}: {error}. Mend or remove that line") from None
    return measurements


def _measurement(line: str, stations: Stations) -> Measurement | None:
    stamp = _digits(line[23:40])
    tai_s = parse_utc(f"{stamp[:4]}-{stamp[4:6]}-{stamp[6:8]}T{stamp[8:10]}:{stamp[10:12]}:{stamp[12:14]}.{stamp[14:]}")
    site = stations.site_of(line[16:20])
    seen = None
    sigma_arcsec = None
    magnitude = None
    if line[47:61].strip():
        seen, sigma_arcsec = _angles(line, tai_s, site)
    if line[67:70].strip() and line[66] in "+- ":
        magnitude = int(_digits(line[67:70])) / (-10 if line[66] == "-" else 10)
    if seen is None and magnitude is None:
        return None
    is_known = line[:5] != UNKNOWN_OBJECT and int(line[1:5]) + (line[0] not in "0 ")
    return Measurement(
        tai_s=tai_s,
        norad_id=parse_norad_id(line[:5].strip()) if is_known else None,
        ra_deg=seen.ra_deg if seen else None,
        dec_deg=seen.dec_deg if seen else None,
        sigma_arcsec=sigma_arcsec,
        magnitude=magnitude,
        sigma_magnitude=None if magnitude is None else int(_digits(line[71:73])) / 10 or None,
        site=site,
        track=None if is_known else " ".join(line[6:15].split()),
    )


def _angles(line: str, tai_s: float, site: Site | None) -> tuple[Direction, float | None]:
    if line[44] not in _FORMATS or line[45] not in " 0123456" or line[54] not in "+-":
        raise InputError("the angle format must be 1 to 7, the epoch 0 to 6, and the second angle must have a sign")
    first, second, unit_arcsec = _FORMATS[line[44]]
    around_deg = _degrees(line[47:54], first)
    up_deg = math.copysign(_degrees(line[55:61], second), -1 if line[54] == "-" else 1)
    if around_deg > 360 or abs(up_deg) > 90:
        raise InputError(f"the angles {line[47:61].strip()} are off the sky")
    mantissa, exponent = map(int, _digits(line[62:64]))
    sigma_arcsec = min(mantissa * 10.0 ** (exponent - 8) * unit_arcsec, 1e5) or None
    if line[44] in "456":
        if site is None:
            raise InputError(f"azimuth and elevation need the place of station {line[16:20]}; give --site or --sites")
        return Direction.of(as_among_stars(site.toward_gcrs(around_deg, up_deg, tai_s), tai_s)), sigma_arcsec
    return _at_2000(Direction(around_deg, up_deg), line[45], tai_s), sigma_arcsec


def _digits(field: str) -> str:
    """Digits that were not measured are left blank."""
    if not re.fullmatch(r"[0-9]* *", field.lstrip(" ") if len(field) == 2 else field):
        raise InputError(f"{field.strip()!r} is not a row of digits")
    return field.replace(" ", "0")


def _degrees(field: str, groups: tuple[tuple[int, float], ...]) -> float:
    digits = _digits(field)
    total_deg = 0.0
    for width, unit_deg in groups:
        total_deg = total_deg + int(digits[:width]) * unit_deg
        digits = digits[width:]
    return total_deg


def _at_2000(seen: Direction, epoch_code: str, tai_s: float) -> Direction:
    if epoch_code == "5":
        return seen
    from astropy.coordinates import FK4, FK5, SkyCoord
    from astropy.time import Time

    date = Time(*tt_julian_date(tai_s), format="jd", scale="tt")
    equinox = Time(_EQUINOXES[epoch_code]) if epoch_code in _EQUINOXES else date
    frame = FK4(equinox=equinox, obstime=date) if epoch_code in "1234" else FK5(equinox=equinox)
    icrs = SkyCoord(seen.ra_deg, seen.dec_deg, unit="deg", frame=frame).icrs
    return Direction(float(icrs.ra.deg), float(icrs.dec.deg))
