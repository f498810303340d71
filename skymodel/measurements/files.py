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
    """A table, JSON, a TDM or IOD lines. `stations` gives the sites that the file only names, or leaves out."""
    return parse_measurements(read_text(path), str(path), stations)


def parse_measurements(text: str, source: str, stations: Stations | None = None) -> MeasurementFile:
    stations = stations or Stations()
    if is_tdm(text) or has_iod_lines(text):
        read = MeasurementFile(in_order((parse_tdm if is_tdm(text) else parse_iod)(text, source, stations)), Catalog())
    elif is_json(text):
        read = MeasurementFile(in_order(parse_json_measurements(text, source)), Catalog())
    else:
        read = parse_table(text, source, stations)
    if not read.measurements:
        raise InputError(f"{source}: holds no angles and no magnitudes; give a file of optical measurements")
    if stations.default is None:
        return read
    placed = [point if point.site else replace(point, site=stations.default) for point in read.measurements]
    return MeasurementFile(placed, read.catalog)
