"""Tables of a spacecraft's body rates, and perhaps of its magnetometer.

Each vector takes three columns, headed by its name, its axis and its unit, as in `rate_x_deg_s`.
"""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from skymodel.arrays import Array
from skymodel.errors import InputError
from skymodel.files.cells import parse_number
from skymodel.files.headings import first_of
from skymodel.files.table import converted, find_tables, no_header
from skymodel.files.times import time_columns, time_tai_s
from skymodel.time.utc import format_utc

MIN_ROWS = 10  # fewer cannot show how the rates change
MAX_ROWS = 500_000  # bounds the memory, and the time of a fit
_MAX_RATE_RAD_S = 20.0  # about three turns a second; more is taken as a wrong unit or a corrupt row

# The factors to rad/s and to nT, by the unit that ends a column's key.
_RATE_UNITS = {"degs": np.pi / 180, "dps": np.pi / 180, "degsec": np.pi / 180, "rads": 1.0, "radsec": 1.0}
_FIELD_UNITS = {"nt": 1.0, "ut": 1e3, "gauss": 1e5, "mg": 100.0, "t": 1e9}
_RATE = "(?:rate|gyro|gyr|omega|w|angularrate|angularvelocity|bodyrate|gyroscope)"
# For each vector, the pattern with which the keys of its columns start, and its units.
_VECTORS = {
    "rate": (_RATE, _RATE_UNITS),
    "sigma_rate": (f"sigma{_RATE}", _RATE_UNITS),
    "field": ("(?:field|mag|magnetometer|tam|b)", _FIELD_UNITS),
    "reference": ("(?:reference|ref)", _FIELD_UNITS),
}
_MAGNETIC_VECTORS = ("field", "reference")
_AXIS_PATTERNS = ("[x1]", "[y2]", "[z3]")
_ELAPSED = ("elapseds", "times", "ts", "seconds", "elapsed", "elapsedtimes", "elapsedsec", "timesec", "timeseconds")


class _Column(NamedTuple):
    """The `key` of one component's column, and the `factor` that converts its values to rad/s or nT."""

    key: str
    factor: float


class _Layout(NamedTuple):
    """What joined tables must agree on: the `vectors` that they hold, and whether their times are dates."""

    vectors: list[str]
    is_dated: bool


_VectorColumns = dict[str, list[_Column]]


@dataclass(frozen=True)
class Telemetry:
    """A spacecraft's measurements at n times. Indexing it with a slice or a mask selects rows.

    Attributes:
        times_s: Strictly rising times, shape (n,).
        rates_rad_s: The angular velocity about the body's axes, shape (n, 3).
        is_dated: Whether the times are TAI, and not seconds from an arbitrary start.
        sigma_rates_rad_s: The one-sigma uncertainty of each rate, shape (n, 3), if given.
        fields_nt: The magnetic field in the body frame, shape (n, 3), if given. A row with no reading holds NaN.
        references_nt: The same field in GCRS, shape (n, 3), if given. It too may hold NaN.
    """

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
        """Write `time_s`, on the scale of `times_s`, as UTC or as elapsed seconds."""
        return format_utc(time_s) if self.is_dated else f"{time_s:g} s"


def parse_telemetry(text: str, source: str) -> Telemetry:
    """Read a table of telemetry, and sort it by time. Rows that lack any of the rates are dropouts, and are skipped.

    Args:
        text: The table, or several with the same vectors.
        source: The name of its file, for errors.

    Raises:
        InputError: If a row cannot be read, a unit is missing, or there are too few or too many rows.
    """
    vectors_by_time: dict[float, list[list[float]]] = {}
    layout: _Layout | None = None

    def add_row(cells: Mapping[str, str], columns: _VectorColumns, time_keys: Mapping[str, str]) -> None:
        if all(column.key in cells for column in columns["rate"]):
            vectors = [_vector(cells, name, components) for name, components in columns.items()]
            earlier = vectors_by_time.setdefault(_time_s(cells, time_keys), vectors)
            if earlier is not vectors and not np.array_equal(earlier, vectors, equal_nan=True):
                raise InputError("an earlier row has the same time and other values")

    for table in find_tables(text, source, _is_header):
        columns = _vector_columns(table.columns, source)
        time_keys = _time_keys(table.columns)
        table_layout = _Layout(list(columns), is_dated="elapsed" not in time_keys)
        if layout is not None and layout != table_layout:
            raise InputError(f"{source}: joins tables that hold different things; give one of them")
        layout = table_layout

        fields = dict(time_keys)
        large = ["elapsed"]
        for name, components in columns.items():
            fields |= {column.key: column.key for column in components}
            if name in _MAGNETIC_VECTORS:
                large += [column.key for column in components]
        for _ in converted(table.rows(fields, large), source, partial(add_row, columns=columns, time_keys=time_keys)):
            if len(vectors_by_time) > MAX_ROWS:
                raise InputError(f"{source}: has more than the limit of {MAX_ROWS:,} rows; give a shorter stretch")

    if layout is None:
        needs = "telemetry needs `time` or `elapsed_s`, and `rate_x_deg_s`, `rate_y_deg_s` and `rate_z_deg_s`"
        raise no_header(text, source, needs)
    if len(vectors_by_time) < MIN_ROWS:
        raise InputError(f"{source}: has {len(vectors_by_time)} rows with rates; it takes {MIN_ROWS} or more")

    times_s = sorted(vectors_by_time)
    values = np.array([vectors_by_time[time_s] for time_s in times_s])  # shape (times, vectors, 3)
    by_name = dict(zip(layout.vectors, values.swapaxes(0, 1), strict=True))
    return Telemetry(
        times_s=np.array(times_s),
        rates_rad_s=by_name["rate"],
        is_dated=layout.is_dated,
        sigma_rates_rad_s=by_name.get("sigma_rate"),
        fields_nt=by_name.get("field"),
        references_nt=by_name.get("reference"),
    )


