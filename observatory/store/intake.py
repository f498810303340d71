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

# Small enough that an upload never keeps the telescope's own writes waiting long.
_MEASUREMENTS_PER_COMMIT = 500
_SETS_PER_COMMIT = 2000
_Row = TypeVar("_Row")


def parse_upload(body: bytes, source: str) -> tuple[list[Measurement], Catalog]:
    """Return the measurements in an upload, and any element sets in its header.

    Args:
        body: A measurement file in any format. A program that has nothing to send may send an empty JSON list.
        source: What to call it in an error.
    """
    if is_json(text := decode_text(body, source)):
        return in_order(parse_json_measurements(text, source)), Catalog()
    table = parse_measurements(text, source)
    return table.measurements, table.catalog


def placed(measurements: list[Measurement], norad_id: int | None, site: Site | None, source: str) -> list[Measurement]:
    """Return the measurements with an object and a site filled in wherever they name none.

    Args:
        measurements: As they were uploaded.
        norad_id, site: The defaults. A `FieldError` is raised if one is needed and is None.
        source: What to call the upload in that error.
    """
    for name, given in (("norad_id", norad_id), ("site", site)):
        if given is None and any(getattr(point, name) is None for point in measurements):
            raise FieldError(name, f"{source}: a measurement has no {name}; add it to every row, or give one for all")
    return [
        replace(point, norad_id=norad_id if point.norad_id is None else point.norad_id, site=point.site or site)
        for point in measurements
    ]


async def store_upload(store: Store, measurements: list[Measurement], catalog: Catalog) -> dict[str, int]:
    """Put `measurements` and their `catalog` in the `store`, and return the counts `added` and `repeated`."""
    await store_element_sets(store, catalog.element_sets)
    added = await _in_parts(store, add_measurements, measurements, _MEASUREMENTS_PER_COMMIT)
    return {"added": added, "repeated": len(measurements) - added}


async def store_element_sets(store: Store, sets: Sequence[ElementSet]) -> int:
    """Put the element `sets` in the `store`, and return how many were new."""
    return await _in_parts(store, add_element_sets, sets, _SETS_PER_COMMIT)


async def _in_parts(
    store: Store, add: Callable[[Session, Sequence[_Row]], int], rows: Sequence[_Row], size: int
) -> int:
    """Add the rows `size` at a time, each part in its own transaction, and return how many were new."""

    def add_part(session: Session, first: int) -> int:
        return add(session, rows[first : first + size])

    return sum([await store.write(partial(add_part, first=first)) for first in range(0, len(rows), size)])
