"""Who may ask what: tokens beyond loopback, and on any address, no other web page."""

from collections.abc import Callable
from functools import partial
from typing import Annotated, Any, NoReturn

from fastapi import APIRouter, Request, Response
from pydantic import Field
from starlette.datastructures import MutableHeaders
from starlette.exceptions import HTTPException
from starlette.requests import HTTPConnection
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from observatory.api import schemas
from observatory.api.errors import error_response
from observatory.api.parameters import PREFIX
from observatory.api.tokens import Role, Tokens
from skymodel.files.toml import Schema

router = APIRouter(tags=["access"])
_LOOPBACK_NAMES = ("127.0.0.1", "localhost", "[::1]")
_OPEN_ROUTES = (f"{PREFIX}/session", f"{PREFIX}/openapi.json", f"{PREFIX}/health")
_COOKIE = "ravenwatch"
_COOKIE_S = 30 * 86400
_HEADERS = {
    # Plotly styles its drawings inline. No other page may frame this one, and so trick a click on Stop or Resume.
    "Content-Security-Policy": "default-src 'self'; style-src 'self' 'unsafe-inline'; img-src 'self' data:; "
    "frame-ancestors 'none'; base-uri 'none'; form-action 'self'",
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-cache",
}


class Guard:
    """Middleware that admits or refuses each request.

    Any page that is open in the operator's browser can send requests here, but it cannot forge `Host` or `Origin`.

    Args:
        app: The application behind it.
        tokens: The tokens to accept. With None, everyone is an operator, and only loopback's names are answered.
    """

    def __init__(self, app: ASGIApp, tokens: Tokens | None) -> None:
        self._app = app
        self._tokens = tokens

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            return await self._app(scope, receive, send)

        async def marked(message: Message) -> None:
            if message["type"] == "http.response.start":
                for name, value in _HEADERS.items():
                    MutableHeaders(scope=message).setdefault(name, value)
            await send(message)

        try:
            self._admit(HTTPConnection(scope))
        except HTTPException as error:
            return await error_response(error.status_code, error.detail, headers=error.headers)(scope, receive, marked)
        return await self._app(scope, receive, marked)

    def _admit(self, request: HTTPConnection) -> None:
        host = request.headers.get("host", "localhost")
        path = request.scope["path"]
        name, _, port = host.rpartition(":")
        if self._tokens is None and (name if port.isdigit() else host).lower() not in _LOOPBACK_NAMES:
            raise HTTPException(403, "this server answers only as localhost or 127.0.0.1")
        if request.headers.get("origin", f"http://{host}") not in (f"http://{host}", f"https://{host}"):
            raise HTTPException(403, "requests from pages of another origin are refused")
        scheme, _, secret = request.headers.get("authorization", "").partition(" ")
        secret = secret.strip() if scheme.lower() == "bearer" else request.cookies.get(_cookie_name(request), "")
        # A function, so that a stream can ask again whether its token has been revoked.
        role: Callable[[], Role | None] = partial(self._tokens.role_of, secret) if self._tokens else lambda: "operator"
        request.state.role = role
        request.state.tokens = self._tokens
        if path.startswith((PREFIX, "/metrics")) and path not in _OPEN_ROUTES:
            if role() is None:
                _refuse_token()
            if role() == "read" and request.scope["method"] not in ("GET", "HEAD"):
                raise HTTPException(403, "this token may only read; use an operator's")


def _refuse_token() -> NoReturn:
    detail = "this needs a valid token, as `Authorization: Bearer TOKEN`; `ravenwatch token add` makes one"
    raise HTTPException(401, detail, {"WWW-Authenticate": "Bearer"})


def _cookie_name(request: HTTPConnection) -> str:
    """Return a name that holds the port, since cookies ignore ports and a computer may run two observatories."""
    return f"{_COOKIE}{(request.scope.get('server') or ('', ''))[1]}"


class SignIn(Schema):
    token: Annotated[str, Field(max_length=200)]


@router.get("/session", responses=schemas.ok(schemas.Access))
async def get_session(request: Request) -> dict[str, Any]:
    """What this client may do; `role` is null if it must sign in first."""
    return {"role": request.state.role(), "needs_token": request.state.tokens is not None}


@router.post("/session", responses=schemas.ok(schemas.Access))
async def sign_in(body: SignIn, request: Request, response: Response) -> dict[str, Any]:
    """Keeps a token in a cookie for thirty days, since a browser's event stream can send no header."""
    if (tokens := request.state.tokens) is None:
        return await get_session(request)
    if (role := tokens.role_of(body.token.strip())) is None:
        _refuse_token()
    is_secure = request.url.scheme == "https"
    response.set_cookie(
        _cookie_name(request), body.token.strip(), _COOKIE_S, secure=is_secure, httponly=True, samesite="strict"
    )
    return {"role": role, "needs_token": True}


@router.delete("/session", status_code=204)
async def sign_out(request: Request, response: Response) -> None:
    response.delete_cookie(_cookie_name(request), httponly=True, samesite="strict")
