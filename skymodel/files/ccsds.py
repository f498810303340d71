"""The two encodings of a CCSDS message's keywords: KVN lines and XML blocks."""

import re
from collections.abc import Iterator
from xml.etree import ElementTree

from skymodel.errors import InputError
from skymodel.files.cells import parse_number
from skymodel.files.headings import column_key
from skymodel.files.text import bare_line
from skymodel.time.utc import format_utc

Pairs = list[tuple[str, str]]
_KVN_KEYWORD = re.compile(r"COMMENT\b|\w+_(?:START|STOP)$|\w++(?=\s*=)", re.IGNORECASE)


def kvn_entries(text: str) -> Iterator[tuple[int, str | None, str]]:
    """Each line's number, its keyword in capitals or None if it has none, and its value."""
    for number, line in enumerate(map(bare_line, text.split("\n")), start=1):
        if keyword := _KVN_KEYWORD.match(line):
            yield number, keyword[0].upper(), line[keyword.end() :].lstrip().removeprefix("=").strip()
        elif line and not line.startswith("#"):
            yield number, None, line


def parse_quantity(text: str, keyword: str, unit: str | None = None) -> float:
    """A number, perhaps with a unit in brackets, which must then be `unit` if that is given."""
    number, _, given = text.partition("[")
    if unit and given and not column_key(given).startswith(column_key(unit)):
        raise InputError(f"{keyword} is in {given.rstrip('] '):.20}; give it in {unit}")
    return parse_number(number.strip(), keyword)


def ccsds_epoch(tai_s: float) -> str:
    return format_utc(tai_s, 6).removesuffix("Z")


def header(created_tai_s: float) -> Pairs:
    return [("CREATION_DATE", ccsds_epoch(created_tai_s)), ("ORIGINATOR", "RAVENWATCH")]


def kvn_lines(pairs: Pairs) -> Iterator[str]:
    for keyword, value in pairs:
        one_line = " ".join(value.split())
        yield f"COMMENT {one_line}" if keyword == "COMMENT" else f"{keyword} = {one_line}"


def add_block(parent: ElementTree.Element, tag: str, pairs: Pairs) -> ElementTree.Element:
    block = ElementTree.SubElement(parent, tag)
    for keyword, value in pairs:
        ElementTree.SubElement(block, keyword).text = value
    return block


def xml_message(
    kind: str, created_tai_s: float, version: str = "2.0"
) -> tuple[ElementTree.Element, ElementTree.Element]:
    """The root of a message with its header, and its empty body."""
    root = ElementTree.Element(kind, id=f"CCSDS_{kind.upper()}_VERS", version=version)
    add_block(root, "header", header(created_tai_s))
    return root, ElementTree.SubElement(root, "body")


def xml_text(root: ElementTree.Element) -> str:
    ElementTree.indent(root)
    return f'<?xml version="1.0" encoding="UTF-8"?>\n{ElementTree.tostring(root, "unicode")}\n'
