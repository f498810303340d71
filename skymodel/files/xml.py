"""XML as a flat run of tags, which is all that CCSDS messages need."""

import re
from dataclasses import dataclass
from xml.parsers import expat

from skymodel.errors import InputError


@dataclass(frozen=True)
class Tag:
    """`text` is None where an element opens, and what it held where it closes."""

    line: int
    name: str
    text: str | None


def xml_tags(text: str, source: str) -> tuple[list[Tag], expat.ExpatError | None]:
    """The tags as far as the XML is whole, and what broke it.

    Expat runs without namespaces here, since published files use `xsi:` without declaring it.
    """
    tags: list[Tag] = []
    characters: list[str] = []
    parser = expat.ParserCreate()

    def start(name: str, _: object) -> None:
        characters.clear()
        tags.append(Tag(parser.CurrentLineNumber, name.rpartition(":")[2], None))

    def end(name: str) -> None:
        tags.append(Tag(parser.CurrentLineNumber, name.rpartition(":")[2], "".join(characters).strip()))

    def refuse_entities(*_: object) -> None:
        raise InputError(f"{source}: line {parser.CurrentLineNumber}: XML entities are refused; remove them")

    parser.StartElementHandler, parser.EndElementHandler = start, end
    parser.CharacterDataHandler, parser.EntityDeclHandler = characters.append, refuse_entities
    try:
        # The text is decoded already, so the declaration goes; the lines it stood on stay.
        parser.Parse(re.sub(r"\A(\s*)<\?xml[^>\n]*\?>", r"\1", text), True)
    except expat.ExpatError as error:
        return tags, error
    return tags, None
