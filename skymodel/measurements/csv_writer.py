"""Measurements as CSV, in the columns that `read_measurements` takes back."""

import csv
import io
from collections.abc import Iterable, Sequence

from skymodel.files.cells import spreadsheet_text
from skymodel.measurements.record import Measurement

COLUMNS = (*Measurement(tai_s=0).to_json(), "camera")
# Only measurements from a file that stated its geometry have these.
_GEOMETRY_COLUMNS = ("range_km", "phase_angle_deg")


def write_csv(measurements: Sequence[Measurement]) -> str:
    """Return `measurements` as a table with a header. It has columns for the geometry only if some state theirs."""
    has_geometry = any(point.range_km is not None or point.phase_angle_deg is not None for point in measurements)
    columns = COLUMNS + _GEOMETRY_COLUMNS if has_geometry else COLUMNS
    return csv_header(columns) + csv_rows(measurements, columns)


def csv_header(columns: Sequence[str] = COLUMNS) -> str:
    """Return the line that names the `columns`."""
    return ",".join(columns) + "\n"


def csv_rows(measurements: Iterable[Measurement], columns: Sequence[str] = COLUMNS) -> str:
    """Return a line of these `columns` for each of the `measurements`, so that a long table can be sent in parts."""
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    for point in measurements:
        row = point.to_json() | {
            "flags": " ".join(point.flags),
            "camera": point.camera,
            "range_km": point.range_km,
            "phase_angle_deg": point.phase_angle_deg,
        }
        writer.writerow([_cell(column, row[column]) for column in columns])
    return text.getvalue()


def _cell(column: str, value: object) -> object:
    """Keep a spreadsheet from reading text as a formula. A site is only numbers, and may begin with a minus sign."""
    return spreadsheet_text(value) if isinstance(value, str) and column != "site" else value
