"""The Sun, the Moon and the Earth's own motion, from ERFA's series, so that no ephemeris file is needed."""

import warnings
from functools import lru_cache

import erfa
import numpy as np
from numpy.typing import ArrayLike

from skymodel.arrays import Array
from skymodel.constants import AU_KM, DAY_S
from skymodel.time.scales import tt_julian_date

# The series are slow, and a chord of ten minutes misses the Moon by 0.1 km and the Sun by 0.3 km.
_NODE_SPACING_S = 600.0


def sun_gcrs_km(tai_s: ArrayLike) -> Array:
    return _interpolated(tai_s)[..., 0, :]


def moon_gcrs_km(tai_s: ArrayLike) -> Array:
    return _interpolated(tai_s)[..., 1, :]


def earth_velocity_icrs_km_s(tai_s: ArrayLike) -> Array:
    """Relative to the solar system's barycentre: the cause of annual aberration."""
    return _interpolated(tai_s)[..., 2, :]


def _interpolated(tai_s: ArrayLike) -> Array:
    nodes, fraction = np.divmod(np.asarray(tai_s, float) / _NODE_SPACING_S, 1.0)
    distinct, which = np.unique(nodes, return_inverse=True)
    ends = np.array([(_at_node(node), _at_node(node + 1)) for node in distinct]).reshape(-1, 2, 3, 3)
    before = ends[which.reshape(nodes.shape), 0]
    after = ends[which.reshape(nodes.shape), 1]
    return np.asarray(before + fraction[..., None, None] * (after - before))


@lru_cache(maxsize=4096)
def _at_node(node: float) -> Array:
    date = tt_julian_date(node * _NODE_SPACING_S)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", erfa.ErfaWarning)  # after 2100 the series degrade only slowly
        heliocentric, barycentric = erfa.epv00(*date)
    return np.asarray(np.array([-heliocentric["p"], erfa.moon98(*date)["p"], barycentric["v"] / DAY_S]) * AU_KM)
