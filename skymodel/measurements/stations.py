"""Observers' site lists, which say where the stations named in IOD lines and TDMs are."""

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from functools import partial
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
_EXAMPLE = "as in `4171 XX 52.8344 6.3785 10`"


@dataclass
class Stations:
    """`unlisted` gathers the names that were given the `default` site for want of their own."""

    default: Site | None = None
    listed: Mapping[str, Site] = field(default_factory=dict)
    unlisted: set[str] = field(default_factory=set)

    def site_of(self, name: str) -> Site | None:
        # A spreadsheet drops a number's leading zeros.
        if (key := first_of(self.listed, (name, name.lstrip("0"), name.zfill(4)))) is None:
            self.unlisted.add(name)
            return self.default
        return self.listed[key]


def read_stations(path: Path | str) -> dict[str, Site]:
    """A table, or lines of a name, perhaps a short code of letters, latitude, east longitude and height in metres."""
    text = read_text(path)
    source = str(path)
    tables = partial(find_tables, text, source, lambda keys: len(_columns(keys)) == len(_HEADINGS))
    first = next(tables(), None)
    sites = dict[str, Site]()
    # In a list the name comes first, whatever it is headed.
    if first and not (first.delimiter == " " and _may_be_a_list(first) and first.columns[0] not in _HEADINGS["name"]):
        try:
            sites = _sites((row for own in tables() for row in own.rows(_columns(own.columns), ["height"])), source)
        except InputError:
            if not _may_be_a_list(first):
                raise
    if not (sites := sites or _sites(_listed_rows(text), source)):
        raise InputError(f"{path}: lists no sites; write one on each line, {_EXAMPLE}")
    return sites


def _may_be_a_list(table: Table) -> bool:
    """The usual list has a header too, but its code may be left out, and its observer's name has spaces."""
    places = {field: table.columns.index(key) for field, key in _columns(table.columns).items()}
    is_in_order = places["name"] == min(places.values()) < 2 and places["height"] == max(places.values())
    return table.delimiter in " \t" and is_in_order


def _sites(rows: Iterator[Row], source: str) -> dict[str, Site]:
    sites: dict[str, Site] = {}

    def station(cells: Mapping[str, str]) -> tuple[str, Site]:
        if missing := [field for field in _HEADINGS if field not in cells]:
            raise InputError(f"the {missing[-1]} is missing; write it {_EXAMPLE}")
        latitude_deg, longitude_deg = (_degrees(cells[field], field) for field in ("latitude", "longitude"))
        site = Site(latitude_deg, longitude_deg, parse_number(cells["height"], "the height"))
        if sites.get(cells["name"], site) != site:
            raise InputError(f"station {cells['name']} is listed earlier at another place")
        return cells["name"], site

    for name, site in converted(rows, source, station):
        sites[name] = site
    return sites


def _degrees(text: str, field: str) -> float:
    side = text[-1].upper()
    if side in ("NS" if field == "latitude" else "EW") and text[0] != "-":
        return parse_angle_deg(text[:-1].strip(), f"the {field}") * (-1 if side in "SW" else 1)
    return parse_angle_deg(text, f"the {field}")


def _columns(keys: list[str]) -> dict[str, str]:
    return {field: key for field, known in _HEADINGS.items() if (key := first_of(known, keys))}


def _listed_rows(text: str) -> Iterator[Row]:
    order = ["latitude", "longitude", "height"]
    is_title = True
    for number, line in enumerate(map(bare_line, text.split("\n")), start=1):
        content = line.partition("#")[0].replace('"', " ")
        after_name = re.match(r"\s*+[^\s,;]++\s*+([,;])", content)
        words = list(filter(None, split_cells(content[:1000], after_name[1] if after_name else " ")))
        is_title = is_title and sum(bool(_NUMBER.fullmatch(word)) for word in words[:5]) < 2
        if is_title:
            keys = list(map(column_key, re.split(r"[\s,;]+", line[:1000])))
            if (found := _columns(keys)).keys() >= {"latitude", "longitude"}:
                order[:2] = sorted(order[:2], key=lambda field: keys.index(found[field]))
        elif words:
            numbers = words[2:5] if len(words) > 1 and words[1][0].isalpha() else words[1:4]
            yield Row(number, {"name": words[0], **dict(zip(order, numbers, strict=False))})
