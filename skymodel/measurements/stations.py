"""Observers' site lists, which say where the stations named in IOD lines and TDMs are.

A file is read as a table if it has a header that its rows follow, and otherwise as a free-form list.
"""

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from pathlib import Path

from skymodel.earth.site import Site
from skymodel.errors import InputError
from skymodel.files.cells import parse_angle_deg, parse_number
from skymodel.files.headings import column_key, first_of, spellings
from skymodel.files.table import Row, Table, converted, find_tables, split_cells
from skymodel.files.text import bare_line, read_text

_HEADINGS = {
    "name": spellings("no number station stationid cospar site name id code"),
    "latitude": spellings("latitude lat", ("", "deg", "n")),
    "longitude": spellings("longitude lon long lng", ("", "deg", "e")),
    "height": spellings("height elev elevation altitude alt h", ("", "m")),
}
_NUMBER = re.compile(r"[-+.]?\d[\d.,:°]*[NSEW]?")
_DELIMITER_AFTER_NAME = re.compile(r"\s*+[^\s,;]++\s*+([,;])")
_MAX_LINE_CHARACTERS = 1000  # only a line's first words matter, so this bounds the work on a wrong file
_EXAMPLE = "as in `4171 XX 52.8344 6.3785 10`"


@dataclass
class Stations:
    """The sites of the stations that measurement files name.

    Attributes:
        default: The site of any station that is not listed, and of any measurement that names none.
        listed: The sites by station name, as `read_stations` returns them.
        unlisted: Gathers the names that were looked up and not found, so that the caller can warn of them.
    """

    default: Site | None = None
    listed: Mapping[str, Site] = field(default_factory=dict)
    unlisted: set[str] = field(default_factory=set)

    def site_of(self, name: str) -> Site | None:
        """Return the site of the station with this `name`, or else the default."""
        # A spreadsheet drops a number's leading zeros.
        key = first_of(self.listed, (name, name.lstrip("0"), name.zfill(4)))
        if key is None:
            self.unlisted.add(name)
            return self.default
        return self.listed[key]


def read_stations(path: Path | str) -> dict[str, Site]:
    """Read a list of stations, and return their sites by name.

    Args:
        path: A table; or lines that each hold a name, perhaps a short code of letters, the latitude, the east
            longitude, and the height in metres.

    Raises:
        InputError: If it lists no station, a line cannot be read, or a station is at two places.
    """
    text = read_text(path)
    source = str(path)
    sites = _sites_from_tables(text, source) or _sites(_list_rows(text), source)
    if not sites:
        raise InputError(f"{path}: lists no sites; write one on each line, {_EXAMPLE}")
    return sites


def _sites_from_tables(text: str, source: str) -> dict[str, Site]:
    """Read the text as tables, or return nothing if it should be read as a list instead."""
    first = next(find_tables(text, source, _is_header), None)
    if first is None:
        return {}
    # In a list the name comes first, whatever it is headed.
    if first.delimiter == " " and _may_be_a_list(first) and first.columns[0] not in _HEADINGS["name"]:
        return {}
    try:
        return _sites(_table_rows(text, source), source)
    except InputError:
        if not _may_be_a_list(first):
            raise
        return {}


def _table_rows(text: str, source: str) -> Iterator[Row]:
    for table in find_tables(text, source, _is_header):
        yield from table.rows(_columns(table.columns), large=["height"])


def _may_be_a_list(table: Table) -> bool:
    """Return whether a header could be that of a list, whose rows need not follow it.

    The usual list has a header too, but its code may be left out, and its observer's name has spaces.
    """
    indices = {field: table.columns.index(key) for field, key in _columns(table.columns).items()}
    name_leads = indices["name"] == min(indices.values()) and indices["name"] < 2
    height_ends = indices["height"] == max(indices.values())
    return table.delimiter in " \t" and name_leads and height_ends


def _sites(rows: Iterator[Row], source: str) -> dict[str, Site]:
    sites: dict[str, Site] = {}

    def station(cells: Mapping[str, str]) -> tuple[str, Site]:
        missing = [field for field in _HEADINGS if field not in cells]
        if missing:
            raise InputError(f"the {missing[-1]} is missing; write it {_EXAMPLE}")
        latitude_deg = _degrees(cells["latitude"], "latitude")
        longitude_deg = _degrees(cells["longitude"], "longitude")
        site = Site(latitude_deg, longitude_deg, parse_number(cells["height"], "the height"))
        if sites.get(cells["name"], site) != site:
            raise InputError(f"station {cells['name']} is listed earlier at another place")
        return cells["name"], site

    for name, site in converted(rows, source, station):
        sites[name] = site
    return sites


def _degrees(text: str, field: str) -> float:
    """Read a "latitude" or a "longitude", which may end in the letter of its hemisphere."""
    hemisphere = text[-1].upper()
    if hemisphere in ("NS" if field == "latitude" else "EW") and text[0] != "-":
        sign = -1 if hemisphere in "SW" else 1
        return parse_angle_deg(text[:-1].strip(), f"the {field}") * sign
    return parse_angle_deg(text, f"the {field}")


def _is_header(keys: list[str]) -> bool:
    return len(_columns(keys)) == len(_HEADINGS)


def _columns(keys: list[str]) -> dict[str, str]:
    """Map each field to the leftmost column that could hold it."""
    found = {field: first_of(known, keys) for field, known in _HEADINGS.items()}
    return {field: key for field, key in found.items() if key}


def _list_rows(text: str) -> Iterator[Row]:
    """Read a free-form list. Its title lasts until the first line with two numbers among its first five words."""
    coordinate_order = ["latitude", "longitude"]
    is_title = True
    for number, line in enumerate(map(bare_line, text.split("\n")), start=1):
        words = _words(line)
        is_title = is_title and sum(bool(_NUMBER.fullmatch(word)) for word in words[:5]) < 2
        if is_title:
            # A header in the title may put the longitude first.
            keys = list(map(column_key, re.split(r"[\s,;]+", line[:_MAX_LINE_CHARACTERS])))
            found = _columns(keys)
            if found.keys() >= {"latitude", "longitude"}:
                coordinate_order.sort(key=lambda field: keys.index(found[field]))
        elif words:
            name, *values = words
            has_code = bool(values) and values[0][0].isalpha()
            if has_code:
                values = values[1:]
            yield Row(number, {"name": name, **dict(zip([*coordinate_order, "height"], values, strict=False))})


def _words(line: str) -> list[str]:
    """Split a line of a list, without its comment, at whichever delimiter follows its first word."""
    content = line.partition("#")[0].replace('"', " ")
    after_name = _DELIMITER_AFTER_NAME.match(content)
    delimiter = after_name[1] if after_name else " "
    return [word for word in split_cells(content[:_MAX_LINE_CHARACTERS], delimiter) if word]
