"""How large and how deep a document may be."""

from collections.abc import Callable
from typing import Any

from skymodel.errors import InputError

MAX_NESTING = 32
TOO_DEEP = f"is nested deeper than the limit of {MAX_NESTING} levels; flatten it"


def load_bounded(load: Callable[[str], Any], text: str, most_characters: int) -> Any:
    if len(text) > most_characters:
        raise InputError(f"holds more than the limit of {most_characters >> 20} MiB for its format; split it")
    try:
        document = load(text)
    except RecursionError:
        raise InputError(TOO_DEEP) from None
    level = [document]
    for _ in range(MAX_NESTING + 1):
        holders = [own for own in level if isinstance(own, dict | list)]
        if not holders:
            return document
        level = [value for own in holders for value in (own.values() if isinstance(own, dict) else own)]
    raise InputError(TOO_DEEP)
