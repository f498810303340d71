"""Measurements as CSV, in the columns that `read_measurements` takes back."""

import csv
import io
from collections.abc import Iterable, Mapping, Sequence

from skymodel.measurements.record import GEOMETRY, Measurement

COLUMNS = (*Measurement(tai_s=0).to_json(), "camera", "sigma_time_s")


def write_csv(measurements: Sequence[Measurement]) -> str:
    """Return `measurements` as a table with a header. It has columns for the geometry only if some state theirs."""
    has_geometry = any(getattr(point, name) is not None for point in measurements for name in GEOMETRY)
    columns = (*COLUMNS, *GEOMETRY) if has_geometry else COLUMNS
    return csv_header(columns) + csv_rows(measurements, columns)


def csv_header(columns: Sequence[str] = COLUMNS) -> str:
    """Return the line that names the `columns`."""
    return ",".join(columns) + "\n"


def csv_rows(measurements: Iterable[Measurement], columns: Sequence[str] = COLUMNS) -> str:
    """Return a line of these `columns` for each of the `measurements`, so that a long table can be sent in parts."""
    return csv_lines(map(_fields, measurements), columns)


def csv_lines(rows: Iterable[Mapping[str, object]], columns: Sequence[str]) -> str:
    """Return a line of these `columns` for each of the `rows`, with no text that a spreadsheet would run."""
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    for row in rows:
        writer.writerow([spreadsheet_cell(column, row[column]) for column in columns])
    return text.getvalue()


def _fields(point: Measurement) -> dict[str, object]:
    optional = {name: getattr(point, name) for name in ("camera", "sigma_time_s", *GEOMETRY)}
    return {**point.to_json(), "flags": " ".join(point.flags), **optional}


def spreadsheet_cell(column: str, value: object) -> object:
    """Put an apostrophe before a `value` that a spreadsheet would run as a formula, unless the `column` is `site`."""
    # A southern site starts with a minus sign, and must stay readable as numbers.
    is_formula = isinstance(value, str) and column != "site" and value.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{value}" if is_formula else value
