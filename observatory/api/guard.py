"""Keeps other web pages, and oversized bodies, away from the telescope."""

from starlette.datastructures import Headers
from starlette.exceptions import HTTPException
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from observatory.api.errors import error_response

MAX_BODY_BYTES = 64 * 2**20
_LOOPBACK_NAMES = ("127.0.0.1", "localhost", "[::1]")
_TOO_LARGE = f"the body is larger than {MAX_BODY_BYTES >> 20} MiB; send it in parts"


class LoopbackGuard:
    """Any page open in the operator's browser can send requests to loopback, but cannot forge Host or Origin."""

    def __init__(self, app: ASGIApp) -> None:
        self._app = app

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            return await self._app(scope, receive, send)
        headers = Headers(scope=scope)
        host, declared_bytes = headers.get("host", "localhost"), headers.get("content-length", "")
        name, _, port = host.rpartition(":")
        if (name if port.isdigit() else host).lower() not in _LOOPBACK_NAMES:
            return await error_response(403, "this server answers only as localhost or 127.0.0.1")(scope, receive, send)
        if headers.get("origin", f"http://{host}") != f"http://{host}":
            return await error_response(403, "requests from pages of another origin are refused")(scope, receive, send)
        if declared_bytes.isdigit() and int(declared_bytes) > MAX_BODY_BYTES:
            return await error_response(413, _TOO_LARGE)(scope, receive, send)
        received_bytes = 0

        async def counted() -> Message:
            nonlocal received_bytes
            message = await receive()
            received_bytes += len(message.get("body", b""))
            if received_bytes > MAX_BODY_BYTES:
                raise HTTPException(413, _TOO_LARGE)
            return message

        return await self._app(scope, counted, send)
