"""Measurements and element sets from elsewhere, whether they come by the API, by the broker or from a service."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import TypeVar

from observatory.store.elements import add_element_sets
from observatory.store.measurements import add_measurements
from observatory.store.session import Session
from observatory.store.store import Store
from skymodel.earth.site import Site
from skymodel.elements.catalog import Catalog
from skymodel.elements.element_set import ElementSet
from skymodel.errors import FieldError
from skymodel.files.json import is_json
from skymodel.files.text import decode_text
from skymodel.measurements.files import parse_measurements
from skymodel.measurements.record import Measurement
from skymodel.measurements.table import in_order, parse_json_measurements

_MEASUREMENTS_PER_COMMIT = 500
_SETS_PER_COMMIT = 2000
_Row = TypeVar("_Row")


def parse_upload(body: bytes, source: str) -> tuple[list[Measurement], Catalog]:
    """A program that has nothing to send may say so with an empty list."""
    if is_json(text := decode_text(body, source)):
        return in_order(parse_json_measurements(text, source)), Catalog()
    table = parse_measurements(text, source)
    return table.measurements, table.catalog


def placed(measurements: list[Measurement], norad_id: int | None, site: Site | None, source: str) -> list[Measurement]:
    """With this object and site wherever they name none."""
    for name, given in (("norad_id", norad_id), ("site", site)):
        if given is None and any(getattr(own, name) is None for own in measurements):
            raise FieldError(name, f"{source}: a measurement has no {name}; add it to every row, or give one for all")
    return [
        replace(own, norad_id=norad_id if own.norad_id is None else own.norad_id, site=own.site or site)
        for own in measurements
    ]


async def store_upload(store: Store, measurements: list[Measurement], catalog: Catalog) -> dict[str, int]:
    await store_element_sets(store, catalog.element_sets)
    added = await _in_parts(store, add_measurements, measurements, _MEASUREMENTS_PER_COMMIT)
    return {"added": added, "repeated": len(measurements) - added}


async def store_element_sets(store: Store, sets: Sequence[ElementSet]) -> int:
    """How many were new."""
    return await _in_parts(store, add_element_sets, sets, _SETS_PER_COMMIT)


async def _in_parts(
    store: Store, add: Callable[[Session, Sequence[_Row]], int], rows: Sequence[_Row], size: int
) -> int:
    """So that a large upload never keeps the telescope's own writes waiting."""

    def add_part(session: Session, first: int) -> int:
        return add(session, rows[first : first + size])

    return sum([await store.write(partial(add_part, first=first)) for first in range(0, len(rows), size)])
