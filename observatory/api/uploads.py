"""Element sets, models and measurements from elsewhere."""

import asyncio
from functools import partial
from typing import Annotated, Any

from fastapi import APIRouter, Query, Request

from observatory.api import schemas
from observatory.api.parameters import FILE_BODY, NoradId, Running
from observatory.store.elements import set_model
from observatory.store.intake import parse_upload, placed, store_element_sets, store_upload
from skymodel.earth.site import Site
from skymodel.elements.catalog import parse_catalog
from skymodel.errors import FieldError, InputError
from skymodel.files.text import decode_text
from skymodel.targets.model import parse_model

router = APIRouter(tags=["uploads"])
_BODY = "the request's body"


@router.post("/catalog", openapi_extra=FILE_BODY, responses=schemas.ok(schemas.Added))
async def add_to_catalog(request: Request, observatory: Running) -> dict[str, Any]:
    """The body is an element file: TLE, 3LE, or OMM as XML, KVN, JSON or CSV."""
    body = await request.body()
    catalog = await asyncio.to_thread(lambda: parse_catalog(decode_text(body, _BODY), _BODY))
    added = await store_element_sets(observatory.store, catalog.element_sets)
    await observatory.planner.replan()
    return {
        "objects": len(catalog),
        "added": added,
        "rejected": [{"line": rejection.line, "reason": rejection.reason} for rejection in catalog.rejected],
    }


@router.put("/objects/{norad_id}/model", openapi_extra=FILE_BODY)
async def put_model(norad_id: NoradId, request: Request, observatory: Running) -> dict[str, Any]:
    """The body is a target model, as TOML or the same structure in JSON. The object's estimate is made afresh."""
    body = await request.body()
    model = await asyncio.to_thread(lambda: parse_model(decode_text(body, _BODY), _BODY))
    await observatory.store.write(partial(set_model, norad_id=norad_id, model=model))
    return model.to_document()


@router.post("/measurements", status_code=201, openapi_extra=FILE_BODY, responses=schemas.ok(schemas.Added, 201))
async def post_measurements(
    request: Request,
    observatory: Running,
    norad_id: Annotated[NoradId | None, Query(description="For rows that name no object.")] = None,
    site: Annotated[str | None, Query(max_length=100, description="LAT,LON,HEIGHT_M, for rows that name none.")] = None,
) -> dict[str, Any]:
    """The body is a measurement table, JSON with the same fields, a TDM or IOD lines. A repeat counts once.

    Without a `site`, a measurement is taken to be from this observatory. A network's API needs to be told.
    """
    try:
        place = Site.parse(site) if site else None if observatory.config.network.role == "api" else observatory.site
    except InputError as error:
        raise FieldError("site", str(error)) from None
    measurements, catalog = await asyncio.to_thread(parse_upload, await request.body(), _BODY)
    return await store_upload(observatory.store, placed(measurements, norad_id, place, _BODY), catalog)
