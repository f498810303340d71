"""Sightings into a file."""

import csv
import io
from collections.abc import Sequence
from typing import Literal

from pipeline.measure.sighting import Sighting
from skymodel.elements.catalog import Catalog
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
    """CSV holds every sighting; the other formats only those with a time and a sky position."""
    if form == "csv":
        return _csv(sightings)
    measurements = [measurement for sighting in sightings if (measurement := sighting.to_measurement())]
    if form == "iod":
        return write_iod(measurements, catalog, station)
    return (write_tdm_kvn if form == "tdm" else write_tdm_xml)(measurements, now_tai_s)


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
        return f"{value:.7f}" if column.endswith("_deg") else f"{value:.4f}"
    return spreadsheet_text(value) if isinstance(value, str) and column != "site" else value


def spreadsheet_text(text: str) -> str:
    """A spreadsheet would run a name that starts like a formula."""
    return f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@")) else text