def write_rates(tai_s: Array, rates_rad_s: Array, sigmas_rad_s: Array) -> str:
    """Return body rates as CSV in degrees a second, in the form that `parse_telemetry` reads.

    Args:
        tai_s: The times, shape (n,).
        rates_rad_s: The angular velocity about the body's axes, shape (n, 3).
        sigmas_rad_s: Its one-sigma uncertainty, shape (n, 3).
    """
    lines = ["time,rate_x_deg_s,rate_y_deg_s,rate_z_deg_s,sigma_rate_x_deg_s,sigma_rate_y_deg_s,sigma_rate_z_deg_s"]
    rows_deg_s = np.degrees(np.hstack([rates_rad_s, sigmas_rad_s]))
    for row_tai_s, row_deg_s in zip(tai_s, rows_deg_s, strict=True):
        lines.append(",".join([format_utc(row_tai_s), *(f"{value:.6g}" for value in row_deg_s)]))
    return "\n".join(lines) + "\n"


def _is_header(keys: list[str]) -> bool:
    return bool(_time_keys(keys)) and any(re.match(f"{_RATE}[x1]", key) for key in keys)


def _time_keys(keys: list[str]) -> dict[str, str]:
    """Map `time` and `date`, or failing those `elapsed`, to the keys of their columns."""
    dated = time_columns(keys)
    if dated:
        return dated
    elapsed_key = first_of(keys, _ELAPSED)
    return {"elapsed": elapsed_key} if elapsed_key else {}


def _vector_columns(keys: list[str], source: str) -> _VectorColumns:
    """Find the three columns of each vector that a table has. A unit is never assumed."""
    columns = {}
    for name, (stem, units) in _VECTORS.items():
        # For each axis, the columns that are named for it, and those of them whose unit is known.
        named = [_keys_and_units(keys, stem + axis) for axis in _AXIS_PATTERNS]
        usable = [_with_known_units(keys_and_units, units) for keys_and_units in named]
        if all(len(candidates) == 1 for candidates in usable):
            columns[name] = [candidates[0] for candidates in usable]
        elif any(usable) or all(named) or name == "rate":
            example = f"{name}_x_{'deg_s or rate_x_rad_s' if units is _RATE_UNITS else 'nt'}"
            raise InputError(
                f"{source}: needs one {name} column for each of x, y and z, with its unit, as in {example}"
            )
    return columns


def _keys_and_units(keys: list[str], prefix: str) -> list[tuple[str, str]]:
    """Return each key that starts with the pattern `prefix`, and the rest of it, which should be a unit."""
    matches = (re.fullmatch(f"{prefix}(.*)", key) for key in keys)
    return [(match[0], match[1]) for match in matches if match]


def _with_known_units(keys_and_units: list[tuple[str, str]], factors: Mapping[str, float]) -> list[_Column]:
    return [_Column(key, factors[unit]) for key, unit in keys_and_units if unit in factors]


def _vector(cells: Mapping[str, str], name: str, columns: list[_Column]) -> list[float]:
    if name in _MAGNETIC_VECTORS and not all(column.key in cells for column in columns):
        return [np.nan] * 3
    vector = [
        parse_number(cells.get(column.key, ""), f"{name}_{axis}") * column.factor
        for column, axis in zip(columns, "xyz", strict=True)
    ]
    if name == "rate" and max(map(abs, vector)) > _MAX_RATE_RAD_S:
        raise InputError(f"a rate is over {np.degrees(_MAX_RATE_RAD_S):.0f} deg/s")
    if name == "sigma_rate" and min(vector) <= 0:
        raise InputError("a sigma_rate must be more than 0")
    return vector


def _time_s(cells: Mapping[str, str], time_keys: Mapping[str, str]) -> float:
    if "elapsed" in time_keys:
        return parse_number(cells.get("elapsed", ""), "the time")
    if re.fullmatch(r"\d{1,4}([.,]\d*)?", cells.get("time", "")):
        raise InputError(
            f"the time {cells['time']!r:.40} has no unit; if it is in seconds, head the column `elapsed_s`"
        )
    return time_tai_s(cells, time_keys.get("time", "time"))
