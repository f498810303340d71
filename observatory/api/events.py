"""The stream of server-sent events."""

import asyncio
import json
from collections.abc import AsyncIterator, Callable
from contextlib import suppress
from functools import partial
from typing import Annotated

from fastapi import APIRouter, Header, HTTPException, Query, Request
from fastapi.responses import StreamingResponse

from observatory.api.parameters import MAX_ROW_ID, Running
from observatory.runtime.bus import Event
from observatory.service.roles import Served
from observatory.store.backends import DiskError
from observatory.store.session import Session

router = APIRouter(tags=["live"])
MAX_STREAMS = 200  # each holds a connection and a queue on the bus
_WAKING = Event(0, 0.0, "", {})
_KEEP_ALIVE_S = 15.0  # so that a proxy does not close a quiet stream
_STATUS_S = 1.0
_EVENTS_PER_READ = 500
_CACHED_TEXTS = 200


class Streams:
    """What the open streams of `observatory` share, so that fifty cost little more than one."""

    def __init__(self, observatory: Served) -> None:
        self._observatory = observatory
        self.count = 0
        self._texts: dict[int, str] = {}
        self._status: tuple[float, str] = (-1e9, "")
        self._asking = asyncio.Lock()

    def text(self, event: Event) -> str:
        """Return `event` in the format of server-sent events."""
        if event.id not in self._texts:
            if len(self._texts) >= _CACHED_TEXTS:
                del self._texts[next(iter(self._texts))]
            self._texts[event.id] = f"id: {event.id}\nevent: {event.topic}\ndata: {json.dumps(event.data)}\n\n"
        return self._texts[event.id]

    async def status(self, not_before_s: float) -> str:
        """Return a `status` event that was made no earlier than `not_before_s` on the event loop's clock."""
        async with self._asking:
            if self._status[0] < not_before_s:
                asked_s = asyncio.get_running_loop().time()
                status = await self._observatory.status()
                self._status = asked_s, f"event: status\ndata: {json.dumps(status)}\n\n"
        return self._status[1]


@router.get("/events", response_class=StreamingResponse, responses={200: {"content": {"text/event-stream": {}}}})
async def get_events(
    request: Request,
    observatory: Running,
    last_event_id: Annotated[int | None, Header(ge=0, le=MAX_ROW_ID)] = None,
    after: Annotated[int | None, Query(ge=0, le=MAX_ROW_ID, description="As Last-Event-ID; 0 replays all.")] = None,
    topics: Annotated[
        str | None, Query(description="Only these, with commas between. `status` comes only if named.")
    ] = None,
) -> StreamingResponse:
    """Server-sent events, from now on or from after the id given."""
    streams: Streams = request.app.state.streams
    if streams.count >= MAX_STREAMS:
        raise HTTPException(429, f"{MAX_STREAMS} event streams are open already; close one", {"Retry-After": "5"})
    newest_id = await observatory.store.browse(Session.last_event_id)
    # An id from the future belongs to another data folder.
    start_id = min(next(known for known in (last_event_id, after, newest_id) if known is not None), newest_id)
    wanted = set(topics.replace(" ", "").split(",")) if topics else None
    stream = _stream(observatory, streams, start_id, wanted, request.state.role)
    return StreamingResponse(stream, media_type="text/event-stream", headers={"X-Accel-Buffering": "no"})


async def _stream(
    observatory: Served, streams: Streams, last_id: int, wanted: set[str] | None, role: Callable[[], object]
) -> AsyncIterator[str]:
    """Yield the events after `last_id`, for as long as the client's token holds.

    A client that keeps up is served from the bus. One that falls behind reads the store, and so misses nothing. The
    times here are the connection's business, so they are real ones on any clock.
    """
    loop = asyncio.get_running_loop()
    has_status = bool(wanted and "status" in wanted)
    beat_s = _STATUS_S if has_status else _KEEP_ALIVE_S
    due_s = 0.0
    is_behind = True
    streams.count += 1
    stopping = asyncio.create_task(observatory.stopping.wait())
    try:
        with observatory.bus.subscribe() as news:
            stopping.add_done_callback(lambda _: news.offer(_WAKING))
            yield "retry: 1000\n\n"
            while not observatory.stopping.is_set() and role():
                events = [event for event in news.take() if event.id > last_id]
                if is_behind or any(event.id != number for number, event in enumerate(events, last_id + 1)):
                    events = await observatory.store.browse(
                        partial(Session.events_after, event_id=last_id, limit=_EVENTS_PER_READ)
                    )
                    is_behind = len(events) == _EVENTS_PER_READ
                last_id = events[-1].id if events else last_id
                text = "".join(streams.text(event) for event in events if wanted is None or event.topic in wanted)
                if loop.time() >= due_s:
                    # On whole beats, so that all the streams ask at once and share the answer.
                    due_s = (loop.time() // beat_s + 1) * beat_s
                    text += await streams.status(due_s - beat_s) if has_status else ": still here\n\n"
                if text:
                    yield text
                if not is_behind:
                    with suppress(TimeoutError):
                        async with asyncio.timeout_at(due_s):
                            await news.wait()
    except DiskError:
        return  # the client comes back, and goes on from its last event
    finally:
        stopping.cancel()
        streams.count -= 1
