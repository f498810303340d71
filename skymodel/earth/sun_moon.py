"""The Sun, the Moon and the Earth's own motion, from ERFA's series, so that no ephemeris file is needed."""

import warnings
from functools import lru_cache

import erfa
import numpy as np
from numpy.typing import ArrayLike

from skymodel.arrays import Array
from skymodel.constants import AU_KM, DAY_S
from skymodel.time.scales import tt_julian_date

# The series are slow, so they are evaluated at nodes and interpolated linearly. A chord of ten minutes is off by
# 0.1 km for the Moon and by 0.3 km for the Sun.
_NODE_SPACING_S = 600.0

# The rows of a node.
_SUN = 0
_MOON = 1
_EARTH_VELOCITY = 2


def sun_gcrs_km(tai_s: ArrayLike) -> Array:
    """The Sun's geometric position from the Earth's centre at `tai_s`, shape (..., 3)."""
    return _interpolated(tai_s)[..., _SUN, :]


def moon_gcrs_km(tai_s: ArrayLike) -> Array:
    """The Moon's position from the Earth's centre at `tai_s`, shape (..., 3)."""
    return _interpolated(tai_s)[..., _MOON, :]


def earth_velocity_icrs_km_s(tai_s: ArrayLike) -> Array:
    """The Earth's barycentric velocity at `tai_s`, shape (..., 3), which is the cause of annual aberration."""
    return _interpolated(tai_s)[..., _EARTH_VELOCITY, :]


def _interpolated(tai_s: ArrayLike) -> Array:
    nodes, fraction = np.divmod(np.asarray(tai_s, float) / _NODE_SPACING_S, 1.0)
    distinct_nodes, chord_indices = np.unique(nodes, return_inverse=True)
    chord_indices = chord_indices.reshape(nodes.shape)
    chords = np.array([(_at_node(node), _at_node(node + 1)) for node in distinct_nodes]).reshape(-1, 2, 3, 3)
    before = chords[chord_indices, 0]
    after = chords[chord_indices, 1]
    return np.asarray(before + fraction[..., None, None] * (after - before))


@lru_cache(maxsize=4096)
def _at_node(node: float) -> Array:
    date = tt_julian_date(node * _NODE_SPACING_S)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", erfa.ErfaWarning)  # after 2100 the series degrade only slowly
        heliocentric, barycentric = erfa.epv00(*date)
    sun_au = -heliocentric["p"]
    moon_au = erfa.moon98(*date)["p"]
    earth_velocity_au_s = barycentric["v"] / DAY_S
    return np.asarray(np.array([sun_au, moon_au, earth_velocity_au_s]) * AU_KM)
