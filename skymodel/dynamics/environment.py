"""The positions of the Sun and the Moon and the Earth's orientation, tabulated for the compiled integrators.

A kernel cannot call ERFA. The caller gets a table from `environment_table`, and the kernel interpolates in it with
`environment_at`.
"""

import math
from functools import lru_cache

import numpy as np

from skymodel.arrays import Array, kernel
from skymodel.constants import EARTH_ROTATION_RAD_S
from skymodel.earth.frames import itrs_from_gcrs
from skymodel.earth.sun_moon import moon_gcrs_km, sun_gcrs_km
from skymodel.triples import Triple, cross, plus, scaled, triple

_ROW_SPACING_S = 600.0  # the same as the nodes of `earth.sun_moon`, so that interpolating again adds no error
_BLOCK_S = 36 * _ROW_SPACING_S  # rows are computed and cached six hours at a time

# In GCRS: the Sun (km), the Moon (km), and unit vectors toward the pole and toward longitude zero on the equator.
Environment = tuple[Triple, Triple, Triple, Triple]
# The first column of each of those in a row of the table.
_SUN = 0
_MOON = 3
_POLE = 6
_MERIDIAN = 9


def environment_table(first_tai_s: float, last_tai_s: float) -> tuple[Array, float]:
    """Tabulate the environment from `first_tai_s` to `last_tai_s`, which may come in either order.

    Returns:
        The table for `environment_at`, shape (rows, 12), and the time of its first row as `tai_s`.
    """
    first_block = int(min(first_tai_s, last_tai_s) // _BLOCK_S)
    last_block = int(max(first_tai_s, last_tai_s) // _BLOCK_S)
    origin_tai_s = first_block * _BLOCK_S
    if first_block == last_block:
        return _block(first_block), origin_tai_s
    # A block's last row is also the first row of the next.
    earlier_blocks = [_block(number)[:-1] for number in range(first_block, last_block)]
    return np.vstack([*earlier_blocks, _block(last_block)]), origin_tai_s


@lru_cache(maxsize=1024)
def _block(number: int) -> Array:
    tai_s = number * _BLOCK_S + np.arange(0, _BLOCK_S + 1, _ROW_SPACING_S)
    itrs_axes_gcrs = itrs_from_gcrs(tai_s)
    poles = itrs_axes_gcrs[:, 2]
    meridians = itrs_axes_gcrs[:, 0]
    return np.hstack([sun_gcrs_km(tai_s), moon_gcrs_km(tai_s), poles, meridians])


@kernel
def environment_at(table: Array, elapsed_s: float) -> Environment:
    """Interpolate a `table` from `environment_table` at `elapsed_s` after its first row."""
    row = min(max(int(elapsed_s / _ROW_SPACING_S), 0), len(table) - 2)
    fraction = elapsed_s / _ROW_SPACING_S - row
    before = table[row]
    after = table[row + 1]
    sun_km = plus(scaled(1 - fraction, triple(before, _SUN)), fraction, triple(after, _SUN))
    moon_km = plus(scaled(1 - fraction, triple(before, _MOON)), fraction, triple(after, _MOON))

    # The meridian moves too far between rows for a chord, so it is rotated about the pole instead.
    pole = triple(before, _POLE)
    meridian = triple(before, _MERIDIAN)
    rotation_rad = EARTH_ROTATION_RAD_S * fraction * _ROW_SPACING_S
    meridian = plus(scaled(math.cos(rotation_rad), meridian), math.sin(rotation_rad), cross(pole, meridian))
    return sun_km, moon_km, pole, meridian
