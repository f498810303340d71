"""JSON, with the comments and last commas that people leave in it."""

import json
import re
from collections.abc import Iterator
from typing import Any

from skymodel.errors import InputError
from skymodel.files.naming import naming
from skymodel.files.nesting import TOO_DEEP, load_bounded

MAX_JSON_CHARACTERS = 64 * 2**20
_COMMENT = r"//[^\n]*+|/\*(?:.*?\*/|.*)"
_OPENING = re.compile(rf"(?:\s|{_COMMENT})*+(?:\{{|\[(?:\s|{_COMMENT})*+[{{\]])", re.DOTALL)
_LOOSE = re.compile(rf'("(?:[^"\\\n]|\\.)*+"?)|{_COMMENT}|,(?=(?:\s|{_COMMENT})*+[}}\]])', re.DOTALL)
_BETWEEN_OBJECTS = re.compile(r"[\s,\[\]]*")


def is_json(text: str) -> bool:
    """An object, or a list of them; a TOML table's `[name]` is neither."""
    return bool(_OPENING.match(text))


def parse_json(text: str, source: str) -> Any:
    with naming(source):
        return load_bounded(_load, text, MAX_JSON_CHARACTERS)


def _load(text: str) -> Any:
    try:
        return json.loads(_strict(text), object_pairs_hook=_object)
    except ValueError as error:
        raise InputError(f"not valid JSON: {error}") from None


def json_objects(text: str) -> Iterator[tuple[int, dict[str, Any] | str]]:
    """Each object of a list, or of JSON Lines, or what is wrong there, with its line. Numbers stay text."""
    decoder = json.JSONDecoder(parse_float=str, parse_int=str, object_pairs_hook=_object)
    text = _strict(text)
    position = 0
    line = 1
    counted_to = 0
    while (gap := _BETWEEN_OBJECTS.match(text, position)) and (start := gap.end()) < len(text):
        line = line + text.count("\n", counted_to, start)
        counted_to = start
        try:
            if text[start] != "{":
                raise ValueError("expected an object")
            entry, position = decoder.raw_decode(text, start)
        except (ValueError, RecursionError) as error:
            yield line, f"the JSON is broken from here on ({TOO_DEEP if isinstance(error, RecursionError) else error})"
            return
        yield line, entry


def _strict(text: str) -> str:
    """Every line and column stays where it was."""
    if not re.search(r"(?<!:)//|/\*|,\s*+[}\]]", text):
        return text
    return _LOOSE.sub(lambda match: match[1] or re.sub(r"[^\n]", " ", match[0]), text)


def _object(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    entries: dict[str, Any] = {}
    for key, value in pairs:
        # JSON can spell half a surrogate pair, which no database or terminal takes.
        value = value.encode(errors="replace").decode() if isinstance(value, str) and not value.isascii() else value
        if entries.setdefault(key, value) is not value and entries[key] != value:
            raise ValueError(f"the key {key!r:.60} is given twice, with different values; remove one")
    return entries
