"""UT1 and polar motion, from the IERS table that astropy installs. Nothing is downloaded."""

import logging
from functools import cache
from pathlib import Path

import astropy_iers_data
import numpy as np
from skyfield.data.iers import parse_x_y_dut1_from_finals_all

from skymodel.arrays import Array
from skymodel.constants import ARCSEC_PER_RAD, DAY_S
from skymodel.time.scales import POSIX_EPOCH_MJD, tai_from_posix
from skymodel.time.utc import format_utc


def earth_orientation(tai_s: Array) -> tuple[Array, Array, Array]:
    """The Earth orientation parameters at `tai_s`, interpolated linearly between the table's days.

    Past the end of the table, its last row holds and a warning is logged once.

    Returns:
        UT1 in seconds since 1970, and the pole's x and y in radians, each in the shape of `tai_s`.
    """
    days_tai_s, ut1_minus_tai_s, pole_x_rad, pole_y_rad = _table()
    if (tai_s > days_tai_s[-1]).any():
        _warn_once_that_table_ends(float(days_tai_s[-1]))
    return (
        tai_s + np.interp(tai_s, days_tai_s, ut1_minus_tai_s),
        np.interp(tai_s, days_tai_s, pole_x_rad),
        np.interp(tai_s, days_tai_s, pole_y_rad),
    )


@cache
def _table() -> tuple[Array, Array, Array, Array]:
    """For each day: its `tai_s`, UT1 - TAI in seconds, and the pole's x and y in radians."""
    with Path(astropy_iers_data.IERS_A_FILE).open("rb") as file:
        rows = parse_x_y_dut1_from_finals_all(file)
    posix_s = (rows["utc_mjd"] - POSIX_EPOCH_MJD) * DAY_S
    tai_s = tai_from_posix(posix_s)
    # UT1 - UTC jumps at a leap second; UT1 - TAI can be interpolated across it.
    ut1_minus_tai_s = rows["dut1"] + (posix_s - tai_s)
    pole_x_rad = rows["x_arcseconds"] / ARCSEC_PER_RAD
    pole_y_rad = rows["y_arcseconds"] / ARCSEC_PER_RAD
    return tai_s, ut1_minus_tai_s, pole_x_rad, pole_y_rad


@cache
def _warn_once_that_table_ends(end_tai_s: float) -> None:
    logging.getLogger(__name__).warning(
        "The Earth-orientation table ends on %s, so later positions may be off by up to 400 m. "
        "Renew it with `pip install --upgrade astropy-iers-data`.",
        format_utc(end_tai_s)[:10],
    )
