"""Errors that say where they arose."""

from collections.abc import Iterator
from contextlib import contextmanager

from skymodel.errors import InputError


@contextmanager
def naming(place: object) -> Iterator[None]:
    """Put `place`, such as a file or a line, before the message of any `InputError` raised in the `with` block."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}") from None
