"""Where the Sun and the Moon are and how the Earth stands, tabulated for the compiled integrators."""

import math
from functools import lru_cache

import numpy as np

from skymodel.arrays import Array, kernel
from skymodel.constants import EARTH_ROTATION_RAD_S
from skymodel.earth.frames import itrs_from_gcrs
from skymodel.earth.sun_moon import moon_gcrs_km, sun_gcrs_km
from skymodel.triples import Triple, cross, plus, times, triple

_ROW_SPACING_S = 600.0
_BLOCK_S = 36 * _ROW_SPACING_S

# The Sun (km), the Moon (km), and unit vectors toward the pole and toward longitude zero on the equator.
Sky = tuple[Triple, Triple, Triple, Triple]


def surroundings(first_tai_s: float, last_tai_s: float) -> tuple[Array, float]:
    """A table for `sky_at` that covers the two times, and the time of its first row."""
    first = int(min(first_tai_s, last_tai_s) // _BLOCK_S)
    last = int(max(first_tai_s, last_tai_s) // _BLOCK_S)
    if first == last:
        return _block(first), first * _BLOCK_S
    return np.vstack([*(_block(number)[:-1] for number in range(first, last)), _block(last)]), first * _BLOCK_S


@lru_cache(maxsize=1024)
def _block(number: int) -> Array:
    tai_s = number * _BLOCK_S + np.arange(0, _BLOCK_S + 1, _ROW_SPACING_S)
    earth = itrs_from_gcrs(tai_s)
    return np.hstack([sun_gcrs_km(tai_s), moon_gcrs_km(tai_s), earth[:, 2], earth[:, 0]])


@kernel
def sky_at(table: Array, elapsed_s: float) -> Sky:
    row = min(max(int(elapsed_s / _ROW_SPACING_S), 0), len(table) - 2)
    after = elapsed_s / _ROW_SPACING_S - row
    before = table[row]
    following = table[row + 1]
    sun_km = plus(times(1 - after, triple(before, 0)), after, triple(following, 0))
    moon_km = plus(times(1 - after, triple(before, 3)), after, triple(following, 3))
    pole = triple(before, 6)
    meridian = triple(before, 9)
    turn_rad = EARTH_ROTATION_RAD_S * after * _ROW_SPACING_S
    return sun_km, moon_km, pole, plus(times(math.cos(turn_rad), meridian), math.sin(turn_rad), cross(pole, meridian))
