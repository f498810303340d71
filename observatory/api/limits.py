"""Limits on what one client can ask: the size and nesting of a body, and the rate of its requests."""

import asyncio
import math
import re
from collections import OrderedDict

import numpy as np
from starlette.datastructures import Headers
from starlette.exceptions import HTTPException
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from observatory.api.errors import error_response
from observatory.api.parameters import PREFIX
from skymodel.files.nesting import MAX_NESTING

MAX_BODY_BYTES = 64 * 2**20
_UNSIGNED_BODY_BYTES = 4096  # signing in needs no token, so it may send little
_BURST_S = 5.0  # a client may spend this many seconds' allowance at once, as a page does on loading
_MAX_CLIENTS = 10_000  # addresses that are remembered, which bounds the memory
_STRINGS = re.compile(rb'"[^"\\]*+(?:\\.[^"\\]*+)*+(?:"|\\?\Z)', re.DOTALL)
_NOT_BRACKETS = bytes(set(range(256)) - set(b"[]{}"))


class RateLimit:
    """Middleware with a token bucket for each client address. The operator's stop is never held up.

    A bucket is kept as one number, the time until which the client's requests so far would keep it busy.

    Args:
        app: The application behind it.
        requests_per_s: The lasting rate that one address is allowed.
    """

    def __init__(self, app: ASGIApp, requests_per_s: float) -> None:
        self._app = app
        self._per_s = requests_per_s
        self._busy_until_s: OrderedDict[str, float] = OrderedDict()

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] == "http" and scope["path"].startswith(PREFIX) and scope["path"] != f"{PREFIX}/stop":
            # A connection's business goes by real time on any clock.
            address = (scope.get("client") or ("",))[0]
            now_s = asyncio.get_running_loop().time()
            busy_until_s = max(self._busy_until_s.pop(address, now_s), now_s)
            wait_s = busy_until_s - now_s - _BURST_S
            self._busy_until_s[address] = busy_until_s + (wait_s <= 0) / self._per_s
            if len(self._busy_until_s) > _MAX_CLIENTS:
                self._busy_until_s.popitem(last=False)
            if wait_s > 0:
                detail = f"more than {self._per_s:g} requests a second; wait, or follow /events instead of asking"
                return await error_response(429, detail, headers={"Retry-After": str(math.ceil(wait_s))})(
                    scope, receive, send
                )
        return await self._app(scope, receive, send)


class BodyLimit:
    """Middleware that keeps from `app` any body that is too large, or whose JSON is nested too deep."""

    def __init__(self, app: ASGIApp) -> None:
        self._app = app

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            return await self._app(scope, receive, send)
        headers = Headers(scope=scope)
        parts = list[bytes]()
        max_bytes = _UNSIGNED_BODY_BYTES if scope["path"] == f"{PREFIX}/session" else MAX_BODY_BYTES
        too_large = f"the body is larger than {max_bytes:,} bytes; send it in parts"
        declared_bytes = headers.get("content-length", "")
        received_bytes = 0
        if declared_bytes.isdigit() and int(declared_bytes) > max_bytes:
            return await error_response(413, too_large)(scope, receive, send)

        async def checked() -> Message:
            nonlocal received_bytes
            message = await receive()
            received_bytes += len(message.get("body", b""))
            if received_bytes > max_bytes:
                raise HTTPException(413, too_large)
            if message["type"] == "http.request":
                parts.append(message.get("body", b""))
                if not message.get("more_body") and received_bytes and await asyncio.to_thread(_is_too_deep, parts):
                    raise HTTPException(413, f"the body's JSON is nested more than {MAX_NESTING} deep; flatten it")
            return message

        return await self._app(scope, checked, send)


def _is_too_deep(parts: list[bytes]) -> bool:
    """Count brackets outside strings, before a parser could recurse on them. It empties `parts`."""
    body = b"".join(parts).lstrip()
    parts.clear()
    if not body.startswith((b"[", b"{")):
        return False
    brackets = np.frombuffer(_STRINGS.sub(b"", body).translate(None, _NOT_BRACKETS), np.uint8)
    # The codes of the opening brackets have their second bit set, and those of the closing ones do not.
    return bool(((brackets & 2).astype(np.int8) - 1).cumsum(dtype=np.int32).max(initial=0) > MAX_NESTING)
