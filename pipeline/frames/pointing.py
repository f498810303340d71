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

_POINTING_CARDS = (
    ("OBJCTRA", "OBJCTDEC"),
    ("RA", "DEC"),
    ("TELRA", "TELDEC"),
    ("RA-MNT", "DEC-MNT"),
    ("RA_OBS", "DEC_OBS"),
)
_SITE_CARDS = (("OBSGEO-B", "OBSGEO-L"), ("SITELAT", "SITELONG"), ("LAT-OBS", "LONG-OBS"), ("LATITUDE", "LONGITUD"))
_HEIGHT_CARDS = ("OBSGEO-H", "SITEELEV", "ALT-OBS", "ELEV-OBS", "SITEALT")
_WGS84 = 1


def pointing_hints(cards: Cards) -> tuple[Direction, ...]:
    """Best first. A bare RA below 24 may be hours or degrees; both are offered, and the stars decide."""
    certain = []
    doubtful = []
    for ra_key, dec_key in _POINTING_CARDS:
        ra = cards.angle(ra_key)
        dec_deg = cards.angle(dec_key)
        if ra is None or dec_deg is None or not (0 <= ra <= 360 and abs(dec_deg) <= 90) or ra == dec_deg == 0:
            continue
        comment = cards.comment(ra_key)
        if ra > 24 or (cards.number(ra_key) is not None and "deg" in comment):
            certain.append(Direction(ra, dec_deg))
        elif cards.number(ra_key) is None or re.search(r"\[h|hour|\bhrs?\b", comment):
            certain.append(Direction(ra * 15, dec_deg))
        else:
            doubtful += [Direction(ra, dec_deg), Direction(ra * 15, dec_deg)]
    distinct: list[Direction] = []
    for hint in certain or doubtful:
        if all(hint.separation_deg(known) > 1 for known in distinct):
            distinct.append(hint)
    return tuple(distinct)


def scale_arcsec_px(cards: Cards) -> float | None:
    if stated := cards.positive("PIXSCALE", "SECPIX", "SECPIX1", "IM_SCALE", "SCALE"):
        return stated
    pixel_um = cards.positive("XPIXSZ", "PIXSIZE1")
    focal_length_mm = cards.positive("FOCALLEN")
    return plate_scale_arcsec_px(pixel_um, focal_length_mm) if pixel_um and focal_length_mm else None


def header_site(cards: Cards, tai_s: float | None, hints: tuple[Direction, ...]) -> Site | None:
    """Programs disagree on the longitude's sign, so it is checked: the field was up, and the Sun down."""
    geocentric_m = [cards.number(f"OBSGEO-{axis}") or 0.0 for axis in "XYZ"]
    if 6.3e6 < np.linalg.norm(geocentric_m) < 6.39e6:
        longitude_rad, latitude_rad, height_m = erfa.gc2gd(_WGS84, geocentric_m)
        return Site(float(np.degrees(latitude_rad)), float(np.degrees(longitude_rad)), float(height_m))
    for latitude_key, longitude_key in _SITE_CARDS:
        latitude_deg = cards.angle(latitude_key)
        longitude_deg = cards.angle(longitude_key)
        if latitude_deg is None or longitude_deg is None or latitude_deg == longitude_deg == 0:
            continue
        says_west = re.search(r"\+w\b|west\W+(is )?pos|pos\w* (to the )?west|deg\w* west", cards.comment(longitude_key))
        if says_west or "thesky" in cards.text("SWCREATE", "CREATOR").lower():
            longitude_deg = -longitude_deg
        height_m = cards.number(*_HEIGHT_CARDS) or 0.0
        readings = [Site(latitude_deg, (sign * longitude_deg + 180) % 360 - 180, height_m) for sign in (1, -1)]
        for site in readings:
            if tai_s is None or _could_observe(site, tai_s, hints):
                return site
        raise InputError(f"from {latitude_key} and {longitude_key} the field was not in the night sky")
    return None


def _could_observe(site: Site, tai_s: float, hints: tuple[Direction, ...]) -> bool:
    is_up = not hints or any(site.azimuth_elevation_deg(hint.vector, tai_s)[1] > 0 for hint in hints)
    return is_up and bool(sun_elevation_deg(site, tai_s) < 0)
