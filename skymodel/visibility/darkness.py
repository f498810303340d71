"""When a site's sky is dark."""

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import brentq

from skymodel.arrays import Array
from skymodel.earth.site import Site
from skymodel.earth.sun_moon import sun_gcrs_km
from skymodel.time.interval import Interval

DARK_SUN_ELEVATION_DEG = -6.0
_SEARCH_STEP_S = 300.0
_SHORTEST_S = 0.01


def sun_elevation_deg(site: Site, tai_s: ArrayLike) -> Array:
    return site.azimuth_elevation_deg(sun_gcrs_km(tai_s) - site.position_gcrs_km(tai_s), tai_s)[1]


def dark_intervals(site: Site, span: Interval, max_sun_elevation_deg: float = DARK_SUN_ELEVATION_DEG) -> list[Interval]:
    """The parts of `span` with the Sun below the limit: none in polar summer, all of it in polar winter."""

    def above_limit_deg(elapsed_s: ArrayLike) -> Array:
        return sun_elevation_deg(site, np.add(span.start_tai_s, elapsed_s)) - max_sun_elevation_deg

    elapsed_s = np.linspace(0, span.duration_s, int(span.duration_s / _SEARCH_STEP_S) + 2)
    is_dark = above_limit_deg(elapsed_s) < 0
    edges_tai_s = [
        span.start_tai_s + brentq(above_limit_deg, elapsed_s[index], elapsed_s[index + 1], xtol=1e-3)
        for index in np.flatnonzero(np.diff(is_dark))
    ]
    edges_tai_s = [span.start_tai_s] * int(is_dark[0]) + edges_tai_s + [span.end_tai_s] * int(is_dark[-1])
    pairs = zip(edges_tai_s[::2], edges_tai_s[1::2], strict=True)
    # A span that begins at a dawn, or ends at a dusk, would otherwise hold a night of no length.
    return [Interval(start, end) for start, end in pairs if end - start >= min(_SHORTEST_S, span.duration_s / 2)]
