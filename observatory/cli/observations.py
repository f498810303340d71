"""The measurement files, element sets and sites named on a command line, read together."""

import re
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Literal

import typer

from observatory.cli.elements import load_catalog
from observatory.cli.options import parsed
from skymodel.errors import InputError

if TYPE_CHECKING:
    from skymodel import Catalog, Measurement
    from skymodel.measurements.stations import Stations

SITES = typer.Option("--sites", metavar="FILE", help="A list of stations, for files that name theirs.")


@dataclass(frozen=True)
class Observations:
    """What the files and options of one command hold.

    Attributes:
        points: The measurements, each once.
        catalog: Every element set, including the `histories` and those in the files' headers.
        histories: The element sets that were given in place of measurements.
        stations: The default site, and where named stations are.
    """

    points: list["Measurement"]
    catalog: "Catalog"
    histories: "Catalog"
    stations: "Stations"


def read_observations(
    files: list[Path],
    catalogs: list[Path] | None,
    object_id: str | None,
    site: str | None,
    sites: Path | None,
    needed: Literal["angles", "magnitudes"],
) -> Observations:
    """Read the measurement files of a command, with the options that go with them.

    Args:
        files: The measurement files.
        catalogs: The files of `--catalog`.
        object_id: The text of `--object`. It names points that have no number, and leaves out other objects'.
        site: The text of `--site`. A row that names its own site was taken there, whatever this says.
        sites: The station list of `--sites`.
        needed: The kind of measurement to keep. With `angles`, a file may be an element history instead.
    """
    from skymodel import Catalog, Site
    from skymodel.elements.catalog import holds_only_elements
    from skymodel.elements.norad_id import parse_norad_id
    from skymodel.files.text import read_text
    from skymodel.measurements.files import parse_measurements
    from skymodel.measurements.stations import Stations, read_stations

    wanted = None if object_id is None else parsed("--object", parse_norad_id, object_id)
    stations = Stations(
        None if site is None else parsed("--site", Site.parse, site), read_stations(sites) if sites else {}
    )
    element_sets = load_catalog(catalogs).element_sets if catalogs else []
    if catalogs and wanted is not None and needed == "magnitudes":
        Catalog(element_sets).history(wanted)  # says so if the object is not there
    numbers = {
        _key(name): elements.norad_id
        for elements in element_sets
        for name in (elements.name, elements.international_designator)
        if name
    }
    points = []
    histories = []
    for path in files:
        text = read_text(path)
        if needed == "angles" and holds_only_elements(text):
            histories += [
                elements for elements in load_catalog([path]).element_sets if wanted in (None, elements.norad_id)
            ]
            continue
        table = parse_measurements(text, str(path), stations)
        file_points = [
            replace(point, norad_id=point.norad_id or numbers.get(_key(point.track or "")) or wanted)
            for point in table.measurements
            if (point.ra_deg if needed == "angles" else point.magnitude) is not None
        ]
        if not (file_points := [point for point in file_points if wanted in (None, point.norad_id)]):
            raise InputError(
                f"{path}: holds no {needed}{'' if wanted is None else f' of object {wanted}'}; check the file"
            )
        points += file_points
        element_sets += table.catalog.element_sets
    # Files overlap, and a repeat would count as fresh evidence.
    return Observations(list(dict.fromkeys(points)), Catalog([*element_sets, *histories]), Catalog(histories), stations)


def _key(name: str) -> str:
    """Return a name in the form by which it is matched, so that the designators 03005A and 2003-005A are one."""
    designator = re.fullmatch(r"(?:19|20)?(\d\d)[- ]?(\d{3}[A-Z]{1,3})", name.upper())
    return "".join(designator.groups()) if designator else name.upper()
