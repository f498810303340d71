"""Learned signatures, and the families that share them."""

import asyncio
from functools import partial
from typing import Any

from fastapi import APIRouter, HTTPException, Request
from fastapi.responses import JSONResponse
from pydantic import Field

from estimator.signature.file import parse_signature, signature_document
from observatory.api import schemas
from observatory.api.objects import check_known
from observatory.api.parameters import FILE_BODY, NoradId, Running
from observatory.store.signatures import choose_family, replace_signature, signature_of
from skymodel.errors import InputError
from skymodel.files.text import decode_text
from skymodel.files.toml import Schema

router = APIRouter(tags=["signatures"])
_BODY = "the request's body"


class FamilyChoice(Schema):
    family: str | None = Field(min_length=1, max_length=64, description="Any name, or null for no family.")


@router.get("/objects/{norad_id}/signature", responses=schemas.ok(schemas.SignatureFile))
async def get_signature(norad_id: NoradId, observatory: Running) -> JSONResponse:
    """What has been learned of its brightness, as a file that `--signature` takes."""
    await check_known(observatory, norad_id)
    document = await observatory.store.browse(partial(signature_of, norad_id=norad_id))
    if not (document and document["passes"]):
        raise HTTPException(404, f"object {norad_id} has no signature yet; it needs elements and a sunlit light curve")
    return JSONResponse(document)


@router.put("/objects/{norad_id}/signature", openapi_extra=FILE_BODY, responses=schemas.ok(schemas.Added))
async def put_signature(norad_id: NoradId, request: Request, observatory: Running) -> dict[str, Any]:
    """The body is a signature, of this object or of its design, which replaces what was learned.

    The object's stored measurements are then learned from again, on top of it.
    """
    body = await request.body()
    signature = await asyncio.to_thread(lambda: parse_signature(decode_text(body, _BODY), _BODY))
    if not signature.learned_passes:
        raise InputError(f"{_BODY}: the signature holds no pass; make it with `ravenwatch learn`")
    document = await asyncio.to_thread(signature_document, signature)
    await observatory.store.write(partial(replace_signature, norad_id=norad_id, document=document))
    return {"added": len(signature.learned_passes)}


@router.put("/objects/{norad_id}/family")
async def put_family(norad_id: NoradId, choice: FamilyChoice, observatory: Running) -> FamilyChoice:
    """Objects with the same family are of one design, and a newly seen one starts from the others' passes."""
    await check_known(observatory, norad_id)
    await observatory.store.write(partial(choose_family, norad_id=norad_id, family=choice.family))
    return choice


@router.delete("/objects/{norad_id}/family", status_code=204)
async def delete_family(norad_id: NoradId, observatory: Running) -> None:
    """Go back to the family that the object's name and orbit suggest."""
    await check_known(observatory, norad_id)
    await observatory.store.write(partial(choose_family, norad_id=norad_id, family=None, is_automatic=True))
