"""A made-up circular orbit through a given place in the sky, for trying a telescope on."""

import numpy as np

from skymodel.arrays import unit
from skymodel.constants import DAY_S, EARTH_GM_KM3_S2, EARTH_RADIUS_KM
from skymodel.earth.frames import gcrs_from_teme
from skymodel.earth.site import Site
from skymodel.elements.element_set import ElementSet

_NORAD_ID = 70010  # in the range that is kept for objects outside the catalogue
_ECCENTRICITY = 1e-4  # the least that SGP4 works with


def circular_orbit(
    site: Site, tai_s: float, altitude_km: float, azimuth_deg: float, elevation_deg: float, heading_deg: float
) -> ElementSet:
    """Return an orbit that passes near a place in the sky. SGP4's periodic terms move it by some kilometres.

    Args:
        site, tai_s: Where and when it is seen.
        altitude_km: Its height above the equatorial radius.
        azimuth_deg, elevation_deg: The place.
        heading_deg: The azimuth toward which it moves, relative to the stars.
    """
    # The line of sight meets the orbit's sphere at the positive root of a quadratic in the range.
    site_km = site.position_gcrs_km(tai_s)
    toward = site.toward_gcrs(azimuth_deg, elevation_deg, tai_s)
    radius_km = EARTH_RADIUS_KM + altitude_km
    along_km = site_km @ toward
    range_km = (along_km**2 + radius_km**2 - site_km @ site_km) ** 0.5 - along_km

    to_teme = gcrs_from_teme(tai_s).T
    position_km = to_teme @ (site_km + range_km * toward)
    normal = unit(np.cross(position_km, to_teme @ site.toward_gcrs(heading_deg, 0, tai_s)))
    node = np.cross([0, 0, 1], normal)
    from_node_rad = np.arctan2(np.cross(node, position_km) @ normal, node @ position_km)
    return ElementSet(
        norad_id=_NORAD_ID,
        epoch_tai_s=tai_s,
        mean_motion_rev_day=(EARTH_GM_KM3_S2 / radius_km**3) ** 0.5 * DAY_S / (2 * np.pi),
        eccentricity=_ECCENTRICITY,
        inclination_deg=float(np.degrees(np.arccos(normal[2]))),
        ascending_node_deg=float(np.degrees(np.arctan2(node[1], node[0]) % (2 * np.pi))),
        argument_of_perigee_deg=0.0,
        mean_anomaly_deg=float(np.degrees(from_node_rad) % 360),
        name="PASSING",
    )
