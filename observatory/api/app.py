"""The web application."""

from importlib.metadata import distribution, version
from pathlib import Path
from typing import Any

from fastapi import FastAPI
from fastapi.responses import FileResponse, RedirectResponse
from fastapi.staticfiles import StaticFiles

from observatory.api import (
    downloads,
    events,
    guard,
    live,
    monitoring,
    objects,
    schemas,
    signatures,
    sites,
    stop,
    tasks,
    uploads,
)
from observatory.api.errors import add_error_handlers
from observatory.api.limits import BodyLimit, RateLimit
from observatory.api.parameters import PREFIX
from observatory.api.tokens import Tokens
from observatory.service.roles import Process, Served

_DASHBOARD = Path(__file__).parent.parent / "dashboard"


class _App(FastAPI):
    def openapi(self) -> dict[str, Any]:
        """Add the bearer token to the description. The guard is no route's dependency, so FastAPI cannot see it."""
        description = super().openapi()
        description["components"]["securitySchemes"] = {"token": {"type": "http", "scheme": "bearer"}}
        description["security"] = [{}, {"token": []}]
        return description


def create_monitor(process: Process, tokens: Tokens | None = None) -> FastAPI:
    """Return an application with health and metrics alone, which is all that an estimator serves.

    Args:
        process: The running role.
        tokens: The tokens to accept. With None, no token is needed and only loopback's names are answered.
    """
    # FastAPI's own documentation pages would load their scripts from the internet.
    app = _App(
        title="Ravenwatch",
        version=version("ravenwatch"),
        openapi_url=f"{PREFIX}/openapi.json",
        docs_url=None,
        redoc_url=None,
    )
    app.state.observatory = process
    app.add_middleware(BodyLimit)
    app.add_middleware(guard.Guard, tokens=tokens)
    app.add_middleware(RateLimit, requests_per_s=process.config.service.requests_per_s)
    add_error_handlers(app)
    app.include_router(monitoring.router, prefix=PREFIX, responses=schemas.ERRORS)
    app.include_router(monitoring.router, include_in_schema=False)  # where probes and Prometheus look by default
    return app


def create_app(observatory: Served, tokens: Tokens | None = None) -> FastAPI:
    """Return the whole API and the dashboard of `observatory`, guarded by `tokens` as in `create_monitor`."""
    app = create_monitor(observatory, tokens)
    app.state.streams = events.Streams(observatory)
    app.state.previews = {}
    for module in (live, events, stop, tasks, objects, signatures, uploads, downloads, sites, guard):
        app.include_router(module.router, prefix=PREFIX, responses=schemas.ERRORS)
    plotly_js = str(distribution("plotly").locate_file("plotly/package_data/plotly.min.js"))
    for_a_day = {"Cache-Control": "max-age=86400"}
    app.add_api_route("/", lambda: FileResponse(_DASHBOARD / "index.html"), include_in_schema=False)
    app.add_api_route("/plotly.min.js", lambda: FileResponse(plotly_js, headers=for_a_day), include_in_schema=False)
    app.add_api_route("/openapi.json", app.openapi, include_in_schema=False)
    for path in ("/docs", f"{PREFIX}/docs"):
        app.add_api_route(path, lambda: RedirectResponse("/#/api"), include_in_schema=False)
    app.mount("/dashboard", StaticFiles(directory=_DASHBOARD))
    return app
