"""Time scales.

An instant is a float named `tai_s`: SI seconds since 1970-01-01 on the TAI calendar. Unlike POSIX time it
has no repeated second, so a difference is always an elapsed time. Its resolution is a quarter microsecond.

Plain floats pass into NumPy arrays and compiled kernels, which Astropy's `Time` objects cannot. The leap seconds are
those of the installed `astropy-iers-data`. Before the first entry, in 1972, that entry's offset is used.
"""

from functools import cache
from pathlib import Path

import astropy_iers_data
import numpy as np
from numpy.typing import ArrayLike

from skymodel.arrays import Array
from skymodel.constants import DAY_S

# 1970-01-01T00:00 as a Julian date and as a modified one.
POSIX_EPOCH_JD = 2440587.5
POSIX_EPOCH_MJD = 40587.0
_TT_MINUS_TAI_S = 32.184  # by the definition of Terrestrial Time


@cache
def leap_seconds() -> tuple[Array, Array]:
    """The POSIX times at which TAI - UTC changed, and its value from each on."""
    lines = Path(astropy_iers_data.IERS_LEAP_SECOND_FILE).read_text("ascii").splitlines()
    mjd, offset_s = np.loadtxt(lines, usecols=(0, 4), unpack=True)
    return (mjd - POSIX_EPOCH_MJD) * DAY_S, offset_s


def tai_from_posix(posix_s: ArrayLike) -> Array:
    """The `tai_s` of the POSIX times `posix_s`, in the same shape."""
    starts_posix_s, offset_s = leap_seconds()
    era = np.searchsorted(starts_posix_s[1:], posix_s, side="right")
    return np.asarray(posix_s + offset_s[era])


def posix_from_tai(tai_s: ArrayLike) -> Array:
    """The POSIX times of `tai_s`, in the same shape. A leap second maps onto the second after it."""
    starts_posix_s, offset_s = leap_seconds()
    era = np.searchsorted((starts_posix_s + offset_s)[1:], tai_s, side="right")
    return np.asarray(tai_s - offset_s[era])


def julian_date(seconds_since_1970: ArrayLike) -> tuple[Array, Array]:
    """A two-part Julian date as ERFA takes it, on whichever time scale `seconds_since_1970` were counted.

    Returns:
        The Julian date of the day's midnight, and the fraction of the day since then.
    """
    days, seconds = np.divmod(np.asarray(seconds_since_1970, float), DAY_S)
    return days + POSIX_EPOCH_JD, seconds / DAY_S


def tt_julian_date(tai_s: ArrayLike) -> tuple[Array, Array]:
    """The two-part Julian date of `tai_s` in Terrestrial Time."""
    return julian_date(np.asarray(tai_s, float) + _TT_MINUS_TAI_S)


def tai_from_utc_mjd(mjd: float) -> float:
    """The `tai_s` of `mjd`, a modified Julian date in UTC whose days all count 86,400 seconds."""
    return float(tai_from_posix((mjd - POSIX_EPOCH_MJD) * DAY_S))


def tai_from_utc_jd(jd: float) -> float:
    """The `tai_s` of `jd`, a Julian date in UTC whose days all count 86,400 seconds."""
    return float(tai_from_posix((jd - POSIX_EPOCH_JD) * DAY_S))
