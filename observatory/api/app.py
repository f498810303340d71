"""The web application, and the server that runs it inside the observatory's own event loop."""

import asyncio
import socket
from collections.abc import AsyncIterator, Iterator
from contextlib import asynccontextmanager, contextmanager
from importlib.metadata import distribution, version
from pathlib import Path

import uvicorn
from fastapi import FastAPI
from fastapi.responses import FileResponse
from fastapi.staticfiles import StaticFiles

from observatory.api import live, objects, stop, tasks
from observatory.api.errors import add_error_handlers, error_response
from observatory.api.guard import LoopbackGuard
from observatory.service import Observatory
from observatory.store.database import DiskError
from skymodel.errors import InputError

_PREFIX = "/api/v1"
_DASHBOARD = Path(__file__).parent.parent / "dashboard"


def create_app(observatory: Observatory) -> FastAPI:
    # The interactive documentation pages would load their scripts from the internet.
    app = FastAPI(
        title="Ravenwatch",
        version=version("ravenwatch"),
        openapi_url=f"{_PREFIX}/openapi.json",
        docs_url=None,
        redoc_url=None,
    )
    app.state.observatory = observatory
    app.add_middleware(LoopbackGuard)
    add_error_handlers(app)
    app.add_exception_handler(DiskError, lambda _, error: error_response(507, str(error)))
    for module in (live, stop, tasks, objects):
        app.include_router(module.router, prefix=_PREFIX)
    plotly_js = str(distribution("plotly").locate_file("plotly/package_data/plotly.min.js"))
    app.add_api_route("/", lambda: FileResponse(_DASHBOARD / "index.html"), include_in_schema=False)
    app.add_api_route("/plotly.min.js", lambda: FileResponse(plotly_js), include_in_schema=False)
    app.add_api_route("/openapi.json", app.openapi, include_in_schema=False)
    app.mount("/dashboard", StaticFiles(directory=_DASHBOARD))
    return app


def listen_on_loopback(port: int) -> socket.socket:
    """Port 0 takes any that is free."""
    try:
        return socket.create_server(("127.0.0.1", port))
    except OSError as error:
        raise InputError(f"cannot listen on port {port} ({error.strerror}); choose another with --port") from None


class _Server(uvicorn.Server):
    @contextmanager
    def capture_signals(self) -> Iterator[None]:
        """The observatory handles them, since it has a roof to close first."""
        yield


@asynccontextmanager
async def serving(observatory: Observatory, listener: socket.socket) -> AsyncIterator[None]:
    config = uvicorn.Config(
        create_app(observatory), log_config=None, access_log=False, lifespan="off", timeout_graceful_shutdown=2
    )
    server = _Server(config)
    running = asyncio.create_task(server.serve([listener]))
    try:
        yield
    finally:
        server.should_exit = True
        await running
