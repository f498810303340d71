"""What is happening now: status, the latest frame, and the event stream."""

import asyncio
import io
import json
from collections.abc import AsyncIterator
from functools import partial
from pathlib import Path as FilePath
from typing import Annotated, Any

from fastapi import APIRouter, Header, HTTPException, Path, Query, Response
from fastapi.responses import StreamingResponse
from PIL import Image

from observatory.api.parameters import MAX_ROW_ID, Running
from observatory.race import race
from observatory.service import Observatory
from observatory.store.frames import frame_by_id, latest_reduced
from observatory.store.session import Session
from pipeline.frames.preview import stretched
from pipeline.frames.read import read_frame
from pipeline.frames.timing import Timing
from skymodel.errors import InputError

router = APIRouter(tags=["live"])
_KEEP_ALIVE_S = 15.0
_EVENTS_PER_READ = 500
_PREVIEW_PX = 900


@router.get("/status")
async def get_status(observatory: Running) -> dict[str, Any]:
    return await observatory.status()


@router.get("/frames/latest")
async def get_latest_frame(observatory: Running) -> dict[str, Any]:
    """The last frame reduced; `frame` is null until there is one."""
    frame = await observatory.store.browse(latest_reduced)
    return frame.to_json() if frame else {"frame": None}


@router.get("/frames/{frame_id}/preview.jpg", response_class=Response, responses={200: {"content": {"image/jpeg": {}}}})
async def get_preview(frame_id: Annotated[int, Path(ge=0, le=MAX_ROW_ID)], observatory: Running) -> Response:
    """Row 0 is at the top."""
    frame = await observatory.store.browse(lambda session: frame_by_id(session, frame_id))
    if frame is None:
        raise HTTPException(404, f"there is no frame {frame_id}")
    try:
        picture = await asyncio.to_thread(_jpeg, observatory.store.database.data_dir / frame.path)
    except InputError as error:
        raise HTTPException(404, f"{frame.path}: {error}") from None
    return Response(picture, media_type="image/jpeg")


@router.get("/events", response_class=StreamingResponse, responses={200: {"content": {"text/event-stream": {}}}})
async def get_events(
    observatory: Running,
    last_event_id: Annotated[int | None, Header(ge=0, le=MAX_ROW_ID)] = None,
    after: Annotated[int | None, Query(ge=0, le=MAX_ROW_ID, description="As Last-Event-ID; 0 replays all.")] = None,
) -> StreamingResponse:
    """Server-sent events, from now on or from after the id given."""
    last = await observatory.store.browse(Session.last_event)
    newest_id = last.id if last else 0
    # An id from the future belongs to another data folder.
    start_id = min(next(known for known in (last_event_id, after, newest_id) if known is not None), newest_id)
    return StreamingResponse(
        _stream(observatory, start_id), media_type="text/event-stream", headers={"Cache-Control": "no-cache"}
    )


async def _stream(observatory: Observatory, last_id: int) -> AsyncIterator[str]:
    """The bus only wakes it; events come from the store, so a slow client misses none."""
    with observatory.bus.subscribe() as news:
        yield "retry: 1000\n\n"
        while not observatory.stopping.is_set():
            news.take()
            events = await observatory.store.browse(
                partial(Session.events_after, event_id=last_id, limit=_EVENTS_PER_READ)
            )
            if events:
                last_id = events[-1].id
                yield "".join(
                    f"id: {event.id}\nevent: {event.topic}\ndata: {json.dumps(event.data)}\n\n" for event in events
                )
            # The keep-alive is the connection's business, so it goes by real time on any clock.
            elif await race(news.wait(), observatory.stopping.wait(), asyncio.sleep(_KEEP_ALIVE_S)) == 2:
                yield ": still here\n\n"


def _jpeg(path: FilePath) -> bytes:
    buffer = io.BytesIO()
    Image.fromarray(stretched(read_frame(path, Timing()).pixels, _PREVIEW_PX)).save(buffer, "JPEG", quality=85)
    return buffer.getvalue()
