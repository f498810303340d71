"""Made-up angles of made-up objects."""

import numpy as np

from drivers.simulated.satellite import integrated_orbit, true_orbit
from skymodel import Measurement, view_from
from skymodel.sky.directions import Direction
from skymodel.time.interval import Interval
from skymodel.visibility.passes import find_passes
from tests.orbits import DAY, EPOCH_TAI_S, GEO, SITE

NIGHT_TAI_S = EPOCH_TAI_S + 7200 + np.add.outer(np.arange(7) * 5400.0, np.arange(6) * 20.0).ravel()


def observed(orbit, tai_s, rng, sigma_arcsec=1.0, site=SITE, norad_id=None, late_s=0.0, shared_arcsec=0.0):
    points, bias_arcsec = [], rng.normal(0, shared_arcsec, 2)
    for moment, vector in zip(tai_s, view_from(site, orbit, tai_s).astrometric_direction, strict=True):
        seen = Direction.of(Direction.of(vector).deproject(rng.normal(bias_arcsec, sigma_arcsec)))
        points.append(
            Measurement(tai_s=moment + late_s, norad_id=norad_id, sigma_arcsec=sigma_arcsec, site=site, **vars(seen))
        )
    return points


def rotating_geo(norad_id, start_tai_s):
    """A quarter of an hour of exact angles, with a brightness that repeats every 34 pi seconds."""
    tai_s = start_tai_s + 10 * np.arange(90)
    directions = map(Direction.of, view_from(SITE, GEO, tai_s).astrometric_direction)
    return [
        Measurement(
            tai_s=t, norad_id=norad_id, site=SITE, ra_deg=d.ra_deg, dec_deg=d.dec_deg, magnitude=11 + np.sin(t / 17)
        )
        for t, d in zip(tai_s, directions, strict=True)
    ]


def flown(elements, rng, burn=None, days=1.0):
    return integrated_orbit(true_orbit(elements, rng), Interval(EPOCH_TAI_S, EPOCH_TAI_S + days * 86400), rng, burn)


def pass_times(elements, site=SITE, span=DAY):
    """Ten points in the middle of each pass, by day too."""
    passes = find_passes([elements], site, span, geometric=True).passes
    return np.concatenate([visible.culmination_tai_s + np.linspace(-45, 45, 10) for visible in passes])


def as_csv(points):
    rows = (point.to_json() for point in points)
    return "norad_id,time,ra_deg,dec_deg\n" + "".join(
        "{norad_id},{time},{ra_deg},{dec_deg}\n".format(**row).replace("None", "") for row in rows
    )
