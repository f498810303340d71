"""The sites of a network."""

from typing import Annotated, Any

from fastapi import APIRouter, HTTPException, Path

from observatory.api import schemas
from observatory.api.parameters import Running
from observatory.service.hub import Hub

router = APIRouter(tags=["network"])


@router.get("/sites", responses=schemas.ok(schemas.Sites))
async def list_sites(observatory: Running) -> dict[str, Any]:
    """Each that has joined, as it last reported. Only a network's API has any."""
    return {"sites": observatory.registry.to_json() if isinstance(observatory, Hub) else []}


@router.delete("/sites/{name}", responses=schemas.ok(schemas.Sites))
async def forget_site(name: Annotated[str, Path(max_length=64)], observatory: Running) -> dict[str, Any]:
    """For one that is gone for good. Its measurements stay, and its tasks go to others. If it is heard, it rejoins."""
    if not isinstance(observatory, Hub) or name not in observatory.registry.profiles:
        raise HTTPException(404, f"there is no site {name!r}")
    await observatory.registry.remove(name)
    await observatory.planner.replan()
    return await list_sites(observatory)
