"""XML as a flat run of tags, which is all that CCSDS messages need.

Expat is driven directly, because ElementTree gives no line numbers and expands entities.
"""

import re
from collections.abc import Iterator
from typing import NamedTuple
from xml.parsers import expat

from skymodel.errors import InputError
from skymodel.files.nesting import MAX_NESTING, TOO_DEEP

_CHUNK_CHARACTERS = 2**20  # parsed at a time, so that the tags of a large file are never all in memory


class Tag(NamedTuple):
    """The opening or the closing of an element.

    Attributes:
        line: Where it stands, counted from 1.
        name: The element's name in capitals, without any namespace prefix.
        text: None where the element opens, and the text that it held where it closes.
    """

    line: int
    name: str
    text: str | None


class BrokenXml(InputError):
    """XML that is not well formed from some line on, as when a download is cut short.

    Args:
        source: The name of the file.
        fault: The parser's error.

    Attributes:
        line: Where the fault is.
        reason: What is wrong, without the file and the line.
    """

    def __init__(self, source: str, fault: expat.ExpatError) -> None:
        self.line = fault.lineno
        self.reason = f"the XML is broken from here on ({fault})"
        super().__init__(f"{source}: line {self.line}: {self.reason}; fetch it again")


def xml_tags(text: str, source: str) -> Iterator[Tag]:
    """Yield the tags of a document in order. A `units` attribute is put in brackets after the text, as in KVN.

    Expat runs without namespaces here, since published files use `xsi:` without declaring it.

    Args:
        text: The document.
        source: The name of its file, for errors.

    Raises:
        BrokenXml: After the tags that come before the fault have been yielded.
        InputError: If it declares or uses entities, or is nested too deeply.
    """
    tags: list[Tag] = []
    characters: list[str] = []
    open_units: list[str | None] = []  # one entry for each element that is open
    parser = expat.ParserCreate()

    def error_here(reason: str) -> InputError:
        return InputError(f"{source}: line {parser.CurrentLineNumber}: {reason}")

    def add(name: str, content: str | None) -> None:
        tags.append(Tag(parser.CurrentLineNumber, name.rpartition(":")[2].upper(), content))
        characters.clear()

    def start(name: str, attributes: dict[str, str]) -> None:
        if len(open_units) == MAX_NESTING:
            raise error_here(TOO_DEEP)
        open_units.append(attributes.get("units"))
        add(name, None)

    def end(name: str) -> None:
        content = "".join(characters).strip()
        unit = open_units.pop()
        add(name, f"{content} [{unit}]" if content and unit else content)

    def refuse_entities(*_: object) -> None:
        raise error_here("XML entities are refused, as is a DOCTYPE with declarations; remove them")

    def doctype(_name: str, _system: str | None, _public: str | None, has_declarations: int) -> None:
        if has_declarations:
            refuse_entities()

    parser.StartElementHandler = start
    parser.EndElementHandler = end
    parser.CharacterDataHandler = characters.append
    parser.StartDoctypeDeclHandler = doctype
    parser.SkippedEntityHandler = refuse_entities
    parser.buffer_text = True

    # The text is decoded already, so the declaration goes; the lines it stood on stay.
    text = re.sub(r"\A(\s*)<\?xml[^>\n]*\?>", r"\1", text)
    for first in range(0, len(text), _CHUNK_CHARACTERS):
        last = first + _CHUNK_CHARACTERS
        is_final = last >= len(text)
        try:
            parser.Parse(text[first:last], is_final)
        except expat.ExpatError as error:
            yield from tags
            raise BrokenXml(source, error) from None
        yield from tags
        tags.clear()
