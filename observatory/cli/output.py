"""Results on standard output; everything else on standard error."""

import json
import sys
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from skymodel.files.text import write_text


def print_json(document: Mapping[str, Any]) -> None:
    """Print `document` on one line. It may hold no NaN, which is not JSON."""
    print(json.dumps(document, allow_nan=False), flush=True)


def print_table(rows: Sequence[Mapping[str, Any]], formats: Mapping[str, str], empty: str) -> None:
    """Print a table in aligned columns. Rows are never wrapped, so they can be piped.

    Args:
        rows: The values, by column name.
        formats: The columns to show, each with its format specification. Numbers are aligned on the right.
        empty: What to print if there are no rows.
    """
    if not rows:
        print(empty)
        return
    lines = [list(formats), *([_cell(row[name], form) for name, form in formats.items()] for row in rows)]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    sides = [">" if form[-1:] in ("f", "d", "g") else "<" for form in formats.values()]
    for line in lines:
        print(
            "  ".join(f"{cell:{side}{width}}" for cell, side, width in zip(line, sides, widths, strict=True)).rstrip()
        )
    sys.stdout.flush()


def note(message: str) -> None:
    """Print `message` on standard error."""
    print(message, file=sys.stderr, flush=True)


def _cell(value: object, form: str) -> str:
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, list | tuple):
        return " ".join(map(str, value))
    text = "-" if value is None else format(value, form)
    return text if text.isprintable() else repr(text)


def write_file(flag: str, path: Path, text: str | Iterable[str]) -> None:
    """Write `text`, whole or in pieces, to the `path` of the option `flag`, which any error names."""
    write_text(path, text, f"{flag} {path}")


def print_banks(layers: list[dict[str, Any]]) -> None:
    """Print a table for each of the `layers` in an estimate's `banks`."""
    for layer in layers:
        print(f"\n{layer['name']}{'' if layer['explained'] else ': none of these fits'}")
        rows = [{**choice, "value": _brief(choice["value"])} for choice in layer["choices"]]
        print_table(rows, {"probability": ".3f", "weight": ".3f", "value": ""}, "")


def _brief(value: object) -> object:
    if isinstance(value, dict):
        return value.get("name") or " ".join(f"{key}={part}" for key, part in value.items())
    return "none" if value is None else value
