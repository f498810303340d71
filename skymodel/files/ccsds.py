"""What all CCSDS messages share: keywords and values, encoded as KVN (`KEYWORD = value` lines) or as XML.

A writer lists a message's content as `Pairs`, and encodes it with `kvn_lines` or with `add_block`.
"""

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
    """Yield the lines of a KVN `text` that are neither blank nor `#` comments.

    Yields:
        The line's number from 1, its keyword in capitals, and its value. A line with no keyword gives None and itself.
    """
    for number, line in enumerate(map(bare_line, text.split("\n")), start=1):
        if keyword := _KVN_KEYWORD.match(line):
            value = line[keyword.end() :].lstrip().removeprefix("=").strip()
            yield number, keyword[0].upper(), value
        elif line and not line.startswith("#"):
            yield number, None, line


def parse_quantity(text: str, keyword: str, unit: str | None = None) -> float:
    """Read a number that may be followed by a unit in square brackets.

    Args:
        text: The value, such as `51.6 [deg]`.
        keyword: What to call it in errors.
        unit: How any unit in the text must begin. If None, the unit is not checked. Nothing is ever converted.
    """
    number, _, given = text.partition("[")
    if unit and given and not column_key(given).startswith(column_key(unit)):
        raise InputError(f"{keyword} is in {given.rstrip('] '):.20}; give it in {unit}")
    return parse_number(number.strip(), keyword)


def ccsds_epoch(tai_s: float) -> str:
    """Write `tai_s` as a CCSDS epoch: UTC to the microsecond, with no zone letter."""
    return format_utc(tai_s, 6).removesuffix("Z")


def header(created_tai_s: float) -> Pairs:
    """Return the header keywords of a message that was created at `created_tai_s`."""
    return [("CREATION_DATE", ccsds_epoch(created_tai_s)), ("ORIGINATOR", "RAVENWATCH")]


def kvn_lines(pairs: Pairs) -> Iterator[str]:
    """Yield one KVN line for each of the `pairs` of a keyword and its value."""
    for keyword, value in pairs:
        one_line = " ".join(value.split())
        yield f"COMMENT {one_line}" if keyword == "COMMENT" else f"{keyword} = {one_line}"


def add_block(parent: ElementTree.Element, tag: str, pairs: Pairs) -> ElementTree.Element:
    """Add to `parent` an element named `tag`, with a child for each of the `pairs`, and return it."""
    block = ElementTree.SubElement(parent, tag)
    for keyword, value in pairs:
        ElementTree.SubElement(block, keyword).text = value
    return block


def xml_message(
    kind: str, created_tai_s: float, version: str = "2.0"
) -> tuple[ElementTree.Element, ElementTree.Element]:
    """Start a message in XML.

    Args:
        kind: The type of message in lower case, such as "omm" or "tdm".
        created_tai_s: Its creation date.
        version: The version of its standard.

    Returns:
        The root, which already has its header, and the empty body.
    """
    root = ElementTree.Element(kind, id=f"CCSDS_{kind.upper()}_VERS", version=version)
    add_block(root, "header", header(created_tai_s))
    return root, ElementTree.SubElement(root, "body")


def xml_text(root: ElementTree.Element) -> str:
    """Indent the tree under `root` in place, and return it as a document."""
    ElementTree.indent(root)
    return f'<?xml version="1.0" encoding="UTF-8"?>\n{ElementTree.tostring(root, "unicode")}\n'
