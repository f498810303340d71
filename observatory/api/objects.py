"""Objects: finding them, their estimates, and the measurements and evidence behind those."""

import asyncio
from contextlib import suppress
from dataclasses import asdict
from functools import lru_cache
from typing import Annotated, Any

from fastapi import APIRouter, HTTPException, Query
from fastapi.responses import JSONResponse

from estimator.signature.forecasting import Forecaster
from estimator.signature.telling import law_information_nats
from observatory.api import schemas
from observatory.api.parameters import MAX_ROW_ID, NoradId, Running, Since, Until
from observatory.planning.signatures import stored_forecaster
from observatory.planning.windows import observable_passes, why_unobservable
from observatory.products.nights import nights_of
from observatory.service.roles import Served
from observatory.store.browsing import find_objects, span_of, thinned_curve, within
from observatory.store.elements import catalog_of, model_of
from observatory.store.estimates import evidence_of
from observatory.store.measurements import measurements_after
from observatory.store.objects import describe_objects, is_known, known_objects
from observatory.store.session import Session
from skymodel.earth.site import Site
from skymodel.elements.element_set import ElementSet
from skymodel.elements.norad_id import parse_norad_id
from skymodel.errors import InputError
from skymodel.targets.model import TargetModel
from skymodel.targets.outline import outline
from skymodel.time.interval import Interval
from skymodel.time.utc import format_utc, parse_utc

router = APIRouter(tags=["objects"])
_FIRST_TAI_S = parse_utc("1958-01-01T00:00:00Z")
_LAST_TAI_S = parse_utc("2199-01-01T00:00:00Z")
_FORECAST_PASSES = 24  # each forecast costs a few hundredths of a second
AfterObject = Annotated[int, Query(ge=-1, le=10**9, description="The `next` of the page before.")]


async def check_known(observatory: Served, norad_id: int) -> None:
    """Answer 404 unless the store of `observatory` has something of the object `norad_id`."""
    if not await observatory.store.browse(lambda session: is_known(session, norad_id)):
        raise HTTPException(404, f"object {norad_id} has no elements, tasks or measurements here")


@router.get("/catalog", responses=schemas.ok(schemas.Found))
async def search_catalog(
    observatory: Running,
    q: Annotated[str, Query(max_length=100, description="A number, or words from a name.")] = "",
    after: AfterObject = -1,
    limit: Annotated[int, Query(ge=1, le=1000)] = 50,
) -> dict[str, Any]:
    """Objects that have element sets, by number. One with the very number asked for comes first."""
    exact = None
    with suppress(InputError):
        exact = parse_norad_id(q)

    def query(session: Session) -> dict[str, Any]:
        found = find_objects(session, q.split(), exact, after, limit + 1)
        now_tai_s = session.now_tai_s
        shown = [number for number in found[:limit] if number != exact]
        if exact is not None and after < 0:
            shown.insert(0, exact)
        catalog = catalog_of(session, shown)
        nearest = [catalog.nearest(number, now_tai_s) for number in shown if number in catalog]
        objects = [
            {"norad_id": elements.norad_id, "name": elements.name, "elements": elements.age_json(now_tai_s)}
            for elements in nearest
        ]
        return {"objects": objects, "next": found[limit - 1] if len(found) > limit else None}

    return await observatory.store.browse(query)


@router.get("/objects", responses=schemas.ok(schemas.Objects))
async def list_objects(
    observatory: Running,
    since: Annotated[Since, Query(description="Only those measured since then.")] = None,
    after: AfterObject = -1,
    limit: Annotated[int | None, Query(ge=1, le=10**6, description="By default, all.")] = None,
) -> JSONResponse:
    """Those that have been tasked or measured, by number, each with its latest estimate."""

    def query(session: Session) -> JSONResponse:
        chosen = [
            norad_id
            for norad_id in known_objects(session)
            if norad_id > after and (not since or span_of(session, within(norad_id, since, None)))
        ]
        last = chosen[limit - 1] if limit and len(chosen) > limit else None
        return JSONResponse({"objects": describe_objects(session, chosen[:limit]), "next": last})

    return await observatory.store.browse(query)


@router.get("/objects/{norad_id}", responses=schemas.ok(schemas.Object))
async def get_object(norad_id: NoradId, observatory: Running) -> dict[str, Any]:
    """Its latest estimate, and its model."""

    def query(session: Session) -> dict[str, Any]:
        model = model_of(session, norad_id)
        return {**describe_objects(session, [norad_id])[0], "model": model and model.to_document()}

    await check_known(observatory, norad_id)
    return await observatory.store.browse(query)


@router.get("/objects/{norad_id}/measurements", responses=schemas.ok(schemas.Measurements))
async def get_measurements(
    norad_id: NoradId,
    observatory: Running,
    since: Since = None,
    until: Until = None,
    after: Annotated[int, Query(ge=0, le=MAX_ROW_ID, description="The `next` of the page before.")] = 0,
    limit: Annotated[int, Query(ge=1, le=50000)] = 10000,
) -> JSONResponse:
    """In the order they were stored. `next` is null on the last page."""

    span = Interval(since or _FIRST_TAI_S, until or _LAST_TAI_S) if since or until else None

    def query(session: Session) -> JSONResponse:
        page = measurements_after(session, after, limit + 1, norad_id, span)
        rows = [{"id": point.id, "sequence": sequence, **point.to_json()} for sequence, point in page[:limit]]
        return JSONResponse({"measurements": rows, "next": page[limit - 1][0] if len(page) > limit else None})

    await check_known(observatory, norad_id)
    return await observatory.store.browse(query)


