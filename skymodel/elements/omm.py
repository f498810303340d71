"""Reads CCSDS Orbit Mean-Elements Messages, in XML, KVN, JSON and CSV.

Each encoding is first reduced to rows that map a keyword, as `column_key` normalises it, to its text. One function
then checks a row and makes the element set.
"""

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from itertools import chain

from skymodel.elements.element_set import ElementSet, Rejection
from skymodel.elements.norad_id import parse_norad_id
from skymodel.errors import InputError
from skymodel.files.ccsds import kvn_entries, parse_quantity
from skymodel.files.headings import NORAD_HEADINGS, column_key, first_of, spellings
from skymodel.files.json import is_json, json_objects
from skymodel.files.table import Row, find_tables
from skymodel.files.times import time_tai_s
from skymodel.files.xml import BrokenXml, xml_tags

MAX_REJECTIONS = 100_000  # keeps a large file of rubbish from filling the memory with reasons
# An extra cell that tells how a table's epoch column was headed, such as `epochmjd`. No keyword has spaces.
_EPOCH_HEADING = "heading of epoch"
_SGP4_XP_EPHEMERIS_TYPES = ("4", "4.0", "4,0")  # as it is written, and as spreadsheets save it
# The values that SGP4 can propagate, with the usual one first. A message may leave these keywords out.
_REQUIRED_METADATA = {
    "CENTER_NAME": ("EARTH",),
    "REF_FRAME": ("TEME",),
    "TIME_SYSTEM": ("UTC",),
    "MEAN_ELEMENT_THEORY": ("SGP4", "SGP/SGP4", "SGP", "SDP4", "TLE"),
}
_ANGLES = {
    "inclination": "inclination incl",
    "raofascnode": "raofascnode raan",
    "argofpericenter": "argofpericenter argofperigee argumentofperigee",
    "meananomaly": "meananomaly",
}
# By keyword, the headings that it may have in a table.
_HEADINGS = {
    **{key: spellings(names, ("", "deg", "degrees")) for key, names in _ANGLES.items()},
    "noradcatid": NORAD_HEADINGS,
    "epoch": spellings("epoch", ("", "utc", "jd", "mjd")),
    "objectname": spellings("objectname name"),
}
# These go only by their CCSDS keywords.
_KEYWORDS = ("MEAN_MOTION", "ECCENTRICITY", "BSTAR", "MEAN_MOTION_DOT", "MEAN_MOTION_DDOT", "OBJECT_ID")
_HEADINGS |= {key: spellings(key) for key in map(column_key, (*_KEYWORDS, "EPHEMERIS_TYPE", *_REQUIRED_METADATA))}


def parse_omm(text: str, source: str) -> list[ElementSet | Rejection] | None:
    """Read every message in a text.

    Args:
        text: OMMs in any of the four encodings, which is recognised by the content.
        source: The name of the file, for errors and rejections.

    Returns:
        Each element set, or the reason why it was rejected. None if the text holds no message in any encoding.
    """
    if re.match(r"\s*<", text):
        rows = _xml_rows(text, source)
    elif is_json(text):
        rows = _json_rows(text, source)
    elif re.search(r'^[ \t"]*(CCSDS_OMM_VERS|MEAN_MOTION)[ \t]*=', text, re.MULTILINE | re.IGNORECASE):
        rows = _kvn_rows(text)
    else:
        rows = _csv_rows(text, source)

    entries: list[ElementSet | Rejection] = []
    rejected = 0
    for row in rows:
        entry = _element_set(row, source)
        entries.append(entry)
        if isinstance(entry, Rejection):
            rejected += 1
        if rejected > MAX_REJECTIONS:
            raise InputError(f"{source}: has more than the limit of {MAX_REJECTIONS:,} unusable sets; check the file")
    return entries or None


@dataclass
class _Fields:
    """A message's values by their CCSDS keywords."""

    cells: Mapping[str, str]

    def optional(self, keyword: str) -> str | None:
        return self.cells.get(column_key(keyword)) or None

    def text(self, keyword: str) -> str:
        value = self.optional(keyword)
        if value is None:
            raise InputError(f"{keyword} is missing")
        return value

    def number(self, keyword: str, default: float | None = None, unit: str | None = None) -> float:
        if default is not None and self.optional(keyword) is None:
            return default
        return parse_quantity(self.text(keyword), keyword, unit)


