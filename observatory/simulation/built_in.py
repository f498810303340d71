"""Made-up orbits that pass over a given site on a given night, so that the demonstration needs no catalogue."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from observatory.planning.windows import SiteConstraints, observable_passes
from skymodel.arrays import Array, length, rotate_back, unit
from skymodel.constants import DAY_S, EARTH_GM_KM3_S2, EARTH_RADIUS_KM, EARTH_ROTATION_RAD_S
from skymodel.earth.frames import gcrs_from_teme, itrs_from_teme
from skymodel.earth.shadow import sunlit_fraction
from skymodel.earth.site import Site
from skymodel.earth.sun_moon import sun_gcrs_km
from skymodel.elements.element_set import ElementSet
from skymodel.sky.directions import unit_vectors
from skymodel.time.interval import Interval

_FIRST_NORAD_ID = 90001  # in the range kept for analysts, so that no real object is meant
# The azimuth toward which each low object moves. Northward and southward alternate, for variety.
_LOW_HEADINGS_DEG = (20.0, 160.0, 60.0, 130.0, 40.0, 145.0, 30.0, 150.0)
_GEO_OFFSETS_DEG = (-12.0, 10.0, 0.0)  # east of the site, and so near its meridian
# The higher of these are for nights, or hours, on which a lower orbit would be in the Earth's shadow.
_ALTITUDES_KM = (1100.0, 1500.0, 2000.0, 3000.0, 4500.0)
# Where the object is put in mid-pass: an azimuth from the Sun's, and an elevation. The fullest phase comes first.
_SKY_POSITIONS_DEG = ((180, 65), (90, 75), (0, 65))
_OBSERVABLE_FOR_S = 300.0  # longer than any task on a low object
_PASS_SPACING_S = 330.0  # that, and time to slew to the next
# The middle of a pass keeps this far from the ends of the night, so that all of the pass is in the dark.
_AFTER_DUSK_S = 180
_BEFORE_DAWN_S = 150
_NEARLY_NORTH_TEME = (0.001, 0.0, 1.0)  # an exactly equatorial orbit would have no node


def built_in_orbits(nights: list[Interval], limits: SiteConstraints) -> list[ElementSet]:
    """Return eight low orbits, each with a high sunlit pass if the night allows one, and three geostationary ones.

    Args:
        nights: The intervals in which the sky is dark, at least one.
        limits: The site, and where its telescope can observe.
    """
    orbits: list[ElementSet] = []
    for heading_deg in _LOW_HEADINGS_DEG:
        taken_tai_s = [orbit.epoch_tai_s for orbit in orbits]
        orbit = next(_sunlit_orbits(nights, limits, heading_deg, taken_tai_s), None)
        if orbit:
            orbits.append(replace(orbit, name=f"DEMO LEO {len(orbits) + 1}"))
    for number, offset_deg in enumerate(_GEO_OFFSETS_DEG, start=1):
        orbit = geostationary(limits.site, offset_deg, nights[0].start_tai_s)
        orbits.append(replace(orbit, name=f"DEMO GEO {number}"))
    # Users' scripts may name these objects, so the eighth low one is numbered last.
    orbits.sort(key=lambda orbit: orbit.name == f"DEMO LEO {len(_LOW_HEADINGS_DEG)}")
    return [replace(orbit, norad_id=norad_id) for norad_id, orbit in enumerate(orbits, start=_FIRST_NORAD_ID)]


def geostationary(site: Site, offset_deg: float, tai_s: float) -> ElementSet:
    """Return the elements, with the epoch `tai_s`, of an object that stays `offset_deg` east of the site's meridian."""
    radius_km = (EARTH_GM_KM3_S2 / EARTH_ROTATION_RAD_S**2) ** (1 / 3)
    position_itrs_km = radius_km * unit_vectors(site.longitude_deg + offset_deg, 0.0)
    position_teme_km = rotate_back(itrs_from_teme(tai_s), position_itrs_km)
    return _circular_orbit(position_teme_km, np.cross(_NEARLY_NORTH_TEME, position_teme_km), tai_s)


