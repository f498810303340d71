"""Where a header says the telescope was, where it pointed, and at what scale."""

import re

import erfa
import numpy as np

from pipeline.frames.cards import Cards
from skymodel.earth.site import Site
from skymodel.errors import InputError
from skymodel.radiometry import plate_scale_arcsec_px
from skymodel.sky.directions import Direction
from skymodel.visibility.darkness import sun_elevation_deg

# Each list of keywords is in order of preference.
_POINTING_KEYWORDS = (
    ("OBJCTRA", "OBJCTDEC"),
    ("RA", "DEC"),
    ("TELRA", "TELDEC"),
    ("RA-MNT", "DEC-MNT"),
    ("RA_OBS", "DEC_OBS"),
)
_SITE_KEYWORDS = (
    ("OBSGEO-B", "OBSGEO-L"),
    ("SITELAT", "SITELONG"),
    ("LAT-OBS", "LONG-OBS"),
    ("LATITUDE", "LONGITUD"),
)
_HEIGHT_KEYWORDS = ("OBSGEO-H", "SITEELEV", "ALT-OBS", "ELEV-OBS", "SITEALT")

# These are the ways in which a card's comment says that its unit is hours, or that longitudes are positive westward.
_SAYS_HOURS = re.compile(r"\[h|hour|\bhrs?\b")
_SAYS_WEST_POSITIVE = re.compile(r"\+w\b|west\W+(is )?pos|pos\w* (to the )?west|deg\w* west")

_DEG_PER_HOUR = 15
# Hints closer than this would lead to the same search.
_SAME_HINT_DEG = 1
# A geocentric position is believed only if it is about on the Earth's surface.
_MIN_GEOCENTRIC_M = 6.3e6
_MAX_GEOCENTRIC_M = 6.39e6
# This is ERFA's number for the ellipsoid.
_WGS84 = 1


def pointing_hints(cards: Cards) -> tuple[Direction, ...]:
    """Read where the telescope may have pointed, the most credible direction first.

    A bare right ascension below 24 may be in hours or in degrees. If no card is clearer, both readings are offered,
    and the plate solver decides.
    """
    unambiguous = []
    ambiguous = []
    for ra_keyword, dec_keyword in _POINTING_KEYWORDS:
        ra = cards.angle(ra_keyword)
        dec_deg = cards.angle(dec_keyword)
        if ra is None or dec_deg is None:
            continue
        is_in_range = 0 <= ra <= 360 and abs(dec_deg) <= 90
        is_placeholder = ra == dec_deg == 0
        if not is_in_range or is_placeholder:
            continue

        comment = cards.comment(ra_keyword)
        is_sexagesimal = cards.number(ra_keyword) is None
        if ra > 24 or (not is_sexagesimal and "deg" in comment):
            unambiguous.append(Direction(ra, dec_deg))
        elif is_sexagesimal or _SAYS_HOURS.search(comment):
            unambiguous.append(Direction(ra * _DEG_PER_HOUR, dec_deg))
        else:
            ambiguous += [Direction(ra, dec_deg), Direction(ra * _DEG_PER_HOUR, dec_deg)]

    distinct: list[Direction] = []
    for hint in unambiguous or ambiguous:
        if all(hint.separation_deg(known) > _SAME_HINT_DEG for known in distinct):
            distinct.append(hint)
    return tuple(distinct)


def scale_arcsec_px(cards: Cards) -> float | None:
    """Read the plate scale, or work it out from the pixel size and the focal length. None if neither is there."""
    stated = cards.positive("PIXSCALE", "SECPIX", "SECPIX1", "IM_SCALE", "SCALE")
    if stated:
        return stated
    pixel_um = cards.positive("XPIXSZ", "PIXSIZE1")
    focal_length_mm = cards.positive("FOCALLEN")
    return plate_scale_arcsec_px(pixel_um, focal_length_mm) if pixel_um and focal_length_mm else None


def header_site(cards: Cards, tai_s: float | None, hints: tuple[Direction, ...]) -> Site | None:
    """Read where the telescope stood.

    Programs disagree on the sign of the longitude, so it is checked: the field must have been up, and the Sun down.

    Args:
        cards: The header.
        tai_s: The time of the frame. Without it, the sign cannot be checked.
        hints: Where the telescope may have pointed.

    Returns:
        The site, or None if the header gives none.

    Raises:
        InputError: If the frame could not have been taken there, with either sign of the longitude.
    """
    geocentric_m = [cards.number(f"OBSGEO-{axis}") or 0.0 for axis in "XYZ"]
    if _MIN_GEOCENTRIC_M < np.linalg.norm(geocentric_m) < _MAX_GEOCENTRIC_M:
        longitude_rad, latitude_rad, height_m = erfa.gc2gd(_WGS84, geocentric_m)
        return Site(float(np.degrees(latitude_rad)), float(np.degrees(longitude_rad)), float(height_m))

    for latitude_keyword, longitude_keyword in _SITE_KEYWORDS:
        latitude_deg = cards.angle(latitude_keyword)
        longitude_deg = cards.angle(longitude_keyword)
        if latitude_deg is None or longitude_deg is None or latitude_deg == longitude_deg == 0:
            continue
        is_from_thesky = "thesky" in cards.text("SWCREATE", "CREATOR").lower()  # which counts longitude westward
        if is_from_thesky or _SAYS_WEST_POSITIVE.search(cards.comment(longitude_keyword)):
            longitude_deg = -longitude_deg
        height_m = cards.number(*_HEIGHT_KEYWORDS) or 0.0

        readings = [Site(latitude_deg, (sign * longitude_deg + 180) % 360 - 180, height_m) for sign in (1, -1)]
        for site in readings:
            if tai_s is None or _could_observe(site, tai_s, hints):
                return site
        raise InputError(f"from {latitude_keyword} and {longitude_keyword} the field was not in the night sky")
    return None


def _could_observe(site: Site, tai_s: float, hints: tuple[Direction, ...]) -> bool:
    """Say whether the Sun was below the horizon, and any of the hints above it."""
    elevations_deg = (site.azimuth_elevation_deg(hint.vector, tai_s)[1] for hint in hints)
    is_field_up = not hints or any(elevation_deg > 0 for elevation_deg in elevations_deg)
    return is_field_up and bool(sun_elevation_deg(site, tai_s) < 0)
