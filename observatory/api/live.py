"""What is happening now: status, the sky, alerts and the latest frame."""

import asyncio
import io
from functools import lru_cache, partial
from pathlib import Path as FilePath
from typing import Annotated, Any

import numpy as np
from fastapi import APIRouter, HTTPException, Path, Query, Request, Response
from PIL import Image

from observatory.api import schemas
from observatory.api.parameters import MAX_ROW_ID, Running, Since, Until
from observatory.planning.windows import horizon_deg
from observatory.store.browsing import all_alerts
from observatory.store.elements import catalog_of
from observatory.store.frames import frame_by_id, latest_reduced
from observatory.store.session import Session
from observatory.store.tasks import tasks_in
from pipeline.frames.preview import stretched
from pipeline.frames.read import read_frame
from pipeline.frames.timing import Timing
from pipeline.video.cube import CubeVideo
from skymodel.arrays import Array
from skymodel.earth.site import Site
from skymodel.earth.sun_moon import moon_gcrs_km, sun_gcrs_km
from skymodel.elements.element_set import ElementSet
from skymodel.errors import InputError, PropagationError
from skymodel.time.interval import Interval
from skymodel.time.utc import format_utc, parse_utc
from skymodel.visibility.view import view_from

router = APIRouter(tags=["live"])
_PREVIEW_PX = 900  # the longest side, about as large as the dashboard shows it
_KEPT_PREVIEWS = 8
_TRACKS = 12
_TRACK_POINTS = 24


@router.get("/status", responses=schemas.ok(schemas.Status))
async def get_status(observatory: Running) -> dict[str, Any]:
    """The night's state, safety with its reasons, standing alarms, the devices and the backlog."""
    return await observatory.status()


@router.get("/sky", responses=schemas.ok(schemas.Sky))
async def get_sky(observatory: Running) -> dict[str, Any]:
    """The Sun, the Moon, the horizon, and the paths of the next twelve observations."""
    site = observatory.site

    def query(session: Session) -> dict[str, Any]:
        now_tai_s = session.now_tai_s
        tracks = []
        placed = sorted(
            (task for task in tasks_in(session, ("running", "scheduled")) if task.span and not task.sites),
            key=lambda task: task.span or (),
        )
        catalog = catalog_of(session, (n for task in placed[:_TRACKS] for n in task.request.norad_ids))
        for task in placed[:_TRACKS]:
            if task.span and (norad_id := task.request.norad_id) is not None and norad_id in catalog:
                path = _path(site, catalog.nearest(norad_id, task.span.start_tai_s), task.span)
                heading = {"task_id": task.id, "norad_id": norad_id, "name": task.name, "state": task.state}
                tracks += [{**heading, "start": format_utc(task.span.start_tai_s), **path}] if path else []
        sun = _azimuth_elevation_deg(site, sun_gcrs_km(now_tai_s), now_tai_s)
        moon = _azimuth_elevation_deg(site, moon_gcrs_km(now_tai_s), now_tai_s)
        horizon = horizon_deg(observatory.config.observing, np.arange(0, 360, 5)).round(1).tolist()
        return {"time": format_utc(now_tai_s), "sun": sun, "moon": moon, "horizon_deg": horizon, "tracks": tracks}

    return await observatory.store.browse(query)


def _azimuth_elevation_deg(site: Site, position_gcrs_km: Array, tai_s: float) -> list[float]:
    offset_gcrs_km = position_gcrs_km - site.position_gcrs_km(tai_s)
    return [float(angle_deg) for angle_deg in site.azimuth_elevation_deg(offset_gcrs_km, tai_s)]


@lru_cache(maxsize=4 * _TRACKS)
def _path(site: Site, elements: ElementSet, span: Interval) -> dict[str, list[float]] | None:
    try:
        azimuths, elevations = view_from(site, elements, np.linspace(*span, _TRACK_POINTS)).azimuth_elevation_deg
    except PropagationError:
        return None
    return {"azimuth_deg": azimuths.round(1).tolist(), "elevation_deg": elevations.round(1).tolist()}


@router.get("/alerts", responses=schemas.ok(schemas.Alerts))
async def get_alerts(
    observatory: Running,
    since: Since = None,
    until: Until = None,
    after: Annotated[int, Query(ge=0, le=MAX_ROW_ID, description="The `next` of the page before.")] = 0,
    limit: Annotated[int, Query(ge=1, le=1000)] = 100,
) -> dict[str, Any]:
    """What the objects have done, newest first: the last fifty of each."""
    span = Interval(since or -np.inf, until or np.inf)
    alerts = await observatory.store.browse(
        lambda session: [alert for alert in all_alerts(session) if span.holds(parse_utc(alert["time"]))]
    )
    return {"alerts": alerts[after : after + limit], "next": after + limit if len(alerts) > after + limit else None}


@router.get("/frames/latest", responses=schemas.ok(schemas.Frame))
async def get_latest_frame(observatory: Running) -> dict[str, Any]:
    """The last frame reduced; `frame` is null until there is one."""
    frame = await observatory.store.browse(latest_reduced)
    return frame.to_json() if frame else {"frame": None}


@router.get("/frames/{frame_id}/preview.jpg", response_class=Response, responses={200: {"content": {"image/jpeg": {}}}})
async def get_preview(
    frame_id: Annotated[int, Path(ge=0, le=MAX_ROW_ID)], request: Request, observatory: Running
) -> Response:
    """Row 0 is at the top. A clip of video is shown as the mean of its frames."""
    # Every dashboard asks for the same frame at much the same time, so they share one answer.
    previews: dict[int, asyncio.Task[bytes]] = request.app.state.previews
    if (making := previews.get(frame_id)) is None or (making.done() and making.exception()):
        if len(previews) >= _KEPT_PREVIEWS:
            del previews[next(iter(previews))]
        making = previews[frame_id] = asyncio.create_task(
            observatory.store.browse(partial(_jpeg, observatory.store.database.data_dir, frame_id))
        )
    return Response(await asyncio.shield(making), media_type="image/jpeg")


def _jpeg(data_dir: FilePath, frame_id: int, session: Session) -> bytes:
    if (frame := frame_by_id(session, frame_id)) is None:
        raise HTTPException(404, f"there is no frame {frame_id}")
    try:
        if frame.is_clip:
            video = CubeVideo(data_dir / frame.path, Timing())
            pixels = next(video.blocks(video.frame_count)).mean(axis=0, dtype="float32")
        else:
            pixels = read_frame(data_dir / frame.path, Timing()).pixels
        buffer = io.BytesIO()
    except InputError as error:
        raise HTTPException(404, f"{frame.path}: {error}") from None
    Image.fromarray(stretched(pixels, _PREVIEW_PX)).save(buffer, "JPEG", quality=85)
    return buffer.getvalue()
