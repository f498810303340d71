"""Errors that say where they arose."""

from collections.abc import Iterator
from contextlib import contextmanager

from skymodel.errors import InputError


@contextmanager
def naming(place: object) -> Iterator[None]:
    """Puts `place` before the message of any `InputError`."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}") from None
