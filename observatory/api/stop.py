"""The operator's stop."""

from typing import Any

from fastapi import APIRouter
from pydantic import Field

from observatory.api import schemas
from observatory.api.parameters import Running
from skymodel.files.toml import Schema

router = APIRouter(tags=["safety"])


class Stop(Schema):
    reason: str = Field("", max_length=200, pattern=r"^[^\x00-\x1f]*$")


@router.post("/stop", responses=schemas.ok(schemas.Safety))
async def stop(observatory: Running, body: Stop | None = None) -> dict[str, Any]:
    """Park and close, and then move nothing until `resume`, even after a restart. A network's stops every site."""
    return await observatory.set_stop(body.reason if body else "")


@router.post("/resume", responses=schemas.ok(schemas.Safety))
async def resume(observatory: Running) -> dict[str, Any]:
    """Lifts the stop. The roof opens only if all else is safe."""
    return await observatory.set_stop(None)
