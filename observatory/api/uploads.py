"""Element sets, models and measurements from elsewhere."""

import asyncio
import json
from dataclasses import replace
from functools import partial
from typing import Annotated, Any

from fastapi import APIRouter, Query, Request

from observatory.api import schemas
from observatory.api.errors import FieldError
from observatory.api.parameters import FILE_BODY, NoradId, Running
from observatory.store.elements import add_element_sets, set_model
from observatory.store.measurements import add_measurements
from skymodel.elements.catalog import Catalog, parse_catalog
from skymodel.errors import InputError
from skymodel.files.text import decode_text
from skymodel.measurements.files import parse_measurements
from skymodel.measurements.record import Measurement
from skymodel.measurements.table import measurement_from_fields
from skymodel.targets.model import TargetModel, parse_model

router = APIRouter(tags=["uploads"])
_BODY = "the request's body"
_ROWS_PER_COMMIT = 2000  # so that a large upload never keeps the telescope's own writes waiting


@router.post("/catalog", openapi_extra=FILE_BODY, responses=schemas.ok(schemas.Added))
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


@router.put("/objects/{norad_id}/model", openapi_extra=FILE_BODY)
async def put_model(norad_id: NoradId, request: Request, observatory: Running) -> dict[str, Any]:
    """The body is a target model, as TOML or the same structure in JSON. The object's estimate is made afresh."""
    model = await asyncio.to_thread(_parse_model, await request.body())
    await observatory.store.write(partial(set_model, norad_id=norad_id, model=model))
    return model.to_document()


def _parse_model(body: bytes) -> TargetModel:
    text = decode_text(body, _BODY)
    return parse_model(_json(text) if text.lstrip().startswith("{") else text, _BODY)


def _json(text: str) -> Any:
    try:
        return json.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{_BODY}: not valid JSON ({error})") from None


@router.post("/measurements", status_code=201, openapi_extra=FILE_BODY, responses=schemas.ok(schemas.Added, 201))
async def post_measurements(
    request: Request,
    observatory: Running,
    norad_id: Annotated[NoradId | None, Query(description="For rows that name no object.")] = None,
) -> dict[str, Any]:
    """The body is a measurement table, JSON with the same fields, a TDM or IOD lines. A repeat counts once.

    Without a `site`, a measurement is taken to be from this observatory.
    """
    body = await request.body()
    measurements, catalog = await asyncio.to_thread(_parse_upload, body)
    measurements = [replace(own, norad_id=norad_id) if own.norad_id is None else own for own in measurements]
    if any(measurement.norad_id is None for measurement in measurements):
        raise FieldError(
            "norad_id", f"{_BODY}: a measurement has no norad_id; add it to every row, or give one for all"
        )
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
    document = _json(text)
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