def _sunlit_orbits(
    nights: list[Interval], limits: SiteConstraints, heading_deg: float, taken_tai_s: list[float]
) -> Iterator[ElementSet]:
    """Yield orbits with a good pass: the lowest first, then the earliest, then the furthest from the Sun.

    Each has the middle of that pass as its epoch, which keeps clear of the times `taken_tai_s`.
    """
    free_tai_s = []
    for night in nights:
        for tai_s in np.arange(night.start_tai_s + _AFTER_DUSK_S, night.end_tai_s - _BEFORE_DAWN_S, _PASS_SPACING_S):
            if all(abs(tai_s - other_tai_s) > _PASS_SPACING_S - 1 for other_tai_s in taken_tai_s):
                free_tai_s.append(tai_s)

    site = limits.site
    for altitude_km in _ALTITUDES_KM:
        for tai_s in free_tai_s:
            for position_gcrs_km in _sunlit_positions_gcrs_km(site, altitude_km, tai_s):
                teme_from_gcrs = gcrs_from_teme(tai_s).T
                heading_gcrs = site.toward_gcrs(heading_deg, 0, tai_s)
                orbit = _circular_orbit(teme_from_gcrs @ position_gcrs_km, teme_from_gcrs @ heading_gcrs, float(tai_s))
                if _is_observable_around_epoch(orbit, limits):
                    yield orbit


def _sunlit_positions_gcrs_km(site: Site, altitude_km: float, tai_s: float) -> Iterator[Array]:
    """Yield those of `_SKY_POSITIONS_DEG` that are in full sunlight at this altitude."""
    sun_km = sun_gcrs_km(tai_s)
    site_km = site.position_gcrs_km(tai_s)
    sun_azimuth_deg = float(site.azimuth_elevation_deg(sun_km, tai_s)[0])
    for from_sun_deg, elevation_deg in _SKY_POSITIONS_DEG:
        line_of_sight = site.toward_gcrs(sun_azimuth_deg + from_sun_deg, elevation_deg, tai_s)
        # This is the range at which the line of sight meets the sphere of the orbit.
        along_km = site_km @ line_of_sight
        range_km = math.sqrt(along_km**2 + (EARTH_RADIUS_KM + altitude_km) ** 2 - site_km @ site_km) - along_km
        position_km = site_km + range_km * line_of_sight
        if sunlit_fraction(position_km, sun_km) >= 1:
            yield position_km


def _is_observable_around_epoch(orbit: ElementSet, limits: SiteConstraints) -> bool:
    around = Interval(orbit.epoch_tai_s - _OBSERVABLE_FOR_S / 2, orbit.epoch_tai_s + _OBSERVABLE_FOR_S / 2)
    passes = observable_passes([orbit], around, limits)[0]
    return any(visible.interval.duration_s > _OBSERVABLE_FOR_S - 1 for visible in passes)


def _circular_orbit(position_teme_km: Array, heading_teme: Array, tai_s: float) -> ElementSet:
    """Return the nearly circular orbit that is at a position at `tai_s`, and moves toward a heading."""
    normal = unit(np.cross(position_teme_km, heading_teme))
    node = unit(np.cross([0.0, 0.0, 1.0], normal))
    latitude_argument_rad = math.atan2(np.cross(node, position_teme_km) @ normal, node @ position_teme_km)
    mean_motion_rad_s = math.sqrt(EARTH_GM_KM3_S2 / float(length(position_teme_km)) ** 3)
    return ElementSet(
        norad_id=0,
        epoch_tai_s=tai_s,
        mean_motion_rev_day=mean_motion_rad_s * DAY_S / (2 * math.pi),
        eccentricity=1e-4,
        inclination_deg=math.degrees(math.acos(normal[2])),
        ascending_node_deg=math.degrees(math.atan2(node[1], node[0])) % 360,
        argument_of_perigee_deg=0.0,
        mean_anomaly_deg=math.degrees(latitude_argument_rad) % 360,
    )
