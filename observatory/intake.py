"""Measurements from elsewhere, whether they come by the API or by the broker."""

import json
from dataclasses import replace
from functools import partial
from typing import Any

from observatory.api.errors import FieldError
from observatory.store.elements import add_element_sets
from observatory.store.measurements import add_measurements
from observatory.store.store import Store
from skymodel.earth.site import Site
from skymodel.elements.catalog import Catalog
from skymodel.errors import InputError
from skymodel.files.text import decode_text
from skymodel.measurements.files import parse_measurements
from skymodel.measurements.record import Measurement
from skymodel.measurements.table import measurement_from_fields

_ROWS_PER_COMMIT = 500  # so that a large upload never keeps the telescope's own writes waiting


def parse_json(text: str, source: str) -> Any:
    try:
        return json.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{source}: not valid JSON ({error})") from None


def parse_upload(body: bytes, source: str) -> tuple[list[Measurement], Catalog]:
    text = decode_text(body, source)
    if not text.lstrip().startswith(("[", "{")):
        table = parse_measurements(text, source)
        return table.measurements, table.catalog
    document = parse_json(text, source)
    entries = document.get("measurements", [document]) if isinstance(document, dict) else document
    if not isinstance(entries, list) or not all(isinstance(entry, dict) for entry in entries):
        raise InputError(f"{source}: expected a measurement, or a list of them")
    measurements = []
    for index, entry in enumerate(entries):
        try:
            measurements.append(measurement_from_fields(entry))
        except InputError as error:
            raise InputError(f"{source}: measurement {index + 1}: {error}") from None
    return sorted(measurements, key=lambda measurement: measurement.tai_s), Catalog()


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
    if catalog.element_sets:
        await store.write(partial(add_element_sets, sets=catalog.element_sets))
    added = 0
    for first in range(0, len(measurements), _ROWS_PER_COMMIT):
        added += await store.write(partial(add_measurements, new=measurements[first : first + _ROWS_PER_COMMIT]))
    return {"added": added, "repeated": len(measurements) - added}
