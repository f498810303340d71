"""Sightings as the text of a file: CSV, a CCSDS Tracking Data Message (TDM), or IOD lines."""

import csv
import io
from collections.abc import Iterable, Iterator
from typing import Literal

from pipeline.measure.sighting import Sighting
from skymodel.elements.catalog import Catalog
from skymodel.measurements.csv_writer import spreadsheet_cell
from skymodel.measurements.iod import write_iod
from skymodel.measurements.record import UNDATED
from skymodel.measurements.tdm import write_tdm_kvn, write_tdm_xml

Format = Literal["csv", "tdm", "tdm-xml", "iod"]
FORMAT_OF_SUFFIX: dict[str, Format] = {".tdm": "tdm", ".kvn": "tdm", ".xml": "tdm-xml", ".iod": "iod"}
_CSV_COLUMNS = (
    *("time", "norad_id", "ra_deg", "dec_deg", "sigma_arcsec", "magnitude", "sigma_magnitude", "band", "site"),
    *("track", "frame", "x", "y", "sigma_px", "kind", "snr", "instrumental_magnitude", "magnitude_1000_km"),
    *("range_km", "filter", "flags", "sigma_time_s", "frame_number"),
)
_PIECE_CHARACTERS = 2**18


def format_sightings(
    sightings: Iterable[Sighting], form: Format, catalog: Catalog, station: str, now_tai_s: float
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
        return "".join(csv_pieces(sightings))
    converted = [sighting.to_measurement() for sighting in sightings if fits_exchange_formats(sighting)]
    measurements = [measurement for measurement in converted if measurement]
    if form == "iod":
        return write_iod(measurements, catalog, station)
    if form == "tdm":
        return write_tdm_kvn(measurements, now_tai_s)
    return write_tdm_xml(measurements, now_tai_s)


def fits_exchange_formats(sighting: Sighting) -> bool:
    """Say whether a `sighting` has the sky position and the true time that TDM and IOD need."""
    return sighting.ra_deg is not None and UNDATED not in sighting.flags and sighting.to_measurement() is not None


def csv_pieces(sightings: Iterable[Sighting]) -> Iterator[str]:
    """Yield the text of a CSV table of `sightings` in pieces, so that a long one need not be in memory."""
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(_CSV_COLUMNS)
    for sighting in sightings:
        fields = {**sighting.to_json(), "flags": " ".join(sighting.flags)}
        writer.writerow(_cell(column, fields[column]) for column in _CSV_COLUMNS)
        if text.tell() > _PIECE_CHARACTERS:
            yield text.getvalue()
            text.seek(0)
            text.truncate()
    yield text.getvalue()


def _cell(column: str, value: object) -> object:
    if value is None:
        return None
    if column == "sigma_time_s":
        return f"{value:.3g}"
    if isinstance(value, float):
        # Seven decimals of a degree resolve 0.4 milliarcseconds.
        return f"{value:.7f}" if column.endswith("_deg") else f"{value:.4f}"
    return spreadsheet_cell(column, value)
