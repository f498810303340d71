"""Precise orbits in the SP3 format, in which the analysis centres publish those of navigation satellites.

Versions a to d are read. A file gives Earth-fixed positions every few minutes, which are good to centimetres.
"""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike
from scipy.interpolate import BSpline, make_interp_spline

from skymodel.arrays import Array, rotate_back
from skymodel.earth.frames import itrs_from_gcrs
from skymodel.errors import InputError
from skymodel.files.text import read_text
from skymodel.time.scales import posix_from_tai
from skymodel.time.utc import parse_utc

# These offsets are fixed by the definitions of the systems' times. GLONASS's orbits are published in UTC.
_TAI_MINUS_SYSTEM_S = {"GPS": 19.0, "GAL": 19.0, "QZS": 19.0, "IRN": 19.0, "CCC": 19.0, "BDT": 33.0, "TAI": 0.0}
_UTC_SYSTEMS = ("UTC", "GLO")
_FIRST_LINE = re.compile(r"#[ a-d][PV] ?\d{4}")
_EPOCH = re.compile(r"\*\s+(\d{4})\s+(\d+)\s+(\d+)\s+(\d+)\s+(\d+)\s+(\d+\.?\d*)")
_POSITION = re.compile(r"P([A-Z ]?[ \d]\d)" + 3 * r"\s*(-?\d+\.\d{6})")
# A spline of this degree through points a quarter of an hour apart is good to centimetres.
_SPLINE_DEGREE = 9
# It is not trusted across a gap of more than this many of the usual steps.
_MAX_GAP_STEPS = 2.5


@dataclass(frozen=True, eq=False)
class PreciseEphemeris:
    """One satellite's precise orbit.

    Attributes:
        name: Its name in the file, such as G16.
        tai_s: The times of its positions, rising, shape (n,).
        positions_itrs_km: Those positions, shape (n, 3).
    """

    name: str
    tai_s: Array
    positions_itrs_km: Array

    def covers(self, tai_s: ArrayLike) -> Array:
        """Say whether each of the times `tai_s` lies between two positions that are near enough to interpolate."""
        after = np.clip(np.searchsorted(self.tai_s, tai_s), 1, len(self.tai_s) - 1)
        steps_s = np.diff(self.tai_s)
        is_within = (self.tai_s[0] <= np.asarray(tai_s)) & (np.asarray(tai_s) <= self.tai_s[-1])
        return np.asarray(is_within & (steps_s[after - 1] < _MAX_GAP_STEPS * np.median(steps_s)))

    def state_gcrs(self, tai_s: ArrayLike) -> tuple[Array, Array]:
        """Return the position in km and the velocity in km/s at times `tai_s` that it `covers`."""
        elapsed_s = np.asarray(tai_s, float) - self.tai_s[0]
        return self._spline(elapsed_s), self._spline(elapsed_s, nu=1)

    @cached_property
    def _spline(self) -> BSpline:
        # The orbit is smoother in an inertial frame.
        positions_gcrs_km = rotate_back(itrs_from_gcrs(self.tai_s), self.positions_itrs_km)
        return make_interp_spline(self.tai_s - self.tai_s[0], positions_gcrs_km, _SPLINE_DEGREE)


def is_sp3(text: str) -> bool:
    """Say whether a file's `text` begins as SP3 does."""
    return bool(_FIRST_LINE.match(text.lstrip()))


def read_sp3(paths: Iterable[Path]) -> list[PreciseEphemeris]:
    """Read SP3 files, plain or gzipped, and join each satellite's positions. Where two overlap, the later is used.

    Args:
        paths: The files, or folders of them. In a folder, files of other kinds are passed over.

    Raises:
        InputError: If a file is not SP3 or is damaged, or no satellite has enough positions.
    """
    paths = list(paths)
    files = []
    for path in paths:
        if not path.is_dir():
            files.append(_parse(read_text(path), str(path)))
            continue
        for member in sorted(path.iterdir()):
            if member.is_file() and "sp3" in member.name.lower():
                files.append(_parse(read_text(member), str(member)))

    joined: dict[str, dict[float, list[float]]] = {}
    for positions in sorted(filter(None, files), key=lambda positions: min(map(min, positions.values()))):
        for name, by_time in positions.items():
            joined.setdefault(name, {}).update(by_time)
    ephemerides = [
        PreciseEphemeris(name, np.array(sorted(by_time)), np.array([by_time[tai_s] for tai_s in sorted(by_time)]))
        for name, by_time in sorted(joined.items())
        if len(by_time) > _SPLINE_DEGREE
    ]
    if not ephemerides:
        raise InputError(f"{paths[0]}: holds no satellite with {_SPLINE_DEGREE + 1} positions; give a whole SP3 file")
    return ephemerides


def _parse(text: str, source: str) -> dict[str, dict[float, list[float]]]:
    """Return each satellite's positions by their TAI times."""
    if not is_sp3(text):
        raise InputError(f"{source}: is not an SP3 file, which begins with a line such as '#dP2026  2 11'")
    positions: dict[str, dict[float, list[float]]] = {}
    system = None
    tai_s = None
    lines = [line.strip() for line in text.splitlines()]
    for number, line in enumerate(lines, start=1):
        if line.startswith("%c") and system is None:
            system = line.split()[3].upper() if len(line.split()) > 3 else "GPS"
        elif line.startswith("*"):
            tai_s = _epoch_tai_s(line, system or "GPS", f"{source}: line {number}")
        elif line.startswith("P") and tai_s is not None:
            match = _POSITION.match(line)
            if match is None:
                raise InputError(f"{source}: line {number}: the position is damaged or cut short; fetch the file again")
            position_km = [float(value) for value in match.groups()[1:]]
            # A position that is not known is written as zeros. The first version has only GPS, and no letter.
            if any(position_km):
                name = f"{match[1][:-2].strip() or 'G'}{int(match[1][-2:]):02d}"
                positions.setdefault(name, {})[tai_s] = position_km
    return positions


def _epoch_tai_s(line: str, system: str, where: str) -> float:
    match = _EPOCH.match(line)
    if system not in (*_TAI_MINUS_SYSTEM_S, *_UTC_SYSTEMS):
        raise InputError(f"{where}: the time system {system} is none that SP3 has; fetch the file again")
    try:
        year, month, day, hour, minute = map(int, match.groups()[:5] if match else ())
        as_utc_tai_s = parse_utc(f"{year}-{month:02d}-{day:02d}T{hour:02d}:{minute:02d}:00")
    except (InputError, ValueError):
        raise InputError(f"{where}: the epoch is damaged; fetch the file again") from None
    minute_tai_s = as_utc_tai_s
    if system not in _UTC_SYSTEMS:
        minute_tai_s = float(posix_from_tai(as_utc_tai_s)) + _TAI_MINUS_SYSTEM_S[system]
    return minute_tai_s + float(match[6] if match else 0)
