"""CCSDS Orbit Mean-Elements Messages, in XML, KVN, JSON and CSV."""

import json
import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

from skymodel.elements.element_set import ElementSet, Rejection
from skymodel.elements.norad_id import parse_norad_id
from skymodel.errors import InputError
from skymodel.files.table import Row, column_key, find_table, parse_number
from skymodel.files.xml import xml_tags
from skymodel.time.utc import parse_utc

_KVN_LINE = re.compile(r"\s*(\w+)\s*=\s*(.*?)\s*")
_REQUIRED_METADATA = {
    "CENTER_NAME": "EARTH",
    "REF_FRAME": "TEME",
    "TIME_SYSTEM": "UTC",
    "MEAN_ELEMENT_THEORY": "SGP4|SGP/SGP4|SGP|SDP4|TLE",
}


def parse_omm(text: str, source: str) -> list[ElementSet | Rejection] | None:
    """Each message in the text, or why it was rejected; None if the text is in no OMM encoding."""
    if re.match(r"\s*<", text):
        rows = _xml_rows(text, source)
    elif re.match(r"\s*(\{|\[\s*[{\]])", text):
        rows = list(_json_rows(text, source))
    elif re.search(r"^[ \t]*(CCSDS_OMM_VERS|MEAN_MOTION)[ \t]*=", text, re.MULTILINE | re.IGNORECASE):
        rows = _kvn_rows(text)
    elif table := find_table(text, lambda keys: {"epoch", "meanmotion"} <= set(keys)):
        rows = table.rows
    else:
        return None
    return [_convert(row, source) for row in rows]


@dataclass
class _Fields:
    """A message's values by their CCSDS keywords."""

    cells: Mapping[str, str]

    def optional(self, keyword: str) -> str | None:
        return self.cells.get(column_key(keyword)) or None

    def text(self, keyword: str) -> str:
        if (value := self.optional(keyword)) is None:
            raise InputError(f"{keyword} is missing")
        return value

    def number(self, keyword: str, default: float | None = None) -> float:
        if default is not None and self.optional(keyword) is None:
            return default
        without_unit = self.text(keyword).partition("[")[0].strip()
        return parse_number(without_unit, keyword)


def _convert(row: Row, source: str) -> ElementSet | Rejection:
    if row.fault:
        return Rejection(source, row.line, row.fault)
    fields = _Fields(row.cells)
    try:
        for keyword, allowed in _REQUIRED_METADATA.items():
            value = fields.optional(keyword)
            if value and value.upper() not in allowed.split("|"):
                raise InputError(f"{keyword} is {value}; only {allowed.split('|')[0]} can be propagated")
        if fields.optional("EPHEMERIS_TYPE") == "4":
            raise InputError("these are SGP4-XP elements, which SGP4 cannot propagate; fetch ordinary ones")
        return ElementSet(
            norad_id=parse_norad_id(fields.text("NORAD_CAT_ID")),
            epoch_tai_s=parse_utc(fields.text("EPOCH")),
            mean_motion_rev_day=fields.number("MEAN_MOTION"),
            eccentricity=fields.number("ECCENTRICITY"),
            inclination_deg=fields.number("INCLINATION"),
            ascending_node_deg=fields.number("RA_OF_ASC_NODE"),
            argument_of_perigee_deg=fields.number("ARG_OF_PERICENTER"),
            mean_anomaly_deg=fields.number("MEAN_ANOMALY"),
            bstar_per_earth_radius=fields.number("BSTAR"),
            mean_motion_dot_rev_day2=fields.number("MEAN_MOTION_DOT", 0.0),
            mean_motion_ddot_rev_day3=fields.number("MEAN_MOTION_DDOT", 0.0),
            name=fields.optional("OBJECT_NAME"),
            international_designator=fields.optional("OBJECT_ID"),
        )
    except InputError as error:
        return Rejection(source, row.line, str(error))


def _kvn_rows(text: str) -> list[Row]:
    messages: list[tuple[int, dict[str, str]]] = []
    for number, line in enumerate(text.split("\n"), start=1):
        match = _KVN_LINE.fullmatch(line)
        if match is None or (key := column_key(match[1])) == "comment":
            continue
        if not messages or key == "ccsdsommvers" or key in messages[-1][1]:
            messages.append((number, {}))
        messages[-1][1][key] = match[2]
    return [Row(number, cells) for number, cells in messages]


def _json_rows(text: str, source: str) -> Iterator[Row]:
    """Decodes one object at a time, which gives line numbers and also reads JSON Lines."""
    decoder = json.JSONDecoder(parse_float=str, parse_int=str)
    between_objects = re.compile(r"[\s,\[\]]*")
    position, line, counted_to = 0, 1, 0
    while (gap := between_objects.match(text, position)) and (start := gap.end()) < len(text):
        line, counted_to = line + text.count("\n", counted_to, start), start
        try:
            message, position = decoder.raw_decode(text, start)
        except (json.JSONDecodeError, RecursionError) as error:
            yield Row(line, {}, f"the JSON is broken from here on ({error}); fetch {source} again")
            return
        if isinstance(message, dict):
            # JSON can spell half a surrogate pair, which no database or terminal takes.
            texts = {key: value.encode(errors="replace") for key, value in message.items() if isinstance(value, str)}
            yield Row(line, {column_key(key): value.decode().strip("\0 \t\n") for key, value in texts.items()})
        else:
            yield Row(line, {}, "expected a JSON object with OMM keywords")


def _xml_rows(text: str, source: str) -> list[Row]:
    rows: list[Row] = []
    cells: dict[str, str] = {}
    segment_line = 0
    tags, fault = xml_tags(text, source)
    for tag in tags:
        if tag.name != "segment":
            cells[column_key(tag.name)] = tag.text or ""
        elif tag.text is None:
            cells, segment_line = {}, tag.line
        else:
            rows.append(Row(segment_line, dict(cells)))
    if fault:
        rows.append(Row(fault.lineno, {}, f"the XML is broken from here on ({fault}); fetch {source} again"))
    return rows
