"""JSON, with the comments and trailing commas that people leave in it.

Those are blanked out, and the standard library parses the rest.
"""

import json
import re
from collections.abc import Iterator
from typing import Any

from skymodel.errors import InputError
from skymodel.files.naming import naming
from skymodel.files.nesting import TOO_DEEP, load_bounded

MAX_JSON_CHARACTERS = 64 * 2**20  # a parsed document takes many times the memory of its text
_COMMENT = r"//[^\n]*+|/\*(?:.*?\*/|.*)"
_OPENING = re.compile(rf"(?:\s|{_COMMENT})*+(?:\{{|\[(?:\s|{_COMMENT})*+[{{\]])", re.DOTALL)
# A string, which is captured so that it can be kept; or a comment or a trailing comma.
_STRING_OR_EXTRA = re.compile(rf'("(?:[^"\\\n]|\\.)*+"?)|{_COMMENT}|,(?=(?:\s|{_COMMENT})*+[}}\]])', re.DOTALL)
_BETWEEN_OBJECTS = re.compile(r"[\s,\[\]]*")


def is_json(text: str) -> bool:
    """Return whether `text` starts as an object, or a list of them. A TOML table's `[name]` is neither."""
    return bool(_OPENING.match(text))


def parse_json(text: str, source: str) -> Any:
    """Parse a whole `text`, within the limits on size and nesting. `source` names it in any `InputError`."""
    with naming(source):
        return load_bounded(_load, text, MAX_JSON_CHARACTERS)


def _load(text: str) -> Any:
    try:
        return json.loads(_to_strict_json(text), object_pairs_hook=_checked_object)
    except ValueError as error:
        raise InputError(f"not valid JSON: {error}") from None


def json_objects(text: str) -> Iterator[tuple[int, dict[str, Any] | str]]:
    """Parse the objects of a list, or of JSON Lines, one at a time, so that a `text` that is cut short is still of use.

    Yields:
        The line on which an object starts, and the object, whose numbers stay text. Where the JSON is broken, the
        last item has the reason in place of an object.
    """
    decoder = json.JSONDecoder(parse_float=str, parse_int=str, object_pairs_hook=_checked_object)
    text = _to_strict_json(text)
    position = 0
    line = 1
    counted_to = 0
    while gap := _BETWEEN_OBJECTS.match(text, position):
        start = gap.end()
        if start >= len(text):
            return
        line += text.count("\n", counted_to, start)
        counted_to = start
        try:
            if text[start] != "{":
                raise ValueError("expected an object")
            entry, position = decoder.raw_decode(text, start)
        except (ValueError, RecursionError) as error:
            cause = TOO_DEEP if isinstance(error, RecursionError) else error
            yield line, f"the JSON is broken from here on ({cause})"
            return
        yield line, entry


def _to_strict_json(text: str) -> str:
    """Replace comments and trailing commas with spaces, so that every line and column stays where it was."""
    if not re.search(r"(?<!:)//|/\*|,\s*+[}\]]", text):  # a quick test that spares most files the full scan
        return text
    return _STRING_OR_EXTRA.sub(lambda match: match[1] or re.sub(r"[^\n]", " ", match[0]), text)


def _checked_object(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    """Make an object from its pairs, and reject a key that is repeated with another value."""
    entries: dict[str, Any] = {}
    for key, value in pairs:
        # JSON can spell half a surrogate pair, which no database or terminal takes.
        if isinstance(value, str) and not value.isascii():
            value = value.encode(errors="replace").decode()
        first_value = entries.setdefault(key, value)
        if first_value is not value and first_value != value:
            raise ValueError(f"the key {key!r:.60} is given twice, with different values; remove one")
    return entries