def _element_set(row: Row, source: str) -> ElementSet | Rejection:
    if row.fault:
        return Rejection(source, row.line, row.fault)
    fields = _Fields(row.cells)
    try:
        for keyword, allowed in _REQUIRED_METADATA.items():
            value = fields.optional(keyword)
            if value and value.upper() not in allowed:
                raise InputError(f"{keyword} is {value}; only {allowed[0]} can be propagated")
        if fields.optional("EPHEMERIS_TYPE") in _SGP4_XP_EPHEMERIS_TYPES:
            raise InputError("these are SGP4-XP elements, which SGP4 cannot propagate; fetch ordinary ones")
        return ElementSet(
            norad_id=parse_norad_id(fields.text("NORAD_CAT_ID")),
            epoch_tai_s=time_tai_s({"time": fields.text("EPOCH")}, row.cells.get(_EPOCH_HEADING, "epoch")),
            mean_motion_rev_day=fields.number("MEAN_MOTION", unit="rev/d"),
            eccentricity=fields.number("ECCENTRICITY"),
            inclination_deg=fields.number("INCLINATION", unit="deg"),
            ascending_node_deg=fields.number("RA_OF_ASC_NODE", unit="deg"),
            argument_of_perigee_deg=fields.number("ARG_OF_PERICENTER", unit="deg"),
            mean_anomaly_deg=fields.number("MEAN_ANOMALY", unit="deg"),
            bstar_per_earth_radius=fields.number("BSTAR"),
            mean_motion_dot_rev_day2=fields.number("MEAN_MOTION_DOT", 0.0),
            mean_motion_ddot_rev_day3=fields.number("MEAN_MOTION_DDOT", 0.0),
            name=fields.optional("OBJECT_NAME"),
            international_designator=_designator(fields.optional("OBJECT_ID")),
        )
    except InputError as error:
        return Rejection(source, row.line, str(error))


def _csv_rows(text: str, source: str) -> Iterator[Row]:
    for table in find_tables(text, source, _is_header):
        columns = _columns(table.columns)
        for row in table.rows(columns, large=("noradcatid",)):
            yield row._replace(cells={**row.cells, _EPOCH_HEADING: columns.get("epoch", "")})


def _is_header(keys: list[str]) -> bool:
    return {"epoch", "meanmotion"} <= _columns(keys).keys()


def _columns(keys: list[str]) -> dict[str, str]:
    """Map each keyword that a table has to the key of its column."""
    found = {keyword: first_of(keys, known) for keyword, known in _HEADINGS.items()}
    return {keyword: key for keyword, key in found.items() if key}


def _kvn_rows(text: str) -> Iterator[Row]:
    """Split KVN into messages. A new one starts at a version line, or where a keyword comes a second time."""
    cells: dict[str, str] = {}
    first_line = 0
    sentinel = (0, "CCSDS_OMM_VERS", "")  # ends the last message
    for number, keyword, value in chain(kvn_entries(text), [sentinel]):
        if keyword is None:
            continue
        key = column_key(keyword)
        if key == "comment":
            continue
        if not cells or key == "ccsdsommvers" or key in cells:
            # A title may have an equals sign too.
            if "ccsdsommvers" in cells or cells.keys() & _HEADINGS:
                yield Row(first_line, cells)
            cells = {}
            first_line = number
        cells[key] = value


def _json_rows(text: str, source: str) -> Iterator[Row]:
    for line, message in json_objects(text):
        if isinstance(message, str):
            yield Row(line, {}, f"{message}; fetch {source} again")
        else:
            # Numbers arrive as text too, so this leaves out only nulls, booleans and nested values.
            texts = ((key, value) for key, value in message.items() if isinstance(value, str))
            yield Row(line, {column_key(key): value.replace("\0", "").strip() for key, value in texts})


def _xml_rows(text: str, source: str) -> Iterator[Row]:
    """Gather the tags of each `segment` into a row, however they are nested."""
    cells: dict[str, str] = {}
    segment_line = 0
    try:
        for tag in xml_tags(text, source):
            if tag.name != "SEGMENT":
                cells[column_key(tag.name)] = tag.text or ""
            elif tag.text is None:  # the segment opens
                cells = {}
                segment_line = tag.line
            else:
                yield Row(segment_line, dict(cells))
    except BrokenXml as fault:
        yield Row(fault.line, {}, f"{fault.reason}; fetch {source} again")


def _designator(object_id: str | None) -> str | None:
    """The field is obligatory, so the standard has `UNKNOWN` written where there is no designator."""
    return None if object_id == "UNKNOWN" else object_id
