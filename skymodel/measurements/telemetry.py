"""Tables of a spacecraft's body rates, and perhaps of its magnetometer."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial

import numpy as np

from skymodel.arrays import Array
from skymodel.errors import InputError
from skymodel.files.cells import parse_number
from skymodel.files.headings import first_of
from skymodel.files.table import converted, find_tables, no_header
from skymodel.files.times import time_columns, time_tai_s
from skymodel.time.utc import format_utc

_RATE_UNITS = {"degs": np.pi / 180, "dps": np.pi / 180, "degsec": np.pi / 180, "rads": 1.0, "radsec": 1.0}
_FIELD_UNITS = {"nt": 1.0, "ut": 1e3, "gauss": 1e5, "mg": 100.0, "t": 1e9}
_RATE = "(?:rate|gyro|gyr|omega|w|angularrate|angularvelocity|bodyrate|gyroscope)"
_VECTORS = {
    "rate": (_RATE, _RATE_UNITS),
    "sigma_rate": (f"sigma{_RATE}", _RATE_UNITS),
    "field": ("(?:field|mag|magnetometer|tam|b)", _FIELD_UNITS),
    "reference": ("(?:reference|ref)", _FIELD_UNITS),
}
_ELAPSED = ("elapseds", "times", "ts", "seconds", "elapsed", "elapsedtimes", "elapsedsec", "timesec", "timeseconds")
LEAST_ROWS = 10
MAX_ROWS = 500_000
_FASTEST_RAD_S = 20.0
_Columns = dict[str, list[tuple[str, float]]]


@dataclass(frozen=True)
class Telemetry:
    """`times_s` rise strictly, and are TAI if `is_dated`. Vectors are about the body's axes, but for the
    `references_nt`, which are the field in GCRS. A row with no magnetometer reading holds NaN."""

    times_s: Array
    rates_rad_s: Array
    is_dated: bool = False
    sigma_rates_rad_s: Array | None = None
    fields_nt: Array | None = None
    references_nt: Array | None = None

    def __getitem__(self, rows: slice | Array) -> "Telemetry":
        optional = (self.sigma_rates_rad_s, self.fields_nt, self.references_nt)
        parts = (None if part is None else part[rows] for part in optional)
        return Telemetry(self.times_s[rows], self.rates_rad_s[rows], self.is_dated, *parts)

    def time_text(self, time_s: float) -> str:
        return format_utc(time_s) if self.is_dated else f"{time_s:g} s"


def parse_telemetry(text: str, source: str) -> Telemetry:
    """Rows that lack any of the rates are dropouts, and are passed over; any unreadable row is an error."""
    rows: dict[float, list[list[float]]] = {}
    layout: tuple[list[str], bool] | None = None

    def add(cells: Mapping[str, str], columns: _Columns, clock: Mapping[str, str]) -> None:
        if all(key in cells for key, _ in columns["rate"]):
            vectors = [_vector(cells, name, own) for name, own in columns.items()]
            earlier = rows.setdefault(_time_s(cells, clock), vectors)
            if earlier is not vectors and not np.array_equal(earlier, vectors, equal_nan=True):
                raise InputError("an earlier row has the same time and other values")

    for table in find_tables(text, source, _is_header):
        columns = _vector_columns(table.columns, source)
        clock = _clock(table.columns)
        if layout not in (None, layout := (list(columns), "elapsed" not in clock)):
            raise InputError(f"{source}: joins tables that hold different things; give one of them")
        fields = clock | {key: key for own in columns.values() for key, _ in own}
        large = ["elapsed", *(key for name in ("field", "reference") for key, _ in columns.get(name, ()))]
        for _ in converted(table.rows(fields, large), source, partial(add, columns=columns, clock=clock)):
            if len(rows) > MAX_ROWS:
                raise InputError(f"{source}: has more than the limit of {MAX_ROWS:,} rows; give a shorter stretch")
    if layout is None:
        needs = "telemetry needs `time` or `elapsed_s`, and `rate_x_deg_s`, `rate_y_deg_s` and `rate_z_deg_s`"
        raise no_header(text, source, needs)
    if len(rows) < LEAST_ROWS:
        raise InputError(f"{source}: has {len(rows)} rows with rates; it takes {LEAST_ROWS} or more")
    times_s = sorted(rows)
    parts = dict(zip(layout[0], np.array([rows[time_s] for time_s in times_s]).swapaxes(0, 1), strict=True))
    optional = (parts.get(name) for name in ("sigma_rate", "field", "reference"))
    return Telemetry(np.array(times_s), parts["rate"], layout[1], *optional)


def write_rates(tai_s: Array, rates_rad_s: Array, sigmas_rad_s: Array) -> str:
    lines = [",".join(["time", *(f"{name}_{axis}_deg_s" for name in ("rate", "sigma_rate") for axis in "xyz")])]
    for now_tai_s, row in zip(tai_s, np.degrees(np.hstack([rates_rad_s, sigmas_rad_s])), strict=True):
        lines.append(",".join([format_utc(now_tai_s), *(f"{value:.6g}" for value in row)]))
    return "\n".join(lines) + "\n"


def _is_header(keys: list[str]) -> bool:
    return bool(_clock(keys)) and any(re.match(f"{_RATE}[x1]", key) for key in keys)


def _clock(keys: list[str]) -> dict[str, str]:
    return time_columns(keys) or ({"elapsed": key} if (key := first_of(keys, _ELAPSED)) else {})


def _vector_columns(keys: list[str], source: str) -> _Columns:
    """For each vector present, its three columns and their factors to SI or nT. A unit is never guessed."""
    columns = {}
    for name, (stem, units) in _VECTORS.items():
        found = [
            [own for key in keys if (own := re.fullmatch(f"{stem}[{axis}](.*)", key))] for axis in ("x1", "y2", "z3")
        ]
        usable = [[(own[0], units[own[1]]) for own in matches if own[1] in units] for matches in found]
        if all(len(own) == 1 for own in usable):
            columns[name] = [own[0] for own in usable]
        elif any(usable) or all(found) or name == "rate":
            example = f"{name}_x_{'deg_s or rate_x_rad_s' if units is _RATE_UNITS else 'nt'}"
            raise InputError(
                f"{source}: needs one {name} column for each of x, y and z, with its unit, as in {example}"
            )
    return columns


def _vector(cells: Mapping[str, str], name: str, columns: list[tuple[str, float]]) -> list[float]:
    if name in ("field", "reference") and not all(key in cells for key, _ in columns):
        return [np.nan] * 3
    vector = [
        parse_number(cells.get(key, ""), f"{name}_{axis}") * factor
        for (key, factor), axis in zip(columns, "xyz", strict=True)
    ]
    if name == "rate" and max(map(abs, vector)) > _FASTEST_RAD_S:
        raise InputError(f"a rate is over {np.degrees(_FASTEST_RAD_S):.0f} deg/s")
    if name == "sigma_rate" and min(vector) <= 0:
        raise InputError("a sigma_rate must be more than 0")
    return vector


def _time_s(cells: Mapping[str, str], clock: Mapping[str, str]) -> float:
    if "elapsed" in clock:
        return parse_number(cells.get("elapsed", ""), "the time")
    if re.fullmatch(r"\d{1,4}([.,]\d*)?", cells.get("time", "")):
        raise InputError(
            f"the time {cells['time']!r:.40} has no unit; if it is in seconds, head the column `elapsed_s`"
        )
    return time_tai_s(cells, clock.get("time", "time"))
