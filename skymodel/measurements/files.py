"""Measurements from a file in any supported format, which is recognised by its content."""

from dataclasses import replace
from pathlib import Path

from skymodel.elements.catalog import Catalog
from skymodel.errors import InputError
from skymodel.files.json import is_json
from skymodel.files.text import read_text
from skymodel.measurements.iod_reader import has_iod_lines, parse_iod
from skymodel.measurements.stations import Stations
from skymodel.measurements.table import MeasurementFile, in_order, parse_json_measurements, parse_table
from skymodel.measurements.tdm_reader import is_tdm, parse_tdm


def read_measurements(path: Path | str, stations: Stations | None = None) -> MeasurementFile:
    """Read a file of angles, magnitudes or both.

    Args:
        path: A table, JSON, a CCSDS TDM or IOD lines. The format is recognised by the content.
        stations: Gives the sites that the file only names, or leaves out.

    Returns:
        The measurements in time order, and any element sets that the file's header quotes.

    Raises:
        InputError: If the file cannot be read, has an unreadable or ambiguous line, or holds no measurements.
    """
    return parse_measurements(read_text(path), str(path), stations)


def parse_measurements(text: str, source: str, stations: Stations | None = None) -> MeasurementFile:
    """Read a `text` as `read_measurements` reads a file, with the same `stations`. `source` names it in errors."""
    stations = stations or Stations()
    if is_tdm(text):
        file = MeasurementFile(in_order(parse_tdm(text, source, stations)), Catalog())
    elif has_iod_lines(text):
        file = MeasurementFile(in_order(parse_iod(text, source, stations)), Catalog())
    elif is_json(text):
        file = MeasurementFile(in_order(parse_json_measurements(text, source)), Catalog())
    else:
        file = parse_table(text, source, stations)
    if not file.measurements:
        raise InputError(f"{source}: holds no angles and no magnitudes; give a file of optical measurements")

    if stations.default is None:
        return file
    with_sites = [point if point.site else replace(point, site=stations.default) for point in file.measurements]
    return MeasurementFile(with_sites, file.catalog)
