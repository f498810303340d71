"""XML as a flat run of tags, which is all that CCSDS messages need."""

import re
from collections.abc import Iterator
from typing import NamedTuple
from xml.parsers import expat

from skymodel.errors import InputError
from skymodel.files.nesting import MAX_NESTING, TOO_DEEP

_CHUNK_CHARACTERS = 2**20


class Tag(NamedTuple):
    """`name` is in capitals. `text` is None where an element opens, and what it held where it closes."""

    line: int
    name: str
    text: str | None


class BrokenXml(InputError):
    def __init__(self, source: str, fault: expat.ExpatError) -> None:
        self.line = fault.lineno
        self.reason = f"the XML is broken from here on ({fault})"
        super().__init__(f"{source}: line {self.line}: {self.reason}; fetch it again")


def xml_tags(text: str, source: str) -> Iterator[Tag]:
    """The tags as far as the XML is whole, and then `BrokenXml`. A `units` attribute follows the text, as in KVN.

    Expat runs without namespaces here, since published files use `xsi:` without declaring it.
    """
    tags: list[Tag] = []
    characters: list[str] = []
    open_units: list[str | None] = []
    parser = expat.ParserCreate()

    def refusal(reason: str) -> InputError:
        return InputError(f"{source}: line {parser.CurrentLineNumber}: {reason}")

    def add(name: str, content: str | None) -> None:
        tags.append(Tag(parser.CurrentLineNumber, name.rpartition(":")[2].upper(), content))
        characters.clear()

    def start(name: str, attributes: dict[str, str]) -> None:
        if len(open_units) == MAX_NESTING:
            raise refusal(TOO_DEEP)
        open_units.append(attributes.get("units"))
        add(name, None)

    def end(name: str) -> None:
        content = "".join(characters).strip()
        unit = open_units.pop()
        add(name, f"{content} [{unit}]" if content and unit else content)

    def refuse_entities(*_: object) -> None:
        raise refusal("XML entities are refused, as is a DOCTYPE with declarations; remove them")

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
        try:
            parser.Parse(text[first : first + _CHUNK_CHARACTERS], first + _CHUNK_CHARACTERS >= len(text))
        except expat.ExpatError as error:
            yield from tags
            raise BrokenXml(source, error) from None
        yield from tags
        tags.clear()