@router.get("/objects/{norad_id}/curve", responses=schemas.ok(schemas.Curve))
async def get_curve(
    norad_id: NoradId,
    observatory: Running,
    since: Since = None,
    until: Until = None,
    points: Annotated[int, Query(ge=10, le=50000, description="About how many at most.")] = 2000,
) -> JSONResponse:
    """The light curve in columns, for drawing. If it is `thinned`, the latest points are all there."""
    await check_known(observatory, norad_id)
    return await observatory.store.browse(
        lambda session: JSONResponse(thinned_curve(session, within(norad_id, since, until), points))
    )


@router.get("/objects/{norad_id}/evidence", responses=schemas.ok(schemas.Evidence))
async def get_evidence(norad_id: NoradId, observatory: Running) -> JSONResponse:
    """Behind the estimate: the modes over time, the particles, the signature, and the orbit's residuals."""
    await check_known(observatory, norad_id)
    diagnostics = observatory.diagnostics(norad_id)
    return await observatory.store.browse(
        lambda session: JSONResponse(diagnostics.document if diagnostics else evidence_of(session, norad_id))
    )


@router.get("/objects/{norad_id}/nights", responses=schemas.ok(schemas.Nights))
async def get_nights(
    norad_id: NoradId,
    observatory: Running,
    until: Annotated[Until, Query(description="Also the `next` of the page before.")] = None,
    limit: Annotated[int, Query(ge=1, le=400)] = 30,
) -> dict[str, Any]:
    """Those on which it was measured, newest first, with what was concluded then."""
    await check_known(observatory, norad_id)
    nights = await observatory.store.browse(
        lambda session: nights_of(session, observatory.site, norad_id, until, limit + 1)
    )
    return {"nights": nights[:limit], "next": nights[limit]["end"] if len(nights) > limit else None}


@router.get("/objects/{norad_id}/passes", responses=schemas.ok(schemas.Passes))
async def get_passes(
    norad_id: NoradId, observatory: Running, hours: Annotated[float, Query(ge=0.1, le=240)] = 24
) -> dict[str, Any]:
    """When it is next high, sunlit and in a dark sky; in a network, from each site.

    With a signature, the first two dozen at each site have their brightest magnitude, and what they would teach.
    """
    sites = observatory.limits

    def query(session: Session) -> dict[str, Any]:
        catalog = catalog_of(session, [norad_id])
        span = Interval(session.now_tai_s, session.now_tai_s + 3600 * hours)
        if norad_id not in catalog:
            return {"passes": [], "reason": "it has no element set"}
        elements = catalog.nearest(norad_id, span.start_tai_s)
        rows = list[dict[str, Any]]()
        reasons = []
        forecaster = stored_forecaster(session, norad_id)
        for name, limits in sites.items():
            passes, failures = observable_passes([elements], span, limits)
            rows += [
                {
                    "start": format_utc(visible.start_tai_s),
                    "end": format_utc(visible.end_tai_s),
                    "max_elevation_deg": visible.max_elevation_deg,
                    "site": name,
                    **_forecast(
                        forecaster if number < _FORECAST_PASSES else None, elements, limits.site, visible.interval
                    ),
                }
                for number, visible in enumerate(passes)
            ]
            if not rows:
                reason = failures.get(norad_id) or why_unobservable(elements, span, limits)
                reasons.append(f"at {name}, {reason}" if name else reason)
        reason = "; ".join(reasons) or "no site has joined the network yet"
        return {"passes": sorted(rows, key=lambda row: row["start"]), "reason": None if rows else reason}

    await check_known(observatory, norad_id)
    return await observatory.store.browse(query)


def _forecast(forecaster: Forecaster | None, elements: ElementSet, site: Site, span: Interval) -> dict[str, Any]:
    magnitude, sigma = (forecaster and forecaster.brightest(site, elements, span)) or (None, None)
    nats = forecaster and law_information_nats(forecaster, elements, site, span)
    return {"magnitude": magnitude, "sigma_magnitude": sigma, "law_information_nats": nats}


@router.get("/objects/{norad_id}/outline", responses=schemas.ok(schemas.Outline))
async def get_outline(norad_id: NoradId, observatory: Running) -> dict[str, Any]:
    """Polygons that have the normals and areas of its model's facets; none if it has no model."""
    await check_known(observatory, norad_id)
    model = await observatory.store.browse(lambda session: model_of(session, norad_id))
    return {"polygons": await asyncio.to_thread(_polygons, model) if model else []}


@lru_cache(maxsize=32)
def _polygons(model: TargetModel) -> list[dict[str, Any]]:
    return [asdict(polygon) for polygon in outline(model)]
