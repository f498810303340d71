"""When a site's sky is dark."""

import numpy as np
from numpy.typing import ArrayLike
from scipy.optimize import brentq

from skymodel.arrays import Array
from skymodel.earth.site import Site
from skymodel.earth.sun_moon import sun_gcrs_km
from skymodel.time.interval import Interval

DARK_SUN_ELEVATION_DEG = -6.0  # the end of civil twilight
_SEARCH_STEP_S = 300.0  # a night shorter than this, at the edge of polar summer, may be overlooked
_EDGE_TOLERANCE_S = 1e-3
_MIN_NIGHT_S = 0.01  # well above that tolerance


def sun_elevation_deg(site: Site, tai_s: ArrayLike) -> Array:
    """The elevation of the Sun's centre from `site` at `tai_s`, without refraction."""
    _, elevation_deg = site.azimuth_elevation_deg(sun_gcrs_km(tai_s) - site.position_gcrs_km(tai_s), tai_s)
    return elevation_deg


def dark_intervals(site: Site, span: Interval, max_sun_elevation_deg: float = DARK_SUN_ELEVATION_DEG) -> list[Interval]:
    """The parts of `span` in which the Sun is below `max_sun_elevation_deg` at `site`, in time order.

    There are none in polar summer, and in polar winter the one is the whole span.
    """

    def above_limit_deg(elapsed_s: ArrayLike) -> Array:
        return sun_elevation_deg(site, np.add(span.start_tai_s, elapsed_s)) - max_sun_elevation_deg

    # Bracket each dusk and dawn on a grid, and refine it by Brent's method.
    elapsed_s = np.linspace(0, span.duration_s, int(span.duration_s / _SEARCH_STEP_S) + 2)
    is_dark = above_limit_deg(elapsed_s) < 0
    edges_tai_s = [
        span.start_tai_s + brentq(above_limit_deg, elapsed_s[index], elapsed_s[index + 1], xtol=_EDGE_TOLERANCE_S)
        for index in np.flatnonzero(np.diff(is_dark))
    ]
    if is_dark[0]:
        edges_tai_s.insert(0, span.start_tai_s)
    if is_dark[-1]:
        edges_tai_s.append(span.end_tai_s)

    nights = map(Interval, edges_tai_s[::2], edges_tai_s[1::2])
    # A span that begins at a dawn, or ends at a dusk, would otherwise hold a night of no length.
    return [night for night in nights if night.duration_s >= min(_MIN_NIGHT_S, span.duration_s / 2)]
