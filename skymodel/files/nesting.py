"""How large and how deep a document may be."""

from collections.abc import Callable
from typing import Any

from skymodel.errors import InputError

MAX_NESTING = 32  # deeper than any real document, and far short of Python's recursion limit
TOO_DEEP = f"is nested deeper than the limit of {MAX_NESTING} levels; flatten it"


def load_bounded(load: Callable[[str], Any], text: str, max_characters: int) -> Any:
    """Parse a document, and raise `InputError` if it is too long or too deeply nested.

    Args:
        load: The parser, which returns nested dictionaries and lists.
        text: The document.
        max_characters: The longest text that may be parsed.
    """
    if len(text) > max_characters:
        raise InputError(f"holds more than the limit of {max_characters >> 20} MiB for its format; split it")
    try:
        document = load(text)
    except RecursionError:
        raise InputError(TOO_DEEP) from None

    # The walk goes level by level, so that it needs no recursion itself.
    level = [document]
    for _ in range(MAX_NESTING + 1):
        containers = [value for value in level if isinstance(value, dict | list)]
        if not containers:
            return document
        level = []
        for container in containers:
            level.extend(container.values() if isinstance(container, dict) else container)
    raise InputError(TOO_DEEP)
