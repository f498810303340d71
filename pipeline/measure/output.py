"""Sightings as the text of a file: CSV, a CCSDS Tracking Data Message (TDM), or IOD lines."""

import csv
import io
from collections.abc import Sequence
from typing import Literal

from pipeline.measure.sighting import Sighting
from skymodel.elements.catalog import Catalog
from skymodel.measurements.csv_writer import spreadsheet_cell
from skymodel.measurements.iod import write_iod
from skymodel.measurements.tdm import write_tdm_kvn, write_tdm_xml

Format = Literal["csv", "tdm", "tdm-xml", "iod"]
FORMAT_OF_SUFFIX: dict[str, Format] = {".tdm": "tdm", ".kvn": "tdm", ".xml": "tdm-xml", ".iod": "iod"}
_CSV_COLUMNS = (
    *("time", "norad_id", "ra_deg", "dec_deg", "sigma_arcsec", "magnitude", "sigma_magnitude", "band", "site"),
    *("track", "frame", "x", "y", "sigma_px", "kind", "snr", "instrumental_magnitude", "magnitude_1000_km"),
    *("range_km", "filter", "flags"),
)


def format_sightings(
    sightings: Sequence[Sighting], form: Format, catalog: Catalog, station: str, now_tai_s: float
) -> str:
    """Write sightings in one of the supported formats.

    Args:
        sightings: CSV holds them all. The other formats hold only those with a time and a sky position.
        form: The format. `tdm` is the keyword-value notation.
        catalog: The element sets from which IOD lines take their international designators.
        station: The observer's station code, for IOD lines.
        now_tai_s: The creation time that a TDM states.
    """
    if form == "csv":
        return _csv(sightings)
    converted = [sighting.to_measurement() for sighting in sightings]
    measurements = [measurement for measurement in converted if measurement]
    if form == "iod":
        return write_iod(measurements, catalog, station)
    if form == "tdm":
        return write_tdm_kvn(measurements, now_tai_s)
    return write_tdm_xml(measurements, now_tai_s)


def _csv(sightings: Sequence[Sighting]) -> str:
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(_CSV_COLUMNS)
    for sighting in sightings:
        fields = {**sighting.to_json(), "flags": " ".join(sighting.flags)}
        writer.writerow(_cell(column, fields[column]) for column in _CSV_COLUMNS)
    return text.getvalue()


def _cell(column: str, value: object) -> object:
    if isinstance(value, float):
        # Seven decimals of a degree resolve 0.4 milliarcseconds.
        return f"{value:.7f}" if column.endswith("_deg") else f"{value:.4f}"
    return spreadsheet_cell(column, value)
