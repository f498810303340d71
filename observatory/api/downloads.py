"""Exports and the night's report."""

import asyncio
import tempfile
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from datetime import date
from typing import IO, Annotated, Any

from fastapi import APIRouter, Query
from fastapi.responses import HTMLResponse, Response, StreamingResponse

from observatory.api.objects import check_known
from observatory.api.parameters import NoradId, Running, Since, Until
from observatory.products.exports import Format, export, file_name
from observatory.products.nights import latest_night
from observatory.products.report import night_report
from observatory.store.session import Session

router = APIRouter(tags=["downloads"])
# One at a time and on their own thread, since an orbit may take a minute and must not starve the other routes.
_worker = ThreadPoolExecutor(1, "export")
_IN_MEMORY_BYTES = 2**22  # a larger export is spooled to disk
_PIECE_BYTES = 2**18


def _content(*kinds: str) -> dict[int | str, dict[str, Any]]:
    return {200: {"content": {kind: {"schema": {"type": "string"}} for kind in kinds}}}


@router.get("/objects/{norad_id}/export", response_class=Response, responses=_content("text/plain", "text/csv"))
async def get_export(
    norad_id: NoradId,
    observatory: Running,
    form: Annotated[Format, Query(alias="format")] = "csv",
    since: Since = None,
    until: Until = None,
) -> StreamingResponse:
    """Its measurements (csv, tdm, iod), an orbit fitted to them (oem, omm, tle), or its attitude (aem)."""

    def written(session: Session) -> IO[bytes]:
        """Write the export whole first, so that a fault is an error and not a short file."""
        file = tempfile.SpooledTemporaryFile(_IN_MEMORY_BYTES)  # noqa: SIM115
        try:
            for piece in export(session, norad_id, form, since, until):
                file.write(piece.encode())
        except BaseException:
            file.close()
            raise
        return file

    await check_known(observatory, norad_id)
    read = observatory.store.database.read
    now_tai_s = observatory.clock.now_tai_s()
    file = await asyncio.wrap_future(_worker.submit(read, written, now_tai_s))
    headers = {"Content-Disposition": f'attachment; filename="{file_name(norad_id, form)}"'}
    return StreamingResponse(_pieces(file), media_type="text/csv" if form == "csv" else "text/plain", headers=headers)


def _pieces(file: IO[bytes]) -> Iterator[bytes]:
    with file:
        file.seek(0)
        while piece := file.read(_PIECE_BYTES):
            yield piece


@router.get("/report", response_class=Response, responses=_content("text/html"))
async def get_report(
    observatory: Running,
    night: Annotated[
        date | None,
        Query(ge=date(1957, 1, 1), le=date(2199, 1, 1), description="The evening's date; by default the latest."),
    ] = None,
) -> HTMLResponse:
    """A night's alerts, objects, tasks and weather, as one HTML file that needs nothing else."""
    chosen = night or latest_night(observatory.site, observatory.clock.now_tai_s())
    page = await observatory.store.browse(lambda session: night_report(session, observatory.site, chosen))
    return HTMLResponse(page, headers={"Content-Disposition": f'inline; filename="ravenwatch-{chosen}.html"'})
