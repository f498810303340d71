"""Settings in TOML, or the same structure in JSON."""

from pathlib import Path
from typing import Any

from skymodel.errors import InputError
from skymodel.files.json import is_json, parse_json
from skymodel.files.text import read_text
from skymodel.files.toml import parse_toml


def parse_document(text: str, source: str) -> dict[str, Any]:
    """Parse a `text` as JSON if it starts like JSON, and otherwise as TOML. `source` names it in errors."""
    parse = parse_json if is_json(text) else parse_toml
    document = parse(text, source)
    if not isinstance(document, dict):
        raise InputError(f"{source}: is a JSON list; give one object")
    return document


def read_document(path: Path | str) -> dict[str, Any]:
    """Read the TOML or JSON file at `path`."""
    return parse_document(read_text(path), str(path))
