"""The catalogue, objects and their measurements."""

import asyncio
import json
from dataclasses import replace
from functools import partial
from typing import Annotated, Any

from fastapi import APIRouter, HTTPException, Query, Request

from observatory.api.parameters import FILE_BODY, MAX_ROW_ID, NoradId, Running
from observatory.store.elements import add_element_sets, model_of
from observatory.store.measurements import add_measurements, measurements_after
from observatory.store.objects import describe_objects
from observatory.store.session import Session
from skymodel.elements.catalog import Catalog, parse_catalog
from skymodel.errors import InputError
from skymodel.files.text import decode_text
from skymodel.measurements.files import parse_measurements
from skymodel.measurements.record import Measurement
from skymodel.measurements.table import measurement_from_fields

router = APIRouter(tags=["objects"])
_BODY = "the request's body"
_ROWS_PER_COMMIT = 2000  # so that a large upload never keeps the telescope's own writes waiting


@router.post("/catalog", openapi_extra=FILE_BODY)
async def add_to_catalog(request: Request, observatory: Running) -> dict[str, Any]:
    """The body is an element file: TLE, 3LE, or OMM as XML, KVN, JSON or CSV."""
    body = await request.body()
    catalog = await asyncio.to_thread(lambda: parse_catalog(decode_text(body, _BODY), _BODY))
    added = 0
    for first in range(0, len(catalog.element_sets), _ROWS_PER_COMMIT):
        added += await observatory.store.write(
            partial(add_element_sets, sets=catalog.element_sets[first : first + _ROWS_PER_COMMIT])
        )
    await observatory.planner.replan()
    return {
        "objects": len(catalog),
        "added": added,
        "rejected": [{"line": rejection.line, "reason": rejection.reason} for rejection in catalog.rejected],
    }


@router.get("/objects")
async def list_objects(observatory: Running) -> dict[str, Any]:
    """Those that have been tasked or measured, each with its latest estimate."""
    return {"objects": await observatory.store.browse(describe_objects)}


@router.get("/objects/{norad_id}")
async def get_object(norad_id: NoradId, observatory: Running) -> dict[str, Any]:
    def query(session: Session) -> dict[str, Any]:
        if not (found := describe_objects(session, norad_id)):
            raise HTTPException(404, f"object {norad_id} has no elements, tasks or measurements here")
        model = model_of(session, norad_id)
        return {**found[0], "model": model and model.to_document()}

    return await observatory.store.browse(query)


@router.get("/objects/{norad_id}/measurements")
async def get_measurements(
    norad_id: NoradId,
    observatory: Running,
    after: Annotated[int, Query(ge=0, le=MAX_ROW_ID, description="The `next` of the page before.")] = 0,
    limit: Annotated[int, Query(ge=1, le=50000)] = 10000,
) -> dict[str, Any]:
    """In the order they were stored. `next` is null on the last page."""
    page = await observatory.store.browse(lambda session: measurements_after(session, after, limit + 1, norad_id))
    if not page:
        await get_object(norad_id, observatory)
    rows = await asyncio.to_thread(
        lambda: [{"id": m.id, "sequence": sequence, **m.to_json()} for sequence, m in page[:limit]]
    )
    return {"measurements": rows, "next": page[limit - 1][0] if len(page) > limit else None}


@router.post("/measurements", status_code=201, openapi_extra=FILE_BODY)
async def post_measurements(request: Request, observatory: Running) -> dict[str, Any]:
    """The body is a measurement table, JSON with the same fields, a TDM or IOD lines. A repeat counts once.

    Without a `site`, a measurement is taken to be from this observatory.
    """
    body = await request.body()
    measurements, catalog = await asyncio.to_thread(_parse_upload, body)
    if any(measurement.norad_id is None for measurement in measurements):
        raise InputError(f"{_BODY}: a measurement has no norad_id; add it to every row")
    placed = [replace(measurement, site=measurement.site or observatory.site) for measurement in measurements]
    await observatory.store.write(partial(add_element_sets, sets=catalog.element_sets))
    added = 0
    for first in range(0, len(placed), _ROWS_PER_COMMIT // 4):
        added += await observatory.store.write(
            partial(add_measurements, new=placed[first : first + _ROWS_PER_COMMIT // 4])
        )
    return {"added": added, "repeated": len(placed) - added}


def _parse_upload(body: bytes) -> tuple[list[Measurement], Catalog]:
    text = decode_text(body, _BODY)
    if not text.lstrip().startswith(("[", "{")):
        table = parse_measurements(text, _BODY)
        return table.measurements, table.catalog
    try:
        document = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{_BODY}: not valid JSON ({error})") from None
    entries = document.get("measurements", [document]) if isinstance(document, dict) else document
    if not isinstance(entries, list) or not all(isinstance(entry, dict) for entry in entries):
        raise InputError(f"{_BODY}: expected a measurement, or a list of them")
    measurements = []
    for index, entry in enumerate(entries):
        try:
            measurements.append(measurement_from_fields(entry))
        except InputError as error:
            raise InputError(f"{_BODY}: measurement {index + 1}: {error}") from None
    return sorted(measurements, key=lambda measurement: measurement.tai_s), Catalog()
