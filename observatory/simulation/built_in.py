"""Made-up orbits that pass over a given site on a given night."""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from observatory.planning.windows import Limits, observable_passes
from skymodel.arrays import Array, length, rotate_back, unit
from skymodel.constants import DAY_S, EARTH_GM_KM3_S2, EARTH_RADIUS_KM, EARTH_ROTATION_RAD_S
from skymodel.earth.frames import gcrs_from_teme, itrs_from_teme
from skymodel.earth.shadow import sunlit_fraction
from skymodel.earth.site import Site
from skymodel.earth.sun_moon import sun_gcrs_km
from skymodel.elements.element_set import ElementSet
from skymodel.sky.directions import unit_vectors
from skymodel.time.interval import Interval

_FIRST_NUMBER = 90001  # in the range kept for analysts, so that no real object is meant
_LOW_HEADINGS_DEG = (20.0, 160.0, 60.0, 130.0, 40.0, 145.0, 30.0)
_GEO_OFFSETS_DEG = (-12.0, 10.0, 0.0)
_ALTITUDES_KM = (1100.0, 1500.0, 2000.0, 3000.0, 4500.0)
_PASS_SPACING_S = 330.0
_SUNLIT_FOR_S = 300.0


def built_in_orbits(nights: list[Interval], limits: Limits) -> list[ElementSet]:
    """Seven low orbits, each with a high sunlit pass if the night allows one, and three geostationary ones."""
    orbits: list[ElementSet] = []
    taken_tai_s: list[float] = []
    for heading_deg in _LOW_HEADINGS_DEG:
        if found := next(_sunlit_passes(nights, limits, heading_deg, taken_tai_s), None):
            orbits.append(found)
            taken_tai_s.append(found.epoch_tai_s)
    low_count = len(orbits)
    orbits += [geostationary(limits.site, offset_deg, nights[0].start_tai_s) for offset_deg in _GEO_OFFSETS_DEG]
    names = [f"DEMO LEO {n + 1}" for n in range(low_count)] + [
        f"DEMO GEO {n + 1}" for n in range(len(_GEO_OFFSETS_DEG))
    ]
    return [replace(orbit, norad_id=_FIRST_NUMBER + n, name=names[n]) for n, orbit in enumerate(orbits)]


def _sunlit_passes(
    nights: list[Interval], limits: Limits, heading_deg: float, taken_tai_s: list[float]
) -> Iterator[ElementSet]:
    """The lowest first, then the earliest, then the furthest from the Sun, where the phase is fullest."""
    site = limits.site
    times_tai_s = [
        tai_s
        for night in nights
        for tai_s in np.arange(night.start_tai_s + 180, night.end_tai_s - 150, _PASS_SPACING_S)
        if all(abs(tai_s - other_tai_s) > _PASS_SPACING_S - 1 for other_tai_s in taken_tai_s)
    ]
    for altitude_km in _ALTITUDES_KM:
        for tai_s in times_tai_s:
            sun_km = sun_gcrs_km(tai_s)
            site_km = site.position_gcrs_km(tai_s)
            sun_azimuth_deg = float(site.azimuth_elevation_deg(sun_km, tai_s)[0])
            for turn_deg, elevation_deg in ((180, 65), (90, 75), (0, 65)):
                toward = site.toward_gcrs(sun_azimuth_deg + turn_deg, elevation_deg, tai_s)
                upward_km = site_km @ toward
                range_km = (
                    math.sqrt(upward_km**2 + (EARTH_RADIUS_KM + altitude_km) ** 2 - site_km @ site_km) - upward_km
                )
                position_km = site_km + range_km * toward
                if sunlit_fraction(position_km, sun_km) < 1:
                    continue
                to_teme = gcrs_from_teme(tai_s).T
                orbit = _circular(
                    to_teme @ position_km, to_teme @ site.toward_gcrs(heading_deg, 0, tai_s), float(tai_s)
                )
                around = Interval(tai_s - _SUNLIT_FOR_S / 2, tai_s + _SUNLIT_FOR_S / 2)
                if any(
                    p.interval.duration_s > _SUNLIT_FOR_S - 1 for p in observable_passes([orbit], around, limits)[0]
                ):
                    yield orbit


def geostationary(site: Site, offset_deg: float, tai_s: float) -> ElementSet:
    radius_km = (EARTH_GM_KM3_S2 / EARTH_ROTATION_RAD_S**2) ** (1 / 3)
    position_km = rotate_back(itrs_from_teme(tai_s), radius_km * unit_vectors(site.longitude_deg + offset_deg, 0.0))
    return _circular(position_km, np.cross([0.001, 0.0, 1.0], position_km), tai_s)


def _circular(position_teme_km: Array, heading_teme: Array, tai_s: float) -> ElementSet:
    normal = unit(np.cross(position_teme_km, heading_teme))
    node = unit(np.cross([0.0, 0.0, 1.0], normal))
    latitude_argument_rad = math.atan2(np.cross(node, position_teme_km) @ normal, node @ position_teme_km)
    return ElementSet(
        norad_id=0,
        epoch_tai_s=tai_s,
        mean_motion_rev_day=math.sqrt(EARTH_GM_KM3_S2 / float(length(position_teme_km)) ** 3) * DAY_S / (2 * math.pi),
        eccentricity=1e-4,
        inclination_deg=math.degrees(math.acos(normal[2])),
        ascending_node_deg=math.degrees(math.atan2(node[1], node[0])) % 360,
        argument_of_perigee_deg=0.0,
        mean_anomaly_deg=math.degrees(latitude_argument_rad) % 360,
    )
