"""Parameter types that several routes share."""

from typing import Annotated

from fastapi import Depends, Query, Request
from pydantic import BeforeValidator

from observatory.config.file import Time
from observatory.service.roles import Served
from skymodel.elements.norad_id import parse_norad_id

PREFIX = "/api/v1"
MAX_ROW_ID = 2**62


async def _observatory(request: Request) -> Served:
    observatory: Served = request.app.state.observatory
    return observatory


Running = Annotated[Served, Depends(_observatory)]
NoradId = Annotated[int, BeforeValidator(parse_norad_id, json_schema_input_type=int | str)]
Since = Annotated[Time | None, Query(description="UTC, in ISO 8601; inclusive.")]
Until = Since
FILE_BODY = {"requestBody": {"required": True, "content": {"text/plain": {"schema": {"type": "string"}}}}}
