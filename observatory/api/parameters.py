"""Parameter types that several routes share."""

from typing import Annotated

from fastapi import Depends, Request
from pydantic import BeforeValidator

from observatory.service import Observatory
from skymodel.elements.norad_id import parse_norad_id

MAX_ROW_ID = 2**62


async def _observatory(request: Request) -> Observatory:
    observatory: Observatory = request.app.state.observatory
    return observatory


Running = Annotated[Observatory, Depends(_observatory)]
NoradId = Annotated[int, BeforeValidator(parse_norad_id, json_schema_input_type=int | str)]
FILE_BODY = {"requestBody": {"required": True, "content": {"text/plain": {"schema": {"type": "string"}}}}}
